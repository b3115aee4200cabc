"""Linear operators from a window of the source to a tile of the target.

An operator is a sparse matrix W, and the target is W f. Between two grids with 1-D coordinates W = W_y ⊗ W_x, and it is
applied one axis at a time, as W_y f W_xᵀ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array, kron

Window = tuple[np.ndarray, np.ndarray]
"""The row indices and column indices of a part of the source, both ascending."""
Kind = Literal["sharp", "safe", "cover", "reach"]
KINDS: tuple[Kind, ...] = ("sharp", "safe", "cover")


def compact(matrix: csr_array) -> csr_array:
    """Convert the matrix's indices to 32 bits if they fit."""
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def normalise_rows(matrix: csr_array) -> csr_array:
    """Scale every row that has entries to a sum of 1, in place."""
    matrix.eliminate_zeros()
    matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    return compact(matrix)


def rows_of_entries(matrix: csr_array) -> np.ndarray:
    """Return the row index of each entry of `matrix.data`."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class Weights(NamedTuple):
    """Sparse matrices from source cells to targets. Their rows sum to 1, or to 0 outside the source's footprint.

    The three matrices differ only under the default scheme.
    """

    sharp: csr_array  # These are the most accurate weights, for targets whose whole stencil has values.
    safe: csr_array  # These are never negative, so they can be renormalised over the cells that have values.
    cover: csr_array  # These are each source cell's fraction of the target's area.

    @property
    def reach(self) -> csr_array:
        """A matrix that is positive wherever `sharp` is not zero."""
        return abs(self.sharp)

    @property
    def is_single(self) -> bool:
        return self.sharp is self.safe is self.cover

    @classmethod
    def of(cls, sharp: csr_array, safe: csr_array, cover: csr_array) -> Weights:
        return cls(*(normalise_rows(csr_array(matrix)) for matrix in (sharp, safe, cover)))

    @classmethod
    def single(cls, matrix: csr_array) -> Weights:
        """Use one matrix for all three kinds of weights."""
        return cls(matrix, matrix, matrix)

    def each(self, change: Callable[[csr_array], csr_array]) -> Weights:
        return Weights.single(change(self.sharp)) if self.is_single else Weights(*map(change, self))


class Operator(Protocol):
    @property
    def inside(self) -> np.ndarray:
        """True for the tile's cells that lie in the source's footprint."""

    @property
    def window(self) -> Window:
        """The rows and columns of the source that the operator reads."""

    def apply(self, kind: Kind, window: np.ndarray) -> np.ndarray:
        """Multiply one 2-D window by the weights of the given kind."""

    def matrix(self, kind: Kind) -> csr_array:
        """Return the weights of the given kind as a matrix from the flattened window to the flattened tile."""


@dataclass(frozen=True, eq=False)
class Band:
    """Weights along one axis, on the source's `cells` only."""

    cells: np.ndarray
    weights: Weights

    @classmethod
    def of(cls, weights: Weights) -> Band:
        cells = np.unique(np.concatenate([matrix.indices for matrix in weights]))
        return cls(cells, weights.each(lambda matrix: matrix[:, cells]))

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

    @property
    def window(self) -> Window:
        return self.y.cells, self.x.cells

    def apply(self, kind: Kind, window: np.ndarray) -> np.ndarray:
        along_y = getattr(self.y.weights, kind)
        along_x = getattr(self.x.weights, kind)
        # The pass along x needs a transposed copy, so it takes the side with fewer rows.
        if along_y.shape[0] < along_y.shape[1]:
            return (along_x @ (along_y @ window).T).T
        return along_y @ (along_x @ window.T).T

    def matrix(self, kind: Kind) -> csr_array:
        return csr_array(kron(getattr(self.y.weights, kind), getattr(self.x.weights, kind), format="csr"))


@dataclass(frozen=True, eq=False)
class AroundPole:
    """An operator that gives every cell of a target row on a pole the same value, the mean over a whole circle."""

    circle: Separable
    columns: int

    @property
    def inside(self) -> np.ndarray:
        return np.repeat(self.circle.y.inside[:, None], self.columns, axis=1)

    @property
    def window(self) -> Window:
        return self.circle.window

    def apply(self, kind: Kind, window: np.ndarray) -> np.ndarray:
        return np.repeat(self.circle.apply(kind, window), self.columns, axis=1)

    def matrix(self, kind: Kind) -> csr_array:
        return self.circle.matrix(kind)[np.zeros(self.columns, int)]


@dataclass(frozen=True, eq=False)
class Sparse:
    """One sparse row of weights for each cell of a tile of this `shape`."""

    shape: tuple[int, int]
    window: Window
    weights: Weights

    @property
    def inside(self) -> np.ndarray:
        return (np.diff(self.weights.cover.indptr) > 0).reshape(self.shape)

    def apply(self, kind: Kind, window: np.ndarray) -> np.ndarray:
        return (self.matrix(kind) @ window.ravel()).reshape(self.shape)

    def matrix(self, kind: Kind) -> csr_array:
        return getattr(self.weights, kind)
