// Keeps the maps' shared ranges at the true aspect, whatever the size of their frames.
// plot.tags holds the [west, east, south, north, stretch] that Python asked for; x.wanted is the box that the mouse zoomed to.
export default ({plot, x, y, cause}) => {
  const [west, east, south, north, stretch] = plot.tags
  if (cause === "zoom") {
    x.wanted = [x.start, x.end, y.start, y.end]
    return
  }
  if (cause === "asked") x.wanted = null
  const size = ["inner_width", "inner_height"].map((name) => plot.properties[name])
  if (stretch === undefined || size.some((side) => side.is_unset || !side.get_value())) return
  const [width, height] = size.map((side) => side.get_value())
  const [x0, x1, y0, y1] = x.wanted ?? [west, east, south, north]
  const perPixel = Math.max((x1 - x0) / width, ((y1 - y0) * stretch) / height)
  const [dx, dy] = [(perPixel * width) / 2, (perPixel * height) / stretch / 2]
  x.setv({start: (x0 + x1) / 2 - dx, end: (x0 + x1) / 2 + dx})
  y.setv({start: (y0 + y1) / 2 - dy, end: (y0 + y1) / 2 + dy})
}
