"""The variance of a background that the kriging of the residual cannot know of.

Kriging learns the residual's size at the step's own samples. Three things are added, in each band that those samples
leave uncovered:

- pᵀ Cov[β] p, since the coefficients were fitted to the same samples;
- the excess of U_k(x) = 1 / (1 / variance_k + Σ_s coverage_s,k(x)² / (2 γ_k(lag_s))) over its mean at the samples. It
  is what the other steps leave open, and is large where none that is near in time saw the cell;
- σ_k² itself, if the samples are too few for kriging to learn it.

With `denoise`, the noise that the background takes from the other steps is added too. Kriging takes it for the step's
own, and of the finest band's σ² it is the share s / (1 + s), where s is the sum of the squared weights on those steps.

The bands' errors are neither normal nor independent, so the factors on the three were set by the coverage of ±1.96
standard errors on some thirty cloudy series.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.methods.temporal.predictors import Background, CompositeState, TemporalPredictors
from kbr_grid.methods.temporal.regression import COEFFICIENT_FACTOR

UNSEEN_FACTOR = 0.7
UNLEARNT_FACTOR = 1.8
FEW_SAMPLES = 10
"""With this many, the third term is halved."""
FIRST_UNCERTAIN_LEVEL = 2
"""Finer bands have so many values that their coefficients are as good as known."""
WELL_SEEN = 0.25
"""For a step with no sample, this quantile of U stands for its mean at the samples."""
_TINY = 1e-20


def added_variance(
    library: TemporalPredictors, target: int, known: CompositeState, background: Background, denoise: bool
) -> np.ndarray:
    """A field, in the library's units squared."""
    pyramid, lags, fit = library.pyramid, library.lags, background.fit
    coverage = library.steps.coverage
    own = coverage[target]
    unlearnt = UNLEARNT_FACTOR * fit.variance / (1 + (own[pyramid.parts[0]].sum() / FEW_SAMPLES) ** 2)
    precisions = 1 / (2 * np.maximum(lags.variogram(target, known.steps), 0) + _TINY)
    added = np.zeros(pyramid.size)
    for level, part in enumerate(pyramid.parts[:-1]):
        support = precisions[level].astype(np.float32) @ coverage[known.steps, part] ** 2
        support = support + library.nothing.weights[part] / (2 * lags.covariance[level, target, target] + _TINY)
        left_open = 1 / (1 / (lags.variance[level] + _TINY) + support)
        usual = np.average(left_open, weights=own[part]) if own[-1] else np.quantile(left_open, WELL_SEEN)
        added[part] = UNSEEN_FACTOR * np.maximum(left_open - usual, 0) + unlearnt[level]
        if level >= FIRST_UNCERTAIN_LEVEL and own[-1]:
            bands = library.bands[background.slots, part]
            added[part] += COEFFICIENT_FACTOR * (fit.covariance[level] @ bands * bands).sum(axis=0)
        added[part] *= 1 - np.minimum(own[part] * 2.0**level, 1)
    added[-1] = unlearnt[-1]
    if denoise:
        steps = np.count_nonzero(background.slots < library.first_made)
        weights = fit.coefficients[0, :steps] + fit.coefficients[0, steps] / max(steps, 1)  # the composite comes next
        squares = weights @ weights
        added[-1] += fit.variance[0] * squares / (1 + squares)
    return np.maximum(pyramid.collapsed(added), 0)
