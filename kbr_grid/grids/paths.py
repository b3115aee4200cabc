"""Shortest paths through the cells of a mask (Dijkstra, 1959), at any resolution.

Level 0 of the graph is the cells, with their `links`. A node of level l is one connected component of the mask within
an aligned square of 2^l cells, and is linked to another if any of their cells are. So no level joins what the mask
keeps apart, however thin the barrier, and a long path can be measured in few steps. A link's length is the distance
between its nodes' centroids.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.jit import helper, inlined, inner
from kbr_grid.core.neighbours import nearest_items
from kbr_grid.core.samples import Samples
from kbr_grid.core.space import EARTH_RADIUS_KM
from kbr_grid.core.tree import Tree, build, periods
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.links import OUTSIDE, links
from kbr_grid.grids.tiles import positions, with_position

NODE_BITS = 2**32 - 1
"""A heap entry packs the leading bits of a path length with a node number, which this mask extracts."""
SHORT_CHORD = 0.05 * EARTH_RADIUS_KM
"""A chord shorter than this equals its great-circle arc to a relative error of 1e-4."""
NO_DETOUR = 1e-4
"""Two paths count as equally long if their relative difference is below this."""


class Graph(NamedTuple):
    """The nodes of all levels, the finest first. Node k has the links `starts[k]` to `starts[k + 1]`."""

    starts: np.ndarray
    ends: np.ndarray
    lengths: np.ndarray
    parents: np.ndarray
    """Each node's parent in the next coarser level, or -1 at the top level."""
    centres: np.ndarray
    radii: np.ndarray
    """The root mean square distance of a node's cells from its centre."""
    levels: np.ndarray
    """The first node of each level, followed by the total number of nodes."""
    period: np.ndarray
    sphere: bool


class Front(NamedTuple):
    """The state of a Dijkstra search. It can be reused for one search after another without being cleared."""

    paths: np.ndarray
    marks: np.ndarray
    """A node is queued in the current search if its mark equals the search's stamp, and settled if it is one more."""
    heap: np.ndarray
    state: np.ndarray
    """The length of the heap, and the stamp of the current search."""

    @classmethod
    def on(cls, graph: Graph) -> Front:
        nodes = len(graph.parents)
        heap = np.empty(nodes + graph.ends.size + 2, np.int64)
        return cls(np.empty(nodes), np.zeros(nodes, np.int32), heap, np.array([0, 2]))


@inlined
def apart(graph: Graph, first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    """Measure the direct distance between two Cartesian positions, along the great circle on the sphere."""
    square = 0.0
    for axis in range(3):
        gap = first[i, axis] - second[j, axis]
        if graph.period[axis]:
            gap -= graph.period[axis] * np.rint(gap / graph.period[axis])
        square += gap * gap
    chord = math.sqrt(square)
    if graph.sphere and chord > SHORT_CHORD:
        return 2 * EARTH_RADIUS_KM * math.asin(min(chord / (2 * EARTH_RADIUS_KM), 1.0))
    return chord


@inlined
def restart(front: Front) -> None:
    """Start a new search, by emptying the heap and advancing the stamp."""
    front.state[0] = 0
    front.state[1] += 2


@inlined
def is_settled(front: Front, node: int) -> bool:
    return front.marks[node] > front.state[1]


@inlined
def offer(front: Front, node: int, path: float) -> None:
    """Queue a node with this path length, unless a path to it that is no longer is already known."""
    stamp = front.state[1]
    if front.marks[node] > stamp or (front.marks[node] == stamp and front.paths[node] <= path):
        return
    front.marks[node] = stamp
    front.paths[node] = path
    entry = np.float64(path).view(np.int64) & ~NODE_BITS | node
    front.state[0] += 1
    hole = front.state[0]
    while hole > 1 and front.heap[hole >> 1] > entry:
        front.heap[hole] = front.heap[hole >> 1]
        hole >>= 1
    front.heap[hole] = entry


@inlined
def _take_nearest(front: Front) -> int:
    heap = front.heap
    node = heap[1] & NODE_BITS
    last = heap[front.state[0]]
    front.state[0] -= 1
    length = front.state[0]
    hole = 1
    while 2 * hole <= length:
        child = 2 * hole + (heap[2 * hole + 1] < heap[2 * hole])
        if heap[child] >= last:
            break
        heap[hole] = heap[child]
        hole = child
    heap[hole] = last
    return node


@helper
def settle(graph: Graph, front: Front) -> int:
    """Settle and return the nearest unsettled node, or return -1 if no more nodes can be reached."""
    while front.state[0]:
        node = _take_nearest(front)
        if not is_settled(front, node):
            front.marks[node] += 1
            for link in range(graph.starts[node], graph.starts[node + 1]):
                offer(front, np.int64(graph.ends[link]), front.paths[node] + graph.lengths[link])
            return node
    return -1


@inner
def _from_nearest(graph: Graph, front: Front, sources: np.ndarray, head_starts: np.ndarray) -> None:
    for cell in range(graph.levels[1]):
        front.paths[cell] = np.inf
    for k in range(sources.size):
        offer(front, sources[k], head_starts[k])
    while settle(graph, front) >= 0:
        pass


@inner
def _measure(graph: Graph) -> None:
    for node in range(len(graph.parents)):
        for link in range(graph.starts[node], graph.starts[node + 1]):
            graph.lengths[link] = apart(graph, graph.centres, node, graph.centres, graph.ends[link])


@inner
def _join(
    starts: np.ndarray,
    ends: np.ndarray,
    squares: np.ndarray,
    parents: np.ndarray,
    members: np.ndarray,
    coarse_starts: np.ndarray,
    coarse_ends: np.ndarray,
    last_linked: np.ndarray,
) -> int:
    """Label the connected components within each square, and link them. Return the number of components."""
    components = visited = 0
    for seed in range(parents.size):
        if parents[seed] >= 0:
            continue
        parents[seed] = components
        members[visited] = seed
        next_member = visited
        visited += 1
        while next_member < visited:
            node = members[next_member]
            next_member += 1
            for link in range(starts[node], starts[node + 1]):
                if parents[ends[link]] < 0 and squares[ends[link]] == squares[seed]:
                    parents[ends[link]] = components
                    members[visited] = ends[link]
                    visited += 1
        components += 1

    count = 0
    for node in members:
        component = parents[node]
        for link in range(starts[node], starts[node + 1]):
            other = parents[ends[link]]
            if other != component and last_linked[other] != component:
                last_linked[other] = component
                coarse_ends[count] = other
                count += 1
        coarse_starts[component + 1] = count
    return components


def group_means(groups: np.ndarray, size: int, weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Compute the weighted mean of each group's rows. It is exact for identical rows, and 0 for an empty group."""
    one_row = np.full(size, -1)
    used = np.flatnonzero(weights)
    one_row[groups[used]] = used
    total = np.bincount(groups, weights, size)
    relative_weights = weights / np.where(total > 0, total, 1.0)[groups]
    means = np.zeros((size, table.shape[1]))
    for k, column in enumerate(table.T):
        base = np.where(one_row >= 0, column[one_row], 0.0)
        means[:, k] = base + np.bincount(groups, relative_weights * (column - base[groups]), size)
    return means


class Centroids(NamedTuple):
    """The size of each set of points, its centroid, and the points' mean squared distance from that centroid."""

    counts: np.ndarray
    centres: np.ndarray
    spread: np.ndarray

    def pooled(self, groups: np.ndarray, size: int) -> Centroids:
        counts = np.bincount(groups, self.counts, size)
        centres = group_means(groups, size, self.counts, self.centres)
        away = self.centres - centres.take(groups, axis=0)
        squares = np.bincount(groups, self.counts * (self.spread + np.einsum("ij,ij->i", away, away)), size)
        return Centroids(counts, centres, squares / np.where(counts > 0, counts, 1.0))


def _build_graph(
    grid: Grid, numbers: np.ndarray, keys: np.ndarray, rows: np.ndarray, columns: np.ndarray, top: int
) -> Graph:
    """Build the levels 0 to `top` of the graph from the cells in Hilbert order."""
    matrix = links(grid, numbers, rows, columns)
    starts, ends = [matrix.indptr.astype(np.int64)], [matrix.indices.astype(np.int32, copy=False)]
    centroids = [Centroids(np.ones(keys.size), positions(grid, rows, columns), np.zeros(keys.size))]
    parents = []
    for _ in range(top):
        size = keys.size
        squares = keys >> 2
        above, members, last_linked = np.full((3, size), -1)
        coarse_starts = np.zeros(size + 1, np.int64)
        coarse_ends = np.empty_like(ends[-1])
        components = _join(starts[-1], ends[-1], squares, above, members, coarse_starts, coarse_ends, last_linked)
        starts.append(coarse_starts[: components + 1])
        ends.append(coarse_ends[: coarse_starts[components]])
        parents.append(above.copy())
        centroids.append(centroids[-1].pooled(above, components))
        keys = np.empty(components, np.int64)
        keys[above] = squares
    levels = np.cumsum([0, *(centroid.counts.size for centroid in centroids)])
    first_links = np.cumsum([0, *(part.size for part in ends)])
    graph = Graph(
        starts=np.concatenate([[0], *(part[1:] + first for part, first in zip(starts, first_links, strict=False))]),
        ends=np.concatenate([part + np.int32(first) for part, first in zip(ends, levels, strict=False)]),
        lengths=np.empty(first_links[-1], np.float32),
        parents=np.concatenate(
            [*(part + first for part, first in zip(parents, levels[1:], strict=False)), np.full(keys.size, -1)]
        ),
        centres=np.concatenate([centroid.centres for centroid in centroids]),
        radii=np.sqrt(np.concatenate([centroid.spread for centroid in centroids])),
        levels=levels,
        period=periods(grid.space),
        sphere=grid.space.sphere,
    )
    _measure(graph)
    return graph


def _project(places: np.ndarray) -> np.ndarray:
    """Project positions on a direction with irrational slopes, so that the cells of a grid get distinct values."""
    return places[:, 0] + math.sqrt(2) * places[:, 1] + math.pi * places[:, 2]


@dataclass(frozen=True, eq=False)
class Paths:
    """Geodesic distances within a non-empty mask. A cell is identified by its node number in level 0."""

    grid: Grid
    numbers: np.ndarray
    """Each cell's node number, with shape (rows, columns), and `OUTSIDE` for cells that are not in the mask."""
    keys: np.ndarray
    graph: Graph

    @classmethod
    def through(cls, mask: np.ndarray, grid: Grid, coarse_levels: bool = True) -> Paths | None:
        """Build the graph of a mask, or return None if the mask is empty."""
        keys, rows, columns = hilbert.walk(with_position(grid, np.broadcast_to(mask, grid.shape)))
        if not keys.size:
            return None
        numbers = np.full(grid.shape, OUTSIDE, np.int32)
        numbers[rows, columns] = np.arange(keys.size)
        top = (max(grid.shape) - 1).bit_length() if coarse_levels else 0
        return cls(grid, numbers, keys, _build_graph(grid, numbers, keys, rows, columns, top))

    @cached_property
    def _tree(self) -> Tree:
        size = self.keys.size
        return build(Samples.single(self.keys, self.graph.centres[:size], np.empty((size, 0))), leaf=8)

    @cached_property
    def _by_projection(self) -> tuple[np.ndarray, np.ndarray]:
        projections = _project(self.graph.centres[: self.keys.size])
        order = np.argsort(projections)
        return projections[order], order

    def nearest_cells(self, places: np.ndarray) -> np.ndarray:
        """Find the cell of the mask nearest to each Cartesian position. Exact cell positions skip the tree search."""
        projections, order = self._by_projection
        cells = order[np.minimum(np.searchsorted(projections, _project(places)), order.size - 1)]
        elsewhere = np.flatnonzero((self.graph.centres[cells] != places).any(axis=1))
        if elsewhere.size:
            cells[elsewhere] = self._searched(places[elsewhere])
        return cells

    def _searched(self, places: np.ndarray) -> np.ndarray:
        tree = self._tree
        items = nearest_items(tree, places, self.grid.space, 1)[:, 0]
        is_node = items >= tree.size  # Such a node holds cells that all have the same position.
        items[is_node] = tree.links[items[is_node] - tree.size, 0]
        return items

    @cached_property
    def basins(self) -> np.ndarray:
        """The label of each cell's connected component, which is its ancestor in the top level."""
        nodes = np.arange(self.keys.size)
        for _ in range(self.graph.levels.size - 2):
            nodes = self.graph.parents[nodes]
        return nodes

    def level_ranges(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.graph.levels)]

    def from_nearest(self, sources: np.ndarray, head_starts: np.ndarray) -> np.ndarray:
        """Compute each cell's least sum of a source's head start and the path from that source, or infinity."""
        front = Front.on(self.graph)
        _from_nearest(self.graph, front, sources.astype(np.int64), head_starts)
        return front.paths[: self.keys.size].copy()

    def detours(self, sources: np.ndarray, head_starts: np.ndarray) -> np.ndarray:
        """Compute each cell's detour factor: the ratio of `from_nearest` to the same distance without barriers.

        Stepping between cells makes a path up to 8% longer than a straight line, and more among elongated cells. That
        bias cancels in the ratio.
        """
        unmasked = Paths.through(np.ones(self.grid.shape, bool), self.grid, coarse_levels=False)
        assert unmasked is not None
        inside = self.numbers != OUTSIDE
        unmasked_numbers = np.empty(self.keys.size, np.int64)
        unmasked_numbers[self.numbers[inside]] = unmasked.numbers[inside]
        geodesic = self.from_nearest(sources, head_starts)
        direct = unmasked.from_nearest(unmasked_numbers[sources], head_starts)[unmasked_numbers]
        longer = geodesic > direct * (1 + NO_DETOUR)
        return np.divide(geodesic, direct, out=np.ones(geodesic.size), where=longer & (direct > 0))
