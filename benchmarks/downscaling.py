"""The figures of docs/downscaling.md.

    python benchmarks/downscaling.py accuracy FOLDER    # the folder holds the real files that CASES names
    python benchmarks/downscaling.py speed

accuracy: real fields are averaged over blocks and downscaled again. The peers are a cubic spline that keeps the blocks'
means, alone and added to a linear regression on the covariates (TsHARP).
speed: a synthetic field from 100 × 100 to 2000 × 2000 cells, against `fill` of that target, half under clouds.
Memory is the peak of what NumPy and Python allocate during the call.
"""

from __future__ import annotations

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

import kbr_grid

Layer = tuple[str, str, str | None]
"""A file, a variable, and the date to select if it has several."""
_LANDSAT = [("image_bt_landsat.nc", "bt", None), ("image_ndvi_landsat.nc", "ndvi", None)]
CASES: dict[str, tuple[int, list[Layer]]] = {
    "Landsat temperature; NDVI and height": (10, [*_LANDSAT, ("image_dem_pennsylvania.nc", "elevation", None)]),
    "MODIS temperature, Madrid; height": (
        5,
        [("series_lst_madrid.nc", "lst", "2017-09-05"), ("series_lst_madrid.nc", "elevation", None)],
    ),
    "The same; the day before": (
        5,
        [("series_lst_madrid.nc", "lst", "2017-09-05"), ("series_lst_madrid.nc", "lst", "2017-09-04")],
    ),
    "MODIS temperature, Vladivostok; height": (
        5,
        [("series_lst_vladivostok.nc", "lst", "2018-09-16"), ("series_lst_vladivostok.nc", "elevation", None)],
    ),
    "ERA5 temperature, Europe; none": (4, [("era5_europe.nc", "t2m", None)]),
    "Terrain, Colorado; none": (6, [("terrain_colorado.nc", "elevation", None)]),
    "Sea level, Gulf Stream; none": (4, [("currents_gulf_stream.nc", "adt", None)]),
    "Simulated melting; none": (6, [("melting.nc", "temperature", None)]),
    "Radar rain; none": (8, [("image_rain_radar.nc", "rain", None)]),
}
"""The size of the blocks, and the field followed by its covariates."""
SPLINE_PASSES = 10


def read(folder: Path, layer: Layer, factor: int) -> np.ndarray:
    """Read whole blocks of an image, with the nearest value in any hole."""
    file, name, date = layer
    field = xr.load_dataset(folder / file)[name]
    image = (field if date is None else field.sel(time=date)).squeeze().values.astype(float)
    image = image[tuple(ndimage.distance_transform_edt(np.isnan(image), return_distances=False, return_indices=True))]
    return image[: image.shape[0] // factor * factor, : image.shape[1] // factor * factor]


def block_means(image: np.ndarray, factor: int) -> np.ndarray:
    return image.reshape(image.shape[0] // factor, factor, -1, factor).mean(axis=(1, 3))


def peer(coarse: np.ndarray, covariates: list[np.ndarray], factor: int) -> np.ndarray:
    fine = np.zeros(np.multiply(coarse.shape, factor))
    if covariates:
        design = np.column_stack([np.ones(coarse.size), *(block_means(layer, factor).ravel() for layer in covariates)])
        fine += np.tensordot(np.linalg.lstsq(design, coarse.ravel())[0][1:], covariates, 1)
    for _ in range(SPLINE_PASSES):
        fine += ndimage.zoom(coarse - block_means(fine, factor), factor, mode="reflect", grid_mode=True)
    return fine


def labelled(images: dict[str, np.ndarray]) -> xr.Dataset:
    rows, columns = next(iter(images.values())).shape
    coords = {"y": np.arange(float(rows)), "x": np.arange(float(columns))}
    return xr.Dataset({name: (("y", "x"), image) for name, image in images.items()}, coords)


def accuracy(folder: Path) -> None:
    print("| Field; covariates | Factor | RMSE | Ratio to the spline | Ratio to TsHARP | Within 1.96 standard errors |")
    print("|---|--:|--:|--:|--:|--:|")
    for label, (factor, layers) in CASES.items():
        truth, *covariates = (read(folder, layer, factor) for layer in layers)
        like = labelled({f"layer_{k}": image for k, image in enumerate([truth, *covariates])})
        coarse = like[["layer_0"]].coarsen(y=factor, x=factor).mean().rename(layer_0="z")
        fine = kbr_grid.downscale(coarse, like, covariates=list(like)[1:] or None, standard_error=True)
        means = coarse["z"].values
        ours, spline, regression = (
            np.sqrt(np.mean((estimate - truth) ** 2))
            for estimate in (fine["z"].values, peer(means, [], factor), peer(means, covariates, factor))
        )
        covered = np.mean(np.abs(fine["z"].values - truth) <= 1.96 * fine["z_standard_error"].values)
        against = f"{ours / regression:.2f}" if covariates else ""
        print(f"| {label} | {factor} | {ours:.3g} | {ours / spline:.2f} | {against} | {covered:.0%} |", flush=True)


def measure(call: Callable[[], object]) -> tuple[float, float, float]:
    """Return the seconds on the clock and of the processor, and from a second run the peak memory in MB."""
    start, processor = time.perf_counter(), time.process_time()
    call()
    seconds = time.perf_counter() - start, time.process_time() - processor
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return *seconds, peak / 1e6


def synthetic(size: int, seed: int) -> np.ndarray:
    """Return a rough field: noise at every octave, in single precision."""
    rng = np.random.default_rng(seed)
    steps = [step for step in (1, 2, 5, 10, 20, 50, 100, 200) if step < size]
    octaves = (ndimage.zoom(rng.normal(size=(size // step,) * 2), step, order=1) * step**0.7 for step in steps)
    return np.sum(list(octaves), axis=0).astype(np.float32)


def jobs(size: int) -> dict[str, Callable[[], object]]:
    height = synthetic(size, 0)
    ds = labelled({"height": height, "t": synthetic(size, 1) / 4 - height})
    coarse = ds[["t"]].coarsen(y=20, x=20).mean()
    clouds = synthetic(size, 2)
    return {
        "`fill`, half clouded": ds["t"].where(clouds < np.median(clouds)).kbr.fill,
        "`downscale`": partial(coarse.kbr.downscale, ds),
        "With a covariate": partial(coarse.kbr.downscale, ds, covariates="height"),
        "And `standard_error`": partial(coarse.kbr.downscale, ds, covariates="height", standard_error=True),
    }


def speed() -> None:
    for warm_up in jobs(200).values():
        warm_up()
    print("| Call | Seconds | Processor seconds | MB |\n|---|--:|--:|--:|")
    for label, call in jobs(2000).items():
        print("| {} | {:.2f} | {:.2f} | {:.0f} |".format(label, *measure(call)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["accuracy", "speed"])
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    arguments = parser.parse_args()
    accuracy(arguments.folder) if arguments.part == "accuracy" else speed()
