"""A quantity under the default or the conservative scheme: filled on its own grid, and then regridded."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.api.degrade import degraded
from kbr_grid.api.rebuilding import rebuild_field
from kbr_grid.api.regrid.remapping import Remapping
from kbr_grid.api.regrid.sources import Source
from kbr_grid.cf.cell_methods import is_sum_over_area
from kbr_grid.cf.directions import period_of
from kbr_grid.cf.fields import Field
from kbr_grid.core import angles
from kbr_grid.core.errors import Argument, InputWarning
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.poles import pole_rows
from kbr_grid.remap.values import area_mean, resample

Regrid = Callable[[Any], Any]
"""From a tidy array of the source to one of the target."""

# A larger lazy stack is read once more to find the range of its angles, or dask would hold all of it until then.
_READ_TWICE = 20_000_000  # cells


class Regridded(NamedTuple):
    """The values and their standard error, both in the result's order, and the report on the fill."""

    estimate: Any
    standard_error: Any
    report: dict[str, Any]


def _with_own_poles(tidy: Any, field: Field, keep_samples: bool) -> Any:
    """The engine's answer, which has one value for a pole, with the field's own cells along that row again."""
    rows = pole_rows(field.layout.grid)
    if not rows:
        return tidy
    nan = tidy.dtype.type(np.nan)
    samples = field.layout.tidy(field.variable)

    def pole(row: int) -> Any:
        own = samples[..., row : row + 1, :].astype(tidy.dtype)
        is_kept = ~np.isnan(own) if keep_samples else np.zeros_like(own, dtype=bool)
        values = np.where(is_kept, own, tidy[..., row : row + 1, :1])
        if field.inside is None:
            return values
        return np.where(field.layout.tidy(field.inside)[..., row : row + 1, :], values, nan)

    last = tidy.shape[-2] - 1
    south = [pole(0)] if 0 in rows else []
    north = [pole(last)] if last in rows and last else []
    return np.concatenate([*south, tidy[..., len(south) : last + 1 - len(north), :], *north], axis=-2)


def _only_placed(tidy: Any, field: Field) -> Any:
    grid = field.layout.grid
    if not grid.curvilinear or np.isfinite(grid.y).all():
        return tidy
    return np.where(np.isfinite(grid.y), tidy, tidy.dtype.type(np.nan))


def _of_totals(mean: Regrid, remapping: Remapping) -> Regrid:
    """For totals in cells: each is shared out among the target's cells by area."""
    areas = remapping.areas
    assert areas is not None
    source = np.multiply(*areas.source)
    per_area = np.divide(1, source, out=np.zeros(source.shape), where=source > 0)
    covered_area = np.multiply(*areas.covered) * np.multiply(*areas.target)

    def totals(tidy: Any) -> Any:
        valid_share = mean((~np.isnan(tidy)).astype(np.float64))
        return (mean(tidy * per_area) * valid_share * covered_area).astype(tidy.dtype)

    return totals


def _of_angles(linear: Regrid, period: float, field: Field) -> Regrid:
    """For angles: as unit vectors, and back into the range of the field's own values."""
    values = field.variable.data
    if is_lazy(values) and values.size > _READ_TWICE:
        from dask.graph_manipulation import clone

        values = clone(values)
    start = angles.range_start(values, period)

    def directions(tidy: Any) -> Any:
        cosine, sine = angles.components(tidy, period)
        return angles.direction(linear(cosine), linear(sine), period, start)

    return directions


def _operators(source: Source, field: Field, remapping: Remapping, shape: xr.Variable) -> tuple[Regrid, Regrid]:
    """How the values are regridded, and how their standard error is."""
    is_total = is_sum_over_area(field.variable, source.horizontal_names)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the fill says so, if the field only looks like a direction
        period = period_of(field.variable, source.options.circular, field.name)
    if remapping.scheme == "conservative":
        values: Regrid = partial(remapping.apply, function=area_mean, shape=shape)
        values = errors = _of_totals(values, remapping) if is_total else values
    else:
        if is_total:
            warning = InputWarning(
                f"{field.label} holds the total of each cell, by its cell_methods, and the default scheme does not "
                "add cells up: its values stay totals for cells of the source's size. To keep the sum, pass ",
                Argument("scheme", "conservative"),
                ".",
            )
            warnings.warn(warning, stacklevel=2)
        walls = partial(
            resample, walled_columns=field.layout.grid.shape[1] if source.options.settings.barrier else None
        )
        values = partial(remapping.apply, function=partial(walls, keep_sign=period is None), shape=shape)
        errors = partial(remapping.apply, function=partial(walls, kind="safe"), shape=shape)
    return values if period is None else _of_angles(values, period, field), errors


def regridded_quantity(source: Source, remapping: Remapping, shape: xr.Variable) -> Regridded:
    """One variable on the target, in the order of the template `shape`."""
    options = source.options
    settings = options.settings
    field = degraded(source.field, options.degradation)
    # `max_distance` is about the target's cells, so it is applied to them and not to the source's.
    rebuilt = rebuild_field(source.frame.obj, field, options.with_settings(max_distance=None))
    values, errors = _operators(source, field, remapping, shape)
    near = None
    if settings.max_distance is not None:
        near = remapping.near_samples(~np.isnan(field.layout.tidy(field.variable)), settings.max_distance, shape)

    def on_target(tidy: Any) -> Any:
        if near is not None:
            tidy = np.where(near, tidy, tidy.dtype.type(np.nan))
        return remapping.target.layout.restore_data(tidy.astype(field.variable.dtype, copy=False), shape)

    estimate = values(_only_placed(_with_own_poles(rebuilt.estimate, field, not settings.denoise), field))
    if settings.bounds != (None, None):
        estimate = estimate.clip(*settings.bounds)
    error = None
    if settings.standard_error:
        error = on_target(errors(_only_placed(_with_own_poles(rebuilt.standard_error, field, False), field)))
    return Regridded(on_target(estimate), error, rebuilt.report)
