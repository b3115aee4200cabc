"""The compiled search for a patch's data along the paths through a mask.

The search starts at one target of the patch, its source. It settles `NODES` nodes of one level of the graph, and then
of each coarser one, until it has found enough samples. So a path is known to a fixed share of its length, at a cost
that grows with the logarithm of that length. The nodes also give the block means, which so never hold two sides of a
wall.

A datum at the straight distance s and the path length p from the source counts as lying at the distance

    d = min(p, s + RAMP · max(p - DIRECT · s - slack, 0))

in its true direction. A small detour, as around an island, changes nothing. Distances within a kriging system are
straight ones between these positions, which keeps it positive definite. Path lengths themselves would not (Curriero,
Mathematical Geology 38, 2006).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import helper, inlined, inner
from kbr_grid.core.neighbours import ExclusionZones, Reach, local_offset, tangent_frame
from kbr_grid.core.tree import Tree
from kbr_grid.grids.paths import Front, Graph, apart, is_settled, offer, restart, settle
from kbr_grid.methods.kriging.neighbourhood import sectors
from kbr_grid.methods.kriging.neighbourhood.patches import Patches
from kbr_grid.methods.kriging.neighbourhood.sectors import REACH, Items

NODES = 200
"""In open water, this many nodes fill a radius of 8 nodes."""
DIRECT = 1.4
"""A path of up to this many times the straight distance is no detour. Steps among very long cells add up to 1.41."""
RAMP = 2.0
OPEN_WATER = 8
"""A cell with fewer links is on a coast."""
CAPE_PART = 0.4
"""From the end of a cape both its sides are in sight. There a part's radius is at most this share of the step."""
SURPLUS = 1.6
"""The search goes on until it expects this many times the data that are wanted."""
NODE_SHARE = 0.2
"""A node above the first level has one path for all its samples if its radius is under this share of its distance."""
SEARCHED = 1.1 * REACH
"""A search by sectors follows the paths to this many times r₀, since they are a little longer than straight lines,"""
KEPT = 1.5 * REACH
"""and opens the nodes that it has settled up to this many, where the last ring has faded out."""
FEWEST_DIRECT = 16
"""With fewer data that need no detour, a patch takes all that it reaches, by sectors."""
DEEP = 2.5
"""So does one whose nearest such datum is this many of its radii away: only samples behind a wall made it small."""


class Blocks(NamedTuple):
    """The samples, followed by the mean of the samples in each node of the graph."""

    tree: Tree
    """Only the size, centres, counts and spread of this tree are valid for these items."""
    items: Items
    starts: np.ndarray
    children: np.ndarray
    """Node k holds the items `children[starts[k]:starts[k + 1]]`. Those with no sample are left out."""


class Queries(NamedTuple):
    """One entry for each patch."""

    centres: np.ndarray
    sources: np.ndarray
    """The cell that its paths start from."""
    resolutions: np.ndarray
    """The greatest side of the nodes that the search begins with."""
    reach: Reach
    holes: ExclusionZones
    wide: np.ndarray
    """Whether each patch takes its data by sectors in any case."""
    slack: float
    sectors_allowed: bool


class Work(NamedTuple):
    """Room for one patch at a time."""

    front: Front
    reached: np.ndarray
    """For each level, a lower bound on the length of the paths to nodes that are not yet settled."""
    stack: np.ndarray
    """Rows of an item, its level, and the excess of its path over the straight distance."""
    found: np.ndarray
    """Rows of an item, its offset north and east, its distance, and 1 if it needs a detour."""
    nearest: np.ndarray
    candidates: sectors.Candidates

    @classmethod
    def of(cls, graph: Graph, blocks: Blocks, count: int) -> Work:
        size = blocks.tree.size
        stack = np.empty((size + NODES, 3))
        candidates = sectors.Candidates.allocate(blocks.items)
        return cls(
            Front.on(graph), np.empty(graph.levels.size), stack, np.empty((size, 5)), np.empty(count), candidates
        )


@inlined
def _first_level(graph: Graph, cell: int, resolution: float) -> int:
    """Return the coarsest level whose squares near a cell have diagonals of at most √2 times `resolution`."""
    diagonal = 0.0
    for link in range(graph.starts[cell], graph.starts[cell + 1]):
        diagonal = max(diagonal, graph.lengths[link])
    level = 0
    while level < graph.levels.size - 2 and diagonal * 2 ** (level + 1) <= math.sqrt(2) * resolution:
        level += 1
    return level


@inlined
def _above(graph: Graph, node: int, levels: int) -> int:
    for _ in range(levels):
        node = graph.parents[node]
    return node


class Members(NamedTuple):
    """The targets of one patch."""

    cells: np.ndarray
    parts: np.ndarray
    """-1 for a target that is in no part yet."""
    resolution: float
    slack: float


@helper
def _claim(graph: Graph, front: Front, members: Members, source: int, farthest: float, part: int) -> None:
    """Put into a part the free targets that `source` reaches without a detour, by paths of up to `farthest`."""
    cells, parts = members.cells, members.parts
    level = _first_level(graph, cells[source], members.resolution)
    origin = _above(graph, cells[source], level)
    restart(front)
    offer(front, origin, 0.0)
    radius = 0.0
    last = -1
    direct = False
    for target in range(cells.size):
        if parts[target] >= 0:
            continue
        node = _above(graph, cells[target], level)
        if node != last:
            longest = min(DIRECT * apart(graph, graph.centres, origin, graph.centres, node) + members.slack, farthest)
            while not is_settled(front, node) and radius <= longest:
                newest = settle(graph, front)
                radius = front.paths[newest] if newest >= 0 else np.inf
            direct = is_settled(front, node) and front.paths[node] <= longest
            last = node
        if direct:
            parts[target] = part


@inlined
def _heaviest_free(parts: np.ndarray, weights: np.ndarray) -> int:
    """Return the first target with the largest weight among those that are in no part yet, or -1."""
    found = -1
    for target in range(parts.size):
        if parts[target] < 0 and (found < 0 or weights[target] > weights[found]):
            found = target
    return found


@helper
def _holds_cape(graph: Graph, front: Front, members: Members, middle: int) -> bool:
    """Return whether the coastal target that is farthest from the `middle` one needs a detour to another of its
    basin.
    """
    cells, parts = members.cells, members.parts
    lookout = -1
    greatest = -1.0
    for target in range(cells.size):
        if graph.starts[cells[target] + 1] - graph.starts[cells[target]] < OPEN_WATER:
            distance = apart(graph, graph.centres, cells[middle], graph.centres, cells[target])
            if distance > greatest:
                lookout, greatest = target, distance
    if lookout < 0:
        return False
    _claim(graph, front, members, lookout, np.inf, np.int64(0))
    top = graph.levels.size - 2
    basin = _above(graph, cells[lookout], top)
    found = False
    for target in range(cells.size):
        found = found or (parts[target] < 0 and _above(graph, cells[target], top) == basin)
        parts[target] = -1
    return found


@inner
def split(
    graph: Graph, front: Front, at: Patches, cells: np.ndarray, resolutions: np.ndarray, slack: float, parts: np.ndarray
) -> None:
    """Number the parts of each patch, in `parts`, which starts as -1. `cells` has that of each of `at.targets`.

    A part is the heaviest target that is left, with the others that it reaches without a detour.
    """
    count = 0
    for patch in range(len(at.steps)):
        own = slice(at.starts[patch], at.starts[patch + 1])
        members = Members(cells[own], parts[own], resolutions[patch], slack)
        source = _heaviest_free(members.parts, at.weights[own])
        farthest = CAPE_PART * at.steps[patch] if _holds_cape(graph, front, members, source) else np.inf
        while source >= 0:
            _claim(graph, front, members, source, farthest, count)
            count += 1
            source = _heaviest_free(members.parts, at.weights[own])


@inlined
def _allowed_radius(reach: Reach, row: int, distance: float) -> float:
    beyond = distance - reach.sharp[row]
    return reach.grain[row] + reach.blur * beyond if beyond >= 0 else 0.0


@inlined
def _from_hole(graph: Graph, tree: Tree, item: int, holes: ExclusionZones, row: int) -> float:
    """Return how far an item's centre is outside a patch's hole."""
    if holes.radii[row] < 0:
        return np.inf
    return apart(graph, tree.centres, item, holes.centres, row) - holes.radii[row]


@helper
def _explore(
    graph: Graph, tree: Tree, queries: Queries, row: int, first: int, wide: bool, work: Work
) -> tuple[int, float]:
    """Settle nodes from level `first` up, until there are enough data, or until they cover the sectors.

    The last level's nodes that hold samples are left on the stack. Returns their number, and about the radius r₀.
    """
    front, source, rim = work.front, queries.sources[row], queries.reach.sharp[row]
    off_centre = apart(graph, graph.centres, source, queries.centres, row)
    origin = _above(graph, source, first)
    inner_radius = np.inf
    restart(front)
    for level in range(first):
        work.reached[level] = 0.0
    level = first
    while True:
        front.state[0] = 0
        offer(front, origin, 0.0)
        shift = apart(graph, graph.centres, source, graph.centres, origin)
        held = 0
        expected = path = 0.0
        for _ in range(NODES):
            node = settle(graph, front)
            if node < 0:
                work.reached[level] = path - shift
                return held, inner_radius
            path = front.paths[node]
            item = tree.size + node
            if tree.counts[item]:
                work.stack[held, 0] = item
                work.stack[held, 1] = level
                work.stack[held, 2] = 0.0
                held += 1
                if _from_hole(graph, tree, item, queries.holes, row) > 0:
                    if inner_radius == np.inf:
                        excess = path - apart(graph, graph.centres, origin, graph.centres, node)
                        inner_radius = max(rim, apart(graph, tree.centres, item, queries.centres, row) + excess)
                    grain = _allowed_radius(queries.reach, row, path)
                    expected += min(tree.counts[item], 1 + tree.spread[item] / (grain * grain + 1e-300))
            covered = path - shift - off_centre - graph.radii[node]
            if wide:
                enough = covered > SEARCHED * inner_radius
            else:
                enough = covered > rim and expected > SURPLUS * work.nearest.size
            if enough and (level == first or path > work.reached[level - 1]):
                work.reached[level] = path - shift
                return held, inner_radius
        work.reached[level] = path - shift
        origin = graph.parents[origin]
        level += 1


@helper
def _collect(
    graph: Graph, blocks: Blocks, queries: Queries, row: int, first: int, held: int, inner_radius: float, work: Work
) -> int:
    """Open the nodes on the stack as far as their distances ask for, into `work.found`. Returns the number found.

    `inner_radius` is r₀ for a search by sectors, and else 0.
    """
    tree, stack, source = blocks.tree, work.stack, queries.sources[row]
    frame = tangent_frame(queries.centres, row, graph.sphere)
    source_north, source_east = local_offset(
        graph.centres, source, queries.centres, row, frame, graph.period, graph.sphere
    )
    count = 0
    while held:
        held -= 1
        item, level, excess = int(stack[held, 0]), int(stack[held, 1]), stack[held, 2]
        node = item - tree.size
        if level >= first and is_settled(work.front, node):
            origin = _above(graph, source, level)
            excess = work.front.paths[node] - apart(graph, graph.centres, origin, graph.centres, node)
        elif level >= first:
            excess = max(excess, work.reached[level] - apart(graph, graph.centres, source, graph.centres, node))
        is_block = level >= 0
        if not (is_block and blocks.starts[node + 1] - blocks.starts[node] == 1):
            north, east = local_offset(tree.centres, item, queries.centres, row, frame, graph.period, graph.sphere)
            straight = apart(graph, tree.centres, item, graph.centres, source)
            added = min(excess, RAMP * (excess - (DIRECT - 1) * straight - queries.slack))
            if added > 0 and straight > 0:
                north += (north - source_north) * added / straight
                east += (east - source_east) * added / straight
            distance = math.sqrt(north * north + east * east)
            radius = math.sqrt(tree.spread[item])
            allowed = _allowed_radius(queries.reach, row, distance)
            if inner_radius:
                if distance - 2 * radius > KEPT * inner_radius:
                    continue
                allowed = sectors.node_radius(distance, inner_radius)
                allowed *= distance - 2 * radius >= queries.reach.sharp[row]
            clearance = _from_hole(graph, tree, item, queries.holes, row)
            one_path = level <= first or graph.radii[node] <= NODE_SHARE * straight
            if not is_block or (one_path and radius <= allowed and abs(clearance) > 2 * radius):
                if clearance > 0:
                    work.found[count, 0] = item
                    work.found[count, 1] = north
                    work.found[count, 2] = east
                    work.found[count, 3] = distance
                    work.found[count, 4] = added > 0
                    count += 1
                continue
        for child in range(blocks.starts[node], blocks.starts[node + 1]):
            stack[held, 0] = blocks.children[child]
            stack[held, 1] = level - 1
            stack[held, 2] = excess
            held += 1
    return count


@helper
def _nearest_direct(work: Work, count: int, out: np.ndarray) -> int:
    """Put the nearest of the items that need no detour into `out`, nearest first. Returns their number."""
    taken = 0
    for k in range(count):
        distance = work.found[k, 3]
        if work.found[k, 4] or (taken == out.size and distance >= work.nearest[taken - 1]):
            continue
        taken = min(taken + 1, out.size)
        rank = taken - 1
        while rank and work.nearest[rank - 1] > distance:
            work.nearest[rank] = work.nearest[rank - 1]
            out[rank] = out[rank - 1]
            rank -= 1
        work.nearest[rank] = distance
        out[rank] = int(work.found[k, 0])
    return taken


@inner
def gather(
    graph: Graph, blocks: Blocks, queries: Queries, work: Work, items: np.ndarray, sums: np.ndarray, rows: np.ndarray
) -> int:
    """Gather each patch's data into its row of `items`, or else into the next of `sums`, with its index in `rows`.

    `items` starts as -1. Returns the number of patches that have sector means.
    """
    by_sectors = 0
    for row in range(len(queries.sources)):
        first = _first_level(graph, queries.sources[row], queries.resolutions[row])
        if not queries.wide[row]:
            held, _ = _explore(graph, blocks.tree, queries, row, first, np.bool_(False), work)
            count = _collect(graph, blocks, queries, row, first, held, 0.0, work)
            direct = _nearest_direct(work, count, items[row])
            in_bay = direct < min(count, FEWEST_DIRECT) or work.nearest[0] > DEEP * queries.reach.sharp[row]
            if not (count and in_bay and queries.sectors_allowed):
                continue
            for k in range(items.shape[1]):
                items[row, k] = -1
        held, inner_radius = _explore(graph, blocks.tree, queries, row, first, np.bool_(True), work)
        count = _collect(graph, blocks, queries, row, first, held, inner_radius, work)
        depth = np.inf
        for k in range(count):
            depth = min(depth, work.found[k, 3])
            work.candidates.items[k] = work.found[k, 0]
            work.candidates.offsets[k, 0], work.candidates.offsets[k, 1] = work.found[k, 1], work.found[k, 2]
        rim = queries.reach.sharp[row]
        sectors.sum_candidates(
            blocks.tree, blocks.items, work.candidates, count, rim, max(rim, depth), sums[by_sectors]
        )
        rows[by_sectors] = row
        by_sectors += 1
    return by_sectors
