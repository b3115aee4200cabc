"""Fitting the vector covariance by a composite likelihood, over neighbourhoods that each hold many scales.

The objective sums over neighbourhoods of m readings z with covariance K:

    Σ [ ½ log|K| + ½ (m + ν) log(1 + zᵀK⁻¹z / ν) ]  +  ½ (θ - θ₀)ᵀ Q (θ - θ₀)

It is that of a Student process, so that each neighbourhood has an amplitude of its own. θ holds each octave's log
variance and the logit of its rotational share, the log nugget, and the anisotropy. The prior Q keeps the spectrum and
the shares smooth. Newton's method minimises it, with the average information for the Hessian (Gilmour et al., 1995).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, lapack

from kbr_grid.core.jit import jit
from kbr_grid.methods.vector.covariance import Covariance
from kbr_grid.methods.vector.neighbourhoods import Neighbourhoods

DEGREES_OF_FREEDOM = 4.0
SPECTRUM_SMOOTHNESS = 1.0
"""The precision of the second differences of the log variances."""
SHARE_SMOOTHNESS = 1.0
"""The precision of the differences between the logits of successive octaves."""
ISOTROPY = 8.0
"""The precision of each parameter of the anisotropy."""
VAGUE = 0.02
"""The precision that ties every parameter to its first guess, so that one which the data do not see stays finite."""
LEAST_NUGGET = 1e-9
"""This share of the largest covariance is added to the nugget, so that rounding cannot make a matrix indefinite."""
DAMPING = 0.3
LONGEST_STEP = 2.0
MOST_ITERATIONS = 14
TOLERANCE = 1.0
"""The search stops once a step is expected to gain less log likelihood than this."""
_DIFFERENCE = 1e-5
_FLOOR = 1e-30
"""A Gaussian is held above this, so that its fourth power is not a subnormal number, which is slow."""


def _unpack(parameters: np.ndarray) -> Covariance:
    log_variances, logits = parameters[:-3].reshape(2, -1)
    sills = np.exp(log_variances) / (1 + np.exp([-logits, logits]))
    return Covariance(sills, float(np.exp(parameters[-3])), parameters[-2:])


def add_noise(matrices: np.ndarray, covariance: Covariance, error_variance: np.ndarray) -> np.ndarray:
    """Add the nugget and the known error variances to the diagonals, in place."""
    diagonals = np.einsum("pii->pi", matrices)
    diagonals += covariance.nugget + LEAST_NUGGET * diagonals[:, :1] + error_variance
    return matrices


def _invert(matrices: np.ndarray) -> np.ndarray:
    """Invert positive definite matrices in place by their Cholesky factors, which takes a third of the usual time."""
    for matrix in matrices:
        factor = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0]
        inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        matrix[:] = inverse.T @ inverse
    return matrices


@jit(fastmath=True)
def _sum_structures(
    offsets: np.ndarray,
    directions: np.ndarray,
    weights: np.ndarray,
    duals: np.ndarray,
    curvatures: np.ndarray,
    metric: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sum each structure's covariances between each place and all others, contracted with W and with the duals.

    `out` is (patches, places, octaves, 2, 3): for the rotational and the divergent part, the term of the trace and the
    x and y of the product. Each is g · (level - curvature · slope), in the terms of `covariance`.
    """
    patches, k, _, places = directions.shape
    m_xx, m_xy, m_yy = metric[0, 0], metric[0, 1], metric[1, 1]
    work = np.empty((4, places))
    w_xx, w_xy, w_yy, g = work[0], work[1], work[2], work[3]
    level, slope = np.empty((6, places)), np.empty((6, places))
    for patch in range(patches):
        x, y, a_x, a_y = offsets[patch, 0], offsets[patch, 1], duals[patch, 0], duals[patch, 1]
        for j in range(places):
            level[1, j], level[2, j] = m_yy * a_x[j] - m_xy * a_y[j], m_xx * a_y[j] - m_xy * a_x[j]
            level[4, j], level[5, j] = m_xx * a_x[j] + m_xy * a_y[j], m_xy * a_x[j] + m_yy * a_y[j]
        for i in range(places):
            for j in range(places):
                w_xx[j] = w_xy[j] = w_yy[j] = 0.0
            for first in range(k):
                d_x, d_y = directions[patch, first, 0, i], directions[patch, first, 1, i]
                for second in range(k):
                    row = weights[patch, first, i, second]
                    e_x, e_y = directions[patch, second, 0], directions[patch, second, 1]
                    for j in range(places):
                        w_xx[j] += row[j] * d_x * e_x[j]
                        w_xy[j] += row[j] * (d_x * e_y[j] + d_y * e_x[j])
                        w_yy[j] += row[j] * d_y * e_y[j]
            for j in range(places):
                h_x, h_y = x[j] - x[i], y[j] - y[i]
                p_x, p_y = m_xx * h_x + m_xy * h_y, m_xy * h_x + m_yy * h_y
                g[j] = np.exp(max(-0.5 * curvatures[-1] * (h_x * p_x + h_y * p_y), -50.0))
                level[0, j] = m_yy * w_xx[j] - m_xy * w_xy[j] + m_xx * w_yy[j]
                level[3, j] = m_xx * w_xx[j] + m_xy * w_xy[j] + m_yy * w_yy[j]
                slope[0, j] = p_y * p_y * w_xx[j] - p_x * p_y * w_xy[j] + p_x * p_x * w_yy[j]
                slope[3, j] = p_x * p_x * w_xx[j] + p_x * p_y * w_xy[j] + p_y * p_y * w_yy[j]
                across, along = p_y * a_x[j] - p_x * a_y[j], p_x * a_x[j] + p_y * a_y[j]
                slope[1, j], slope[2, j] = p_y * across, -p_x * across
                slope[4, j], slope[5, j] = p_x * along, p_y * along
            for octave in range(curvatures.size - 1, -1, -1):
                curvature = curvatures[octave]
                for part in range(2):
                    term = 3 * part
                    trace = u = v = 0.0
                    for j in range(places):
                        trace += g[j] * (level[term, j] - curvature * slope[term, j])
                        u += g[j] * (level[term + 1, j] - curvature * slope[term + 1, j])
                        v += g[j] * (level[term + 2, j] - curvature * slope[term + 2, j])
                    out[patch, i, octave, part, 0] = trace
                    out[patch, i, octave, part, 1], out[patch, i, octave, part, 2] = u, v
                for j in range(places):  # The next narrower structure is the fourth power of this one.
                    g[j] = max((g[j] * g[j]) * (g[j] * g[j]), _FLOOR)


def _differentiate_sills(
    data: Neighbourhoods, covariance: Covariance, weights: np.ndarray, duals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute Σ tr(W ∂K) and each patch's ∂K·α, by the logarithm of each sill.

    Their shapes are (2, octaves) and (2, patches, readings, octaves).
    """
    patches, k, _, places = data.directions.shape
    vectors = (data.directions * duals.reshape(patches, k, 1, places)).sum(axis=1)
    sums = np.empty((patches, places, covariance.sills.shape[1], 2, 3))
    weights = weights.reshape(patches, k, places, k, places)
    _sum_structures(data.offsets, data.directions, weights, vectors, covariance.curvatures, covariance.metric, sums)
    trace, u, v = sums.transpose(4, 3, 0, 1, 2) * covariance.sills[:, None, None]
    products = u[:, :, None] * data.directions[:, :, 0, :, None] + v[:, :, None] * data.directions[:, :, 1, :, None]
    return trace.sum(axis=(1, 2)), products.reshape(2, patches, k * places, -1)


def _score(data: Neighbourhoods, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the gradient of the negative log likelihood, and its average information."""
    covariance = _unpack(parameters)
    signal = covariance.among(data.offsets, data.directions)
    inverses = _invert(add_noise(signal.copy(), covariance, data.error_variance))
    duals = np.einsum("pij,pj->pi", inverses, data.values)
    energy = DEGREES_OF_FREEDOM + np.einsum("pi,pi->p", duals, data.values)
    precision = (DEGREES_OF_FREEDOM + duals.shape[1]) / energy
    weights = inverses - (precision[:, None] * duals)[:, :, None] * duals[:, None]

    by_sill, sill_products = _differentiate_sills(data, covariance, weights, duals)
    rotational, divergent = covariance.sills / covariance.sills.sum(axis=0)
    traces = [by_sill.sum(axis=0), by_sill[0] * divergent - by_sill[1] * rotational]
    products = [sill_products.sum(axis=0), sill_products[0] * divergent - sill_products[1] * rotational]
    traces.append([covariance.nugget * np.einsum("pii->", weights)])
    products.append(covariance.nugget * duals[..., None])
    for step in _DIFFERENCE * np.eye(2):
        change = replace(covariance, anisotropy=covariance.anisotropy + step).among(data.offsets, data.directions)
        change -= signal
        traces.append([np.vdot(weights, change) / _DIFFERENCE])
        products.append(change @ duals[..., None] / _DIFFERENCE)

    columns = np.concatenate(products, axis=2)
    pulls = np.einsum("pij,pi->pj", columns, duals)
    information = np.tensordot(precision, columns.swapaxes(1, 2) @ inverses @ columns, axes=1)
    information -= (pulls.T * (precision / energy)) @ pulls
    return np.concatenate(traces) / 2, information / 2


def _guess_parameters(data: Neighbourhoods, octaves: int) -> np.ndarray:
    """Guess equal shares, and a power law through the variance within the neighbourhoods."""
    lag = np.median(np.linalg.norm(data.offsets - np.median(data.offsets, axis=2, keepdims=True), axis=1))
    rise = np.arange(octaves) - np.log2(max(lag, 1.0))
    log_variances = np.log(np.mean(data.values**2) / 2 + 1e-12) + np.minimum(2.0 * rise, 0.0)
    return np.concatenate([log_variances, np.zeros(octaves), [log_variances[0] - 2.0, 0.0, 0.0]])


def fit_covariance(data: Neighbourhoods, octaves: int) -> Covariance:
    """Fit this many octaves to some neighbourhoods."""
    bends, steps = np.diff(np.eye(octaves), 2, axis=0), np.diff(np.eye(octaves), axis=0)
    prior = block_diag(SPECTRUM_SMOOTHNESS * bends.T @ bends, SHARE_SMOOTHNESS * steps.T @ steps, 0, ISOTROPY, ISOTROPY)
    prior += VAGUE * np.eye(len(prior))
    parameters = guess = _guess_parameters(data, octaves)
    for _ in range(MOST_ITERATIONS):
        gradient, information = _score(data, parameters)
        gradient += prior @ (parameters - guess)
        step = np.linalg.solve(information + prior + DAMPING * np.eye(len(prior)), gradient)
        parameters = parameters - step / max(1.0, np.abs(step).max() / LONGEST_STEP)
        if gradient @ step / 2 < TOLERANCE:
            break
    return _unpack(parameters)
