"""Define the flags of `kbr-grid downscale`, and run it."""

from __future__ import annotations

import argparse
from argparse import Namespace
from pathlib import Path

import xarray as xr

from kbr_grid.cli.flag_values import VECTORS, count, limit, many, step

SUMMARY = "Put coarse fields on a finer grid, add detail from covariates, and keep the cell means."
EXAMPLES = [
    "kbr-grid downscale era5.nc -o fine.nc --like terrain.tif --covariates elevation --var t2m",
    "kbr-grid downscale 'rain/*.nc' -o fine/ --resolution 0.05 --realizations 20",
]


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--like", metavar="FILE", help="a file on the finer grid, or CDO's name or description of a grid")
    add("--resolution", type=step, metavar="R", help="the new step, or DY,DX: degrees, or the coordinates' units")
    add = parser.add_argument_group("downscaling (-o may also end in .tif)").add_argument
    add("--covariates", **many(), help="variables of the --like file whose detail the field follows, such as height")
    add("--covariates-file", metavar="FILE", help="read the covariates from this file, which is on the finer grid")
    add("--vectors", **VECTORS)
    add("--bounds", nargs=2, type=limit, metavar=("LOW", "HIGH"), help='limits for the result; either may be "none"')
    add("--standard-error", action="store_const", const=True, help="add NAME_standard_error for each variable")
    add("--realizations", type=count, metavar="N", help="write N equally likely fields in place of the estimate")
    add("--transform", choices=["log"], help="model the logarithm of a positive, skewed field")
    add("--seed", type=int, metavar="N", help="the seed of --realizations (default: 0)")
    add("--mask", metavar="NAME", help='a variable on either grid that is 1 where the field exists, or "observed"')
    add("--mask-file", metavar="FILE", help="read the mask from this file")
    add("--geometry", choices=["plane", "sphere"], help="how distances are measured (default: from the coordinates)")
    add("--dims", nargs=2, metavar=("Y", "X"), help="the two horizontal dims (default: found from the labels)")
    add("--periodic", **many("DIM"), help="dims that wrap around; global longitude always does")
    # The code that all commands share for reading and summarising expects these options to exist.
    parser.set_defaults(along=None, sample_error=None, circular=None)


def downscale(flags: Namespace) -> int:
    from kbr_grid.adapters.options import Options
    from kbr_grid.cli.delivery import each_gridded
    from kbr_grid.cli.inputs import Grids, given, layout_of, method_arguments
    from kbr_grid.downscaling.dispatch import Downscaling
    from kbr_grid.io.write.geotiff import write_geotiff
    from kbr_grid.regridding.targets import Target

    options = Options.of(given(flags, ["variables"]) | method_arguments(flags))
    job = Downscaling(Target.of(flags.like, flags.resolution), options, keep=True)
    call = {"like": flags.like and Path(flags.like).name, "resolution": flags.resolution, **options.call}

    def find_grids(opened: xr.Dataset, flags: Namespace) -> Grids:
        lazy = opened.chunk()  # Chunking keeps 2-D positions from being read just to learn their dims.
        return {name: layout_of(lazy, name, flags).dims for name in job.selection(lazy)}

    def notes(ds: xr.Dataset, result: xr.Dataset) -> list[str]:
        if flags.covariates or flags.covariates_file or flags.realizations:
            return []
        return ["hint: without --covariates, such as elevation, the result is smooth and has no new detail."]

    writers = dict.fromkeys((".tif", ".tiff"), write_geotiff)
    return each_gridded(flags, lambda ds: job(ds, call), writers=writers, notes=notes, find_grids=find_grids)
