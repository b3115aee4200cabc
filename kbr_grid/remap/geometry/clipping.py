"""Compiled loops over polygons: their areas, their overlaps with each other, and the points that they hold.

A polygon is cut by each side of a convex one in turn (Sutherland and Hodgman, 1974). A concave one cuts as the fan of
triangles from its first corner, each counted with its sign. Areas are sums over such fans. On the unit sphere a
triangle has the area E of Van Oosterom and Strackee (1983),

    tan(E / 2) = a · (b × c) / (1 + a · b + b · c + c · a),

and on the plane, where a point is (x, y, 1), it has a · (b × c) / 2. Products are taken of the differences b - a and
c - a, so that small cells keep their digits. Candidates are found in a tree of bounding boxes.

No loop here calls one in another file, because numba's cache would not notice a change to it.
"""

from __future__ import annotations

import math

import numpy as np

from kbr_grid.core.jit import inlined, jit

BRANCHES = 4
"""The number of children of each box in the tree."""
# The stack for traversing the tree holds this many boxes.
STACK_SIZE = 128
# An overlap below this fraction of the smaller polygon is rounding error, as along a side that the two share.
NEGLIGIBLE = 1e-9
# A point may lie outside a side by this fraction of its length, as a mesh's outermost nodes do in single precision.
ON_SIDE = 1e-4


@inlined
def _gather(nodes: np.ndarray, corners: np.ndarray, polygon: int, into: np.ndarray) -> int:
    """Copy a polygon's corners without consecutive duplicates, and return their number."""
    count = 0
    for k in range(corners.shape[1]):
        node = corners[polygon, k]
        if node < 0:
            break
        last = count - 1
        if count and _is_at(nodes, node, into, last):
            continue
        for axis in range(3):
            into[count, axis] = nodes[node, axis]
        count += 1
    return count - 1 if count > 1 and _is_at(into, 0, into, count - 1) else count


@inlined
def _is_at(first: np.ndarray, i: int, second: np.ndarray, j: int) -> bool:
    return first[i, 0] == second[j, 0] and first[i, 1] == second[j, 1] and first[i, 2] == second[j, 2]


@inlined
def _dot(points: np.ndarray, i: int, j: int) -> float:
    return points[i, 0] * points[j, 0] + points[i, 1] * points[j, 1] + points[i, 2] * points[j, 2]


@inlined
def _normal(points: np.ndarray, i: int, j: int) -> tuple[float, float, float]:
    """Compute a × b for corners i and j, which points to the left of the side from a to b."""
    dx = points[j, 0] - points[i, 0]
    dy = points[j, 1] - points[i, 1]
    dz = points[j, 2] - points[i, 2]
    return (
        points[i, 1] * dz - points[i, 2] * dy,
        points[i, 2] * dx - points[i, 0] * dz,
        points[i, 0] * dy - points[i, 1] * dx,
    )


@inlined
def _left_of(normal: tuple[float, float, float], side: np.ndarray, i: int, points: np.ndarray, k: int) -> float:
    """Compute a signed offset that is positive if point k lies to the left of the side that starts at corner i."""
    return (
        normal[0] * (points[k, 0] - side[i, 0])
        + normal[1] * (points[k, 1] - side[i, 1])
        + normal[2] * (points[k, 2] - side[i, 2])
    )


@inlined
def _area(points: np.ndarray, count: int, sphere: bool) -> float:
    """Compute a polygon's signed area, which is positive if the corners run anticlockwise."""
    area = 0.0
    for k in range(1, count - 1):
        triple = _left_of(_normal(points, 0, k), points, 0, points, k + 1)
        if sphere:
            area += 2 * math.atan2(triple, 1 + _dot(points, 0, k) + _dot(points, k, k + 1) + _dot(points, k + 1, 0))
        else:
            area += triple / 2
    return area


@inlined
def _squared_length(points: np.ndarray, i: int, j: int) -> float:
    return (points[j, 0] - points[i, 0]) ** 2 + (points[j, 1] - points[i, 1]) ** 2 + (points[j, 2] - points[i, 2]) ** 2


@jit
def describe_polygons(
    nodes: np.ndarray, corners: np.ndarray, sphere: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute each polygon's signed area, whether it is convex, and its bounding box (three minima, three maxima)."""
    areas = np.empty(len(corners))
    convex = np.ones(len(corners), np.bool_)
    boxes = np.empty((len(corners), 6))
    points = np.empty((corners.shape[1], 3))
    for polygon in range(len(corners)):
        count = _gather(nodes, corners, polygon, points)
        area = _area(points, count, sphere)
        areas[polygon] = area
        widest = 0.0
        for i in range(count):
            normal = _normal(points, i, (i + 1) % count)
            slack = NEGLIGIBLE * math.sqrt(abs(area) * _squared_length(points, i, (i + 1) % count))
            for k in range(count):
                widest = max(widest, _squared_length(points, i, k))
                if math.copysign(1.0, area) * _left_of(normal, points, i, points, k) < -slack:
                    convex[polygon] = False
        # The sphere bulges over a polygon of width w by less than w² / 2.
        margin = ON_SIDE * math.sqrt(widest) + (widest / 2 if sphere else 0.0)
        for axis in range(3):
            low = points[0, axis]
            high = points[0, axis]
            for k in range(1, count):
                low = min(low, points[k, axis])
                high = max(high, points[k, axis])
            boxes[polygon, axis] = low - margin
            boxes[polygon, 3 + axis] = high + margin
    return areas, convex, boxes


@inlined
def _cut(points: np.ndarray, count: int, cutter: np.ndarray, i: int, j: int, into: np.ndarray, sphere: bool) -> int:
    """Clip a polygon to the left of the cutter's side from i to j.

    The new corners are written to `into`, and their number is returned.
    """
    normal = _normal(cutter, i, j)
    kept = 0
    last = count - 1
    before = _left_of(normal, cutter, i, points, last)
    for k in range(count):
        here = _left_of(normal, cutter, i, points, k)
        if (before < 0 < here or here < 0 < before) and kept < len(into):
            fraction = before / (before - here)
            for axis in range(3):
                into[kept, axis] = points[last, axis] + fraction * (points[k, axis] - points[last, axis])
            if sphere:
                scale = 1 / math.sqrt(_dot(into, kept, kept))
                for axis in range(3):
                    into[kept, axis] *= scale
            kept += 1
        if here >= 0 and kept < len(into):
            for axis in range(3):
                into[kept, axis] = points[k, axis]
            kept += 1
        last = k
        before = here
    return kept


@jit(_nrt=False)
def _inside_convex(
    points: np.ndarray, count: int, cutter: np.ndarray, sides: int, forwards: bool, work: np.ndarray, sphere: bool
) -> float:
    """Compute the signed area of a polygon's part inside a convex cutter, which runs anticlockwise if `forwards`."""
    for k in range(count):
        for axis in range(3):
            work[0, k, axis] = points[k, axis]
    for side in range(sides):
        following = side + 1 if side + 1 < sides else 0
        start = side if forwards else following
        end = following if forwards else side
        count = _cut(work[side % 2], count, cutter, start, end, work[1 - side % 2], sphere)
        if count < 3:
            return 0.0
    return _area(work[sides % 2], count, sphere)


@inlined
def _fan_triangle(points: np.ndarray, k: int, into: np.ndarray) -> None:
    for axis in range(3):
        into[0, axis] = points[0, axis]
        into[1, axis] = points[k, axis]
        into[2, axis] = points[k + 1, axis]


@inlined
def _boxes_intersect(boxes: np.ndarray, i: int, others: np.ndarray, j: int) -> bool:
    return (
        (boxes[i, 0] <= others[j, 3])
        & (boxes[i, 1] <= others[j, 4])
        & (boxes[i, 2] <= others[j, 5])
        & (others[j, 0] <= boxes[i, 3])
        & (others[j, 1] <= boxes[i, 4])
        & (others[j, 2] <= boxes[i, 5])
    )


@jit(_nrt=False)
def _candidates(
    tree: np.ndarray, leaves: np.ndarray, boxes: np.ndarray, i: int, stack: np.ndarray, candidates: np.ndarray
) -> int:
    """List the polygons whose boxes meet box i. The children of box n of the tree start at BRANCHES n + 1."""
    first_leaf = len(tree) - len(leaves)
    stack[0] = 0
    depth = 1
    count = 0
    while depth:
        depth -= 1
        first_child = BRANCHES * stack[depth] + 1
        for child in range(first_child, min(first_child + BRANCHES, len(tree))):
            if not _boxes_intersect(boxes, i, tree, child):
                continue
            if child >= first_leaf:
                candidates[count] = leaves[child - first_leaf]
                count += 1
            else:
                stack[depth] = child
                depth += 1
    return count


@jit
def overlaps(
    subjects: tuple[np.ndarray, ...],
    cutters: tuple[np.ndarray, ...],
    tree: np.ndarray,
    leaves: np.ndarray,
    sphere: bool,
    start: int,
    stop: int,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[int, int]:
    """Fill `out` with the subject, the cutter and the area of each overlap of the subjects from `start` on.

    Each set of polygons is a tuple of its nodes, its corners and the results of `describe_polygons`. The tree indexes
    the cutters. This returns the first subject that was not processed, because `out` was full or `stop` was reached,
    and the number of overlaps.
    """
    nodes, corners, areas, convex, boxes = subjects
    cutter_nodes, cutter_corners, cutter_areas, cutter_convex, _ = cutters
    out_subject, out_cutter, out_area = out
    points = np.empty((corners.shape[1], 3))
    cutter = np.empty((cutter_corners.shape[1], 3))
    triangle = np.empty((3, 3))
    work = np.empty((2, (len(points) + 2) * (len(cutter) + 2), 3))
    stack = np.empty(STACK_SIZE, np.int64)
    candidate_polygons = np.empty(len(leaves), np.int64)
    filled = 0
    for subject in range(start, stop):
        candidates = _candidates(tree, leaves, boxes, subject, stack, candidate_polygons)
        if filled + candidates > len(out_area):
            return subject, filled
        count = _gather(nodes, corners, subject, points)
        for candidate in range(candidates):
            other = candidate_polygons[candidate]
            sides = _gather(cutter_nodes, cutter_corners, other, cutter)
            smaller = min(abs(areas[subject]), abs(cutter_areas[other]))
            if smaller == 0:
                continue
            if cutter_convex[other]:
                area = _inside_convex(points, count, cutter, sides, cutter_areas[other] > 0, work, sphere)
            elif convex[subject]:
                area = _inside_convex(cutter, sides, points, count, areas[subject] > 0, work, sphere)
            else:
                area = 0.0
                for k in range(1, sides - 1):
                    _fan_triangle(cutter, k, triangle)
                    triangle_area = _area(triangle, 3, sphere)
                    if abs(triangle_area) > NEGLIGIBLE * smaller:
                        part = _inside_convex(points, count, triangle, 3, triangle_area > 0, work, sphere)
                        area += part if triangle_area > 0 else -part
            if abs(area) > NEGLIGIBLE * smaller:
                out_subject[filled] = subject
                out_cutter[filled] = other
                out_area[filled] = abs(area)
                filled += 1
    return stop, filled


@inlined
def _depth_inside(polygon: np.ndarray, count: int, sign: float, points: np.ndarray, k: int) -> float:
    """Measure how far point k lies inside a convex polygon, in lengths of the nearest side. Outside, it is negative."""
    depth = math.inf
    for i in range(count):
        following = (i + 1) % count
        left = sign * _left_of(_normal(polygon, i, following), polygon, i, points, k)
        depth = min(depth, left / _squared_length(polygon, i, following))
    return depth


@jit
def locate_points(
    points: np.ndarray, polygons: tuple[np.ndarray, ...], tree: np.ndarray, leaves: np.ndarray, sphere: bool
) -> np.ndarray:
    """Find the polygon that contains each point, or -1 if there is none."""
    nodes, corners, areas, convex, _ = polygons
    holder = np.full(len(points), -1)
    polygon = np.empty((corners.shape[1], 3))
    triangle = np.empty((3, 3))
    box = np.empty((1, 6))
    stack = np.empty(STACK_SIZE, np.int64)
    candidate_polygons = np.empty(len(leaves), np.int64)
    for k in range(len(points)):
        for axis in range(6):
            box[0, axis] = points[k, axis % 3]
        deepest = -ON_SIDE
        for candidate in range(_candidates(tree, leaves, box, 0, stack, candidate_polygons)):
            other = candidate_polygons[candidate]
            if areas[other] == 0:
                continue
            count = _gather(nodes, corners, other, polygon)
            sign = math.copysign(1.0, areas[other])
            if convex[other]:
                depth = _depth_inside(polygon, count, sign, points, k)
            else:
                winding = 0
                for i in range(1, count - 1):
                    _fan_triangle(polygon, i, triangle)
                    triangle_area = _area(triangle, 3, sphere)
                    inside = _depth_inside(triangle, 3, math.copysign(1.0, triangle_area), points, k)
                    if sign * triangle_area > NEGLIGIBLE * abs(areas[other]) and inside > -ON_SIDE:
                        winding += 1
                    elif sign * triangle_area < 0 and inside > ON_SIDE:
                        winding -= 1
                depth = 0.0 if winding > 0 else -math.inf
            if depth > deepest:
                deepest = depth
                holder[k] = other
    return holder
