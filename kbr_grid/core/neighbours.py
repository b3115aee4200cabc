"""What a place sees of the samples: the near ones singly, and farther ones as ever larger block means."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.jit import inlined, inner
from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.core.tree import DEPTH, Tree, periods

LOW_BITS = 2**32 - 1
NOTHING = 2**63 - 1
AT_ONCE = 12
"""A node of up to this many samples may give them all at once, which is quicker than opening it further."""
SMALL_ANGLE = 0.1
"""Below this tangent, four terms of the series for arctan are right to 1e-9."""


@inlined
def _wrapped(away: float, period: float) -> float:
    return away - period * np.rint(away / period) if period else away


@inlined
def _gap(place: float, low: float, high: float, period: float) -> float:
    """The distance along one axis from a place to an interval."""
    half = (high - low) / 2
    return max(abs(_wrapped(place - (low + half), period)) - half, 0.0)


@inlined
def _to_box(boxes: np.ndarray, node: int, places: np.ndarray, row: int, period: np.ndarray) -> float:
    """The squared distance from a place to a node's box. Three axes, the usual number, are spelled out for speed."""
    box, place, dimensions = boxes[np.uint64(node)], places[np.uint64(row)], places.shape[1]
    if dimensions == 3:
        first = _gap(place[0], box[0], box[3], period[0])
        second = _gap(place[1], box[1], box[4], period[1])
        third = _gap(place[2], box[2], box[5], 0.0)
        return first * first + second * second + third * third
    square = 0.0
    for axis in range(dimensions):
        square += _gap(place[axis], box[axis], box[dimensions + axis], period[axis]) ** 2
    return square


@inlined
def _to_centre(centres: np.ndarray, item: int, places: np.ndarray, row: int, period: np.ndarray) -> float:
    """The same to an item's centre."""
    centre, place, dimensions = centres[np.uint64(item)], places[np.uint64(row)], places.shape[1]
    if dimensions == 3:
        first = _wrapped(place[0] - centre[0], period[0])
        second = _wrapped(place[1] - centre[1], period[1])
        third = place[2] - centre[2]
        return first * first + second * second + third * third
    square = 0.0
    for axis in range(dimensions):
        square += _wrapped(place[axis] - centre[axis], period[axis]) ** 2
    return square


@inlined
def squared_distance(tree: Tree, item: int, places: np.ndarray, row: int, period: np.ndarray, box: bool) -> float:
    """The squared distance from a place to an item's centre, or to a node's box."""
    if box:
        return _to_box(tree.boxes, item - tree.size, places, row, period)
    return _to_centre(tree.centres, item, places, row, period)


@inner
def _crowded(
    tree: Tree, places: np.ndarray, period: np.ndarray, radius: float, most: int, stack: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(places)):
        stack[0], depth, total = 0, 1, 0.0
        while depth and total <= most:
            depth -= 1
            node = stack[depth]
            if _to_box(tree.boxes, node, places, row, period) > radius * radius:
                continue
            if tree.links[node, 2] and tree.counts[tree.size + node] > AT_ONCE:
                stack[depth], stack[depth + 1] = tree.links[node, 2], node + 1
                depth += 2
            else:
                for item in range(np.int64(tree.links[node, 0]), np.int64(tree.links[node, 1])):
                    total += tree.counts[item] * (
                        _to_centre(tree.centres, item, places, row, period) <= radius * radius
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


class ExclusionZones(NamedTuple):
    """One ball for each of some places. The samples in it are held out."""

    centres: np.ndarray
    radii: np.ndarray
    """Negative for no ball."""

    @classmethod
    def none(cls, places: np.ndarray) -> ExclusionZones:
        return cls(np.zeros(places.shape), np.full(len(places), -1.0))

    def pick(self, chosen: np.ndarray) -> ExclusionZones:
        return ExclusionZones(self.centres[chosen], self.radii[chosen])


class Reach(NamedTuple):
    """How each of some places sees the samples. The arrays have one entry for each place.

    A node of the tree stands for its samples, as their block mean, if it lies beyond the `sharp` radius and its root
    mean square radius is at most `grain` plus `blur` times its distance beyond that radius.
    """

    sharp: np.ndarray
    grain: np.ndarray
    blur: float


@inlined
def in_hole(tree: Tree, item: int, holes: ExclusionZones, row: int, period: np.ndarray) -> int:
    """0 if none of an item's samples is in the hole, 2 if all are, and 1 if some may be."""
    radius = holes.radii[row]
    is_node = item >= tree.size
    nearest = np.sqrt(squared_distance(tree, item, holes.centres, row, period, is_node))
    if nearest > radius:
        return 0
    if not is_node:
        return 2
    dimensions = holes.centres.shape[1]
    diagonal = 0.0
    for axis in range(dimensions):
        diagonal += (tree.boxes[item - tree.size, dimensions + axis] - tree.boxes[item - tree.size, axis]) ** 2
    return 2 if nearest + np.sqrt(diagonal) <= radius else 1


@inlined
def _is_sharp(tree: Tree, item: int, places: np.ndarray, row: int, period: np.ndarray, sharp: float) -> bool:
    """Whether a node is small and surely within the sharp radius, so that its samples can be taken at once."""
    count = tree.counts[np.uint64(item)]
    if count > AT_ONCE:
        return False
    room = sharp - np.sqrt((count - 1) * tree.spread[np.uint64(item)])
    return bool(room > 0 and _to_centre(tree.centres, item, places, row, period) < room * room)


@inner
def _walk(
    tree: Tree,
    places: np.ndarray,
    period: np.ndarray,
    reach: Reach,
    holes: ExclusionZones,
    heap: np.ndarray,
    out: np.ndarray,
) -> None:
    """A walk from the nearest item outwards.

    An entry of the heap is the leading bits of a squared distance, then an item, then 1 if that is to be opened.
    """
    size, links = tree.size, tree.links
    for row in range(len(places)):
        heap[0] = -1
        heap[1] = 2 * size + 1
        length = 1
        found = 0
        while length and found < out.shape[1]:
            entry = _pop(heap, np.uint64(length))
            length -= 1
            taken = (entry & LOW_BITS) >> 1
            if not entry & 1:
                out[row, found] = taken
                found += 1
                continue
            node = np.uint64(taken - size)
            start, stop, step = np.int64(links[node, 0]), np.int64(links[node, 1]), 1
            if links[node, 2] and not _is_sharp(tree, taken, places, row, period, reach.sharp[row]):
                start, stop, step = taken + 1, size + links[node, 2] + 1, size + links[node, 2] - taken - 1
            while start < stop:
                item = start
                start += step
                hidden = in_hole(tree, item, holes, row, period) if holes.radii[row] >= 0 else 0
                if hidden == 2:
                    continue
                key = _to_centre(tree.centres, item, places, row, period)
                entry = 2 * item
                if item >= size:
                    beyond = np.sqrt(key) - reach.sharp[row]
                    allowed = reach.grain[row] + reach.blur * beyond if beyond >= 0 else 0.0
                    if hidden or tree.spread[np.uint64(item)] > allowed * allowed:
                        key = _to_box(tree.boxes, item - size, places, row, period)
                        entry += 1
                length += 1
                _rise(heap, np.uint64(length), np.float64(key).view(np.int64) & ~LOW_BITS | entry)


def nearest_items(
    tree: Tree,
    places: np.ndarray,
    space: Space,
    count: int,
    reach: Reach | None = None,
    holes: ExclusionZones | None = None,
) -> np.ndarray:
    """The `count` nearest items of each place, nearest first, and -1 where there are no more.

    Without a `reach`, they are all samples.
    """
    out = np.full((len(places), count), -1, np.int64)
    heap = np.empty(len(tree.counts) + 2, np.int64)
    places = np.require(places, np.float64, ["C", "W"])
    reach = reach or Reach(np.full(len(places), np.inf), np.zeros(len(places)), 0.0)
    _walk(tree, places, periods(space, places.shape[1]), reach, holes or ExclusionZones.none(places), heap, out)
    return out


@inlined
def tangent_frame(centres: np.ndarray, row: int, sphere: bool) -> tuple[float, float, float, float]:
    """The cosine and sine of a centre's latitude, then of its longitude."""
    ring = np.sqrt(centres[row, 0] ** 2 + centres[row, 1] ** 2) if sphere else 0.0
    if not ring:
        return 0.0, centres[row, 2] / EARTH_RADIUS_KM, 1.0, 0.0
    return ring / EARTH_RADIUS_KM, centres[row, 2] / EARTH_RADIUS_KM, centres[row, 0] / ring, centres[row, 1] / ring


@inlined
def local_offset(
    positions: np.ndarray, item: int, centres: np.ndarray, row: int, frame: Any, period: np.ndarray, sphere: bool
) -> tuple[float, float]:
    """The offset (north, east) of a position from a centre on a surface. On the sphere it has the arc's length."""
    first = positions[item, 0] - centres[row, 0]
    second = positions[item, 1] - centres[row, 1]
    if not sphere:
        return _wrapped(first, period[0]), _wrapped(second, period[1])
    ring, height, cosine, sine = frame
    third = positions[item, 2] - centres[row, 2]
    outward = first * cosine + second * sine
    north = third * ring - outward * height
    east = second * cosine - first * sine
    level = np.sqrt(north * north + east * east) + 1e-30
    up = EARTH_RADIUS_KM + outward * ring + third * height
    if level < SMALL_ANGLE * up:
        square = (level / up) ** 2
        stretch = EARTH_RADIUS_KM / up * (1 - square * (1 / 3 - square * (1 / 5 - square / 7)))
    else:
        stretch = EARTH_RADIUS_KM * np.arctan2(level, up) / level
    return north * stretch, east * stretch


@inner
def _offsets(centres: Any, starts: Any, positions: Any, index: Any, period: Any, sphere: bool, out: np.ndarray) -> None:
    for row in range(len(centres)):
        if out.shape[1] != 2:
            for pair in range(starts[row], starts[row + 1]):
                for axis in range(out.shape[1]):
                    out[pair, axis] = positions[index[pair], axis] - centres[row, axis]
            continue
        frame = tangent_frame(centres, row, sphere)
        for pair in range(starts[row], starts[row + 1]):
            out[pair, 0], out[pair, 1] = local_offset(positions, index[pair], centres, row, frame, period, sphere)


def offsets(
    centres: np.ndarray, starts: np.ndarray, positions: np.ndarray, index: np.ndarray, space: Space, dimensions: int
) -> np.ndarray:
    """True offsets from each centre to its `positions[index[start:stop]]`: (north, east) on the sphere."""
    out = np.empty((index.size, dimensions))
    centres = np.ascontiguousarray(centres)
    _offsets(centres, starts, np.ascontiguousarray(positions), index, periods(space), space.sphere, out)
    return out
