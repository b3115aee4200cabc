"""A set of samples, in the order that the tree needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.jit import inner
from kbr_grid.core.space import Space

_TINY = 1e-300


class Samples(NamedTuple):
    """Samples sorted by key. An entry with a count above 1 is a block mean: of that many samples, at their centroid."""

    keys: np.ndarray
    positions: np.ndarray
    """The Cartesian positions, with the shape (n, D). 2-D points always get three columns."""
    counts: np.ndarray
    spread: np.ndarray
    """The mean squared distance of an entry's samples from its position."""
    values: np.ndarray
    """The values of the fields that share these positions, with the shape (n, slices)."""
    error_variance: np.ndarray
    """The known variance of each value's error, with the shape (n, 1), or (n, 0) if it is not known."""
    covariates: np.ndarray
    """The covariates, with the shape (n, k), and NaN where one is missing."""

    @classmethod
    def single(
        cls,
        keys: np.ndarray,
        positions: np.ndarray,
        values: np.ndarray,
        sample_error: np.ndarray | None = None,
        covariates: np.ndarray | None = None,
    ) -> Samples:
        """Make entries that are one sample each.

        A sample whose error is missing gets the median of the known errors.
        """
        size = keys.size
        absent = np.empty((size, 0))
        return cls(
            keys,
            positions,
            counts=np.ones(size),
            spread=np.zeros(size),
            values=values,
            error_variance=absent if sample_error is None else _variances(sample_error)[:, None],
            covariates=absent if covariates is None else covariates,
        )

    @property
    def size(self) -> int:
        return self.keys.size

    def pick(self, chosen: np.ndarray) -> Samples:
        """Select some of the samples, by index or by a boolean mask."""
        index = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Samples(*(_rows(part, index) for part in self))

    def extent(self) -> float:
        """Return the samples' root mean square distance from their centre."""
        share = self.counts / self.counts.sum()
        squares = self.spread
        for axis in self.positions.T:
            away = axis - axis[0]
            squares = squares + (away - share @ away) ** 2
        return float(np.sqrt(share @ squares))

    def precisions(self) -> np.ndarray:
        """Return each entry's weight in a mean: its count, and less if its known error is larger than is usual."""
        if not self.error_variance.size:
            return self.counts
        of_one = self.error_variance[:, 0] * self.counts
        usual = np.median(of_one) + 1e-6 * of_one.mean() + _TINY
        return self.counts * usual / (of_one + usual)

    def blocks(self, size: int) -> Samples:
        """Return the mean of each aligned square of `size` cells, a power of two. The keys must be those of cells."""
        keys = self.keys & -(size * size)
        return self._replace(keys=keys).means(hilbert.run_starts(keys))

    def means(self, starts: np.ndarray) -> Samples:
        """Return one block mean for each run of entries. The runs begin at `starts`."""
        edges = np.append(starts, self.size)
        weights = self.precisions()
        counts = np.add.reduceat(self.counts, starts)
        positions, spread = _means(edges, self.counts, self.positions)
        if self.spread.any():
            spread += np.add.reduceat(self.counts * self.spread, starts) / counts
        error_variance = np.empty((starts.size, 0))
        if self.error_variance.size:
            squares = np.add.reduceat(weights[:, None] ** 2 * self.error_variance, starts)
            error_variance = squares / np.add.reduceat(weights, starts)[:, None] ** 2
        values = _means(edges, weights, self.values)[0]
        covariates = _means(edges, weights, self.covariates)[0]
        return Samples(self.keys[starts], positions, counts, spread, values, error_variance, covariates)


class Moments(NamedTuple):
    """Of all the samples of a field."""

    lowest: float
    highest: float
    level: float
    """A sample near the median."""
    scale: float
    """The standard deviation of the values."""
    extent: float
    """The root mean square distance of the positions from their centre."""

    @classmethod
    def of(cls, samples: Samples) -> Moments:
        values = samples.values[:, 0]
        return cls(
            float(values.min()), float(values.max()), approximate_median(values), float(values.std()), samples.extent()
        )


def approximate_median(values: np.ndarray) -> float:
    """Return one of the values that is near their median, or NaN if there is none."""
    some = np.sort(values[:: values.size // 64 + 1])
    return float(some[some.size // 2]) if some.size else np.nan


def _variances(errors: np.ndarray) -> np.ndarray:
    known = np.isfinite(errors)
    if not known.all():
        errors = np.where(known, errors, np.median(errors[known]) if known.any() else 0.0)
    return errors**2


def _rows(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    return table.take(index, axis=0) if table.size else np.empty((index.size, *table.shape[1:]), table.dtype)


def _means(edges: np.ndarray, weights: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean of the rows between each pair of edges, and their mean squared distance from it."""
    means = np.empty((edges.size - 1, table.shape[1]))
    squares = np.zeros(edges.size - 1)
    _sum_runs(edges, weights, np.ascontiguousarray(table), means, squares)
    return means, np.maximum(squares, 0)


@inner
def _sum_runs(
    edges: np.ndarray, weights: np.ndarray, table: np.ndarray, means: np.ndarray, squares: np.ndarray
) -> None:
    for run in range(edges.size - 1):
        start = np.uint64(edges[run])
        stop = np.uint64(edges[run + 1])
        for column in range(table.shape[1]):
            base = table[start, column]  # sums of departures keep their digits, however far the origin is
            weight = total = square = 0.0
            for row in range(start, stop):
                away = table[row, column] - base
                weight += weights[row]
                total += weights[row] * away
                square += weights[row] * away * away
            means[run, column] = base + total / weight
            squares[run] += square / weight - (total / weight) ** 2


def merge(parts: Sequence[Samples]) -> tuple[Samples, np.ndarray]:
    """Merge the parts into one sorted set. Also return each entry's index in the parts laid end to end."""
    if len(parts) == 1:
        return parts[0], np.arange(parts[0].size)
    order = np.argsort(np.concatenate([part.keys for part in parts]), kind="stable")
    return Samples(*(_rows(np.concatenate(columns), order) for columns in zip(*parts, strict=True))), order


def place(points: np.ndarray, space: Space) -> np.ndarray:
    """Convert points to Cartesian positions, in the form that `Samples` holds."""
    positions = space.embed(points)
    if positions.shape[-1] == 2:
        positions = np.concatenate([positions, np.zeros((*positions.shape[:-1], 1))], axis=-1)
    return np.ascontiguousarray(positions)


def split_keys(points: np.ndarray) -> np.ndarray:
    """Return sorting keys in any dimension. Each bit halves a group of points along its widest axis."""
    keys = np.zeros(len(points), np.int64)
    order = np.arange(len(points))
    for _ in range(len(points).bit_length()):
        starts = hilbert.run_starts(keys)
        sizes = np.diff(starts, append=len(keys))
        ordered = points[order]
        widest = (np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)).argmax(axis=1)
        order = order[np.lexsort((points[order, np.repeat(widest, sizes)], keys))]
        keys = 2 * keys + (np.arange(len(keys)) >= np.repeat(starts + sizes // 2, sizes))
    return keys[np.argsort(order)]


def scattered(
    points: np.ndarray,
    values: np.ndarray,
    space: Space,
    sample_error: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
) -> tuple[Samples, np.ndarray]:
    """Make samples from points in any dimension. Also return each entry's row in `points`."""
    points = np.asarray(points, dtype=np.float64)
    keys = hilbert.point_keys(points) if points.shape[1] == 2 else split_keys(points)
    order = np.argsort(keys)
    table = np.asarray(values, dtype=np.float64)
    table = table if table.ndim == 2 else table[:, None]
    return Samples.single(keys, place(points, space), table, sample_error, covariates).pick(order), order
