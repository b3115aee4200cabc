"""Two grids in common coordinates: their own where they share them, else latitude and longitude."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf import curvilinear
from kbr_grid.cf.axes import Labels, quoted
from kbr_grid.cf.labels import degrees_in, metres_in, text
from kbr_grid.cf.layout import Layout, Periodic, find_layout
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.remap.meeting import Meeting

# Where a tile lies in its projection, or what it is called, does not change the projection.
_INCIDENTAL = ("GeoTransform", "long_name", "comment", "coordinates", "units")


def _read(variable: xr.Variable) -> xr.Variable:
    """Positions in memory. Which chunks of the source each chunk of the target needs depends on them."""
    return variable.to_base_variable().compute(scheduler="synchronous")


def with_positions_read(obj: Any, names: Sequence[Hashable | None]) -> Any:
    """A Dataset or DataArray whose variables of these names are not lazy."""
    held = Labels(obj).variables
    lazy = {name: _read(held[name]) for name in names if name is not None and held[name].chunks}
    obj = obj.assign_coords({name: variable for name, variable in lazy.items() if name in obj.coords})
    rest = {name: variable for name, variable in lazy.items() if name not in obj.coords}
    return obj.assign(rest) if rest else obj


@dataclass(frozen=True, eq=False)
class Frame:
    """A grid, with what its Dataset or DataArray says about its place on the Earth."""

    obj: xr.Dataset | xr.DataArray
    layout: Layout
    label: str
    variable: Hashable | None = None

    def __post_init__(self) -> None:
        for name in self.layout.positions:
            if name is not None and self.held[name].dtype.kind not in "fiu":
                raise ValueError(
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
        """The frame of an object's main grid, with its positions in memory."""
        obj = with_positions_read(obj, find_layout(obj, dims=dims, geometry=geometry).positions)
        return cls(obj, find_layout(obj, dims=dims, periodic=periodic, geometry=geometry), label)

    @cached_property
    def held(self) -> Any:
        return Labels(self.obj).variables

    @cached_property
    def fields(self) -> list[xr.Variable]:
        if isinstance(self.obj, xr.DataArray):
            return [self.obj.variable]
        names = self.obj.data_vars if self.variable is None else [self.variable]
        return [self.held[name] for name in names if set(self.layout.dims) <= set(self.held[name].dims)]

    @cached_property
    def mapping(self) -> Hashable | None:
        """The name of the grid mapping variable."""
        named = [text(field, "grid_mapping").split(":")[0] for field in self.fields]
        if found := [name for name in named if name in self.held]:
            return found[0]
        loose = [name for name, held in self.held.items() if {"grid_mapping_name", "crs_wkt"} & set(held.attrs)]
        # A file may hold a projection that is for other variables than those on plain latitude and longitude.
        if self.layout.kind == "geographic" and not self.layout.grid.curvilinear:
            loose = [name for name in loose if text(self.held[name], "grid_mapping_name") == "latitude_longitude"]
        return loose[0] if len(loose) == 1 else None

    @property
    def projection(self) -> dict[str, Any]:
        attrs = {} if self.mapping is None else self.held[self.mapping].attrs
        return {key: value for key, value in attrs.items() if key not in _INCIDENTAL}

    @cached_property
    def sheets(self) -> tuple[Hashable, Hashable] | None:
        """The names of the 2-D latitude and longitude."""
        listed = text(self.fields[0], "coordinates").split() if self.fields else []
        return Labels(self.obj).sheets(self.layout.dims, listed, geographic=True)

    def offsets(self, axis: int) -> np.ndarray | None:
        """How far each tidy cell's CF bounds lie from its 1-D coordinate, as (2, cells), if it has sound ones."""
        name = self.layout.positions[axis]
        if name is None or self.layout.grid.curvilinear or text(self.held[name], "bounds") not in self.held:
            return None
        line, bounds = self.held[name], self.held[text(self.held[name], "bounds")]
        if bounds.ndim != 2 or line.dims[0] not in bounds.dims or bounds.size != 2 * line.size:
            return None
        if bounds.dtype.kind not in "fiu":
            return None
        offsets = _read(bounds).transpose(..., line.dims[0]).values.astype(np.float64) - _read(line).values
        units = text(line, "units")
        if self.layout.grid.space.sphere:
            offsets = (offsets * degrees_in(units) + 180) % 360 - 180
        else:
            offsets *= (metres_in(units) or 1.0) / (metres_in(self.layout.length_units) or metres_in(units) or 1.0)
        offsets = np.sort((self.layout.rows, self.layout.columns)[axis].tidy(offsets, -1), axis=0)
        return offsets if (offsets[0] <= 0).all() and (offsets[1] >= 0).all() else None

    def on_earth(self, other: str) -> Grid:
        """The grid in true latitude and longitude, to meet `other`."""
        layout = self.layout
        if layout.kind == "geographic":
            return layout.grid
        if self.sheets:
            sheets = {name: _read(self.held[name]) for name in self.sheets}
            lat, lon = curvilinear.positions(sheets, layout.dims, sphere=True, lazy=False)
            lat, lon = (layout.columns.tidy(layout.rows.tidy(sheet, -2), -1) for sheet in (lat, lon))
            return Grid(lat, lon, Space(sphere=True))
        if not self.projection or layout.kind == "cells":
            raise ValueError(
                f"The dims {quoted(layout.dims)} of {self.label} are not latitude and longitude, and it has neither "
                f"2-D latitude and longitude nor a grid mapping, so it cannot be matched with {other}. Add one of "
                'those (a DataArray taken from a Dataset may have left them behind), or pass geometry="sphere" if '
                'both are in degrees, or geometry="plane" if both are in the same coordinates.'
            )
        return self._unprojected()

    def _unprojected(self) -> Grid:
        try:
            import pyproj
        except ImportError:
            raise ValueError(
                f'The grid mapping "{self.mapping}" of {self.label} needs the "proj" extra: pip install pyproj. '
                "Or add 2-D latitude and longitude as coordinates."
            ) from None
        attrs, units = self.projection, self.layout.length_units
        metres = metres_in(units)
        if units.startswith("rad") and "perspective_point_height" in attrs:
            metres = float(attrs["perspective_point_height"])
        if self.layout.kind == "plane":
            # CF gives these two in the coordinates' units, and pyproj takes them for metres.
            attrs |= {key: attrs[key] * (metres or 1.0) for key in ("false_easting", "false_northing") if key in attrs}
        try:
            crs = pyproj.CRS.from_cf(attrs)
            transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
            if self.layout.kind == "plane" and metres and not crs.is_projected:
                raise ValueError(f"it is no projection, but the coordinates are in {units}")
            if self.layout.kind == "plane" and units and not metres and crs.is_projected:
                raise ValueError(f'the coordinates are in "{units}", which is no known length')
        except (pyproj.exceptions.ProjError, KeyError, ValueError) as error:
            raise ValueError(
                f'The grid mapping "{self.mapping}" of {self.label} cannot be used ({error}). '
                "Correct it, or add 2-D latitude and longitude as coordinates."
            ) from None
        points = self.layout.grid.points()
        if crs.is_projected and metres:
            points *= metres / crs.axis_info[0].unit_conversion_factor
        lon, lat = transformer.transform(points[..., 1], points[..., 0])
        placed = np.isfinite(lat) & np.isfinite(lon)
        return Grid(np.where(placed, lat, np.nan), np.where(placed, lon, np.nan), Space(sphere=True))


def _same_value(a: Any, b: Any) -> bool:
    a, b = np.ravel(a), np.ravel(b)
    if a.dtype.kind in "fiu" and b.dtype.kind in "fiu" and a.size == b.size:
        return bool(np.allclose(a, b, rtol=1e-7, atol=0))
    return a.tolist() == b.tolist()


def _share_coordinates(source: Frame, target: Frame) -> bool:
    kinds = source.layout.kind, target.layout.kind
    if kinds == ("cells", "plane") and not (target.layout.length_units or source.sheets):
        return True
    if kinds[0] != kinds[1]:
        return False
    ours, theirs = source.projection, target.projection
    if kinds[0] == "geographic" or not ((ours or source.sheets) and (theirs or target.sheets)):
        return True
    return bool(ours) and ours.keys() == theirs.keys() and all(_same_value(ours[key], theirs[key]) for key in ours)


def meet(source: Frame, target: Frame, as_they_stand: bool = False) -> Meeting:
    """Bring two grids together. With `as_they_stand`, the user has said that they share their coordinates."""
    ours, theirs = source.layout, target.layout
    if theirs.kind == "cells" and not (ours.kind == "cells" and ours.grid.shape == theirs.grid.shape):
        raise ValueError(
            f"The target's dims {quoted(theirs.dims)} have no coordinates, so its cells have no place. "
            "Assign them, or pass resolution=."
        )
    if not (as_they_stand or _share_coordinates(source, target)):
        grids = source.on_earth(target.label), target.on_earth(source.label)
        offsets = [
            (None, None) if grid.curvilinear else (frame.offsets(0), frame.offsets(1))
            for frame, grid in zip((source, target), grids, strict=True)
        ]
        return Meeting(*grids, offsets[0], offsets[1], False, _kilometres(ours, grids[0]))
    factor = unit_factor(theirs.length_units, ours.length_units)
    y, x = (None if (offset := target.offsets(axis)) is None else offset * factor for axis in (0, 1))
    grid = Grid(theirs.grid.y * factor, theirs.grid.x * factor, ours.grid.space)
    return Meeting(ours.grid, grid, (source.offsets(0), source.offsets(1)), (y, x), True)


def unit_factor(units: str, wanted: str) -> float:
    """What turns lengths in `units` into `wanted`. Coordinates that state no units are taken to have the other's."""
    given, needed = metres_in(units), metres_in(wanted)
    if given and needed:
        return given / needed
    if (given or needed) and not {units, wanted} & {"", "1"}:
        raise ValueError(f'Coordinates in "{units}" cannot be matched with those in "{wanted}". Convert one of them.')
    return 1.0


def _kilometres(layout: Layout, on_earth: Grid) -> float:
    """The length of a grid's own unit of distance."""
    if metres := metres_in(layout.length_units):
        return metres / 1000
    ends = (grid.space.embed(grid.points()) for grid in (on_earth, layout.grid))
    true, own = (np.linalg.norm(np.diff(points, axis=int(points.shape[1] > 1)), axis=-1) for points in ends)
    return float(np.nanmedian(true / own))
