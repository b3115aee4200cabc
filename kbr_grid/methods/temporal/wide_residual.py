"""The wide scales of a step's residual, by simple kriging of its block means.

Ordinary kriging carries the samples' mean residual to any distance. That is right if the whole step is warmer than its
background, and wrong if a few samples in one corner happen to be. The variances σ_k² of the residual's bands tell the
two apart. They make the covariance

    C(d) = Σ_k σ_k² · exp(-d² / (2 · 4^k)),

in which the last term, that of the step's mean, is constant. Bands that are finer than the blocks count as noise.

Now and then a whole step departs far more than the others do, as when a front passes. So samples that contradict the
variance of the mean widen it. A few samples may instead be an undetected cloud, so the estimate follows them only as
they grow in number, and the standard error allows for either case.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.methods.temporal.pyramid import Pyramid

MOST_BLOCKS = 300
"""The blocks are the cells of the finest level that has at most this many."""
SURPRISE = 2.5
"""The variance of the mean is widened until the samples' mean lies within this many standard deviations of 0."""
CONVINCING_SAMPLES = 100
"""With this many samples, the estimate takes half of the change that the widening makes."""
WIDENING_ERROR = 0.5
"""This share of the whole change is added to the standard error."""
_TINY = 1e-30


class WideResidual(NamedTuple):
    """The kriged residual and its variance, on the cells of the step."""

    mean: np.ndarray
    variance: np.ndarray
    unexplained: np.ndarray
    """The variance as a share of that of the wide bands without the mean, and at most 1."""
    fine_variance: float
    """The variance of the bands that are finer than the blocks, and so are left out."""


def _widen_mean(missed: np.ndarray, pull: float, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """Return what a wider variance of the mean adds to the estimate and to its variance.

    The samples' generalised least squares mean is pull / precision, and has the variance 1 / precision. `missed` is 1
    less the sum of each target's kriging weights.
    """
    shrinkage = max(1 - SURPRISE**2 * precision / (pull**2 + _TINY), 0)
    change = shrinkage * missed * pull / precision
    return change, shrinkage * missed**2 / precision + (WIDENING_ERROR * change) ** 2


def krige_wide_residual(
    pyramid: Pyramid, residual: np.ndarray, weights: np.ndarray, variances: np.ndarray
) -> WideResidual:
    """Krige a residual that is known where its weights are positive, and whose bands have these variances."""
    from scipy.linalg import solve_triangular

    level = int(np.argmax(pyramid.sizes <= MOST_BLOCKS))
    shape = pyramid.shapes[level]
    rows, columns = np.nonzero(weights)
    blocks, weight = (rows >> level) * shape[1] + (columns >> level), weights[rows, columns].astype(np.float64)
    counts = np.bincount(blocks, weight)
    occupied = np.flatnonzero(counts)
    counts = counts[occupied]
    y, x, means = (
        np.bincount(blocks, weight * column)[occupied] / counts for column in (rows, columns, residual[rows, columns])
    )

    first = max(level - 1, 0)
    total = float(variances[first:].sum()) + _TINY

    def covariance(from_y: np.ndarray, from_x: np.ndarray) -> np.ndarray:
        squares = (from_y[:, None] - y) ** 2 + (from_x[:, None] - x) ** 2
        summed = np.full(squares.shape, variances[-1])
        correlation = np.exp(-0.5 * squares / 4.0 ** (len(variances) - 2))
        for variance in variances[first:-1][::-1]:
            summed += variance * correlation
            correlation = np.maximum(correlation, 1e-30) ** 2
            correlation *= correlation
        return summed

    noise = 1e-6 * total / np.minimum(counts, 1)
    for fine in range(first):
        noise += variances[fine] / np.maximum(counts / 4.0 ** (fine + 1), np.minimum(counts, 1))
    factor = np.linalg.cholesky(covariance(y, x) + np.diag(noise))
    centres = (np.indices(shape).reshape(2, -1) + 0.5) * 2**level - 0.5
    sides = np.column_stack([covariance(*centres).T, means, np.ones(means.size)])
    solved = solve_triangular(factor, sides, lower=True, check_finite=False)
    cross, values, ones = solved[:, :-2], solved[:, -2], solved[:, -1]
    variance = np.maximum(total - (cross**2).sum(axis=0), 0)
    unexplained = pyramid.expand(variance, level) / np.float32(max(total - variances[-1], 1e-6 * total, _TINY))
    change, added_variance = _widen_mean(1 - ones @ cross, float(ones @ values), float(ones @ ones))
    return WideResidual(
        pyramid.expand(values @ cross + change * counts.sum() / (counts.sum() + CONVINCING_SAMPLES), level),
        pyramid.expand(variance + added_variance, level),
        np.minimum(unexplained, 1),
        variances[:first].sum(),
    )
