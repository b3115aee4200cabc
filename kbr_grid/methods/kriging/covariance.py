"""The covariance of `auto`: nested Gaussian structures, one for each octave, and a nugget.

    z(x) = μ + β·c(x) + b·c(x) + w(x) + ε
    Cov[w(x), w(x + h)] = Σ_k sill_k · exp(-|A h|² / (2 · 4^k))          k = 0, 1, 2, ...
    Var[ε] = nugget + relative_nugget · z² + the sample's known error variance

Lengths are in units of the narrowest structure's width. A = exp([[a, b], [b, -a]]) is a geometric anisotropy, which
may differ between small and large neighbourhoods. μ is unknown in each neighbourhood, as in ordinary kriging. c are the
covariates, β their slopes over the whole field, and b ~ N(0, slope_variances) a neighbourhood's departure from those.
A sum of Gaussians can come close to any Matérn or power-law model (Chilès and Delfiner, Geostatistics, 2012, ch. 2).

One kriging system uses `STRUCTURES` successive octaves. Narrower ones count as noise there, and wider ones are folded
into its widest, with the same variogram at short lags.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from kbr_grid.core.space import Space

STRUCTURES = 9
"""The number of octaves in one kriging system."""
NARROWEST = 0.3
"""The width σ of the narrowest structure, in units of d_typ. Anything narrower cannot be told from the nugget."""
LOST = 1e-3
"""Structures with under this share of the noise's variance give their places in a system to wider ones."""
SHALLOW = 3.0
"""This is about d_typ, in widths of the narrowest structure."""


class Units(NamedTuple):
    """The units that a field is modelled in."""

    space: Space
    dimensions: int
    d_typ: float
    value: float
    """Values are divided by this."""
    covariates: np.ndarray
    """Each covariate is divided by its entry here, which is its standard deviation."""
    covariate_means: np.ndarray
    first_octave: int = 0
    """Every system begins at this octave or later, because the narrower ones are lost in the noise."""

    @property
    def length(self) -> float:
        return NARROWEST * self.d_typ


@dataclass(frozen=True)
class Covariance:
    """The parameters of the formula above, in `Units`."""

    sills: np.ndarray
    """The sill of each octave. There are at least `STRUCTURES`."""
    nugget: float
    relative_nugget: float
    anisotropy: np.ndarray
    """The pairs (a, b) for neighbourhoods of 1, 2, 4, ... times the usual size."""
    slopes: np.ndarray
    slope_variances: np.ndarray
    shallow: float = SHALLOW
    """A place up to this far from the nearest sample lies in no gap. It is more between tight clusters."""

    def lost_octaves(self, square: float) -> int:
        """Return how many of the narrowest structures are lost in the noise of a value with this square."""
        lost = np.cumsum(self.sills) < LOST * (self.nugget + self.relative_nugget * square)
        return min(int(np.count_nonzero(lost)), self.sills.size - STRUCTURES)

    def anisotropy_at(self, levels: np.ndarray) -> np.ndarray:
        return level_weights(levels, len(self.anisotropy)) @ self.anisotropy

    def sills_from(self, first_octaves: np.ndarray) -> np.ndarray:
        """Return the (systems, STRUCTURES) sills of systems that begin at these octaves."""
        return (self.sills @ folding(self.sills.size))[first_octaves]

    def unresolved_from(self, first_octaves: np.ndarray) -> np.ndarray:
        """Return the (systems, 2) variances of the two kinds of noise that stand for each system's narrower octaves."""
        return (self.sills @ unresolved(self.sills.size))[first_octaves]


def level_weights(levels: np.ndarray, count: int) -> np.ndarray:
    """Return the (len(levels), count) weights of linear interpolation among whole levels."""
    inside = np.clip(levels, 0, count - 1)
    return np.maximum(1 - np.abs(inside[:, None] - np.arange(count)), 0)


@cache
def folding(octaves: int) -> np.ndarray:
    """Return the share of an octave's sill in each structure of a system, indexed by [first, octave, structure]."""
    first, octave, structure = np.ogrid[: octaves - STRUCTURES + 1, :octaves, :STRUCTURES]
    beyond = octave - first - structure
    return np.where(structure == STRUCTURES - 1, (beyond >= 0) * 0.25 ** np.abs(beyond), beyond == 0)


@cache
def unresolved(octaves: int) -> np.ndarray:
    """Return the share of an octave's sill that is noise to a system, indexed by [first, octave, kind].

    Noise of the first kind is independent from sample to sample, so a block mean divides it by its count. That of the
    second kind is what is left of a structure in a block mean much wider than it: see `block_noise`.
    """
    first, octave = np.ogrid[: octaves - STRUCTURES + 1, :octaves]
    below = octave < first
    return np.stack([1.0 * below, below * 0.25 ** np.abs(first - octave)], axis=2)


def block_noise(spread: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the factor on noise of the second kind.

    For the octave just below the system it gives 1 / (1 + 2r) exactly.
    """
    return (1 - 1 / np.maximum(counts, 1)) * 4 / (1 + 8 * spread)


def stretching(anisotropy: np.ndarray) -> np.ndarray:
    """Return the entries yy, yx and xx of A for each pair (a, b)."""
    a, b = anisotropy.T
    size = np.hypot(a, b) + 1e-30
    even = np.cosh(size)
    odd = np.sinh(size) / size
    return np.stack([even + odd * a, odd * b, even - odd * a], axis=1)
