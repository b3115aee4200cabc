"""The nearest sample of many places that follow a space-filling curve, such as the gaps of a tile.

Successive places are close together and visit nearly the same nodes. So each vector lane holds one place, and all the
lanes walk the tree together. A node is opened if it could hold a nearer sample for any of them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kbr_grid.core import simd
from kbr_grid.core.jit import inlined, inner
from kbr_grid.core.neighbours import Period, period_of, squared_to_box
from kbr_grid.core.simd import LANES, double, floor, larger, load, smaller, some, store, where
from kbr_grid.core.space import Space
from kbr_grid.core.tree import DEPTH, Tree


@inlined
def _squared_to_interval(places: Any, low: float, high: float, period: float) -> Any:
    """Return the squared distances along one axis, which repeats after `period` unless that is 0."""
    away = places - (low + high) / 2
    if period:
        away -= period * floor(away * (1 / period) + 0.5)
    outside = larger(larger(away, -away) - (high - low) / 2, 0.0)
    return outside * outside


@inlined
def _squared_distances(lanes: np.ndarray, corners: np.ndarray, last: int, period: Period) -> Any:
    """Return the squared distances to a box from `corners[:3]` to `corners[last : last + 3]`, which may be a point."""
    squares = _squared_to_interval(load(lanes, 0), corners[0], corners[last], period[0])
    squares += _squared_to_interval(load(lanes, 1), corners[1], corners[last + 1], period[1])
    return squares + _squared_to_interval(load(lanes, 2), corners[2], corners[last + 2], 0.0)


@inner
def _walk_together(
    tree: Tree, places: np.ndarray, period: Period, lanes: np.ndarray, stack: np.ndarray, out: np.ndarray
) -> None:
    links = tree.links
    for first in range(0, len(places), LANES):
        used = min(LANES, len(places) - first)
        for lane in range(LANES):
            for axis in range(3):
                lanes[axis, lane] = places[first + min(lane, used - 1), axis]
        best, nearest = double(np.inf), double(0.0)
        stack[0], depth = 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if not some(_squared_distances(lanes, tree.boxes[node], np.int64(3), period) < best):
                continue
            near, far = node + 1, np.int64(links[node, 2])
            if far:
                middle = first + used // 2
                to_near = squared_to_box(tree.boxes, near, places, middle, period)
                if squared_to_box(tree.boxes, far, places, middle, period) < to_near:
                    near, far = far, near
                stack[depth], stack[depth + 1] = far, near
                depth += 2
                continue
            for sample in range(links[node, 0], links[node, 1]):
                squares = _squared_distances(lanes, tree.centres[sample], np.int64(0), period)
                nearest = where(squares < best, sample, nearest)
                best = smaller(squares, best)
        store(lanes, 0, nearest)
        for lane in range(used):
            out[first + lane] = np.int64(lanes[0, lane])


def nearest_along_curve(tree: Tree, places: np.ndarray, space: Space) -> np.ndarray:
    """Return the index of the nearest sample for each of the (n, 3) places. Another order of places is only slower."""
    out = np.empty(len(places), np.int64)
    places = np.require(places, np.float64, ["C", "W"])
    _walk_together(tree, places, period_of(space), simd.rows(3, np.float64), np.empty(DEPTH, np.int64), out)
    return out
