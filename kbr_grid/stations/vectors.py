"""Pairs of components at stations: the axes that they point along there, and on the target."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.adapters.vectors import select_pairs
from kbr_grid.cf.grid.vector_frames import frame_axis_angle, warn_of_assumed_frame
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.points.observations import Stations
from kbr_grid.cf.values.vectors import VectorPair, list_pairs, scalars_unless_named
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.grids.axis_angle import measure_axis_angle
from kbr_grid.stations.target import StationTarget

_STEP = 1e-3
"""The axes of a projection at a station are measured from points this fraction of a cell away."""


class StationPair(NamedTuple):
    """A pair with the angles of `VectorProblem`. `along_grid` is None if the result's labels stay as they are."""

    pair: VectorPair
    angle: Any
    station_angle: np.ndarray | None
    along_grid: bool | None


def _measure_axes_at(points: np.ndarray, target: StationTarget, pair: VectorPair) -> np.ndarray:
    """Measure the angle from east to the target's x axis, at points in the target's own coordinates."""
    projection, grid = target.frame.projected_by(), target.layout.grid
    if projection is None:
        raise InputError(
            f"The components {pair.label} point east and north, and the target has no grid mapping to tell where east "
            "is at the stations. Give the stations' positions as latitude and longitude.",
        )
    step = _STEP * max(np.ptp(grid.y) / grid.shape[0], np.ptp(grid.x) / grid.shape[1])
    # Each station is the middle of a small grid of its own, and these are stacked as rows.
    y, x = np.broadcast_arrays(
        (points[:, :1] + step * np.arange(-1, 2)).reshape(-1, 1),
        points[:, 1:].repeat(3, axis=0) + step * np.arange(-1, 2),
    )
    return measure_axis_angle(*projection.to_earth(y, x))[1::3, 1]


def _orient(pair: VectorPair, points: np.ndarray, target: StationTarget) -> StationPair:
    axis = frame_axis_angle(target.frame)
    if axis is None:
        return StationPair(pair, None, None, None)
    if not target.in_degrees:
        warn_of_assumed_frame(pair)
        return StationPair(pair, None, None if pair.along_grid else -_measure_axes_at(points, target, pair), True)
    if pair.along_grid and pair.stated:
        raise InputError(
            f"The components {pair.label} are labelled as along a grid's axes, and stations at latitudes and "
            "longitudes have no such axes. Rotate them to east and north and label them so, "
            "or pass ",
            Argument("vectors", False),
            ".",
        )
    return StationPair(pair, axis, None, True)


def _check_same_stations(pair: VectorPair, first: Stations, second: Stations) -> None:
    if first.values.sizes != second.values.sizes or not np.array_equal(first.points, second.points):
        raise InputError(
            f"The components {pair.label} are not measured at the same stations and times. Put them in the same "
            "rows, with empty cells where one is missing, or pass ",
            Argument("vectors", False),
            ".",
        )


def find_station_pairs(
    listed: Sequence[tuple[Hashable, xr.Variable, Stations]], target: StationTarget, options: Options
) -> list[StationPair]:
    """Find the pairs among the variables being gridded, each given as its name, its rows and its stations."""
    variables = {name: (rows, stations) for name, rows, stations in listed}
    if absent := [name for pair in list_pairs(options.vectors) for name in pair if name not in variables]:
        raise InputError(
            Argument("vectors"),
            f" names {quoted(absent)}, and the columns being gridded are {quoted(variables)}. Name two of those, or "
            "add the components to ",
            Argument("values"),
            ".",
        )
    labels = xr.Dataset({name: xr.Variable((), 0, rows.attrs) for name, (rows, _) in variables.items()})
    oriented = []
    for pair in select_pairs(labels, {name: stations.period for name, (_, stations) in variables.items()}, options):
        with scalars_unless_named(pair.names, pair.named):
            first, second = (variables[name][1] for name in pair.names)
            _check_same_stations(pair, first, second)
            oriented.append(_orient(pair, first.points, target))
    return oriented
