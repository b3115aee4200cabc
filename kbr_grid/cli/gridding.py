"""`kbr-grid grid`: its own flags, and its work."""

from __future__ import annotations

import argparse
from argparse import Namespace
from pathlib import Path

import xarray as xr

from kbr_grid.api.grid import grid_with_report
from kbr_grid.cli.batch import run_each
from kbr_grid.cli.delivery import Reports, deliver, open_target
from kbr_grid.cli.flag_values import codes, many, names
from kbr_grid.cli.inputs import given, method_arguments

_TABLE = ("x", "y", "time", "missing", "columns", "delimiter", "decimal", "encoding", "date_format")


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table (what is not given is found)").add_argument
    add("--value", "--values", dest="values", **many("COLUMN"), help="the columns to grid (default: all with numbers)")
    add("--x", metavar="COLUMN", help="the column of longitude or x")
    add("--y", metavar="COLUMN", help="the column of latitude or y")
    add("--time", metavar="COLUMN", help='the column of times, or "none" to pool all rows')
    add("--columns", type=names, metavar="A,B,C", help="the names of all columns in order, for a file with no header")
    add("--missing", **many("CODE", codes), help='numbers that mean no value, such as -9999; "none" if all are real')
    add("--delimiter", metavar="CHAR", help='between fields: a character, "tab" or "space"')
    add("--decimal", choices=[".", ","], metavar="MARK", help='"." or ","')
    add("--encoding", metavar="NAME", help="of the text, such as cp1251")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")


def grid(options: Namespace) -> int:
    arguments = given(options, ("values", "resolution", *_TABLE)) | method_arguments(options)
    if options.time == "none":
        arguments["time"] = False

    def job(source: Path, output: Path) -> None:
        def make() -> tuple[xr.Dataset, Reports]:
            return grid_with_report(source, {"like": like, "chunks": "auto", **arguments})

        deliver(make, source, output, options)

    with open_target(options) as like:
        return run_each(options, job)
