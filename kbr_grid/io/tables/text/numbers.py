"""Parsing numbers as people type them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from kbr_grid.core.errors import Argument, InputError
from kbr_grid.io.tables.text.names import is_units

LONGEST_NUMBER = 64
"""A longer cell is not a number, an angle or a date, so no pattern is tried on it."""

_BLANK = re.compile(
    r"|-+|\*+|/+|[.?–—]|n/?a|n\.a\.|n/?d|n\.d\.|[+-]?nan|null|\\N|none|missing|no ?data|<na>|nat|[+-]?inf(inity)?"
    r"|#(n/a|nv|div/0!|value!|ref!|num!|name\?|null!)",
    re.IGNORECASE,
)
_WEATHER_SERVICE_BLANKS = ("M", "MM")
"""ASOS and NDBC write a missing value in these ways."""
_FORMS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eEdD][+-]\d+|[eE]\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans({" ": None, "'": None, ",": None, ".": None, "d": "e", "D": "e"} | {mark: "."}) for mark in ".,"
}
_WITH_SUFFIX = re.compile(r"([+-]?[\d.,' ]*\d)\s*([^\d\s.,].*)")


def tidy(cell: str) -> str:
    """Normalise a cell's typographic signs, digits and spaces, and cut it short if it is far too long."""
    cell = cell.strip()[: LONGEST_NUMBER + 1]
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.replace("º", "°").replace("˚", "°"))
        cell = re.sub(r"^[−–](?=[\d.,])", "-", cell).replace("−", "-").replace("’", "'").strip("\u200b\ufeff ")
    # A spreadsheet is told to leave a cell as it is by ="..." or by a leading apostrophe.
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.removeprefix("'")


def is_blank(cell: str) -> bool:
    """Tell whether a cell is empty, or says that it is."""
    cell = tidy(cell)
    return len(cell) <= LONGEST_NUMBER and bool(_BLANK.fullmatch(cell))


def is_missing(cell: str, words: Collection[str] = ()) -> bool:
    """Tell whether a cell among numbers stands for no value. `words` are the user's own codes."""
    cell = cell.strip()
    return cell in words or cell in _WEATHER_SERVICE_BLANKS or is_blank(cell)


def _marks_that_fit(cell: str) -> list[str]:
    return [mark for mark, form in _FORMS.items() if len(cell) <= LONGEST_NUMBER and form.fullmatch(cell)]


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    cell = tidy(cell)
    return len(cell) <= LONGEST_NUMBER and bool(_FORMS["."].fullmatch(cell) or _FORMS[","].fullmatch(cell))


def number_and_suffix(cell: str) -> tuple[str, str]:
    """Split a cell such as "12.5 km" into its two parts. Any other cell is returned whole, with no suffix."""
    cell = tidy(cell)
    parts = _WITH_SUFFIX.fullmatch(cell)
    if parts is None or is_number(cell) or not is_number(parts[1]):
        return cell, ""
    return parts[1], parts[2]


def is_measure(cell: str) -> bool:
    """Tell whether a cell is a number, with or without units."""
    number, suffix = number_and_suffix(cell)
    return is_units(suffix) if suffix else is_number(number)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells prove: 1,5 proves the comma, while 1,500 and 15 prove nothing."""
    fits = (_marks_that_fit(tidy(cell)) for cell in cells if "." in cell or "," in cell)
    return {marks[0] for marks in fits if len(marks) == 1}


def as_text(cell: object) -> str:
    """Write a cell as text. A float such as 1.125 gets a fourth decimal, so that it is not read as a thousand."""
    return re.sub(r"(\.\d{3})$", r"\g<1>0", str(cell)) if isinstance(cell, float) else str(cell)


def factorize(cells: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return each row's index among the different cells, or -1 if it is empty, and those cells. They may be lists."""
    try:
        return pd.factorize(cells)
    except TypeError:
        return pd.factorize(cells.map(str, na_action="ignore"))


def distinct_text(cells: pd.Series) -> tuple[list[str], np.ndarray]:
    """Return the different cells of a column as text, and each row's index among them. An empty cell is ""."""
    index, distinct = factorize(cells)
    return [*map(as_text, distinct), ""], np.where(index < 0, len(distinct), index)


def cell_at(cells: pd.Series, is_meant: np.ndarray) -> str:
    """Quote the first of the marked cells with its column and row, for a message."""
    first = int(np.argmax(is_meant))
    where = cells.index.name or "row"
    return f'{str(cells.iloc[first])[:40]!r} in column "{cells.name}", {where} {cells.index[first]}'


def _not_a_number(cell: str, place: str, words: Collection[str]) -> InputError:
    codes = Argument("missing", (*words, cell) if words else cell)
    if cell == "T":
        return InputError(
            f"{place}, is not a number. If it is a trace of rain, replace it by 0: ",
            codes,
            " leaves such cells out, which makes the map too wet. Or name other columns with ",
            Argument("values"),
            ".",
        )
    if len(cell) > LONGEST_NUMBER or re.search(r"[\d,]", cell):
        return InputError(f"{place}, is not a number. Correct it, or leave the cell empty.")
    return InputError(f"{place}, is not a number. Correct it, or pass ", codes, " if it stands for no value.")


def _decimal_mark(cells: pd.Series, numbers: list[str], index: np.ndarray) -> str:
    """Return the mark that a column's own numbers prove."""
    marks = proven_marks(numbers)
    if len(marks) > 1:
        with_comma = np.array([_marks_that_fit(number) == [","] for number in numbers])
        place = cell_at(cells, with_comma[index])
        raise InputError(f"Decimal points and commas are mixed, as in {place}. Use one of the two.")
    is_ambiguous = np.array([not marks and bool(set(number) & set(".,")) and is_number(number) for number in numbers])
    if is_ambiguous.any():
        raise InputError(
            f"{cell_at(cells, is_ambiguous[index])}, may have decimals or thousands. Pass ",
            Argument("decimal", ".", choices=(".", ",")),
            " or ",
            Argument("decimal", ","),
            ".",
        )
    return next(iter(marks), ".")


def numbers_and_suffixes(
    cells: pd.Series, decimal: str | None = None, missing: Collection[str] = ()
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Parse a column as float64 with NaN for missing cells. Also mark the rows that state each unit.

    Without `decimal`, the column must prove its own mark. `missing` are further words for no value.
    """
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        return (np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values), {}
    texts, index = distinct_text(cells)
    parts = [("", "") if is_missing(text, missing) else number_and_suffix(text) for text in texts]
    mark = decimal or _decimal_mark(cells, [number for number, _ in parts], index)
    values = np.full(len(parts), np.nan)
    for position, (number, suffix) in enumerate(parts):
        if not number:
            continue
        if mark not in _marks_that_fit(number) or (suffix and not is_units(suffix)):
            raise _not_a_number(texts[position].strip(), cell_at(cells, index == position), missing)
        values[position] = float(number.translate(_TO_PYTHON[mark]))
    values[np.isinf(values)] = np.nan
    suffixes = np.array([suffix for _, suffix in parts], dtype=object)
    return values[index], {suffix: (suffixes == suffix)[index] for suffix in dict.fromkeys(suffixes) if suffix}
