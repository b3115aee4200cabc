"""Targets: made from a resolution or taken from another object, and refused if they are too large to be meant."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.labels.attributes import decode_variable, degrees_in, text
from kbr_grid.core.errors import Argument, InputError, InputTypeError, InputWarning, InPython, Part
from kbr_grid.remap.geometry.axis import Axis
from kbr_grid.remap.geometry.folding import shortest_arc
from kbr_grid.remap.geometry.spans import source_axis

Resolution = float | tuple[float, float]

MAX_CELLS = 2_000_000_000
MAX_CELLS_PER_SIDE = 1_000_000
MAX_VALUES_IN_MEMORY = 1_000_000_000

LATITUDE = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north", "axis": "Y"}
LONGITUDE = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east", "axis": "X"}
_KEPT_ATTRS = ("standard_name", "long_name", "units", "axis", "positive")
# Points that leave no wider gap in longitude than this go round the globe.
_GLOBAL_GAP = 20.0
# A step in degrees is suspect if it is more than this, and also this many times the extent of the data.
_SUSPECT_DEGREES = 2.5
_SUSPECT_EXTENTS = 4
# A length within this many steps of a whole number of steps counts as whole, which allows for float32 coordinates.
_NEARLY_WHOLE = 5e-3
# This fraction of a step allows amply for the rounding of float64.
_ROUNDING = 1e-6
# An edge that is off by less than this fraction of a step changes no integral in float64.
_EXACT = 1e-11


class EvenAxis(NamedTuple):
    """Evenly spaced coordinates, whose number is known before they are made."""

    first: float
    step: float
    size: int

    def values(self) -> np.ndarray:
        """Return the coordinates, rounded so that 0.3 can be selected as 0.3."""
        return np.round(self.first + self.step * np.arange(self.size), 9 - math.floor(math.log10(self.step)))


def checked_target(like: object, resolution: Any) -> tuple[float, float] | None:
    """Return the resolution as (dy, dx), or None if the target is `like`, a Dataset or a DataArray."""
    steps = checked_resolution(like, resolution)
    if steps is None and not isinstance(like, xr.Dataset | xr.DataArray):
        refuse_target(like, "a Dataset or a DataArray")
    return steps


def refuse_target(like: object, expected: str) -> NoReturn:
    remedy: tuple[Part, ...] = ("Open or build one first",)
    if isinstance(like, Real):
        remedy = ("For a spacing, pass ", Argument("resolution", like))
    raise InputTypeError(f"The target must be {expected}; got {type(like).__name__}. ", *remedy, ".")


def checked_resolution(like: object, resolution: Any) -> tuple[float, float] | None:
    """Return the resolution as (dy, dx), or None if the target is `like`. Exactly one of them must be given."""
    if (like is None) == (resolution is None):
        raise InputError(
            "Give the target in one way: ",
            Argument("resolution"),
            InPython("STEP"),
            ", or ",
            Argument("like"),
            InPython("OTHER"),
            " for another object's grid.",
        )
    if like is not None:
        return None
    steps = np.ravel(resolution)
    if steps.dtype.kind not in "fiu" or steps.size not in (1, 2) or not (np.isfinite(steps) & (steps > 0)).all():
        raise InputError(
            Argument("resolution"),
            " is the target's spacing in the coordinates' own units (degrees on the sphere): "
            f"a number above 0, or (dy, dx); got {resolution!r}.",
        )
    return float(steps[0]), float(steps[-1])


def check_size(rows: float, columns: float, *remedy: Part) -> None:
    if rows * columns > MAX_CELLS or max(rows, columns) > MAX_CELLS_PER_SIDE:
        shape = " × ".join(f"{size:,.0f}" if size < 1e12 else f"{size:.3g}" for size in (rows, columns))
        raise InputError(
            f"The target is too large: {shape} = {rows * columns:.3g} cells, and the limit is {MAX_CELLS:,} "
            f"({MAX_CELLS_PER_SIDE:,} a side). ",
            *(remedy or ["Choose a coarser or a smaller one."]),
        )


def check_fits_in_memory(shape: Sequence[int], *remedy: Part) -> None:
    if math.prod(shape) > MAX_VALUES_IN_MEMORY:
        raise InputError(
            f"The result is too large to hold in memory: {' × '.join(f'{size:,}' for size in shape)} = "
            f"{math.prod(shape):.3g} values, and the limit is {MAX_VALUES_IN_MEMORY:,}. ",
            *remedy,
        )


def _check_resolution(extent: Sequence[float], steps: tuple[float, float], units: str) -> None:
    """Refuse a step that gives too many cells, and warn of one that was probably meant in metres or km."""
    if units == "degrees" and (max(steps) > 360 or min(steps) > max(_SUSPECT_DEGREES, _SUSPECT_EXTENTS * max(extent))):
        warning = InputWarning(
            Argument("resolution", max(steps)),
            " is in degrees, since the positions are latitude and longitude, and so one cell is larger than all of "
            "the data. A degree of latitude is 111 km.",
        )
        warnings.warn(warning, stacklevel=2)
    rows, columns = (max(float(length) / step, 1.0) for length, step in zip(extent, steps, strict=True))
    remedy = ("Pass a larger ", Argument("resolution"), f": it is in {units or 'the units of the coordinates'}.")
    check_size(rows, columns, *remedy)


def _is_whole(ratio: float) -> bool:
    return abs(ratio - round(ratio)) < _NEARLY_WHOLE


def _resample_axis(axis: Axis, step: float, lowest: float) -> EvenAxis:
    """Choose the new coordinates along a source axis whose lowest stored coordinate is `lowest`."""
    first = float(axis.nodes[0])
    last = float(axis.nodes[-1])
    extent = axis.stop - axis.start
    if axis.closed:
        source_step = axis.turn / axis.size
        by_edges = _is_whole(lowest / source_step - 0.5) and _is_whole(axis.turn / step)
        return EvenAxis(
            lowest + (step - source_step) / 2 if by_edges else lowest, step, max(round(axis.turn / step), 1)
        )
    between = (last - first) / step
    tiled = _is_whole(extent / step) and extent > step / 2
    cap_to_cap = axis.latitude and extent == 180 and last - first < 180 and round(between) != axis.size - 1
    if _is_whole(between) and (round(between) or axis.size == 1) and not (tiled and cap_to_cap):
        return EvenAxis(first, step, round(between) + 1)
    if tiled:
        return EvenAxis(axis.start + step / 2, step, round(extent / step))
    low = math.ceil(first / step - _ROUNDING)
    high = math.floor(last / step + _ROUNDING)
    return EvenAxis(low * step, step, high - low + 1) if high > low else EvenAxis((first + last) / 2, step, 1)


def _extend_to_cover(axis: Axis, even: EvenAxis) -> EvenAxis:
    """Shift or extend the new coordinates, if needed, so that their cells cover the whole source axis."""
    step = even.step
    before = math.ceil((even.first - step / 2 - axis.start) / step - _NEARLY_WHOLE)
    after = math.ceil((axis.stop - even.first - (even.size - 0.5) * step) / step - _NEARLY_WHOLE)
    if axis.closed or max(before, after) <= 0:
        return even
    extent = axis.stop - axis.start
    if _is_whole(extent / step) and extent > step / 2:
        return EvenAxis(axis.start + step / 2, step, round(extent / step))
    return EvenAxis(even.first - max(before, 0) * step, step, even.size + max(before, 0) + max(after, 0))


def _stored_coordinate(source: Frame, k: int, axis: Axis) -> tuple[np.ndarray, dict[str, Any]]:
    """Return a source's 1-D coordinate in stored order and the grid's units, and the attrs that a new one keeps."""
    layout = source.layout
    name = layout.positions[k]
    line = xr.Variable(layout.dims[k], axis.nodes) if name is None else source.held[name]
    stored = decode_variable(line).values.astype(np.float64)
    attrs = {key: line.attrs[key] for key in _KEPT_ATTRS if key in line.attrs}
    if layout.grid.space.sphere and degrees_in(text(line, "units")) != 1:
        stored = stored * degrees_in(text(line, "units"))
        attrs["units"] = (LATITUDE, LONGITUDE)[k]["units"]
    elif not layout.grid.space.sphere and layout.length_units not in ("", "cells", "degrees"):
        attrs["units"] = layout.length_units
    return stored, attrs


def _lowest(axis: Axis, stored: np.ndarray, sphere: bool) -> float:
    """Return the source's lowest coordinate, in its own convention of longitude."""
    if not sphere:
        return float(axis.nodes[0])
    least = np.nanmin(stored)
    node = float(axis.nodes[np.argmin(np.abs((axis.nodes - least + 180) % 360 - 180))])
    return node + 360 * round((least - node) / 360)


def _edges(values: np.ndarray, step: float, axis: Axis, covering: bool) -> np.ndarray:
    """Return the (cells, 2) bounds of ascending coordinates.

    To cover the source, the ends reach its seam or its poles.
    """
    edges = values[:, None] + step * np.array([-0.5, 0.5])
    if covering and axis.closed:
        seam = (values[0] + values[-1] - axis.turn) / 2
        edges[0, 0] = seam
        edges[-1, 1] = seam + axis.turn
    elif covering:
        edges[0, 0] = min(edges[0, 0], axis.start)
        edges[-1, 1] = max(edges[-1, 1], axis.stop)
    return np.clip(edges, -90, 90) if axis.latitude else edges


def at_resolution(source: Frame, steps: tuple[float, float], covering: bool = False) -> xr.Dataset:
    """Build a regular grid over a source with 1-D coordinates, keeping its names, direction and units.

    With `covering`, its cells cover all of the source's, so that an integral is kept.
    """
    layout = source.layout
    sphere = layout.grid.space.sphere
    axes = [source_axis(layout.grid, k, source.offsets(k)) for k in (0, 1)]
    _check_resolution([axis.stop - axis.start for axis in axes], steps, "degrees" if sphere else layout.length_units)
    target = xr.Dataset()
    for k, (dim, axis, step) in enumerate(zip(layout.dims, axes, steps, strict=True)):
        name = layout.positions[k] or dim
        stored, attrs = _stored_coordinate(source, k, axis)
        even = _resample_axis(axis, step, _lowest(axis, stored, sphere))
        values = (_extend_to_cover(axis, even) if covering else even).values()
        values = values[np.abs(values) <= 90] if covering and axis.latitude else values
        edges = _edges(values, step, axis, covering)
        direction = -1 if stored.size > 1 and np.nanmedian(np.diff(stored)) < 0 else 1
        bounds = source.bounds_name(k) if source.offsets(k) is not None else None
        halves = np.clip(values[[0, -1]] + [-step / 2, step / 2], *((-90, 90) if axis.latitude else (-np.inf, np.inf)))
        is_implied = values.size > 1 and np.allclose(edges[[0, -1], [0, 1]], halves, rtol=0, atol=_EXACT * step)
        if bounds is not None or (covering and not is_implied):
            pair = "bnds" if bounds is None else [other for other in source.held[bounds].dims if other != dim][-1]
            attrs["bounds"] = bounds or f"{name}_bnds"
            target[attrs["bounds"]] = ((dim, pair), edges[::direction, ::direction])
        target.coords[name] = xr.Variable(dim, values[::direction], attrs, {"_FillValue": None})
    return target


def _covering(low: float, high: float, step: float) -> EvenAxis:
    first = math.floor(low / step + _ROUNDING)
    last = math.ceil(high / step - _ROUNDING)
    return EvenAxis(first * step, step, last - first + 1)


def around_points(
    y: np.ndarray,
    x: np.ndarray,
    steps: tuple[float, float],
    sphere: bool,
    names: Sequence[Hashable],
    attrs: Sequence[dict[str, Any]],
) -> xr.Dataset:
    """Build the smallest grid on multiples of `steps` that holds the points. `attrs` label planar axes."""
    west = float(x.min())
    width = float(np.ptp(x))
    if sphere:
        west, width = shortest_arc(x)
    _check_resolution((np.ptp(y), width), steps, "degrees" if sphere else attrs[1].get("units", ""))
    rows = _covering(y.min(), y.max(), steps[0]).values()
    columns = _covering(west, west + width, steps[1]).values()
    if sphere:
        rows = rows[np.abs(rows) <= 90]
        attrs = (LATITUDE, LONGITUDE)
        if 360 - width <= max(_GLOBAL_GAP, 2 * steps[1]):
            columns = EvenAxis(-180.0 if (x < 0).any() else 0.0, steps[1], max(round(360 / steps[1]), 1)).values()
    axes = zip(names, (rows, columns), attrs, strict=True)
    return xr.Dataset(
        coords={name: xr.Variable([name], at, dict(about), {"_FillValue": None}) for name, at, about in axes}
    )


def with_covering_bounds(grid: xr.Dataset, steps: tuple[float, float], y: np.ndarray, sphere: bool) -> xr.Dataset:
    """Add bounds to a grid from `around_points` if its cells would have no size or would not reach every `y`."""
    for k, (name, step) in enumerate(zip(list(grid.coords), steps, strict=True)):
        edges = grid[name].values[:, None] + step * np.array([-0.5, 0.5])
        is_short = k == 0 and (edges[0, 0] > y.min() or edges[-1, 1] < y.max())
        if is_short:
            edges[0, 0] = min(edges[0, 0], y.min())
            edges[-1, 1] = max(edges[-1, 1], y.max())
        if is_short or len(edges) == 1:
            grid[f"{name}_bnds"] = ((name, "bnds"), np.clip(edges, -90, 90) if sphere and k == 0 else edges)
            grid[name].attrs["bounds"] = f"{name}_bnds"
    return grid
