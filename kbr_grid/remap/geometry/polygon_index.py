"""Polygons in a tree of bounding boxes, for the loops of `clipping.py`.

The leaves are in Z-order (Morton, 1966), and each box above them holds `BRANCHES` consecutive ones.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kbr_grid.remap.geometry import clipping
from kbr_grid.remap.geometry.cells import Polygons
from kbr_grid.remap.geometry.clipping import BRANCHES

BITS = 20  # With this many bits along each of three axes, a key fits in 64 bits.
BITS_AT_ONCE = 10
_EMPTY_BOX = np.repeat([np.inf, -np.inf], 3)


def _z_order(points: np.ndarray) -> np.ndarray:
    lowest = points.min(axis=0)
    extent = float((points.max(axis=0) - lowest).max()) or 1.0
    cells = ((points - lowest) * ((2**BITS - 1) / extent)).astype(np.int64)
    numbers = np.arange(2**BITS_AT_ONCE)
    spread = np.sum([((numbers >> bit) & 1) << (3 * bit) for bit in range(BITS_AT_ONCE)], axis=0)
    key = np.zeros(len(points), np.int64)
    for axis in range(3):
        high, low = np.divmod(cells[:, axis], 2**BITS_AT_ONCE)
        key |= ((spread[high] << (3 * BITS_AT_ONCE)) | spread[low]) << axis
    return np.argsort(key)


def _padded(boxes: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([boxes, np.broadcast_to(_EMPTY_BOX, (count - len(boxes), 6))])


class PolygonIndex:
    """A spatial index of polygons: their areas, their bounding boxes, and a tree that is built on first use."""

    def __init__(self, polygons: Polygons) -> None:
        self.polygons = polygons
        signed_areas, convex, self.boxes = clipping.describe_polygons(polygons.nodes, polygons.corners, polygons.sphere)
        self.arrays = (polygons.nodes, polygons.corners, signed_areas, convex, self.boxes)
        self.cell_areas = np.bincount(polygons.owner, np.abs(signed_areas), polygons.count)

    @cached_property
    def tree(self) -> tuple[np.ndarray, np.ndarray]:
        """The boxes from the root down, level by level, and the polygon of each leaf."""
        if not len(self.boxes):
            return _EMPTY_BOX[None], np.zeros(0, np.int64)
        leaves = _z_order(self.boxes[:, :3] + self.boxes[:, 3:])
        levels = [self.boxes[leaves]]
        while len(levels) == 1 or len(levels[-1]) > 1:
            starts = np.arange(0, len(levels[-1]), BRANCHES)
            lows = np.minimum.reduceat(levels[-1][:, :3], starts)
            highs = np.maximum.reduceat(levels[-1][:, 3:], starts)
            levels.append(np.concatenate([lows, highs], axis=1))
        above = [_padded(level, BRANCHES**depth) for depth, level in enumerate(levels[:0:-1])]
        return np.concatenate([*above, levels[0]]), leaves

    def holders(self, points: np.ndarray) -> np.ndarray:
        """Find the cell that contains each of (n, 3) `vectors`, or -1 if there is none."""
        polygon = clipping.locate_points(np.ascontiguousarray(points), self.arrays, *self.tree, self.polygons.sphere)
        return np.append(self.polygons.owner, -1)[polygon]
