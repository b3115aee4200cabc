"""Which source cells a tile of the target can touch, and which targets lie near a sample.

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

# The most balls along a side of the source, and of a tile of the target. More give tighter windows, and cost more.
SOURCE_BALLS = 48
TILE_BALLS = 6
# In steps: a cell reaches half a step from its centre, and a tenth more where the grid bends.
OWN_CELL = 0.55


@dataclass(frozen=True, eq=False)
class BoundingBalls:
    """A grid cut into rectangles, each inside a ball together with the area of its cells."""

    rows: np.ndarray  # Where the grid is cut, with both ends.
    columns: np.ndarray
    centre: np.ndarray  # (rectangles along y, along x, D); NaN where no cell has a position.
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
        """At most `most` rectangles a side, of a `part` of a grid with 1-D coordinates or 2-D positions.

        Each cell counts as far as `reach` steps around its centre.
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
            own = points[inner_rows, inner_columns]
            own = own[np.isfinite(own).all(axis=-1)]
            if own.size:
                centre[i, j] = own.mean(axis=0)
                step = _longest(points[1:] - points[:-1]) + _longest(points[:, 1:] - points[:, :-1])
                radius[i, j] = _longest(own - centre[i, j]) + reach * step
        return cls(rows, columns, centre, radius, space)

    def window(self, other: BoundingBalls, distance: float = 0.0, margin: int = 3) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns that hold every cell within `distance` of `other`, and `margin` more around them."""
        gap = np.abs(self.centre[:, :, None] - other.centre.reshape(-1, other.centre.shape[-1]))
        for axis, period in enumerate(self.space.period):
            if period:
                gap[..., axis] = np.abs((gap[..., axis] + period / 2) % period - period / 2)
        touched = (np.sqrt(dot(gap, gap)) <= self.radius[..., None] + other.radius.ravel() + distance).any(axis=-1)
        return _cells(self.rows, touched.any(axis=1), margin), _cells(self.columns, touched.any(axis=0), margin)


def _samples(cuts: np.ndarray, size: int, every: bool) -> list[tuple[Any, slice]]:
    """For each rectangle along an axis, the cells to look at, with one more at each end, and which are its own."""
    found = []
    for start, stop in pairwise(cuts.tolist()):
        before = int(start > 0)
        after = int(stop < size)
        cells: Any = slice(start - before, stop + after)
        if not every and stop - start > 17:
            cells = np.r_[start - before : start, np.linspace(start, stop - 1, 17).astype(int), stop : stop + after]
        found.append((cells, slice(before, -1 if after else None)))
    return found


def _longest(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmax(dot(vectors, vectors), initial=0)))


def _cells(cuts: np.ndarray, chosen: np.ndarray, margin: int) -> np.ndarray:
    cells = np.flatnonzero(np.repeat(chosen, np.diff(cuts)))
    return np.unique((cells[:, None] + np.arange(-margin, margin + 1)) % cuts[-1])


def near_samples(seen: np.ndarray, sources: np.ndarray, targets: np.ndarray, space: Space, limit: float) -> np.ndarray:
    """True for the targets within `limit` of a cell that is `seen`.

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
    known = None
    for index in np.ndindex(seen.shape[:-2]):
        if known is None or not np.array_equal(seen[index], known):
            known = seen[index]
            tree = search_tree(sources[known & placed], boxsize=period)
            reach = space.chord(limit) * (1 + 1e-9) + 1e-9
            found = np.isfinite(tree.query(targets[wanted], distance_upper_bound=reach)[0])
        near[index][wanted] = found
    return near
