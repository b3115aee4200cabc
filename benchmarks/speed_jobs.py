"""The synthetic fields and the timed jobs of speed.py. These run in its pinned processes."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from numba.core.event import install_recorder
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

import kbr_grid

SAMPLED = 0.25
SIGMA = 2.0
SPAN_DEGREES = 40
KM_PER_DEGREE = 111.195
CHUNK = 1024
REPEAT_SECONDS = 0.4


class Case(NamedTuple):
    """A square field with `side` cells along each axis."""

    side: int
    sphere: bool = False
    clouds: bool = False
    slices: int = 1

    def theta(self) -> float:
        """σ is `SIGMA` rows. On the sphere that is more columns, which are narrower."""
        return (SIGMA * (KM_PER_DEGREE * SPAN_DEGREES / self.side if self.sphere else 1)) ** 2


def random_field(side: int, widths: list[float], rng: np.random.Generator) -> np.ndarray:
    """A sum of white noise blurred to each width, in cells, the wider the stronger."""
    squared = (2 * np.pi) ** 2 * (np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2)
    gain = sum(width**2 * np.exp(-squared * width**2 / 2) for width in widths)
    values = np.fft.irfft2(gain * np.fft.rfft2(rng.normal(size=(side, side))), (side, side))
    return (values - values.mean()) / values.std()


@lru_cache(maxsize=4)
def samples(side: int, clouds: bool) -> np.ndarray:
    rng = np.random.default_rng(0)
    values = random_field(side, [2, 6, 18], rng) + rng.normal(0, 0.02, (side, side))
    cover = random_field(side, [3, 12], rng) if clouds else rng.random((side, side))
    return np.where(cover < np.quantile(cover, SAMPLED), values, np.nan).astype(np.float32)


def field(case: Case) -> xr.DataArray:
    steps = np.arange(float(case.side))
    coords: dict[str, Any] = {"y": steps, "x": steps}
    if case.sphere:
        degrees = steps * SPAN_DEGREES / case.side
        coords = {"y": ("y", 30 + degrees, {"units": "degrees_north"}), "x": ("x", degrees, {"units": "degrees_east"})}
    one = xr.DataArray(samples(case.side, case.clouds), coords, ("y", "x"), name="field")
    if case.slices == 1:
        return one
    return xr.DataArray(np.linspace(1, 2, case.slices, dtype=np.float32), dims="time") * one


def median_time(job: Callable[[], Any]) -> float:
    """The median of the runs that fit in `REPEAT_SECONDS`, leaving out those in which numba compiles or loads."""
    times: list[float] = []
    while sum(times) < REPEAT_SECONDS:
        with install_recorder("numba:compiler_lock") as compiled:
            began = time.perf_counter()
            job()
            seconds = time.perf_counter() - began
        if not compiled.buffer:
            times.append(seconds)
    return float(np.median(times))


def fill_seconds(case: Case, dask_threads: int = 0, **arguments: Any) -> float:
    field(Case(64, case.sphere, case.clouds)).kbr.fill(method=arguments.get("method", "paper" if arguments else "auto"))
    data = field(case).chunk(CHUNK) if dask_threads else field(case)
    with dask.config.set(scheduler="threads", num_workers=dask_threads or None):
        return median_time(lambda: kbr_grid.fill(data, **arguments).compute())


def fill_bytes(case: Case) -> int:
    """The peak of what a fill at a given θ allocates, its result included."""
    data = field(case)
    tracemalloc.start()
    try:
        kbr_grid.fill(data, theta=case.theta())
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peer_seconds(case: Case, peer: str) -> float:
    """The peers get the same samples and gaps, and treat latitude and longitude as a plane."""
    data = field(case)
    values, seen = data.values, data.notnull().values
    if peer == "gdal":
        from rasterio.fill import fillnodata

        return median_time(lambda: fillnodata(np.where(seen, values, 0), seen.astype(np.uint8), case.side))
    if peer == "blur":
        blur = partial(gaussian_filter, sigma=SIGMA)
        with np.errstate(invalid="ignore"):
            return median_time(lambda: blur(np.where(seen, values, 0)) / blur(seen.astype(np.float32)))
    points = np.stack(np.meshgrid(data["y"], data["x"], indexing="ij"), axis=-1)
    return median_time(partial(griddata, points[seen], values[seen], points[~seen], method=peer))


def scattered_seconds(count: int, ours: bool) -> float:
    """Random points to as many. The queries come strip by strip: in random order SciPy's search is far slower."""
    side = np.sqrt(count)
    points, queries = side * np.random.default_rng(0).random((2, count, 2))
    queries = queries[np.lexsort((queries[:, 1], np.floor(queries[:, 0])))]
    values = np.sin(points[:, 0] / 9) * np.cos(points[:, 1] / 13)
    if not ours:
        return median_time(partial(griddata, points, values, queries, method="cubic"))
    model = kbr_grid.KineticRegressor(theta=SIGMA**2 * SAMPLED)  # as many samples under the kernel as on the grids
    model.fit(points[:1000], values[:1000]).predict(queries[:1000])
    return median_time(lambda: model.fit(points, values).predict(queries))


def small_stack_seconds(steps: int, way: str) -> float:
    """Steps of 60 × 40 that share a pattern and drift, with 30% missing. `way` is "alone", "along" or "cubic"."""
    rng = np.random.default_rng(0)
    lasting = random_field(60, [2, 6, 18], rng)
    changes = np.cumsum([0.2 * random_field(60, [2, 6, 18], rng) for _ in range(steps)], axis=0)
    values = (lasting + changes + rng.normal(0, 0.02, changes.shape))[:, :, :40].astype(np.float32)
    seen = rng.random(values.shape) > 0.3
    if way == "cubic":
        slices = [(np.argwhere(mask), one[mask], np.argwhere(~mask)) for one, mask in zip(values, seen, strict=True)]
        return median_time(lambda: [griddata(*one, method="cubic") for one in slices])
    data = xr.DataArray(np.where(seen, values, np.nan), {"time": np.arange(steps)}, ("time", "y", "x"))
    return median_time(partial(kbr_grid.fill, data, along="time" if way == "along" else None))


def scarce_gaps_seconds(rows: int, ours: bool) -> float:
    """A global field with one cell in a thousand missing, filled by us or by GDAL."""
    rng = np.random.default_rng(0)
    columns = 2 * rows - 2
    values = (random_field(columns, [2, 6, 18], rng)[:rows] + rng.normal(0, 0.02, (rows, columns))).astype(np.float32)
    values[[0, -1]] = values[[0, -1], :1]  # each pole is one place
    seen = rng.random(values.shape) > 1e-3
    if not ours:
        from rasterio.fill import fillnodata

        return median_time(lambda: fillnodata(np.where(seen, values, 0), seen.astype(np.uint8)))
    coords = {"lat": np.linspace(-90, 90, rows), "lon": np.arange(columns) * 360 / columns}
    return median_time(partial(kbr_grid.fill, xr.DataArray(np.where(seen, values, np.nan), coords, ("lat", "lon"))))
