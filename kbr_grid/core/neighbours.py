"""What a place sees of the samples: the near ones singly, and farther ones as ever larger block means."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.jit import inlined, inner
from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.core.tree import DEPTH, Tree

LOW_BITS = 2**32 - 1
NOTHING = 2**63 - 1
AT_ONCE = 12
"""A node of up to this many samples may give them all at once, which is quicker than opening it further."""
OUTSIDE_ZONE, PARTLY_IN_ZONE, INSIDE_ZONE = range(3)
LISTED = 192
"""The breadth-first search gives up on a place that has more items than this within its bound."""
BOUNDS = (2.0, 3.2, 6.0)
"""The bounds that the breadth-first search tries in turn, in sharp radii."""
SMALL_TANGENT = 0.2
"""Below this tangent, six terms of the series for arctan are right to 1e-9."""

Period = tuple[float, float]


def period_of(space: Space) -> Period:
    """Return the periods along y and x. As a tuple they stay in registers, and their reciprocals are taken once."""
    return float(space.period[0]), float(space.period[1])


@inlined
def _wrapped(away: float, period: float) -> float:
    """Return the shortest offset along an axis that repeats after `period`, or never if that is 0."""
    return away - period * np.rint(away * (1 / period if period else 0.0))


@inlined
def _gap(place: float, low: float, high: float, period: float) -> float:
    """Return the distance along one axis from a place to an interval."""
    if not period:
        return max(max(low - place, place - high), 0.0)
    half = (high - low) / 2
    return max(abs(_wrapped(place - (low + half), period)) - half, 0.0)


@inlined
def squared_to_box(boxes: np.ndarray, node: int, places: np.ndarray, row: int, period: Period) -> float:
    """Return the squared distance from a place to a node's box.

    Three axes, the usual number, are spelled out for speed.
    """
    box, place, dimensions = boxes[np.uint64(node)], places[np.uint64(row)], places.shape[1]
    if dimensions == 3:
        first = _gap(place[0], box[0], box[3], period[0])
        second = _gap(place[1], box[1], box[4], period[1])
        third = _gap(place[2], box[2], box[5], 0.0)
        return first * first + second * second + third * third
    square = 0.0
    for axis in range(dimensions):
        square += _gap(place[axis], box[axis], box[dimensions + axis], 0.0) ** 2
    return square


@inlined
def squared_to_centre(centres: np.ndarray, item: int, places: np.ndarray, row: int, period: Period) -> float:
    """Return the squared distance from a place to an item's centre."""
    centre, place, dimensions = centres[np.uint64(item)], places[np.uint64(row)], places.shape[1]
    if dimensions == 3:
        first = _wrapped(place[0] - centre[0], period[0])
        second = _wrapped(place[1] - centre[1], period[1])
        third = place[2] - centre[2]
        return first * first + second * second + third * third
    square = 0.0
    for axis in range(dimensions):
        square += (place[axis] - centre[axis]) ** 2
    return square


@inner
def _crowded(
    tree: Tree, places: np.ndarray, period: Period, radius: float, most: int, stack: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(places)):
        stack[0], depth, total = 0, 1, 0.0
        while depth and total <= most:
            depth -= 1
            node = stack[depth]
            if squared_to_box(tree.boxes, node, places, row, period) > radius * radius:
                continue
            if tree.links[node, 2] and tree.counts[tree.size + node] > AT_ONCE:
                stack[depth], stack[depth + 1] = tree.links[node, 2], node + 1
                depth += 2
            else:
                for item in range(np.int64(tree.links[node, 0]), np.int64(tree.links[node, 1])):
                    total += tree.counts[item] * (
                        squared_to_centre(tree.centres, item, places, row, period) <= radius * radius
                    )
        out[row] = total > most


def crowded(tree: Tree, places: np.ndarray, space: Space, radius: float, most: int) -> np.ndarray:
    """Return whether more than `most` samples lie within `radius` of each place."""
    out, places = np.empty(len(places), bool), np.ascontiguousarray(places)
    _crowded(tree, places, period_of(space), float(radius), most, np.empty(DEPTH, np.int64), out)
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
    """The radius is negative for a place that has no ball."""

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

    def pick(self, chosen: np.ndarray) -> Reach:
        return Reach(self.sharp[chosen], self.grain[chosen], self.blur)


@inlined
def zone_overlap(tree: Tree, item: int, holes: ExclusionZones, row: int, period: Period) -> int:
    """Return whether an item's samples are all outside an exclusion zone, all inside it, or perhaps partly inside."""
    radius = holes.radii[row]
    if item < tree.size:
        inside = np.sqrt(squared_to_centre(tree.centres, item, holes.centres, row, period)) <= radius
        return INSIDE_ZONE if inside else OUTSIDE_ZONE
    nearest = np.sqrt(squared_to_box(tree.boxes, item - tree.size, holes.centres, row, period))
    if nearest > radius:
        return OUTSIDE_ZONE
    dimensions = holes.centres.shape[1]
    diagonal = 0.0
    for axis in range(dimensions):
        diagonal += (tree.boxes[item - tree.size, dimensions + axis] - tree.boxes[item - tree.size, axis]) ** 2
    return INSIDE_ZONE if nearest + np.sqrt(diagonal) <= radius else PARTLY_IN_ZONE


@inlined
def _is_sharp(tree: Tree, item: int, places: np.ndarray, row: int, period: Period, sharp: float) -> bool:
    """Return whether a node is small and surely within the sharp radius, so that its samples can be taken at once."""
    count = tree.counts[np.uint64(item)]
    if count > AT_ONCE:
        return False
    room = sharp - np.sqrt((count - 1) * tree.spread[np.uint64(item)])
    return bool(room > 0 and squared_to_centre(tree.centres, item, places, row, period) < room * room)


@inner
def _walk(
    tree: Tree,
    places: np.ndarray,
    period: Period,
    reach: Reach,
    holes: ExclusionZones,
    heap: np.ndarray,
    out: np.ndarray,
) -> None:
    """Walk the tree from each place's nearest item outwards.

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
                hidden = zone_overlap(tree, item, holes, row, period) if holes.radii[row] >= 0 else OUTSIDE_ZONE
                if hidden == INSIDE_ZONE:
                    continue
                key = squared_to_centre(tree.centres, item, places, row, period)
                entry = 2 * item
                if item >= size:
                    beyond = np.sqrt(key) - reach.sharp[row]
                    allowed = reach.grain[row] + reach.blur * beyond if beyond >= 0 else 0.0
                    if hidden or tree.spread[np.uint64(item)] > allowed * allowed:
                        key = squared_to_box(tree.boxes, item - size, places, row, period)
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
    """Return the `count` nearest items of each place, nearest first, and -1 where there are no more.

    Without a `reach`, they are all samples.
    """
    out = np.full((len(places), count), -1, np.int64)
    heap = np.empty(len(tree.counts) + 2, np.int64)
    places = np.require(places, np.float64, ["C", "W"])
    reach = reach or Reach(np.full(len(places), np.inf), np.zeros(len(places)), 0.0)
    _walk(tree, places, period_of(space), reach, holes or ExclusionZones.none(places), heap, out)
    return out


@inner
def _list_within(
    tree: Tree,
    places: np.ndarray,
    period: Period,
    reach: Reach,
    bound: float,
    queue: np.ndarray,
    listed: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the items within `bound` sharp radii of each place to its row of `out`, unsorted, if they fit.

    An entry is the leading bits of a squared distance, and then the item. The walk is breadth first, and has no
    branch that the processor could mispredict.
    """
    size, links = tree.size, tree.links
    for row in range(len(places)):
        sharp = reach.sharp[row]
        limit = (bound * sharp) ** 2
        queue[0] = 0
        head, tail, count = np.uint64(0), np.uint64(1), np.uint64(0)
        while head < tail:
            node = np.uint64(queue[head])
            item = np.uint64(size) + node
            head += np.uint64(1)
            wanted = squared_to_box(tree.boxes, np.int64(node), places, row, period) <= limit
            beyond = np.sqrt(squared_to_centre(tree.centres, np.int64(item), places, row, period)) - sharp
            allowed = (reach.grain[row] + reach.blur * beyond) * (beyond >= 0)
            whole = tree.spread[item] <= allowed * allowed
            start, stop, second = links[node, 0], links[node, 1], links[node, 2]
            queue[tail], queue[tail + np.uint64(1)] = np.int64(node) + 1, second
            tail += np.uint64(2 * (wanted & ~whole & (second > 0)))
            listed[count], listed[count + np.uint64(1)] = (np.int64(item) if whole else start), start + 1
            count += np.uint64(wanted * (whole + (~whole & (second == 0)) * (stop - start)))
        kept = np.int64(0)
        for k in range(count if count < out.shape[1] else np.uint64(0)):
            key = np.float64(squared_to_centre(tree.centres, listed[k], places, row, period)).view(np.int64)
            out[row, kept] = key & ~LOW_BITS | listed[k]
            kept += (key | LOW_BITS) < np.float64(limit).view(np.int64)
        out[row, kept] = NOTHING


def items_within(tree: Tree, places: np.ndarray, space: Space, count: int, reach: Reach, fewest: int) -> np.ndarray:
    """Return the `count` nearest items of each place, as `nearest_items` does, but only those within the first bound.

    A place with under `fewest` items there gets its `fewest` nearest. No leaf of the tree may hold over two entries.
    """
    out = np.full((len(places), count), -1)
    queue, listed = np.empty((2, len(tree.counts) + 2), np.int64)
    pending = np.arange(len(places))
    for bound in BOUNDS:
        taken = count if bound == BOUNDS[0] else fewest
        entries = np.full((pending.size, LISTED), NOTHING)
        _list_within(tree, places[pending], period_of(space), reach.pick(pending), bound, queue, listed, entries)
        entries.sort(axis=1)
        out[pending, :taken] = np.where(entries[:, :taken] == NOTHING, -1, entries[:, :taken] & LOW_BITS)
        pending = pending[entries[:, fewest - 1] == NOTHING]
        if not pending.size:
            return out
    out[pending, :fewest] = nearest_items(tree, places[pending], space, fewest, reach.pick(pending))
    return out


@inlined
def tangent_frame(centres: np.ndarray, row: int, sphere: bool) -> tuple[float, float, float, float]:
    """Return the cosine and sine of a centre's latitude, then of its longitude."""
    ring = np.sqrt(centres[row, 0] ** 2 + centres[row, 1] ** 2) if sphere else 0.0
    if not ring:
        return 0.0, centres[row, 2] / EARTH_RADIUS_KM, 1.0, 0.0
    return ring / EARTH_RADIUS_KM, centres[row, 2] / EARTH_RADIUS_KM, centres[row, 0] / ring, centres[row, 1] / ring


@inlined
def local_offset(
    positions: np.ndarray, item: int, centres: np.ndarray, row: int, frame: Any, period: Period, sphere: bool
) -> tuple[float, float]:
    """Return the offset (north, east) of a position from a centre on a surface.

    On the sphere it has the arc's length.
    """
    first = positions[item, 0] - centres[row, 0]
    second = positions[item, 1] - centres[row, 1]
    if not sphere:
        return _wrapped(first, period[0]), _wrapped(second, period[1])
    ring, height, cosine, sine = frame
    third = positions[item, 2] - centres[row, 2]
    outward = first * cosine + second * sine
    north = third * ring - outward * height
    east = second * cosine - first * sine
    level_squared = north * north + east * east
    up = EARTH_RADIUS_KM + outward * ring + third * height
    scale = 1 / (up + np.sqrt(level_squared + up * up) + 1e-30)
    t2 = level_squared * scale * scale  # This is the squared tangent of half the angle at the Earth's centre.
    if t2 < SMALL_TANGENT**2 and up > 0:
        stretch = 2 * scale * (1 - t2 * (1 / 3 - t2 * (1 / 5 - t2 * (1 / 7 - t2 * (1 / 9 - t2 * (1 / 11))))))
    else:
        level = np.sqrt(level_squared) + 1e-30
        stretch = np.arctan2(level, up) / level
    stretch *= EARTH_RADIUS_KM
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
    """Return the true offsets from each centre to its `positions[index[start:stop]]`, as (north, east) on the
    sphere.
    """
    out = np.empty((index.size, dimensions))
    centres = np.ascontiguousarray(centres)
    _offsets(centres, starts, np.ascontiguousarray(positions), index, period_of(space), space.sphere, out)
    return out
