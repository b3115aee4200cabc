"""Noise that grows with the value: Var[ε] = nugget + relative_nugget · z².

It is kept only if it passes three tests: Rao's score test at the fit without it, a gain in likelihood, and no harm to
the leave-one-out residuals. z² is predicted from a sample's neighbours.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.methods.kriging.fit.likelihood import Evaluation, Likelihood
from kbr_grid.methods.kriging.fit.optimiser import newton_step
from kbr_grid.methods.kriging.solve.local import predicted_squares

SIGNIFICANT = 3.0
"""The score statistic at which it is fitted at all."""
RELATIVE_GAIN = 3.0
"""The log likelihood that it must gain."""
MAX_RESIDUAL_GROWTH = 2.0
"""Leave-one-out residuals must not grow by this many standard errors. With a plateau they must not grow at all: rain
varies more where it is heavy, and that is no noise."""
ITERATIONS = 6
TOLERANCE = 2.0
NUGGET_REDUCTION = 2.0
"""At the start the relative nugget takes the place of the fixed one, whose logarithm is lowered by this."""


def _squares(likelihood: Likelihood, at: Evaluation) -> np.ndarray:
    data = likelihood.data
    return predicted_squares(data.values, data.counts, at.noise, at.found.dual, at.found.precision)


def _score(likelihood: Likelihood, plain: Evaluation, squares: np.ndarray) -> float:
    """Return the score statistic for noise in proportion to `squares`, beyond what the fixed nugget can mimic."""
    found = plain.found
    precision = found.precision * likelihood.noise_terms[:, 0]
    residuals = found.dual**2 / found.precision / plain.scale[:, None] - 1
    weights = plain.iterate.weights[:, None] * precision
    centred = squares - np.average(squares, weights=weights * precision)
    variance = 2 * (weights * precision * centred**2).sum()
    return float((weights * centred * residuals).sum() / np.sqrt(variance + 1e-300))


def _residual_growth(likelihood: Likelihood, at: Evaluation, plain: Evaluation) -> float:
    """Return by how many standard errors the squared leave-one-out residuals have grown."""
    finest = likelihood.groups == likelihood.groups[0]
    inner = slice(-likelihood.scored.shape[1] // 2, None)
    new, old = ((one.found.dual / one.found.precision)[finest, inner] ** 2 for one in (at, plain))
    harm = ((new - old) * likelihood.scored[finest, inner]).ravel()
    return float(harm.sum() / (harm.std() * np.sqrt(harm.size) + 1e-300))


def _start(likelihood: Likelihood, plain: Evaluation, squares: np.ndarray) -> Evaluation:
    layout = likelihood.layout
    typical = np.average(squares.mean(axis=1), weights=plain.iterate.weights) + 1e-30
    parameters = plain.iterate.parameters.copy()
    nugget = np.maximum(parameters[layout.nugget], likelihood.prior.centre[layout.nugget] - NUGGET_REDUCTION)
    parameters[layout.nugget] = nugget - NUGGET_REDUCTION
    parameters[layout.relative] = nugget - np.log(typical)
    return likelihood.evaluate(plain.iterate._replace(parameters=parameters, squares=squares))


def with_relative_nugget(likelihood: Likelihood, plain: Evaluation, has_plateau: bool) -> Evaluation | None:
    """Find the optimum with a relative nugget, starting from that without one. Return None if it fails a test."""
    squares = _squares(likelihood, plain)
    if _score(likelihood, plain, squares) < SIGNIFICANT:
        return None
    at = _start(likelihood, plain, squares)
    to_beat = plain.objective - RELATIVE_GAIN
    for turn in range(ITERATIONS):
        before = at.objective
        at = newton_step(likelihood, at)
        gain = before - at.objective
        hopeless = at.objective - 2 * gain > to_beat
        if turn and (gain < TOLERANCE or hopeless):
            break
        at = likelihood.evaluate(at.iterate._replace(squares=_squares(likelihood, at)))
    harmless = _residual_growth(likelihood, at, plain) < (0.0 if has_plateau else MAX_RESIDUAL_GROWTH)
    return at if at.objective < to_beat and harmless else None
