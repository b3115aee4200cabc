"""The public functions take a DataTree, and arrays with pint units, through one decorator."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

import pandas as pd
import xarray as xr

from kbr_grid.cf.labels.axes import NoGridError
from kbr_grid.cf.mesh.conventions import meshes_of
from kbr_grid.cf.values.fields import checked_object, fields_of
from kbr_grid.cf.values.pint_arrays import is_pint, with_pint, without_pint
from kbr_grid.cf.values.trees import over_groups
from kbr_grid.cf.values.variables import Variables
from kbr_grid.core.errors import Argument, InputTypeError

Function = TypeVar("Function", bound=Callable[..., Any])

_NAMING_VARIABLES = ("mask", "covariates", "sample_error")
_ONLY_FOR_STATIONS = (
    *("values", "like", "resolution", "x", "y", "time", "pool", "missing"),
    *("columns", "delimiter", "decimal", "encoding", "date_format"),
)


def _is_labelled(value: object) -> bool:
    return isinstance(value, xr.Dataset | xr.DataArray)


def _plain_argument(name: str, value: Any, obj: Any, plain_obj: Any) -> Any:
    """Strip pint units from an argument. A variable of `obj` becomes the same variable of `plain_obj`."""
    may_be_variable = isinstance(value, xr.DataArray) and isinstance(obj, xr.Dataset) and plain_obj is not obj
    if may_be_variable and obj.variables.get(value.name) is value.variable:
        return plain_obj[value.name]
    if _is_labelled(value):
        return without_pint(value)
    if is_pint(value):
        raise InputTypeError(
            Argument(name),
            f" takes plain numbers, and got some in {value.units}. Convert them to the units that it expects, "
            'as with .m_as("km"): those of the field for values, and km on the sphere for distances.',
        )
    if type(value) in (list, tuple):
        return type(value)(_plain_argument(name, item, obj, plain_obj) for item in value)
    return value


def _named_variables(arguments: Mapping[str, Any]) -> set[Hashable]:
    values = [arguments.get(name) for name in _NAMING_VARIABLES]
    items = [item for value in values for item in (value if isinstance(value, list | tuple) else [value])]
    return {item for item in items if isinstance(item, str)}


def holds_stations(obj: object, arguments: Mapping[str, Any]) -> bool:
    """Return whether the input of `compare` or `explain` is a set of stations. Anything else must be gridded."""
    if isinstance(obj, pd.DataFrame | pd.Series):
        return True
    if isinstance(obj, str | os.PathLike):
        from kbr_grid.io.tables.text.reading import is_table

        if os.path.isfile(os.path.expanduser(obj)) and is_table(obj):
            return True
    if any(arguments.get(name) is not None for name in _ONLY_FOR_STATIONS):
        return True
    checked_object(obj)
    assert isinstance(obj, xr.Dataset | xr.DataArray)
    if arguments.get("dims") is not None or not any(mesh.is_stations for mesh in meshes_of(obj).values()):
        return False
    try:
        fields_of(obj, arguments.get("variables"), geometry=arguments.get("geometry"))
    except NoGridError:
        return True
    return False


def check_keywords(function: Callable[..., Any], keywords: Iterable[str]) -> None:
    """Refuse a keyword that a public function does not take, and list those that it does."""
    parameters = list(inspect.signature(function).parameters)
    if unknown := [name for name in keywords if name not in parameters]:
        raise InputTypeError(
            f"{function.__name__}() has no argument {', '.join(unknown)}. It takes {', '.join(parameters[1:])}."
        )


def _extend(function: Function, gives_fields: bool) -> Function:
    def call_on_object(obj: Any, arguments: Mapping[str, Any]) -> Any:
        if not _is_labelled(obj):
            return function(obj, **arguments)  # The function itself accepts or rejects other types.
        plain_obj = without_pint(obj)
        plain = {name: _plain_argument(name, value, obj, plain_obj) for name, value in arguments.items()}
        result = function(plain_obj, **plain)
        return with_pint(result, obj, filter(_is_labelled, arguments.values())) if gives_fields else result

    @wraps(function)
    def extended(*args: Any, **kwargs: Any) -> Any:
        check_keywords(function, kwargs)
        arguments = dict(inspect.signature(function).bind(*args, **kwargs).arguments)
        obj = arguments.pop("obj")
        if not isinstance(obj, xr.DataTree):
            return call_on_object(obj, arguments)

        def call_on_group(ds: xr.Dataset, variables: Variables) -> xr.Dataset:
            return call_on_object(ds, {**arguments, "variables": variables})

        named = _named_variables(arguments)
        return over_groups(obj, call_on_group, arguments.get("variables"), arguments.get("dims"), named, gives_fields)

    extended.takes_containers = True  # type: ignore[attr-defined]
    return cast(Function, extended)


def giving_fields(function: Function) -> Function:
    """Extend a function that takes `obj` and `variables`, and returns the same type as `obj`, to trees and pint."""
    return function if hasattr(function, "takes_containers") else _extend(function, gives_fields=True)


def giving_reports(function: Function) -> Function:
    """Do as `giving_fields` for a function that returns a Dataset about `obj`, with units in its attributes."""
    return function if hasattr(function, "takes_containers") else _extend(function, gives_fields=False)
