"""From a table as the user has it to clean rows of position, time and values."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable, Sequence

import pandas as pd

from kbr_grid.io.formats import existing_path, sniff
from kbr_grid.io.tables.columns import Columns, find_columns, plain_name
from kbr_grid.io.tables.delimited import read_table
from kbr_grid.io.tables.numbers import to_numbers, to_times
from kbr_grid.io.tables.sentinels import without_sentinels


def is_table(path: str | os.PathLike[str]) -> bool:
    """Whether a file is not one of the formats that `open_dataset` reads."""
    return sniff(existing_path(path)) in ("text", "an Excel workbook", None)


def _with_one_time(frame: pd.DataFrame, date_format: str | None) -> pd.DataFrame:
    """Join a date and a time of day, or a date and an hour, or year, month, day and hour, into one column."""
    names = {plain_name(column): column for column in frame.columns}
    if {"date", "time"} <= names.keys():
        clock = frame[names["time"]].astype(str)
        if clock.str.fullmatch(r"\d\d?:\d\d(:\d\d)?").all():
            joined = frame[names["date"]].astype(str) + " " + clock
            return frame.drop(columns=[names["date"], names["time"]]).assign(time=joined)
    elif {"date", "hour"} <= names.keys():
        dates = to_times(frame[names["date"]], date_format)
        if dates.dtype.kind != "M":
            raise ValueError('"date" holds plain numbers, so "hour" cannot be added. Pass date_format="%Y%m%d".')
        dates = dates.dt.normalize() + pd.to_timedelta(to_numbers(frame[names["hour"]]), unit="h")
        return frame.drop(columns=[names["date"], names["hour"]]).assign(time=dates)
    elif {"year", "month"} <= names.keys() and not {"date", "time"} & names.keys():
        parts = {part: frame[names[part]] for part in ("year", "month", "day", "hour") if part in names}
        dates = pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce")
        if dates.notna().any():
            return frame.drop(columns=[names[part] for part in parts]).assign(time=dates)
    return frame


def load_stations(
    table: pd.DataFrame | str | os.PathLike[str],
    *,
    values: Hashable | Sequence[Hashable] | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    time: Hashable | None = None,
    missing: float | Sequence[float] | None = None,
    columns: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
) -> tuple[pd.DataFrame, Columns]:
    """The columns in use, as float64 and times, without the rows that have no position or no time."""
    if isinstance(table, pd.DataFrame):
        fresh = [name for name in table.index.names if name is not None and name not in (*table.columns, "line")]
        frame = (table.reset_index(fresh) if fresh else table).reset_index(drop=True)
    else:
        frame = read_table(table, columns=columns, delimiter=delimiter, decimal=decimal, encoding=encoding)
    if time is None and not frame.columns.has_duplicates:
        frame = _with_one_time(frame, date_format)
    found = find_columns(frame, values=values, x=x, y=y, time=time)
    clean = pd.DataFrame(index=frame.index)
    for name in (found.y, found.x, *found.values):
        clean[name] = without_sentinels(to_numbers(frame[name], decimal).to_numpy(), name, missing)
    keys = [found.y, found.x]
    if found.time is not None:
        clean[found.time] = to_times(frame[found.time], date_format)
        keys.append(found.time)
    placed = clean[keys].notna().all(axis=1)
    measured = clean[list(found.values)].notna().any(axis=1)
    if not (placed & measured).any():
        names = ", ".join(f'"{name}"' for name in clean.columns)
        raise ValueError(f"No row of the table has all of {names}. Check that these are the right columns.")
    if (lost := measured & ~placed).any():
        warnings.warn(
            f"Left out {lost.sum()} of {len(clean)} rows that have no position{' or time' * (len(keys) - 2)}; "
            f"the first is {frame.index.name or 'row'} {lost.idxmax()}.",
            stacklevel=2,
        )
    return clean[placed], found
