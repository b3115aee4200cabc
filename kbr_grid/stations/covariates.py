"""The covariates of `grid`, on the target's cells and at the stations.

At the stations, a covariate is a column of the table or else is interpolated from the target.
"""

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

_MIN_COMPARED_STATIONS = 8
"""A column is checked against the target's variable only at this many stations or more."""
_MIN_CORRELATION = 0.9
"""Above this correlation, a column and the target's variable are taken to be the same quantity."""
_MAX_SPREAD_RATIO = 2.0
"""Their spreads may then differ by this factor, as a coarse terrain's does. Feet and metres differ by 3.3."""


def _namespace(like: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """Return the object in which names are looked up. A DataArray is wrapped, so that its own name is found too."""
    is_named = isinstance(like, xr.DataArray) and like.name is not None and like.name not in like.coords
    return like.to_dataset() if is_named else like


def by_name(covariates: object, like: xr.Dataset | xr.DataArray | None) -> object:
    """Replace the covariates that are variables of `like` by their names, so that table columns can match them."""
    if covariates is None or like is None:
        return covariates
    namespace = _namespace(like)

    def named(covariate: Covariate) -> object:
        if covariate.given is like and namespace is not like:
            return like.name
        return covariate.given if covariate.name is None else covariate.name

    return [named(covariate) for covariate in listed_covariates(covariates, namespace)]


def target_covariates(covariates: object, target: StationTarget) -> list[Covariate]:
    """Convert the argument to a list of covariates, and check that each name is a variable of the target."""
    namespace = _namespace(target.frame.obj)
    requested = listed_covariates(covariates, namespace)
    variables = namespace.variables if isinstance(namespace, xr.Dataset) else namespace.coords.variables
    if unknown := [
        covariate.name for covariate in requested if covariate.name is not None and covariate.name not in variables
    ]:
        choices = [name for name, variable in variables.items() if variable.ndim >= 2]
        raise InputError(
            Argument("covariates", unknown[0], choices=tuple(map(str, choices))),
            f" names no variable of the target (it has {listed(choices) or 'none'}), and a covariate must be known at "
            "the cells too. Pass ",
            Argument("like"),
            " with a grid that holds it under this name",
            InPython(", or a DataArray on the target's grid"),
            ".",
        )
    return requested


def _at_cells(
    covariate: Covariate, target: StationTarget, coords: Mapping[Hashable, xr.Variable], shape: xr.Variable
) -> Any:
    """Return a covariate on the target's tidy cells. It is lazy only if both the covariate and the result are."""
    given = covariate.given if covariate.name is None else _namespace(target.frame.obj)[covariate.name]
    shape = shape if getattr(given, "chunks", None) else template(shape.sizes, None)
    labels = xr.Dataset(coords={**coords, **grid_coords(target.frame)})
    variable = on_field(given, labels, shape, target.layout, "covariates", "the result")
    warn_unless_quantity(covariate, _namespace(target.frame.obj))
    floats = variable.astype(np.result_type(variable.dtype, np.float32), copy=False)
    return target.layout.tidy(floats)


def _interpolate_at_stations(layer: Any, target: StationTarget, points: np.ndarray) -> np.ndarray:
    """Interpolate a layer linearly at the stations, among its cells that have a value. Off the grid it is NaN."""
    weights = target.weights_at(points).safe
    cells = np.unique(weights.indices)
    weights = weights[:, cells]
    rows, columns = (xr.Variable("cell", index) for index in np.divmod(cells, layer.shape[-1]))
    layers = xr.Variable((*(f"slice_{axis}" for axis in range(layer.ndim - 2)), "row", "column"), layer)
    values = layers.isel(row=rows, column=columns).transpose("cell", ...).values.astype(np.float64)
    values = values.reshape(cells.size, math.prod(layer.shape[:-2]))
    has_value = np.isfinite(values)
    total = weights @ has_value.astype(np.float64)
    at_stations = (weights @ np.where(has_value, values, 0.0)) / np.where(total > 0, total, np.nan)
    return at_stations.T.reshape(*layer.shape[:-2], len(points))


def _warn_of_other_units(covariate: Covariate, column: np.ndarray, interpolated: np.ndarray) -> None:
    """Warn if a column and the target's variable seem to differ in their units.

    A slope that is fitted in feet and applied in metres would give a smooth and wrong field.
    """
    column, interpolated = np.broadcast_arrays(column, interpolated)
    both = np.isfinite(column) & np.isfinite(interpolated)
    in_table = column[both]
    on_target = interpolated[both]
    if in_table.size < _MIN_COMPARED_STATIONS or not (np.ptp(in_table) and np.ptp(on_target)):
        return
    narrow, wide = sorted([in_table.std(), on_target.std()])
    is_scaled = np.corrcoef(in_table, on_target)[0, 1] > _MIN_CORRELATION and wide > _MAX_SPREAD_RATIO * narrow
    if is_scaled or abs(np.median(in_table - on_target)) > wide:
        message = (
            f'"{covariate.label}" runs from {in_table.min():.4g} to {in_table.max():.4g} in the table, and from '
            f"{on_target.min():.4g} to {on_target.max():.4g} on the target at the same stations. They must be one "
            "quantity in the same units: convert one, or rename the column to have it read off the target."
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
        interpolated = _interpolate_at_stations(layer, target, stations.points)
        if not np.isfinite(interpolated).any():
            message = f'"{covariate.label}" has no value on the target at any station, so the estimate does without it.'
            warnings.warn(InputWarning(message), stacklevel=2)
        return interpolated
    variable = stations.covariates[covariate.name]
    column = variable.values
    if text(variable, "units") and covariate.units:
        column = column * (ratio_of_differences(text(variable, "units"), covariate.units) or 1.0)
    if not (is_lazy(layer) or at_points):
        _warn_of_other_units(covariate, column, _interpolate_at_stations(layer, target, stations.points))
    return column


def build_station_auxiliaries(
    stations: Stations,
    covariates: object,
    target: StationTarget,
    coords: Mapping[Hashable, xr.Variable],
    shape: xr.Variable,
) -> dict[str, Any]:
    """Return the fields of a `Problem` for the covariates and the sample error, as far as they are given."""
    auxiliary: dict[str, Any] = {}
    if stations.sample_error is not None:
        auxiliary["sample_error"] = stations.sample_error.values
    if requested := target_covariates(covariates, target):
        layers = [_at_cells(covariate, target, coords, shape) for covariate in requested]
        auxiliary["target_covariates"] = tuple(layers)
        auxiliary["covariates"] = tuple(
            _at_stations(*pair, stations, target) for pair in zip(requested, layers, strict=True)
        )
    return auxiliary
