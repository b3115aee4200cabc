"""A mask that is not on the source's grid, and so may be on the target's."""

from __future__ import annotations

from typing import Any

import xarray as xr

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.output.on_grid import grid_coords
from kbr_grid.cf.values.masks import Mask, resolve_mask
from kbr_grid.core.errors import InputError, parts_of
from kbr_grid.regridding.selection import Labelled
from kbr_grid.regridding.sources import Source, fold_argument


def _neither_grid_error(misfit: ValueError, error: ValueError) -> InputError:
    source = ("The mask suits neither grid. For the source's: ", *parts_of(misfit))
    return InputError(*source, "\nFor the target's: ", *parts_of(error))


def target_mask(mask: Any, misfit: ValueError, obj: Labelled, target: Frame) -> Mask:
    """Resolve a mask that is not on the source's grid to an array that may be on the target's."""
    holder = target.description if isinstance(target, MeshFrame) else target.obj
    if isinstance(mask, str):
        in_source = mask in (obj.variables if isinstance(obj, xr.Dataset) else obj.coords)
        if in_source or mask not in (holder.variables if isinstance(holder, xr.Dataset) else holder.coords):
            raise misfit
        mask = holder[mask]
    if not isinstance(target, MeshFrame):
        return mask
    try:
        return fold_argument(mask, "mask", holder, target.named_dims, target.folding)
    except InputError as error:
        raise _neither_grid_error(misfit, error) from None


def mask_for_target(mask: Mask, source: Source, target: Frame) -> Mask:
    """Return a call's mask if it is not on this source's grid, and else None."""
    return None if source.misfit is None else target_mask(mask, source.misfit, source.frame.obj, target)


def resolved_on_target(
    mask: Mask, misfit: ValueError | None, obj: Labelled, target: Frame, shape: xr.Variable
) -> xr.Variable | None:
    """Return the mask on the target, with the dims of the template `shape`."""
    coords = {
        dim: obj.coords[dim].variable for dim in shape.dims if dim in obj.coords and dim not in target.layout.dims
    }
    try:
        return resolve_mask(mask, xr.Dataset(coords=coords | grid_coords(target)), shape, target.layout)
    except ValueError as error:
        if misfit is None:
            raise
        raise _neither_grid_error(misfit, error) from None
