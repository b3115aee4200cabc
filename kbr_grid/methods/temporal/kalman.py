"""One step of the Kalman filter that carries a regression's coefficients from band to band.

    Cov[δ] = (C⁻¹ + A + XᵀX / σ²)⁻¹,    δ = Cov[δ] · (C⁻¹ δ_before + Xᵀ(z - X · prior) / σ²)
    σ² = (|z - X (prior + δ)|² + tr(Cov[δ] XᵀX) + PRIOR_VALUES · σ²_prior) / (values + PRIOR_VALUES)

δ is the coefficients' departure from their prior mean, and C is its covariance before this band is seen. A holds δ
near 0. σ² and δ are estimated in turn, as in expectation-maximisation. `regression` states the model.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core.jit import jit
from kbr_grid.core.simd import HALF, load_half, store_half

PRIOR_VALUES = 2.0
"""The prior's σ² counts as this many values."""
ANCHOR_VALUES = 2.0
"""The prior's weights count as this many values spread over the whole field, so a few samples cannot upset a band."""
ITERATIONS = 2
"""σ² and the coefficients are each estimated this many times in each band."""
ROUNDING = 1e-9
"""σ² is at least this share of what the predictors could add, which keeps the systems well conditioned."""
_TINY = 1e-14
_ONE = np.uint64(1)


@jit(fastmath=True, no_cpython_wrapper=True)
def _invert(matrix: np.ndarray, padded: np.ndarray) -> None:
    """Invert a positive definite matrix in place, by sweeping its lower triangle on each pivot (Goodnight, 1979).

    `padded` has one row more than the matrix, and its rows fill whole vectors.
    """
    size, vectors = np.uint64(len(matrix)), padded.shape[1] // HALF
    column = padded[size]
    for i in range(size):
        for j in range(i + _ONE):
            padded[i, j] = matrix[i, j]
    for pivot in range(size):
        for j in range(size):
            column[j] = padded[max(j, pivot), min(j, pivot)]
        reciprocal = 1 / column[pivot]
        for i in range(size):
            factor, first = column[i] * reciprocal, np.int64(i) * vectors
            for part in range(np.int64(i) // HALF + 1):
                store_half(padded, first + part, load_half(padded, first + part) - factor * load_half(column, part))
        for j in range(size):
            padded[max(j, pivot), min(j, pivot)] = column[j] * reciprocal
        padded[pivot, pivot] = -reciprocal
    for i in range(size):
        for j in range(i + _ONE):
            matrix[i, j] = matrix[j, i] = -padded[i, j]


@jit(fastmath=True)
def update_nodes(
    sums: np.ndarray,
    counts: np.ndarray,
    overall: np.ndarray,
    prior: np.ndarray,
    prior_variance: float,
    departures: np.ndarray,
    covariances: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Update δ and its covariance at each node in place, and store σ² in `variances`.

    `sums` has each node's products of the predictors and, last, of the target. `overall` has the predictors' mean
    products over the whole field.
    """
    size = prior.size
    work, spare = np.empty((size + 2, size)), np.zeros((size + 1, -(-size // HALF) * HALF))
    precision, before, slope = work[:size], work[size], work[size + 1]
    for node in range(len(sums)):
        products, departure, covariance = sums[node], departures[node], covariances[node]
        least = _TINY
        for i in range(size):
            least += ROUNDING * covariance[i, i] * (products[i, i] + overall[i, i])
        anchor = ANCHOR_VALUES / (prior_variance + least)
        _invert(covariance, spare)
        for i in range(size):
            pull, cross = 0.0, products[size, i]
            for j in range(size):
                pull += covariance[i, j] * departure[j]
                cross -= products[i, j] * prior[j]
                precision[i, j] = covariance[i, j] + anchor * overall[i, j]
            before[i], slope[i] = pull, cross
        for iteration in range(ITERATIONS + 1):
            squares, trace = products[size, size], 0.0
            for i in range(size):
                fitted = -2 * products[size, i]
                for j in range(size):
                    fitted += products[i, j] * (prior[j] + departure[j])
                    trace += products[i, j] * covariance[i, j]
                squares += (prior[i] + departure[i]) * fitted
            unexplained = (squares if squares > 0 else 0.0) + (trace if iteration and trace > 0 else 0.0)
            variances[node] = (unexplained + PRIOR_VALUES * prior_variance) / (counts[node] + PRIOR_VALUES)
            if iteration == ITERATIONS:
                break
            weight = 1 / (variances[node] + least)
            for i in range(size):
                for j in range(size):
                    covariance[i, j] = precision[i, j] + weight * products[i, j]
            _invert(covariance, spare)
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += covariance[i, j] * (before[j] + weight * slope[j])
                departure[i] = total
