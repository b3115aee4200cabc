"""The paper's four measures of error."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

MEASURES = ("l1", "rmse", "linf", "r2")


def error_measures(estimate: ArrayLike, truth: ArrayLike) -> dict[str, float]:
    """Score an estimate on the cells where both it and the truth are finite.

    Returns the mean absolute error `l1`, `rmse` and the largest absolute error `linf`, all in the values' units
    (the paper's tables divide RMSE by the largest absolute truth), and the coefficient of determination `r2`.
    All are NaN if no cell can be scored, and `r2` is NaN if the truth is constant.
    """
    estimate, truth = np.asarray(estimate, dtype=np.float64), np.asarray(truth, dtype=np.float64)
    if estimate.shape != truth.shape:
        raise ValueError(f"The estimate has shape {estimate.shape} and the truth {truth.shape}; they must be the same.")
    scored = np.isfinite(estimate) & np.isfinite(truth)
    if not scored.any():
        return dict.fromkeys(MEASURES, np.nan)
    truth = truth[scored]
    miss = np.abs(estimate[scored] - truth)
    mean_square = float(np.mean(miss**2))
    variance = float(truth.var()) if np.ptp(truth) > 0 else 0.0
    return {
        "l1": float(miss.mean()),
        "rmse": mean_square**0.5,
        "linf": float(miss.max()),
        "r2": 1 - mean_square / variance if variance > 0 else np.nan,
    }
