"""Nearest-neighbour weights: a target in the source's footprint takes the cell whose centre is nearest.

Between 1-D coordinates the nearest row and the nearest column are taken, and a tie goes to the higher coordinate.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from kbr_grid.grids.grid import Grid
from kbr_grid.remap.geometry.axis import Axis
from kbr_grid.remap.geometry.cells import Cells, vectors
from kbr_grid.remap.geometry.kd_tree import search_tree
from kbr_grid.remap.geometry.overlaps import cell_areas, containing_cells
from kbr_grid.remap.geometry.pair import GridPair
from kbr_grid.remap.geometry.spans import source_axis
from kbr_grid.remap.operator import Weights, compact
from kbr_grid.remap.plans import SeparablePlan, SparsePlan

# A target within this fraction of a cell from the midpoint between two centres is a tie.
TIE = 1e-6


def selection_matrix(cell: np.ndarray, count: int) -> csr_array:
    """Build the selection matrix that gives each target its `cell` out of `count`, or an empty row for -1."""
    has_cell = cell >= 0
    starts = np.concatenate([[0], np.cumsum(has_cell)])
    return compact(csr_array((np.ones(starts[-1]), cell[has_cell], starts), shape=(cell.size, count)))


def _along(axis: Axis, coordinates: np.ndarray) -> np.ndarray:
    placed = np.isfinite(coordinates)
    at = axis.wrap(np.where(placed, coordinates, axis.nodes[0]))
    # Without the nudge, rounding would decide each tie, and shift some rows of a map and not others.
    cell = axis.cell(at + TIE * axis.spacing(at)) % axis.size
    return np.where(placed & axis.covers(at), cell, -1)


def nearest_on_axes(pair: GridPair) -> SeparablePlan | SparsePlan:
    """Build the nearest-neighbour plan from a source with 1-D coordinates."""
    rows, columns = pair.source.shape
    row = _along(source_axis(pair.source, 0, pair.source_offsets[0]), pair.target.y.ravel())
    column = _along(source_axis(pair.source, 1, pair.source_offsets[1]), pair.target.x.ravel())
    if not pair.target.curvilinear:
        return SeparablePlan(
            Weights.single(selection_matrix(row, rows)), Weights.single(selection_matrix(column, columns))
        )
    cell = np.where((row >= 0) & (column >= 0), row * columns + column, -1)
    return SparsePlan(Weights.single(selection_matrix(cell, rows * columns)), pair.source.shape, pair.target.shape)


def nearest_cells(source: Grid, cells: Cells, target: Grid) -> np.ndarray:
    """Find each flattened target's nearest centre in a source with 2-D positions, or -1 outside its `cells`."""
    sphere = source.space.sphere
    y, x = target.points().reshape(-1, 2).T
    inside = np.flatnonzero(np.isfinite(y) & np.isfinite(x))
    inside = inside[containing_cells(cells, y[inside], x[inside]) >= 0]
    usable = np.flatnonzero(np.isfinite(source.y).ravel() & (cell_areas(cells) > 0))
    nearest = np.full(y.size, -1)
    if inside.size:
        tree = search_tree(vectors(source.y.ravel()[usable], source.x.ravel()[usable], sphere))
        nearest[inside] = usable[tree.query(vectors(y[inside], x[inside], sphere))[1]]
    return nearest


def nearest_among_cells(pair: GridPair, cells: Cells) -> SparsePlan:
    """Build the nearest-neighbour plan from a curvilinear source or a mesh."""
    matrix = selection_matrix(nearest_cells(pair.source, cells, pair.target), cells.count)
    return SparsePlan(Weights.single(matrix), pair.source.shape, pair.target.shape)
