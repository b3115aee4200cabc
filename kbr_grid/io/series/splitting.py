"""Give a file's part of a series' result the form and the metadata of that file."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from kbr_grid.io.series.inspection import Grids, same
from kbr_grid.io.series.joining import Series


def _is_unchanged(given: xr.Variable, produced: xr.Variable) -> bool:
    """Tell whether a variable of the input reached the result unchanged."""
    if given.dims != produced.dims or given.shape != produced.shape:
        return False
    if given.chunks is None and produced.chunks is None:
        return given.equals(produced)
    return getattr(given.data, "name", None) == getattr(produced.data, "name", None)


def new_variables(series: Series, result: xr.Dataset, grids: Grids) -> dict[Hashable, xr.Variable]:
    """Return the variables that the work made or changed. Each file supplies the others itself."""
    given = series.ds.variables
    return {
        name: variable
        for name, variable in result.variables.items()
        if name in grids or name not in given or not _is_unchanged(given[name], variable)
    }


def _merge_attrs(original: Mapping[Any, Any], given: Mapping[Any, Any], produced: Mapping[Any, Any]) -> dict[Any, Any]:
    """Apply to a file's attributes the changes that the work made to the attributes of the series."""
    attrs = {key: value for key, value in original.items() if key in produced or key not in given}
    attrs |= {key: value for key, value in produced.items() if key not in given or not same(given[key], value)}
    if "history" in produced and not same(given.get("history"), produced["history"]):
        line = str(produced["history"]).rsplit("\n", 1)[-1]
        attrs["history"] = f"{str(original.get('history', '')).rstrip()}\n{line}".lstrip()
    return attrs


def assemble_file_result(
    original: xr.Dataset, series: Series, result: xr.Dataset, part: Mapping[Hashable, xr.Variable], grids: Grids
) -> xr.Dataset:
    """Assemble the result for one file from its `part` of the `new_variables`.

    A scalar time stays scalar, and unchanged variables keep the file's own packing and units of time.
    """
    given = series.ds.variables
    dim = series.dim
    horizontal = {dim_name for pair in grids.values() for dim_name in pair}
    keeps_grid = all(name not in part and name in result.variables for name in horizontal & set(given)) and all(
        result.sizes.get(name) == series.ds.sizes[name] for name in horizontal
    )
    lacks_dim = not any(dim in original[name].dims for name in grids)
    variables = {}
    for name in dict.fromkeys([*original.variables, *result.variables]):
        earlier = original.variables.get(name) if name in given else None
        if name in part:
            variable = part[name]
            if lacks_dim or (earlier is not None and dim not in earlier.dims):
                variable = variable.isel({dim: 0}, missing_dims="ignore")
            if earlier is not None and set(earlier.dims) == set(variable.dims):
                variable = variable.transpose(*earlier.dims)
        elif name in result.variables and earlier is not None:
            variable = earlier
        elif (
            name in original.variables
            and name not in given
            and (keeps_grid or horizontal.isdisjoint(original[name].dims))
        ):
            variable = original.variables[name]
        else:
            continue
        variables[name] = variable.copy(deep=False)
        if earlier is not None:
            variables[name].attrs = _merge_attrs(earlier.attrs, given[name].attrs, result.variables[name].attrs)
    coords = {name: variables[name] for name in variables if name in (result if name in part else original).coords}
    data_vars = {name: variable for name, variable in variables.items() if name not in coords}
    ds = xr.Dataset(data_vars, coords, _merge_attrs(original.attrs, series.ds.attrs, result.attrs))
    ds.encoding = dict(original.encoding)
    return ds
