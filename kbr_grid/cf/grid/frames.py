"""A grid together with what its Dataset or DataArray says about its place on the Earth."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from kbr_grid.cf.grid import curvilinear
from kbr_grid.cf.grid.grid_mapping import is_grid_mapping
from kbr_grid.cf.grid.layout import Layout, Periodic, find_layout
from kbr_grid.cf.grid.projections import Projection
from kbr_grid.cf.labels.attributes import decode_variable, grid_mappings, text
from kbr_grid.cf.labels.axes import Labels, quoted
from kbr_grid.cf.labels.units import degrees_in, metres_in
from kbr_grid.core.errors import Argument, InputError, InPython
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

# Where a tile lies in its projection, or what it is called, does not change the projection.
_INCIDENTAL = ("GeoTransform", "long_name", "comment", "coordinates", "units")
# A centre may lie outside its bounds by this fraction of a cell, as a float32 centre on a pole does.
_ROUNDING = 1e-4


def in_memory(variable: xr.Variable) -> xr.Variable:
    """Load a variable that describes the grid. Its values decide which source chunks each target chunk needs."""
    return variable.to_base_variable().compute(scheduler="synchronous")


def with_positions_read(obj: Labelled, names: Sequence[Hashable | None]) -> Labelled:
    """Return the object with the named variables loaded into memory."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    lazy = {name: in_memory(variables[name]) for name in set(names) if name is not None and variables[name].chunks}
    if not lazy:
        return obj
    obj = obj.assign_coords({name: variable for name, variable in lazy.items() if name in obj.coords})
    if isinstance(obj, xr.Dataset):
        return obj.assign({name: variable for name, variable in lazy.items() if name not in obj.coords})
    return obj


@dataclass(frozen=True, eq=False)
class Frame:
    """The grid of one `variable` of `obj`, or its main grid. Messages call it `label`."""

    obj: xr.Dataset | xr.DataArray
    layout: Layout
    label: str
    variable: Hashable | None = None

    def __post_init__(self) -> None:
        for name in self.layout.positions:
            if name is not None and self.held[name].dtype.kind not in "fiu":
                raise InputError(
                    f'The coordinate "{name}" of {self.label} holds {self.held[name].dtype}, and only numbers can '
                    "place one grid on another. Assign numbers to it, such as the hours since a fixed date."
                )

    @classmethod
    def of(
        cls,
        obj: xr.Dataset | xr.DataArray,
        label: str,
        dims: Sequence[Hashable] | None = None,
        periodic: Periodic = None,
        geometry: str | None = None,
    ) -> Frame:
        """Build the frame of an object's main grid, with its positions in memory."""
        layout = find_layout(obj, dims=dims, periodic=periodic, geometry=geometry)
        read = with_positions_read(obj, layout.positions)  # type: ignore[type-var]
        if read is not obj or not isinstance(layout.grid.y, np.ndarray):
            layout = find_layout(read, dims=dims, periodic=periodic, geometry=geometry)
        return cls(read, layout, label)

    @cached_property
    def held(self) -> Mapping[Hashable, xr.Variable]:
        return self.obj.variables if isinstance(self.obj, xr.Dataset) else self.obj.coords.variables

    @cached_property
    def fields(self) -> list[xr.Variable]:
        if isinstance(self.obj, xr.DataArray):
            return [self.obj.variable]
        names = self.obj.data_vars if self.variable is None else [self.variable]
        return [self.held[name] for name in names if set(self.layout.dims) <= set(self.held[name].dims)]

    @cached_property
    def mapping(self) -> Hashable | None:
        """The name of the grid mapping variable that applies to the grid's positions."""
        named = [pair for field in self.fields for pair in grid_mappings(field).items()]
        for name, coords in named:
            if name in self.held and (not coords or set(coords) & set(self.layout.positions)):
                return name
        others = {name for name, coords in named if coords}
        loose = [name for name, variable in self.held.items() if is_grid_mapping(variable) and name not in others]
        # A file may hold a projection that is for other variables than those on plain latitude and longitude.
        if self.layout.kind == "geographic" and not self.layout.grid.curvilinear:
            loose = [name for name in loose if text(self.held[name], "grid_mapping_name") == "latitude_longitude"]
        return loose[0] if len(loose) == 1 else None

    @property
    def projection(self) -> dict[str, Any]:
        """The attributes that define the grid's reference system. They are empty if it names none."""
        system = self.layout.system
        if self.mapping is None and system is not None and system.definition and not system.attrs:
            return {"crs_wkt": system.definition}
        attrs = {} if self.mapping is None else self.held[self.mapping].attrs
        return {key: value for key, value in attrs.items() if key not in _INCIDENTAL}

    @cached_property
    def geographic_names(self) -> tuple[Hashable, Hashable] | None:
        """The names of the 2-D latitude and longitude."""
        listed = Labels.listed_by(self.fields[0]) if self.fields else []
        return Labels(self.obj).sheets(self.layout.dims, listed, geographic=True)

    @property
    def is_unprojected(self) -> bool:
        """Whether the grid's 2-D positions were computed from 1-D coordinates in a projection."""
        first = self.layout.positions[0]
        return self.layout.grid.curvilinear and first is not None and self.held[first].ndim == 1

    @property
    def stored_dims(self) -> tuple[Hashable, ...]:
        """The two dims in the order in which weights count the cells: that of 2-D positions, or else (y, x)."""
        first = self.layout.positions[0]
        if first is None or self.held[first].ndim == 1:
            return self.layout.dims
        return tuple(dim for dim in self.held[first].dims if dim in self.layout.dims)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(self.obj.sizes[dim] for dim in self.stored_dims)

    def stored_numbers(self) -> np.ndarray:
        """Return each tidy cell's index in stored order, as (rows, columns). Cells that only pad a mesh get -1."""
        rows, columns = (order.source for order in (self.layout.rows, self.layout.columns))  # type: ignore[union-attr]
        if self.stored_dims == self.layout.dims:
            return rows[:, None] * self.stored_shape[1] + columns
        return rows[:, None] + columns * self.stored_shape[1]

    def tidy_numbers(self) -> np.ndarray:
        """Return each stored cell's index in tidy order, flattened. Cells without a position get -1."""
        rows, columns = (order.target for order in (self.layout.rows, self.layout.columns))  # type: ignore[union-attr]
        numbers = np.where(
            (rows[:, None] >= 0) & (columns >= 0), rows[:, None] * self.layout.grid.shape[1] + columns, -1
        )
        return (numbers if self.stored_dims == self.layout.dims else numbers.T).ravel()

    def bounds_name(self, axis: int) -> Hashable | None:
        """Return the variable with two CF bounds for each cell along a 1-D coordinate."""
        name = self.layout.positions[axis]
        if name is None or self.held[name].ndim != 1 or text(self.held[name], "bounds") not in self.held:
            return None
        line = self.held[name]
        bounds = self.held[text(line, "bounds")]
        sizes = [size for dim, size in bounds.sizes.items() if dim != line.dims[0]]
        fits = line.dims[0] in bounds.dims and sizes[-1:] == [2] and bounds.dtype.kind in "fiu"
        return text(line, "bounds") if fits else None

    def unit_of(self, axis: int) -> float:
        """Return the factor that converts the stored 1-D coordinate along an axis to the grid's units."""
        units = text(self.held[self.layout.positions[axis]], "units")
        if self.layout.grid.space.sphere:
            return degrees_in(units)
        metres = metres_in(units) or 1.0
        return metres / (metres_in(self.layout.length_units) or metres) if metres_in(units) else 1.0

    def offsets(self, axis: int) -> np.ndarray | None:
        """Return the offsets of each tidy cell's CF bounds from its coordinate, as (2, cells), if they are valid."""
        name = self.bounds_name(axis)
        if name is None or self.layout.grid.curvilinear:
            return None
        line = in_memory(decode_variable(self.held[self.layout.positions[axis]].to_base_variable()))
        bounds = self.held[name].transpose(..., line.dims[0])
        # Files that were joined repeat their bounds along the time.
        bounds = in_memory(decode_variable(bounds[(0,) * (bounds.ndim - 2)]))
        offsets = (bounds.values.astype(np.float64) - line.values) * self.unit_of(axis)
        if self.layout.grid.space.sphere:
            offsets = np.where(np.abs(offsets) > 180, (offsets + 180) % 360 - 180, offsets)
        order = (self.layout.rows, self.layout.columns)[axis]
        offsets = np.sort(offsets[:, order.source], axis=0)  # type: ignore[union-attr]
        slack = _ROUNDING * (offsets[1] - offsets[0])
        return offsets if (offsets[0] <= slack).all() and (offsets[1] >= -slack).all() else None

    def projected_by(self) -> Projection | None:
        """Return the projection between the grid's coordinates and the Earth, if its grid mapping gives one."""
        layout = self.layout
        if layout.kind not in ("plane", "rotated") or layout.system is None or not self.projection:
            return None
        return Projection(layout.system, layout.length_units if layout.kind == "plane" else None, self.label)

    def on_earth(self, other: str) -> Grid:
        """Return the grid in true latitude and longitude, to be matched with `other`."""
        layout = self.layout
        if layout.kind == "geographic":
            return layout.grid
        if self.geographic_names:
            positions = {name: in_memory(self.held[name]) for name in self.geographic_names}
            stored = curvilinear.positions(positions, layout.dims, sphere=True, lazy=False)
            lat, lon = (layout.columns.tidy(layout.rows.tidy(array, -2), -1) for array in stored)
            return Grid(lat, lon, Space(sphere=True))
        projection = self.projected_by()
        if projection is None:
            raise InputError(
                f"The dims {quoted(self.named_dims)} of {self.label} are not latitude and longitude, and it has "
                f"neither 2-D latitude and longitude nor a grid mapping, so it cannot be matched with {other}. "
                "Add one of those",
                InPython(" (a DataArray taken from a Dataset may have left them behind)"),
                ", or pass ",
                Argument("geometry", "sphere"),
                " if both are in degrees, or ",
                Argument("geometry", "plane"),
                " if both are in the same coordinates.",
            )
        points = layout.grid.points()
        return Grid(*projection.to_earth(points[..., 0], points[..., 1]), Space(sphere=True))

    @property
    def named_dims(self) -> tuple[Hashable, ...]:
        """The horizontal dims as the user knows them."""
        return self.layout.dims


def unit_factor(units: str, wanted: str) -> float:
    """Return the factor from `units` to `wanted`. A coordinate without units is assumed to have the other's."""
    given = metres_in(units)
    needed = metres_in(wanted)
    if given and needed:
        return given / needed
    if (given or needed) and not {units, wanted} & {"", "1"}:
        raise InputError(f'Coordinates in "{units}" cannot be matched with those in "{wanted}". Convert one of them.')
    return 1.0
