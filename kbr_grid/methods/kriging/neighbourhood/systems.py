"""The data around some patches, and the kriging systems that they make under a covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.methods.kriging.covariance import STRUCTURES, Covariance, block_noise, stretching
from kbr_grid.methods.kriging.solve.cholesky import JITTER, Systems

ABSENT = 1e14
"""The noise of a datum that is not there."""
GAP_NOISE = 0.1
"""In a gap, this share of the variance at scales below the gap's depth is treated as noise. Otherwise small differences
among the data at the gap's edge are extrapolated far, and the estimate depends on how those data are grouped."""
NARROWER = 4
"""A sill counts by this power of its variogram's share at that depth, so that a smooth field gets almost none."""
THIN = 0.1
"""A sector that only grazes the samples comes and goes with the least shift, so it gets that noise many times."""
_TINY = 1e-6
FADING = 0.1
"""A datum with a share s of one sample gets (1/s - 1) times this share of the three narrowest sills as more noise."""


def _rows_of(chosen: np.ndarray) -> np.ndarray | slice | None:
    """Return an index for the True rows that copies nothing if all are, or None if none is."""
    if not chosen.any():
        return None
    return slice(None) if chosen.all() else np.flatnonzero(chosen)


class SystemFamily(NamedTuple):
    """The kriging systems of some patches, before each patch's roughness and anisotropy are chosen.

    noise = fixed_noise + exp(roughness) · sill_noise + z² · square_noise
    """

    points: np.ndarray
    spread: np.ndarray
    counts: np.ndarray
    values: np.ndarray
    fixed_noise: np.ndarray
    sill_noise: np.ndarray
    square_noise: np.ndarray
    """This array has no columns if the covariance has no relative nugget."""
    sills: np.ndarray
    anisotropy: np.ndarray
    dimensions: int

    def pick(self, chosen: np.ndarray) -> SystemFamily:
        arrays: list[Any] = [part[chosen] for part in self[:-1]]
        return SystemFamily(*arrays, self.dimensions)  # type: ignore[call-arg]

    def systems(
        self, roughness: np.ndarray, squares: np.ndarray | float, anisotropy: np.ndarray | float = 0.0
    ) -> Systems:
        """Return the systems with each patch's sills multiplied by exp(`roughness`).

        `squares` stand for z² in the relative nugget. `anisotropy` is added to that of the covariance.
        """
        factor = np.exp(roughness)[:, None]
        noise = factor * self.sill_noise
        noise += self.fixed_noise
        if self.square_noise.size:
            noise += squares * self.square_noise
        stretch = stretching(self.anisotropy + anisotropy)
        sills = factor * self.sills
        return Systems(self.points, self.spread, self.counts, noise, self.values, sills, stretch, self.dimensions)


def innermost(families: Sequence[SystemFamily], count: int) -> SystemFamily:
    """Join some families into one, in which each patch keeps only its `count` nearest data."""
    *per_datum, sills, anisotropy, dimensions = zip(*families, strict=True)
    arrays: list[Any] = [np.concatenate([part[:, -count:] for part in parts]) for parts in per_datum]
    return SystemFamily(*arrays, np.concatenate(sills), np.concatenate(anisotropy), dimensions[0])  # type: ignore[call-arg]


class Neighbourhoods(NamedTuple):
    """The data of some patches, the farthest first. The first axis of each array runs over the patches.

    Lengths are in units of the patch's narrowest structure, which is that of the octave `first_octaves`.
    """

    offsets: np.ndarray
    spread: np.ndarray
    """The variance of a block mean's positions along one axis."""
    counts: np.ndarray
    """The number of samples in each datum, which is 0 for a datum that only pads the system."""
    values: np.ndarray
    error_variance: np.ndarray
    covariates: np.ndarray
    steps: np.ndarray
    levels: np.ndarray
    """The binary logarithm of the patch's size over the usual size."""
    first_octaves: np.ndarray
    depths: np.ndarray
    """The distance from the patch's centre to its nearest datum. It is 0 in the fit, which has no targets."""

    def pick(self, chosen: np.ndarray) -> Neighbourhoods:
        return Neighbourhoods(*(part[chosen] for part in self))

    def residuals(self, covariance: Covariance) -> np.ndarray:
        """Return the values less what the covariates explain over the whole field."""
        return self.values - self.covariates @ covariance.slopes if covariance.slopes.size else self.values

    def drift(self, covariates: np.ndarray, covariance: Covariance, repeats: np.ndarray | None = None) -> np.ndarray:
        """Convert covariates to the solver's drift terms, for each patch's data or for `repeats` targets of each
        patch.
        """
        centre = self.covariates[:, -1]
        centre = centre[:, None] if repeats is None else np.repeat(centre, repeats, axis=0)
        return (covariates - centre) * np.sqrt(covariance.slope_variances)

    def _thinness(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return 1 for most data, and more for a datum with under `THIN` of the samples that its distance has room
        for.
        """
        offsets = self.offsets[rows]
        squares = np.einsum("pij,pij->pi", offsets, offsets)
        density = self.counts[rows] / np.maximum(squares, self.steps[rows, None] ** 2 + _TINY)
        return np.maximum(THIN * density.max(axis=1, keepdims=True) / (density + _TINY**2), 1)

    def family(self, covariance: Covariance) -> SystemFamily:
        """Return the parts of the kriging systems that do not change as the covariance is adapted."""
        sills = covariance.sills_from(self.first_octaves)
        per_sample = 1 / np.maximum(self.counts, _TINY)
        fixed_noise = covariance.nugget * per_sample + self.error_variance
        sill_noise = np.zeros(per_sample.shape)
        if (wide := _rows_of(self.first_octaves > 0)) is not None:
            narrower = covariance.unresolved_from(self.first_octaves[wide])
            in_blocks = block_noise(self.spread[wide], self.counts[wide])
            sill_noise[wide] = narrower[:, :1] * per_sample[wide] + narrower[:, 1:] * in_blocks
        depths = np.maximum(self.depths - covariance.shallow * 0.5**self.first_octaves, 0)
        if (deep := _rows_of(depths > 0)) is not None:
            reached = -np.expm1(-0.5 * depths[deep, None] ** 2 * 0.25 ** np.arange(STRUCTURES))
            narrow_sills = (sills[deep] * reached**NARROWER).sum(axis=1, keepdims=True)
            sill_noise[deep] += GAP_NOISE * narrow_sills * self._thinness(deep)
        if (per_sample > 1).any():
            sill_noise += FADING * sills[:, :3].sum(axis=1, keepdims=True) * np.maximum(per_sample - 1, 0)
            absent = self.counts == 0
            fixed_noise[absent], sill_noise[absent], per_sample[absent] = ABSENT, 0, 0
        points = self.offsets
        if covariance.slopes.size:
            drift = self.drift(self.covariates, covariance)
            points = np.concatenate([points, drift], axis=2)
            fixed_noise += JITTER * (drift**2).sum(axis=2).max(axis=1, keepdims=True)
        return SystemFamily(
            points,
            self.spread,
            self.counts,
            np.ascontiguousarray(self.residuals(covariance)),
            fixed_noise,
            sill_noise,
            square_noise=covariance.relative_nugget * (per_sample if covariance.relative_nugget else per_sample[:, :0]),
            sills=sills,
            anisotropy=covariance.anisotropy_at(self.levels),
            dimensions=self.offsets.shape[2],
        )

    def systems(
        self,
        covariance: Covariance,
        roughness: np.ndarray,
        squares: np.ndarray | float,
        anisotropy: np.ndarray | float = 0.0,
    ) -> Systems:
        """Return the kriging systems for one adaptation of the covariance. See `SystemFamily.systems`."""
        return self.family(covariance).systems(roughness, squares, anisotropy)


def join_neighbourhoods(parts: Sequence[Neighbourhoods]) -> Neighbourhoods:
    return Neighbourhoods(*map(np.concatenate, zip(*parts, strict=True)))
