"""The summary's pointers to --mask and --along, where a result would likely be better with them."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Hashable, Mapping

import xarray as xr

from kbr_grid.cf.labels.attributes import is_time
from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.cli.inputs import CHUNK_CELLS, Grids, uses_paper
from kbr_grid.cli.messages import as_flag, say_if_new
from kbr_grid.core.errors import Argument
from kbr_grid.io.series.steps import START_ATTRIBUTE, is_dates


def is_observed(options: Namespace) -> bool:
    """Whether the mask is the cells that hold a sample in any slice."""
    return options.mask == "observed" and not options.mask_file


def slices_of(field: xr.DataArray, horizontal: tuple[Hashable, ...]) -> int:
    return math.prod(size for dim, size in field.sizes.items() if dim not in horizontal)


def only_observed_is_given(options: Namespace) -> bool:
    """Whether one slice would come back as it went in, since its own samples are all that the mask lets be filled."""
    return options.command == "fill" and not (options.denoise or options.noise or options.frac or options.robust)


def never_seen(opened: xr.Dataset, ds: xr.Dataset, grids: Grids, options: Namespace) -> dict[Hashable, xr.Variable]:
    """For each variable that may have any, the cells that are empty in every slice. `ds` is `opened` in chunks.

    They are lazy, and share the reading with the result. A first slice without gaps shows that there are none.
    """
    never: dict[Hashable, xr.Variable] = {}
    for name, horizontal in () if options.mask or options.mask_file else grids.items():
        variable = ds.variables[name]
        if variable.dtype.kind not in "fiu":
            continue
        slice_dims = [dim for dim in variable.dims if dim not in horizontal]
        first = opened.variables[name].isel(dict.fromkeys(slice_dims, slice(1)))
        if first.size <= CHUNK_CELLS < variable.size and not gaps_as_nan(first, name).isnull().any():
            continue
        never[name] = gaps_as_nan(variable, name).isnull().all(slice_dims)
    return never


def counted(never: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    return {name: cells.sum() for name, cells in never.items()}


def _filled(reports: Mapping[Hashable, xr.Dataset]) -> list[Hashable]:
    return [name for name, report in reports.items() if "filled" in report and report["filled"].any()]


def say_mask(
    ds: xr.Dataset,
    grids: Grids,
    reports: Mapping[Hashable, xr.Dataset],
    never: Mapping[Hashable, xr.Variable],
    options: Namespace,
) -> None:
    """Where some cells never have a value they may be land, and have just been filled with sea."""
    if is_observed(options) and only_observed_is_given(options):
        if single := [name for name in grids if slices_of(ds[name], grids[name]) == 1]:
            say_if_new(
                "mask",
                f"  {single[0]}: it has one slice, so --mask observed is its own samples, and leaves every gap empty. "
                "Give all the files of the series at once, or name a mask.",
            )
        return
    name = next((name for name in _filled(reports) if name in never and never[name].any()), None)
    if name is None:
        return
    if slices_of(ds[name], grids[name]) == 1:
        hint = (
            "every gap counted, land too if there is any. Spare it with --mask NAME; with several slices or files, "
            '--mask observed (mask="observed" in Python) spares the cells that are empty in all.'
        )
    else:
        hint = (
            f"{int(never[name].sum()):,} cells are empty in every slice of the input. If they are land or lie outside "
            'the field, leave them empty with --mask observed (mask="observed" in Python) or --mask NAME.'
        )
    say_if_new("mask", f"  {name}: {hint}")


def say_along_for_stations(reports: Mapping[Hashable, xr.Dataset], options: Namespace) -> None:
    """Point to --along if some stations are missing at some times."""
    for report in () if options.along is not None else reports.values():
        samples = report["samples"]
        for dim in samples.dims:
            if is_time(dim, report.variables.get(dim)) and (samples.min([dim]) < samples.max([dim])).any():
                flag = as_flag(Argument("along", str(dim)))
                method = " It needs --method auto." if uses_paper(options) else ""
                say_if_new(
                    "along", f"  Some stations are missing at some times. With {flag} their other times help.{method}"
                )
                return


def say_along(
    ds: xr.Dataset, grids: Grids, reports: Mapping[Hashable, xr.Dataset], options: Namespace, has_others: bool
) -> None:
    """Point to --along if gaps were filled in a series, in this file or with the other files of the batch."""
    if options.along is not None:
        return
    for name in (name for name in _filled(reports) if name in grids):
        field = ds[name]
        times = [dim for dim in field.dims if dim not in grids[name] and is_time(dim, ds.variables.get(dim))]
        times = [dim for dim in times if field.sizes[dim] > 1 or has_others]
        if has_others:
            dates = [key for key, held in ds.variables.items() if held.ndim < 2 and is_dates(held)]
            times += sorted(dates, key=lambda key: key != "time")
            times += ["time"] if START_ATTRIBUTE in ds.attrs else []
        if times:
            flag = as_flag(Argument("along", str(times[0])))
            method = " It needs --method auto." if uses_paper(options) else ""
            say_if_new(
                "along",
                f"  Each step was filled from its own samples. With {flag} the other steps help, which is "
                f"usually better under clouds.{method}",
            )
            return
