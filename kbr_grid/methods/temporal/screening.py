"""How much each sample counts in the backgrounds, given its known error and whether it looks like an outlier."""

from __future__ import annotations

import numpy as np

RADIUS = 3
"""A sample is compared with the median of those within this many cells, along its row, column and diagonals."""
OUTLYING = 6.0
"""A sample that departs by more than this many robust standard deviations is kept out of the backgrounds."""
MAD_TO_DEVIATION = 1.4826
LEAST_WEIGHT = 1e-3
ROWS_AT_ONCE = 64
"""The medians are taken over this many rows at a time, which bounds their memory."""


def _error_weights(values: np.ndarray, sample_error: np.ndarray) -> np.ndarray:
    """Return 1 for a sample of the usual error or less, and beyond that a weight inverse to its error variance."""
    errors = sample_error.astype(np.float64)
    stated = np.isfinite(errors) & np.isfinite(values)
    weights = np.ones(values.shape, np.float32)
    if stated.any():
        differences = np.abs(np.diff(values, axis=-1))
        differences = differences[np.isfinite(differences)]
        usual = np.hypot(np.median(errors[stated]), np.median(differences) if differences.size else 0.0)
        larger = stated & (errors > usual)
        weights[larger] = np.maximum((usual / errors[larger]) ** 2, LEAST_WEIGHT)
    return weights


def local_median(values: np.ndarray) -> np.ndarray:
    """Return the median of the samples within `RADIUS` cells along each cell's row, column and diagonals."""
    side = 2 * RADIUS + 1
    down, across = np.abs(np.indices((side, side)) - RADIUS)
    star = (down == across) | (down * across == 0)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, RADIUS, constant_values=np.nan), (side, side))
    medians = np.empty_like(values)
    for start in range(0, len(values), ROWS_AT_ONCE):
        near = np.sort(windows[start : start + ROWS_AT_ONCE][:, :, star], axis=-1)
        count = np.isfinite(near).sum(axis=-1, keepdims=True)
        middle = np.take_along_axis(near, np.concatenate([count // 2, (count - 1) // 2], axis=-1), axis=-1)
        medians[start : start + ROWS_AT_ONCE] = middle.mean(axis=-1)
    return medians


def outlier_limit(sizes: np.ndarray) -> float:
    """Return the limit for these absolute departures. Zeros, as on a plateau, tell nothing of their spread."""
    varied = sizes[sizes > 0]
    return OUTLYING * MAD_TO_DEVIATION * float(np.median(varied)) if varied.size else 0.0


def sample_weights(values: np.ndarray, sample_error: np.ndarray | None, robust: bool) -> np.ndarray:
    """Return the weight of each cell of one step, from 0 at its gaps to 1."""
    weights = np.isfinite(values).astype(np.float32)
    if sample_error is not None:
        weights *= _error_weights(values, sample_error)
    if robust:
        departures = np.abs(values - local_median(values))
        weights[departures > outlier_limit(departures)] = 0
    return weights
