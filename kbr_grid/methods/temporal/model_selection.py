"""Whether the other steps help, as judged on samples that are held out under the step's own gaps, moved.

A trial kriges those samples twice: from the step's other samples alone, and with a background that was fitted without
them. One trial is noisy, so each step goes by the mean log ratio of the errors in all the trials of its block, each
weighted by its precision and by how near the depth of its gaps is to the step's own. The prior is the ratio that the
regression leads one to expect. The trials matter most on a very smooth field, where a background only roughens what
kriging would get almost exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kbr_grid.core.samples import place, scattered
from kbr_grid.core.space import Space
from kbr_grid.methods import choice
from kbr_grid.methods.model import Targets
from kbr_grid.methods.settings import Settings

SCORED = 300
"""At most this many of the held-out samples are estimated."""
DEPTH_TOLERANCE = 0.7
"""The standard deviation of the kernel that weighs the trials, in the log of the depth."""
EXPECTATION_VARIANCE = 0.07**2
"""Of the log ratio about the one that the regression expects."""
LEAST_EXPECTED = 0.7
"""The regression knows nothing of how well kriging does alone, so it may promise no smaller ratio."""
TRIAL_VARIANCE = 1.2
"""Of a trial's log ratio, times its independent samples. Those within one depth of each other count as one."""
CLEAR_LOSS = 0.1
TRIAL_SCATTER = 0.2
"""The trials overrule any expectation if their mean log ratio is above CLEAR_LOSS + TRIAL_SCATTER / √trials."""
DECISIVE = 2.0
"""A ratio counts as at most this, or its inverse, so that one trial cannot outvote the rest."""
LEAST_GAIN = 0.99
"""The background is used below this ratio."""


class ValidationResult(NamedTuple):
    step: int
    depth: float
    """The mean distance from a held-out sample to one that was kept, in cells."""
    held_out: int
    error: float
    """The root mean square error with the other steps."""
    error_alone: float

    @property
    def variance(self) -> float:
        """Of the log of the ratio."""
        return TRIAL_VARIANCE / min(self.held_out / self.depth**2, SCORED)

    @property
    def ratio(self) -> float:
        if self.error_alone <= self.error / DECISIVE:
            return DECISIVE
        return max(self.error / self.error_alone, 1 / DECISIVE)


class Points(NamedTuple):
    """Samples of one step."""

    points: np.ndarray
    values: np.ndarray
    sample_error: np.ndarray | None
    covariates: np.ndarray

    def pick(self, chosen: np.ndarray) -> Points:
        error = None if self.sample_error is None else self.sample_error[chosen]
        return Points(self.points[chosen], self.values[chosen], error, self.covariates[chosen])


def kriged(given: Points, wanted: Points, space: Space, settings: Settings) -> np.ndarray:
    """The estimate at the wanted points by `auto`, from the given ones."""
    samples, _ = scattered(given.points, given.values, space, given.sample_error, given.covariates)
    targets, order = scattered(wanted.points, wanted.values, space, None, wanted.covariates)
    plain = replace(settings, standard_error=False, validate=False, robust=False, barrier=False, max_distance=None)
    model = choice.fit(choice.whole_training_set(samples, space), plain)
    estimate = np.empty(order.size)
    estimate[order] = model.predict(Targets(place(wanted.points[order], space), targets.covariates)).mean[:, 0]
    return estimate


def root_mean_square(errors: np.ndarray, weights: np.ndarray | None = None) -> float:
    largest = float(np.abs(errors).max())
    return largest * float(np.sqrt(np.average((errors / largest) ** 2, weights=weights))) if largest else 0.0


def errors_of(
    samples: Points, background: np.ndarray, dropped: np.ndarray, held: np.ndarray, space: Space, settings: Settings
) -> tuple[float, float]:
    """The error at the held-out samples with the background, and alone."""
    scored = np.flatnonzero(held)
    scored = scored[:: scored.size // SCORED + 1]
    kept = np.flatnonzero(~held)
    wanted = samples.pick(scored)
    residual = samples._replace(values=samples.values - background)
    helped = background[scored] + (1 - dropped[scored]) * kriged(residual.pick(kept), wanted, space, settings)
    if samples.values.min() >= 0:
        helped = np.maximum(helped, 0)
    alone = kriged(samples.pick(kept), wanted, space, settings)
    return root_mean_square(helped - wanted.values), root_mean_square(alone - wanted.values)


def expected_ratio(variances: np.ndarray, depth: float) -> float:
    """Of the errors with and without a background, from the variances of the bands that a gap this deep hides."""
    helped, alone = variances[:, : int(np.log2(depth)) + 2].sum(axis=1)
    return float(np.clip(np.sqrt(helped / alone), 1 / DECISIVE, DECISIVE)) if alone > 0 else 1.0


def are_trusted(depths: np.ndarray, expected: np.ndarray, trials: Sequence[ValidationResult]) -> np.ndarray:
    """Whether the background is used, for a block's steps whose gaps are this deep, with these `expected_ratio`."""
    prior = np.maximum((np.log(expected) + np.log(expected).mean()) / 2, np.log(LEAST_EXPECTED))
    if not trials:
        return prior < np.log(LEAST_GAIN)
    tried = np.log([trial.depth for trial in trials])
    ratios = np.log([trial.ratio for trial in trials])
    # Shallower gaps than any that were tried gain no more than those.
    away = np.maximum(np.log(depths), tried.min())[:, None] - tried
    nearness = np.exp(-0.5 * (away / DEPTH_TOLERANCE) ** 2)
    count = nearness.sum(axis=1)
    loses = nearness @ ratios > CLEAR_LOSS * count + TRIAL_SCATTER * np.sqrt(count)
    weights = nearness * EXPECTATION_VARIANCE / np.array([trial.variance for trial in trials])
    return ~loses & ((weights @ ratios + prior) / (weights.sum(axis=1) + 1) < np.log(LEAST_GAIN))
