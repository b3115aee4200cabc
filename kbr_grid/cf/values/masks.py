"""The `mask` argument, in any of its forms, as booleans on a field's own cells."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.alignment import matched, shaped_like
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.core.errors import InputError, InputTypeError, InPython
from kbr_grid.grids.ordering import is_lazy

Mask = xr.DataArray | np.ndarray | str | None

_MAKE_BOOLEAN = InPython('Say which values are meant, as in mask=ds["mask"] == 1.', "Save a mask of 0 and 1.")


def _booleans(data: np.ndarray) -> np.ndarray:
    inside = data == 1
    other = ~inside & (data != 0) & ~np.isnan(data)
    if other.any():
        raise InputError(
            "mask must be true or 1 where the field exists, and false, 0 or NaN elsewhere, but it holds "
            f"{data[other][0]:g}. ",
            _MAKE_BOOLEAN,
        )
    return inside


def resolved_mask(
    mask: Mask, obj: xr.Dataset | xr.DataArray, field: xr.Variable, layout: Layout, name: Hashable | None = None
) -> xr.Variable | None:
    """Where `field`, a variable of `obj` with NaN at its gaps, exists; None for everywhere.

    The result has the field's dims in the field's order, with length 1 along the slice dims that it does not vary
    over. It is lazy only if the field is.
    """
    if mask is None:
        return None
    if isinstance(mask, str) and mask == "observed":
        inside = field.notnull().any(layout.slice_dims(field)) if field.ndim > 2 else field.notnull()
    else:
        inside = matched(mask, obj, field, layout, "mask", "the field" if name is None else f'"{name}"')
    if inside.dtype.kind not in "bfiu":
        raise InputTypeError(f"mask holds {inside.dtype}, and must be true where the field exists. ", _MAKE_BOOLEAN)

    data = inside.data if field.chunks else inside.values
    if data.dtype.kind != "b":
        data = data.map_blocks(_booleans, meta=np.empty((0,) * data.ndim, bool)) if is_lazy(data) else _booleans(data)
    return shaped_like(xr.Variable(inside.dims, data), field, layout)
