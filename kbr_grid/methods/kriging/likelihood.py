"""Fitting a field's ladder of temperatures, its noise and its shape to a few patches, by Fisher scoring."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.methods.kriging import local, solver
from kbr_grid.methods.kriging.local import ROUGHNESS_RANGE, SCALE_TRUST, Ladder, Setting, Views
from kbr_grid.methods.kriging.solver import RUNGS, Solution

NOISE, RELATIVE, STRETCH, PARAMETERS = RUNGS, RUNGS + 1, slice(RUNGS + 2, RUNGS + 4), RUNGS + 4
"""Where each parameter is, after the logarithms of the rungs."""
SMOOTHNESS = 1.0
"""The weight on second differences along the ladder: with few samples it leans to a power law."""
EMPHASIS = 0.75
"""Patches count by this power of their mean squared error, because that is where a field's error is."""
CAP = 0.9
"""No patch counts for more than this quantile, so that a few outliers do not set the ladder."""
NONE = -60.0
_NUDGE = 1e-3


class Fit(NamedTuple):
    parameters: np.ndarray
    setting: Setting
    weights: np.ndarray
    cost: float

    @property
    def ladder(self) -> Ladder:
        return _ladder(self.parameters)


def _ladder(parameters: np.ndarray) -> Ladder:
    sizes = np.exp(parameters)
    relative = float(sizes[RELATIVE]) if parameters[RELATIVE] > NONE else 0.0
    return Ladder(sizes[:RUNGS], float(sizes[NOISE]), relative, parameters[STRETCH].copy())


def _prior(views: Views) -> tuple[np.ndarray, np.ndarray]:
    """The first guess, and the precision with which parameters are held to it."""
    variance = np.mean(np.diff(views.values[:, -8:], axis=1) ** 2) / 2 + 1e-20
    centre = np.r_[np.log(variance / 10) + 0.7 * np.arange(RUNGS), np.log(variance / 30), NONE, 0, 0]
    bends = np.diff(np.eye(PARAMETERS)[:RUNGS], 2, axis=0)
    return centre, SMOOTHNESS * bends.T @ bends + np.diag([0.005] * (RUNGS + 1) + [0, 30, 30])


def _solve(views: Views, parameters: np.ndarray, setting: Setting) -> Solution:
    return solver.solve(local.problem(views, _ladder(parameters), setting))


def _information(views: Views, fit: Fit, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's gradient and Fisher information, over the parameters and, last, the patch's roughness."""
    there = local.scored(views)
    tail = slice(-there.shape[1], None)
    innovation, variance = solution.innovation[:, tail], solution.variance[:, tail]
    per_sigma = there / np.sqrt(variance * local.surprise(views, solution)[1][:, None])
    mean_slopes, variance_slopes = np.zeros((2, len(there), PARAMETERS + 1, there.shape[1]))
    free = [*range(RUNGS + 1), *[RELATIVE] * bool(fit.parameters[RELATIVE] > NONE)]
    for index in [*free, RUNGS + 2, RUNGS + 3] if views.at.shape[2] == 2 else free:
        nudged = _solve(views, fit.parameters + _NUDGE * np.eye(PARAMETERS)[index], fit.setting)
        mean_slopes[:, index] = (nudged.innovation[:, tail] - innovation) * per_sigma / _NUDGE
        variance_slopes[:, index] = np.log(nudged.variance[:, tail] / variance) * there / _NUDGE
    for slopes in (mean_slopes, variance_slopes):
        slopes[:, -1] = slopes[:, :RUNGS].sum(axis=1)
    z = (innovation * per_sigma)[:, None]
    gradient = (mean_slopes * z + variance_slopes * (1 - z * z) / 2).sum(axis=2)
    common = variance_slopes.sum(axis=2) / np.sqrt(there.sum(axis=1, keepdims=True) + SCALE_TRUST + 2)
    spreads = variance_slopes @ variance_slopes.swapaxes(1, 2) - common[:, :, None] * common[:, None]
    return gradient, mean_slopes @ mean_slopes.swapaxes(1, 2) + spreads / 2


def _cost(views: Views, fit: Fit, solution: Solution) -> float:
    centre, precision = _prior(views)
    each = local.surprise(views, solution)[0] + 0.5 * (fit.setting.roughness / ROUGHNESS_RANGE) ** 2
    return float(fit.weights @ each + 0.5 * (fit.parameters - centre) @ precision @ (fit.parameters - centre))


def _improve(views: Views, fit: Fit) -> tuple[Fit, float]:
    """One damped step in the parameters and the patches' roughness together, and what it gained."""
    solution = _solve(views, fit.parameters, fit.setting)
    fit = fit._replace(cost=_cost(views, fit, solution))
    (centre, precision), (gradient, information) = _prior(views), _information(views, fit, solution)
    own_gradient = gradient[:, -1] + fit.setting.roughness / ROUGHNESS_RANGE**2
    own, coupling = information[:, -1, -1] + ROUGHNESS_RANGE**-2 + 0.2, information[:, -1, :-1]
    slope = fit.weights @ (gradient[:, :-1] - coupling * (own_gradient / own)[:, None])
    slope += precision @ (fit.parameters - centre)
    reduced = information[:, :-1, :-1] - coupling[:, :, None] * coupling[:, None] / own[:, None, None]
    curvature = np.tensordot(fit.weights, reduced, 1) + precision
    for damping in 0.03 * 2.0 ** np.arange(40):
        step = -np.linalg.solve(curvature + damping * np.eye(PARAMETERS), slope)
        if np.abs(step).max() <= 3:
            break
    for share in (1.0, 0.4, 0.1):
        change = np.clip(-share * (own_gradient + coupling @ step) / own, -2.5, 2.5)
        setting = fit.setting._replace(roughness=fit.setting.roughness + change)
        trial = fit._replace(parameters=fit.parameters + share * step, setting=setting)
        cost = _cost(views, trial, _solve(views, trial.parameters, setting))
        if cost < fit.cost:
            return trial._replace(cost=cost), fit.cost - cost
    return fit, 0.0


def fit_ladder(views: Views, samples: int) -> Fit:
    """The likeliest ladder with noise of one size. Patches that overlap share the evidence of `samples` samples."""
    evidence = min(1.0, samples / max(local.scored(views).sum(), 1))
    fit = Fit(_prior(views)[0], local.first_setting(views), np.full(len(views.at), evidence), np.inf)
    for turn in range(8):
        if turn in (1, 3):
            errors = (
                _solve(views, fit.parameters, fit.setting).innovation[:, -local.INNER :] * local.scored(views)
            ) ** 2
            weights = (errors.mean(axis=1) + 1e-30) ** EMPHASIS
            weights = np.minimum(weights, np.quantile(weights, CAP))
            fit = fit._replace(weights=evidence * weights / weights.mean())
        fit, gain = _improve(views, fit)
        if turn >= 3 and gain < 2:
            break
    return fit


def with_relative_noise(views: Views, plain: Fit) -> Fit | None:
    """The fit again with noise that grows with the value, or None if the samples show no sign of that."""

    def refreshed(fit: Fit) -> Fit:
        system = local.problem(views, fit.ladder, fit.setting)
        squares = local.predicted_squares(views, system, solver.solve(system, leave_out=True))
        return fit._replace(setting=fit.setting._replace(squares=squares))

    fit = refreshed(plain)
    typical = np.average(fit.setting.squares[:, -local.INNER :].mean(axis=1), weights=fit.weights) + 1e-30
    noise = max(plain.parameters[NOISE], _prior(views)[0][NOISE] - 2)
    parameters = plain.parameters.copy()
    parameters[NOISE], parameters[RELATIVE] = noise - 2, max(noise - np.log(typical), NONE + 20)
    fit = fit._replace(parameters=parameters)
    for turn in range(6):
        fit, gain = _improve(views, fit)
        if turn >= 1 and (gain < 2 or fit.cost - 2 * gain > plain.cost - 3):
            break
        fit = refreshed(fit)
    return fit if fit.cost < plain.cost - 3 else None
