"""The flags and the help."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from kbr_grid._version import __version__
from kbr_grid.cli import derivatives, gridding, regridding
from kbr_grid.cli.flag_values import count, limit, many, number, number_or_name, numbers, period, position
from kbr_grid.cli.gridding import add_table_flags
from kbr_grid.cli.regridding import add_target_flags

_EXAMPLES = {
    "fill": [
        "kbr-grid fill sst.nc -o filled.nc --mask observed",
        "kbr-grid fill 'daily/*.nc' -o filled/ --along time --mask observed",
        "kbr-grid fill 'daily/*.nc' -o filled/ --var sst --standard-error --workers 4",
    ],
    "regrid": [
        "kbr-grid regrid era5.nc -o coarse.nc --resolution 2",
        "kbr-grid regrid model.zarr -o on_era5.zarr --like era5.nc",
    ],
    "grid": [
        "kbr-grid grid gauges.csv -o rain.nc --value rainfall --like elevation.nc",
        "kbr-grid grid bare.csv -o pressure.nc --columns lat,lon,hPa --missing -9999 --resolution 0.25",
    ],
    "derivatives": derivatives.EXAMPLES,
    "compare": [
        "kbr-grid compare field.nc --frac 0.25 --noise 0.35 --plot methods.png",
        "kbr-grid compare field.nc --frac 0.05,0.1,0.25 --slice time=0",
    ],
    "app": ["kbr-grid app sst.nc"],
}
_SUMMARIES = {
    "regrid": "Put fields on another grid, across gaps and noise. It is not conservative.",
    "grid": "Put stations on a grid.",
}
for _name, _module in (("regrid", regridding), ("grid", gridding)):
    _EXAMPLES[_name] = list(getattr(_module, "EXAMPLES", _EXAMPLES[_name]))
    _SUMMARIES[_name] = getattr(_module, "SUMMARY", _SUMMARIES[_name])
_METHODS = """\
auto, the default, is local kriging with a fitted covariance. paper is the paper's
kinetic-based regularization, and theta is the variance of its kernel. The theta
that is reported under auto only summarises the covariance, and sets nothing."""
_FORMATS = "NetCDF, Zarr, GRIB, GeoTIFF or a zip of them"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f'kbr-grid: error: {message}. See "{self.prog} --help".\n')


def _add_output(parser: argparse.ArgumentParser, command: str) -> None:
    formats = ["netcdf", "zarr", *(["geotiff", "csv"] if command == "regrid" else [])]
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT", help="a .nc file, a .zarr store, or a folder for many inputs")
    add("--format", choices=formats, help="of the results in a folder (default: Zarr only for Zarr inputs)")
    replace = parser.add_mutually_exclusive_group().add_argument
    replace("--update", action="store_true", help="renew the results whose inputs or options have changed")
    replace("--overwrite", action="store_true", help="replace all existing results; an input is never replaced")
    add("--record", action=argparse.BooleanOptionalAction, help="add the theta coordinate and history (the default)")


def _add_knowledge(parser: argparse.ArgumentParser, command: str) -> None:
    series = "; many inputs are one series" if command in ("fill", "regrid") else ""
    add = parser.add_argument_group("what else is known (not with --method paper)").add_argument
    add("--along", metavar="DIM", help=f"let the other steps along this dim, such as time, inform each step{series}")
    add("--covariates", **many(), help="variables that are known where the estimate is wanted, such as height")
    add("--covariates-file", metavar="FILE", help="take the covariates from this file, where it has them")
    add("--sample-error", type=number_or_name, metavar="E", help="each sample's standard deviation, or its variable")
    add("--robust", action="store_const", const=True, help="discount samples that their neighbours contradict")
    add("--barrier", action="store_const", const=True, help="measure distances around the cells outside --mask")


def _add_method(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("method", _METHODS).add_argument
    observed = "valid in any slice" + (" of any input" if command in ("fill", "regrid") else "")
    add("--mask", metavar="NAME", help=f'a variable that is 1 where the field exists, or "observed": {observed}')
    add("--mask-file", metavar="FILE", help="take the mask from this file instead of the input")
    if command != "grid":
        add("--denoise", action=argparse.BooleanOptionalAction, help="replace measured cells too (default: if --noise)")
    add("--transform", choices=["log"], help="model the logarithm of a positive, skewed field")
    if command != "compare":
        add("--standard-error", action="store_const", const=True, help="add NAME_standard_error for each variable")
        add("--realizations", type=count, metavar="N", help="write N equally likely fields in place of the estimate")
        add("--method", choices=["auto", "paper"], help="default: auto, or paper if --theta or --order is given")
    add(
        "--theta", type=number, metavar="T", help="the paper's kernel variance: km^2, or the coordinates' units squared"
    )
    add("--order", type=int, choices=[0, 1, 2], help="the highest moment that the paper's method matches (default: 2)")
    add("--max-distance", type=number, metavar="D", help="leave empty what is farther from any sample (km, or as x)")
    add("--bounds", nargs=2, type=limit, metavar=("LOW", "HIGH"), help='limits for the estimate; either may be "none"')
    add("--geometry", choices=["plane", "sphere"], help="where the coordinates' names mislead")
    if command != "grid":
        add("--dims", nargs=2, metavar=("Y", "X"), help="the horizontal dims, if they are not found")
        add("--periodic", **many("DIM"), help="the dims that wrap; a full circle of longitude does so unasked")
    add("--circular", type=period, metavar="PERIOD", help='of an angle, such as 360, or "none" (default: by CF names)')
    _add_knowledge(parser, command)
    add = parser.add_argument_group("trying the method on a known field").add_argument
    kind, sweep = (numbers, "; F,F,... for a sweep") if command == "compare" else (number, "")
    add("--frac", type=kind, metavar="F", help=f"keep only this fraction of the samples{sweep}")
    add("--noise", type=kind, metavar="S", help="multiply the samples by 1 + S * e, with e normal of deviation 1/3")
    add("--seed", type=int, metavar="N", help="of these draws, the held-out samples and the members (default: 0)")


def _add_opening(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--var", "--variables", dest="variables", **many(), help="the variables (default: every gridded quantity)")
    add("--group", metavar="NAME", help="the group to read, if several hold data")
    add("--member", metavar="NAME", help="the member of a zip to read, if they do not fit together")
    add("--max-cells", type=number, metavar="N", help="the most cells that an input may declare")


def _add_cluster(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where the work runs")
    group.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")
    group.add_argument("--threads", type=count, metavar="N", help="default: one for each core, or one for each worker")
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=count, metavar="N", help="start a local dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="join a running dask cluster, such as tcp://HOST:8786")


def _parser() -> argparse.ArgumentParser:
    def page(summary: str, examples: list[str]) -> dict[str, Any]:
        epilog = "\n  ".join(["examples:", *examples])
        return {"description": summary, "epilog": epilog, "formatter_class": argparse.RawDescriptionHelpFormatter}

    firsts = [examples[0] for examples in _EXAMPLES.values()]
    parser = _Parser(prog="kbr-grid", **page("Rebuild sparse, noisy or cloudy 2-D fields.", firsts))
    parser.add_argument("--version", action="version", version=f"kbr-grid {__version__}")
    # The files beside the inputs, as they were when the command started.
    parser.set_defaults(stamps=())
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, usage: str, summary: str) -> argparse.ArgumentParser:
        usage = f"kbr-grid {name} {usage} [options]"
        own = commands.add_parser(name, help=summary, usage=usage, **page(summary, _EXAMPLES[name]))
        own.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return own

    target = "-o OUT (--resolution R | --like FILE)"
    for name, usage, summary in (
        ("fill", "IN... -o OUT", "Fill the gaps of gridded fields."),
        ("regrid", f"IN... {target}", _SUMMARIES["regrid"]),
        ("grid", f"TABLE... {target}", _SUMMARIES["grid"]),
    ):
        own = command(name, usage, summary)
        what = "CSV files, or NetCDF files of points" if name == "grid" else _FORMATS
        own.add_argument("inputs", nargs="+", metavar="TABLE" if name == "grid" else "IN", help=f"{what}; globs too")
        _add_output(own, name)
        if name != "fill":
            add_target_flags(own)
        (add_table_flags if name == "grid" else _add_opening)(own)
        _add_method(own, name)
        _add_cluster(own)

    own = command("derivatives", "IN... -o OUT", derivatives.SUMMARY)
    own.add_argument("inputs", nargs="+", metavar="IN", help=f"{_FORMATS}; globs too")
    _add_output(own, "derivatives")
    _add_opening(own)
    derivatives.add_flags(own)
    _add_cluster(own)

    own = command("compare", "IN", "Score kriging (auto), the paper's method and two triangulations on the same cells.")
    own.add_argument("input", metavar="IN", help=f"{_FORMATS}; or a table of stations, which are cross-validated")
    own.add_argument("--plot", metavar="FILE.png", help="save a picture of the first slice (.png, .pdf or .svg)")
    own.add_argument("--overwrite", action="store_true", help="replace an existing picture")
    own.add_argument("--slice", action="append", type=position, metavar="DIM=INDEX", help="score only this slice")
    own.add_argument("--like", metavar="FILE", help="for stations: a grid that holds the mask or the covariates")
    _add_opening(own)
    add_table_flags(own)
    _add_method(own, "compare")
    _add_cluster(own)

    own = command("app", "[FILE]", "Open the dashboard in a browser.")
    own.add_argument("input", nargs="?", metavar="FILE", help=f"{_FORMATS} (default: an example)")
    own.add_argument("--port", type=int, default=5006, help="default: 5006")
    own.add_argument("--address", default="localhost", help="to listen on (default: localhost, this machine only)")
    own.add_argument("--show", action=argparse.BooleanOptionalAction, default=True, help="open a browser (the default)")
    return parser


def _normalised(argv: Sequence[str]) -> list[str]:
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
    """The options. With none at all, the help."""
    return _parser().parse_args(_normalised(sys.argv[1:] if argv is None else argv) or ["--help"])
