"""Define the flags of `kbr-grid regrid`, and run it."""

from __future__ import annotations

import argparse
from argparse import Namespace
from typing import Any

from kbr_grid.cli.flag_values import step
from kbr_grid.regridding.schemes import SCHEMES

SUMMARY = "Interpolate or conservatively remap fields to another grid, a mesh or points."
EXAMPLES = [
    "kbr-grid regrid era5.nc -o coarse.nc --resolution 2",
    "kbr-grid regrid 'rain/*.nc' -o coarse/ --like r360x180 --scheme conservative --weights weights.nc",
    "kbr-grid regrid cover.tif -o coarse.tif --resolution 1000 --scheme majority",
    "kbr-grid regrid icon.nc --mesh icon_grid.nc -o at_stations.csv --like stations.csv",
]


def add_target_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that name the target of `grid` or `regrid`, and the flags that only `regrid` has."""
    target = parser.add_mutually_exclusive_group(required=True)
    add = target.add_argument
    add("--resolution", type=step, metavar="R", help="the new step, or DY,DX: degrees, or the coordinates' units")
    if not parser.prog.endswith(" regrid"):
        add("--like", metavar="FILE", help="the target: a file with a grid, or a table of points")
        return

    class Weights(argparse.Action):
        """This action makes the target optional, because a weights file holds its target grid."""

        def __call__(self, _: object, options: Namespace, path: Any, flag: str | None = None) -> None:
            options.weights = path
            target.required = False

    like = "the target: a file with a grid or mesh, a table of points, or CDO's name or description of a grid"
    add("--like", metavar="FILE", help=like)
    add = parser.add_argument_group("regridding (-o may also end in .tif, or for points in .csv)").add_argument
    scheme = "conservative for rain and fluxes; nearest or majority for classes (default: interpolate or average)"
    add("--scheme", choices=SCHEMES, help=scheme)
    coverage = "add NAME_coverage, the share of each cell that the source covers; totals need it"
    add("--coverage", action="store_const", const=True, help=coverage)
    add("--weights", action=Weights, metavar="FILE", help="reuse these weights (also CDO's), or save them here")
    add("--mesh", metavar="FILE", help="the model's grid file, for input on a mesh that holds no positions")


def regrid(options: Namespace) -> int:
    from kbr_grid.cli.regrid_job import run

    return run(options)
