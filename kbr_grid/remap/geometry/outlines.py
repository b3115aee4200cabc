"""Checking and ordering the cell polygons that files give, and transforming them from a projection to the sphere.

A side that is straight in a projection is curved on the sphere. Cutting it into great circles of length s changes a
cell's area by about s² / 12 of itself, with s in radians.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kbr_grid.remap.geometry.cells import (
    FULL_CIRCLE,
    NO_CORNER,
    Boxes,
    Cells,
    Polygons,
    Rings,
    latitude_and_longitude,
    vectors,
)

# Sides are cut into arcs of at most an eighth of a degree, which keeps the relative error of areas below 4e-7.
LONGEST_ARC = math.radians(0.125)
MAX_ARCS_PER_SIDE = 32
# Checks on the polygons look at a sample of this size.
SAMPLE_SIZE = 2000
POINTS_PER_SIDE = 9
# These are the three cyclic orders of four corners. Some files list the corners row by row, which crosses the cell.
CORNER_ORDERS = ((0, 1, 2, 3), (0, 1, 3, 2), (0, 2, 1, 3))


def _sample_outlines(polygons: Polygons) -> tuple[np.ndarray, np.ndarray]:
    """Sample the polygons, and return their owners and their outlines.

    The outlines have the shape (polygons, corners, 3), and are padded with the first corner.
    """
    chosen = np.unique(np.linspace(0, len(polygons.corners) - 1, SAMPLE_SIZE).astype(int))
    corners = polygons.corners[chosen]
    return polygons.owner[chosen], polygons.nodes[np.where(corners == NO_CORNER, corners[:, :1], corners)]


def in_cyclic_order(polygons: Polygons) -> Polygons:
    """Put the corners of quadrilaterals in cyclic order, which is the order that encloses the largest area."""
    if polygons.corners.shape[1] != 4 or not polygons.corners.size or (polygons.corners == NO_CORNER).any():
        return polygons
    outlines = _sample_outlines(polygons)[1]

    def enclosed(order: tuple[int, ...]) -> float:
        a, b, c, d = (outlines[:, k] for k in order)
        return float(np.median(np.linalg.norm(np.cross(c - a, d - b), axis=-1)))

    best = max(CORNER_ORDERS, key=enclosed)
    if enclosed(best) <= 2 * enclosed(CORNER_ORDERS[0]):
        return polygons
    return replace(polygons, corners=np.ascontiguousarray(polygons.corners[:, best]))


def lie_around(polygons: Polygons, y: np.ndarray, x: np.ndarray) -> bool:
    """Tell whether most polygons lie at their cells' centres. Bounds of another grid, or in other units, do not."""
    if not polygons.corners.size:
        return False
    owner, outlines = _sample_outlines(polygons)
    middle = outlines.mean(axis=1)
    radius = np.linalg.norm(outlines - middle[:, None], axis=-1).max(axis=1)
    miss = np.linalg.norm(vectors(y[owner], x[owner], polygons.sphere) - middle, axis=-1)
    return bool(2 * (miss < 1.5 * radius).sum() > np.isfinite(miss).sum())


def transform_polygons(
    flat: Polygons, to_earth: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> Polygons:
    """Transform polygons from a projection's coordinates to the sphere, and drop any that lie partly off the Earth."""

    def on_sphere(nodes: np.ndarray, corners: np.ndarray) -> Polygons:
        placed = vectors(*to_earth(nodes[:, 1], nodes[:, 0]), sphere=True)
        is_whole = (np.isfinite(placed[:, 0])[corners] | (corners == NO_CORNER)).all(axis=1)
        return Polygons(placed, corners, flat.owner, flat.count, sphere=True).only(is_whole)

    plain = on_sphere(flat.nodes, flat.corners)
    if not plain.corners.size:
        return plain
    outlines = _sample_outlines(plain)[1]
    side = np.percentile(np.linalg.norm(outlines - np.roll(outlines, 1, axis=1), axis=-1).max(axis=1), 90)
    arcs = min(math.ceil(side / LONGEST_ARC), MAX_ARCS_PER_SIDE)
    if arcs <= 1:
        return plain
    starts = flat.nodes[np.where(flat.corners == NO_CORNER, flat.corners[:, :1], flat.corners)]
    sides = np.roll(starts, -1, axis=1) - starts
    nodes = starts[:, :, None] + sides[:, :, None] * (np.arange(arcs) / arcs)[:, None]
    return on_sphere(nodes.reshape(-1, 3), np.arange(nodes.size // 3).reshape(len(nodes), -1))


def extent_of(cells: Cells, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values of y and of x whose ranges span the whole of the cells that are centred at (y, x)."""
    if isinstance(cells, Boxes | Rings):
        rows = [cells] if isinstance(cells, Boxes) else cells.rows
        ys = np.concatenate([[row.y.low[0], row.y.high[-1]] for row in rows])
        xs = np.concatenate([[row.x.low[0], row.x.high[-1]] for row in rows])
        if cells.sphere and np.isclose(np.diff(xs.reshape(-1, 2)), FULL_CIRCLE).any():
            xs = x.min() + np.arange(FULL_CIRCLE)
        return np.concatenate([y, ys]), np.concatenate([x, xs])
    used = np.zeros(len(cells.nodes) + 1, bool)
    used[cells.corners] = True
    nodes = cells.nodes[used[:-1]]
    if not cells.sphere:
        return np.concatenate([y, nodes[:, 1]]), np.concatenate([x, nodes[:, 0]])
    lat, lon = latitude_and_longitude(nodes)
    lon = np.concatenate([lon[np.abs(lat) < 90], _along_wide_sides(cells)])
    # The corners keep the centres' convention of longitude.
    lon = lon % FULL_CIRCLE if (x >= 0).all() else (lon + 180) % FULL_CIRCLE - 180
    # A side bulges towards the pole, and a cell may hold one: both show in the cells that reach farthest.
    poles = []
    for sign in (-1, 1):
        heights = np.append(sign * cells.nodes[:, 2], -1)[cells.corners].max(axis=1)
        outermost = cells.only(heights >= np.percentile(heights, 99))
        poles.append(sign * _highest_latitude(outermost, sign))
    return np.concatenate([y, lat, poles]), np.concatenate([x, lon])


def _along_wide_sides(polygons: Polygons) -> np.ndarray:
    """Sample longitudes about a degree apart along wider sides, so that no gap between longitudes lies in a cell."""
    lat, lon = latitude_and_longitude(polygons.nodes)
    corners = polygons.corners
    starts = np.where(np.abs(lat) < 90, lon, np.nan)[np.where(corners == NO_CORNER, corners[:, :1], corners)]
    spans = (np.roll(starts, -1, axis=1) - starts + 180) % FULL_CIRCLE - 180
    is_wide = np.abs(spans) > 1
    counts = np.abs(spans[is_wide]).astype(int)
    steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    return np.repeat(starts[is_wide], counts) + steps * np.repeat(np.sign(spans[is_wide]), counts)


def _highest_latitude(polygons: Polygons, sign: int) -> float:
    """Find the highest latitude that polygons reach, in the north for a `sign` of 1 and in the south for -1."""
    corners = polygons.corners
    starts = polygons.nodes[np.where(corners == NO_CORNER, corners[:, :1], corners)]
    ends = np.roll(starts, -1, axis=1)
    turns = np.arctan2(np.cross(starts, ends)[..., 2], (starts[..., :2] * ends[..., :2]).sum(axis=-1)).sum(axis=1)
    if ((np.abs(turns) > np.pi / 2) & (sign * starts[:, 0, 2] > 0)).any():
        return 90.0
    along = np.linspace(0, 1, POINTS_PER_SIDE)[:, None, None, None]
    return float((sign * latitude_and_longitude(starts + along * (ends - starts))[0]).max())
