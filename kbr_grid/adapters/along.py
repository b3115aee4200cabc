"""`along`: the labelled side of filling each step of a series with the help of the others."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.values.fields import Field
from kbr_grid.core.errors import Argument, InputError, InputTypeError, InPython
from kbr_grid.pipeline.problem import Steps

_DAYS_A_YEAR = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0}
_USUAL_YEAR = 365.2425
_DAY = datetime.timedelta(days=1)


class Times(NamedTuple):
    """Where the steps lie, as numbers."""

    numbers: np.ndarray
    cycles: tuple[float, ...] = ()
    """For dates, which are counted in days: the year and the day."""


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


def _as_numbers(labels: np.ndarray) -> Times | None:
    if labels.dtype.kind in "iu":
        return Times((labels - labels.min()).astype(np.uint64).astype(np.float64))
    if labels.dtype.kind == "f":
        return Times(labels.astype(np.float64))
    if labels.dtype.kind in "mM":
        return Times((labels - labels.min()) / np.timedelta64(1, "D"), (_USUAL_YEAR, 1.0))
    first = labels[0]
    if isinstance(first, pd.Period):
        return _as_numbers(pd.PeriodIndex(labels).to_timestamp().to_numpy())
    if labels.dtype.kind != "O" or isinstance(first, str):
        return None
    try:
        lags = [label - first for label in labels]
        if not isinstance(lags[0], datetime.timedelta):
            return Times(np.array(lags, np.float64))
    except (TypeError, ValueError):
        return None
    year = _DAYS_A_YEAR.get(getattr(first, "calendar", ""), _USUAL_YEAR)
    return Times(np.array([lag / _DAY for lag in lags]), (year, 1.0))


def times_of(coordinate: Any, along: Hashable) -> Times:
    """The steps' places from their labels: dates of any calendar, durations or numbers."""
    labels = np.asarray(coordinate)
    named = (Argument("along", along), " takes the lags from its coordinate, ")
    if pd.isna(labels).any() or (labels.dtype.kind == "f" and np.isinf(labels).any()):
        raise InputError(*named, "which has a missing value. Drop that step, or give it its time.")
    times = _as_numbers(labels)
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


def _coordinate(obj: xr.Dataset | xr.DataArray, along: Hashable, size: int) -> np.ndarray:
    """The dim's own coordinate; without one, the only dates that lie along it, or else the steps' numbers."""
    held = obj.coords.variables
    if along in held and held[along].dims == (along,):
        return held[along].values
    dates = [own for own in held.values() if own.dims == (along,) and own.dtype.kind == "M"]
    return dates[0].values if len(dates) == 1 else np.arange(size)


def steps_of(obj: xr.Dataset | xr.DataArray, field: Field, along: Hashable | None) -> Steps | None:
    """Return the steps of a field of `obj`, or None if it has fewer than two along that dim."""
    if along not in field.slice_dims or field.variable.sizes[along] < 2 or not field.variable.size:
        return None
    coordinate = _coordinate(obj, along, field.variable.sizes[along])
    return Steps(field.slice_dims.index(along), *times_of(coordinate, along))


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
    labels = coords[along].values if along in coords else np.arange(slices[along])
    return Steps(list(slices).index(along), *times_of(labels, along))
