"""The data around some patches, and the kriging systems that they make under a covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.methods.kriging.covariance import STRUCTURES, Covariance, block_noise, stretching
from kbr_grid.methods.kriging.solve.cholesky import JITTER, Systems

ABSENT = 1e14
"""The noise of a datum that is not there."""
GAP_NOISE = 0.1
"""In a gap, each datum gets this share of the sills narrower than the gap's depth as more noise. Otherwise the small
differences among the data on the shore are carried far, and the estimate hangs on how they happen to be grouped."""
NARROWER = 4
"""A sill counts by this power of its variogram's share at that depth, so that a smooth field gets almost none."""
THIN = 0.1
"""A sector that only grazes the samples comes and goes with the least shift, so it gets that noise many times."""
_TINY = 1e-6
FADING = 0.1
"""A datum with a share s of one sample gets (1/s - 1) times this share of the three narrowest sills as more noise."""


def _rows_of(chosen: np.ndarray) -> np.ndarray | slice | None:
    """An index for the True rows that copies nothing if all are, or None if none is."""
    if not chosen.any():
        return None
    return slice(None) if chosen.all() else np.flatnonzero(chosen)


class Neighbourhoods(NamedTuple):
    """The data of some patches, the farthest first. The first axis of each array runs over the patches.

    Lengths are in units of the patch's narrowest structure, which is that of the octave `first_octaves`.
    """

    offsets: np.ndarray
    spread: np.ndarray
    """The variance of a block mean's positions along one axis."""
    counts: np.ndarray
    """0 for a datum that is not there."""
    values: np.ndarray
    error_variance: np.ndarray
    covariates: np.ndarray
    steps: np.ndarray
    levels: np.ndarray
    """log₂ of the patch's size over the usual one."""
    first_octaves: np.ndarray
    depths: np.ndarray
    """The distance from the patch's centre to its nearest datum. It is 0 in the fit, which has no targets."""

    def pick(self, chosen: np.ndarray) -> Neighbourhoods:
        return Neighbourhoods(*(part[chosen] for part in self))

    def innermost(self, count: int) -> Neighbourhoods:
        return Neighbourhoods(*(np.ascontiguousarray(part[:, -count:]) if part.ndim > 1 else part for part in self))

    def residuals(self, covariance: Covariance) -> np.ndarray:
        """The values less what the covariates explain over the whole field."""
        return self.values - self.covariates @ covariance.slopes if covariance.slopes.size else self.values

    def drift(self, covariates: np.ndarray, covariance: Covariance, repeats: np.ndarray | None = None) -> np.ndarray:
        """Covariates as the solver's drift terms: of each patch's data, or of `repeats` targets for each patch."""
        centre = self.covariates[:, -1]
        centre = centre[:, None] if repeats is None else np.repeat(centre, repeats, axis=0)
        return (covariates - centre) * np.sqrt(covariance.slope_variances)

    def _thinness(self, rows: np.ndarray | slice) -> np.ndarray:
        """1 for most data, and more for one that holds under `THIN` of the samples that its distance has room for."""
        offsets = self.offsets[rows]
        squares = np.einsum("pij,pij->pi", offsets, offsets)
        density = self.counts[rows] / np.maximum(squares, self.steps[rows, None] ** 2 + _TINY)
        return np.maximum(THIN * density.max(axis=1, keepdims=True) / (density + _TINY**2), 1)

    def systems(
        self,
        covariance: Covariance,
        roughness: np.ndarray,
        squares: np.ndarray | float,
        anisotropy: np.ndarray | float = 0.0,
    ) -> Systems:
        """The kriging systems, with each patch's sills multiplied by exp(`roughness`).

        `squares` stand for z² in the relative nugget. `anisotropy` adds to the covariance's own.
        """
        factor = np.exp(roughness)[:, None]
        sills = factor * covariance.sills_from(self.first_octaves)
        per_sample = 1 / np.maximum(self.counts, _TINY)
        nugget = covariance.nugget + (covariance.relative_nugget * squares if covariance.relative_nugget else 0.0)
        noise = nugget * per_sample + self.error_variance
        if (wide := _rows_of(self.first_octaves > 0)) is not None:
            narrower = factor[wide] * covariance.unresolved_from(self.first_octaves[wide])
            in_blocks = block_noise(self.spread[wide], self.counts[wide])
            noise[wide] += narrower[:, :1] * per_sample[wide] + narrower[:, 1:] * in_blocks
        depths = np.maximum(self.depths - covariance.shallow * 0.5**self.first_octaves, 0)
        if (deep := _rows_of(depths > 0)) is not None:
            reached = -np.expm1(-0.5 * depths[deep, None] ** 2 * 0.25 ** np.arange(STRUCTURES))
            narrow_sills = (sills[deep] * reached**NARROWER).sum(axis=1, keepdims=True)
            noise[deep] += GAP_NOISE * narrow_sills * self._thinness(deep)
        if (per_sample > 1).any():
            noise += FADING * sills[:, :3].sum(axis=1, keepdims=True) * np.maximum(per_sample - 1, 0)
            noise[self.counts == 0] = ABSENT
        points = self.offsets
        if covariance.slopes.size:
            drift = self.drift(self.covariates, covariance)
            points = np.concatenate([points, drift], axis=2)
            noise += JITTER * (drift**2).sum(axis=2).max(axis=1, keepdims=True)
        return Systems(
            points,
            self.spread,
            self.counts,
            noise,
            self.residuals(covariance),
            sills=sills,
            stretching=stretching(covariance.anisotropy_at(self.levels) + anisotropy),
            dimensions=self.offsets.shape[2],
        )


def joined(parts: Sequence[Neighbourhoods]) -> Neighbourhoods:
    return Neighbourhoods(*map(np.concatenate, zip(*parts, strict=True)))
