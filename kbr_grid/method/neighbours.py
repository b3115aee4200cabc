"""What a place sees of the samples: the near ones singly, and farther ones as ever larger lumps."""

from __future__ import annotations

from typing import Any

import numpy as np

from kbr_grid.method.compiled import inlined, inner
from kbr_grid.method.space import EARTH_RADIUS_KM, Space
from kbr_grid.method.tree import DEPTH, Tree, periods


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
    out = np.empty(len(places), bool)
    _crowded(tree, places, periods(space, places.shape[1]), float(radius), most, np.empty(DEPTH, np.int64), out)
    return out


@inner
def _view(
    tree: Tree,
    places: np.ndarray,
    period: np.ndarray,
    sharp: np.ndarray,
    blur: float,
    keys: np.ndarray,
    heap: np.ndarray,
    out: np.ndarray,
) -> None:
    """A walk from the nearest item outwards. A node is taken whole if it looks small from the place."""
    size, links = tree.size, tree.links
    for row in range(len(places)):
        keys[1], heap[1], length, found = 0.0, size, 1, 0
        while length and found < out.shape[1]:
            taken, key, item = heap[1], keys[length], heap[length]
            length -= 1
            at = 1
            while 2 * at <= length:
                child = 2 * at + (2 * at < length and keys[np.uint64(2 * at + 1)] < keys[np.uint64(2 * at)])
                if keys[np.uint64(child)] >= key:
                    break
                keys[np.uint64(at)], heap[np.uint64(at)], at = keys[np.uint64(child)], heap[np.uint64(child)], child
            keys[np.uint64(at)], heap[np.uint64(at)] = key, item
            if taken < size:  # a negative entry is a node that is taken whole
                out[row, found] = abs(taken)
                found += 1
                continue
            node = taken - size
            start, stop, step = np.int64(links[node, 0]), np.int64(links[node, 1]), 1
            if links[node, 2]:
                start, stop, step = taken + 1, size + links[node, 2] + 1, links[node, 2] - node - 1
            for item in range(start, stop, step):
                key, entry = _apart(tree, item, places, row, period, np.bool_(False)), item
                if item >= size:
                    allowed = blur * max(np.sqrt(key) - sharp[row], 0.0)
                    if tree.spread[np.uint64(item)] <= allowed * allowed:
                        entry = -item
                    else:
                        key = _apart(tree, item, places, row, period, np.bool_(True))
                length += 1
                at = length
                while at > 1 and keys[np.uint64(at >> 1)] > key:
                    keys[np.uint64(at)], heap[np.uint64(at)] = keys[np.uint64(at >> 1)], heap[np.uint64(at >> 1)]
                    at >>= 1
                keys[np.uint64(at)], heap[np.uint64(at)] = key, entry


def view(tree: Tree, places: np.ndarray, space: Space, sharp: np.ndarray, blur: float, count: int) -> np.ndarray:
    """The `count` nearest items of each place, nearest first, and -1 where there are no more.

    A lump's root mean square radius is at most `blur` times its distance beyond the place's `sharp` radius.
    """
    out, length = np.full((len(places), count), -1, np.int64), len(tree.mass) + 2
    scratch = np.empty(length), np.empty(length, np.int64)
    _view(tree, places, periods(space, places.shape[1]), np.ascontiguousarray(sharp, float), float(blur), *scratch, out)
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
