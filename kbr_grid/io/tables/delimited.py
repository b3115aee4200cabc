"""Read a delimited text table however it was saved."""

from __future__ import annotations

import codecs
import contextlib
import csv
import os
import re
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from kbr_grid.io.formats import existing_path, sniff
from kbr_grid.io.tables.columns import find_columns, role
from kbr_grid.io.tables.numbers import is_number, proven_marks, to_numbers

__all__ = ["find_columns", "read_table"]

Row = tuple[int, list[str]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_SAMPLE = 200


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    for name in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        with contextlib.suppress(UnicodeError, LookupError):
            text = raw.decode(name).removeprefix("\ufeff")
            if "\0" not in text:
                return text
    raise ValueError(
        f'"{path}" holds NUL bytes or is not {encoding or "UTF-8"}. Save it as CSV, or pass encoding="NAME".'
    )


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, each with its line number."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    last = 0
    for cells in reader:
        if reader.line_num > last + 1 and sum(cell.count(delimiter) for cell in cells) >= 2 * len(cells):
            raise csv.Error(f"the quote on line {last + 1} swallows the rows below it")
        last = reader.line_num
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield last, cells


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _find_delimiter(lines: list[str]) -> str:
    """The first delimiter that gives rows of numbers. Commas come late, as they may be decimal marks."""
    filled = [line for line in lines if re.search(r"\d", line)]
    sample = filled[:: max(1, len(filled) // _SAMPLE)]
    for delimiter in "\t;|, ":
        with contextlib.suppress(csv.Error):
            if 2 * sum(_count_numbers(cells) >= 2 for _, cells in _split(sample, delimiter)) >= max(len(sample), 1):
                return delimiter
    return max(",;\t|", key="".join(lines[:_SAMPLE]).count)


def _names_position(cells: list[str]) -> bool:
    roles = set(map(role, cells))
    return bool(roles & {"latitude", "y"} and roles & {"longitude", "x"})


def _find_header(rows: list[Row]) -> tuple[list[str] | None, int]:
    """The header, if there is one, and the index of the first row below it."""
    numeric = [cells for _, cells in rows[-_SAMPLE:] if _count_numbers(cells) >= 2] or [rows[-1][1]]
    width = max(statistics.multimode(map(len, numeric)))
    needed = max(2, min(map(_count_numbers, numeric[len(numeric) // 2 :])))
    header, start = None, 0
    for index, (_, cells) in enumerate(rows[: 5 * _SAMPLE]):
        # A header may be written as a comment.
        names = [cells[0].lstrip("#% "), *cells[1:]] if cells[0] not in ("#", "%") or len(cells) == width else cells[1:]
        if _names_position(names) and (len(names) >= width or cells[0][:1] not in ("#", "%")):
            return names, index + 1
        if len(cells) >= width and _count_numbers(cells) >= 2 and cells[0][:1] != "#":
            # Rows above the data that only look like a header are data with missing cells.
            start = start if header else index
            later = next((i for i in range(index, min(index + 20, len(rows))) if _names_position(rows[i][1])), None)
            return (header, start) if later is None else (rows[later][1], later + 1)
        is_units = header is not None and index == start and all(len(c) < 4 or c[0] in "([" for c in names)
        if sum(map(bool, names)) >= needed and len(names) >= width and not _count_numbers(names) and not is_units:
            header, start = names, index + 1
    return header, start


def _body(rows: list[Row]) -> list[Row]:
    """Without comments, rows of units, repeated headers, footnotes and a last row of totals."""
    rows = [
        (line, cells)
        for line, cells in rows
        if any(map(is_number, cells)) and not (cells[0].startswith("#") and _count_numbers(cells) < 2)
        if not cells[0].startswith("# ")
    ]
    while rows and _SUMMARY.fullmatch(next(filter(None, rows[-1][1]))):
        rows.pop()
    return rows


def _frame(rows: list[Row], names: list[str], delimiter: str, path: Path) -> pd.DataFrame:
    width = len(names)
    filled = max(index for index, name in enumerate(names) if name) + 1
    for line, cells in rows:
        if any(cells[width:]) or len(cells) < filled:
            raise ValueError(
                f'Line {line} of "{path}" has {len(cells)} fields split at {delimiter!r}, but there are {filled} '
                'column names. Correct the line, or pass delimiter="CHARACTER" or columns=("NAME", ...).'
            )
    return pd.DataFrame(
        [(cells + [""] * width)[:width] for _, cells in rows],
        columns=[name or f"unnamed {index + 1}" for index, name in enumerate(names)],
        index=pd.Index([line for line, _ in rows], name="line"),
        dtype=object,
    )


def _with_numbers(frame: pd.DataFrame, delimiter: str, decimal: str | None) -> pd.DataFrame:
    """Parse each column that is all numbers. The others stay text, and are an error only if they are used."""
    proofs = [proven_marks(cells.iloc[:: max(1, len(frame) // 5000)]) for _, cells in frame.items()]
    overall = set().union(*proofs)
    for index, own in enumerate(proofs):
        cells = frame.iloc[:, index]
        marks = {decimal} if decimal else own or overall
        if not marks and delimiter != ";" and not cells.str.contains(",").any():
            marks = {"."}
        with contextlib.suppress(ValueError):
            frame.isetitem(index, to_numbers(cells, next(iter(marks)) if len(marks) == 1 else None))
    return frame


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table, indexed by line number. `columns` names the columns in place of a header."""
    path = existing_path(path)
    if (kind := sniff(path)) != "text":
        cause = f"it is {kind}" if kind else "it holds NUL or other control bytes"
        raise ValueError(f'"{path}" is not a text table: {cause}. Save the stations as CSV.')
    if decimal not in (None, ".", ","):
        raise ValueError(f'{decimal!r} is not a decimal mark. Pass decimal="." or decimal=",".')
    lines = ["" if line.startswith("```") else line for line in re.split(r"\r\n|\r|\n", _decode(path, encoding))]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(delimiter or "", delimiter) or _find_delimiter(lines)
    if len(delimiter) != 1:
        raise ValueError(f'The delimiter must be one character, "tab" or "space", not {delimiter!r}.')
    try:
        rows = list(_split(lines, delimiter))
    except csv.Error as error:
        raise ValueError(f'"{path}" is not a valid table: {error}. Look for a quote that is not closed.') from None
    header, start = _find_header(rows) if rows else (None, 0)
    rows = _body(rows[start:])
    if not rows:
        raise ValueError(f'"{path}" has no rows of numbers. It needs a row for each station, with position and value.')
    if columns is not None:
        header = [name.strip() for name in (columns.split(",") if isinstance(columns, str) else columns)]
    if not header or not any(header):
        line, cells = rows[0]
        example = ", ".join(f'"{name}"' for name in ["lat", "lon", "value", "..."][: max(3, min(len(cells), 4))])
        raise ValueError(
            f'"{path}" has no header: its data start on line {line} with {", ".join(cells)[:60]}. '
            f"Name the {len(cells)} columns in their order, such as columns=({example})."
        )
    return _with_numbers(_frame(rows, header, delimiter, path), delimiter, decimal)
