"""The default scheme where the source or the target is a mesh.

From a mesh, a target is interpolated linearly in the Delaunay triangle of the cell centres around it. For a target cell
r times as wide as the source's, with r² the ratio of their areas, the weights are

    (1 - s) · interpolation + s · conservative,

with the averaging fraction s(r) of `axis.py`.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, diags_array

from kbr_grid.grids.grid import Grid
from kbr_grid.remap.geometry.axis import averaging_fraction
from kbr_grid.remap.geometry.cells import Cells, Polygons, vectors
from kbr_grid.remap.geometry.kd_tree import search_tree
from kbr_grid.remap.geometry.overlaps import cell_areas, cell_overlaps
from kbr_grid.remap.geometry.triangles import Triangulation
from kbr_grid.remap.operator import Weights, compact, normalise_rows
from kbr_grid.remap.schemes.nearest import nearest_cells, selection_matrix

# Two cells that touch lie within the sum of their radii. Those farther apart than this many times that sum are not
# mixed, so that a triangle across a headland or an isthmus takes only the cells on the target's own side.
MAX_SEPARATION = 1.5
POINTS_AT_ONCE = 2**17
# The corners of the triangle around a point are among this many of its nearest centres, unless cells are slivers.
NEAR_CENTRES = 40


def averaging_fractions(at_centres: csr_array, source: Cells, target: Cells, grid: Grid) -> np.ndarray:
    """Compute the averaging fraction s of each target cell, from the source cells that its centre reads.

    The cells of a row on a pole are one point, and keep its one value.
    """
    source_areas = at_centres @ cell_areas(source)
    ratio = np.divide(cell_areas(target), source_areas, out=np.zeros(target.count), where=source_areas > 0)
    on_pole = grid.space.sphere & (np.abs(grid.points()[..., 0].ravel()) == 90)
    return averaging_fraction(np.sqrt(ratio)) * ~on_pole


def with_averaging(at_centres: Weights, source: Cells, target: Cells, averaging: np.ndarray) -> Weights:
    """Blend the weights at the centres into the mean over each target cell, as `averaging` goes from 0 to 1."""
    if not averaging.any():
        return at_centres
    mean = normalise_rows(cell_overlaps(source, target))
    averaging = averaging * (np.diff(mean.indptr) > 0)
    mean = diags_array(averaging) @ mean
    return Weights.of(*(diags_array(1 - averaging) @ matrix + mean for matrix in at_centres))


def _triangles_around(centres: np.ndarray, points: np.ndarray, sphere: bool) -> Triangulation:
    """Triangulate the centres around some points. For a few points on a large mesh, only nearby cells are used."""
    placed = np.flatnonzero(np.isfinite(centres[:, 0]))
    if NEAR_CENTRES * len(points) < placed.size:
        near = placed[search_tree(centres[placed]).query(points, k=NEAR_CENTRES)[1]]
        centres = np.where(np.isin(np.arange(len(centres)), near)[:, None], centres, np.nan)
    return Triangulation.of(centres, sphere)


def _linear(source: Grid, cells: Cells, points: np.ndarray, nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find three cells and their weights for each point, whose nearest cell is `nearest`.

    The weights are 0 for a point outside all triangles.
    """
    centres = vectors(source.y.ravel(), source.x.ravel(), source.space.sphere)
    triangles = _triangles_around(centres, points, source.space.sphere)
    batches = [triangles.locate(part) for part in np.array_split(points, len(points) // POINTS_AT_ONCE + 1)]
    corners, weights = map(np.concatenate, zip(*batches, strict=True))
    if isinstance(cells, Polygons):
        radii = cells.radii(centres)
        distance = np.linalg.norm(centres[corners] - centres[nearest, None], axis=-1)
        weights[distance > MAX_SEPARATION * (radii[corners] + radii[nearest, None])] = 0
    return corners, weights


def from_mesh(source: Grid, cells: Cells, target: Grid, target_cells: Cells | None) -> Weights:
    """Compute the default scheme's weights from a mesh. For a target of points, `target_cells` is None.

    Between the outermost centres and the mesh's edge, the nearest cell is taken.
    """
    nearest = nearest_cells(source, cells, target)
    cover = selection_matrix(nearest, cells.count)
    averaging = (
        np.zeros(nearest.size) if target_cells is None else averaging_fractions(cover, cells, target_cells, target)
    )
    wanted = np.flatnonzero((nearest >= 0) & (averaging < 1))
    linear = cover
    if wanted.size:
        y, x = target.points().reshape(-1, 2)[wanted].T
        corners, weights = _linear(source, cells, vectors(y, x, source.space.sphere), nearest[wanted])
        inner = normalise_rows(csr_array((weights.ravel(), (np.repeat(wanted, 3), corners.ravel())), shape=cover.shape))
        linear = compact(
            csr_array(inner + selection_matrix(np.where(np.diff(inner.indptr) > 0, -1, nearest), cells.count))
        )
    at_centres = Weights(linear, linear, cover)
    return at_centres if target_cells is None else with_averaging(at_centres, cells, target_cells, averaging)
