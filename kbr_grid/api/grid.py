"""`grid`: stations onto a grid, from a table, a Dataset of points or a file."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd
import xarray as xr

from kbr_grid.adapters.arguments import Bounds
from kbr_grid.adapters.options import Circular, Covariates, Method, SampleError
from kbr_grid.cf.grid.targets import Resolution
from kbr_grid.cf.points.pooling import Pool
from kbr_grid.cf.values.masks import Mask
from kbr_grid.cf.values.pint_arrays import with_pint
from kbr_grid.cf.values.vectors import Vectors
from kbr_grid.io.tables.observations import Scattered, as_dataset
from kbr_grid.io.tables.request import Names
from kbr_grid.io.tables.sentinels import Missing
from kbr_grid.stations.gridding import Chunks, Gridded, grid_observations
from kbr_grid.stations.inputs import read_inputs


def grid_with_report(table: Scattered, arguments: Mapping[str, Any], validate: bool = True) -> Gridded:
    """Return the result of `grid` with these arguments, with the reports and how the table was read.

    Without `validate`, the reports may lack the held-out figures.
    """
    inputs = read_inputs(table, arguments)
    inputs = inputs._replace(options=inputs.options.with_settings(validate=validate))
    return grid_observations(inputs, arguments.get("chunks"))


def grid(
    table: Scattered,
    values: Names = None,
    *,
    resolution: Resolution | None = None,
    like: xr.Dataset | xr.DataArray | pd.DataFrame | str | os.PathLike[str] | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    time: Hashable | None = None,
    pool: Pool = None,
    missing: Missing = None,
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
    chunks: Chunks = None,
    columns: str | Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    along: Hashable | None = None,
    causal: bool = False,
    covariates: Covariates = None,
    sample_error: SampleError = None,
    robust: bool = False,
    barrier: bool = False,
    realizations: int | None = None,
    transform: Literal["log"] | None = None,
    circular: Circular = None,
    vectors: Vectors = None,
    record: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Put scattered observations on a grid. Rows at one place and time are averaged, with a warning if they differ.

    The default method, "auto", is local kriging with a fitted covariance. "paper" is kinetic-based regularization.

    Parameters
    ----------
    table : DataFrame, Dataset or path
        One row for each observation; a Dataset of points, series, tracks or profiles in any of CF's layouts;
        or a CSV, Excel or NetCDF file of either.
    values : str or list of str, optional
        The columns to grid. By default, every column of numbers but the position, the time, identifiers, and the
        flags, counts and errors of other columns.
    resolution : float or (dy, dx), optional
        The spacing of a regular grid around the stations, in their own units: degrees for latitude and longitude.
    like : Dataset, DataArray, DataFrame or path, optional
        In place of `resolution`: an object or a file on the target grid, or a table or a CSV file of points. The
        result at points has the dim ``point``, and their columns as coordinates.
    x, y : str, optional
        The columns of the position, if their names do not tell. Names such as ``lat`` and ``lon`` mean degrees.
        Others mean the coordinates of `like`, or a plane.
    time : str or False, optional
        The column that sorts the rows into slices, if neither its name nor its content tells. False pools all rows.
    pool : str or list of str, optional
        Put the rows of a period into one map, such as ``"6h"``, ``"day"`` or ``"month"``; those of a layer, such as
        ``"depth=10"`` or ``"depth=all"``; or both, as a list.
    missing : float, str or list of them, optional
        The codes, such as -9999 or "x", that mean "no value". A likely code that is not listed is an error;
        ``missing=()`` says that all values are real.
    frac, noise, seed, method, theta, order, max_distance, bounds, geometry, standard_error : optional
        As for `fill`, with the stations as the samples.
    mask : DataArray, array or str, optional
        True at the target's cells where the field exists; a string names a variable of `like`. All stations are used.
    chunks : "auto", int or (rows, columns), optional
        Make the result lazy, with these chunks; "auto" does so only if it is large. A lazy `like` gives its own.
    columns, delimiter, decimal, encoding, date_format : optional
        For a CSV file that is ambiguous: names for its columns if it has no header, its separator, its decimal
        mark, its text encoding, and a `strftime` format for its dates. The error says which is needed.
    along : str, optional
        A dim of the result, such as "time", whose other steps inform each step: a station that is missing on one day
        is helped by its other days.
    causal : bool, default False
        With `along`, use only the 48 steps before each step, as in `fill`.
    covariates : str, DataArray, Dataset or a list of them, optional
        Fields on the target's grid, such as height. A name is a variable of `like`. At the stations it is the table's
        column of that name, if there is one; else the covariate is interpolated there. That column is not gridded.
    sample_error : float, str or array, optional
        Each row's known standard deviation, in the variable's units: a number, a column's name, or one for each row.
    robust : bool, default False
        Stations that their neighbours contradict lose their weight. ``<name>_outlier`` flags the cells that hold one.
    barrier : bool, default False
        Measure distances around the cells outside `mask`.
    realizations : int, optional
        Return this many equally likely maps, along a new first dim "realization", as in `fill`.
    transform : {"log"}, optional
        Model the logarithm of a positive, skewed quantity, as in `fill`.
    circular : float or False, optional
        The period of an angle, such as 360, as in `fill`.
    vectors : (str, str), list of such pairs, or False, optional
        The columns that hold the eastward and northward components of a wind or a current, as in `fill`. On a rotated,
        projected or curvilinear target the result's components lie along that grid's axes, and are labelled so.
    record : bool, default True
        False leaves out the coordinates ``<name>_theta`` and the line of ``history``.
    progress : bool, optional
        As in `fill`.

    Returns
    -------
    Dataset
        A variable for each of `values` over ``([time,] [level,] y, x)``, a coordinate ``<name>_theta`` and a line of
        ``history``.

    Examples
    --------
    >>> import numpy as np, pandas as pd, kbr_grid
    >>> x, y = np.random.default_rng(0).uniform(0, 100, (2, 300))
    >>> stations = pd.DataFrame({"x": x, "y": y, "rain": 5 + 0.1 * x})
    >>> ds = kbr_grid.grid(stations, "rain", resolution=10)
    >>> ds["rain"].shape, round(float(ds["rain"].sel(x=50, y=30)), 1)
    ((11, 11), 10.0)
    """
    result = grid_with_report(table, locals(), validate=False).dataset
    return as_dataset(with_pint(result, as_dataset(table))) if isinstance(table, xr.Dataset | xr.DataArray) else result
