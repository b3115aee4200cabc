"""Minimising the objective of `likelihood` by Newton's method, with the average information H for its curvature.

    step = -(H + λ I)⁻¹ · gradient

λ is the least that keeps the step short (Gilmour, Thompson and Cullis, 1995).
"""

from __future__ import annotations

import numpy as np

from kbr_grid.methods.kriging.fit.likelihood import Evaluation, Iterate, Likelihood

LONGEST_STEP = 3.0
LONGEST_ROUGHNESS_STEP = 2.5
"""No logarithm of a variance moves more in one step."""
DAMPINGS = 0.03 * 2.0 ** np.arange(60)
STEP_FRACTIONS = (1.0, 0.4, 0.1)
"""These shares of a step are tried in turn, until one lowers the objective."""
ITERATIONS = 20
TOLERANCE = 1.0
"""The iteration ends when a step gains less log likelihood than this."""
EMPHASIS = 0.75
"""Neighbourhoods count by this power of their mean squared error, because that is where a field's error is."""
EMPHASIS_CAP = 0.9
"""No neighbourhood weighs more than this quantile, so that a few outliers do not set the fit."""


def newton_step(likelihood: Likelihood, at: Evaluation) -> Evaluation:
    """Take one step in the parameters and the roughnesses together."""
    gradient, curvature, own_step, response = likelihood.newton_system(at)
    for damping in DAMPINGS:
        step = -np.linalg.solve(curvature + damping * np.eye(gradient.size), gradient)
        if np.abs(step).max() <= LONGEST_STEP:
            break
    for share in STEP_FRACTIONS:
        change = np.clip(share * (own_step + response @ step), -LONGEST_ROUGHNESS_STEP, LONGEST_ROUGHNESS_STEP)
        moved = at.iterate._replace(
            parameters=at.iterate.parameters + share * step, roughness=at.iterate.roughness + change
        )
        there = likelihood.evaluate(moved)
        if there.objective < at.objective:
            return there
    return at


def _reweight(likelihood: Likelihood, at: Evaluation) -> Evaluation:
    """Give more weight to the neighbourhoods whose errors are large among those of their size."""
    scored = likelihood.scored
    errors = (at.found.innovation**2 * scored).sum(axis=1) / np.maximum(scored.sum(axis=1), 1)
    weights = (errors + 1e-30) ** EMPHASIS
    for group in np.unique(likelihood.groups):
        own = likelihood.groups == group
        capped = np.minimum(weights[own], np.quantile(weights[own], EMPHASIS_CAP))
        weights[own] = capped / capped.mean()
    return at._replace(iterate=at.iterate._replace(weights=likelihood.evidence * weights))


def with_fixed_nugget(likelihood: Likelihood, reweighted: tuple[int, ...]) -> Evaluation:
    """Find the optimum for a nugget that does not depend on the value.

    The neighbourhoods' weights are renewed before each of the steps that `reweighted` lists.
    """
    evidence = likelihood.evidence
    at = likelihood.evaluate(Iterate(likelihood.prior.centre, np.zeros(evidence.size), None, evidence))
    for turn in range(ITERATIONS):
        before = _reweight(likelihood, at) if turn in reweighted else at
        at = newton_step(likelihood, before)
        if turn >= reweighted[-1] and before.objective - at.objective < TOLERANCE:
            break
    return at
