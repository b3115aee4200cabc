"""The masks that a `Regridder` takes once and keeps, in the tidy order of its two grids."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.output.on_grid import template
from kbr_grid.cf.values.masks import resolve_mask
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.schemes import FOR_CATEGORIES, Scheme
from kbr_grid.regridding.selection import Labelled, select_variables
from kbr_grid.regridding.sources import Source, fold_argument, sources_of
from kbr_grid.regridding.target_masks import resolved_on_target, target_mask

TIDY_DIMS = ("tidy rows", "tidy columns")
"""The last two dims of a mask that is kept."""
ANY_VARIABLE = ""


def _tidy_mask(inside: xr.Variable, frame: Frame, labelled: Any) -> xr.DataArray:
    """Put a resolved mask in the tidy form in which it is kept. Its slice dims get the coordinates of `labelled`."""
    inside = inside.isel({dim: 0 for dim in frame.layout.slice_dims(inside) if inside.sizes[dim] == 1})
    dims = frame.layout.slice_dims(inside)
    coords = {dim: labelled.coords[dim].variable for dim in dims if dim in getattr(labelled, "coords", ())}
    return xr.DataArray(frame.layout.tidy(inside), coords, (*dims, *TIDY_DIMS))


def on_frame(mask: xr.DataArray, frame: Frame) -> xr.DataArray:
    """Put a mask that `_tidy_mask` made back on a frame's dims and order."""
    return xr.DataArray(frame.layout.untidy(mask.data), mask.coords, (*mask.dims[:-2], *frame.layout.dims))


def with_mask(source: Source, mask: xr.DataArray, scheme: Scheme) -> Source:
    given = source.field
    variable = given.variable
    inside = resolve_mask(mask, source.frame.obj, variable, given.layout, given.name)
    assert inside is not None
    if scheme not in FOR_CATEGORIES:
        variable = variable.copy(deep=False, data=np.where(inside.data, variable.data, variable.dtype.type(np.nan)))
    return replace(
        source, field=replace(given, variable=variable, inside=inside), options=replace(source.options, mask=mask)
    )


def _observed(obj: Labelled, frame: Frame, options: Options) -> dict[str, xr.DataArray]:
    """Map each quantity on the frame's grid to its "observed" mask."""
    selection = select_variables(obj, options, categories=False)
    masks = {
        str(source.name): _tidy_mask(source.field.inside, source.frame, obj)
        for source in sources_of(obj, selection, options, categories=False)
        if source.field.inside is not None and source.frame.layout.dims == frame.layout.dims
    }
    first = next(iter(masks.values()))
    are_alike = all(not mask.chunks and mask.equals(first) for mask in masks.values())
    return {ANY_VARIABLE: first} if len(masks) == 1 or are_alike else masks


def _placeholder(mask: Any, frame: Frame) -> xr.Variable:
    """Make a placeholder on a frame's cells, with the mask's other dims. It takes no memory."""
    sizes = {dim: frame.obj.sizes[dim] for dim in frame.stored_dims}
    if isinstance(mask, xr.DataArray) and set(sizes) <= set(mask.dims):
        sizes = {dim: sizes.get(dim, size) for dim, size in mask.sizes.items()}
    elif not isinstance(mask, xr.DataArray) and frame.fields:
        sizes = dict(max(frame.fields, key=lambda field: field.ndim).sizes)
    is_lazy = getattr(mask, "chunks", None) is not None
    return template(sizes, {dim: getattr(mask, "chunksizes", {}).get(dim, -1) for dim in sizes} if is_lazy else None)


def kept_masks(
    obj: Labelled, remapping: Remapping, options: Options
) -> tuple[dict[str, xr.DataArray], xr.DataArray | None]:
    """Return the masks on the source, and that on the target."""
    mask: Any = options.mask
    source = remapping.source
    if mask is None or (isinstance(mask, str) and mask == "observed" and remapping.scheme in FOR_CATEGORIES):
        return {}, None
    if isinstance(mask, str) and mask == "observed":
        return _observed(obj, source, options), None
    try:
        given = obj[mask] if isinstance(mask, str) and mask in getattr(obj, "variables", obj.coords) else mask
        if isinstance(source, MeshFrame):
            given = fold_argument(given, "mask", obj, source.named_dims, source.folding)
        inside = resolve_mask(given, source.obj, _placeholder(given, source), source.layout)
        assert inside is not None
        return {ANY_VARIABLE: _tidy_mask(inside, source, given if isinstance(given, xr.DataArray) else obj)}, None
    except ValueError as misfit:
        given = target_mask(mask, misfit, obj, remapping.target)
        wanted = resolved_on_target(
            given, misfit, xr.Dataset(), remapping.target, _placeholder(given, remapping.target)
        )
        assert wanted is not None
        return {}, _tidy_mask(wanted, remapping.target, given)
