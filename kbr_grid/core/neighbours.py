"""What a place sees of the samples: the near ones singly, and farther ones as ever larger lumps."""

from __future__ import annotations

from typing import Any

import numpy as np

from kbr_grid.core.jit import inlined, inner
from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.core.tree import DEPTH, Tree, periods

LOW_BITS, NOTHING = 2**32 - 1, 2**63 - 1


@inlined
def _apart(tree: Tree, item: int, places: np.ndarray, row: int, period: np.ndarray, box: bool) -> float:
    """The squared distance from a place to an item's centre, or to a node's box."""
    square, dimensions = 0.0, places.shape[1]
    for axis in range(dimensions):
        middle, half = tree.centres[np.uint64(item), axis], 0.0
        if box:
            node = np.uint64(item - tree.size)
            half = (tree.boxes[node, dimensions + axis] - tree.boxes[node, axis]) / 2
            middle = tree.boxes[node, axis] + half
        gap = places[np.uint64(row), axis] - middle
        if period[axis]:
            gap -= period[axis] * np.rint(gap / period[axis])
        gap = max(abs(gap) - half, 0.0)
        square += gap * gap
    return square


@inner
def _crowded(
    tree: Tree, places: np.ndarray, period: np.ndarray, radius: float, most: int, stack: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(places)):
        stack[0], depth, total = 0, 1, 0.0
        while depth and total <= most:
            depth -= 1
            node = stack[depth]
            if _apart(tree, tree.size + node, places, row, period, np.bool_(True)) > radius * radius:
                continue
            if tree.links[node, 2]:
                stack[depth], stack[depth + 1] = tree.links[node, 2], node + 1
                depth += 2
            else:
                for item in range(np.int64(tree.links[node, 0]), np.int64(tree.links[node, 1])):
                    total += tree.mass[item] * (
                        _apart(tree, item, places, row, period, np.bool_(False)) <= radius * radius
                    )
        out[row] = total > most


def crowded(tree: Tree, places: np.ndarray, space: Space, radius: float, most: int) -> np.ndarray:
    """Whether more than `most` samples lie within `radius` of each place."""
    out, places = np.empty(len(places), bool), np.ascontiguousarray(places)
    _crowded(tree, places, periods(space, places.shape[1]), float(radius), most, np.empty(DEPTH, np.int64), out)
    return out


@inlined
def _pop(heap: np.ndarray, length: int) -> int:
    """Take the least of the entries 1 to `length`. The hole sinks to the bottom first, which needs no branch."""
    least, last, hole = heap[1], heap[length], np.uint64(1)
    heap[length] = NOTHING
    while hole + hole < length:
        child = hole + hole + np.uint64(heap[hole + hole + np.uint64(1)] < heap[hole + hole])
        heap[hole], hole = heap[child], child
    if length > 1:
        _rise(heap, hole, last)
    return least


@inlined
def _rise(heap: np.ndarray, hole: Any, entry: int) -> None:
    while heap[hole >> np.uint64(1)] > entry:
        heap[hole], hole = heap[hole >> np.uint64(1)], hole >> np.uint64(1)
    heap[hole] = entry


@inner
def _view(
    tree: Tree, places: np.ndarray, period: np.ndarray, sharp: np.ndarray, blur: float, heap: Any, out: np.ndarray
) -> None:
    """A walk from the nearest item outwards. A node is taken whole if it looks small from the place.

    An entry of the heap is the leading bits of a squared distance, then an item, then 1 if that is to be opened.
    """
    size, links = tree.size, tree.links
    for row in range(len(places)):
        heap[0], heap[1], length, found = -1, 2 * size + 1, 1, 0
        while length and found < out.shape[1]:
            entry = _pop(heap, np.uint64(length))
            taken, length = (entry & LOW_BITS) >> 1, length - 1
            if not entry & 1:
                out[row, found] = taken
                found += 1
                continue
            node = np.uint64(taken - size)
            start, stop, step = np.int64(links[node, 0]), np.int64(links[node, 1]), 1
            if links[node, 2]:
                start, stop, step = taken + 1, size + links[node, 2] + 1, size + links[node, 2] - taken - 1
            while start < stop:
                key, entry = _apart(tree, start, places, row, period, np.bool_(False)), 2 * start
                if start >= size:
                    allowed = blur * max(np.sqrt(key) - sharp[row], 0.0)
                    if tree.spread[np.uint64(start)] > allowed * allowed:
                        key, entry = _apart(tree, start, places, row, period, np.bool_(True)), entry + 1
                length, start = length + 1, start + step
                _rise(heap, np.uint64(length), np.float64(key).view(np.int64) & ~LOW_BITS | entry)


def view(tree: Tree, places: np.ndarray, space: Space, sharp: np.ndarray, blur: float, count: int) -> np.ndarray:
    """The `count` nearest items of each place, nearest first, and -1 where there are no more.

    A lump's root mean square radius is at most `blur` times its distance beyond the place's `sharp` radius.
    """
    out, length = np.full((len(places), count), -1, np.int64), len(tree.mass) + 2
    places, sharp = np.ascontiguousarray(places), np.ascontiguousarray(sharp, float)
    _view(tree, places, periods(space, places.shape[1]), sharp, float(blur), np.empty(length, np.int64), out)
    return out


@inner
def _offsets(centres: Any, starts: Any, positions: Any, index: Any, period: Any, sphere: bool, out: np.ndarray) -> None:
    for row in range(len(centres)):
        if not sphere:
            for pair in range(starts[row], starts[row + 1]):
                for axis in range(out.shape[1]):
                    away = positions[index[pair], axis] - centres[row, axis]
                    out[pair, axis] = away - period[axis] * np.rint(away / period[axis]) if period[axis] else away
            continue
        x, y, z = centres[row, 0], centres[row, 1], centres[row, 2]
        ring, height = np.sqrt(x * x + y * y) / EARTH_RADIUS_KM, z / EARTH_RADIUS_KM
        cosine, sine = (x / EARTH_RADIUS_KM / ring, y / EARTH_RADIUS_KM / ring) if ring else (1.0, 0.0)
        for pair in range(starts[row], starts[row + 1]):
            item = index[pair]
            dx, dy, dz = positions[item, 0] - x, positions[item, 1] - y, positions[item, 2] - z
            outward = dx * cosine + dy * sine
            north, east = dz * ring - outward * height, dy * cosine - dx * sine
            level = np.sqrt(north * north + east * east) + 1e-30
            stretch = EARTH_RADIUS_KM * np.arctan2(level, EARTH_RADIUS_KM + outward * ring + dz * height) / level
            out[pair, 0], out[pair, 1] = north * stretch, east * stretch


def offsets(
    centres: np.ndarray, starts: np.ndarray, positions: np.ndarray, index: np.ndarray, space: Space, dimensions: int
) -> np.ndarray:
    """True offsets from each centre to its `positions[index[start:stop]]`: (north, east) on the sphere."""
    out = np.empty((index.size, dimensions))
    centres, positions = np.ascontiguousarray(centres), np.ascontiguousarray(positions)
    _offsets(centres, starts, positions, index, periods(space, dimensions), space.sphere, out)
    return out
