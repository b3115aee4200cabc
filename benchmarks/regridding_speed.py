"""Regridding against CDO, each as a whole process on one core. The fields are synthetic.

    python benchmarks/regridding_speed.py [command] [weights] [--runs 1] [--shrink 1]

command: 96 steps of 721 × 1440 to 1°, from NetCDF to compressed NetCDF, against `cdo remapcon`.
weights: conservative weights from a million curvilinear cells into a file, against `cdo gencon`.

The two sides run in turns, and the fastest run of each counts. Ours first runs on a small case, which compiles its
loops as the first use after an installation does. It needs Linux, `cdo` and 1 GB in the temporary folder.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

STEPS = 96
ROWS = 720
COLUMNS = 1400
NORTH = {"units": "degrees_north", "standard_name": "latitude"}
EAST = {"units": "degrees_east", "standard_name": "longitude"}
MAKE_WEIGHTS = (
    "import sys, kbr_grid; source = kbr_grid.open_dataset(sys.argv[1]); "
    "kbr_grid.Regridder(source, sys.argv[2], scheme='conservative').save(sys.argv[3])"
)


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def run(command: list[str], folder: Path) -> Cost:
    """The peak memory is sampled, because a child's own count starts from its parent's."""
    import psutil

    core = {min(os.sched_getaffinity(0))}
    # pip compiles Python's sources as it installs them. Here the first run does.
    env = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    process = subprocess.Popen(
        command, cwd=folder, env=env, stdout=subprocess.DEVNULL, preexec_fn=lambda: os.sched_setaffinity(0, core)
    )
    watched = psutil.Process(process.pid)
    peak = 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        peak = max(peak, watched.memory_info().rss)
        time.sleep(0.01)
    process.returncode = os.waitstatus_to_exitcode(ended[1])
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    return Cost(time.perf_counter() - start, ended[2].ru_utime + ended[2].ru_stime, peak / 1e6)


def compare(label: str, ours: list[str], theirs: list[str], folder: Path, runs: int) -> None:
    costs = [(run(ours, folder), run(theirs, folder)) for _ in range(runs)]
    own, other = (Cost(*np.min(side, axis=0)) for side in zip(*costs, strict=True))
    print(
        f"| {label} | {own.seconds:.1f} | {other.seconds:.1f} | {own.seconds / other.seconds:.2f} "
        f"| {own.cpu_seconds / other.cpu_seconds:.2f} | {own.megabytes:.0f} | {other.megabytes:.0f} |",
        flush=True,
    )


def write_series(path: Path, steps: int) -> None:
    lat = np.linspace(90, -90, 721)
    lon = np.arange(1440) / 4
    rng = np.random.default_rng(0)
    values = np.empty((steps, lat.size, lon.size), np.float32)
    for step, field in enumerate(values):
        waves = 25 + 5 * np.sin(np.radians(3 * lon + 15 * step))
        field[:] = 265 + np.cos(np.radians(lat))[:, None] * waves + rng.normal(0, 0.3, field.shape)
    coords = {
        "time": pd.date_range("2020", periods=steps, freq="h"),
        "lat": ("lat", lat, NORTH),
        "lon": ("lon", lon, EAST),
    }
    xr.Dataset({"t2m": (("time", "lat", "lon"), values, {"units": "K"})}, coords).to_netcdf(path)


def write_curvilinear(path: Path, rows: int, columns: int, tilt: float) -> None:
    """A global grid whose poles are moved by `tilt` degrees, with CF's vertices."""

    def position(j: np.ndarray, i: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lat = np.pi * (j / rows - 0.5)
        lon = 2 * np.pi * i / columns
        x = np.cos(lat) * np.cos(lon)
        y = np.cos(lat) * np.sin(lon)
        turned = (x + 1j * np.sin(lat)) * np.exp(1j * np.radians(tilt))
        return np.degrees(np.arctan2(turned.imag, np.hypot(turned.real, y))), np.degrees(np.arctan2(y, turned.real))

    j, i = np.indices((rows, columns))
    centres = position(j + 0.5, i + 0.5)
    vertices = position(j[..., None] + np.array([0, 0, 1, 1]), i[..., None] + np.array([0, 1, 1, 0]))
    ds = xr.Dataset({"f": (("j", "i"), np.cos(np.radians(centres[0])).astype(np.float32))})
    for name, attrs, own, bounds in zip(("lat", "lon"), (NORTH, EAST), centres, vertices, strict=True):
        ds.coords[name] = (("j", "i"), own, attrs | {"bounds": f"{name}_bnds"})
        ds[f"{name}_bnds"] = (("j", "i", "vertices"), bounds)
        ds[f"{name}_bnds"].encoding["coordinates"] = None
    ds.to_netcdf(path)


def whole_command(folder: Path, runs: int, shrink: int) -> None:
    def ours(source: str, *flags: str) -> list[str]:
        words = f"-m kbr_grid regrid {source} -o ours.nc --resolution 1 --overwrite".split()
        return [sys.executable, *words, *flags]

    steps = STEPS // shrink**2
    write_series(folder / "series.nc", steps)
    write_series(folder / "small.nc", 1)
    run(ours("small.nc"), folder)
    theirs = ["cdo", "-s", "-f", "nc4", "-z", "zip", "remapcon,r360x181", "series.nc", "cdo.nc"]
    compare(f"{steps} steps to 1°, default scheme", ours("series.nc"), theirs, folder, runs)
    compare(f"{steps} steps to 1°, conservative", ours("series.nc", "--scheme", "conservative"), theirs, folder, runs)


def weights(folder: Path, runs: int, shrink: int) -> None:
    def ours(source: str, target: str) -> list[str]:
        return [sys.executable, "-c", MAKE_WEIGHTS, source, target, "ours.nc"]

    rows = ROWS // shrink
    columns = COLUMNS // shrink
    write_curvilinear(folder / "source.nc", rows, columns, 25)
    write_curvilinear(folder / "other.nc", rows // 2, columns // 2, -40)
    write_curvilinear(folder / "small.nc", 18, 35, 25)
    for target in ("r36x18", "small.nc"):
        run(ours("small.nc", target), folder)
    for label, target in (("1°", "r360x180"), (f"{rows * columns // 4:,} curvilinear cells", "other.nc")):
        theirs = ["cdo", "-s", f"gencon,{target}", "source.nc", "cdo.nc"]
        compare(f"Weights from {rows * columns:,} cells to {label}", ours("source.nc", target), theirs, folder, runs)
        with xr.open_dataset(folder / "ours.nc") as file:
            print(f"| its {file.sizes['n_s'] / 1e6:.1f} million overlaps | | | | | | |")


def main() -> None:
    jobs = {"command": whole_command, "weights": weights}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(jobs)} (default: both)")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by the square of this")
    options = parser.parse_args()
    print("| Job | Ours (s) | CDO (s) | Ratio | Ratio of CPU time | Our memory (MB) | CDO's (MB) |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.jobs or jobs:
            jobs[name](Path(folder), options.runs, options.shrink)


if __name__ == "__main__":
    main()
