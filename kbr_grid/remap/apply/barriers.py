"""Weights that do not reach across a wall of missing cells.

The cells of one target's stencil that have values fall into groups, in which each shares a side with the next. A shared
corner does not join two cells, so a diagonal wall holds. Only the group that covers most of the target is used.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from kbr_grid.remap.operator import Operator, rows_of_entries

# The interpolation weights are scaled by this, so that they only break ties between groups of equal coverage.
TIE_BREAK = 1e-6
# If the source has at most this many columns, a stencil may hold the first and the last without crossing a seam.
WIDEST_STENCIL = 4


def on_one_side(operator: Operator, valid: np.ndarray, source_columns: int) -> csr_array:
    """Restrict the safe weights to each target's main group of `valid` cells. Targets far from a wall get none."""
    safe = operator.matrix("safe")
    near_wall = (operator.apply("reach", ~valid) + operator.apply("safe", ~valid)).ravel() > 0
    target = rows_of_entries(safe)
    used = near_wall[target] & valid.ravel()[safe.indices]
    if not used.any():
        return csr_array(safe.shape)
    target = target[used]
    cell = safe.indices[used]
    weight = safe.data[used]

    row, column = np.divmod(cell, valid.shape[1])
    group = _groups(target, operator.window[0][row], operator.window[1][column], source_columns)
    coverage = np.bincount(group, operator.matrix("cover")[target, cell] + TIE_BREAK * weight)
    by_coverage = np.lexsort((-coverage[group], target))
    first = np.flatnonzero(np.diff(target[by_coverage], prepend=-1))
    is_main = np.isin(group, group[by_coverage[first]])
    return csr_array((weight[is_main], (target[is_main], cell[is_main])), shape=safe.shape)


def _groups(target: np.ndarray, row: np.ndarray, column: np.ndarray, columns: int) -> np.ndarray:
    """Label the connected components of each target's stencil, in which cells that share a side are connected."""
    extent = (target.max() + 1, row.max() + 2, columns + 1)
    key = np.ravel_multi_index((target, row, column), extent)
    order = np.argsort(key)
    east = (column + 1) % columns if columns > WIDEST_STENCIL else column + 1
    links = []
    for neighbour in ((target, row + 1, column), (target, row, east)):
        wanted = np.ravel_multi_index(neighbour, extent)
        match = order[np.searchsorted(key, wanted, sorter=order) % key.size]
        exists = key[match] == wanted
        links.append(np.stack([np.flatnonzero(exists), match[exists]]))
    ends = np.concatenate(links, axis=1)
    graph = csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(key.size, key.size))
    return connected_components(graph, directed=False)[1]
