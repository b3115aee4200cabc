"""A quantity under the default or the conservative scheme: filled on its own grid, and then regridded."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.angles import on_circle
from kbr_grid.adapters.degrade import degrade_field
from kbr_grid.adapters.members import check_members_fit, members_template
from kbr_grid.cf.labels.cell_methods import is_sum_over_area
from kbr_grid.cf.values.coasts import watch_coasts
from kbr_grid.cf.values.fields import Field
from kbr_grid.core import angles
from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.pipeline.result import MEMBERS, Layer, Result
from kbr_grid.regridding.filling import filled_source
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.sources import Source
from kbr_grid.regridding.totals import Regrid, conservative_operator, linear_operator, watch_totals
from kbr_grid.remap.apply.values import area_mean, resample


def operators_of(source: Source, remapping: Remapping, shape: xr.Variable, is_signed: bool) -> tuple[Regrid, Regrid]:
    """Return the operator for the values and that for their standard error. Components are `is_signed`."""
    if remapping.scheme == "conservative":
        of_values = conservative_operator(source, remapping, shape)
    elif remapping.verbatim:
        of_values = linear_operator(remapping, shape)
    else:
        return _default_operators(source, remapping, shape, is_signed)
    # Negative weights would make errors cancel.
    return of_values, partial(
        remapping.apply, function=area_mean, shape=shape
    ) if remapping.verbatim == "mean" else of_values


def _default_operators(
    source: Source, remapping: Remapping, shape: xr.Variable, is_signed: bool
) -> tuple[Regrid, Regrid]:
    field = source.field
    if is_sum_over_area(field.variable, source.horizontal_names):
        warning = InputWarning(
            f"{field.label} holds the total of each cell, by its labels, and the default scheme does not "
            "add cells up: its values stay totals for cells of the source's size. To keep the sum, pass ",
            Argument("scheme", "conservative"),
            ".",
        )
        warnings.warn(warning, stacklevel=2)
    walled_columns = field.layout.grid.shape[1] if source.options.settings.barrier else None
    weighted = partial(resample, walled_columns=walled_columns)
    return (
        partial(remapping.apply, function=partial(weighted, keep_sign=not is_signed), shape=shape),
        partial(remapping.apply, function=partial(weighted, kind="safe"), shape=shape),
    )


def checked_field(source: Source, remapping: Remapping, has_target_mask: bool) -> Field:
    """Check the source's field, and return it so that it warns if a fill adds to a total or covers the land."""
    settings = source.options.settings
    shape = remapping.template(source.frame, source.field.variable)
    if settings.barrier and source.field.inside is None:
        raise InputError(
            Argument("barrier"),
            " measures distances around the cells outside a mask on the source's grid. Pass one as ",
            Argument("mask"),
            ".",
        )
    check_members_fit(shape, settings.realizations, source.field.variable.dtype)
    if remapping.scheme == "conservative" and is_sum_over_area(source.field.variable, source.horizontal_names):
        return watch_totals(source.field)
    is_limited = has_target_mask or source.options.settings.max_distance is not None
    return source.field if is_limited else watch_coasts(source.field, source.options.coast_warnings)


def _warn_of_identical_members(filled: Result, label: str) -> None:
    counts = filled.report["filled"]
    if not is_lazy(counts) and counts.size and not counts.any():
        warning = InputWarning(
            f"{label[0].upper()}{label[1:]} has no gaps, so its members are all alike: regridding adds no detail. For "
            "equally likely fields on a finer grid, use downscale with ",
            Argument("realizations"),
            ".",
        )
        warnings.warn(warning, stacklevel=2)


def restorer_of(source: Source, remapping: Remapping, shape: xr.Variable) -> Callable[..., Any]:
    """Return the function that applies `max_distance` to a tidy result, and puts it in the order of a template."""
    field, max_distance = source.field, source.options.settings.max_distance
    near = None
    if max_distance is not None:
        near = remapping.near_samples(~np.isnan(field.layout.tidy(field.variable)), max_distance, shape)

    def restore(tidy: Any, like: xr.Variable = shape) -> Any:
        if near is not None:
            tidy = np.where(near, tidy, tidy.dtype.type(np.nan))
        return remapping.target.layout.restore_data(tidy.astype(field.variable.dtype, copy=False), like)

    return restore


def regrid_quantity(
    source: Source, remapping: Remapping, shape: xr.Variable, circular: float | None, has_target_mask: bool = False
) -> Result:
    """Put one variable on the target, in the order of the template `shape`. `circular` is its own period."""
    obj = source.frame.obj
    options = source.options
    settings = options.settings
    field, circle = on_circle(checked_field(source, remapping, has_target_mask), circular)
    field = degrade_field(field, options.degradation, options.along)
    # `max_distance` is about the target's cells, so it is applied to them and not to the source's.
    filled = filled_source(obj, field, options.with_settings(max_distance=None), circle)
    of_estimate, of_errors = operators_of(source, remapping, shape, is_signed=circle is not None)
    if settings.realizations and not settings.denoise:
        _warn_of_identical_members(filled, field.label)
    on_target = restorer_of(replace(source, field=field), remapping, shape)

    def regrid_layer(layer: Layer, tidy: Any) -> Any:
        if layer.kind == "flag":
            return on_target(remapping.apply(tidy.astype(np.float32), area_mean, shape))
        if layer.kind == "error":
            return on_target(of_errors(tidy))
        like, of_values = shape, of_estimate
        if layer is MEMBERS:
            like = members_template(shape, len(tidy))
            of_values, _ = operators_of(source, remapping, like, is_signed=circle is not None)
        if circle is not None:
            cosine, sine = angles.components(tidy, circle.period)
            return on_target(circle.direction(of_values(cosine), of_values(sine), settings.bounds), like)
        values = of_values(tidy)
        return on_target(values if settings.bounds == (None, None) else values.clip(*settings.bounds), like)

    return filled.map(regrid_layer)
