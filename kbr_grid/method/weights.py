"""The kinetic kernel's weights on a plane or the sphere, for sixteen nearby queries at a time.

Each query has a vector lane, and all share one list of samples. Lengths are in units of σ = √θ. The shifted
Gaussian is `exp(-|ξ|²/2 + shift·ξ)`, and the shift that matches the first moment minimises the convex `log Z`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.method.compiled import jit
from kbr_grid.method.lanes import LANES, double, exp, larger, load, log, single, smaller, some, sqrt, store, where
from kbr_grid.method.tree import Tree

TAIL = 9.5
"""Samples lighter than exp(-TAIL) times the heaviest may be left out."""
MARGIN = 0.7
"""The list reaches this much farther, so that small shifts need no second look at the tree."""
FAR_LUMP = 0.15
"""In the fallback, a node whose spread is below this share of its distance counts as one heavy sample."""

# Rows of `Work.lanes`: the queries' offsets from the group's origin, their north and east vectors, and results.
OFFSET, NORTH, EAST, SHIFT, NEAREST, TOP, STEP, MEAN, TOTAL, LANE_ROWS = 0, 3, 6, 9, 11, 12, 13, 15, 17, 18
# Rows of `Work.pairs` for each listed sample: ξ north, ξ east, -|ξ|²/2 and the weight.
PAIR_ROWS = 4


class Kernel(NamedTuple):
    """The kernel's constants. Lengths other than `sigma` are in units of σ."""

    sigma: float
    order: int
    curvature: float
    """(σ / the sphere's radius)², or 0 on a plane."""
    period_y: float
    period_x: float
    free_shift: float
    """Beyond this length the shift is held back, which gives a finite answer on and outside the hull."""
    gap: float
    """The fallback starts this far from the nearest sample, and has taken over at twice the distance."""
    lump: float
    """A node whose samples lie this close to their centre (root mean square) counts as one heavy sample."""
    warmth: float
    """A kernel much colder than the samples' spacing is solved at this multiple of θ first, and then cooled."""


class Work(NamedTuple):
    """Scratch arrays of one thread."""

    lanes: np.ndarray
    pairs: np.ndarray
    items: np.ndarray
    mass: np.ndarray
    stack: np.ndarray
    origin: np.ndarray
    wide: np.ndarray


@jit
def _gather(tree: Tree, kernel: Kernel, work: Work, reach: Any, far: bool) -> int:
    """List the items within `reach` of a shifted query, or with `far` a summary of all. -1 if the list is too short."""
    size, links, boxes, centres, mass, spread = tree
    lanes, pairs, items, listed_mass, stack, origin, _ = work
    scale, curvature = 1 / kernel.sigma, kernel.curvature
    y, x, z = load(lanes, OFFSET), load(lanes, OFFSET + 1), load(lanes, OFFSET + 2)
    ny, nx, nz = load(lanes, NORTH), load(lanes, NORTH + 1), load(lanes, NORTH + 2)
    ey, ex, ez = load(lanes, EAST), load(lanes, EAST + 1), load(lanes, EAST + 2)
    north, east = load(lanes, SHIFT), load(lanes, SHIFT + 1)
    cy, cx, cz = y + north * ny + east * ey, x + north * nx + east * ex, z + north * nz + east * ez
    limit = where(reach > 0, reach * reach, -1.0)
    wraps_y = min(int(kernel.free_shift / kernel.period_y) + 2, 5) if kernel.period_y else 0
    wraps_x = min(int(kernel.free_shift / kernel.period_x) + 2, 5) if kernel.period_x else 0
    count = 0
    for image in range((2 * wraps_y + 1) * (2 * wraps_x + 1)):
        oy = origin[0] + (image // (2 * wraps_x + 1) - wraps_y) * kernel.period_y * kernel.sigma
        ox = origin[1] + (image % (2 * wraps_x + 1) - wraps_x) * kernel.period_x * kernel.sigma
        oz = origin[2]
        stack[0], depth = 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            dy = larger(larger((boxes[node, 0] - oy) * scale - cy, cy - (boxes[node, 3] - oy) * scale), 0.0)
            dx = larger(larger((boxes[node, 1] - ox) * scale - cx, cx - (boxes[node, 4] - ox) * scale), 0.0)
            dz = larger(larger((boxes[node, 2] - oz) * scale - cz, cz - (boxes[node, 5] - oz) * scale), 0.0)
            square = dy * dy + dx * dx + dz * dz
            inside = square < limit
            if not some(inside):
                continue
            width = spread[size + node] * scale * scale
            start, stop = int(links[node, 0]), int(links[node, 1])
            lumped = stop - start > 8 and width < kernel.lump**2
            if lumped or (far and not some(inside & (square * FAR_LUMP**2 < width))):
                start, stop = size + node, size + node + 1
            elif links[node, 2]:
                stack[depth], stack[depth + 1] = links[node, 2], node + 1
                depth += 2
                continue
            if count + stop - start > items.size:
                return -1
            for item in range(start, stop):
                py, px = single((centres[item, 0] - oy) * scale), single((centres[item, 1] - ox) * scale)
                dy, dx = py - y, px - x
                square, shifted = dy * dy + dx * dx, (py - cy) * (py - cy) + (px - cx) * (px - cx)
                if curvature:  # chords become arcs, and offsets are read in each query's own tangent plane
                    pz = single((centres[item, 2] - oz) * scale)
                    dz = pz - z
                    square, shifted = square + dz * dz, shifted + (pz - cz) * (pz - cz)
                    angle = square * curvature
                    stretch = 1 + angle * (1 / 6 + angle * (1 / 30 + angle * (1 / 140)))
                    square *= 1 + angle * (1 / 12 + angle * (1 / 90 + angle * (1 / 560)))
                    dy, dx = (dy * ny + dx * nx + dz * nz) * stretch, (dy * ey + dx * ex + dz * ez) * stretch
                store(pairs, PAIR_ROWS * count, dy)
                store(pairs, PAIR_ROWS * count + 1, dx)
                store(pairs, PAIR_ROWS * count + 2, square * -0.5)
                items[count], listed_mass[count] = item, mass[item]
                count += some(shifted < limit)
    return count


@jit
def _match_first_moment(kernel: Kernel, work: Work, count: int, warmth: float, active: Any) -> int:
    """Newton's method in a trust region, from the present shift. Returns the number of steps taken."""
    lanes, pairs, mass = work.lanes, work.pairs, work.mass
    north, east = load(lanes, SHIFT), load(lanes, SHIFT + 1)
    zero, cooling = single(0.0), 1 / warmth
    base_north, base_east, lowest, trust = north, east, single(np.inf), single(2.0 * warmth**0.5)
    step_north, step_east = zero, zero
    tolerance = 2e-5 if warmth == 1 else 1e-2
    steps = 0
    while True:
        top = single(-np.inf)
        for i in range(0, PAIR_ROWS * count, PAIR_ROWS):
            exponent = load(pairs, i + 2) + north * load(pairs, i) + east * load(pairs, i + 1)
            store(pairs, i + 3, exponent)
            top = larger(top, exponent)
        total, my, mx, myy, myx, mxx = zero, zero, zero, zero, zero, zero
        for i in range(count):
            y, x = load(pairs, PAIR_ROWS * i), load(pairs, PAIR_ROWS * i + 1)
            weight = exp((load(pairs, PAIR_ROWS * i + 3) - top) * cooling) * mass[i]
            store(pairs, PAIR_ROWS * i + 3, weight)
            wy, wx = weight * y, weight * x
            total, my, mx = total + weight, my + wy, mx + wx
            myy, myx, mxx = myy + wy * y, myx + wy * x, mxx + wx * x
        share = 1 / total
        my, mx = my * share, mx * share

        length = sqrt(north * north + east * east) + 1e-20
        excess = larger(length - kernel.free_shift, 0.0)
        pull, uy, ux = excess / length, north / length, east / length
        radial = where(excess > 0, 1 - pull, 0.0)
        gy, gx = my + pull * north, mx + pull * east
        floor = (myy + mxx) * share * cooling * 1e-6 + 1e-7
        hyy = larger(myy * share - my * my, 0.0) * cooling + pull + radial * uy * uy + floor
        hxx = larger(mxx * share - mx * mx, 0.0) * cooling + pull + radial * ux * ux + floor
        hyx = (myx * share - my * mx) * cooling + radial * uy * ux
        inverse = 1 / larger(hyy * hxx - hyx * hyx, floor * (hyy + hxx) * 0.5)
        newton_north, newton_east = (hyx * gx - hxx * gy) * inverse, (hyx * gy - hyy * gx) * inverse
        decrement = -(gy * newton_north + gx * newton_east) * cooling
        moving = active & (decrement > tolerance + length * length * 1e-9) & (trust > 1e-5)

        if kernel.order == 0 or steps == 60 or not some(moving):
            last = (decrement < 1e-2) & (decrement > 0) & (single(kernel.order) > 0)
            store(lanes, STEP, where(last, newton_north, 0.0))
            store(lanes, STEP + 1, where(last, newton_east, 0.0))
            store(lanes, MEAN, my)
            store(lanes, MEAN + 1, mx)
            store(lanes, SHIFT, north)
            store(lanes, SHIFT + 1, east)
            store(lanes, TOP, top)
            store(lanes, TOTAL, total)
            return steps

        energy = top + warmth * log(total) + 0.5 * excess * excess
        worse = energy > lowest + (length * length + warmth) * 2e-6
        taken = sqrt(step_north * step_north + step_east * step_east)
        trust = where(worse, 0.3 * taken, larger(trust, 2 * taken))
        cut = smaller(trust / (sqrt(newton_north * newton_north + newton_east * newton_east) + 1e-20), 1.0)
        step_north = where(worse, 0.3 * step_north, newton_north * cut)
        step_east = where(worse, 0.3 * step_east, newton_east * cut)
        base_north, base_east = where(worse, base_north, north), where(worse, base_east, east)
        lowest = where(worse, lowest, energy)
        north, east = where(moving, base_north + step_north, north), where(moving, base_east + step_east, east)
        steps += 1


@jit
def _kinetic_weights(tree: Tree, kernel: Kernel, work: Work) -> int:
    """Steps 1 and 2 of Algorithm 1: list the samples that matter, find the shift, and normalise."""
    lanes, pairs = work.lanes, work.pairs
    warmth = kernel.warmth
    listed = single((np.sqrt(2 * TAIL) + MARGIN) * np.sqrt(warmth))
    nearest, count = listed, 0
    for _ in range(2):
        count = _gather(tree, kernel, work, listed, False)
        closest = single(-1e30)
        for i in range(count):
            closest = larger(closest, load(pairs, PAIR_ROWS * i + 2))
        nearest = sqrt(closest * -2.0)
        if not some(nearest > listed):
            break
        listed = larger(listed, 2 * kernel.gap)
    store(lanes, NEAREST, nearest)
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
            count = _gather(tree, kernel, work, listed, False)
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


@jit
def _fallback_weights(tree: Tree, kernel: Kernel, work: Work, wanted: Any) -> int:
    """Weights 1/distance⁴ on all samples: positive, so the estimate stays within the samples' range."""
    store(work.lanes, SHIFT, 0.0)
    store(work.lanes, SHIFT + 1, 0.0)
    count = _gather(tree, kernel, work, where(wanted, single(np.inf), 0.0), True)
    closest, total = single(-np.inf), single(0.0)
    for i in range(count):
        closest = larger(closest, load(work.pairs, PAIR_ROWS * i + 2))
    for i in range(count):
        ratio = (closest - 1e-6) / (load(work.pairs, PAIR_ROWS * i + 2) - 1e-6)
        weight = ratio * ratio * work.mass[i]
        store(work.pairs, PAIR_ROWS * i + 3, weight)
        total += weight
    store(work.lanes, TOTAL, total)
    return count


@jit
def _start_group(tree: Tree, kernel: Kernel, work: Work, queries: np.ndarray, first: int) -> int:
    """Put up to `LANES` queries that lie close together in the lanes, and return how many."""
    lanes, origin, size = work.lanes, work.origin, 1
    while size < min(LANES, len(queries) - first):
        apart = 0.0
        for axis in range(3):
            apart += abs(queries[first + size, axis] - queries[first, axis])
        if apart > 40 * kernel.gap * kernel.sigma:  # float32 offsets would lose digits
            break
        size += 1
    for axis in range(3):
        origin[axis] = queries[first, axis]
        for lane in range(LANES):
            lanes[OFFSET + axis, lane] = (queries[first + min(lane, size - 1), axis] - origin[axis]) / kernel.sigma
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


@jit
def weighted_sums(
    tree: Tree, kernel: Kernel, work: Work, near: np.ndarray, far: np.ndarray, queries: np.ndarray, out: np.ndarray
) -> int:
    """Add to each row of `out` the kernel's mean of `near`, blended in wide gaps into the fallback's mean of `far`.

    Returns how many queries are done: fewer than all if the scratch list needs to grow.
    """
    lanes, pairs, items, wide = work.lanes, work.pairs, work.items, work.wide
    first = 0
    while first < len(queries):
        size = _start_group(tree, kernel, work, queries, first)
        count = _kinetic_weights(tree, kernel, work)
        depth = smaller(larger(load(lanes, NEAREST) / kernel.gap - 1, 0.0), 1.0)
        blend = double(depth * depth * (3 - 2 * depth))
        for part in range(2 if some(depth > 0) else 1):
            if part:
                count = _fallback_weights(tree, kernel, work, depth > 0)
            if count < 0:
                return first
            values, share = (far, blend) if part else (near, 1 - blend)
            for column in range(values.shape[1] if count else 0):
                base, even, odd = values[items[0], column], double(0.0), double(0.0)
                for i in range(1, count):
                    even, odd = odd, even + double(load(pairs, PAIR_ROWS * i + 3)) * (values[items[i], column] - base)
                store(wide, 0, where(share > 0, share * (base + (even + odd) / double(load(lanes, TOTAL))), 0.0))
                for lane in range(size):
                    out[first + lane, column] += wide[0, lane]
        first += size
    return first


@jit
def weights_of_one(tree: Tree, kernel: Kernel, work: Work, query: np.ndarray) -> int:
    """Leave the kernel of a single query in the first lane of `work`, and return the length of its list."""
    _start_group(tree, kernel, work, query, 0)
    return _kinetic_weights(tree, kernel, work)
