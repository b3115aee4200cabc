"""Read the observations and the target of a call of `grid`, or of `compare` or `explain` on stations."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.targets import checked_target
from kbr_grid.cf.points.observations import Observations
from kbr_grid.cf.values.pint_arrays import without_pint
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.tables.observations import Scattered, read_observations, request_of
from kbr_grid.io.tables.request import Request
from kbr_grid.io.tables.text.reading import is_table
from kbr_grid.stations.covariates import by_name
from kbr_grid.stations.point_targets import is_list_of_points, point_frame
from kbr_grid.stations.target import StationTarget, frame_of, is_on_earth, station_target


class StationInputs(NamedTuple):
    """One call's observations, in groups that share their positions, with its target and its checked arguments."""

    groups: Sequence[Observations]
    target: StationTarget
    request: Request
    options: Options


def read_inputs(table: Scattered, arguments: Mapping[str, Any], needs_target: bool = True) -> StationInputs:
    """Read a table as the arguments of `grid` say.

    Without `needs_target`, `like` and `resolution` may both be missing. The target is then a coarse grid around the
    stations, which only settles their geometry.
    """
    like, resolution = arguments.get("like"), arguments.get("resolution")
    if isinstance(like, str | os.PathLike) and not is_table(like):
        like = open_dataset(like)
    at_points = resolution is None and is_list_of_points(like)
    is_missing = like is None and resolution is None and not needs_target
    steps = None if at_points or is_missing else checked_target(like, resolution)
    options = Options.of(arguments)
    options.check_barrier()
    frame = None
    if like is not None and not at_points:
        options = replace(options, covariates=by_name(options.covariates, like))
        frame = frame_of(without_pint(like), options.geometry)
    prefer_degrees = options.geometry != "plane" and (frame is None or is_on_earth(frame))
    request, dialect = request_of({**arguments, "covariates": options.covariates}, prefer_degrees)
    groups = read_observations(table, request, dialect)
    target = station_target(groups, frame, steps, options.geometry)
    if at_points:
        target = station_target(groups, point_frame(like, target.frame, options), None, options.geometry)
    return StationInputs(groups, target, request, options)
