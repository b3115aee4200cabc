"""The `mask` argument, in any of its forms, as booleans on a field's own cells."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.axes import quoted
from kbr_grid.cf.labels import decoded
from kbr_grid.cf.layout import Layout, label_of
from kbr_grid.grids.ordering import is_lazy

Mask = xr.DataArray | np.ndarray | str | None

_REMEDY = 'Put the mask on the field\'s grid first, for instance with mask.reindex_like(field, method="nearest").'


def _booleans(data: np.ndarray) -> np.ndarray:
    inside = data == 1
    other = ~inside & (data != 0) & (data == data)
    if other.any():
        raise ValueError(
            f"mask must be true or 1 where the field exists, and false, 0 or NaN elsewhere, but it holds "
            f'{data[other][0]:g}. Say which values are meant, as in mask=ds["mask"] == 1.'
        )
    return inside


def _named(obj: xr.Dataset | xr.DataArray, name: str) -> xr.DataArray:
    choices = [key for key in (obj.variables if isinstance(obj, xr.Dataset) else obj.coords) if key not in obj.sizes]
    if name not in choices:
        raise ValueError(
            f'mask="{name}" names no variable. Choose from {quoted([*choices, "observed"])}, or pass a DataArray.'
        )
    return obj[name]


def _from_array(mask: Any, field: xr.Variable, layout: Layout, label: str) -> xr.Variable:
    if isinstance(mask, np.ma.MaskedArray):
        mask = mask.filled(0)
    data = mask if is_lazy(mask) else np.asarray(mask)
    horizontal = tuple(dim for dim in field.dims if dim in layout.dims)
    for dims in (horizontal, field.dims[field.ndim - data.ndim :]):
        fits = data.ndim == len(dims) >= 2 and all(
            size == field.sizes[dim] or (size == 1 and dim not in horizontal)
            for dim, size in zip(dims, data.shape, strict=True)
        )
        if fits and set(horizontal) <= set(dims):
            return xr.Variable(dims, data)
    raise ValueError(
        f"mask has shape {data.shape}, which is not on the grid of {label}. Give it the shape "
        f"{tuple(field.sizes[dim] for dim in horizontal)} of ({', '.join(map(str, horizontal))}), or pass a DataArray."
    )


def _matching(ours: np.ndarray, theirs: np.ndarray, circular: bool) -> np.ndarray | None:
    """The index that puts their labels in our order, or None if they are other labels."""
    if ours.dtype.kind in "fiu" and theirs.dtype.kind in "fiu":
        ours, theirs = ours.astype(np.float64), theirs.astype(np.float64)
        steps = np.diff(np.unique(ours[np.isfinite(ours)]))
        slack = 0.02 * float(np.median(steps)) if steps.size else 1e-6 * float(np.abs(ours).max())
        if circular:
            ours, theirs = (ours + slack) % 360, (theirs + slack) % 360
        same = np.allclose(np.sort(ours), np.sort(theirs), rtol=0, atol=slack, equal_nan=True)
    else:
        same = set(ours.tolist()) == set(theirs.tolist())
    if not same:
        return None
    index = np.empty(ours.size, dtype=np.intp)
    index[np.argsort(ours, kind="stable")] = np.argsort(theirs, kind="stable")
    return index


def _extent(labels: np.ndarray) -> str:
    ends = [f"{end:g}" if labels.dtype.kind == "f" else str(end) for end in labels[[0, -1]]]
    return " to ".join(ends)


def _aligned(
    mask: xr.DataArray, obj: xr.Dataset | xr.DataArray, field: xr.Variable, layout: Layout, label: str
) -> xr.Variable:
    spare = [dim for dim, size in mask.sizes.items() if size == 1 and dim not in layout.dims]
    variable = mask.variable.isel(dict.fromkeys(spare, 0)) if spare else mask.variable
    if foreign := [dim for dim in variable.dims if dim not in field.dims]:
        raise ValueError(
            f"mask is on another grid: it has the dim {quoted(foreign)}, and {label} has {quoted(field.dims)}. "
            "Rename or select the mask's dims to match, or name the variables that it suits with variables=."
        )
    for dim, size in variable.sizes.items():
        if size != field.sizes[dim]:
            raise ValueError(
                f'mask is on another grid: it has {size} cells along "{dim}", and {label} has {field.sizes[dim]}. '
                + _REMEDY
            )
        if dim not in mask.coords or dim not in obj.coords:
            continue
        ours, theirs = (source.coords.variables[dim].values for source in (obj, mask))
        if ours.dtype == theirs.dtype and np.array_equal(ours, theirs):
            continue
        index = _matching(ours, theirs, circular=layout.grid.space.sphere and dim == layout.dims[1])
        if index is None:
            raise ValueError(
                f'mask is on another grid: its "{dim}" runs {_extent(theirs)}, and that of {label} '
                f"{_extent(ours)}, with other values. {_REMEDY}"
            )
        variable, mask = variable.isel({dim: index}), mask.isel({dim: index})
    for name in layout.positions:
        if name not in field.dims and name in mask.coords and name in obj.coords:
            _check_positions(name, obj.coords.variables[name], mask.coords.variables[name], label)
    return variable


def _check_positions(name: Hashable, ours: xr.Variable, theirs: xr.Variable, label: str) -> None:
    if ours.chunks or theirs.chunks or set(ours.dims) != set(theirs.dims):
        return
    if not np.allclose(ours.values, theirs.transpose(*ours.dims).values, rtol=1e-6, atol=1e-5, equal_nan=True):
        raise ValueError(
            f'mask is on another grid, or in another order: its "{name}" differs from that of {label}. '
            "Make the mask from the same cells."
        )


def resolved_mask(
    mask: Mask, obj: xr.Dataset | xr.DataArray, field: xr.Variable, layout: Layout, name: Hashable | None = None
) -> xr.Variable | None:
    """Where `field`, a variable of `obj` with NaN at its gaps, exists; None for everywhere.

    The result has the field's dims in the field's order, with length 1 along the slice dims that it does not vary
    over. It is lazy only if the field is.
    """
    if mask is None:
        return None
    label = label_of(name).replace("The", "the", name is None)
    if isinstance(mask, str) and mask == "observed":
        inside = field.notnull().any(layout.slice_dims(field)) if field.ndim > 2 else field.notnull()
    elif isinstance(mask, xr.Dataset) or (np.isscalar(mask) and not isinstance(mask, str)):
        raise TypeError(
            f'mask must be a DataArray, an array, a variable\'s name or "observed"; got {type(mask).__name__}.'
        )
    elif isinstance(mask, str | xr.DataArray | xr.Variable):
        source = _named(obj, mask) if isinstance(mask, str) else xr.DataArray(mask)
        inside = decoded(_aligned(source, obj, field, layout, label))
    else:
        inside = _from_array(mask, field, layout, label)
    if inside.dtype.kind not in "bfiu":
        raise TypeError(f'mask holds {inside.dtype}. Make it true where the field exists, as in mask=ds["mask"] == 1.')

    data = inside.data if field.chunks else inside.values
    if data.dtype.kind != "b":
        data = data.map_blocks(_booleans, meta=np.empty((0,) * data.ndim, bool)) if is_lazy(data) else _booleans(data)
    shape = {dim: size if dim in (*layout.dims, *inside.dims) else 1 for dim, size in field.sizes.items()}
    shape.update(inside.sizes)
    inside = xr.Variable(inside.dims, data).set_dims(shape)
    if field.chunks:
        inside = inside.chunk({dim: field.chunksizes[dim] for dim in field.dims if shape[dim] == field.sizes[dim]})
    return inside
