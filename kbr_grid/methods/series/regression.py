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

from kbr_grid.methods.series.pyramid import Pyramid

CHANGE = 0.7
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


def fitted(
    sums: np.ndarray, counts: np.ndarray, prior: np.ndarray, spread: np.ndarray, variance: np.ndarray, whole: np.ndarray
) -> Fit:
    """From `products` whose last field is the step.

    `spread` and `variance` are the prior's √diag P and σ_k². `whole` has the mean products of the predictors' bands.
    """
    levels, count = prior.shape
    fit = Fit(prior.copy(), np.zeros((levels, count, count)), variance.copy())
    identity = np.eye(count)
    departure = np.zeros(count)
    covariance = np.zeros((count, count))
    for level in range(levels - 1):
        fresh = np.diag(spread**2) + COMMON_GAIN**2 * np.outer(prior[level], prior[level])
        covariance = covariance + CHANGE**2 * fresh if level else fresh
        gram = sums[level, :-1, :-1]
        start = prior[level] + departure
        slope = sums[level, -1, :-1] - gram @ start
        squares = max(sums[level, -1, -1] - start @ (sums[level, -1, :-1] + slope), 0)
        spanned = covariance @ gram
        least = _TINY + 1e-10 * np.trace(spanned)
        anchor = ANCHOR_VALUES * whole[level] / (variance[level] + least)
        anchored = identity + covariance @ anchor
        unexplained = squares
        for _ in range(2):  # σ² and the coefficients in turn, as in expectation-maximisation
            noise = (unexplained + PRIOR_VALUES * variance[level]) / (counts[level] + PRIOR_VALUES) + least
            posterior = np.linalg.solve(anchored + spanned / noise, covariance)
            change = posterior @ (slope / noise - anchor @ departure)
            unexplained = max(squares - change @ (2 * slope - gram @ change), 0) + (posterior * gram).sum()
        departure = departure + change
        covariance = (posterior + posterior.T) / 2
        fit.coefficients[level] += departure
        fit.covariance[level] = covariance
        fit.variance[level] = (unexplained + PRIOR_VALUES * variance[level]) / (counts[level] + PRIOR_VALUES)
    return fit
