"""The self-correction run to its end, for a kernel that mixes Gaussians of many temperatures.

On a patch the corrected values ψ solve `(K + noise) ψ = φ - mean` with Σψ = 0, which matches the zeroth moment.
Eight patches are solved at once, one in each vector lane.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import simd
from kbr_grid.core.jit import helper, inlined, inner
from kbr_grid.core.simd import HALF as LANES
from kbr_grid.core.simd import double_half as double
from kbr_grid.core.simd import exp2, larger, sqrt
from kbr_grid.core.simd import load_half as load
from kbr_grid.core.simd import store_half as store

RUNGS = 9
"""Rung k of the ladder has the temperature 4**k, in the units of the coordinates given."""
HOTTEST = 4.0 ** (RUNGS - 1)
JITTER = 1e-12
"""Noise of this share of the kernel's variance keeps the factorisation sound."""


class Problem(NamedTuple):
    """Patches of items, the farthest first. The first axis of each array runs over the patches."""

    at: np.ndarray
    """(patches, items, D) coordinates."""
    spread: np.ndarray
    """The variance along one axis of the samples that an item lumps together."""
    noise: np.ndarray
    values: np.ndarray
    rungs: np.ndarray
    """(patches, RUNGS): the variance at each temperature."""
    shape: np.ndarray
    """(patches, 3): a symmetric matrix (yy, yx, xx) that multiplies the first two coordinates."""


class Solution(NamedTuple):
    """The first four arrays are (patches, items), and the others have one entry for each query."""

    psi: np.ndarray
    innovation: np.ndarray
    """An item's departure from its prediction by the items before it."""
    variance: np.ndarray
    """The variance of that departure."""
    precision: np.ndarray
    """One over the variance of an item's departure from all the others' prediction, which is ψ over this."""
    estimate: np.ndarray
    doubt: np.ndarray
    """The variance of the estimate's error."""


class _Work(NamedTuple):
    at: np.ndarray
    items: np.ndarray
    """Rows of spread, noise and values, and later of the four results."""
    rungs: np.ndarray
    lower: np.ndarray


@helper
def _kernel_row(work: _Work, point: int, count: int, dimensions: int, row: int) -> None:
    """Σ weight·exp(-d²/2θ) from a point to the first `count` items, four at a time.

    Each Gaussian is the fourth power of the next hotter one, so one `exp` serves all the rungs.
    """
    at, rungs, lower = work.at, work.rungs, work.lower
    for j in range(0, count, 4):
        a = b = c = d = double(0.0)
        for axis in range(dimensions):
            here, first = load(at, point * dimensions + axis), j * dimensions + axis
            p, q = here - load(at, first), here - load(at, first + dimensions)
            r, s = here - load(at, first + 2 * dimensions), here - load(at, first + 3 * dimensions)
            a, b, c, d = a - p * p, b - q * q, c - r * r, d - s * s
        a, b, c, d = exp2(a), exp2(b), exp2(c), exp2(d)
        weight = load(rungs, RUNGS - 1)
        p, q, r, s = a * weight, b * weight, c * weight, d * weight
        for rung in range(RUNGS - 2, -1, -1):
            if rung & 1:  # two more fourth powers stay clear of the slow denormal numbers
                a, b, c, d = larger(a, 1e-18), larger(b, 1e-18), larger(c, 1e-18), larger(d, 1e-18)
            a, b, c, d = a * a, b * b, c * c, d * d
            a, b, c, d = a * a, b * b, c * c, d * d
            weight = load(rungs, rung)
            p, q, r, s = p + a * weight, q + b * weight, r + c * weight, s + d * weight
        store(lower, row + j, p)
        store(lower, row + j + 1, q)
        store(lower, row + j + 2, r)
        store(lower, row + j + 3, s)


@helper
def _eliminate(lower: np.ndarray, i: int, start: int, count: int, stride: int, floor: Any) -> None:
    """Cholesky's step for rows i to i + 3, which are zero before column `start`.

    Rows from `count` on are right-hand sides, and come out multiplied by L⁻¹. The diagonal holds its reciprocal.
    """
    a, b, c, d = i * stride, (i + 1) * stride, (i + 2) * stride, (i + 3) * stride
    for j in range(start, min(i + 4, count)):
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
def _place(work: _Work, point: int, lane: int, shape: np.ndarray, patch: int, source: np.ndarray, row: int) -> None:
    """Put a point in a lane, stretched, and in units in which the hottest Gaussian is 2^(-d²)."""
    dimensions, unit = source.shape[1], (2 * HOTTEST * np.log(2)) ** -0.5
    for axis in range(dimensions):
        value = source[row, axis]
        if dimensions == 2:
            value = shape[patch, axis] * source[row, 0] + shape[patch, axis + 1] * source[row, 1]
        work.at[point * dimensions + axis, lane] = value * unit


@helper
def _factorise(work: _Work, count: int, dimensions: int) -> Any:
    """Build K + noise, factorise it, and carry the values and a row of ones along. Returns the kernel's variance."""
    _, items, rungs, lower = work
    stride, total = count + 1, double(0.0)
    for rung in range(RUNGS):
        total += load(rungs, rung)
    for i in range(count):
        _kernel_row(work, np.int64(i), i + 1, dimensions, i * stride)
        diagonal, ratio = total * (1 + JITTER) + load(items, count + i), load(items, i)
        for rung in range(RUNGS):  # how far a lump's mean may be from the value at its centre
            diagonal += load(rungs, rung) * 2 * ratio * ratio / ((1 + ratio) * (1 + 2 * ratio))
            ratio *= 0.25
        store(lower, i * stride + i, diagonal)
    for j in range(count):
        store(lower, count * stride + j, load(items, 2 * count + j))
        store(lower, (count + 1) * stride + j, 1.0)
    for i in range(0, count + 4, 4):
        _eliminate(lower, i, np.int64(0), count, stride, total * JITTER)
    return total


@inlined
def _squares(lower: np.ndarray, row: int, start: int, count: int) -> Any:
    """For a solved right-hand side: its sum of squares, and its product with the solved row of ones."""
    square = overlap = double(0.0)
    for j in range(start, count):
        entry = load(lower, row * (count + 1) + j)
        square, overlap = square + entry * entry, overlap + entry * load(lower, (count + 1) * (count + 1) + j)
    return square, overlap


@helper
def _correct(work: _Work, count: int, leave_out: bool) -> Any:
    """Write the four results for each item. Returns the mean, and one over its variance."""
    items, lower, stride = work.items, work.lower, count + 1
    data, ones, spare = count * stride, stride * stride, count + 4
    mean, information = double(0.0), double(1e-30)
    for j in range(count):
        one, scale = load(lower, ones + j), load(lower, j * stride + j)
        surprise = load(lower, data + j) - mean * one
        store(items, count + j, surprise / scale)
        store(items, 2 * count + j, (1 + one * one / information) / (scale * scale))
        information += one * one
        mean += surprise * one / information
    for j in range(count):
        store(items, j, load(lower, data + j) - mean * load(lower, ones + j))
    for j in range(count - 1, -1, -1):
        psi = load(items, j) * load(lower, j * stride + j)
        store(items, j, psi)
        for k in range(j):
            store(items, k, load(items, k) - psi * load(lower, j * stride + k))
    for j in range(0, count if leave_out else 0, 4):  # columns of L⁻¹
        for offset in range(4):
            for k in range(j, count):
                store(lower, (spare + offset) * stride + k, 1.0 * (k == j + offset))
        _eliminate(lower, spare, j, count, stride, mean)
        for offset in range(4):
            square, overlap = _squares(lower, spare + offset, j, count)
            store(items, 3 * count + j + offset, larger(square - overlap * overlap / information, square * 1e-12))
    return mean, information


@inner
def _solve(
    problem: Problem,
    starts: np.ndarray,
    queries: np.ndarray,
    leave_out: bool,
    doubt: bool,
    work: _Work,
    per_item: np.ndarray,
    per_query: np.ndarray,
) -> None:
    patches, count, dimensions = problem.at.shape
    items, lower, stride, spare, zero = work.items, work.lower, count + 1, count + 4, np.int64(0)
    for first in range(0, patches, LANES):
        used, most = min(LANES, patches - first), 0
        for lane in range(zero, LANES):
            patch = first + min(lane, used - 1)
            most = max(most, starts[patch + 1] - starts[patch])
            for rung in range(RUNGS):
                work.rungs[rung, lane] = problem.rungs[patch, rung]
            for i in range(zero, count):
                _place(work, i, lane, problem.shape, patch, problem.at[patch], i)
                items[i, lane], items[count + i, lane] = problem.spread[patch, i], problem.noise[patch, i]
                items[2 * count + i, lane] = problem.values[patch, i]
        total = _factorise(work, count, dimensions)
        mean, information = _correct(work, count, leave_out)
        for lane in range(used):
            for i in range(per_item.shape[1]):
                per_item[first + lane, i] = items[i, lane]

        for query in range(0, most, 4):
            for offset in range(min(4, most - query)):
                for lane in range(zero, used):
                    row = starts[first + lane] + query + offset
                    if row < starts[first + lane + 1]:
                        _place(work, count, lane, problem.shape, first + lane, queries, row)
                _kernel_row(work, count, count, dimensions, (spare + offset) * stride)
                estimate = mean
                for j in range(count):
                    estimate += load(items, j) * load(lower, (spare + offset) * stride + j)
                store(items, 4 * count + offset, estimate)
            if doubt:
                _eliminate(lower, spare, zero, count, stride, total)
                for offset in range(4):
                    square, overlap = _squares(lower, spare + offset, zero, count)
                    variance = total - square + (1 - overlap) * (1 - overlap) / information
                    store(items, 4 * count + 4 + offset, larger(variance, total * JITTER))
            for lane in range(used):
                row = starts[first + lane] + query
                for offset in range(min(4, starts[first + lane + 1] - row)):
                    per_query[0, row + offset] = items[4 * count + offset, lane]
                    per_query[1, row + offset] = items[4 * count + 4 + offset, lane]


def solve(
    problem: Problem,
    starts: np.ndarray | None = None,
    queries: np.ndarray | None = None,
    *,
    leave_out: bool = False,
    doubt: bool = False,
) -> Solution:
    """Solve patches whose number of items is a multiple of 4. Patch p has queries `starts[p]` to `starts[p + 1]`.

    `precision` is computed only with `leave_out`, and `doubt` only if asked for. Patches with about as many queries
    as their neighbours in the list go fastest.
    """
    patches, count, dimensions = problem.at.shape
    if starts is None or queries is None:
        starts, queries = np.zeros(patches + 1, np.int64), np.empty((0, dimensions))
    sizes = ((count + 1) * dimensions, 4 * count + 8, RUNGS, (count + 8) * (count + 1))
    work = _Work(*(simd.rows(size, np.float64, LANES) for size in sizes))
    per_item, per_query = np.empty((patches, 4 * count)), np.empty((2, len(queries)))
    problem = Problem(*(np.require(part, np.float64, ["C", "W"]) for part in problem))
    _solve(problem, starts, np.ascontiguousarray(queries), leave_out, doubt, work, per_item, per_query)
    psi, innovation, variance, precision = per_item.reshape(patches, 4, count).swapaxes(0, 1)
    return Solution(psi, innovation, variance, precision, per_query[0], per_query[1])
