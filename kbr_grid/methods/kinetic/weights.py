"""The kinetic kernel's weights on a plane or the sphere, for sixteen nearby queries at a time.

Each query has a vector lane, and all share one list of samples. Lengths are in units of σ = √θ. The shifted
Gaussian is `exp(-|ξ|²/2 + shift·ξ)`, and the shift that matches the first moment minimises the convex `log Z`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.jit import helper, inner
from kbr_grid.core.simd import (
    LANES,
    bits,
    double,
    exp2,
    first_bit,
    greatest,
    larger,
    load,
    load_from,
    log,
    single,
    smaller,
    some,
    sqrt,
    store,
    where,
)
from kbr_grid.core.tree import Tree
from kbr_grid.methods.kinetic import newton

TAIL = 7.0
"""Samples whose weight is below exp(-TAIL) times the largest weight may be left out."""
MARGIN = 0.6
"""The neighbour list reaches this many σ farther, so that a small shift needs no second search of the tree."""
NEGLIGIBLE_CURVATURE = 1e-4
"""Below this curvature a chord of 2σ is within 0.002% of its arc."""
FAR_BLOCK = 0.15
"""In the fallback, a node whose spread is below this fraction of its distance counts as one weighted sample."""

# These are the rows of `Work.lanes`: the queries' offsets from the group's origin, their north and east vectors, and
# the results.
OFFSET, NORTH, EAST, SHIFT, NEAREST, TOP, STEP, MEAN, TOTAL, CLOSEST, LANE_ROWS = 0, 3, 6, 9, 11, 12, 13, 15, 17, 18, 19
# `Work.pairs` has four rows for each listed sample: ξ north, ξ east, |ξ|² and the weight.
PAIR_ROWS = 4
ONE = np.uint64(1)  # Unsigned indices avoid numba's test for negative ones.


class Kernel(NamedTuple):
    """The kernel's constants. Lengths other than `sigma` are in units of σ."""

    sigma: float
    order: int
    curvature: float
    """The value of (σ / the sphere's radius)², or 0 on a plane."""
    period_y: float
    period_x: float
    free_shift: float
    """A shift beyond this length is penalised, which gives a finite answer on and outside the convex hull."""
    gap: float
    """The fallback starts this far from the nearest sample, and has taken over at twice the distance."""
    block_radius: float
    """A node whose samples lie this close to their centre (root mean square) counts as one weighted sample."""
    warmth: float
    """A kernel much narrower than the sample spacing is solved at this multiple of θ first, and then annealed."""
    apart: float
    """The typical sample spacing, d_typ."""


class Work(NamedTuple):
    """Scratch arrays of one thread."""

    lanes: np.ndarray
    pairs: np.ndarray
    items: np.ndarray
    counts: np.ndarray
    stack: np.ndarray
    origin: np.ndarray
    wide: np.ndarray


@helper
def _candidates(
    tree: Tree, kernel: Kernel, work: Work, origin: Any, centres: Any, limit: Any, far: bool, count: int
) -> int:
    """Append the items that may lie within √limit of a centre. Return the list's length, or -1 if it is full."""
    size, links, boxes, _, _, spread, axes = tree
    items, stack, scale = work.items, work.stack, 1 / kernel.sigma
    (oy, ox, oz), (cy, cx, cz), used = origin, centres, limit > 0
    high_y, low_y = greatest(where(used, cy, -np.inf)), -greatest(where(used, -cy, -np.inf))
    high_x, low_x = greatest(where(used, cx, -np.inf)), -greatest(where(used, -cx, -np.inf))
    high_z, low_z = greatest(where(used, cz, -np.inf)), -greatest(where(used, -cz, -np.inf))
    widest = greatest(limit)
    stack[0], depth = 0, np.uint64(1)
    while depth:
        depth -= ONE
        node = stack[depth]
        dy = larger(larger((boxes[node, 0] - oy) * scale - cy, cy - (boxes[node, 3] - oy) * scale), 0.0)
        dx = larger(larger((boxes[node, 1] - ox) * scale - cx, cx - (boxes[node, 4] - ox) * scale), 0.0)
        dz = larger(larger((boxes[node, 2] - oz) * scale - cz, cz - (boxes[node, 5] - oz) * scale), 0.0)
        square = dy * dy + dx * dx + dz * dz
        inside = square < limit
        if not some(inside):
            continue
        start, stop, node_item = np.int64(links[node, 0]), np.int64(links[node, 1]), np.uint64(size) + node
        width = spread[node_item] * scale * scale
        as_block = (stop - start > 8) & (width < kernel.block_radius**2)
        if as_block or (far and not some(inside & (square * FAR_BLOCK**2 < width))):
            if count == items.size:
                return -1
            items[count] = node_item
            count += 1
        elif links[node, 2]:
            stack[depth], stack[depth + ONE] = links[node, 2], node + ONE
            depth += ONE + ONE
        elif count + stop - start > items.size:
            return -1
        else:
            # Here the lanes hold samples, which are tested against the bounding box of the centres.
            for first in range(start, stop, LANES):
                y = single((load_from(axes, first) - oy) * scale)
                x = single((load_from(axes, axes.shape[1] + first) - ox) * scale)
                z = single((load_from(axes, 2 * axes.shape[1] + first) - oz) * scale)
                dy, dx = larger(larger(y - high_y, low_y - y), 0.0), larger(larger(x - high_x, low_x - x), 0.0)
                dz = larger(larger(z - high_z, low_z - z), 0.0)
                near = bits(dy * dy + dx * dx + dz * dz < widest) & ((1 << min(int(stop) - first, LANES)) - 1)
                while near:
                    items[np.uint64(count)] = first + first_bit(near)
                    count += 1
                    near &= near - 1
    return count


@helper
def _gather(tree: Tree, kernel: Kernel, work: Work, reach: Any, far: bool) -> int:
    """List the items within `reach` of a shifted query, or with `far` a coarse summary of all samples.

    The result is the list's length, or -1 if the list is full.
    """
    lanes, pairs, items, counts, _, origin, _ = work
    centres, scale, curvature = tree.centres, 1 / kernel.sigma, kernel.curvature
    y, x, z = load(lanes, OFFSET), load(lanes, OFFSET + 1), load(lanes, OFFSET + 2)
    ny, nx, nz = load(lanes, NORTH), load(lanes, NORTH + 1), load(lanes, NORTH + 2)
    ey, ex = load(lanes, EAST), load(lanes, EAST + 1)
    north, east = load(lanes, SHIFT), load(lanes, SHIFT + 1)
    shifted = y + north * ny + east * ey, x + north * nx + east * ex, z + north * nz
    limit = where(reach > 0, reach * reach, -1.0)
    wraps_y = min(int(kernel.free_shift / kernel.period_y) + 2, 5) if kernel.period_y else 0
    wraps_x = min(int(kernel.free_shift / kernel.period_x) + 2, 5) if kernel.period_x else 0
    count, closest = 0, single(1e30)
    for image in range((2 * wraps_y + 1) * (2 * wraps_x + 1)):
        oy = origin[0] + (image // (2 * wraps_x + 1) - wraps_y) * kernel.period_y * kernel.sigma
        ox = origin[1] + (image % (2 * wraps_x + 1) - wraps_x) * kernel.period_x * kernel.sigma
        oz, first = origin[2], count
        count = _candidates(tree, kernel, work, (oy, ox, oz), shifted, limit, far, np.int64(count))
        if count < 0:
            return count
        for i in range(first, count):
            item = items[np.uint64(i)]
            dy, dx = (centres[item, 0] - oy) * scale - y, (centres[item, 1] - ox) * scale - x
            square = dy * dy + dx * dx
            if curvature:  # Offsets are measured in each query's own tangent plane.
                dz = (centres[item, 2] - oz) * scale - z
                dy, dx, square = dy * ny + dx * nx + dz * nz, dy * ey + dx * ex, square + dz * dz
                if curvature > NEGLIGIBLE_CURVATURE:  # These series convert chords to arcs.
                    angle = square * curvature
                    stretch = 1 + angle * (1 / 6 + angle * (1 / 30 + angle * (1 / 140)))
                    dy, dx = dy * stretch, dx * stretch
                    square *= 1 + angle * (1 / 12 + angle * (1 / 90 + angle * (1 / 560)))
            store(pairs, PAIR_ROWS * i, dy)
            store(pairs, PAIR_ROWS * i + 1, dx)
            store(pairs, PAIR_ROWS * i + 2, square)
            closest = smaller(closest, square)
            counts[np.uint64(i)] = tree.counts[item]
    store(lanes, CLOSEST, closest)
    return count


@helper
def _match_first_moment(kernel: Kernel, work: Work, count: int, warmth: float, active: Any) -> int:
    """Solve for the shift by Newton's method in a trust region, and return the number of steps taken."""
    lanes, pairs, counts = work.lanes, work.pairs, work.counts
    north, east = load(lanes, SHIFT), load(lanes, SHIFT + 1)
    zero, cooling, level = single(0.0), np.float32(1 / warmth), load(lanes, TOP)
    binary = np.float32(cooling / np.log(2))
    base, step, lowest, trust = (north, east), (zero, zero), single(np.inf), single(2.0 * warmth**0.5)
    # A kernel that covers few samples is less Gaussian, and needs a tighter tolerance.
    tolerance = 3e-2 if warmth > 1 else 3e-3 if kernel.gap <= 3 else 3e-4
    steps = retries = 0
    while True:
        # `level` only keeps the exponentials in range, so a guess at the largest exponent saves a pass.
        top, total, my, mx, myy, myx, mxx = single(-np.inf), zero, zero, zero, zero, zero, zero
        offset, decay, tilt_north, tilt_east = level * -binary, single(-0.5 * binary), north * binary, east * binary
        for i in range(count):
            y, x = load(pairs, PAIR_ROWS * i), load(pairs, PAIR_ROWS * i + 1)
            exponent = offset + decay * load(pairs, PAIR_ROWS * i + 2) + tilt_north * y + tilt_east * x
            top = larger(top, exponent)
            weight = exp2(exponent) * counts[np.uint64(i)]
            store(pairs, PAIR_ROWS * i + 3, weight)
            wy, wx = weight * y, weight * x
            total, my, mx = total + weight, my + wy, mx + wx
            myy, myx, mxx = myy + wy * y, myx + wy * x, mxx + wx * x
        out_of_range, top = (top > 36) | (top < -36), level + top * (1 / binary)
        if some(active & out_of_range) and retries < 100:
            level, retries = top, retries + 1
            continue
        normaliser = 1 / total
        my, mx = my * normaliser, mx * normaliser

        mean, squares, length = (
            (my, mx),
            (myy * normaliser, myx * normaliser, mxx * normaliser),
            north * north + east * east,
        )
        full, decrement, penalty, _ = newton.full_step((north, east), mean, mean, squares, kernel.free_shift, cooling)
        moving = active & (decrement > tolerance + length * 1e-9) & (trust > 1e-5)

        if kernel.order == 0 or steps == 60 or not some(moving):
            last = (decrement < 3e-2) & (decrement > 0) & (single(kernel.order) > 0)
            store(lanes, STEP, where(last, full[0], 0.0))
            store(lanes, STEP + 1, where(last, full[1], 0.0))
            store(lanes, MEAN, my)
            store(lanes, MEAN + 1, mx)
            store(lanes, SHIFT, north)
            store(lanes, SHIFT + 1, east)
            store(lanes, TOP, top)
            store(lanes, TOTAL, total)
            return steps

        energy = level + warmth * log(total) + penalty
        worse = energy > lowest + length * 2e-6 + warmth * 1e-5
        base, step, trust = newton.trusted_step((north, east), full, worse, base, step, trust, np.inf)
        lowest = where(worse, lowest, energy)
        north, east = where(moving, base[0] + step[0], north), where(moving, base[1] + step[1], east)
        level, steps = top, steps + 1


@helper
def _kinetic_weights(tree: Tree, kernel: Kernel, work: Work) -> int:
    """List the relevant samples, solve for the shift and sum the weights (Steps 1 and 2 of Algorithm 1)."""
    lanes, pairs = work.lanes, work.pairs
    warmth = kernel.warmth
    listed = single((np.sqrt(2 * TAIL) + MARGIN) * np.sqrt(warmth))
    nearest, count = listed, 0
    for _ in range(2):
        count = _gather(tree, kernel, work, listed, np.bool_(False))
        nearest = sqrt(load(lanes, CLOSEST))
        if count < 0 or not some(nearest > listed):
            break
        listed = larger(listed, 2 * kernel.gap)
    store(lanes, NEAREST, nearest)
    store(lanes, TOP, nearest * nearest * -0.5)
    active = nearest < 2 * kernel.gap
    if count <= 0 or not some(active):
        return min(count, 0)

    listed_north, listed_east = single(0.0), single(0.0)
    rounds = 0
    while True:
        steps = _match_first_moment(kernel, work, count, warmth, active)
        north, east = load(lanes, SHIFT), load(lanes, SHIFT + 1)
        needed = sqrt(larger(north * north + east * east - 2 * load(lanes, TOP), 0.0) + 2 * TAIL * warmth)
        dy, dx = north - listed_north, east - listed_east
        if rounds < 8 and (steps or not rounds) and some(active & (sqrt(dy * dy + dx * dx) + needed > listed)):
            listed, listed_north, listed_east = where(active, needed + MARGIN * np.sqrt(warmth), 0.0), north, east
            count = _gather(tree, kernel, work, listed, np.bool_(False))
            if count < 0:
                return count
            rounds += 1
        elif warmth > 1:
            warmth, rounds = max(warmth / 4, 1.0), 0
        else:
            break

    # The last Newton step is small, so it is applied to the weights directly, to first order.
    step_north, step_east = load(lanes, STEP), load(lanes, STEP + 1)
    level = 1 - step_north * load(lanes, MEAN) - step_east * load(lanes, MEAN + 1)
    total = single(1e-30)
    for i in range(0, PAIR_ROWS * count, PAIR_ROWS):
        weight = load(pairs, i + 3) * larger(level + step_north * load(pairs, i) + step_east * load(pairs, i + 1), 0.0)
        store(pairs, i + 3, weight)
        total += weight
    store(lanes, TOTAL, total)
    return count


@helper
def _fallback_weights(tree: Tree, kernel: Kernel, work: Work, wanted: Any) -> int:
    """Weight all samples by 1/distance⁴. The weights are positive, so the estimate stays in the samples' range."""
    store(work.lanes, SHIFT, 0.0)
    store(work.lanes, SHIFT + 1, 0.0)
    count = _gather(tree, kernel, work, where(wanted, single(np.inf), 0.0), np.bool_(True))
    closest, total = load(work.lanes, CLOSEST), single(0.0)
    for i in range(count):
        ratio = (closest + 1e-6) / (load(work.pairs, PAIR_ROWS * i + 2) + 1e-6)
        weight = ratio * ratio * work.counts[i]
        store(work.pairs, PAIR_ROWS * i + 3, weight)
        total += weight
    store(work.lanes, TOTAL, total)
    return count


@helper
def _start_group(tree: Tree, kernel: Kernel, work: Work, queries: np.ndarray, first: int) -> int:
    """Load up to `LANES` queries that lie close together into the lanes, and return their number."""
    lanes, origin, size, scale = work.lanes, work.origin, 1, 1 / kernel.sigma
    while size < min(LANES, len(queries) - first):
        distance = 0.0
        for axis in range(3):
            distance += abs(queries[first + size, axis] - queries[first, axis])
        if distance > 40 * kernel.gap * kernel.sigma:  # Larger offsets would lose precision in float32.
            break
        size += 1
    for axis in range(3):
        origin[axis] = queries[first, axis]
        for lane in range(LANES):
            lanes[OFFSET + axis, lane] = (queries[first + min(lane, size - 1), axis] - origin[axis]) * scale
    for row in range(NORTH, NEAREST):
        store(lanes, row, 1.0 if row in (NORTH, EAST + 1) else 0.0)
    if kernel.curvature:
        radius = kernel.curvature**0.5
        x = (load(lanes, OFFSET) + origin[0] / kernel.sigma) * radius
        y = (load(lanes, OFFSET + 1) + origin[1] / kernel.sigma) * radius
        z = (load(lanes, OFFSET + 2) + origin[2] / kernel.sigma) * radius
        ring = sqrt(x * x + y * y)
        cosine, sine = where(ring > 1e-12, x / ring, 1.0), where(ring > 1e-12, y / ring, 0.0)
        store(lanes, NORTH, -z * cosine)
        store(lanes, NORTH + 1, -z * sine)
        store(lanes, NORTH + 2, ring)
        store(lanes, EAST, -sine)
        store(lanes, EAST + 1, cosine)
    for axis, period in enumerate((kernel.period_y * kernel.sigma, kernel.period_x * kernel.sigma)):
        if period:
            origin[axis] -= period * np.rint((origin[axis] - tree.centres[tree.size, axis]) / period)
    return size


@inner
def weighted_sums(
    tree: Tree,
    kernel: Kernel,
    work: Work,
    near: np.ndarray,
    far: np.ndarray,
    queries: np.ndarray,
    out: np.ndarray,
    in_gap: np.ndarray,
) -> int:
    """Add to each row of `out` the kernel's mean of `near`, blended in wide gaps into the fallback's mean of `far`.

    `in_gap` is set where the fallback has some weight or the shift is penalised. The result is the number of queries
    that are done, which is less than all of them if the scratch list needs to grow.
    """
    lanes, pairs, items, wide = work.lanes, work.pairs, work.items, work.wide
    first = 0
    while first < len(queries):
        size = _start_group(tree, kernel, work, queries, np.int64(first))
        count = _kinetic_weights(tree, kernel, work)
        for lane in range(size):
            shift = np.sqrt(lanes[SHIFT, lane] ** 2 + lanes[SHIFT + 1, lane] ** 2)
            in_gap[first + lane] = lanes[NEAREST, lane] > kernel.gap or shift > kernel.free_shift
        depth = smaller(larger(load(lanes, NEAREST) / kernel.gap - 1, 0.0), 1.0)
        blend = double(depth * depth * (3 - 2 * depth))
        for part in range(2 if some(depth > 0) else 1):
            if part:
                count = _fallback_weights(tree, kernel, work, depth > 0)
            if count < 0:
                return first
            values, part_weight = (far, blend) if part else (near, 1 - blend)
            for column in range(values.shape[1] if count else 0):
                base, even, odd = values[items[0], column], double(0.0), double(0.0)
                for i in range(1, count):
                    even, odd = (
                        odd,
                        even + double(load(pairs, PAIR_ROWS * i + 3)) * (values[items[np.uint64(i)], column] - base),
                    )
                store(
                    wide,
                    0,
                    where(part_weight > 0, part_weight * (base + (even + odd) / double(load(lanes, TOTAL))), 0.0),
                )
                for lane in range(size):
                    out[first + lane, column] += wide[0, lane]
        first += size
    return first


@inner
def weights_of_one(tree: Tree, kernel: Kernel, work: Work, query: np.ndarray) -> int:
    """Compute one query's weights in the first lane of `work`, and return the length of its neighbour list."""
    _start_group(tree, kernel, work, query, np.int64(0))
    return _kinetic_weights(tree, kernel, work)
