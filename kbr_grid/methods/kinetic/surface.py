"""The paper's Algorithm 1 for samples on a plane or the sphere."""

from __future__ import annotations

import numpy as np

from kbr_grid.core import hilbert, simd
from kbr_grid.core.samples import place, scattered
from kbr_grid.core.space import EARTH_RADIUS_KM, FLAT, Space
from kbr_grid.core.tree import DEPTH, Tree, build, item_values, spacing
from kbr_grid.methods.kinetic import weights

COLDEST = 1 / 100
"""σ is never less than this share of d_typ: colder, the estimate no longer changes but float32 runs out of digits."""
HOTTEST = 30
"""Nor is it more than this many times the samples' root mean square distance from their centre, for the same reason."""


def kernel_for(extent: float, theta: float, order: int, d_typ: float, space: Space) -> weights.Kernel:
    """The constants of the kernel at temperature `theta`, among samples about `d_typ` apart. See `Tree.extent`."""
    extent = extent or np.inf
    sigma = min(max(float(np.sqrt(theta)), COLDEST * d_typ), HOTTEST * extent)
    apart = d_typ / sigma
    return weights.Kernel(
        sigma=sigma,
        order=int(order),
        curvature=(sigma / EARTH_RADIUS_KM) ** 2 if space.sphere else 0.0,
        period_y=space.period[0] / sigma,
        period_x=space.period[1] / sigma,
        free_shift=max(7.0, 4 * apart, 15 * sigma / extent),
        lump=min(1.0, extent / sigma / 2) / 12,
        gap=max(3.0, 2 * apart),
        warmth=(apart / 3) ** 2 if apart > 4 and order else 1.0,
    )


def _scratch(length: int) -> weights.Work:
    return weights.Work(
        lanes=simd.rows(weights.LANE_ROWS, np.float32),
        pairs=simd.rows(weights.PAIR_ROWS * length, np.float32, zeroed=False),
        items=np.empty(length, np.uint64),
        mass=np.empty(length, np.float32),
        stack=np.empty(DEPTH, np.uint64),
        origin=np.empty(3),
        wide=simd.rows(1, np.float64),
    )


def smooth(tree: Tree, kernel: weights.Kernel, near: np.ndarray, far: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Σ P·near at Cartesian queries, or the fallback's mean of `far`. Queries in Hilbert order go fastest."""
    queries = np.ascontiguousarray(queries)
    out = np.zeros((len(queries), near.shape[1]))
    done, length = 0, 8192
    while done < len(queries):
        out[done : done + simd.LANES] = 0
        done += weights.weighted_sums(tree, kernel, _scratch(length), near, far, queries[done:], out[done:])
        length *= 4
    return out


def algorithm_1(
    tree: Tree, kernel: weights.Kernel, values: np.ndarray, queries: np.ndarray, corrected: np.ndarray | None = None
) -> np.ndarray:
    """The estimate at Cartesian queries. `smooth` is steps 1 and 2: the shift, and the normalised weights.

    `corrected` limits the self-correction to the samples that are near enough to the queries to matter.
    """
    phi = psi = item_values(tree, values)
    if kernel.order == 2:
        chosen = slice(tree.size) if corrected is None else np.flatnonzero(corrected)
        prediction_on_samples = values.copy()
        prediction_on_samples[chosen] = smooth(tree, kernel, phi, phi, tree.centres[chosen])
        psi = item_values(tree, 2 * values - prediction_on_samples)  # the self-correction
    return smooth(tree, kernel, psi, phi, queries)


def estimate(
    points: np.ndarray, values: np.ndarray, queries: np.ndarray, theta: float, order: int = 2, space: Space = FLAT
) -> np.ndarray:
    """Algorithm 1 from (n, 2) points with (n,) or (n, k) values to (m, 2) queries."""
    samples, _ = scattered(points, values, space)
    tree = build(samples)
    queries = np.asarray(queries, dtype=np.float64)
    along = np.argsort(hilbert.point_keys(queries))
    kernel = kernel_for(tree.extent, theta, order, spacing(tree, space), space)
    out = np.empty((len(queries), samples.values.shape[1]))
    out[along] = algorithm_1(tree, kernel, samples.values, place(queries.take(along, axis=0), space))
    return out if np.ndim(values) == 2 else out[:, 0]


def kernel_at(
    points: np.ndarray, query: np.ndarray, theta: float, order: int = 2, space: Space = FLAT
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's weight P at one query, and the shift (north, east). Deep in a wide gap all of them are 0."""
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
