"""Define the commands, their flags and their help."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from kbr_grid._version import __version__
from kbr_grid.cli import derivatives, downscaling, regridding
from kbr_grid.cli.flag_values import (
    VECTORS,
    count,
    limit,
    many,
    number,
    number_or_name,
    numbers,
    period,
    position,
    step,
)
from kbr_grid.cli.gridding import add_table_flags
from kbr_grid.cli.regridding import add_target_flags

_EXAMPLES = {
    "fill": [
        "kbr-grid fill sst.nc -o filled.nc --mask observed",
        "kbr-grid fill 'daily/*.nc' -o filled/ --along time --mask observed",
        "kbr-grid fill 'daily/*.nc' -o filled/ --along time --causal --mask sea --update",
        "kbr-grid fill 'daily/*.nc' -o filled/ --var sst --standard-error --workers 4",
    ],
    "regrid": regridding.EXAMPLES,
    "grid": [
        "kbr-grid grid gauges.csv -o rain.nc --value rainfall --like elevation.nc",
        "kbr-grid grid bare.csv -o pressure.nc --columns lat,lon,hPa --missing -9999 --resolution 0.25",
    ],
    "downscale": downscaling.EXAMPLES,
    "derivatives": derivatives.EXAMPLES,
    "compare": [
        "kbr-grid compare field.nc --frac 0.25 --noise 0.35 --plot methods.png",
        "kbr-grid compare field.nc --frac 0.05,0.1,0.25 --slice time=0",
    ],
    "app": ["kbr-grid app sst.nc"],
    "compile": ["kbr-grid compile", "NUMBA_CACHE_DIR=/shared/kernels kbr-grid compile"],
}
_METHODS = """\
auto, the default, is local kriging with a covariance that is fitted to your data.
paper is kinetic-based regularization, whose kernel has the variance theta."""
_FORMATS = "NetCDF, Zarr, GRIB, GeoTIFF or a zip of them"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f'kbr-grid: error: {message}. See "{self.prog} --help".\n')


def _add_output(parser: argparse.ArgumentParser, command: str) -> None:
    formats = ["netcdf", "zarr", *(["geotiff", "csv"] if command == "regrid" else [])]
    group = parser.add_argument_group("writing")
    add = group.add_argument
    add("-o", "--output", required=True, metavar="OUT", help="a .nc file, a .zarr store, or a folder for many inputs")
    add(
        "--format",
        choices=formats,
        help="the format of results in a folder (default: zarr for Zarr inputs, else netcdf)",
    )
    replace = group.add_mutually_exclusive_group().add_argument
    replace("--update", action="store_true", help="renew the results whose inputs or options have changed")
    replace("--overwrite", action="store_true", help="replace all existing results; an input is never replaced")
    add("--record", action=argparse.BooleanOptionalAction, help="store how the result was made (the default)")


def _add_knowledge(parser: argparse.ArgumentParser, command: str) -> None:
    series = "; the inputs form one series" if command in ("fill", "regrid") else ""
    add = parser.add_argument_group("using more than each slice's samples (not with --method paper)").add_argument
    add("--along", metavar="DIM", help=f"use the other steps along this dim, such as time, to fill each step{series}")
    add("--causal", action="store_const", const=True, help="with --along: use only earlier steps, for near-real time")
    add("--covariates", **many(), help="predictors that are known in every cell, such as elevation")
    add("--covariates-file", metavar="FILE", help="read the covariates from this file, if they are in it")
    add(
        "--sample-error",
        type=number_or_name,
        metavar="E",
        help="each sample's standard deviation: a number or a variable",
    )
    add("--robust", action="store_const", const=True, help="detect outliers, leave them out, and flag them")
    add("--barrier", action="store_const", const=True, help="do not interpolate across land outside --mask")


def _add_method(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("method", _METHODS).add_argument
    observed = "cells with a sample at any step" + (" of any input" if command in ("fill", "regrid") else "")
    add("--mask", metavar="NAME", help=f'fill only where this variable is 1, or with "observed" only the {observed}')
    add("--mask-file", metavar="FILE", help="read the mask from this file instead of the input")
    if command != "grid":
        add(
            "--denoise",
            action=argparse.BooleanOptionalAction,
            help="also replace the measured cells by estimates (default: only with --noise)",
        )
    add("--transform", choices=["log"], help="model the logarithm of a positive, skewed field")
    if command != "compare":
        add("--standard-error", action="store_const", const=True, help="add NAME_standard_error for each variable")
        add("--realizations", type=count, metavar="N", help="write N equally likely fields in place of the estimate")
        add("--method", choices=["auto", "paper"], help="default: auto, or paper if --theta or --order is given")
    add("--theta", type=number, metavar="T", help="paper's kernel variance, in km^2 or squared units (default: tuned)")
    add("--order", type=int, choices=[0, 1, 2], help="the highest moment that paper matches (default: 2)")
    add(
        "--max-distance",
        type=number,
        metavar="D",
        help="leave cells empty that are farther than D from every sample (km, or the coordinates' units)",
    )
    add("--bounds", nargs=2, type=limit, metavar=("LOW", "HIGH"), help='limits for the estimate; either may be "none"')
    add("--geometry", choices=["plane", "sphere"], help="how distances are measured (default: from the coordinates)")
    if command != "grid":
        add("--dims", nargs=2, metavar=("Y", "X"), help="the two horizontal dims (default: found from the labels)")
        add("--periodic", **many("DIM"), help="dims that wrap around; global longitude always does")
    add(
        "--circular",
        type=period,
        metavar="PERIOD",
        help='treat the values as angles with this period, such as 360, or "none" (default: by CF standard names)',
    )
    if command != "downscale":
        add("--vectors", **VECTORS)
    _add_knowledge(parser, command)
    add = parser.add_argument_group("testing the method on a complete field").add_argument
    kind, sweep = (numbers, "; give F,F,... to try several") if command == "compare" else (number, "")
    add("--frac", type=kind, metavar="F", help=f"keep only this fraction of the samples{sweep}")
    add("--noise", type=kind, metavar="S", help="add random noise, with a standard deviation of S/3 times each value")
    add("--seed", type=int, metavar="N", help="the seed of all random draws, also of --realizations (default: 0)")


def _add_opening(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--var", "--variables", dest="variables", **many(), help="the variables (default: every gridded quantity)")
    add("--group", metavar="NAME", help="the group to read, if several hold data")
    add("--member", metavar="NAME", help="the file to read in a zip, if its files do not fit together")
    add("--max-cells", type=number, metavar="N", help="raise the safety limit on the number of cells in an input")


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where the work runs")
    group.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="show a progress bar (default: on a terminal)"
    )
    group.add_argument(
        "--threads", type=count, metavar="N", help="use N threads (default: one per core, or one per worker)"
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=count, metavar="N", help="start a local dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="join a running dask cluster, such as tcp://HOST:8786")


def _parser() -> argparse.ArgumentParser:
    def page(summary: str, examples: list[str]) -> dict[str, Any]:
        epilog = "\n  ".join(["examples:", *examples])
        return {"description": summary, "epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}

    firsts = [examples[0] for examples in _EXAMPLES.values()]
    parser = _Parser(
        prog="kbr-grid", **page("Fill gaps in sparse, noisy or cloudy 2-D fields, and regrid them.", firsts)
    )
    parser.add_argument("--version", action="version", version=f"kbr-grid {__version__}")
    # The stamps will record the state of files such as --like and --mask-file when the command starts.
    parser.set_defaults(stamps=())
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, usage: str, summary: str) -> argparse.ArgumentParser:
        usage = " ".join(filter(None, ["kbr-grid", name, usage, "[options]"]))
        subparser = commands.add_parser(name, help=summary, usage=usage, **page(summary, _EXAMPLES[name]))
        subparser.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return subparser

    target = "-o OUT (--resolution R | --like FILE)"
    for name, usage, summary in (
        ("fill", "IN... -o OUT", "Fill the gaps of gridded fields."),
        ("regrid", f"IN... {target}", regridding.SUMMARY),
        ("grid", f"TABLE... {target}", "Interpolate stations or other scattered points onto a grid."),
    ):
        subparser = command(name, usage, summary)
        what = "CSV or Excel files, or NetCDF files of points" if name == "grid" else _FORMATS
        subparser.add_argument(
            "inputs", nargs="+", metavar="TABLE" if name == "grid" else "IN", help=f"{what}; wildcards are accepted"
        )
        _add_output(subparser, name)
        if name != "fill":
            add_target_flags(subparser)
        (add_table_flags if name == "grid" else _add_opening)(subparser)
        _add_method(subparser, name)
        _add_cluster(subparser)

    subparser = command("downscale", "IN... -o OUT (--like FILE | --resolution R)", downscaling.SUMMARY)
    subparser.add_argument("inputs", nargs="+", metavar="IN", help=f"{_FORMATS}; wildcards are accepted")
    _add_output(subparser, "downscale")
    downscaling.add_flags(subparser)
    _add_opening(subparser)
    _add_cluster(subparser)

    subparser = command("derivatives", "IN... -o OUT", derivatives.SUMMARY)
    subparser.add_argument("inputs", nargs="+", metavar="IN", help=f"{_FORMATS}; wildcards are accepted")
    _add_output(subparser, "derivatives")
    _add_opening(subparser)
    derivatives.add_flags(subparser)
    _add_cluster(subparser)

    subparser = command(
        "compare", "IN", "Cross-validate kriging, the paper's method, and linear and cubic interpolation."
    )
    subparser.add_argument("input", metavar="IN", help=f"{_FORMATS}; or a table of stations, which are cross-validated")
    subparser.add_argument("--plot", metavar="FILE.png", help="save a picture of the first slice (.png, .pdf or .svg)")
    subparser.add_argument("--overwrite", action="store_true", help="replace an existing picture")
    subparser.add_argument("--slice", action="append", type=position, metavar="DIM=INDEX", help="score only this slice")
    subparser.add_argument("--resolution", type=step, metavar="R", help="for stations: as in grid; it changes no score")
    subparser.add_argument("--like", metavar="FILE", help="for stations: a grid that holds the mask or the covariates")
    _add_opening(subparser)
    add_table_flags(subparser)
    _add_method(subparser, "compare")
    _add_cluster(subparser)

    subparser = command("app", "[FILE]", "Open the dashboard in a browser.")
    subparser.add_argument("input", nargs="?", metavar="FILE", help=f"{_FORMATS} (default: an example)")
    subparser.add_argument("--port", type=int, default=5006, help="default: 5006")
    subparser.add_argument(
        "--address", default="localhost", help="the address to listen on (default: localhost, this machine only)"
    )
    subparser.add_argument(
        "--show", action=argparse.BooleanOptionalAction, default=True, help="open a browser (the default)"
    )

    command("compile", "", "Compile all numerical kernels ahead of time, for a container or a cluster.")
    return parser


def _normalise(argv: Sequence[str]) -> list[str]:
    """Let pairs be written A,B too, and keep argparse from taking -1e20 or -inf for a flag."""
    words: list[str] = []
    for word in argv:
        if re.match(r"--(dims|bounds)=", word):
            flag, word = word.split("=", 1)
            words.append(flag)
        is_pair = words[-1:] in (["--dims"], ["--bounds"]) and word.count(",") == 1
        words += word.split(",") if is_pair else [word]
    return [f" {word}" if re.fullmatch(r"-(inf|\.?\d[\d.,eE+-]*)", word) else word for word in words]


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the options, or show the help if there are none."""
    return _parser().parse_args(_normalise(sys.argv[1:] if argv is None else argv) or ["--help"])
