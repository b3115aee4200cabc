"""The neighbourhood of a wide patch: the means of the samples in ring sectors around its centre.

This is the sector search of geostatistics, with block means in place of a few picked samples. Ring j ends at

    r_j = r₀ · (1 + FIRST_RING · (RING_GROWTH^(j + 1) - 1) / (RING_GROWTH - 1))

where r₀ is the distance to the nearest sample, or the patch's own radius if that is more. Samples inside the patch
stay single. A sample near the border of two sectors is shared between them, so the means change smoothly with the
centre, and the estimate in a wide gap does not depend on how the samples happen to be grouped.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import helper, inlined, inner
from kbr_grid.core.neighbours import ExclusionZones, in_hole, local_offset, squared_distance, tangent_frame
from kbr_grid.core.space import Space
from kbr_grid.core.tree import DEPTH, Tree, periods

SECTORS = 16
RINGS = 6
FIRST_RING = 0.1
"""The width of the first ring, as a share of r₀. It is thin because a gap's shore tells most."""
RING_GROWTH = 2.0
OVERLAP = 0.6
"""The share of a sector's width over which it blends into the next."""
TURN = 0.013
"""In full circles. It keeps the sectors' borders off the rows and columns of a grid."""
SINGLES = 52
"""Room for the samples inside the patch."""
NODE_RADIUS = (0.03, 0.03, 0.012)
"""A node of the tree is not opened if its radius is under this polynomial in its distance beyond r₀, both over r₀.
With larger nodes, the estimate in a wide gap would hang on where their borders happen to be."""
LEAST_COUNT = 0.01
"""A sector with less than this share of one sample is empty."""
REACH = 1 + FIRST_RING * (RING_GROWTH**RINGS - 1) / (RING_GROWTH - 1)
"""The last ring's outer radius, over r₀."""
SLOTS = SECTORS * RINGS + SINGLES

# The columns of the sums, and of the result. The table's own columns follow.
NORTH, EAST, SPREAD, COUNT, ERROR_VARIANCE, WEIGHT, TABLE = range(7)


class Items(NamedTuple):
    """What is averaged, with one row for each item of the tree."""

    weights: np.ndarray
    error_variance: np.ndarray
    table: np.ndarray


@inlined
def node_radius(distance: float, inner: float) -> float:
    """The largest radius of a node that is taken whole, at this distance from a patch whose r₀ is `inner`."""
    beyond = min(max(distance / inner, 1.0), REACH) - 1
    return inner * (NODE_RADIUS[0] + beyond * (NODE_RADIUS[1] + beyond * NODE_RADIUS[2]))


@inlined
def _turns(north: float, east: float) -> float:
    """atan2 in full circles, to within 0.3°, from arctan t ≈ t · (π/4 + 0.273 · (1 - t)) for t from 0 to 1."""
    ratio = min(abs(north), abs(east)) / (max(abs(north), abs(east)) + 1e-300)
    turns = ratio * (1 / 8 + 0.273 / (2 * math.pi) * (1 - ratio))
    turns = 0.25 - turns if abs(north) > abs(east) else turns
    return math.copysign(0.5 - turns if east < 0 else turns, north)


@inlined
def _upper_share(coordinate: float) -> float:
    """The share of the bin above, for a coordinate that is whole at the bins' middles."""
    return min(max((coordinate - math.floor(coordinate) - 0.5) / OVERLAP + 0.5, 0.0), 1.0)


@inlined
def _add(
    sums: np.ndarray, slot: int, share: float, north: float, east: float, tree: Tree, items: Items, item: int
) -> None:
    weight = share * items.weights[item]
    sums[slot, NORTH] += weight * north
    sums[slot, EAST] += weight * east
    sums[slot, SPREAD] += weight * (north * north + east * east + tree.spread[item])
    sums[slot, COUNT] += share * tree.counts[item]
    sums[slot, ERROR_VARIANCE] += weight * items.weights[item] * items.error_variance[item]
    sums[slot, WEIGHT] += weight
    for column in range(items.table.shape[1]):
        sums[slot, TABLE + column] += weight * items.table[item, column]


@inlined
def deposit(
    sums: np.ndarray,
    singles: int,
    north: float,
    east: float,
    rim: float,
    inner: float,
    tree: Tree,
    items: Items,
    item: int,
) -> int:
    """Add an item at this offset to the sums of a patch whose r₀ is `inner`. Returns the new number of singles."""
    distance = math.sqrt(north * north + east * east)
    if distance < rim and singles < SINGLES:
        _add(sums, SECTORS * RINGS + singles, 1.0, north, east, tree, items, item)
        return singles + 1
    beyond = max(distance / inner - 1, 0.0) * ((RING_GROWTH - 1) / FIRST_RING)
    radial = max(math.log(np.float32(beyond + 1)) * (1 / math.log(RING_GROWTH)) - 0.5, 0.0)
    bearing = (_turns(north, east) + 1 + TURN) * SECTORS
    outer_share = _upper_share(radial)
    for ring in range(int(radial), min(int(radial) + 2, RINGS)):
        share = outer_share if ring > int(radial) else 1 - outer_share
        angular = bearing + 0.5 * ring  # rings are staggered like bricks
        next_share = _upper_share(angular)
        for step in range(2):
            part = share * (next_share if step else 1 - next_share)
            if part > 0:
                _add(sums, ring * SECTORS + (int(angular) + step) % SECTORS, part, north, east, tree, items, item)
    return singles


@helper
def finish(sums: np.ndarray, out: np.ndarray) -> None:
    """Turn the sums into means, in the last rows of `out` with the nearest last, and clear them."""
    first = len(out)
    for slot in range(SLOTS):
        weight = sums[slot, WEIGHT]
        if sums[slot, COUNT] > LEAST_COUNT:
            square = (sums[slot, NORTH] ** 2 + sums[slot, EAST] ** 2) / weight**2
            first -= 1
            row = first
            while row + 1 < len(out) and out[row + 1, WEIGHT] > square:  # WEIGHT holds the squared distance in `out`
                for column in range(out.shape[1]):
                    out[row, column] = out[row + 1, column]
                row += 1
            for column in range(out.shape[1]):
                out[row, column] = sums[slot, column] / weight
            out[row, SPREAD] = max(out[row, SPREAD] - square, 0.0)
            out[row, COUNT] = sums[slot, COUNT]
            out[row, ERROR_VARIANCE] /= weight
            out[row, WEIGHT] = square
        for column in range(sums.shape[1]):
            sums[slot, column] = 0.0


@inner
def _gather(
    tree: Tree,
    items: Items,
    centres: np.ndarray,
    radii: np.ndarray,
    holes: ExclusionZones,
    period: np.ndarray,
    sphere: bool,
    stack: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    size, links = tree.size, tree.links
    for row in range(len(centres)):
        frame = tangent_frame(centres, row, sphere)
        rim = radii[row, 0]
        inner_radius = radii[row, 1]
        singles = np.int64(0)
        stack[0] = size
        depth = 1
        while depth:
            depth -= 1
            item = stack[depth]
            north, east = local_offset(tree.centres, item, centres, row, frame, period, sphere)
            distance = math.sqrt(north * north + east * east)
            radius = math.sqrt(tree.spread[item])
            # A node's root mean square radius says little of a few far samples in it, so its box is asked too.
            clearance = math.sqrt(squared_distance(tree, item, centres, row, period, item >= size))
            if clearance > REACH * inner_radius:
                continue
            hidden = in_hole(tree, item, holes, row, period) if holes.radii[row] >= 0 else 0
            if hidden == 2:
                continue
            allowed = node_radius(distance, inner_radius)
            if item < size or not (hidden or radius > allowed or clearance < max(rim, distance / 2)):
                singles = deposit(sums, singles, north, east, rim, inner_radius, tree, items, item)
            elif links[item - size, 2]:
                stack[depth] = item + 1
                stack[depth + 1] = size + links[item - size, 2]
                depth += 2
            else:
                for sample in range(links[item - size, 0], links[item - size, 1]):
                    stack[depth] = sample
                    depth += 1
        finish(sums, out[row])


def empty_means(patches: int, items: Items) -> tuple[np.ndarray, np.ndarray]:
    """The sums of one patch, and the means of all."""
    columns = TABLE + items.table.shape[1]
    return np.zeros((SLOTS, columns)), np.zeros((patches, SLOTS, columns))


def sector_means(
    tree: Tree,
    items: Items,
    centres: np.ndarray,
    rims: np.ndarray,
    depths: np.ndarray,
    holes: ExclusionZones,
    space: Space,
) -> np.ndarray:
    """(patches, SLOTS, columns): the data of patches with these radii, whose nearest samples are at `depths`."""
    sums, out = empty_means(len(centres), items)
    radii = np.stack([rims, np.maximum(rims, depths)], axis=1)
    stack = np.empty(DEPTH, np.int64)
    _gather(tree, items, np.ascontiguousarray(centres), radii, holes, periods(space), space.sphere, stack, sums, out)
    return out
