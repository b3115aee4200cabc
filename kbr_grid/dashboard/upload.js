// A file picker, and a drop target over the whole page. The server asks for the file one piece at a time.
export function render({model, el}) {
  const label = document.createElement("label")
  label.className = "drop"
  const text = label.appendChild(document.createElement("span"))
  const input = label.appendChild(document.createElement("input"))
  input.type = "file"
  let file = null
  let number = 0

  const rest = () => {
    text.textContent = "Drop or pick a NetCDF file"
    label.style.setProperty("--done", "0%")
  }
  const offer = (chosen) => {
    if (!chosen) return
    file = chosen
    model.send_msg({number: ++number, name: file.name, size: file.size})
  }
  model.on("msg:custom", async (asked) => {
    if (asked.number !== number) return
    if (asked.start === undefined) return rest()
    const done = `${Math.round((100 * asked.start) / file.size)}%`
    text.textContent = `Uploading: ${done}`
    label.style.setProperty("--done", done)
    const piece = await file.slice(asked.start, asked.end).arrayBuffer().catch(() => new ArrayBuffer(0))
    model.send_msg({number: asked.number, piece})
  })
  input.addEventListener("change", () => {
    offer(input.files[0])
    input.value = ""
  })

  const target = model.whole_page ? window : label
  const onDrag = (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return
    event.preventDefault()
    label.classList.toggle("over", event.type === "dragover")
    if (event.type === "drop") offer(event.dataTransfer.files[0])
  }
  const events = ["dragover", "dragleave", "drop"]
  events.forEach((name) => target.addEventListener(name, onDrag))
  model.on("remove", () => events.forEach((name) => target.removeEventListener(name, onDrag)))
  rest()
  el.append(label)
}
