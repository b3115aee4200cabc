"""The variance of a background's error that the kriging of the residual cannot know of.

Kriging learns the residual's size at the step's own samples. Four things are added, in each band that those samples
leave uncovered:

- pᵀ Cov[β] p, since the coefficients were fitted to the same samples;
- the excess of U_k(x) = 1 / (1 / variance_k + Σ_s coverage_s,k(x)² / (2 γ_k(lag_s))) over its mean at the samples. It
  is what the other steps leave open, and is large where none that is near in time saw the cell;
- the excess of A_k(x) over its mean at the samples, where A_k is γ_k to the nearest step that saw the cell. U_k takes
  the steps for independent, and so misses how stale a background is under a cloud that has stayed for many steps;
- σ_k² itself, if the samples are too few for kriging to learn it. It is scaled by how much the nearest steps differ
  from each other around each cell.

With `denoise`, the noise that the background takes from the other steps is added too. Kriging takes it for the step's
own, and of the finest band's σ² it is the share s / (1 + s), where s is the sum of the squared weights on those steps.

Where no step has a sample, the background is itself interpolated. What it removes from band k elsewhere is added
back there, times d² / (d² + 4^k), where d is the distance to the nearest sample of any step.

The bands' errors are neither normal nor independent, so the factors on these terms were set by the coverage of ±1.96
standard errors on real cloudy series.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from kbr_grid.methods.temporal.predictors import Regression
from kbr_grid.methods.temporal.regression import COEFFICIENT_FACTOR, interpolate
from kbr_grid.methods.temporal.steps import Step, decode

UNSEEN_FACTOR = 0.7
STALE_FACTOR = 1.5
UNLEARNT_FACTOR = 1.8
"""Neighbouring bands are correlated, so the sum of their variances falls short of the whole variance by about this."""
FEW_SAMPLES = 10
"""With this many samples, the last term is halved."""
WELL_SEEN = 0.25
"""For a step with no sample, this quantile of U stands for its mean at the samples."""
SUPPORTING_STEPS = 16
"""U is summed over this many steps, those with the least γ."""
ACTIVITY_STEPS = 4
ACTIVITY_LEVEL = 3
"""The local size of the change is measured among that many nearest steps, and smoothed on this level."""
LEAST_ACTIVITY = 0.4
"""Where those steps do not differ at all, σ_k² is multiplied by this."""
_TINY = 1e-20


def _activity(others: Sequence[Step], offsets: np.ndarray, unit: float) -> np.ndarray | float:
    """Return a smooth field with a mean of about 1, which is large where the nearest steps differ much."""
    pyramid = others[0].pyramid
    nearest = [others[k] for k in np.sort(np.argsort(np.abs(offsets), kind="stable")[:ACTIVITY_STEPS])]
    sums = np.zeros((2, *pyramid.shape), np.float32)
    for first, second in pairwise(nearest):
        change = np.subtract(*(step.bands.row * np.float32(step.bands.scale / unit) for step in (second, first)))
        weights = decode(pyramid.level(first.codes, 0)) * decode(pyramid.level(second.codes, 0))
        sums += weights * pyramid.collapse(change) ** 2, weights
    if sums[0].sum() < _TINY:
        return 1.0
    level = min(ACTIVITY_LEVEL, len(pyramid.shapes) - 1)
    squares, weights = (pyramid.level(pyramid.means(field), level) for field in sums)
    ratio = (squares * (sums[1].sum() / sums[0].sum()) + 0.3) / (weights + 0.3)
    return LEAST_ACTIVITY + (1 - LEAST_ACTIVITY) * pyramid.expand(ratio, level)


def _excess(field: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Return how far a band's variance exceeds its mean at the samples, which kriging has learnt."""
    total = float(coverage.sum())
    return np.maximum(field - (float(field @ coverage) / total if total else np.quantile(field, WELL_SEEN)), 0)


def _never_seen_variance(steps: Sequence[Step], fitted: Regression) -> np.ndarray:
    """Return the variance that is added at the cells that none of these steps saw."""
    from scipy.ndimage import distance_transform_edt

    pyramid = steps[0].pyramid
    never = reduce(np.maximum, (pyramid.level(step.codes, 0) for step in steps)) == 0
    squares = distance_transform_edt(never)[never] ** 2
    removed = np.maximum(fitted.prior.band_variance - fitted.fit.variance.mean(axis=(1, 2)), 0)[:-1]
    field = np.zeros(pyramid.shape, np.float32)
    field[never] = sum(variance * squares / (squares + 4.0**level) for level, variance in enumerate(removed))
    return field


def added_variance(
    target: Step, others: Sequence[Step], offsets: np.ndarray, fitted: Regression, depth: np.ndarray, denoise: bool
) -> np.ndarray:
    """Return the variance as a field, in the regression's unit squared. `depth` is the distance to a sample."""
    pyramid, fit, prior = target.pyramid, fitted.fit, fitted.prior
    coverage = target.coverage()
    uncovered, added = np.ones(pyramid.size, np.float32), np.zeros(pyramid.size, np.float32)
    depths = pyramid.means(depth)
    for level, part in enumerate(pyramid.parts[:-1]):
        variance, variogram = float(prior.band_variance[level]) + _TINY, prior.variogram[level]
        support, unseen = np.ones((2, pyramid.sizes[level]), np.float32)
        staleness = np.zeros_like(support)
        order = np.argsort(variogram, kind="stable")[:SUPPORTING_STEPS]
        for k, rise in zip(order, np.diff(variogram[order], append=variogram[order[-1]]).tolist(), strict=True):
            seen = decode(others[k].codes[part])
            support += float(variance / (2 * variogram[k] + 1e-6 * variance)) * seen**2
            unseen *= 1 - seen
            staleness += rise * unseen
        hidden = depths[part] ** 2 / (depths[part] ** 2 + 4.0**level) if target.share else 1.0
        unknown = UNSEEN_FACTOR * _excess(variance / support, coverage[part])
        added[part] = hidden * (unknown + STALE_FACTOR * _excess(staleness, coverage[part]))
        uncovered[part] -= np.minimum(coverage[part] * 2.0**level, 1)
    total = pyramid.collapse(added + COEFFICIENT_FACTOR * fit.coefficient_variance * uncovered)
    total += UNLEARNT_FACTOR * _never_seen_variance([target, *others], fitted)

    unlearnt = UNLEARNT_FACTOR / (1 + (target.share * pyramid.sizes[0] / FEW_SAMPLES) ** 2)
    if unlearnt > 1e-3:
        bands = interpolate(pyramid, fit.variance) * uncovered
        bands[-1] = 0
        total += unlearnt * (
            pyramid.collapse(bands) * _activity(others, offsets, fitted.unit) + fit.variance[-1].mean()
        )
    if denoise:
        weights = fit.coefficients[0, ..., : len(others)] + fit.coefficients[0, ..., len(others), None] / len(others)
        squares = (weights**2).sum(axis=-1)
        noise = np.zeros_like(fit.variance)
        noise[0] = fit.variance[0] * squares / (1 + squares)
        total += pyramid.level(interpolate(pyramid, noise), 0)
    return np.maximum(total, 0)
