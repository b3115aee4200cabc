"""One step of the Kalman filter that carries a regression's coefficients from band to band.

    Cov[δ] = (C⁻¹ + A + XᵀX / σ²)⁻¹,    δ = Cov[δ] · (C⁻¹ δ_before + Xᵀ(z - X · prior) / σ²)
    σ² = (|z - X (prior + δ)|² + tr(Cov[δ] XᵀX) + PRIOR_VALUES · σ²_prior) / (values + PRIOR_VALUES)

δ is the coefficients' departure from their prior mean, and C is its covariance before this band is seen. A holds δ
near 0. σ² and δ are estimated in turn, as in expectation-maximisation. `regression` states the model.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core.jit import jit

PRIOR_VALUES = 2.0
"""The prior's σ² counts as this many values."""
ANCHOR_VALUES = 2.0
"""The prior's weights count as this many values spread over the whole field, so a few samples cannot upset a band."""
ITERATIONS = 2
"""σ² and the coefficients are each estimated this many times in each band."""
ROUNDING = 1e-9
"""σ² is at least this share of what the predictors could add, which keeps the systems well conditioned."""
_TINY = 1e-14


@jit(fastmath=True, no_cpython_wrapper=True)
def _invert(matrix: np.ndarray, pivot_row: np.ndarray) -> None:
    """Invert a positive definite matrix in place by Gauss-Jordan elimination, which needs no pivoting for it."""
    size = len(matrix)
    for pivot in range(size):
        reciprocal = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        for j in range(size):
            pivot_row[j] = matrix[pivot, j] * reciprocal
        for i in range(size):
            factor = matrix[i, pivot]
            matrix[i, pivot] = 0
            for j in range(size):
                matrix[i, j] -= factor * pivot_row[j]
        for j in range(size):
            matrix[pivot, j] = pivot_row[j]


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
    work: np.ndarray,
) -> None:
    """Update δ and its covariance at each node in place, and store σ² in `variances`.

    `sums` has each node's products of the predictors and, last, of the target. `overall` has the predictors' mean
    products over the whole field. `work` has three rows more than that.
    """
    size = prior.size
    precision, before, slope, spare = work[:size], work[size], work[size + 1], work[size + 2]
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
