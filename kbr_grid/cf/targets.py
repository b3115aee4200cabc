"""Targets: made from a resolution or taken from another object, and refused if they are too large to be meant."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.cf.frames import Frame
from kbr_grid.cf.labels import decoded, degrees_in, text
from kbr_grid.remap.axis import Axis
from kbr_grid.remap.spans import source_axis

Resolution = float | tuple[float, float]

MOST_CELLS = 2_000_000_000
MOST_CELLS_A_SIDE = 1_000_000
MOST_VALUES_IN_MEMORY = 1_000_000_000

LATITUDE = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north", "axis": "Y"}
LONGITUDE = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east", "axis": "X"}
_KEPT = ("standard_name", "long_name", "units", "axis", "positive")
# Points that leave no wider gap in longitude than this go round the globe.
_GLOBAL_GAP = 20.0


class Ruler(NamedTuple):
    """Evenly spaced coordinates, whose number is known before they are made."""

    first: float
    step: float
    size: int

    def values(self) -> np.ndarray:
        """Rounded, so that 0.3 can be selected as 0.3."""
        return np.round(self.first + self.step * np.arange(self.size), 9 - math.floor(math.log10(self.step)))


def checked_target(like: Any, resolution: Any) -> tuple[float, float] | None:
    """The resolution as (dy, dx), or None if the target is `like`. Exactly one of them must be given."""
    if (like is None) == (resolution is None):
        raise ValueError("Give the target in one way: resolution=STEP, or like=OTHER for another object's grid.")
    if like is not None:
        if not isinstance(like, xr.Dataset | xr.DataArray):
            remedy = f"For a spacing, pass resolution={like}" if isinstance(like, Real) else "Open or build one first"
            raise TypeError(f"The target must be a Dataset or a DataArray; got {type(like).__name__}. {remedy}.")
        return None
    steps = np.ravel(resolution)
    if steps.dtype.kind not in "fiu" or steps.size not in (1, 2) or not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(
            "resolution is the target's spacing in the coordinates' own units (degrees on the sphere): "
            f"a number above 0, or (dy, dx); got {resolution!r}."
        )
    return float(steps[0]), float(steps[-1])


def check_size(rows: float, columns: float, remedy: str = "Choose a coarser or a smaller one.") -> None:
    if rows * columns > MOST_CELLS or max(rows, columns) > MOST_CELLS_A_SIDE:
        shape = " × ".join(f"{size:,.0f}" if size < 1e12 else f"{size:.3g}" for size in (rows, columns))
        raise ValueError(
            f"The target is too large: {shape} = {rows * columns:.3g} cells, and the limit is {MOST_CELLS:,} "
            f"({MOST_CELLS_A_SIDE:,} a side). {remedy}"
        )


def check_fits_in_memory(shape: Sequence[int], remedy: str) -> None:
    if math.prod(shape) > MOST_VALUES_IN_MEMORY:
        raise ValueError(
            f"The result is too large to hold in memory: {' × '.join(f'{size:,}' for size in shape)} = "
            f"{math.prod(shape):.3g} values, and the limit is {MOST_VALUES_IN_MEMORY:,}. {remedy}"
        )


def _check_resolution(extent: Sequence[float], steps: tuple[float, float], units: str) -> None:
    rows, columns = (max(float(length) / step, 1.0) for length, step in zip(extent, steps, strict=True))
    check_size(rows, columns, f"Pass a larger resolution: it is in {units or 'the units of the coordinates'}.")


def _whole(ratio: float) -> bool:
    return abs(ratio - round(ratio)) < 5e-3


def _along(axis: Axis, step: float, lowest: float) -> Ruler:
    """The new coordinates of a source's axis, whose lowest stored coordinate is `lowest`."""
    first, last, extent = float(axis.nodes[0]), float(axis.nodes[-1]), axis.stop - axis.start
    if axis.closed:
        own = axis.turn / axis.size
        by_edges = _whole(lowest / own - 0.5) and _whole(axis.turn / step)
        return Ruler(lowest + (step - own) / 2 if by_edges else lowest, step, max(round(axis.turn / step), 1))
    between = (last - first) / step
    tiled = _whole(extent / step) and extent > step / 2
    cap_to_cap = axis.latitude and extent == 180 and last - first < 180 and round(between) != axis.size - 1
    if _whole(between) and (round(between) or axis.size == 1) and not (tiled and cap_to_cap):
        return Ruler(first, step, round(between) + 1)
    if tiled:
        return Ruler(axis.start + step / 2, step, round(extent / step))
    low, high = math.ceil(first / step - 1e-6), math.floor(last / step + 1e-6)
    return Ruler(low * step, step, high - low + 1) if high > low else Ruler((first + last) / 2, step, 1)


def at_resolution(source: Frame, steps: tuple[float, float]) -> xr.Dataset:
    """A regular grid over a source's footprint, with its names, direction and projection where it has 1-D ones."""
    layout, grid = source.layout, source.layout.grid
    units = "degrees" if grid.space.sphere else layout.length_units
    names = [dim if name is None else name for dim, name in zip(layout.dims, layout.positions, strict=True)]
    if grid.curvilinear:
        placed = np.isfinite(grid.y)
        attrs = [{"axis": axis} | ({"units": units} if units else {}) for axis in "YX"]
        return around_points(grid.y[placed], grid.x[placed], steps, grid.space.sphere, names, attrs)
    axes = [source_axis(grid, k, source.offsets(k)) for k in (0, 1)]
    _check_resolution([axis.stop - axis.start for axis in axes], steps, units)
    target = xr.Dataset()
    for k, (dim, name, axis, step) in enumerate(zip(layout.dims, names, axes, steps, strict=True)):
        line = source.held[name] if layout.positions[k] is not None else xr.Variable(dim, axis.nodes)
        stored = decoded(line).values.astype(np.float64)
        attrs_of_line = {key: line.attrs[key] for key in _KEPT if key in line.attrs}
        if grid.space.sphere and degrees_in(text(line, "units")) != 1:
            stored, attrs_of_line["units"] = stored * degrees_in(text(line, "units")), (LATITUDE, LONGITUDE)[k]["units"]
        elif not grid.space.sphere and layout.length_units not in ("", "cells", "degrees"):
            attrs_of_line["units"] = layout.length_units
        lowest = float(axis.nodes[np.argmin(np.abs((axis.nodes - np.nanmin(stored) + 180) % 360 - 180))])
        lowest = lowest + 360 * round((np.nanmin(stored) - lowest) / 360) if grid.space.sphere else axis.nodes[0]
        values = _along(axis, step, float(lowest)).values()
        direction = -1 if stored.size > 1 and np.nanmedian(np.diff(stored)) < 0 else 1
        values = values[::direction]
        if (bounds := text(line, "bounds")) in source.held and source.offsets(k) is not None:
            edges = values[:, None] + direction * step * np.array([-0.5, 0.5])
            pair = next(other for other in source.held[bounds].dims if other != dim)
            target[bounds] = ((dim, pair), np.clip(edges, -90, 90) if axis.latitude else edges)
            attrs_of_line["bounds"] = bounds
        target.coords[name] = xr.Variable(dim, values, attrs_of_line, {"_FillValue": None})
    return target


def _covering(low: float, high: float, step: float) -> Ruler:
    first, last = math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6)
    return Ruler(first * step, step, last - first + 1)


def _shortest_arc(lon: np.ndarray) -> tuple[float, float]:
    """The western end, in their own convention, and the width of the narrowest range that holds these longitudes."""
    around = np.unique(lon % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    west, width = float(around[gaps.argmax()]), 360 - float(gaps.max())
    return west - 360 * (west + width > 360 or (west >= 180 and bool((lon < 0).any()))), width


def around_points(
    y: np.ndarray,
    x: np.ndarray,
    steps: tuple[float, float],
    sphere: bool,
    names: Sequence[Hashable],
    attrs: Sequence[dict[str, Any]],
) -> xr.Dataset:
    """The smallest grid on multiples of `steps` that holds the points. `attrs` describe its axes on a plane."""
    west, width = _shortest_arc(x) if sphere else (float(x.min()), float(np.ptp(x)))
    _check_resolution((np.ptp(y), width), steps, "degrees" if sphere else attrs[1].get("units", ""))
    rows, columns = _covering(y.min(), y.max(), steps[0]).values(), _covering(west, west + width, steps[1]).values()
    if sphere:
        rows, attrs = rows[np.abs(rows) <= 90], (LATITUDE, LONGITUDE)
        if 360 - width <= max(_GLOBAL_GAP, 2 * steps[1]):
            columns = Ruler(-180.0 if (x < 0).any() else 0.0, steps[1], max(round(360 / steps[1]), 1)).values()
    lines = zip(names, (rows, columns), attrs, strict=True)
    return xr.Dataset(
        coords={name: xr.Variable([name], at, dict(about), {"_FillValue": None}) for name, at, about in lines}
    )
