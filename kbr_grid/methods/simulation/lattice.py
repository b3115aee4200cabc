"""One Gaussian structure on a plane or the sphere, drawn as white noise on a lattice, blurred.

    w(x) = Σ_j √(2 a_j / (π σ²)) · exp(-|A (x - x_j)|² / σ²) · ε_j        Cov[w(x), w(x + h)] = exp(-|A h|² / (2 σ²))

Node j at x_j stands for the area a_j and has the normal number ε_j. This is a process convolution (Higdon, Space and
space-time modeling using process convolutions, 2002). The nodes lie in rows, about σ apart in the stretched
coordinates, and each row is shifted by a random amount. The variance then ripples by about 1%.

On the sphere the rows are circles of latitude, each with as many nodes as fit, so the field has no seam. Rows near a
pole use the chord as the distance, and no anisotropy, since north has no steady direction there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kbr_grid.core import simd
from kbr_grid.core.jit import helper, inlined, inner
from kbr_grid.core.simd import HALF as LANES
from kbr_grid.core.simd import double_half as double
from kbr_grid.core.simd import exp2
from kbr_grid.core.simd import load_half as load
from kbr_grid.core.simd import store_half as store
from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.methods.simulation.keys import BATCH
from kbr_grid.methods.simulation.noise import GOLDEN, Source, put_normals, scramble

CACHED_ROWS = 64
CACHED_BLOCKS = 8
"""The numbers of this many blocks in each of that many rows are kept, since successive points are near each other."""
POLAR = 5.0
"""A row is near a pole if its radius is under this many kernel widths."""
FEWEST_ON_SPHERE = 6
"""The sphere has at least this many rows, and each row has at least this many nodes."""
FIRST_ROW = 0.75
"""Row i lies i plus this many steps from the origin. On the sphere those are nearly Gaussian latitudes, whose
quadrature keeps the variance right at the poles."""
STEADY_STRETCH = 1.4
"""A steady lattice resolves a kernel that is this many times narrower than its width in some direction."""
AVERAGED_OUT = 8.0
"""A structure is left out of a block mean whose positions have this many times its squared width as their variance."""
_LOG2_E = math.log2(math.e)
_COLUMN_STRIDE = np.uint64(0xD1B54A32D192ED03)
# The columns of `lattice_points`. On the sphere, y is the distance from the south pole and x the longitude in radians.
# Then follow the variance of a block mean's positions along one axis, the root of the distance from the Earth's axis,
# and the sines and cosines of half the two angles.
_Y, _X, _VARIANCE, _POINT_ROOT, _SIN_Y, _COS_Y, _SIN_X, _COS_X = range(8)


class Lattice(NamedTuple):
    """The nodes of one structure. The kernel's exponent is -((x + shear · y) / width_x)² - (y / width_y)²."""

    width: float
    width_y: float
    width_x: float
    shear: float
    reach: float
    """The kernel is cut off where minus its exponent passes the square of this."""
    node_step: float
    """The greatest distance between the nodes of a row."""
    row_step: float
    rows: int
    """The number of rows on the sphere or in one period, or 0 if they do not end."""
    period_x: float
    sphere: bool
    amplitude: float

    @classmethod
    def of(
        cls, space: Space, width: float, stretching: np.ndarray, sill: float, reach: float, steady: bool = False
    ) -> Lattice:
        """`stretching` holds the entries yy, yx and xx of A, whose determinant is 1.

        The nodes of a `steady` lattice stay put if the width or A change a little, as they do from step to step of a
        series. They are closer together, and A must not stretch by more than `STEADY_STRETCH`.
        """
        yy, yx, xx = map(float, stretching)
        metric_xx = yx * yx + xx * xx
        width_y, width_x = width * math.sqrt(metric_xx), width / math.sqrt(metric_xx)
        row_step, node_step = (min(width_y, width), min(width_x, width)) if space.sphere else (width_y, width_x)
        if steady:
            row_step = node_step = 2.0 ** (math.floor(2 * math.log2(width / STEADY_STRETCH) + 0.5) / 2)
        rows = 0
        if span := math.pi * EARTH_RADIUS_KM if space.sphere else space.period[0]:
            rows = max(math.ceil(span / row_step), FEWEST_ON_SPHERE if space.sphere else 1)
            row_step = span / (rows + 2 * FIRST_ROW - 1 if space.sphere else rows)
        for period in space.period:
            if period:  # A kernel that is wider than the period overlaps itself, which would raise the variance.
                sill /= max(math.sqrt(2 * math.pi) * width / period, 1.0)
        shear = yx * (yy + xx) / metric_xx
        amplitude = math.sqrt(2 * sill / math.pi) / width
        period_x = float(space.period[1])
        return cls(width, width_y, width_x, shear, reach, node_step, row_step, rows, period_x, space.sphere, amplitude)


class _Cache(NamedTuple):
    """The rows and nodes that were used last. Nodes are kept in blocks of `LANES` neighbours in a row."""

    rows: np.ndarray
    """For each slot, the columns that are named below."""
    block_names: np.ndarray
    """The row and the number of the block in each slot."""
    numbers: np.ndarray
    """(slots · LANES, BATCH): each node's normal numbers."""
    half_longitudes: np.ndarray
    """(2 · slots, LANES): the sine and the cosine of half of each node's longitude. Only polar rows use them."""
    lanes: np.ndarray
    """(2, LANES): the numbers 0, 1, 2, ..., and room for one block's weights."""


# The columns of `_Cache.rows`. The step between nodes is in radians on the sphere, and the shift is in steps.
_ROW, _NODES, _STEP, _PER_STEP, _SHIFT, _LOG_WEIGHT, _ROOT_RADIUS, _IS_POLAR, _SINE, _COSINE = range(10)


@inlined
def _row_site(lattice: Lattice, row: int) -> np.uint64:
    return scramble(np.uint64(row % lattice.rows if lattice.rows else row) * GOLDEN + _COLUMN_STRIDE)


@inlined
def _put_row(lattice: Lattice, row: int, out: np.ndarray, slot: int) -> None:
    radius, nodes, step, from_pole = 1.0, 0, lattice.node_step, 0.0
    if lattice.sphere:
        from_pole = (row + FIRST_ROW) * lattice.row_step / EARTH_RADIUS_KM
        radius = EARTH_RADIUS_KM * math.sin(from_pole)
        nodes = max(math.ceil(2 * math.pi * radius / lattice.node_step), FEWEST_ON_SPHERE)
        step = 2 * math.pi / nodes
    elif lattice.period_x:
        nodes = math.ceil(lattice.period_x / step)
        step = lattice.period_x / nodes
    out[slot, _ROW], out[slot, _NODES], out[slot, _STEP], out[slot, _PER_STEP] = row, nodes, step, 1 / step
    out[slot, _SHIFT] = float(_row_site(lattice, row) >> np.uint64(11)) * 2.0**-53
    out[slot, _LOG_WEIGHT] = 0.5 * math.log2(lattice.row_step * step * radius)
    out[slot, _ROOT_RADIUS] = math.sqrt(radius)
    out[slot, _IS_POLAR] = lattice.sphere and radius < POLAR * max(lattice.width_y, lattice.width_x)
    out[slot, _SINE], out[slot, _COSINE] = math.sin(from_pole / 2), math.cos(from_pole / 2)


@helper
def _put_block(lattice: Lattice, source: Source, row: int, block: int, cache: _Cache, slot: int) -> None:
    rows, row_slot, row_site = cache.rows, row & (CACHED_ROWS - 1), _row_site(lattice, row)
    nodes = int(rows[row_slot, _NODES])
    cache.block_names[slot, 0], cache.block_names[slot, 1] = row, block
    for lane in range(LANES):
        node = block * LANES + lane
        site = row_site + np.uint64(node % nodes if nodes else node) * _COLUMN_STRIDE
        put_normals(source, site, cache.numbers, slot * LANES + lane)
        if rows[row_slot, _IS_POLAR]:
            half_longitude = 0.5 * (node + rows[row_slot, _SHIFT]) * rows[row_slot, _STEP]
            cache.half_longitudes[2 * slot, lane] = math.sin(half_longitude)
            cache.half_longitudes[2 * slot + 1, lane] = math.cos(half_longitude)


@inner
def _add_structure(lattice: Lattice, source: Source, points: np.ndarray, cache: _Cache, out: np.ndarray) -> None:
    """Sum the weighted numbers of the nodes within the kernel's reach of each point.

    In each row, minus the kernel's exponent is `across` + (`pitch` · `along`)². `along` counts the nodes from the
    kernel's centre, or in a polar row it is the sine of half the difference of longitude.
    """
    rows, numbers = cache.rows, cache.numbers
    per_row, per_width_y, per_width_x = 1 / lattice.row_step, 1 / lattice.width_y, 1 / lattice.width_x
    per_width = 1 / lattice.width
    extent = lattice.reach * (max(lattice.width_y, lattice.width) if lattice.sphere else lattice.width_y)
    if lattice.sphere:
        extent = 2 * EARTH_RADIUS_KM * math.asin(min(extent / (2 * EARTH_RADIUS_KM), 1.0))
    for point in range(len(points)):
        blur = points[point, _VARIANCE] * per_width**2
        if blur > AVERAGED_OUT:
            continue
        y, x = points[point, _Y], points[point, _X]
        first_row = math.ceil((y - extent) * per_row - FIRST_ROW)
        last_row = math.floor((y + extent) * per_row - FIRST_ROW)
        if lattice.sphere:
            first_row, last_row = max(first_row, 0), min(last_row, lattice.rows - 1)
        a = b = c = double(0.0)
        for row in range(first_row, last_row + 1):
            row_slot = row & (CACHED_ROWS - 1)
            if rows[row_slot, _ROW] != row:
                _put_row(lattice, row, rows, row_slot)
            is_polar, scale = rows[row_slot, _IS_POLAR], rows[row_slot, _ROOT_RADIUS] * points[point, _POINT_ROOT]
            centre = x * rows[row_slot, _PER_STEP] - rows[row_slot, _SHIFT]
            if is_polar:
                sine = rows[row_slot, _SINE] * points[point, _COS_Y] - rows[row_slot, _COSINE] * points[point, _SIN_Y]
                across, pitch = (2 * EARTH_RADIUS_KM * sine * per_width) ** 2, 2 * scale * per_width
            else:
                north = (row + FIRST_ROW) * lattice.row_step - y
                across, pitch = (north * per_width_y) ** 2, scale * rows[row_slot, _STEP] * per_width_x
            if across >= lattice.reach**2:
                continue
            per_pitch = 1 / (pitch + 1e-300)
            half = math.sqrt(lattice.reach**2 - across) * per_pitch
            if is_polar:  # For s up to 1, arcsin s is at most s · (1 + (π/2 - 1) · s²).
                half = min(half, 1.0)
                half *= 2 * (1 + (math.pi / 2 - 1) * half * half) * rows[row_slot, _PER_STEP]
            else:
                centre -= lattice.shear * north * per_width_x * per_pitch
            start, stop = math.ceil(centre - half), math.floor(centre + half) + 1
            if lattice.sphere:
                stop = min(stop, start + int(rows[row_slot, _NODES]))
            for block in range(start // LANES, (stop - 1) // LANES + 1):
                slot = row_slot * CACHED_BLOCKS + (block & (CACHED_BLOCKS - 1))
                if cache.block_names[slot, 0] != row or cache.block_names[slot, 1] != block:
                    _put_block(lattice, source, row, block, cache, slot)
                along = load(cache.lanes, 0) + (block * LANES - centre)
                if is_polar:
                    along = load(cache.half_longitudes, 2 * slot) * points[point, _COS_X]
                    along -= load(cache.half_longitudes, 2 * slot + 1) * points[point, _SIN_X]
                exponents = rows[row_slot, _LOG_WEIGHT] - _LOG2_E * across - along * along * (_LOG2_E * pitch * pitch)
                store(cache.lanes, 1, exp2(exponents))
                for lane in range(max(start - block * LANES, 0), min(stop - block * LANES, LANES)):
                    weight, node = cache.lanes[1, np.uint64(lane)], 3 * (slot * LANES + lane)
                    a += load(numbers, node) * weight
                    b += load(numbers, node + 1) * weight
                    c += load(numbers, node + 2) * weight
        amplitude = lattice.amplitude / (1 + blur)
        store(out, 3 * point, load(out, 3 * point) + a * amplitude)
        store(out, 3 * point + 1, load(out, 3 * point + 1) + b * amplitude)
        store(out, 3 * point + 2, load(out, 3 * point + 2) + c * amplitude)


def lattice_points(positions: np.ndarray, spread: np.ndarray | float, space: Space) -> np.ndarray:
    """Prepare Cartesian positions for `add_structure`. `spread` is the mean squared radius of each block mean."""
    points = np.ones((len(positions), 8))
    points[:, _VARIANCE] = spread / 2
    if not space.sphere:
        points[:, [_Y, _X]] = positions[:, :2]
        return points
    radius = np.hypot(positions[:, 0], positions[:, 1])
    from_pole, longitude = np.arctan2(radius, -positions[:, 2]), np.arctan2(positions[:, 1], positions[:, 0])
    points[:, _Y], points[:, _X], points[:, _POINT_ROOT] = EARTH_RADIUS_KM * from_pole, longitude, np.sqrt(radius)
    points[:, _SIN_Y], points[:, _COS_Y] = np.sin(from_pole / 2), np.cos(from_pole / 2)
    points[:, _SIN_X], points[:, _COS_X] = np.sin(longitude / 2), np.cos(longitude / 2)
    return points


def add_structure(lattice: Lattice, source: Source, points: np.ndarray, out: np.ndarray) -> None:
    """Add one structure at the `lattice_points` to `out`, a contiguous array of shape (points, `BATCH`)."""
    slots = CACHED_ROWS * CACHED_BLOCKS
    cache = _Cache(
        rows=np.full((CACHED_ROWS, _COSINE + 1), np.nan),
        block_names=np.full((slots, 2), np.iinfo(np.int64).min),
        numbers=simd.rows(slots * LANES, np.float64, BATCH),
        half_longitudes=simd.rows(2 * slots, np.float64, LANES),
        lanes=simd.rows(2, np.float64, LANES),
    )
    cache.lanes[0] = np.arange(LANES)
    _add_structure(lattice, source, points, cache, out)
