"""Show a table of stations as a sparse field, with each station in its nearest cell of the page's grid."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from kbr_grid.adapters.options import Options
from kbr_grid.cf.points.observations import Observations
from kbr_grid.cf.points.pooling import slice_axes
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.dashboard.data.open_dataset import OpenDataset, Stations, Target, is_height
from kbr_grid.grids.grid import Grid
from kbr_grid.io.tables.observations import Scattered, read_observations, request_of
from kbr_grid.plot.canvas import canvas_around
from kbr_grid.stations.rows import merged_stations
from kbr_grid.stations.target import frame_of, is_on_earth, station_target

CELLS_A_SIDE = 200
"""The page's grid has at most this many cells along its longer side."""
TERRAIN_CELLS_A_SIDE = 360
"""A larger terrain is thinned for the comparison of methods. The result uses every cell."""
MAX_CELLS = 50_000_000


def _choose_resolution(groups: Sequence[Observations]) -> float:
    """Choose a round spacing that gives at most `CELLS_A_SIDE` cells along each side."""
    y, x = (np.concatenate([getattr(rows, axis) for rows in groups]) for axis in "yx")
    west, east, south, north = canvas_around(y, x, groups[0].units == "degrees").box
    least = max(east - west, north - south) / CELLS_A_SIDE
    decade = 10.0 ** math.floor(math.log10(least))
    return float(f"{next(step * decade for step in (1, 2, 2.5, 5, 10) if step * decade >= least):.3g}")


def _find_cells(points: np.ndarray, grid: Grid) -> np.ndarray:
    """Find the flat index of each station's nearest cell, or -1 for a station that lies off the grid."""
    centres = grid.space.embed(grid.points().reshape(-1, 2))
    placed = np.flatnonzero(np.isfinite(centres).all(axis=1))
    tree = KDTree(centres[placed])
    distance, nearest = tree.query(grid.space.embed(points))
    rows, columns = np.divmod(placed[nearest], grid.shape[1])
    # A station is on the grid if it is nearer to its cell than the cell's diagonal neighbour is.
    diagonal = np.abs(rows - 1) % grid.shape[0] * grid.shape[1] + np.abs(columns - 1) % grid.shape[1]
    reach = np.linalg.norm(centres[diagonal] - centres[placed[nearest]], axis=1)
    return np.where(distance > reach, -1, placed[nearest])


def _bin_stations(points: np.ndarray, values: np.ndarray, grid: Grid, is_angle: bool) -> np.ndarray:
    """Turn (slices, stations) into (slices, rows, columns). A cell averages its stations, or keeps one angle."""
    cells = _find_cells(points, grid)
    field = np.full((len(values), math.prod(grid.shape)), np.nan, np.float32)
    for image, measured in zip(field, values, strict=True):
        seen = ~np.isnan(measured) & (cells >= 0)
        if is_angle:
            image[cells[seen]] = measured[seen]
        else:
            count = np.bincount(cells[seen], minlength=image.size)
            image[:] = np.bincount(cells[seen], measured[seen], image.size) / np.where(count, count, np.nan)
    return field.reshape(-1, *grid.shape)


def _thin_terrain(terrain: Target) -> xr.Dataset:
    step = math.ceil(max(terrain.ds.sizes[dim] for dim in terrain.dims) / TERRAIN_CELLS_A_SIDE)
    return terrain.ds.thin(dict.fromkeys(terrain.dims, step))


def open_stations(
    table: Scattered, code: str, arguments: Mapping[str, Any], terrain: Target | None = None
) -> OpenDataset:
    """Read a table as `grid` does with these arguments, onto a grid around the stations or that of the `terrain`."""
    geometry = arguments.get("geometry")
    like = _thin_terrain(terrain) if terrain else None
    frame = None if like is None else frame_of(like, geometry)
    request, dialect = request_of(arguments, geometry != "plane" and (frame is None or is_on_earth(frame)))
    groups = read_observations(table, request, dialect)
    resolution = _choose_resolution(groups)
    target = station_target(groups, frame, None if frame else (resolution, resolution), geometry)
    layout = target.layout
    places = [target.places(rows) for rows in groups]
    axes = slice_axes(groups, [place for _, place in places], request.pooling, request.time is not None)

    fields: dict[Hashable, xr.Variable] = {}
    cells = 0
    for rows, group_places, group_axes in zip(groups, places, axes, strict=True):
        for name, stations in merged_stations(rows, group_places, group_axes, request, Options.of({})):
            if terrain and name in terrain.covariates:  # This column gives the covariate at the stations.
                continue
            slices = stations.values.shape[:-1]
            cells += math.prod(slices) * math.prod(layout.grid.shape)
            if cells > MAX_CELLS:
                raise InputError(
                    f"The table makes {math.prod(slices):,} maps of each column, too many for the page. Give ",
                    Argument("pool", "month"),
                    " or fewer ",
                    Argument("values", str(name)),
                    ", or use: kbr-grid grid",
                )
            values = stations.values.values.reshape(-1, len(stations.points))
            tidy = _bin_stations(stations.points, values, layout.grid, bool(stations.period))
            data = layout.untidy(tidy.reshape(*slices, *layout.grid.shape))
            fields[name] = xr.Variable((*stations.values.dims[:-1], *layout.dims), data, rows.variables[name].attrs)
    if terrain and not fields:
        raise InputError(f'The table has no column to grid but those that "{terrain.name}" holds too. Drop it alone.')
    steps = {axis.coordinate.dims[0]: axis.coordinate for group_axes in axes for axis in group_axes}
    ds = groups[0].rest.assign_coords(steps).assign_coords(target.frame.obj.coords).assign(fields)
    if terrain and like is not None:
        ds = ds.assign({name: like[name].variable.compute() for name in terrain.covariates})
    columns = sorted(fields, key=lambda name: is_height(name, fields[name]))
    return OpenDataset(ds, stations=Stations(table, code, arguments, resolution, columns), target=terrain)
