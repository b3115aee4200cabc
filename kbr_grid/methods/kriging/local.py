"""`auto` on single patches: the field's model is adapted to the roughness, noise and direction found there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_grid.core.neighbours import offsets, view
from kbr_grid.core.space import Space
from kbr_grid.core.tree import Tree
from kbr_grid.methods.kriging import solver
from kbr_grid.methods.kriging.patches import RADIUS, spans
from kbr_grid.methods.kriging.solver import Problem, Solution

ITEMS = 64
"""A patch is solved with this many samples and lumps."""
INNER = 36
"""The nearest of them tell what the field is like at the patch."""
BLUR = 0.25
"""A lump's radius, as a share of its distance from the patch's rim."""
ROUGHNESS_RANGE = 2.0
"""The standard deviation of the logarithm of the local variance, before the samples are seen."""
SCALE_TRUST = 10.0
"""The field's own scale weighs as much as this many items when a patch's scale is judged."""
STRETCHES = (0.0, 0.5, 1.0)
"""The strengths with which the kernel is drawn out along the local contours."""
RELUCTANCE = 2.0
"""The log likelihood that a drawn-out kernel must gain to count as much as a round one. Chance alone gives it some."""
PROMISE = 2.0
"""The gain at which a more drawn-out kernel is worth a try."""
OVERSHOOT = 0.3
"""An estimate may pass the range of its patch's items by this share of that range, if they are more than `HANDFUL`."""
HANDFUL = 8
ABSENT = 1e14
"""The noise of an item that is not there."""

_PROBES = np.stack(np.meshgrid(*[np.linspace(-0.9, 0.9, 4)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Ladder:
    """What a field is like on the whole, in units of its own scale."""

    rungs: np.ndarray
    """The variance at each temperature."""
    noise: float
    relative_noise: float
    """The noise's variance is `noise + relative_noise * value²`."""
    stretch: np.ndarray
    """The logarithm of the temperature's shape: its (north, north) and (north, east) entries."""


class Views(NamedTuple):
    """What each patch sees, the farthest item first."""

    at: np.ndarray
    spread: np.ndarray
    mass: np.ndarray
    """0 for an item that is not there."""
    values: np.ndarray
    steps: np.ndarray

    def pick(self, chosen: np.ndarray) -> Views:
        return Views(*(part[chosen] for part in self))

    def inner(self) -> Views:
        at, spread, mass, values = (np.ascontiguousarray(part[:, -INNER:]) for part in self[:4])
        return Views(at, spread, mass, values, self.steps)


class Setting(NamedTuple):
    """What differs from patch to patch."""

    roughness: np.ndarray
    """The logarithm of the factor on the ladder's variances."""
    squares: np.ndarray
    """Each item's squared value as its neighbours predict it, which sets its relative noise."""


class Guess(NamedTuple):
    """One entry for each query of each patch."""

    estimate: np.ndarray
    doubt: np.ndarray
    """The variance of its error."""
    stretched: np.ndarray
    """The weight of the drawn-out kernels."""


def problem(views: Views, ladder: Ladder, setting: Setting, stretch: np.ndarray | float = 0.0) -> Problem:
    """The patches' linear systems. `stretch` adds to the ladder's own."""
    noise = ladder.noise + ladder.relative_noise * setting.squares
    noise = np.where(views.mass > 0, noise / np.maximum(views.mass, 1), ABSENT)
    straight, slant = (ladder.stretch + stretch + np.zeros((len(noise), 2))).T
    size = np.hypot(straight, slant) + 1e-30
    even, odd = np.cosh(size), np.sinh(size) / size
    shape = np.stack([even + odd * straight, odd * slant, even - odd * straight], axis=1)
    return Problem(
        views.at, views.spread, noise, views.values, np.exp(setting.roughness)[:, None] * ladder.rungs, shape
    )


def look(
    tree: Tree, values: np.ndarray, centres: np.ndarray, steps: np.ndarray, space: Space, unit: float, dimensions: int
) -> Views:
    """The views from some patches. `values` has one for each of the tree's items, and lengths are divided by `unit`."""
    count = min(ITEMS, max(tree.size + -tree.size % 4, 4))
    items = view(tree, centres, space, RADIUS * steps, BLUR, count)[:, ::-1]
    there = items >= 0
    items = np.where(there, items, items[:, -1:])
    at = offsets(centres, count * np.arange(len(items) + 1), tree.centres, items.ravel(), space, dimensions)
    at = at.reshape(-1, count, dimensions) / unit
    return Views(at, tree.spread[items] / (dimensions * unit**2), tree.mass[items] * there, values[items], steps / unit)


def surprise(views: Views, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log likelihood of the inner items given the outer, and the factor on variances that they ask for."""
    there = scored(views)
    variance = solution.variance[:, -there.shape[1] :]
    squares = (there * solution.innovation[:, -there.shape[1] :] ** 2 / variance).sum(axis=1)
    count = there.sum(axis=1) + SCALE_TRUST
    cost = 0.5 * (there * np.log(variance)).sum(axis=1) + 0.5 * count * np.log1p(squares / SCALE_TRUST)
    return cost, (squares + SCALE_TRUST) / count


def scored(views: Views) -> np.ndarray:
    """Which of the inner items count in the likelihood: those that are there, after the one that sets the mean."""
    there = views.mass > 0
    return (there & (there.cumsum(axis=1) > 1))[:, -INNER:]


def first_setting(views: Views) -> Setting:
    squares = np.mean(views.values[:, -INNER // 2 :] ** 2, axis=1, keepdims=True)
    return Setting(np.zeros(len(squares)), np.repeat(squares, views.values.shape[1], axis=1))


def predicted_squares(views: Views, system: Problem, solution: Solution) -> np.ndarray:
    """The square of each value as the others predict it. With its own value, noise could pass for signal."""
    there = views.mass > 0
    others = views.values - solution.psi / solution.precision
    return np.where(there, others**2 + np.maximum(1 / solution.precision - system.noise, 0), 0.0)


def _rougher(near: Views, setting: Setting, system: Problem, solution: Solution) -> Setting:
    """One step towards the roughness and the noise that the inner items ask for."""
    there = near.mass > 0
    noise = system.noise * there
    energy = (solution.psi * (near.values - near.values[:, -1:] - noise * solution.psi) * there).sum(axis=1)
    freedom = np.maximum((there * (1 - noise * solution.precision)).sum(axis=1) - 1, 0)
    change = np.log((np.maximum(energy, 0) + 0.02) / (freedom + 0.02))
    weight = (freedom + 0.5) * ROUGHNESS_RANGE**2 / 2
    roughness = (setting.roughness + 1.2 * change) * weight / (weight + 1)
    return Setting(np.clip(roughness, -20, 20), predicted_squares(near, system, solution))


def _contours(probed: np.ndarray) -> np.ndarray:
    """The stretch that evens out the gradients on each patch's lattice."""
    lattice = probed.reshape(-1, 4, 4)
    down, across = np.diff(lattice, axis=1), np.diff(lattice, axis=2)
    down, across = down[:, :, 1:] + down[:, :, :-1], across[:, 1:] + across[:, :-1]
    yy, yx, xx = (np.einsum("pij,pij->p", a, b) for a, b in ((down, down), (down, across), (across, across)))
    direction = np.stack([yy - xx, 2 * yx], axis=1) / (yy + xx + 1e-24)[:, None]
    coherence = np.hypot(*direction.T)[:, None] + 1e-30
    return direction / coherence * 0.5 * np.arctanh(0.98 * coherence)


def _adapt(views: Views, ladder: Ladder) -> tuple[Setting, np.ndarray, np.ndarray]:
    """From the inner items: each patch's setting, its stretch along the contours, and what that gains."""
    near, count = views.inner(), len(views.at)
    setting = first_setting(near)
    system = problem(near, ladder, setting)
    setting = _rougher(near, setting, system, solver.solve(system, leave_out=True))
    system, contours, promise = problem(near, ladder, setting), np.zeros((count, 2)), np.full(count, -np.inf)
    if near.at.shape[2] == 2:
        probes = (near.steps[:, None, None] * _PROBES).reshape(-1, 2)
        solution = solver.solve(system, len(_PROBES) * np.arange(count + 1), probes, leave_out=True)
        contours = _contours(solution.estimate)
        stretched = solver.solve(problem(near, ladder, setting, STRETCHES[1] * contours))
        promise = surprise(near, solution)[0] - surprise(near, stretched)[0]
    else:
        solution = solver.solve(system, leave_out=True)
    setting = _rougher(near, setting, system, solution)
    outer = views.values[:, : -near.values.shape[1]] ** 2
    squares = np.hstack([(outer + setting.squares.mean(axis=1, keepdims=True)) / 2, setting.squares])
    return setting._replace(squares=squares), contours, promise


def guess(views: Views, ladder: Ladder, starts: np.ndarray, queries: np.ndarray, doubt: bool) -> Guess:
    """Each patch's estimate at its queries: that of ever more drawn-out kernels, weighted by their likelihood.

    A patch goes on to the next kernel only while that looks worth it.
    """
    setting, contours, promise = _adapt(views, ladder)
    sizes = np.diff(starts)
    cost = np.full((len(STRETCHES), sizes.size), np.inf)
    estimate, variance = np.zeros((2, len(STRETCHES), len(queries)))
    for k, strength in enumerate(STRETCHES):
        chosen = np.flatnonzero(promise > PROMISE) if k else np.arange(sizes.size)
        if not chosen.size:
            break
        some, own = (views.pick(chosen), Setting(*(part[chosen] for part in setting))) if k else (views, setting)
        pairs, bounds = spans(starts[chosen], sizes[chosen]), np.append(0, np.cumsum(sizes[chosen]))
        system = problem(some, ladder, own, strength * contours[chosen])
        solution = solver.solve(system, bounds, queries.take(pairs, axis=0), doubt=doubt)
        cost[k, chosen], scale = surprise(some, solution)
        estimate[k, pairs], variance[k, pairs] = solution.estimate, solution.doubt * np.repeat(scale, sizes[chosen])
        promise = cost[0] - cost[k] if k else promise
    cost[1:] += RELUCTANCE
    weights = np.exp(cost.min(axis=0) - cost)
    weights = np.repeat(weights / weights.sum(axis=0), sizes, axis=1)
    low, high = views.values.min(axis=1), views.values.max(axis=1)
    room = OVERSHOOT * (high - low) * (np.count_nonzero(views.mass, axis=1) > HANDFUL)
    estimate = np.clip(estimate, np.repeat(low - room, sizes), np.repeat(high + room, sizes))
    mean = (weights * estimate).sum(axis=0)
    return Guess(mean, (weights * (variance + (estimate - mean) ** 2)).sum(axis=0), 1 - weights[0])
