"""`grid`: stations onto a grid, from a table, a Dataset of points or a file."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from typing import Any, Literal, TypeAlias

import pandas as pd
import xarray as xr

from kbr_grid.api.arguments import Bounds
from kbr_grid.api.options import Circular, Covariates, Method, Options, SampleError
from kbr_grid.api.stations import grid_observations
from kbr_grid.cf.masks import Mask
from kbr_grid.cf.observations import Observations
from kbr_grid.cf.targets import Resolution, checked_target
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.tables.observations import Names, from_points, from_table
from kbr_grid.io.tables.stations import is_table

Table: TypeAlias = pd.DataFrame | xr.Dataset | xr.DataArray | str | os.PathLike[str]

_COLUMNS = ("values", "x", "y", "time", "missing")
_TEXT = ("columns", "delimiter", "decimal", "encoding", "date_format")


def _observations(table: Table, columns: dict[str, Any], reading: dict[str, Any]) -> Observations:
    if isinstance(table, xr.DataArray):
        return from_points(table.to_dataset(name="values" if table.name is None else table.name), **columns)
    if isinstance(table, xr.Dataset):
        return from_points(table, **columns)
    if not isinstance(table, pd.DataFrame | str | os.PathLike):
        raise TypeError(
            f"table must be a DataFrame, a Dataset of points or a file's path; got {type(table).__name__}. "
            'Wrap columns as pd.DataFrame({"lat": ..., "lon": ..., "value": ...}).'
        )
    if isinstance(table, pd.DataFrame) or is_table(table):
        return from_table(table, **columns, **reading)
    with open_dataset(table) as points:
        return from_points(points.load(), **columns)


def grid_with_report(table: Table, arguments: dict[str, Any]) -> tuple[xr.Dataset, dict[Hashable, xr.Dataset]]:
    """The result of `grid` with these arguments, and for each variable the engine's report. They share one graph."""
    like = arguments.get("like")
    steps = checked_target(like, arguments.get("resolution"))
    options = Options.of(arguments)
    columns, reading = ({key: arguments.get(key) for key in keys} for keys in (_COLUMNS, _TEXT))
    return grid_observations(_observations(table, columns, reading), like, steps, options, arguments.get("chunks"))


def grid(
    table: Table,
    values: Names = None,
    *,
    resolution: Resolution | None = None,
    like: xr.Dataset | xr.DataArray | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    time: Hashable | None = None,
    missing: float | Sequence[float] | None = None,
    frac: float = 1.0,
    noise: float = 0.0,
    seed: int = 0,
    method: Method = None,
    theta: float | None = None,
    order: int | None = None,
    mask: Mask = None,
    max_distance: float | None = None,
    bounds: Bounds | None = None,
    geometry: str | None = None,
    standard_error: bool = False,
    chunks: Literal["auto"] | int | tuple[int, int] | None = None,
    columns: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    along: Hashable | None = None,
    covariates: Covariates = None,
    sample_error: SampleError = None,
    robust: bool = False,
    barrier: bool = False,
    circular: Circular = None,
    record: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Put scattered observations on a grid. Rows at one place and time are averaged.

    Parameters
    ----------
    table : DataFrame, Dataset or path
        One row for each observation; a Dataset whose positions lie along one dim; or a CSV or NetCDF file of either.
    values : str or list of str, optional
        The columns to grid. By default, every column of numbers but the position, the time and identifiers.
    resolution : float or (dy, dx), optional
        The spacing of a regular grid around the stations, in their own units: degrees for latitude and longitude.
    like : Dataset or DataArray, optional
        In place of `resolution`: an object on the target grid.
    x, y : str, optional
        The columns of the position, if their names do not tell. Names such as ``lat`` and ``lon`` mean degrees.
        Others mean the coordinates of `like`, or a plane.
    time : str or False, optional
        The column that sorts the rows into slices, if its name does not tell. False pools all rows.
    missing : float or list of float, optional
        The codes, such as -9999, that mean "no value". A likely code that is not listed is an error;
        ``missing=()`` says that all values are real.
    frac, noise, seed, method, theta, order, max_distance, bounds, geometry, standard_error
        As for `fill`, with the stations as the samples.
    mask : DataArray, array or str, optional
        True at the target's cells where the field exists; a string names a variable of `like`. All stations are used.
    chunks : "auto", int or (rows, columns), optional
        Make the result lazy, with these chunks; "auto" does so only if it is large. A lazy `like` gives its own.
    columns, delimiter, decimal, encoding, date_format : optional
        For a CSV file that is ambiguous: names for its columns if it has no header, its separator, its decimal
        mark, its text encoding, and a `strftime` format for its dates. The error says which is needed.

    Returns
    -------
    Dataset
        A variable for each of `values` over ([time,] y, x), a coordinate ``<name>_theta`` and a line of ``history``.

    Examples
    --------
    >>> import numpy as np, pandas as pd, kbr_grid
    >>> x, y = np.random.default_rng(0).uniform(0, 100, (2, 300))
    >>> stations = pd.DataFrame({"x": x, "y": y, "rain": 5 + 0.1 * x})
    >>> ds = kbr_grid.grid(stations, "rain", resolution=10)
    >>> ds["rain"].shape, round(float(ds["rain"].sel(x=50, y=30)), 1)
    ((11, 11), 10.0)
    """
    return grid_with_report(table, locals())[0]
