"""The estimates and variances of a solved kriging system (Chilès and Delfiner, Geostatistics, 2012, ch. 3).

    k_j(t) = Σ_k sill_k · g_jk · exp(-|t - x_j|² / (2 · 4^k)) + Σ_c d_c(t) · d_jc
    estimate(t) = μ + kᵀα          variance(t) = k₀ - |L⁻¹k|² + (1 - (L⁻¹1)ᵀL⁻¹k)² / 1ᵀK⁻¹1

The symbols are those of `cholesky` and `solver`. There each vector lane holds a system. Here each holds a target of one
of those systems, so systems with unlike numbers of targets do not wait for each other.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import simd
from kbr_grid.core.jit import helper, inlined
from kbr_grid.core.simd import LANES, double, exp2, larger, load, load_lane, store
from kbr_grid.methods.kriging.covariance import STRUCTURES
from kbr_grid.methods.kriging.solve.cholesky import JITTER, TO_BASE_2, Systems, Workspace, narrower

MEAN, INFORMATION, TOTAL_SILL = range(3)
"""The rows of `Workspace.data`, after its four blocks, that hold μ, 1ᵀK⁻¹1 and the sum of the sills."""


class Evaluation(NamedTuple):
    """The targets of some systems, with room for the results and for the work on `LANES` targets at a time."""

    starts: np.ndarray
    """System p has the targets `starts[p]` to `starts[p + 1]`."""
    targets: np.ndarray
    estimates: np.ndarray
    variances: np.ndarray
    """This array is empty if no variance is wanted."""
    points: np.ndarray
    """The stretched targets, with the shape (columns, LANES)."""
    covariances: np.ndarray
    """One row for each datum's k_j, and one more for a result."""

    @classmethod
    def of(cls, systems: Systems, starts: np.ndarray, targets: np.ndarray, variance: bool) -> Evaluation:
        _, size, columns = systems.points.shape
        lanes = simd.rows(columns + size + 1, np.float64)
        estimates, variances = np.empty(len(targets)), np.empty(len(targets) if variance else 0)
        return cls(starts, np.ascontiguousarray(targets), estimates, variances, lanes[:columns], lanes[columns:])


@inlined
def _put_targets(work: Workspace, lane: int, rows: np.ndarray, out: np.ndarray) -> None:
    """Transpose some targets into `out`, with their coordinates scaled and stretched. The last fills any lanes left."""
    for column in range(work.columns):
        for row in range(LANES):
            out[column, row] = rows[np.uint64(min(row, len(rows) - 1)), column]
    for axis in range(work.dimensions):
        store(out, axis, load(out, axis) * TO_BASE_2)
    if work.dimensions == 2:
        y, x, shear = load(out, 0), load(out, 1), load_lane(work.stretching, 1, lane)
        store(out, 0, load_lane(work.stretching, 0, lane) * y + shear * x)
        store(out, 1, shear * y + load_lane(work.stretching, 2, lane) * x)


@inlined
def _estimates(work: Workspace, lane: int, at: Evaluation) -> Any:
    """Return the estimates at the targets in the lanes, and leave their covariances with the data in `at`."""
    columns = work.columns
    for j in range(work.size):
        exponent = double(0.0)
        for axis in range(work.dimensions):
            apart = load(at.points, axis) - load_lane(work.points, j * columns + axis, lane)
            exponent -= apart * apart
        store(at.covariances, j, exp2(exponent))
    total = double(0.0)
    for j in range(work.size):
        gaussian, covariance = load(at.covariances, j), double(0.0)
        for k in range(STRUCTURES - 1, -1, -1):
            covariance += gaussian * load_lane(work.damped, j * STRUCTURES + k, lane)
            gaussian = narrower(gaussian, k)
        for term in range(work.dimensions, columns):
            covariance += load(at.points, term) * load_lane(work.points, j * columns + term, lane)
        store(at.covariances, j, covariance)
        total += covariance * load_lane(work.data, j, lane)
    return total + load_lane(work.data, 4 * work.size + MEAN, lane)


@inlined
def _variances(work: Workspace, lane: int, at: Evaluation) -> Any:
    """Return the variances at the targets in the lanes. Their covariances become L⁻¹k, two rows at a time."""
    size, lower, solved = work.size, work.lower, at.covariances
    stride = size + 1
    for i in range(0, size, 2):
        first, second = i * stride, (i + 1) * stride
        p, q = load(solved, i), load(solved, i + 1)
        for j in range(i):
            known = load(solved, j)
            p -= known * load_lane(lower, first + j, lane)
            q -= known * load_lane(lower, second + j, lane)
        p *= load_lane(lower, first + i, lane)
        store(solved, i, p)
        store(solved, i + 1, (q - p * load_lane(lower, second + i, lane)) * load_lane(lower, second + i + 1, lane))
    total_sill = load_lane(work.data, 4 * size + TOTAL_SILL, lane)
    variance, missed = double(total_sill), double(1.0)
    for term in range(work.dimensions, work.columns):
        variance += load(at.points, term) * load(at.points, term)
    for j in range(size):
        variance -= load(solved, j) * load(solved, j)
        missed -= load(solved, j) * load_lane(lower, stride * stride + j, lane)
    variance += missed * missed / load_lane(work.data, 4 * size + INFORMATION, lane)
    return larger(variance, total_sill * JITTER)


@helper
def evaluate(work: Workspace, lane: int, system: int, at: Evaluation) -> None:
    """Evaluate a system at its targets. This lane of `work` must hold its factor and dual weights."""
    for first in range(at.starts[system], at.starts[system + 1], LANES):
        used = min(LANES, at.starts[system + 1] - first)
        _put_targets(work, lane, at.targets[first : first + used], at.points)
        store(at.covariances, work.size, _estimates(work, lane, at))
        for target in range(used):
            at.estimates[first + target] = at.covariances[work.size, target]
        if len(at.variances):
            store(at.covariances, work.size, _variances(work, lane, at))
            for target in range(used):
                at.variances[first + target] = at.covariances[work.size, target]
