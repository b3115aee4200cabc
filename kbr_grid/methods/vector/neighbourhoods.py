"""Which readings of a vector field each patch is solved with, and which patches each target takes.

A *reading* is one component at one place. The readings of each component are thinned level by level, to one in each
cube of side `spacing · 2^level`. A patch takes those with the least

    (distance + patch radius) / 2^(LEVEL_POWER · level),

so it sees every reading nearby and ever fewer farther out, on all the shores of a gap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.core.vectors import tangent_basis
from kbr_grid.methods.vector.projection import project

LEVEL_POWER = 0.25
"""With 0 a patch would take the nearest readings, and with 1 equally many from every level."""
COARSEST_KM = 2000.0
"""On the sphere, no patch and no cube of the thinning is larger than this, so that the map stays nearly true."""
CROWD = 48
PATCH_SHARE = 1.4
"""A patch's side is at most `PATCH_SHARE` of the distance from its centre to its `CROWD`-th nearest reading."""
BLENDED = 3
"""A target's estimate is a weighted mean of those of this many patches."""
CUTOFF = 0.1
"""This share of the nearest patch's weight is taken off each, which spares a third of the work."""
_ORIGIN = np.array([2**0.5 - 1, 3**0.5 - 1, 5**0.5 - 2])
"""The lattices of cubes are shifted by irrational amounts, so that no cell of a grid lies on a face."""


class Readings(NamedTuple):
    """Single components of vectors. Positions and unit directions are Cartesian, with three columns."""

    positions: np.ndarray
    directions: np.ndarray
    values: np.ndarray
    error_variance: np.ndarray

    def pick(self, chosen: np.ndarray) -> Readings:
        """Pick readings by their indices. `take` is several times as fast as indexing rows."""
        return Readings(*(column.take(chosen, axis=0) for column in self))


class Neighbourhoods(NamedTuple):
    """The readings of some patches, on each patch's own map.

    Each place holds k readings: 2 if the components are measured in the same places, and else 1.
    """

    offsets: np.ndarray
    """(patches, 2, places), in units of the spacing."""
    directions: np.ndarray
    """(patches, k, 2, places)."""
    values: np.ndarray
    """(patches, k · places), less the patch's mean flow."""
    error_variance: np.ndarray
    mean_flow: np.ndarray
    """(patches, 2)."""
    first_count: int
    """The readings of the first component come first, and are this many."""
    indices: np.ndarray
    """The number of each reading among those of its own component."""


class Cover(NamedTuple):
    """Patches over some targets. Target t gives `weights[t, k]` to the patch `patches[t, k]`."""

    centres: np.ndarray
    radii: np.ndarray
    patches: np.ndarray
    weights: np.ndarray


def embed(points: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Convert (y, x) points to Cartesian positions, and to the (n, 2, 3) unit vectors of the x and y directions."""
    if space.sphere:
        return space.embed(points), np.stack(tangent_basis(points[:, 0], points[:, 1]), axis=1)
    positions = np.zeros((len(points), 3))
    for axis, period in enumerate(space.period):
        # The second remainder is for a tiny negative number, whose first one rounds to the period itself.
        positions[:, 1 - axis] = points[:, axis] % period % period if period else points[:, axis]
    return positions, np.broadcast_to(np.eye(2, 3), (len(points), 2, 3))


def build_tree(positions: np.ndarray, space: Space) -> cKDTree:
    """Build a k-d tree that knows of periodic axes."""
    box = [*space.period[::-1], 0.0] if any(space.period) else None
    return cKDTree(positions, boxsize=box, balanced_tree=False, compact_nodes=False)


def _key_cubes(scaled: np.ndarray) -> np.ndarray:
    """Return a key of the unit cube that holds each position."""
    # Integer overflow makes this a hash, whose collisions are too rare to matter.
    return np.floor(scaled).astype(np.int64) @ np.array([0x2545F4914F6CDD1D, 0x1B03738712FAD5C9, 1])


def thin(positions: np.ndarray, side: float) -> np.ndarray:
    """Return the index of the position that is nearest to the middle of each cube of this side."""
    scaled = positions / side + _ORIGIN
    keys, distances = _key_cubes(scaled), (scaled - np.floor(scaled) - 0.5) ** 2 @ np.ones(3)
    order = np.lexsort((distances, keys))
    return order[np.flatnonzero(np.diff(keys[order], prepend=keys[order[:1]] - 1))]


class _Levels:
    """The places of one component's readings, with a tree for those whose highest level is each level."""

    def __init__(self, positions: np.ndarray, spacing: float, levels: int, space: Space) -> None:
        self.members: list[tuple[int, np.ndarray, cKDTree]] = []
        kept = np.arange(len(positions))
        for level in range(-1, levels):
            coarser = (
                thin(positions.take(kept, axis=0), spacing * 2.0 ** (level + 1)) if level < levels - 1 else kept[:0]
            )
            if (last := np.delete(kept, coarser)).size:
                self.members.append((level, last, build_tree(positions.take(last, axis=0), space)))
            kept = kept[coarser]
        self.size = len(positions)

    def _quota(self, level: int, count: int) -> int:
        """Limit the candidates from a coarse level, of which few are ever chosen, unless the readings are scarce."""
        return count if level < 1 or self.size < 4 * count else count // 2

    def choose(self, centres: np.ndarray, radii: np.ndarray, count: int) -> np.ndarray:
        """Choose `count` readings for each patch, or all if there are fewer."""
        scores, indices = [], []
        for level, members, tree in self.members:
            distances, nearest = tree.query(centres, range(1, min(self._quota(level, count), members.size) + 1))
            scores.append((distances + radii[:, None]) * 2.0 ** (-LEVEL_POWER * level))
            indices.append(members[nearest])
        count = min(count, sum(part.shape[1] for part in scores))
        best = np.argpartition(np.hstack(scores), count - 1, axis=1)[:, :count]
        return np.take_along_axis(np.hstack(indices), best, axis=1)


class Search:
    """The readings of both components, ready to give neighbourhoods. Each component needs at least one."""

    def __init__(self, components: tuple[Readings, Readings], spacing: float, levels: int, space: Space) -> None:
        self.components = components
        self.spacing = spacing
        self.levels = levels
        self.space = space
        first, second = (readings.positions for readings in components)
        self._places = [first] if np.array_equal(first, second) else [first, second]
        self._thinned = [_Levels(positions, spacing, levels, space) for positions in self._places]
        self._trees = [build_tree(positions, space) for positions in self._places]

    def gather(self, centres: np.ndarray, radii: np.ndarray, count: int) -> Neighbourhoods:
        """Gather up to `count` readings of each component for each patch. Offsets are in units of the spacing."""
        chosen = [levels.choose(centres, radii, count) for levels in self._thinned]
        first, second = self.components[0].pick(chosen[0]), self.components[1].pick(chosen[-1])
        if len(self._places) == 1:
            positions, directions = first.positions, np.stack([first.directions, second.directions], axis=2)
        else:
            positions = np.hstack([first.positions, second.positions])
            directions = np.hstack([first.directions, second.directions])[:, :, None]
        offsets, directions = self.project_evenly(centres, positions, directions)
        axes = directions.swapaxes(1, 2).reshape(len(centres), 2, -1)
        values = np.hstack([first.values, second.values])
        mean_flow = np.linalg.solve(axes @ axes.swapaxes(1, 2) + 1e-9 * np.eye(2), axes @ values[..., None])
        return Neighbourhoods(
            offsets=offsets,
            directions=directions,
            values=values - (mean_flow.swapaxes(1, 2) @ axes)[:, 0],
            error_variance=np.hstack([first.error_variance, second.error_variance]),
            mean_flow=mean_flow[..., 0],
            first_count=chosen[0].shape[1],
            indices=np.hstack([chosen[0], chosen[-1]]),
        )

    def project_evenly(
        self, centres: np.ndarray, positions: np.ndarray, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Project (patches, n, 3) positions and (patches, n, k, 3) directions into the form of `Neighbourhoods`."""
        patches, count, k, _ = directions.shape
        starts = count * np.arange(patches + 1)
        offsets, axes = project(centres, starts, positions.reshape(-1, 3), directions.reshape(-1, k, 3), self.space)
        return (
            np.ascontiguousarray(offsets.reshape(2, patches, count).swapaxes(0, 1)) / self.spacing,
            np.ascontiguousarray(axes.reshape(k, 2, patches, count).transpose(2, 0, 1, 3)),
        )

    def measure_depths(self, targets: np.ndarray) -> np.ndarray:
        """Measure the (targets, 2) distances to the nearest reading of each component, in units of the spacing."""
        distances = [tree.query(targets)[0] for tree in self._trees]
        return np.stack([distances[0], distances[-1]], axis=1) / self.spacing

    def measure_reach(self, centres: np.ndarray) -> np.ndarray:
        """Measure the longest side that a patch may have at each centre."""
        reach = np.max([tree.query(centres, [min(CROWD, tree.n)])[0][:, 0] for tree in self._trees], axis=0)
        return np.maximum(PATCH_SHARE * reach, self.spacing)

    def cover(self, targets: np.ndarray, count: int) -> Cover:
        """Cover the targets with patches that are small among dense readings, and large in gaps.

        The weights are those of Franke and Nielson's local Shepard method without its singular factor. They reach 0
        where a patch gives way to another, so the estimate has no jumps. Only the first `count` targets get weights.
        """
        # No patch is narrower than the spacing, so the targets in each cube of that side can go together.
        remaining, counts, _ = self._pool(targets, np.ones(len(targets)), self.spacing)
        centres, radii = [], []
        side = self.spacing * 2.0 ** (self.levels - 1)
        while len(remaining):
            middles, _, cube = self._pool(remaining, counts, side)
            accepted = side <= self.measure_reach(middles)
            centres.append(middles[accepted])
            radii.append(np.full(accepted.sum(), side / 2))
            if accepted.any():
                remaining, counts = (part.compress(~accepted[cube], axis=0) for part in (remaining, counts))
            side /= 2**0.5
        middles = np.concatenate(centres)
        distances, patches = build_tree(middles, self.space).query(targets[:count], BLENDED + 1)
        rim = np.minimum(distances[:, -1:], 1e3 * (distances[:, :1] + self.spacing)) * (1 + 1e-9)
        weights = np.maximum(1 - distances[:, :-1] / rim, 0) ** 2
        weights = np.maximum(weights - CUTOFF * weights[:, :1], 0)
        return Cover(middles, np.concatenate(radii), patches[:, :-1], weights / weights.sum(axis=1, keepdims=True))

    def _pool(self, positions: np.ndarray, counts: np.ndarray, side: float) -> tuple[np.ndarray, ...]:
        """Return the centroid and the total count of each occupied cube, and the cube of each position."""
        cube = np.unique(_key_cubes(positions / side + _ORIGIN), return_inverse=True)[1]
        totals = np.bincount(cube, counts)
        middles = np.stack([np.bincount(cube, counts * axis) / totals for axis in positions.T], axis=1)
        if self.space.sphere:
            middles *= EARTH_RADIUS_KM / np.linalg.norm(middles, axis=1, keepdims=True)
        return middles, totals, cube
