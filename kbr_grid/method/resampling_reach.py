"""Which source cells a tile of the target can touch, and which targets lie near a sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from kbr_grid.method.resampling_mesh import dot
from kbr_grid.method.space import Space


@dataclass(frozen=True, eq=False)
class Patches:
    """A grid cut into rectangles, each inside a ball together with the area of its cells."""

    rows: np.ndarray  # Where the grid is cut, with both ends.
    columns: np.ndarray
    centre: np.ndarray  # (patch rows, patch columns, D); NaN where no cell has a position.
    radius: np.ndarray
    space: Space

    @classmethod
    def of(cls, y: np.ndarray, x: np.ndarray, space: Space, most: int) -> Patches:
        """At most `most` patches a side, of a grid with 1-D coordinates or 2-D positions."""
        shape = y.shape if y.ndim == 2 else (y.size, x.size)
        rows, columns = (np.linspace(0, n, min(most, -(-n // 8)) + 1).astype(int) for n in shape)
        centre = np.full((rows.size - 1, columns.size - 1, 3 if space.sphere else 2), np.nan)
        radius = np.zeros(centre.shape[:2])
        for i, j in np.ndindex(radius.shape):
            # With the neighbours around it, a patch holds the outer halves of its cells, but for the grid's edges.
            part = slice(max(rows[i] - 1, 0), rows[i + 1] + 1), slice(max(columns[j] - 1, 0), columns[j + 1] + 1)
            if y.ndim == 2:
                positions = [y[part], x[part]]
            else:
                positions = list(np.meshgrid(_few(y[part[0]]), _few(x[part[1]]), indexing="ij"))
            points = space.embed(np.stack(positions, axis=-1))
            placed = points[np.isfinite(points).all(axis=-1)]
            if placed.size:
                centre[i, j] = placed.mean(axis=0)
                step = sum(_longest(np.diff(points, axis=axis)) for axis in (0, 1))
                radius[i, j] = _longest(placed - centre[i, j]) + 1.25 * step
        return cls(rows, columns, centre, radius, space)

    def window(self, other: Patches, distance: float = 0.0, margin: int = 3) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns that hold every cell within `distance` of `other`, and `margin` more around them."""
        gap = np.abs(self.centre[:, :, None] - other.centre.reshape(-1, other.centre.shape[-1]))
        for axis, period in enumerate(self.space.period):
            if period:
                gap[..., axis] = np.abs((gap[..., axis] + period / 2) % period - period / 2)
        touched = (np.sqrt(dot(gap, gap)) <= self.radius[..., None] + other.radius.ravel() + distance).any(axis=-1)
        return _cells(self.rows, touched.any(axis=1), margin), _cells(self.columns, touched.any(axis=0), margin)


def _few(nodes: np.ndarray) -> np.ndarray:
    return nodes if nodes.size <= 17 else nodes[np.linspace(0, nodes.size - 1, 17).astype(int)]


def _longest(vectors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmax(dot(vectors, vectors), initial=0)))


def _cells(cuts: np.ndarray, chosen: np.ndarray, margin: int) -> np.ndarray:
    cells = np.flatnonzero(np.repeat(chosen, np.diff(cuts)))
    return np.unique((cells[:, None] + np.arange(-margin, margin + 1)) % cuts[-1])


def near_samples(seen: np.ndarray, sources: np.ndarray, targets: np.ndarray, space: Space, limit: float) -> np.ndarray:
    """True for the targets within `limit` of a cell that is `seen`.

    `seen` is (..., rows, columns), `sources` holds those cells' (y, x), and `targets` is (tile rows, tile columns, 2).
    """
    sources, targets = space.embed(sources), space.embed(targets)
    period = np.array(space.period) if any(space.period) else None
    if period is not None:
        # The second remainder turns a tiny negative number, which the first rounds up to the period, into zero.
        turn = np.where(period > 0, period, 1)
        sources, targets = (np.where(period > 0, points % turn % turn, points) for points in (sources, targets))
    placed, wanted = np.isfinite(sources).all(axis=-1), np.isfinite(targets).all(axis=-1)
    near = np.zeros(seen.shape[:-2] + wanted.shape, dtype=bool)
    known = None
    for index in np.ndindex(seen.shape[:-2]):
        if known is None or not np.array_equal(seen[index], known):
            known = seen[index]
            tree = cKDTree(sources[known & placed], boxsize=period, balanced_tree=False)
            reach = space.chord(limit) * (1 + 1e-9) + 1e-9
            found = np.isfinite(tree.query(targets[wanted], distance_upper_bound=reach)[0])
        near[index][wanted] = found
    return near
