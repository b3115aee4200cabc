"""A table of stations as a sparse field, with each station in its nearest cell, for the maps and the scores."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.cf.points.observations import Observations
from kbr_grid.cf.points.pooling import slice_axes
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.dashboard.data.opened import Opened, Stations
from kbr_grid.grids.grid import Grid
from kbr_grid.io.tables.observations import Scattered, read_observations, request_of
from kbr_grid.plot.canvas import canvas_around
from kbr_grid.stations.rows import merged_stations
from kbr_grid.stations.target import station_target

CELLS_A_SIDE = 200
"""The page's grid has at most this many cells along its longer side."""
MOST_CELLS = 50_000_000


def _resolution(groups: Sequence[Observations]) -> float:
    """A round spacing."""
    y, x = (np.concatenate([getattr(rows, axis) for rows in groups]) for axis in "yx")
    west, east, south, north = canvas_around(y, x, groups[0].units == "degrees").box
    least = max(east - west, north - south) / CELLS_A_SIDE
    decade = 10.0 ** math.floor(math.log10(least))
    return float(f"{next(step * decade for step in (1, 2, 2.5, 5, 10) if step * decade >= least):.3g}")


def _in_cells(points: np.ndarray, values: np.ndarray, grid: Grid, is_angle: bool) -> np.ndarray:
    """(slices, stations) as (slices, rows, columns). Stations in one cell are averaged; of angles, one is kept."""
    y, x = points.T
    if grid.space.sphere:
        west = (grid.x[0] + grid.x[-1] - 360) / 2
        x = west + (x - west) % 360
    rows, columns = (np.searchsorted((axis[1:] + axis[:-1]) / 2, at) for axis, at in ((grid.y, y), (grid.x, x)))
    cells = rows * grid.x.size + columns
    field = np.full((len(values), math.prod(grid.shape)), np.nan, np.float32)
    for own, measured in zip(field, values, strict=True):
        seen = ~np.isnan(measured)
        if is_angle:
            own[cells[seen]] = measured[seen]
        else:
            count = np.bincount(cells[seen], minlength=own.size)
            own[:] = np.bincount(cells[seen], measured[seen], own.size) / np.where(count, count, np.nan)
    return field.reshape(-1, *grid.shape)


def opened_stations(table: Scattered, code: str, arguments: Mapping[str, Any]) -> Opened:
    """The table, read as `grid` reads it with these arguments."""
    geometry = arguments.get("geometry")
    request, dialect = request_of(arguments, geometry != "plane")
    groups = read_observations(table, request, dialect)
    resolution = _resolution(groups)
    target = station_target(groups, None, (resolution, resolution), geometry)
    layout = target.layout
    places = [target.places(rows) for rows in groups]
    axes = slice_axes(groups, [place for _, place in places], request.pooling, request.time is not None)

    fields: dict[Hashable, xr.Variable] = {}
    cells = 0
    for rows, own_places, own_axes in zip(groups, places, axes, strict=True):
        for name, stations in merged_stations(rows, own_places, own_axes, request, Options.of({})):
            slices = stations.values.shape[:-1]
            cells += math.prod(slices) * math.prod(layout.grid.shape)
            if cells > MOST_CELLS:
                raise InputError(
                    f"The table makes {math.prod(slices):,} maps of each column, too many for the page. Give ",
                    Argument("pool", "month"),
                    " or fewer ",
                    Argument("values", str(name)),
                    ", or use: kbr-grid grid",
                )
            values = stations.values.values.reshape(-1, len(stations.points))
            tidy = _in_cells(stations.points, values, layout.grid, bool(stations.period))
            data = layout.untidy(tidy.reshape(*slices, *layout.grid.shape))
            fields[name] = xr.Variable((*stations.values.dims[:-1], *layout.dims), data, rows.variables[name].attrs)
    steps = {axis.coordinate.dims[0]: axis.coordinate for own in axes for axis in own}
    ds = groups[0].rest.assign_coords(steps).assign_coords(target.frame.obj.coords).assign(fields)
    return Opened(ds, stations=Stations(table, code, arguments, resolution))
