"""The variogram in time of each spatial band, and kriging in time with it.

    γ_k(h) = ½ · mean[(band_s,k - band_r,k)²] over the pairs of steps at lag h  ≈  Σ_i sill_k,i · (1 - ρ_i(h))

The ρ_i are a nugget, exponential, Matérn 3/2 and Gaussian correlations of several ranges, and cosines for the known
cycles. The sills are fitted by weighted non-negative least squares (Cressie, 1985), so the sum is a valid model.
Lags are counted in usual intervals between steps.

A wide band has few values, and a strong cycle can hide its nugget from that fit. Kriging would then extrapolate into an
outage with large weights of both signs. So the likelihood of the steps themselves adds any nugget that is missing.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.methods.temporal.timeline import Clock

EXPONENTIAL_RANGES = (1, 3, 9, 27)
MATERN_RANGES = (1, 3, 9)
GAUSSIAN_RANGES = (3, 6)
CYCLES_OF_MEMORY = (0.7, 3, np.inf)
"""The cosines are damped over this many periods."""
HARMONICS = (1, 2)
CLASSES_PER_OCTAVE = 6
PHASE_CLASSES = 12
"""Pairs are pooled in classes of the logarithm of their lag, and of their difference in phase."""
FAR_LAG = 8
"""A class counts inversely to its lag up to this one. Longer lags must still count, as they weigh the archive."""
JITTER = 3e-3
"""This share of γ(1) is added to the variance of each step, to keep the kriging system well conditioned."""
UNKNOWN_MEAN = 1e4
"""The prior variance of the series' mean, relative to the variance about it. It makes the weights sum to 1."""
LEAST_SHARE = 0.1
"""A step that saw the share s of the cells has the noise variance γ(1) · (1 - s) / (s + LEAST_SHARE)."""
FEW_CELLS = 40
"""A band that is probed in at most this many cells has its nugget checked by likelihood."""
EXTRA_NUGGETS = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8])
"""The nuggets that may be added, as shares of γ(1). All are equally likely beforehand."""
_TINY = 1e-12


def correlations(lags: np.ndarray, clock: Clock) -> np.ndarray:
    """Return the ρ_i along a new first axis. On a circle of time they are taken along the chord, to stay valid."""
    shape, lags = lags.shape, np.abs(lags).ravel()
    turn = clock.circle / clock.interval
    chords = np.abs(np.sin(np.pi * lags / turn)) * turn / np.pi if turn else lags
    exponential, matern, gaussian = (
        chords / np.array(ranges)[:, None] for ranges in (EXPONENTIAL_RANGES, MATERN_RANGES, GAUSSIAN_RANGES)
    )
    rows = [[lags == 0], np.exp(-exponential), (1 + matern) * np.exp(-matern), np.exp(-(gaussian**2))]
    for period in clock.periods:
        waves = np.cos(2 * np.pi / period * np.outer(HARMONICS, lags))
        rows += [np.exp(-((chords / (memory * period)) ** 2)) * waves for memory in CYCLES_OF_MEMORY]
    return np.concatenate(rows).reshape(sum(map(len, rows)), *shape)


def fit_sills(lags: np.ndarray, counts: np.ndarray, sums: np.ndarray, clock: Clock) -> np.ndarray:
    """Fit one row of sills to each row of `counts` and `sums`. A row with no pair gives NaN.

    For each lag, `counts` has the weight of its pairs of steps and `sums` their weighted half squared differences.
    """
    from scipy.optimize import nnls

    keys = np.rint(CLASSES_PER_OCTAVE * np.log2(lags))
    for period in clock.periods:
        keys = keys * PHASE_CLASSES + np.rint(PHASE_CLASSES * np.abs((lags / period + 0.5) % 1 - 0.5))
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf))
    shapes = correlations(lags, clock)
    count = len(shapes)
    sills = np.full((len(counts), count), np.nan)
    paired = np.flatnonzero(counts.sum(axis=1) > _TINY)
    counts, sums, columns = counts[paired][:, order], sums[paired][:, order], np.vstack([1 - shapes, lags])[:, order]
    totals = np.add.reduceat(counts, starts, axis=1)
    pooled = np.add.reduceat(counts[:, None] * columns, starts, axis=2) / (totals[:, None] + _TINY)
    variograms = np.add.reduceat(sums, starts, axis=1) / (totals + _TINY)
    totals /= totals.sum(axis=1, keepdims=True)
    sizes = (totals * variograms).sum(axis=1, keepdims=True) + _TINY**2
    variograms /= sizes
    # Cressie's weights are 1 / γ. A long lag at which γ happens to be small must not outweigh the short ones.
    envelopes = np.maximum.accumulate(variograms * (totals > 0.1 / starts.size), axis=1)
    weights = (
        np.sqrt(totals) / (np.minimum(pooled[:, -1], FAR_LAG) + _TINY) / (np.maximum(envelopes, variograms) + 1e-3)
    )
    # Where the lags cannot tell the shapes apart, a slight ridge shares the sill among them.
    ridges = 1e-3 * np.linalg.norm(weights * (variograms + 1e-3), axis=1)[:, None, None] * np.eye(count)
    designs = np.concatenate([pooled[:, :-1].swapaxes(1, 2) * weights[:, :, None], ridges], axis=1)
    sides = np.hstack([variograms * weights, np.zeros((paired.size, count))])
    for row, size, design, side in zip(paired, sizes, designs, sides, strict=True):
        sills[row] = size * nnls(design, side, maxiter=100 * count)[0]
    return sills


def missing_nugget(covariance: np.ndarray, band: np.ndarray, one_step: float) -> float:
    """Return the posterior median of a further nugget, for series in the columns of `band` with this covariance."""
    values, vectors = np.linalg.eigh(covariance)
    variances = np.maximum(values, _TINY * values[-1]) + one_step * EXTRA_NUGGETS[:, None]
    squares = np.mean((vectors.T @ band) ** 2, axis=1)
    costs = 0.5 * (np.log(variances) + squares / variances).sum(axis=1)
    cumulative = np.cumsum(np.exp(costs.min() - costs))
    return one_step * float(np.interp(cumulative[-1] / 2, cumulative, EXTRA_NUGGETS))


class Prior(NamedTuple):
    """What kriging in time says of a step before its samples are looked at. Each array runs over the levels first."""

    weights: np.ndarray
    """The weights on the other steps."""
    error_variance: np.ndarray
    """The variance of the error with those weights."""
    band_variance: np.ndarray
    """The mean square of a step's band."""
    variogram: np.ndarray
    """γ between the step and each of the others."""
    persistence: np.ndarray
    """The correlation at lag 1 of the part of a band that changes."""


def krige_in_time(
    offsets: np.ndarray,
    shares: np.ndarray,
    bands: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
    clock: Clock,
    check_nuggets: bool = True,
) -> Prior:
    """Krige a step from the others, which lie at these offsets from it and have seen these shares of the cells.

    For each level, `bands` and `weights` are (steps, some cells). The last level is the steps' means.
    """
    times = np.append(offsets, 0.0)
    lags = np.abs(clock.offsets(times[:, None] * clock.interval, times * clock.interval))
    # Pairs of steps at equal lags are pooled. The lags 0 and 1 are always listed.
    distinct, inverse = np.unique(np.append(lags, 1.0), return_inverse=True)
    unit_lag, inverse = inverse[-1], inverse[:-1].reshape(lags.shape)
    shapes = correlations(distinct, clock)
    products = np.empty((3, len(bands), offsets.size, offsets.size))
    variance = np.empty(len(bands))
    for level, (band, weight) in enumerate(zip(bands, weights, strict=True)):
        weighted = weight * band
        squares = weighted * band
        variance[level] = squares.sum() / max(weight.sum(), _TINY)
        products[:, level] = squares @ weight.T, weighted @ weighted.T, weight @ weight.T
    one_sided, cross, counts = products
    sums = np.maximum((one_sided + one_sided.swapaxes(1, 2)) / 2 - cross, 0)
    sills = np.full((len(bands), len(shapes)), np.nan)
    used = np.flatnonzero(np.bincount(inverse[:-1, :-1].ravel()))[1:]
    if used.size:
        classes = (np.arange(len(bands))[:, None, None] * distinct.size + inverse[:-1, :-1]).ravel()
        counts, sums = (
            np.bincount(classes, pairs.ravel(), len(bands) * distinct.size).reshape(len(bands), -1)[:, used] / 2
            for pairs in (counts, sums)
        )
        sills = fit_sills(distinct[used], counts, sums, clock)
    else:
        variance[-1] = variance[:-1].sum()
    unpaired = np.isnan(sills[:, 0])  # If no two steps overlap, nothing tells how much of a band persists.
    sills[unpaired] = 0
    sills[unpaired, 0] = variance[unpaired] / 2

    covariance = (sills @ shapes).take(inverse, axis=1)
    persistent = np.maximum(variance - sills.sum(axis=1), 0)
    persistent[-1] = UNKNOWN_MEAN * sills[-1].sum() + _TINY
    variogram = np.maximum(covariance[:, -1:, -1] - covariance[:, -1, :-1], 0)
    one_step = sills @ (1 - shapes[:, unit_lag])
    covariance += persistent[:, None, None]
    noise = one_step[:, None] * (JITTER + (1 - shares) / (shares + LEAST_SHARE)) + _TINY * (
        covariance[:, :1, 0] + _TINY
    )
    system = covariance[:, :-1, :-1] + noise[:, :, None] * np.eye(offsets.size)
    nuggets = np.zeros(len(bands))
    for level, band in enumerate(bands):
        if check_nuggets and band.shape[1] <= FEW_CELLS:
            nuggets[level] = missing_nugget(system[level], band, one_step[level])
    system += nuggets[:, None, None] * np.eye(offsets.size)
    solution = np.linalg.solve(system, covariance[:, :-1, -1:])[:, :, 0]
    error = nuggets + np.maximum(covariance[:, -1, -1] - (solution * covariance[:, -1, :-1]).sum(axis=1), 0)
    solution[-1] /= solution[-1].sum()
    return Prior(solution, error, variance, variogram, np.clip(1 - one_step / (sills.sum(axis=1) + _TINY**2), -1, 1))
