"""Applying an operator to a quantity that is NaN where it does not exist, as over land.

With m = 1 where the source has a value and 0 elsewhere, a target cell that touches a missing cell is

    W (m f) / W m

with weights W that are never negative: normalised convolution (Knutsson and Westin, 1993). Under the conservative
scheme that is the mean over the covered part of the cell.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from kbr_grid.remap.operator import Kind, Operator

# Under the default scheme a target cell gets a value if valid cells cover half of it, to within rounding.
MIN_COVERAGE = 0.5 - 1e-9


def area_mean(operator: Operator, windows: np.ndarray) -> np.ndarray:
    """Apply the conservative scheme, from (..., rows, columns) of the source to a tile of the target."""
    inside = operator.inside
    result = np.full(windows.shape[:-2] + inside.shape, np.nan, dtype=windows.dtype)
    cached_mask = None
    for index in np.ndindex(windows.shape[:-2]):
        window = windows[index]
        missing = np.isnan(window)
        if not missing.any():
            np.copyto(result[index], operator.apply("cover", window), where=inside)
            continue
        if cached_mask is None or not np.array_equal(missing, cached_mask):
            cached_mask = missing
            covered = operator.apply("cover", ~missing)
        total = operator.apply("cover", np.where(missing, 0, window))
        np.divide(total, covered, out=result[index], where=covered > 0)
    return result


def weighted_sum(operator: Operator, windows: np.ndarray) -> np.ndarray:
    """Apply weights that are not normalised: W (m f). A target cell is NaN only if all its source cells are."""
    result = np.full(windows.shape[:-2] + operator.inside.shape, np.nan, dtype=windows.dtype)
    for index in np.ndindex(windows.shape[:-2]):
        valid = ~np.isnan(windows[index])
        total = operator.apply("sharp", np.where(valid, windows[index], 0))
        np.copyto(result[index], total, where=operator.apply("cover", valid) > 0)
    return result


def resample(
    operator: Operator,
    windows: np.ndarray,
    kind: Kind = "sharp",
    keep_sign: bool = True,
    walled_columns: int | None = None,
) -> np.ndarray:
    """Apply the default scheme, from (..., rows, columns) of the source to a tile of the target.

    If missing cells are a barrier, `walled_columns` is the number of columns of the whole source.
    """
    inside = operator.inside
    result = np.full(windows.shape[:-2] + inside.shape, np.nan, dtype=windows.dtype)
    cached_mask = None
    for index in np.ndindex(windows.shape[:-2]):
        window = windows[index]
        estimate = operator.apply(kind, window)
        exists = inside
        missing = np.isnan(window)
        if missing.any():
            if cached_mask is None or not np.array_equal(missing, cached_mask):
                cached_mask = missing
                at_coast = _coastal_weights(operator, ~missing, walled_columns)
                norm = at_coast(~missing)
                mostly_valid = inside & (operator.apply("cover", ~missing) >= MIN_COVERAGE)
            window = np.where(missing, 0, window)
            exists = mostly_valid
            coast = np.isnan(estimate) & exists & (norm > 0)
            estimate[coast] = at_coast(window)[coast] / norm[coast]
        if keep_sign:
            _keep_sign(operator, window, estimate)
        np.copyto(result[index], estimate, where=exists)
    return result


def _coastal_weights(
    operator: Operator, valid: np.ndarray, walled_columns: int | None
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that multiplies a window by the weights that are used beside missing cells."""
    if walled_columns is None:
        return partial(operator.apply, "safe")
    from kbr_grid.remap.apply.barriers import on_one_side

    matrix = on_one_side(operator, valid, walled_columns)
    return lambda window: (matrix @ window.ravel()).reshape(operator.inside.shape)


def _keep_sign(operator: Operator, window: np.ndarray, estimate: np.ndarray) -> None:
    """Set the estimate to zero where it is negative although no cell of its stencil is, or where all are zero."""
    wrong = estimate < 0
    if (window == 0).any():
        wrong |= (operator.apply("safe", window != 0) == 0) & (estimate > 0)
    if wrong.any():
        negative = window < 0
        if negative.any():
            wrong &= operator.apply("reach", negative) == 0
        estimate[wrong] = 0
