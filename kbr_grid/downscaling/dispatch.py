"""One call of `downscale`: each variable onto the target's grid, and into a labelled result."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from kbr_grid.adapters.auxiliary import named_variables
from kbr_grid.adapters.members import (
    as_members,
    check_members_fit,
    check_name_is_free,
    draws_for,
    member_coords,
    members_template,
)
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.reports import labelled_report
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.cell_methods import is_sum_over_area
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.output.on_grid import template, wrap_on_new_grid
from kbr_grid.cf.output.provenance import Gridded, with_history
from kbr_grid.cf.values.coasts import watch_coasts
from kbr_grid.cf.values.directions import stated_period
from kbr_grid.cf.values.fields import checked_object
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.signs import is_signed
from kbr_grid.core.errors import Argument, InputError, InPython
from kbr_grid.downscaling.covariates import list_on_target, tidy_covariates
from kbr_grid.downscaling.refinement import refine
from kbr_grid.downscaling.slices import REPORT_ENTRIES, Downscaler
from kbr_grid.downscaling.stacks import Stack, draw_stack, estimate_stack, slice_chunks
from kbr_grid.downscaling.vectors import turn_to_shared_frame
from kbr_grid.methods.downscaling.model import Refinement
from kbr_grid.pipeline.result import STANDARD_ERROR
from kbr_grid.regridding.dispatch import Reports, ToTarget
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.results import Results, assemble_regridded
from kbr_grid.regridding.selection import Selection, select_variables
from kbr_grid.regridding.sources import Source, sources_of
from kbr_grid.regridding.target_masks import resolved_on_target
from kbr_grid.regridding.targets import Target
from kbr_grid.regridding.totals import watch_totals
from kbr_grid.remap.operator import Window

_ERROR = replace(
    STANDARD_ERROR,
    regridded_comment="of the detail below the source's cells and of its filled gaps; its own values count as exact",
)
_REGRID = InPython(".kbr.regrid()", "kbr-grid regrid")
_NEEDS_A_GRID = (
    "Downscaling needs a target with rows and columns, and this is a mesh or a list of points. Use ",
    _REGRID,
    ".",
)


def _select(obj: Gridded, options: Options, covariates: object) -> Selection:
    """Choose the variables. A coarse copy of a covariate is left out, unless it is asked for or is all there is."""
    selection = select_variables(obj, options, categories=False)
    if any(mesh is not None for mesh in selection.values()):
        raise InputError(
            "Downscaling needs a source with rows and columns, and this is a mesh. Put it on a grid of about its own "
            "resolution first, by ",
            _REGRID,
            " with ",
            Argument("scheme", "conservative"),
            ".",
        )
    copies = named_variables(obj, covariates, None) if options.variables is None else []
    return {name: None for name in selection if name not in copies} or selection


def _check_supported(source: Source, remapping: Remapping) -> None:
    if isinstance(remapping.target, MeshFrame):
        raise InputError(*_NEEDS_A_GRID)
    if stated_period(source.field.variable):
        raise InputError(
            f"{source.field.label} is a direction, which has no mean over a cell to keep. Downscale the components of "
            "its vector, or leave it out with ",
            Argument("variables"),
            ".",
        )


def _template(source: Source, remapping: Remapping) -> xr.Variable:
    """Return the result's dims and chunks. A lazy one has as many slices in a chunk as one task makes."""
    shape = remapping.template(source.frame, source.field.variable)
    if not shape.chunks:
        return shape
    dims = source.field.slice_dims
    given = [source.field.variable.chunksizes[dim] for dim in dims]
    leading = dict(zip(dims, slice_chunks(given, math.prod(remapping.plan.shape)), strict=True))
    return template(shape.sizes, {**shape.chunksizes, **leading})


class Downscaling:
    """Downscales objects to one target. With `keep`, later objects on the same grids share the overlaps."""

    def __init__(self, target: Target, options: Options, keep: bool = False) -> None:
        self.covariates = options.covariates
        # To the code that is shared with `regrid`, covariates would lie on the source's grid.
        self.options = replace(options, covariates=None)
        self._match = ToTarget(target, self.options, "conservative", keep)
        self._latest: tuple[Remapping, Window, Refinement] | None = None

    def selection(self, obj: Gridded) -> Selection:
        """Return the variables that are downscaled."""
        return _select(obj, self.options, self.covariates)

    def _downscaler(self, source: Source, remapping: Remapping, labels: list[str], is_total: bool) -> Downscaler:
        if self._latest is None or self._latest[0] is not remapping:
            self._latest = (remapping, *refine(remapping))
        field = source.field
        assert remapping.areas is not None
        return Downscaler(
            field.layout.grid,
            *self._latest[1:],
            settings=replace(self.options.settings, signed=is_signed(field.variable, field.name)),
            label=field.label,
            covariate_labels=labels,
            source_area=np.multiply(*remapping.areas.source) if is_total else None,
        )

    def _add(self, results: Results, source: Source, remapping: Remapping, mask: Mask) -> dict[str, xr.Variable]:
        """Add one variable and its standard error to the results, and return its report."""
        _check_supported(source, remapping)
        settings, field, target = self.options.settings, source.field, remapping.target
        covariates = list_on_target(self.covariates, source.frame, target)
        if not field.variable.chunks and (
            remapping.chunks or any(getattr(c.given, "chunks", None) for c in covariates)
        ):
            field = replace(field, variable=field.variable.chunk())
            source = replace(source, field=field)
        is_total = is_sum_over_area(field.variable, source.horizontal_names)
        work = self._downscaler(source, remapping, [covariate.label for covariate in covariates], is_total)
        shape = _template(source, remapping)
        check_members_fit(shape, settings.realizations, field.variable.dtype)
        inside = resolved_on_target(mask, source.misfit, source.frame.obj, target, shape)
        if inside is None:
            field = watch_totals(field) if is_total else watch_coasts(field, source.options.coast_warnings)
        slices = {dim: field.variable.sizes[dim] for dim in field.slice_dims}
        keys = np.zeros((1,) * len(slices), np.int64)
        if settings.realizations:
            draws = draws_for(field.name, slices, source.frame.obj.coords.variables)
            keys = draws.keys(settings.seed, tuple(slices.values()))
        stack = Stack(
            field.layout.tidy(field.variable),
            None if field.inside is None else field.layout.tidy(field.inside),
            None if inside is None else target.layout.tidy(inside),
            keys[..., None, None],
            tidy_covariates(covariates, source.frame, target, shape),
        )

        def restore(tidy: Any, like: xr.Variable = shape) -> Any:
            return target.layout.restore_data(tidy, like)

        estimate, table = shape.data, None
        if settings.standard_error or not settings.realizations:
            layers, table = estimate_stack(work, stack)
            estimate = restore(layers[0])
        results.add(source, wrap_on_new_grid(field.variable, shape.dims, estimate), remapping)
        if settings.standard_error:
            results.add_ancillary(source, _ERROR, restore(layers[1]))
        if count := settings.realizations:
            members = restore(draw_stack(work, stack, count), members_template(shape, count))
            results.variables[source.name] = as_members(results.variables[source.name], members)
        if table is None:
            return {}
        names = [*REPORT_ENTRIES, *(f"covariate_effect_{k}" for k in range(len(covariates)))]
        entries = {name: table[..., k] for k, name in enumerate(names)}
        units = text(field.variable, "units")
        return labelled_report(entries, covariates, field.slice_dims, field.layout, units, settings.transform)

    def __call__(self, obj: Gridded, call: Mapping[str, object]) -> tuple[Gridded, Reports]:
        """Return `obj` on the target, and a report on each variable. `call` holds the arguments for the history."""
        checked_object(obj)
        options = self.options
        check_name_is_free(obj, options.settings.realizations)
        if options.settings.standard_error and isinstance(obj, xr.DataArray):
            raise InputError(
                Argument("standard_error", True),
                " adds a second variable, so it needs a Dataset.",
                InPython(" Call .to_dataset() first."),
            )
        selection = self.selection(obj)
        sources = sources_of(obj, selection, options, categories=False)
        try:
            matched = self._match(sources)
        except InputError as error:
            if Argument("scheme", "conservative") in error.arguments:  # It has refused a list of points.
                raise InputError(*_NEEDS_A_GRID) from None
            raise
        matched, rotations = turn_to_shared_frame(obj, matched, options)
        results = Results(list(selection))
        reports: dict[Hashable, xr.Dataset] = {
            source.name: xr.Dataset(self._add(results, source, remapping, mask)) for source, remapping, mask in matched
        }
        for rotation in rotations:
            rotation.turn_onto_target(results.variables)
        result = assemble_regridded(obj, results, matched[0][1], replace(options, record=False), call)[0]
        result = result.assign_coords(member_coords(options.settings.realizations))
        if options.record:
            result.attrs = with_history(result.attrs, "downscale", call)
        return cast(Gridded, result), reports
