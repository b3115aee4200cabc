"""A binary tree over sorted samples, whose nodes can stand in for all the samples below them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import inner
from kbr_grid.core.samples import Samples, scattered
from kbr_grid.core.simd import LANES
from kbr_grid.core.space import FLAT, Space

DEPTH = 256
"""A stack of this size is enough for any walk."""
NEIGHBOURS = 5
"""d_typ is the mean distance to this many nearest samples."""
PROBES = 1024
STRAY = 10.0
"""A sample is a stray if its spacing is this many times that of all but `STRAY_SHARE` of the samples."""
STRAY_SHARE = 0.02


class Tree(NamedTuple):
    """Items 0 to `size - 1` are the samples, and item `size + k` is node k. Node 0 is the root."""

    size: int
    links: np.ndarray
    """Each node's first sample, one past its last, and its second child (0 in a leaf). Node k's first child is k +
    1."""
    boxes: np.ndarray
    """Each node's lowest coordinates, followed by its highest."""
    centres: np.ndarray
    counts: np.ndarray
    spread: np.ndarray
    """The mean squared distance of each item's samples from its centre."""
    axes: np.ndarray
    """The samples' coordinates again, one padded row for each axis, for vector loads."""

    @property
    def extent(self) -> float:
        """The samples' root mean square distance from their centre."""
        return float(np.sqrt(self.spread[self.size]))


@inner
def _link(keys: np.ndarray, counts: np.ndarray, leaf: int, links: np.ndarray, stack: np.ndarray) -> int:
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, keys.size, -1
    depth, count = 1, 0
    while depth:
        depth -= 1
        start, stop, parent = stack[depth, 0], stack[depth, 1], stack[depth, 2]
        links[count, 0], links[count, 1], links[count, 2] = start, stop, 0
        if parent >= 0:
            links[parent, 2] = count
        total = 0.0
        for i in range(start, min(stop, start + leaf + 1)):
            total += counts[i]
        if stop - start > 1 and total > leaf:
            middle, differing = (start + stop) // 2, keys[start] ^ keys[stop - 1]
            if differing:
                low, middle = start, stop - 1
                while middle - low > 1:  # the first key that shares the highest differing bit with the last
                    probe = (low + middle) // 2
                    if keys[probe] ^ keys[start] > keys[probe] ^ keys[stop - 1]:
                        middle = probe
                    else:
                        low = probe
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = middle, stop, count
            stack[depth + 1, 0], stack[depth + 1, 1], stack[depth + 1, 2] = start, middle, -1
            depth += 2
        count += 1
    return count


@inner
def _average(size: int, links: np.ndarray, counts: np.ndarray, table: np.ndarray) -> None:
    """Fill the nodes' rows of `table` with the mean of their samples' rows."""
    for node in range(len(links) - 1, -1, -1):
        item, second = np.uint64(size + node), links[node, 2]
        first = np.uint64(size + node + 1 if second else links[node, 0])
        last = np.uint64(size + second if second else links[node, 1] - 1)
        for column in range(table.shape[1]):
            total, base = 0.0, table[first, column]
            for child in range(links[node, 0] + 1, 0 if second else links[node, 1] - 1):
                total += counts[child] * (table[child, column] - base)
            total += counts[last] * (table[last, column] - base)
            table[item, column] = base + total / counts[item]


@inner
def _measure(tree: Tree) -> None:
    """Fill in each node's box and spread, from its two children or from the samples of a leaf."""
    size, links, boxes, centres, counts, spread, _ = tree
    dimensions = centres.shape[1]
    for node in range(len(links) - 1, -1, -1):
        item, second = np.uint64(size + node), links[node, 2]
        total = 0.0
        if second:
            left, right = np.uint64(size + node + 1), np.uint64(size + second)
            box, left_box, right_box = boxes[node], boxes[node + 1], boxes[second]
            for axis in range(dimensions):
                total += counts[left] * (centres[left, axis] - centres[item, axis]) ** 2
                total += counts[right] * (centres[right, axis] - centres[item, axis]) ** 2
                box[axis] = min(left_box[axis], right_box[axis])
                box[dimensions + axis] = max(left_box[dimensions + axis], right_box[dimensions + axis])
            total += counts[left] * spread[left]
            total += counts[right] * spread[right]
        else:
            start, stop = np.uint64(links[node, 0]), np.uint64(links[node, 1])
            for axis in range(dimensions):
                low, high = np.inf, -np.inf
                for child in range(start, stop):
                    total += counts[child] * (centres[child, axis] - centres[item, axis]) ** 2
                    low, high = min(low, centres[child, axis]), max(high, centres[child, axis])
                boxes[node, axis], boxes[node, dimensions + axis] = low, high
            for child in range(start, stop):
                total += counts[child] * spread[child]
        spread[item] = total / counts[item]


def build(samples: Samples, leaf: int = 24) -> Tree:
    """Build the tree of at least one sample. A leaf holds at most `leaf` samples, or one block mean of any size."""
    size, dimensions = samples.positions.shape
    links = np.empty((2 * size, 3), np.int32)
    links = links[: _link(samples.keys, samples.counts, leaf, links, np.empty((DEPTH, 3), np.int64))].copy()
    below = np.concatenate([[0.0], np.cumsum(samples.counts)])
    counts = np.concatenate([samples.counts, below[links[:, 1]] - below[links[:, 0]]])
    centres = np.empty((counts.size, dimensions))
    centres[:size] = samples.positions
    _average(size, links, counts, centres)
    spread = np.concatenate([samples.spread, np.empty(len(links))])
    axes = np.zeros((dimensions, size + LANES))
    axes[:, :size] = samples.positions.T
    tree = Tree(size, links, np.empty((len(links), 2 * dimensions)), centres, counts, spread, axes)
    _measure(tree)
    return tree


def item_values(tree: Tree, values: np.ndarray) -> np.ndarray:
    """Return the samples' (n, k) values, followed by each node's means."""
    table = np.empty((tree.counts.size, values.shape[1]))
    table[: tree.size] = values
    _average(tree.size, tree.links, tree.counts, table)
    return table


@inner
def _groups(tree: Tree, square: float, starts: np.ndarray, stack: np.ndarray) -> int:
    count, depth = 0, 1
    stack[0] = 0
    while depth:
        depth -= 1
        node = stack[depth]
        first, stop, second = tree.links[node, 0], tree.links[node, 1], tree.links[node, 2]
        is_group = tree.spread[tree.size + node] <= square
        if second and not is_group:
            stack[depth], stack[depth + 1] = second, node + 1
            depth += 2
            continue
        for sample in range(first, first + 1 if is_group else stop):
            starts[count] = sample
            count += 1
    return count


def group_starts(tree: Tree, radius: float) -> np.ndarray:
    """Return the first sample of each largest node whose root mean square radius is at most `radius`."""
    starts = np.empty(tree.size, np.int64)
    return starts[: _groups(tree, float(radius) ** 2, starts, np.empty(DEPTH, np.int64))]


def periods(space: Space, dimensions: int = 3) -> np.ndarray:
    """Return the period along each Cartesian axis, 0 where there is none."""
    return np.array([*space.period, *[0.0] * dimensions], dtype=np.float64)[:dimensions]


@inner
def _nearest(
    tree: Tree, queries: np.ndarray, period: np.ndarray, found: np.ndarray, which: np.ndarray, stack: np.ndarray
) -> None:
    """Write each query's smallest squared distances into its row of `found`, ascending, and their samples into
    `which`.
    """
    links, boxes, centres = tree.links, tree.boxes, tree.centres
    dimensions, last = centres.shape[1], found.shape[1] - 1
    for query in range(len(queries)):
        stack[0, 0], stack[0, 1], depth = 0, 0.0, 1
        while depth:
            depth -= 1
            node = int(stack[depth, 0])
            if stack[depth, 1] >= found[query, last]:
                continue
            if links[node, 2]:
                for child in (node + 1, np.int64(links[node, 2])):
                    square = 0.0
                    for axis in range(dimensions):
                        half = (boxes[child, dimensions + axis] - boxes[child, axis]) / 2
                        gap = queries[query, axis] - boxes[child, axis] - half
                        if period[axis]:
                            gap -= period[axis] * np.rint(gap / period[axis])
                        square += max(abs(gap) - half, 0.0) ** 2
                    stack[depth, 0], stack[depth, 1] = child, square
                    depth += 1
                if stack[depth - 1, 1] > stack[depth - 2, 1]:
                    for k in range(2):
                        stack[depth - 1, k], stack[depth - 2, k] = stack[depth - 2, k], stack[depth - 1, k]
                continue
            for sample in range(links[node, 0], links[node, 1]):
                square = 0.0
                for axis in range(dimensions):
                    gap = queries[query, axis] - centres[sample, axis]
                    if period[axis]:
                        gap -= period[axis] * np.rint(gap / period[axis])
                    square += gap * gap
                if square < found[query, last]:
                    rank = last
                    while rank and found[query, rank - 1] > square:
                        found[query, rank] = found[query, rank - 1]
                        which[query, rank] = which[query, rank - 1]
                        rank -= 1
                    found[query, rank] = square
                    which[query, rank] = sample


def nearest_samples(tree: Tree, queries: np.ndarray, space: Space, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the true distances from each Cartesian query to its `count` nearest samples, and their indices."""
    found = np.full((len(queries), count), np.inf)
    which = np.zeros(found.shape, np.int32)
    _nearest(tree, np.ascontiguousarray(queries), periods(space, queries.shape[1]), found, which, np.empty((DEPTH, 2)))
    return space.arc(np.sqrt(found)), which


def nearest(tree: Tree, queries: np.ndarray, space: Space, count: int = 1) -> np.ndarray:
    """Return the true distances from each Cartesian query to its `count` nearest samples."""
    return nearest_samples(tree, queries, space, count)[0]


def spacing(tree: Tree, space: Space, probes: int = PROBES) -> float:
    """Estimate d_typ from at most `probes` samples, spread evenly through the tree. It is 0 for a single sample.

    Strays are left out, so that one far sample does not change the kernel among all the others.
    """
    if tree.size < 2:
        return 0.0
    chosen = np.linspace(0, tree.size - 1, min(probes, tree.size)).astype(np.int64)
    return spacing_at(tree, tree.centres[chosen], space)


def spacing_at(tree: Tree, probes: np.ndarray, space: Space) -> float:
    """Estimate d_typ from the positions of some of the tree's samples."""
    own = np.sort(nearest(tree, probes, space, min(NEIGHBOURS + 1, tree.size))[:, 1:].mean(axis=1))
    usual = own[-2 - int(STRAY_SHARE * own.size)] if own.size > 2 * NEIGHBOURS else 0.0
    return float(own[own <= STRAY * usual].mean() if usual else own.mean())


def typical_spacing(points: np.ndarray, space: Space = FLAT) -> float:
    """Return d_typ, the mean distance from a sample to its five nearest, in any dimension."""
    if len(points) < 2:
        return 0.0
    return spacing(build(scattered(points, np.empty((len(points), 0)), space)[0]), space)
