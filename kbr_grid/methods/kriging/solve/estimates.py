"""The estimates of solved kriging systems, from their dual weights (Chilès and Delfiner, Geostatistics, 2012, ch. 3).

    estimate(t) = μ + Σ_j Σ_k α_j · sill_k · g_jk · exp(-|t - x_j|² / (2 · 4^k)) + Σ_c d_c(t) · Σ_j α_j · d_jc

The symbols are those of `cholesky` and `solver`. Here each vector lane holds a target of one system, so systems with
unlike numbers of targets do not wait for each other.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import simd
from kbr_grid.core.jit import helper, inlined, inner
from kbr_grid.core.simd import LANES, double, exp2, larger, load, store
from kbr_grid.methods.kriging.covariance import STRUCTURES
from kbr_grid.methods.kriging.solve.cholesky import NEGLIGIBLE, TO_BASE_2, Systems


class _Scratch(NamedTuple):
    amplitudes: np.ndarray
    """The products α_j · sill_k · g_jk, with one row for each datum j and one lane for each structure k."""
    structures: np.ndarray
    """Two rows of lanes, which hold sill_k and 1 / 4^k."""
    slopes: np.ndarray
    """The sum Σ_j α_j · d_jc for each drift term c."""
    points: np.ndarray
    """The stretched data, with the shape (columns, data)."""
    targets: np.ndarray
    """Some stretched targets, with the shape (columns, LANES)."""
    gaussians: np.ndarray
    """The widest structure between each datum and each of those targets."""


@helper
def _put_stretched(rows: np.ndarray, stretching: np.ndarray, dimensions: int, out: np.ndarray) -> None:
    """Transpose some points into `out`, with their coordinates stretched and scaled."""
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            out[column, row] = rows[row, column] * (TO_BASE_2 if column < dimensions else 1.0)
        if dimensions == 2:
            y, x = out[0, row], out[1, row]
            out[0, row] = stretching[0] * y + stretching[1] * x
            out[1, row] = stretching[1] * y + stretching[2] * x


@inlined
def _put_weights(systems: Systems, system: int, dual: np.ndarray, scratch: _Scratch) -> None:
    for k in range(STRUCTURES):
        scratch.structures[0, k] = systems.sills[system, k]
    for j in range(len(dual)):
        amplitudes = dual[j] * load(scratch.structures, 0)
        if systems.spread[system, j] > 0:
            amplitudes = amplitudes / (1 + systems.spread[system, j] * load(scratch.structures, 1))
        store(scratch.amplitudes, j, amplitudes)
    for term in range(systems.dimensions, len(scratch.slopes)):
        slope = 0.0
        for j in range(len(dual)):
            slope += dual[j] * scratch.points[term, j]
        scratch.slopes[term] = slope


@inlined
def _departures(scratch: _Scratch, dimensions: int) -> Any:
    """Return the estimate less μ, at the targets in the lanes.

    Each Gaussian is the fourth power of the next wider one.
    """
    amplitudes, gaussians = scratch.amplitudes, scratch.gaussians
    for j in range(len(amplitudes)):
        exponent = double(0.0)
        for axis in range(dimensions):
            apart = load(scratch.targets, axis) - scratch.points[axis, j]
            exponent -= apart * apart
        store(gaussians, j, exp2(exponent))
    total = double(0.0)
    for j in range(0, len(amplitudes), 2):
        a, b = load(gaussians, j), load(gaussians, j + 1)
        for k in range(STRUCTURES - 1, -1, -1):
            total += a * amplitudes[np.uint64(j), k]
            total += b * amplitudes[np.uint64(j + 1), k]
            if not k & 1:
                a, b = larger(a, NEGLIGIBLE), larger(b, NEGLIGIBLE)
            a, b = a * a, b * b
            a, b = a * a, b * b
    for term in range(dimensions, len(scratch.slopes)):
        total += load(scratch.targets, term) * scratch.slopes[term]
    return total


@inner
def _estimate(
    systems: Systems,
    dual: np.ndarray,
    means: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    scratch: _Scratch,
    out: np.ndarray,
) -> None:
    for system in range(len(means)):
        stretching = systems.stretching[system]
        _put_stretched(systems.points[system], stretching, systems.dimensions, scratch.points)
        _put_weights(systems, system, dual[system], scratch)
        for first in range(starts[system], starts[system + 1], LANES):
            used = min(LANES, starts[system + 1] - first)
            _put_stretched(targets[first : first + used], stretching, systems.dimensions, scratch.targets)
            store(scratch.gaussians, 0, means[system] + _departures(scratch, systems.dimensions))
            for lane in range(used):
                out[first + lane] = scratch.gaussians[0, lane]


def estimates(
    systems: Systems, dual: np.ndarray, means: np.ndarray, starts: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Evaluate each system p, which has these α and μ, at its targets `starts[p]` to `starts[p + 1]`."""
    _, size, columns = systems.points.shape
    scratch = _Scratch(
        amplitudes=simd.rows(size, np.float64),
        structures=np.stack([np.zeros(LANES), 0.25 ** np.arange(LANES)]),
        slopes=np.empty(columns),
        points=np.empty((columns, size)),
        targets=simd.rows(columns, np.float64),
        gaussians=simd.rows(size, np.float64),
    )
    out = np.empty(len(targets))
    _estimate(systems, np.ascontiguousarray(dual), means, starts, targets, scratch, out)
    return out
