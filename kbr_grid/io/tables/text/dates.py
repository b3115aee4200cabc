"""Parsing dates and times of day as people type them."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.io.tables.text.numbers import cell_at, distinct_text, is_missing, tidy

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DATE = re.compile(
    rf"""(?:[a-z]{{3,9}},?\s+)?(?:
        (?:1[6-9]|2[0-3])\d\d(?:([./-])\d\d?\1\d\d?|\d{{4}}[T\s_](?=\d)|-(?:0[1-9]|1[0-2])$)
        |\d\d?([./-])\d\d?\2(?:\d{{4}}|\d\d)
        |\d\d?(?:st|nd|rd|th|\.)?[\s/-]?{_MONTH}[\s/,-]*\d{{2,4}}
        |{_MONTH}[\s-]+(?:\d\d?(?:st|nd|rd|th)?,?\s+)?\d{{4}}
    )(?:[T\s_,:]*\d[\d:.,\s+-]*)?\s*(?:[ap]m\s*)?(?:[a-z]{{1,4}})?(?:[\s+-][\d:\s+-]*)?""",
    re.IGNORECASE | re.VERBOSE,
)
_CLOCK = re.compile(r"(\d\d?)[:h](\d\d)(?::(\d\d(?:\.\d*)?))?\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt)?", re.IGNORECASE)
_DIGIT_FORMS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_LIKELY_YEARS = (1800, 2100)
_SPREADSHEET_DAYS = (10_000, 80_000)
"""A spreadsheet's day numbers in this range run from 1927 to 2119."""
_RECENT_SPREADSHEET_DAYS = (36_526, 51_136)
"""These days run from 2000 to 2040.

Under a name such as "time", only fractional numbers in this range look like dates.
"""
_SPREADSHEET_ORIGIN = "1899-12-30"


def looks_like_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(tidy(cell)))


def seconds_of_day(cell: str) -> float | None:
    """Convert a time of day such as 06:30, 6:30:15 PM or 24:00 to seconds. Return None for any other text."""
    match = _CLOCK.fullmatch(tidy(cell))
    if match is None:
        return None
    hour, minute, second = (float(part or 0) for part in match.group(1, 2, 3))
    if hour > 24 or minute >= 60 or second > 60:
        return None
    if match[4]:
        hour = hour % 12 + (12 if match[4].lower() == "p" else 0)
    return 3600 * hour + 60 * minute + second


def _dates(texts: Sequence[str], form: str) -> np.ndarray:
    return pd.to_datetime(list(texts), format=form, errors="coerce", utc=True).tz_localize(None).to_numpy()


def digit_format(numbers: np.ndarray) -> str | None:
    """Return the format of numbers such as 20240131 or 2024013106, if all of them are such dates."""
    distinct = np.unique(numbers[np.isfinite(numbers)])
    if not distinct.size or distinct[0] <= 0 or (distinct % 1).any():
        return None
    first, last = (f"{number:.0f}" for number in distinct[[0, -1]])
    if len(first) != len(last) or int(first[:4]) < _LIKELY_YEARS[0] or int(last[:4]) > _LIKELY_YEARS[1]:
        return None
    form = _DIGIT_FORMS.get(len(first))
    return form if form and not np.isnat(_dates([f"{number:.0f}" for number in distinct], form)).any() else None


def _date_forms(cell: str) -> list[str]:
    """Return the formats that a date might have: two where it starts with a day and a month in either order."""
    from pandas.tseries.api import guess_datetime_format

    short = re.match(r"\d{1,2}([./-])\d{1,2}\1(\d{4}|\d{2})", cell)
    lettered = re.match(r"\d{1,2}([ /-]?)[a-zA-Z]{3}\1(\d{4}|\d{2})", cell)
    date = short or lettered
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not date:
            # "May" is both the short and the long name of its month.
            month = re.fullmatch(r"[a-zA-Z]+([ -])\d{4}", cell)
            form = f"%b{month[1]}%Y" if month else guess_datetime_format(cell) or ""
            return list(filter(None, dict.fromkeys([form, form.replace("%B", "%b"), form.replace("%b", "%B")])))
        rest = cell[date.end() :]
        clock = (guess_datetime_format("2001-02-03" + rest) or "").removeprefix("%Y-%m-%d")
    if re.search("[ap]m$", rest, re.IGNORECASE):
        clock = re.sub(r"\d+((:\d+)*)(\s*)[apAP][mM]$", lambda match: _twelve_hour_form(match[1], match[3]), rest)
    year = "%Y" if len(date[2]) == 4 else "%y"
    orders = [("%d", "%m"), ("%m", "%d")] if short else [("%d", "%b")]
    forms = [date[1].join([*order, year]) for order in orders]
    return [form + clock for form in forms]


def _twelve_hour_form(sixtieths: str, space: str) -> str:
    return ":".join(["%I", "%M", "%S"][: 1 + sixtieths.count(":")]) + space + "%p"


def _with_or_without_clock(texts: Sequence[str], form: str) -> np.ndarray:
    """Parse dates whose cells may lack the seconds, or the whole time at midnight, as a spreadsheet's do."""
    dates = _dates(texts, form)
    for shorter in (form.replace(":%S", ""), re.sub(r"[ T,]*%[HI].*", "", form)):
        if shorter != form and np.isnat(dates).any():
            dates = np.where(np.isnat(dates), _dates(texts, shorter), dates)
    return dates


def _check_date_format(date_format: str) -> None:
    try:
        _dates(["0"], date_format)
    except (ValueError, re.error) as error:
        raise InputError(Argument("date_format", date_format), f" is not a format of dates: {error}.") from None


def _from_text(cells: pd.Series, date_format: str | None) -> np.ndarray:
    texts, index = distinct_text(cells)
    texts = [re.sub(r"\s*(UTC|GMT)$", "", tidy(text)) if date_format is None else tidy(text) for text in texts]
    is_filled = np.array([not is_missing(text) for text in texts])
    filled = [text for text, wanted in zip(texts, is_filled, strict=True) if wanted]
    if not filled:
        raise InputError(f'Column "{cells.name}" holds no time. Pass ', Argument("time", False), " to ignore it.")
    if date_format:
        _check_date_format(date_format)
        readings = {date_format: _dates(filled, date_format)}
    else:
        readings = {"ISO8601": _dates(filled, "ISO8601")}
        if np.isnat(readings["ISO8601"]).any():
            forms = [*_date_forms(max(filled, key=len)), *_date_forms(filled[0])]
            readings |= {form: _with_or_without_clock(filled, form) for form in dict.fromkeys(forms)}

    def by_row(dates: np.ndarray) -> np.ndarray:
        every = np.full(len(texts), np.datetime64("NaT", "s"), dates.dtype)
        every[is_filled] = dates
        return every[index]

    whole = {form: dates for form, dates in readings.items() if not np.isnat(dates).any()}
    if not whole:
        best = min(readings.values(), key=lambda dates: np.isnat(dates).sum())
        raise InputError(
            f"{cell_at(cells, np.isnat(by_row(best)) & is_filled[index])}, is not a date like the others. Correct it, "
            "pass its format, such as ",
            Argument("date_format", "%d/%m/%Y"),
            ", or pass ",
            Argument("time", False),
            " to ignore the column.",
        )
    first, *others = whole
    conflicting = next((form for form in others if (whole[form] != whole[first]).any()), None)
    if conflicting is not None:
        raise InputError(
            f"{cell_at(cells, is_filled[index])}, may start with the day or the month. Pass ",
            Argument("date_format", first, choices=(first, conflicting)),
            " or ",
            Argument("date_format", conflicting),
            ".",
        )
    return by_row(whole[first])


def _since(numbers: np.ndarray, units: str) -> np.ndarray | None:
    """Decode numbers in CF's units of time, such as "days since 1950-01-01". Return None if that fails."""
    try:
        return xr.coders.CFDatetimeCoder().decode(xr.Variable("row", numbers, {"units": units})).values
    except (ValueError, OverflowError):
        return None


def _warn_if_dates(numbers: np.ndarray, name: object) -> None:
    """Warn of numbers that look like dates. They sort the rows as dates do, but their intervals may be wrong."""
    finite = numbers[np.isfinite(numbers)]
    is_date = "dat" in str(name).lower()
    first, last = _SPREADSHEET_DAYS if is_date else _RECENT_SPREADSHEET_DAYS
    is_day_number = ((finite >= first) & (finite <= last)).all() and (is_date or (finite % 1 > 0).any())
    form = "spreadsheet" if is_day_number else digit_format(numbers)
    if form and finite.size:
        meaning = "the day numbers of a spreadsheet" if is_day_number else "years, months and days"
        message = InputWarning(
            f'The dates in "{name}" are plain numbers such as {finite.max():.15g}, and stay so. If they are {meaning}, '
            "pass ",
            Argument("date_format", form),
            ".",
        )
        warnings.warn(message, stacklevel=2)


def numbers_as_times(numbers: np.ndarray, cells: pd.Series, date_format: str | None, units: str = "") -> np.ndarray:
    """Convert a column of numbers to dates if `date_format` or its `units` say how. Otherwise they stay numbers."""
    if date_format == "spreadsheet":
        return pd.to_datetime(numbers, unit="D", origin=_SPREADSHEET_ORIGIN).round("s").to_numpy()
    if date_format and " since " in date_format:
        dates = _since(numbers, date_format)
        if dates is None:
            raise InputError(
                f'The numbers in "{cells.name}" cannot be read as "{date_format}". Write it as in ',
                Argument("date_format", "days since 1950-01-01"),
                ".",
            )
        return dates
    if date_format:
        is_text = cells.dtype.kind == "O"
        digits = cells if is_text else cells.map(lambda number: f"{number:.15g}", na_action="ignore")
        return _from_text(digits, date_format)
    dates = _since(numbers, units) if " since " in units else None
    if dates is not None:
        return dates
    _warn_if_dates(numbers, cells.name)
    return cells.to_numpy() if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iuf" else numbers


def cells_as_times(cells: pd.Series, date_format: str | None) -> np.ndarray:
    """Convert a column that is not numeric to dates, in UTC if it names a zone.

    Durations and cftime's dates are kept.
    """
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.start_time.to_numpy()
    kind = pd.api.types.infer_dtype(cells)
    if cells.dtype.kind == "M" or kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(cells, utc=True).dt.tz_localize(None).to_numpy()
    if cells.dtype.kind == "m" or any(hasattr(cell, "calendar") for cell in cells.dropna()[:1]):
        return cells.to_numpy()
    return _from_text(cells, date_format)
