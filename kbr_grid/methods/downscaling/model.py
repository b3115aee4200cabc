"""One slice, from its means z over coarse cells to a fine grid.

    f = K z + Σ_k β_k (x_k - K M x_k)

M takes means over the coarse cells, and K is area-to-point kriging (`subdivision`, `spline`). So x_k - K M x_k is the
detail of covariate k that the coarse grid cannot hold, and β_k is its local slope (`slopes`). This is area-to-point
regression kriging (Wang, Shi, Atkinson and Zhao, 2015, Remote Sensing of Environment 166). What M f then lacks of z is
added smoothly, and the last of it exactly (`conservation`).

The error variance is that of the kriging, scaled by the local roughness of what the covariates leave unexplained, plus
that of the slopes, of the covariates' own noise, and of any coarse cells that were filled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kbr_grid.methods.downscaling.conservation import Overlaps, keep_means
from kbr_grid.methods.downscaling.slopes import Slopes, fit_slopes, measure_noise
from kbr_grid.methods.downscaling.spline import Spline
from kbr_grid.methods.downscaling.subdivision import (
    Subdivision,
    complete,
    differences,
    error_per_third_difference,
    filter_modes,
)

LEAST_SELF_SHARE = 0.3
"""A coarse cell is resolved if the fine cells on it lie at least this share in it, on average."""
SMOOTH_ROUNDS = 4
"""What the means lack is added as a spline at most this many times,"""
SMOOTH_TOLERANCE = 1e-3
"""or until it is under this share of the coarse field's standard deviation."""
BLUR = 1.25
"""A covariate that explains little is rarely right cell by cell, since footprints and registration differ. Its detail
is blurred by this many fine cells times the unexplained share."""
DAMPING = 0.05
"""It is also reduced by this share times the unexplained share."""
ROUGHNESS_WINDOW = 1.0
"""The standard deviation, in coarse cells, of the window in which roughness is measured."""
GLOBAL_ROUGHNESS = 0.1
"""The weight of the whole slice's median roughness beside that window."""
WHITE_ROUGHNESS = 20.0
"""The third differences of white noise have this many times its variance."""
SMOOTHEST_ERROR = 3.0
"""The error is that of a field with at most this exponent, since few fields stay as smooth below their cells' size."""
SLOPE_ERROR = 0.1
"""A slope may not hold at finer scales. Its relative error variance is this times the unexplained share."""
LARGEST_VARIATION = 1.5
"""A standard error is at most this many times the distance from the coarse cell's mean to a bound."""


@dataclass(frozen=True, eq=False)
class Refinement:
    """How a fine grid lies on a coarse one.

    `covered` marks the coarse cells that lie wholly on the fine grid and are resolved by it. Only their means are kept.
    `ratio` is the
    usual number of fine cells across a coarse one.
    """

    overlaps: Overlaps
    spline: Spline
    covered: np.ndarray
    ratio: float


class DownscaledSlice:
    """The model of one slice. Fine arrays that it returns are NaN outside `valid`."""

    def __init__(
        self,
        refinement: Refinement,
        means: np.ndarray,
        measured: np.ndarray,
        covariates: Sequence[tuple[np.ndarray, np.ndarray]],
        valid: np.ndarray,
        bounds: tuple[float, float],
        logarithmic: bool,
    ) -> None:
        """Fit the model. `means` are NaN where the field does not exist, and filled where they are not `measured`.

        Each covariate comes with its means over the coarse cells.
        """
        self.refinement = refinement
        self.overlaps, self.spline = refinement.overlaps, refinement.spline
        self.valid = valid
        self.bounds = (max(bounds[0], 0.0), bounds[1]) if logarithmic else bounds
        self.logarithmic = logarithmic
        self.means = means.clip(*bounds)
        self.measured = measured
        self.covariates = [fine for fine, _ in covariates]
        self.covariate_means = [coarse for _, coarse in covariates]
        self.largest_miss = 0.0
        closed = self.spline.closed
        area = self.overlaps.integrate(valid)
        self.enforced = refinement.covered & (area > 0) & ~np.isnan(means)
        self.resolved = self.enforced & (self.overlaps.diagonal(valid) >= LEAST_SELF_SHARE * area)
        self.latent = complete(self._to_latent(self.means), closed)
        self.slopes = self._fit_slopes()
        # The residual takes the global slopes, since the local ones would add the pattern of their own variation.
        self.residual = self.latent - sum(
            slope * complete(layer, closed)
            for slope, layer in zip(np.nan_to_num(self.slopes.overall), self.covariate_means, strict=True)
            if slope
        )
        self.subdivision = Subdivision.fit(self.residual, measured, closed)

    def _to_latent(self, values: np.ndarray) -> np.ndarray:
        return np.log(values) if self.logarithmic else values

    def _fit_slopes(self) -> Slopes:
        count = len(self.covariates)
        slopes = Slopes(np.zeros((count, *self.means.shape)), np.full(count, np.nan), np.zeros(count), 1.0)
        known = self.measured & self.resolved
        usable = [k for k, layer in enumerate(self.covariate_means) if np.isfinite(layer[known]).any()]
        if not usable:
            return slopes
        layers = np.stack([self.covariate_means[k] for k in usable])
        fitted = fit_slopes(self.latent, layers, known & np.isfinite(layers).all(axis=0), self.spline.closed)
        slopes.local[usable], slopes.overall[usable], slopes.variances[usable] = fitted[:3]
        return slopes._replace(unexplained=fitted.unexplained)

    def krige(self, coarse: np.ndarray) -> np.ndarray:
        """Apply K to a coarse field, which may have missing cells."""
        return self.spline.with_quarters(self.subdivision(complete(coarse, self.spline.closed)))

    def _covariate_detail(self, k: int) -> np.ndarray:
        detail = self.krige(self.covariate_means[k])
        np.subtract(self.covariates[k], detail, out=detail)
        detail[np.isnan(detail) | ~self.valid] = 0
        return detail

    def _used(self) -> list[int]:
        return [k for k, slopes in enumerate(self.slopes.local) if slopes.any()]

    def predict_latent(self) -> np.ndarray:
        """Return f, or its logarithm, before its means and bounds are enforced."""
        if not self._used():
            return self.krige(self.latent)
        unexplained = self.slopes.unexplained
        total = np.zeros(self.valid.shape)
        for k in self._used():
            detail = self._covariate_detail(k)
            detail *= self.spline.smooth(self.slopes.local[k] * (1 - DAMPING * unexplained))
            total += detail
            del detail
        ndimage.gaussian_filter(total, BLUR * unexplained, output=total, mode="nearest")
        total += self.krige(self.latent)
        return total

    def _from_latent(self, latent: np.ndarray) -> np.ndarray:
        values = np.exp(latent) if self.logarithmic else latent
        return values.clip(*self.bounds) if np.isfinite(self.bounds).any() else values

    def conserve(self, latent: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Turn a latent field, which is overwritten, into values within the bounds that have these means."""
        means = np.where(self.enforced, means.clip(*self.bounds), np.nan)
        tolerance = SMOOTH_TOLERANCE * self.latent.std()
        for _ in range(SMOOTH_ROUNDS):
            present = self.overlaps.average(self._from_latent(latent), self.valid)
            lacking = np.where(self.resolved, self._to_latent(means) - self._to_latent(present), 0)
            if np.abs(lacking).max() <= tolerance:
                break
            latent += self.spline.with_means(lacking)
        fine = np.exp(latent, out=latent) if self.logarithmic else latent
        self.largest_miss = max(self.largest_miss, keep_means(fine, self.valid, means, self.overlaps, self.bounds))
        fine[~self.valid] = np.nan
        return fine

    def _roughness(self) -> np.ndarray:
        """Return the local mean of the residual's squared third differences."""
        known = self.measured & self.resolved if self._used() else self.measured
        squares = differences(np.where(known, self.residual, np.nan)) ** 2
        if not np.isfinite(squares).any():
            # Too few cells lie in a row. White noise is the worst case.
            return np.full(known.shape, WHITE_ROUGHNESS * self.residual[~np.isnan(self.means)].var())
        counts = np.isfinite(squares).astype(float)
        modes = filter_modes(self.spline.closed)

        def smooth(array: np.ndarray) -> np.ndarray:
            # A third difference lies half a cell before the index that holds it.
            centred = sum(
                ndimage.uniform_filter1d(array[axis], 2, axis, mode=modes[axis], origin=-1) for axis in (0, 1)
            )
            return np.maximum(ndimage.gaussian_filter(centred / 2, ROUGHNESS_WINDOW, mode=modes), 0)

        total, weight = smooth(np.nan_to_num(squares)), smooth(counts)
        usual = np.nanmean(squares) * (1 - weight) + np.median(total[weight > 0] / weight[weight > 0]) * weight
        return (total + GLOBAL_ROUGHNESS * usual) / (weight + GLOBAL_ROUGHNESS)

    def detail_error(self) -> np.ndarray:
        """Return the standard error of the latent field, if the coarse means are exact."""
        exponent = min(self.subdivision.exponent, SMOOTHEST_ERROR)
        # A fine cell is a mean too, and so lacks the variance within itself.
        share = error_per_third_difference(exponent) * (1 - self.refinement.ratio**-exponent)
        roughness = self._roughness()
        # A covariate's noise passes into the estimate. Unless the field shares it, its means also roughen the residual.
        noise = sum(self.slopes.overall[k] ** 2 * measure_noise(self.covariates[k]) for k in self._used())
        noise = np.minimum(
            noise * (1 - self.slopes.unexplained), roughness / WHITE_ROUGHNESS * self.refinement.ratio**2
        )
        variance = self.spline.smooth(share * roughness + noise)
        for k in self._used():
            detail = self._covariate_detail(k)
            uncertain = self.slopes.variances[k] + SLOPE_ERROR * self.slopes.overall[k] ** 2 * self.slopes.unexplained
            np.square(detail, out=detail)
            absent = np.isnan(self.covariates[k]) & self.valid
            if absent.any():
                variance[absent] += self.slopes.overall[k] ** 2 * detail[self.valid & ~absent].mean()
            variance += uncertain * detail
        error = np.sqrt(variance, out=variance)
        if not self.logarithmic and np.isfinite(self.bounds).any():
            room = np.nan_to_num(np.minimum(self.means - self.bounds[0], self.bounds[1] - self.means))
            np.minimum(error, LARGEST_VARIATION * self.overlaps.spread(room), out=error)
        return error

    def standard_error(self, estimate: np.ndarray, error_of_means: np.ndarray | None) -> np.ndarray:
        """Return the standard error of `estimate`, given that of the coarse cells that were filled."""
        error = self.detail_error()
        if self.logarithmic:
            error *= estimate
        if error_of_means is not None:
            np.hypot(error, self.overlaps.spread(np.nan_to_num(error_of_means)), out=error)
        error[~self.valid] = np.nan
        return error
