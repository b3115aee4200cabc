"""Fill each field of a Dataset or DataArray, and assemble the labelled result and its reports."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import xarray as xr

from kbr_grid.adapters.along import check_along
from kbr_grid.adapters.angles import on_circle
from kbr_grid.adapters.degrade import degrade_field
from kbr_grid.adapters.gridded import (
    ancillary_variables,
    field_problem,
    field_report,
    main_variable,
    restore_layer,
    solve_with_bar,
)
from kbr_grid.adapters.members import check_name_is_free, member_coords
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.vectors import fill_vector_field, find_vector_fields
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.output import provenance
from kbr_grid.cf.output.provenance import Gridded
from kbr_grid.cf.values.coasts import watch_coasts
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.flags import holds_classes
from kbr_grid.core.errors import Argument, InputError, InputWarning, InPython
from kbr_grid.pipeline.report import LONG_NAMES
from kbr_grid.pipeline.result import Result


def _check_standard_error(obj: xr.Dataset | xr.DataArray, fields: list[Field]) -> None:
    if isinstance(obj, xr.DataArray):
        raise InputError(
            Argument("standard_error", True),
            " adds a second variable, so it needs a Dataset.",
            InPython(f" Call it on .to_dataset({'name=...' if obj.name is None else ''})."),
        )
    names = [field.name for field in fields]
    if both := [name for name in names if f"{name}_standard_error" in names]:
        raise InputError(
            f'"{both[0]}_standard_error" is to be rebuilt, and is also the name for the standard error of "{both[0]}". '
            "Leave it out of ",
            Argument("variables"),
            ", or rename it.",
        )


def _warn_of_classes(obj: xr.Dataset | xr.DataArray, field: Field) -> None:
    if holds_classes(obj.variable if isinstance(obj, xr.DataArray) else obj.variables[field.name]):
        warning = InputWarning(
            f"The values of {field.label} are classes or flags, and an estimate between two of them is neither. "
            "For a variable that is a quantity, delete its flag attributes."
        )
        warnings.warn(warning, stacklevel=2)


def _is_earlier_theta(obj: xr.Dataset | xr.DataArray, name: Hashable | None, long_name: str) -> bool:
    """Tell whether the name for a variable's θ holds a θ from an earlier fill, and not a variable of the user's."""
    wanted = provenance.theta_name(name)
    earlier = obj.variables.get(wanted) if isinstance(obj, xr.Dataset) else obj.coords.variables.get(wanted)
    if earlier is None or wanted in obj.dims:
        return False
    lost_its_attrs = not earlier.attrs and name is not None and wanted in obj.coords
    return lost_its_attrs or text(earlier, "long_name") == long_name


def _check_theta_name(obj: xr.Dataset | xr.DataArray, name: Hashable | None) -> None:
    wanted = provenance.theta_name(name)
    if wanted in obj.dims or wanted in (obj.variables if isinstance(obj, xr.Dataset) else obj.coords):
        raise InputError(
            f'The result records θ as "{wanted}", and that name is in use. '
            f"{'Name the field' if name is None else 'Rename one of the two'} first",
            InPython(", with .rename()"),
            ", or pass ",
            Argument("record", False),
            ".",
        )


def _fill_scalar(obj: Gridded, field: Field, options: Options, circular: float | None) -> Result:
    """Fill one field, and return its result in the user's own order."""
    field, circle = on_circle(field, circular)
    field = degrade_field(field, options.degradation, options.along)
    result = solve_with_bar(field_problem(obj, field, options, circle), options)
    return result.map(partial(restore_layer, field, options))


def fill_fields(
    obj: Gridded, options: Options, whole_report: bool = False
) -> tuple[Gridded, list[tuple[Field, dict[str, xr.Variable]]]]:
    """Return the filled object, and each field with its report. A report holds only θ unless `whole_report`."""
    settings = options.settings
    fields = options.fields(obj)
    check_along(fields, options.along)
    check_name_is_free(obj, settings.realizations)
    circular = options.circular_of(fields)
    if settings.standard_error:
        _check_standard_error(obj, fields)

    results: dict[Hashable, xr.Variable] = {}
    thetas = {}
    stale_thetas = []
    reports = []
    fields = fields if settings.max_distance else [watch_coasts(field, options.coast_warnings) for field in fields]
    components: dict[Hashable, Result] = {}
    for vector in find_vector_fields(obj, fields, circular, options):
        assert isinstance(obj, xr.Dataset)
        components |= fill_vector_field(obj, vector, options)
    for field in fields:
        name = field.name
        _warn_of_classes(obj, field)
        had_theta = _is_earlier_theta(obj, name, LONG_NAMES["theta"])
        if options.record and not had_theta:
            _check_theta_name(obj, name)

        result = components.get(name) or _fill_scalar(obj, field, options, circular[name])
        results[name] = estimate = field.variable.copy(deep=False, data=result.estimate)
        if options.record or had_theta:
            provenance.link_theta(estimate, name, options.record)
        if isinstance(obj, xr.Dataset):
            results |= ancillary_variables(estimate, name, result)
        results[name] = main_variable(estimate, result)

        entries = result.report if whole_report else {"theta": result.report["theta"]}
        report = field_report(obj, field, options, entries)
        reports.append((field, report))
        if options.record:
            thetas[provenance.theta_name(name)] = report["theta"]
        elif had_theta:
            stale_thetas.append(provenance.theta_name(name))
    coords = thetas | member_coords(settings.realizations)
    filled = provenance.assemble_result(obj, results, coords, "fill", options.call, options.record)
    return filled.drop_vars(stale_thetas) if stale_thetas else filled, reports


def report_datasets(
    obj: xr.Dataset | xr.DataArray, reports: list[tuple[Field, dict[str, xr.Variable]]]
) -> dict[Field, xr.Dataset]:
    thetas = {provenance.theta_name(field.name) for field, _ in reports}
    datasets = {}
    for field, report in reports:
        coords = {
            name: coord
            for name, coord in obj.coords.variables.items()
            if set(coord.dims) <= set(field.slice_dims) and name not in thetas and name not in report
        }
        datasets[field] = xr.Dataset(report, coords)
    return datasets


def reports_of(obj: Gridded, options: Options) -> dict[Field, xr.Dataset]:
    """Return each field that `fill` would rebuild, with its report over its slice dims."""
    return report_datasets(obj, fill_fields(obj, replace(options, record=False), whole_report=True)[1])
