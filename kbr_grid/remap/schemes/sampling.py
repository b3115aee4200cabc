"""The default scheme where the source or the target is curvilinear, or the target is a list of points.

Each target cell is sampled at points p_k that lie as densely as the source's cells, and stand for the areas a_k:

    value = Σ_k a_k Σ_ij w_i(v_k) w_j(u_k) f[i, j] / Σ_k a_k

where (v_k, u_k) are the point's coordinates on the source (`locating.py`), and w the weights of `axis.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.remap.geometry.axis import Spans, Stencil, averaging_fraction
from kbr_grid.remap.geometry.locating import (
    CurvilinearLocator,
    Located,
    RectilinearLocator,
    cell_vectors,
    components,
    dot,
    steps,
)
from kbr_grid.remap.operator import Sparse, Weights

MAX_POINTS_PER_SIDE = 256
POINTS_AT_ONCE = 50_000
# A side that exceeds a whole number of source cells by less than this gets no further sampling point.
SIDE_SLACK = 0.05


@dataclass(frozen=True, eq=False)
class RectilinearCells:
    """A tile of a target with 1-D coordinates."""

    y: Spans
    x: Spans
    space: Space

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.centre.size, self.x.centre.size

    def _pole(self, i: np.ndarray) -> np.ndarray:
        return self.space.sphere & (np.abs(self.y.centre[i]) >= 90)

    def frames(self) -> list[np.ndarray]:
        """Return each cell's centre and the vectors across it along y and x, as three arrays of shape (cells, D)."""
        i, j = np.indices(self.shape).reshape(2, -1)
        # All the cells on a pole are one point, and get one value.
        wide = ~self._pole(i)
        y = self.y.centre[i]
        x = self.x.centre[j] * wide
        dy = (self.y.high - self.y.low)[i] * wide
        dx = (self.x.high - self.x.low)[j] * wide
        return [self.space.embed(np.stack([y, x], axis=-1)), *cell_vectors(self.space, y, x, dy, dx)]

    def spread(self, frames: list[np.ndarray], cell: np.ndarray, s: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
        """Return the points at offsets (s, t) in cells, from -1/2 to 1/2, and their relative areas."""
        i, j = np.divmod(cell, self.shape[1])
        y, x = (
            np.where(offset == 0, spans.centre[k], spans.low[k] + (offset + 0.5) * (spans.high - spans.low)[k])
            for spans, k, offset in ((self.y, i, s), (self.x, j, t))
        )
        area = np.maximum(np.cos(np.radians(y)), 1e-9) if self.space.sphere else np.ones(y.size)
        return [self.space.embed(np.stack([y, x], axis=-1)), area]


@dataclass(frozen=True, eq=False)
class CurvilinearCells:
    """A tile of a target with 2-D positions: the `inner` part of arrays that also hold two cells around it."""

    y: np.ndarray
    x: np.ndarray
    inner: tuple[slice, slice]
    space: Space

    @property
    def shape(self) -> tuple[int, int]:
        return self.y[self.inner].shape

    def frames(self) -> list[np.ndarray]:
        points = self.space.embed(np.stack([self.y, self.x], axis=-1))
        return [part[self.inner].reshape(-1, points.shape[-1]) for part in (points, steps(points, 0), steps(points, 1))]

    def spread(self, frames: list[np.ndarray], cell: np.ndarray, s: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
        points = frames[0][cell] + s[:, None] * frames[1][cell] + t[:, None] * frames[2][cell]
        if self.space.sphere:
            points *= EARTH_RADIUS_KM / np.sqrt(dot(points, points))[:, None]
        return [points, np.ones(cell.size)]


@dataclass(frozen=True, eq=False)
class PointCells(CurvilinearCells):
    """Targets that have no extent, such as stations."""

    def frames(self) -> list[np.ndarray]:
        points = self.space.embed(np.stack([self.y, self.x], axis=-1))[self.inner]
        points = points.reshape(-1, points.shape[-1])
        return [points, np.zeros_like(points), np.zeros_like(points)]


def sampled_operator(
    source: RectilinearLocator | CurvilinearLocator,
    cells: RectilinearCells | CurvilinearCells,
    rows: np.ndarray,
    columns: np.ndarray,
) -> Sparse:
    """Build the operator for a tile, on the window of the source's `rows` and `columns`."""
    frames = cells.frames()
    count = len(frames[0])
    placed = np.flatnonzero(np.isfinite(frames[0]).all(axis=1))
    parts = [source.locate(frames[0][part]) for part in np.array_split(placed, placed.size // POINTS_AT_ONCE + 1)]
    centres = Located(*map(np.concatenate, zip(*parts, strict=True)))
    live = placed[centres.inside]
    centres = Located(*(part[centres.inside] for part in centres))

    # Count the source cells that each side of a target cell crosses, along the source's two axes.
    across = source.cell_vectors(centres.v, centres.u)
    (av, au), (bv, bu) = (components(side[live], *across) for side in frames[1:])
    averaging_v = averaging_fraction(np.hypot(av, bv))
    averaging_u = averaging_fraction(np.hypot(au, bu))
    sides = np.hypot(av, au), np.hypot(bv, bu)
    na, nb = (np.clip(np.ceil(side - SIDE_SLACK), 1, MAX_POINTS_PER_SIDE).astype(int) for side in sides)
    # The points of a cell that is hardly larger than the source's stay close to its centre.
    wide_a, wide_b = (np.sqrt(averaging_fraction(side)) for side in sides)

    window = _Window(source, rows, columns)
    ends = np.cumsum(na * nb)
    cuts = np.unique([0, *np.searchsorted(ends, np.arange(0, ends.max(initial=0), POINTS_AT_ONCE)), live.size])
    blocks = [[csr_array((0, rows.size * columns.size))] * 3]
    for first, last in pairwise(cuts):
        points = (na * nb)[first:last]
        owner = np.repeat(np.arange(first, last), points)
        s, t = np.divmod(np.arange(owner.size) - np.repeat(np.cumsum(points) - points, points), nb[owner])
        s = ((s + 0.5) / na[owner] - 0.5) * wide_a[owner]
        t = ((t + 0.5) / nb[owner] - 0.5) * wide_b[owner]
        positions, area = cells.spread(frames, live[owner], s, t)
        located = Located(*(part[owner] for part in centres))
        several = np.repeat(points > 1, points)
        for whole, part in zip(located, source.locate(positions[several], precise=False), strict=True):
            whole[several] = part
        blocks.append(window.weights(located, averaging_v[owner], averaging_u[owner], area * located.inside, points))

    lift = csr_array((np.ones(live.size), (live, np.arange(live.size))), shape=(count, live.size))
    weights = Weights.of(*(lift @ vstack(kind, format="csr") for kind in zip(*blocks, strict=True)))
    return Sparse(cells.shape, (rows, columns), weights)


class _Window:
    """A window of the source, on which located points are converted to rows of weights."""

    def __init__(self, source: RectilinearLocator | CurvilinearLocator, rows: np.ndarray, columns: np.ndarray) -> None:
        self.source = source
        self.shape = (rows.size, columns.size)
        self.row = np.full(source.y.size, -1)
        self.column = np.full(source.x.size, -1)
        self.row[rows] = np.arange(rows.size)
        self.column[columns] = np.arange(columns.size)

    def weights(
        self, located: Located, averaging_v: np.ndarray, averaging_u: np.ndarray, area: np.ndarray, points: np.ndarray
    ) -> list[Any]:
        """Build the sharp, safe and cover matrices of target cells that have `points` consecutive points each."""
        sharp = []
        safe = []
        cover = []
        for axis, at, averaging in ((self.source.y, located.v, averaging_v), (self.source.x, located.u, averaging_u)):
            safe.append(axis.linear(at))
            cover.append(axis.nearest(at))
            cells, best = axis.blend(at, averaging)
            if (rough := ~located.regular & (averaging == 0)).any():
                best[rough] = np.pad(safe[-1][1][rough], ((0, 0), (1, 1)))
            sharp.append((cells, best))
        return [self._matrix(rows, columns, area, points) for rows, columns in (sharp, safe, cover)]

    def _matrix(self, rows: Stencil, columns: Stencil, area: np.ndarray, points: np.ndarray) -> Any:
        i = self.row[rows[0] % self.row.size][:, :, None]
        j = self.column[columns[0] % self.column.size][:, None, :]
        weights = rows[1][:, :, None] * columns[1][:, None, :]
        held = (i >= 0) & (j >= 0)
        if not held.all() and (weights * area[:, None, None])[~held].any():
            raise RuntimeError("A target cell needs source cells outside the window planned for it. This is a bug.")
        cells = np.maximum(i, 0) * self.shape[1] + np.maximum(j, 0)
        starts = np.arange(area.size + 1) * weights[0].size
        each = csr_array((weights.ravel(), cells.ravel(), starts), shape=(area.size, self.shape[0] * self.shape[1]))
        return csr_array((area, np.arange(area.size), np.concatenate([[0], np.cumsum(points)]))) @ each
