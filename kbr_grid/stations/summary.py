"""Descriptions of what `grid` took as the position, the geometry, the time and the values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.points.observations import Observations
from kbr_grid.cf.values.directions import circular_of_each, stated_period
from kbr_grid.io.tables.request import Request
from kbr_grid.io.tables.text.names import listed
from kbr_grid.stations.covariates import target_covariates
from kbr_grid.stations.target import StationTarget


def _describe_position(rows: Observations, target: StationTarget, places: int) -> str:
    if target.in_degrees:
        meaning = "as latitude and longitude in degrees"
    elif rows.units:
        meaning = f"as y and x in {rows.units}"
    else:
        meaning = f"as y and x with no units, taken to be the grid's ({target.layout.length_units or 'none'})"
    extent = " and ".join(f"{values.min():.6g} to {values.max():.6g}" for values in (rows.y, rows.x))
    return f"{rows.sources['position']}, {meaning} ({extent}); {rows.y.size:,} rows at {places:,} places"


def _describe_geometry(target: StationTarget) -> str:
    if target.in_degrees:
        return "the sphere; distances in km"
    return f"a plane; distances in {target.layout.length_units or 'the units of the positions, which state none'}"


def _label(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="s")).removesuffix(":00").removesuffix("T00:00")
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def _describe_steps(coordinate: xr.DataArray) -> str:
    ends = " to ".join(dict.fromkeys(_label(end) for end in coordinate.values.ravel()[[0, -1]]))
    units = text(coordinate, "units") if coordinate.dtype.kind in "fiu" else ""
    return f"{coordinate.size:,} step{'s' * (coordinate.size > 1)}, {ends} {units}".rstrip()


def _describe_time(rows: Observations, result: xr.Dataset, request: Request) -> str:
    source = rows.sources["time"]
    if request.time is False:
        return f"none; all rows are pooled over {source}" if source else "none; all rows are pooled"
    name = source.strip('"') if rows.names else "time"
    if source and name in result.coords:
        pooled = f", pooled by {request.pooling.period}" if request.pooling.period else ""
        return f"{source}{pooled} ({_describe_steps(result[name])})"
    return f"none; {source} is not taken as the time" if source else "none found; one map of all rows"


def _describe_slices(rows: Observations, result: xr.Dataset) -> Iterable[str]:
    """Describe the dims other than the time and the grid."""
    slice_dims = {dim: None for variable in rows.variables.values() for dim in variable.dims if dim != rows.dim}
    for dim in slice_dims:
        if f'"{dim}"' != rows.sources["time"]:
            yield f'"{dim}" ({_describe_steps(result[dim])})'
    if rows.level is not None:
        name = rows.level.name
        yield (
            f'"{name}" ({_describe_steps(result[name])})' if name in result.dims else f'none; all of "{name}" is pooled'
        )


def _describe_values(rows: Observations, circular: float | None) -> Iterable[str]:
    asked = circular_of_each(rows.variables, circular)
    for name, variable in rows.variables.items():
        units = text(variable, "units")
        period = stated_period(variable) if asked[name] is None else asked[name]
        yield (
            f'"{name}"' + (f" in {units}" if units else "") + (f" (an angle of period {period:.6g})" if period else "")
        )


def _describe_covariates(groups: Sequence[Observations], target: StationTarget, options: Options) -> Iterable[str]:
    for covariate in target_covariates(options.covariates, target):
        is_column = any(covariate.name in rows.auxiliary and covariate.name not in rows.variables for rows in groups)
        yield f'"{covariate.label}" at the stations {"from the table" if is_column else "read off the target"}'


def _describe_skipped(rows: Observations) -> Iterable[str]:
    for kind in dict.fromkeys(rows.passed_over.values()):
        yield f"{listed(name for name, reason in rows.passed_over.items() if reason == kind)} ({kind})"


def reading_of(
    groups: Sequence[Observations],
    places: Sequence[int],
    target: StationTarget,
    result: xr.Dataset,
    request: Request,
    options: Options,
) -> dict[str, str]:
    """Describe how the table was read, in one line per topic. `places` counts the distinct places of each group."""
    topics: dict[str, Iterable[str]] = {
        "position": [_describe_position(rows, target, count) for rows, count in zip(groups, places, strict=True)],
        "geometry": [_describe_geometry(target)],
        "time": [_describe_time(rows, result, request) for rows in groups],
        "slices": [line for rows in groups for line in _describe_slices(rows, result)],
        "values": [", ".join(words for rows in groups for words in _describe_values(rows, options.circular))],
        "covariates": list(_describe_covariates(groups, target, options)),
        "not gridded": list(_describe_skipped(groups[0])),
    }
    return {topic: "; ".join(dict.fromkeys(lines)) for topic, lines in topics.items() if lines}
