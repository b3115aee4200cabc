"""Ordinary kriging with drift terms, in its dual form (Chilès and Delfiner, Geostatistics, 2012, ch. 3).

    μ = 1ᵀK⁻¹z / 1ᵀK⁻¹1        α = K⁻¹(z - μ)
    estimate = μ + kᵀα          variance = k₀ - kᵀK⁻¹k + (1 - 1ᵀK⁻¹k)² / 1ᵀK⁻¹1

k holds a target's covariances with the data, and k₀ its own variance. `cholesky` defines K, and `estimates`
evaluates the last two formulas.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.jit import helper, inner
from kbr_grid.core.simd import HALF as LANES
from kbr_grid.core.simd import larger, load_lane
from kbr_grid.core.simd import store_half as store
from kbr_grid.methods.kriging.solve import cholesky
from kbr_grid.methods.kriging.solve.cholesky import JITTER, Systems, Workspace
from kbr_grid.methods.kriging.solve.estimates import INFORMATION, MEAN, TOTAL_SILL, Evaluation, evaluate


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
def _solve(systems: Systems, leave_out: bool, work: Workspace, at: Evaluation, per_datum: np.ndarray) -> None:
    size, data = work.size, work.data
    for first in range(np.int64(0), len(systems.points), LANES):
        cholesky.put_systems(work, systems, first)
        store(data, 4 * size + TOTAL_SILL, cholesky.factorise(work))
        mean, information = cholesky.dual_weights(work)
        store(data, 4 * size + MEAN, mean)
        store(data, 4 * size + INFORMATION, information)
        if leave_out:
            _leave_out(work, information)
        for lane in range(np.int64(0), min(LANES, len(systems.points) - first)):
            for i in range((3 + leave_out) * size):
                per_datum[first + lane, i] = load_lane(data, i, lane)
            evaluate(work, lane, first + lane, at)


def solve(
    systems: Systems,
    starts: np.ndarray | None = None,
    targets: np.ndarray | None = None,
    *,
    leave_out: bool = False,
    variance: bool = False,
) -> Solution:
    """Solve the systems. System p has the targets `starts[p]` to `starts[p + 1]`, with the columns of its points.

    `precision` is computed only with `leave_out`, and `variance` only if asked for.
    """
    count, size, columns = systems.points.shape
    if starts is None or targets is None:
        starts = np.zeros(count + 1, np.int64)
        targets = np.empty((0, columns))
    per_datum = np.empty((count, 4 * size))
    at = Evaluation.of(systems, starts, targets, variance)
    _solve(cholesky.contiguous(systems), leave_out, Workspace.of(systems), at, per_datum)
    dual, innovation, innovation_variance, precision = per_datum.reshape(count, 4, size).swapaxes(0, 1)
    return Solution(dual, innovation, innovation_variance, precision, at.estimates, at.variances)
