"""The way from a user's array to tidy form, (..., y, x) with both ascending, and back."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from kbr_grid.cf import curvilinear
from kbr_grid.cf.axes import Axes, Labels, NoGridError, quoted
from kbr_grid.cf.labels import decoded, degrees_in, metres_in, text
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import LazyOrder, Order, ascending, is_lazy, latitudes, longitudes

Periodic = Hashable | Iterable[Hashable] | None
GridKind = Literal["geographic", "rotated", "plane", "cells"]


@dataclass(frozen=True, eq=False)
class Layout:
    """How one grid is stored.

    `dims` are the (y, x) dims, and `positions` the variables that `grid` was made from (None for a bare dim).
    On a "rotated" grid, `grid` holds the rotated latitude and longitude. `length_units` are those of distances:
    "km" on the sphere, else the coordinates' own, "cells" without coordinates, or "" if they state none.
    """

    dims: tuple[Hashable, Hashable]
    grid: Grid
    length_units: str
    kind: GridKind
    positions: tuple[Hashable | None, Hashable | None]
    rows: Order | LazyOrder
    columns: Order | LazyOrder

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
        """The field's other dims, in its own order: the leading axes of its tidy form."""
        return tuple(dim for dim in field.dims if dim not in self.dims)

    def tidy(self, field: xr.DataArray | xr.Variable) -> Any:
        """The data as (..., ny, nx), lazy if it is. This may be a view. Repeated columns are averaged."""
        axes = field.get_axis_num((*self.slice_dims(field), *self.dims))
        return self.columns.tidy(self.rows.tidy(field.data.transpose(axes), -2), -1)

    def untidy(self, array: Any) -> Any:
        """A tidy array with its rows and columns in the user's order, still as (..., y, x)."""
        return self.rows.untidy(self.columns.untidy(array, -1), -2)

    def restore_data(self, array: Any, like: xr.DataArray | xr.Variable) -> Any:
        """A tidy array in the order, and if both are lazy the chunks, of `like`."""
        order = (*self.slice_dims(like), *self.dims)
        data = self.untidy(array).transpose([order.index(dim) for dim in like.dims])
        return data.rechunk(like.chunks) if is_lazy(data) and like.chunks else data

    def restore(self, array: Any, like: xr.DataArray) -> xr.DataArray:
        """A tidy array as a DataArray with the name, coordinates and attributes of `like`, but not its encoding."""
        result = like.copy(deep=False, data=self.restore_data(array, like))
        result.encoding = {}
        return result


def label_of(name: Hashable | None) -> str:
    """How messages refer to a variable."""
    return "The field" if name is None else f'"{name}"'


def find_layout(
    obj: xr.Dataset | xr.DataArray,
    variable: Hashable | None = None,
    *,
    dims: Sequence[Hashable] | None = None,
    periodic: Periodic = None,
    geometry: str | None = None,
    unrotated: bool = False,
) -> Layout:
    """The layout of a DataArray, of one variable of a Dataset, or of a Dataset's main grid.

    With `unrotated`, a rotated-pole grid is described by its 2-D true latitude and longitude, if it has them.
    Raises `NoGridError`, a ValueError, if the horizontal dims cannot be told.
    """
    if geometry not in (None, "plane", "sphere"):
        raise ValueError(f'geometry must be "plane", "sphere" or None (found from the file); got {geometry!r}.')
    labels = Labels(obj)
    field: xr.Variable | None
    if isinstance(obj, xr.DataArray) or variable is not None:
        name = obj.name if isinstance(obj, xr.DataArray) else variable
        field = obj.variable if isinstance(obj, xr.DataArray) else obj.variables[variable]
        axes = labels.axes(label_of(name), field.sizes, field, dims)
    else:
        field, axes = _main_grid(obj, labels, dims)
    if empty := [dim for dim in axes.dims if not obj.sizes[dim]]:
        raise ValueError(
            f"The dim {quoted(empty)} is empty. If it came from .sel with a slice, give the slice's ends "
            "in the coordinate's own order and range."
        )
    wraps = _periodic_dims(periodic, axes)
    lines = [_line(labels, name) for name in axes.lines]
    kind = _kind_of_lines(axes, lines, _grid_mapping_name(labels, field))

    if geometry == "plane":
        sheets = None if all(line is not None for line in lines) else axes.planar or axes.geographic
    elif (kind == "projected" and geometry is None) or (kind == "rotated" and not unrotated):
        sheets = None
    else:
        sheets = axes.geographic or (axes.planar if kind == "plain" else None)
    if sheets:
        sphere = geometry == "sphere" or (geometry is None and sheets == axes.geographic)
        lazy = field is None or field.chunks is not None
        return _curvilinear(labels, axes, lines, sheets, sphere, wraps, lazy)
    if geometry == "sphere" or (geometry is None and kind in ("degrees", "rotated")):
        return _sphere(axes, lines, kind, wraps)
    if kind == "mixed" and geometry is None:
        raise ValueError(
            f"Only one of the dims {quoted(axes.dims)} is in degrees. "
            'Pass geometry="sphere" if both are, or geometry="plane" to use the numbers as they stand.'
        )
    return _plane(axes, lines, [obj.sizes[dim] for dim in axes.dims], wraps)


def _main_grid(ds: xr.Dataset, labels: Labels, dims: Sequence[Hashable] | None) -> tuple[xr.Variable | None, Axes]:
    found = []
    for name in ds.data_vars:
        field = ds.variables[name]
        try:
            found.append((field, labels.axes(label_of(name), field.sizes, field, dims)))
        except NoGridError:
            continue
    if marked := [pair for pair in found if pair[1].marked]:
        return max(marked, key=lambda pair: pair[0].ndim)
    try:
        return None, labels.axes("The dataset", ds.sizes, None, dims)
    except NoGridError:
        if not found:
            raise
    return max(found, key=lambda pair: pair[0].ndim)


def _periodic_dims(periodic: Periodic, axes: Axes) -> list[Hashable]:
    if periodic is None or periodic is False:
        return []
    names = list(periodic) if isinstance(periodic, Iterable) and not isinstance(periodic, str) else [periodic]
    if any(name not in axes.dims for name in names):
        raise ValueError(
            f"periodic must name the horizontal dims that wrap, among {quoted(axes.dims)}; got {periodic!r}. "
            f"For example, periodic={quoted(axes.dims[1:])}."
        )
    return names


def _line(labels: Labels, name: Hashable | None) -> xr.Variable | None:
    """A 1-D coordinate as numbers in memory. Times count in their usual step; text gives no position."""
    if name is None:
        return None
    line = decoded(labels.variables[name])
    if line.chunks is not None:
        # The only thing ever read early: a 1-D coordinate that is not an index. The shape of the work depends on it.
        line = line.compute(scheduler="synchronous")
    if line.dtype.kind in "mM" and line.size > 1:
        elapsed = (line.values - line.values[0]) / np.timedelta64(1, "s")
        return xr.Variable(line.dims, elapsed / (np.nanmedian(np.abs(np.diff(elapsed))) or 1.0))
    return line if line.dtype.kind in "fiu" else None


def _grid_mapping_name(labels: Labels, field: xr.Variable | None) -> str:
    name = text(field, "grid_mapping").split(":")[0] if field is not None else ""
    return text(labels.variables[name], "grid_mapping_name") if name in labels.variables else ""


def _kind_of_lines(axes: Axes, lines: list[xr.Variable | None], mapping: str) -> str:
    """What the two 1-D coordinates are together: "degrees", "rotated", "projected", "plain" or "mixed"."""
    y, x = lines
    if y is None or x is None:
        return "plain"
    kinds = {role.kind for role in axes.roles}
    if "projected" in kinds:
        return "projected"
    if [role.direction for role in axes.roles] != ["y", "x"]:
        return "plain"
    if "rotated" in kinds or mapping == "rotated_latitude_longitude":
        return "rotated"
    if kinds == {"degrees"}:
        return "degrees"
    if mapping not in ("", "latitude_longitude"):
        return "projected"
    if axes.roles[0].kind != "degrees" and ((np.abs(y.values) > 90.001).any() or (np.abs(x.values) > 720).any()):
        return "mixed" if "degrees" in kinds else "plain"
    if "plain" not in kinds or mapping:
        return "degrees"
    return "mixed" if "degrees" in kinds else "plain"


def _in_degrees(line: xr.Variable) -> np.ndarray:
    factor = degrees_in(text(line, "units"))
    return line.values if factor == 1 else line.values * factor


def _sphere(axes: Axes, lines: list[xr.Variable | None], kind: str, wraps: list[Hashable]) -> Layout:
    y_line, x_line = lines
    if y_line is None or x_line is None or metres_in(text(x_line, "units")):
        raise ValueError(
            f'geometry="sphere" needs latitude and longitude in degrees, and the dims {quoted(axes.dims)} have none. '
            "Assign them as coordinates, or leave geometry out."
        )
    y, rows = latitudes(_in_degrees(y_line), str(axes.lines[0]))
    x, columns, circle = longitudes(_in_degrees(x_line), str(axes.lines[1]))
    if wrong := [dim for dim in wraps if dim == axes.dims[0] or not circle]:
        raise ValueError(
            f"{quoted(wrong)} cannot wrap on the sphere, where only a full circle of longitude does. "
            'Leave periodic out, or pass geometry="plane" for a periodic box.'
        )
    grid = Grid(y, x, Space(sphere=True))
    return Layout(axes.dims, grid, "km", "rotated" if kind == "rotated" else "geographic", axes.lines, rows, columns)


def _common_units(y_units: str, x_units: str) -> tuple[str, float]:
    """The units of distances, and the factor that brings y to them."""
    y_metres, x_metres = metres_in(y_units), metres_in(x_units)
    if y_metres and x_metres:
        return {1.0: "m", 1e3: "km"}.get(x_metres, x_units), y_metres / x_metres
    if y_units.lower().startswith("deg") and x_units.lower().startswith("deg"):
        return "degrees", 1.0
    return x_units if x_units == y_units else "", 1.0


def _plane(axes: Axes, lines: list[xr.Variable | None], sizes: list[int], wraps: list[Hashable]) -> Layout:
    (y, rows), (x, columns) = (
        (np.arange(float(size)), Order.straight(size)) if line is None else ascending(line.values, str(name))
        for line, name, size in zip(lines, axes.lines, sizes, strict=True)
    )
    units, factor = _common_units(*("cells" if line is None else text(line, "units") for line in lines))
    y = y * factor
    # The last cell is one step from the first: the mean of the two steps at the ends.
    y_period, x_period = (
        float(at[-1] - at[0] + (at[1] - at[0] + at[-1] - at[-2]) / 2) if dim in wraps and at.size > 1 else 0.0
        for dim, at in zip(axes.dims, (y, x), strict=True)
    )
    grid = Grid(y, x, Space(period=(y_period, x_period)))
    return Layout(axes.dims, grid, units, "cells" if units == "cells" else "plane", axes.lines, rows, columns)


def _curvilinear(
    labels: Labels,
    axes: Axes,
    lines: list[xr.Variable | None],
    names: tuple[Hashable, Hashable],
    sphere: bool,
    wraps: list[Hashable],
    lazy: bool,
) -> Layout:
    if wraps and not sphere:
        raise ValueError(
            f"periodic needs 1-D coordinates on a plane, and {quoted(names)} are 2-D. Leave it out, or drop them."
        )
    sheets = {name: labels.variables[name] for name in names}
    y, x = curvilinear.positions(sheets, axes.dims, sphere, lazy)
    units, factor = ("km", 1.0) if sphere else _common_units(*(text(sheet, "units") for sheet in sheets.values()))
    rows, columns = (
        _monotonic(line) or curvilinear.orientation(y, x, axis, sphere)
        for line, axis in zip(lines, (-2, -1), strict=True)
    )
    y, x = (columns.tidy(rows.tidy(sheet, -2), -1) for sheet in (y * factor, x))
    grid = Grid(y, x, Space(sphere=sphere))
    return Layout(axes.dims, grid, units, "geographic" if sphere else "plane", names, rows, columns)


def _monotonic(line: xr.Variable | None) -> Order | None:
    if line is None:
        return None
    steps = np.diff(line.values.astype(np.float64))
    return Order.straight(line.size, bool((steps < 0).any())) if (steps > 0).all() or (steps < 0).all() else None
