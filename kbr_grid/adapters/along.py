"""Reading the times of a series' steps from its coordinate, for `along`."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.values.fields import Field
from kbr_grid.core.errors import Argument, InputError, InputTypeError, InPython
from kbr_grid.methods.temporal.timeline import CAUSAL_HISTORY
from kbr_grid.pipeline.problem import Steps

_DAYS_A_YEAR = {
    **dict.fromkeys(("360_day", "360"), 360.0),
    **dict.fromkeys(("noleap", "365_day", "365"), 365.0),
    **dict.fromkeys(("all_leap", "366_day", "366"), 366.0),
    "julian": 365.25,
}
_USUAL_YEAR = 365.2425
_SECONDS_A_DAY = 86400.0
_UNITS_A_DAY = {"day": 1.0, "hour": 24.0, "minute": 1440.0, "second": _SECONDS_A_DAY}
_UNITS_A_YEAR = {"month": 12.0, "year": 1.0}
_CLIMATOLOGIES = {"month": 12.0, "dayofyear": 365.0, "doy": 365.0, "weekofyear": 52.0, "week": 52.0, "hour": 24.0}
"""The names of dims that count through a cycle, as `groupby` makes them, and the length of each cycle."""
_SEASONS = ("DJF", "MAM", "JJA", "SON")


class Times(NamedTuple):
    """The times of the steps as numbers. A step's number never depends on the other steps, as `causal` requires."""

    numbers: np.ndarray
    cycles: tuple[float, ...] = ()
    """The lengths of the year and the day, as far as they are known."""
    circle: float = 0.0
    """The period after which a climatology wraps round, or 0 for any other series."""


def check_along(fields: Sequence[Field], along: Hashable | None) -> None:
    """Refuse an `along` that is a slice dim of none of the fields."""
    if along is None:
        return
    if not isinstance(along, Hashable) or isinstance(along, bool):
        raise InputTypeError(Argument("along"), f' must be the name of one dim, such as "time"; got {along!r}.')
    choices = list(dict.fromkeys(dim for field in fields for dim in field.slice_dims))
    if along in choices:
        return
    horizontal = any(along in field.layout.dims for field in fields)
    raise InputError(
        Argument("along", along, choices=tuple(map(str, choices))),
        " is a horizontal dim" if horizontal else f" is no dim of {', '.join(field.label for field in fields)}",
        f". Name the dim of the steps: {quoted(choices)}." if choices else ", and there is one slice. Leave it out.",
    )


def _cycles(unit: str, calendar: str) -> tuple[float, ...]:
    """Return the lengths of the year and the day in a unit of time."""
    if unit in _UNITS_A_DAY:
        return _DAYS_A_YEAR.get(calendar, _USUAL_YEAR) * _UNITS_A_DAY[unit], _UNITS_A_DAY[unit]
    return (_UNITS_A_YEAR[unit],) if unit in _UNITS_A_YEAR else ()


def _counted_times(labels: np.ndarray, coordinate: xr.Variable, along: Hashable) -> Times:
    """Return the times of numbers. Units such as "months since 1960", or the name of the dim, may tell a cycle."""
    if labels.dtype.kind in "iu" and np.abs(labels).max() > 2**53:
        labels = (labels - labels.min()).astype(np.uint64)  # A float could not tell such numbers apart.
    numbers = labels.astype(np.float64)
    unit, _, origin = text(coordinate, "units").lower().partition(" since ")
    cycle = _CLIMATOLOGIES.get(str(along).lower().replace("_", ""))
    if cycle is None or origin:
        return Times(numbers, _cycles(unit.strip().removesuffix("s"), text(coordinate, "calendar").lower()))
    is_leap = cycle > 24 and np.ptp(numbers) == cycle  # Day 366 and week 53 come before the first again.
    return Times(numbers, (cycle,), cycle + is_leap if np.ptp(numbers) < cycle + is_leap else 0.0)


def _as_numbers(labels: np.ndarray, coordinate: xr.Variable, along: Hashable) -> Times | None:
    """Return the times of labels, or None if they are neither dates nor numbers. Dates are counted in seconds."""
    if labels.dtype.kind in "iuf":
        return _counted_times(labels, coordinate, along)
    if labels.dtype.kind in "mM":
        since_origin = labels - np.zeros((), labels.dtype)
        return Times(since_origin / np.timedelta64(1, "s"), _cycles("second", ""))
    first = labels[0]
    if isinstance(first, pd.Period):
        return _as_numbers(pd.PeriodIndex(labels).to_timestamp().to_numpy(), coordinate, along)
    if isinstance(first, str):
        is_seasonal = set(labels.tolist()) <= set(_SEASONS)
        return Times(np.array([*map(_SEASONS.index, labels)], float), (4.0,), 4.0) if is_seasonal else None
    if labels.dtype.kind != "O":
        return None
    try:
        if not isinstance(first - first, datetime.timedelta):
            return _counted_times(labels.astype(np.float64), coordinate, along)
        is_duration = isinstance(first, datetime.timedelta)
        origin: Any = first - first if is_duration else first.replace(year=2000, month=1, day=1)
        if hasattr(origin, "hour"):
            origin = origin.replace(hour=0, minute=0, second=0, microsecond=0)
        seconds = np.array([(label - origin).total_seconds() for label in labels])
    except (TypeError, ValueError):
        return None
    return Times(seconds, _cycles("second", getattr(first, "calendar", "")))


def times_of(coordinate: xr.Variable, along: Hashable) -> Times:
    """Return the times of the steps from their labels, which are dates of any calendar, durations or numbers."""
    labels = np.asarray(coordinate.values)
    named = (Argument("along", along), " takes the lags from its coordinate, ")
    if pd.isna(labels).any() or (labels.dtype.kind == "f" and np.isinf(labels).any()):
        raise InputError(*named, "which has a missing value. Drop that step, or give it its time.")
    times = _as_numbers(labels, coordinate, along)
    if times is None:
        raise InputError(
            *named,
            f"which holds neither dates nor numbers, but labels such as {str(labels[0])!r}. Convert them to "
            "dates, or drop the coordinate to take the steps as evenly spaced.",
        )
    _, first, counts = np.unique(times.numbers, return_index=True, return_counts=True)
    if (counts > 1).any():
        label = labels[first[counts > 1][0]]
        shown = str(pd.Timestamp(label) if labels.dtype.kind == "M" else label).removesuffix(" 00:00:00")
        others = np.count_nonzero(counts > 1) - 1
        raise InputError(
            *named,
            f"in which {shown} is repeated{f', as are {others:,} other times' if others else ''}. Drop or average the "
            "duplicates first",
            InPython(f", as with .drop_duplicates({along!r}) or .groupby({along!r}).mean()"),
            ".",
        )
    return times


def _coordinate(obj: xr.Dataset | xr.DataArray, along: Hashable, size: int) -> xr.Variable:
    """Return the dim's own coordinate, or else the only dates that lie along it, or else the numbers of the steps."""
    coords = obj.coords.variables
    if along in coords and coords[along].dims == (along,):
        return coords[along]
    dates = [coord for coord in coords.values() if coord.dims == (along,) and coord.dtype.kind == "M"]
    return dates[0] if len(dates) == 1 else xr.Variable([along], np.arange(size))


def steps_of(obj: xr.Dataset | xr.DataArray, field: Field, along: Hashable | None) -> Steps | None:
    """Return the steps of a field of `obj`, or None if it has fewer than two along that dim."""
    if along not in field.slice_dims or field.variable.sizes[along] < 2 or not field.variable.size:
        return None
    coordinate = _coordinate(obj, along, field.variable.sizes[along])
    return Steps(field.slice_dims.index(along), *times_of(coordinate, along))


def observed_so_far(obj: xr.Dataset | xr.DataArray, field: Field, along: Hashable | None) -> Field:
    """Return the field with `mask="observed"` as `causal` has it: the cells seen in a step or in its history."""
    steps = steps_of(obj, field, along)
    if steps is None or field.inside is None:
        return field
    pooled = [dim for dim in field.slice_dims if dim != along and field.inside.sizes[dim] == 1]
    order = np.argsort(steps.times)
    is_sorted = bool((np.diff(order) > 0).all())
    seen = field.variable.notnull().to_base_variable()
    seen = seen.reduce(np.any, pooled, keepdims=True) if pooled else seen
    seen = seen if is_sorted else seen.isel({along: order})
    covered = 1
    while covered < min(CAUSAL_HISTORY + 1, order.size):  # The window of steps doubles each time.
        shift = min(covered, CAUSAL_HISTORY + 1 - covered)
        head, tail, earlier = (seen.isel({along: part}) for part in (slice(shift), slice(shift, None), slice(-shift)))
        seen = xr.Variable.concat([head, tail | earlier], str(along))
        covered += shift
    seen = seen if is_sorted else seen.isel({along: np.argsort(order)})
    return replace(field, inside=seen.chunk({along: field.variable.chunksizes[along]}) if seen.chunks else seen)


def check_station_along(dims: Sequence[Hashable], along: Hashable | None) -> None:
    """Refuse an `along` that is none of the dims that the observations are sorted into."""
    dims = list(dict.fromkeys(dims))
    if along is None or along in dims:
        return
    raise InputError(
        Argument("along", along, choices=tuple(map(str, dims))),
        " is no dim of the observations",
        f". Name the dim of the steps: {quoted(dims)}." if dims else ", which make one slice. Leave it out.",
    )


def station_steps(
    coords: Mapping[Hashable, xr.Variable], slices: Mapping[Hashable, int], along: Hashable | None
) -> Steps | None:
    """Return the steps of stations whose slice dims have these sizes, or None if there are fewer than two."""
    if slices.get(along, 0) < 2:
        return None
    labels = coords[along] if along in coords else xr.Variable([along], np.arange(slices[along]))
    return Steps(list(slices).index(along), *times_of(labels, along))
