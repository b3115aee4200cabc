"""`kbr-grid regrid`: its own flags, and its work."""

from __future__ import annotations

import argparse
from argparse import Namespace

from kbr_grid.api.options import Options
from kbr_grid.api.regrid import regrid_with_report
from kbr_grid.cli.delivery import each_gridded, open_target
from kbr_grid.cli.flag_values import step
from kbr_grid.cli.inputs import given, method_arguments


def add_target_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--resolution", type=step, metavar="R", help="the new step, or DY,DX: degrees, or the coordinates' units")
    add("--like", metavar="FILE", help="a file whose grid to take")


def regrid(options: Namespace) -> int:
    asked = Options.of(given(options, ["variables"]) | method_arguments(options))
    with open_target(options) as like:
        return each_gridded(options, lambda ds: regrid_with_report(ds, asked, like, options.resolution))
