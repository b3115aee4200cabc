"""Applying an operator to classes, flags and masks, so that every result is one of the source's values.

A target cell i takes the class c with the largest Σ_{j: f_j = c} W_ij. Gaps have no vote, and a tie goes to the lowest
class. Nearest-neighbour weights have one entry in a row, which is simply copied.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from kbr_grid.remap.operator import Operator

# Area fractions within this relative tolerance are tied, as two halves are with single-precision coordinates.
TIE = 1e-4
# Integers that span no more values than this serve as their own class numbers, which saves sorting them.
SMALL_RANGE = 2**16


def is_gap(values: np.ndarray, gaps: tuple[Any, ...]) -> np.ndarray:
    """Flag NaN, NaT and the values listed in `gaps`."""
    missing = np.isnan(values) if values.dtype.kind in "fcmM" else np.zeros(values.shape, bool)
    for gap in gaps:
        missing |= values == gap
    return missing


def largest_class(operator: Operator, windows: np.ndarray, empty: Any, gaps: tuple[Any, ...] = ()) -> np.ndarray:
    """Regrid (..., rows, columns) of the source to a tile by majority vote. Cells without a vote get `empty`."""
    matrix = operator.matrix("cover")
    slices = windows.shape[:-2]
    result = np.full((*slices, matrix.shape[0]), empty, dtype=windows.dtype)
    counts = np.diff(matrix.indptr)
    for index in np.ndindex(slices):
        window = windows[index].ravel()
        if counts.max() <= 1:
            result[index][counts > 0] = window[matrix.indices]
        else:
            _vote(matrix, window, ~is_gap(window, gaps), result[index])
    return result.reshape(*slices, *operator.inside.shape)


def _classes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes in ascending order, and the index of each value's class."""
    if values.dtype.kind in "iu" and values.dtype.itemsize <= 4:
        lowest = int(values.min())
        highest = int(values.max())
        if highest - lowest < SMALL_RANGE:
            return np.arange(lowest, highest + 1).astype(values.dtype), values.astype(np.int64) - lowest
    classes = np.unique(values)
    return classes, np.searchsorted(classes, values)


def _vote(matrix: csr_array, window: np.ndarray, valid: np.ndarray, result: np.ndarray) -> None:
    if not valid.any():
        return
    classes, number = _classes(window[valid])
    votes = csr_array((np.ones(number.size), number, np.concatenate([[0], np.cumsum(valid)])))
    fractions = matrix @ votes
    counts = np.diff(fractions.indptr)
    voted = counts > 0
    if not voted.any():
        return
    starts = fractions.indptr[:-1][voted]
    largest = np.repeat(np.maximum.reduceat(fractions.data, starts), counts[voted])
    winners = np.where(fractions.data >= largest * (1 - TIE), fractions.indices, classes.size)
    result[voted] = classes[np.minimum.reduceat(winners, starts)]
