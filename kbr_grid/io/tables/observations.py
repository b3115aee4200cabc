"""Reading any input of `grid`, whether a table or a Dataset of points, as observations."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from kbr_grid.cf.points.observations import Observations
from kbr_grid.cf.points.pooling import Pooling
from kbr_grid.cf.values.pint_arrays import without_pint
from kbr_grid.core.errors import InputTypeError
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.tables.point_data import observations_of_points
from kbr_grid.io.tables.request import Request
from kbr_grid.io.tables.sentinels import Codes
from kbr_grid.io.tables.stations import observations_in
from kbr_grid.io.tables.text.reading import Dialect, Tabular, is_table, read_table

Scattered: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray | str | os.PathLike[str]


def as_dataset(points: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(points, xr.Dataset):
        return points
    return points.to_dataset(name="values" if points.name is None else points.name)


def read_observations(source: Scattered, request: Request, dialect: Dialect | None = None) -> list[Observations]:
    """Read one set of observations for each set of positions. A table has one, and a Dataset may have several."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        return observations_of_points(as_dataset(without_pint(source)), request)
    if isinstance(source, pd.Series):
        source = source.to_frame("values" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return [observations_in(read_table(source, dialect), request, source.index)]
    if not isinstance(source, str | os.PathLike):
        raise InputTypeError(
            f"table must be a DataFrame, a Dataset of points or a file's path; got {type(source).__name__}. "
            'Wrap columns as pd.DataFrame({"lat": ..., "lon": ..., "value": ...}).'
        )
    if is_table(source):
        return [observations_in(read_table(source, dialect), request)]
    with open_dataset(source) as points:
        return observations_of_points(points, request)


def request_of(arguments: Mapping[str, Any], prefer_degrees: bool = True) -> tuple[Request, Dialect]:
    """Collect the arguments of `grid` that say what to read and how it is written."""
    names = ("values", "x", "y", "time", "date_format", "covariates", "sample_error")
    request = Request(
        **{name: arguments.get(name) for name in names},
        codes=Codes.of(arguments.get("missing")),
        pooling=Pooling.of(arguments.get("pool")),
        prefer_degrees=prefer_degrees,
    )
    return request, Dialect(**{field.name: arguments.get(field.name) for field in fields(Dialect)})


def from_table(table: Tabular, **arguments: Any) -> Observations:
    """Read the observations in a DataFrame or a table's file, with some arguments of `grid`."""
    return read_observations(table, *request_of(arguments))[0]
