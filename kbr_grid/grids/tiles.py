"""Splitting a grid into fixed tiles, and finding the halo of cells that a kernel can reach around each tile.

Tiles depend on the grid alone, never on the user's chunks, so neither does the result.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import inner
from kbr_grid.core.samples import place
from kbr_grid.core.space import EARTH_RADIUS_KM
from kbr_grid.grids.grid import Grid

WHOLE = 400_000
"""A grid of up to this many cells is one tile."""
SIDE = 512
"""The side of a tile in cells. It is 1.5 times larger on grids of more than 16 million cells."""
BLOCKS = 2**19
"""At most about this many block means stand for the samples beyond a tile's halo."""
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180


class Window(NamedTuple):
    """A rectangle of cells."""

    rows: slice
    columns: slice

    @property
    def corner(self) -> tuple[int, int]:
        return self.rows.start, self.columns.start

    def within(self, outer: Window) -> Window:
        """Express this window relative to the corner of `outer`."""
        return Window(*(slice(a.start - b.start, a.stop - b.start) for a, b in zip(self, outer, strict=True)))


def positions(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Compute the Cartesian positions of the given cells."""
    if grid.curvilinear:
        return place(np.stack([grid.y[rows, columns], grid.x[rows, columns]], axis=1), grid.space)
    out = np.empty((rows.size, 3))
    if grid.space.sphere:
        ring, _, height = place(np.stack([grid.y, 0 * grid.y], axis=1), grid.space).T
        longitude = np.radians(grid.x)
        factors = [ring, ring, height], [np.cos(longitude), np.sin(longitude), np.ones(grid.x.size)]
    else:
        factors = [grid.y, np.ones(grid.y.size), 0 * grid.y], [np.ones(grid.x.size), grid.x, 0 * grid.x]
    of_row, of_column = (np.array(part, np.float64) for part in factors)
    _products(of_row, of_column, *(np.ascontiguousarray(axis, np.int32) for axis in (rows, columns)), out)
    return out


@inner
def _products(
    of_row: np.ndarray, of_column: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(rows.size):
        for axis in range(3):
            out[cell, axis] = of_row[axis, np.uint32(rows[cell])] * of_column[axis, np.uint32(columns[cell])]


def with_position(grid: Grid, cells: np.ndarray) -> np.ndarray:
    """Restrict a mask to the cells that have a position."""
    return cells & (np.isfinite(grid.y) & np.isfinite(grid.x)) if grid.curvilinear else cells


def cell_size(grid: Grid) -> tuple[float, float]:
    """Measure the true spacing of the rows and of the columns, where it is largest."""
    if grid.curvilinear:
        cells = grid.space.embed(grid.points())
        steps = [np.linalg.norm(np.diff(cells, axis=axis), axis=-1) for axis in (0, 1)]
        steps = [step[np.isfinite(step)] for step in steps]
        dy, dx = (float(np.percentile(step, 95)) if step.size else 0.0 for step in steps)
    else:
        dy, dx = (float(np.diff(axis).max(initial=0.0)) for axis in (grid.y, grid.x))
        if grid.space.sphere:
            dy, dx = dy * KM_PER_DEGREE, dx * KM_PER_DEGREE * float(np.cos(np.radians(grid.y)).max())
    return dy or dx or 1.0, dx or dy or 1.0


def _gaps(axis: np.ndarray, ends: np.ndarray, period: float) -> np.ndarray:
    """Measure the distance along an axis from each coordinate to an interval."""
    away = axis - (ends[0] + ends[-1]) / 2
    if period:
        away = away - period * np.rint(away / period)
    return np.maximum(np.abs(away) - (ends[-1] - ends[0]) / 2, 0)


def reach_limits(grid: Grid, target: Grid, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `limit` and `gap`, which bound the cells that lie within `distance` of `target`.

    The cell (i, j) can be that close only if `gap[j] <= limit[i]`. Both grids must have 1-D coordinates.
    """
    if not grid.space.sphere:
        rows, gap = _gaps(grid.y, target.y, grid.space.period[0]), _gaps(grid.x, target.x, grid.space.period[1])
        return np.where(rows <= distance, distance, -1.0), gap
    sine = np.sin(min(distance / EARTH_RADIUS_KM, np.pi / 2)) / np.maximum(np.cos(np.radians(grid.y)), 1e-12)
    limit = np.where(sine < 1, np.degrees(np.arcsin(np.minimum(sine, 1))), 360.0)
    return np.where(_gaps(grid.y, target.y, 0) * KM_PER_DEGREE <= distance, limit, -1.0), _gaps(grid.x, target.x, 360)


def _runs(chosen: np.ndarray, part: slice, block: int) -> list[slice]:
    """Find the runs of True within `part`, widened to whole blocks."""
    blocks = np.logical_or.reduceat(chosen[part], np.arange(0, part.stop - part.start, block))
    edges = part.start + block * np.flatnonzero(np.append(blocks, False) != np.append(False, blocks))
    return [slice(int(start), int(min(stop, part.stop))) for start, stop in edges.reshape(-1, 2)]


@dataclass(frozen=True)
class Tiling:
    """A grid's tiles, in row-major order. Their edges fall on whole blocks."""

    grid: Grid
    block: int
    rows: tuple[slice, ...]
    columns: tuple[slice, ...]

    @classmethod
    def of(cls, grid: Grid, whole: bool = False) -> Tiling:
        """Split a grid into tiles. With `whole`, a grid of any size is one tile."""
        cells = grid.shape[0] * grid.shape[1]
        block = 4
        while cells > BLOCKS * block**2:
            block *= 2
        side = SIDE if cells <= 16_000_000 else 3 * SIDE // 2
        parts = []
        for size in grid.shape:
            count = 1 if whole or cells <= WHOLE else -(-size // max(side, side**2 // min(grid.shape)))
            edges = [*(size * k // count // block * block for k in range(count)), size]
            parts.append(tuple(slice(*pair) for pair in pairwise(edges)))
        return cls(grid, block, *parts)

    @property
    def tiles(self) -> list[Window]:
        return [Window(*pair) for pair in product(self.rows, self.columns)]

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(part.stop - part.start for part in parts) for parts in (self.rows, self.columns))

    def halo(self, distance: float) -> float:
        """Choose a halo width that covers `distance`, within limits.

        The width is a number of cells for 2-D coordinates, and otherwise a distance.
        """
        least = max(48, 2 * self.block)
        if self.grid.curvilinear:
            return 2.0 * least
        cell = max(cell_size(self.grid))
        return float(np.clip(distance, least * cell, max(SIDE, least) * cell))

    def surroundings(self, index: int, halo: float) -> list[tuple[int, Window]]:
        """List the windows that make up a tile's halo, each with the index of the tile that it is cut from."""
        if len(self.rows) * len(self.columns) == 1:
            return []
        tile = Window(self.rows[index // len(self.columns)], self.columns[index % len(self.columns)])
        if self.grid.curvilinear:  # Neighbours are taken by index, as if both axes were periodic.
            near_rows, near_columns = (
                _gaps(np.arange(size), np.array([part.start, part.stop - 1]), size) <= halo
                for size, part in zip(self.grid.shape, tile, strict=True)
            )
            limit, gap = np.where(near_rows, 0.0, -1.0), np.where(near_columns, 0.0, np.inf)
            for edge, band in ((0, slice(int(halo))), (self.grid.shape[0], slice(-int(halo), None))):
                if edge in (tile.rows.start, tile.rows.stop):  # A tripolar grid folds onto its mirror image.
                    limit[band] = 1.0
            gap = np.minimum(gap, gap[::-1] + 1)
        else:
            limit, gap = reach_limits(self.grid, self.grid.window(*tile), halo)
        windows = []
        for i, part in enumerate(self.rows):
            for rows in _runs(limit >= 0, part, self.block):
                for band in self._bands(limit, rows):
                    near = gap <= limit[band].max()
                    for j, columns in enumerate(self.columns):
                        source = i * len(self.columns) + j
                        if source != index and near[columns].any():
                            windows += [(source, Window(band, run)) for run in _runs(near, columns, self.block)]
        return windows

    def _bands(self, limit: np.ndarray, rows: slice) -> list[slice]:
        """Split rows where the halo widens fourfold, so that only the rows near a pole go all the way round."""
        widest = np.maximum.reduceat(limit[rows], np.arange(0, rows.stop - rows.start, self.block))
        wide = widest > 4 * widest.min()
        edges = [rows.start, *(rows.start + self.block * (np.flatnonzero(np.diff(wide)) + 1)).tolist(), rows.stop]
        return [slice(*pair) for pair in pairwise(edges)]
