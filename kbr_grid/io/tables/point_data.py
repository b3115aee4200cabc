"""A Dataset of points as observations, in any layout of CF's discrete sampling geometries (CF, chapter 9).

The dims along which a variable's position changes are flattened into rows. So are those of a time or a level that is
not the same for all features. The variable's other dims stay, as slices.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.grid.grid_mapping import is_grid_mapping, system_of
from kbr_grid.cf.labels.attributes import decode_variable, text
from kbr_grid.cf.points.observations import SAMPLE_ERROR, Observations
from kbr_grid.cf.points.pooling import are_profiles, is_time_of_observation
from kbr_grid.cf.points.ragged import Ragged
from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.cf.values.variables import is_quantity
from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.grids.points import groups_of
from kbr_grid.io.tables.columns import passed_over
from kbr_grid.io.tables.point_coordinates import (
    Coordinates,
    Finder,
    is_declared_level,
    is_declared_position,
    is_declared_time,
    position_names,
    read_point_positions,
    require_variable,
    warn_of_pooled_levels,
)
from kbr_grid.io.tables.request import Request, error_numbers, wrong_error_shape
from kbr_grid.io.tables.sentinels import Codes, without_codes, without_sentinels
from kbr_grid.io.tables.text.dates import cells_as_times
from kbr_grid.io.tables.text.names import listed

_ROW = "kbr_row"
_OF_THE_POINTS = ("mesh", "location", "cf_role", "sample_dimension", "instance_dimension", "bounds", "actual_range")
"""These attributes hold only for the points as they were stored."""
_ONE_LAYER = 10.0
"""Depths within so many metres or decibars are one layer, as those of sensors at the sea's surface are."""


def _with_positions_on_the_data(ds: xr.Dataset) -> xr.Dataset:
    """Move a latitude and a longitude that have dims of their own onto the data's dims.

    OceanSITES and NDBC write them so, with a length of 1 or that of the time.
    """
    axes = [name for name in position_names(ds) if ds.variables[name].dims == (name,)]
    if len(axes) != 2 or ds.sizes[axes[0]] != ds.sizes[axes[1]]:
        return ds
    if ds.sizes[axes[0]] == 1:
        return ds.squeeze(axes)
    is_used = any(set(axes) & set(variable.dims) for variable in ds.data_vars.values())
    times = [dim for dim in ds.dims if dim in ds.variables and is_declared_time(dim, ds.variables[dim])]
    if is_used or [ds.sizes[dim] for dim in times] != [ds.sizes[axes[0]]]:
        return ds
    moved = {name: xr.Variable(times, ds.variables[name].values, ds.variables[name].attrs) for name in axes}
    return ds.drop_vars(axes).assign_coords(moved)


def _without_stacked_indexes(ds: xr.Dataset) -> xr.Dataset:
    """Turn the index levels of a dim that `stack` has made into plain coordinates."""
    stacked = [dim for dim, index in ds.indexes.items() if isinstance(index, pd.MultiIndex) and dim in ds.dims]
    return ds.reset_index(stacked) if stacked else ds


def _requested_values(ds: xr.Dataset, finder: Finder, request: Request) -> dict[Hashable, Coordinates]:
    """Return the values that the user has named, with their coordinates."""
    coordinates_by_name = {}
    for name in request.value_names:
        if name not in ds.variables or name in (request.y, request.x) or is_declared_position(name, ds.variables[name]):
            choices = [other for other in ds.data_vars if not is_declared_position(other, ds.variables[other])]
            raise InputError(
                Argument("values", name, choices=tuple(map(str, choices))),
                f" is not there. Choose from {listed(choices) or 'none'}.",
            )
        coordinates = finder.of(name)
        if coordinates is None:
            raise finder.no_position(f'No variable on the dims of "{name}" is marked as its position')
        coordinates_by_name[name] = coordinates
    return coordinates_by_name


def _unlabelled_dims(ds: xr.Dataset, name: Hashable) -> set[Hashable]:
    return {dim for dim in ds.variables[name].dims if dim not in ds.indexes}


def _has_own_sample_dim(ds: xr.Dataset, ragged: Ragged, largest: Hashable) -> bool:
    """Tell whether the samples are ragged or padded, and so not on axes that all features share."""
    return bool(ragged) or len(_unlabelled_dims(ds, largest)) > 1


def _is_of_the_features(ds: xr.Dataset, ragged: Ragged, name: Hashable, largest: Hashable) -> bool:
    """Tell whether a variable describes the stations or the tracks, in a file whose samples have a dim of their own."""
    dims = set(ds.variables[name].dims)
    if ragged:
        return not ragged.holds_samples(dims)
    return _has_own_sample_dim(ds, ragged, largest) and not dims >= _unlabelled_dims(ds, largest)


def _default_values(
    ds: xr.Dataset, finder: Finder, request: Request
) -> tuple[dict[Hashable, Coordinates], dict[Hashable, str]]:
    """Return the measured quantities that have a position, and what each of the other data variables is taken to be."""
    ragged = finder.ragged
    asked = {*request.covariate_names, request.error_name, request.y, request.x, request.time, request.pooling.level}
    free = [name for name in ds.data_vars if ds.variables[name].ndim and name not in {*asked, *ragged.links}]
    free = [name for name in free if not is_declared_position(name, ds.variables[name])]
    quantities = [name for name in free if is_quantity(ds, name) and not _is_quality(ds.variables[name])]
    others = dict.fromkeys(set(free) - set(quantities), "no measured quantity") | passed_over(
        quantities, ds.variables, quantities
    )
    located = {name: finder.of(name) for name in quantities if name not in others}
    others |= {name: "no position" for name, coordinates in located.items() if coordinates is None}
    coordinates_by_name = {name: at for name, at in located.items() if at is not None and name not in (at.y, at.x)}
    if not coordinates_by_name:
        if located or not finder.positions:
            raise finder.no_position("No variable is marked as latitude and longitude, or as y and x")
        raise InputError(
            "No variable looks like a measured quantity. Name the values with ",
            Argument("values", "NAME", choices=tuple(map(str, free))),
            f", from {listed(free) or 'none'}.",
        )
    if ragged or "featureType" in ds.attrs:
        largest = max(coordinates_by_name, key=lambda name: ds.variables[name].size)
        of_features = [name for name in coordinates_by_name if _is_of_the_features(ds, ragged, name, largest)]
        others |= dict.fromkeys(of_features if len(of_features) < len(coordinates_by_name) else (), "of the features")
        levels = [name for name in coordinates_by_name if name not in others and is_declared_level(ds.variables[name])]
        if _has_own_sample_dim(ds, ragged, largest) and set(coordinates_by_name) - set(others) - set(levels):
            others |= dict.fromkeys(levels, "a level")
    coordinates_by_name = {name: coordinates for name, coordinates in coordinates_by_name.items() if name not in others}
    return coordinates_by_name, {name: others[name] for name in free if name in others}


def _is_quality(variable: xr.Variable) -> bool:
    """Tell whether a variable's long name says that it is a quality flag, as some files do and nothing more."""
    words = text(variable, "long_name").lower().split()
    return not text(variable, "units") and bool({"quality", "flag", "flags", "qc"}.intersection(words))


def _row_dims(
    ds: xr.Dataset, ragged: Ragged, name: Hashable, at: Coordinates, request: Request
) -> tuple[Hashable, ...]:
    """Return the dims of a variable that are flattened into rows."""
    dims = ds.variables[name].dims

    def dims_of(coordinate: Hashable | None) -> set[Hashable]:
        return set() if coordinate is None else set(ragged.dims_of(ds.variables[coordinate], dims))

    rows = dims_of(at.y)
    if request.time is False or request.pooling.period:
        rows |= dims_of(at.time)
    if request.pooling.level is not None:
        rows |= dims_of(at.level)
    # Two passes are needed, since adding the level's dims may bring the time onto the rows.
    for coordinate_dims in [dims_of(at.time), dims_of(at.level)] * 2:
        if coordinate_dims & rows or len(coordinate_dims) > 1:
            rows |= coordinate_dims
    return tuple(dim for dim in dims if dim in rows)


def _flatten(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """Flatten the dims of `sizes` into one last dim of rows."""
    others = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
    whole = variable.set_dims({**others, **sizes}).transpose(*others, *sizes)
    attrs = {key: value for key, value in variable.attrs.items() if key not in _OF_THE_POINTS}
    return xr.Variable((*others, _ROW), whole.values.reshape(*others.values(), -1), attrs, variable.encoding)


def _load_values(ds: xr.Dataset, name: Hashable, codes: Codes) -> xr.Variable:
    """Load a variable, with NaN for every kind of gap."""
    variable = decode_variable(ds.variables[name].to_base_variable().compute())
    if variable.dtype.kind in "fiu":
        variable = variable.copy(data=without_codes(variable.values, codes))
    variable = gaps_as_nan(variable, name)
    return variable.copy(data=without_sentinels(variable.values, name, codes).astype(variable.dtype))


def _times(ds: xr.Dataset, name: Hashable, date_format: str | None) -> xr.Variable:
    """Return a variable of times, decoded if it is still numbers with CF's units, or text."""
    variable = decode_variable(ds.variables[name].to_base_variable().compute())
    if variable.dtype.kind in "SUTO":
        cells = variable.values.astype(str) if variable.dtype.kind != "O" else variable.values
        times = cells_as_times(pd.Series(cells.ravel(), name=name, dtype=object), date_format)
        return xr.Variable(variable.dims, times.reshape(variable.shape), variable.attrs)
    with contextlib.suppress(ValueError, OverflowError):
        return xr.coders.CFDatetimeCoder().decode(variable).compute()
    return variable


def _error_array(ds: xr.Dataset, sample_error: object, name: Hashable, at: Coordinates) -> xr.Variable:
    """Read a sample error that is an array with named dims, or with the shape of the values or the positions."""
    errors = error_numbers(sample_error)
    if isinstance(sample_error, xr.DataArray) and set(sample_error.dims) <= set(ds.dims):
        try:
            aligned = xr.align(ds, sample_error, join="left", copy=False)[1]
        except ValueError:
            raise wrong_error_shape(errors.shape, f'the values of "{name}"') from None
        return xr.Variable(aligned.dims, error_numbers(aligned))
    for like in (ds.variables[name], ds.variables[at.y]):
        if errors.shape == like.shape:
            return xr.Variable(like.dims, errors)
    raise wrong_error_shape(errors.shape, f'the values of "{name}", whose shape is {ds.variables[name].shape}')


def _auxiliary(
    ds: xr.Dataset, ragged: Ragged, names: list[Hashable], at: Coordinates, request: Request
) -> dict[Hashable, xr.Variable]:
    """Return the covariates that the Dataset has for these variables, and their sample error."""
    dims = ds.variables[names[0]].dims
    covariates = [name for name in request.covariate_names if name in ds.variables]
    auxiliary = {
        name: _load_values(ds, name, request.codes) for name in covariates if ragged.reaches(ds.variables[name], dims)
    }
    if request.sample_error is None or not (request.error_name or request.has_error_array):
        return auxiliary
    if request.error_name:
        error = _load_values(ds, require_variable(ds, request.error_name), request.codes)
    else:
        error = _error_array(ds, request.sample_error, names[0], at)
    if not ragged.reaches(error, dims):
        raise InputError(
            Argument("sample_error"),
            f' lies along {listed(error.dims)}, and "{names[0]}" along {listed(dims)}. Name the values that it is for '
            "with ",
            Argument("values"),
            ".",
        )
    return auxiliary | {request.error_name or SAMPLE_ERROR: error}


def _spans_layers(ds: xr.Dataset, level: xr.Variable) -> bool:
    """Tell whether the levels are far apart, and are not the heights of stations on the ground."""
    is_aloft = text(level, "positive").lower() == "down" or "trajectory" in str(ds.attrs.get("featureType")).lower()
    values = level.values[np.isfinite(level.values)]
    return is_declared_level(level) and is_aloft and values.size > 0 and bool(np.ptp(values) > _ONE_LAYER)


class _Rows:
    """The rows into which a variable is flattened."""

    def __init__(self, ds: xr.Dataset, ragged: Ragged, name: Hashable, at: Coordinates, request: Request) -> None:
        self.ds = ds
        self.ragged = ragged
        self.dims = ds.variables[name].dims
        self.sizes = {dim: ds.sizes[dim] for dim in _row_dims(ds, ragged, name, at, request)}

    def of(self, variable: xr.Variable) -> xr.Variable:
        """Return a variable's value in each row. The variable must reach the rows' dims."""
        return _flatten(self.ragged.spread(variable, self.dims), self.sizes)

    def hold(self, name: Hashable | None) -> bool:
        """Tell whether a coordinate has one value for each row."""
        return name is not None and set(self.ragged.dims_of(self.ds.variables[name], self.dims)) <= set(self.sizes)


def _slicing_time(
    ds: xr.Dataset, name: Hashable, time: xr.Variable, place: np.ndarray, request: Request
) -> xr.DataArray | None:
    """Return the rows' times, if they are to sort the rows into slices."""
    if request.time is False:
        return None
    is_certain = request.time is not None or request.pooling.period or is_declared_time(name, ds.variables[name])
    if is_certain or is_time_of_observation(name, pd.factorize(time.values)[0], place):
        return xr.DataArray(time, name=name)
    return None


def _slicing_level(rows: _Rows, name: Hashable, visit: np.ndarray, request: Request) -> xr.DataArray | None:
    """Return the rows' levels, if they are to sort the rows into slices. `visit` numbers their places and times."""
    ds = rows.ds
    # A code for a missing value in a level that is not used must not raise an error.
    levels = rows.of(_load_values(ds, name, replace(request.codes, all_are_real=True)))
    is_of_profiles = "profile" in str(ds.attrs.get("featureType")).lower() and is_declared_level(levels)
    if request.pooling.level is not None or is_of_profiles or are_profiles(levels.values, visit):
        return xr.DataArray(rows.of(_load_values(ds, name, request.codes)), name=name)
    if _spans_layers(ds, levels):
        warn_of_pooled_levels(name, levels)
    return None


def _with_reference_system(observations: Observations, ds: xr.Dataset, at: Coordinates) -> Observations:
    """Interpret plain x and y as degrees, or as projected coordinates, if a grid mapping says so."""
    if observations.units == "degrees":
        return observations
    field = ds.variables[next(iter(observations.variables))]
    system = system_of(ds.variables, field, ds.variables[at.y].dims, (at.y, at.x), ds.attrs)
    if system is None:
        return observations
    if system.kind == "geographic":
        return observations if observations.units else replace(observations, units="degrees")
    entry = next(((name, entry) for name, entry in ds.variables.items() if entry.attrs is system.attrs), None)
    return replace(observations, units=observations.units or system.length_units, grid_mapping=entry)


def _observations(
    ds: xr.Dataset, ragged: Ragged, names: list[Hashable], at: Coordinates, request: Request
) -> Observations:
    """Build the rows of observations for variables that share their dims and coordinates."""
    rows = _Rows(ds, ragged, names[0], at, request)
    positions, units, description = read_point_positions(ds, (at.y, at.x), request.codes)
    y, x = (rows.of(position).values for position in positions)
    visit = place = groups_of(y, x)
    time = None
    if rows.hold(at.time):
        times = rows.of(_times(ds, at.time, request.date_format))
        time = _slicing_time(ds, at.time, times, place, request)
        visit = groups_of(place, pd.factorize(times.values)[0])
    has_level = rows.hold(at.level) and names != [at.level]
    level = _slicing_level(rows, at.level, visit, request) if has_level else None
    if level is not None:
        names = [name for name in names if name != at.level]
    observations = Observations(
        y,
        x,
        _ROW,
        {name: rows.of(_load_values(ds, name, request.codes)) for name in names},
        xr.Dataset(),
        units,
        time,
        (at.y, at.x),
        level=level,
        auxiliary={name: rows.of(entry) for name, entry in _auxiliary(ds, ragged, names, at, request).items()},
        sources={"position": description, "time": "" if at.time is None else f'"{at.time}"'},
    )
    return _with_reference_system(observations, ds, at)


def _placed_rows(rows: Observations) -> Observations:
    """Drop the rows that have no position, time or level. Padding has no value either, so it gets no warning."""
    is_placed = rows.is_placed()
    if not is_placed.any():
        needed = [*(rows.names or ()), *(axis.name for axis in rows.slice_labels)]
        raise InputError(f"No point has all of {listed(needed)}. Check that these are the right variables.")
    is_measured = rows.is_measured()
    if lost := int((is_measured & ~is_placed).sum()):
        needed_words = " or no ".join(["position", *(str(axis.name) for axis in rows.slice_labels)])
        message = f"Left out {lost:,} of {is_measured.sum():,} points with no {needed_words}."
        warnings.warn(InputWarning(message), stacklevel=2)
    return rows if is_placed.all() else rows.subset(is_placed)


def _rest(ds: xr.Dataset, ragged: Ragged, groups: Collection[Observations]) -> xr.Dataset:
    """Keep the variables that describe the slices or the whole Dataset, and drop those that describe the points."""
    dropped = {name for name, variable in ds.variables.items() if is_declared_position(name, variable)}
    for rows in groups:
        dropped |= {*rows.variables, *(rows.names or ()), *(labels.name for labels in rows.slice_labels)}
    slice_dims = {dim for rows in groups for variable in rows.variables.values() for dim in variable.dims}
    point_dims = {dim for name in (*dropped, *ragged.links) for dim in ds.variables[name].dims} | ragged.dims
    point_dims -= slice_dims
    for name, variable in ds.variables.items():
        if point_dims.intersection(variable.dims) or "cf_role" in variable.attrs or is_grid_mapping(variable):
            dropped.add(name)
    return ds.drop_vars(dropped).compute()


def observations_of_points(ds: xr.Dataset, request: Request) -> list[Observations]:
    """Return one set of observations for each group of variables that share their dims and coordinates."""
    ds = _with_positions_on_the_data(_without_stacked_indexes(ds))
    ragged = Ragged(ds)
    finder = Finder(ds, ragged, request)
    others: dict[Hashable, str] = {}
    if request.value_names:
        coordinates_by_name = _requested_values(ds, finder, request)
    else:
        coordinates_by_name, others = _default_values(ds, finder, request)
    members: dict[tuple[Coordinates, tuple[Hashable, ...]], list[Hashable]] = {}
    for name, coordinates in coordinates_by_name.items():
        members.setdefault((coordinates, ds.variables[name].dims), []).append(name)
    groups = [_observations(ds, ragged, names, at, request) for (at, _), names in members.items()]
    levels = {rows.level.name for rows in groups if rows.level is not None}
    groups = [_placed_rows(rows) for rows in groups if not set(rows.variables) <= levels]
    rest = _rest(ds, ragged, groups)
    return [replace(rows, rest=rest, passed_over=others) for rows in groups]
