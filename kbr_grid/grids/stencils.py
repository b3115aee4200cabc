"""Squares of cells around a few chosen ones, so that work on scarce gaps need not touch every sample."""

from __future__ import annotations

import numpy as np

RADIUS = 3
"""A stencil reaches this many cells each way."""
SCARCE = 0.02
"""Cells are scarce if they are at most this share of their window's samples."""
FEWEST = 12
"""A cell lies among samples if its stencil holds this many. In a grid's corner it has room for 15."""


def cells_around(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of each cell's stencil, both (cells, stencil). They may lie outside the grid."""
    down, across = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].reshape(2, -1)
    return rows[:, None] + down, columns[:, None] + across


def _inside(shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])


def marked(shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A mask that is True at those of the cells that lie in it."""
    inside = _inside(shape, rows, columns)
    mask = np.zeros(shape, bool)
    mask[rows[inside], columns[inside]] = True
    return mask


def are_isolated(wanted: np.ndarray, seen: np.ndarray) -> bool:
    """Whether the wanted cells are scarce, and all lie among samples."""
    if np.count_nonzero(wanted) > SCARCE * np.count_nonzero(seen):
        return False
    rows, columns = cells_around(*np.divmod(np.flatnonzero(wanted), wanted.shape[1]))
    inside = _inside(seen.shape, rows, columns)
    held = inside & seen[rows * inside, columns * inside]
    return bool((held.sum(axis=1) >= FEWEST).all())
