"""The kinetic kernel's weights on a grid with 1-D coordinates, where the samples are an image.

There the shifted Gaussian is a factor for the row times one for the column, so a sum is contiguous multiply-adds with
no search for neighbours. Each cell starts from the shift of the one before it, and mostly needs a single sum. Lengths
are in units of σ. On the sphere the meridians' convergence is kept to first order.

A cell that cannot be solved in this way, such as one in a wide gap or near a pole, is left to `weights.py`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import simd
from kbr_grid.core.jit import inlined, inner
from kbr_grid.core.simd import (
    LANES,
    bits,
    exp2,
    first_bit,
    larger,
    load,
    load_from,
    log,
    single,
    smaller,
    sqrt,
    store,
    store_from,
    summed,
    where,
)
from kbr_grid.methods.kinetic import newton
from kbr_grid.methods.kinetic.weights import TAIL, Kernel

BEND = 0.07
"""The first-order treatment of the sphere is used where the bend, σ·tan(latitude)/radius, is below this."""
CURVATURE = 2e-3
"""The separable kernel is used only if (σ/radius)² is at most this."""
MAX_NEWTON_STEPS = 24
BINS = 4
"""An axis's look-up table has this many entries for each cell."""
RUN = 48
"""Each vector lane works through a run of this many consecutive cells."""
MAX_REACH = 13
"""A window reaches fewer than this many σ, because float32 weights could otherwise overflow."""
LOG2_E = np.float32(1 / np.log(2))

# These are the rows of `_Work.state`. TILT is the bend at the cell, and LAST is the remaining Newton step with its
# constant term.
AT, SHIFT, BASE, STEP, MOVED, LAST, INVERSE, SPAN, SUMS = 0, 2, 4, 6, 8, 10, 13, 16, 20
LOWEST, TRUST, REACH, STEPS, TILT, SHRINK, STATE_ROWS = range(26, 33)
# These are the rows of `_Work.places`: the cell, the end of its run, its row and column, and its window's flat start,
# first column, number of rows and number of vectors per row.
CELL, STOP, ROW, COLUMN, CORNER, LEFT, HEIGHT, BLOCKS, PLACE_ROWS = range(9)
BLOCK_VECTORS = 5


class Axis(NamedTuple):
    """Ascending coordinates, with a table from a coordinate to its index."""

    at: np.ndarray
    """The coordinates, padded for vector loads."""
    below: np.ndarray
    """The number of coordinates below the start of each of the equally wide bins."""
    per_unit: float
    crop: tuple[float, float]
    """The image is cut off at these two coordinates, counted from the first."""
    tile: tuple[float, float]
    """The image holds every sample within `Image.halo` of this interval."""

    @classmethod
    def of(cls, at: np.ndarray, crop: np.ndarray, tile: np.ndarray) -> Axis:
        # On an even axis every cell has the same place in its bins, so that windows do not depend on the origin.
        per_unit = BINS * (at.size - 1) / (at[-1] - at[0]) if at.size > 1 else 1.0
        below = np.searchsorted(at, at[0] + (np.arange(BINS * at.size + 2) - 0.01) / per_unit)
        (low, high), (first, last) = crop - at[0], tile - at[0]
        return cls(np.concatenate([at, np.full(LANES, at[-1])]), below, per_unit, (low, high), (first, last))


class Image(NamedTuple):
    """The positions of the samples, as a mask on a grid with 1-D coordinates."""

    y: Axis
    x: Axis
    shrink: np.ndarray
    """The true length of a unit of x in each row."""
    bend: np.ndarray
    """The value of σ·tan(latitude)/radius in each row, or 0 on a plane."""
    seen: np.ndarray
    """A float32 mask that is 1 at the samples, with at least `LANES` empty columns after the last."""
    suits: np.ndarray
    """A mask of the cells that have a sample nearer than the fallback's gap, and a bend within `BEND`."""
    halo: float
    run: int
    """The length of a run. It is 1 if warm starts are not allowed, since they change the result by about 1e-4."""
    usual: float
    """The typical sum of the Gaussian over the samples."""


class _Work(NamedTuple):
    """Scratch arrays for the sixteen cells that are being solved."""

    state: np.ndarray
    places: np.ndarray
    down: np.ndarray
    """Each lane's row factors, multiplied by 1, y and y²."""
    across: np.ndarray
    """The column factors and sums, as `BLOCK_VECTORS` vectors for each block of columns and each lane."""


@inlined
def _next_cell(image: Image, work: _Work, rows: Any, columns: Any, lane: int) -> bool:
    """Move a lane to the next suitable cell of its run, and tell whether there is one."""
    state, places, y, x = work.state, work.places, image.y.at, image.x.at
    for cell in range(np.uint64(places[CELL, lane] + 1), np.uint64(places[STOP, lane])):
        row, column = np.uint64(rows[cell]), np.uint64(columns[cell])
        if rows[cell] | columns[cell] >= 0 and image.suits[row, column]:
            state[MOVED, lane] = y[row] - y[np.uint64(places[ROW, lane])]
            state[MOVED + 1, lane] = (x[column] - x[np.uint64(places[COLUMN, lane])]) * image.shrink[row]
            state[AT, lane], state[AT + 1, lane] = y[row] - y[0], x[column] - x[0]
            state[TILT, lane], state[SHRINK, lane], state[STEPS, lane] = image.bend[row], image.shrink[row], 0
            places[CELL, lane], places[ROW, lane], places[COLUMN, lane] = cell, row, column
            return True
    return False


@inlined
def _warm_start(kernel: Kernel, state: np.ndarray) -> None:
    """Start Newton's method in the lanes that have a new cell, from the last cell's shift and Hessian."""
    new, dy, dx = load(state, STEPS) < 0.5, load(state, MOVED), load(state, MOVED + 1)
    north, east, slant = load(state, SHIFT), load(state, SHIFT + 1), load(state, INVERSE + 1)
    up, along = (load(state, INVERSE) - 1) * dy + slant * dx, slant * dy + (load(state, INVERSE + 2) - 1) * dx
    small = up * up + along * along < 1
    near = (dy * dy + dx * dx < 2.0 * kernel.order) & (north * north + east * east < 6)
    store(state, SHIFT, where(new, where(near, north + where(small, up, 0.0), 0.0), north))
    store(state, SHIFT + 1, where(new, where(near, east + where(small, along, 0.0), 0.0), east))
    for row, value in ((STEP, 0.0), (STEP + 1, 0.0), (LOWEST, np.inf), (TRUST, 2.0), (REACH, np.sqrt(2 * TAIL))):
        store(state, row, where(new, value, load(state, row)))


@inlined
def _span(axis: Axis, middle: Any, reach: Any, halo: Any, state: np.ndarray, row: int) -> Any:
    """Store the bins at which each lane's window starts and stops, and flag the windows inside the image."""
    last = axis.below.size - 1.0
    store(state, row, smaller(larger((middle - reach) * axis.per_unit, 0.0), last))
    store(state, row + 1, smaller(larger((middle + reach) * axis.per_unit + 1, 0.0), last))
    low, high = larger(axis.tile[0] - halo, axis.crop[0]), smaller(axis.tile[1] + halo, axis.crop[1])
    return (middle - reach > low) & (middle + reach < high)


@inlined
def _place_windows(image: Image, state: np.ndarray) -> int:
    """Centre each lane's window on its shifted cell, and return a bit mask of those inside the image."""
    reach, widen = load(state, REACH), 1 / load(state, SHRINK)
    y, x = load(state, AT) + load(state, SHIFT), load(state, AT + 1) + load(state, SHIFT + 1) * widen
    # This is the factor in the window's row that is nearest to the equator.
    narrowest = widen / (1 + larger(load(state, TILT), -load(state, TILT)) * reach)
    inside = _span(image.y, y, reach, single(image.halo), state, np.int64(SPAN))
    return bits(inside & _span(image.x, x, reach * widen, image.halo * narrowest, state, np.int64(SPAN + 2)))


@inlined
def _compute_row_factors(image: Image, work: _Work, lane: int) -> None:
    """Convert a lane's window to indices, and compute the Gaussian's factor for each of its rows."""
    state, places, down, _ = work
    top, bottom = image.y.below[np.uint32(state[SPAN, lane])], image.y.below[np.uint32(state[SPAN + 1, lane])]
    left, right = image.x.below[np.uint32(state[SPAN + 2, lane])], image.x.below[np.uint32(state[SPAN + 3, lane])]
    places[CORNER, lane], places[LEFT, lane] = top * image.seen.shape[1] + left, left
    places[HEIGHT, lane], places[BLOCKS, lane] = bottom - top, (right - left + LANES - 1) // LANES
    here, north, i = image.y.at[np.uint64(places[ROW, lane])], state[SHIFT, lane], 0
    while i < bottom - top:
        y, first = single(load_from(image.y.at, top + i) - here), 3 * lane * down.shape[2] + i
        factor = exp2(y * (north * LOG2_E - y * (LOG2_E / 2)))
        store_from(down, first, factor)
        store_from(down, first + down.shape[2], factor * y)
        store_from(down, first + 2 * down.shape[2], factor * y * y)
        i += LANES


@inlined
def _compute_column_factors(image: Image, work: _Work, lane: int) -> None:
    """Compute the offset and the Gaussian's factor for each column of a lane's window."""
    state, places, _, across = work
    east, bend = state[SHIFT + 1, lane], state[TILT, lane]
    here, shrink = image.x.at[np.uint64(places[COLUMN, lane])], state[SHRINK, lane]
    cooling = (np.float32(1) - bend * state[SHIFT, lane]) * np.float32(LOG2_E / 2)
    for block in range(places[BLOCKS, lane]):
        x = single(load_from(image.x.at, places[LEFT, lane] + LANES * block) - here) * shrink
        slot = BLOCK_VECTORS * (LANES * block + lane)
        store(across, slot, x)
        store(across, slot + 1, exp2(x * (east * LOG2_E - x * cooling)))
        # On the sphere, a weight has the further factor 1 + y times this value.
        store(across, slot + 2, x * bend * (x * 0.5 - east))


@inlined
def _sum_moments(image: Image, work: _Work, lane: int) -> None:
    """Sum 1, y, x, y², yx and x² under the shifted Gaussian, and keep the sums down each column."""
    state, places, down, across = work
    total = my = mx = myy = myx = mxx = single(0.0)
    for block in range(places[BLOCKS, lane]):
        plain = first = second = single(0.0)
        for i in range(np.uint64(places[HEIGHT, lane])):
            seen = load_from(image.seen, places[CORNER, lane] + LANES * block + np.int64(i) * image.seen.shape[1])
            plain, first = plain + seen * down[lane, 0, i], first + seen * down[lane, 1, i]
            second += seen * down[lane, 2, i]
        slot = BLOCK_VECTORS * (LANES * block + lane)
        x, factor, lean = load(across, slot), load(across, slot + 1), load(across, slot + 2)
        weight, moment = factor * (plain + lean * first), factor * (first + lean * second)
        total, my, mx = total + weight, my + moment, mx + weight * x
        myy, myx, mxx = myy + factor * second, myx + moment * x, mxx + weight * x * x
        store(across, slot + 3, plain)
        store(across, slot + 4, first)
    state[SUMS, lane], state[SUMS + 1, lane], state[SUMS + 2, lane] = summed(total), summed(my), summed(mx)
    state[SUMS + 3, lane], state[SUMS + 4, lane], state[SUMS + 5, lane] = summed(myy), summed(myx), summed(mxx)


@inlined
def _match_first_moment(image: Image, kernel: Kernel, state: np.ndarray) -> tuple[int, int]:
    """Take one Newton step in every lane. Return bit masks of the lanes that are solved and that are finished."""
    shift, bend = (load(state, SHIFT), load(state, SHIFT + 1)), load(state, TILT)
    total, reach, steps = larger(load(state, SUMS), 1e-30), load(state, REACH), load(state, STEPS) + 1
    normaliser, length = 1 / total, shift[0] * shift[0] + shift[1] * shift[1]
    myy, myx, mxx = (
        load(state, SUMS + 3) * normaliser,
        load(state, SUMS + 4) * normaliser,
        load(state, SUMS + 5) * normaliser,
    )
    mean = load(state, SUMS + 1) * normaliser, load(state, SUMS + 2) * normaliser
    # This is the first moment of the true offsets north and east.
    moment = mean[0] + 0.5 * bend * mxx, mean[1] - bend * myx
    # Where the sum is small, the samples are far from the shifted cell, and so is the tail that may be dropped.
    log_z = log(total)
    needed = 2 * TAIL + larger(2 * (np.log(image.usual) - log_z) + length, 0.0)
    short = needed > reach * reach + 1

    full, decrement, penalty, inverse = newton.full_step(
        shift, moment, mean, (myy, myx, mxx), kernel.free_shift, np.float32(1)
    )
    # A kernel that covers few samples is less Gaussian, and needs a tighter tolerance.
    tolerance = np.inf if kernel.order == 0 else 3e-3 if kernel.gap <= 3 else 5e-4
    done, spread = ~short & (decrement < tolerance), myy + mxx
    energy, lowest = log_z + penalty, load(state, LOWEST)
    worse = energy > lowest + 2e-3  # The allowance covers the change that comes from moving the window.
    before = (load(state, BASE), load(state, BASE + 1)), (load(state, STEP), load(state, STEP + 1))
    base, step, trust = newton.trusted_step(shift, full, worse, before[0], before[1], load(state, TRUST), 2.5)
    on = ~short & ~done
    last = full[0] * min(kernel.order, 1), full[1] * min(kernel.order, 1)
    north = where(on, base[0] + step[0], where(done, shift[0] + last[0], shift[0]))
    east = where(on, base[1] + step[1], where(done, shift[1] + last[1], shift[1]))
    farther = where(length > 1, north * north + east * east - length, 0.0)
    square = where(short, smaller(needed, reach * reach + length + 4) + 0.5, larger(needed + farther, 2 * TAIL))
    for row, value in ((BASE, base[0]), (BASE + 1, base[1]), (STEP, step[0]), (STEP + 1, step[1]), (TRUST, trust)):
        store(state, row, where(on, value, load(state, row)))
    store(state, LOWEST, where(on & ~worse, energy, lowest))
    failed = (steps > MAX_NEWTON_STEPS) | ~(square < MAX_REACH**2)
    for row, value in ((INVERSE, inverse[0]), (INVERSE + 1, inverse[1]), (INVERSE + 2, inverse[2]), (STEPS, steps)):
        store(state, row, value)
    store(state, SHIFT, where(failed, 0.0, north))
    store(state, SHIFT + 1, where(failed, 0.0, east))
    store(state, REACH, where(failed, 1.0, sqrt(square)))
    store(state, LAST, last[0])
    store(state, LAST + 1, last[1])
    store(state, LAST + 2, 1 - last[0] * mean[0] - last[1] * mean[1])
    return bits(done & (bend * bend * spread * spread * spread < 8 * BEND**2)), bits(done | failed)


@inlined
def _weighted_sums(image: Image, values: np.ndarray, work: _Work, lane: int, out: np.ndarray) -> None:
    """Average each slice under a lane's kernel. The last Newton step is applied to the weights, to first order."""
    state, places, down, across = work
    blocks, width, total = places[BLOCKS, lane], image.seen.shape[1], single(0.0)
    for block in range(blocks):
        slot = BLOCK_VECTORS * (LANES * block + lane)
        flat = load(across, slot + 1) * (state[LAST + 2, lane] + state[LAST + 1, lane] * load(across, slot))
        sloped = load(across, slot + 1) * (state[LAST, lane] + load(across, slot + 2))
        total += flat * load(across, slot + 3) + sloped * load(across, slot + 4)
        store(across, slot, flat)
        store(across, slot + 1, sloped)
    normaliser = np.float32(1) / summed(total)
    cell, height = np.uint64(places[CELL, lane]), np.uint64(places[HEIGHT, lane])
    # Two slices are summed at a time, so that a multiply-add need not wait for the previous one.
    for index in range(0, len(values) - 1, 2):
        total = other = single(0.0)
        for block in range(blocks):
            start, slot = (
                index * image.seen.size + places[CORNER, lane] + LANES * block,
                BLOCK_VECTORS * (LANES * block + lane),
            )
            plain = first = other_plain = other_first = single(0.0)
            for i in range(height):
                value = load_from(values, start + np.int64(i) * width)
                plain, first = plain + value * down[lane, 0, i], first + value * down[lane, 1, i]
                value = load_from(values, start + image.seen.size + np.int64(i) * width)
                other_plain, other_first = (
                    other_plain + value * down[lane, 0, i],
                    other_first + value * down[lane, 1, i],
                )
            total += plain * load(across, slot) + first * load(across, slot + 1)
            other += other_plain * load(across, slot) + other_first * load(across, slot + 1)
        out[cell, index], out[cell, index + 1] = summed(total) * normaliser, summed(other) * normaliser
    if len(values) & 1:
        total, index = single(0.0), len(values) - 1
        for block in range(blocks):
            start, slot = (
                index * image.seen.size + places[CORNER, lane] + LANES * block,
                BLOCK_VECTORS * (LANES * block + lane),
            )
            plain = first = single(0.0)
            for i in range(height):
                value = load_from(values, start + np.int64(i) * width)
                plain, first = plain + value * down[lane, 0, i], first + value * down[lane, 1, i]
            total += plain * load(across, slot) + first * load(across, slot + 1)
        out[cell, index] = summed(total) * normaliser


@inner
def _smooth(image: Image, kernel: Kernel, values: np.ndarray, work: _Work, rows: Any, columns: Any, out: Any) -> None:
    """Solve the cells, one run per lane. Each stage is done for all lanes in turn, to keep the pipeline full."""
    state, places = work.state, work.places
    waiting, busy, finished = 0, 0, 2**LANES - 1
    while True:
        while finished:
            lane = first_bit(finished)
            has_cell = _next_cell(image, work, rows, columns, lane)
            if has_cell or waiting == rows.size:
                finished, busy = finished & finished - 1, busy & ~(1 << lane) | has_cell << lane
            else:
                places[CELL, lane], waiting = waiting - 1, min(waiting + image.run, rows.size)
                # An infinite shift prevents a warm start, so that the runs are independent.
                places[STOP, lane], state[SHIFT, lane] = waiting, np.inf
        if not busy:
            return
        _warm_start(kernel, state)
        active = busy & _place_windows(image, state)
        for lane in range(LANES):
            if active >> lane & 1:
                _compute_row_factors(image, work, np.int64(lane))
            else:
                state[STEPS, lane] = MAX_NEWTON_STEPS + 1  # The lane's sums are stale, so it is marked as failed.
        for lane in range(LANES):
            if active >> lane & 1:
                _compute_column_factors(image, work, np.int64(lane))
        for lane in range(LANES):
            if active >> lane & 1:
                _sum_moments(image, work, np.int64(lane))
        solved, finished = _match_first_moment(image, kernel, state)
        solved, finished = solved & active, (finished | ~active) & busy
        while solved:
            _weighted_sums(image, values, work, first_bit(solved), out)
            solved &= solved - 1


def smooth(image: Image, kernel: Kernel, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Compute Σ P·values with shape (cells, slices). Unsolved cells and those with a negative index get NaN.

    `values` is a stack of arrays like `image.seen`, with 0 at the gaps. Cells in Hilbert order go fastest.
    """
    height, width = image.seen.shape
    work = _Work(
        simd.rows(STATE_ROWS, np.float32),
        np.zeros((PLACE_ROWS, LANES), np.int64),
        np.empty((LANES, 3, (height // LANES + 2) * LANES), np.float32),
        simd.rows(BLOCK_VECTORS * (width + LANES), np.float32, zeroed=False),
    )
    out = np.full((rows.size, len(values)), np.nan)
    _smooth(image, kernel, values, work, rows, columns, out)
    return out
