"""The coverage of a `Regridder`, from the masks that it keeps."""

from __future__ import annotations

import xarray as xr

from kbr_grid.regridding.coverage import ATTRS, tidy_coverage
from kbr_grid.regridding.results import on_target_grid
from kbr_grid.regridding.weights.fixed import FixedWeights
from kbr_grid.regridding.weights.masks import ANY_VARIABLE


def coverage_of(fixed: FixedWeights) -> xr.DataArray:
    remapping = fixed.remapping
    layout = remapping.target.layout
    masks = fixed.source_masks
    if ANY_VARIABLE in masks or not masks:
        tidy = tidy_coverage(remapping, masks.get(ANY_VARIABLE))
    else:
        tidy = xr.concat([tidy_coverage(remapping, mask) for mask in masks.values()], "variable")
        tidy = tidy.assign_coords(variable=list(masks))
    if (wanted := fixed.target_mask) is not None:
        tidy = xr.DataArray(wanted.data * tidy.data, wanted.coords, (*wanted.dims[:-2], *layout.dims))
    variable = xr.Variable(tidy.dims, layout.untidy(tidy.data), dict(ATTRS))
    variable = variable.transpose(..., *remapping.target.stored_dims)
    key = object()
    coverage = on_target_grid(remapping, {key: variable}, tidy.coords.to_dataset(), as_array=True)[key]
    coverage.name = "coverage"
    return coverage
