"""The share of each target cell that lies on the source, inside the mask."""

from __future__ import annotations

import numpy as np
import xarray as xr

from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.results import on_target_grid
from kbr_grid.regridding.weights.fixed import FixedWeights
from kbr_grid.regridding.weights.masks import ANY_VARIABLE
from kbr_grid.remap.apply.values import area_mean

_ATTRS = {"long_name": "share of the cell that the source covers", "units": "1"}


def _covered(remapping: Remapping, mask: xr.DataArray | None) -> xr.DataArray:
    """In tidy order, with the target's dims."""
    source = remapping.source
    dims = remapping.target.layout.dims
    covered = None if remapping.areas is None else np.multiply(*remapping.areas.covered)
    if mask is None and covered is not None:
        return xr.DataArray(covered, dims=dims)
    if mask is None:
        mask = xr.DataArray(np.broadcast_to(True, source.layout.grid.shape))
    variable = xr.Variable((*mask.dims[:-2], *source.layout.dims), mask.data)
    share = remapping.apply(mask.data.astype(np.float64), area_mean, remapping.template(source, variable))
    share = np.where(np.isnan(share), 0.0, np.minimum(share, 1.0))
    return xr.DataArray(share if covered is None else share * covered, mask.coords, (*mask.dims[:-2], *dims))


def coverage_of(fixed: FixedWeights) -> xr.DataArray:
    remapping = fixed.remapping
    layout = remapping.target.layout
    masks = fixed.source_masks
    if ANY_VARIABLE in masks or not masks:
        tidy = _covered(remapping, masks.get(ANY_VARIABLE))
    else:
        tidy = xr.concat([_covered(remapping, mask) for mask in masks.values()], "variable")
        tidy = tidy.assign_coords(variable=list(masks))
    if (wanted := fixed.target_mask) is not None:
        tidy = xr.DataArray(wanted.data * tidy.data, wanted.coords, (*wanted.dims[:-2], *layout.dims))
    variable = xr.Variable(tidy.dims, layout.untidy(tidy.data), dict(_ATTRS))
    variable = variable.transpose(..., *remapping.target.stored_dims)
    key = object()
    coverage = on_target_grid(remapping, {key: variable}, tidy.coords.to_dataset(), as_array=True)[key]
    coverage.name = "coverage"
    return coverage
