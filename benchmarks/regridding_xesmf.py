"""Conservative regridding against xESMF, on a synthetic global field.

    micromamba create -y -p FOLDER -c conda-forge xesmf netcdf4
    python benchmarks/regridding_xesmf.py FOLDER/bin/python [--step 0.25] [--to 1] [--runs 1]

It times the making of the weights and their use on one field, without the imports, and compares the results. It also
lets xESMF apply the weights that we save, with and without `unmapped_to_nan`. xESMF is not on PyPI with its Fortran
library, so its half runs in the Python that is named, which needs no kbr-grid.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

HOLE_DEGREES = 30
"""The mask leaves out a box that reaches this far from 0°N 180°E, so that some target cells are empty."""


def global_grid(step: float, on_poles: bool) -> xr.Dataset:
    """Make a regular grid, with its cell edges as xESMF takes them. ERA5's outer rows lie on the poles."""
    lat = np.linspace(-90, 90, round(180 / step) + 1) if on_poles else np.arange(step / 2 - 90, 90, step)
    lon = np.arange(0, 360, step) + (0 if on_poles else step / 2)
    lat_edges, lon_edges = (np.append(centres - step / 2, centres[-1] + step / 2) for centres in (lat, lon))
    return xr.Dataset(coords={"lat": lat, "lon": lon, "lat_b": lat_edges.clip(-90, 90), "lon_b": lon_edges})


def synthetic_field(grid: xr.Dataset) -> xr.DataArray:
    lat, lon = np.radians(grid["lat"]), np.radians(grid["lon"])
    return (2 + np.sin(2 * lat) ** 16 * np.cos(16 * lon) + np.cos(lat) ** 2 * np.cos(2 * lon)).rename("f")


def fastest(work: Callable[[], Any], runs: int) -> tuple[float, Any]:
    """Return the shortest time of some runs in seconds, and the last result."""
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def run_xesmf(folder: Path, source: xr.Dataset, target: xr.Dataset, runs: int) -> None:
    import xesmf

    field = synthetic_field(source)
    making, regridder = fastest(lambda: xesmf.Regridder(source, target, "conservative"), runs)
    applying, result = fastest(lambda: regridder(field), runs + 1)  # The first run compiles.
    results = {"own": result}
    for name, to_nan in (("default", False), ("unmapped_to_nan", True)):
        ours = xesmf.Regridder(source, target, "conservative", weights=folder / "weights.nc", unmapped_to_nan=to_nan)
        results[name] = ours(field)
    np.savez(folder / "xesmf.npz", **{name: result.values for name, result in results.items()})
    (folder / "xesmf.json").write_text(json.dumps([xesmf.__version__, making, applying]))


def compare(options: argparse.Namespace, source: xr.Dataset, target: xr.Dataset) -> None:
    import kbr_grid

    field = synthetic_field(source)
    kbr_grid.Regridder(global_grid(30, True), global_grid(60, False), scheme="conservative")  # This does the imports.
    making, regridder = fastest(lambda: kbr_grid.Regridder(source, target, scheme="conservative"), options.runs)
    applying, result = fastest(lambda: regridder(field), options.runs + 1)
    mask = (abs(source["lat"]) > HOLE_DEGREES) | (abs(source["lon"] - 180) > HOLE_DEGREES)
    masked = kbr_grid.Regridder(source, target, scheme="conservative", mask=mask)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        masked.save(folder / "weights.nc")
        sizes = ["--step", str(options.step), "--to", str(options.to), "--runs", str(options.runs)]
        subprocess.run([options.python, __file__, options.python, *sizes, "--peer-folder", name], check=True)
        version, peer_making, peer_applying = json.loads((folder / "xesmf.json").read_text())
        peer = dict(np.load(folder / "xesmf.npz"))

    print(f"{field.shape[0]} × {field.shape[1]} to {options.to:g}°, against xESMF {version}\n")
    print("| Job | Ours (s) | xESMF (s) | Ratio |\n|---|--:|--:|--:|")
    for job, ours, theirs in (("Make the weights", making, peer_making), ("Apply them", applying, peer_applying)):
        print(f"| {job} | {ours:.3g} | {theirs:.3g} | {ours / theirs:.2g} |")
    difference = np.abs(result.values - peer["own"]).max() / float(field.std())
    print(f"\nThe largest difference of the results is {difference:.1e} standard deviations of the field.")
    expected = masked(field).values
    empty = np.isnan(expected)
    for name in ("default", "unmapped_to_nan"):
        print(
            f"xESMF with our weights, {name}: of {empty.sum():,} empty cells, {np.isnan(peer[name][empty]).sum():,} "
            f"are NaN and {(peer[name][empty] == 0).sum():,} are 0; "
            f"the others differ by at most {np.abs(peer[name] - expected)[~empty].max():.1e}."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python", help="a Python that has xESMF")
    parser.add_argument("--step", type=float, default=0.25, help="the source's spacing in degrees")
    parser.add_argument("--to", type=float, default=1.0, help="the target's spacing in degrees")
    parser.add_argument("--runs", type=int, default=1, help="the fastest of this many runs counts")
    parser.add_argument("--peer-folder", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    source, target = global_grid(options.step, on_poles=True), global_grid(options.to, on_poles=False)
    if options.peer_folder:
        run_xesmf(options.peer_folder, source, target, options.runs)
    else:
        compare(options, source, target)


if __name__ == "__main__":
    main()
