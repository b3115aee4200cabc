"""What `open_dataset` changes after xarray has decoded a file. All of it happens as the values are read."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from kbr_grid.cf.gaps import gaps_as_nan
from kbr_grid.cf.variables import quantities

_FLAG_ATTRS = {"valid_range", "valid_min", "valid_max", "flag_values"}


class _Derived(BackendArray):
    """A function of the same cells of some lazy variables."""

    def __init__(self, function: Callable[..., np.ndarray], sources: list[xr.Variable], dtype: np.dtype) -> None:
        self.function, self.sources = function, sources
        self.shape, self.dtype = sources[0].shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return self.function(*(source[key].compute() for source in self.sources))


def _derived(function: Callable[..., np.ndarray], sources: list[xr.Variable], like: xr.Variable) -> xr.Variable:
    data = indexing.LazilyIndexedArray(_Derived(function, sources, like.dtype))
    return xr.Variable(sources[0].dims, data, like.attrs, like.encoding)


def _blanked(name: str, block: xr.Variable) -> np.ndarray:
    return gaps_as_nan(block.set_dims(block.dims or ("cell",)), name).values.reshape(block.shape)


def _first_valid(final: xr.Variable, preliminary: xr.Variable) -> np.ndarray:
    return np.where(final.isnull().values, preliminary.values, final.values)


def without_flags(ds: xr.Dataset) -> xr.Dataset:
    """NaN where a quantity holds a flag or lies outside its valid range. Pure flag variables stay as they are."""
    flagged = [name for name, field in ds.data_vars.items() if _FLAG_ATTRS & set(field.attrs)]
    changed = {}
    # Without a grid there is no telling what is a quantity; `fill` reports that.
    with contextlib.suppress(ValueError):
        for name in set(flagged and quantities(ds)) & set(flagged):
            variable = ds.variables[name]
            like = gaps_as_nan(variable[(slice(0, 1),) * variable.ndim].compute(), name)
            changed[name] = _derived(partial(_blanked, str(name)), [variable], like)
    return ds.assign(changed)


def without_expver(ds: xr.Dataset) -> xr.Dataset:
    """Join final ERA5 (expver 1) and preliminary ERA5T (expver 5), each of which is NaN where the other is not."""
    versions = [str(version).lstrip("0") for version in ds.indexes.get("expver", [])]
    if sorted(versions) != ["1", "5"]:
        return ds
    final, preliminary = (ds.isel(expver=versions.index(version), drop=True) for version in "15")
    joined = {}
    for name, field in ds.data_vars.items():
        if "expver" in field.dims:
            pair = [final.variables[name], preliminary.variables[name]]
            joined[name] = _derived(_first_valid, pair, pair[0])
    return final.assign(joined)
