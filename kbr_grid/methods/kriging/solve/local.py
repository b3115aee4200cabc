"""Kriging on single patches, with the field's covariance adapted to the roughness and direction found there.

Each patch multiplies the sills by its own factor, fitted to its inner data by one or two steps of

    factor ← factor · (αᵀ K_w α) / tr(P K_w)

where K_w is the part of K without the noise (MacKay, 1992). It then tries anisotropies along its own contours, which
the structure tensor of a first estimate gives, and averages the estimates by their likelihoods.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.methods.kriging.covariance import Covariance
from kbr_grid.methods.kriging.neighbourhood.patches import spans
from kbr_grid.methods.kriging.neighbourhood.systems import Neighbourhoods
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
RELUCTANCE = 2.0
"""The log likelihood that such an anisotropy must gain to count as much as none. Chance alone gives it some."""
PROMISE = 1.0
"""The gain at which a stronger one is worth a try."""
PROMISE_RAMP = 3.0
"""Its weight comes in over this much more gain, so that the estimate has no jumps."""
OVERSHOOT = 0.3
"""An estimate may pass the range of its patch's data by this share of that range, if they are more than `HANDFUL`."""
HANDFUL = 8
WIDE_OVERSHOOT = 0.1
"""The same share above `WIDE_LEVEL`, in a gap, where the data span far more and a trend is carried far."""
WIDE_LEVEL = 1.5

_PROBES = np.stack(np.meshgrid(*[np.linspace(-0.9, 0.9, 4)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)


class Adaptation(NamedTuple):
    """What differs from patch to patch."""

    roughness: np.ndarray
    """The logarithm of the factor on the sills."""
    squares: np.ndarray
    """Each datum's squared value as its neighbours predict it, which sets its relative nugget."""


class PatchPrediction(NamedTuple):
    """One entry for each target of each patch."""

    mean: np.ndarray
    variance: np.ndarray
    along_contours: np.ndarray
    """The weight of the anisotropies along the contours."""


def scored(counts: np.ndarray) -> np.ndarray:
    """How much each datum counts in a likelihood. The first sets the mean, and a share of a sample counts as that."""
    counted = np.minimum(counts, 1)
    counted[np.arange(len(counts)), (counts > 0).argmax(axis=1)] = 0
    return counted


def negative_log_likelihood(
    counted: np.ndarray, innovation: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of each patch's last data given those before, and the factor on the variances that they ask for."""
    last = slice(-counted.shape[1], None)
    variance = variance[:, last]
    squares = np.einsum("pi,pi->p", counted, innovation[:, last] ** 2 / variance)
    freedom = counted.sum(axis=1) + DEGREES_OF_FREEDOM
    log_determinant = np.einsum("pi,pi->p", counted, np.log(variance))
    cost = 0.5 * log_determinant + 0.5 * freedom * np.log1p(squares / DEGREES_OF_FREEDOM)
    return cost, (squares + DEGREES_OF_FREEDOM) / freedom


def _judged(data: Neighbourhoods, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    return negative_log_likelihood(scored(data.counts)[:, -INNER:], solution.innovation, solution.innovation_variance)


def predicted_squares(data: Neighbourhoods, noise: np.ndarray, dual: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The square of each value as the others predict it. With its own value, noise could pass for signal."""
    others = data.values - dual / precision
    return np.where(data.counts > 0, others**2 + np.maximum(1 / precision - noise, 0), 0.0)


def _rougher(
    near: Neighbourhoods, relative: bool, so_far: Adaptation, systems: Systems, solution: Solution
) -> Adaptation:
    """One step towards the roughness and the noise that the inner data ask for. `relative` is for that nugget."""
    present = np.minimum(near.counts, 1)
    noise = systems.noise * (present > 0)
    departures = systems.values - systems.values[:, -1:]
    energy = (solution.dual * (departures - noise * solution.dual) * (present > 0)).sum(axis=1)
    freedom = np.maximum((present * (1 - noise * solution.precision)).sum(axis=1) - 1, 0)
    change = np.log((np.maximum(energy, 0) + 0.02) / (freedom + 0.02))
    weight = (freedom + 0.5) * ROUGHNESS_SPREAD**2 / 2
    roughness = (so_far.roughness + 1.2 * change) * weight / (weight + 1)
    squares = predicted_squares(near, systems.noise, solution.dual, solution.precision) if relative else so_far.squares
    return Adaptation(np.clip(roughness, -20, 20), squares)


def _contours(probed: np.ndarray) -> np.ndarray:
    """The anisotropy that evens out the gradients on each patch's lattice."""
    lattice = probed.reshape(-1, 4, 4)
    down, across = np.diff(lattice, axis=1), np.diff(lattice, axis=2)
    down, across = down[:, :, 1:] + down[:, :, :-1], across[:, 1:] + across[:, :-1]
    yy, yx, xx = (np.einsum("pij,pij->p", a, b) for a, b in ((down, down), (down, across), (across, across)))
    direction = np.stack([yy - xx, 2 * yx], axis=1) / (yy + xx + 1e-24)[:, None]
    coherence = np.hypot(*direction.T)[:, None] + 1e-30
    return direction / coherence * 0.5 * np.arctanh(0.98 * coherence)


def _adapt(data: Neighbourhoods, covariance: Covariance) -> tuple[Adaptation, np.ndarray, np.ndarray]:
    """From the inner data: each patch's adaptation, its anisotropy along the contours, and what that gains."""
    near = data.innermost(INNER)
    relative = covariance.relative_nugget > 0
    count, size, dimensions = near.offsets.shape
    squares = np.mean(near.values[:, -INNER // 2 :] ** 2, axis=1, keepdims=True)
    adapted = Adaptation(np.zeros(count), np.repeat(squares, size, axis=1))
    systems = near.systems(covariance, *adapted)
    adapted = _rougher(near, relative, adapted, systems, solver.solve(systems, leave_out=True))
    systems = near.systems(covariance, *adapted)
    contours = np.zeros((count, 2))
    promise = np.full(count, -np.inf)
    if dimensions == 2:
        probes = np.zeros((count * len(_PROBES), systems.points.shape[2]))
        probes[:, :2] = (near.steps[:, None, None] * _PROBES).reshape(-1, 2)
        solution = solver.solve(systems, len(_PROBES) * np.arange(count + 1), probes, leave_out=True)
        contours = _contours(solution.estimate)
        stretched = solver.solve(near.systems(covariance, *adapted, STRENGTHS[1] * contours))
        promise = _judged(near, solution)[0] - _judged(near, stretched)[0]
    else:
        solution = solver.solve(systems, leave_out=True)
    adapted = _rougher(near, relative, adapted, systems, solution)
    outer = data.values[:, :-size] ** 2
    squares = np.hstack([(outer + adapted.squares.mean(axis=1, keepdims=True)) / 2, adapted.squares])
    return adapted._replace(squares=squares), contours, promise


def predict(
    data: Neighbourhoods,
    covariance: Covariance,
    starts: np.ndarray,
    offsets: np.ndarray,
    covariates: np.ndarray,
    with_variance: bool,
) -> PatchPrediction:
    """Each patch's estimate at its targets, `starts[p]` to `starts[p + 1]`, which have these offsets and covariates.

    A patch goes on to the next stronger anisotropy only while that looks worth it.
    """
    adapted, contours, promise = _adapt(data, covariance)
    sizes = np.diff(starts)
    targets = offsets
    if covariance.slopes.size:
        targets = np.hstack([offsets, data.drift(covariates, covariance, sizes)])
    cost = np.full((len(STRENGTHS), sizes.size), np.inf)
    admitted = np.ones(cost.shape)
    estimate, variance = np.zeros((2, len(STRENGTHS), len(targets)))
    for k, strength in enumerate(STRENGTHS):
        chosen = np.flatnonzero(promise > PROMISE) if k else np.arange(sizes.size)
        if not chosen.size:
            break
        some = data.pick(chosen) if k else data
        pairs = spans(starts[chosen], sizes[chosen])
        systems = some.systems(
            covariance, adapted.roughness[chosen], adapted.squares[chosen], strength * contours[chosen]
        )
        bounds = np.append(0, np.cumsum(sizes[chosen]))
        solution = solver.solve(systems, bounds, targets.take(pairs, axis=0), variance=with_variance)
        cost[k, chosen], scale = _judged(some, solution)
        estimate[k, pairs] = solution.estimate
        if with_variance:
            variance[k, pairs] = solution.variance * np.repeat(scale, sizes[chosen])
        if k:
            admitted[k] = np.clip((promise - PROMISE) / PROMISE_RAMP, 0, 1)
            promise = cost[0] - cost[k]
    cost[1:] += RELUCTANCE
    weights = np.exp(cost.min(axis=0) - cost)
    weights /= weights.sum(axis=0)
    for k in range(len(STRENGTHS) - 1, 0, -1):
        weights[k - 1] += weights[k] * (1 - admitted[k])
        weights[k] *= admitted[k]
    weights = np.repeat(weights, sizes, axis=1)
    residuals = data.residuals(covariance)
    low = residuals.min(axis=1)
    high = residuals.max(axis=1)
    room = (
        np.where(data.levels > WIDE_LEVEL, WIDE_OVERSHOOT, OVERSHOOT)
        * (high - low)
        * (np.count_nonzero(data.counts, axis=1) > HANDFUL)
    )
    estimate = np.clip(estimate, np.repeat(low - room, sizes), np.repeat(high + room, sizes))
    mean = np.einsum("kt,kt->t", weights, estimate)
    spread = np.einsum("kt,kt->t", weights, variance + (estimate - mean) ** 2) if with_variance else variance[0]
    return PatchPrediction(mean + covariates @ covariance.slopes, spread, 1 - weights[0])
