"""The shapes of a grid's cells: from CF's bounds and vertices (CF, section 7.1), or inferred where there are none."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame, in_memory
from kbr_grid.cf.grid.projections import Projection
from kbr_grid.cf.labels.attributes import decode_variable, text
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.labels.units import degrees_in
from kbr_grid.cf.mesh.conventions import vertices_of
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.mesh.meshes import numbers_of
from kbr_grid.core.errors import InputError, InputWarning
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.positions import mask_invalid_positions
from kbr_grid.remap.geometry import corners
from kbr_grid.remap.geometry.cells import Boxes, Cells, Intervals, Polygons, boxes_as_polygons, vectors
from kbr_grid.remap.geometry.outlines import in_cyclic_order, lie_around, transform_polygons
from kbr_grid.remap.geometry.spans import source_axis

# Rounding may make neighbours' bounds overlap, or leave a gap, by this fraction of a cell.
_OVERLAP_TOLERANCE = 0.01
# A grid mapping is trusted if it reproduces the file's latitudes and longitudes to this fraction of a cell.
_PROJECTION_TOLERANCE = 0.05
_CHECKED_CELLS_PER_SIDE = 50
# Polygons leave gaps if they have less than this fraction of the area that the spacing of their centres gives.
_MIN_AREA_FRACTION = 0.7


def _warn_of_invalid_bounds(names: list[Hashable], frame: Frame, fault: str) -> None:
    message = f"The bounds {quoted(names)} of {frame.label} {fault}, so its cells are inferred from their centres. "
    warnings.warn(InputWarning(message, "Correct the bounds, or drop them."), stacklevel=2)


def _leave_gaps(cells: Cells, grid: Grid, areas: np.ndarray) -> bool:
    """Tell whether most cells fall short of their neighbours. `areas` are on the unit sphere or in the plane."""
    if isinstance(cells, Boxes):
        gaps = [(axis.low[1:] - axis.high[:-1]) / np.diff(axis.high) for axis in (cells.y, cells.x) if axis.size > 1]
        return any(np.median(gap) > _OVERLAP_TOLERANCE for gap in gaps)
    if min(grid.shape) < 3:
        return False
    rows, columns = (np.arange(1, size - 1, -(-size // _CHECKED_CELLS_PER_SIDE)) for size in grid.shape)
    rows = rows[:, None]

    def centres(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        y, x = (grid.y[row, column], grid.x[row, column]) if grid.curvilinear else (grid.y[row], grid.x[column])
        y, x = np.broadcast_arrays(y, x)
        return vectors(y, x, grid.space.sphere)

    along_y = (centres(rows + 1, columns) - centres(rows - 1, columns)) / 2
    along_x = (centres(rows, columns + 1) - centres(rows, columns - 1)) / 2
    spanned = np.linalg.norm(np.cross(along_y, along_x), axis=-1)
    stated = areas[rows, columns]
    is_comparable = (stated > 0) & (spanned > 0)
    return bool(is_comparable.any() and np.median(stated[is_comparable] / spanned[is_comparable]) < _MIN_AREA_FRACTION)


def warn_of_gaps(frame: Frame, cells: Cells, grid: Grid, areas: tuple[np.ndarray, np.ndarray]) -> None:
    """Warn if a grid's cells do not meet, so that a scheme that works by area misses what lies between them."""
    if isinstance(frame, MeshFrame):
        return
    if _leave_gaps(cells, grid, np.empty(0) if isinstance(cells, Boxes) else np.multiply(*areas)):
        message = (
            f"The bounds of {frame.label} leave gaps between its cells, as they do after coarsen or thin. What lies in "
            "the gaps is left out, so totals are not kept. Unless that is meant, drop the bounds or correct them."
        )
        warnings.warn(InputWarning(message), stacklevel=2)


def _edges_beside(frame: Frame, name: Hashable | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the corners in "lat_b" beside "lat", as xESMF has them: one more than there are cells along each dim."""
    edges = frame.held.get(f"{name}_b")
    if edges is None or edges.shape != tuple(size + 1 for size in shape) or edges.dtype.kind not in "fiu":
        return None
    return numbers_of(edges)


def stated_intervals(frame: Frame, axis: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the low and high bounds of each tidy cell along a 1-D coordinate, if the file has sound ones."""
    layout = frame.layout
    name = layout.positions[axis]
    if name is None:
        return None
    order = (layout.rows, layout.columns)[axis].source  # type: ignore[union-attr]
    stored = in_memory(decode_variable(frame.held[name].to_base_variable())).values.astype(np.float64) * frame.unit_of(
        axis
    )
    offsets = frame.offsets(axis)
    if offsets is None and (edges := _edges_beside(frame, name, stored.shape)) is not None:
        offsets = np.sort(np.stack([edges[:-1], edges[1:]]) * frame.unit_of(axis) - stored, axis=0)[:, order]
    named = frame.bounds_name(axis)
    if offsets is None:
        if named is not None:
            _warn_of_invalid_bounds([named], frame, "do not hold their coordinates")
        return None
    # The stored coordinates count, and not the tidy ones, which may have been evened out.
    centres = stored[order]
    if layout.grid.space.sphere and axis == 1:
        centres = centres + 360 * np.round((layout.grid.x - centres) / 360)
    low, high = centres + offsets
    widths = high - low
    if (high[:-1] - low[1:] > _OVERLAP_TOLERANCE * widths[1:]).any() or not widths.any():
        _warn_of_invalid_bounds([named or f"{name}_b"], frame, "overlap, or have no width")
        return None
    return low, high


def _inferred_intervals(grid: Grid, axis: int, frame: Frame) -> Intervals:
    grid_axis = source_axis(grid, axis)
    if grid_axis.stop == grid_axis.start:
        raise InputError(
            f'{frame.label[0].upper()}{frame.label[1:]} has one cell along "{frame.layout.dims[axis]}", and no bounds, '
            "so that cell has no size. Give its coordinate CF bounds."
        )
    return Intervals.between(grid_axis.edge(np.arange(grid_axis.size + 1)), grid_axis.turn, grid_axis.latitude)


def _boxes(frame: Frame, grid: Grid) -> Boxes:
    """Build the boxes of a grid with 1-D coordinates. `grid` is the frame's, possibly in other units."""
    axes = []
    for axis in (0, 1):
        stated = stated_intervals(frame, axis)
        if stated is None:
            axes.append(_inferred_intervals(grid, axis, frame))
            continue
        grid_axis = source_axis(grid, axis)
        low, high = np.array(stated) * _scale(frame, grid)
        if grid_axis.latitude:
            low, high = np.clip([low, high], -90, 90)
        axes.append(Intervals(low, high, grid_axis.turn, grid_axis.latitude))
    return Boxes(*axes)


def _scale(frame: Frame, grid: Grid) -> float:
    """Return the factor from a frame's own coordinates to those of `grid`, which differ in their units at most."""
    frame_size, grid_size = (
        np.nanmax(np.abs(each.x)) + np.nanmax(np.abs(each.y)) for each in (frame.layout.grid, grid)
    )
    return float(grid_size / frame_size) if frame_size else 1.0


def _stated_polygons(frame: Frame, names: tuple[Hashable, Hashable], grid: Grid) -> Polygons | None:
    """Return the cells that the file gives for the 2-D positions `names`, which `grid` holds in tidy order."""
    layout = frame.layout
    sphere = grid.space.sphere
    stored_dims = [dim for dim in frame.held[names[0]].dims if dim in layout.dims]
    vertex_names = vertices_of(frame.held, names, layout.dims)
    lattice = [_edges_beside(frame, name, tuple(frame.obj.sizes[dim] for dim in stored_dims)) for name in names]
    arrays = []
    for k, name in enumerate(names):
        units = text(frame.held[name], "units")
        if vertex_names is not None:
            units = text(frame.held[vertex_names[k]], "units") or units
            array = numbers_of(frame.held[vertex_names[k]].transpose(..., *layout.dims))
        elif (edges := lattice[k]) is not None:
            array = np.stack([edges[:-1, :-1], edges[:-1, 1:], edges[1:, 1:], edges[1:, :-1]])
            array = xr.Variable(("vertices", *stored_dims), array).transpose(..., *layout.dims).values
        else:
            return None
        array = layout.columns.tidy(layout.rows.tidy(array, -2), -1)
        arrays.append(array.reshape(len(array), -1).T * (degrees_in(units) if sphere else _scale(frame, grid)))
    y, x = mask_invalid_positions(arrays[0], arrays[1], sphere)
    polygons = in_cyclic_order(Polygons.of_vertices(vectors(y, x, sphere), sphere))
    if lie_around(polygons, grid.y.ravel(), grid.x.ravel()):
        return polygons
    _warn_of_invalid_bounds(
        list(vertex_names or (f"{name}_b" for name in names)), frame, "do not lie around their centres"
    )
    return None


def _curvilinear(frame: Frame, names: tuple[Hashable, Hashable], grid: Grid) -> Cells:
    sphere = grid.space.sphere
    grid = corners.without_placeholders(grid)
    polygons = _stated_polygons(frame, names, grid)
    repeats = corners.repeated_cells(grid.y, grid.x, sphere)
    if polygons is None:
        if min(grid.shape) < 2:
            raise InputError(
                f"The grid of {frame.label} is one cell wide and has no vertices, so its cells have no size. "
                f"Give {quoted(names)} CF bounds."
            )
        if (axes := corners.as_rectilinear(grid)) is not None:
            return Boxes(_inferred_intervals(axes, 0, frame), _inferred_intervals(axes, 1, frame))
        polygons = corners.infer_polygons(grid.y, grid.x, sphere, repeats)
    counts = (np.isfinite(grid.y) & ~repeats).ravel()
    return polygons.only(counts[polygons.owner])


def own_cells(frame: Frame, grid: Grid | None = None) -> Cells:
    """Return a frame's cells in its own coordinates, or in those of `grid`, which is the same in other units."""
    grid = grid or frame.layout.grid
    if isinstance(frame, MeshFrame):
        cells = frame.mesh.cells.renumbered(frame.tidy_numbers(), frame.folding.numbers.size)
        if isinstance(cells, Polygons) and not cells.sphere:
            return replace(cells, nodes=cells.nodes * np.array([_scale(frame, grid), _scale(frame, grid), 1]))
        return cells
    if frame.is_unprojected:
        return cells_on_earth(Frame.of(frame.obj, frame.label, frame.layout.dims, geometry="plane"), grid)
    if grid.curvilinear:
        return _curvilinear(frame, frame.layout.positions, grid)
    return _boxes(frame, grid)


def _agreeing_projection(frame: Frame, grid: Grid) -> Projection | None:
    """Return the frame's projection, unless it is unusable or contradicts the file's latitudes and longitudes."""
    try:
        projection = frame.projected_by()
    except InputError:
        return None
    if projection is None or min(grid.shape) < 2:
        return projection
    strides = [slice(None, None, -(-size // _CHECKED_CELLS_PER_SIDE)) for size in grid.shape]
    points = frame.layout.grid.window(*strides).points()
    computed = vectors(*projection.to_earth(points[..., 0], points[..., 1]), sphere=True)
    stated = vectors(grid.y[*strides], grid.x[*strides], sphere=True)
    steps = np.linalg.norm(np.diff(vectors(grid.y[:, strides[1]], grid.x[:, strides[1]], sphere=True), axis=0), axis=-1)
    misses = np.linalg.norm(computed - stated, axis=-1)
    return projection if np.nanmedian(misses) < _PROJECTION_TOLERANCE * np.nanmedian(steps) else None


def cells_on_earth(frame: Frame, grid: Grid) -> Cells:
    """Return a frame's cells on the sphere. `grid` holds their true latitudes and longitudes."""
    if frame.layout.kind == "geographic":
        return own_cells(frame)
    names = frame.geographic_names
    projection = frame.projected_by() if names is None else None
    if names is not None and not (vertices_of(frame.held, names, frame.layout.dims) or f"{names[0]}_b" in frame.held):
        projection = _agreeing_projection(frame, grid)
    if projection is None:
        assert names is not None
        return _curvilinear(frame, names, grid)
    cells = own_cells(frame)
    flat = boxes_as_polygons(cells) if isinstance(cells, Boxes) else cells
    assert isinstance(flat, Polygons)
    return transform_polygons(flat, projection.to_earth)
