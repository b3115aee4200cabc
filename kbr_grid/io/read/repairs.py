"""Repair what xarray's decoding leaves undone: flag values, valid ranges and ERA5's two versions. All is lazy."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from kbr_grid.cf.values.contents import ABOUT_MEASUREMENTS, contents_of
from kbr_grid.cf.values.gaps import default_fill_value, gaps_as_nan
from kbr_grid.cf.values.variables import quantities

_FLAG_ATTRS = {"valid_range", "valid_min", "valid_max", "flag_values"}


class _DerivedArray(BackendArray):
    """A lazy array whose cells are a function of the same cells of some lazy variables."""

    def __init__(self, function: Callable[..., np.ndarray], sources: list[xr.Variable], dtype: np.dtype) -> None:
        self.function = function
        self.sources = sources
        self.shape = sources[0].shape
        self.dtype = dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return self.function(*(source[key].compute() for source in self.sources))


def _derive(function: Callable[..., np.ndarray], sources: list[xr.Variable], like: xr.Variable) -> xr.Variable:
    data = indexing.LazilyIndexedArray(_DerivedArray(function, sources, like.dtype))
    return xr.Variable(sources[0].dims, data, like.attrs, like.encoding)


def _blank_gaps(name: str, block: xr.Variable) -> np.ndarray:
    return gaps_as_nan(block.set_dims(block.dims or ("cell",)), name).values.reshape(block.shape)


def _first_valid(final: xr.Variable, preliminary: xr.Variable) -> np.ndarray:
    return np.where(final.isnull().values, preliminary.values, final.values)


def _measurements(ds: xr.Dataset) -> list[Hashable]:
    """List the quantities on a grid, and the counts and error estimates that go with them."""
    try:
        names = quantities(ds)
    except ValueError:
        return []  # Without a grid, quantities cannot be recognised. `fill` reports the missing grid.
    ancillary = [name for name, content in contents_of(ds).items() if content in ABOUT_MEASUREMENTS]
    return names + [name for name in ancillary if name in ds.data_vars and name not in names and ds[name].ndim >= 2]


def _hides_default_fill(variable: xr.Variable) -> bool:
    """Tell whether netCDF's default fill value was unpacked into a number that looks like a measurement."""
    return variable.dtype.kind == "f" and default_fill_value(variable) is not None


def without_flags(ds: xr.Dataset) -> xr.Dataset:
    """Put NaN where a quantity holds a flag, lies outside its valid range or was never written.

    Variables that hold only flags stay as they are.
    """
    flagged = {name for name in ds.data_vars if _FLAG_ATTRS & set(ds.variables[name].attrs)}
    unwritten = {name for name in ds.data_vars if _hides_default_fill(ds.variables[name])}
    changed = {}
    for name in _measurements(ds) if flagged or unwritten else []:
        variable = ds.variables[name]
        if name in flagged:
            like = gaps_as_nan(variable[(slice(0, 1),) * variable.ndim].compute(), name)
        elif name in unwritten:
            like = variable.copy(deep=False)
            if "missing_value" not in like.encoding:  # NaN is then written back as the value that it was.
                like.encoding["_FillValue"] = np.dtype(like.encoding["dtype"]).type(default_fill_value(variable))
        else:
            continue
        changed[name] = _derive(partial(_blank_gaps, str(name)), [variable], like)
    return ds.assign(changed)


def without_expver(ds: xr.Dataset) -> xr.Dataset:
    """Join final ERA5 (expver 1) and preliminary ERA5T (expver 5), each of which is NaN where the other is not."""
    versions = [str(version).lstrip("0") for version in ds.indexes.get("expver", [])]
    if sorted(versions) != ["1", "5"]:
        return ds
    final = ds.isel(expver=versions.index("1"), drop=True)
    preliminary = ds.isel(expver=versions.index("5"), drop=True)
    joined = {}
    for name, field in ds.data_vars.items():
        if "expver" in field.dims:
            pair = [final.variables[name], preliminary.variables[name]]
            joined[name] = _derive(_first_valid, pair, pair[0])
    return final.assign(joined)
