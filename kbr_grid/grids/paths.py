"""Shortest paths through the cells of a mask (Dijkstra, 1959), at any resolution.

Level 0 of the graph is the cells, with their `links`. A node of level l is one connected piece of the mask within an
aligned square of 2^l cells, and is linked to another if any of their cells are. So no level joins what the mask keeps
apart, however thin the wall, and a long path can be measured in few steps. A link's length is the distance between its
nodes' centroids.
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
from kbr_grid.grids.tiles import placed, positions

NODE_BITS = 2**32 - 1
"""An entry of the heap is the leading bits of a length, then a node in these."""
SHORT_CHORD = 0.05 * EARTH_RADIUS_KM
"""A shorter chord is as long as its arc, to 1e-4."""
NO_DETOUR = 1e-4
"""Two paths whose lengths differ by less than this share are equally long."""


class Graph(NamedTuple):
    """The nodes of all levels, the finest first. Node k has the links `starts[k]` to `starts[k + 1]`."""

    starts: np.ndarray
    ends: np.ndarray
    lengths: np.ndarray
    parents: np.ndarray
    """The node of the next level that holds each, or -1 at the top."""
    centres: np.ndarray
    radii: np.ndarray
    """The root mean square distance of a node's cells from its centre."""
    levels: np.ndarray
    """The first node of each level, then the number of all."""
    period: np.ndarray
    sphere: bool


class Front(NamedTuple):
    """The state of a search. One serves many searches in turn, with no need to clear it."""

    paths: np.ndarray
    marks: np.ndarray
    """A node is in sight of the current search if this is its stamp, and settled if it is one more."""
    heap: np.ndarray
    state: np.ndarray
    """The length of the heap, and the stamp."""

    @classmethod
    def on(cls, graph: Graph) -> Front:
        nodes = len(graph.parents)
        heap = np.empty(nodes + graph.ends.size + 2, np.int64)
        return cls(np.empty(nodes), np.zeros(nodes, np.int32), heap, np.array([0, 2]))


@inlined
def apart(graph: Graph, first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    """The straight distance between two Cartesian positions: on the sphere, along the great circle."""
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
    """Forget all that was settled."""
    front.state[0] = 0
    front.state[1] += 2


@inlined
def is_settled(front: Front, node: int) -> bool:
    return front.marks[node] > front.state[1]


@inlined
def offer(front: Front, node: int, path: float) -> None:
    """Note a way to a node, if it is the shortest so far."""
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
    """The nearest node that is not settled yet, or -1 if no more can be reached."""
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
    """Fill in the connected pieces within each square, and their links. Returns the number of pieces."""
    pieces = found = 0
    for seed in range(parents.size):
        if parents[seed] >= 0:
            continue
        parents[seed] = pieces
        members[found] = seed
        next_member = found
        found += 1
        while next_member < found:
            node = members[next_member]
            next_member += 1
            for link in range(starts[node], starts[node + 1]):
                if parents[ends[link]] < 0 and squares[ends[link]] == squares[seed]:
                    parents[ends[link]] = pieces
                    members[found] = ends[link]
                    found += 1
        pieces += 1

    count = 0
    for node in members:
        piece = parents[node]
        for link in range(starts[node], starts[node + 1]):
            other = parents[ends[link]]
            if other != piece and last_linked[other] != piece:
                last_linked[other] = piece
                coarse_ends[count] = other
                count += 1
        coarse_starts[piece + 1] = count
    return pieces


def group_means(groups: np.ndarray, size: int, weights: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The weighted mean of each group's rows. It is exact where they are all alike, and 0 where there is none."""
    one_row = np.full(size, -1)
    used = np.flatnonzero(weights)
    one_row[groups[used]] = used
    total = np.bincount(groups, weights, size)
    share = weights / np.where(total > 0, total, 1.0)[groups]
    means = np.zeros((size, table.shape[1]))
    for k, column in enumerate(table.T):
        base = np.where(one_row >= 0, column[one_row], 0.0)
        means[:, k] = base + np.bincount(groups, share * (column - base[groups]), size)
    return means


class Centroids(NamedTuple):
    """Sets of points: how many each has, their centroid, and their mean squared distance from it."""

    counts: np.ndarray
    centres: np.ndarray
    spread: np.ndarray

    def pooled(self, groups: np.ndarray, size: int) -> Centroids:
        counts = np.bincount(groups, self.counts, size)
        centres = group_means(groups, size, self.counts, self.centres)
        away = self.centres - centres.take(groups, axis=0)
        squares = np.bincount(groups, self.counts * (self.spread + np.einsum("ij,ij->i", away, away)), size)
        return Centroids(counts, centres, squares / np.where(counts > 0, counts, 1.0))


def _graph(grid: Grid, numbers: np.ndarray, keys: np.ndarray, rows: np.ndarray, columns: np.ndarray, top: int) -> Graph:
    """The levels 0 to `top`, from the cells in Hilbert order."""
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
        pieces = _join(starts[-1], ends[-1], squares, above, members, coarse_starts, coarse_ends, last_linked)
        starts.append(coarse_starts[: pieces + 1])
        ends.append(coarse_ends[: coarse_starts[pieces]])
        parents.append(above.copy())
        centroids.append(centroids[-1].pooled(above, pieces))
        keys = np.empty(pieces, np.int64)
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


def _projected(places: np.ndarray) -> np.ndarray:
    """Positions along an irrational direction, which tells the cells of a grid apart."""
    return places[:, 0] + math.sqrt(2) * places[:, 1] + math.pi * places[:, 2]


@dataclass(frozen=True, eq=False)
class Paths:
    """The ways through a mask that has at least one cell. Cells go by their number, which is their node of level 0."""

    grid: Grid
    numbers: np.ndarray
    """(rows, columns), with `OUTSIDE` for the cells that are not in the mask."""
    keys: np.ndarray
    graph: Graph

    @classmethod
    def through(cls, mask: np.ndarray, grid: Grid, coarse_levels: bool = True) -> Paths | None:
        """None if the mask is empty."""
        keys, rows, columns = hilbert.walk(placed(grid, np.broadcast_to(mask, grid.shape)))
        if not keys.size:
            return None
        numbers = np.full(grid.shape, OUTSIDE, np.int32)
        numbers[rows, columns] = np.arange(keys.size)
        top = (max(grid.shape) - 1).bit_length() if coarse_levels else 0
        return cls(grid, numbers, keys, _graph(grid, numbers, keys, rows, columns, top))

    @cached_property
    def _tree(self) -> Tree:
        size = self.keys.size
        return build(Samples.single(self.keys, self.graph.centres[:size], np.empty((size, 0))), leaf=8)

    @cached_property
    def _by_projection(self) -> tuple[np.ndarray, np.ndarray]:
        projections = _projected(self.graph.centres[: self.keys.size])
        order = np.argsort(projections)
        return projections[order], order

    def nearest_cells(self, places: np.ndarray) -> np.ndarray:
        """The cell of the mask that is nearest to each Cartesian position. A cell's own position is found quickest."""
        projections, order = self._by_projection
        cells = order[np.minimum(np.searchsorted(projections, _projected(places)), order.size - 1)]
        elsewhere = np.flatnonzero((self.graph.centres[cells] != places).any(axis=1))
        if elsewhere.size:
            cells[elsewhere] = self._searched(places[elsewhere])
        return cells

    def _searched(self, places: np.ndarray) -> np.ndarray:
        tree = self._tree
        items = nearest_items(tree, places, self.grid.space, 1)[:, 0]
        is_node = items >= tree.size  # one whose cells are all in one place
        items[is_node] = tree.links[items[is_node] - tree.size, 0]
        return items

    @cached_property
    def basins(self) -> np.ndarray:
        """For each cell, a label that it shares with all that it is connected to: its node of the top level."""
        nodes = np.arange(self.keys.size)
        for _ in range(self.graph.levels.size - 2):
            nodes = self.graph.parents[nodes]
        return nodes

    def level_ranges(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.graph.levels)]

    def from_nearest(self, sources: np.ndarray, head_starts: np.ndarray) -> np.ndarray:
        """For each cell, the least path from any of the source cells plus that source's head start, or infinity."""
        front = Front.on(self.graph)
        _from_nearest(self.graph, front, sources.astype(np.int64), head_starts)
        return front.paths[: self.keys.size].copy()

    def detours(self, sources: np.ndarray, head_starts: np.ndarray) -> np.ndarray:
        """For each cell, `from_nearest` over what it would be with no barrier.

        Steps between cells make a path up to 8% longer than a line, and more among long cells. That cancels here.
        """
        everywhere = Paths.through(np.ones(self.grid.shape, bool), self.grid, coarse_levels=False)
        assert everywhere is not None
        inside = self.numbers != OUTSIDE
        same = np.empty(self.keys.size, np.int64)
        same[self.numbers[inside]] = everywhere.numbers[inside]
        around = self.from_nearest(sources, head_starts)
        direct = everywhere.from_nearest(same[sources], head_starts)[same]
        longer = around > direct * (1 + NO_DETOUR)
        return np.divide(around, direct, out=np.ones(around.size), where=longer & (direct > 0))
