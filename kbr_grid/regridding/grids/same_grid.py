"""Whether a field lies on the grid that some weights were made for."""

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

# Two positions are the same if they are this share of a cell apart,
_SAME = 1e-3
# or if that is the rounding of single precision, a few times 6e-8 of their size, and under this share of a cell.
_SINGLE_PRECISION = 4e-7
_AT_MOST = 0.3


def _tolerance(step: float, size: float) -> float:
    return max(_SAME * step, min(_SINGLE_PRECISION * size, _AT_MOST * step) if step else _SINGLE_PRECISION * size)


def _same_axis(ours: np.ndarray, theirs: np.ndarray, longitude: bool) -> bool:
    step = float(np.median(np.diff(ours))) if ours.size > 1 else 0.0
    miss = (ours - theirs + 180) % 360 - 180 if longitude else ours - theirs
    return bool(np.abs(miss).max() <= _tolerance(step, 360.0 if longitude else float(np.abs(ours).max())))


def _same_points(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """For (n, D) Cartesian points."""
    placed = np.isfinite(ours).all(axis=1)
    if ours.shape != theirs.shape or not np.array_equal(placed, np.isfinite(theirs).all(axis=1)):
        return False
    step = float(np.ptp(ours[placed], axis=0).max()) / math.sqrt(placed.sum())
    return bool(np.abs(ours - theirs)[placed].max() <= _tolerance(step, 2 * float(np.abs(ours[placed]).max())))


def _embedded(grid: Grid) -> np.ndarray:
    points = grid.space.embed(grid.points())
    return points.reshape(-1, points.shape[-1])


def _in_metres(frame: Frame, other: Frame) -> float:
    """The factor that makes the coordinates of two frames comparable."""
    own, others = (metres_in(each.layout.length_units) for each in (frame, other))
    return own if own and others and not frame.layout.grid.space.sphere else 1.0


def _same_place(ours: Frame, theirs: Frame) -> bool:
    """Whether equal coordinates mean equal places. A DataArray may have left its grid mapping behind."""
    if ours.layout.kind == "geographic":
        return True
    if ours.projection and theirs.projection and same_projection(ours.projection, theirs.projection):
        return True
    if not all(frame.projection or frame.geographic_names for frame in (ours, theirs)):
        return True
    return _same_points(_embedded(ours.on_earth(theirs.label)), _embedded(theirs.on_earth(ours.label)))


def same_tidy_cells(ours: Frame, theirs: Frame) -> bool:
    """Whether two frames have the same cells in the same tidy order, however each is stored."""
    a = ours.layout.grid
    b = theirs.layout.grid
    if (ours.layout.kind, a.shape, a.curvilinear) != (theirs.layout.kind, b.shape, b.curvilinear):
        return False
    if isinstance(ours, MeshFrame) != isinstance(theirs, MeshFrame):
        return False
    our_unit = _in_metres(ours, theirs)
    their_unit = _in_metres(theirs, ours)
    if a.curvilinear:
        return _same_points(_embedded(a) * our_unit, _embedded(b) * their_unit) and _same_place(ours, theirs)
    for axis, (own, other) in enumerate(((a.y, b.y), (a.x, b.x))):
        pairs = [(own, other)]
        if (own_bounds := stated_intervals(ours, axis)) and (other_bounds := stated_intervals(theirs, axis)):
            pairs += zip(own_bounds, other_bounds, strict=True)
        if not all(_same_axis(p * our_unit, q * their_unit, a.space.sphere and axis == 1) for p, q in pairs):
            return False
    return _same_place(ours, theirs)


def stored_positions(frame: Frame) -> Grid:
    """The cells in their stored order, as one row: on the Earth if the frame says where, else in its coordinates."""
    try:
        grid = frame.on_earth("the weights")
    except InputError:
        grid = frame.layout.grid
    numbers = frame.tidy_numbers()
    y, x = np.where(numbers >= 0, grid.points().reshape(-1, 2)[numbers].T, np.nan)
    return Grid(y[None], x[None], grid.space)


def same_stored_cells(ours: Frame, theirs: Frame) -> bool:
    """Whether two frames store the same places in the same order, though they may describe them otherwise."""
    if math.prod(ours.stored_shape) != math.prod(theirs.stored_shape):
        return False
    if not (ours.layout.grid.curvilinear or theirs.layout.grid.curvilinear):
        return False
    return _same_points(_embedded(stored_positions(ours)), _embedded(stored_positions(theirs)))
