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
from kbr_grid.core.jit import inlined, inner
from kbr_grid.core.simd import HALF as LANES
from kbr_grid.core.simd import double_half as double
from kbr_grid.core.simd import exp2
from kbr_grid.core.simd import load_half as load
from kbr_grid.core.simd import store_half as store
from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.methods.simulation.keys import BATCH
from kbr_grid.methods.simulation.noise import GOLDEN, Source, put_normals, scramble

CACHE_SIDE = 32
"""The numbers of a square of this many nodes a side are kept, since successive points are near each other."""
POLAR = 5.0
"""A row is near a pole if its radius is under this many kernel widths."""
FEWEST_ON_SPHERE = 6
"""The sphere has at least this many rows, and each row has at least this many nodes."""
FIRST_ROW = 0.75
"""Row i lies i plus this many steps from the origin. On the sphere those are nearly Gaussian latitudes, whose
quadrature keeps the variance right at the poles."""
AVERAGED_OUT = 8.0
"""A structure is left out of a block mean whose positions have this many times its squared width as their variance."""
_LOG2_E = math.log2(math.e)
_COLUMN_STRIDE = np.uint64(0xD1B54A32D192ED03)


class Lattice(NamedTuple):
    """The nodes of one structure. The kernel's exponent is -((x + shear · y) / width_x)² - (y / width_y)²."""

    width: float
    width_y: float
    width_x: float
    shear: float
    reach: float
    """The kernel is cut off where minus its exponent passes the square of this."""
    row_step: float
    rows: int
    """The number of rows on the sphere or in one period, or 0 if they do not end."""
    period_x: float
    sphere: bool
    amplitude: float

    @classmethod
    def of(cls, space: Space, width: float, stretching: np.ndarray, sill: float, reach: float) -> Lattice:
        """`stretching` holds the entries yy, yx and xx of A, whose determinant is 1."""
        yy, yx, xx = map(float, stretching)
        metric_xx = yx * yx + xx * xx
        width_y, width_x = width * math.sqrt(metric_xx), width / math.sqrt(metric_xx)
        row_step, rows = min(width_y, width) if space.sphere else width_y, 0
        if span := math.pi * EARTH_RADIUS_KM if space.sphere else space.period[0]:
            rows = max(math.ceil(span / row_step), FEWEST_ON_SPHERE if space.sphere else 1)
            row_step = span / (rows + 2 * FIRST_ROW - 1 if space.sphere else rows)
        for period in space.period:
            if period:  # A kernel that is wider than the period overlaps itself, which would raise the variance.
                sill /= max(math.sqrt(2 * math.pi) * width / period, 1.0)
        shear = yx * (yy + xx) / metric_xx
        amplitude = math.sqrt(2 * sill / math.pi) / width
        period_x = float(space.period[1])
        return cls(width, width_y, width_x, shear, reach, row_step, rows, period_x, space.sphere, amplitude)


class _Scratch(NamedTuple):
    exponents: np.ndarray
    """The base-2 logarithm of the weight of each node near one point, and later that weight."""
    sites: np.ndarray
    slots: np.ndarray
    """Where each of those nodes belongs in the cache."""
    cached_sites: np.ndarray
    cached_numbers: np.ndarray
    cached_rows: np.ndarray
    """Rows of: the row's index, its radius over the Earth's, its nodes, their step, their shift and log₂ √a."""


@inlined
def _describe_row(lattice: Lattice, row: int, site: np.uint64, out: np.ndarray, slot: int) -> None:
    """Put one row in the cache. The nodes' step is in radians on the sphere."""
    radius, nodes, step = 1.0, 0, lattice.width_x
    if lattice.sphere:
        radius = math.sin((row + FIRST_ROW) * lattice.row_step / EARTH_RADIUS_KM)
        spacing = min(lattice.width_x, lattice.width)
        nodes = max(math.ceil(2 * math.pi * EARTH_RADIUS_KM * radius / spacing), FEWEST_ON_SPHERE)
        step = 2 * math.pi / nodes
    elif lattice.period_x:
        nodes = math.ceil(lattice.period_x / step)
        step = lattice.period_x / nodes
    area = lattice.row_step * step * (EARTH_RADIUS_KM * radius if lattice.sphere else 1.0)
    out[slot, 0], out[slot, 1], out[slot, 2], out[slot, 3] = row, radius, nodes, step
    out[slot, 4] = float(site >> np.uint64(11)) * 2.0**-53
    out[slot, 5] = 0.5 * math.log2(area)


@inlined
def _list_nodes(lattice: Lattice, y: float, x: float, point_radius: float, scratch: _Scratch) -> int:
    """List the nodes within the kernel's reach of one point, and return their number.

    On the sphere, y is the distance from the south pole, x the longitude in radians and `point_radius` the cosine of
    the latitude.
    """
    exponents, rows = scratch.exponents, scratch.cached_rows
    widest = max(lattice.width_y, lattice.width_x)
    extent = lattice.reach * (max(lattice.width_y, lattice.width) if lattice.sphere else lattice.width_y)
    if lattice.sphere and extent > EARTH_RADIUS_KM / 4:
        extent *= math.pi / 2  # An arc is at most this much longer than its chord.
    first = math.ceil((y - extent) / lattice.row_step - FIRST_ROW)
    last = math.floor((y + extent) / lattice.row_step - FIRST_ROW)
    if lattice.sphere:
        first, last = max(first, 0), min(last, lattice.rows - 1)
    count = 0
    for unwrapped in range(first, last + 1):
        row = unwrapped if lattice.rows == 0 or 0 <= unwrapped < lattice.rows else unwrapped % lattice.rows
        row_site = scramble(np.uint64(row) * GOLDEN + _COLUMN_STRIDE)  # Never 0, which marks an empty cache.
        slot = row & (CACHE_SIDE - 1)
        if rows[slot, 0] != row:
            _describe_row(lattice, row, row_site, rows, slot)
        radius, nodes, step, log_weight = rows[slot, 1], int(rows[slot, 2]), rows[slot, 3], rows[slot, 5]
        north = (unwrapped + FIRST_ROW) * lattice.row_step - y
        centre = x / step - rows[slot, 4]
        scale = EARTH_RADIUS_KM * math.sqrt(radius * point_radius) if lattice.sphere else 1.0
        polar = lattice.sphere and EARTH_RADIUS_KM * radius < POLAR * widest
        if polar:
            across = (2 * EARTH_RADIUS_KM * math.sin(north / (2 * EARTH_RADIUS_KM)) / lattice.width) ** 2
            pitch = 2 * scale / lattice.width
        else:
            across = (north / lattice.width_y) ** 2
            pitch = scale * step / lattice.width_x
        if across >= lattice.reach**2 or not (polar or pitch > 0):
            continue
        half = math.sqrt(lattice.reach**2 - across) / (pitch + 1e-300)
        if polar:
            half = 2 * math.asin(min(half, 1.0)) / step
        else:
            centre -= lattice.shear * north / (scale * step)
        start = math.ceil(centre - half)
        length = min(math.floor(centre + half) + 1 - start, nodes if lattice.sphere else exponents.size)
        node = start if nodes == 0 or 0 <= start < nodes else start % nodes
        for k in range(min(length, exponents.size - count)):
            along = start + k - centre
            along = pitch * (math.sin(0.5 * step * along) if polar else along)
            exponents[np.uint64(count)] = log_weight - _LOG2_E * (across + along * along)
            scratch.sites[np.uint64(count)] = row_site + np.uint64(node) * _COLUMN_STRIDE
            scratch.slots[np.uint64(count)] = slot * CACHE_SIDE + (node & (CACHE_SIDE - 1))
            count += 1
            node = 0 if node + 1 == nodes and nodes else node + 1
    return count


@inner
def _add_structure(lattice: Lattice, source: Source, points: np.ndarray, scratch: _Scratch, out: np.ndarray) -> None:
    numbers = scratch.cached_numbers
    for point in range(len(points)):
        blur = points[point, 3] / lattice.width**2
        if blur > AVERAGED_OUT:
            continue
        count = _list_nodes(lattice, points[point, 0], points[point, 1], points[point, 2], scratch)
        for vector in range((count + LANES - 1) // LANES):
            store(scratch.exponents, vector, exp2(load(scratch.exponents, vector)))
        a = b = c = double(0.0)
        for node in range(count):
            site, slot, weight = scratch.sites[node], scratch.slots[node], scratch.exponents[node]
            if scratch.cached_sites[np.uint64(slot)] != site:
                scratch.cached_sites[np.uint64(slot)] = site
                put_normals(source, site, numbers, slot)
            a += load(numbers, 3 * slot) * weight
            b += load(numbers, 3 * slot + 1) * weight
            c += load(numbers, 3 * slot + 2) * weight
        amplitude = lattice.amplitude / (1 + blur)
        store(out, 3 * point, load(out, 3 * point) + a * amplitude)
        store(out, 3 * point + 1, load(out, 3 * point + 1) + b * amplitude)
        store(out, 3 * point + 2, load(out, 3 * point + 2) + c * amplitude)


def lattice_points(positions: np.ndarray, spread: np.ndarray | float, space: Space) -> np.ndarray:
    """Return rows of y, x, the cosine of the latitude, and the variance of a block mean's positions along one axis."""
    points = np.ones((len(positions), 4))
    points[:, 3] = spread / 2
    if space.sphere:
        ring = np.hypot(positions[:, 0], positions[:, 1])
        from_south_pole = np.arctan2(ring, -positions[:, 2])
        points[:, 0] = EARTH_RADIUS_KM * from_south_pole
        points[:, 1] = np.arctan2(positions[:, 1], positions[:, 0])
        points[:, 2] = np.sin(from_south_pole)
    else:
        points[:, :2] = positions[:, :2]
    return points


def add_structure(lattice: Lattice, source: Source, points: np.ndarray, out: np.ndarray) -> None:
    """Add one structure at the `lattice_points` to `out`, a contiguous array of shape (points, `BATCH`)."""
    step_x = min(lattice.width_x, lattice.width, lattice.period_x / 2 or np.inf) / 2
    across = 2 * lattice.reach * max(lattice.width_y, lattice.width_x)
    most = LANES * math.ceil((across / lattice.row_step + 2) * (across / step_x + FEWEST_ON_SPHERE) / LANES)
    scratch = _Scratch(
        exponents=simd.rows(most // LANES, np.float64, LANES).reshape(-1),
        sites=np.empty(most, np.uint64),
        slots=np.empty(most, np.int64),
        cached_sites=np.zeros(CACHE_SIDE**2, np.uint64),
        cached_numbers=simd.rows(CACHE_SIDE**2, np.float64, BATCH),
        cached_rows=np.full((CACHE_SIDE, 6), np.nan),
    )
    _add_structure(lattice, source, points, scratch, out)
