"""Converting rows of text to a table, by finding its header, its units, its body and the type of each column.

The header is found among the first rows. The body is read once, in batches, and each column of a batch is kept as one
string. So time is linear in the size of the file, and memory is about that size plus the finished columns.
"""

from __future__ import annotations

import itertools
import re
import statistics
from array import array
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kbr_grid.cf.vocabulary.positions import names_position
from kbr_grid.core.errors import Argument, InputError, Part
from kbr_grid.io.tables.text.numbers import is_blank, is_measure, is_missing, is_number, proven_marks
from kbr_grid.io.tables.text.sexagesimal import is_marked_angle
from kbr_grid.io.tables.text.table import SAMPLE_CELLS, Table, decimal_marks, deduplicate_names

Row = tuple[int, list[str]]
"""A line's number and its cells."""

MAX_COLUMNS = 20_000
"""This limit is more than a spreadsheet can hold."""
HEAD_ROWS = 3000
"""The header is looked for in this many rows."""
SAMPLE_ROWS = 200
"""The shape of the body is judged from this many rows."""
_BATCH_CELLS = 20_000
_HEAD_CELLS = 200_000
"""The search for the header stops after this many cells, so a wide table has fewer rows looked at."""
_FEW_ROWS = 20
"""A title with numbers in it, or totals and footnotes, may take this many rows."""
_FEW_CELLS = 200
"""Whether a row is data is judged from this many of its non-empty cells."""
_SEPARATOR = "\0"
"""This character separates the cells of a batch. No text table holds it."""

_COMMENT = ("#", "%", "//")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_DIMENSIONLESS = ("1", "1e-3", "0.001", "1e-6", "1e-9")
"""These units are numbers."""
_IDENTIFIER = re.compile(r"\0(?:0\d+|\d{16,})\0")
"""This matches digits that a float would not preserve, such as leading zeros."""


@dataclass(frozen=True)
class Source:
    """Where the rows come from, as far as reading them and wording an error need to know."""

    name: str
    delimiter: str | None = None
    """The delimiter of a text file, or None for a workbook."""

    @property
    def row_word(self) -> str:
        return "row" if self.delimiter is None else "line"


def _is_datum(cell: str) -> bool:
    return is_number(cell) or is_measure(cell) or is_marked_angle(cell)


def count_numbers(cells: Iterable[str], enough: int = _FEW_CELLS) -> int:
    """Count the cells that are numbers or positions, up to `enough`."""
    filled = itertools.islice(filter(None, cells), _FEW_CELLS)
    return len(list(itertools.islice(filter(_is_datum, filled), enough)))


def _is_comment(cells: list[str]) -> bool:
    """Tell whether a row is a comment. A station called #12 and a spreadsheet's #N/A do not start one."""
    first = cells[0]
    if not first.startswith(_COMMENT):
        return False
    return first.startswith(("# ", "% ", "// ")) or count_numbers(cells, 2) < 2


def _strip_comment_mark(cells: list[str], width: int) -> list[str]:
    """Remove a row's comment mark, since a header or a row of units may be written as a comment."""
    if cells[0] in _COMMENT and len(cells) > width:
        return cells[1:]
    return [re.sub(r"^(#+|//|% )\s*", "", cells[0]), *cells[1:]]


def _filled_width(cells: list[str]) -> int:
    last = next(filter(None, reversed(cells)), None)
    return 0 if last is None else len(cells) - cells[::-1].index(last)


def _strip_row(row: Row, source: Source) -> Row:
    line, cells = row
    if len(cells) > MAX_COLUMNS:
        width = _filled_width(cells)
        if width > MAX_COLUMNS:
            raise InputError(
                f"{source.row_word.title()} {line} of {source.name} has {width:,} fields, and the limit is "
                f"{MAX_COLUMNS:,}. Give each observation a row of its own."
            )
        cells = cells[:MAX_COLUMNS]
    return line, [cell.strip() for cell in cells]


def _head(rows: Iterator[Row], source: Source) -> list[Row]:
    """Return the first rows that hold anything."""
    head: list[Row] = []
    cells = 0
    for row in rows:
        row = _strip_row(row, source)
        if any(row[1]):
            head.append(row)
            cells += len(row[1])
        if len(head) >= HEAD_ROWS or (cells > _HEAD_CELLS and len(head) > 2 * _FEW_ROWS):
            break
    return head


def _find_header(head: list[Row]) -> tuple[list[str] | None, int]:
    """Return the header, if there is one, and the index of the first row below it."""
    rows = [cells for _, cells in head]
    numeric = [cells for cells in rows[-SAMPLE_ROWS:] if count_numbers(cells, 2) == 2] or rows[-1:]
    width = max(statistics.multimode(map(len, numeric)))
    data = (
        index
        for index, cells in enumerate(rows)
        if len(cells) >= width and count_numbers(cells, 2) == 2 and (is_blank(cells[0]) or cells[0][0] != "#")
    )
    first_data = next(data, len(rows))
    titles = [_strip_comment_mark(cells, width) for cells in rows[: first_data + _FEW_ROWS]]

    naming = [index for index, names in enumerate(titles) if names_position(names)]
    plain = [index for index in naming if not rows[index][0].startswith(_COMMENT)]
    # Of several comments that name the position, the one next to the data is the header.
    wide = [index for index in (*plain, *reversed(naming)) if len(titles[index]) >= width]
    exact = [index for index in wide if len(titles[index]) == width]
    if best := exact or wide or plain:
        return titles[best[0]], best[0] + 1

    needed = max(2, min(map(count_numbers, numeric[len(numeric) // 2 :])))
    header = None
    start = first_data
    for index, names in enumerate(titles[:first_data]):
        is_units = header is not None and index == start and all(len(name) < 4 or name[0] in "([" for name in names)
        if sum(map(bool, names)) >= needed and len(names) >= width and not count_numbers(names, 1) and not is_units:
            header = names
            start = index + 1
    return header, start


def is_row_of_units(cells: Sequence[str], is_numeric: Sequence[bool]) -> bool:
    """Tell whether a row has words, and no data, in the columns that otherwise hold numbers."""
    stated = [cell for cell, numeric in zip(cells, is_numeric, strict=False) if numeric and not is_blank(cell)]
    words = [cell for cell in stated if cell not in _DIMENSIONLESS]
    return not all(map(is_measure, words)) and not any(is_number(cell) or is_marked_angle(cell) for cell in words)


def bare_units(cell: str) -> str:
    """Return a cell of a row of units, without brackets around it."""
    return "" if is_blank(cell) else re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell.strip())


def _numeric_columns(sample: list[list[str]], width: int) -> list[bool]:
    """Mark the columns in which most of the filled cells are numbers."""
    rows = [cells for cells in sample if len(cells) >= width][-_FEW_ROWS:]
    columns = ([cells[index] for cells in rows if not is_missing(cells[index])] for index in range(width))
    return [2 * sum(map(_is_datum, cells)) >= len(cells) for cells in columns]


def _column_names(header: list[str], sample: list[list[str]]) -> list[str]:
    """Return one name for each column, without those at the end that have neither a name nor a cell."""
    # R's write.table numbers the rows, and leaves that column out of the header.
    is_numbered = all(len(cells) == len(header) + 1 and cells[0].isdecimal() for cells in sample)
    if is_numbered and len(sample) > 2 and (np.diff([float(cells[0]) for cells in sample]) == 1).all():
        header = ["", *header]
    used = max(map(_filled_width, sample))
    return header[: max(_filled_width(header), used)]


class _Body:
    """The rows of data, gathered column by column."""

    def __init__(self, names: list[str], is_numeric: list[bool], source: Source) -> None:
        self.names = names
        self.is_numeric = is_numeric
        self.source = source
        self.named_width = _filled_width(names)
        self.lines = array("q")
        self.batches: list[list[str]] = [[] for _ in names]

    def read(self, rows: Iterable[Row]) -> None:
        """Take all rows but comments, repeated headers, footnotes and totals."""
        width = len(self.names)
        probe = self.is_numeric.index(True) if any(self.is_numeric) else 0
        batch_rows = _BATCH_CELLS // width + _FEW_ROWS
        pending: list[list[str]] = []
        for line, cells in rows:
            is_plain = len(cells) == width and cells[probe][-1:].isdigit() and cells[probe] != self.names[probe]
            if not is_plain or cells[0].startswith(_COMMENT):
                cells = self._fit_row(line, cells)
                if not cells:
                    continue
            self.lines.append(line)
            pending.append(cells)
            if len(pending) >= batch_rows + _FEW_ROWS:
                self._store(pending[:batch_rows])
                del pending[:batch_rows]
        while pending and self._is_footer(pending[-1]):
            pending.pop()
            self.lines.pop()
        self._store(pending)

    def _is_footer(self, cells: list[str]) -> bool:
        first = next(filter(None, map(str.strip, cells)))
        return bool(_TOTAL.fullmatch(first)) or not count_numbers(cells, 1)

    def _fit_row(self, line: int, cells: list[str]) -> list[str]:
        """Pad or trim an irregular row to one cell for each column. A row that is not data gives no cells."""
        _, cells = _strip_row((line, cells), self.source)
        width = len(self.names)
        if not any(cells) or _is_comment(cells) or cells[:width] == self.names:
            return []
        if not count_numbers(cells, 1):
            # A station that has a name and nothing else is still a row.
            is_empty_station = len(cells) == width and not is_row_of_units(cells, self.is_numeric)
            return cells if is_empty_station else []
        if is_row_of_units(cells, self.is_numeric) and sum(map(bool, cells)) > 2 * count_numbers(cells):
            return []
        is_short = len(cells) < self.named_width and self.source.delimiter is not None
        if any(cells[width:]) or is_short:
            raise self._misfit(line, len(cells))
        return (cells + [""] * width)[:width]

    def _misfit(self, line: int, count: int) -> InputError:
        source = self.source
        split = "" if source.delimiter is None else f" split at {source.delimiter!r}"
        delimiter: tuple[Part, ...] = () if source.delimiter is None else (Argument("delimiter", "CHARACTER"), " or ")
        return InputError(
            f"{source.row_word.title()} {line} of {source.name} has {count} fields{split}, but there are "
            f"{self.named_width} column names. Correct the {source.row_word}, or pass ",
            *delimiter,
            Argument("columns", ("NAME", "...")),
            ".",
        )

    def _store(self, rows: list[list[str]]) -> None:
        if rows:
            for batches, cells in zip(self.batches, zip(*rows, strict=True), strict=True):
                batches.append(_SEPARATOR.join(cells))


def _sample(batches: list[str]) -> list[str]:
    """Sample distinct cells from all along a column."""
    each = SAMPLE_CELLS // len(batches) + 1
    distinct = (dict.fromkeys(batch.split(_SEPARATOR, 2 * SAMPLE_CELLS)[: 2 * SAMPLE_CELLS]) for batch in batches)
    return [cell for cells in distinct for cell in itertools.islice(cells, each)]


def _plain_numbers(batch: str, mark: str | None) -> np.ndarray | None:
    """Return a batch as float64, if Python itself can read all its cells but the missing ones."""
    if "_" in batch or (mark != "." and "." in batch) or _IDENTIFIER.search(f"\0{batch}\0"):
        return None
    cells = (batch.replace(",", ".") if mark == "," else batch).split(_SEPARATOR)
    try:
        return np.array(cells, dtype=np.float64)
    except ValueError:
        numbers = {}
    for cell in dict.fromkeys(cells):
        try:
            numbers[cell] = float(cell)
        except ValueError:
            if not is_missing(cell):
                return None
            numbers[cell] = np.nan
    return np.array([numbers[cell] for cell in cells])


def _text(batches: list[str]) -> np.ndarray:
    """Return the cells as objects, of which equal ones share their memory."""
    shared: dict[str, str] = {}
    parts = []
    for batch in batches:
        index, distinct = pd.factorize(np.array(batch.split(_SEPARATOR), dtype=object))
        parts.append(np.array([shared.setdefault(cell, cell) for cell in map(str.strip, distinct)], object)[index])
    return np.concatenate(parts)


def _column(batches: list[str], mark: str | None) -> np.ndarray:
    """Convert a column to numbers if all its cells are. Others stay text, which is an error only if they are used."""
    parts = []
    for batch in batches:
        part = _plain_numbers(batch, mark)
        if part is None:
            return _text(batches)
        parts.append(part)
    values = np.concatenate(parts)
    if np.isnan(values).all():
        return _text(batches)
    # The sign of -0 degrees belongs to the minutes in the next column.
    is_whole = not any(re.search(r"[^\d\0+\- ]|-0", batch) for batch in batches) and np.isfinite(values).all()
    return values.astype(np.int64) if is_whole and np.abs(values).max() < 2**53 else values


def _decimal_comma_warnings(samples: dict[Hashable, list[str]], source: Source) -> dict[Hashable, str]:
    """Word a warning for each column with decimal commas, in a comma-separated file that also has decimal points.

    There, a cell such as "+0250,1" is more often a value with its flag than a number with a decimal comma.
    """
    proofs = {name: proven_marks(cells) for name, cells in samples.items()}
    if source.delimiter != "," or {"."} not in proofs.values():
        return {}
    return {
        name: f'Column "{name}" is read with decimal commas, though other columns have decimal points. If its cells '
        "hold a value and a flag, split them first."
        for name, proof in proofs.items()
        if proof == {","}
    }


def _no_header(row: Row, source: Source) -> InputError:
    line, cells = row
    example = ("lat", "lon", "value", "...") if len(cells) > 3 else ("lat", "lon", "value")
    return InputError(
        f"{source.name} has no header: its data start on {source.row_word} {line} with {', '.join(cells)[:60]}. "
        f"Name the {len(cells)} columns in their order, such as ",
        Argument("columns", example),
        ".",
    )


def _no_rows(source: Source) -> InputError:
    return InputError(
        f"{source.name} has no rows of numbers. It needs a row for each station, with position and value."
    )


def table_of(rows: Iterator[Row], source: Source, columns: str | Sequence[str] | None, decimal: str | None) -> Table:
    """Build the table from these rows. `columns` names its columns in place of a header."""
    head = _head(rows, source)
    if not head:
        raise _no_rows(source)
    header, start = _find_header(head)
    below = head[start:]
    data = [row for row in below if count_numbers(row[1], 1) and not _is_comment(row[1])]
    if not data:
        raise _no_rows(source)
    if columns is not None:
        header = [str(name).strip() for name in (columns.split(",") if isinstance(columns, str) else columns)]
    if not header or not any(header):
        raise _no_header(data[0], source)

    sample = [cells for _, cells in data]
    names = _column_names(header, sample)
    is_numeric = _numeric_columns(sample, len(names))
    labels, duplicates = deduplicate_names([name or f"unnamed {index + 1}" for index, name in enumerate(names)])
    units: dict[Hashable, str] = {}
    first = _strip_comment_mark(below[0][1], len(names))
    if len(first) >= min(len(names), 2) and is_row_of_units(first, is_numeric):
        is_remark = below[0][1][0].startswith(_COMMENT) and len(first) != len(names)
        units = {} if is_remark else dict(zip(labels, map(bare_units, first), strict=False))
        below = below[1:]

    body = _Body(names, is_numeric, source)
    body.read(itertools.chain(below, rows))
    if not body.lines:
        raise _no_rows(source)
    samples = {label: _sample(batches) for label, batches in zip(labels, body.batches, strict=True)}
    usual = None if source.delimiter == ";" else "."
    marks = dict.fromkeys(labels, decimal) if decimal else decimal_marks(samples, usual)
    index = pd.Index(np.asarray(body.lines), name=source.row_word)
    series = {}
    for label, batches in zip(labels, body.batches, strict=True):
        cells = _column(batches, marks[label])
        series[label] = pd.Series(cells, index, dtype=cells.dtype, copy=False)
        batches.clear()
    return Table(pd.DataFrame(series, copy=False), units, marks, duplicates, _decimal_comma_warnings(samples, source))
