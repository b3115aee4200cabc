"""The fast path for a hot kernel on a grid.

The estimate is smooth on the scale of σ, so it is computed on every few rows and columns and interpolated between
them. The cost per cell then hardly grows with θ. Wherever the interpolation looks unsure, cells are computed directly.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kbr_grid.method import curve

STRIDE = 0.55
"""The nodes' spacing in units of σ."""
TOLERANCE = 5e-4
"""The largest difference between quintic and cubic interpolation that is trusted, as a share of the values' scale."""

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
    """For each node, how far quintic and cubic interpolation differ on the way to the next one."""
    middle = np.append((known[1:] + known[:-1]) / 2, known[-1])
    doubt = np.abs(_interpolate(table, known, middle, 6) - _interpolate(table, known, middle, 4))
    return doubt * (np.diff(nodes, append=nodes[-1]) > 1)[:, None, None]


def at_cells(
    evaluate: Evaluate,
    rows: np.ndarray,
    columns: np.ndarray,
    axes: tuple[np.ndarray, np.ndarray],
    cells_per_sigma: tuple[float, float],
    scale: np.ndarray,
) -> np.ndarray:
    """What `evaluate(rows, columns)` gives, by the cheaper way. `scale` is each slice's standard deviation."""
    strides = [max(1, int(min(STRIDE * cells, 1e6))) for cells in cells_per_sigma]
    if strides[0] * strides[1] < 4 or rows.size < 256:
        return evaluate(rows, columns)
    top, left = rows.min(), columns.min()
    y, x = axes[0][top : rows.max() + 1], axes[1][left : columns.max() + 1]
    down, across = _nodes(y.size, strides[0]), _nodes(x.size, strides[1])
    if down.size * across.size > 0.7 * rows.size:
        return evaluate(rows, columns)

    _, node_rows, node_columns = curve.walk(np.ones((down.size, across.size), bool))
    table = np.empty((down.size, across.size, scale.size))
    table[node_rows, node_columns] = evaluate(top + down[node_rows], left + across[node_columns])
    turned = table.swapaxes(0, 1)
    along_y, along_x = _doubt(table, y[down], down), _doubt(turned, x[across], across).swapaxes(0, 1)
    along_y[:, :-1] = np.maximum(along_y[:, :-1], along_y[:, 1:])
    along_x[:-1] = np.maximum(along_x[:-1], along_x[1:])
    unsure = ~(np.maximum(along_y, along_x) <= TOLERANCE * scale)

    full = _interpolate(np.ascontiguousarray(_interpolate(turned, x[across], x, 6).swapaxes(0, 1)), y[down], y, 6)
    out = full[rows - top, columns - left]
    box_row = np.searchsorted(down, np.arange(y.size), "right") - 1
    box_column = np.searchsorted(across, np.arange(x.size), "right") - 1
    redo = unsure[box_row[rows - top], box_column[columns - left]] | np.isnan(out)
    cells = np.flatnonzero(redo.any(axis=1))
    out[cells] = np.where(redo[cells], evaluate(rows[cells], columns[cells]), out[cells])
    return out
