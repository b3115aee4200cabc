"""Arrays that carry their units by pint, as pint-xarray and MetPy make them.

The work is done on plain numbers, with the units in the `units` attribute. The result gets its pint units back.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from kbr_grid.cf.labels.attributes import text

Labelled = xr.Dataset | xr.DataArray


def is_pint(data: object) -> bool:
    """Tell whether this is a pint Quantity, without importing pint."""
    return hasattr(type(data), "magnitude") and hasattr(type(data), "units")


def _quantity_of(variable: xr.Variable) -> Any:
    """Return the variable's Quantity, or None. Its public `data` would read all of a variable that is still on disk."""
    data = variable._data if hasattr(variable, "_data") else variable.data
    return data if is_pint(data) else None


def _format_units(quantity: Any) -> str:
    return f"{quantity.units:D}"


def _strip_units(variable: xr.Variable) -> xr.Variable:
    quantity = _quantity_of(variable)
    attrs = {**variable.attrs, "units": _format_units(quantity)}
    return xr.Variable(variable.dims, quantity.magnitude, attrs, variable.encoding)


def _strip_pint_variables(variables: Mapping[Any, xr.Variable]) -> dict[Any, xr.Variable]:
    return {name: _strip_units(variable) for name, variable in variables.items() if _quantity_of(variable) is not None}


def without_pint(obj: Labelled) -> Labelled:
    """Strip an object of its pint units, keeping it lazy. An object without any is returned as it is."""
    if coords := _strip_pint_variables(obj.coords.variables):
        obj = obj.drop_vars(coords).assign_coords(coords)
    if isinstance(obj, xr.Dataset):
        fields = _strip_pint_variables(obj.variables)
        return obj.assign(fields) if fields else obj
    if _quantity_of(obj.variable) is None:
        return obj
    plain = _strip_units(obj.variable)
    return obj.copy(deep=False, data=plain.data).assign_attrs(plain.attrs)


def _attach_units(variable: xr.Variable, given: xr.Variable, difference: bool = False) -> xr.Variable:
    """Attach the pint units of `given` to `variable`. The error of a temperature in °C is a `difference`."""
    quantity = _quantity_of(given)
    if quantity is None or text(variable, "units") != _format_units(quantity):
        return variable
    one = type(quantity)(1.0, quantity.units)
    units = (one - one).units if difference else one.units
    attrs = {key: value for key, value in variable.attrs.items() if key != "units"}
    return xr.Variable(variable.dims, type(quantity)(variable.data, units), attrs, variable.encoding)


def _with_pint_coords(result: Labelled, source: Labelled) -> Labelled:
    """Restore the pint coordinates of `source`, and their indexes, where the result has them as plain numbers."""
    for name, plain in _strip_pint_variables(source.coords.variables).items():
        if name in result.coords and result.coords.variables[name].equals(plain):
            indexes = {name: source.xindexes[name]} if name in source.xindexes else {}
            coords = xr.Coordinates({name: source.coords.variables[name]}, indexes)
            result = result.drop_vars([name]).assign_coords(coords)
    return result


def with_pint(result: Labelled, given: Labelled, others: Iterable[Labelled] = ()) -> Labelled:
    """Restore pint units on a result made from `without_pint(given)`, wherever `given` has them.

    Its coordinates may also come from `others`, such as a target grid.
    """
    if isinstance(result, xr.DataArray) and isinstance(given, xr.DataArray):
        variable = _attach_units(result.variable, given.variable)
        if variable is not result.variable:
            result = result.copy(deep=False, data=variable.data)
            result.attrs = variable.attrs
    elif isinstance(result, xr.Dataset) and isinstance(given, xr.Dataset) and _strip_pint_variables(given.variables):
        fields = {}
        for name in result.data_vars.keys() & given.data_vars.keys():
            fields[name] = _attach_units(result.variables[name], given.variables[name])
            added = set(text(fields[name], "ancillary_variables").split()) - set(given.variables)
            for error in added & set(result.data_vars):
                fields[error] = _attach_units(result.variables[error], given.variables[name], difference=True)
        result = result.assign(fields)
    for source in (given, *others):
        result = _with_pint_coords(result, source)
    return result
