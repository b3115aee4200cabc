// The page's top line: the help for the control under the pointer or in focus, and what Python is doing.
// It also gives each control that has help its name and description for a screen reader, which Bokeh does not.
const TIMEOUT_MS = 6000
const ADDRESS_DELAY_MS = 150 // Browsers limit how often the address may be replaced.
const CONTROLS = "input, select, button, [role=slider]"

const set = (element, name, value) => element.getAttribute(name) === String(value) || element.setAttribute(name, value)

function describe(view) {
  const [, name, help] = view.model.tags
  const controls = [...view.shadow_el.querySelectorAll(CONTROLS)]
  const buttons = controls.filter((control) => control.classList.contains("bk-btn"))
  const isGroup = buttons.length > 1 || !controls.length
  set(view.el, "title", help)
  if (isGroup) {
    set(view.el, "role", "group")
    set(view.el, "aria-label", name)
  }
  for (const control of controls) {
    set(control, "aria-description", help)
    if (!isGroup && (!buttons.length || name)) set(control, "aria-label", name)
  }
  if (isGroup || typeof view.model.active === "boolean")
    for (const button of buttons) set(button, "aria-pressed", button.classList.contains("bk-active"))
  for (const tab of view.shadow_el.querySelectorAll(".bk-tab")) {
    set(tab.parentElement, "role", "tablist")
    set(tab, "role", "tab")
    set(tab, "tabindex", 0)
    set(tab, "aria-selected", tab.classList.contains("bk-active"))
  }
  if (view.el.classList.contains("maps")) set(view.el, "tabindex", 0)
}

export function render({model, el, view}) {
  el.innerHTML = '<div class="bar"><div class="help"></div><div role="status"></div></div>'
  const [help, status] = el.firstChild.children
  let lost = false
  let waiting = null
  let touched = Date.now()

  const show = () => {
    status.className = `status ${lost ? "lost" : model.busy ? "busy" : ""}`
    status.textContent = lost ? model.when_lost : model.busy || "Ready"
  }
  model.on("busy", show)
  model.on("msg:custom", () => {
    clearTimeout(waiting)
    waiting = null
    lost = false
    show()
  })
  // A notebook's kernel is asked only while the page is in use, so that it can rest.
  const ask = () => {
    if (!model.served && Date.now() - touched > TIMEOUT_MS) return
    waiting ??= setTimeout(() => show((lost = true)), TIMEOUT_MS)
    model.send_msg({})
  }

  // Work that can wait is put off during a drag, because it would take time from the frames.
  let dragging = false
  const onPointer = (event) => (dragging = event.buttons > 0)

  let addressTimer = null
  const writeAddress = () => {
    clearTimeout(addressTimer)
    const url = `${location.pathname}${model.query ? "?" : ""}${model.query}`
    const write = () => (dragging ? writeAddress() : history.replaceState(null, "", url))
    if (model.served) addressTimer = setTimeout(write, ADDRESS_DELAY_MS)
  }
  model.on("query", writeAddress)
  writeAddress()
  if (model.cookie) document.cookie = `${model.cookie}; path=/; SameSite=Lax`

  const page = () => view.root.el
  const helped = () => [...view.owner.all_views()].filter((one) => one.model.tags?.[0] === "help" && one.shadow_el)
  const describeAll = () => {
    if (dragging) return
    helped().forEach(describe)
    // Bokeh makes each canvas a Tab stop, where no key does anything. The group of maps takes the keys instead.
    for (const one of view.owner.all_views()) if (one.events_el && one.root === view.root) set(one.events_el, "tabindex", -1)
  }
  const explain = (event) => {
    const path = event.composedPath()
    if (!path.includes(page())) return
    touched = Date.now()
    help.textContent = path.find((node) => node.title && node.shadowRoot)?.title ?? model.tagline
  }
  const onKey = (event) => {
    const [target] = event.composedPath()
    if (!event.composedPath().includes(page())) return
    touched = Date.now()
    const isTab = target.classList.contains("bk-tab") && ["Enter", " "].includes(event.key)
    const isMap = target.classList.contains("maps") && /^(Arrow.*|[-+=0])$/.test(event.key) && !event.ctrlKey && !event.metaKey
    if (isTab) target.click()
    if (isMap) model.send_msg({key: event.key, far: event.shiftKey})
    if (isTab || isMap) {
      event.preventDefault()
      event.stopPropagation()
    }
  }

  const listeners = {pointermove: onPointer, pointerup: onPointer, pointercancel: onPointer, pointerover: explain, focusin: explain, keyup: explain, keydown: onKey}
  const timers = []
  model.on("after_render", () => {
    if (timers.length) return
    document.getElementById("kbr-loading")?.remove()
    for (const [name, listener] of Object.entries(listeners)) window.addEventListener(name, listener, true)
    page().setAttribute("data-lm-suppress-shortcuts", "true") // Otherwise JupyterLab takes the keys.
    timers.push(setTimeout(ask, 0), setTimeout(describeAll, 0), setInterval(ask, 2000), setInterval(describeAll, 700))
  })
  model.on("remove", () => {
    for (const [name, listener] of Object.entries(listeners)) window.removeEventListener(name, listener, true)
    timers.forEach(clearInterval)
    clearTimeout(waiting)
  })
  help.textContent = model.tagline
  show()
}
