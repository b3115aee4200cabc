"""The fraction of each target cell that lies on the source, inside the mask."""

from __future__ import annotations

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.labels.cell_methods import averaged_area_type, is_sum_over_area
from kbr_grid.regridding.remapping import Remapping
from kbr_grid.regridding.sources import Source
from kbr_grid.remap.apply.values import area_mean

ATTRS = {"long_name": "share of the cell that the source covers", "units": "1"}


def tidy_coverage(remapping: Remapping, mask: xr.DataArray | None) -> xr.DataArray:
    """Return the coverage in tidy order, with the target's dims. `mask` is on the source, in tidy order too."""
    source = remapping.source
    dims = remapping.target.layout.dims
    covered = None if remapping.areas is None else np.multiply(*remapping.areas.covered)
    if mask is None and covered is not None:
        return xr.DataArray(covered, dims=dims)
    if mask is None:
        mask = xr.DataArray(np.broadcast_to(True, source.layout.grid.shape))
    variable = xr.Variable((*mask.dims[:-2], *source.layout.dims), mask.data)
    fraction = remapping.apply(mask.data.astype(np.float64), area_mean, remapping.template(source, variable))
    fraction = np.where(np.isnan(fraction), 0.0, np.minimum(fraction, 1.0))
    return xr.DataArray(fraction if covered is None else fraction * covered, mask.coords, (*mask.dims[:-2], *dims))


def _without_single_slices(mask: xr.Variable, layout: Layout) -> xr.Variable:
    return mask.isel({dim: 0 for dim in layout.slice_dims(mask) if mask.sizes[dim] == 1})


def coverage_of_source(source: Source, remapping: Remapping, target_mask: xr.Variable | None) -> xr.Variable:
    """Return one variable's coverage on the target. Its other dims are those along which a mask varies."""
    field = source.field
    layout = remapping.target.layout
    mask = None
    if field.inside is not None:
        inside = _without_single_slices(field.inside, field.layout)
        mask = xr.DataArray(field.layout.tidy(inside), dims=(*field.layout.slice_dims(inside), *field.layout.dims))
    tidy = tidy_coverage(remapping, mask)
    coverage = xr.Variable(tidy.dims, layout.untidy(tidy.data))
    if target_mask is not None:
        coverage = coverage * _without_single_slices(target_mask, layout)
    order = remapping.template(source.frame, field.variable).dims
    coverage = coverage.transpose(*order, missing_dims="ignore")
    coverage.attrs = ATTRS | {"comment": f"the total of {source.name} is the sum of value * coverage * cell area"}
    if area_type := averaged_area_type(field.variable, source.horizontal_names):
        coverage.attrs["comment"] += f" * the area fraction of {area_type[0]} in the covered part"
    if is_sum_over_area(field.variable, source.horizontal_names) or remapping.verbatim == "sum":
        coverage.attrs["comment"] = f"the values of {source.name} already account for this share"
    return coverage
