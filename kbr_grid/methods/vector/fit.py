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
_QUARTER_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])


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
    """Invert positive definite matrices by their Cholesky factors, which takes a third of the usual time."""
    lower = np.stack([lapack.dpotri(lapack.dpotrf(matrix.T, lower=True)[0], lower=True)[0] for matrix in matrices])
    inverses = lower + lower.swapaxes(1, 2)
    np.einsum("pii->pi", inverses)[:] /= 2
    return inverses


def _differentiate_sills(
    data: Neighbourhoods, covariance: Covariance, weights: np.ndarray, duals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute Σ tr(W ∂K) and each patch's ∂K·α, by the logarithm of each sill.

    Their shapes are (2, octaves) and (2, patches, readings, octaves).
    """
    patches, k, _, places = data.directions.shape
    metric, curvatures = covariance.metric, covariance.curvatures
    lags = data.offsets.swapaxes(1, 2)[:, :, :, None] - data.offsets[:, None]
    stretched = metric @ lags
    exponents = -0.5 * (lags * stretched).sum(axis=2)[..., None] * curvatures
    gaussians = np.exp(np.maximum(exponents, -50.0))
    weights = weights.reshape(patches, k, places, k, places)
    traces, products = [], []
    for sills, turn in zip(covariance.sills, (_QUARTER_TURN, np.eye(2)), strict=True):
        directions = turn @ data.directions
        along = np.einsum("pkai,piaj->pkij", directions, stretched)
        vectors = (directions * duals.reshape(patches, k, 1, places)).sum(axis=1)
        flat = directions.swapaxes(2, 3).reshape(patches, -1, 2)
        level = (weights * (flat @ metric @ flat.swapaxes(1, 2)).reshape(weights.shape)).sum(axis=(1, 3))
        slope = -(np.einsum("pkilj,pkij->plij", weights, along) * along.swapaxes(2, 3)).sum(axis=1)
        sums = np.stack([level.ravel(), slope.ravel()]) @ gaussians.reshape(-1, curvatures.size)
        traces.append(sills * (sums[0] - curvatures * sums[1]))
        level_rows = (flat @ metric @ vectors).reshape(along.shape)
        slope_rows = along * (stretched * vectors[:, None]).sum(axis=2)[:, None]
        sums = np.concatenate([level_rows, slope_rows], axis=1).swapaxes(1, 2) @ gaussians
        product = sills * (sums[:, :, :k] - curvatures * sums[:, :, k:])
        products.append(product.swapaxes(1, 2).reshape(patches, k * places, -1))
    return np.array(traces), np.array(products)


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
