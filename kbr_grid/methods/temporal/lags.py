"""How alike two steps are in each band, as a function of their lag, and the weights that follow from that alone.

    γ_k(h) = ½ · mean[(band_s,k - band_r,k)²] over the pairs at lag h  ≈  Σ_i sill_k,i · (1 - ρ_i(h))

The ρ_i are a nugget, exponential, Matérn 3/2 and Gaussian correlations of several ranges, and damped cosines for the
known cycles. The sills are fitted by weighted non-negative least squares (Cressie, 1985), so the sum is a valid model.
Kriging in time with it gives the prior of the regression, and all that there is for a step with no sample.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.methods.temporal.steps import Steps

EXPONENTIAL_RANGES = (1, 3, 9, 27)
MATERN_RANGES = (1, 3, 9)
GAUSSIAN_RANGES = (3, 6)
CYCLES_OF_MEMORY = 3
"""A cosine is damped over this many periods."""
CELLS = 2000
"""The variogram of a band is taken over at most this many of its cells."""
CLASSES_AN_OCTAVE = 6
JITTER = 1e-4
"""Added to the variance of each step, as a share of γ(1)."""
UNKNOWN_MEAN = 1e3
"""The prior variance of the region's lasting mean, in scaled units: so large that the weights sum to 1."""
_TINY = 1e-12


def correlations(lags: np.ndarray, periods: tuple[float, ...]) -> np.ndarray:
    """ρ_i along a new first axis."""
    rows = [lags == 0]
    rows += [np.exp(-lags / size) for size in EXPONENTIAL_RANGES]
    rows += [(1 + lags / size) * np.exp(-lags / size) for size in MATERN_RANGES]
    rows += [np.exp(-((lags / size) ** 2)) for size in GAUSSIAN_RANGES]
    for period in periods:
        damping = np.exp(-((lags / (CYCLES_OF_MEMORY * period)) ** 2))
        rows += [damping * np.cos(2 * np.pi * harmonic * lags / period) for harmonic in (1, 2)]
    return np.array(rows, float)


def fitted_sills(lags: np.ndarray, counts: np.ndarray, sums: np.ndarray, periods: tuple[float, ...]) -> np.ndarray:
    """From the pairs' lags, their weights and their weighted sums of half squared differences."""
    from scipy.optimize import nnls

    _, classes = np.unique(np.rint(CLASSES_AN_OCTAVE * np.log2(lags)), return_inverse=True)
    total = np.bincount(classes, counts)
    variogram = np.bincount(classes, sums) / total
    mean_lag = np.bincount(classes, counts * lags) / total
    shapes = np.array([np.bincount(classes, counts * (1 - row)) / total for row in correlations(lags, periods)])
    weights = np.sqrt(total / total.sum() / mean_lag) / (variogram + 1e-3 * variogram.mean() + _TINY)
    # Where the lags cannot tell the shapes apart, a slight ridge shares the sill among them.
    ridge = 1e-3 * np.linalg.norm(weights) * np.eye(len(shapes))
    design = np.concatenate([shapes.T * weights[:, None], ridge])
    return nnls(design, np.append(variogram * weights, np.zeros(len(shapes))), maxiter=100 * len(shapes))[0]


class Prior(NamedTuple):
    weights: np.ndarray
    """(levels, predictors + 1). The last is the composite's."""
    variance: np.ndarray
    """Of each band's error with those weights."""


class Lags:
    """The covariance in time of each band, among some steps."""

    def __init__(self, steps: Steps, bands: np.ndarray) -> None:
        times, _, periods = steps.timeline
        lags = np.abs(times[:, None] - times)
        shapes = correlations(lags, periods)
        pairs = np.triu_indices(times.size, 1)
        levels = len(steps.pyramid.parts)
        self.shares = steps.shares / max(steps.shares.max(), _TINY)
        self.covariance = np.zeros((levels, *lags.shape))
        """Without the part that lasts."""
        self.lasting = np.zeros(levels)
        self.variance = np.zeros(levels)
        self.one_step = np.zeros(levels)
        """γ(1)."""
        for level, part in enumerate(steps.pyramid.parts):
            cells = np.flatnonzero(steps.coverage[:, part].any(axis=0))
            cells = part.start + cells[:: cells.size // CELLS + 1]
            weights = steps.coverage[:, cells].astype(np.float64) ** 2
            weighted = weights * bands[:, cells]
            squares = weighted * bands[:, cells]
            self.variance[level] = squares.sum() / max(weights.sum(), _TINY)
            own = squares @ weights.T
            sums = np.maximum((own + own.T) / 2 - weighted @ weighted.T, 0)[pairs]
            counts = (weights @ weights.T)[pairs]
            met = counts > _TINY
            sills = np.zeros(len(shapes))
            sills[0] = self.variance[level] / 2  # if no two steps meet, nothing tells how much of it lasts
            if met.any():
                sills = fitted_sills(lags[pairs][met], counts[met], sums[met], periods)
            self.covariance[level] = np.tensordot(sills, shapes, 1)
            self.lasting[level] = max(self.variance[level] - sills.sum(), 0)
            self.one_step[level] = sills @ (1 - correlations(np.ones(1), periods)[:, 0])
        self.lasting[-1] = UNKNOWN_MEAN

    def lean_on_climate(self, lasting: np.ndarray, changing: np.ndarray) -> None:
        """For steps too few to tell any lag: the variances of the distant steps' mean, and about that mean."""
        self.lasting[:-1] = lasting[:-1]
        self.covariance[:] = changing[:, None, None] * np.eye(self.shares.size)
        self.variance = lasting + changing
        self.one_step = changing

    def variogram(self, target: int, others: np.ndarray) -> np.ndarray:
        """(levels, others)."""
        return self.covariance[:, target, target, None] - self.covariance[:, target, others]

    def prior(self, target: int, predictors: np.ndarray, known: np.ndarray, distant: float) -> Prior:
        """Krige the target from some filled steps, and from the composite of all the known and the distant ones.

        `distant` is the number of clear steps that those are worth. A filled step is the less certain, the less it saw.
        """
        count = predictors.size
        mix = np.zeros((count + 2, self.shares.size))
        mix[np.arange(count), predictors] = 1
        total = self.shares[known] @ self.shares[known] + distant + _TINY
        mix[count, known] = self.shares[known] ** 2 / total
        mix[-1, target] = 1
        joint = mix @ self.covariance @ mix.T + self.lasting[:, None, None]
        joint[:, count, count] += self.covariance[:, target, target] * distant / total**2
        shares = np.append(self.shares[predictors], 1 - np.exp(-total))
        noise = self.one_step[:, None] * (JITTER + (1 - shares) / (shares + 0.1)) + _TINY * (1 + joint[:, :1, 0])
        system = joint[:, :-1, :-1] + noise[:, :, None] * np.eye(count + 1)
        weights = np.linalg.solve(system, joint[:, :-1, -1:])[:, :, 0]
        return Prior(weights, np.maximum(joint[:, -1, -1] - (weights * joint[:, -1, :-1]).sum(axis=1), 0))
