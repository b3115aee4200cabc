"""The corners of a grid's cells as weights files list them: equally many for each cell, counterclockwise."""

from __future__ import annotations

import warnings

import numpy as np

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.core.errors import InputError, InputWarning
from kbr_grid.grids.grid import Grid
from kbr_grid.regridding.grids.cell_bounds import cells_on_earth, own_cells
from kbr_grid.remap.geometry.cells import NO_CORNER, Boxes, Cells, Polygons, Rings, latitude_and_longitude, vectors

_BOX_CORNERS = 4
_AT_CENTRE = 1e-9
"""A corner is taken to be the cell's centre if it is nearer to it than this fraction of the cell's radius."""


def _box_corners(boxes: Boxes) -> np.ndarray:
    """Return y and x as (2, cells, 4), starting in the south-west."""
    y = np.stack([boxes.y.low, boxes.y.low, boxes.y.high, boxes.y.high], axis=-1)
    x = np.stack([boxes.x.low, boxes.x.high, boxes.x.high, boxes.x.low], axis=-1)
    return np.stack(np.broadcast_arrays(y[:, None], x[None])).reshape(2, -1, _BOX_CORNERS)


def _nodes_by_cell(polygons: Polygons) -> np.ndarray:
    """List the distinct nodes of each cell's polygons in a row, padded with `NO_CORNER`."""
    if np.array_equal(polygons.owner, np.arange(polygons.count)):
        return polygons.corners
    pairs = polygons.owner[:, None] * len(polygons.nodes) + polygons.corners
    cell, node = np.divmod(np.unique(pairs[polygons.corners != NO_CORNER]), len(polygons.nodes))
    counts = np.bincount(cell, minlength=polygons.count)
    nodes = np.full((polygons.count, max(counts.max(), 1)), NO_CORNER)
    nodes[cell, np.arange(cell.size) - (np.cumsum(counts) - counts)[cell]] = node
    return nodes


def _is_one_sided(offsets: np.ndarray, is_corner: np.ndarray) -> np.ndarray:
    """Mark the cells whose corners all lie to one side of their centre."""
    along_mean = np.einsum("ckd,cd->ck", offsets, np.einsum("ckd,ck->cd", offsets, is_corner))
    return ((along_mean > 0) | ~is_corner).all(axis=1) & is_corner.any(axis=1)


def _polygon_corners(polygons: Polygons, centres: np.ndarray) -> np.ndarray:
    """Return y and x as (2, cells, corners), sorted by their bearing from `centres`. The last corner pads a row."""
    nodes = _nodes_by_cell(polygons)
    offsets = polygons.nodes[nodes] - centres[:, None]
    distance = np.where(nodes == NO_CORNER, 0, np.linalg.norm(offsets, axis=-1))
    # The cell around a mesh's node is made of polygons that meet at that node, which is no corner of the cell.
    is_corner = distance > _AT_CENTRE * distance.max(axis=1, keepdims=True)
    rows = np.arange(len(nodes))[:, None]
    reference = offsets[rows[:, 0], distance.argmax(axis=1)]
    across = np.cross(centres if polygons.sphere else [0.0, 0.0, 1.0], reference)
    bearing = np.arctan2(np.einsum("ckd,cd->ck", offsets, across), np.einsum("ckd,cd->ck", offsets, reference))
    for cell in np.flatnonzero(((nodes != NO_CORNER) & ~is_corner).any(axis=1) & _is_one_sided(offsets, is_corner)):
        # At a corner of the mesh's outline, the node does bound its cell. It goes opposite the other corners.
        outwards = -offsets[cell, is_corner[cell]].sum(axis=0)
        node = np.argmax((nodes[cell] != NO_CORNER) & ~is_corner[cell])
        bearing[cell, node] = np.arctan2(outwards @ across[cell], outwards @ reference[cell])
        is_corner[cell, node] = True
    order = np.argsort(np.where(is_corner, bearing, np.inf), axis=1)
    counts = is_corner.sum(axis=1, keepdims=True)
    order = order[rows, np.minimum(np.arange(max(counts.max(), 1)), counts - 1)]
    positions = np.stack(latitude_and_longitude(polygons.nodes)) if polygons.sphere else polygons.nodes.T[[1, 0]]
    return np.where(counts > 0, positions[:, nodes[rows, order]], np.nan)


def _tidy_corners(cells: Cells, grid: Grid) -> np.ndarray:
    if isinstance(cells, Boxes):
        return _box_corners(cells)
    if isinstance(cells, Rings):
        corners = np.full((2, cells.count, _BOX_CORNERS), np.nan)
        corners[:, np.concatenate(cells.owners)] = np.concatenate([_box_corners(row) for row in cells.rows], axis=1)
        return corners
    y, x = grid.points().reshape(-1, 2).T
    return _polygon_corners(cells, vectors(y, x, cells.sphere))


def stored_corners(frame: Frame, centres: Grid) -> np.ndarray:
    """Return y and x of the corners as (2, cells, corners), in the order and coordinates of the stored `centres`.

    A point, or a cell whose extent is unknown, has all its corners at its centre.
    """
    centre = np.stack([centres.y[0], centres.x[0]])[..., None]
    as_points = np.broadcast_to(centre, (*centre.shape[:2], _BOX_CORNERS))
    if isinstance(frame, MeshFrame) and frame.is_points:
        return as_points
    is_transformed = centres.space.sphere and frame.layout.kind != "geographic"
    grid = frame.on_earth("the weights") if is_transformed else frame.layout.grid
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # Any fault of the bounds was reported with the weights.
            cells = cells_on_earth(frame, grid) if is_transformed else own_cells(frame)
    except InputError:
        return as_points
    corners = _tidy_corners(cells, grid)[:, frame.tidy_numbers()]
    if centres.space.sphere:
        corners[1] -= 360 * np.round((corners[1] - centre[1]) / 360)
    np.copyto(corners, centre, where=np.isnan(corners) | np.isnan(centre))
    return corners
