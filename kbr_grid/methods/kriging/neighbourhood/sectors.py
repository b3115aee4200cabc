"""The neighbourhood of a wide patch: the means of the samples in ring sectors around its centre.

This is the sector search of geostatistics, with block means in place of a few picked samples. Ring j ends at

    r_j = r₀ · (1 + FIRST_RING · (RING_GROWTH^(j + 1) - 1) / (RING_GROWTH - 1))

where r₀ is the distance to the nearest sample, or the patch's own radius if that is more. Samples inside the patch
stay single. A sample near the border of two sectors is shared between them, so the means change smoothly with the
centre, and the estimate in a wide gap does not depend on how the samples happen to be grouped.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import simd
from kbr_grid.core.jit import helper, inlined, inner
from kbr_grid.core.neighbours import (
    OUTSIDE_ZONE,
    PARTLY_IN_ZONE,
    ExclusionZones,
    Period,
    local_offset,
    period_of,
    squared_to_box,
    squared_to_centre,
    tangent_frame,
    zone_overlap,
)
from kbr_grid.core.simd import HALF, LANES, floor, larger, load_half, smaller, store_half, where
from kbr_grid.core.tree import Tree
from kbr_grid.methods.kriging.covariance import Units

SECTORS = 16
RINGS = 6
FIRST_RING = 0.1
"""The width of the first ring, as a share of r₀. It is thin because a gap's nearest edge is the most informative."""
RING_GROWTH = 2.0
OVERLAP = 0.6
"""The share of a sector's width over which it blends into the next."""
BEARING_OFFSET = 0.013
"""The sectors are rotated by this share of a circle, which keeps their borders off the rows and columns of a grid."""
SINGLES = 52
"""At most this many samples inside the patch stay single."""
NODE_RADIUS = (0.03, 0.03, 0.012)
"""A node of the tree is not opened if its radius is under this polynomial in its distance beyond r₀, both over r₀.
With larger nodes, the estimate in a wide gap would depend on where their borders happen to be."""
SMALL_NODE = (0.16, 3.0)
"""A node is also taken whole if its radius is under both this share of its distance beyond r₀ and this many d_typ.
Such a node is too small for its borders to matter, and most items around a narrow gap are of this kind."""
MIN_COUNT = 0.01
"""A sector with less than this share of one sample is empty."""
REACH = 1 + FIRST_RING * (RING_GROWTH**RINGS - 1) / (RING_GROWTH - 1)
"""The last ring's outer radius, over r₀."""
SLOTS = SECTORS * RINGS + SINGLES

# The first columns of a slot's weighted sums. They fill one vector, and the covariates follow.
NORTH, EAST, SQUARE, COUNT, ERROR_VARIANCE, WEIGHT, _UNUSED, VALUE = range(HALF)


class Items(NamedTuple):
    """The quantities that are averaged, with one row for each item of the tree."""

    weights: np.ndarray
    error_variance: np.ndarray
    table: np.ndarray
    """The value, and then the covariates."""


class Candidates(NamedTuple):
    """Room for the items around one patch."""

    items: np.ndarray
    offsets: np.ndarray
    """The offsets of the items to the north and to the east of the patch's centre."""
    lanes: np.ndarray
    """Ten rows of lanes: the offsets of some items over r₀, and then four slots and four shares for each item."""
    covariates: np.ndarray
    """One item's covariates, padded to whole vectors."""

    @classmethod
    def allocate(cls, items: Items) -> Candidates:
        count, columns = items.table.shape
        lanes = simd.rows(10, np.float32)
        return cls(np.empty(count + 2, np.int64), np.empty((count, 2)), lanes, np.zeros(columns + HALF))


class SectorMeans(NamedTuple):
    """The data of some patches as (patches, data) arrays, with empty slots first and the nearest datum last."""

    offsets: np.ndarray
    spread: np.ndarray
    counts: np.ndarray
    error_variance: np.ndarray
    table: np.ndarray


@inlined
def node_radius(distance: float, inner_radius: float) -> float:
    """Return the largest radius of a node that is taken whole, at this distance from a patch with this r₀."""
    beyond = min(max(distance * (1 / inner_radius), 1.0), REACH) - 1
    return inner_radius * (NODE_RADIUS[0] + beyond * (NODE_RADIUS[1] + beyond * NODE_RADIUS[2]))


@inlined
def _bearing(north: Any, east: Any) -> Any:
    """Return atan2 in full circles, to within 0.3°, from arctan t ≈ t · (π/4 + 0.273 · (1 - t)) for t from 0 to 1."""
    along, across = larger(north, -north), larger(east, -east)
    ratio = smaller(along, across) / (larger(along, across) + 1e-30)
    turns = ratio * (1 / 8 + 0.273 / (2 * math.pi) * (1 - ratio))
    turns = where(along > across, 0.25 - turns, turns)
    turns = where(east < 0, 0.5 - turns, turns)
    return where(north < 0, -turns, turns)


@inlined
def _upper_share(coordinate: Any) -> Any:
    """Return the share of the bin above, for a coordinate that is whole at the middles of the bins."""
    return smaller(larger((coordinate - floor(coordinate) - 0.5) * (1 / OVERLAP) + 0.5, 0.0), 1.0)


@inlined
def _assign_slots(lanes: np.ndarray) -> None:
    """Share each of `LANES` items among two sectors in each of two rings."""
    north, east = simd.load(lanes, 0), simd.load(lanes, 1)
    beyond = larger(simd.sqrt(north * north + east * east) - 1, 0.0) * ((RING_GROWTH - 1) / FIRST_RING)
    radial = larger(simd.log(beyond + 1) * (1 / math.log(RING_GROWTH)) - 0.5, 0.0)
    bearing = (_bearing(north, east) + (1 + BEARING_OFFSET)) * SECTORS
    ring, ring_share = floor(radial), 1 - _upper_share(radial)
    for first in range(0, 4, 2):
        angular = bearing + 0.5 * ring  # The rings are staggered like bricks.
        share = _upper_share(angular)
        for corner in range(first, first + 2):
            share = 1 - share
            sector = floor(angular) + (corner - first)
            sector -= SECTORS * floor(sector * (1 / SECTORS))
            simd.store(lanes, 2 + corner, smaller(ring, RINGS - 1) * SECTORS + sector)
            simd.store(lanes, 6 + corner, where(ring < RINGS, ring_share * share, 0.0))
        ring, ring_share = ring + 1, 1 - ring_share


@helper
def sum_candidates(
    tree: Tree, items: Items, candidates: Candidates, count: int, rim: float, inner_radius: float, sums: np.ndarray
) -> None:
    """Add the first `count` candidates to the (SLOTS, columns) `sums` of a patch with this radius and this r₀."""
    lanes, offsets, table = candidates.lanes, candidates.offsets, items.table
    vectors = sums.shape[1] // HALF
    next_single = SECTORS * RINGS
    for first in range(0, count, LANES):
        used = min(LANES, count - first)
        for lane in range(used):
            lanes[0, lane] = offsets[first + lane, 0] * (1 / inner_radius)
            lanes[1, lane] = offsets[first + lane, 1] * (1 / inner_radius)
        _assign_slots(lanes)
        for lane in range(used):
            item, north, east = candidates.items[first + lane], offsets[first + lane, 0], offsets[first + lane, 1]
            square, weight = north * north + east * east, items.weights[item]
            if square < rim * rim and next_single < SLOTS:
                lanes[2, lane], lanes[6, lane], lanes[7, lane], lanes[8, lane], lanes[9, lane] = next_single, 1, 0, 0, 0
                next_single += 1
            terms = simd.pack((
                weight * north,
                weight * east,
                weight * (square + tree.spread[item]),
                tree.counts[item],
                weight * weight * items.error_variance[item],
                weight,
                0.0,
                weight * table[item, 0],
            ))  # fmt: skip
            for column in range(1, table.shape[1]):
                candidates.covariates[column - 1] = weight * table[item, column]
            for vector in range(vectors):
                for corner in range(4):
                    row = np.int64(lanes[2 + corner, lane]) * vectors + vector
                    store_half(sums, row, load_half(sums, row) + lanes[6 + corner, lane] * terms)
                terms = load_half(candidates.covariates, vector)


@inner
def _sum_sectors(
    tree: Tree,
    items: Items,
    centres: np.ndarray,
    radii: np.ndarray,
    slope: float,
    small_radius: float,
    holes: ExclusionZones,
    period: Period,
    sphere: bool,
    queue: np.ndarray,
    candidates: Candidates,
    sums: np.ndarray,
) -> None:
    """Walk the tree breadth first for each patch. The walk has no branch that the processor could mispredict."""
    size, links, listed = tree.size, tree.links, candidates.items
    for row in range(len(centres)):
        rim, inner_radius = radii[row, 0], radii[row, 1]
        has_hole = holes.radii[row] >= 0
        queue[0] = 0
        head, tail, count = np.uint64(0), np.uint64(1), np.uint64(0)
        while head < tail:
            node = np.uint64(queue[head])
            item = np.uint64(size) + node
            head += np.uint64(1)
            square = squared_to_centre(tree.centres, np.int64(item), centres, row, period)
            # A node's root mean square radius says little of a few far samples in it, so its box is tested too.
            clearance = squared_to_box(tree.boxes, np.int64(node), centres, row, period)
            overlap = zone_overlap(tree, np.int64(item), holes, row, period) if has_hole else OUTSIDE_ZONE
            wanted = (clearance <= (REACH * inner_radius) ** 2) & (overlap <= PARTLY_IN_ZONE)
            distance = math.sqrt(square)
            small = min(slope * (distance - inner_radius), small_radius)
            allowed = max(node_radius(distance, inner_radius), small)
            whole = (tree.spread[item] <= allowed * allowed) & (clearance >= max(rim * rim, square / 4))
            whole &= overlap == OUTSIDE_ZONE
            start, stop, second = links[node, 0], links[node, 1], links[node, 2]
            queue[tail], queue[tail + np.uint64(1)] = np.int64(node) + 1, second
            tail += np.uint64(2 * (wanted & ~whole & (second > 0)))
            listed[count], listed[count + np.uint64(1)] = (np.int64(item) if whole else start), start + 1
            count += np.uint64(wanted * (whole + (~whole & (second == 0)) * (stop - start)))

        frame = tangent_frame(centres, row, sphere)
        kept = np.int64(0)
        for k in range(count):
            candidate = listed[k]
            if not (has_hole and zone_overlap(tree, candidate, holes, row, period) > PARTLY_IN_ZONE):
                listed[kept] = candidate
                north, east = local_offset(tree.centres, candidate, centres, row, frame, period, sphere)
                candidates.offsets[kept, 0], candidates.offsets[kept, 1] = north, east
                kept += (candidate >= size) | (north * north + east * east <= (REACH * inner_radius) ** 2)
        sum_candidates(tree, items, candidates, kept, rim, inner_radius, sums[row])


def empty_sums(patches: int, items: Items) -> np.ndarray:
    """Return zeros of the shape (patches, SLOTS, columns), where the columns fill whole vectors."""
    vectors = -(-(VALUE + items.table.shape[1]) // HALF)
    return simd.rows(patches * SLOTS, np.float64, vectors * HALF).reshape(patches, SLOTS, vectors * HALF)


def sum_sectors(
    tree: Tree,
    items: Items,
    centres: np.ndarray,
    rims: np.ndarray,
    depths: np.ndarray,
    holes: ExclusionZones,
    units: Units,
) -> np.ndarray:
    """Return the sums of patches with the radii `rims`, whose nearest samples are at `depths`.

    No leaf of the tree may hold more than two entries.
    """
    sums = empty_sums(len(centres), items)
    radii = np.stack([rims, np.maximum(rims, depths)], axis=1)
    queue, candidates = np.empty(len(tree.links) + 2, np.int64), Candidates.allocate(items)
    centres = np.ascontiguousarray(centres)
    slope, small_radius, space = SMALL_NODE[0], SMALL_NODE[1] * units.d_typ, units.space
    _sum_sectors(
        tree, items, centres, radii, slope, small_radius, holes, period_of(space), space.sphere, queue, candidates, sums
    )
    return sums


def occupied(sums: np.ndarray) -> np.ndarray:
    """Return which slots of each patch hold a datum."""
    return sums[:, :, COUNT] > MIN_COUNT


def nearest_means(sums: np.ndarray, patches: np.ndarray, size: int, columns: int) -> SectorMeans:
    """Turn the sums of some patches into means, and keep the `size` nearest. The table has `columns` columns."""
    north, east, counts, weights = (sums[patches, :, column] for column in (NORTH, EAST, COUNT, WEIGHT))
    present = counts > MIN_COUNT
    squares = np.where(present, (north**2 + east**2) / np.where(present, weights, 1.0) ** 2, np.inf)
    order = np.argsort(squares, axis=1)[:, size - 1 :: -1]
    present = np.take_along_axis(present, order, axis=1)
    # An empty slot repeats the nearest datum with a count of 0, so that it widens no range of values.
    rows = np.where(present, order, order[:, -1:]) + SLOTS * patches[:, None]
    chosen = sums.reshape(-1, sums.shape[2]).take(rows, axis=0)
    scale = 1 / chosen[:, :, WEIGHT]
    offsets = chosen[:, :, NORTH : EAST + 1] * (scale * present)[:, :, None]
    spread = chosen[:, :, SQUARE] * scale * present - offsets[:, :, 0] ** 2 - offsets[:, :, 1] ** 2
    return SectorMeans(
        offsets,
        np.maximum(spread, 0),
        counts=chosen[:, :, COUNT] * present,
        error_variance=chosen[:, :, ERROR_VARIANCE] * scale**2 * present,
        table=chosen[:, :, VALUE : VALUE + columns] * scale[:, :, None],
    )
