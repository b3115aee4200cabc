"""Applying an operator to classes, flags and masks, so that every result is one of the source's values.

A target cell i takes the class c with the largest Σ_{j: f_j = c} W_ij. Gaps have no vote, and a tie goes to the lowest
class. Nearest-neighbour weights have one entry in a row, which is simply copied.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from kbr_grid.remap.operator import Operator

# Shares of a cell that differ by less are a tie, as two halves are when the coordinates are in single precision.
TIE = 1e-4
# Integers that span no more values than this serve as their own class numbers, which saves sorting them.
SMALL_RANGE = 2**16


def is_gap(values: np.ndarray, gaps: tuple[Any, ...]) -> np.ndarray:
    """True at NaN, at NaT and at the listed values."""
    found = np.isnan(values) if values.dtype.kind in "fcmM" else np.zeros(values.shape, bool)
    for gap in gaps:
        found |= values == gap
    return found


def largest_class(operator: Operator, windows: np.ndarray, empty: Any, gaps: tuple[Any, ...] = ()) -> np.ndarray:
    """From (..., rows, columns) of the source to a tile of the target, which is `empty` where nothing votes."""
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
    """Classes in ascending order, and the number of each value's class."""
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
    shares = matrix @ votes
    counts = np.diff(shares.indptr)
    voted = counts > 0
    if not voted.any():
        return
    starts = shares.indptr[:-1][voted]
    largest = np.repeat(np.maximum.reduceat(shares.data, starts), counts[voted])
    winners = np.where(shares.data >= largest * (1 - TIE), shares.indices, classes.size)
    result[voted] = classes[np.minimum.reduceat(winners, starts)]
