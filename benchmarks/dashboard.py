"""How fast the dashboard follows the θ slider, in real Chromium.

    python benchmarks/dashboard.py [--moves 40] [--seconds 5] [--file FIELD.nc] [--picture docs/dashboard.png]

All figures are taken inside the browser. A rate counts the images drawn while the mouse sweeps the slider to and fro.
The first drag starts as soon as a new server shows its first scores, while its other work goes on. The rest are taken
once that is done. The latency runs from a mouse move on the slider to the first animation frame after the new image
has been drawn. The first paint is counted from the first request to a new server.
The server and the browser share this machine, and the kernels are compiled beforehand.
"""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "dashboard"))

from driving import Visitor, chromium, served

from kbr_grid.dashboard.server.warm_up import warm_up

WATCH = """() => {
  const model = (name) => Bokeh.documents[0].get_model_by_name(name)
  const source = model("map 2"), view = Bokeh.index.find_one(model("plot 2")), paint = view._paint_levels
  let shown = source.data.image[0]
  window.moves = [], window.images = []
  document.addEventListener("mousemove", (event) => moves.push(event.timeStamp), true)
  view._paint_levels = function (...args) {
    paint.apply(this, args)
    if (source.data.image[0] === shown) return
    shown = source.data.image[0]
    requestAnimationFrame(() => images.push(performance.now()))
  }
}"""


def latencies(page: Any, drag_to: Any, moves: int) -> list[float]:
    """Measure the milliseconds to the new image, for single moves all over the track."""
    times = []
    for number in range(moves):
        page.evaluate("moves.length = images.length = 0")
        drag_to(0.02 + 0.96 * (number * 0.381966 % 1))
        page.wait_for_function("images.length > 0", polling=50)
        times.append(page.evaluate("images[0] - moves[0]"))
        page.wait_for_timeout(250)
    return times


def rate(page: Any, drag_to: Any, seconds: float) -> float:
    """Count the images a second while the mouse crosses the track every two seconds."""
    page.evaluate("moves.length = images.length = 0")
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        drag_to(0.02 + 0.96 * abs(elapsed / 2 % 2 - 1))
        time.sleep(1 / 120)
    return page.evaluate("1000 * images.filter((at) => at <= moves.at(-1)).length / (moves.at(-1) - moves[0])")


def save_picture(visitor: Visitor, path: Path) -> None:
    visitor.page.set_viewport_size({"width": 1500, "height": 900})
    visitor.page.get_by_label("Dataset").select_option("Anomaly (synthetic)")
    visitor.sees("code", "temperature_anomaly")
    visitor.page.mouse.move(700, 20)
    visitor.idle()
    visitor.page.screenshot(path=path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--moves", type=int, default=40)
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--file", type=Path, help="a NetCDF file to upload, in place of the 240 × 240 example")
    parser.add_argument("--picture", type=Path, help="also save a screenshot of the synthetic anomaly here")
    options = parser.parse_args()
    for method in ("paper", "auto"):
        warm_up(method)
    with (
        tempfile.TemporaryDirectory() as folder,
        served(["-m", "panel", "serve", "app"], folder) as (_, port),
        chromium() as browser,
    ):
        visitor = Visitor(browser, port, wait=bool(options.file))
        first_paint = visitor.page.evaluate("performance.getEntriesByName('first-contentful-paint')[0].startTime")
        if options.file:
            visitor.upload(options.file)
            visitor.sees("code", options.file.name)
            visitor.click("Compare methods")
        visitor.sees(".scores", "against the truth", "held-out samples")
        visitor.page.evaluate(WATCH)
        drag_to = visitor.grab_slider()
        first = rate(visitor.page, drag_to, options.seconds)
        visitor.idle()
        times = sorted(latencies(visitor.page, drag_to, options.moves))
        images = rate(visitor.page, drag_to, options.seconds)
        visitor.page.mouse.up()
        if options.picture:
            save_picture(visitor, options.picture)
    print("| Field | Median latency | 90th percentile | Images a second | In the first drag | First paint |")
    print("|---|---|---|---|---|---|")
    name = options.file.name if options.file else "convection, 240 × 240"
    latency = f"{statistics.median(times):.0f} ms | {times[len(times) * 9 // 10]:.0f} ms"
    print(f"| {name} | {latency} | {images:.1f} | {first:.1f} | {first_paint:.0f} ms |")


if __name__ == "__main__":
    main()
