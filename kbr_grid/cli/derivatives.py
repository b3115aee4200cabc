"""Define the flags of `kbr-grid derivatives`, and run it."""

from __future__ import annotations

import argparse
from argparse import Namespace
from collections.abc import Iterator

import xarray as xr

from kbr_grid.api.derivatives import derivatives as derivatives_of
from kbr_grid.cli.flag_values import VECTORS, many

SUMMARY = "Compute gradients, vorticity and divergence of fields without gaps."
EXAMPLES = [
    "kbr-grid derivatives filled.nc -o fronts.nc --var sst",
    "kbr-grid derivatives 'winds/*.nc' -o vorticity/ --vectors u10,v10",
]
_FLAGS_OF_A_FILL = ("along", "covariates", "covariates_file", "sample_error", "circular")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the fields and their grid").add_argument
    add("--vectors", **VECTORS)
    add(
        "--mask",
        metavar="NAME",
        help='a variable that is 1 where the field exists, or "observed" for the cells that ever have a value',
    )
    add("--mask-file", metavar="FILE", help="read the mask from this file instead of the input")
    add("--geometry", choices=["plane", "sphere"], help="how distances are measured (default: from the coordinates)")
    add("--dims", nargs=2, metavar=("Y", "X"), help="the two horizontal dims (default: found from the labels)")
    add("--periodic", **many("DIM"), help="dims that wrap around; global longitude always does")
    # The code that all commands share for reading and summarising expects these options to exist.
    parser.set_defaults(**dict.fromkeys(_FLAGS_OF_A_FILL))


def _notes(ds: xr.Dataset, result: xr.Dataset) -> Iterator[str]:
    for name, field in result.data_vars.items():
        if name not in ds.variables:
            units = f", in {field.attrs['units']}" if "units" in field.attrs else ""
            yield f"{name}: {field.attrs['long_name']}{units}"


def derivatives(options: Namespace) -> int:
    from kbr_grid.cli.delivery import each_gridded
    from kbr_grid.cli.inputs import given, method_arguments

    arguments = given(options, ["variables"]) | method_arguments(options)
    arguments.pop("progress", None)
    return each_gridded(options, lambda ds: (derivatives_of(ds, **arguments), {}), notes=_notes)
