"""The compiled loops behind `points`: Steps 1 and 2 of Algorithm 1, and the sum of Steps 4 and 6.

With ξ_i = x_i - x, the shift s minimises the convex function

    F(s) = θ log Σ exp((s·ξ_i - |ξ_i|²/2) / θ) + ½ max(|s| - S, 0)²,

whose gradient is the first moment while |s| < S. Only samples near x + s carry weight, but s is not known in advance.
So each query keeps a list of neighbours, solves on it, adds the samples near the new x + s, and stops when none is
missing. The list only grows, so this ends, and it ends at the solution over all samples.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core.jit import jit

loop = jit(fastmath={"reassoc", "contract", "nsz", "arcp"})  # Sums may be reordered, and so vectorised.
finite_loop = jit(fastmath=True)  # Values are assumed finite, so minima can be vectorised too.

NEAREST = 5  # The local spacing is the mean distance to this many samples.
# Below this value of θ/spacing² the weights no longer change, and float64 runs out of precision.
MIN_RELATIVE_THETA = 1e-10
FIRST_CUTOFF = 4.0  # The first solve uses this low cutoff, since it only has to say where to search.
SLACK = 1.0  # Samples are gathered this far past the cutoff, so that a small step needs no new search.


@finite_loop
def _box_distance(boxes: np.ndarray, node: int, centre: np.ndarray) -> float:
    total = 0.0
    for axis in range(centre.size):
        total += max(boxes[node, 0, axis] - centre[axis], centre[axis] - boxes[node, 1, axis], 0.0) ** 2
    return total


@finite_loop
def _gather(
    tree: tuple, centre: np.ndarray, margin: float, closest: np.ndarray, neighbours: np.ndarray, squares: np.ndarray
) -> tuple[int, float]:
    """Find the samples whose squared distance from `centre` is within `margin` of the least, and the nearest few.

    The result is their number and the squared radius searched. `closest` gets the least squared distances.
    """
    columns, edges, boxes = tree
    first_leaf = edges.size - 1
    closest[:] = 1e300
    reach, count, node = 1e300, 0, 1
    turns = 0  # Each level has one bit, which is set while the farther child of that level is still to be visited.
    while node:
        if _box_distance(boxes, node, centre) <= reach:
            if node < first_leaf:
                right = _box_distance(boxes, 2 * node + 1, centre) < _box_distance(boxes, 2 * node, centre)
                node, turns = 2 * node + right, 2 * turns + 1
                continue
            # Unsigned indices cannot count from the end, which lets these loops run in vector lanes.
            start, free = np.uint64(edges[node - first_leaf]), np.uint64(count)
            size = np.uint64(edges[node - first_leaf + 1]) - start
            for i in range(size):
                squares[free + i] = 0.0
            for axis in range(centre.size):
                origin = centre[axis]
                for i in range(size):
                    squares[free + i] += (columns[axis, start + i] - origin) ** 2
            for i in range(size):
                square = squares[free + i]
                if square > reach:
                    continue
                neighbours[count], squares[count] = start + i, square
                count += 1
                if square < closest[-1]:
                    rank = closest.size - 1
                    while rank and closest[rank - 1] > square:
                        closest[rank] = closest[rank - 1]
                        rank -= 1
                    closest[rank] = square
                    reach = max(closest[0] + margin, closest[-1])
        while node and not turns & 1:
            node, turns = node >> 1, turns >> 1
        if node:
            node, turns = node ^ 1, turns ^ 1
    kept = 0
    for i in range(count):
        neighbours[kept] = neighbours[i]
        kept += squares[i] <= reach
    return kept, reach


@finite_loop
def _decay(x: float) -> float:
    """Compute exp(x) for x ≤ 0, to 1e-13. Unlike the library's function, this one can be vectorised."""
    y, power = max(x, -40.0) / 64, 1.0
    for term in range(11, 0, -1):
        power = 1 + power * y / term
    for _ in range(6):
        power *= power
    return power if x > -40 else 0.0


@finite_loop
def _weigh(near: np.ndarray, count: int, shift: np.ndarray, theta: float, weights: np.ndarray) -> tuple[float, float]:
    """Compute the normalised weights at a shift (Step 2). Return θ log Z and the least |ξ - s|²."""
    for i in range(count):
        weights[i] = 0.0
    length = 0.0
    for axis in range(shift.size):
        row, origin = near[axis], shift[axis]
        length += origin**2
        for i in range(count):
            # The term |s|² is left out, because a long shift would cost precision.
            weights[i] += row[i] * (row[i] - 2 * origin)
    least = weights[0]
    for i in range(count):
        least = min(least, weights[i])
    total = 0.0
    for i in range(count):
        weights[i] = _decay((least - weights[i]) * (0.5 / theta))
        total += weights[i]
    for i in range(count):
        weights[i] *= 1 / total
    return theta * np.log(total) - least / 2, max(least + length, 0.0)


@loop
def _length(vector: np.ndarray) -> float:
    total = 0.0
    for part in vector:
        total += part**2
    return np.sqrt(total)


@loop
def _first_moment(near: np.ndarray, count: int, weights: np.ndarray, moment: np.ndarray) -> None:
    for axis in range(moment.size):
        row, total = near[axis], 0.0
        for i in range(count):
            total += weights[i] * row[i]
        moment[axis] = total


@loop
def _covariance(near: np.ndarray, count: int, weights: np.ndarray, moment: np.ndarray, out: np.ndarray) -> None:
    for a in range(moment.size):
        for b in range(a + 1):
            row_a, row_b, mean_a, mean_b, total = near[a], near[b], moment[a], moment[b], 0.0
            for i in range(count):
                total += weights[i] * (row_a[i] - mean_a) * (row_b[i] - mean_b)
            out[a, b] = total


@loop
def _damped_step(hessian: np.ndarray, damping: float, slope: np.ndarray, factor: np.ndarray, step: np.ndarray) -> None:
    """Solve (hessian + damping) step = -slope by Cholesky. Only the lower triangle is read."""
    for a in range(slope.size):
        rest = -slope[a]
        for b in range(a + 1):
            total = hessian[a, b]
            for c in range(b):
                total -= factor[a, c] * factor[b, c]
            if b < a:
                factor[a, b] = total / factor[b, b]
                rest -= factor[a, b] * step[b]
            else:
                factor[a, a] = np.sqrt(max(total, 1e-14 * hessian[a, a]) + damping)
        step[a] = rest / factor[a, a]
    for a in range(slope.size - 1, -1, -1):
        for b in range(a + 1, slope.size):
            step[a] -= factor[b, a] * step[b]
        step[a] /= factor[a, a]


@loop
def _solve_shift(
    near: np.ndarray,
    count: int,
    theta: float,
    limit: float,
    tolerance: float,
    shift: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
) -> float:
    """Minimise F by damped Newton steps (Step 1). Update `shift` and `weights`, and return the least |ξ - s|²."""
    dims = shift.size
    hessian, factor = scratch[:dims], scratch[dims : 2 * dims]
    moment, gradient, trial = scratch[-3], scratch[-2], scratch[-1]
    objective, least = _weigh(near, count, shift, theta, weights)
    objective += max(_length(shift) - limit, 0.0) ** 2 / 2
    trust_radius = 4 * np.sqrt(theta)
    for _ in range(200):
        _first_moment(near, count, weights, moment)
        length = _length(shift)
        pull = 1 - limit / length if length > limit else 0.0
        for a in range(dims):
            gradient[a] = moment[a] + pull * shift[a]
        size = _length(gradient)
        if size <= tolerance:
            break
        _covariance(near, count, weights, moment, hessian)
        for a in range(dims):
            for b in range(a + 1):
                hessian[a, b] /= theta
                if pull:
                    hessian[a, b] += (a == b) * pull + (1 - pull) * shift[a] * shift[b] / length**2
        rounding = 1e-13 * (theta + least + length**2)
        while True:
            _damped_step(hessian, size / trust_radius, gradient, factor, trial)
            taken = _length(trial)
            for a in range(dims):
                trial[a] += shift[a]
            new_objective, least = _weigh(near, count, trial, theta, weights)
            new_objective += max(_length(trial) - limit, 0.0) ** 2 / 2
            stalled = taken < 1e-14 * (length + np.sqrt(theta))
            if stalled or not new_objective > objective + rounding:
                break
            trust_radius = taken / 2
        objective, trust_radius = new_objective, min(3 * trust_radius, 4 * limit)
        for a in range(dims):
            shift[a] = trial[a]
        if stalled:
            break
    return least


@loop
def weighted_sums(
    tree: tuple,
    values: np.ndarray,
    queries: np.ndarray,
    theta: float,
    shifted: bool,
    d_typ: float,
    free_shift: tuple[float, float],
    cutoff: float,
    out: np.ndarray,
) -> None:
    """Set out[q] = Σ P(x_q, x_i) values[i], over the samples whose weight is at least exp(-cutoff) of the largest.

    `free_shift` is S in kernel widths and in spacings; the larger applies.
    """
    columns = tree[0]
    dims, size = columns.shape
    near, weights = np.empty((dims, size)), np.empty(size)
    members, neighbours, listed_for = np.empty(size, np.int64), np.empty(size, np.int64), np.zeros(size, np.int64)
    shift, centre, closest = np.empty(dims), np.empty(dims), np.empty(min(NEAREST, size))
    scratch = np.empty((2 * dims + 3, dims))
    for q in range(len(queries)):
        query = queries[q]
        shift[:] = 0.0
        count, depth = 0, min(FIRST_CUTOFF, cutoff) if shifted else cutoff
        local_theta, spacing, limit, least = theta, 0.0, 0.0, 0.0
        while True:
            for axis in range(dims):
                centre[axis] = query[axis] + shift[axis]
            hits, reach = _gather(tree, centre, 2 * local_theta * (depth + SLACK), closest, neighbours, weights)
            before = count
            for i in neighbours[:hits]:
                if listed_for[i] != q + 1:
                    listed_for[i], members[count] = q + 1, i
                    count += 1
            for axis in range(dims):
                for i in range(before, count):
                    near[axis, i] = columns[axis, members[i]] - query[axis]
            if not before:
                for square in closest:
                    spacing += np.sqrt(square) / closest.size
                local_theta = max(theta, MIN_RELATIVE_THETA * spacing**2)
                limit = max(free_shift[0] * np.sqrt(local_theta), free_shift[1] * max(d_typ, spacing))
                least = closest[0] + spacing**2
            if not shifted:
                _weigh(near, count, shift, local_theta, weights)
                break

            # At a small θ, F is nearly polyhedral and Newton's method crawls along its edges. So θ is annealed, from a
            # value that is set by how much nearer the new neighbours are than the old ones.
            warmer = (least - closest[0]) / 16
            while warmer > 2 * local_theta:
                _solve_shift(near, count, warmer, limit, 1e-3 * spacing, shift, weights, scratch)
                warmer /= 6
            tolerance = 0.1 * np.exp(-depth) * max(spacing, np.sqrt(local_theta) / 100)
            least = _solve_shift(near, count, local_theta, limit, tolerance, shift, weights, scratch)

            for axis in range(dims):
                centre[axis] -= query[axis] + shift[axis]
            needed = _length(centre) + np.sqrt(least + 2 * local_theta * cutoff)
            if depth == cutoff and (count == before or not needed**2 > reach):
                break
            depth = cutoff
        for k in range(values.shape[1]):
            total = 0.0
            for i in range(count):
                total += weights[i] * values[members[i], k]
            out[q, k] = total
