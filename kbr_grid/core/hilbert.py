"""Hilbert order, in which cells that are close in the list are close in the plane.

Keys that share their leading bits fill a rectangle, so sorted keys are a ready-made tree.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core.jit import inner

BITS = 30
FEW = 0.02
"""Under this share of a window's cells, sorting their keys is quicker than walking past all the others."""

# For each of the curve's four orientations, and each quadrant (2 * row bit + column bit): its rank, and the
# orientation inside it.
_RANK = np.array([[0, 1, 3, 2], [0, 3, 1, 2], [2, 3, 1, 0], [2, 1, 3, 0]])
_TURN = np.array([[1, 0, 3, 0], [0, 2, 1, 1], [2, 1, 2, 3], [3, 3, 0, 2]])


def _three_levels() -> tuple[np.ndarray, np.ndarray]:
    """Return the tables of keys and turns for an 8 × 8 square."""
    turn, row, column = np.indices((4, 8, 8)).reshape(3, 4, 64)
    rank = np.zeros_like(turn)
    for bit in (2, 1, 0):
        quadrant = 2 * (row >> bit & 1) + (column >> bit & 1)
        rank, turn = 4 * rank + _RANK[turn, quadrant], _TURN[turn, quadrant]
    return rank, turn


_RANK8, _TURN8 = _three_levels()
_VISIT8 = np.argsort(_RANK8, axis=1)


@inner
def _keys(rows: np.ndarray, columns: np.ndarray, lowest: int, keys: np.ndarray, turns: np.ndarray) -> None:
    for i in range(rows.size):
        key = turn = 0
        for bit in range(BITS - 3, lowest - 1, -3):
            cell = 8 * (rows[i] >> bit & 7) + (columns[i] >> bit & 7)
            key, turn = 64 * key + _RANK8[turn, cell], _TURN8[turn, cell]
        keys[i], turns[i] = key << 2 * lowest, turn


@inner
def _walk(
    chosen: np.ndarray,
    top: int,
    left: int,
    squares: np.ndarray,
    keys: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> None:
    count, height, width = np.uint64(0), np.uint64(chosen.shape[0]), np.uint64(chosen.shape[1])
    for square in range(squares.shape[1]):
        key, visit = squares[0, square], _VISIT8[squares[1, square]]
        first_row, first_column = squares[2, square] - top, squares[3, square] - left
        for rank in range(64):
            row, column = np.uint64(first_row + (visit[rank] >> 3)), np.uint64(first_column + (visit[rank] & 7))
            if row < height and column < width:  # a negative index has become a huge one
                keys[count], rows[count], columns[count] = key + rank, row, column
                count += np.uint64(chosen[row, column])


def walk(chosen: np.ndarray, top: int = 0, left: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the keys, rows and columns of the True cells in Hilbert order, for a window that starts at (top, left)."""
    count = np.count_nonzero(chosen)
    if count < FEW * chosen.size:
        rows, columns = np.divmod(np.flatnonzero(chosen), chosen.shape[1])
        keys = cell_keys(rows + top, columns + left)
        order = np.argsort(keys)
        return keys[order], rows[order].astype(np.int32), columns[order].astype(np.int32)
    ranges = [
        np.arange(start - start % 8, start + size, 8) for start, size in zip((top, left), chosen.shape, strict=True)
    ]
    squares = np.empty((4, ranges[0].size * ranges[1].size), np.int64)
    squares[2], squares[3] = np.repeat(ranges[0], ranges[1].size), np.tile(ranges[1], ranges[0].size)
    _keys(squares[2], squares[3], 3, squares[0], squares[1])
    keys, rows, columns = np.empty(count + 1, np.int64), np.empty(count + 1, np.int32), np.empty(count + 1, np.int32)
    ordered = squares.take(np.argsort(squares[0]), axis=1)
    _walk(np.require(chosen, bool, ["C", "W"]), top, left, ordered, keys, rows, columns)
    return keys[:count], rows[:count], columns[:count]


def run_starts(keys: np.ndarray) -> np.ndarray:
    """Return where each run of equal keys begins."""
    begins = np.ones(keys.size, bool)
    begins[1:] = keys[1:] != keys[:-1]
    return np.flatnonzero(begins)


def cell_keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the Hilbert keys of cells whose indices are below 2**BITS."""
    keys, turns = np.empty((2, rows.size), np.int64)
    _keys(rows.astype(np.int64), columns.astype(np.int64), 0, keys, turns)
    return keys


def point_keys(points: np.ndarray) -> np.ndarray:
    """Return the Hilbert keys of 2-D points, within their own bounding square."""
    y, x = (axis - axis.min(initial=np.inf) for axis in points.T)
    extent = max(y.max(initial=0.0), x.max(initial=0.0)) or 1.0
    return cell_keys(y / extent * (2**BITS - 1), x / extent * (2**BITS - 1))
