"""A set of samples, in the order that the tree needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.jit import inner
from kbr_grid.core.space import Space


class Samples(NamedTuple):
    """Samples sorted by key. An entry with a mass above 1 stands for that many samples, at their centroid."""

    keys: np.ndarray
    positions: np.ndarray
    """(n, D) Cartesian positions; 2-D points always get three columns."""
    mass: np.ndarray
    spread: np.ndarray
    """The mean squared distance of an entry's samples from its position."""
    values: np.ndarray
    """(n, slices): fields that share their sample positions."""

    def pick(self, chosen: np.ndarray) -> Samples:
        """Some of the samples, by index or by a boolean mask."""
        index = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Samples(*(part.take(index, axis=0) for part in self))

    def extent(self) -> float:
        """The samples' root mean square distance from their centre."""
        share, squares = self.mass / self.mass.sum(), self.spread
        for axis in self.positions.T:
            away = axis - axis[0]
            squares = squares + (away - share @ away) ** 2
        return float(np.sqrt(share @ squares))

    def blocks(self, size: int) -> Samples:
        """The mean of each aligned square of `size` cells, a power of two. The samples must be single ones."""
        keys = self.keys & -(size * size)
        edges = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))
        count = edges.size - 1
        positions, values = (np.empty((count, part.shape[1])) for part in (self.positions, self.values))
        spread = np.zeros(count)
        _means(edges, self.values, values, np.zeros(count))
        _means(edges, self.positions, positions, spread)
        return Samples(keys[edges[:-1]], positions, np.diff(edges).astype(np.float64), spread, values)


@inner
def _means(edges: np.ndarray, table: np.ndarray, means: np.ndarray, squares: np.ndarray) -> None:
    """The mean of the rows between each pair of edges. Their mean squared distance from it is added to `squares`."""
    for group in range(edges.size - 1):
        start, stop = np.uint64(edges[group]), np.uint64(edges[group + 1])
        share = 1 / (stop - start)
        for column in range(table.shape[1]):
            base, total, square = table[start, column], 0.0, 0.0
            for row in range(start + np.uint64(1), stop):
                away = table[row, column] - base
                total, square = total + away, square + away * away
            means[group, column] = base + total * share
            squares[group] += square * share - (total * share) ** 2


def merge(parts: Sequence[Samples]) -> tuple[Samples, np.ndarray]:
    """All the parts as one sorted set, and for each entry its index in the parts laid end to end."""
    if len(parts) == 1:
        return parts[0], np.arange(len(parts[0].keys))
    order = np.argsort(np.concatenate([part.keys for part in parts]), kind="stable")
    return Samples(*(np.concatenate(columns).take(order, axis=0) for columns in zip(*parts, strict=True))), order


def place(points: np.ndarray, space: Space) -> np.ndarray:
    """Cartesian positions in the form that `Samples` holds."""
    positions = space.embed(points)
    if positions.shape[-1] == 2:
        positions = np.concatenate([positions, np.zeros((*positions.shape[:-1], 1))], axis=-1)
    return np.ascontiguousarray(positions)


def _split_keys(points: np.ndarray) -> np.ndarray:
    """Keys in any dimension: each bit halves a group of points along its widest axis."""
    keys = np.zeros(len(points), np.int64)
    order = np.arange(len(points))
    for _ in range(len(points).bit_length()):
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        sizes = np.diff(starts, append=len(keys))
        ordered = points[order]
        widest = (np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)).argmax(axis=1)
        order = order[np.lexsort((points[order, np.repeat(widest, sizes)], keys))]
        keys = 2 * keys + (np.arange(len(keys)) >= np.repeat(starts + sizes // 2, sizes))
    return keys[np.argsort(order)]


def scattered(points: np.ndarray, values: np.ndarray, space: Space) -> tuple[Samples, np.ndarray]:
    """Samples from points in any dimension, and for each entry its row in `points`."""
    points = np.asarray(points, dtype=np.float64)
    keys = hilbert.point_keys(points) if points.shape[1] == 2 else _split_keys(points)
    order = np.argsort(keys)
    table = np.asarray(values, dtype=np.float64)
    table = (table if table.ndim == 2 else table[:, None]).take(order, axis=0)
    return Samples(
        keys[order], place(points.take(order, axis=0), space), np.ones(len(order)), np.zeros(len(order)), table
    ), order
