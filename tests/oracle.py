"""Algorithm 1 of the paper in plain NumPy, over all pairs of points: what the compiled paths are tested against.

There is no fallback here. Where no shift exists (on or outside the samples' hull) the weights are their limit, which
lies on the nearest face; `surrounded` says where the comparison with a compiled path is fair.
"""

import numpy as np


def _softmax(logits):
    """The normalised weights, and log Z."""
    top = logits.max(axis=-1, keepdims=True)
    weights = np.exp(logits - top)
    total = weights.sum(axis=-1, keepdims=True)
    return weights / total, (top + np.log(total))[..., 0]


def _rows(points):
    points = np.asarray(points, dtype=float)
    return points[:, None] if points.ndim == 1 else points


def kernel(points, queries, theta, order=1):
    """P as (queries, points), and each query's shift as (queries, D)."""
    points, queries = _rows(points), _rows(queries)
    width = np.sqrt(theta)
    offsets = (points[None] - queries[:, None]) / width
    gaussian = -0.5 * (offsets**2).sum(axis=-1)
    shift = np.zeros(queries.shape)
    weights, log_z = _softmax(gaussian)
    damping = np.ones(len(queries))
    for _ in range(400 if order else 0):  # Levenberg-Marquardt on the convex log Z
        moment = np.einsum("qn,qnd->qd", weights, offsets)
        size = np.linalg.norm(moment, axis=1)
        busy = np.flatnonzero((size > 1e-10) & (np.linalg.norm(shift, axis=1) < 1e7) & (damping < 1e12))
        if not busy.size:
            break
        centred = offsets[busy] - moment[busy, None]
        hessian = (centred * weights[busy, :, None]).transpose(0, 2, 1) @ centred
        hessian += (damping * size + 1e-14)[busy, None, None] * np.eye(points.shape[1])
        trial = shift[busy] - np.linalg.solve(hessian, moment[busy, :, None])[..., 0]
        new_weights, new_log_z = _softmax(gaussian[busy] + np.einsum("qnd,qd->qn", offsets[busy], trial))
        better = new_log_z <= log_z[busy] + 1e-13 * (1 + np.abs(log_z[busy]))
        taken = busy[better]
        shift[taken], weights[taken], log_z[taken] = trial[better], new_weights[better], new_log_z[better]
        damping[busy] *= np.where(better, 0.5, 4.0)
    return weights, shift * width


def algorithm_1(points, values, queries, theta, order=2):
    """The estimate at the queries. `values` is (n,) or (n, k)."""
    psi = values = np.asarray(values, dtype=float)
    if order == 2:
        psi = 2 * values - kernel(points, points, theta)[0] @ values
    return kernel(points, queries, theta, order)[0] @ psi


def surrounded(points, queries, theta, order=2, shift=3.0, gap=3.0, leak=1e-6):
    """True for the queries that samples surround.

    They lie within `gap` kernel widths of a sample, and their first moment is met by a shift of under `shift` widths.
    For order 2, the samples of which that is not true must also carry less than `leak` of the weight.
    """
    points, queries = _rows(points), _rows(queries)
    weights, shifts = kernel(points, queries, theta, order)
    nearest = np.linalg.norm(points[None] - queries[:, None], axis=-1).min(axis=1)
    fair = (nearest < gap * np.sqrt(theta)) & (np.linalg.norm(shifts, axis=1) < shift * np.sqrt(theta))
    if order == 2:
        fair &= weights @ ~surrounded(points, points, theta, 1, shift, gap) < leak
    return fair
