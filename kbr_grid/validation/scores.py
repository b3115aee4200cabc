"""The scores of several estimates on the same cells, for `compare` and the dashboard."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbr_grid.core import angles, scoring

Scores = dict[str, float]


def score_slice(
    trials: np.ndarray, truth: np.ndarray, cells: np.ndarray, period: float | None = None
) -> tuple[np.ndarray, np.ndarray, list[Scores]]:
    """The cells that count, the errors there and NaN elsewhere, and the scores of (methods, rows, columns) estimates.

    Of `cells`, those count that no method leaves empty. With a `period`, errors run the shorter way round.
    """
    cells = cells & ~np.isnan(trials).any(axis=0)
    known = truth[cells].astype(np.float64)
    estimates = trials[:, cells].astype(np.float64)
    if period and known.size:
        # Unwrapped about their mean direction, the angles have the variance that R² compares with.
        cosine, sine = angles.components(known, period)
        mean = angles.direction(cosine.mean(), sine.mean(), period)
        known = mean + angles.difference(known, mean, period)
        estimates = known + angles.difference(estimates, known, period)
    errors = np.full_like(trials, np.nan)
    errors[:, cells] = estimates - known
    return cells, errors, [scoring.scores(estimate, known) for estimate in estimates]


def pooled_scores(slices: Sequence[Scores], period: float | None = None) -> Scores:
    """One method's scores on several slices, taken together."""
    scored = [one for one in slices if one["cells"]]
    if period and scored:
        first = scored[0]["mean"]
        scored = [one | {"mean": first + angles.difference(one["mean"], first, period)} for one in scored]
    return scoring.pooled(scored)
