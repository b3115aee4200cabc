"""The paper's Algorithm 1 for samples on a plane or the sphere (arXiv 2503.04857).

    estimate(x) = Σ_i P_i(x) ψ_i        P_i ∝ exp(-|x_i - x̃|² / 2θ), with x̃ such that Σ_i P_i x_i = x
    ψ_i = 2 φ_i - Σ_j P_j(x_i) φ_j      at order 2, and else ψ = φ

The paper has no rule for wide gaps. Ours blends into inverse-distance weighting, from 3σ or two spacings away from the
nearest sample. The spacing is d_typ, or more among samples that are much sparser than the rest.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core import hilbert, simd
from kbr_grid.core.samples import place, scattered
from kbr_grid.core.space import EARTH_RADIUS_KM, FLAT, Space
from kbr_grid.core.tree import DEPTH, NEIGHBOURS, Tree, build, item_values, nearest, nearest_samples, spacing
from kbr_grid.methods.kinetic import weights

MIN_RELATIVE_SIGMA = 1 / 100
"""σ is at least this fraction of d_typ. Below it the estimate no longer changes, and float32 loses precision."""
MAX_RELATIVE_SIGMA = 30
"""For the same reasons, σ is at most this many times the samples' root mean square distance from their centre."""
SPACING_SAMPLES = 3
"""The spacing at a query is the least local spacing of this many nearest samples, so an isolated one is ignored."""
DISTANCE_PENALTY = 4.0
"""The next sample's spacing also counts, plus this many times its extra distance, to keep the result continuous."""
MIN_SPACING_RATIO = 2.0
"""A local spacing is used once it exceeds this multiple of d_typ. Evenly spaced samples reach 1.7 in a corner."""
MAX_EXTRA_OCTAVES = 2.0
"""A local spacing is raised by up to this many octaves, because the least of several spacings underestimates it."""


def kernel_for(extent: float, theta: float, order: int, d_typ: float, space: Space) -> weights.Kernel:
    """Derive the kernel's constants at temperature `theta`, for samples about `d_typ` apart. See `Tree.extent`."""
    extent = extent or np.inf
    sigma = min(max(float(np.sqrt(theta)), MIN_RELATIVE_SIGMA * d_typ), MAX_RELATIVE_SIGMA * extent)
    apart = d_typ / sigma
    return weights.Kernel(
        sigma=sigma,
        order=int(order),
        curvature=(sigma / EARTH_RADIUS_KM) ** 2 if space.sphere else 0.0,
        period_y=space.period[0] / sigma,
        period_x=space.period[1] / sigma,
        free_shift=max(7.0, 4 * apart, 15 * sigma / extent),
        block_radius=min(1.0, extent / sigma / 2) / 12,
        gap=max(3.0, 2 * apart),
        warmth=(apart / 3) ** 2 if apart > 4 and order else 1.0,
        apart=apart,
    )


def _scratch(length: int) -> weights.Work:
    return weights.Work(
        lanes=simd.rows(weights.LANE_ROWS, np.float32),
        pairs=simd.rows(weights.PAIR_ROWS * length, np.float32, zeroed=False),
        items=np.empty(length, np.uint64),
        counts=np.empty(length, np.float32),
        stack=np.empty(DEPTH, np.uint64),
        origin=np.empty(3),
        wide=simd.rows(1, np.float64),
    )


def _sums(
    tree: Tree, kernel: weights.Kernel, near: np.ndarray, far: np.ndarray, queries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the weighted sums for one sample spacing, and flag the queries that lie in a wide gap at that spacing."""
    out = np.zeros((len(queries), near.shape[1]))
    in_gap = np.zeros(len(queries), bool)
    done, length = 0, 8192
    while done < len(queries):
        out[done : done + simd.LANES] = 0
        rest = slice(done, None)
        done += weights.weighted_sums(tree, kernel, _scratch(length), near, far, queries[rest], out[rest], in_gap[rest])
        length *= 4
    return out, in_gap


def _sparseness(tree: Tree, queries: np.ndarray, d_typ: float, space: Space) -> np.ndarray:
    """Measure by how many octaves the spacing at each query exceeds d_typ. The result is continuous in space."""

    def local_spacing(samples: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(samples, return_inverse=True)
        apart = nearest(tree, tree.centres[distinct], space, min(NEIGHBOURS + 1, tree.size))[:, 1:].mean(axis=1)
        return np.where(tree.counts[distinct] > 1, 0.0, apart)[inverse].reshape(samples.shape)

    if tree.size <= SPACING_SAMPLES:
        return np.zeros(len(queries))
    spacings = local_spacing(nearest_samples(tree, queries, space, 1)[1])[:, 0]
    sparse = np.flatnonzero(spacings > MIN_SPACING_RATIO * d_typ)
    distances, samples = nearest_samples(tree, queries[sparse], space, SPACING_SAMPLES + 1)
    further = np.maximum(distances - distances[:, SPACING_SAMPLES - 1, None], 0)
    spacings[sparse] = (local_spacing(samples) + DISTANCE_PENALTY * further).min(axis=1)
    octaves = np.log2(np.maximum(spacings / d_typ, 1))
    return np.nan_to_num(np.clip(2 * (octaves - np.log2(MIN_SPACING_RATIO)), 0, octaves + MAX_EXTRA_OCTAVES), posinf=0)


def smooth(tree: Tree, kernel: weights.Kernel, near: np.ndarray, far: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Compute Σ P·near at Cartesian queries, or in a wide gap the inverse-distance mean of `far`.

    Queries in Hilbert order are fastest.
    """
    queries = np.ascontiguousarray(queries)
    out, in_gap = _sums(tree, kernel, near, far, queries)
    if not in_gap.any() or not kernel.apart:
        return out
    chosen = np.flatnonzero(in_gap)
    space = Space(kernel.curvature > 0, (kernel.period_y * kernel.sigma, kernel.period_x * kernel.sigma))
    d_typ = kernel.apart * kernel.sigma
    with np.errstate(all="ignore"):
        octaves = _sparseness(tree, queries[chosen], d_typ, space)
    out[chosen] *= np.maximum(1 - octaves, 0)[:, None]
    for octave in range(1, int(np.ceil(octaves.max())) + 1):
        blend = 1 - np.abs(octaves - octave)
        affected = chosen[blend > 0]
        wider = kernel_for(tree.extent, kernel.sigma**2, kernel.order, d_typ * 2**octave, space)
        out[affected] += blend[blend > 0, None] * _sums(tree, wider, near, far, queries[affected])[0]
    return out


def self_corrected(tree: Tree, kernel: weights.Kernel, phi: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Compute ψ for the tree's items from their φ. Only the chosen samples are corrected."""
    psi = phi[: tree.size].copy()
    psi[chosen] += phi[chosen] - smooth(tree, kernel, phi, phi, tree.centres[chosen])
    return item_values(tree, psi)


def algorithm_1(tree: Tree, kernel: weights.Kernel, values: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Compute the estimate at Cartesian queries. `smooth` does Steps 1 and 2: the shift and the normalised weights."""
    phi = item_values(tree, values)
    psi = self_corrected(tree, kernel, phi, np.arange(tree.size)) if kernel.order == 2 else phi
    return smooth(tree, kernel, psi, phi, queries)


def estimate(
    points: np.ndarray, values: np.ndarray, queries: np.ndarray, theta: float, order: int = 2, space: Space = FLAT
) -> np.ndarray:
    """Run Algorithm 1 from (n, 2) points with (n,) or (n, k) values to (m, 2) queries."""
    samples, _ = scattered(points, values, space)
    tree = build(samples)
    queries = np.asarray(queries, dtype=np.float64)
    hilbert_order = np.argsort(hilbert.point_keys(queries))
    kernel = kernel_for(tree.extent, theta, order, spacing(tree, space), space)
    out = np.empty((len(queries), samples.values.shape[1]))
    out[hilbert_order] = algorithm_1(tree, kernel, samples.values, place(queries.take(hilbert_order, axis=0), space))
    return out if np.ndim(values) == 2 else out[:, 0]


def kernel_at(
    points: np.ndarray, query: np.ndarray, theta: float, order: int = 2, space: Space = FLAT
) -> tuple[np.ndarray, np.ndarray]:
    """Compute each sample's weight P at one query, and the shift (north, east). Deep in a wide gap all are 0."""
    samples, rows = scattered(points, np.empty((len(points), 0)), space)
    tree = build(samples)
    kernel = kernel_for(tree.extent, theta, order, spacing(tree, space), space)
    position = place(np.reshape(query, (1, 2)), space)
    work = _scratch(1024)
    while (count := weights.weights_of_one(tree, kernel, work, position)) < 0:
        work = _scratch(4 * work.items.size)
    listed = work.pairs[3 :: weights.PAIR_ROWS, 0][:count].astype(np.float64)
    result = np.zeros(len(points))
    for item, weight in zip(work.items[:count].tolist(), listed / (listed.sum() or 1), strict=True):
        start, stop = (item, item + 1) if item < tree.size else tree.links[item - tree.size, :2]
        result[rows[start:stop]] += weight / (stop - start)
    return result, work.lanes[weights.SHIFT : weights.SHIFT + 2, 0].astype(np.float64) * kernel.sigma
