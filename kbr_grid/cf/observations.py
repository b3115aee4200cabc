"""Rows of observations merged into stations: one value for each place and slice."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

# Every station gets a slot at every time. More slots than this mean that the stations move.
MOST_SLOTS = 200_000_000


@dataclass(frozen=True, eq=False)
class Observations:
    """Variables along `dim`, which lists rows or stations, and along any slice dims. All have a position.

    `time`, if it lies along `dim`, sorts the rows into slices. `rest` holds the coordinates of the slice dims and the
    attributes. `units` are those of the position; "degrees" means latitude and longitude, and "" is unknown.
    """

    y: np.ndarray
    x: np.ndarray
    dim: Hashable
    variables: Mapping[Hashable, xr.Variable]
    rest: xr.Dataset
    units: str = ""
    time: xr.DataArray | None = None
    names: tuple[Hashable, Hashable] | None = None


def places(y: np.ndarray, x: np.ndarray, sphere: bool) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places as sorted (y, x), and each row's index among them."""
    if sphere:
        # -10.1° and 349.9° are one meridian, and a pole is one place.
        x = np.where(np.abs(y) == 90, 0.0, np.round(x % 360, 9) % 360)
    distinct, index = np.unique(np.stack([y, x], axis=1) + 0.0, axis=0, return_inverse=True)
    return distinct, index.ravel()


def times(observations: Observations) -> tuple[xr.Variable, np.ndarray] | None:
    """The distinct times in order, and each row's index among them."""
    time = observations.time
    if time is None:
        return None
    index, distinct = pd.factorize(time.values, sort=True)
    return xr.Variable([time.name], np.asarray(distinct), time.attrs), index


def merged(
    variable: xr.Variable, dim: Hashable, place: np.ndarray, when: tuple[xr.Variable, np.ndarray] | None
) -> xr.Variable:
    """The mean of the rows at each place and time, with the places along the last dim."""
    variable = variable.transpose(..., dim)
    count = int(place.max()) + 1
    sizes = {} if when is None else dict(when[0].sizes)
    slots, slot = count * math.prod(sizes.values()), place if when is None else when[1] * count + place
    if slots > MOST_SLOTS:
        raise ValueError(
            f"The rows have {slots // count:,} different times at {count:,} different places, and the limit is "
            f"{MOST_SLOTS:,} pairs. Round the times, for instance to days, or pass time=False to pool all rows."
        )
    rows = variable.values.reshape(-1, place.size).astype(np.float64)
    means = np.full((len(rows), slots), np.nan)
    for mean, row in zip(means, rows, strict=True):
        known = np.isfinite(row)
        number = np.bincount(slot[known], minlength=slots)
        np.divide(np.bincount(slot[known], row[known], slots), number, out=mean, where=number > 0)
    shape = (*variable.shape[:-1], *sizes.values(), count)
    return xr.Variable((*variable.dims[:-1], *sizes, dim), means.reshape(shape)).transpose(*sizes, ...)
