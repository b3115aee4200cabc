"""Define the flags of `kbr-grid grid`, and run it."""

from __future__ import annotations

import argparse
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid.api.grid import grid_with_report
from kbr_grid.cli.batch import run_each
from kbr_grid.cli.delivery import Destination, Reports, deliver, open_target
from kbr_grid.cli.flag_values import many, names, number_or_name
from kbr_grid.cli.hints import say_along_for_stations
from kbr_grid.cli.inputs import given, method_arguments
from kbr_grid.cli.messages import say
from kbr_grid.cli.storable import make_storable

_TABLE = ("x", "y", "time", "pool", "missing", "columns", "delimiter", "decimal", "encoding", "date_format")


def _codes(text: str) -> list[float | str]:
    return [] if text.lower() == "none" else [number_or_name(code) for code in names(text)]


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table (each setting is detected unless it is given)").add_argument
    add("--value", "--values", dest="values", **many("COLUMN"), help="the columns to grid (default: all quantities)")
    add("--x", metavar="COLUMN", help="the column of longitude or x")
    add("--y", metavar="COLUMN", help="the column of latitude or y")
    add("--time", metavar="COLUMN", help='the column of times, or "none" to pool all rows')
    add("--pool", **many("SIZE"), help="one map for each period (6h, day, month) or layer (depth=10, depth=all)")
    add("--columns", type=names, metavar="A,B,C", help="the names of all columns in order, for a file with no header")
    add("--missing", **many("CODE", _codes), help='codes for missing values, such as -9999 or x, or "none"')
    add("--delimiter", metavar="CHAR", help='the field separator: a character, "tab" or "space"')
    add("--decimal", choices=[".", ","], metavar="MARK", help='the decimal mark: "." or ","')
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    add("--date-format", metavar="FORMAT", help="the format of dates, such as %%d/%%m/%%Y")


def table_arguments(options: Namespace) -> dict[str, Any]:
    """Return the arguments that the flags of `add_table_flags` stand for."""
    return given(options, ("values", *_TABLE)) | ({"time": False} if options.time == "none" else {})


def grid(options: Namespace) -> int:
    from kbr_grid.io.tables.text.reading import is_table
    from kbr_grid.io.write.table import write_table

    arguments = table_arguments(options) | given(options, ["resolution"]) | method_arguments(options)
    at_points = options.like and is_table(options.like)
    writers = {".csv": write_table} if at_points else {}

    def job(source: Path, output: Destination) -> None:
        reading: dict[str, str] = {}

        def make() -> tuple[xr.Dataset, Reports]:
            gridded = grid_with_report(source, {"like": like, "chunks": "auto", **arguments})
            reading.update(gridded.reading)
            return make_storable(gridded.dataset, gridded.reports)

        reports = deliver(make, source, output, options, writers)
        for topic, line in reading.items():
            say(f"  {topic}: {line}")
        say_along_for_stations(reports, options)

    with nullcontext(options.like) if at_points else open_target(options) as like:
        return run_each(options, job, writers)
