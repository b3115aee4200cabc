"""Finding the columns of a table that hold the time, by their names or their content, and reading each row's time."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kbr_grid.cf.vocabulary.times import CLOCK_NAMES, LONE_PART_NAMES, PART_SPELLINGS, Part, is_time_name
from kbr_grid.cf.vocabulary.words import name_words, plain_name, stem_and_brackets
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.grids.points import count_distinct, groups_of
from kbr_grid.io.tables.columns import is_identifier
from kbr_grid.io.tables.text.dates import (
    cells_as_times,
    digit_format,
    looks_like_date,
    numbers_as_times,
    seconds_of_day,
)
from kbr_grid.io.tables.text.names import listed
from kbr_grid.io.tables.text.numbers import cell_at, distinct_text, factorize, is_missing, is_number
from kbr_grid.io.tables.text.table import Table

_RANGES: dict[Part, tuple[int, int]] = {"month": (1, 12), "day": (1, 31), "minute": (0, 60), "second": (0, 61)}
_AROUND_A_PART = {"utc", "gmt", "lst", "local", "obs", "observation", "date", "time", "num", "number"}
_SECONDS_IN: dict[Part, int] = {"hour": 3600, "minute": 60, "second": 1}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FIRST_SHORT_YEAR = 69
"""Under "YY", 69 is 1969 and 68 is 2068, as in POSIX."""
_ISO_DIGITS = re.compile(r"[12]\d{3}(\d{4})?")
_UNIX_TIME = "seconds since 1970-01-01"


@dataclass(frozen=True)
class TimeColumns:
    parts: Mapping[Part, Hashable]
    is_declared: bool = True
    """False if only the content of a column says that it is the time."""

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return tuple(self.parts.values())


def moments(table: Table, columns: Collection[Hashable]) -> np.ndarray:
    """Number the rows, so that rows with the same cells in these columns share a number."""
    return groups_of(*(factorize(table.frame[name])[0] for name in columns))


def _mostly(tests: list[bool]) -> bool:
    return 2 * sum(tests) > len(tests)


def _holds_dates(table: Table, name: Hashable) -> bool:
    cells = table.frame[name]
    if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    if " since " in _units(table, name) or plain_name(name) in ("epoch", "unixtime", "unixtimestamp", "epochtime"):
        return True
    if cells.dtype.kind in "iuf":
        return not is_identifier(name) and digit_format(table.numbers(name)) is not None
    return cells.dtype.kind == "O" and _mostly([looks_like_date(cell) for cell in table.sample(name)])


def _holds_clock(table: Table, name: Hashable) -> bool:
    kind = table.frame[name].dtype.kind
    return kind == "O" and _mostly([seconds_of_day(cell) is not None for cell in table.sample(name)])


def _units(table: Table, name: Hashable) -> str:
    return table.units.get(name) or stem_and_brackets(name)[1]


def _month_numbers(table: Table, name: Hashable) -> np.ndarray | None:
    """Return a column of months' English names as numbers, or None if it is not that."""
    if table.frame[name].dtype.kind != "O":
        return None
    texts, index = distinct_text(table.frame[name])
    starts = ["" if is_missing(text) else text.strip().lower()[:3] for text in texts]
    if not set(starts) <= {"", *_MONTHS}:
        return None
    return np.array([_MONTHS.index(start) + 1 if start else np.nan for start in starts])[index]


def _is_in_range(table: Table, name: Hashable, part: Part) -> bool:
    values = table.numbers_or_none(name)
    low, high = _RANGES.get(part, (0, 9999))
    return values is not None and not ((values < low) | (values > high) | (values % 1 > 0)).any()


def _part_column(table: Table, free: list[Hashable], part: Part, before: Hashable | None) -> Hashable | None:
    """Return the column of one part of the date. "mm" may also be rain, and "min" a minimum."""
    clear, unclear = PART_SPELLINGS[part]
    names = {name: "".join(word for word in name_words(name) if word not in _AROUND_A_PART) for name in free}
    for name in free:
        if re.fullmatch(clear, names[name]) and not (part in ("minute", "second") and before is None):
            return name
    for name in free:
        # "mm" may come twice, for the month and the minute.
        if not re.fullmatch(unclear, re.sub(r"\d$", "", names[name]) if name in table.twins else names[name]):
            continue
        is_next = before is not None and abs(table.names.index(name) - table.names.index(before)) == 1
        if (is_next or part == "year") and _is_in_range(table, name, part):
            return name
    return None


def _chain(
    table: Table, free: list[Hashable], parts: tuple[Part, ...], before: Hashable | None
) -> dict[Part, Hashable]:
    """Find the columns of these parts of a date in order, stopping at the first that is missing."""
    columns: dict[Part, Hashable] = {}
    for part in parts:
        before = _part_column(table, [name for name in free if name not in columns.values()], part, before)
        if before is None:
            break
        columns[part] = before
    return columns


def _calendar(table: Table, free: list[Hashable]) -> dict[Part, Hashable]:
    """Return the columns of a year with a month, or with a day of the year."""
    by_month = _chain(table, free, ("year", "month", "day"), None)
    if len(by_month) < 3:
        # In DD, MM, YYYY the day stands next to the month too, and in MM, DD, YYYY the month is two from the year.
        month_first = _chain(table, free, ("year", "day", "month"), None)
        by_month = month_first if len(month_first) == 3 else by_month
    by_day = _chain(table, free, ("year", "day of year"), None)
    if len(by_month) < 3 and len(by_day) == 2:
        return by_day
    return by_month if len(by_month) > 1 else {}


def _time_of_day(table: Table, free: list[Hashable], last: Hashable) -> dict[Part, Hashable]:
    """Return the columns that give the time within a day, whose own last column is `last`."""
    clocks = [name for name in free if _holds_clock(table, name)]
    named = [name for name in free if CLOCK_NAMES.fullmatch(plain_name(name)) and not _holds_dates(table, name)]
    hours = _chain(table, free, ("hour", "minute", "second"), last)
    following = [name for name in clocks if table.names.index(name) == table.names.index(last) + 1]
    # A time of day elsewhere, under another name, is rather that of a maximum or of sunrise.
    worded = [name for name in (*named, *hours.values()) if name in clocks]
    if worded:
        return {"clock": worded[0]}
    if hours:
        return hours
    return {"clock": (named or following)[0]} if named or following else {}


def _has_time_of_day(table: Table, name: Hashable) -> bool:
    if table.frame[name].dtype.kind in "iuf":
        return (digit_format(table.numbers(name)) or "").startswith("%Y%m%d%H")
    clocks = (re.search(r"\d\d?:\d\d(:\d\d)?", cell) for cell in table.sample(name))
    return any(clock and clock[0].strip("0:") for clock in clocks)


def _ambiguous(names: Collection[Hashable]) -> InputError:
    return InputError(
        f"{listed(names)} may each be the time. Pass ",
        Argument("time", "NAME", choices=tuple(map(str, names))),
        ", or ",
        Argument("time", False),
        " to pool all rows.",
    )


def _finest(table: Table, names: list[Hashable]) -> Hashable | None:
    """Return the first column from which all the others follow, as a date does from a date with its time."""
    groups = [moments(table, [name]) for name in names]
    for name, group in zip(names, groups, strict=True):
        if all(count_distinct(other, group).max() == 1 for other in groups):
            return name
    return None


def _count_filled(table: Table, name: Hashable) -> int:
    texts, index = distinct_text(table.frame[name])
    return int(np.array([not is_missing(text) for text in texts])[index].sum())


def _choose_date(table: Table, names: list[Hashable], place: np.ndarray) -> Hashable:
    """Choose the time of observation among several columns of dates.

    One that is mostly empty marks an event, and one that never changes at a place describes the station.
    """
    filled = {name: _count_filled(table, name) for name in names} if len(names) > 1 else dict.fromkeys(names, 1)
    names = [name for name in names if 2 * filled[name] > max(filled.values())] or names
    varying = [name for name in names if count_distinct(moments(table, [name]), place).max() > 1]
    chosen = _finest(table, sorted(varying or names, key=lambda name: not _has_time_of_day(table, name)))
    if chosen is None:
        raise _ambiguous(varying or names)
    return chosen


def _named_time(table: Table, name: Hashable) -> bool:
    """Tell whether a column is named as the time. "datum" counts only if it holds digits, since it may be geodetic."""
    return is_time_name(name) and (plain_name(name) != "datum" or any(cell[0].isdigit() for cell in table.sample(name)))


def find_time(table: Table, taken: Collection[Hashable], place: np.ndarray) -> TimeColumns | None:
    """Return the columns of the time, among those that are not `taken`. `place` numbers each row's place."""
    free = [name for name in table.names if name not in taken and table.frame[name].dtype.kind != "b"]
    dated = [name for name in free if _holds_dates(table, name)]
    named = [name for name in free if _named_time(table, name)]
    declared = [name for name in named if name in dated]
    declared = declared or [name for name in dated if table.frame[name].dtype.kind == "M" and name != "index"]
    calendar = _calendar(table, [name for name in free if name not in dated])
    # A "date" that is not plainly one is still the time, unless it is the day of a month.
    declared = declared or [name for name in named if not calendar and not CLOCK_NAMES.fullmatch(plain_name(name))]

    def with_clock(parts: dict[Part, Hashable], is_declared: bool) -> TimeColumns:
        last = max(parts.values(), key=table.names.index)
        rest = [name for name in free if name not in parts.values()]
        is_a_day = not _has_time_of_day(table, last) if "date" in parts else {"day", "day of year"} & set(parts)
        return TimeColumns(parts | (_time_of_day(table, rest, last) if is_a_day else {}), is_declared)

    if declared:
        return with_clock({"date": _choose_date(table, declared, place)}, True)
    if calendar:
        return with_clock(calendar, True)
    lone = [name for name in free if LONE_PART_NAMES.fullmatch(plain_name(name)) and name not in dated]
    clocked = [name for name in named if _holds_clock(table, name)]
    if dated and not set(named) - set(clocked):
        varying = [name for name in dated if count_distinct(moments(table, [name]), place).max() > 1]
        if varying or not lone or clocked or [plain_name(name) for name in lone] == ["hour"]:
            return with_clock({"date": _choose_date(table, varying, place) if varying else dated[0]}, bool(clocked))
    if len(named or lone) > 1:
        raise _ambiguous(named or lone)
    return TimeColumns({"date": (named or lone)[0]}) if named or lone else None


def _from_calendar(table: Table, parts: Mapping[Part, Hashable], missing: Collection[str]) -> np.ndarray:
    """Build dates from years, months and days. A date that the calendar lacks becomes NaT."""
    years = table.numbers(parts["year"], missing)
    if plain_name(parts["year"]) == "yy":
        years = np.where(years >= 100, years, years + np.where(years >= _FIRST_SHORT_YEAR, 1900, 2000))
    months = np.ones_like(years)
    if "month" in parts:
        named = _month_numbers(table, parts["month"])
        months = table.numbers(parts["month"], missing) if named is None else named
    day_column = parts.get("day", parts.get("day of year"))
    days = np.ones_like(years) if day_column is None else table.numbers(day_column, missing)
    with np.errstate(invalid="ignore"):
        is_valid = (years >= 1) & (years <= 9999) & (months >= 1) & (months <= 12) & (days >= 1) & (days < 367)
    starts = np.where(is_valid, (years - 1970) * 12 + months - 1, 0).astype(np.int64).astype("M8[M]")
    seconds = np.round(np.where(is_valid, days - 1, 0) * 86400).astype(np.int64)
    dates = starts.astype("M8[s]") + seconds.astype("m8[s]")
    span = "M8[M]" if "month" in parts else "M8[Y]"
    return np.where(is_valid & (dates.astype(span) == starts.astype(span)), dates, np.datetime64("NaT", "s"))


def _packed_clock(values: np.ndarray, cells: pd.Series) -> np.ndarray:
    """Convert numbers such as 630 for 06:30, or 63015 for 06:30:15, to seconds."""
    has_seconds = np.nanmax(values) > 2400 or "ss" in str(cells.name).lower()
    hours, rest = np.divmod(values if has_seconds else values * 100, 10_000)
    minutes, seconds = np.divmod(rest, 100)
    is_wrong = (values < 0) | (hours > 24) | (minutes >= 60) | (seconds > 60)
    if is_wrong.any():
        raise _not_a_clock(cells, is_wrong)
    return 3600 * hours + 60 * minutes + seconds


def _not_a_clock(cells: pd.Series, is_wrong: np.ndarray) -> InputError:
    return InputError(
        f"{cell_at(cells, is_wrong)}, is not a time of day. Correct it, or name the column of the date with ",
        Argument("time", "NAME"),
        ".",
    )


def _seconds(table: Table, part: Part, name: Hashable, missing: Collection[str]) -> np.ndarray:
    """Return the seconds that a column adds to the start of the day."""
    cells = table.frame[name]
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().to_numpy()
    if part == "clock" and not all(map(is_number, table.sample(name, missing))):
        texts, index = distinct_text(cells)
        read = [np.nan if is_missing(text, missing) else seconds_of_day(text) for text in texts]
        if None in read:
            raise _not_a_clock(cells, np.array([seconds is None for seconds in read])[index])
        return np.array(read)[index]
    values = table.numbers(name, missing)
    if part in ("minute", "second"):
        return values * _SECONDS_IN[part]
    is_padded = cells.dtype.kind == "O" and any(len(cell) in (4, 6) and cell.isdecimal() for cell in table.sample(name))
    if (values > 24).any() or is_padded or re.search("mm|mn", str(name).lower()):
        return _packed_clock(values, cells)
    # A spreadsheet keeps a time as a fraction of the day.
    return values * (86400 if part == "clock" and not (values >= 1).any() else 3600)


def _from_one_column(
    table: Table, time_columns: TimeColumns, date_format: str | None, missing: Collection[str], needs_dates: bool
) -> np.ndarray:
    name = time_columns.parts["date"]
    cells = table.frame[name]
    numbers = table.numbers_or_none(name, missing)
    # A DataFrame's "2024" and "20240131" are text, and so are ISO 8601 and no numbers.
    is_iso = pd.api.types.infer_dtype(cells) == "string" and all(map(_ISO_DIGITS.fullmatch, table.sample(name)))
    if numbers is None or not np.isfinite(numbers).any() or (is_iso and date_format is None):
        return cells_as_times(cells.where(~cells.isin(list(missing))) if missing else cells, date_format)
    if date_format is None and re.search("epoch|unix", plain_name(name)):
        date_format = _UNIX_TIME.replace("seconds", "milliseconds") if np.nanmax(numbers) > 1e11 else _UNIX_TIME
    if date_format is None and (needs_dates or not time_columns.is_declared):
        date_format = digit_format(numbers)
    return numbers_as_times(numbers, cells, date_format, _units(table, name))


def read_times(
    table: Table,
    time_columns: TimeColumns,
    date_format: str | None,
    missing: Collection[str],
    needs_dates: bool = False,
) -> np.ndarray:
    """Return the time of each row. With `needs_dates`, numbers such as 20240131 are dates without being told."""
    clock = {part: name for part, name in time_columns.parts.items() if part in ("clock", *_SECONDS_IN)}
    if "date" in time_columns.parts:
        days = _from_one_column(table, time_columns, date_format, missing, needs_dates or bool(clock))
    else:
        days = _from_calendar(table, time_columns.parts, missing)
    if not clock:
        return days
    if days.dtype.kind != "M":
        raise InputError(
            f'"{time_columns.parts["date"]}" holds plain numbers, so {listed(clock.values())} cannot be added. '
            "Pass their format, such as ",
            Argument("date_format", "%Y%m%d"),
            " or ",
            Argument("date_format", "spreadsheet"),
            ".",
        )
    seconds = sum(_seconds(table, part, name, missing) for part, name in clock.items())
    return days + pd.to_timedelta(np.round(seconds, 3), unit="s").as_unit("ms").to_numpy()
