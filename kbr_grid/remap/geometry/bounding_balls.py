"""Bounding balls, which find the source cells that a target tile can touch, and the targets near a sample.

Two rectangles of cells inside balls (c₁, r₁) and (c₂, r₂) can come within d of each other only if
|c₁ - c₂| ≤ r₁ + r₂ + d.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from kbr_grid.core.space import Space
from kbr_grid.remap.geometry.kd_tree import search_tree
from kbr_grid.remap.geometry.locating import dot

# These limit the number of balls along a side of the source and of a target tile. More balls give tighter windows, and
# cost more.
SOURCE_BALLS = 48
TILE_BALLS = 6
# A cell extends this many steps from its centre: half a step, and a tenth more where the grid bends.
CELL_RADIUS = 0.55


@dataclass(frozen=True, eq=False)
class BoundingBalls:
    """A grid cut into rectangles, each inside a ball together with the area of its cells."""

    rows: np.ndarray  # These are the indices at which the grid is cut, including both ends.
    columns: np.ndarray
    centre: np.ndarray  # The shape is (rectangles along y, along x, D). It is NaN where no cell has a position.
    radius: np.ndarray
    space: Space

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        x: np.ndarray,
        space: Space,
        most: int,
        reach: float,
        part: tuple[range, range] | None = None,
    ) -> BoundingBalls:
        """Cut a grid, or a `part` of it, into at most `most` rectangles along each side, and bound each by a ball.

        Each cell is taken to extend `reach` steps from its centre.
        """
        shape = y.shape if y.ndim == 2 else (y.size, x.size)
        rows, columns = (
            np.linspace(cells.start, cells.stop, min(most, -(-len(cells) // 8)) + 1).astype(int)
            for cells in part or map(range, shape)
        )
        centre = np.full((rows.size - 1, columns.size - 1, 3 if space.sphere else 2), np.nan)
        radius = np.zeros(centre.shape[:2])
        down = _samples(rows, shape[0], y.ndim == 2)
        across = _samples(columns, shape[1], y.ndim == 2)
        for (i, (above, inner_rows)), (j, (beside, inner_columns)) in product(enumerate(down), enumerate(across)):
            at = (y[above, beside], x[above, beside]) if y.ndim == 2 else np.broadcast_arrays(y[above, None], x[beside])
            points = space.embed(np.stack(at, axis=-1))
            inner_points = points[inner_rows, inner_columns]
            inner_points = inner_points[np.isfinite(inner_points).all(axis=-1)]
            if inner_points.size:
                centre[i, j] = inner_points.mean(axis=0)
                step = _longest(points[1:] - points[:-1]) + _longest(points[:, 1:] - points[:, :-1])
                radius[i, j] = _longest(inner_points - centre[i, j]) + reach * step
        return cls(rows, columns, centre, radius, space)

    def window(self, other: BoundingBalls, distance: float = 0.0, margin: int = 3) -> tuple[np.ndarray, np.ndarray]:
        """Find the rows and columns that hold every cell within `distance` of `other`, plus a `margin`."""
        gap = np.abs(self.centre[:, :, None] - other.centre.reshape(-1, other.centre.shape[-1]))
        for axis, period in enumerate(self.space.period):
            if period:
                gap[..., axis] = np.abs((gap[..., axis] + period / 2) % period - period / 2)
        touched = (np.sqrt(dot(gap, gap)) <= self.radius[..., None] + other.radius.ravel() + distance).any(axis=-1)
        return _cells(self.rows, touched.any(axis=1), margin), _cells(self.columns, touched.any(axis=0), margin)


def _samples(cuts: np.ndarray, size: int, every: bool) -> list[tuple[Any, slice]]:
    """Choose the cells that represent each rectangle along an axis, with one extra cell at each end.

    Each selection comes with the slice that drops the extra cells.
    """
    selections = []
    for start, stop in pairwise(cuts.tolist()):
        before = int(start > 0)
        after = int(stop < size)
        cells: Any = slice(start - before, stop + after)
        if not every and stop - start > 17:
            cells = np.r_[start - before : start, np.linspace(start, stop - 1, 17).astype(int), stop : stop + after]
        selections.append((cells, slice(before, -1 if after else None)))
    return selections


def _longest(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmax(dot(vectors, vectors), initial=0)))


def _cells(cuts: np.ndarray, chosen: np.ndarray, margin: int) -> np.ndarray:
    cells = np.flatnonzero(np.repeat(chosen, np.diff(cuts)))
    return np.unique((cells[:, None] + np.arange(-margin, margin + 1)) % cuts[-1])


def near_samples(seen: np.ndarray, sources: np.ndarray, targets: np.ndarray, space: Space, limit: float) -> np.ndarray:
    """Flag the targets that lie within `limit` of a cell that is `seen`.

    `seen` is (..., rows, columns), `sources` holds those cells' (y, x), and `targets` is (tile rows, tile columns, 2).
    """
    sources = space.embed(sources)
    targets = space.embed(targets)
    period = np.array(space.period) if any(space.period) else None
    if period is not None:
        # The second remainder turns a tiny negative number, which the first rounds up to the period, into zero.
        turn = np.where(period > 0, period, 1)
        sources, targets = (np.where(period > 0, points % turn % turn, points) for points in (sources, targets))
    placed = np.isfinite(sources).all(axis=-1)
    wanted = np.isfinite(targets).all(axis=-1)
    near = np.zeros(seen.shape[:-2] + wanted.shape, dtype=bool)
    cached_mask = None
    for index in np.ndindex(seen.shape[:-2]):
        if cached_mask is None or not np.array_equal(seen[index], cached_mask):
            cached_mask = seen[index]
            tree = search_tree(sources[cached_mask & placed], boxsize=period)
            reach = space.chord(limit) * (1 + 1e-9) + 1e-9
            within_limit = np.isfinite(tree.query(targets[wanted], distance_upper_bound=reach)[0])
        near[index][wanted] = within_limit
    return near
