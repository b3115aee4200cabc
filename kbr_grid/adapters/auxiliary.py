"""Converting `covariates` and `sample_error`, in any of their forms, to the tidy arrays of a `Problem`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, KeysView, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from kbr_grid.cf.grid.alignment import on_field
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.axes import Labels, quoted
from kbr_grid.cf.values.contents import Content, contents_of, holds_several_classes
from kbr_grid.cf.values.directions import is_direction
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.pint_arrays import without_pint
from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.poles import gather_poles

Labelled = xr.Dataset | xr.DataArray


class Covariate(NamedTuple):
    """One covariate, before it is laid on a grid."""

    label: str
    """The covariate's unique name in the report."""
    given: Any
    """A name, a DataArray or a plain array."""
    units: str
    name: Hashable | None
    """Its name in the object that it was looked up in, or None if it is not a variable of that object."""


def _variable_name(given: object, obj: Labelled) -> Hashable | None:
    """Return the name of the variable of `obj` that an argument names or is, and otherwise None."""
    if isinstance(given, xr.DataArray):
        is_variable = isinstance(obj, xr.Dataset) and obj.variables.get(given.name) is given.variable
        return given.name if is_variable else None
    return given if isinstance(given, str) else None


def _fields_in(ds: xr.Dataset) -> list[xr.DataArray]:
    """List the variables of a Dataset of covariates, except those that describe its grid."""
    contents = contents_of(ds)
    positions = Labels(ds).geographic
    names = [
        name
        for name, variable in ds.data_vars.items()
        if variable.ndim and variable.dtype.kind in "bfiu" and name not in positions
        if contents[name] is not Content.GRID
    ]
    if not names:
        raise InputError(
            Argument("covariates"), f" is a Dataset with no field of numbers: it has {quoted(ds.data_vars) or 'none'}."
        )
    return [ds[name] for name in names]


def _items(covariates: object) -> list[Any]:
    if covariates is None:
        return []
    items: list[Any]
    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset):
        items = [item.rename(key) if isinstance(item, xr.DataArray) else item for key, item in covariates.items()]
    elif isinstance(covariates, set | frozenset):
        items = sorted(covariates, key=str)
    else:
        items = list(covariates) if isinstance(covariates, list | tuple | KeysView | pd.Index) else [covariates]
    items = [without_pint(item) if isinstance(item, Labelled) else item for item in items]
    return [field for item in items for field in (_fields_in(item) if isinstance(item, xr.Dataset) else [item])]


def listed_covariates(covariates: object, obj: Labelled) -> list[Covariate]:
    """Convert the argument to a list of distinct covariates. Names refer to the variables of `obj`."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    listed: list[Covariate] = []
    for given in _items(covariates):
        name = _variable_name(given, obj)
        if name is not None and any(name == other.name for other in listed):
            continue
        source = variables.get(given) if isinstance(given, str) else given
        given_name = given if isinstance(given, str) else given.name if isinstance(given, xr.DataArray) else None
        label = f"covariate_{len(listed) + 1}" if given_name is None else str(given_name)
        while any(label == other.label for other in listed):
            label += f"_{len(listed) + 1}"
        units = text(source, "units") if isinstance(source, xr.DataArray | xr.Variable) else ""
        listed.append(Covariate(label, given, units, name))
    return listed


def warn_unless_quantity(covariate: Covariate, obj: Labelled) -> None:
    """Warn if a covariate holds classes or directions, over which a linear slope has no meaning."""
    given = obj[covariate.given] if isinstance(covariate.given, str) else covariate.given
    if not isinstance(given, xr.DataArray) or given.dtype.kind == "b":
        return
    if holds_several_classes(covariate.label, given.variable):
        kind, remedy = "classes", "one covariate for each class, true where it applies"
    elif is_direction(given.variable, covariate.label):
        kind, remedy = "a direction", "its cosine and its sine"
    else:
        return
    message = f'The covariate "{covariate.label}" seems to hold {kind}, and is taken as plain numbers. Give {remedy}.'
    warnings.warn(InputWarning(message), stacklevel=2)


def named_variables(obj: Labelled, covariates: object, sample_error: object) -> list[Hashable]:
    """List the variables of `obj` that serve as covariates or as the samples' errors."""
    names = (_variable_name(given, obj) for given in (*_items(covariates), sample_error))
    return [name for name in names if name is not None]


def covariates_of(field: Field, covariates: object, obj: Labelled) -> list[Covariate]:
    """List the covariates of one field of `obj`, leaving out the field itself."""
    listed = listed_covariates(covariates, obj)
    return [
        covariate
        for covariate in listed
        if covariate.name is None or covariate.name != field.name or isinstance(obj, xr.DataArray)
    ]


def _tidy(variable: xr.Variable, field: Field) -> Any:
    floats = variable.astype(np.result_type(variable.dtype, np.float32), copy=False)
    return gather_poles(field.layout.tidy(floats), None, field.layout.grid)[0]


def _check_not_negative(errors: np.ndarray) -> np.ndarray:
    if (errors < 0).any():
        raise InputError(
            Argument("sample_error"),
            f" is a standard deviation, and cannot be negative, as {np.nanmin(errors):g} is. If that is a code for no "
            "value, make it NaN or declare it as the variable's _FillValue. If it is a bias, subtract it from the "
            "field instead.",
        )
    return errors


def error_number(sample_error: object) -> float | None:
    """Return `sample_error` as a float if it is one plain number, and otherwise None."""
    if isinstance(sample_error, np.ndarray) and not sample_error.ndim:
        sample_error = sample_error.item()
    if isinstance(sample_error, bool | np.bool_):
        raise InputError(
            Argument("sample_error"),
            f" is a standard deviation: a number, a name or an array; got {sample_error}. To get the error of the "
            "estimate, pass ",
            Argument("standard_error", True),
            ".",
        )
    if not isinstance(sample_error, Real):
        return None
    if not 0 <= float(sample_error) < math.inf:
        raise InputError(
            Argument("sample_error"),
            f" is a standard deviation, so it is finite and cannot be negative; got {float(sample_error):g}. "
            "Leave it out to have the noise fitted.",
        )
    return float(sample_error)


def _sample_error(given: object, obj: Labelled, field: Field, values: Any) -> Any:
    number = error_number(given)
    if number is not None:
        return np.full_like(values[(slice(1),) * (values.ndim - 2)], number)
    variable = on_field(given, obj, field.variable, field.layout, "sample_error", field.label)
    data: Any = variable.data
    checked = data.map_blocks(_check_not_negative, meta=data._meta) if is_lazy(data) else _check_not_negative(data)
    return _tidy(variable.copy(deep=False, data=checked), field)


def build_auxiliary_arrays(
    obj: Labelled, field: Field, values: Any, covariates: object, sample_error: object
) -> dict[str, Any]:
    """Build the `covariates` and `sample_error` of a `Problem`, if given, for a field with these tidy values."""
    auxiliary: dict[str, Any] = {}
    field_covariates: Sequence[Covariate] = covariates_of(field, covariates, obj)
    if len(field_covariates) < len(listed_covariates(covariates, obj)):
        message = InputWarning(f"{field.label} is among the ", Argument("covariates"), ", and is not used for itself.")
        warnings.warn(message, stacklevel=2)
    if field_covariates:
        variables = (
            on_field(covariate.given, obj, field.variable, field.layout, "covariates", field.label)
            for covariate in field_covariates
        )
        auxiliary["covariates"] = tuple(_tidy(variable, field) for variable in variables)
        for covariate, layer in zip(field_covariates, auxiliary["covariates"], strict=True):
            warn_unless_quantity(covariate, obj)
            if not is_lazy(layer) and layer.size and np.isnan(layer).all():
                message = InputWarning(
                    f'The covariate "{covariate.label}" has no value, so the estimate does without it.'
                )
                warnings.warn(message, stacklevel=2)
    if sample_error is not None:
        auxiliary["sample_error"] = _sample_error(sample_error, obj, field, values)
    return auxiliary
