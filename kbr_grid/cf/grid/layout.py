"""Converting a user's array to tidy (canonical) form, which is (..., y, x) with both ascending, and back."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from kbr_grid.cf.grid import ambiguous_labels, curvilinear
from kbr_grid.cf.grid.grid_mapping import ReferenceSystem, system_of
from kbr_grid.cf.grid.projections import Projection
from kbr_grid.cf.labels.attributes import decode_variable, label_of, text
from kbr_grid.cf.labels.axes import Axes, Labels, NoGridError, quoted
from kbr_grid.cf.labels.units import angle_in, compass_of, degrees_in, is_bare, metres_in
from kbr_grid.core.errors import Argument, InputError, InPython
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import LazyOrder, Order, ascending, is_lazy, latitudes, longitudes
from kbr_grid.grids.positions import orientation, within_degrees

Periodic = Hashable | Iterable[Hashable] | None
GridKind = Literal["geographic", "rotated", "plane", "cells"]
LineKind = Literal["degrees", "rotated", "projected", "plain", "mixed"]

_PLANE = Argument("geometry", "plane")
_SPHERE = Argument("geometry", "sphere")


@dataclass(frozen=True, eq=False)
class Layout:
    """How one grid is stored.

    `dims` are the (y, x) dims, and `positions` the variables that `grid` was made from (None for a bare dim).
    On a "rotated" grid, `grid` holds the rotated latitude and longitude. `length_units` are those of distances:
    "km" on the sphere, else the coordinates' own, "cells" without coordinates, or "" if they state none.
    `system` is the reference system of the positions, if anything speaks of one.
    """

    dims: tuple[Hashable, Hashable]
    grid: Grid
    length_units: str
    kind: GridKind
    positions: tuple[Hashable | None, Hashable | None]
    rows: Order | LazyOrder
    columns: Order | LazyOrder
    system: ReferenceSystem | None = None

    @property
    def lossless(self) -> bool:
        """Whether `restore` undoes `tidy` exactly: no column is repeated, and no row or column lacks a position."""
        return self.rows.lossless and self.columns.lossless

    @property
    def theta_units(self) -> str:
        """The units of θ as CF spells them, or "" if the coordinates state none."""
        units = self.length_units
        if units in ("", "1", "cells"):
            return units and "1"
        return f"{units}2" if units.isalpha() else f"({units})^2"

    def slice_dims(self, field: xr.DataArray | xr.Variable) -> tuple[Hashable, ...]:
        """Return the field's other dims, in its own order: the leading axes of its tidy form."""
        return tuple(dim for dim in field.dims if dim not in self.dims)

    def tidy(self, field: xr.DataArray | xr.Variable) -> Any:
        """Return the data as (..., ny, nx), lazy if it is. This may be a view. Repeated columns are averaged."""
        axes = field.get_axis_num((*self.slice_dims(field), *self.dims))
        return self.columns.tidy(self.rows.tidy(field.data.transpose(axes), -2), -1)

    def untidy(self, array: Any) -> Any:
        """Put a tidy array's rows and columns in the user's order. Its axes stay (..., y, x)."""
        return self.rows.untidy(self.columns.untidy(array, -1), -2)

    def restore_data(self, array: Any, like: xr.DataArray | xr.Variable) -> Any:
        """Give a tidy array the order of `like`, and also its chunks if both are lazy."""
        order = (*self.slice_dims(like), *self.dims)
        data = self.untidy(array).transpose([order.index(dim) for dim in like.dims])
        return data.rechunk(like.chunks) if is_lazy(data) and like.chunks else data

    def restore(self, array: Any, like: xr.DataArray) -> xr.DataArray:
        """Wrap a tidy array with the name, coordinates and attributes of `like`, but not its encoding."""
        result = like.copy(deep=False, data=self.restore_data(array, like))
        result.encoding = {}
        return result


def find_layout(
    obj: xr.Dataset | xr.DataArray,
    variable: Hashable | None = None,
    *,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
    unrotated: bool = False,
    labels: Labels | None = None,
) -> Layout:
    """Find the layout of a DataArray, of one variable of a Dataset, or of a Dataset's main grid.

    With `unrotated`, a rotated-pole grid is described by its 2-D true latitude and longitude, if it has them.
    Raises `NoGridError`, a ValueError, if the horizontal dims cannot be told. Without `geometry`, a label that is
    not understood gets a warning. A loop over many variables passes `labels`, which take a scan of all variables.
    """
    if geometry not in (None, "plane", "sphere"):
        choice = Argument("geometry", choices=("plane", "sphere"))
        raise InputError(choice, f' must be "plane", "sphere" or None (found from the file); got {geometry!r}.')
    labels = labels or Labels(obj)
    field: xr.Variable | None
    if isinstance(obj, xr.DataArray) or variable is not None:
        name = obj.name if isinstance(obj, xr.DataArray) else variable
        field = obj.variable if isinstance(obj, xr.DataArray) else obj.variables[variable]
        axes = labels.axes(label_of(name), field.sizes, field, dims)
    else:
        field, axes = _main_grid(obj, labels, dims)
    if empty := [dim for dim in axes.dims if not obj.sizes[dim]]:
        raise InputError(
            f"The dim {quoted(empty)} is empty.",
            InPython(
                " If it came from .sel with a slice, give the slice's ends in the coordinate's own order and range."
            ),
        )
    candidates = labels.mapping_variables if isinstance(obj, xr.Dataset) else labels.variables
    system = system_of(candidates, field, axes.dims, (*axes.lines, *(axes.planar or ())), obj.attrs)
    grid = _GridLabels(
        labels=labels,
        field=field,
        axes=axes,
        lines=[_load_coordinate(labels, name) for name in axes.lines],
        shape=[obj.sizes[dim] for dim in axes.dims],
        system=system,
        wraps=_periodic_dims(periodic, axes),
        geometry=geometry,
    )
    return replace(_build_layout(grid, unrotated), system=system)


@dataclass(frozen=True, eq=False)
class _GridLabels:
    """All that the file and the user say of one grid. `lines` are its 1-D coordinates, as numbers in memory."""

    labels: Labels
    field: xr.Variable | None
    axes: Axes
    lines: list[xr.Variable | None]
    shape: list[int]
    system: ReferenceSystem | None
    wraps: list[Hashable]
    geometry: str | None


def _build_layout(grid: _GridLabels, unrotated: bool) -> Layout:
    axes = grid.axes
    geometry = grid.geometry
    kind = _kind_of_lines(grid)
    if geometry == "plane":
        sheets = None if all(line is not None for line in grid.lines) else axes.planar or axes.geographic
    elif (kind == "projected" and geometry is None) or (kind == "rotated" and not unrotated):
        sheets = None
    else:
        sheets = axes.geographic or (axes.planar if kind == "plain" else None)
    if sheets:
        return _curvilinear_layout(grid, sheets)
    if geometry == "sphere" and kind == "projected" and grid.system and _needs_unprojecting(grid.lines, grid.system):
        return _unprojected_layout(grid, grid.system)
    if geometry == "sphere" or (geometry is None and kind in ("degrees", "rotated")):
        return _sphere_layout(grid, kind)
    if geometry is None and kind == "mixed":
        raise InputError(
            f"Only one of the dims {quoted(axes.dims)} is in degrees. Pass ",
            _SPHERE,
            " if both are, or ",
            _PLANE,
            " to use the numbers as they stand.",
        )
    if geometry is None:
        ambiguous_labels.warn_of_guessed_section(axes)
        ambiguous_labels.warn_of_plane(grid.labels, axes, grid.field, grid.system, projected=kind == "projected")
    return _plane_layout(grid)


def _main_grid(ds: xr.Dataset, labels: Labels, dims: Sequence[Hashable] | None) -> tuple[xr.Variable | None, Axes]:
    candidates = []
    for name in ds.data_vars:
        field = ds.variables[name]
        try:
            candidates.append((field, labels.axes(label_of(name), field.sizes, field, dims)))
        except NoGridError:
            continue
    if marked := [pair for pair in candidates if pair[1].marked]:
        return max(marked, key=lambda pair: pair[0].ndim)
    try:
        return None, labels.axes("The dataset", ds.sizes, None, dims)
    except NoGridError:
        if not candidates:
            raise
    return max(candidates, key=lambda pair: pair[0].ndim)


def _periodic_dims(periodic: Periodic, axes: Axes) -> list[Hashable]:
    if periodic is None or periodic is False:
        return []
    names = list(periodic) if isinstance(periodic, Iterable) and not isinstance(periodic, str) else [periodic]
    if any(name not in axes.dims for name in names):
        raise InputError(
            f"periodic must name the horizontal dims that wrap, among {quoted(axes.dims)}; got {periodic!r}. "
            "For example, ",
            Argument("periodic", axes.dims[1], tuple(map(str, axes.dims))),
            ".",
        )
    return names


def _load_coordinate(labels: Labels, name: Hashable | None) -> xr.Variable | None:
    """Load a 1-D coordinate as numbers. Times are counted in their usual step, and text gives no position."""
    if name is None:
        return None
    line = decode_variable(labels.variables[name])
    if line.chunks is not None:
        # A lazy 1-D coordinate that is not an index is read at once, because the task graph depends on it.
        line = line.compute(scheduler="synchronous")
    if line.dtype.kind in "mM" and line.size > 1:
        elapsed = (line.values - line.values[0]) / np.timedelta64(1, "s")
        return xr.Variable(line.dims, elapsed / (np.nanmedian(np.abs(np.diff(elapsed))) or 1.0))
    return line if line.dtype.kind in "fiu" else None


def _system_kind(grid: _GridLabels) -> str:
    """Return the kind of coordinates that the reference system implies, or "" if it implies none.

    If the field has 2-D x and y, the system describes those instead. A system that the field does not name is also
    overruled by names such as "lat", and by 2-D latitude and longitude.
    """
    system = grid.system
    axes = grid.axes
    if system is None or system.kind == "unknown" or axes.planar:
        return ""
    named = any(role.kind in ("degrees", "named") for role in axes.roles)
    return "" if not system.stated and (named or axes.geographic) else system.kind


def _kind_of_lines(grid: _GridLabels) -> LineKind:
    """Classify the pair of 1-D coordinates, for example as geographic or planar."""
    y, x = grid.lines
    roles = grid.axes.roles
    if y is None or x is None:
        return "plain"
    kinds = {role.kind for role in roles}
    system = _system_kind(grid)
    in_range = within_degrees(_in_degrees(y), _in_degrees(x))
    if "projected" in kinds:
        # Some programs call any x a "projection_x_coordinate". Without units of length, the reference system decides.
        is_length = any(metres_in(text(line, "units")) for line in (y, x))
        if is_length or not in_range or system not in ("geographic", "rotated"):
            return "projected"
    if [role.direction for role in roles] != ["y", "x"]:
        return "plain"
    if "rotated" in kinds or system == "rotated":
        return "rotated"
    is_scan = grid.system is not None and grid.system.stated and grid.system.is_geostationary
    if kinds == {"degrees"} and not (is_scan and not any(compass_of(text(line, "units")) for line in (y, x))):
        return "degrees"
    if system == "projected":
        return "projected"
    if (roles[0].kind == "degrees" or in_range) and ("plain" not in kinds or system):
        return "degrees"
    return "mixed" if "degrees" in kinds else "plain"


def _in_degrees(line: xr.Variable) -> np.ndarray:
    factor = degrees_in(text(line, "units"))
    return line.values if factor == 1 else line.values * factor


def _sphere_layout(grid: _GridLabels, kind: LineKind) -> Layout:
    axes = grid.axes
    y_line, x_line = grid.lines
    units = "" if x_line is None else text(x_line, "units")
    is_scan_angle = kind == "projected" and angle_in(units) not in (None, 1)
    if y_line is None or x_line is None or metres_in(units) or is_scan_angle:
        raise InputError(
            _SPHERE,
            f" needs latitude and longitude in degrees, and the dims {quoted(axes.dims)} have "
            f"{'scan angles' if is_scan_angle else 'none'}. Assign them as coordinates, add a grid mapping, or leave ",
            Argument("geometry"),
            " out.",
        )
    y, rows = latitudes(_in_degrees(y_line), str(axes.lines[0]))
    x, columns, circle = longitudes(_in_degrees(x_line), str(axes.lines[1]))
    if grid.geometry is None:
        ambiguous_labels.warn_unless_degrees(grid.labels, axes.lines, y, x)
    if wrong := [dim for dim in grid.wraps if dim == axes.dims[0] or not circle]:
        raise InputError(
            f"{quoted(wrong)} cannot wrap on the sphere, where only a full circle of longitude does. Leave ",
            Argument("periodic"),
            " out, or pass ",
            _PLANE,
            " for a periodic box.",
        )
    grid_kind: GridKind = "rotated" if kind == "rotated" else "geographic"
    return Layout(axes.dims, Grid(y, x, Space(sphere=True)), "km", grid_kind, axes.lines, rows, columns)


def _common_units(y_units: str, x_units: str, system: ReferenceSystem | None) -> tuple[str, float]:
    """Return the units of distances, and the factor that brings y to them."""
    if system is not None and system.length_units and is_bare(y_units) and is_bare(x_units):
        y_units = x_units = system.length_units
    if (y_metres := metres_in(y_units)) and (x_metres := metres_in(x_units)):
        return {1.0: "m", 1e3: "km"}.get(x_metres, x_units), y_metres / x_metres
    if (y_degrees := angle_in(y_units)) and (x_degrees := angle_in(x_units)):
        return "degrees" if x_degrees == 1 else x_units, y_degrees / x_degrees
    return x_units if x_units == y_units else "", 1.0


def _period(positions: np.ndarray) -> float:
    """Return an axis's period, which is its span plus the mean of the steps at its two ends."""
    if positions.size < 2:
        return 0.0
    step = (positions[1] - positions[0] + positions[-1] - positions[-2]) / 2
    return float(positions[-1] - positions[0] + step)


def _plane_layout(grid: _GridLabels) -> Layout:
    axes = grid.axes
    (y, rows), (x, columns) = (
        (np.arange(float(size)), Order.straight(size)) if line is None else ascending(line.values, str(name))
        for line, name, size in zip(grid.lines, axes.lines, grid.shape, strict=True)
    )
    y_units, x_units = ("cells" if line is None else text(line, "units") for line in grid.lines)
    units, factor = _common_units(y_units, x_units, grid.system)
    y = y * factor
    y_period = _period(y) if axes.dims[0] in grid.wraps else 0.0
    x_period = _period(x) if axes.dims[1] in grid.wraps else 0.0
    plane = Grid(y, x, Space(period=(y_period, x_period)))
    return Layout(axes.dims, plane, units, "cells" if units == "cells" else "plane", axes.lines, rows, columns)


def _needs_unprojecting(lines: list[xr.Variable | None], system: ReferenceSystem) -> bool:
    """Tell whether the 1-D coordinates are certainly projected. If not, geometry="sphere" reads them as degrees."""
    y, x = lines
    if y is None or x is None or system.kind != "projected":
        return False
    return system.is_geostationary or bool(metres_in(text(x, "units"))) or not within_degrees(y.values, x.values)


def _unprojected_layout(grid: _GridLabels, system: ReferenceSystem) -> Layout:
    """Put a projected grid on the sphere. The computed positions keep the names of its 1-D coordinates."""
    plane = _plane_layout(replace(grid, wraps=[]))
    projection = Projection(system, plane.length_units, f"the dims {quoted(plane.dims)}")
    lat, lon = projection.to_earth(*np.meshgrid(plane.grid.y, plane.grid.x, indexing="ij"))
    if np.isnan(lat).all():
        raise InputError(
            f"The projection {system.label} puts no cell on the Earth. Check the units of {quoted(plane.dims)}."
        )
    return replace(plane, grid=Grid(lat, lon, Space(sphere=True)), length_units="km", kind="geographic")


def _curvilinear_layout(grid: _GridLabels, names: tuple[Hashable, Hashable]) -> Layout:
    sheets = {name: grid.labels.variables[name] for name in names}
    y_units, x_units = (text(sheet, "units") for sheet in sheets.values())
    # A rotated raster has 2-D x and y, which are degrees if its reference system says so.
    in_degrees = grid.system is not None and grid.system.kind == "geographic" and not metres_in(x_units)
    sphere = grid.geometry == "sphere" or (grid.geometry is None and (names == grid.axes.geographic or in_degrees))
    if grid.wraps and not sphere:
        raise InputError(
            Argument("periodic"),
            f" needs 1-D coordinates on a plane, and {quoted(names)} are 2-D. Leave it out, or drop them.",
        )
    lazy = grid.field is None or grid.field.chunks is not None
    y, x = curvilinear.positions(sheets, grid.axes.dims, sphere, lazy)
    if sphere and grid.geometry is None:
        y = ambiguous_labels.warn_unless_degrees(grid.labels, names, y, x)
    if names == grid.axes.geographic:
        ambiguous_labels.warn_of_rival_positions(grid.labels, grid.axes, grid.field)
    units, factor = ("km", 1.0) if sphere else _common_units(y_units, x_units, grid.system)
    rows = _monotonic(grid.lines[0]) or orientation(y, x, -2, sphere)
    columns = _monotonic(grid.lines[1]) or orientation(y, x, -1, sphere)
    y, x = (columns.tidy(rows.tidy(sheet, -2), -1) for sheet in (y * factor, x))
    kind: GridKind = "geographic" if sphere else "plane"
    return Layout(grid.axes.dims, Grid(y, x, Space(sphere=sphere)), units, kind, names, rows, columns)


def _monotonic(line: xr.Variable | None) -> Order | None:
    if line is None:
        return None
    steps = np.diff(line.values.astype(np.float64))
    return Order.straight(line.size, bool((steps < 0).any())) if (steps > 0).all() or (steps < 0).all() else None
