"""Numbers and dates as people type them."""

from __future__ import annotations

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd

MISSING = re.compile(
    r"|-+|[.?–—]|n/?a|n\.a\.|[+-]?nan|null|none|missing|<na>|nat|[+-]?inf(inity)?|#(n/a|div/0!|value!|ref!|num!|name\?|null!)",
    re.IGNORECASE,
)
_FORMS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


def tidy(cell: str) -> str:
    """A cell with typographic signs, digits and spaces made plain."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    return cell.strip()


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    cell = tidy(cell)
    return any(form.fullmatch(cell) for form in _FORMS.values())


def proven_marks(cells: pd.Series) -> set[str]:
    """The decimal marks that these cells prove: 1,5 proves the comma, while 1,500 and 15 prove nothing."""
    marks = set()
    for cell in map(tidy, cells.dropna().unique()):
        fits = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def _place(cells: pd.Series, cell: object) -> str:
    where = "line" if cells.index.name == "line" else "row"
    return f'{str(cell)[:40]!r} in column "{cells.name}", {where} {(cells.astype(str) == str(cell)).idxmax()}'


def to_numbers(cells: pd.Series, decimal: str | None = None) -> pd.Series:
    """A column as float64 with NaN for missing cells. Without `decimal`, the column must prove its own mark."""
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        return pd.Series(np.where(np.isfinite(values), values, np.nan), index=cells.index, name=cells.name)
    text = cells.astype(object).where(cells.notna(), "").astype(str)
    marks = {decimal} if decimal else proven_marks(text)
    if len(marks) > 1:
        cell = next(cell for cell in text if "," in cell)
        raise ValueError(f"Decimal points and commas are mixed, as in {_place(text, cell)}. Use one of the two.")
    mark = next(iter(marks), ".")
    plain = str.maketrans({" ": None, "'": None, ",": None, ".": None} | {mark: "."})
    parsed = {}
    for cell in text.unique():
        clean = tidy(cell)
        if MISSING.fullmatch(clean):
            parsed[cell] = np.nan
        elif not _FORMS[mark].fullmatch(clean):
            raise ValueError(f"{_place(text, cell)}, is not a number. Correct it, or leave the cell empty.")
        elif not marks and ("," in clean or "." in clean):
            raise ValueError(f'{_place(text, cell)}, may have decimals or thousands. Pass decimal="." or decimal=",".')
        else:
            parsed[cell] = float(clean.translate(plain))
    return to_numbers(text.map(parsed).astype(np.float64))


def _dates(text: pd.Series, form: str | None) -> pd.Series:
    return pd.to_datetime(text, format=form, errors="coerce", utc=True).dt.tz_localize(None)


def _date_forms(cell: str) -> list[str]:
    """The formats that a date might have: two where it starts with a day and a month in either order."""
    from pandas.tseries.api import guess_datetime_format

    short = re.match(r"\d{1,2}([./-])\d{1,2}\1(\d{4}|\d{2})", cell)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not short:
            return list(filter(None, [guess_datetime_format(cell)]))
        clock = (guess_datetime_format("2001-02-03" + cell[short.end() :]) or "").removeprefix("%Y-%m-%d")
    year = "%Y" if len(short[2]) == 4 else "%y"
    return [short[1].join([*order, year]) + clock for order in (("%d", "%m"), ("%m", "%d"))]


def to_times(cells: pd.Series, date_format: str | None = None) -> pd.Series:
    """A column as dates, in UTC where it names a zone. Plain numbers and objects such as cftime dates stay."""
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        return cells.dt.tz_convert("UTC").dt.tz_localize(None)
    if pd.api.types.is_numeric_dtype(cells):
        if date_format == "spreadsheet":
            return pd.to_datetime(cells, unit="D", origin="1899-12-30").dt.round("s")
        if date_format is None:
            if "dat" in str(cells.name).lower() and cells.dropna().between(10_000, 80_000).all():
                warnings.warn(
                    f'The dates in "{cells.name}" are plain numbers such as {cells.max():g}, and stay so. If they are '
                    'the day numbers of a spreadsheet, pass date_format="spreadsheet".',
                    stacklevel=2,
                )
            return cells
        cells = cells.astype("Int64").astype("string")
    elif pd.api.types.infer_dtype(cells) == "date":
        return pd.to_datetime(cells)
    elif pd.api.types.infer_dtype(cells) != "string":
        return cells
    text = cells.fillna("").map(tidy)
    text = text[[not MISSING.fullmatch(cell) for cell in text]]
    if text.empty:
        raise ValueError(f'Column "{cells.name}" holds no time. Pass time=False to ignore it.')
    forms = [date_format] if date_format else ["ISO8601", *_date_forms(text.iloc[0])]
    readings = {form: _dates(text, form) for form in forms}
    whole = {form: dates for form, dates in readings.items() if dates.notna().all()}
    if not whole:
        best = max(readings.values(), key=pd.Series.count)
        raise ValueError(
            f"{_place(text, text[best.isna()].iloc[0])}, is not a date like the others. Correct it, "
            'pass its format, such as date_format="%d/%m/%Y", or pass time=False to ignore the column.'
        )
    first, *others = whole.values()
    if "ISO8601" not in whole and any(not first.equals(other) for other in others):
        choices = " or ".join(f'date_format="{form}"' for form in whole)
        raise ValueError(f"{_place(text, text.iloc[0])}, may start with the day or the month. Pass {choices}.")
    return first.reindex(cells.index)
