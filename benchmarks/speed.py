"""Time kbr-grid beside its peers in one run, and print the ratios against our marks as Markdown.

    python benchmarks/speed.py                # every row; needs Linux, two idle cores and the "geotiff" extra
    python benchmarks/speed.py theta auto     # only these rows
    python benchmarks/speed.py --small        # tiny sizes, to try the script

The fields are synthetic float32, with 25% of the cells sampled, at random or between clouds. The latitude-longitude
grid covers 30°N to 70°N and 40° of longitude. Times are warm and through the public interface. The two sides of a ratio
take turns, so that a machine whose speed drifts treats both alike, and each time is the median of its turns. They are
taken in a process that is pinned to one core, unless a row says two, with one BLAS thread. Memory is
tracemalloc's peak.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import speed_jobs as jobs
from speed_jobs import Case

GRIDS = {False: "plane", True: "lat-lon"}
PEERS = {"cubic": "Clough-Tocher", "linear": "Linear", "gdal": "GDAL fillnodata", "blur": "Gaussian blur"}
TURNS, TURN_SECONDS = 5, 10
IMPORT = """
import sys, time, xarray
began = time.perf_counter()
import kbr_grid
print(time.perf_counter() - began, len({"numba", "panel"} & set(sys.modules)))
"""
FIRST_FILL = """
import sys, time, kbr_grid
sparse = getattr(kbr_grid.examples, sys.argv[1])().kbr.sample(frac=0.25)
began = time.perf_counter()
sparse.kbr.fill()
print(time.perf_counter() - began)
"""

Measurement = Callable[[], float]


class Sizes(NamedTuple):
    small: int = 240
    large: int = 1000
    points: int = 1_000_000
    slices: int = 100

    @property
    def tenfold(self) -> int:
        return round(self.large * 10**0.5)


def first_cores(count: int) -> list[int]:
    return sorted(os.sched_getaffinity(0))[:count]


@cache
def worker(cores: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os.sched_setaffinity, (0, first_cores(cores)))


def measurement(job: Callable[..., float], *arguments: Any, cores: int = 1, **keywords: Any) -> Measurement:
    """A call that runs a job in the process that has this many cores."""
    return lambda: worker(cores).submit(job, *arguments, **keywords).result()


def in_turns(*measurements: Measurement) -> list[float]:
    """The median of each, over at least `TURNS` turns and `TURN_SECONDS`."""
    began = time.perf_counter()
    turns: list[list[float]] = []
    while len(turns) < TURNS or time.perf_counter() - began < TURN_SECONDS:
        turns.append([measure() for measure in measurements])
    return [statistics.median(own) for own in zip(*turns, strict=True)]


def in_new_process(code: str, *arguments: str, **environment: str) -> list[float]:
    command = ["taskset", "--cpu-list", str(first_cores(1)[0]), sys.executable, "-c", code, *arguments]
    return [float(word) for word in subprocess.check_output(command, env=os.environ | environment).split()]


def at_theta(case: Case, hotter: float = 1, **keywords: Any) -> Measurement:
    return measurement(jobs.fill_seconds, case, theta=hotter * case.theta(), **keywords)


def shown(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def square(side: int) -> str:
    return f"{side} × {side}"


def line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def verdict(value: float, unit: str, least: float | None = None, most: float | None = None) -> tuple[str, str, str]:
    met = (least is None or value >= least) and (most is None or value <= most)
    return f"{value:.3g}{unit}", f"≤ {most:g}" if least is None else f"≥ {least:g}", "yes" if met else "**no**"


def against_rival(job: str, case: Case, fill: Measurement, least: float) -> str:
    ours, rival = in_turns(fill, measurement(jobs.peer_seconds, case, "cubic"))
    cells = shown(ours), f"Clough-Tocher, {shown(rival)}", *verdict(rival / ours, " × as fast", least)
    return line(f"{job}, {square(case.side)}", GRIDS[case.sphere], *cells)


def theta_rows(sizes: Sizes) -> Iterator[str]:
    for side, mark in (sizes.small, 10), (sizes.large, 15):
        for case in Case(side), Case(side, sphere=True):
            yield against_rival("`fill(theta=…)`, σ = 2 cells", case, at_theta(case), mark)


def hot_rows(sizes: Sizes) -> Iterator[str]:
    for side in sizes.small, sizes.large:
        for sphere, grid in GRIDS.items():
            cold, hot = in_turns(at_theta(Case(side, sphere)), at_theta(Case(side, sphere), hotter=16))
            ratio = verdict(hot / cold, " × the time", most=3)
            yield line(f"θ 16 times hotter, {square(side)}", grid, shown(hot), f"σ = 2 cells, {shown(cold)}", *ratio)


def search_rows(sizes: Sizes) -> Iterator[str]:
    for case in Case(sizes.large), Case(sizes.large, sphere=True):
        yield against_rival('`fill(method="paper")`', case, measurement(jobs.fill_seconds, case, method="paper"), 5)


def auto_rows(sizes: Sizes) -> Iterator[str]:
    for side, clouds, mark in (sizes.large, False, 1), (sizes.large, True, 1), (sizes.small, False, 1 / 4):
        for case in Case(side, False, clouds), Case(side, True, clouds):
            job = f"`fill()`, {'clouds' if clouds else 'sparse'}"
            yield against_rival(job, case, measurement(jobs.fill_seconds, case), mark)


def regressor_rows(sizes: Sizes) -> Iterator[str]:
    ours, rival = in_turns(*(measurement(jobs.scattered_seconds, sizes.points, ours) for ours in (True, False)))
    job, ratio = f"`KineticRegressor(theta=…)`, {sizes.points:,} points", verdict(rival / ours, " × as fast", 3)
    yield line(job, "plane", shown(ours), f"Clough-Tocher, {shown(rival)}", *ratio)


def stack_rows(sizes: Sizes) -> Iterator[str]:
    for sphere, grid in GRIDS.items():
        alone, stack = in_turns(*(at_theta(Case(sizes.small, sphere, slices=n)) for n in (1, sizes.slices)))
        each = stack / sizes.slices
        job = f"Each of {sizes.slices} slices with one mask, given θ, {square(sizes.small)}"
        yield line(job, grid, shown(each), f"A lone slice, {shown(alone)}", *verdict(alone / each, " × as fast", 3))


def cores_rows(sizes: Sizes) -> Iterator[str]:
    for sphere, grid in GRIDS.items():
        huge, large = Case(sizes.tenfold, sphere), Case(sizes.large, sphere)
        pairs = {
            f"NumPy, given θ, {square(huge.side)}": (at_theta(huge), at_theta(huge, cores=2)),
            f"dask, given θ, {square(huge.side)}": tuple(at_theta(huge, cores=n, dask_threads=n) for n in (1, 2)),
            f"NumPy, `fill()`, {square(large.side)}": (
                measurement(jobs.fill_seconds, large),
                measurement(jobs.fill_seconds, large, cores=2),
            ),
        }
        for job, pair in pairs.items():
            one, two = in_turns(*pair)
            ratio = verdict(one / two, " × as fast", 1.7)
            yield line(f"Two cores, {job}", grid, shown(two), f"One core, {shown(one)}", *ratio)


def scaling_rows(sizes: Sizes) -> Iterator[str]:
    job, before = f"Given θ, {square(sizes.tenfold)}", square(sizes.large)
    for sphere, grid in GRIDS.items():
        cases = Case(sizes.large, sphere), Case(sizes.tenfold, sphere)
        few, many = in_turns(*map(at_theta, cases))
        yield line(job, grid, shown(many), f"{before}, {shown(few)}", *verdict(many / few, " × the time", most=12))
        peaks = [measurement(jobs.fill_bytes, case)() for case in cases]
        few_mb, many_mb = (f"{peak / 1e6:.3g} MB" for peak in peaks)
        yield line(job, grid, many_mb, f"{before}, {few_mb}", *verdict(peaks[1] / peaks[0], " × the memory", most=12))
        each = verdict(peaks[0] / sizes.large**2, " bytes a cell", most=100)
        yield line(f"Given θ, {before}", grid, few_mb, "", *each)


def import_rows(sizes: Sizes) -> Iterator[str]:
    seconds, heavy = min(in_new_process(IMPORT) for _ in range(3))
    yield line("`import kbr_grid` after xarray", "", shown(seconds), "", *verdict(seconds, " s", most=0.15))
    yield line("Of numba and panel, that import loads", "", "", "", *verdict(heavy, "", most=0))


def first_rows(sizes: Sizes) -> Iterator[str]:
    runs = [
        ("ever", "convection", "plane", 20),
        ("in a new process", "convection", "plane", 2),
        ("in a new process", "temperature_anomaly", "lat-lon", 2),
    ]
    with tempfile.TemporaryDirectory() as empty:
        for when, example, grid, mark in runs:
            (seconds,) = in_new_process(FIRST_FILL, example, NUMBA_CACHE_DIR=empty)
            job = f"The first `fill()` {when}, `examples.{example}`"
            yield line(job, grid, shown(seconds), "", *verdict(seconds, " s", most=mark))


def peer_table(sizes: Sizes) -> Iterator[str]:
    yield "\n" + line("Cells", "Grid", "`fill(theta=…)`", *PEERS.values())
    yield "|---|---|" + "--:|" * (1 + len(PEERS))
    for side in sizes.small, sizes.large:
        for sphere, grid in GRIDS.items():
            case = Case(side, sphere)
            ours, *peers = in_turns(at_theta(case), *(measurement(jobs.peer_seconds, case, peer) for peer in PEERS))
            yield line(square(side), grid, shown(ours), *(f"{shown(peer)} ({peer / ours:.3g} ×)" for peer in peers))


ROWS = {
    "theta": theta_rows,
    "hot": hot_rows,
    "search": search_rows,
    "auto": auto_rows,
    "regressor": regressor_rows,
    "stack": stack_rows,
    "cores": cores_rows,
    "scaling": scaling_rows,
    "import": import_rows,
    "first": first_rows,
    "peers": peer_table,
}


def hardware() -> str:
    info = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", info)
    vectors = next((name for name in ("avx512f", "avx2", "sve", "asimd") if name in info.split()), "unknown vectors")
    versions = ", ".join(f"{name} {version(name)}" for name in ("kbr-grid", "numpy", "scipy", "numba", "dask"))
    return (
        f"{model[1] if model else platform.machine()} ({vectors}), {len(os.sched_getaffinity(0))} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB. Python {platform.python_version()}, {versions}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)} (default: all)")
    parser.add_argument("--small", action="store_true", help="tiny sizes, at which the marks mean nothing")
    options = parser.parse_args()
    if unknown := [row for row in options.rows if row not in ROWS]:
        parser.error(f"there is no row {', '.join(unknown)}; choose from {', '.join(ROWS)}")
    if not hasattr(os, "sched_setaffinity"):
        parser.error("pinning a process to a core needs Linux")
    chosen = [row for row in ROWS if row in options.rows or not options.rows]
    if "cores" in chosen and len(first_cores(2)) < 2:
        parser.error("the row 'cores' needs two cores; name the other rows")
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    os.environ.pop("NUMBA_NUM_THREADS", None)

    began, sizes = time.perf_counter(), Sizes(48, 96, 5000, 5) if options.small else Sizes()
    print(hardware())
    if chosen != ["peers"]:
        print(
            "\n" + line("Job", "Grid", "Ours", "Against", "Result", "Mark", "Met"),
            "|---|---|--:|--:|--:|--:|---|",
            sep="\n",
        )
    for row in chosen:
        for text in ROWS[row](sizes):
            print(text, flush=True)
    print(f"\nThe run took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
