"""The work of one call of `regrid`: match each variable with the weights of its grid, and add it to the result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from kbr_grid.adapters.along import check_along
from kbr_grid.adapters.gridded import field_report, main_variable
from kbr_grid.adapters.members import check_name_is_free, member_coords
from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.mesh.meshes import Mesh
from kbr_grid.cf.output.on_grid import wrap_on_new_grid
from kbr_grid.cf.output.provenance import Gridded
from kbr_grid.cf.output.vector_labels import label_direction
from kbr_grid.cf.values.fields import checked_object
from kbr_grid.cf.values.masks import Mask
from kbr_grid.core.errors import Argument, InputError, InPython
from kbr_grid.regridding.categories import regrid_categories
from kbr_grid.regridding.covariates import watch_covariates
from kbr_grid.regridding.coverage import coverage_of_source
from kbr_grid.regridding.grids.descriptions import description_of, frame_of
from kbr_grid.regridding.quantities import regrid_quantity
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.results import Results, assemble_regridded
from kbr_grid.regridding.schemes import FOR_CATEGORIES, Scheme, check_arguments
from kbr_grid.regridding.selection import select_variables, with_terms_as_data
from kbr_grid.regridding.sources import Source, sources_of
from kbr_grid.regridding.target_masks import mask_for_target, resolved_on_target
from kbr_grid.regridding.targets import Target
from kbr_grid.regridding.vectors.pairs import Component, regrid_pairs

Reports = dict[Hashable, xr.Dataset]
Match = Callable[[list[Source]], list[tuple[Source, Remapping, Mask]]]
"""A function that gives each source its weights, and the mask on the target if there is one."""

# A batch caches the weights of this many sets of grids. Swaths have a new grid in every file.
MAX_CACHED_GRIDS = 4
# Beyond this many target cells, weights that can be made tile by tile are not held in memory for a batch.
MAX_CACHED_CELLS = 2**23


def grid_key(frame: Frame) -> tuple[object, ...]:
    """Return the key that the frames of one object's variables share if they lie on the same grid."""
    return frame.layout.dims, frame.layout.positions, frame.mapping


def new_remappings(frames: Sequence[Frame], target: Target, options: Options, scheme: Scheme) -> list[Remapping]:
    """Build the weights from each grid to one target. A target given as a resolution is derived from the first."""
    frame = target.frame(frames[0], options, scheme)
    return [
        Remapping.of(
            source,
            frame,
            scheme,
            as_they_stand=options.geometry == "plane",
            is_own=target.steps is not None and source.layout.kind == frames[0].layout.kind,
        )
        for source in frames
    ]


def detach(remapping: Remapping) -> Remapping:
    """Return a copy of the remapping that holds no reference to the objects and files that it was made from."""
    source = frame_of(description_of(remapping.source), "the source", is_source=True)
    target = frame_of(description_of(remapping.target, remapping.mapping), remapping.target.label, is_source=False)
    return replace(remapping, source=source, target=target)


class ToTarget:
    """A `Match` that builds the weights to one target on demand. With `keep`, they are cached for later objects."""

    def __init__(self, target: Target, options: Options, scheme: Scheme, keep: bool = False) -> None:
        self.target = target
        self.options = options
        self.scheme = scheme
        self.keep = keep
        self._kept: list[tuple[list[xr.Dataset], list[Remapping]]] = []

    def remappings(self, frames: Sequence[Frame]) -> list[Remapping]:
        if not self.keep:
            return new_remappings(frames, self.target, self.options, self.scheme)
        grids = [description_of(frame) for frame in frames]
        for cached_grids, remappings in self._kept:
            if len(cached_grids) == len(grids) and all(map(xr.Dataset.identical, cached_grids, grids)):
                return remappings
        remappings = [
            replace(remapping, source=frame_of(grid, remapping.source.label, is_source=True))
            for remapping, grid in zip(
                new_remappings(frames, self.target, self.options, self.scheme), grids, strict=True
            )
        ]
        remappings = [
            remapping.with_all_weights() if np.prod(remapping.plan.shape) <= MAX_CACHED_CELLS else remapping
            for remapping in remappings
        ]
        self._kept = [(grids, remappings), *self._kept[: MAX_CACHED_GRIDS - 1]]
        return remappings

    def __call__(self, sources: list[Source]) -> list[tuple[Source, Remapping, Mask]]:
        frames: dict[tuple[object, ...], Frame] = {}
        for source in sources:
            frames.setdefault(grid_key(source.frame), source.frame)
        remappings = dict(zip(frames, self.remappings(list(frames.values())), strict=True))
        matched = []
        for source in sources:
            remapping = remappings[grid_key(source.frame)]
            matched.append((source, remapping, mask_for_target(self.options.mask, source, remapping.target)))
        return matched


def _match_laziness(source: Source, remapping: Remapping) -> Source:
    """Make the source lazy if the target is, so that the result is lazy too."""
    field = source.field
    if not remapping.chunks or field.variable.chunks:
        return source
    inside = None if field.inside is None else field.inside.chunk()
    return replace(source, field=replace(field, variable=field.variable.chunk(), inside=inside))


def _add_variable(
    results: Results,
    source: Source,
    remapping: Remapping,
    mask: Mask,
    circular: float | None,
    component: Component | None,
) -> None:
    """Add one variable on the target. If it is a `component` of a vector, it has been regridded with the other."""
    source = source if component is None else component.source
    shape = remapping.template(source.frame, source.field.variable)
    inside = resolved_on_target(mask, source.misfit, source.frame.obj, remapping.target, shape)
    wanted = None if inside is None else inside.data
    if remapping.scheme in FOR_CATEGORIES and component is None:
        results.add(source, regrid_categories(source, remapping, shape, wanted), remapping)
        return

    def masked(data: Any) -> Any:
        return data if wanted is None else np.where(wanted, data, data.dtype.type(np.nan))

    result = component.result if component else regrid_quantity(source, remapping, shape, circular, wanted is not None)
    result = result.map(lambda _, data: masked(data))
    estimate = wrap_on_new_grid(source.field.variable, shape.dims, result.estimate)
    if component and component.along_grid is not None:
        label_direction(estimate, component.number, component.along_grid)
    results.add(source, estimate, remapping)
    if isinstance(source.frame.obj, xr.Dataset):
        for layer, data in result.ancillaries:
            results.add_ancillary(source, layer, data)
    results.variables[source.name] = main_variable(results.variables[source.name], result)
    if source.options.coverage:
        results.add_coverage(source, coverage_of_source(source, remapping, inside))
    if result.report:
        results.reports[source.name] = field_report(source.frame.obj, source.field, source.options, result.report)


def regrid_fields(
    obj: Gridded, options: Options, scheme: Scheme, match: Match, call: Mapping[str, object], known: Mesh | None = None
) -> tuple[Gridded, Reports]:
    """Regrid `obj`, and also return the report on each variable that was filled. If lazy, they share one graph.

    `known` is the mesh of data that hold no positions.
    """
    checked_object(obj)
    check_arguments(scheme, options)
    check_name_is_free(obj, options.settings.realizations)
    if (options.settings.standard_error or options.coverage) and isinstance(obj, xr.DataArray):
        raise InputError(
            Argument("coverage" if options.coverage else "standard_error", True),
            " adds a second variable, so it needs a Dataset.",
            InPython(" Call .to_dataset() first."),
        )
    obj, terms = with_terms_as_data(obj)
    categories = scheme in FOR_CATEGORIES
    selection = select_variables(obj, options, categories, known)
    if terms:
        selection |= select_variables(obj, replace(options, variables=terms), categories, known)
    sources = sources_of(obj, selection, options, categories)
    fields = [source.field for source in sources]
    check_along(fields, options.along)
    circular = {} if categories else options.circular_of(fields)
    matched = [(_match_laziness(source, remapping), remapping, mask) for source, remapping, mask in match(sources)]
    matched = [(watch_covariates(source, remapping.target), remapping, mask) for source, remapping, mask in matched]
    components = regrid_pairs(obj, matched, circular, options)
    results = Results(list(selection))
    for source, remapping, mask in matched:
        _add_variable(results, source, remapping, mask, circular.get(source.name), components.get(source.name))
    call = {**call, "coverage": options.coverage}
    result, reports = assemble_regridded(obj, results, matched[0][1], options, call)
    if options.settings.realizations:
        result = result.assign_coords(member_coords(options.settings.realizations))
    return cast(Gridded, result.set_coords(terms) if terms else result), reports
