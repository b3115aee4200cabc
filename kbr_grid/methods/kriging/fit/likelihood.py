"""Fitting the covariance by a composite restricted likelihood, over neighbourhoods of every size.

The objective, to be minimised, sums over neighbourhoods n of m data each:

    Σ_n w_n · [ ½ log|K| + ½ log 1ᵀK⁻¹1 + ½ (m - 1 + ν) log(1 + zᵀPz / ν) + ½ (ρ_n / σ_ρ)² ]  +  prior

K and P are as in `cholesky` and `likelihood_gradient`. The sills are multiplied by exp(ρ_n), the roughness.
This is REML (Patterson and Thompson, 1971) for a Student process with ν degrees of freedom, so that no single rough
place sets the fit. Neighbourhoods of single samples settle the narrow structures, and those of ever larger block means
the wide ones, which decide the estimate in a gap. `prior` has the last term, and `optimiser` minimises the sum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.threads import Map
from kbr_grid.methods.kriging.covariance import STRUCTURES, Covariance, block_noise, folding, level_weights, unresolved
from kbr_grid.methods.kriging.fit.likelihood_gradient import NOISE, PARAMETERS, STRETCH, Derivatives, differentiate
from kbr_grid.methods.kriging.fit.prior import ParameterLayout, Prior
from kbr_grid.methods.kriging.neighbourhood.systems import Neighbourhoods
from kbr_grid.methods.kriging.solve import local
from kbr_grid.methods.kriging.solve.local import DEGREES_OF_FREEDOM, ROUGHNESS_SPREAD

BROAD = 0.3
"""Data along one track tell no anisotropy. It counts in full from this ratio of their width to their length."""
ROUGHNESS_DAMPING = 0.2
"""This is added to the curvature along each roughness, which is near 0 where noise hides the field."""


class Iterate(NamedTuple):
    """A point on the way to the optimum."""

    parameters: np.ndarray
    roughness: np.ndarray
    squares: np.ndarray | None
    """The values that stand for z² in the relative nugget, or None for a fit without one."""
    weights: np.ndarray


class Evaluation(NamedTuple):
    iterate: Iterate
    covariance: Covariance
    found: Derivatives
    noise: np.ndarray
    costs: np.ndarray
    """Each neighbourhood's term of the objective."""
    scale: np.ndarray
    """The factor on its variances that each neighbourhood asks for."""
    penalty: float
    """The prior's term."""

    @property
    def objective(self) -> float:
        return float(self.iterate.weights @ self.costs + self.penalty)


class _NewtonSystem(NamedTuple):
    gradient: np.ndarray
    curvature: np.ndarray
    roughness_step: np.ndarray
    """Each roughness's step if the parameters stay."""
    roughness_response: np.ndarray
    """The change of each roughness for a unit step in each parameter."""


class Likelihood:
    """The objective for some neighbourhoods. `evidence` is each one's weight before the emphasis on rough places."""

    def __init__(
        self,
        data: Neighbourhoods,
        evidence: np.ndarray,
        groups: np.ndarray,
        octaves: int,
        each: Map = map,
        shares: int = 1,
    ) -> None:
        self.each = each
        self.shares = shares
        self.data = data
        self.evidence = evidence
        self.groups = groups
        self.layout = ParameterLayout(octaves, int(np.ceil(data.levels.max())) + 1, data.covariates.shape[2])
        self.scored = local.scored(data.counts)
        self.freedom = self.scored.sum(axis=1) + DEGREES_OF_FREEDOM
        self.folding = folding(octaves).swapaxes(1, 2)[data.first_octaves]
        self.unresolved = unresolved(octaves).swapaxes(1, 2)[data.first_octaves]
        per_sample = (data.counts > 0) / np.maximum(data.counts, 1)
        self.noise_terms = np.stack([per_sample, block_noise(data.spread, data.counts), per_sample], axis=1)
        self.level_weights = level_weights(data.levels, self.layout.levels) * _breadth(data)[:, None]
        self.prior = Prior(self.layout, data.pick(groups == groups[0]))

    def evaluate(self, iterate: Iterate) -> Evaluation:
        covariance = self.layout.covariance(iterate.parameters, iterate.squares is not None)
        rounder = self.level_weights @ covariance.anisotropy - covariance.anisotropy_at(self.data.levels)
        systems = self.data.systems(
            covariance, iterate.roughness, 0.0 if iterate.squares is None else iterate.squares, rounder
        )
        noise_terms = self.noise_terms
        if iterate.squares is not None:
            noise_terms = noise_terms.copy()
            noise_terms[:, 2] *= iterate.squares
        found = differentiate(systems, noise_terms, self.each, self.shares)
        costs, scale = local.negative_log_likelihood(self.scored, found.innovation, found.innovation_variance)
        costs += 0.5 * (iterate.roughness / ROUGHNESS_SPREAD) ** 2
        return Evaluation(iterate, covariance, found, systems.noise, costs, scale, self.prior.at(iterate.parameters)[0])

    def _jacobian(self, at: Evaluation) -> np.ndarray:
        """Express ∂K/∂p α as a sum of the vectors of `likelihood_gradient`, indexed by [neighbourhood, vector,
        parameter].
        """
        layout, covariance = self.layout, at.covariance
        count, vectors = at.found.forms.shape
        out = np.zeros((count, vectors, layout.size))
        shares = self.folding * covariance.sills
        out[:, :STRUCTURES, layout.sills] = shares / shares.sum(axis=2, keepdims=True)
        sills = np.exp(at.iterate.roughness)[:, None, None] * covariance.sills
        out[:, NOISE.start : NOISE.start + 2, layout.sills] = self.unresolved * sills
        out[:, NOISE.start, layout.nugget] = covariance.nugget
        out[:, NOISE.start + 2, layout.relative] = covariance.relative_nugget
        turning = _anisotropy_jacobian(self.level_weights @ covariance.anisotropy)
        by_level = turning[:, :, None] * self.level_weights[:, None, :, None]
        out[:, STRETCH, layout.anisotropy] = by_level.reshape(count, 2, -1)
        drift_forms = at.found.forms[:, PARAMETERS:, None]
        out[:, PARAMETERS:, layout.slope_variances] = drift_forms * np.eye(vectors - PARAMETERS)
        return out

    def newton_system(self, at: Evaluation) -> _NewtonSystem:
        """Return the gradient and the average information, with each neighbourhood's roughness eliminated."""
        layout, iterate, found = self.layout, at.iterate, at.found
        forms = found.forms / at.scale[:, None]
        gradient = (found.traces - forms) / 2
        information = found.information / (2 * at.scale[:, None, None])
        information -= forms[:, :, None] * (forms / (2 * self.freedom[:, None]))[:, None]

        jacobian = self._jacobian(at)
        rougher = jacobian[:, :, layout.sills].sum(axis=2)
        coupling = np.einsum("pij,pj->pi", information, rougher)
        own = np.einsum("pi,pi->p", coupling, rougher) + ROUGHNESS_SPREAD**-2 + ROUGHNESS_DAMPING
        own_step = -(np.einsum("pi,pi->p", gradient, rougher) + iterate.roughness / ROUGHNESS_SPREAD**2) / own
        gradient += coupling * own_step[:, None]
        information -= coupling[:, :, None] * (coupling / own[:, None])[:, None]

        weighted = (jacobian * iterate.weights[:, None, None]).reshape(-1, layout.size)
        _, prior_slope, prior_curvature = self.prior.at(iterate.parameters)
        slope = gradient.ravel() @ weighted + prior_slope
        curvature = weighted.T @ (information @ jacobian).reshape(-1, layout.size) + prior_curvature
        if at.covariance.slopes.size:
            drift = found.information[:, PARAMETERS:, PARAMETERS:]
            unit = at.covariance.slope_variances**-0.5
            slope[layout.slope_variances] += iterate.weights @ np.einsum("pii->pi", drift) / 2
            slope[layout.slopes] -= iterate.weights @ forms[:, PARAMETERS:] * unit
            drift_information = np.tensordot(iterate.weights / at.scale, drift, 1)
            curvature[layout.slopes, layout.slopes] += drift_information * np.outer(unit, unit)
        return _NewtonSystem(slope, curvature, own_step, -np.einsum("pi,pij->pj", coupling / own[:, None], jacobian))


def _breadth(data: Neighbourhoods) -> np.ndarray:
    """Return a weight from 0, for a neighbourhood whose data lie on a line, to 1, for one that covers an area."""
    if data.offsets.shape[2] != 2:
        return np.ones(len(data.steps))
    present = (data.counts > 0)[:, :, None]
    middle = (data.offsets * present).sum(axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)
    away = (data.offsets - middle) * present
    least, most = np.linalg.eigvalsh(away.swapaxes(1, 2) @ away).T
    return np.clip(least / (BROAD**2 * most + 1e-300), 0, 1)


def _anisotropy_jacobian(anisotropy: np.ndarray) -> np.ndarray:
    """Return the (n, 2, 2) further stretch that a small change of (a, b) causes. It is magnified across (a, b)."""
    size = np.hypot(*anisotropy.T)[:, None] + 1e-30
    along = anisotropy / size
    across = (np.sinh(2 * size) / (2 * size))[:, :, None]
    return across * np.eye(2) + (1 - across) * along[:, :, None] * along[:, None]
