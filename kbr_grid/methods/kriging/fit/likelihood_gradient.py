"""What the likelihood's gradient needs of each kriging system (Harville, 1977; Gilmour, Thompson and Cullis, 1995).

    P = K⁻¹ - K⁻¹11ᵀK⁻¹ / 1ᵀK⁻¹1        α = Pz
    for each parameter p:   v_p = (∂K/∂p) α,   tr(P ∂K/∂p),   v_pᵀα   and   v_pᵀ P v_q

The parameters are the logarithm of each structure's sill, the two of a further small stretch exp([[a, b], [b, -a]]),
and the factor on each of some terms of the noise. After their v come the drift terms themselves, with no trace.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.jit import helper, inlined, inner
from kbr_grid.core.simd import HALF as LANES
from kbr_grid.core.simd import double_half as double
from kbr_grid.core.simd import exp2, larger
from kbr_grid.core.simd import load_half as load
from kbr_grid.core.simd import store_half as store
from kbr_grid.core.threads import Map
from kbr_grid.methods.kriging.covariance import STRUCTURES
from kbr_grid.methods.kriging.solve import cholesky
from kbr_grid.methods.kriging.solve.cholesky import Systems, Workspace

STRETCH = slice(STRUCTURES, STRUCTURES + 2)
NOISE = slice(STRUCTURES + 2, STRUCTURES + 5)
"""Where the parameters are, after the structures. The drift terms follow."""
PARAMETERS = NOISE.stop
_LOG_2 = float(np.log(2))


class Derivatives(NamedTuple):
    """The first axis of each array runs over the systems. The first four are as in `solver.Solution`."""

    dual: np.ndarray
    innovation: np.ndarray
    innovation_variance: np.ndarray
    precision: np.ndarray
    traces: np.ndarray
    forms: np.ndarray
    """vᵀα."""
    information: np.ndarray
    """vᵀPv."""


class _Scratch(NamedTuple):
    """Arrays of shape (rows, LANES)."""

    inverse: np.ndarray
    """The columns of L⁻¹, followed by K⁻¹1."""
    projection: np.ndarray
    """The lower triangle of P."""
    sums: np.ndarray
    """Each datum's entry of each parameter's v, and after them the traces."""
    shapes: np.ndarray
    """The spreads, the counts and the terms of the noise."""
    whitened: np.ndarray
    """Each L⁻¹v, and after it its product with L⁻¹1."""
    results: np.ndarray
    """The forms, then the information."""


@helper
def _project(work: Workspace, scratch: _Scratch, information: Any) -> None:
    size, inverse = work.size, scratch.inverse
    of_ones = size * size
    for j in range(0, size, 4):
        cholesky.inverse_columns(work, j)
        for offset in range(4):
            for k in range(j, size):
                store(inverse, (j + offset) * size + k, load(work.lower, (size + 4 + offset) * (size + 1) + k))
            store(inverse, of_ones + j + offset, cholesky.whitened_sums(work, size + 4 + offset, j)[1])
    for i in range(size):
        own = -load(inverse, of_ones + i) / information
        for j in range(0, i + 1, 4):
            p, q = own * load(inverse, of_ones + j), own * load(inverse, of_ones + j + 1)
            r, s = own * load(inverse, of_ones + j + 2), own * load(inverse, of_ones + j + 3)
            for k in range(i, size):
                entry = load(inverse, i * size + k)
                p, q = p + entry * load(inverse, j * size + k), q + entry * load(inverse, (j + 1) * size + k)
                r, s = r + entry * load(inverse, (j + 2) * size + k), s + entry * load(inverse, (j + 3) * size + k)
            store(scratch.projection, i * size + j, p)
            store(scratch.projection, i * size + j + 1, q)
            store(scratch.projection, i * size + j + 2, r)
            store(scratch.projection, i * size + j + 3, s)


@inlined
def _add(sums: np.ndarray, row: int, term: Any) -> None:
    store(sums, row, load(sums, row) + term)


@inlined
def _add_pair(work: Workspace, sums: np.ndarray, i: int, j: int, parameter: int, entry: Any, weight: Any) -> None:
    """Count the entries (i, j) and (j, i) of ∂K/∂p. `weight` is twice that entry of P."""
    _add(sums, i * PARAMETERS + parameter, entry * load(work.data, j))
    _add(sums, j * PARAMETERS + parameter, entry * load(work.data, i))
    _add(sums, work.size * PARAMETERS + parameter, entry * weight)


@helper
def _off_diagonal(work: Workspace, scratch: _Scratch) -> None:
    size, points, columns = work.size, work.points, work.columns
    for i in range(size):
        for j in range(i):
            exponent = double(0.0)
            for axis in range(work.dimensions):
                apart = load(points, i * columns + axis) - load(points, j * columns + axis)
                exponent -= apart * apart
            gaussian = exp2(exponent)
            weight = 2 * load(scratch.projection, i * size + j)
            slope = double(0.0)  # of the covariance, against the squared distance
            rate = -_LOG_2
            for k in range(STRUCTURES - 1, -1, -1):
                entry = gaussian * load(work.damping, i * STRUCTURES + k) * load(work.damped, j * STRUCTURES + k)
                _add_pair(work, scratch.sums, i, j, k, entry, weight)
                slope += entry * rate
                rate *= 4
                gaussian = cholesky.narrower(gaussian, k)
            if work.dimensions == 2:
                dy = load(points, i * columns) - load(points, j * columns)
                dx = load(points, i * columns + 1) - load(points, j * columns + 1)
                _add_pair(work, scratch.sums, i, j, np.int64(STRUCTURES), slope * 2 * (dy * dy - dx * dx), weight)
                _add_pair(work, scratch.sums, i, j, STRUCTURES + 1, slope * 4 * dy * dx, weight)


@helper
def _diagonal(work: Workspace, scratch: _Scratch) -> None:
    """Start the sums with the diagonal."""
    size, shapes = work.size, scratch.shapes
    for row in range((size + 1) * PARAMETERS):
        store(scratch.sums, row, 0.0)
    for i in range(size):
        ratio = load(shapes, i)
        count = larger(load(shapes, size + i), 1.0)
        for k in range(STRUCTURES):
            damping = load(work.damping, i * STRUCTURES + k)
            entry = load(work.sills, k) * (damping * damping + cholesky.block_residual(ratio, damping, count))
            _add(scratch.sums, i * PARAMETERS + k, entry * load(work.data, i))
            _add(scratch.sums, size * PARAMETERS + k, entry * load(scratch.projection, i * size + i))
            ratio *= 0.25
        for term in range(PARAMETERS - STRUCTURES - 2):
            entry = load(shapes, (2 + term) * size + i)
            _add(scratch.sums, i * PARAMETERS + STRUCTURES + 2 + term, entry * load(work.data, i))
            _add(
                scratch.sums, size * PARAMETERS + STRUCTURES + 2 + term, entry * load(scratch.projection, i * size + i)
            )


@helper
def _inform(work: Workspace, scratch: _Scratch, vectors: int, information: Any) -> None:
    size, lower, whitened = work.size, work.lower, scratch.whitened
    stride = size + 1
    for first in range(0, vectors, 4):
        for offset in range(4):
            p = min(first + offset, vectors - 1)
            form = double(0.0)
            for i in range(size):
                if p < PARAMETERS:
                    entry = load(scratch.sums, i * PARAMETERS + p)
                else:
                    entry = load(work.points, i * work.columns + work.dimensions + p - PARAMETERS)
                store(lower, (size + 4 + offset) * stride + i, entry)
                form += entry * load(work.data, i)
            store(scratch.results, p, form)
        cholesky.eliminate(lower, size + 4, np.int64(0), size, information)
        for offset in range(min(4, vectors - first)):
            for i in range(size):
                store(whitened, (first + offset) * stride + i, load(lower, (size + 4 + offset) * stride + i))
            store(
                whitened,
                (first + offset) * stride + size,
                cholesky.whitened_sums(work, size + 4 + offset, np.int64(0))[1],
            )
    for p in range(vectors):
        for q in range(p + 1):
            even = -load(whitened, p * stride + size) * load(whitened, q * stride + size) / information
            odd = double(0.0)
            for i in range(0, size, 2):
                even += load(whitened, p * stride + i) * load(whitened, q * stride + i)
                odd += load(whitened, p * stride + i + 1) * load(whitened, q * stride + i + 1)
            store(scratch.results, (1 + p) * vectors + q, even + odd)
            store(scratch.results, (1 + q) * vectors + p, even + odd)


@inner
def _differentiate(
    systems: Systems,
    noise_terms: np.ndarray,
    work: Workspace,
    scratch: _Scratch,
    per_datum: np.ndarray,
    sums: np.ndarray,
) -> None:
    size = work.size
    vectors = PARAMETERS + work.columns - work.dimensions
    for first in range(np.int64(0), len(systems.points), LANES):
        used = min(LANES, len(systems.points) - first)
        cholesky.put_systems(work, systems, first)
        for row in range(2 * size):
            store(scratch.shapes, row, load(work.data, row))
        for lane in range(used):
            for row in range(noise_terms.shape[1]):
                scratch.shapes[2 * size + row, lane] = noise_terms[first + lane, row]
        cholesky.factorise(work)
        information = cholesky.dual_weights(work)[1]
        _project(work, scratch, information)
        _diagonal(work, scratch)
        _off_diagonal(work, scratch)
        _inform(work, scratch, vectors, information)
        for i in range(size):
            store(work.data, 3 * size + i, load(scratch.projection, i * size + i))
        for lane in range(used):
            for i in range(4 * size):
                per_datum[first + lane, i] = work.data[i, lane]
            for p in range(PARAMETERS):
                sums[first + lane, p] = scratch.sums[size * PARAMETERS + p, lane]
            for row in range((1 + vectors) * vectors):
                sums[first + lane, vectors + row] = scratch.results[row, lane]


def differentiate(systems: Systems, noise_terms: np.ndarray, each: Map = map, shares: int = 1) -> Derivatives:
    """Compute the quantities above for each system. `noise_terms` is (systems, 3, data).

    The systems are cut into `shares` parts, which `each` may give to different threads.
    """
    count, size, columns = systems.points.shape
    vectors = PARAMETERS + columns - systems.dimensions
    lengths = (
        (size + 1) * size,
        size * size,
        (size + 1) * PARAMETERS,
        5 * size,
        vectors * (size + 1),
        (1 + vectors) * vectors,
    )
    per_datum = np.empty((count, 4 * size))
    sums = np.zeros((count, (2 + vectors) * vectors))
    systems = cholesky.contiguous(systems)
    noise_terms = noise_terms.reshape(count, -1)
    step = LANES * -(-count // (LANES * shares))

    def differentiate_from(first: int) -> None:
        rows = slice(first, first + step)
        part = Systems._make([*(array[rows] for array in systems[:-1]), systems.dimensions])
        scratch = _Scratch(*cholesky.lane_arrays(lengths))
        _differentiate(part, noise_terms[rows], Workspace.of(part), scratch, per_datum[rows], sums[rows])

    list(each(differentiate_from, range(0, count, step)))
    dual, innovation, variance, precision = per_datum.reshape(count, 4, size).swapaxes(0, 1)
    sums = sums.reshape(count, 2 + vectors, vectors)
    return Derivatives(dual, innovation, variance, np.maximum(precision, 1e-30), sums[:, 0], sums[:, 1], sums[:, 2:])
