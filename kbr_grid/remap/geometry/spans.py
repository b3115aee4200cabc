"""The extent of a grid's cells along a 1-D coordinate."""

from __future__ import annotations

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.remap.geometry.axis import Axis, Spans

# Longitudes go round the globe if the step across their seam is at most this many times their widest other step.
WIDEST_SEAM = 1.5
# A global grid covers a pole if its last row is within this many steps of it.
POLE_REACH = 1.01


def _is_circle(grid: Grid) -> bool:
    if not grid.space.sphere or grid.x.size < 3:
        return False
    return bool(grid.x[0] + 360 - grid.x[-1] <= WIDEST_SEAM * np.diff(grid.x).max())


def _steps(grid: Grid, axis: int) -> np.ndarray:
    """Return the step before each cell, followed by the step after the last cell."""
    nodes = (grid.y, grid.x)[axis]
    turn = 360.0 * (axis == 1 and _is_circle(grid)) or grid.space.period[axis]
    if turn:
        seam = nodes[0] + turn - nodes[-1]
        return np.concatenate([[seam], np.diff(nodes), [seam]])
    return np.pad(np.diff(nodes), 1, mode="edge") if nodes.size > 1 else np.zeros(2)


def source_axis(grid: Grid, axis: int, offsets: np.ndarray | None = None) -> Axis:
    """Build axis 0 (y) or 1 (x) of a source. It ends at its bounds, or else half a step beyond its outermost cells."""
    nodes = (grid.y, grid.x)[axis]
    steps = _steps(grid, axis)
    sphere = grid.space.sphere
    closed = _is_circle(grid) and axis == 1 if sphere else bool(grid.space.period[axis])
    before = steps[0] / 2 if offsets is None or closed else -offsets[0, 0]
    after = steps[-1] / 2 if offsets is None or closed else offsets[1, -1]
    start = float(nodes[0] - before)
    stop = float(nodes[-1] + after)
    if not sphere or axis == 1:
        return Axis(nodes, start, stop, closed, 360.0 if sphere else grid.space.period[axis])
    if _is_circle(grid):
        # A global grid whose last row is within a step of the pole, as a Gaussian one's is, covers the pole.
        start = -90.0 if nodes[0] - POLE_REACH * steps[0] <= -90 else start
        stop = 90.0 if nodes[-1] + POLE_REACH * steps[-1] >= 90 else stop
    return Axis(nodes, max(start, -90.0), min(stop, 90.0), latitude=True)


def target_spans(grid: Grid, axis: int, offsets: np.ndarray | None = None) -> Spans:
    """Build a target's cell intervals from their bounds, or else centred on their coordinates with their spacing."""
    nodes = (grid.y, grid.x)[axis]
    if offsets is None:
        # A target may be any part of a periodic box, so only a circle of longitude has a step across its seam.
        steps = _steps(grid if grid.space.sphere else Grid(grid.y, grid.x), axis)
        offsets = np.outer([-0.25, 0.25], steps[:-1] + steps[1:])
    low, high = nodes + offsets
    if grid.space.sphere and axis == 0:
        low = np.maximum(low, -90)
        high = np.minimum(high, 90)
    return Spans(nodes, low, high)
