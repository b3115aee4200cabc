"""Checking whether a field lies on the grid that a set of weights was made for."""

from __future__ import annotations

import math

import numpy as np

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.labels.units import metres_in
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.core.errors import InputError
from kbr_grid.grids.grid import Grid
from kbr_grid.regridding.grids.cell_bounds import stated_intervals
from kbr_grid.regridding.grids.pairing import same_projection

# Two positions are the same if they are at most this fraction of a cell apart.
_STEP_TOLERANCE = 1e-3
# Single-precision rounding, a few times 6e-8 of their size, is accepted too, up to the second fraction of a cell.
_SINGLE_PRECISION = 4e-7
_MAX_ROUNDING_FRACTION = 0.3


def _tolerance(step: float, size: float) -> float:
    return max(
        _STEP_TOLERANCE * step,
        min(_SINGLE_PRECISION * size, _MAX_ROUNDING_FRACTION * step) if step else _SINGLE_PRECISION * size,
    )


def _same_axis(first: np.ndarray, second: np.ndarray, longitude: bool) -> bool:
    step = float(np.median(np.diff(first))) if first.size > 1 else 0.0
    miss = (first - second + 180) % 360 - 180 if longitude else first - second
    return bool(np.abs(miss).max() <= _tolerance(step, 360.0 if longitude else float(np.abs(first).max())))


def _same_points(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two (n, D) arrays of Cartesian points agree to within a small fraction of a cell."""
    placed = np.isfinite(first).all(axis=1)
    if first.shape != second.shape or not np.array_equal(placed, np.isfinite(second).all(axis=1)):
        return False
    step = float(np.ptp(first[placed], axis=0).max()) / math.sqrt(placed.sum())
    return bool(np.abs(first - second)[placed].max() <= _tolerance(step, 2 * float(np.abs(first[placed]).max())))


def _embedded(grid: Grid) -> np.ndarray:
    points = grid.space.embed(grid.points())
    return points.reshape(-1, points.shape[-1])


def _in_metres(frame: Frame, other: Frame) -> float:
    """Return the factor that makes the coordinates of two frames comparable."""
    frame_metres, other_metres = (metres_in(each.layout.length_units) for each in (frame, other))
    return frame_metres if frame_metres and other_metres and not frame.layout.grid.space.sphere else 1.0


def _same_place(first: Frame, second: Frame) -> bool:
    """Tell whether equal coordinates mean equal places. A DataArray may have left its grid mapping behind."""
    if first.layout.kind == "geographic":
        return True
    if first.projection and second.projection and same_projection(first.projection, second.projection):
        return True
    if not all(frame.projection or frame.geographic_names for frame in (first, second)):
        return True
    return _same_points(_embedded(first.on_earth(second.label)), _embedded(second.on_earth(first.label)))


def same_tidy_cells(first: Frame, second: Frame) -> bool:
    """Tell whether two frames have the same cells in the same tidy order, however each is stored."""
    a = first.layout.grid
    b = second.layout.grid
    if (first.layout.kind, a.shape, a.curvilinear) != (second.layout.kind, b.shape, b.curvilinear):
        return False
    if isinstance(first, MeshFrame) != isinstance(second, MeshFrame):
        return False
    first_unit = _in_metres(first, second)
    second_unit = _in_metres(second, first)
    if a.curvilinear:
        return _same_points(_embedded(a) * first_unit, _embedded(b) * second_unit) and _same_place(first, second)
    for axis, (first_centres, second_centres) in enumerate(((a.y, b.y), (a.x, b.x))):
        pairs = [(first_centres, second_centres)]
        if (first_bounds := stated_intervals(first, axis)) and (second_bounds := stated_intervals(second, axis)):
            pairs += zip(first_bounds, second_bounds, strict=True)
        if not all(_same_axis(p * first_unit, q * second_unit, a.space.sphere and axis == 1) for p, q in pairs):
            return False
    return _same_place(first, second)


def stored_positions(frame: Frame) -> Grid:
    """Return the cell centres in stored order, as one row. They are in degrees if the frame lies on the Earth."""
    try:
        grid = frame.on_earth("the weights")
    except InputError:
        grid = frame.layout.grid
    numbers = frame.tidy_numbers()
    y, x = np.where(numbers >= 0, grid.points().reshape(-1, 2)[numbers].T, np.nan)
    return Grid(y[None], x[None], grid.space)


def same_stored_cells(first: Frame, second: Frame) -> bool:
    """Tell whether two frames store the same places in the same order, though they may describe them otherwise."""
    if math.prod(first.stored_shape) != math.prod(second.stored_shape):
        return False
    if not (first.layout.grid.curvilinear or second.layout.grid.curvilinear):
        return False
    return _same_points(_embedded(stored_positions(first)), _embedded(stored_positions(second)))
