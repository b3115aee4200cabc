"""The `mask` argument, in any of its forms, as booleans on a field's own cells."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.alignment import match_to_field, shape_like
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.labels.attributes import is_vertical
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


def pooled_dims(
    obj: xr.Dataset | xr.DataArray, field: xr.Variable, layout: Layout, along: Hashable | None = None
) -> list[Hashable]:
    """List the dims whose slices share one "observed" mask.

    Each level of a vertical dim has its own sea floor or terrain, and so its own mask, unless the levels are the
    steps that `along` names.
    """
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables

    def has_levels(dim: Hashable) -> bool:
        coords = [name for name in obj.coords if variables[name].dims == (dim,)]
        if dim in coords:
            return is_vertical(dim, variables[dim])
        return is_vertical(dim) or (bool(coords) and all(is_vertical(name, variables[name]) for name in coords))

    return [dim for dim in layout.slice_dims(field) if dim == along or not has_levels(dim)]


def resolve_mask(
    mask: Mask,
    obj: xr.Dataset | xr.DataArray,
    field: xr.Variable,
    layout: Layout,
    name: Hashable | None = None,
    along: Hashable | None = None,
) -> xr.Variable | None:
    """Return where `field`, a variable of `obj` with NaN at its gaps, exists, or None if it exists everywhere.

    The result has the field's dims in the field's order, with length 1 along the slice dims that it does not vary
    over. It is lazy only if the field is.
    """
    if mask is None:
        return None
    if isinstance(mask, str) and mask == "observed":
        pooled = pooled_dims(obj, field, layout, along)
        inside = field.notnull().any(pooled) if pooled else field.notnull()
    else:
        inside = match_to_field(mask, obj, field, layout, "mask", "the field" if name is None else f'"{name}"')
    if inside.dtype.kind not in "bfiu":
        raise InputTypeError(f"mask holds {inside.dtype}, and must be true where the field exists. ", _MAKE_BOOLEAN)

    data = inside.data if field.chunks else inside.values
    if data.dtype.kind != "b":
        data = data.map_blocks(_booleans, meta=np.empty((0,) * data.ndim, bool)) if is_lazy(data) else _booleans(data)
    return shape_like(xr.Variable(inside.dims, data), field, layout)
