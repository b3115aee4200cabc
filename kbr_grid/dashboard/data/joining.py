"""Join several files into one dataset: the steps of a series, or different variables on one grid."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import is_time
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.core.errors import InputError
from kbr_grid.dashboard.data.open_dataset import OpenDataset
from kbr_grid.dashboard.data.python_text import keywords, literal
from kbr_grid.io.series.inspection import PACKING, Contents
from kbr_grid.io.series.steps import positions_by_time, times_of

IN_MEMORY_BYTES = 250_000_000
"""Larger series are read a slice at a time."""
_CONCAT_OPTIONS: dict[str, Any] = {"coords": "minimal", "compat": "override", "join": "override"}


def _code_for_files(names: list[str], part: Mapping[str, Any]) -> str:
    return f"[kbr_grid.open_dataset({', '.join(['name', *keywords(part)])}) for name in {literal(names)}]"


def _find_time(ds: xr.Dataset, name: Hashable) -> Hashable:
    dims = [dim for dim in ds[name].dims if is_time(dim, ds.variables.get(dim))]
    scalars = [key for key, value in ds.variables.items() if value.size == 1 and value.dtype.kind in "MO"]
    scalars = [key for key in scalars if is_time(key, ds.variables[key])]
    return next(iter(dims), "time" if "time" in ds.variables or not scalars else scalars[0])


def _merge(parts: dict[str, OpenDataset], part: Mapping[str, Any]) -> OpenDataset:
    try:
        ds = xr.merge([one.ds for one in parts.values()], compat="no_conflicts", join="exact")
    except ValueError:
        raise InputError(
            "The files hold different variables, and their grids or times differ too. Choose the files of one "
            "series, different variables on one grid, or a field and one finer grid."
        ) from None
    return OpenDataset(ds, f'xr.merge({_code_for_files(list(parts), part)}, compat="no_conflicts", join="exact")')


def _check_one_series(contents: Mapping[str, Contents]) -> None:
    """Refuse files that do not fit together, and name those that differ from the majority."""
    groups: list[list[str]] = []
    for name, content in contents.items():
        if group := next((group for group in groups if not contents[group[0]].misfit(content)), None):
            group.append(name)
        else:
            groups.append([name])
    if len(groups) > 1:
        majority, odd, *others = sorted(groups, key=len, reverse=True)
        reason = contents[majority[0]].misfit(contents[odd[0]])
        strays = [name for group in (odd, *others) for name in group]
        remedy = f"Leave out {quoted(strays)}" if len(majority) > len(odd) else "Drop the files of one series only"
        raise InputError(f'The files are not one series. Unlike "{majority[0]}", "{odd[0]}" has {reason}. {remedy}.')


def join_files(parts: dict[str, OpenDataset], part: Mapping[str, Any]) -> OpenDataset:
    """Join files, given by name, in order of time. `part` is the zip member or the group that was opened in each."""
    datasets = {name: one.ds for name, one in parts.items()}
    fields = {name: one.find_variables() for name, one in parts.items()}
    if sum(map(len, fields.values())) == len({key for keys in fields.values() for key in keys}):
        return _merge(parts, part)

    leading = next(iter(datasets))
    dim = _find_time(datasets[leading], fields[leading][0])
    times = {name: times_of(ds, dim, Path(name)) for name, ds in datasets.items()}
    contents = {
        name: Contents(ds, {key: parts[name].find_layout(key).dims for key in fields[name]}, dim, (), times[name])
        for name, ds in datasets.items()
    }
    _check_one_series(contents)
    positions = positions_by_time([time.values for time in times.values()], [Path(name) for name in times])
    names = [name for _, name in sorted(zip((places.min() for places in positions), datasets, strict=True))]

    first = datasets[names[0]]
    stepped = [
        key
        for key in first.data_vars
        if key != dim and all(key in ds for ds in datasets.values())
        if key in fields[leading] or len({content.headers[key].digest for content in contents.values()}) > 1
    ]
    ordered = [datasets[name] for name in names]
    if sum(ds.nbytes for ds in ordered) > IN_MEMORY_BYTES:
        ordered = [ds.chunk({dim: 1} if dim in ds.dims else {}) for ds in ordered]
    try:
        ds = xr.concat(ordered, dim, data_vars=stepped, **_CONCAT_OPTIONS)
    except ValueError as error:
        raise InputError(f"The files cannot be joined: {error}. Leave out those that differ.") from None
    arguments = [_code_for_files(names, part), literal(dim), *keywords({"data_vars": stepped, **_CONCAT_OPTIONS})]
    code = f"xr.concat({', '.join(arguments)})"

    if dim not in ds.indexes:  # The files state their times in an attribute, or in another variable.
        steps = np.concatenate([times[name].values for name in names])
        if steps.dtype.kind == "M":
            dates = np.datetime_as_string(steps, "s").tolist()
            ds = ds.assign_coords({dim: np.array(dates, "datetime64[ns]")})
            code += f'.assign_coords({{{literal(dim)}: np.array({literal(dates)}, "datetime64[ns]")}})'
    if dim in ds.indexes and not ds.indexes[dim].is_monotonic_increasing:
        ds = ds.sortby(dim)
        code += f".sortby({literal(dim)})"
    for variable in ds.variables.values():
        if dim in variable.dims:  # The first file's packing may not hold the others' values.
            variable.encoding = {key: value for key, value in variable.encoding.items() if key not in PACKING}
    return OpenDataset(ds, code, stored=parts[names[0]].stored)
