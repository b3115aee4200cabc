// A file picker, which is also a drop target. The server asks for the files one piece at a time.
export function render({model, el}) {
  const label = document.createElement("label")
  label.className = "drop"
  const text = label.appendChild(document.createElement("span"))
  const input = label.appendChild(document.createElement("input"))
  input.type = "file"
  input.multiple = true
  let files = []
  let number = 0

  const rest = () => {
    text.textContent = model.prompt
    label.style.setProperty("--done", "0%")
  }
  const offer = (chosen) => {
    if (!chosen.length) return
    files = [...chosen]
    model.send_msg({number: ++number, files: files.map((file) => [file.name, file.size])})
  }
  model.on("msg:custom", async (asked) => {
    if (asked.number !== number) return
    if (asked.start === undefined) return rest()
    const done = `${Math.round(100 * asked.share)}%`
    text.textContent = `Uploading: ${done}`
    label.style.setProperty("--done", done)
    const piece = await files[asked.file].slice(asked.start, asked.end).arrayBuffer().catch(() => new ArrayBuffer(0))
    model.send_msg({number: asked.number, piece})
  })
  input.addEventListener("change", () => {
    offer(input.files)
    input.value = ""
  })

  const target = model.whole_page ? window : label
  const onDrag = (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return
    event.preventDefault()
    event.stopPropagation() // A drop on one picker must not also reach the picker that covers the whole page.
    label.classList.toggle("over", event.type === "dragover")
    if (event.type === "drop") offer(event.dataTransfer.files)
  }
  const events = ["dragover", "dragleave", "drop"]
  events.forEach((name) => target.addEventListener(name, onDrag))
  model.on("remove", () => events.forEach((name) => target.removeEventListener(name, onDrag)))
  model.on("prompt", rest)
  rest()
  el.append(label)
}
