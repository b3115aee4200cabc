"""Converting a labelled field to its `Problem`, and labelling its `Result`. Every route on a grid uses this module."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from kbr_grid.adapters.along import steps_of
from kbr_grid.adapters.angles import tidy_of
from kbr_grid.adapters.auxiliary import build_auxiliary_arrays, covariates_of
from kbr_grid.adapters.members import as_members, check_members_fit, draws_for, repeat_for_members
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.progress import progress_bar
from kbr_grid.adapters.reports import labelled_report
from kbr_grid.adapters.unused_covariates import watch_covariates
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.output import provenance
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.signs import is_signed
from kbr_grid.pipeline.circle import Circle
from kbr_grid.pipeline.members import Draws
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import MEMBERS, Layer, Result


def field_problem(obj: xr.Dataset | xr.DataArray, field: Field, options: Options, circle: Circle | None) -> Problem:
    """Return the problem of a field that is already degraded. `obj` holds the variables that the options name."""
    count = options.settings.realizations
    check_members_fit(field.variable, count, field.variable.dtype)
    slices = {dim: field.variable.sizes[dim] for dim in field.slice_dims}
    values, domain = tidy_of(field, circle)
    return Problem(
        values,
        field.layout.grid,
        domain,
        steps=steps_of(obj, field, options.along),
        circle=circle,
        label=field.label,
        signed=is_signed(field.variable, field.name),
        draws=draws_for(field.name, slices, obj.coords.variables) if count else Draws(),
        **build_auxiliary_arrays(obj, field, values, options.covariates, options.sample_error),
    )


def solve_with_bar(problem: Problem, options: Options, label: str | None = None) -> Result:
    """Solve a problem, with a progress bar for work in memory if the options want one."""
    from kbr_grid.pipeline.solve import solve

    with progress_bar(label or problem.label, options.progress if problem.chunks is None else False) as progress:
        result = solve(problem, options.settings, progress)
    return watch_covariates(result, problem, options.covariates) if problem.covariates else result


def restore_layer(field: Field, options: Options, layer: Layer, tidy: Any) -> Any:
    """Return one layer of a field's result in the user's own order."""
    if layer.kind == "flag":
        return field.restore_flags(tidy)
    if layer is MEMBERS:
        field = replace(field, variable=repeat_for_members(field.variable, len(tidy)))
    return field.restore(tidy, keep_samples=layer.kind == "value" and not options.settings.denoise)


def ancillary_variables(estimate: xr.Variable, name: Hashable, result: Result) -> dict[Hashable, xr.Variable]:
    """Return the variables for the layers beside an estimate, and link them to it. They are in the user's order."""
    return dict(provenance.ancillary_of(layer, estimate, name, data) for layer, data in result.ancillaries)


def main_variable(estimate: xr.Variable, result: Result) -> xr.Variable:
    """Return the variable that the user gets: the members if there are any, and otherwise the estimate."""
    return as_members(estimate, result.layers[MEMBERS]) if MEMBERS in result.layers else estimate


def field_report(
    obj: xr.Dataset | xr.DataArray, field: Field, options: Options, report: Mapping[str, Any]
) -> dict[str, xr.Variable]:
    """Return entries of a field's report as variables over its slice dims."""
    covariates = covariates_of(field, options.covariates, obj)
    units = text(field.variable, "units")
    return labelled_report(report, covariates, field.slice_dims, field.layout, units, options.settings.transform)
