"""Solving the co-kriging systems of patches, and judging how far each can be trusted.

A patch loses its weight where the scalar model's local adaptation is worth more:

- if it is much rougher than the covariance allows, as at the core of a lone vortex, where the estimate would ring. Its
  *misfit* is zᵀK⁻¹z / m, over the ratio of its variance to the one that the covariance expects;
- if its vectors vary along one direction only, as across a straight front. They are then a single scalar field.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from kbr_grid.methods.vector.covariance import Covariance
from kbr_grid.methods.vector.fit import add_noise
from kbr_grid.methods.vector.neighbourhoods import Neighbourhoods

PATCH_READINGS = {0: 32, 6: 48, 40: 96}
"""The readings of each component in a patch that has at least this many targets. Scattered single gaps among dense
readings need few, and would cost the most for each gap."""
WIDE_RADIUS = 3.5
"""In units of the spacing. A patch among evenly spread readings is narrower than this."""
MISFITS = (4.0, 30.0)
"""A patch's weight falls to 0 between these misfits."""
POLARISATIONS = (30.0, 150.0)
"""It also falls to 0 between these ratios of the variances along the principal axes of the patch's vectors."""
MATRICES_AT_ONCE = 4
"""So few matrices stay in the processor's cache between being built and being factorised."""
BATCH = 128
"""The number of patches whose readings are gathered at once."""
PAIRS_AT_ONCE = 100_000
"""A batch also ends after about this many targets, which bounds its memory."""


def _fade(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Fall from 1 to 0 between two limits, linearly in the logarithm."""
    low, high = limits
    return np.log(high / np.clip(values, low, high)) / np.log(high / low)


def _measure_polarisation(data: Neighbourhoods) -> np.ndarray:
    """Measure each patch's ratio of the variances along the principal axes of its vectors. It is 1 if not known."""
    patches, k, _, places = data.directions.shape
    if k == 1:
        return np.ones(patches)
    vectors = (data.directions * data.values.reshape(patches, k, 1, places)).sum(axis=1)
    minor, major = np.linalg.eigvalsh(vectors @ vectors.swapaxes(1, 2)).T
    return major / np.maximum(minor, 1e-12 * major + 1e-300)


def _solve(data: Neighbourhoods, covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """Solve the patches' systems, and return the dual weights as (patches, 2, places) vectors, and the misfits."""
    duals = np.zeros_like(data.values)
    expected = np.zeros(len(duals))
    for start in range(0, len(duals), MATRICES_AT_ONCE):
        some = slice(start, start + MATRICES_AT_ONCE)
        matrices = covariance.among(data.offsets[some], data.directions[some])
        add_noise(matrices, covariance, data.error_variance[some])
        for half in (slice(data.first_count), slice(data.first_count, None)):
            # Every fourth reading is enough to tell the variance that the model expects within the patch.
            block = matrices[:, half, half][:, ::4, ::4]
            expected[some] += np.einsum("pii->p", block) / block.shape[1] - block.mean(axis=(1, 2))
        for dual, matrix, values in zip(duals[some], matrices, data.values[some], strict=True):
            _, solution, failure = lapack.dposv(matrix.T, values, lower=True, overwrite_a=True)
            dual[:] = np.nan if failure else solution
    squares = np.einsum("pi,pi->p", data.values, data.values)
    misfits = np.einsum("pi,pi->p", duals, data.values) * expected / (2 * squares + 1e-300)
    patches, k, _, places = data.directions.shape
    return (data.directions * duals.reshape(patches, k, 1, places)).sum(axis=1), np.nan_to_num(misfits, nan=np.inf)


def batch_patches(targets: np.ndarray, radii: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Group the patches that have targets by their number of readings. A patch in a wide gap gets the most."""
    classes = np.searchsorted(list(PATCH_READINGS), np.where(radii > WIDE_RADIUS, np.inf, targets), side="right") - 1
    for number, count in enumerate(PATCH_READINGS.values()):
        patches = np.flatnonzero((classes == number) & (targets > 0))
        batches = np.arange(patches.size) // BATCH + targets[patches].cumsum() // PAIRS_AT_ONCE
        for batch in np.unique(batches):
            yield patches[batches == batch], count


def solve_batch(data: Neighbourhoods, covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """Solve some patches. Return their (patches, 2, places) dual weights, and the trust in each, from 0 to 1."""
    duals, misfits = _solve(data, covariance)
    return duals, _fade(misfits, MISFITS) * _fade(_measure_polarisation(data), POLARISATIONS)
