"""The pairs of components among the variables of one call, filled together and put on the target's axes.

Regridding is linear, so staggered components need no common grid. Each is taken as a vector of its own, whose other
component is 0, and the two vectors are added on the target.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.adapters.degrade import degrade_field
from kbr_grid.adapters.members import members_template
from kbr_grid.adapters.options import Options
from kbr_grid.adapters.vectors import VectorField, select_pairs
from kbr_grid.cf.grid.vector_frames import angle_to_components, frame_axis_angle
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.vectors import VectorPair, parse_component, read_stated_frame, scalars_unless_named
from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.pipeline.result import ESTIMATE, MEMBERS, Layer, Result
from kbr_grid.regridding.categories import regrid_categories
from kbr_grid.regridding.filling import filled_source
from kbr_grid.regridding.quantities import checked_field, operators_of, restorer_of
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.schemes import FOR_CATEGORIES
from kbr_grid.regridding.sources import Source
from kbr_grid.regridding.vectors.filling import fill_components
from kbr_grid.regridding.vectors.rotation import Regrid, Rotation
from kbr_grid.remap.apply.values import area_mean

Matched = tuple[Source, Remapping, Mask]
"""A variable with its weights, and the mask on the target if there is one."""


class Component(NamedTuple):
    """One component on the target. `source` is the variable as it was aligned with the other component."""

    source: Source
    result: Result
    number: int
    along_grid: bool | None
    """The frame for its labels, or None if they stay as they are."""


def _with_variable(source: Source, variable: xr.Variable) -> Source:
    return replace(source, field=replace(source.field, variable=variable))


def _align_slices(pair: VectorPair, first: Source, second: Source) -> list[Source]:
    """Give the second component's slices the order of the first's, and make both lazy if either is."""
    wanted, field = first.field.slice_dims, second.field
    if set(wanted) != set(field.slice_dims):
        raise InputError(
            f'Besides its grid, "{pair.x}" has {quoted(wanted) or "no dims"}, and "{pair.y}" has '
            f"{quoted(field.slice_dims) or 'no dims'}. Select the same steps and levels of both, or pass ",
            Argument("vectors", False),
            ".",
        )
    order = iter(wanted)
    dims = [dim if dim in field.layout.dims else next(order) for dim in field.variable.dims]
    inside = None if field.inside is None else field.inside.transpose(*dims)
    sources = [first, replace(second, field=replace(field, variable=field.variable.transpose(*dims), inside=inside))]
    if first.field.variable.chunks or field.variable.chunks:
        return [_with_variable(source, source.field.variable.chunk()) for source in sources]
    return sources


def _share_cells(sources: Sequence[Source]) -> bool:
    return len({(source.field.layout.dims, source.field.layout.positions) for source in sources}) == 1


def _combine(
    sources: Sequence[Source],
    rotations: Sequence[Rotation],
    operators: Sequence[Regrid],
    parts: Sequence[Any],
    kind: str,
) -> tuple[Any, Any]:
    """Regrid both components' values or errors, each through its own grid's rotation and operator."""
    x, y = parts
    if not any(rotation.turns or (rotation.has_caps and kind == "value") for rotation in rotations):
        return operators[0](x), operators[1](y)
    regrid = Rotation.regrid_values if kind == "value" else Rotation.regrid_errors
    if _share_cells(sources):
        return regrid(rotations[0], x, y, operators[0])
    of_x, of_y = regrid(rotations[0], x, 0 * x, operators[0]), regrid(rotations[1], 0 * y, y, operators[1])
    add = np.add if kind == "value" else np.hypot
    return add(of_x[0], of_y[0]), add(of_x[1], of_y[1])


def _fill(pair: VectorPair, sources: list[Source]) -> tuple[list[Source], Sequence[Result]]:
    """Degrade and fill both components. Staggered ones are filled alone, each on its own grid."""
    first, second = sources
    obj, options = first.frame.obj, first.options
    assert isinstance(obj, xr.Dataset)
    if not _share_cells(sources):
        sources = [replace(one, field=degrade_field(one.field, options.degradation, options.along)) for one in sources]
        return sources, [
            filled_source(one.frame.obj, one.field, one.options.with_settings(max_distance=None), None)
            for one in sources
        ]
    vector = VectorField.of(obj, pair, first.field, second.field).degrade(options)
    angle = angle_to_components(first.field.layout, pair, frame_axis_angle(first.frame))
    sources = [replace(source, field=field) for source, field in zip(sources, vector.fields, strict=True)]
    return sources, fill_components(obj, vector, options, angle)


def _regrid_quantities(
    pair: VectorPair, sources: list[Source], rotations: Sequence[Rotation], has_target_mask: bool
) -> tuple[list[Source], list[Result]]:
    remappings = [rotation.remapping for rotation in rotations]
    sources = [
        replace(source, field=checked_field(source, remapping, has_target_mask))
        for source, remapping in zip(sources, remappings, strict=True)
    ]
    sources, filled = _fill(pair, sources)
    shapes = [remappings[k].template(sources[k].frame, sources[k].field.variable) for k in (0, 1)]
    restorers = list(map(restorer_of, sources, remappings, shapes))
    bounds = sources[0].options.settings.bounds
    layers: list[dict[Layer, Any]] = [{}, {}]
    for layer, tidy in filled[0].layers.items():
        parts = [result.layers[layer] for result in filled]
        likes = [members_template(shape, len(tidy)) if layer is MEMBERS else shape for shape in shapes]
        if layer.kind == "flag":
            parts = [remappings[k].apply(parts[k].astype(np.float32), area_mean, shapes[k]) for k in (0, 1)]
        else:
            operators = [operators_of(sources[k], remappings[k], likes[k], True)[layer.kind == "error"] for k in (0, 1)]
            parts = list(_combine(sources, rotations, operators, parts, layer.kind))
        for k, part in enumerate(parts):
            is_bounded = layer.kind == "value" and bounds != (None, None)
            layers[k][layer] = restorers[k](part.clip(*bounds) if is_bounded else part, likes[k])
    return sources, [Result(layers[k], filled[k].report) for k in (0, 1)]


def _copy_nearest(source: Source, remapping: Remapping, tidy: Any) -> Any:
    """Regrid a tidy array on the source's cells by the nearest scheme."""
    variable = source.field.variable
    source = _with_variable(source, xr.Variable(variable.dims, source.field.layout.restore_data(tidy, variable)))
    shape = remapping.template(source.frame, variable)
    return remapping.target.layout.tidy(regrid_categories(source, remapping, shape, None))


def _regrid_nearest(sources: list[Source], rotations: Sequence[Rotation]) -> tuple[list[Source], list[Result]]:
    sources = [_with_variable(source, gaps_as_nan(source.field.variable, source.name)) for source in sources]
    operators = [partial(_copy_nearest, sources[k], rotations[k].remapping) for k in (0, 1)]
    parts = [source.field.layout.tidy(source.field.variable) for source in sources]
    results = []
    for source, rotation, part in zip(
        sources, rotations, _combine(sources, rotations, operators, parts, "value"), strict=True
    ):
        remapping, variable = rotation.remapping, source.field.variable
        shape = remapping.template(source.frame, variable)
        results.append(Result({ESTIMATE: remapping.target.layout.restore_data(part.astype(variable.dtype), shape)}, {}))
    return sources, results


def _find_rotations(pair: VectorPair, sources: Sequence[Source], remappings: Sequence[Remapping]) -> list[Rotation]:
    rotation = Rotation.of(sources[0], remappings[0], pair)
    if rotation.turns and remappings[0].scheme == "majority":
        raise InputError(
            f"The components {pair.label} have to be rotated, and ",
            Argument("scheme", "majority"),
            " is for classes. Use another scheme for them, or pass ",
            Argument("vectors", False),
            ".",
        )
    if _share_cells(sources):
        return [rotation, rotation]
    # An assumed frame has had its warning by now.
    return [rotation, Rotation.of(sources[1], remappings[1], replace(pair, stated=True))]


def _regrid_pair(pair: VectorPair, first: Matched, second: Matched) -> list[Component]:
    """Regrid one pair. The list is empty if its components are left to be regridded as scalars."""
    rotations = []
    with scalars_unless_named(pair.names, pair.named):
        sources = _align_slices(pair, first[0], second[0])
        rotations = _find_rotations(pair, sources, (first[1], second[1]))
    copies_values = first[1].scheme in FOR_CATEGORIES
    if not rotations or (copies_values and not rotations[0].turns):
        return []
    if copies_values:
        sources, results = _regrid_nearest(sources, rotations)
    else:
        sources, results = _regrid_quantities(pair, sources, rotations, first[2] is not None)
    return [Component(sources[k], results[k], k, rotations[0].along_grid) for k in (0, 1)]


def warn_of_lone_component(source: Source, remapping: Remapping) -> None:
    """Warn of a component along the source's axes that cannot be rotated, because it comes without the other."""
    variable = source.field.variable
    if parse_component(variable) is None or not read_stated_frame(variable):
        return
    if Rotation.of(source, remapping, VectorPair(source.name, source.name, along_grid=True)).turns:
        warning = InputWarning(
            f"The values of {source.field.label} are a component along the source grid's axes, and are not rotated to "
            "the target's, since that takes both components. Regrid a Dataset with both, or pass ",
            Argument("vectors", False),
            " to say that this is meant.",
        )
        warnings.warn(warning, stacklevel=2)


def regrid_pairs(
    obj: xr.Dataset | xr.DataArray, matched: Sequence[Matched], periods: Mapping[Any, float | None], options: Options
) -> dict[Hashable, Component]:
    """Regrid every pair among the variables, and return its components by name."""
    by_name = {entry[0].name: entry for entry in matched}
    pairs = select_pairs(obj, {name: periods.get(name) for name in by_name}, options)
    if options.vectors is None:
        for name in by_name.keys() - {name for pair in pairs for name in pair.names}:
            warn_of_lone_component(*by_name[name][:2])
    components = (one for pair in pairs for one in _regrid_pair(pair, by_name[pair.x], by_name[pair.y]))
    return {component.source.name: component for component in components}
