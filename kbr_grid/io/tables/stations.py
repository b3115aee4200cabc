"""Converting a table as the user has it to clean rows of position, time and values."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.points.observations import SAMPLE_ERROR, Observations
from kbr_grid.cf.points.pooling import are_profiles, is_time_of_observation
from kbr_grid.cf.vocabulary.positions import is_level_name
from kbr_grid.cf.vocabulary.words import name_words, stem_and_brackets
from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.grids.points import count_distinct, groups_of
from kbr_grid.io.tables.columns import passed_over
from kbr_grid.io.tables.mixed_rows import warn_of_mixed_quantities, warn_of_zero_positions
from kbr_grid.io.tables.position.positions import Positions, read_positions
from kbr_grid.io.tables.request import Request, error_numbers, wrong_error_shape
from kbr_grid.io.tables.sentinels import Codes, without_sentinels
from kbr_grid.io.tables.text.names import listed, units_in_name, variable_names
from kbr_grid.io.tables.text.numbers import is_measure
from kbr_grid.io.tables.text.table import Table
from kbr_grid.io.tables.times import TimeColumns, find_time, moments, read_times

_ROW = "row"
_TIME_ATTRS = {"standard_name": "time", "axis": "T"}


def _holds_numbers(table: Table, name: Hashable, codes: Codes) -> bool:
    """Tell whether most of a column's cells are numbers. The few that are not are then reported as errors."""
    cells = table.frame[name]
    if cells.dtype.kind in "iuf":
        return bool(cells.notna().any())
    if cells.dtype.kind != "O" or isinstance(cells.dtype, pd.CategoricalDtype):
        return False
    filled = table.sample(name, codes.words)
    return 2 * sum(map(is_measure, filled)) > len(filled)


def _measured_columns(table: Table, names: list[Hashable], codes: Codes) -> list[Hashable]:
    """List the columns whose units or fractional values show that they hold no classes, whatever their names."""

    def has_fractions(name: Hashable) -> bool:
        numbers = table.numbers_or_none(name, codes.words)
        return numbers is not None and bool((np.modf(numbers)[0] ** 2 > 0).any())

    return [name for name in passed_over(names, table.names) if table.units.get(name) or has_fractions(name)]


def _default_values(
    table: Table, taken: Collection[Hashable], codes: Codes
) -> tuple[list[Hashable], dict[Hashable, str]]:
    """Return the columns of measured numbers, and what each of the others is taken to be."""
    free = [name for name in table.names if name not in taken]
    numeric = [name for name in free if _holds_numbers(table, name, codes)]
    others = dict.fromkeys(set(free) - set(numeric), "no numbers") | passed_over(
        numeric, table.names, _measured_columns(table, numeric, codes)
    )
    values = [name for name in numeric if name not in others]
    if not values:
        raise InputError(
            f"No column of {listed(table.names)} holds numbers to put on the grid. Add one, or name it with ",
            Argument("values", "NAME", choices=tuple(map(str, free))),
            ".",
        )
    return values, {name: others[name] for name in free if name in others}


def _variable(table: Table, name: Hashable, codes: Codes) -> xr.Variable:
    table.check_single(name)
    values, suffix = table.measures(name, codes.words)
    units = suffix or table.units.get(name) or units_in_name(name)
    attrs = {"long_name": str(name)} | ({"units": units} if units else {})
    return xr.Variable(_ROW, without_sentinels(values, name, codes), attrs)


def _time_columns(table: Table, request: Request, taken: list[Hashable], place: np.ndarray) -> TimeColumns | None:
    if request.time is None:
        return find_time(table, taken, place)
    if request.time is not False:
        return TimeColumns({"date": table.named(request.time)})
    try:
        # The time column is found even if rows are pooled: it must not be gridded, and it tells profiles from series.
        return find_time(table, taken, place)
    except InputError:
        return None


def _time(table: Table, time_source: TimeColumns, request: Request) -> xr.DataArray:
    times = read_times(table, time_source, request.date_format, request.codes.words, bool(request.pooling.period))
    attrs = _TIME_ATTRS if times.dtype.kind == "M" else {"long_name": str(time_source.columns[0])}
    return xr.DataArray(xr.Variable(_ROW, times, dict(attrs)), name="time")


def _single_time(table: Table, time_source: TimeColumns, request: Request) -> xr.Dataset:
    """Make a scalar coordinate of a date that all rows share. It changes no value, so an unreadable one is skipped."""
    try:
        return xr.Dataset(coords={"time": _time(table, time_source, request).variable[0]})
    except InputError:
        return xr.Dataset()


def _level_column(table: Table, request: Request, taken: Collection[Hashable], visit: np.ndarray) -> Hashable | None:
    """Return the column in which the rows at one place and time differ, if it is named as a depth or a pressure."""
    if request.pooling.level is not None:
        return table.named(request.pooling.level)
    free = [name for name in table.names if name not in taken]
    for name in filter(is_level_name, free):
        levels = table.numbers_or_none(name, request.codes.words)
        if levels is None or not are_profiles(levels, visit):
            continue
        others = [other for other in free if other != name and _holds_numbers(table, other, request.codes)]
        if request.value_names or len(
            passed_over(others, table.names, _measured_columns(table, others, request.codes))
        ) < len(others):
            return name
    return None


def _level(table: Table, name: Hashable, codes: Codes) -> xr.DataArray:
    variable = _variable(table, name, codes)
    if "depth" in name_words(name):
        variable.attrs["positive"] = "down"
    return xr.DataArray(variable, name=stem_and_brackets(name)[0].strip().replace("/", "_"))


def _error_by_row(table: Table, sample_error: object, index: pd.Index | None) -> xr.Variable:
    """Align a sample error that is an array with the rows. A Series follows its labels, as in pandas."""
    if isinstance(sample_error, pd.Series) and index is not None and not sample_error.index.equals(index):
        is_by_label = sample_error.index.is_unique and index.is_unique and index.isin(sample_error.index).all()
        sample_error = sample_error.reindex(index) if is_by_label else sample_error
    errors = error_numbers(sample_error)
    rows = len(table.frame) if index is None else len(index)
    if errors.shape != (rows,):
        raise wrong_error_shape(errors.shape, f"the table's {rows:,} rows")
    # A DataFrame's row of units is not among the table's rows.
    return xr.Variable(_ROW, errors[rows - len(table.frame) :])


def _auxiliary_columns(table: Table, request: Request) -> dict[Hashable, Hashable]:
    """Return the column of each covariate that the table has, and that of the sample error."""
    columns = {name: table.find(name) for name in request.covariate_names}
    if request.error_name is not None:
        columns[request.error_name] = table.named(request.error_name)
    return {name: column for name, column in columns.items() if column is not None}


def _auxiliary(table: Table, column: Hashable, positions: Positions, codes: Codes) -> xr.Variable:
    if column in positions.names:
        return xr.Variable(_ROW, positions.y if column == positions.names[0] else positions.x)
    return _variable(table, column, codes)


def _placed_rows(table: Table, rows: Observations, used: list[Hashable]) -> Observations:
    """Drop the rows that have no position, time or level, with a warning if they have values."""
    is_placed = rows.is_placed()
    is_measured = rows.is_measured()
    if not (is_placed & is_measured).any():
        raise InputError(f"No row of the table has all of {listed(used)}. Check that these are the right columns.")
    is_lost = is_measured & ~is_placed
    if is_lost.any():
        needed = " or ".join(["position", *(str(axis.name) for axis in rows.slice_labels)])
        index = table.frame.index
        message = (
            f"Left out {is_lost.sum():,} of {len(index):,} rows that have no {needed}; "
            f"the first is {index.name or 'row'} {index[is_lost.argmax()]}."
        )
        warnings.warn(InputWarning(message), stacklevel=2)
    return rows if is_placed.all() else rows.subset(is_placed)


def observations_in(table: Table, request: Request, index: pd.Index | None = None) -> Observations:
    """Return the rows of a table that can be gridded. `index` is that of the DataFrame, if the table was one."""
    codes = request.codes
    positions = read_positions(table, request.y, request.x, codes, request.prefer_degrees)
    values = [table.named(name) for name in request.value_names]
    auxiliary_columns = _auxiliary_columns(table, request)
    place = groups_of(positions.y, positions.x)

    time_source = _time_columns(table, request, [*positions.columns, *values, *auxiliary_columns.values()], place)
    time_columns = () if time_source is None else time_source.columns
    if clash := [name for name in values if name in (*positions.columns, *time_columns)]:
        raise InputError(f"{listed(clash)} holds the position or the time. Name another column as the values.")
    time_index = moments(table, time_columns) if time_columns else np.zeros_like(place)
    time = None
    rest = xr.Dataset()
    if time_source is not None and request.time is not False:
        if not time_source.is_declared and not time_index.any():
            rest = _single_time(table, time_source, request)
        elif (
            time_source.is_declared
            or request.pooling.period
            or is_time_of_observation(time_columns[0], time_index, place)
        ):
            time = _time(table, time_source, request)

    taken = [*positions.columns, *time_columns, *auxiliary_columns.values()]
    level_column = _level_column(table, request, [*taken, *values], groups_of(place, time_index))
    others: dict[Hashable, str] = {}
    if not values:
        values, others = _default_values(table, [*taken, level_column], codes)
    auxiliary = {name: _auxiliary(table, column, positions, codes) for name, column in auxiliary_columns.items()}
    if request.has_error_array:
        auxiliary[SAMPLE_ERROR] = _error_by_row(table, request.sample_error, index)

    used = {*taken, *values, level_column}
    rows = Observations(
        positions.y,
        positions.x,
        _ROW,
        {name: _variable(table, column, codes) for name, column in zip(variable_names(values), values, strict=True)},
        rest,
        positions.units,
        time,
        level=None if level_column is None else _level(table, level_column, codes),
        auxiliary=auxiliary,
        unused=_find_distinguishing_columns(
            table, [name for name in table.names if name not in used], groups_of(place, time_index)
        ),
        sources={"position": positions.description, "time": listed(time_columns)},
        passed_over=others,
    )
    # A column that distinguishes repeated rows is reported later, in the warning that they are averaged.
    accounted_for = used | set(rows.unused)
    warn_of_mixed_quantities(table, [name for name in table.names if name not in accounted_for], rows)
    rows = _placed_rows(table, rows, [*positions.names, *time_columns, *values])
    warn_of_zero_positions(rows)
    return rows


def _find_distinguishing_columns(table: Table, names: list[Hashable], visit: np.ndarray) -> list[Hashable]:
    """List the columns that differ between all rows at one place and time, if there are such repeated rows."""
    counts = np.bincount(visit)
    if counts.max() == 1:
        return []
    return [name for name in names if (count_distinct(moments(table, [name]), visit) == counts).all()]
