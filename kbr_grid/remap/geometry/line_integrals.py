"""The overlaps of spherical polygons with latitude-longitude boxes, whose sides along the parallels are small circles.

Let h = 1 - sin φ be the depth below the north pole of the unit sphere. By Green's theorem, the part of a polygon
between the depths h₁ and h₂ and between two meridians has the area

    ∮ (min(max(h, h₁), h₂) - h₁) dλ

along those parts of the polygon's own boundary that lie between the meridians. This is the line integral of Jones
(1999, Monthly Weather Review 127), arranged so that the box's sides contribute nothing. The boundary is cut at every
meridian and parallel. Along a great circle from p to q, ∫ h dλ is the area of the triangle that it makes with the pole:

    2 atan2(p_x q_y - p_y q_x, 1 + p_z + q_z + p · q).

It is exact, also for concave polygons and for those around the pole. Southern polygons are mirrored to the north.
"""

from __future__ import annotations

import math

import numpy as np

from kbr_grid.core.jit import helper, inlined, jit

Point = tuple[float, float, float]

# An overlap below this fraction of the smaller cell is rounding error, as along a side that the two share.
NEGLIGIBLE = 1e-9


@inlined
def _depth(p: Point) -> float:
    """Compute 1 - z in a form that avoids cancellation near the pole."""
    return (p[0] * p[0] + p[1] * p[1]) / (1 + p[2]) if p[2] > 0 else 1 - p[2]


@inlined
def _combine(p: Point, a: float, q: Point, b: float) -> Point:
    """Return the point on the unit sphere in the direction a p + b q."""
    x = a * p[0] + b * q[0]
    y = a * p[1] + b * q[1]
    z = a * p[2] + b * q[2]
    scale = 1 / math.sqrt(x * x + y * y + z * z)
    return x * scale, y * scale, z * scale


@inlined
def _eastwards(p: Point, q: Point) -> float:
    """Compute (p × q)_z, which has the sign of the change in longitude."""
    return p[0] * (q[1] - p[1]) - p[1] * (q[0] - p[0])


@inlined
def _turn(p: Point, q: Point) -> float:
    """Compute the change in longitude from p to q, in radians."""
    return math.atan2(_eastwards(p, q), p[0] * q[0] + p[1] * q[1])


@inlined
def _squared_chord(p: Point, q: Point) -> float:
    return (q[0] - p[0]) ** 2 + (q[1] - p[1]) ** 2 + (q[2] - p[2]) ** 2


@inlined
def _rise(p: Point, q: Point) -> float:
    """Compute the slope of z along the great circle as it leaves p for q, times the sine of the arc."""
    return q[2] - p[2] + p[2] * _squared_chord(p, q) / 2


@helper
def _at_depth(p: Point, q: Point, depth: float) -> Point:
    """Find where a monotonic arc crosses a parallel. An error here affects the areas only to second order."""
    half_chord = math.sqrt(_squared_chord(p, q)) / 2
    arc = 2 * math.asin(min(half_chord, 1.0))
    if arc == 0:
        return p
    # At the angle t from p, z = p_z cos t + slope sin t. That is a quadratic in tan(t / 2).
    slope = _rise(p, q) / math.sin(arc)
    climb = _depth(p) - depth
    root = math.sqrt(max(slope * slope - (2 * p[2] + climb) * climb, 0.0))
    denominator = abs(slope) + root
    angle = min(2 * math.atan(abs(climb) / denominator), arc) if denominator > 0 else 0.0
    return _combine(p, math.sin(arc - angle), q, math.sin(angle))


@helper
def _interval(edges: np.ndarray, value: float) -> int:
    """Find the interval between ascending edges that holds a value, or else the nearest interval."""
    low = 0
    high = len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if edges[middle] <= value:
            low = middle
        else:
            high = middle
    return low


@helper
def _outline(nodes: np.ndarray, corners: np.ndarray, mirror: float, into: np.ndarray) -> int:
    """Write a polygon's corners, with any extreme latitude of a side between them, and repeat the first corner."""
    sides = 0
    while sides < len(corners) and corners[sides] >= 0:
        sides += 1
    count = 0
    for k in range(sides + 1):
        i = corners[k % sides]
        j = corners[(k + 1) % sides]
        p = (nodes[i, 0], nodes[i, 1], mirror * nodes[i, 2])
        q = (nodes[j, 0], nodes[j, 1], mirror * nodes[j, 2])
        for axis in range(3):
            into[count, axis] = p[axis]
        count += 1
        if k < sides and _rise(p, q) * _rise(q, p) > 0:
            apex = _combine(p, abs(_rise(q, p)), q, abs(_rise(p, q)))
            for axis in range(3):
                into[count, axis] = apex[axis]
            count += 1
    return count


@helper
def _integrate(p: Point, q: Point, depths: np.ndarray, top: float, sums: np.ndarray) -> None:
    """Add an arc within one column to the column's `sums`, which has a row for each interval of `depths`.

    A row gets the integral of the depth below its own top, and the change in longitude. No top is above `top`.
    """
    row = _interval(depths, _depth(p))
    last = _interval(depths, _depth(q))
    step = 1 if last > row else -1
    while True:
        end = q if row == last else _at_depth(p, q, depths[row + 1] if step > 0 else depths[row])
        turn = _turn(p, end)
        triangle = 2 * math.atan2(_eastwards(p, end), 2 + p[2] + end[2] - _squared_chord(p, end) / 2)
        sums[row, 0] += triangle - max(depths[row], top) * turn
        sums[row, 1] += turn
        if row == last:
            return
        p = end
        row += step


@jit
def overlaps(
    nodes: np.ndarray,
    corners: np.ndarray,
    both_depths: np.ndarray,
    meridians: np.ndarray,
    start: int,
    stop: int,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[int, int]:
    """Fill `out` with the polygon, the box and the area of each overlap of the polygons from `start` on.

    The boxes tile the sphere, and are counted row by row from the south. `both_depths` are the ascending depths of
    their parallels below the north pole, and below the south pole. `meridians` are in radians, and span one turn.
    This returns the first polygon that was not done, because `out` was full or `stop` was reached, and the number
    of overlaps.
    """
    out_polygon, out_box, out_area = out
    rows = both_depths.shape[1] - 1
    columns = len(meridians) - 1
    sines = np.sin(meridians)
    cosines = np.cos(meridians)
    outline = np.empty((2 * corners.shape[1] + 1, 3))
    # Each column that a polygon touches gets a slot, which is a run of `sums` with one entry for each of its rows.
    slot_of_column = np.full(columns, -1)
    column_of_slot = np.empty(columns, np.int64)
    sums = np.zeros((columns, 2))
    filled = 0
    for polygon in range(start, stop):
        north = nodes[corners[polygon, 0], 2] + nodes[corners[polygon, 1], 2] + nodes[corners[polygon, 2], 2] >= 0
        count = _outline(nodes, corners[polygon], 1.0 if north else -1.0, outline)
        top = 2.0
        bottom = 0.0
        winding = 0.0
        for k in range(count - 1):
            p = (outline[k, 0], outline[k, 1], outline[k, 2])
            top = min(top, _depth(p))
            bottom = max(bottom, _depth(p))
            winding += _turn(p, (outline[k + 1, 0], outline[k + 1, 1], outline[k + 1, 2]))
        if abs(winding) > math.pi / 2:
            top = 0.0
        all_depths = both_depths[0 if north else 1]
        first_row = _interval(all_depths, top)
        height = _interval(all_depths, bottom) + 1 - first_row
        depths = all_depths[first_row : first_row + height + 1]
        if len(sums) < columns * height:
            sums = np.zeros((2 * columns * height, 2))

        slots = 0
        for k in range(count - 1):
            p = (outline[k, 0], outline[k, 1], outline[k, 2])
            q = (outline[k + 1, 0], outline[k + 1, 1], outline[k + 1, 2])
            if _eastwards(p, q) == 0:
                continue
            longitude = meridians[0] + (math.atan2(p[1], p[0]) - meridians[0]) % (2 * math.pi)
            column = _interval(meridians, longitude)
            step = 1 if _eastwards(p, q) > 0 else -1
            goal = longitude + _turn(p, q)
            here = p
            while True:
                if slot_of_column[column] < 0:
                    slot_of_column[column] = slots
                    column_of_slot[slots] = column
                    slots += 1
                column_sums = sums[slot_of_column[column] * height : (slot_of_column[column] + 1) * height]
                edge = column + 1 if step > 0 else column
                if step * (goal - meridians[edge]) <= 0:
                    _integrate(here, q, depths, top, column_sums)
                    break
                before = abs(p[1] * cosines[edge] - p[0] * sines[edge])
                after = abs(q[1] * cosines[edge] - q[0] * sines[edge])
                crossing = _combine(p, after, q, before) if before + after > 0 else here
                _integrate(here, crossing, depths, top, column_sums)
                here = crossing
                column += step
                if not 0 <= column < columns:
                    column %= columns
                    goal -= step * 2 * math.pi

        if filled + slots * height > len(out_area):
            return polygon, filled
        # An arc also counts, with the full height, for every row between it and the pole.
        area = 0.0
        for slot in range(slots):
            turn_below = 0.0
            for row in range(height - 1, -1, -1):
                entry = slot * height + row
                if row < height - 1:
                    sums[entry, 0] += (depths[row + 1] - max(depths[row], top)) * turn_below
                turn_below += sums[entry, 1]
                area += sums[entry, 0]
        for slot in range(slots):
            column = column_of_slot[slot]
            slot_of_column[column] = -1
            for row in range(height):
                entry = slot * height + row
                part = sums[entry, 0] if area > 0 else -sums[entry, 0]
                sums[entry, 0] = 0.0
                sums[entry, 1] = 0.0
                box_area = (depths[row + 1] - depths[row]) * (meridians[column + 1] - meridians[column])
                if part > NEGLIGIBLE * min(abs(area), box_area):
                    out_polygon[filled] = polygon
                    out_box[filled] = (rows - 1 - first_row - row if north else first_row + row) * columns + column
                    out_area[filled] = part
                    filled += 1
    return stop, filled
