"""Regridding by the nearest or the majority scheme, in which every result is one of the source's values, or empty."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.output.on_grid import wrap_on_new_grid
from kbr_grid.core.errors import InputError
from kbr_grid.grids.ordering import Order, is_lazy
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.sources import Source
from kbr_grid.remap.apply import tiles
from kbr_grid.remap.apply.categories import is_gap, largest_class

_GAP_KEYS = ("_FillValue", "missing_value")
_NO_BOOLEAN = np.int8(-1)


def _without_averaging(layout: Layout) -> Layout:
    """Return a layout that copies one of two repeated columns, since their mean could be a value that is no class."""
    columns = layout.columns
    return replace(layout, columns=replace(columns, repeats=[])) if isinstance(columns, Order) else layout


def _stated_gaps(variable: xr.Variable) -> list[Any]:
    """Return the values that stand for a gap in data that were not decoded."""
    stated = [np.ravel(variable.attrs[key]) for key in _GAP_KEYS if key in variable.attrs]
    numbers = [value for values in stated if values.dtype.kind in "fiu" for value in values if np.isfinite(value)]
    return [np.array(value).astype(variable.dtype)[()] for value in numbers] if variable.dtype.kind in "fiu" else []


def _free_integer(variable: xr.Variable, dtype: np.dtype) -> np.integer:
    """Choose a fill value for integers that have none, from the end of their range and outside their classes."""
    limits = np.iinfo(dtype)
    # netCDF's own defaults come first: the highest unsigned number, and the lowest signed one but one.
    ends = range(limits.max, limits.max - 256, -1) if dtype.kind == "u" else range(limits.min + 1, limits.min + 256)
    taken = set(np.ravel(variable.attrs.get("flag_values", ())).tolist())
    if not is_lazy(variable.data):
        values = variable.values
        taken |= set(np.unique(values[(values >= min(ends)) & (values <= max(ends))]).tolist())
    return dtype.type(next((value for value in ends if value not in taken), ends[0]))


def _check_fill_value_is_unused(block: np.ndarray, empty: np.integer, label: str) -> np.ndarray:
    if (block == empty).any():
        raise InputError(
            f"Some of the target's cells stay empty, and {label} has no _FillValue to mark them with. {empty} would "
            "serve, but it is one of the values. Give the variable a _FillValue that it does not use, or a wider type."
        )
    return block


def _with_empty(variable: xr.Variable, label: str, may_be_empty: bool) -> tuple[xr.Variable, Any]:
    """Prepare a variable to hold empty cells if there may be any. Also return the value that marks them."""
    variable = variable.copy(deep=False)
    kind = variable.dtype.kind
    if gaps := _stated_gaps(variable):
        return variable, gaps[0]
    if kind in "fc":
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
        if stored.kind in "iu" and not set(_GAP_KEYS) & set(variable.encoding):
            # Written as these integers, NaN would become a number.
            dropped = ("dtype", "scale_factor", "add_offset", "_Unsigned")
            variable.encoding = {key: value for key, value in variable.encoding.items() if key not in dropped}
        return variable, np.nan
    if kind not in "iu":
        return variable, {"m": "NaT", "M": "NaT", "b": False}.get(kind, "")
    if not may_be_empty:
        return variable, None
    empty = _free_integer(variable, variable.dtype)
    check = partial(_check_fill_value_is_unused, empty=empty, label=label)
    data = variable.data
    variable = variable.copy(deep=False, data=data.map_blocks(check, meta=data) if is_lazy(data) else check(data))
    variable.attrs["_FillValue"] = empty
    variable.encoding = {key: value for key, value in variable.encoding.items() if key not in _GAP_KEYS}
    return variable, empty


def _may_leave_empty(source: Source, remapping: Remapping, wanted: Any) -> bool:
    is_masked = source.field.inside is not None or wanted is not None
    is_limited = source.options.settings.max_distance is not None
    return is_masked or is_limited or _has_unplaced(remapping.target) or not tiles.reaches_all(remapping.plan)


def _has_unplaced(target: Frame) -> bool:
    """Tell whether some of a grid's 1-D coordinates are NaN."""
    return not target.layout.lossless and bool(target.tidy_numbers().min() < 0)


def regrid_categories(source: Source, remapping: Remapping, shape: xr.Variable, wanted: Any) -> xr.Variable:
    """Put one variable on the target, in the order of the template `shape`. It is empty where `wanted` is false."""
    field = source.field
    layout = _without_averaging(field.layout)
    variable, empty = _with_empty(field.variable, field.label, _may_leave_empty(source, remapping, wanted))
    is_boolean = variable.dtype.kind == "b"
    tidy = layout.tidy(variable)
    if is_boolean:
        # False is a class like any other, so empty cells need a third value until the end.
        tidy = tidy.astype(np.int8)
        empty = _NO_BOOLEAN
    blank = np.array(0 if empty is None else empty, tidy.dtype)
    gaps = tuple(_stated_gaps(variable)) if variable.dtype.kind in "fiucmM" else (blank[()],)
    if field.inside is not None:
        tidy = np.where(layout.tidy(field.inside), tidy, blank)

    data = remapping.apply(tidy, partial(largest_class, empty=blank, gaps=gaps), shape, blank)
    if (max_distance := source.options.settings.max_distance) is not None:
        find_gaps = partial(is_gap, gaps=gaps)
        seen = ~(tidy.map_blocks(find_gaps, dtype=bool) if is_lazy(tidy) else find_gaps(tidy))
        data = np.where(remapping.near_samples(seen, max_distance, shape), data, blank)
    data = remapping.target.layout.restore_data(data, shape)
    if _has_unplaced(remapping.target):
        data = np.where(np.isnan(data), blank, data).astype(tidy.dtype)
    if wanted is not None:
        data = np.where(wanted, data, blank)
    return wrap_on_new_grid(variable, shape.dims, data > 0 if is_boolean else data)
