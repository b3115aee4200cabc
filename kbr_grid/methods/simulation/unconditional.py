"""Unconditional Gaussian fields with the nested structures of a fitted covariance, at any positions.

On a surface each structure is drawn on a lattice of its own: see `lattice`. In other numbers of dimensions it is a sum
of cosines with random wave vectors k ~ N(0, 1/σ²) and phases φ (Shinozuka and Jan, 1972):

    w(x) = √(2 / M) · Σ_m cos(k_m · x + φ_m)
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core import simd
from kbr_grid.core.space import EARTH_RADIUS_KM
from kbr_grid.methods.kriging.covariance import SHALLOW, Covariance, Units, stretching
from kbr_grid.methods.simulation.keys import BATCH, Draw
from kbr_grid.methods.simulation.lattice import Lattice, add_structure, lattice_points
from kbr_grid.methods.simulation.noise import Source

LEVEL_OF_OCTAVE = -2
"""The structure of octave k takes the anisotropy of the neighbourhoods of level k plus this, which feel it most."""
CUT_OFF = 4.5
"""Where a kernel is cut off, the field's jump is e to minus this power times its finest detail."""
REACH_RANGE = (2.3, 4.5)
"""The limits on where a kernel is cut off, in widths."""
NEGLIGIBLE = 1e-3
"""A structure is left out if its sill is under this share of the variance of the finest detail."""
WIDEST_ON_SPHERE = 0.8 * EARTH_RADIUS_KM
"""Wider structures are folded into the widest below this, with the same variogram at short lags."""
WAVES = 64
"""The number of cosines in each structure of each member, off a surface."""
POINTS_AT_ONCE = 4096


class Structure(NamedTuple):
    """One Gaussian structure. Its width is a true length, and its sill is in the model's units."""

    octave: int
    width: float
    sill: float
    stretching: np.ndarray
    reach: float


def structures_of(covariance: Covariance, units: Units) -> list[Structure]:
    """List the structures that are worth drawing."""
    octaves = np.arange(covariance.sills.size)
    widths = units.length * 2.0**octaves
    sills = covariance.sills.copy()
    if units.space.sphere:
        last = max(int(np.count_nonzero(widths <= WIDEST_ON_SPHERE)) - 1, 0)
        sills[last] = sills[last:] @ 0.25 ** np.arange(sills.size - last)
        sills[last + 1 :] = 0
    finest_detail = sills @ (-np.expm1(-0.5 * SHALLOW**2 * 0.25**octaves)) ** 4
    reaches = np.sqrt(CUT_OFF + 0.5 * np.log(np.maximum(sills / finest_detail, 1))).clip(*REACH_RANGE)
    stretchings = stretching(covariance.anisotropy_at(octaves + LEVEL_OF_OCTAVE))
    return [
        Structure(int(k), float(widths[k]), float(sills[k]), stretchings[k], float(reaches[k]))
        for k in np.flatnonzero(sills > NEGLIGIBLE * finest_detail)
    ]


def _sum_waves(structures: list[Structure], positions: np.ndarray, draw: Draw, member: int) -> np.ndarray:
    rng = np.random.default_rng([draw.key, member])
    widths = np.repeat([structure.width for structure in structures], WAVES)
    amplitudes = np.repeat([np.sqrt(2 * structure.sill / WAVES) for structure in structures], WAVES)
    wave_vectors = rng.normal(size=(positions.shape[1], widths.size)) / widths
    phases = rng.uniform(0, 2 * np.pi, widths.size)
    parts = np.array_split(positions, len(positions) // POINTS_AT_ONCE + 1)
    return np.concatenate([np.cos(part @ wave_vectors + phases) @ amplitudes for part in parts])


def draw_fields(
    structures: list[Structure],
    units: Units,
    positions: np.ndarray,
    draw: Draw,
    members: range,
    spread: np.ndarray | float = 0.0,
    fixed_widths: bool = False,
) -> np.ndarray:
    """Return the sum of the structures as (positions, members), for at most `BATCH` members.

    `spread` is the mean squared radius of the positions that are block means, which damps the narrow structures.
    `fixed_widths` says that all steps of a series have these same structures, apart from their sills.
    """
    if units.dimensions != 2:
        return np.stack([_sum_waves(structures, positions, draw, member) for member in members], axis=1)
    points = lattice_points(positions, spread, units.space)
    fields = simd.rows(len(points), np.float64, BATCH)
    for structure in structures:
        steady = draw.persistent_share > 0 and not fixed_widths
        lattice = Lattice.of(
            units.space, structure.width, structure.stretching, structure.sill, structure.reach, steady
        )
        add_structure(lattice, Source.of(draw.stream("octave", structure.octave), members), points, fields)
    return fields[:, : len(members)]
