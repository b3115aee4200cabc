"""`auto` on single patches: the field's model is adapted to the roughness, noise and direction found there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_grid.method import mixture
from kbr_grid.method.mixture import Problem, Solution
from kbr_grid.method.neighbours import view
from kbr_grid.method.patches import RADIUS
from kbr_grid.method.space import EARTH_RADIUS_KM, Space
from kbr_grid.method.tree import Tree, periods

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
OVERSHOOT = 0.3
"""An estimate may pass the range of its patch's items by this share of that range."""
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


class Guesses(NamedTuple):
    """One row for each of the `STRETCHES` tried. `cost` is per patch, and the others are per query."""

    cost: np.ndarray
    estimate: np.ndarray
    doubt: np.ndarray


def offsets(centres: np.ndarray, positions: np.ndarray, space: Space) -> np.ndarray:
    """True offsets from Cartesian centres: (north, east) on the sphere. The two arrays broadcast."""
    away = positions - centres
    if space.sphere:
        x, y, z = np.moveaxis(centres, -1, 0) / EARTH_RADIUS_KM
        longitude, (dx, dy, dz) = np.arctan2(y, x), np.moveaxis(away, -1, 0)
        cosine, sine, ring = np.cos(longitude), np.sin(longitude), np.hypot(x, y)
        outward = dx * cosine + dy * sine
        north, east = dz * ring - outward * z, dy * cosine - dx * sine
        level = np.sqrt(north * north + east * east) + 1e-30
        stretch = EARTH_RADIUS_KM * np.arctan2(level, EARTH_RADIUS_KM + outward * ring + dz * z) / level
        return np.stack([north * stretch, east * stretch], axis=-1)
    for axis, period in enumerate(periods(space, away.shape[-1])):
        if period:
            away[..., axis] -= period * np.rint(away[..., axis] / period)
    return away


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
    at = offsets(centres[:, None], tree.centres.take(items, axis=0), space)[..., :dimensions] / unit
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


def _adapt(views: Views, ladder: Ladder, rounds: int, probe: bool) -> tuple[Setting, np.ndarray]:
    """The setting that the inner items ask for, and with `probe` the estimate on a small lattice."""
    near = views.inner()
    there, setting, probed = near.mass > 0, first_setting(near), np.empty(0)
    for turn in range(rounds):
        system, starts, probes = problem(near, ladder, setting), None, None
        if probe and turn == rounds - 1:
            starts = len(_PROBES) * np.arange(len(there) + 1)
            probes = (near.steps[:, None, None] * _PROBES).reshape(-1, 2)
        solution = mixture.solve(system, starts, probes, leave_out=True)
        noise = system.noise * there
        energy = (solution.psi * (near.values - near.values[:, -1:] - noise * solution.psi) * there).sum(axis=1)
        freedom = np.maximum((there * (1 - noise * solution.precision)).sum(axis=1) - 1, 0)
        change = np.log((np.maximum(energy, 0) + 0.02) / (freedom + 0.02))
        weight = (freedom + 0.5) * ROUGHNESS_RANGE**2 / 2
        roughness = (setting.roughness + 1.2 * change) * weight / (weight + 1)
        setting = Setting(np.clip(roughness, -20, 20), predicted_squares(near, system, solution))
        probed = solution.estimate
    outer = views.values[:, : -near.values.shape[1]] ** 2
    squares = np.hstack([(outer + setting.squares.mean(axis=1, keepdims=True)) / 2, setting.squares])
    return setting._replace(squares=squares), probed


def _contours(probed: np.ndarray) -> np.ndarray:
    """The stretch that evens out the gradients on each patch's lattice."""
    lattice = probed.reshape(-1, 4, 4)
    down, across = np.diff(lattice, axis=1), np.diff(lattice, axis=2)
    down, across = down[:, :, 1:] + down[:, :, :-1], across[:, 1:] + across[:, :-1]
    yy, yx, xx = ((a * b).sum(axis=(1, 2)) for a, b in ((down, down), (down, across), (across, across)))
    direction = np.stack([yy - xx, 2 * yx], axis=1) / (yy + xx + 1e-24)[:, None]
    coherence = np.hypot(*direction.T)[:, None] + 1e-30
    return direction / coherence * 0.5 * np.arctanh(0.98 * coherence)


def guess(
    views: Views, ladder: Ladder, starts: np.ndarray, queries: np.ndarray, stretched: bool, doubt: bool
) -> Guesses:
    """Each patch's estimate at its queries, with a round kernel and, if `stretched`, with drawn-out ones too."""
    stretched = stretched and views.at.shape[2] == 2
    setting, probed = _adapt(views, ladder, 2, stretched)
    contours = _contours(probed) if stretched else 0.0
    low, high = views.values.min(axis=1), views.values.max(axis=1)
    low, high = (
        np.repeat(limit, np.diff(starts)) for limit in (low - OVERSHOOT * (high - low), high + OVERSHOOT * (high - low))
    )
    rows = []
    for strength in STRETCHES if stretched else STRETCHES[:1]:
        solution = mixture.solve(problem(views, ladder, setting, strength * contours), starts, queries, doubt=doubt)
        cost, scale = surprise(views, solution)
        rows.append((cost, np.clip(solution.estimate, low, high), solution.doubt * np.repeat(scale, np.diff(starts))))
    return Guesses(*map(np.array, zip(*rows, strict=True)))


def blend(guesses: Guesses, starts: np.ndarray, reluctance: float) -> tuple[np.ndarray, np.ndarray]:
    """The guesses weighted by their likelihood, and the variance. A stretched kernel first pays `reluctance`."""
    cost = guesses.cost.copy()
    cost[1:] += reluctance
    weights = np.exp(cost.min(axis=0) - cost)
    weights = np.repeat(weights / weights.sum(axis=0), np.diff(starts), axis=1)
    estimate = (weights * guesses.estimate).sum(axis=0)
    return estimate, (weights * (guesses.doubt + (guesses.estimate - estimate) ** 2)).sum(axis=0)
