"""The regression of one step on some complete fields, with coefficients for each band.

    band_k(z) = Σ_j β_k,j · band_k(p_j) + e_k,    Var e_k = σ_k²
    β_k = prior_k + δ_k,    δ_0 ~ N(0, P),    δ_k = δ_{k-1} + N(0, CHANGE² · P)

The bands of the step and of the predictors are taken under the step's own gaps, so that the gaps distort both alike.
A fine band has thousands of values and a coarse one a handful, yet the coarse ones decide the middle of a cloud. So a
Kalman filter (Kalman, 1960) carries the coefficients from each band to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import helper, jit
from kbr_grid.methods.temporal.pyramid import Pyramid

CHANGE = 0.7
"""The change of the coefficients from one band to the next, as a share of their prior spread."""
COMMON_GAIN = 0.3
"""The prior standard deviation of a factor on all the prior's weights together."""
INDEPENDENCE = 0.4
"""The share of a band's values that count as independent."""
RIM_LIMIT = 4.0
"""A value at a gap's rim says much about its inside, so it counts in full, however little of its cell was seen. But a
band's values count as at most this many times their coverage: a few samples are no evidence on a wide band."""
PRIOR_VALUES = 2.0
"""The prior's σ² counts as this many values."""
ANCHOR_VALUES = 2.0
"""And its weights count as this many, spread over the whole region. So a few samples cannot upset a wide band."""
COEFFICIENT_FACTOR = 3.5
"""In a gap, the coefficients add this many times the variance that the filter gives them."""
ROUNDING = 1e-9
"""σ² is at least this share of what the predictors could add, which keeps the systems well conditioned."""
_TINY = 1e-14


class Fit(NamedTuple):
    coefficients: np.ndarray
    """(levels, predictors)."""
    covariance: np.ndarray
    """(levels, predictors, predictors): of the coefficients."""
    variance: np.ndarray
    """σ_k²."""


def some_cells(coverage: np.ndarray, most: int) -> np.ndarray:
    cells = np.flatnonzero(coverage > 0)
    return cells if cells.size <= most else cells[np.arange(most) * cells.size // most]


def products(
    pyramid: Pyramid, fields: np.ndarray, chosen: np.ndarray, coverage: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each level but the last: the sums of products of the bands of `fields[chosen]`, and the number of values.

    Both are scaled to independent values. At most `most` values of each band are used.
    """
    covered = [coverage[part] for part in pyramid.parts[:-1]]
    cells = [some_cells(own, most) for own in covered]
    sums = np.empty((len(cells), chosen.size, chosen.size))
    counts = np.empty(len(cells))
    for level, band in enumerate(pyramid.bands_where_seen(fields, chosen, coverage, cells)):
        own = covered[level][cells[level]]
        weights = np.ones(own.size) if level else own.astype(np.float64)
        weights *= INDEPENDENCE * min(1, RIM_LIMIT * own.sum() / max(weights.sum(), _TINY))
        weighted = band * np.sqrt(weights, dtype=np.float64)
        sums[level] = weighted @ weighted.T
        counts[level] = weights.sum()
    return sums, counts


@jit(fastmath=True)
def _invert(matrix: np.ndarray) -> None:
    """A positive definite matrix in place, by the sweep operator (Goodnight, 1979)."""
    count = len(matrix)
    row = np.empty(count)
    for k in range(count):
        pivot = 1 / max(matrix[k, k], _TINY)
        matrix[k, k] = 1
        for j in range(count):
            row[j] = matrix[k, j] * pivot
        for i in range(count):
            factor = matrix[i, k]
            matrix[i, k] = 0
            for j in range(count):
                matrix[i, j] -= factor * row[j]
        for j in range(count):
            matrix[k, j] = row[j]


@helper
def _squares(sums: np.ndarray, prior: np.ndarray, departure: np.ndarray) -> float:
    """The sum of the squared residuals with the coefficients prior + departure."""
    total = sums[-1, -1]
    for i in range(prior.size):
        across = -2 * sums[i, -1]
        for j in range(prior.size):
            across += sums[i, j] * (prior[j] + departure[j])
        total += (prior[i] + departure[i]) * across
    return max(total, 0.0)


@jit
def _update(
    sums: np.ndarray,
    values: float,
    whole: np.ndarray,
    prior_variance: float,
    prior: np.ndarray,
    departure: np.ndarray,
    covariance: np.ndarray,
) -> float:
    """One band's step of the filter, on δ and its covariance in place. It gives σ²."""
    count = prior.size
    least = _TINY
    for i in range(count):
        least += ROUNDING * covariance[i, i] * (sums[i, i] + whole[i, i])
    precision = covariance.copy()
    _invert(precision)
    before = np.zeros(count)
    slope = np.empty(count)
    for i in range(count):
        slope[i] = sums[i, -1]
        for j in range(count):
            before[i] += precision[i, j] * departure[j]
            slope[i] -= sums[i, j] * prior[j]
            precision[i, j] += ANCHOR_VALUES * whole[i, j] / (prior_variance + least)

    unexplained = _squares(sums, prior, departure)
    for _ in range(2):  # σ² and the coefficients in turn, as in expectation-maximisation
        noise = (unexplained + PRIOR_VALUES * prior_variance) / (values + PRIOR_VALUES) + least
        for i in range(count):
            for j in range(count):
                covariance[i, j] = precision[i, j] + sums[i, j] / noise
        _invert(covariance)
        unexplained = 0.0
        for i in range(count):
            departure[i] = 0
            for j in range(count):
                departure[i] += covariance[i, j] * (before[j] + slope[j] / noise)
                unexplained += covariance[i, j] * sums[i, j]
        unexplained = max(unexplained, 0.0) + _squares(sums, prior, departure)
    return (unexplained + PRIOR_VALUES * prior_variance) / (values + PRIOR_VALUES)


def fitted(
    sums: np.ndarray, counts: np.ndarray, prior: np.ndarray, spread: np.ndarray, variance: np.ndarray, whole: np.ndarray
) -> Fit:
    """From `products` whose last field is the step.

    `spread` and `variance` are the prior's √diag P and σ_k². `whole` has the mean products of the predictors' bands.
    """
    levels, count = prior.shape
    fit = Fit(prior.copy(), np.zeros((levels, count, count)), variance.copy())
    departure = np.zeros(count)
    fresh = np.diag(spread**2) + COMMON_GAIN**2 * prior[:, :, None] * prior[:, None]
    fresh[1:] *= CHANGE**2
    for level in range(levels - 1):
        covariance = fit.covariance[level]
        np.add(fresh[level], fit.covariance[level - 1] if level else 0, out=covariance)
        evidence = (sums[level], counts[level], whole[level], variance[level])
        fit.variance[level] = _update(*evidence, prior[level], departure, covariance)
        fit.coefficients[level] += departure
    return fit
