"""Kriging on single patches, with the field's covariance adapted to the roughness and direction found there.

Each patch multiplies the sills by its own factor, fitted to its inner data by one or two steps of

    factor ← factor · (αᵀ K_w α) / tr(P K_w)

where K_w is the part of K without the noise (MacKay, 1992). It then tries anisotropies along its own contours, which
the structure tensor of a first estimate gives, and averages the estimates by their likelihoods.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.methods.kriging.neighbourhood.patches import spans
from kbr_grid.methods.kriging.neighbourhood.systems import Neighbourhoods, SystemFamily, innermost
from kbr_grid.methods.kriging.solve import solver
from kbr_grid.methods.kriging.solve.cholesky import Systems
from kbr_grid.methods.kriging.solve.solver import Solution

INNER = 36
"""This many of a patch's nearest data tell what the field is like there."""
ROUGHNESS_SPREAD = 2.0
"""The standard deviation of the logarithm of a patch's factor on the sills, before its data are seen."""
DEGREES_OF_FREEDOM = 10.0
"""The field's own variance weighs as much as this many data when a patch's is judged."""
STRENGTHS = (0.0, 0.5, 1.0)
"""The shares of the contours' anisotropy that are tried."""
ANISOTROPY_PENALTY = 2.0
"""The log likelihood that such an anisotropy must gain to count as much as none. Chance alone gives it some."""
MIN_LIKELIHOOD_GAIN = 1.0
"""The gain at which a stronger one is worth a try."""
GAIN_RAMP = 3.0
"""The stronger anisotropy's weight rises from 0 over this much more gain, so that the estimate has no jumps."""
OVERSHOOT = 0.3
"""An estimate may pass the range of its patch's data by this share of that range, if they are more than `HANDFUL`."""
HANDFUL = 8
RELAXATION = 1.2
"""The update of the roughness falls short of the optimum, so its steps are lengthened by this factor."""
WIDE_OVERSHOOT = 0.1
"""This share applies above `WIDE_LEVEL`, in a gap, where the data span far more and a trend is extrapolated far."""
WIDE_LEVEL = 1.5

_PROBES = np.stack(np.meshgrid(*[np.linspace(-0.9, 0.9, 4)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)


class Adaptation(NamedTuple):
    """The parts of the covariance that differ from patch to patch."""

    roughness: np.ndarray
    """The logarithm of the factor on the sills."""
    squares: np.ndarray
    """The squared value of each inner datum as its neighbours predict it, which sets its relative nugget."""
    contours: np.ndarray
    """The anisotropy that is stretched along the contours."""
    gain: np.ndarray
    """The log likelihood that the inner data gain from half of that anisotropy."""


class PatchPrediction(NamedTuple):
    """The mean and the variance have one entry for each target of each patch."""

    mean: np.ndarray
    variance: np.ndarray
    along_contours: np.ndarray
    """The weight that each patch gives to the anisotropies along its contours."""


def scored(counts: np.ndarray) -> np.ndarray:
    """Return each datum's weight in a likelihood.

    The first datum only sets the mean, and part of a sample counts in part.
    """
    counted = np.minimum(counts, 1)
    counted[np.arange(len(counts)), (counts > 0).argmax(axis=1)] = 0
    return counted


def negative_log_likelihood(
    counted: np.ndarray, innovation: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost of each patch's last data given those before, and the factor on the variances that fits them
    best.
    """
    last = slice(-counted.shape[1], None)
    variance = variance[:, last]
    squares = np.einsum("pi,pi->p", counted, innovation[:, last] ** 2 / variance)
    freedom = counted.sum(axis=1) + DEGREES_OF_FREEDOM
    log_determinant = np.einsum("pi,pi->p", counted, np.log(variance))
    cost = 0.5 * log_determinant + 0.5 * freedom * np.log1p(squares / DEGREES_OF_FREEDOM)
    return cost, (squares + DEGREES_OF_FREEDOM) / freedom


def _cost(counted: np.ndarray, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    return negative_log_likelihood(counted, solution.innovation, solution.innovation_variance)


def predicted_squares(
    values: np.ndarray, counts: np.ndarray, noise: np.ndarray, dual: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """Return the square of each value as the others predict it. With its own value, noise could pass for signal."""
    others = values - dual / precision
    return np.where(counts > 0, others**2 + np.maximum(1 / precision - noise, 0), 0.0)


def _update_roughness(roughness: np.ndarray, systems: Systems, solution: Solution) -> np.ndarray:
    """Take one step towards the roughness that best explains the data of these systems."""
    present = np.minimum(systems.counts, 1)
    dual = solution.dual * (present > 0)
    signal = systems.values - systems.values[:, -1:] - systems.noise * dual
    energy = np.einsum("pi,pi->p", dual, signal)
    freedom = np.maximum(np.einsum("pi,pi->p", present, 1 - systems.noise * solution.precision) - 1, 0)
    change = np.log((np.maximum(energy, 0) + 0.02) / (freedom + 0.02))
    weight = (freedom + 0.5) * ROUGHNESS_SPREAD**2 / 2
    return np.clip((roughness + RELAXATION * change) * weight / (weight + 1), -20, 20)


def _contours(probed: np.ndarray) -> np.ndarray:
    """Return the anisotropy that evens out the gradients on each patch's lattice."""
    lattice = probed.reshape(-1, 4, 4)
    down, across = np.diff(lattice, axis=1), np.diff(lattice, axis=2)
    down, across = down[:, :, 1:] + down[:, :, :-1], across[:, 1:] + across[:, :-1]
    yy, yx, xx = (np.einsum("pij,pij->p", a, b) for a, b in ((down, down), (down, across), (across, across)))
    direction = np.stack([yy - xx, 2 * yx], axis=1) / (yy + xx + 1e-24)[:, None]
    coherence = np.hypot(*direction.T)[:, None] + 1e-30
    return direction / coherence * 0.5 * np.arctanh(0.98 * coherence)


def adapt(batches: Sequence[Neighbourhoods], families: Sequence[SystemFamily]) -> list[Adaptation]:
    """Adapt the covariance to the inner data of each patch. All batches are solved together, as their sizes agree."""
    size = min(INNER, *(data.counts.shape[1] for data in batches))
    near = innermost(families, size)
    values = np.concatenate([data.values[:, -size:] for data in batches])
    count = len(values)
    roughness, contours, gain = np.zeros(count), np.zeros((count, 2)), np.full(count, -np.inf)
    squares = np.mean(values[:, -INNER // 2 :] ** 2, axis=1, keepdims=True)

    def updated(systems: Systems, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        rougher = _update_roughness(roughness, systems, solution)
        if not near.square_noise.size:
            return rougher, squares
        return rougher, predicted_squares(values, near.counts, systems.noise, solution.dual, solution.precision)

    systems = near.systems(roughness, squares)
    if near.square_noise.size:  # A relative nugget needs a first pass, to predict the squares.
        roughness, squares = updated(systems, solver.solve(systems, leave_out=True))
        systems = near.systems(roughness, squares)
    if near.dimensions == 2:
        steps = np.concatenate([data.steps for data in batches])
        probes = np.zeros((count * len(_PROBES), near.points.shape[2]))
        probes[:, :2] = (steps[:, None, None] * _PROBES).reshape(-1, 2)
        solution = solver.solve(systems, len(_PROBES) * np.arange(count + 1), probes, leave_out=True)
        contours = _contours(solution.estimate)
        stretched = solver.solve(near.systems(roughness, squares, STRENGTHS[1] * contours))
        counted = scored(near.counts)
        gain = _cost(counted, solution)[0] - _cost(counted, stretched)[0]
    else:
        solution = solver.solve(systems, leave_out=True)
    roughness, squares = updated(systems, solution)
    ends = accumulate((len(data.steps) for data in batches), initial=0)
    return [Adaptation(*(part[a:b] for part in (roughness, squares, contours, gain))) for a, b in pairwise(ends)]


def _all_squares(data: Neighbourhoods, inner_squares: np.ndarray) -> np.ndarray:
    """Extend the predicted squares of the inner data to the outer data."""
    outer = data.values[:, : -inner_squares.shape[1]] ** 2
    return np.hstack([(outer + inner_squares.mean(axis=1, keepdims=True)) / 2, inner_squares])


def _limits(data: Neighbourhoods, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest estimate that each patch may give."""
    low, high = residuals.min(axis=1), residuals.max(axis=1)
    room = np.where(data.levels > WIDE_LEVEL, WIDE_OVERSHOOT, OVERSHOOT) * (high - low)
    room *= np.count_nonzero(data.counts, axis=1) > HANDFUL
    return low - room, high + room


def _model_weights(cost: np.ndarray, admitted: np.ndarray) -> np.ndarray:
    """Weigh the strengths of anisotropy by their likelihoods. What is not admitted goes to the next weaker one."""
    cost = cost + ANISOTROPY_PENALTY * (np.arange(len(cost)) > 0)[:, None]
    weights = np.exp(cost.min(axis=0) - cost)
    weights /= weights.sum(axis=0)
    for k in range(len(cost) - 1, 0, -1):
        weights[k - 1] += weights[k] * (1 - admitted[k])
        weights[k] *= admitted[k]
    return weights


def predict(
    data: Neighbourhoods,
    family: SystemFamily,
    adapted: Adaptation,
    starts: np.ndarray,
    targets: np.ndarray,
    with_variance: bool,
) -> PatchPrediction:
    """Estimate the residual of each patch p at its targets, which are the rows `starts[p]` to `starts[p + 1]`.

    `targets` has the columns of the family's points. A patch goes on to the next stronger anisotropy only if the last
    one gained enough likelihood.
    """
    sizes = np.diff(starts)
    counted = scored(data.counts)[:, -INNER:]
    squares = _all_squares(data, adapted.squares) if family.square_noise.size else adapted.squares
    low, high = _limits(data, family.values)
    cost = np.full((len(STRENGTHS), sizes.size), np.inf)
    admitted = np.ones(cost.shape)
    gain = adapted.gain
    results = []
    for k, strength in enumerate(STRENGTHS):
        chosen: Any = np.flatnonzero(gain > MIN_LIKELIHOOD_GAIN) if k else slice(None)
        if not (repeats := sizes[chosen]).size:
            break
        pairs: Any = spans(starts[chosen], repeats) if k else slice(None)
        systems = family.pick(chosen).systems(
            adapted.roughness[chosen], squares[chosen], strength * adapted.contours[chosen]
        )
        own_targets = targets.take(pairs, axis=0) if k else targets
        solution = solver.solve(systems, np.append(0, np.cumsum(repeats)), own_targets, variance=with_variance)
        cost[k, chosen], scale = _cost(counted[chosen], solution)
        estimate = np.minimum(np.maximum(solution.estimate, low[chosen].repeat(repeats)), high[chosen].repeat(repeats))
        variance = solution.variance * scale.repeat(repeats) if with_variance else solution.variance
        results.append((chosen, pairs, estimate, variance))
        if k:
            admitted[k] = np.clip((gain - MIN_LIKELIHOOD_GAIN) / GAIN_RAMP, 0, 1)
            gain = cost[0] - cost[k]

    # The mixture is written as departures from the first estimate, since most targets have no other.
    weights = _model_weights(cost, admitted)
    _, _, first, spread = results[0]
    shift = np.zeros(first.size)
    if with_variance:
        spread *= weights[0].repeat(sizes)
    for own_weights, (chosen, pairs, estimate, variance) in zip(weights[1:], results[1:], strict=False):
        weight, departure = own_weights[chosen].repeat(sizes[chosen]), estimate - first[pairs]
        shift[pairs] += weight * departure
        if with_variance:
            spread[pairs] += weight * (variance + departure**2)
    return PatchPrediction(first + shift, np.maximum(spread - shift**2, 0) if with_variance else spread, 1 - weights[0])
