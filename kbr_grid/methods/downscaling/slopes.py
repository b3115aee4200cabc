"""How a field's detail follows that of its covariates, judged on the coarse cells.

Detail is a cell's difference from its four neighbours, so that a large-scale trend that the field happens to share
with a covariate has no say. With the field's detail d and the covariates' details X, scaled to unit variance, the
global slopes b are least squares with a prior variance of its own for each covariate (automatic relevance
determination; Tipping, 2001), which takes an unrelated covariate to 0. The local slopes are

    β(s) = b + (Σ w X Xᵀ + λ I)⁻¹ Σ w X (d - Xᵀ b),

with a Gaussian window w around s: geographically weighted regression, shrunk to the global slopes. The window's width
and λ are chosen by cross-validation that leaves out the 3 × 3 cells around each cell.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kbr_grid.methods.downscaling.subdivision import Closed, filter_modes

WINDOWS = (1.25, 3.0)
"""The standard deviations of w that are tried, in coarse cells."""
SHRINKAGES = (3.0, 1.0, 0.3, 0.08)
"""The values of λ that are tried, for a window whose weights sum to 1."""
CELLS_PER_SAMPLE = 3.0
"""Details of neighbouring cells are correlated, so that this many count as one independent sample."""
RELEVANCE_ROUNDS = 20
CONSTANT = 1e-6
"""A covariate has no detail if that is under this share of its values, as rounding in single precision is."""
NOISE_LINES = 100
"""About this many rows and columns of a covariate are enough to measure its noise."""
_CROSS = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])


class Slopes(NamedTuple):
    """`local` is (covariates, rows, columns), and `overall` holds the global slopes, both in the covariates' units."""

    local: np.ndarray
    overall: np.ndarray
    variances: np.ndarray
    """The error variance of each covariate's local slopes."""
    unexplained: float
    """The share of the variance of the field's detail that the covariates do not predict."""


def detail_of(values: np.ndarray, known: np.ndarray, closed: Closed) -> np.ndarray:
    """Return the second differences along y and x added up. Each counts only where its three cells are `known`."""
    marked = np.where(known, values, np.nan)
    along_y, along_x = (
        np.nan_to_num(
            ndimage.correlate1d(marked, [-1.0, 2, -1], axis, mode="wrap" if wraps else "constant", cval=np.nan)
        )
        for axis, wraps in enumerate(closed)
    )
    return along_y + along_x


def measure_noise(covariate: np.ndarray) -> float:
    """Estimate the variance of the white noise in a fine field, which may have missing cells.

    The mean squared second difference at the lag h is 6 · noise + c · h^α, which is solved from the lags 1, 2 and 4.
    """
    lines = [part[:: len(part) // NOISE_LINES + 1].astype(np.float64) for part in (covariate, covariate.T)]
    means = []
    for lag in (1, 2, 4):
        steps = np.concatenate([(a[:, 2 * lag :] - 2 * a[:, lag:-lag] + a[:, : -2 * lag]).ravel() for a in lines])
        means.append(np.nansum(steps**2) / max(np.isfinite(steps).sum(), 1))
    first, second = np.maximum(np.diff(means), 0)
    signal = first**2 / max(second - first, first / 2) if first else 0.0  # The limit holds α above 0.6.
    return float(max(means[0] - signal, 0) / 6)


def _global_slopes(
    gram: np.ndarray, moments: np.ndarray, variance: float, samples: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and their error variances, from the mean products X Xᵀ, X d and d²."""
    identity = np.eye(len(gram))
    slopes = np.linalg.solve(gram + 1e-9 * identity, moments)
    noise = max(variance - slopes @ moments, 1e-12 * variance) / max(samples - len(gram), 1)
    prior = np.full(len(gram), variance)
    for _ in range(RELEVANCE_ROUNDS):
        inverse = np.linalg.inv(gram + identity * (noise / prior + 1e-9))
        slopes = inverse @ moments
        prior = slopes**2 + noise * inverse.diagonal()
    return slopes, noise * inverse.diagonal()


def _windowed(products: np.ndarray, width: float, closed: Closed) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of (rows, columns, ...) under a Gaussian window, with and without its middle 3 × 3 cells."""
    kernel = np.exp(-0.5 * (np.arange(-int(3 * width), int(3 * width) + 1) / width) ** 2)
    kernel /= kernel.sum()
    sums = []
    for weights in (kernel, kernel[kernel.size // 2 - 1 : kernel.size // 2 + 2]):
        total = products
        for axis, mode in enumerate(filter_modes(closed)):
            total = ndimage.correlate1d(total, weights, axis, mode=mode.replace("reflect", "constant"))
        sums.append(total)
    return sums[0], (sums[0] - sums[1]) / (1 - weights.sum() ** 2)


def _solve(grams: np.ndarray, moments: np.ndarray, shrinkage: float) -> np.ndarray:
    if moments.shape[-1] == 1:
        return moments / (grams[..., 0] + shrinkage)
    return np.linalg.solve(grams + shrinkage * np.eye(moments.shape[-1]), moments[..., None])[..., 0]


def fit_slopes(values: np.ndarray, covariates: np.ndarray, known: np.ndarray, closed: Closed) -> Slopes:
    """Fit the slopes of a coarse field on its (covariates, rows, columns), from the cells that are `known`."""
    target = detail_of(values, known, closed)
    details = np.stack([detail_of(covariate, known, closed) for covariate in covariates], axis=-1)
    count = np.count_nonzero(details.any(axis=-1))
    scales = np.sqrt(np.square(details).sum(axis=(0, 1)) / max(count, 1))
    varies = scales > CONSTANT * np.abs(covariates[:, known]).max(axis=1, initial=0)
    inverse_scales = np.divide(1, scales, out=np.zeros_like(scales), where=varies)
    details *= inverse_scales
    target *= details.any(axis=-1)
    if count <= len(covariates) or not target.any():
        overall = np.where(varies & (count > len(covariates)), 0.0, np.nan)
        return Slopes(np.zeros(covariates.shape), overall, np.zeros(len(covariates)), 1.0)

    variance = np.square(target).sum() / count
    grams = details[..., :, None] * details[..., None, :]
    moments = np.einsum("ijk,ij->k", details, target) / count
    overall, variances = _global_slopes(grams.sum(axis=(0, 1)) / count, moments, variance, count / CELLS_PER_SAMPLE)
    residual = target - details @ overall
    least_error = np.square(residual).sum()
    departures = np.zeros(details.shape)
    sums = {
        width: (_windowed(grams, width, closed), _windowed(details * residual[..., None], width, closed))
        for width in WINDOWS
    }
    for width, shrinkage in product(WINDOWS, SHRINKAGES):
        (gram, gram_without), (moment, moment_without) = sums[width]
        error = np.square(residual - (details * _solve(gram_without, moment_without, shrinkage)).sum(axis=-1)).sum()
        if error < least_error:
            least_error, departures = error, _solve(gram, moment, shrinkage)
    local = np.moveaxis((overall + departures) * inverse_scales, -1, 0)
    overall = np.where(varies, overall * inverse_scales, np.nan)
    return Slopes(local, overall, variances * inverse_scales**2, min(least_error / count / variance, 1.0))
