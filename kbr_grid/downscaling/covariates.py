"""The `covariates` of `downscale`, which lie on the target's grid, as tidy arrays."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.auxiliary import Covariate, listed_covariates, warn_unless_quantity
from kbr_grid.cf.grid.alignment import on_field
from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.output.on_grid import grid_coords
from kbr_grid.core.errors import Argument, InputError, InPython


def _target_variables(target: Frame) -> xr.Dataset:
    like = target.obj
    if isinstance(like, xr.Dataset):
        return like
    return like.coords.to_dataset() if like.name is None or like.name in like.coords else like.to_dataset()


def list_on_target(covariates: object, source: Frame, target: Frame) -> list[Covariate]:
    """List the covariates, with each name replaced by the target's variable of that name."""
    like = _target_variables(target)
    listed = []
    for covariate in listed_covariates(covariates, like):
        if isinstance(name := covariate.given, str):
            if name not in like.variables:
                choices = [key for key, held in like.variables.items() if set(target.layout.dims) <= set(held.dims)]
                where = "lies on the coarse grid, which has no finer detail" if name in source.held else "is not known"
                raise InputError(
                    f'The covariate "{name}" {where}. ',
                    Argument("covariates", choices=tuple(map(str, choices))),
                    " names variables of the target",
                    f", which has {quoted(choices)}." if choices else ", which has none. Give a target that holds it.",
                    InPython(" It may also be a DataArray on the target's grid."),
                )
            covariate = covariate._replace(given=like[name])
        warn_unless_quantity(covariate, like)
        listed.append(covariate)
    return listed


def _at_steps(given: Any, coords: xr.Dataset, slice_dims: tuple[Hashable, ...]) -> Any:
    """Select the field's own steps from a covariate that has more, as a year of greenness has for one day's file."""
    if not isinstance(given, xr.DataArray):
        return given
    for dim in slice_dims:
        ours, theirs = coords.indexes.get(dim), given.indexes.get(dim)
        if ours is not None and theirs is not None and len(theirs) > len(ours) and theirs.is_unique:
            given = given.sel({dim: ours}) if ours.isin(theirs).all() else given
    return given


def tidy_covariates(covariates: list[Covariate], source: Frame, target: Frame, shape: xr.Variable) -> list[Any]:
    """Return each covariate as floats that broadcast to the tidy form of the template `shape`."""
    slice_dims = target.layout.slice_dims(shape)
    steps = {dim: source.obj.coords[dim].variable for dim in slice_dims if dim in source.obj.coords}
    coords = xr.Dataset(coords=steps | grid_coords(target))
    arrays = []
    for covariate in covariates:
        given = _at_steps(covariate.given, coords, slice_dims)
        variable = on_field(given, coords, shape, target.layout, "covariates", "the target")
        arrays.append(target.layout.tidy(variable).astype(np.result_type(variable.dtype, np.float32), copy=False))
    return arrays
