"""Selecting the variables to rebuild, which are those that hold a measured quantity on a grid."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence

import xarray as xr

from kbr_grid.cf.labels.attributes import label_of
from kbr_grid.cf.labels.axes import Axes, Labels, ListOfCellsError, NoGridError, checked_dims, quoted
from kbr_grid.cf.values.contents import ABOUT_MEASUREMENTS, Content, contents_of
from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.core.errors import Argument, InputError, InPython

Variables = Hashable | Iterable[Hashable] | None


class UnknownVariableError(InputError, KeyError):
    """An unknown variable's name. It is a KeyError as in xarray, and a ValueError as for every other wrong argument."""


class NoQuantityError(InputError):
    """No variable holds a measured quantity."""


def with_gaps(field: xr.DataArray) -> xr.DataArray:
    """Return the field as floats with every kind of gap as NaN, lazy if it is.

    Its attrs and encoding suit new values.
    """
    return with_variable(field, gaps_as_nan(field.variable, field.name))


def with_variable(field: xr.DataArray, variable: xr.Variable) -> xr.DataArray:
    """Combine the field's name and coordinates with another variable's data, attrs and encoding."""
    result = field.copy(deep=False, data=variable.data)
    result.attrs = variable.attrs
    result.encoding = variable.encoding
    return result


def is_quantity(ds: xr.Dataset, name: Hashable) -> bool:
    """Tell whether a variable is a measured quantity, rather than a mask, class, count, error, bound or time."""
    return contents_of(ds)[name] is Content.QUANTITY


def listed_names(variables: Variables, choices: Iterable[Hashable]) -> list[Hashable]:
    """Return the `variables` argument as a list with no repeats."""
    names = list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
    if not names:
        raise InputError(Argument("variables"), f" is empty. Name some of {quoted(choices)}, or leave it out for all.")
    if odd := [name for name in names if not isinstance(name, Hashable)]:
        raise UnknownVariableError(
            Argument("variables"), f" takes names, and got a {type(odd[0]).__name__}. Choose from {quoted(choices)}."
        )
    return list(dict.fromkeys(names))


def _named(ds: xr.Dataset, variables: Variables) -> list[Hashable]:
    names = listed_names(variables, ds.data_vars)
    if unknown := [name for name in names if name not in ds.data_vars]:
        raise UnknownVariableError(f"There is no data variable {quoted(unknown)}. Choose from {quoted(ds.data_vars)}.")
    return names


def _on_a_grid(
    ds: xr.Dataset, labels: Labels, candidates: list[Hashable], dims: Sequence[Hashable] | None
) -> list[Hashable]:
    """Select the candidates that are fields. If some have marked axes, the others are tables or profiles."""
    axes_by_name: dict[Hashable, Axes] = {}
    failures: dict[Hashable, NoGridError] = {}
    for name in candidates:
        try:
            axes_by_name[name] = labels.axes(label_of(name), ds.variables[name].sizes, ds.variables[name], dims)
        except NoGridError as error:
            failures[name] = error
    positions = {name for axes in axes_by_name.values() for name in axes.planar or ()}
    marked = any(axes.marked for axes in axes_by_name.values())
    names = [name for name, axes in axes_by_name.items() if name not in positions and (axes.marked or not marked)]
    if failures and not marked:
        # A small table must not be taken for the field while the field itself is left out.
        largest = max(failures, key=lambda name: (ds.variables[name].ndim, ds.variables[name].size))
        if all(_is_smaller(ds.variables[name], ds.variables[largest]) for name in names):
            raise failures[largest]
        # The tables that describe a mesh must not be taken for fields either, though they may be larger.
        meshes = [error for error in failures.values() if isinstance(error, ListOfCellsError)]
        if meshes and dims is None:
            raise meshes[0]
    return names


def _is_smaller(table: xr.Variable, other: xr.Variable) -> bool:
    return table.ndim < other.ndim or (table.ndim == other.ndim and table.size < other.size)


def quantities(
    ds: xr.Dataset,
    variables: Variables = None,
    *,
    dims: Sequence[Hashable] | None = None,
    mask: object = None,
    besides: Collection[Hashable] = (),
) -> list[Hashable]:
    """Return the names of the variables to rebuild: those asked for, or else every measured quantity on a grid.

    A variable that `mask` names, or that is in `besides`, is no quantity. Counts and error estimates are taken only if
    there is nothing that they could describe. It is an error if nothing is left.
    """
    if variables is not None:
        return _named(ds, variables)
    if dims is not None:
        checked_dims(dims)
    if not ds.data_vars:
        raise NoQuantityError(
            "The dataset has no data variables.", InPython(" If they are in a group, use kbr_grid.open_dataset().")
        )
    labels = Labels(ds)
    contents = contents_of(ds)
    passing = {*besides, *labels.geographic, *([mask] if isinstance(mask, str) else [])}
    offered = [name for name in ds.data_vars if name not in passing]
    measured = [name for name in offered if contents[name] is Content.QUANTITY]
    if not any(ds.variables[name].ndim >= 2 for name in measured):
        measured += [name for name in offered if contents[name] in ABOUT_MEASUREMENTS]
    if names := _on_a_grid(ds, labels, measured, dims):
        return names
    raise NoQuantityError(
        f"None of {quoted(ds.data_vars)} looks like a measured quantity: masks, flags, classes, bounds, text and times "
        "are passed over. Name the ones to rebuild with ",
        Argument("variables", choices=tuple(map(str, ds.data_vars))),
        ".",
    )
