"""The fast path for a hot kernel on a grid.

The estimate is smooth on the scale of σ, so it is computed on every few rows and columns and interpolated between
them. The cost per cell then hardly grows with θ. Wherever the interpolation looks unsure, a finer lattice takes over.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kbr_grid.method import curve

STRIDE = 0.65
"""The nodes' spacing in units of σ."""
WIDTH = 8
"""Interpolation reads this many nodes along each axis."""
TOLERANCE = 7e-4
"""The largest difference between 8-point and 6-point interpolation that is trusted, as a share of the values' scale."""

Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From rows and columns, in Hilbert order, to (cells, slices) values."""


def _nodes(size: int, stride: int) -> np.ndarray:
    """Indices up to `stride` apart. They crowd towards both ends, where the shift changes fast."""
    half = [0]
    while half[-1] < (size - 1) // 2:
        half.append(min(half[-1] + max(1, min(stride, half[-1] // 2)), (size - 1) // 2))
    return np.unique([*half, *(size - 1 - index for index in half)])


def _interpolate(table: np.ndarray, known: np.ndarray, wanted: np.ndarray, width: int) -> np.ndarray:
    """Lagrange interpolation along the first axis through the `width` nearest nodes."""
    width = min(width, known.size)
    first = np.clip(np.searchsorted(known, wanted, "right") - width // 2, 0, known.size - width)
    stencil = known[first[:, None] + np.arange(width)]
    own = np.eye(width, dtype=bool)
    apart = np.where(own, 1, stencil[:, :, None] - stencil[:, None, :])
    weights = np.where(own, 1, (wanted[:, None] - stencil)[:, None, :] / apart).prod(axis=2)
    out = table[first]
    base = out.copy()
    for k in range(1, width):
        out += weights[:, k, None, None] * (table[first + k] - base)
    return out


def _doubt(table: np.ndarray, known: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """For each node, how far 8-point and 6-point interpolation differ on the way to the next one."""
    middle = np.append((known[1:] + known[:-1]) / 2, known[-1])
    doubt = np.abs(_interpolate(table, known, middle, WIDTH) - _interpolate(table, known, middle, WIDTH - 2))
    return doubt * (np.diff(nodes, append=nodes[-1]) > 1)[:, None, None]


def _stencils(boxes: np.ndarray) -> np.ndarray:
    """Along the first axis, the nodes that interpolation within the marked boxes reads."""
    width = min(WIDTH, len(boxes))
    first = np.clip(np.arange(len(boxes)) + 1 - width // 2, 0, len(boxes) - width)
    needed = np.zeros_like(boxes)
    for box, start in enumerate(first):
        needed[start : start + width] |= boxes[box]
    return needed


def _refine(
    evaluate: Evaluate,
    rows: np.ndarray,
    columns: np.ndarray,
    axes: tuple[np.ndarray, np.ndarray],
    strides: tuple[int, ...],
    scale: np.ndarray,
) -> np.ndarray:
    if strides[0] * strides[1] < 4 or rows.size < 256:
        return evaluate(rows, columns)
    y, x = axes
    down, across = _nodes(y.size, strides[0]), _nodes(x.size, strides[1])
    box_rows = (np.searchsorted(down, np.arange(y.size), "right") - 1)[rows]
    box_columns = (np.searchsorted(across, np.arange(x.size), "right") - 1)[columns]
    boxes = np.zeros((down.size, across.size), bool)
    boxes[box_rows, box_columns] = True
    _, node_rows, node_columns = curve.walk(_stencils(_stencils(boxes).T).T)
    if node_rows.size > 0.6 * rows.size:
        return evaluate(rows, columns)

    table = np.full((down.size, across.size, scale.size), np.nan)
    table[node_rows, node_columns] = evaluate(down[node_rows], across[node_columns])
    turned = table.swapaxes(0, 1)
    along_y, along_x = _doubt(table, y[down], down), _doubt(turned, x[across], across).swapaxes(0, 1)
    along_y[:, :-1] = np.maximum(along_y[:, :-1], along_y[:, 1:])
    along_x[:-1] = np.maximum(along_x[:-1], along_x[1:])
    unsure = ~(np.maximum(along_y, along_x) <= TOLERANCE * scale)

    wide = np.ascontiguousarray(_interpolate(turned, x[across], x, WIDTH).swapaxes(0, 1))
    out = _interpolate(wide, y[down], y, WIDTH)[rows, columns]
    redo = unsure[box_rows, box_columns] | np.isnan(out)
    cells = np.flatnonzero(redo.any(axis=1))
    finer = _refine(evaluate, rows[cells], columns[cells], axes, tuple(max(1, s // 2) for s in strides), scale)
    out[cells] = np.where(redo[cells], finer, out[cells])
    return out


def at_cells(
    evaluate: Evaluate,
    rows: np.ndarray,
    columns: np.ndarray,
    axes: tuple[np.ndarray, np.ndarray],
    cells_per_sigma: tuple[float, float],
    scale: np.ndarray,
) -> np.ndarray:
    """What `evaluate(rows, columns)` gives, by the cheaper way. `scale` is each slice's standard deviation."""
    pairs = zip(cells_per_sigma, axes, strict=True)
    strides = tuple(max(1, int(min(STRIDE * cells, axis.size / 12))) for cells, axis in pairs)
    return _refine(evaluate, rows, columns, axes, strides, scale)
