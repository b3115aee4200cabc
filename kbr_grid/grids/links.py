"""The adjacency graph of a mask, which says between which cells a path may step.

Two cells are linked if they share a side, or if they share a corner and a third cell of the mask shares a side with
both. So a wall one cell thick holds, even a diagonal one. Links cross the seam of a periodic or global grid and the
fold of a tripolar one. They never cross a pole, where cells meet in a point only.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kbr_grid.core.tree import periods
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.poles import pole_rows
from kbr_grid.grids.tiles import positions

if TYPE_CHECKING:
    from scipy.sparse import csr_array

OUTSIDE = -1
"""This node number marks a cell that is not in the mask."""
SEAM = 1.5
"""An axis is periodic if the gap across its seam is at most this many times its first or last step."""
SAME_PLACE = 0.45
"""With 2-D coordinates, a cell counts as lying at an extrapolated position if it is within this fraction of a step."""
REPEAT = 1e-2
"""A cell duplicates another if it is within this fraction of a step, which allows for positions stored as float32."""
_STEPS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]


def _closes(axis: np.ndarray, period: float) -> bool:
    if not period or axis.size < 3:
        return False
    return bool(period - (axis[-1] - axis[0]) <= SEAM * max(axis[1] - axis[0], axis[-1] - axis[-2]))


def closed_axes(grid: Grid) -> tuple[bool, bool]:
    """Tell whether y and x close on themselves, as far as 1-D coordinates show it."""
    if grid.curvilinear:
        return False, False
    along_y, along_x = (0.0, 360.0) if grid.space.sphere else grid.space.period
    return _closes(grid.y, along_y), _closes(grid.x, along_x)


def _by_index(numbers: np.ndarray, rows: np.ndarray, columns: np.ndarray, closed: tuple[bool, bool]) -> csr_array:
    """Build the adjacency matrix of the cells that are neighbours by array index."""
    from scipy.sparse import csr_array

    padded = np.pad(numbers, 1, constant_values=OUTSIDE)
    if closed[0]:
        padded[[0, -1]] = padded[[-2, 1]]
    if closed[1]:
        padded[:, [0, -1]] = padded[:, [-2, 1]]
    width = padded.shape[1]
    cells = (rows.astype(np.intp) + 1) * width + columns + 1
    beside = {(down, across): padded.take(cells + down * width + across) for down, across in _STEPS}
    for down, across in _STEPS:
        if down and across:
            beside[down, across][(beside[down, 0] == OUTSIDE) & (beside[0, across] == OUTSIDE)] = OUTSIDE
    table = np.stack(list(beside.values()), axis=1)
    linked = table != OUTSIDE
    starts = np.append(0, np.cumsum(linked.sum(axis=1)))
    return csr_array((np.ones(starts[-1], bool), table[linked], starts), shape=(rows.size, rows.size))


def _seam_pairs(grid: Grid, numbers: np.ndarray) -> np.ndarray:
    """Find the links across the seams of a grid with 2-D coordinates, as node numbers of shape (2, links).

    Each cell on the array's edge is linked to any cell that duplicates it or lies one step beyond it.
    """
    from scipy.spatial import KDTree

    index = np.arange(numbers.size).reshape(numbers.shape)
    sides = [side for side in (index, index[::-1], index.T, index.T[::-1]) if len(side) > 2]
    if not sides:
        return np.empty((2, 0), np.intp)

    def places(cells: np.ndarray) -> np.ndarray:
        return positions(grid, *np.divmod(cells, numbers.shape[1]))

    period = periods(grid.space)

    def shortest(step: np.ndarray) -> np.ndarray:
        return step - period * np.rint(step / np.where(period > 0, period, np.inf))

    def folded(place: np.ndarray) -> np.ndarray:
        """Wrap positions into their periods.

        The remainder is taken twice, since that of a tiny negative number rounds to the period itself.
        """
        divisor = np.where(period > 0, period, 1.0)
        return np.where(period > 0, place % divisor % divisor, place)

    rim = np.unique(np.concatenate([side[:4].ravel() for side in sides]))
    rim = rim[np.isfinite(places(rim)).all(axis=1)]
    edge, inward = (np.concatenate([side[depth] for side in sides]) for depth in (0, 1))
    step = shortest(places(edge) - places(inward))
    length = np.linalg.norm(step, axis=1)
    usable = (numbers.flat[edge] != OUTSIDE) & (length > 0)
    edge, step, length = edge[usable], step[usable], length[usable]
    if not edge.size:
        return np.empty((2, 0), np.intp)
    here = places(edge)
    tree = KDTree(folded(places(rim)), boxsize=period if period.any() else None)

    miss, beyond = tree.query(folded(here + step))
    continues = miss < SAME_PLACE * length
    if grid.space.sphere:
        over_pole = np.linalg.norm((here + places(rim[beyond]))[:, :2] / 2, axis=1) < SAME_PLACE * length / 2
        continues &= ~over_pole
    pairs = [np.stack([edge, rim[beyond]])[:, continues]]
    off_pole = np.linalg.norm(here[:, :2], axis=1) > 0 if grid.space.sphere else True
    misses, twins = tree.query(folded(here), k=2)
    for miss, twin in zip(misses.T, np.minimum(twins.T, rim.size - 1), strict=True):
        pairs.append(np.stack([edge, rim[twin]])[:, (miss < REPEAT * length) & off_pole])
    ends = numbers.flat[np.concatenate(pairs, axis=1)]
    return ends[:, (ends[1] != OUTSIDE) & (ends[0] != ends[1])]


def _longest_run(ring: np.ndarray, closed: bool) -> np.ndarray:
    """Return the longest run of consecutive cells of a row that are all in the mask."""
    inside = ring != OUTSIDE
    if not inside.any():
        return ring[inside]
    run = np.cumsum(~inside)
    if closed:
        run[run == run[-1]] = 0
    return ring[inside & (run == np.bincount(run[inside]).argmax())]


def links(grid: Grid, numbers: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> csr_array:
    """Build the symmetric adjacency matrix of the cells (`rows`, `columns`), whose node numbers are in `numbers`.

    A pole that is a single cell of its row is linked only to the widest sea around it, so it never joins two seas.
    """
    from scipy.sparse import csr_array

    closed = closed_axes(grid)
    pairs = [_seam_pairs(grid, numbers)] if grid.curvilinear else []
    pole_only_rows = [
        row for row in pole_rows(grid) if len(numbers) > 1 and np.count_nonzero(numbers[row] != OUTSIDE) == 1
    ]
    without_poles = numbers.copy()
    without_poles[pole_only_rows] = OUTSIDE
    matrix = _by_index(without_poles, rows, columns, closed)
    for row in pole_only_rows:
        pole = numbers[row].max()
        matrix.data[matrix.indptr[pole] : matrix.indptr[pole + 1]] = False
        widest_sea = _longest_run(without_poles[row - 1 if row else 1], closed[1])
        pairs.append(np.stack([np.full(widest_sea.size, pole), widest_sea]))
    if not pairs:
        return matrix
    ends = np.concatenate([*pairs, *(pair[::-1] for pair in pairs)], axis=1)
    matrix.eliminate_zeros()
    return matrix + csr_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=matrix.shape)
