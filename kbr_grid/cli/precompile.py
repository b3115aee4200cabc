"""`kbr-grid compile`: fill the cache of compiled kernels, so that no later job waits for the compiler.

numba compiles a kernel for the types that it is called with. So each kind of work is done once on a small synthetic
field, through the public functions.
"""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

import kbr_grid
from kbr_grid.cli.messages import tell
from kbr_grid.core import compilation, jit
from kbr_grid.methods.kinetic.surface import kernel_at

_DAYS, _ROWS, _COLUMNS = 5, 40, 48
_STEP_DEGREES = 0.25


def _moving_field(dtype: type) -> xr.DataArray:
    """Return a few days of waves that drift eastward, with scattered gaps and one wide gap."""
    day, row, column = np.ogrid[:_DAYS, :_ROWS, :_COLUMNS]
    values = np.sin(row / 3) * np.cos((column - 2 * day) / 4) + np.sin((column - 2 * day + row) / 7)
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    values[::2, 8:30, 10:34] = np.nan
    coords = {"time": np.arange(_DAYS), "lat": 40 + _STEP_DEGREES * row.ravel(), "lon": _STEP_DEGREES * column.ravel()}
    return xr.DataArray(values.astype(dtype), coords, name="field")


def _kriging(series: xr.DataArray) -> None:
    field = series[0]
    kbr_grid.fill(field.to_dataset(), standard_error=True, robust=True)
    kbr_grid.fill(field, barrier=True, mask=field["lon"] != field["lon"][5])
    kbr_grid.grid(field.to_dataframe().reset_index().dropna()[["lat", "lon", "field"]][::5], resolution=1)


def _papers_method(series: xr.DataArray) -> None:
    field = series[0].drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    for theta in (0.01, 2.0, 100.0):  # Narrow, medium and wide kernels have different loops.
        kbr_grid.fill(field, theta=theta)
    kbr_grid.fill(series[0] * xr.DataArray(np.arange(1, 4, dtype=series.dtype), dims="level"), theta=100.0)
    points = np.argwhere(np.isfinite(field.values))
    kbr_grid.KineticRegressor(method="paper").fit(points, field.values[tuple(points.T)]).predict(points + 0.5)
    in_space = np.random.default_rng(0).random((60, 3))
    kbr_grid.KineticRegressor(method="paper").fit(in_space, in_space.sum(axis=1)).predict(in_space / 2)
    kernel_at(points.astype(float), np.ones(2), 2.0)  # The dashboard draws the kernel with this.


def _series(series: xr.DataArray) -> None:
    kbr_grid.fill(series.to_dataset(), along="time", standard_error=True)


def _realizations(series: xr.DataArray) -> None:
    kbr_grid.fill(series[0], realizations=2)
    kbr_grid.fill(series[:3], along="time", realizations=2)


def _vectors(series: xr.DataArray) -> None:
    row, column = (xr.DataArray(np.arange(series.sizes[dim]), dims=dim) for dim in ("lat", "lon"))
    gaps = 0 * series[0]
    flow = {"u": gaps + np.sin(column / 4) * np.cos(row / 4), "v": gaps - np.cos(column / 4) * np.sin(row / 4)}
    kbr_grid.fill(xr.Dataset(flow).astype(series.dtype), vectors=("u", "v"), standard_error=True, realizations=2)


def _regridding(series: xr.DataArray) -> None:
    field = series[1].fillna(0).drop_vars("time")
    lat, lon = xr.broadcast(field["lat"], field["lon"])
    slanted = {"lat": (("y", "x"), (lat + lon / 9).values), "lon": (("y", "x"), (lon - lat / 9 + 5).values)}
    curvilinear = xr.DataArray(field.values, slanted, ("y", "x"), name="field")
    for scheme in (None, "conservative", "nearest"):
        kbr_grid.regrid(curvilinear, resolution=1, scheme=scheme)
    kbr_grid.regrid(field, curvilinear, scheme="conservative")
    kbr_grid.regrid(curvilinear, curvilinear[::2, ::2], scheme="conservative")


def _downscaling(series: xr.DataArray) -> None:
    coarse = series[0, ::2, ::2].to_dataset()
    kbr_grid.downscale(coarse, resolution=_STEP_DEGREES, standard_error=True, realizations=2)


JOBS: dict[str, Callable[[xr.DataArray], None]] = {
    "kriging": _kriging,
    "the paper's method": _papers_method,
    "series": _series,
    "realizations": _realizations,
    "vectors": _vectors,
    "regridding": _regridding,
    "downscaling": _downscaling,
}


def precompile() -> int:
    """Compile every kernel, and say where the code is kept and which processor it is for."""
    folders = [kernel.stats.cache_path for kernel in jit.KERNELS if jit.is_cached(kernel)]
    if not folders:
        raise OSError(
            "No cache folder is writable, so nothing would be kept. Set NUMBA_CACHE_DIR to a writable folder."
        )
    with warnings.catch_warnings(), compilation.listening(lambda notice: None):
        warnings.simplefilter("ignore")  # Any warning would be about the synthetic fields, not about the user's.
        for name, job in JOBS.items():
            began = time.perf_counter()
            for dtype in (np.float32, np.float64):
                job(_moving_field(dtype))
            tell(f"{name}: ready after {time.perf_counter() - began:.0f} s")
    print(f'The kernels are compiled for the processor type "{jit.processor()}", under {os.path.commonpath(folders)}.')
    return 0
