"""Which variables hold a measured quantity on a grid."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Sequence

import xarray as xr

from kbr_grid.cf.axes import Labels, NoGridError, checked_dims, quoted
from kbr_grid.cf.gaps import gaps_as_nan, has_units, is_flag
from kbr_grid.cf.labels import text
from kbr_grid.cf.layout import label_of

Variables = Hashable | Iterable[Hashable] | None

_BOUNDS = re.compile(r".*_(bnds|bounds|vertices)|(bounds|vertices)_.*")
_MASK_OR_FLAG = re.compile(
    r"(.*[_ ])?([a-z]*mask|[a-z]*flags?|lsm|qc|qa|qual)(util|\d*)([_ ].*)?"
    r"|(.*_)?quality(_level)?|(is_?)?(land|sea|ocean|wet|valid)|land_?sea"
)
_CATEGORY = re.compile(r".*(binary_mask|status_flag|quality_flag)|region|area_type|soil_type")


def with_gaps(field: xr.DataArray) -> xr.DataArray:
    """The field as floats with every kind of gap as NaN, lazy if it is. Its attrs and encoding suit new values."""
    return replaced(field, gaps_as_nan(field.variable, field.name))


def replaced(field: xr.DataArray, variable: xr.Variable) -> xr.DataArray:
    """The field's name and coordinates around another variable's data, attrs and encoding."""
    result = field.copy(deep=False, data=variable.data)
    result.attrs, result.encoding = variable.attrs, variable.encoding
    return result


def _describing(ds: xr.Dataset) -> set[Hashable]:
    """The variables that others name as their bounds, positions, cell sizes or projection."""
    keys = ("bounds", "climatology", "coordinates", "cell_measures", "grid_mapping")
    names: set[Hashable] = {f"{name}_standard_error" for name in ds.data_vars}
    for variable in ds.variables.values():
        names.update(word for key in keys for word in text(variable, key).split() if not word.endswith(":"))
    return names


def _is_quantity(name: Hashable, variable: xr.Variable) -> bool:
    if variable.dtype.kind not in "fiu" or " since " in text(variable, "units") or is_flag(variable):
        return False
    lower = str(name).lower()
    if _BOUNDS.fullmatch(lower) or _CATEGORY.fullmatch(text(variable, "standard_name")):
        return False
    return has_units(variable) or not _MASK_OR_FLAG.fullmatch(lower)


def is_quantity(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether a variable holds measured numbers, on a grid or not: no mask, flag, bounds, text or time."""
    return _is_quantity(name, ds.variables[name]) and name not in _describing(ds)


def _named(ds: xr.Dataset, variables: Variables) -> list[Hashable]:
    names = list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
    if not names:
        raise ValueError(f"variables is empty. Name some of {quoted(ds.data_vars)}, or leave it out to take all.")
    if unknown := [name for name in names if not isinstance(name, Hashable) or name not in ds.data_vars]:
        raise UnknownVariableError(f"There is no data variable {quoted(unknown)}. Choose from {quoted(ds.data_vars)}.")
    return list(dict.fromkeys(names))


class UnknownVariableError(KeyError, ValueError):
    """A KeyError as in xarray, and a ValueError as for every other wrong argument."""

    def __str__(self) -> str:
        return str(self.args[0])


def quantities(
    ds: xr.Dataset,
    variables: Variables = None,
    *,
    dims: Sequence[Hashable] | None = None,
    mask: object = None,
    besides: Collection[Hashable] = (),
) -> list[Hashable]:
    """The names of the variables to rebuild: those asked for, or else every measured quantity on a grid.

    A variable that `mask` names, or that is in `besides`, is no quantity. It is an error if nothing is left.
    """
    if variables is not None:
        return _named(ds, variables)
    if dims is not None:
        checked_dims(dims)
    labels = Labels(ds)
    passing = _describing(ds) | set(besides) | ({mask} if isinstance(mask, str) else set())
    passing.update(name for name in labels.positions if labels.roles[name].kind in ("degrees", "named"))
    found, failures = {}, []
    for name in ds.data_vars:
        variable = ds.variables[name]
        if name in passing or not _is_quantity(name, variable):
            continue
        try:
            found[name] = axes = labels.axes(label_of(name), variable.sizes, variable, dims)
        except NoGridError as error:
            failures.append((variable.ndim, error))
        else:
            passing.update(axes.planar or ())
    marked = any(axes.marked for axes in found.values())
    names = [name for name, axes in found.items() if name not in passing and (axes.marked or not marked)]
    deepest, error_of_deepest = max(failures, key=lambda failure: failure[0], default=(0, None))
    # Without a marked grid, a small table must not be taken for the field while the field itself is left out.
    if error_of_deepest and (not names or (not marked and deepest > max(ds.variables[name].ndim for name in names))):
        raise error_of_deepest
    if not ds.data_vars:
        raise ValueError("The dataset has no data variables. If they are in a group, use kbr_grid.open_dataset().")
    if not names:
        raise ValueError(
            f"None of {quoted(ds.data_vars)} looks like a measured quantity: masks, flags, bounds, text and times "
            "are passed over. Name the ones to rebuild with variables=."
        )
    return names
