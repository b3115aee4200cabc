"""Merging rows of observations into one value for each station and slice, with a warning about conflicting rows."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.adapters.auxiliary import error_number
from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.alignment import error_in_units_of
from kbr_grid.cf.points.observations import SAMPLE_ERROR, Merger, Observations, SliceAxis, Stations
from kbr_grid.cf.values.directions import circular_of_each, period_of, stated_period
from kbr_grid.core.errors import Argument, InputError, InputWarning, Part
from kbr_grid.grids.points import groups_of
from kbr_grid.io.tables.columns import is_coded_direction
from kbr_grid.io.tables.request import Request
from kbr_grid.io.tables.text.names import listed


def _sample_error(rows: Observations, request: Request) -> xr.Variable | None:
    """Return each row's known standard deviation, in whichever form it was given."""
    if request.sample_error is None:
        return None
    error = rows.auxiliary.get(request.error_name or SAMPLE_ERROR)
    if error is None:
        number = error_number(np.asarray(request.sample_error))
        if number is None:
            raise InputError(Argument("sample_error"), " must be a number, a name or an array of numbers.")
        error = xr.Variable(rows.dim, np.full(rows.y.size, number))
    if (error.values < 0).any():
        raise InputError(
            Argument("sample_error"),
            f" is a standard deviation, and cannot be negative, as {np.nanmin(error.values):g} is. If that is a code "
            "for no value, name it with ",
            Argument("missing"),
            ".",
        )
    return error


def _period(name: Hashable, variable: xr.Variable, circular: float | None) -> float | None:
    """Return the period of a variable that is an angle. Warn about one that only looks like a direction."""
    if circular is not None or stated_period(variable) or not is_coded_direction(name, variable):
        return period_of(variable, circular, name)
    message = InputWarning(
        f'"{name}" looks like a direction, but is treated as a plain number, so that 359° and 1° give 180°. If it is '
        "one, pass ",
        Argument("circular", 360),
        ". If it is not, pass ",
        Argument("circular", False),
        ".",
    )
    warnings.warn(message, stacklevel=2)
    return None


def _warn_of_repeats(merger: Merger, place: np.ndarray, periods: Mapping[Hashable, float | None]) -> None:
    """Warn if rows differ at one place, time and level, since they may belong to different maps."""
    rows = merger.rows
    place_and_slice = groups_of(place, *(pd.factorize(labels.values)[0] for labels in rows.slice_labels))
    if place_and_slice.max() + 1 == place_and_slice.size:
        return
    disagreements = {name: merger.disagreement(name, period, place_and_slice) for name, period in periods.items()}
    differing = [name for name, (count, _, _) in disagreements.items() if count]
    if not differing:
        return
    count, widest, row = disagreements[differing[0]]
    advice: list[Part] = []
    if rows.unused:
        advice = [f" They also differ in {listed(rows.unused)}."]
    if rows.time is None:
        advice += [" If a column holds the time, name it with ", Argument("time", "NAME"), "; "]
        advice += [Argument("time", False), " says that they are to be averaged."]
    else:
        advice += [" If they are not meant to be, keep one of each, or name a column of levels as in "]
        advice += [Argument("pool", "depth=10"), "."]
    message = InputWarning(
        f"Rows that repeat a place{'' if rows.time is None else ' and a time'} with different values of "
        f'{listed(differing)} are averaged. That happens {count:,} time{"s" * (count > 1)} in "{differing[0]}", '
        f"where they differ by up to {widest:.3g} (at y = {rows.y[row]:g}, x = {rows.x[row]:g}).",
        *advice,
    )
    warnings.warn(message, stacklevel=2)


def merged_stations(
    rows: Observations,
    places: tuple[np.ndarray, np.ndarray],
    axes: Sequence[SliceAxis],
    request: Request,
    options: Options,
) -> Iterator[tuple[Hashable, Stations]]:
    """Yield each variable merged into stations. `places` holds the distinct places and each row's index among them."""
    merger = Merger(rows, *places, axes)
    error = _sample_error(rows, request)
    circular = circular_of_each(rows.variables, options.circular)
    periods = {name: _period(name, variable, circular[name]) for name, variable in rows.variables.items()}
    if request.time is not False:
        _warn_of_repeats(merger, places[1], periods)
    for name, period in periods.items():
        converted_error = None if error is None else error_in_units_of(error, rows.variables[name], f'"{name}"')
        # A covariate that is named as the variable itself is the target's, such as a model's field or a climatology.
        columns = [key for key in request.covariate_names if key != name]
        yield name, merger.stations(name, period, converted_error, columns)
