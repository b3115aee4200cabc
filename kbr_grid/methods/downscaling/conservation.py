"""Means over the coarse cells by true overlaps, and the least change to a fine field that gives it the right ones.

With W_ij the share of fine cell i that lies in coarse cell j, and a_i its area, the mean over cell j is

    (M f)_j = Σ_i a_i W_ij f_i / Σ_i a_i W_ij.

The smallest change δ, in the norm Σ a_i δ_i² / d_i, that adds the residual r to those means is δ = d ∘ W λ, with
M (d ∘ W λ) = r. Where the grids nest, that system is diagonal, and else conjugate gradients solve it. Without bounds
d is 1. With bounds it is the room that a cell has left, so that rain is scaled and not shifted.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

TOLERANCE = 1e-13
"""Means are kept to this share of the largest of them."""
RIDGE = 1e-7
"""Two coarse cells that share their only fine cell cannot both be right. This much damping makes them compromise."""
SLIVER = 1e-6
"""A fine cell does not lie on coarse cells that hold less than this share of it."""
MOST_ROUNDS = 25
MOST_CG_STEPS = 60
CG_TOLERANCE = 1e-7
LEAST_ROOM = 1e-3
"""A fine cell starts at least this share as far from a bound as the mean of its coarse cell is."""
LONGEST_STEP = 0.999
"""One round takes a fine cell no more than this share of the way to a bound."""


@dataclass(frozen=True, eq=False)
class Overlaps:
    """The matrix W, as its two factors along y and x, or as one matrix between the flattened grids.

    `areas` holds two arrays whose product is the area of the fine cells.
    """

    factors: tuple[csr_array, ...]
    areas: tuple[np.ndarray, np.ndarray]
    coarse_shape: tuple[int, int]
    fine_shape: tuple[int, int]

    @cached_property
    def _weighted(self) -> list[csr_array]:
        """The transposed factors of a ∘ W."""
        areas = self.areas if len(self.factors) == 2 else [np.multiply(*self.areas)]
        return [csr_array((factor * area.reshape(-1, 1)).T) for factor, area in zip(self.factors, areas, strict=True)]

    @cached_property
    def _squared(self) -> list[csr_array]:
        return [csr_array(weighted * factor.T) for weighted, factor in zip(self._weighted, self.factors, strict=True)]

    def _reduce(self, matrices: list[csr_array], fine: np.ndarray) -> np.ndarray:
        if len(matrices) == 1:
            return (matrices[0] @ fine.ravel()).reshape(self.coarse_shape)
        return (matrices[1] @ (matrices[0] @ fine).T).T

    def integrate(self, fine: np.ndarray) -> np.ndarray:
        """Return the integral of a fine field over each coarse cell."""
        return self._reduce(self._weighted, fine)

    def diagonal(self, fine: np.ndarray) -> np.ndarray:
        """Return the diagonal of the operator λ → `integrate(fine * spread(λ))`."""
        return self._reduce(self._squared, fine)

    def spread(self, coarse: np.ndarray) -> np.ndarray:
        """Return for each fine cell the mean of the coarse cells under it."""
        if len(self.factors) == 1:
            return (self.factors[0] @ coarse.ravel()).reshape(self.fine_shape)
        return self.factors[0] @ (self.factors[1] @ coarse.T).T

    def average(self, fine: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Return each coarse cell's mean over the `valid` fine cells, or NaN if it has none."""
        area = self.integrate(valid)
        total = self.integrate(fine if valid.all() else np.where(valid, fine, 0))
        return np.divide(total, area, out=np.full(area.shape, np.nan), where=area > 0)


def _least_change(overlaps: Overlaps, room: np.ndarray, lacking: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return the change to a fine field that adds `lacking` to its integrals over the `active` coarse cells."""
    diagonal = overlaps.diagonal(room)
    active = active & (diagonal > 0)
    scale = 1 / np.sqrt(diagonal[active])

    def change(unknowns: np.ndarray) -> np.ndarray:
        multipliers = np.zeros(active.shape)
        multipliers[active] = scale * unknowns
        fine = overlaps.spread(multipliers)
        fine *= room
        return fine

    def product(unknowns: np.ndarray) -> np.ndarray:
        return scale * overlaps.integrate(change(unknowns))[active] + RIDGE * unknowns

    system = LinearOperator((scale.size, scale.size), product, dtype=np.float64)
    return change(cg(system, scale * lacking[active], rtol=CG_TOLERANCE, maxiter=MOST_CG_STEPS)[0])


def keep_means(
    fine: np.ndarray, valid: np.ndarray, means: np.ndarray, overlaps: Overlaps, bounds: tuple[float, float]
) -> float:
    """Change a finite fine field in place, so that it lies within `bounds` and has these means over its `valid` cells.

    `means` lie within the bounds, and are NaN where none is to be kept. Returns the largest error that is left.
    """
    active = ~np.isnan(means)
    limits = [(bound, sign) for bound, sign in zip(bounds, (1, -1), strict=True) if np.isfinite(bound)]
    for bound, sign in limits:
        margin = overlaps.spread(np.where(active, LEAST_ROOM * (means - bound), 0))
        margin += bound
        (np.maximum if sign > 0 else np.minimum)(fine, margin, out=fine)
        del margin
    for bound, _ in limits:
        if (means == bound).any():
            fine[overlaps.spread(means == bound) > 0] = bound
    fine[~valid] = 0
    area = overlaps.integrate(valid)
    error = np.inf
    for _ in range(MOST_ROUNDS):
        lacking = np.where(active, means * area - overlaps.integrate(fine), 0)
        error, previous = np.abs(lacking[active] / area[active]).max(initial=0), error
        if error <= TOLERANCE * np.abs(means[active]).max(initial=0) or 0.99 * previous < error <= previous:
            break
        room = valid
        for bound, _ in limits:
            room = room * np.abs(fine - bound)
        step = _least_change(overlaps, room, lacking, active)
        del room
        for bound, sign in limits:
            (np.maximum if sign > 0 else np.minimum)(step, LONGEST_STEP * (bound - fine), out=step, where=valid)
        fine += step
        del step
    return float(error)
