"""Suggest --mask and --along in the summary, where a result would probably be better with them."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Hashable, Mapping

import xarray as xr

from kbr_grid.cf.labels.attributes import is_time
from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.cf.values.masks import pooled_dims
from kbr_grid.cli.inputs import CHUNK_CELLS, Grids, layout_of, uses_paper
from kbr_grid.cli.messages import as_flag, say_if_new
from kbr_grid.core.errors import Argument
from kbr_grid.io.series.steps import START_ATTRIBUTE, is_dates


def is_observed(options: Namespace) -> bool:
    """Tell whether the mask is the cells that hold a sample in any slice."""
    return options.mask == "observed" and not options.mask_file


def count_slices(ds: xr.Dataset, name: Hashable, grids: Grids, options: Namespace) -> int:
    """Count the slices of a variable that share one observed mask. Each vertical level has a mask of its own."""
    variable = ds.variables[name]
    if len(grids[name]) == 2:
        dims = pooled_dims(ds, variable, layout_of(ds, name, options), options.along)
    else:
        dims = [dim for dim in variable.dims if dim not in grids[name]]
    return math.prod(variable.sizes[dim] for dim in dims)


def keeps_samples(options: Namespace) -> bool:
    """Tell whether --mask observed would leave a lone slice unchanged, since no option alters its samples."""
    return options.command == "fill" and not (options.denoise or options.noise or options.frac or options.robust)


def never_seen(opened: xr.Dataset, ds: xr.Dataset, grids: Grids, options: Namespace) -> dict[Hashable, xr.Variable]:
    """Find the cells that are empty in every slice, for each variable that may have such cells.

    `ds` is `opened` in chunks. The answer is lazy, so it shares its reading with the result. A variable whose first
    slice has no gaps is left out.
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


def count_cells(never: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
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
    """Suggest a mask if some cells never have a sample: they may be land that was just filled with sea values."""
    if is_observed(options) and keeps_samples(options):
        if single := next((name for name in grids if count_slices(ds, name, grids, options) == 1), None):
            say_if_new(
                "mask",
                f'  hint: "{single}" has only one step, so --mask observed leaves every gap empty. '
                "Give all the files of the series at once, or name a mask variable.",
            )
        return
    name = next((name for name in _filled(reports) if name in never and never[name].any()), None)
    if name is None:
        return
    if count_slices(ds, name, grids, options) == 1:
        hint = (
            f'every gap in "{name}" was filled, including any land. To leave land empty, pass --mask NAME, or give '
            "several steps or files with --mask observed."
        )
    else:
        hint = (
            f'{int(never[name].sum()):,} cells are empty in every slice of "{name}", and were filled too. If they are '
            "land or lie outside the field, leave them empty with --mask observed or --mask NAME."
        )
    say_if_new("mask", f"  hint: {hint}")


def say_along_for_stations(reports: Mapping[Hashable, xr.Dataset], options: Namespace) -> None:
    """Point to --along if some stations are missing at some times."""
    for report in () if options.along is not None else reports.values():
        samples = report["samples"]
        for dim in samples.dims:
            if is_time(dim, report.variables.get(dim)) and (samples.min([dim]) < samples.max([dim])).any():
                flag = as_flag(Argument("along", str(dim)))
                method = " It needs --method auto." if uses_paper(options) else ""
                say_if_new(
                    "along", f"  hint: some stations miss some times. {flag} estimates the missing readings.{method}"
                )
                return


def say_along(
    ds: xr.Dataset, grids: Grids, reports: Mapping[Hashable, xr.Dataset], options: Namespace, has_others: bool
) -> None:
    """Point to --along if gaps were filled in a series, in this file or with the other files of the batch."""
    if options.along is not None or options.command == "downscale":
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
                f"  hint: each step was filled from its own samples only. With {flag} the other steps are used too, "
                f"which is usually more accurate under clouds.{method}",
            )
            return
