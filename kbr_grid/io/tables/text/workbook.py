"""Read the table in an Excel workbook."""

from __future__ import annotations

import datetime
import itertools
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from kbr_grid.cf.vocabulary.positions import names_position
from kbr_grid.core.errors import InputError, InputWarning, InPython
from kbr_grid.io.limits import size_in_words
from kbr_grid.io.tables.text.names import listed
from kbr_grid.io.tables.text.numbers import as_text
from kbr_grid.io.tables.text.rows import SAMPLE_ROWS, Row, Source, count_numbers, table_of
from kbr_grid.io.tables.text.table import Table

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_UNPACKED_BYTES = 1_000_000_000
"""A full sheet of twenty columns takes about this much as XML."""
_DAMAGE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    KeyError,
    IndexError,
    TypeError,
    ValueError,
    SyntaxError,
    EOFError,
    OSError,
)
"""openpyxl raises these errors for a damaged file."""


def _format_cell(value: object, mark: str) -> str:
    """Write a cell as a text table would hold it, so that both are read by the same rules."""
    if value is None:
        return ""
    if isinstance(value, float):
        return as_text(value).replace(".", mark)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value).replace("\0", "")


def _rows(sheet: ReadOnlyWorksheet, mark: str) -> Iterator[Row]:
    """Iterate over the rows that are not empty. Each is padded to the length of those above it."""
    # Some programs state a wrong size, and openpyxl would believe them.
    sheet.reset_dimensions()
    width = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if values.count(None) == len(values):
            continue
        cells = [_format_cell(value, mark) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        width = max(width, len(cells))
        yield number, cells + [""] * (width - len(cells))


def _choose_sheet(sheets: Sequence[ReadOnlyWorksheet], path: Path) -> ReadOnlyWorksheet:
    """Return the first sheet that names a position, or else the first with rows of numbers."""
    heads = {sheet: [cells for _, cells in itertools.islice(_rows(sheet, "."), SAMPLE_ROWS)] for sheet in sheets}
    numeric = [sheet for sheet, head in heads.items() if any(count_numbers(cells, 2) == 2 for cells in head)]
    placed = [sheet for sheet in numeric if any(map(names_position, heads[sheet]))]
    chosen, *others = placed or numeric or sheets[:1]
    if others:
        message = InputWarning(
            f'Only sheet "{chosen.title}" of "{path}" is read, and not {listed(sheet.title for sheet in others)}. ',
            InPython(
                "For another, pass pandas.read_excel(path, sheet_name=...) as the table.",
                "For another, move it to the front, or save it as CSV.",
            ),
        )
        warnings.warn(message, stacklevel=2)
    return chosen


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f'"{path}" unpacks to {size_in_words(size)}, and the limit is {size_in_words(MAX_UNPACKED_BYTES)}. '
            "Save the sheet as CSV."
        )


def read_workbook(path: Path, columns: str | Sequence[str] | None, decimal: str | None) -> Table:
    """Read the table in an .xlsx file, indexed by row number. A formula gives the value that was saved with it."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise InputError(f'"{path}" is an old .xls workbook, or has a password. Save it as .xlsx or as CSV.')
        try:
            import openpyxl
        except ImportError:
            raise ImportError(
                f'"{path}" is an Excel workbook, which needs the "xlsx" extra: pip install openpyxl. Or save it as CSV.'
            ) from None
        try:
            _check_size(path)
            with warnings.catch_warnings():
                # openpyxl's warnings concern styles and other things that a table does not need.
                warnings.filterwarnings("ignore", module="openpyxl")
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheet = _choose_sheet([sheet for sheet in book.worksheets if sheet.sheet_state == "visible"], path)
            source = Source(f'"{path}" (sheet "{sheet.title}")')
            return table_of(_rows(sheet, decimal or "."), source, columns, decimal)
        except InputError:
            raise
        except _DAMAGE_ERRORS as error:
            raise InputError(f'"{path}" cannot be read as a workbook ({error}). Save it again, or as CSV.') from error
