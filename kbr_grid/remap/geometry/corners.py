"""The corners of a curvilinear grid's cells, where the file gives only their centres.

A corner is the mean of the four centres around it. Beyond an edge of the array those centres are the grid's own, if it
meets itself there: across a seam, across a pole, or along the fold of a tripolar grid. Elsewhere they are extrapolated,
as p₋₁ = 2 p₀ - p₁.

Ocean models repeat some cells beyond such an edge. Those are found here too, so that no area counts twice.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.remap.geometry.cells import FULL_CIRCLE, Polygons, onto_surface, vectors
from kbr_grid.remap.geometry.kd_tree import search_tree

# Repeated cells and their originals lie within this many rows or columns of an edge.
RIM = 4
# An extrapolated centre is matched to a real one that lies within this many steps.
MATCH_DISTANCE = 0.6
# An edge joins the grid if this fraction of its centres agree on where it does.
MIN_AGREEMENT = 0.5
# Two centres are the same cell if their distance is below this fraction of the step to their array neighbours.
SAME_CELL = 0.05
# A row is a pole if its centres coincide within this fraction of the step to the next row.
POLE_TOLERANCE = 1e-4
# Near a corner of the array several cells may repeat one. More than this many in one place are the wedges of a pole.
MAX_DUPLICATES = 8


def _lengths(steps: np.ndarray) -> np.ndarray:
    return np.linalg.norm(steps, axis=-1)


def _is_one_point(centres: np.ndarray) -> bool:
    """Tell whether the last row lies on a pole."""
    return bool((_lengths(centres[-1] - centres[-1, 0]) < POLE_TOLERANCE * _lengths(centres[-1] - centres[-2])).all())


def _row_beyond(centres: np.ndarray, sphere: bool) -> np.ndarray:
    """Find or extrapolate the centres one step past the last row of (rows, columns, 3)."""
    rows, columns = centres.shape[:2]
    beyond = 2 * centres[-1] - centres[-2]
    if not sphere or rows <= RIM or _is_one_point(centres):
        return beyond
    rim = np.unique([*range(RIM), *range(rows - RIM, rows)])
    placed = np.flatnonzero(np.isfinite(centres[rim, :, 0]))
    queries = np.flatnonzero(np.isfinite(beyond[:, 0]))
    if not queries.size:
        return beyond
    tree = search_tree(centres[rim].reshape(-1, 3)[placed])
    distance, nearest = tree.query(onto_surface(beyond[queries], sphere))
    near = distance < MATCH_DISTANCE * _lengths(centres[-1] - centres[-2])[queries]
    row, column = np.divmod(placed[nearest[near]], columns)
    best = (MIN_AGREEMENT * queries.size, beyond)
    # The row that continues the edge runs the same way, as across a seam or a pole, or backwards, as along a fold.
    for direction in (1, -1):
        votes = np.bincount(row * columns + (column - direction * queries[near]) % columns, minlength=1)
        met_row, shift = divmod(int(votes.argmax()), columns)
        is_itself = (rim[met_row], direction, shift) == (rows - 1, 1, 0)
        if votes.max() > best[0] and not is_itself:
            met = centres[rim[met_row], (shift + direction * np.arange(columns)) % columns]
            best = (votes.max(), np.where(np.isnan(met), beyond, met))
    return best[1]


def _with_rows_beyond(centres: np.ndarray, sphere: bool) -> np.ndarray:
    before = _row_beyond(centres[::-1], sphere)
    after = _row_beyond(centres, sphere)
    return np.concatenate([before[None], centres, after[None]])


def _extrapolate_into_holes(centres: np.ndarray) -> None:
    """Extrapolate one step into the cells that have no position, along the first axis and in place."""
    for ordered in (centres, centres[::-1]):
        known = np.isfinite(ordered[..., 0])
        row, column = np.nonzero(~known[2:] & known[1:-1] & known[:-2])
        ordered[row + 2, column] = 2 * ordered[row + 1, column] - ordered[row, column]


def infer_polygons(y: np.ndarray, x: np.ndarray, sphere: bool, repeats: np.ndarray) -> Polygons:
    """Infer the cell polygons around 2-D centres, which are NaN where a cell has no position.

    Outer rows and columns that are all `repeats` are left out first, so that the rest meets itself edge to edge.
    """
    core = []
    for axis in (1, 0):
        kept = np.flatnonzero(~repeats.all(axis=axis))
        core.append(slice(kept[0], kept[-1] + 1))
    numbers = np.arange(y.size).reshape(y.shape)[*core]
    return _around_centres(y[*core], x[*core], sphere).renumbered(numbers.ravel(), y.size)


def _around_centres(y: np.ndarray, x: np.ndarray, sphere: bool) -> Polygons:
    centres = vectors(y, x, sphere)
    placed = np.isfinite(centres).all(axis=-1)
    centres[~placed] = np.nan
    padded = _with_rows_beyond(centres, sphere)
    padded = _with_rows_beyond(padded.swapaxes(0, 1), sphere).swapaxes(0, 1)
    if not placed.all():
        _extrapolate_into_holes(padded)
        _extrapolate_into_holes(padded.swapaxes(0, 1))
    pairs = padded[:-1] + padded[1:]
    nodes = onto_surface(pairs[:, :-1] + pairs[:, 1:], sphere)
    for axis in (0, 1) if sphere else ():
        for side in (slice(None), slice(None, None, -1)):
            ordered = np.moveaxis(centres, axis, 0)[side]
            if _is_one_point(ordered):
                np.moveaxis(nodes, axis, 0)[side][-1] = ordered[-1, 0]
    polygons = Polygons.of_lattice(nodes, sphere)
    return polygons.only(placed.ravel()[polygons.owner])


def as_rectilinear(grid: Grid) -> Grid | None:
    """Return the grid with 1-D coordinates if its 2-D positions only repeat ascending ones, and else None."""
    y = grid.y[:, 0]
    x = np.unwrap(grid.x[0], period=FULL_CIRCLE) if grid.space.sphere else grid.x[0]
    repeats = (grid.y == y[:, None]).all() and (grid.x == grid.x[0]).all()
    if not (repeats and (np.diff(y) > 0).all() and (np.diff(x) > 0).all()):
        return None
    overlaps = grid.space.sphere and x[-1] - x[0] > FULL_CIRCLE - np.diff(x).min() / 2
    return None if overlaps else Grid(y, x, grid.space)


def without_placeholders(grid: Grid) -> Grid:
    """Set the positions to NaN in blocks of cells that share one position. NEMO writes 0 or -1 where it skips land."""
    y = grid.y
    x = grid.x
    as_below = (y[1:] == y[:-1]) & (x[1:] == x[:-1])
    as_beside = (y[:, 1:] == y[:, :-1]) & (x[:, 1:] == x[:, :-1])
    rows, columns = np.nonzero(as_below[:, :-1] & as_below[:, 1:] & as_beside[:-1])
    if not rows.size:
        return grid
    is_placeholder = np.zeros(y.shape, bool)
    for down, across in np.ndindex(2, 2):
        is_placeholder[rows + down, columns + across] = True
    return Grid(np.where(is_placeholder, np.nan, y), np.where(is_placeholder, np.nan, x), grid.space)


def repeated_cells(y: np.ndarray, x: np.ndarray, sphere: bool) -> np.ndarray:
    """Flag the cells near the array's edges that duplicate another cell.

    Of two such cells the inner one counts, because models often leave the outermost rows and columns empty.
    """
    rows, columns = y.shape
    on_rim = np.ones(y.shape, bool)
    on_rim[RIM:-RIM, RIM:-RIM] = False
    i, j = np.nonzero(on_rim & np.isfinite(y) & np.isfinite(x))
    centres = vectors(y[i, j], x[i, j], sphere)
    steps = np.full((4, i.size), np.nan)
    for step, (row, column) in zip(steps, ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)), strict=True):
        exists = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        neighbour = (row[exists], column[exists])
        step[exists] = _lengths(vectors(y[neighbour], x[neighbour], sphere) - centres[exists])
    # At the pivot of a fold, a cell's neighbour in the array is its own repeat.
    is_step = steps > POLE_TOLERANCE * np.fmax.reduce(steps)
    shortest = np.where(is_step, steps, np.inf).min(axis=0)
    queries = np.flatnonzero(np.isfinite(shortest))
    repeats = np.zeros(y.shape, bool)
    if queries.size:
        distance, nearest = search_tree(centres).query(centres[queries], k=MAX_DUPLICATES + 1)
        is_same = distance < SAME_CELL * shortest[queries, None]
        is_same[is_same.all(axis=1)] = False
        edges = np.isin(i, (0, rows - 1)).astype(int) + np.isin(j, (0, columns - 1))
        rank = edges * y.size + i * columns + j
        repeats[i[queries], j[queries]] = rank[np.where(is_same, nearest, queries[:, None])].min(axis=1) < rank[queries]
    return repeats
