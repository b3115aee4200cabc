"""Building and factorising kriging matrices, eight at once: one in each vector lane.

    K[i, j] = Σ_k sill_k · g_ik · g_jk · exp(-|x_i - x_j|² / (2 · 4^k)) + Σ_c d_ic · d_jc + δ_ij · noise_i
    K = L Lᵀ

d are the drift terms, each scaled by the standard deviation of its slope. A block mean whose positions have the
variance s along each axis is damped by g = 1 / (1 + r), with r = s / 4^k. That is its regression on the value at its
centroid, and what this leaves, sill · (1 - g)² · (1 / (1 + 2r) + 1 / count), is added to its noise.

Each loop takes two or four rows or columns at a time, which keeps the processor's multipliers busy.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import simd
from kbr_grid.core.jit import helper, inlined
from kbr_grid.core.simd import HALF as LANES
from kbr_grid.core.simd import double_half as double
from kbr_grid.core.simd import exp2, larger, sqrt, store_lane
from kbr_grid.core.simd import load_half as load
from kbr_grid.core.simd import store_half as store
from kbr_grid.methods.kriging.covariance import STRUCTURES

JITTER = 1e-12
"""Noise of this share of the total sill keeps the factorisation sound."""
TO_BASE_2 = (2 * 4.0 ** (STRUCTURES - 1) * np.log(2)) ** -0.5
"""Coordinates are multiplied by this, so that the widest structure is 2^(-d²)."""
NEGLIGIBLE = 1e-18
"""Narrow Gaussians are kept above this, so that two more fourth powers stay clear of the slow denormal numbers."""
FIRST_NEGLIGIBLE = 4
"""`NEGLIGIBLE` applies to this structure and narrower ones. Wider Gaussians do not underflow within a neighbourhood."""
SPARE_ROWS = 8
"""The rows below the matrix hold the values, a row of ones, two unused rows, and four other right-hand sides."""


class Systems(NamedTuple):
    """Kriging systems of one size, a multiple of 4. The first axis of each array runs over the systems."""

    points: np.ndarray
    """The array (systems, data, columns), whose columns are `dimensions` coordinates and then the drift terms."""
    spread: np.ndarray
    counts: np.ndarray
    noise: np.ndarray
    values: np.ndarray
    sills: np.ndarray
    """The sills of each system's structures."""
    stretching: np.ndarray
    """The symmetric matrix (yy, yx, xx) that multiplies each system's coordinates on a surface."""
    dimensions: int


def lane_arrays(lengths: Sequence[int]) -> list[np.ndarray]:
    """Return zeroed arrays with these numbers of rows, all cut from one allocation."""
    whole = simd.rows(sum(lengths), np.float64, LANES)
    return [whole[stop - length : stop] for length, stop in zip(lengths, accumulate(lengths), strict=True)]


class Workspace(NamedTuple):
    """Arrays of shape (rows, LANES)."""

    points: np.ndarray
    """The data's columns, then those of one target."""
    data: np.ndarray
    """Four blocks of rows, which hold spread, counts, noise and values at first, and the results later."""
    sills: np.ndarray
    stretching: np.ndarray
    damping: np.ndarray
    """The damping g of each datum and structure."""
    damped: np.ndarray
    """The damping times the structure's sill."""
    lower: np.ndarray
    """The rows of L, with `size + 1` entries each and reciprocals on the diagonal, followed by `SPARE_ROWS`."""
    size: int
    columns: int
    dimensions: int

    @classmethod
    def of(cls, systems: Systems, extra_rows: int = 0) -> Workspace:
        """Allocate for these systems, with `extra_rows` for more right-hand sides after the spare rows."""
        _, size, columns = systems.points.shape
        lengths = (
            (size + 1) * columns,
            4 * size + 4,
            STRUCTURES,
            3,
            size * STRUCTURES,
            size * STRUCTURES,
            (size + SPARE_ROWS + extra_rows) * (size + 1),
        )
        points, data, sills, stretching, damping, damped, lower = lane_arrays(lengths)
        return cls(points, data, sills, stretching, damping, damped, lower, size, columns, systems.dimensions)


def contiguous(systems: Systems) -> Systems:
    """Convert the systems to the one memory layout that the loops are compiled for."""
    arrays: list[Any] = [np.ascontiguousarray(part, np.float64) for part in systems[:-1]]
    return Systems(*arrays, int(systems.dimensions))  # type: ignore[call-arg]


@inlined
def put_points(work: Workspace, first: int, lane: int, source: np.ndarray) -> None:
    """Put the rows of `source` in one lane, as the points from `first` on. They must then be stretched."""
    for column in range(work.columns):
        for row in range(len(source)):
            store_lane(work.points, (first + row) * work.columns + column, lane, source[row, column])


@inlined
def stretch(work: Workspace, point: int) -> None:
    """Scale and stretch the coordinates of one point in all the lanes."""
    points, first = work.points, point * work.columns
    for axis in range(first, first + work.dimensions):
        store(points, axis, load(points, axis) * TO_BASE_2)
    if work.dimensions == 2:
        y, x = load(points, first), load(points, first + 1)
        store(points, first, load(work.stretching, 0) * y + load(work.stretching, 1) * x)
        store(points, first + 1, load(work.stretching, 1) * y + load(work.stretching, 2) * x)


@helper
def put_systems(work: Workspace, systems: Systems, first: int) -> None:
    """Fill the lanes with the systems from `first` on. The last one fills any that are left."""
    size, data = work.size, work.data
    for lane in range(np.int64(0), LANES):
        system = min(first + lane, len(systems.points) - 1)
        for k in range(STRUCTURES):
            store_lane(work.sills, k, lane, systems.sills[system, k])
        for k in range(3):
            store_lane(work.stretching, k, lane, systems.stretching[system, k])
        put_points(work, np.int64(0), lane, systems.points[system])
        for i in range(size):
            store_lane(data, i, lane, systems.spread[system, i])
            store_lane(data, size + i, lane, systems.counts[system, i])
            store_lane(data, 2 * size + i, lane, systems.noise[system, i])
            store_lane(data, 3 * size + i, lane, systems.values[system, i])
    for i in range(size):
        stretch(work, i)


@inlined
def _widest_gaussians(work: Workspace, point: int, count: int, row: int) -> None:
    points, columns = work.points, work.columns
    for j in range(0, count, 2):
        a = b = double(0.0)
        for axis in range(work.dimensions):
            here = load(points, point * columns + axis)
            first = j * columns + axis
            p, q = here - load(points, first), here - load(points, first + columns)
            a, b = a - p * p, b - q * q
        store(work.lower, row + j, exp2(a))
        store(work.lower, row + j + 1, exp2(b))


@inlined
def narrower(gaussian: Any, structure: int) -> Any:
    """Return the Gaussian of the next narrower structure, which is the fourth power of this structure's."""
    if structure <= FIRST_NEGLIGIBLE and not structure & 1:
        gaussian = larger(gaussian, NEGLIGIBLE)
    gaussian *= gaussian
    return gaussian * gaussian


@inlined
def _sum_structures(work: Workspace, point: int, count: int, row: int, is_block: bool) -> None:
    """Sum the structures. Each Gaussian is the fourth power of the next wider one, so one `exp` serves them all."""
    for j in range(0, count, 2):
        a, b = load(work.lower, row + j), load(work.lower, row + j + 1)
        p = q = double(0.0)
        for k in range(STRUCTURES - 1, -1, -1):
            own = load(work.damping, point * STRUCTURES + k) if is_block else double(1.0)
            p += a * own * load(work.damped, j * STRUCTURES + k)
            q += b * own * load(work.damped, (j + 1) * STRUCTURES + k)
            a, b = narrower(a, k), narrower(b, k)
        store(work.lower, row + j, p)
        store(work.lower, row + j + 1, q)


@helper
def covariances(work: Workspace, point: int, count: int, row: int, is_block: bool) -> None:
    """Write the covariances of a point with the first `count` data into `lower`, from `row` on.

    `is_block` tells whether the point is a block mean in any lane. Separate passes keep each within the registers.
    """
    points, lower, columns = work.points, work.lower, work.columns
    _widest_gaussians(work, point, count, row)
    if is_block:
        _sum_structures(work, point, count, row, np.bool_(True))
    else:
        _sum_structures(work, point, count, row, np.bool_(False))
    for term in range(work.dimensions, columns):
        here = load(points, point * columns + term)
        for j in range(count):
            store(lower, row + j, load(lower, row + j) + here * load(points, j * columns + term))


@helper
def eliminate(lower: np.ndarray, i: int, start: int, size: int, floor: Any) -> None:
    """Do Cholesky's step for rows i to i + 3, which are zero before column `start`.

    Rows from `size` on are right-hand sides, and come out multiplied by L⁻¹.
    """
    stride = size + 1
    a, b, c, d = i * stride, (i + 1) * stride, (i + 2) * stride, (i + 3) * stride
    for j in range(start, min(i + 4, size)):
        row = j * stride
        p, q, r, s = load(lower, a + j), load(lower, b + j), load(lower, c + j), load(lower, d + j)
        for k in range(start, j):
            entry = load(lower, row + k)
            p, q = p - entry * load(lower, a + k), q - entry * load(lower, b + k)
            r, s = r - entry * load(lower, c + k), s - entry * load(lower, d + k)
        scale = load(lower, row + j)
        if j >= i:
            scale = 1 / sqrt(larger(p if j == i else q if j == i + 1 else r if j == i + 2 else s, floor))
        store(lower, a + j, p * scale)
        store(lower, b + j, q * scale)
        store(lower, c + j, r * scale)
        store(lower, d + j, s * scale)
        store(lower, row + j, scale)


@inlined
def block_residual(ratio: Any, damping: Any, count: Any) -> Any:
    """Return the share of a structure's sill that is left in a block mean, given the value at its centroid."""
    return (1 - damping) * (1 - damping) * (1 + 2 * ratio + count) / ((1 + 2 * ratio) * count)


@helper
def factorise(work: Workspace) -> Any:
    """Build K, factorise it, and carry the values and a row of ones along. Returns the total sill."""
    size, data, lower = work.size, work.data, work.lower
    stride = size + 1
    total = double(0.0)
    for k in range(STRUCTURES):
        total += load(work.sills, k)
    for i in range(size):
        ratio = load(data, i)
        count = larger(load(data, size + i), 1.0)
        noise = load(data, 2 * size + i) + total * JITTER
        is_block = np.bool_(False)
        for lane in range(LANES):
            is_block |= data[i, lane] > 0
        for k in range(STRUCTURES):
            damping = double(1.0)
            if is_block:
                damping = 1 / (1 + ratio)
                noise += load(work.sills, k) * block_residual(ratio, damping, count)
                ratio *= 0.25
            store(work.damping, i * STRUCTURES + k, damping)
            store(work.damped, i * STRUCTURES + k, damping * load(work.sills, k))
        covariances(work, i, i + 1, i * stride, is_block)
        store(lower, i * stride + i, load(lower, i * stride + i) + noise)
    for j in range(size):
        store(lower, size * stride + j, load(data, 3 * size + j))
        store(lower, (size + 1) * stride + j, 1.0)
    for i in range(0, size + 4, 4):
        eliminate(lower, i, np.int64(0), size, total * JITTER)
    return total


@helper
def inverse_columns(work: Workspace, first: int) -> None:
    """Put four columns of L⁻¹, from column `first` on, in the last four spare rows."""
    size = work.size
    for offset in range(4):
        for k in range(first, size):
            store(work.lower, (size + 4 + offset) * (size + 1) + k, 1.0 * (k == first + offset))
    eliminate(work.lower, size + 4, first, size, double(0.0))


@inlined
def whitened_sums(work: Workspace, row: int, start: int) -> Any:
    """Return the sum of squares of a solved right-hand side, and its product with the solved row of ones."""
    stride = work.size + 1
    square = overlap = double(0.0)
    for j in range(start, work.size):
        entry = load(work.lower, row * stride + j)
        square += entry * entry
        overlap += entry * load(work.lower, stride * stride + j)
    return square, overlap


@helper
def dual_weights(work: Workspace) -> Any:
    """Write α = K⁻¹(z - μ), the innovations and their variances into the first three blocks of `data`.

    Returns μ, the generalised least-squares mean, and one over its variance.
    """
    size, data, lower = work.size, work.data, work.lower
    stride = size + 1
    values = size * stride
    ones = stride * stride
    mean = double(0.0)
    information = double(1e-30)
    for j in range(size):
        one = load(lower, ones + j)
        scale = load(lower, j * stride + j)
        innovation = load(lower, values + j) - mean * one
        store(data, size + j, innovation / scale)
        store(data, 2 * size + j, (1 + one * one / information) / (scale * scale))
        information += one * one
        mean += innovation * one / information
    for j in range(size):
        store(data, j, load(lower, values + j) - mean * load(lower, ones + j))
    for j in range(size - 1, -1, -1):
        weight = load(data, j) * load(lower, j * stride + j)
        store(data, j, weight)
        for k in range(j):
            store(data, k, load(data, k) - weight * load(lower, j * stride + k))
    return mean, information
