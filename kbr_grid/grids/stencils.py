"""Square stencils around selected cells, so that filling a few isolated gaps need not touch every sample."""

from __future__ import annotations

import numpy as np

RADIUS = 3
"""A stencil reaches this many cells each way."""
MAX_SCARCE_FRACTION = 0.02
"""Target cells count as scarce if their number is at most this fraction of their window's samples."""
MIN_STENCIL_SAMPLES = 12
"""A cell counts as surrounded if its stencil holds this many samples. In a grid's corner there is room for 15."""


def cells_around(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of each cell's stencil, both (cells, stencil). They may lie outside the grid."""
    down, across = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].reshape(2, -1)
    return rows[:, None] + down, columns[:, None] + across


def _inside(shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])


def mark_cells(shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Build a mask that is True at the given cells, ignoring cells that lie outside `shape`."""
    inside = _inside(shape, rows, columns)
    mask = np.zeros(shape, bool)
    mask[rows[inside], columns[inside]] = True
    return mask


def are_isolated(wanted: np.ndarray, seen: np.ndarray) -> bool:
    """Tell whether the wanted cells are scarce and are all surrounded by samples."""
    if np.count_nonzero(wanted) > MAX_SCARCE_FRACTION * np.count_nonzero(seen):
        return False
    rows, columns = cells_around(*np.divmod(np.flatnonzero(wanted), wanted.shape[1]))
    inside = _inside(seen.shape, rows, columns)
    is_sample = inside & seen[rows * inside, columns * inside]
    return bool((is_sample.sum(axis=1) >= MIN_STENCIL_SAMPLES).all())
