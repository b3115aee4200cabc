"""Ordinary kriging with drift terms, in its dual form (Chilès and Delfiner, Geostatistics, 2012, ch. 3).

    μ = 1ᵀK⁻¹z / 1ᵀK⁻¹1        α = K⁻¹(z - μ)
    estimate = μ + kᵀα          variance = k₀ - kᵀK⁻¹k + (1 - 1ᵀK⁻¹k)² / 1ᵀK⁻¹1

k holds a target's covariances with the data, and k₀ its own variance. `cholesky` defines K, and `estimates` sums kᵀα.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.jit import helper, inner
from kbr_grid.core.simd import HALF as LANES
from kbr_grid.core.simd import larger
from kbr_grid.core.simd import load_half as load
from kbr_grid.core.simd import store_half as store
from kbr_grid.methods.kriging.solve import cholesky
from kbr_grid.methods.kriging.solve.cholesky import JITTER, Systems, Workspace
from kbr_grid.methods.kriging.solve.estimates import estimates


class Solution(NamedTuple):
    """The first four arrays are (systems, data), and the others have one entry for each target."""

    dual: np.ndarray
    """The dual weights α."""
    innovation: np.ndarray
    """A datum's departure from its prediction by the data before it."""
    innovation_variance: np.ndarray
    precision: np.ndarray
    """One over the variance of a datum's leave-one-out residual. That residual is α over this (Dubrule, 1983)."""
    estimate: np.ndarray
    variance: np.ndarray


@helper
def _leave_out(work: Workspace, information: Any) -> None:
    size = work.size
    for j in range(0, size, 4):
        cholesky.inverse_columns(work, j)
        for offset in range(4):
            square, overlap = cholesky.whitened_sums(work, size + 4 + offset, j)
            store(work.data, 3 * size + j + offset, larger(square - overlap * overlap / information, square * JITTER))


@inner
def _solve(
    systems: Systems,
    starts: np.ndarray,
    targets: np.ndarray,
    leave_out: bool,
    with_variance: bool,
    work: Workspace,
    per_datum: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
) -> None:
    size, data, lower = work.size, work.data, work.lower
    stride = size + 1
    spare = size + 4
    results = 4 * size
    zero = np.int64(0)
    for first in range(zero, len(systems.points), LANES):
        used = min(LANES, len(systems.points) - first)
        cholesky.put_systems(work, systems, first)
        total = cholesky.factorise(work)
        mean, information = cholesky.dual_weights(work)
        if leave_out:
            _leave_out(work, information)
        store(data, results, mean)
        most = 0
        for lane in range(used):
            most = max(most, starts[first + lane + 1] - starts[first + lane])
            means[first + lane] = data[results, lane]
            for i in range(4 * size):
                per_datum[first + lane, i] = data[i, lane]

        for target in range(0, most if with_variance else 0, 4):
            for offset in range(min(4, most - target)):
                for lane in range(zero, used):
                    row = starts[first + lane] + target + offset
                    if row < starts[first + lane + 1]:
                        cholesky.put_point(work, size, lane, targets, row, systems.stretching[first + lane])
                cholesky.covariances(work, size, size, (spare + offset) * stride, np.bool_(False))
                own = total
                for term in range(work.dimensions, work.columns):
                    drift = load(work.points, size * work.columns + term)
                    own += drift * drift
                store(data, results + offset, own)
            cholesky.eliminate(lower, spare, zero, size, total)
            for offset in range(4):
                square, overlap = cholesky.whitened_sums(work, spare + offset, zero)
                variance = load(data, results + offset) - square + (1 - overlap) * (1 - overlap) / information
                store(data, results + offset, larger(variance, total * JITTER))
            for lane in range(used):
                row = starts[first + lane] + target
                for offset in range(min(4, starts[first + lane + 1] - row)):
                    variances[row + offset] = data[results + offset, lane]


def solve(
    systems: Systems,
    starts: np.ndarray | None = None,
    targets: np.ndarray | None = None,
    *,
    leave_out: bool = False,
    variance: bool = False,
) -> Solution:
    """Solve the systems. System p has the targets `starts[p]` to `starts[p + 1]`, with the columns of its points.

    `precision` is computed only with `leave_out`, and `variance` only if asked for. Systems with about as many targets
    as their neighbours in the list go fastest.
    """
    count, size, columns = systems.points.shape
    if starts is None or targets is None:
        starts = np.zeros(count + 1, np.int64)
        targets = np.empty((0, columns))
    per_datum = np.empty((count, 4 * size))
    means = np.empty(count)
    variances = np.empty(len(targets))
    systems = cholesky.contiguous(systems)
    targets = np.ascontiguousarray(targets)
    _solve(systems, starts, targets, leave_out, variance, Workspace.of(systems), per_datum, means, variances)
    dual, innovation, innovation_variance, precision = per_datum.reshape(count, 4, size).swapaxes(0, 1)
    estimate = estimates(systems, dual, means, starts, targets) if len(targets) else np.empty(0)
    return Solution(dual, innovation, innovation_variance, precision, estimate, variances)
