"""The speed and the memory of `fill(along="time")`, on synthetic series.

    python benchmarks/series.py                     # both parts; the year takes an hour or two of one core
    python benchmarks/series.py --steps 8 16        # a quick try
    python benchmarks/series.py --part small

`small` times 60 steps of 60 × 40, with 30% of the cells missing at random, against Clough-Tocher on each step.
`global` fills a cloudy series of 721 × 1440 with one step in each chunk, and streams the result to nowhere. Each length
runs in a process of its own, whose peak memory is given. Its processor time is set beside that of the same steps filled
one by one. Steps are made as they are read, so the input takes neither disk nor memory.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage
from scipy.interpolate import griddata

import kbr_grid

GLOBE = (721, 1440)
SMALL = (60, 40)
STEPS_ALONE = 4
"""Without `along` the steps are independent, so a few tell the time of all."""
CLOUD_COVER = 0.4
NOISE = 0.05


def smooth(seed: tuple[int, int], shape: tuple[int, int], width: int) -> np.ndarray:
    """A random field of variance 1 that wraps in x, with features about `width` cells wide."""
    coarse = np.random.default_rng(seed).standard_normal([-(-size // width) + 1 for size in shape], np.float32)
    for axis, size in enumerate(shape):
        phase = np.arange(size) * coarse.shape[axis] / size
        away = np.abs(phase[:, None] - np.arange(coarse.shape[axis]))
        weights = np.exp(-(np.minimum(away, coarse.shape[axis] - away) ** 2), dtype=np.float32)
        coarse = np.moveaxis(np.tensordot(weights, coarse, (1, axis)), 0, axis)
    return coarse / coarse.std()


def truth(step: int, shape: tuple[int, int]) -> np.ndarray:
    """A lasting pattern, weather that renews itself every four steps, and noise."""
    era, part = divmod(step / 4, 1)
    weather = np.cos(np.pi / 2 * part) * smooth((1, int(era)), shape, 16)
    weather += np.sin(np.pi / 2 * part) * smooth((1, int(era) + 1), shape, 16)
    noise = NOISE * np.random.default_rng((2, step)).standard_normal(shape)
    return (3 * smooth((0, 0), shape, 40) + 0.5 * smooth((0, 1), shape, 3) + weather + noise).astype(np.float32)


def cloudy(steps: np.ndarray) -> np.ndarray:
    step = int(steps.item())
    clouds = smooth((3, step), GLOBE, 20) + 0.3 * smooth((4, step), GLOBE, 4)
    return np.where(clouds < np.quantile(clouds[::7, ::7], CLOUD_COVER), np.nan, truth(step, GLOBE))[None]


def squared_errors(filled: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return np.mean((filled - truth(int(steps.item()), GLOBE)) ** 2, keepdims=True) / CLOUD_COVER


def measure_global(steps: int, along: str | None, causal: bool) -> dict[str, float]:
    numbers = da.arange(steps, chunks=1)[:, None, None]
    values = da.map_blocks(cloudy, numbers, chunks=(1, *GLOBE), meta=np.empty((0, 0, 0), np.float32))
    axes = {"lat": np.linspace(90, -90, GLOBE[0]), "lon": np.arange(GLOBE[1]) * 360 / GLOBE[1]}
    series = xr.DataArray(values, {"time": pd.date_range("2021-01-01", periods=steps)} | axes, ("time", *axes))
    series[:4, :80, :80].compute().kbr.fill(along=along)  # Compiling is no part of the time.
    start = time.process_time()
    filled = series.kbr.fill(along=along, causal=causal).data
    errors = da.map_blocks(squared_errors, filled, numbers, chunks=(1, 1, 1), meta=np.empty((0, 0, 0)))
    rmse = float(np.sqrt(errors.compute().mean()))
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"seconds": seconds / steps, "tasks": len(filled.dask) / steps, "peak": peak / 1e9, "rmse": rmse}


def in_own_process(steps: int, along: str, threads: int) -> dict[str, float]:
    words = [sys.executable, __file__, "--measure", along, "--steps", str(steps), "--threads", str(threads)]
    return json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)


def global_part(lengths: list[int], threads: int, causal: bool) -> None:
    print("| Steps | `along` | Seconds a step | Over alone | Tasks a step | Peak memory (GB) | RMSE in the clouds |")
    print("|--:|---|--:|--:|--:|--:|--:|")
    alone = in_own_process(STEPS_ALONE, "none", threads)
    for steps, along in [(STEPS_ALONE, "none"), *((steps, "causal" if causal else "time") for steps in lengths)]:
        own = alone if along == "none" else in_own_process(steps, along, threads)
        print(
            f"| {steps} | {along} | {own['seconds']:.2f} | {own['seconds'] / alone['seconds']:.2f} "
            f"| {own['tasks']:.0f} | {own['peak']:.2f} | {own['rmse']:.3f} |",
            flush=True,
        )


def clough_tocher(series: xr.DataArray) -> np.ndarray:
    filled = series.values.copy()
    for field in filled:
        gaps = np.isnan(field)
        field[gaps] = griddata(np.argwhere(~gaps), field[~gaps], np.argwhere(gaps), method="cubic")
    return filled


def small_part() -> None:
    whole = np.array([truth(step, SMALL) for step in range(60)])
    gaps = np.random.default_rng(0).random(whole.shape) < 0.3
    inner = gaps & ndimage.binary_erosion(np.ones(SMALL, bool), iterations=2)  # Clough-Tocher stops at the hull
    series = xr.DataArray(np.where(gaps, np.nan, whole), dims=("time", "y", "x"))
    rivals: dict[str, Callable[[xr.DataArray], np.ndarray]] = {
        "Clough-Tocher": clough_tocher,
        "`fill()`": lambda given: kbr_grid.fill(given).values,
        '`fill(along="time")`': lambda given: kbr_grid.fill(given, along="time").values,
        '`fill(along="time", causal=True)`': lambda given: kbr_grid.fill(given, along="time", causal=True).values,
    }
    print("| 60 steps of 60 × 40 | Seconds | Over Clough-Tocher | RMSE |\n|---|--:|--:|--:|")
    seconds = []
    for name, fill in rivals.items():
        fill(series[:3])
        start = time.process_time()
        errors = (fill(series) - whole)[inner]
        seconds.append(time.process_time() - start)
        print(f"| {name} | {seconds[-1]:.2f} | {seconds[-1] / seconds[0]:.1f} | {np.sqrt(np.mean(errors**2)):.3f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--part", choices=["small", "global"], action="append", help="default: both")
    parser.add_argument("--steps", type=int, nargs="+", default=[64, 365], help="the lengths of the global series")
    parser.add_argument("--threads", type=int, default=2, help="dask's, for the global series")
    parser.add_argument("--causal", action="store_true", help="fill the global series from earlier steps only")
    parser.add_argument("--measure", choices=["none", "time", "causal"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        with dask.config.set(num_workers=options.threads):
            along = None if options.measure == "none" else "time"
            print(json.dumps(measure_global(options.steps[0], along, options.measure == "causal")))
        return
    if "small" in (options.part or ["small"]):
        small_part()
    if "global" in (options.part or ["global"]):
        global_part(options.steps, options.threads, options.causal)


if __name__ == "__main__":
    main()
