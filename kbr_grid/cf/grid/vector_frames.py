"""The axes that a pair's components point along, as angles on the tidy grid.

The *layout's frame* is that of the coordinates which the numerics see: east and north on a geographic grid (also a
curvilinear one), rotated east and north on a rotated-pole grid, and +x and +y on a plane.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid import curvilinear
from kbr_grid.cf.grid.frames import Frame, in_memory
from kbr_grid.cf.grid.layout import Layout, Periodic, find_layout
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.values.vectors import VectorPair
from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.grids.axis_angle import HALO, measure_axis_angle
from kbr_grid.grids.ordering import is_lazy

NEGLIGIBLE_ANGLE = 1e-3
"""Axes within this many radians of east and north count as those, as on a Mercator grid."""
_LAZY_CHUNK = 1024
"""The side of the blocks in which a projection's positions are computed for a lazy field."""


def check_colocated(ds: xr.Dataset, pair: VectorPair, layouts: Sequence[Layout]) -> None:
    """Refuse components that do not lie on the same cells, given the layout of each."""
    first, second = (ds.variables[name] for name in pair.names)
    if layouts[0].dims != layouts[1].dims or layouts[0].positions != layouts[1].positions:
        places = [quoted(name or dim for name, dim in zip(lay.positions, lay.dims, strict=True)) for lay in layouts]
        raise InputError(
            f'The components are staggered or on different grids: "{pair.x}" lies on {places[0]} and "{pair.y}" on '
            f"{places[1]}. Bring them to one grid with regrid first, or pass ",
            Argument("vectors", False),
            " to treat each as a scalar.",
        )
    if set(first.dims) != set(second.dims):
        raise InputError(
            f'The component "{pair.x}" has the dims {quoted(first.dims)}, and "{pair.y}" has {quoted(second.dims)}. '
            "Select the same steps and levels of both, or pass ",
            Argument("vectors", False),
            ".",
        )


def shared_layout(
    ds: xr.Dataset,
    pair: VectorPair,
    *,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
) -> Layout:
    """Find the layout of both components. It is an error if they are staggered or on different grids."""
    layouts = [find_layout(ds, name, dims=dims, periodic=periodic, geometry=geometry) for name in pair.names]
    check_colocated(ds, pair, layouts)
    return layouts[0]


def _tidy(layout: Layout, stored: Any) -> Any:
    return layout.columns.tidy(layout.rows.tidy(stored, -2), -1)


def _measure_angle(lat: Any, lon: Any) -> Any:
    if not is_lazy(lat):
        return measure_axis_angle(lat, lon)
    import dask.array as da

    depth = tuple(min(HALO, size) for size in lat.shape)
    return da.map_overlap(measure_axis_angle, lat, lon, depth=depth, boundary="none", meta=np.empty((0, 0)))


def _locate_on_earth(frame: Frame, lazy: bool) -> tuple[Any, Any] | None:
    """Find the tidy 2-D latitude and longitude of a rotated or projected grid, if its labels give them."""
    layout = frame.layout
    if frame.geographic_names and layout.positions != frame.geographic_names:
        sheets = {name: frame.held[name] if lazy else in_memory(frame.held[name]) for name in frame.geographic_names}
        lat, lon = curvilinear.positions(sheets, layout.dims, sphere=True, lazy=lazy)
        return _tidy(layout, lat), _tidy(layout, lon)
    if layout.system is None or layout.system.kind == "geographic" or layout.grid.curvilinear:
        return None
    projection = frame.projected_by()
    if projection is None:
        return None
    if not lazy:
        return projection.to_earth(*np.meshgrid(layout.grid.y, layout.grid.x, indexing="ij"))
    import dask.array as da

    y, x = da.meshgrid(*(da.from_array(line, _LAZY_CHUNK) for line in (layout.grid.y, layout.grid.x)), indexing="ij")
    return da.apply_gufunc(projection.to_earth, "(),()->(),()", y, x, output_dtypes=(float, float))


def x_axis_angle(obj: xr.Dataset | xr.DataArray, layout: Layout, name: Hashable | None = None) -> Any:
    """Compute the tidy angle of the grid's x axis, in radians anticlockwise from east, for the variable `name`.

    The result is lazy if that variable is. It is None on plain latitude and longitude, where the angle is 0, and for
    a grid that is not placed on the Earth. On a curvilinear grid, x is the direction in which the columns are stored,
    or in which their 1-D coordinate grows.
    """
    return _measure_frame(Frame(obj, layout, "the grid", name), lazy=name is not None and bool(obj[name].chunks))


def frame_axis_angle(frame: Frame) -> np.ndarray | None:
    """Compute `x_axis_angle` in memory. It is also None for axes that point east anyway, for a mesh and for points."""
    angle = None if isinstance(frame, MeshFrame) else _measure_frame(frame, lazy=False)
    return angle if angle is not None and np.nanmax(np.abs(angle), initial=0) > NEGLIGIBLE_ANGLE else None


def _measure_frame(frame: Frame, lazy: bool) -> Any:
    layout, grid = frame.layout, frame.layout.grid
    if layout.kind != "geographic":
        positions = _locate_on_earth(frame, lazy)
        return None if positions is None else _measure_angle(*positions)
    if not grid.curvilinear:
        return None
    angle = _tidy(layout, _measure_angle(layout.untidy(grid.y), layout.untidy(grid.x)))
    line = frame.obj.indexes.get(layout.dims[1])
    return angle + np.pi if line is not None and len(line) > 1 and line.is_monotonic_decreasing else angle


def angle_to_components(layout: Layout, pair: VectorPair, axis_angle: Any) -> Any:
    """Turn the angle of a grid's x axis into that from the layout's frame to the pair's, or None if there is none."""
    if axis_angle is None or pair.along_grid != (layout.kind == "geographic"):
        return None
    return axis_angle if pair.along_grid else -axis_angle


def warn_of_assumed_frame(pair: VectorPair) -> None:
    """Say which frame was assumed for a pair whose labels state none. Call it only where the frames differ."""
    if pair.stated:
        return
    earth, grid = "east and north", "along the grid's x and y axes"
    assumed, other = (grid, earth) if pair.along_grid else (earth, grid)
    warning = InputWarning(
        f"The components {pair.label} are assumed to point {assumed}. If they point {other}, the result is rotated "
        'wrongly. Say which with standard names: "eastward_wind" and "northward_wind", or "x_wind" and "y_wind".'
    )
    warnings.warn(warning, stacklevel=2)


def component_angle(ds: xr.Dataset, layout: Layout, pair: VectorPair) -> Any:
    """Compute the tidy angle from the layout's frame to the pair's, or return None if they are the same.

    `rotate(u, v, angle)` gives the components in the layout's frame. A frame that had to be assumed gets a warning.
    """
    if pair.stated and pair.along_grid != (layout.kind == "geographic"):
        return None
    angle = x_axis_angle(ds, layout, pair.x)
    if angle is not None:
        warn_of_assumed_frame(pair)
    return angle_to_components(layout, pair, angle)
