"""The entry point for reading any table: a DataFrame, delimited text or a workbook."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from kbr_grid.cf.vocabulary.positions import plain_axis
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.io.formats import existing_path, sniff
from kbr_grid.io.tables.text.delimited import read_delimited
from kbr_grid.io.tables.text.numbers import as_text, is_measure, is_missing
from kbr_grid.io.tables.text.rows import bare_units, is_row_of_units
from kbr_grid.io.tables.text.table import Table, decimal_marks, deduplicate_names, spread_over
from kbr_grid.io.tables.text.workbook import read_workbook

Tabular: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_WORKBOOK = "an Excel workbook"


@dataclass(frozen=True)
class Dialect:
    """What the user says about how a table is written. The fields are named as the arguments of `grid`."""

    columns: str | Sequence[str] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def is_table(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file is not one of the formats that `open_dataset` reads."""
    return sniff(existing_path(path)) in ("text", _WORKBOOK, None)


def _with_index_as_columns(frame: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """Move the index levels that may hold data in front of the named columns, and number the rows."""
    index = frame.index
    frame = frame.set_axis(pd.Index(names, dtype=object, tupleize_cols=False), axis=1).reset_index(drop=True)
    for level, name in reversed(list(enumerate(index.names))):
        values = index.get_level_values(level)
        if name is None and not pd.api.types.is_numeric_dtype(values):
            name = "index" if index.nlevels == 1 else f"level_{level}"
        if name is not None and name not in frame.columns:
            frame.insert(0, name, pd.Series(values.array))
    return frame


def _names_and_units(frame: pd.DataFrame) -> tuple[list[Hashable], list[str]]:
    """Return the columns' names and units.

    A header from `read_csv(header=[0, 1])` has the units in its second level.
    """
    columns = frame.columns
    if columns.nlevels != 2 or columns.get_level_values(0).has_duplicates:
        return list(columns), [""] * len(columns)
    units = ["" if str(cell).startswith("Unnamed:") else bare_units(str(cell)) for _, cell in columns]
    return [name for name, _ in columns], units


def _text_samples(frame: pd.DataFrame) -> dict[Hashable, list[str]]:
    return {
        name: [as_text(cell) for cell in spread_over(cells.dropna().to_numpy())]
        for name, cells in frame.items()
        if cells.dtype.kind in "OSUT"
    }


def _starts_with_units(frame: pd.DataFrame) -> bool:
    """Tell whether a DataFrame's first row holds units, as it does after a plain `read_csv` of an ERDDAP file."""
    if len(frame) < 2:
        return False
    samples = _text_samples(frame.iloc[1:])
    first = ["" if pd.isna(cell) is True else str(cell) for cell in frame.iloc[0]]
    is_numeric = []
    for name, cells in frame.items():
        filled = [cell for cell in samples.get(name, ()) if not is_missing(cell)]
        is_numeric.append(cells.dtype.kind in "fiu" or 2 * sum(map(is_measure, filled)) > len(filled))
    return is_row_of_units(first, is_numeric)


def _from_frame(frame: pd.DataFrame, decimal: str | None) -> Table:
    given_names, given_units = _names_and_units(frame)
    names, duplicates = deduplicate_names(given_names)
    units = dict(zip(names, given_units, strict=True))
    frame = _with_index_as_columns(pd.DataFrame(frame), names)
    if _starts_with_units(frame):
        units = {name: bare_units(str(cell)) for name, cell in frame.iloc[0].dropna().items()}
        frame = frame.iloc[1:]
    samples = _text_samples(frame)
    marks = dict.fromkeys(samples, decimal) if decimal else decimal_marks(samples, ".")
    return Table(frame, units, marks, duplicates)


def _with_odv_stations(table: Table) -> Table:
    """Fill in the station columns, which Ocean Data View writes only in the first row of each profile."""
    axes = [index for index, name in enumerate(table.names) if plain_axis(name) in ("latitude", "longitude")]
    if table.names[:3] != ["Cruise", "Station", "Type"] or not axes:
        return table
    frame = table.frame.copy(deep=False)
    of_station = table.names[: max(axes) + 1]
    is_blank = frame[of_station].isna() | (frame[of_station].astype(object) == "")
    rows = np.arange(len(frame))
    first_row = np.maximum.accumulate(np.where(is_blank.all(axis=1), 0, rows))
    for name in of_station:
        frame[name] = frame[name].iloc[first_row].set_axis(frame.index)
    return replace(table, frame=frame)


def read_table(table: Tabular, dialect: Dialect | None = None) -> Table:
    """Read a DataFrame or a file as a table, with all of its rows and columns."""
    dialect = dialect or Dialect()
    if dialect.decimal not in (None, ".", ","):
        raise InputError(
            f"{dialect.decimal!r} is not a decimal mark. Pass ",
            Argument("decimal", ".", choices=(".", ",")),
            " or ",
            Argument("decimal", ","),
            ".",
        )
    if isinstance(table, pd.DataFrame):
        return _from_frame(table, dialect.decimal)
    path = existing_path(table)
    kind = sniff(path)
    if kind == _WORKBOOK:
        return read_workbook(path, dialect.columns, dialect.decimal)
    if kind != "text":
        cause = f"it is {kind}" if kind else "it holds NUL or other control bytes"
        raise InputError(f'"{path}" is not a text table: {cause}. Save the stations as CSV.')
    text = read_delimited(path, dialect.columns, dialect.delimiter, dialect.decimal, dialect.encoding)
    return _with_odv_stations(text)
