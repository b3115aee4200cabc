"""Rows of observations, and their merging into stations: one value for each place and slice."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.core import angles
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.grids import points

SAMPLE_ERROR = "sample_error"
"""The key in `Observations.auxiliary` of a sample error that is given as an array."""
MAX_SLOTS = 200_000_000
"""Every station gets a slot in every slice. More slots than this mean that the stations move."""


@dataclass(frozen=True, eq=False)
class Observations:
    """Variables along `dim`, which lists rows or stations, and along any slice dims."""

    y: np.ndarray
    x: np.ndarray
    dim: Hashable
    variables: Mapping[Hashable, xr.Variable]
    rest: xr.Dataset
    """The coordinates of the slice dims, and the attributes."""
    units: str = ""
    """The units of the position, where "degrees" means latitude and longitude, and "" is unknown."""
    time: xr.DataArray | None = None
    """Each row's own time, which sorts the rows into slices."""
    names: tuple[Hashable, Hashable] | None = None
    """The names of y and x in a Dataset."""
    level: xr.DataArray | None = None
    """Each row's own depth or height, which sorts them into slices too."""
    grid_mapping: tuple[Hashable, xr.Variable] | None = None
    """The projection of y and x, with its name."""
    auxiliary: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    """The covariates and the sample error, under the names that the user gave. They may be NaN."""
    unused: Sequence[Hashable] = ()
    """Columns that are not used, though they tell apart the rows at one place and time."""
    sources: Mapping[str, str] = field(default_factory=dict)
    """Descriptions of where the "position" and the "time" come from."""
    passed_over: Mapping[Hashable, str] = field(default_factory=dict)
    """The columns that are not gridded, each with the kind that it is taken to be."""

    @property
    def slice_labels(self) -> list[xr.DataArray]:
        return [labels for labels in (self.time, self.level) if labels is not None]

    def is_placed(self) -> np.ndarray:
        """Mark the rows that have a position, and also a time and a level if the table has those."""
        is_placed = np.isfinite(self.y) & np.isfinite(self.x)
        for labels in self.slice_labels:
            is_placed &= pd.notna(labels.values)
        return is_placed

    def is_measured(self) -> np.ndarray:
        """Mark the rows that have at least one value."""
        is_measured = np.zeros(self.y.size, dtype=bool)
        for variable in self.variables.values():
            is_measured |= np.isfinite(_lines(variable, self.dim)).any(axis=0)
        return is_measured

    def subset(self, rows: np.ndarray) -> Observations:
        """Select the rows at which `rows` is true."""
        chosen = {self.dim: rows}
        return replace(
            self,
            y=self.y[rows],
            x=self.x[rows],
            variables={name: variable.isel(chosen) for name, variable in self.variables.items()},
            time=None if self.time is None else self.time.isel(chosen),
            level=None if self.level is None else self.level.isel(chosen),
            auxiliary={name: variable.isel(chosen) for name, variable in self.auxiliary.items()},
        )


class SliceAxis(NamedTuple):
    """A dim of the result that is made from each row's own time or level."""

    coordinate: xr.Variable
    step: np.ndarray
    """Each row's index along it."""


class Stations(NamedTuple):
    """One variable at distinct places. Its values, error and covariates have the same dims: the slices, then `dim`."""

    points: np.ndarray
    """The (y, x) of each place."""
    values: xr.Variable
    sample_error: xr.Variable | None
    covariates: Mapping[Hashable, xr.Variable]
    period: float | None
    """The period of a variable that is an angle, and otherwise None."""


def _lines(variable: xr.Variable, dim: Hashable) -> np.ndarray:
    """Return the values as (all other dims, rows)."""
    return variable.transpose(..., dim).values.reshape(-1, variable.sizes[dim])


class Merger:
    """A merger of the rows that share a place and a slice."""

    def __init__(self, rows: Observations, places: np.ndarray, place: np.ndarray, axes: Sequence[SliceAxis]) -> None:
        self.rows = rows
        self.places = places
        self.sizes: dict[Hashable, int] = {axis.coordinate.dims[0]: axis.coordinate.size for axis in axes}
        self.shape = (*self.sizes.values(), len(places))
        self._check_size()
        slot = np.ravel_multi_index((*(axis.step for axis in axes), place), self.shape)
        self.group = points.groups_of(slot)
        self.slots = points.one_of_each(slot, self.group)

    def _check_size(self) -> None:
        if math.prod(self.shape) > MAX_SLOTS:
            raise InputError(
                f"The rows make {math.prod(self.sizes.values()):,} slices at {len(self.places):,} different places, "
                f"and the limit is {MAX_SLOTS:,} pairs. Pool them over longer periods, as in ",
                Argument("pool", "month"),
                ", or all together with ",
                Argument("time", False),
                ", or grid a part of the table at a time.",
            )

    def _spread_out(self, merged: Sequence[np.ndarray], like: xr.Variable) -> xr.Variable:
        """Scatter one value per group and slice of `like` into a variable that has a slot for every place."""
        dim = self.rows.dim
        other_sizes = {other: size for other, size in like.sizes.items() if other != dim}
        slots = np.full((len(merged), math.prod(self.shape)), np.nan)
        slots[:, self.slots] = merged
        variable = xr.Variable(
            (*other_sizes, *self.sizes, dim), slots.reshape(*other_sizes.values(), *self.shape), like.attrs
        )
        return variable.transpose(*self.sizes, ...)

    def _beside(self, auxiliary: xr.Variable, variable: xr.Variable) -> np.ndarray:
        """Return the lines of an auxiliary variable, one for each line of `variable`."""
        return _lines(auxiliary.set_dims(variable.sizes).transpose(*variable.dims), self.rows.dim).astype(np.float64)

    def _mean(self, values: np.ndarray, weights: np.ndarray | None, period: float | None, start: float) -> np.ndarray:
        if period:
            return points.mean_angles(values, self.group, period, start, weights)
        return points.means(values, self.group, weights)

    def stations(
        self, name: Hashable, period: float | None, sample_error: xr.Variable | None, covariates: Sequence[Hashable]
    ) -> Stations:
        """Return one variable's means, with their errors, and the covariates of these names that the rows have."""
        variable = self.rows.variables[name]
        lines = _lines(variable, self.rows.dim).astype(np.float64, copy=False)
        start = float(angles.range_start(lines, period)) if period else 0.0
        weights: Sequence[np.ndarray | None] = [None] * len(lines)
        error = None
        if sample_error is not None:
            pairs = zip(self._beside(sample_error, variable), np.isfinite(lines), strict=True)
            weights, errors = zip(*(points.inverse_variance_weights(*pair, self.group) for pair in pairs), strict=True)
            error = self._spread_out(errors, variable)
        means = [
            self._mean(line, line_weights, period, start) for line, line_weights in zip(lines, weights, strict=True)
        ]
        merged = {}
        for key in covariates:
            if key in self.rows.auxiliary:
                covariate = self.rows.auxiliary[key]
                covariate_means = [points.means(line, self.group) for line in self._beside(covariate, variable)]
                merged[key] = self._spread_out(covariate_means, variable)
                merged[key].attrs = covariate.attrs
        return Stations(self.places, self._spread_out(means, variable), error, merged, period)

    def disagreement(self, name: Hashable, period: float | None, visit: np.ndarray) -> tuple[int, float, int]:
        """Compare the rows within each group of `visit`, which numbers each row's place and slice.

        Return how many visits disagree, the largest difference, and one of its rows.
        """
        lines = _lines(self.rows.variables[name], self.rows.dim)
        spreads = np.zeros(visit.max() + 1)
        for line in lines:
            np.maximum(spreads, points.spreads(line.astype(np.float64), visit, period), out=spreads)
        return int((spreads > 0).sum()), float(spreads.max()), int(np.argmax(visit == spreads.argmax()))
