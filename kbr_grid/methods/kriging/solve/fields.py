"""Ordinary kriging of many fields that share their sample positions, with one factorisation for each patch.

    estimate_m = (L⁻¹k + L⁻¹1 · (1 - 1ᵀK⁻¹k) / 1ᵀK⁻¹1)ᵀ · L⁻¹z_m

The symbols are those of `solver`, and z_m is field m. The covariance is not adapted from patch to patch, so the
estimate is linear in the data, as conditional simulation needs (Chilès and Delfiner, Geostatistics, 2012, ch. 7).
The result for one field does not depend on which other fields are solved with it, bit for bit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import inner
from kbr_grid.core.neighbours import offsets
from kbr_grid.core.simd import HALF as LANES
from kbr_grid.core.simd import double_half as double
from kbr_grid.core.simd import larger
from kbr_grid.core.simd import load_half as load
from kbr_grid.core.simd import store_half as store
from kbr_grid.core.threads import threads
from kbr_grid.methods.kriging.covariance import Covariance
from kbr_grid.methods.kriging.neighbourhood.patches import Patches
from kbr_grid.methods.kriging.neighbourhood.search import Search
from kbr_grid.methods.kriging.solve import cholesky
from kbr_grid.methods.kriging.solve.cholesky import JITTER, SPARE_ROWS, Systems, Workspace
from kbr_grid.methods.kriging.solve.predict import BATCH_SIZES, split_into_batches
from kbr_grid.methods.model import Targets

FIELD_GROUP = 4
"""The loops take this many fields at a time, so the number of fields must be a multiple of it."""


class KrigedFields(NamedTuple):
    """Both arrays are NaN at a target that no sample can reach."""

    estimates: np.ndarray
    """The estimates, with the shape (targets, fields)."""
    variance: np.ndarray
    """The kriging variance at each target."""


@inner
def _solve_fields(
    systems: Systems, fields: np.ndarray, starts: np.ndarray, targets: np.ndarray, work: Workspace, out: np.ndarray
) -> None:
    """Write each target's estimates of the (systems, data, fields) `fields`, and then its variance, to `out`."""
    size, data, lower = work.size, work.data, work.lower
    stride, count = size + 1, fields.shape[2]
    ones, spare, first_field = size + 1, size + 4, size + SPARE_ROWS
    zero = np.int64(0)
    for first in range(zero, len(systems.points), LANES):
        used = min(LANES, len(systems.points) - first)
        cholesky.put_systems(work, systems, first)
        total = cholesky.factorise(work)
        information, _ = cholesky.whitened_sums(work, ones, zero)
        most = 0
        for lane in range(used):
            most = max(most, starts[first + lane + 1] - starts[first + lane])
            for j in range(size):
                for field in range(count):
                    lower[(first_field + field) * stride + j, lane] = fields[first + lane, j, field]
        for field in range(zero, count, FIELD_GROUP):
            cholesky.eliminate(lower, first_field + field, zero, size, total)

        for target in range(zero, most, 4):
            for offset in range(min(4, most - target)):
                for lane in range(zero, used):
                    row = min(starts[first + lane] + target + offset, starts[first + lane + 1] - 1)
                    cholesky.put_points(work, size, lane, targets[row : row + 1])
                cholesky.stretch(work, size)
                cholesky.covariances(work, size, size, (spare + offset) * stride, np.bool_(False))
            cholesky.eliminate(lower, spare, zero, size, total)
            for offset in range(min(4, most - target)):
                weights = (spare + offset) * stride
                square, overlap = cholesky.whitened_sums(work, spare + offset, zero)
                multiplier = (1 - overlap) / information
                for j in range(size):
                    store(lower, weights + j, load(lower, weights + j) + multiplier * load(lower, ones * stride + j))
                store(data, FIELD_GROUP, larger(total - square + (1 - overlap) * multiplier, total * JITTER))
                for field in range(zero, count, FIELD_GROUP):
                    values = (first_field + field) * stride
                    a = b = c = d = double(0.0)
                    for j in range(size):
                        weight = load(lower, weights + j)
                        a += weight * load(lower, values + j)
                        b += weight * load(lower, values + stride + j)
                        c += weight * load(lower, values + 2 * stride + j)
                        d += weight * load(lower, values + 3 * stride + j)
                    store(data, 0, a)
                    store(data, 1, b)
                    store(data, 2, c)
                    store(data, 3, d)
                    for lane in range(used):
                        row = starts[first + lane] + target + offset
                        if row < starts[first + lane + 1]:
                            for k in range(FIELD_GROUP):
                                out[row, field + k] = data[k, lane]
                            out[row, count] = data[FIELD_GROUP, lane]


@inner
def _accumulate(rows: np.ndarray, weights: np.ndarray, table: np.ndarray, sums: np.ndarray) -> None:
    """Add the weighted rows of `table` to some rows of `sums`, whose last column sums the weights."""
    columns = table.shape[1]
    for pair in range(rows.size):
        source, target = table[pair], sums[rows[pair]]
        for column in range(columns):
            target[column] += weights[pair] * source[column]
        target[columns] += weights[pair]


def krige_fields(search: Search, covariance: Covariance, targets: Targets) -> KrigedFields:
    """Krige each covariate column of the search's samples as a field of its own.

    The search averages those columns into block means, as it does any covariate. `covariance` has no slopes.
    """
    units, count = search.units, search.samples.covariates.shape[1]
    assert count % FIELD_GROUP == 0
    cover = search.cover(targets)

    def solve_batch(chosen: np.ndarray) -> list[tuple[Patches, np.ndarray]]:
        # Patches with about as many targets keep the vector lanes full.
        batch = cover.pick(chosen[np.argsort(cover.starts[chosen + 1] - cover.starts[chosen], kind="stable")])
        results = []
        for some, data in search.neighbourhoods(batch, targets):
            patches = batch if some.size == chosen.size else batch.pick(some)
            away = offsets(
                patches.centres, patches.starts, targets.positions, patches.targets, units.space, units.dimensions
            )
            away *= np.repeat(0.5**data.first_octaves / units.length, np.diff(patches.starts))[:, None]
            # A depth of 0 leaves out the extra noise that steadies an estimate in a gap. The fields have none.
            systems = data._replace(depths=0 * data.depths).systems(covariance, np.zeros(some.size), 0.0)
            systems = cholesky.contiguous(systems)
            table = np.empty((len(away), count + 1))
            fields = np.ascontiguousarray(data.covariates)
            _solve_fields(systems, fields, patches.starts, away, Workspace.of(systems, count), table)
            results.append((patches, table))
        return results

    sums = np.zeros((targets.size, count + 2))
    batches = split_into_batches(cover, BATCH_SIZES[0]) if cover.steps.size else []
    with threads(min(targets.threads, len(batches))) as each:
        for results in each(solve_batch, batches):
            for patches, table in results:
                _accumulate(patches.targets, patches.weights, table, sums)
    sums /= np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan)
    return KrigedFields(sums[:, :count], sums[:, count])
