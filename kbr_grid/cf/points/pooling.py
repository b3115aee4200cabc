"""Pooling rows of observations into maps, by their time and level, or by a period and a layer."""

from __future__ import annotations

import datetime
import math
import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.points.observations import Observations, SliceAxis
from kbr_grid.core.errors import Argument, InputError, InputWarning, Part
from kbr_grid.grids.points import count_distinct, groups_of

Pool: TypeAlias = str | Sequence[str] | None

_MIN_PLACES = 3
"""A map needs this many places to have a slope."""
_MIN_SHARED_LEVEL_FRACTION = 0.25
"""Levels are the same for all profiles if this fraction of the profiles has the typical sample's level."""
_MAX_THIN_FRACTION = 0.25
_SECONDS_IN = {
    "s|sec|second": 1,
    "min|minute": 60,
    "h|hr|hour|hourly": 3600,
    "d|day|daily": 86400,
    "w|week|weekly": 7 * 86400,
}
_MONTHS_IN = {"MS|mo|mon|month|monthly": 1, "YS|y|yr|year|yearly|annual": 12}
_STATION_DATE_NAMES = re.compile(
    r"begin|start|end|install|establish|open|clos|since|updat|creat|modif|first|last|commission|deploy|calibrat|min|max",
    re.IGNORECASE,
)


def _parse_period(period: str, units: dict[str, int]) -> int | None:
    """Return the length of a period such as "6h", if it is in one of these units."""
    count, unit = re.findall(r"^(\d{0,6})\s*(.*)", period, re.DOTALL)[0]
    for spellings, size in units.items():
        # "MS" is pandas' name for months, and "ms" for milliseconds.
        if re.fullmatch(spellings, unit) or re.fullmatch(f"({spellings})s?", unit.lower()):
            return int(count or 1) * size or None
    return None


def _parse_positive(word: str) -> float | None:
    try:
        return float(word) if 0 < float(word) < math.inf else None
    except ValueError:
        return None


@dataclass(frozen=True)
class Pooling:
    """The argument `pool`, checked."""

    period: str = ""
    """A period such as "6h" or "month", or a number for times that are numbers."""
    level: str | None = None
    thickness: float = math.inf

    @classmethod
    def of(cls, pool: Pool) -> Pooling:
        period = ""
        level = None
        thickness: float | None = math.inf
        for item in [] if pool is None else pool if isinstance(pool, list | tuple) else [pool]:
            name, _, size = (part.strip() for part in str(item).rpartition("="))
            if name and level is None:
                level = name
                thickness = math.inf if size == "all" else _parse_positive(size)
            elif not name and not period and (_parse_period(size, _SECONDS_IN | _MONTHS_IN) or _parse_positive(size)):
                period = size
            else:
                thickness = None
            if thickness is None:
                raise InputError(
                    Argument("pool"),
                    ' takes a period such as "30min", "6h", "day", "month" or "year", a thickness of layers such as '
                    f'"depth=10" or "depth=all", or one of each; got {pool!r}.',
                )
        assert thickness is not None
        return cls(period, level, thickness)


def _is_thin(places_in_slice: np.ndarray, places: int) -> np.ndarray:
    """Mark the slices that have too few places for a map. A slice that holds all the table's stations is never thin."""
    return places_in_slice < min(_MIN_PLACES, places / 2)


def _is_mostly_thin(time_index: np.ndarray, place: np.ndarray) -> bool:
    places_in_slice = count_distinct(place, groups_of(time_index))
    is_thin = _is_thin(places_in_slice, np.unique(place).size)
    return bool(2 * places_in_slice[is_thin].sum() > places_in_slice.sum())


def is_time_of_observation(name: Hashable, time_index: np.ndarray, place: np.ndarray) -> bool:
    """Tell whether a column of dates is the time of observation, and not, say, the day each station opened.

    `time_index` and `place` number each row's date and place.
    """
    if 2 * (count_distinct(time_index, groups_of(place)) > 1).sum() > np.unique(place).size:
        return True
    if not _is_mostly_thin(time_index, place) and not _STATION_DATE_NAMES.search(str(name)):
        return True
    message = InputWarning(
        f'"{name}" holds dates, but most places have only one, so all rows go into one map. If it is the time of the '
        "observations, say what to pool, as in ",
        Argument("pool", "day"),
        ", or name it with ",
        Argument("time", str(name)),
        ". If one map is meant, pass ",
        Argument("time", False),
        ".",
    )
    warnings.warn(message, stacklevel=2)
    return False


def are_profiles(levels: np.ndarray, visit: np.ndarray) -> bool:
    """Tell whether most rows share their place and time, which `visit` numbers, with rows at other levels."""
    known = np.isfinite(levels)
    if not known.any():
        return False
    visit = groups_of(visit[known])
    return bool(np.mean(count_distinct(levels[known], visit)[visit] > 1) > 0.5)


def _month_starts(dates: np.ndarray, months: int) -> np.ndarray:
    if dates.dtype.kind == "M":
        return (dates.astype("M8[M]").astype(np.int64) // months * months).astype("M8[M]").astype(dates.dtype)
    starts = (divmod((12 * date.year + date.month - 1) // months * months, 12) for date in dates)
    first = _midnight(dates[0]).replace(day=1)
    return np.array([first.replace(year=year, month=month + 1) for year, month in starts])


def _midnight(date: datetime.datetime) -> datetime.datetime:
    return date.replace(hour=0, minute=0, second=0, microsecond=0)


def _period_starts(time: xr.DataArray, period: str) -> np.ndarray:
    """Return the start of each row's period. Periods shorter than a month are counted from the first day's midnight."""
    times = time.values
    step = _parse_positive(period)
    is_numeric = times.dtype.kind in "fiu"
    if is_numeric and step:
        return np.floor(times / step) * step
    seconds = _parse_period(period, _SECONDS_IN)
    months = _parse_period(period, _MONTHS_IN)
    if times.dtype.kind == "m" and seconds:
        return times - times % np.timedelta64(seconds, "s")
    if is_numeric or step or times.dtype.kind == "m":
        raise InputError(
            Argument("pool", period),
            f" does not suit times such as {times[0]}. Dates are pooled by a period such as ",
            Argument("pool", "6h"),
            ", and plain numbers by a number. ",
            Argument("date_format"),
            " turns numbers into dates.",
        )
    if months:
        return _month_starts(times, months)
    assert seconds is not None
    if times.dtype.kind == "M":
        return times - (times - times.min().astype("M8[D]")) % np.timedelta64(seconds, "s")
    return times - (times - _midnight(times.min())) % datetime.timedelta(seconds=seconds)


def _pooled_labels(rows: Observations, pooling: Pooling) -> list[xr.DataArray]:
    """Return each row's period and layer."""
    labels = []
    if rows.time is not None and pooling.period:
        starts = rows.time.copy(data=_period_starts(rows.time, pooling.period))
        labels.append(starts.assign_attrs(comment=f"start of the period ({pooling.period}) whose rows are pooled"))
    elif rows.time is not None:
        labels.append(rows.time)
    if rows.level is not None and pooling.level is None:
        labels.append(rows.level)
    elif rows.level is not None and math.isfinite(pooling.thickness):
        # The middles are rounded, so that the layer at 0.3 can be selected as 0.3.
        middles = np.round(
            np.floor(rows.level.values.astype(np.float64) / pooling.thickness + 0.5) * pooling.thickness, 9
        )
        comment = f"middle of the layer ({pooling.thickness:g} thick) whose rows are pooled"
        labels.append(rows.level.copy(data=middles).assign_attrs(comment=comment))
    return labels


def _likely_period(times: np.ndarray) -> str:
    """Suggest the longest pooling period that still gives several maps."""
    if times.dtype.kind in "fiu":
        return f"{np.ptp(times) / 10:.1g}"
    days = pd.Timedelta(times.max() - times.min()) / pd.Timedelta(days=1)
    return "month" if days > 90 else "day" if days > 3 else "hour"


def _are_staggered(times: np.ndarray, places_in_slice: np.ndarray, places: int) -> bool:
    """Tell whether the stations report within minutes of each other, and so miss each other's maps."""
    if times.dtype.kind != "M" or 2 * np.median(places_in_slice) >= places:
        return False
    return bool(np.median(np.diff(np.unique(times))) < np.timedelta64(1, "h"))


def _check_times(time: xr.DataArray, place: np.ndarray, is_asked_for: bool) -> None:
    """Ask what to pool, if each time has only a place or two."""
    time_index = pd.factorize(time.values)[0]
    places_in_slice = count_distinct(place, time_index)
    places = np.unique(place).size
    is_thin = _is_thin(places_in_slice, places)
    if is_thin.mean() <= _MAX_THIN_FRACTION and not _are_staggered(time.values, places_in_slice, places):
        return
    question: tuple[Part, ...] = (
        f"The rows have {places_in_slice.size:,} different times, and a map of one time would typically rest on "
        f"{np.median(places_in_slice):.0f} of the {places:,} places. Say what to pool: ",
        Argument("time", False),
        " for one map of all rows, or a period, as in ",
        Argument("pool", _likely_period(time.values)),
        ".",
    )
    if _is_mostly_thin(time_index, place) and not is_asked_for:
        raise InputError(*question)
    warnings.warn(InputWarning(*question), stacklevel=2)


def _check_levels(level: xr.DataArray, visit: np.ndarray) -> None:
    """Ask what to pool, if each profile has levels of its own."""
    step = groups_of(level.values)
    profiles = np.unique(visit).size
    typical = np.median(count_distinct(visit, step)[step])
    if typical < _MIN_SHARED_LEVEL_FRACTION * profiles:
        low, high = level.values.min(), level.values.max()
        raise InputError(
            f'The {profiles:,} profiles have {step.max() + 1:,} different levels of "{level.name}", from {low:g} to '
            f"{high:g}, and a map of one level would typically rest on {typical:.0f} of them. Say what to pool: layers "
            "of some thickness, as in ",
            Argument("pool", f"{level.name}={float(f'{(high - low) / 20:.1g}'):g}"),
            ", or ",
            Argument("pool", f"{level.name}=all"),
            " for the mean of each profile.",
        )


def _checked_labels(rows: Observations, place: np.ndarray, pooling: Pooling, time_is_named: bool) -> list[xr.DataArray]:
    labels = _pooled_labels(rows, pooling)
    is_measured = rows.is_measured()
    if not is_measured.any():
        return labels
    if rows.time is not None:
        _check_times(labels[0][is_measured], place[is_measured], time_is_named or bool(pooling.period))
    if rows.level is not None and pooling.level is None:
        _check_levels(rows.level[is_measured], place[is_measured])
    return labels


def slice_axes(
    groups: Sequence[Observations], places: Sequence[np.ndarray], pooling: Pooling, time_is_named: bool
) -> list[list[SliceAxis]]:
    """Return the slice axes of each group of rows. `places` number the places of each group's rows.

    Groups whose time or level has the same name share one axis.
    """
    if pooling.period and all(rows.time is None for rows in groups):
        raise InputError(
            Argument("pool", pooling.period),
            " needs a time, and the rows have none. Name it with ",
            Argument("time"),
            ".",
        )
    labels = [_checked_labels(*group, pooling, time_is_named) for group in zip(groups, places, strict=True)]
    steps: dict[Hashable, list[np.ndarray]] = {}
    for label in (label for group_labels in labels for label in group_labels):
        steps.setdefault(label.name, []).append(pd.unique(label.values))
    distinct = {name: np.unique(np.concatenate(parts)) for name, parts in steps.items()}

    def axis(label: xr.DataArray) -> SliceAxis:
        coordinate = xr.Variable([label.name], distinct[label.name], label.attrs, {"_FillValue": None})
        return SliceAxis(coordinate, np.searchsorted(distinct[label.name], label.values))

    return [[axis(label) for label in group_labels] for group_labels in labels]
