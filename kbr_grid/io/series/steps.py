"""Find the times of each file of a series, and put them in order."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.labels.attributes import is_time, text
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.core.errors import Argument, InputError

# Products that have no time variable, such as NASA's mapped ocean colour, state their time in this attribute.
START_ATTRIBUTE = "time_coverage_start"
_MAX_LISTED = 5


def listed(items: Sequence[object], separator: str = ", ") -> str:
    """Join the first few items, and say how many more there are."""
    more = f"{separator}and {len(items) - _MAX_LISTED:,} more" if len(items) > _MAX_LISTED else ""
    return separator.join(map(str, items[:_MAX_LISTED])) + more


def is_dates(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "M" or (variable.dtype.kind == "O" and "calendar" in variable.encoding)


def _stated_start(ds: xr.Dataset) -> xr.Variable | None:
    with contextlib.suppress(KeyError, ValueError):
        start = pd.to_datetime(str(ds.attrs[START_ATTRIBUTE]), format="ISO8601", utc=True)
        return xr.Variable((), start.tz_localize(None).to_datetime64())
    return None


def times_of(ds: xr.Dataset, along: Hashable, path: Path) -> xr.Variable:
    """Return a file's times, as a variable on the dim `along`."""
    coordinate = ds.variables.get(along)
    if coordinate is None and along in ds.dims:
        dates = [variable for variable in ds.variables.values() if variable.dims == (along,) and is_dates(variable)]
        coordinate = dates[0] if len(dates) == 1 else None
    if coordinate is None and ds.sizes.get(along, 1) == 1 and is_time(along):
        others = [name for name, variable in ds.variables.items() if variable.ndim < 2 and is_dates(variable)]
        coordinate = None if others else _stated_start(ds)
    if coordinate is None:
        choices = [name for name, variable in ds.variables.items() if variable.ndim < 2 and is_time(name, variable)]
        remedy = Argument("along", choices=tuple(map(str, choices)))
        offer = (" For ", remedy, f", choose from {quoted(choices)}.") if choices else (" Give each file its time.",)
        raise InputError(f'"{path}" has no coordinate "{along}", so its place in the series is unknown.', *offer)
    if coordinate.dims not in ((), (along,)):
        remedy = Argument("along", str(coordinate.dims[0]))
        raise InputError(
            f'In "{path}", "{along}" is not a dim, but lies along {quoted(coordinate.dims)}. Pass ', remedy, "."
        )
    if not (coordinate.dtype.kind in "fiumM" or is_dates(coordinate)):
        raise InputError(f'In "{path}", "{along}" holds neither dates nor numbers. Convert it to dates.')
    times = xr.Variable((along,), np.atleast_1d(coordinate.values), coordinate.attrs, coordinate.encoding)
    if not times.size or times.isnull().any():
        raise InputError(f'In "{path}", "{along}" is empty or has a missing value. Correct it, or leave the file out.')
    return times


def kind_of(times: xr.Variable) -> str:
    """Describe the calendar or the units, which two files' times must share in order to be compared."""
    if times.dtype.kind == "M":
        return "dates of the standard calendar"
    if times.dtype.kind == "O":
        return f"dates of the calendar {getattr(times.values.flat[0], 'calendar', None)}"
    if times.dtype.kind == "m":
        return "durations"
    return f"numbers in {text(times, 'units') or 'no units'}"


def _format_time(time: object) -> str:
    return str(pd.Timestamp(time) if isinstance(time, np.datetime64) else time).removesuffix(" 00:00:00")


def positions_by_time(times: Sequence[np.ndarray], paths: Sequence[Path]) -> list[np.ndarray]:
    """Return the positions of each file's steps in the sorted series. A time that repeats is an error."""
    joined = np.concatenate(times)
    owners = np.repeat(np.arange(len(times)), [file_times.size for file_times in times])
    order = np.argsort(joined, kind="stable")
    repeats = np.flatnonzero(joined[order][1:] == joined[order][:-1])
    if repeats.size:
        clashes: dict[tuple[Path, Path], object] = {}
        for at in repeats:
            clashes.setdefault((paths[owners[order[at]]], paths[owners[order[at + 1]]]), joined[order[at]])
        places = [
            f'{_format_time(time)} is twice in "{one}"'
            if one == other
            else f'{_format_time(time)} is in "{one}" and "{other}"'
            for (one, other), time in clashes.items()
        ]
        raise InputError(
            f"A series holds each time once, but {repeats.size:,} {'is' if repeats.size == 1 else 'are'} repeated: "
            f"{listed(places, '; ')}. Leave out the files that overlap, or run them apart."
        )
    positions = np.empty(joined.size, np.intp)
    positions[order] = np.arange(joined.size)
    return np.split(positions, np.cumsum([file_times.size for file_times in times])[:-1])
