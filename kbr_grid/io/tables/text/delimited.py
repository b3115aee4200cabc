"""Read a delimited text table however it was saved."""

from __future__ import annotations

import codecs
import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

from kbr_grid.core.errors import Argument, InputError
from kbr_grid.io.tables.text.rows import HEAD_ROWS, SAMPLE_ROWS, Row, Source, count_numbers, table_of
from kbr_grid.io.tables.text.table import Table

LONGEST_LINE = 10_000_000
"""A line, and so a cell, may have this many characters, which leaves room for a country's outline."""
_SNIFFED_CHARACTERS = 5000
"""The delimiter is detected from this many characters of each line."""
_BLOCK = 2**20

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPELT_OUT = {"tab": "\t", r"\t": "\t", "space": " "}


def _decodes(path: Path, encoding: str) -> bool:
    """Tell whether the whole file is text in this encoding. A line over the limit is an error."""
    line = 1
    length = 0
    try:
        with path.open(encoding=encoding) as file:
            while block := file.read(min(_BLOCK, LONGEST_LINE)):
                if "\0" in block:
                    return False
                if length + len(block.partition("\n")[0]) > LONGEST_LINE:
                    raise InputError(
                        f'Line {line} of "{path}" is longer than the limit of {LONGEST_LINE:,} characters. '
                        "Check that the file is a table, with a line for each row."
                    )
                line += block.count("\n")
                length = len(block.rpartition("\n")[2]) + (0 if "\n" in block else length)
    except (UnicodeError, LookupError):
        return False
    return True


def _find_encoding(path: Path, given: str | None) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    stated = given or next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if stated is None and b"\0" in start[:2]:
        stated = "utf-16-le" if start[0] else "utf-16-be"
    for encoding in [stated] if stated else ["utf-8", "cp1252", "latin-1"]:
        if _decodes(path, encoding):
            return encoding
    raise InputError(
        f'"{path}" holds NUL bytes or is not {stated or "UTF-8"}. Save it as CSV, or pass ',
        Argument("encoding", "NAME"),
        ".",
    )


def _lines(file: TextIO) -> Iterator[str]:
    """Iterate over the lines from the start, without a byte order mark."""
    file.seek(0)
    return itertools.chain([file.readline().removeprefix("\ufeff")], file)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Split the lines into rows of cells, each with its line number."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    last = 0
    for cells in reader:
        if reader.line_num > last + 1 and sum(cell.count(delimiter) for cell in cells) >= 2 * len(cells):
            raise csv.Error(f"the quote on line {last + 1} swallows the rows below it")
        last = reader.line_num
        if cells:
            yield last, cells


def _find_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that gives rows of numbers. Commas come late, as they may be decimal marks."""
    filled = [line for line in lines if re.search(r"\d", line)]
    filled = [line for line in filled if not line.startswith(("#", "//"))] or filled
    sample = filled[-SAMPLE_ROWS:]
    for delimiter in "\t;|, ":
        with contextlib.suppress(csv.Error):
            # Each line is parsed alone, since a line that is cut short may end inside a quote.
            rows = [cells for line in sample for _, cells in _split([line], delimiter)]
            if 2 * sum(count_numbers(cells, 2) == 2 for cells in rows) >= max(len(sample), 1):
                return delimiter
    return max(",;\t|", key="".join(lines[:SAMPLE_ROWS]).count)


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    """Raise the csv module's limit on a cell for a while. It is 131,072 characters, and holds for the whole process."""
    earlier = csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    try:
        yield
    finally:
        csv.field_size_limit(earlier)


def read_delimited(
    path: Path, columns: str | Sequence[str] | None, delimiter: str | None, decimal: str | None, encoding: str | None
) -> Table:
    """Read the table in a text file, indexed by line number."""
    with path.open(encoding=_find_encoding(path, encoding)) as file, _long_cells():
        first_lines = [line[:_SNIFFED_CHARACTERS] for line in itertools.islice(_lines(file), HEAD_ROWS)]
        # Excel states the delimiter in a first line of this form.
        declared = re.fullmatch(r'"?sep=(.)"?\n?', first_lines[0])
        if not delimiter:
            delimiter = declared[1] if declared else _find_delimiter(first_lines)
        delimiter = _SPELT_OUT.get(delimiter, delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(Argument("delimiter"), f' must be one character, "tab" or "space", not {delimiter!r}.')
        rows = itertools.islice(_split(_lines(file), delimiter), 1 if declared else 0, None)
        try:
            return table_of(rows, Source(f'"{path}"', delimiter), columns, decimal)
        except csv.Error as error:
            raise InputError(f'"{path}" is not a valid table: {error}. Look for a quote that is not closed.') from None
