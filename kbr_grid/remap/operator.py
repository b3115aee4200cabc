"""The linear operator from a window of the source to a tile of the target, and how it treats a coast."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from kbr_grid.remap.axis import SLACK, Axis, Spans, Stencil, averaging_share


class Weights(NamedTuple):
    """Sparse matrices from source cells to targets. Their rows sum to 1, or to 0 outside the source's footprint."""

    sharp: Any  # The best weights, for targets whose whole stencil has values.
    safe: Any  # Never negative, so they can be renormalised over the cells that have values.
    cover: Any  # Each source cell's share of the target's area.

    @property
    def reach(self) -> Any:
        """Positive wherever `sharp` is not zero."""
        return abs(self.sharp)

    @classmethod
    def of(cls, sharp: Any, safe: Any, cover: Any) -> Weights:
        matrices = [csr_array(matrix) for matrix in (sharp, safe, cover)]
        for matrix in matrices:
            matrix.eliminate_zeros()
            total = matrix.sum(axis=1)
            matrix.data /= np.repeat(total, np.diff(matrix.indptr))
            if max(matrix.nnz, *matrix.shape) < 2**31:
                matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        return cls(*matrices)


class Operator(Protocol):
    @property
    def inside(self) -> np.ndarray:
        """True for the tile's cells that lie in the source's footprint."""

    def apply(self, kind: str, window: np.ndarray) -> np.ndarray:
        """Multiply one 2-D window by the `Weights` of that name."""


@dataclass(frozen=True, eq=False)
class Band:
    """Weights along one axis, on the source's `cells` only."""

    cells: np.ndarray
    weights: Weights

    @classmethod
    def of(cls, weights: Weights) -> Band:
        cells = np.unique(np.concatenate([matrix.indices for matrix in weights]))
        return cls(cells, Weights(*(matrix[:, cells] for matrix in weights)))

    @property
    def inside(self) -> np.ndarray:
        return np.diff(self.weights.cover.indptr) > 0


@dataclass(frozen=True, eq=False)
class Separable:
    """Between two grids with 1-D coordinates, the operator is a product of two bands."""

    y: Band
    x: Band

    @property
    def inside(self) -> np.ndarray:
        return self.y.inside[:, None] & self.x.inside

    def apply(self, kind: str, window: np.ndarray) -> np.ndarray:
        along_y, along_x = getattr(self.y.weights, kind), getattr(self.x.weights, kind)
        # The pass along x needs a transposed copy, so it takes the side with fewer rows.
        if along_y.shape[0] < along_y.shape[1]:
            return (along_x @ (along_y @ window).T).T
        return along_y @ (along_x @ window.T).T


def axis_weights(axis: Axis, spans: Spans) -> Weights:
    """Interpolate to the targets that are finer than the source, and average over those that are coarser."""
    centre = axis.wrap(spans.centre)
    low, high = spans.low + (centre - spans.centre), spans.high + (centre - spans.centre)
    inside, targets = axis.covers(centre), np.arange(centre.size)

    def matrix(owner: np.ndarray, stencil: Stencil, scale: np.ndarray) -> Any:
        cells, weights = stencil
        rows = np.repeat(owner, cells.shape[1])
        entries = (weights * scale[:, None]).ravel(), (rows, cells.ravel() % axis.size)
        return csr_array(entries, shape=(centre.size, axis.size))

    def total(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(owner, amounts, centre.size)

    owner, cell, middle, length = axis.overlaps(low, high)
    ratio = (high - low) / np.maximum(axis.spacing(centre), 1e-300)
    ratio = np.where(total(length) > 0, ratio, 0)
    share = averaging_share(ratio) * inside
    area = length * np.cos(np.radians(middle)) if axis.latitude else length
    area = area / total(area)[owner] * share[owner]

    # The plain mean of the cells under a target serves where it is centred and cancels a checkerboard, as over an even
    # number of them. Elsewhere the mean is taken of a line that has both properties at every point.
    odd = np.abs(total(length * (1 - 2 * (cell % 2))))
    off_centre = np.abs(total(length * (axis.node(cell) - middle)))
    plain = ((odd <= SLACK * total(length)) & (off_centre <= SLACK * total(length * length)))[owner]
    box = (cell[:, None], np.ones((cell.size, 1)))
    mean = matrix(owner, box, area)
    even_mean = matrix(owner, box, area * plain) + matrix(owner, axis.smooth(middle), area * ~plain)

    rest = (1 - share) * inside
    return Weights.of(
        matrix(targets, axis.cubic(centre), rest) + even_mean,
        matrix(targets, axis.linear(centre), rest) + mean,
        matrix(targets, axis.nearest(centre), rest) + mean,
    )


@dataclass(frozen=True, eq=False)
class AroundPole:
    """Gives every cell of a target row that lies on a pole the same value: the mean over a whole circle."""

    y: Band
    x: Band
    columns: int

    @property
    def inside(self) -> np.ndarray:
        return np.repeat(self.y.inside[:, None], self.columns, axis=1)

    def apply(self, kind: str, window: np.ndarray) -> np.ndarray:
        return np.repeat(Separable(self.y, self.x).apply(kind, window), self.columns, axis=1)


def resample(
    operator: Operator,
    windows: np.ndarray,
    bounds: tuple[float | None, float | None] = (None, None),
    kind: str = "sharp",
) -> np.ndarray:
    """Carry (..., rows, columns) of the source, NaN where the field does not exist, to a tile of the target."""
    inside = operator.inside
    result = np.empty(windows.shape[:-2] + inside.shape, dtype=windows.dtype)
    known = None
    for index in np.ndindex(windows.shape[:-2]):
        window = windows[index]
        estimate, exists = operator.apply(kind, window), inside
        valid = ~np.isnan(window)
        if not valid.all():
            if known is None or not np.array_equal(valid, known):
                known, norm = valid, operator.apply("safe", valid)
                mostly_valid = inside & (operator.apply("cover", valid) >= 0.5 - 1e-9) & (norm > 0)
            window, exists = np.where(valid, window, 0), mostly_valid
            coast = np.isnan(estimate) & exists
            estimate[coast] = operator.apply("safe", window)[coast] / norm[coast]
        _keep_sign(operator, window, estimate)
        result[index] = np.where(exists, estimate, np.nan)
    if bounds != (None, None):
        np.clip(result, *bounds, out=result)
    return result


def _keep_sign(operator: Operator, window: np.ndarray, estimate: np.ndarray) -> None:
    """Where no cell of the stencil is negative, the estimate is not, and between zeros it is zero."""
    wrong = estimate < 0
    if (window == 0).any():
        wrong |= (operator.apply("safe", window != 0) == 0) & (estimate > 0)
    if wrong.any():
        negative = window < 0
        if negative.any():
            wrong &= operator.apply("reach", negative) == 0
        estimate[wrong] = 0
