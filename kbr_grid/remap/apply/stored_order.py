"""Converting weights between the tidy cell order and a file's stored order, and folding a mask into them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from kbr_grid.remap.apply.values import MIN_COVERAGE
from kbr_grid.remap.operator import Weights, compact, normalise_rows


class Numbering(NamedTuple):
    """A mapping between two numberings of one grid's cells.

    `old[k]` is the old number of new cell k, and `new[k]` is the new number of old cell k. Both are -1 for a cell that
    the other numbering lacks.
    """

    old: np.ndarray
    new: np.ndarray

    def reversed(self) -> Numbering:
        return Numbering(self.new, self.old)

    def values(self, array: np.ndarray) -> np.ndarray:
        """Reorder an array's last axis from the old numbering to the new one. Cells with no old number get 0."""
        return np.where(self.old >= 0, array[..., self.old], array.dtype.type(0))


def renumber(matrix: csr_array, source: Numbering, target: Numbering) -> csr_array:
    """Convert a weight matrix from the old cell numbers to the new ones. The entries of a row keep their order."""
    if not np.array_equal(target.old, np.arange(matrix.shape[0])):
        starts = np.append(matrix.indptr, matrix.indptr[-1])
        with_empty_row = csr_array((matrix.data, matrix.indices, starts), shape=(matrix.shape[0] + 1, matrix.shape[1]))
        matrix = with_empty_row[target.old]
    cells = source.new[matrix.indices]
    data = np.where(cells >= 0, matrix.data, 0)
    result = csr_array((data, np.maximum(cells, 0), matrix.indptr.copy()), shape=(matrix.shape[0], source.old.size))
    result.eliminate_zeros()
    return compact(result)


def masked_matrix(weights: Weights, valid: np.ndarray | None, wanted: np.ndarray | None, by_area: bool) -> csr_array:
    """Build one matrix that regrids from the `valid` cells to the `wanted` targets, by the rules of `values.py`."""
    matrix = weights.sharp
    if valid is not None:
        coastal = normalise_rows(csr_array(weights.safe @ diags_array(valid.astype(float))))
        if by_area:
            matrix = coastal
        else:
            exists = weights.cover @ valid.astype(float) >= MIN_COVERAGE
            is_open = weights.reach @ (~valid).astype(float) == 0
            matrix = diags_array(1.0 * (exists & is_open)) @ matrix + diags_array(1.0 * (exists & ~is_open)) @ coastal
    if wanted is not None:
        matrix = diags_array(wanted.astype(float)) @ matrix
    if matrix is not weights.sharp:
        matrix = csr_array(matrix)
        matrix.eliminate_zeros()
    return matrix
