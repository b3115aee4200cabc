"""Aligning a mask, a covariate or the samples' errors with the cells of a field."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.labels.attributes import decode_variable, text
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.labels.units import ratio_of_differences
from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.core.errors import Argument, InputError, InputTypeError, InputWarning, InPython, Part
from kbr_grid.core.sentinels import blank_huge_codes
from kbr_grid.grids.matching import matching_order
from kbr_grid.grids.ordering import is_lazy

# Positions that were stored once in single and once in double precision are the same.
_SAME_RELATIVE = 1e-6
_SAME_ABSOLUTE = 1e-5


def _remedy(argument: str) -> tuple[Part, ...]:
    if argument == "mask":
        example = 'mask.reindex_like(field, method="nearest")'
        return "Put the mask on the field's grid first", InPython(f", for instance with {example}"), "."
    return "Put it on the field's grid first, with ", InPython(".kbr.regrid(field)", "kbr-grid regrid --like"), "."


def _look_up(obj: xr.Dataset | xr.DataArray, name: Hashable, argument: str) -> xr.DataArray:
    names = list(obj.variables if isinstance(obj, xr.Dataset) else obj.coords)
    choices = [key for key in names if key not in obj.sizes]
    if name not in (choices if argument == "mask" else names):
        choices += ["observed"] if argument == "mask" else []
        offer = f"Choose from {quoted(choices)}" if choices else "Take it from a dataset that holds it"
        raise InputError(
            Argument(argument, name, tuple(map(str, choices))),
            f" names no variable. {offer}",
            InPython(", or pass a DataArray"),
            ".",
        )
    return obj[name]


def _from_array(array: Any, field: xr.Variable, layout: Layout, argument: str, label: str) -> xr.Variable:
    """Give dims to a plain array, which must have the field's last or its horizontal dims, in the field's order."""
    if isinstance(array, np.ma.MaskedArray):
        array = array.filled(False) if array.dtype.kind == "b" else np.ma.filled(array.astype(np.float64), np.nan)
    data = array if is_lazy(array) else np.asarray(array)
    horizontal = tuple(dim for dim in field.dims if dim in layout.dims)
    for dims in (horizontal, field.dims[field.ndim - data.ndim :]):
        if data.ndim != len(dims) or not set(horizontal) <= set(dims):
            continue
        sizes = zip(dims, data.shape, strict=True)
        if all(size == field.sizes[dim] or (size == 1 and dim not in horizontal) for dim, size in sizes):
            return xr.Variable(dims, data)
    raise InputError(
        f"{argument} has shape {data.shape}, which is not on the grid of {label}. Give it the shape "
        f"{tuple(field.sizes[dim] for dim in horizontal)} of ({', '.join(map(str, horizontal))})",
        InPython(", or pass a DataArray"),
        ".",
    )


def _extent(labels: np.ndarray) -> str:
    ends = [f"{end:g}" if labels.dtype.kind == "f" else str(end) for end in labels[[0, -1]]]
    return " to ".join(ends)


def _reorder(
    given: xr.DataArray, obj: xr.Dataset | xr.DataArray, dim: Hashable, layout: Layout, argument: str, label: str
) -> xr.DataArray:
    """Reorder `given` along one dim, so that its labels are in the order of those of `obj`."""
    if dim not in given.coords or dim not in obj.coords:
        return given
    ours = obj.coords.variables[dim].values
    theirs = given.coords.variables[dim].values
    if ours.dtype == theirs.dtype and np.array_equal(ours, theirs):
        return given
    index = matching_order(ours, theirs, longitudes=layout.grid.space.sphere and dim == layout.dims[1])
    if index is None:
        cause = "is on another grid" if dim in layout.dims else "has other steps"
        remedy = _remedy(argument) if dim in layout.dims else (f'Give it the same "{dim}", or none.',)
        raise InputError(
            f'{argument} {cause}: its "{dim}" runs {_extent(theirs)}, and that of {label} {_extent(ours)}, '
            "with other values. ",
            *remedy,
        )
    return given.isel({dim: index})


def _check_positions(name: Hashable, ours: xr.Variable, theirs: xr.Variable, argument: str, label: str) -> None:
    if ours.chunks or theirs.chunks or set(ours.dims) != set(theirs.dims):
        return
    in_our_order = theirs.transpose(*ours.dims).values
    if not np.allclose(ours.values, in_our_order, rtol=_SAME_RELATIVE, atol=_SAME_ABSOLUTE, equal_nan=True):
        raise InputError(
            f'{argument} is on another grid, or in another order: its "{name}" differs from that of {label}. ',
            *_remedy(argument),
        )


def _align(
    given: xr.DataArray, obj: xr.Dataset | xr.DataArray, field: xr.Variable, layout: Layout, argument: str, label: str
) -> xr.Variable:
    given = given.isel({dim: 0 for dim, size in given.sizes.items() if size == 1 and dim not in layout.dims})
    if foreign := [dim for dim in given.dims if dim not in field.dims]:
        raise InputError(
            f"{argument} is on another grid: it has the dim {quoted(foreign)}, and {label} has {quoted(field.dims)}. "
            "Rename or select its dims to match, or name the variables that it suits with ",
            Argument("variables"),
            ". If its cells differ: ",
            *_remedy(argument),
        )
    for dim, size in given.sizes.items():
        if size != field.sizes[dim] and dim not in layout.dims:
            raise InputError(
                f'{argument} has {size} steps along "{dim}", and {label} has {field.sizes[dim]}. '
                f'Give it the same "{dim}", or none.'
            )
        if size != field.sizes[dim]:
            raise InputError(
                f'{argument} is on another grid: it has {size} cells along "{dim}", and {label} has '
                f"{field.sizes[dim]}. ",
                *_remedy(argument),
            )
        given = _reorder(given, obj, dim, layout, argument, label)
    for name in layout.positions:
        if name not in field.dims and name in given.coords and name in obj.coords:
            _check_positions(name, obj.coords.variables[name], given.coords.variables[name], argument, label)
    return given.variable.to_base_variable()


def match_to_field(
    given: Any, obj: xr.Dataset | xr.DataArray, field: xr.Variable, layout: Layout, argument: str, label: str
) -> xr.Variable:
    """Convert a name, a DataArray or a plain array to an unpacked variable, with its cells in the field's order."""
    if isinstance(given, xr.Dataset) or (np.isscalar(given) and not isinstance(given, str)):
        raise InputTypeError(
            f"{argument} must be a DataArray, an array or a variable's name; got {type(given).__name__}."
        )
    if isinstance(given, str):
        given = _look_up(obj, given, argument)
    if isinstance(given, xr.DataArray | xr.Variable):
        return decode_variable(_align(xr.DataArray(given), obj, field, layout, argument, label))
    return _from_array(given, field, layout, argument, label)


def shape_like(variable: xr.Variable, field: xr.Variable, layout: Layout) -> xr.Variable:
    """Give a matched variable the field's dims, with length 1 along the slice dims that it lacks.

    It is lazy only if the field is, and then has the field's chunks.
    """
    shape = {dim: size if dim in layout.dims else 1 for dim, size in field.sizes.items()} | dict(variable.sizes)
    data = variable.data if field.chunks else variable.values
    variable = xr.Variable(variable.dims, data, variable.attrs).set_dims(shape)
    if not field.chunks:
        return variable
    return variable.chunk({dim: field.chunksizes[dim] for dim in field.dims if shape[dim] == field.sizes[dim]})


def error_in_units_of(error: xr.Variable, field: xr.Variable, label: str) -> xr.Variable:
    """Convert a standard deviation to the field's units, for example from cm for a height in m."""
    units = text(error, "units")
    wanted = text(field, "units")
    if not units or not wanted:
        return error
    ratio = ratio_of_differences(units, wanted)
    if ratio is None:
        warning = InputWarning(
            Argument("sample_error"),
            f' is in "{units}", which cannot be converted to the "{wanted}" of {label}, so its numbers are taken as '
            "they stand. It must be a standard deviation in the field's units: convert it, or correct its units.",
        )
        warnings.warn(warning, stacklevel=2)
        return error
    return xr.Variable(error.dims, error.data * ratio, {**error.attrs, "units": wanted}) if ratio != 1 else error


def on_field(
    given: Any,
    obj: xr.Dataset | xr.DataArray,
    field: xr.Variable,
    layout: Layout,
    argument: str,
    label: str = "the field",
) -> xr.Variable:
    """Align `argument` with `field`, a variable of `obj`. The result is booleans, or floats with NaN at every gap.

    `given` is the name of a variable of `obj`, a DataArray in any order of dims and coordinates, or a plain array.
    The result has the field's dims in the field's order, with both horizontal dims whole, and length 1 along the slice
    dims that `given` lacks. It is lazy only if the field is. Messages call the field `label`.
    A `sample_error` that states other units than the field is converted.
    """
    variable = match_to_field(given, obj, field, layout, argument, label)
    if variable.dtype.kind not in "bfiu":
        raise InputTypeError(f"{argument} holds {variable.dtype}, and must hold real numbers.")
    name = given if isinstance(given, str) else getattr(given, "name", None) or argument
    if variable.dtype.kind != "b":
        variable = gaps_as_nan(variable, name)
    if argument == "covariates":
        blank = partial(blank_huge_codes, label=f'The covariate "{name}"')
        data: Any = variable.data
        variable = variable.copy(
            deep=False, data=data.map_blocks(blank, meta=data._meta) if is_lazy(data) else blank(data)
        )
    if argument == "sample_error":
        variable = error_in_units_of(variable, field, label)
    return shape_like(variable, field, layout)
