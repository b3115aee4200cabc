"""Co-kriging of a vector field, and the weight that it deserves beside the kriging of each component alone.

The scalar model adapts to local roughness and direction, which this one does not. This one knows how the components
constrain each other. The fitted covariance tells what that is worth: ρ is the co-kriging variance over the variance of
each component from its own readings, as a function of the depth in a gap. It is about 0.5 for geostrophic currents,
and 1 for unrelated components. The weight of the co-kriging rises linearly as ρ falls from `NO_WEIGHT_RATIO` to
`FULL_WEIGHT_RATIO`.
"""

from __future__ import annotations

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
    project,
    thin,
)

FEWEST_READINGS = 20
"""With fewer readings of a component, the shares cannot be fitted, and the components stay independent."""
PATCH_READINGS = 96
FIT_READINGS = 48
"""The readings of each component in a patch, and in a neighbourhood of the fit."""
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
BATCH = 32
"""The number of patches whose matrices are held at once."""
TARGET_BATCH = 65_536


class Targets(NamedTuple):
    """The places where an estimate is wanted, and the (n, 2, 3) directions of the two components there."""

    positions: np.ndarray
    directions: np.ndarray

    def pick(self, chosen: np.ndarray) -> Targets:
        return Targets(self.positions[chosen], self.directions[chosen])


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
    count, k, _, places = data.directions.shape
    wanted = project(probes.positions, probes.positions[:, None].repeat(2, axis=1), probes.directions, search.space)[1]
    # Each probe joins its readings as two more places, one for each component, in the first of the k sets.
    offsets = np.pad(data.offsets, ((0, 0), (0, 0), (0, 2)))
    directions = np.concatenate([data.directions, wanted.swapaxes(1, 2)[:, None].repeat(k, axis=1)], axis=3)
    matrices = covariance.among(offsets, directions)
    readings = np.arange(k * (places + 2)).reshape(k, -1)[:, :places].ravel()
    systems = add_noise(matrices[:, readings[:, None], readings], covariance, data.error_variance)
    sides = matrices[:, places : places + 2][:, :, readings]
    prior = np.einsum("pii->pi", matrices)[:, places : places + 2]
    joint, alone = np.empty((2, count, 2))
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


def _weigh(table: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Look up ρ at some depths, and return the co-kriging's weight and the blend's share of the scalar variance."""
    ratios = np.interp(np.log(np.maximum(depths, DEPTHS[0])), np.log(DEPTHS), table)
    weights = np.clip((NO_WEIGHT_RATIO - ratios) / (NO_WEIGHT_RATIO - FULL_WEIGHT_RATIO), 0, 1)
    return weights, 1 - (1 - ratios) * weights * (2 - weights)


def _solve_duals(data: Neighbourhoods, covariance: Covariance) -> np.ndarray:
    """Solve the patches' systems, and return each place's dual weights as a vector: (patches, 2, places)."""
    matrices = add_noise(covariance.among(data.offsets, data.directions), covariance, data.error_variance)
    duals = np.zeros_like(data.values)
    for dual, matrix, values in zip(duals, matrices, data.values, strict=True):
        _, solution, failure = lapack.dposv(matrix.T, values, lower=True, overwrite_a=True)
        dual[:] = np.nan if failure else solution
    patches, k, _, places = data.directions.shape
    return (data.directions * duals.reshape(patches, k, 1, places)).sum(axis=1)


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
        mean_weight = float(_weigh(ratios, search.measure_depths(probes.positions).max(axis=1))[0].mean())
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

    def weigh(self, search: Search, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """Compute the (targets, 2) weights of the co-kriging, and the blend's variance over that of scalar kriging."""
        return _weigh(self.ratios, search.measure_depths(targets.positions))

    def predict(self, search: Search, targets: Targets, neighbours: np.ndarray) -> np.ndarray:
        """Estimate both components at the targets.

        `neighbours` are the (y, x) points of other targets, as in adjacent tiles. They also shape the patches, so that
        no seam shows.
        """
        count = len(targets.positions)
        cover = search.cover(np.vstack([targets.positions, embed(neighbours, self.space)[0]]))
        order = np.argsort(cover.patches[:count].ravel(), kind="stable")
        used, starts, patch_of = np.unique(cover.patches[:count].ravel()[order], return_index=True, return_inverse=True)
        starts = np.append(starts, order.size)
        estimate = np.zeros((count, 2))
        for first in range(0, used.size, BATCH):
            batch = used[first : first + BATCH]
            centres = cover.centres[batch]
            data = search.gather(centres, cover.radii[batch], PATCH_READINGS)
            duals = _solve_duals(data, self.covariance)
            limits = (1 + OVERSHOOT) * 2**0.5 * np.abs(data.values).max(axis=1) + 1e-30
            stop = starts[first + batch.size]
            for start in range(starts[first], stop, TARGET_BATCH):
                pairs = slice(start, min(start + TARGET_BATCH, stop))
                patches, (chosen, slot) = patch_of[pairs] - first, np.divmod(order[pairs], cover.patches.shape[1])
                positions, directions = targets.pick(chosen)
                offsets, axes = project(centres[patches], positions[:, None], directions, self.space)
                flow = self.covariance.evaluate(data.offsets, duals, patches, offsets[:, 0] / self.spacing)
                flow /= np.maximum(np.hypot(*flow.T) / limits[patches], 1)[:, None]
                parts = np.einsum("tca,ta->tc", axes, flow + data.mean_flow[patches])
                np.add.at(estimate, chosen, cover.weights[chosen, slot, None] * parts)
        return estimate * self.scale
