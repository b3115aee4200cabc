"""The prior on the covariance's parameters p, which hold variances as their logarithms.

    penalty = ½ (p - p₀)ᵀ Q (p - p₀) + ½ RISING_WEIGHT · Σ_k max(log sill_k - log sill_(k+1), 0)²

p₀ is a first guess from the differences between neighbouring samples. Q holds the sills near a power law, and the
anisotropies of successive levels near each other. Each weight below is the precision of what it names.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from kbr_grid.methods.kriging.covariance import Covariance
from kbr_grid.methods.kriging.neighbourhood.systems import Neighbourhoods

SMOOTHNESS = 1.0
"""The weight on the second differences of the narrow sills, which the data settle well."""
WIDE_SMOOTHNESS = 30.0
"""The weight on the second differences of the wide sills, of which a field holds few independent examples."""
WIDE_SLOPE = 0.7
"""Wide sills are expected to grow by this much an octave: a variogram that is linear in the lag."""
WIDE_SLOPE_WEIGHT = 10.0
OFF_SURFACE_SLOPE_WEIGHT = 1.0
"""That law is known of maps. In other numbers of dimensions, a smooth function is as likely."""
RISING = 2
RISING_WEIGHT = 5.0
"""The first `RISING` sills should not exceed the next wider one. Else white noise could pass for a structure."""
VAGUE = 0.005
"""The weight that ties every variance to its first guess, so that one that the data do not see stays finite."""
ISOTROPY = 60.0
"""The weight on the anisotropy of the smallest neighbourhoods."""
ANISOTROPY_STEP = 100.0
"""The weight on its change from one level to the next."""
SLOPE_PRECISION = 0.1
"""The weight on a covariate's slope, in ranges of the field for each standard deviation of the covariate."""
SLOPE_SHARE = 0.2
"""Local changes of a slope are first guessed to explain this share of the variance between neighbours."""
SLOPE_VARIANCE_PRECISION = 0.3

WIDE_OCTAVES = (2, 5)
"""Between these octaves, a sill passes from narrow to wide."""
NEAREST = 8
FIRST_SILL = 1 / 10
FIRST_NUGGET = 1 / 30
"""The first guesses are these shares of the semivariance among the `NEAREST` data of the finest neighbourhoods."""


class ParameterLayout:
    """Where each parameter is in the vector that is optimised. Variances are there as their logarithms."""

    def __init__(self, octaves: int, levels: int, covariates: int) -> None:
        edges = np.cumsum([0, octaves, 1, 1, covariates, 2 * levels, covariates])
        parts = [slice(start, stop) for start, stop in pairwise(edges)]
        self.sills, self.nugget, self.relative, self.slope_variances, self.anisotropy, self.slopes = parts
        self.size = int(edges[-1])
        self.octaves = octaves
        self.levels = levels

    def covariance(self, parameters: np.ndarray, relative: bool) -> Covariance:
        return Covariance(
            sills=np.exp(parameters[self.sills]),
            nugget=float(np.exp(parameters[self.nugget][0])),
            relative_nugget=float(np.exp(parameters[self.relative][0])) if relative else 0.0,
            anisotropy=parameters[self.anisotropy].reshape(-1, 2).copy(),
            slopes=parameters[self.slopes].copy(),
            slope_variances=np.exp(parameters[self.slope_variances]),
        )


def _semivariance(table: np.ndarray) -> np.ndarray:
    return np.mean(np.diff(table[:, -NEAREST:], axis=1) ** 2, axis=(0, 1)) / 2


def _first_guess(layout: ParameterLayout, finest: Neighbourhoods) -> np.ndarray:
    variance = _semivariance(finest.values) + 1e-20
    guess = np.zeros(layout.size)
    guess[layout.sills] = np.log(FIRST_SILL * variance) + WIDE_SLOPE * np.arange(layout.octaves)
    guess[layout.nugget] = np.log(FIRST_NUGGET * variance)
    guess[layout.slope_variances] = np.log(SLOPE_SHARE * variance / (_semivariance(finest.covariates) + 1e-4))
    return guess


def _precision(layout: ParameterLayout, dimensions: int) -> np.ndarray:
    rows = np.eye(layout.size)
    sills = rows[layout.sills]
    anisotropy = rows[layout.anisotropy]
    wide = np.interp(np.arange(layout.octaves), WIDE_OCTAVES, (0, 1))
    slope_weight = WIDE_SLOPE_WEIGHT if dimensions == 2 else OFF_SURFACE_SLOPE_WEIGHT
    penalties: list[tuple[np.ndarray, np.ndarray | float]] = [
        (np.diff(sills, 2, axis=0), SMOOTHNESS + (WIDE_SMOOTHNESS - SMOOTHNESS) * wide[1:-1]),
        (np.diff(sills, axis=0), slope_weight * wide[:-1] ** 2),
        (rows[: layout.relative.stop], VAGUE),
        (rows[layout.slope_variances], SLOPE_VARIANCE_PRECISION),
        (anisotropy[:2], ISOTROPY),
        (anisotropy[2:] - anisotropy[:-2], ANISOTROPY_STEP),
        (rows[layout.slopes], SLOPE_PRECISION),
    ]
    return np.sum([(terms.T * weight) @ terms for terms, weight in penalties], axis=0)


class Prior:
    """The penalty above, for a field whose neighbourhoods of single samples are `finest`."""

    def __init__(self, layout: ParameterLayout, finest: Neighbourhoods) -> None:
        self.layout = layout
        self.centre = _first_guess(layout, finest)
        self.precision = _precision(layout, finest.offsets.shape[2])
        self.falls = -(RISING_WEIGHT**0.5) * np.diff(np.eye(RISING + 1, layout.size), axis=0)

    def at(self, parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the penalty, its gradient and its curvature. The relative nugget has no prior."""
        away = parameters - self.centre
        away[self.layout.relative] = 0
        falling = self.falls[self.falls @ parameters > 0]
        excess = falling @ parameters
        pull = self.precision @ away
        return float(away @ pull + excess @ excess) / 2, pull + excess @ falling, self.precision + falling.T @ falling
