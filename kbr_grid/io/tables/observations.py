"""A table, or a Dataset of points, as observations ready for gridding."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.axes import quoted
from kbr_grid.cf.gaps import gaps_as_nan
from kbr_grid.cf.labels import decoded, degrees_in, metres_in, role_of, text
from kbr_grid.cf.observations import Observations
from kbr_grid.cf.variables import is_quantity
from kbr_grid.io.tables.columns import role
from kbr_grid.io.tables.sentinels import without_sentinels
from kbr_grid.io.tables.stations import load_stations

Names = Hashable | Sequence[Hashable] | None


def from_table(table: Any, **options: Any) -> Observations:
    """A DataFrame or a CSV file. The result's dims get the same names however the columns are spelt."""
    frame, found = load_stations(table, **options)
    # NetCDF and Zarr read a slash as a group.
    variables: dict[Hashable, xr.Variable] = {
        str(name).replace("/", "_"): xr.Variable("row", frame[name].to_numpy(), {"long_name": str(name)})
        for name in found.values
    }
    time = None
    if found.time is not None:
        dates = frame[found.time].to_numpy()
        attrs = {"standard_name": "time", "axis": "T"} if dates.dtype.kind == "M" else {"long_name": str(found.time)}
        time = xr.DataArray(xr.Variable("row", dates, attrs), name="time")
    y, x = frame[found.y].to_numpy(), frame[found.x].to_numpy()
    return Observations(y, x, "row", variables, xr.Dataset(), "degrees" if found.degrees else "", time)


def _known(ds: xr.Dataset, name: Hashable) -> Hashable:
    if name not in ds.variables:
        raise ValueError(f"The dataset has no variable {quoted([name])}. Choose from {quoted(ds.variables)}.")
    return name


def _in_degrees(ds: xr.Dataset, name: Hashable) -> bool:
    kind = role_of(name, ds.variables[name]).kind
    return kind in ("degrees", "named") or (kind == "plain" and role(name) in ("latitude", "longitude"))


def _position(ds: xr.Dataset, given: Hashable | None, direction: str, word: str) -> Hashable:
    if given is not None:
        return _known(ds, given)
    found = [
        name
        for name, variable in ds.variables.items()
        if variable.ndim and (role_of(name, variable).direction == direction or role(name) in (direction, word))
    ]
    found = [name for name in found if _in_degrees(ds, name)] or found
    if len(found) != 1:
        cause = (
            f"{quoted(found)} may each be {direction}" if found else f"No variable is marked as {word} or {direction}"
        )
        raise ValueError(f'{cause}. Name the positions among {quoted(ds.variables)} with x="NAME" and y="NAME".')
    return found[0]


def _time(ds: xr.Dataset, given: Hashable | None, dim: Hashable) -> Hashable | None:
    """The variable that gives each row its own time, if any."""
    if given is False:
        return None
    if given is not None:
        return given if ds.variables[_known(ds, given)].dims == (dim,) else None
    along = [name for name, variable in ds.variables.items() if variable.dims == (dim,)]
    found = [name for name in along if role(name) == "time" or text(ds.variables[name], "standard_name") == "time"]
    if not any(set(variable.dims) > {dim} for variable in ds.data_vars.values()):
        found = found or [name for name in along if ds.variables[name].dtype.kind == "M"]
    if len(found) > 1:
        raise ValueError(f'{quoted(found)} may each be the time. Pass time="NAME", or time=False to pool all rows.')
    return found[0] if found else None


def _values(ds: xr.Dataset, given: Names, dim: Hashable, taken: Sequence[Hashable | None]) -> list[Hashable]:
    along = [name for name in ds.data_vars if dim in ds.variables[name].dims and name not in taken]
    if given is None:
        names = [name for name in along if is_quantity(ds, name) and not role(name)]
    else:
        names = list(given) if isinstance(given, list | tuple) else [given]
    if not names or any(name not in along for name in names):
        cause = "No variable looks like a measured quantity" if given is None else f"values={given!r} is not there"
        raise ValueError(f'{cause} along "{dim}". Name the values with values="NAME", from {quoted(along) or "none"}.')
    return names


def from_points(
    ds: xr.Dataset,
    values: Names = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    time: Hashable | None = None,
    missing: float | Sequence[float] | None = None,
) -> Observations:
    """A Dataset whose positions lie along one dim. The values' other dims, such as time or depth, become slices."""
    names = _position(ds, y, "y", "latitude"), _position(ds, x, "x", "longitude")
    lines = [decoded(ds.variables[name].to_base_variable()) for name in names]
    if lines[0].ndim != 1 or lines[0].dims != lines[1].dims:
        raise ValueError(
            f"The positions {quoted(names)} do not lie along one dim, as those of stations do. For a grid use "
            "kbr_grid.regrid(); for a swath or tracks, also .stack(point=(...)) or .to_dataframe()."
        )
    (dim,) = lines[0].dims
    degrees = any(_in_degrees(ds, name) for name in names)
    units = [text(line, "units") for line in lines]
    factors = [degrees_in(own) if degrees else (metres_in(own) or 1) / (metres_in(units[1]) or 1) for own in units]
    at = [without_sentinels(line.values, n, missing) * f for line, n, f in zip(lines, names, factors, strict=True)]
    time = _time(ds, time, dim)
    placed = np.isfinite(at[0]) & np.isfinite(at[1]) & (time is None or pd.notna(ds.variables[time].values))
    if not placed.any():
        raise ValueError(f"No point has a position in {quoted(names)}. Check that these are the right variables.")
    if not placed.all():
        warnings.warn(f"Left out {(~placed).sum()} of {placed.size} points with no position or no time.", stacklevel=4)

    variables = {}
    for name in _values(ds, values, dim, [*names, time]):
        variable = gaps_as_nan(ds.variables[name].compute(), name)
        clean = without_sentinels(variable.values, name, missing).astype(variable.dtype)
        variables[name] = variable.copy(data=clean).isel({dim: placed})
    mappings = {text(variable, "grid_mapping") for variable in variables.values()}
    rest = ds.drop_vars([key for key, held in ds.variables.items() if dim in held.dims or key in mappings])
    when = None if time is None else xr.DataArray(ds.variables[time].to_base_variable()[placed], name=time)
    unit = "degrees" if degrees else units[1] * bool(metres_in(units[1]))
    return Observations(at[0][placed], at[1][placed], dim, variables, rest, unit, when, names)
