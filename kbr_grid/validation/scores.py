"""The scores of several estimates on the same cells, for `compare` and the dashboard."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbr_grid.core import angles, scoring

Scores = dict[str, float]


def score_slice(
    all_estimates: np.ndarray, truth: np.ndarray, cells: np.ndarray, period: float | None = None
) -> tuple[np.ndarray, np.ndarray, list[Scores]]:
    """Score estimates of shape (methods, rows, columns). Return the scored cells, the errors and the scores.

    Only those of `cells` that no method leaves empty are scored, and the errors are NaN elsewhere. With a `period`, an
    error is the shorter way round the circle.
    """
    cells = cells & ~np.isnan(all_estimates).any(axis=0)
    true_values = truth[cells].astype(np.float64)
    estimates = all_estimates[:, cells].astype(np.float64)
    if period and true_values.size:
        # Unwrapped about their mean direction, the angles have the variance that R² compares with.
        cosine, sine = angles.components(true_values, period)
        mean = angles.direction(cosine.mean(), sine.mean(), period)
        true_values = mean + angles.difference(true_values, mean, period)
        estimates = true_values + angles.difference(estimates, true_values, period)
    errors = np.full_like(all_estimates, np.nan)
    errors[:, cells] = estimates - true_values
    return cells, errors, [scoring.scores(estimate, true_values) for estimate in estimates]


def pool_scores(slices: Sequence[Scores], period: float | None = None) -> Scores:
    """Pool one method's scores over several slices."""
    scored = [scores for scores in slices if scores["cells"]]
    if period and scored:
        first = scored[0]["mean"]
        scored = [scores | {"mean": first + angles.difference(scores["mean"], first, period)} for scores in scored]
    return scoring.pool_measures(scored)
