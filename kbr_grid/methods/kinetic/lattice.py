"""The fast path for a wide kernel (a high θ) on a grid.

The estimate is smooth on the scale of σ, so it is computed on every few rows and columns and interpolated between them.
The cost per cell then hardly grows with θ. Where the estimated interpolation error is too large, a finer lattice takes
over.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.jit import inner

STRIDE = 0.65
"""The nodes' spacing in units of σ."""
WIDTH = 8
"""Interpolation reads this many nodes along each axis."""
TOLERANCE = 7e-4
"""The largest accepted difference between 8-point and 6-point interpolation, as a fraction of the values' scale."""

Evaluate = Callable[[np.ndarray, np.ndarray, slice], np.ndarray]
"""A function from rows and columns in Hilbert order, and a range of slices, to (cells, slices) values."""


def _nodes(size: int, stride: int) -> np.ndarray:
    """Choose node indices up to `stride` apart. They are denser towards both ends, where the shift changes fast."""
    if stride == 1:
        return np.arange(size)
    half = [0]
    while half[-1] < (size - 1) // 2:
        half.append(min(half[-1] + max(1, min(stride, half[-1] // 2)), (size - 1) // 2))
    return np.unique([*half, *(size - 1 - index for index in half)])


@inner
def _lagrange(
    table: np.ndarray, known: np.ndarray, wanted: np.ndarray, first: np.ndarray, width: int, out: np.ndarray
) -> None:
    for i in range(wanted.size):
        base = table[first[i]]
        for j in range(base.size):
            out[i, j] = base[j]
        for k in range(first[i] + 1, first[i] + width):
            weight = 1.0
            for other in range(first[i], first[i] + width):
                if other != k:
                    weight *= (wanted[i] - known[other]) / (known[k] - known[other])
            for j in range(base.size):
                out[i, j] += weight * (table[k, j] - base[j])


def _interpolate(table: np.ndarray, known: np.ndarray, wanted: np.ndarray, width: int) -> np.ndarray:
    """Interpolate along the first axis by the Lagrange polynomial through the `width` nearest nodes."""
    width = min(width, known.size)
    first = np.clip(np.searchsorted(known, wanted, "right") - width // 2, 0, known.size - width)
    flat = np.ascontiguousarray(table).reshape(len(table), -1)
    out = np.empty((wanted.size, flat.shape[1]))
    _lagrange(flat, known, np.array(wanted), first, width, out)
    return out.reshape(-1, *table.shape[1:])


def _interpolation_error(table: np.ndarray, known: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Estimate the error midway after each node, as the difference between 8-point and 6-point interpolation."""
    middle = np.append((known[1:] + known[:-1]) / 2, known[-1])
    error = np.abs(_interpolate(table, known, middle, WIDTH) - _interpolate(table, known, middle, WIDTH - 2))
    return error * (np.diff(nodes, append=nodes[-1]) > 1)[:, None, None]


def _across_box(error: np.ndarray, wide: bool) -> np.ndarray:
    """Take the greater error of each box's two sides, if the boxes are `wide` along the second axis."""
    if wide:
        error[:, :-1] = np.maximum(error[:, :-1], error[:, 1:])
    return error


def _dilate(boxes: np.ndarray) -> np.ndarray:
    """Dilate the marked boxes by one box along the first axis."""
    padded = np.concatenate([boxes[:1], boxes, boxes[-1:]])
    return padded[:-2] | boxes | padded[2:]


def _stencils(boxes: np.ndarray) -> np.ndarray:
    """Flag the nodes along the first axis that interpolation within the marked boxes reads."""
    width = min(WIDTH, len(boxes))
    first = np.clip(np.arange(len(boxes)) + 1 - width // 2, 0, len(boxes) - width)
    before = np.concatenate([np.zeros((1, boxes.shape[1]), np.int32), boxes.cumsum(axis=0, dtype=np.int32)])
    nodes = np.arange(len(boxes))
    return before[np.searchsorted(first, nodes, "right")] > before[np.searchsorted(first, nodes - width, "right")]


class _Task(NamedTuple):
    evaluate: Evaluate
    axes: tuple[np.ndarray, np.ndarray]
    scale: np.ndarray
    fewest: int


def _refine(task: _Task, rows: np.ndarray, columns: np.ndarray, slices: slice, strides: tuple[int, ...]) -> np.ndarray:
    evaluate, (y, x), scale, fewest = task
    if not rows.size:
        return np.empty((0, slices.stop - slices.start))
    if strides[0] * strides[1] < fewest or rows.size < 256:
        return evaluate(rows, columns, slices)
    down, across = _nodes(y.size, strides[0]), _nodes(x.size, strides[1])
    box_rows = (np.searchsorted(down, np.arange(y.size), "right") - 1).take(rows)
    box = box_rows * across.size + (np.searchsorted(across, np.arange(x.size), "right") - 1).take(columns)
    boxes = np.zeros((down.size, across.size), bool)
    boxes.put(box, True)
    skips_rows, skips_columns = down.size < y.size, across.size < x.size
    needed = _stencils(boxes) if skips_rows else boxes
    _, node_rows, node_columns = hilbert.walk(_stencils(needed.T).T if skips_columns else needed)
    if node_rows.size > 0.6 * rows.size:
        return evaluate(rows, columns, slices)

    table = np.full((down.size, across.size, slices.stop - slices.start), np.nan)
    table[node_rows, node_columns] = evaluate(down[node_rows], across[node_columns], slices)
    turned, error = table.swapaxes(0, 1), np.zeros(table.shape)
    if skips_rows:
        error = _across_box(_interpolation_error(table, y[down], down), skips_columns)
    if skips_columns:
        error = np.maximum(
            error, _across_box(_interpolation_error(turned, x[across], across), skips_rows).swapaxes(0, 1)
        )
        table = _interpolate(turned, x[across], x, WIDTH).swapaxes(0, 1)
    if skips_rows:
        table = _interpolate(table, y[down], y, WIDTH)
    unsure = boxes[:, :, None] & ~(error <= TOLERANCE * scale[slices])
    # Neighbouring boxes are refined too, because two interpolations can agree by chance.
    unsure = _dilate(_dilate(unsure).swapaxes(0, 1)).swapaxes(0, 1)

    out = table.reshape(y.size * x.size, -1).take(rows * x.size + columns, axis=0)
    # Slices are refined one by one, so that no slice's result depends on another.
    for k, index in enumerate(range(slices.start, slices.stop)):
        redo = np.flatnonzero(unsure[:, :, k].take(box) | np.isnan(out[:, k]))
        finer = tuple(max(1, stride // 2) for stride in strides)
        out[redo, k] = _refine(task, rows[redo], columns[redo], slice(index, index + 1), finer)[:, 0]
    return out


def at_cells(
    evaluate: Evaluate,
    rows: np.ndarray,
    columns: np.ndarray,
    axes: tuple[np.ndarray, np.ndarray],
    cells_per_sigma: tuple[float, float],
    scale: np.ndarray,
    fewest: int,
) -> np.ndarray:
    """Approximate `evaluate` at the given cells for all slices, whose standard deviations are `scale`.

    A lattice is used if each of its nodes stands for at least `fewest` cells.
    """
    pairs = zip(cells_per_sigma, axes, strict=True)
    strides = tuple(max(1, int(min(STRIDE * cells, axis.size / 12))) for cells, axis in pairs)
    return _refine(_Task(evaluate, axes, scale, fewest), rows, columns, slice(0, scale.size), strides)
