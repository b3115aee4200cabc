"""The covariates of `grid`: on the target's cells, and at the stations from the table or read off the target."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.auxiliary import Covariate, listed_covariates, warn_unless_quantity
from kbr_grid.cf.grid.alignment import on_field
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.units import ratio_of_differences
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.output.on_grid import grid_coords, template
from kbr_grid.cf.points.observations import Stations
from kbr_grid.core.errors import Argument, InputError, InputWarning, InPython
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.io.tables.text.names import listed
from kbr_grid.stations.target import StationTarget

_FEWEST_COMPARED = 8
"""A column is checked against the target's variable only at this many stations or more."""
_CLOSELY_RELATED = 0.9
"""The correlation from which a column and the target's variable are plainly one quantity."""
_OTHER_SCALE = 2.0
"""Their spreads may then differ by this factor, as a coarse terrain's does. Feet and metres differ by 3.3."""


def _holder(like: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """The object in which names are looked up: a DataArray answers to its own name too."""
    is_named = isinstance(like, xr.DataArray) and like.name is not None and like.name not in like.coords
    return like.to_dataset() if is_named else like


def by_name(covariates: object, like: xr.Dataset | xr.DataArray | None) -> object:
    """The argument with the variables of `like` as their names, so that a table's columns can stand for them."""
    if covariates is None or like is None:
        return covariates
    holder = _holder(like)

    def named(covariate: Covariate) -> object:
        if covariate.given is like and holder is not like:
            return like.name
        return covariate.given if covariate.name is None else covariate.name

    return [named(one) for one in listed_covariates(covariates, holder)]


def target_covariates(covariates: object, target: StationTarget) -> list[Covariate]:
    """The argument as a list. Each name is a variable of the target."""
    holder = _holder(target.frame.obj)
    found = listed_covariates(covariates, holder)
    held = holder.variables if isinstance(holder, xr.Dataset) else holder.coords.variables
    if unknown := [one.name for one in found if one.name is not None and one.name not in held]:
        choices = [name for name, variable in held.items() if variable.ndim >= 2]
        raise InputError(
            Argument("covariates", unknown[0], choices=tuple(map(str, choices))),
            f" names no variable of the target (it has {listed(choices) or 'none'}), and a covariate must be known at "
            "the cells too. Pass ",
            Argument("like"),
            " with a grid that holds it under this name",
            InPython(", or a DataArray on the target's grid"),
            ".",
        )
    return found


def _at_cells(
    covariate: Covariate, target: StationTarget, coords: Mapping[Hashable, xr.Variable], shape: xr.Variable
) -> Any:
    """It is lazy only if both the covariate and the result are."""
    given = covariate.given if covariate.name is None else _holder(target.frame.obj)[covariate.name]
    shape = shape if getattr(given, "chunks", None) else template(shape.sizes, None)
    labels = xr.Dataset(coords={**coords, **grid_coords(target.frame)})
    variable = on_field(given, labels, shape, target.layout, "covariates", "the result")
    warn_unless_quantity(covariate, _holder(target.frame.obj))
    floats = variable.astype(np.result_type(variable.dtype, np.float32), copy=False)
    return target.layout.tidy(floats)


def _read_off(layer: Any, target: StationTarget, points: np.ndarray) -> np.ndarray:
    """A layer's linear interpolation at the stations, among its cells that have a value. It is NaN off the grid."""
    weights = target.weights_at(points).safe
    cells = np.unique(weights.indices)
    weights = weights[:, cells]
    rows, columns = (xr.Variable("cell", index) for index in np.divmod(cells, layer.shape[-1]))
    layers = xr.Variable((*(f"slice_{axis}" for axis in range(layer.ndim - 2)), "row", "column"), layer)
    values = layers.isel(row=rows, column=columns).transpose("cell", ...).values.astype(np.float64)
    values = values.reshape(cells.size, math.prod(layer.shape[:-2]))
    known = np.isfinite(values)
    total = weights @ known.astype(np.float64)
    at_stations = (weights @ np.where(known, values, 0.0)) / np.where(total > 0, total, np.nan)
    return at_stations.T.reshape(*layer.shape[:-2], len(points))


def _warn_of_other_units(covariate: Covariate, column: np.ndarray, read_off: np.ndarray) -> None:
    """A slope that is fitted in feet and applied in metres would give a smooth and wrong field."""
    column, read_off = np.broadcast_arrays(column, read_off)
    both = np.isfinite(column) & np.isfinite(read_off)
    ours = column[both]
    theirs = read_off[both]
    if ours.size < _FEWEST_COMPARED or not (np.ptp(ours) and np.ptp(theirs)):
        return
    narrow, wide = sorted([ours.std(), theirs.std()])
    is_scaled = np.corrcoef(ours, theirs)[0, 1] > _CLOSELY_RELATED and wide > _OTHER_SCALE * narrow
    if is_scaled or abs(np.median(ours - theirs)) > wide:
        message = (
            f'"{covariate.label}" runs from {ours.min():.4g} to {ours.max():.4g} in the table, and from '
            f"{theirs.min():.4g} to {theirs.max():.4g} on the target at the same stations. They must be one quantity "
            "in the same units: convert one, or rename the column to have it read off the target."
        )
        warnings.warn(InputWarning(message), stacklevel=2)


def _at_stations(covariate: Covariate, layer: Any, stations: Stations, target: StationTarget) -> np.ndarray:
    """Return the covariate at the stations, in a shape that broadcasts to their values."""
    at_points = isinstance(target.frame, MeshFrame)
    if covariate.name not in stations.covariates:
        if at_points:
            raise InputError(
                f'The covariate "{covariate.label}" cannot be read off a list of points at the stations. Give the '
                "table of stations and the points a column each, with the same name, and pass that name as ",
                Argument("covariates"),
                ".",
            )
        read_off = _read_off(layer, target, stations.points)
        if not np.isfinite(read_off).any():
            message = f'"{covariate.label}" has no value on the target at any station, so the estimate does without it.'
            warnings.warn(InputWarning(message), stacklevel=2)
        return read_off
    variable = stations.covariates[covariate.name]
    column = variable.values
    if text(variable, "units") and covariate.units:
        column = column * (ratio_of_differences(text(variable, "units"), covariate.units) or 1.0)
    if not (is_lazy(layer) or at_points):
        _warn_of_other_units(covariate, column, _read_off(layer, target, stations.points))
    return column


def known_at_stations(
    stations: Stations,
    covariates: object,
    target: StationTarget,
    coords: Mapping[Hashable, xr.Variable],
    shape: xr.Variable,
) -> dict[str, Any]:
    """Return the fields of a `Problem` for the covariates and the sample error, as far as they are given."""
    known: dict[str, Any] = {}
    if stations.sample_error is not None:
        known["sample_error"] = stations.sample_error.values
    if own := target_covariates(covariates, target):
        layers = [_at_cells(one, target, coords, shape) for one in own]
        known["target_covariates"] = tuple(layers)
        known["covariates"] = tuple(_at_stations(*pair, stations, target) for pair in zip(own, layers, strict=True))
    return known
