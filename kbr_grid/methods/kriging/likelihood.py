"""Fitting the covariance by a composite restricted likelihood, over neighbourhoods of every size.

The objective, to be minimised, sums over neighbourhoods n of m data each:

    Σ_n w_n · [ ½ log|K| + ½ log 1ᵀK⁻¹1 + ½ (m - 1 + ν) log(1 + zᵀPz / ν) + ½ (ρ_n / σ_ρ)² ]  +  prior

K and P are as in `cholesky` and `derivatives`, with the neighbourhood's sills multiplied by exp(ρ_n), its roughness.
This is REML (Patterson and Thompson, 1971) for a Student process with ν degrees of freedom, so that no single rough
place sets the fit. The prior holds the logarithms of the sills near a power law, and the anisotropies of successive
levels near each other. Neighbourhoods of single samples settle the narrow structures, and those of ever larger block
means the wide ones, which decide the estimate in a wide gap.

It is minimised by Newton's method with the average information (Gilmour, Thompson and Cullis, 1995).
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kbr_grid.methods.kriging import local
from kbr_grid.methods.kriging.covariance import STRUCTURES, Covariance, block_noise, folding, level_weights, unresolved
from kbr_grid.methods.kriging.derivatives import NOISE, PARAMETERS, STRETCH, Derivatives, differentiate
from kbr_grid.methods.kriging.local import DEGREES_OF_FREEDOM, ROUGHNESS_SPREAD
from kbr_grid.methods.kriging.neighbourhoods import Neighbourhoods

# The prior. Each weight is the precision of what it names, and variances count by their logarithms.
SMOOTHNESS = 1.0
"""The weight on the second differences of the narrow sills, which the data settle well."""
WIDE_SMOOTHNESS = 30.0
"""The same for the wide sills, of which a field holds few independent examples."""
WIDE_SLOPE = 0.7
"""Wide sills are expected to grow by this much an octave: a variogram that is linear in the lag."""
WIDE_SLOPE_WEIGHT = 10.0
OFF_SURFACE_SLOPE_WEIGHT = 1.0
"""That law is known of maps. In other numbers of dimensions, a smooth function is as likely."""
RISING = 2
RISING_WEIGHT = 10.0
"""The first `RISING` sills should not exceed the next wider one. Else white noise could pass for a structure."""
VAGUE = 0.005
"""The weight that ties every variance to its first guess, so that one that the data do not see stays finite."""
ISOTROPY = 60.0
"""The weight on the anisotropy of the smallest neighbourhoods."""
ANISOTROPY_STEP = 100.0
"""The weight on its change from one level to the next."""
BROAD = 0.3
"""Data along one track tell no anisotropy. It counts in full from this ratio of their width to their length."""
SLOPE_PRECISION = 0.1
"""The weight on a covariate's slope, in ranges of the field for each standard deviation of the covariate."""
SLOPE_SHARE = 0.2
"""Local changes of a slope are first guessed to explain this share of the variance between neighbours."""
SLOPE_VARIANCE_PRECISION = 0.3

EMPHASIS = 0.75
"""Neighbourhoods count by this power of their mean squared error, because that is where a field's error is."""
EMPHASIS_CAP = 0.9
"""None counts for more than this quantile, so that a few outliers do not set the fit."""

# Newton's method.
ROUGHNESS_DAMPING = 0.2
"""Added to the curvature along each roughness, which is near 0 where noise hides the field."""
LONGEST_STEP = 3.0
ITERATIONS = 20
TOLERANCE = 1.0
"""It ends when a step gains less log likelihood than this."""

# The three tests that a relative nugget must pass.
SIGNIFICANT = 3.0
"""The score statistic at which it is fitted at all."""
RELATIVE_GAIN = 3.0
"""The log likelihood that it must gain."""
CLEAR_HARM = 2.0
"""Leave-one-out residuals must not grow by this many standard errors. With a plateau they must not grow at all: rain
varies more where it is heavy, and that is no noise."""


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


class Fit(NamedTuple):
    """A point on the way to the optimum."""

    parameters: np.ndarray
    roughness: np.ndarray
    squares: np.ndarray | None
    """What stands for z² in the relative nugget, or None for a fit without one."""
    weights: np.ndarray


class _Evaluation(NamedTuple):
    fit: Fit
    covariance: Covariance
    found: Derivatives
    noise: np.ndarray
    costs: np.ndarray
    """Each neighbourhood's term of the objective."""
    scale: np.ndarray
    """The factor on its variances that each neighbourhood asks for."""


class _NewtonSystem(NamedTuple):
    gradient: np.ndarray
    curvature: np.ndarray
    roughness_step: np.ndarray
    """Each roughness's step if the parameters stay."""
    roughness_response: np.ndarray
    """What each parameter's step adds to that."""


class Likelihood:
    """The objective for some neighbourhoods. `evidence` is each one's weight before the emphasis on rough places."""

    def __init__(self, data: Neighbourhoods, evidence: np.ndarray, groups: np.ndarray, octaves: int) -> None:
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
        self.centre, self.precision = self._prior()
        self.falls = -(RISING_WEIGHT**0.5) * np.diff(np.eye(RISING + 1, self.layout.size), axis=0)

    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The first guess, and the precision with which the parameters are held to it."""
        layout = self.layout
        finest = self.data.pick(self.groups == self.groups[0])
        variance = np.mean(np.diff(finest.values[:, -8:], axis=1) ** 2) / 2 + 1e-20
        centre = np.zeros(layout.size)
        centre[layout.sills] = np.log(variance / 10) + WIDE_SLOPE * np.arange(layout.octaves)
        centre[layout.nugget] = np.log(variance / 30)
        if finest.covariates.size:
            change = np.mean(np.diff(finest.covariates[:, -8:], axis=1) ** 2, axis=(0, 1)) / 2
            centre[layout.slope_variances] = np.log(variance / (change + 1e-4) * SLOPE_SHARE)

        rows = np.eye(layout.size)
        sills = rows[layout.sills]
        wide = np.clip((np.arange(layout.octaves) - 2) / 3, 0, 1)
        slope_weight = WIDE_SLOPE_WEIGHT if finest.offsets.shape[2] == 2 else OFF_SURFACE_SLOPE_WEIGHT
        anisotropy = rows[layout.anisotropy]
        penalties: list[tuple[np.ndarray, np.ndarray | float]] = [
            (np.diff(sills, 2, axis=0), SMOOTHNESS + (WIDE_SMOOTHNESS - SMOOTHNESS) * wide[1:-1]),
            (np.diff(sills, axis=0), slope_weight * wide[:-1] ** 2),
            (rows[: layout.relative.stop], VAGUE),
            (rows[layout.slope_variances], SLOPE_VARIANCE_PRECISION),
            (anisotropy[:2], ISOTROPY),
            (anisotropy[2:] - anisotropy[:-2], ANISOTROPY_STEP),
            (rows[layout.slopes], SLOPE_PRECISION),
        ]
        return centre, np.sum([(terms.T * weight) @ terms for terms, weight in penalties], axis=0)

    def evaluate(self, fit: Fit) -> _Evaluation:
        covariance = self.layout.covariance(fit.parameters, fit.squares is not None)
        rounder = self.level_weights @ covariance.anisotropy - covariance.anisotropy_at(self.data.levels)
        systems = self.data.systems(covariance, fit.roughness, 0.0 if fit.squares is None else fit.squares, rounder)
        noise_terms = self.noise_terms
        if fit.squares is not None:
            noise_terms = noise_terms.copy()
            noise_terms[:, 2] *= fit.squares
        found = differentiate(systems, noise_terms)
        costs, scale = local.negative_log_likelihood(self.scored, found.innovation, found.innovation_variance)
        return _Evaluation(
            fit, covariance, found, systems.noise, costs + 0.5 * (fit.roughness / ROUGHNESS_SPREAD) ** 2, scale
        )

    def _away(self, fit: Fit) -> np.ndarray:
        """The parameters' departure from the prior's centre. The relative nugget has no prior."""
        away = fit.parameters - self.centre
        away[self.layout.relative] = 0
        return away

    def _excess(self, fit: Fit) -> np.ndarray:
        """Weighted rows that give the excess of each narrow sill over the next wider one, where it has any."""
        return self.falls[self.falls @ fit.parameters > 0]

    def objective(self, at: _Evaluation) -> float:
        away = self._away(at.fit)
        excess = self._excess(at.fit) @ at.fit.parameters
        return float(at.fit.weights @ at.costs + 0.5 * away @ self.precision @ away + 0.5 * excess @ excess)

    def _jacobian(self, at: _Evaluation) -> np.ndarray:
        """[neighbourhood, vector, parameter]: ∂K/∂p α as a sum of the vectors of `derivatives`."""
        layout, covariance = self.layout, at.covariance
        count, vectors = at.found.forms.shape
        out = np.zeros((count, vectors, layout.size))
        shares = self.folding * covariance.sills
        out[:, :STRUCTURES, layout.sills] = shares / shares.sum(axis=2, keepdims=True)
        sills = np.exp(at.fit.roughness)[:, None, None] * covariance.sills
        out[:, NOISE.start : NOISE.start + 2, layout.sills] = self.unresolved * sills
        out[:, NOISE.start, layout.nugget] = covariance.nugget
        out[:, NOISE.start + 2, layout.relative] = covariance.relative_nugget
        turning = _anisotropy_jacobian(self.level_weights @ covariance.anisotropy)
        out[:, STRETCH, layout.anisotropy] = (turning[:, :, None] * self.level_weights[:, None, :, None]).reshape(
            count, 2, -1
        )
        out[:, PARAMETERS:, layout.slope_variances] = at.found.forms[:, PARAMETERS:, None] * np.eye(
            vectors - PARAMETERS
        )
        return out

    def newton_system(self, at: _Evaluation) -> _NewtonSystem:
        """The gradient and the average information, with each neighbourhood's roughness eliminated."""
        layout, fit, found = self.layout, at.fit, at.found
        forms = found.forms / at.scale[:, None]
        gradient = (found.traces - forms) / 2
        information = found.information / (2 * at.scale[:, None, None])
        information -= forms[:, :, None] * (forms / (2 * self.freedom[:, None]))[:, None]

        jacobian = self._jacobian(at)
        rougher = jacobian[:, :, layout.sills].sum(axis=2)
        coupling = np.einsum("pij,pj->pi", information, rougher)
        own = np.einsum("pi,pi->p", coupling, rougher) + ROUGHNESS_SPREAD**-2 + ROUGHNESS_DAMPING
        own_step = -(np.einsum("pi,pi->p", gradient, rougher) + fit.roughness / ROUGHNESS_SPREAD**2) / own
        gradient += coupling * own_step[:, None]
        information -= coupling[:, :, None] * (coupling / own[:, None])[:, None]

        weighted = (jacobian * fit.weights[:, None, None]).reshape(-1, layout.size)
        slope = gradient.ravel() @ weighted + self.precision @ self._away(fit)
        curvature = weighted.T @ (information @ jacobian).reshape(-1, layout.size) + self.precision
        excess = self._excess(fit)
        slope += excess.T @ excess @ fit.parameters
        curvature += excess.T @ excess
        if at.covariance.slopes.size:
            drift = found.information[:, PARAMETERS:, PARAMETERS:]
            unit = at.covariance.slope_variances**-0.5
            slope[layout.slope_variances] += fit.weights @ np.einsum("pii->pi", drift) / 2
            slope[layout.slopes] -= fit.weights @ forms[:, PARAMETERS:] * unit
            curvature[layout.slopes, layout.slopes] += np.tensordot(fit.weights / at.scale, drift, 1) * np.outer(
                unit, unit
            )
        return _NewtonSystem(slope, curvature, own_step, -np.einsum("pi,pij->pj", coupling / own[:, None], jacobian))

    def improved(self, at: _Evaluation) -> _Evaluation:
        """After one damped Newton step in the parameters and the roughnesses together."""
        fit = at.fit
        slope, curvature, own_step, response = self.newton_system(at)
        for damping in 0.03 * 2.0 ** np.arange(60):
            step = -np.linalg.solve(curvature + damping * np.eye(self.layout.size), slope)
            if np.abs(step).max() <= LONGEST_STEP:
                break
        for share in (1.0, 0.4, 0.1):
            change = np.clip(share * (own_step + response @ step), -2.5, 2.5)
            trial = self.evaluate(
                fit._replace(parameters=fit.parameters + share * step, roughness=fit.roughness + change)
            )
            if self.objective(trial) < self.objective(at):
                return trial
        return at

    def emphasised(self, at: _Evaluation) -> _Evaluation:
        """With more weight on the neighbourhoods whose errors are larger than others' of their size."""
        errors = (at.found.innovation**2 * self.scored).sum(axis=1) / np.maximum(self.scored.sum(axis=1), 1)
        weights = (errors + 1e-30) ** EMPHASIS
        for group in np.unique(self.groups):
            own = self.groups == group
            capped = np.minimum(weights[own], np.quantile(weights[own], EMPHASIS_CAP))
            weights[own] = capped / capped.mean()
        return at._replace(fit=at.fit._replace(weights=self.evidence * weights))

    def with_fixed_nugget(self) -> _Evaluation:
        """The optimum with a nugget of one size."""
        at = self.evaluate(Fit(self.centre, np.zeros(len(self.evidence)), None, self.evidence))
        for turn in range(ITERATIONS):
            if turn in (1, 3):
                at = self.emphasised(at)
            before = self.objective(at)
            at = self.improved(at)
            if turn >= 3 and before - self.objective(at) < TOLERANCE:
                break
        return at

    def with_relative_nugget(self, plain: _Evaluation, has_plateau: bool) -> _Evaluation | None:
        """The optimum with a nugget that grows with the value, or None if the samples show no sign of that."""

        def squares(at: _Evaluation) -> np.ndarray:
            return local.predicted_squares(self.data, at.noise, at.found.dual, at.found.precision)

        layout = self.layout
        first = squares(plain)
        if self._sign_of_relative_nugget(plain, first) < SIGNIFICANT:
            return None
        typical = np.average(first.mean(axis=1), weights=plain.fit.weights) + 1e-30
        parameters = plain.fit.parameters.copy()
        nugget = np.maximum(parameters[layout.nugget], self.centre[layout.nugget] - 2)
        parameters[layout.nugget] = nugget - 2
        parameters[layout.relative] = nugget - np.log(typical)
        at = self.evaluate(plain.fit._replace(parameters=parameters, squares=first))
        to_beat = self.objective(plain) - RELATIVE_GAIN
        for turn in range(6):
            before = self.objective(at)
            at = self.improved(at)
            gain = before - self.objective(at)
            if turn >= 1 and (gain < 2 or self.objective(at) - 2 * gain > to_beat):
                break
            at = self.evaluate(at.fit._replace(squares=squares(at)))
        harmless = self._harm(at, plain) < (0.0 if has_plateau else CLEAR_HARM)
        return at if self.objective(at) < to_beat and harmless else None

    def _sign_of_relative_nugget(self, plain: _Evaluation, squares: np.ndarray) -> float:
        """Rao's score statistic for noise in proportion to `squares`, beyond what the fixed nugget can mimic."""
        found = plain.found
        precision = found.precision * self.noise_terms[:, 0]
        residuals = found.dual**2 / found.precision / plain.scale[:, None] - 1
        weights = plain.fit.weights[:, None] * precision
        centred = squares - np.average(squares, weights=weights * precision)
        return float(
            (weights * centred * residuals).sum() / np.sqrt(2 * (weights * precision * centred**2).sum() + 1e-300)
        )

    def _harm(self, at: _Evaluation, plain: _Evaluation) -> float:
        """By how many standard errors the squared leave-one-out residuals have grown."""
        finest = self.groups == self.groups[0]
        inner = slice(-self.scored.shape[1] // 2, None)
        new, old = ((one.found.dual / one.found.precision)[finest, inner] ** 2 for one in (at, plain))
        harm = ((new - old) * self.scored[finest, inner]).ravel()
        return float(harm.sum() / (harm.std() * np.sqrt(harm.size) + 1e-300))


def _breadth(data: Neighbourhoods) -> np.ndarray:
    """From 0 for a neighbourhood whose data lie on a line, to 1 for one that covers an area."""
    if data.offsets.shape[2] != 2:
        return np.ones(len(data.steps))
    present = (data.counts > 0)[:, :, None]
    middle = (data.offsets * present).sum(axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)
    away = (data.offsets - middle) * present
    least, most = np.linalg.eigvalsh(away.swapaxes(1, 2) @ away).T
    return np.clip(least / (BROAD**2 * most + 1e-300), 0, 1)


def _anisotropy_jacobian(anisotropy: np.ndarray) -> np.ndarray:
    """(n, 2, 2): the further stretch that a small change of (a, b) amounts to. Across (a, b) it is magnified."""
    size = np.hypot(*anisotropy.T)[:, None] + 1e-30
    along = anisotropy / size
    across = (np.sinh(2 * size) / (2 * size))[:, :, None]
    return across * np.eye(2) + (1 - across) * along[:, :, None] * along[:, None]
