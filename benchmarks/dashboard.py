"""Measure how fast the dashboard appears and follows the θ slider, in real Chromium.

    python benchmarks/dashboard.py [--moves 40] [--seconds 5] [--file FIELD.nc]

There is one row for each command that serves the page, and each starts a new server and a new browser window. The
server and the browser share this machine, and the kernels are compiled beforehand.

- The first paint is the time from the first request to the first frame that has any content.
- A rate counts the images drawn while the mouse sweeps the slider to and fro. The first drag starts as soon as the page
  shows its first scores, while the server's other work goes on. The later drag starts once that work is done.
- The latency runs from a mouse move on the slider to the first animation frame after the new image has been drawn.
- The processor time for each image, in the later drag, shows which side limits the rate.
"""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "dashboard"))

from driving import KBR_GRID_APP, PANEL_SERVE_APP, Visitor, chromium, served

from kbr_grid.dashboard.server.warm_up import warm_up

COMMANDS = {"panel serve app": PANEL_SERVE_APP, "kbr-grid app": KBR_GRID_APP}
COLUMNS = (
    *("Command", "First paint", "Images a second, first drag", "Later drag", "Median latency", "90th percentile"),
    *("Server, per image", "Browser, per image"),
)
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


def measure_latencies(page: Any, drag_to: Any, moves: int) -> list[float]:
    """Measure the milliseconds to the new image, for single moves all over the track."""
    times = []
    for number in range(moves):
        page.evaluate("moves.length = images.length = 0")
        drag_to(0.02 + 0.96 * (number * 0.381966 % 1))
        page.wait_for_function("images.length > 0", polling=50)
        times.append(page.evaluate("images[0] - moves[0]"))
        page.wait_for_timeout(250)
    return times


def measure_rate(page: Any, drag_to: Any, seconds: float) -> float:
    """Count the images a second while the mouse crosses the track every two seconds."""
    page.evaluate("moves.length = images.length = 0")
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        drag_to(0.02 + 0.96 * abs(elapsed / 2 % 2 - 1))
        time.sleep(1 / 120)
    return page.evaluate("1000 * images.filter((at) => at <= moves.at(-1)).length / (moves.at(-1) - moves[0])")


def read_processor_times(server: int) -> list[float]:
    """Return the processor seconds that the server and all of Chromium's processes have used so far."""
    browser = [child for child in psutil.Process().children(recursive=True) if "chrom" in child.name()]
    return [sum(sum(one.cpu_times()[:2]) for one in side) for side in ([psutil.Process(server)], browser)]


def measure_command(command: list[str], options: argparse.Namespace) -> list[str]:
    """Serve the page with one command, and return its row of the table."""
    with tempfile.TemporaryDirectory() as folder, served(command, folder) as (server, port), chromium() as browser:
        visitor = Visitor(browser, port, wait=bool(options.file))
        page = visitor.page
        first_paint = page.evaluate("performance.getEntriesByName('first-contentful-paint')[0].startTime")
        if options.file:
            visitor.upload(options.file)
            visitor.sees("code", options.file.name)
            visitor.click("Compare methods")
        visitor.sees(".scores", "against the truth", "held-out samples")
        page.evaluate(WATCH)
        drag_to = visitor.grab_slider()
        first_rate = measure_rate(page, drag_to, options.seconds)
        visitor.idle()
        times = sorted(measure_latencies(page, drag_to, options.moves))
        before = read_processor_times(server.pid)
        rate = measure_rate(page, drag_to, options.seconds)
        after, images = read_processor_times(server.pid), page.evaluate("images.length")
    costs = [1000 * (end - start) / images for start, end in zip(before, after, strict=True)]
    milliseconds = [f"{value:.0f} ms" for value in (statistics.median(times), times[len(times) * 9 // 10], *costs)]
    return [f"{first_paint:.0f} ms", f"{first_rate:.1f}", f"{rate:.1f}", *milliseconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--moves", type=int, default=40)
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--file", type=Path, help="a NetCDF file to upload, in place of the 240 × 240 example")
    options = parser.parse_args()
    for method in ("paper", "auto"):
        warm_up(method)
    print(f"| {' | '.join(COLUMNS)} |\n|---|{'--:|' * (len(COLUMNS) - 1)}")
    for name, command in COMMANDS.items():
        print(f"| `{name}` | {' | '.join(measure_command(command, options))} |", flush=True)


if __name__ == "__main__":
    main()
