"""The cells that continue a grid's rows and columns beyond its edges: across a seam, a pole or a tripolar fold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.links import SAME_PLACE, closed_axes

DEPTH = 2
"""The number of cells that a halo adds on each side."""
NO_CELL = -1
WIDEST_POLAR_CAP = 1.01
"""A column continues across a pole if its last row is no more than this many steps away from that pole."""
RIM = 6
"""With 2-D positions, the continuation is looked for among this many rows and columns along the edges."""


@dataclass(frozen=True, eq=False)
class Halo:
    """Flat indices of the cells beyond each edge, as (`DEPTH`, length of the edge) with the nearest first."""

    shape: tuple[int, int]
    bottom: np.ndarray
    top: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> Halo:
        """Find the halo of a grid whose positions are in memory."""
        return cls(grid.shape, *(_by_position(grid) if grid.curvilinear else _by_index(grid)))

    def cells_around(self, rows: range, columns: range) -> np.ndarray:
        """Return the flat indices of a tile with `DEPTH` more cells on each side, and `NO_CELL` where there is none."""
        height, width = self.shape
        row = np.arange(rows.start - DEPTH, rows.stop + DEPTH)
        column = np.arange(columns.start - DEPTH, columns.stop + DEPTH)
        is_row = (row >= 0) & (row < height)
        is_column = (column >= 0) & (column < width)
        cells = np.where(is_row[:, None] & is_column, row[:, None] * width + column, NO_CELL)
        for k in np.flatnonzero(~is_row):
            side = self.bottom[-1 - row[k]] if row[k] < 0 else self.top[row[k] - height]
            cells[k, is_column] = side[column[is_column]]
        for k in np.flatnonzero(~is_column):
            side = self.left[-1 - column[k]] if column[k] < 0 else self.right[column[k] - width]
            cells[is_row, k] = side[row[is_row]]
        return cells


def _inward_views(grid: Grid) -> list[np.ndarray]:
    """Return the flat indices of the first `RIM` lines of cells, seen from the bottom, top, left and right edge."""
    height, width = grid.shape
    rows, columns = np.arange(height) * width, np.arange(width)
    return [
        np.add.outer(lines[:RIM], along)
        for lines, along in ((rows, columns), (rows[::-1], columns), (columns, rows), (columns[::-1], rows))
    ]


def _by_index(grid: Grid) -> list[np.ndarray]:
    """Find the four sides of the halo of a grid with 1-D coordinates."""
    views = _inward_views(grid)
    closed = closed_axes(grid)
    sides = [
        views[k ^ 1][:DEPTH] if closed[k // 2] else np.full((DEPTH, view.shape[1]), NO_CELL)
        for k, view in enumerate(views)
    ]
    if grid.space.sphere and closed[1] and grid.y.size > DEPTH:
        middles = (grid.x + np.append(grid.x[1:], grid.x[0] + 360)) / 2
        opposite = np.searchsorted(middles, (grid.x + 180 - grid.x[0]) % 360 + grid.x[0]) % grid.x.size
        for k, colatitudes in enumerate((90 + grid.y, 90 - grid.y[::-1])):
            if colatitudes[0] <= WIDEST_POLAR_CAP * (colatitudes[1] - colatitudes[0]):
                first = int(colatitudes[0] == 0)
                sides[k] = views[k][first : first + DEPTH, opposite]
    return sides


def _by_position(grid: Grid) -> list[np.ndarray]:
    """Find the four sides of the halo from 2-D positions: the cells that lie where one more step would end."""
    from scipy.spatial import KDTree

    def places(cells: np.ndarray) -> np.ndarray:
        index = np.divmod(cells, grid.shape[1])
        return grid.space.embed(np.stack([grid.y[index], grid.x[index]], axis=-1))

    views = _inward_views(grid)
    sides = [np.full((DEPTH, view.shape[1]), NO_CELL) for view in views]
    rim = np.unique(np.concatenate([view.ravel() for view in views]))
    rim = rim[np.isfinite(places(rim)).all(axis=-1)]
    if not rim.size or min(grid.shape) <= DEPTH:
        return sides
    tree = KDTree(places(rim))
    for side, view in zip(sides, views, strict=True):
        lines, last, before = np.arange(view.shape[1]), places(view[0]), places(view[1])
        for depth in range(DEPTH):
            step = np.linalg.norm(last - before, axis=-1)
            lines, last, before, step = (array[step > 0] for array in (lines, last, before, step))
            miss, nearest = tree.query(2 * last - before)
            continues = miss < SAME_PLACE * step
            lines, cells = lines[continues], rim[nearest[continues]]
            side[depth, lines] = cells
            last, before = places(cells), last[continues]
    return sides
