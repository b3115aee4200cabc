"""Time the command on satellite-sized work, and measure the peak memory of all its processes.

    python benchmarks/satellite.py                 # every job; takes about an hour on two cores, and 4 GB of disk
    python benchmarks/satellite.py year -- --along time
    python benchmarks/satellite.py --small         # tiny sizes, to try the script

year   365 daily files of 721 × 1440, filled by one command on a local distributed cluster of two workers.
fine   One step of 4320 × 8640, which is a 4 km grid, filled by the command on two threads.
cores  One step of 721 × 1440, filled in memory on one core and on two.

Flags after `--` go to the command. The fields are synthetic: a temperature that falls towards the poles, with weather
at two scales and noise. Half of the cells lie under clouds with ragged edges. The scales are fixed in cells, so the
fine grid has more clouds of the same size. Times are wall times with the kernels compiled. Memory is the sum of the
resident sets of the command and its children. The error is the RMSE under the clouds of the last step, in K.
"""

from __future__ import annotations

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from batch import run
from scipy import fft

import kbr_grid

WEATHER = {12.0: 2.0, 2.0: 0.3}
"""The standard deviation in K of each scale of the weather, by the width of its blur in cells."""
CLOUDS = {14.0: 1.0, 3.0: 0.4, 0.7: 0.15}
NOISE = 0.1
PERSISTENCE = 0.8
"""The correlation of the weather from one day to the next."""
TURNS = 5


class Sizes(NamedTuple):
    days: int = 365
    coarse: tuple[int, int] = (721, 1440)
    fine: tuple[int, int] = (4320, 8640)


def random_field(shape: tuple[int, int], scales: dict[float, float], rng: np.random.Generator) -> np.ndarray:
    """Return a sum of independent fields, each of which is white noise blurred to one width."""
    squared = ((2 * np.pi) ** 2 * (fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2)).astype("f4")
    power = sum(4 * np.pi * (width * size) ** 2 * np.exp(-squared * width**2) for width, size in scales.items())
    return np.asarray(fft.irfft2(np.sqrt(power) * fft.rfft2(rng.standard_normal(shape, "f4")), shape), "f4")


def cloudy_days(shape: tuple[int, int], days: int) -> Iterator[tuple[xr.DataArray, np.ndarray]]:
    """Yield each day's cloudy field, and its values without clouds."""
    rng = np.random.default_rng(0)
    lat = np.linspace(90, -90, shape[0]) if shape[0] % 2 else 90 - (np.arange(shape[0]) + 0.5) * 180 / shape[0]
    coords = {"lat": lat, "lon": np.arange(shape[1]) * 360 / shape[1]}
    climate = (250 + 50 * np.cos(np.radians(lat))[:, None]).astype("f4")
    weather = random_field(shape, WEATHER, rng)
    for day in xr.date_range("2003-01-01", periods=days):
        weather = PERSISTENCE * weather + (1 - PERSISTENCE**2) ** 0.5 * random_field(shape, WEATHER, rng)
        truth = climate + weather + NOISE * rng.standard_normal(shape, "f4")
        cloudy = np.where(random_field(shape, CLOUDS, rng) < 0, np.nan, truth)
        attrs = {"units": "K", "long_name": "synthetic temperature"}
        yield xr.DataArray(cloudy[None], {"time": [day], **coords}, name="t", attrs=attrs), truth


def through_the_command(shape: tuple[int, int], days: int, flags: list[str], parent: str | None) -> str:
    """Write daily files, fill them with one command, and return the row of the table."""
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        for number, day in enumerate(cloudy_days(shape, days)):
            day[0].to_netcdf(Path(folder, name := f"day{number:03}.nc"))
        cloudy, truth = day
        seconds, peak = run(["fill", f"{folder}/day*.nc", "-o", f"{folder}/filled/", *flags])
        errors = (xr.load_dataset(Path(folder, "filled", name))["t"].values - truth)[cloudy.isnull().values]
    size = f"{days} × {shape[0]} × {shape[1]}"
    return f"| {size} | `{' '.join(flags)}` | {seconds:.0f} | {peak / 1e9:.2f} | {np.sqrt(np.mean(errors**2)):.2f} |"


def gain_of_two_cores(shape: tuple[int, int]) -> str:
    """Time one step in memory on one thread and on two, in turns."""
    cloudy, _ = next(cloudy_days(shape, 1))
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for _ in range(TURNS):
        for count, times in seconds.items():
            os.environ["NUMBA_NUM_THREADS"] = str(count)
            began = time.perf_counter()
            kbr_grid.fill(cloudy)
            times.append(time.perf_counter() - began)
    del os.environ["NUMBA_NUM_THREADS"]
    one, two = map(statistics.median, seconds.values())
    return (
        f"One step of {shape[0]} × {shape[1]}: {one:.2f} s on one core, {two:.2f} s on two, a gain of {one / two:.2f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="any of year, fine and cores (default: all)")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--folder", help="where the temporary files go")
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    options, flags = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]
    jobs = options.jobs or ["year", "fine", "cores"]
    if unknown := set(jobs) - {"year", "fine", "cores"}:
        parser.error(f"there is no job {', '.join(sorted(unknown))}; choose from year, fine and cores")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sizes = Sizes(3, (37, 72), (60, 120)) if options.small else Sizes()

    through_the_command((61, 120), 3, flags, options.folder)  # This compiles the kernels.
    if {"year", "fine"} & set(jobs):
        print("| Steps × rows × columns | Flags | Time (s) | Peak memory (GB) | RMSE (K) |\n|---|---|--:|--:|--:|")
    if "year" in jobs:
        print(through_the_command(sizes.coarse, sizes.days, ["--workers", "2", *flags], options.folder), flush=True)
    if "fine" in jobs:
        print(through_the_command(sizes.fine, 1, ["--threads", "2", *flags], options.folder), flush=True)
    if "cores" in jobs:
        print(gain_of_two_cores(sizes.coarse))


if __name__ == "__main__":
    main()
