"""Unpack 8-bit and 16-bit integers by looking each up in a table of all their values.

xarray makes the table, so the numbers are its own. Its decoding of a field takes four passes over floats, and this one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

# Smaller variables are decoded sooner than a table is made.
_LEAST_CELLS = 1_000_000
# NumPy widens the indices to 64 bits first, and this many stay in the processor's cache.
_CELLS_AT_ONCE = 32_768
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def _codes(dtype: np.dtype) -> np.dtype:
    """The unsigned type that reads the same bytes."""
    return np.dtype(f"u{dtype.itemsize}")


class _LookedUp(BackendArray):
    def __init__(self, stored: xr.Variable, table: np.ndarray) -> None:
        self.stored = stored
        self.table = table
        self.shape = stored.shape
        self.dtype = table.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        packed = self.stored[key].values
        native = self.stored.dtype.newbyteorder("=")
        codes = np.asarray(packed, native).reshape(-1).view(_codes(native))
        values = np.empty(codes.size, self.dtype)
        for start in range(0, codes.size, _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            # Every code is in the table. Under the default mode, NumPy would write to a copy first.
            self.table.take(codes[part], out=values[part], mode="wrap")
        return values.reshape(packed.shape)


def unpack_by_table(ds: xr.Dataset, group: xr.Dataset) -> None:
    """Change how the large packed variables of `ds` are read. `group` holds them as they are stored."""
    for name in ds.data_vars:
        variable = ds.variables[name]
        stored = group.variables[name]
        is_narrow = stored.dtype.kind in "iu" and stored.dtype.itemsize <= 2
        if not (is_narrow and variable.dtype.kind == "f" and variable.size >= _LEAST_CELLS):
            continue
        native = stored.dtype.newbyteorder("=")
        every = np.arange(256**native.itemsize, dtype=_codes(native)).view(native)
        packing = {key: stored.attrs[key] for key in _PACKING if key in stored.attrs}
        table = xr.decode_cf(xr.Dataset({name: ("code", every, packing)}))[name].values
        if table.dtype == variable.dtype:
            variable.data = indexing.LazilyIndexedArray(_LookedUp(stored, table))
