"""Co-kriging of a vector field, and the weight that it deserves beside the kriging of each component alone.

The scalar model adapts to local roughness and direction, which this one does not. This one knows how the components
constrain each other. The fitted covariance tells what that is worth: ρ is the co-kriging variance over the variance of
each component from its own readings, as a function of the depth in a gap. It is about 0.5 for geostrophic currents,
and 1 for unrelated components. The weight of the co-kriging rises linearly as ρ falls from `NO_WEIGHT_RATIO` to
`FULL_WEIGHT_RATIO`, and is then multiplied by the trust in each patch, which `patches` describes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import cKDTree

from kbr_grid.core.space import Space
from kbr_grid.methods.vector.covariance import NARROWEST, Covariance
from kbr_grid.methods.vector.fit import add_noise, fit_covariance
from kbr_grid.methods.vector.neighbourhoods import (
    COARSEST_KM,
    Neighbourhoods,
    Readings,
    Search,
    build_tree,
    embed,
    thin,
)
from kbr_grid.methods.vector.patches import batch_patches, solve_batch
from kbr_grid.methods.vector.projection import project

FEWEST_READINGS = 20
"""With fewer readings of a component, the shares cannot be fitted, and the components stay independent."""
FIT_READINGS = 48
"""The readings of each component in a neighbourhood of the fit."""
FIT_PATCHES = 16
PROBES = 64
"""The number of targets at which ρ is computed."""
MOST_OCTAVES = 13
NO_WEIGHT_RATIO = 0.99
FULL_WEIGHT_RATIO = 0.68
DEPTHS = 2.0 ** np.arange(-1, 12)
"""ρ is tabulated at these depths, in units of the spacing."""
UNPROBED = 0.05
"""At each depth, ρ = 1 counts as this many probes, so that ρ tends to 1 beyond the deepest."""
OVERSHOOT = 0.5
"""An estimate may depart from its patch's mean flow by this share more than any of the patch's readings."""


class Targets(NamedTuple):
    """The places where an estimate is wanted, and the (n, 2, 3) directions of the two components there."""

    positions: np.ndarray
    directions: np.ndarray

    def pick(self, chosen: np.ndarray) -> Targets:
        return Targets(self.positions.take(chosen, axis=0), self.directions.take(chosen, axis=0))


def measure_spacing(tree: cKDTree) -> float:
    """Measure the median distance from a place to its four nearest, or return 0 if there are too few places."""
    if tree.n < FEWEST_READINGS:
        return 0.0
    return float(np.median(tree.query(tree.data[:: tree.n // 1000 + 1], 5)[0][:, 1:].mean(axis=1)))


def _scale(components: tuple[Readings, Readings], scale: float) -> tuple[Readings, Readings]:
    first, second = (
        r._replace(values=r.values / scale, error_variance=r.error_variance / scale**2) for r in components
    )
    return first, second


def _measure_variances(search: Search, covariance: Covariance, probes: Targets) -> tuple[np.ndarray, np.ndarray]:
    """Compute the (probes, 2) variances of the co-kriging, and of each component's kriging from its own readings."""
    data = search.gather(probes.positions, search.measure_reach(probes.positions) / 4, FIT_READINGS)
    offsets, axes = search.project_evenly(probes.positions, probes.positions[:, None], probes.directions[:, None])
    systems = add_noise(covariance.among(data.offsets, data.directions), covariance, data.error_variance)
    sides = covariance.between(offsets, axes, data.offsets, data.directions)
    prior = np.einsum("pii->pi", covariance.among(offsets, axes))
    joint, alone = np.empty((2, len(offsets), 2))
    for probe, (system, side) in enumerate(zip(systems, sides, strict=True)):
        joint[probe] = (side.T * lapack.dposv(system, side.T)[1]).sum(axis=0)
        for component, part in enumerate((slice(data.first_count), slice(data.first_count, None))):
            alone[probe, component] = side[component, part] @ lapack.dposv(system[part, part], side[component, part])[1]
    return np.maximum(prior - joint, 0), np.maximum(prior - alone, 0)


def _tabulate_ratios(search: Search, covariance: Covariance, probes: Targets, denoise: bool) -> np.ndarray:
    """Smooth the probes' ρ over the logarithm of their depth."""
    joint, alone = _measure_variances(search, covariance, probes)
    depths = search.measure_depths(probes.positions)
    noise = 1e-12 if denoise else covariance.nugget + 1e-12
    wanted = (depths > 0) | denoise
    ratios = np.minimum((joint + noise) / (alone + noise), 1)[wanted]
    octaves = np.log2(np.maximum(depths[wanted], DEPTHS[0])[:, None] / DEPTHS)
    weights = np.exp(-0.5 * octaves**2)
    return (ratios @ weights + UNPROBED) / (weights.sum(axis=0) + UNPROBED)


def _look_up(table: np.ndarray, depths: np.ndarray) -> np.ndarray:
    return np.interp(np.log(np.maximum(depths, DEPTHS[0])), np.log(DEPTHS), table)


def _weigh(ratios: np.ndarray) -> np.ndarray:
    return np.clip((NO_WEIGHT_RATIO - ratios) / (NO_WEIGHT_RATIO - FULL_WEIGHT_RATIO), 0, 1)


class SolvedPatches(NamedTuple):
    """A batch of solved patches, and their pairs with targets. Patch p has the pairs from `starts[p]` on."""

    data: Neighbourhoods
    duals: np.ndarray
    weights: np.ndarray
    """(patches, 2): the weight of the co-kriging for each component."""
    ratios: np.ndarray
    """(patches, 2): ρ for each component."""
    starts: np.ndarray
    targets: np.ndarray
    shares: np.ndarray
    """The patch's share in the estimate at the target of each pair."""
    offsets: np.ndarray
    """(2, pairs)."""
    axes: np.ndarray
    """(components, 2, pairs)."""

    def repeat_for_pairs(self, array: np.ndarray) -> np.ndarray:
        """Turn (patches, ...) into (..., pairs)."""
        return array.T.repeat(np.diff(self.starts), axis=-1)


@dataclass(frozen=True, eq=False)
class VectorModel:
    """The covariance of one slice, the units that it is in, and ρ at each of `DEPTHS`."""

    covariance: Covariance
    space: Space
    spacing: float
    levels: int
    scale: float
    ratios: np.ndarray
    mean_weight: float
    """The mean weight of the co-kriging at the probes."""

    @classmethod
    def fit(
        cls,
        components: tuple[Readings, Readings],
        probes: Targets,
        space: Space,
        spacing: float | None = None,
        denoise: bool = False,
    ) -> VectorModel | None:
        """Fit the readings around some of the targets. Return None if they are too few, or do not vary.

        `spacing` is that of the slice's readings, if these are only some of them.
        """
        if min(len(r.values) for r in components) < FEWEST_READINGS:
            return None
        spacing = spacing or max(measure_spacing(build_tree(r.positions, space)) for r in components)
        scale = float(np.hypot(*(r.values.std() for r in components))) / 2**0.5
        if not (spacing and scale > 1e-12 * max(np.abs(r.values).max() for r in components)):
            return None
        extent = float(np.sqrt(np.concatenate([r.positions for r in components]).var(axis=0).sum()))
        coarsest = min(extent, COARSEST_KM) if space.sphere else extent
        levels = int(np.clip(np.log2(coarsest / spacing) + 1, 1, MOST_OCTAVES - 3))
        search = Search(_scale(components, scale), spacing, levels, space)

        # Neighbourhoods that share most of their readings would add work and no evidence.
        reach = search.measure_reach(probes.positions)
        apart = thin(probes.positions, float(np.median(reach)) / 2)
        count = min(FIT_PATCHES, apart.size, -(-2 * max(len(r.values) for r in components) // FIT_READINGS))
        chosen = np.sort(apart)[np.arange(count) * apart.size // count]
        data = search.gather(probes.positions[chosen], reach[chosen] / 2, FIT_READINGS)
        octaves = int(np.clip(np.log2(4 * extent / spacing / NARROWEST) + 1, 3, MOST_OCTAVES))
        covariance = fit_covariance(data, octaves)
        ratios = _tabulate_ratios(search, covariance, probes, denoise)
        mean_weight = float(_weigh(_look_up(ratios, search.measure_depths(probes.positions).max(axis=1))).mean())
        return cls(covariance, space, spacing, levels, scale, ratios, mean_weight)

    @property
    def is_useful(self) -> bool:
        """Whether the co-kriging has any weight at any depth."""
        return bool(self.ratios.min() < NO_WEIGHT_RATIO)

    @property
    def rotational_share(self) -> float:
        """The rotational part's share of the variance of differences over two spacings."""
        parts = self.covariance.sills @ -np.expm1(-2 * self.covariance.curvatures)
        return float(parts[0] / parts.sum())

    def search_among(self, components: tuple[Readings, Readings]) -> Search:
        """Prepare the search among some readings of the slice."""
        return Search(_scale(components, self.scale), self.spacing, self.levels, self.space)

    def solve_patches(self, search: Search, targets: Targets, neighbours: np.ndarray) -> Iterator[SolvedPatches]:
        """Cover the targets with patches, and yield batches of those in which the co-kriging has any weight.

        `neighbours` are the (y, x) points of the targets of adjacent tiles. They also shape the patches, so that no
        seam shows.
        """
        cover = search.cover(np.vstack([targets.positions, embed(neighbours, self.space)[0]]), len(targets.positions))
        ratios = _look_up(self.ratios, np.hypot(search.measure_depths(cover.centres), DEPTHS[0]))
        weights = _weigh(ratios)
        chosen, slots = np.nonzero(cover.weights)
        patch_of = cover.patches[chosen, slots]
        order = np.argsort(patch_of, kind="stable")
        chosen, shares = chosen[order], cover.weights[chosen, slots][order]
        starts = np.searchsorted(patch_of[order], np.arange(len(cover.centres) + 1))
        for batch, count in batch_patches(np.diff(starts) * weights.any(axis=1), cover.radii / self.spacing):
            data = search.gather(cover.centres[batch], cover.radii[batch], count)
            duals, trust = solve_batch(data, self.covariance)
            sizes = (starts[batch + 1] - starts[batch]) * (trust > 0)
            firsts = np.append(0, sizes.cumsum())
            pairs = np.arange(firsts[-1]) + (starts[batch] - firsts[:-1]).repeat(sizes)
            offsets, axes = project(cover.centres[batch], firsts, *targets.pick(chosen[pairs]), self.space)
            trusted = weights[batch] * trust[:, None]
            yield SolvedPatches(
                data, duals, trusted, ratios[batch], firsts, chosen[pairs], shares[pairs], offsets / self.spacing, axes
            )

    def _evaluate(self, patches: SolvedPatches) -> np.ndarray:
        """Evaluate the (2, pairs) components."""
        data = patches.data
        flow = self.covariance.evaluate(data.offsets, patches.duals, patches.starts, patches.offsets)
        limits = (1 + OVERSHOOT) * 2**0.5 * np.abs(data.values).max(axis=1) + 1e-30
        flow /= np.maximum(np.sqrt(flow[0] ** 2 + flow[1] ** 2) / patches.repeat_for_pairs(limits), 1)
        flow += patches.repeat_for_pairs(data.mean_flow)
        return self.scale * (patches.axes * flow).sum(axis=1)

    def correct(self, search: Search, targets: Targets, neighbours: np.ndarray, scalar: np.ndarray) -> np.ndarray:
        """Correct the (targets, 2) `scalar` estimates.

        Return the change, the new error variance over the old, and the co-kriging's weight, along a new first axis.
        """
        sums = np.zeros((3, 2, len(scalar)))
        for patches in self.solve_patches(search, targets, neighbours):
            shares = patches.shares * patches.repeat_for_pairs(patches.weights)
            changes = shares * (self._evaluate(patches) - scalar.take(patches.targets, axis=0).T)
            gains = shares * patches.repeat_for_pairs((1 - patches.ratios) * (2 - patches.weights))
            for total, terms in zip(sums.reshape(6, -1), (*changes, *gains, *shares), strict=True):
                np.add.at(total, patches.targets, terms)
        return np.stack([sums[0].T, 1 - sums[1].T, np.minimum(sums[2].T, 1)])
