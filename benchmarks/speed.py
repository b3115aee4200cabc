"""Time kbr-grid beside its peers in one run, and print the ratios as Markdown.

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
PEERS = {"cubic": "Clough-Tocher", "gdal": "GDAL fillnodata", "blur": "Gaussian blur"}
TURNS, TURN_SECONDS = 3, 4
IMPORT = """
import time, xarray
began = time.perf_counter()
import kbr_grid
print(time.perf_counter() - began)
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
    points: int = 300_000
    slices: int = 100
    steps: int = 60
    rows: int = 721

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


def versus(job: str, grid: str, ours: Measurement, other: str, theirs: Measurement) -> str:
    """One row. Its ratio is our time over the other's."""
    mine, others = in_turns(ours, theirs)
    return line(job, grid, shown(mine), f"{other}, {shown(others)}", f"{mine / others:.2g}")


def against_rival(job: str, case: Case, fill: Measurement) -> str:
    rival = measurement(jobs.peer_seconds, case, "cubic")
    return versus(f"{job}, {square(case.side)}", GRIDS[case.sphere], fill, PEERS["cubic"], rival)


def auto_rows(sizes: Sizes) -> Iterator[str]:
    for side, clouds in (sizes.small, False), (sizes.large, False), (sizes.large, True):
        for case in Case(side, False, clouds), Case(side, True, clouds):
            yield against_rival(
                f"`fill()`, {'clouds' if clouds else 'sparse'}", case, measurement(jobs.fill_seconds, case)
            )


def series_rows(sizes: Sizes) -> Iterator[str]:
    rival = measurement(jobs.small_stack_seconds, sizes.steps, "cubic")
    for way, call in ("alone", "`fill()`"), ("along", '`fill(along="time")`'):
        ours = measurement(jobs.small_stack_seconds, sizes.steps, way)
        yield versus(f"{call}, {sizes.steps} steps of 60 × 40, 30% missing", "plane", ours, PEERS["cubic"], rival)


def scarce_rows(sizes: Sizes) -> Iterator[str]:
    ours, gdal = (measurement(jobs.scarce_gaps_seconds, sizes.rows, ours) for ours in (True, False))
    job = f"`fill()`, {sizes.rows} × {2 * sizes.rows - 2}, one cell in 1,000 missing"
    yield versus(job, "lat-lon", ours, PEERS["gdal"], gdal)


def theta_rows(sizes: Sizes) -> Iterator[str]:
    for side in sizes.small, sizes.large:
        for case in Case(side), Case(side, sphere=True):
            yield against_rival("`fill(theta=…)`, σ = 2 cells", case, at_theta(case))


def hot_rows(sizes: Sizes) -> Iterator[str]:
    case = Case(sizes.large)
    yield versus(f"σ = 8 cells, {square(case.side)}", "plane", at_theta(case, hotter=16), "σ = 2 cells", at_theta(case))


def search_rows(sizes: Sizes) -> Iterator[str]:
    case = Case(sizes.large)
    yield against_rival('`fill(method="paper")`', case, measurement(jobs.fill_seconds, case, method="paper"))


def regressor_rows(sizes: Sizes) -> Iterator[str]:
    ours, rival = (measurement(jobs.scattered_seconds, sizes.points, ours) for ours in (True, False))
    yield versus(f"`KineticRegressor(theta=…)`, {sizes.points:,} points", "plane", ours, PEERS["cubic"], rival)


def stack_rows(sizes: Sizes) -> Iterator[str]:
    stack = at_theta(Case(sizes.small, slices=sizes.slices))
    job = f"Each of {sizes.slices} slices with one mask, given θ, {square(sizes.small)}"
    yield versus(job, "plane", lambda: stack() / sizes.slices, "A lone slice", at_theta(Case(sizes.small)))


def cores_rows(sizes: Sizes) -> Iterator[str]:
    huge, large = Case(sizes.tenfold), Case(sizes.large)
    pairs = {
        f"`fill()`, {square(large.side)}": [measurement(jobs.fill_seconds, large, cores=n) for n in (1, 2)],
        f"given θ, {square(huge.side)}": [at_theta(huge, cores=n) for n in (1, 2)],
        f"dask, given θ, {square(huge.side)}": [at_theta(huge, cores=n, dask_threads=n) for n in (1, 2)],
    }
    for job, (one, two) in pairs.items():
        yield versus(f"Two cores, {job}", "plane", two, "One core", one)


def scaling_rows(sizes: Sizes) -> Iterator[str]:
    job, before = f"Given θ, {square(sizes.tenfold)}", square(sizes.large)
    cases = Case(sizes.large), Case(sizes.tenfold)
    yield versus(job, "plane", at_theta(cases[1]), before, at_theta(cases[0]))
    few, many = (measurement(jobs.fill_bytes, case)() / 1e6 for case in cases)
    yield line("Its memory", "plane", f"{many:.3g} MB", f"{before}, {few:.3g} MB", f"{many / few:.2g}")


def import_rows(sizes: Sizes) -> Iterator[str]:
    seconds = min(in_new_process(IMPORT)[0] for _ in range(3))
    yield line("`import kbr_grid` after xarray", "", shown(seconds), "", "")


def first_rows(sizes: Sizes) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as empty:
        for when in "ever", "in a new process":
            (seconds,) = in_new_process(FIRST_FILL, "convection", NUMBA_CACHE_DIR=empty)
            yield line(f"The first `fill()` {when}", "plane", shown(seconds), "", "")


def peer_rows(sizes: Sizes) -> Iterator[str]:
    case = Case(sizes.large)
    for peer in "gdal", "blur":
        theirs = measurement(jobs.peer_seconds, case, peer)
        yield versus(f"`fill(theta=…)`, {square(case.side)}", "plane", at_theta(case), PEERS[peer], theirs)


ROWS = {
    "auto": auto_rows,
    "series": series_rows,
    "scarce": scarce_rows,
    "theta": theta_rows,
    "hot": hot_rows,
    "search": search_rows,
    "regressor": regressor_rows,
    "stack": stack_rows,
    "cores": cores_rows,
    "scaling": scaling_rows,
    "import": import_rows,
    "first": first_rows,
    "peers": peer_rows,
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
    parser.add_argument("--small", action="store_true", help="tiny sizes, to try the script")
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

    began, sizes = time.perf_counter(), Sizes(48, 96, 5000, 5, 4, 91) if options.small else Sizes()
    print(hardware())
    print("\n" + line("Job", "Grid", "Ours", "Against", "Ratio"), "|---|---|--:|--:|--:|", sep="\n")
    for row in chosen:
        for text in ROWS[row](sizes):
            print(text, flush=True)
    print(f"\nThe run took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
