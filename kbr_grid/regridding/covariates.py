"""Covariates in `regrid` only help to fill the source's gaps. Users who expect more of them are sent to `downscale`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from kbr_grid.adapters.auxiliary import Covariate, covariates_of
from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.values.watching import watch
from kbr_grid.core.errors import InputError, InputWarning, InPython
from kbr_grid.regridding.sources import Source

_ROLE = "In regrid, a covariate lies on the source's grid and only helps to fill the source's gaps. "
_REMEDY = (
    "To add the detail of a covariate on a finer grid, use ",
    InPython(".kbr.downscale(target, covariates=...)", "kbr-grid downscale --like TARGET --covariates NAME"),
    ".",
)


def _lies_on(covariate: Covariate, frame: Frame) -> bool:
    """Tell whether a name is that of a variable of a frame, or an array has the sizes of its grid."""
    given = covariate.given
    if isinstance(given, str):
        return given in frame.held or (isinstance(frame.obj, xr.DataArray) and given == frame.obj.name)
    sizes = {dim: frame.obj.sizes[dim] for dim in frame.layout.dims}
    if isinstance(given, xr.DataArray):
        return sizes.items() <= given.sizes.items()
    return sorted(np.shape(given)[-2:]) == sorted(sizes.values())


def _check_gaps(
    names: str, label: str, is_whole: bool, block: np.ndarray, start: tuple[int, ...]
) -> InputWarning | None:
    if any(start) or np.isnan(block).any():
        return None
    where = "" if is_whole else " in its first chunk"
    return InputWarning(f"The covariate {names} has no effect on {label}{where}, which has no gaps. ", _ROLE, *_REMEDY)


def watch_covariates(source: Source, target: Frame) -> Source:
    """Refuse covariates on the target's grid. Return a source that warns, once it is read, if it has no use for any."""
    field, options = source.field, source.options
    covariates = covariates_of(field, options.covariates, source.frame.obj)
    on_target = [covariate for covariate in covariates if _lies_on(covariate, target)]
    if misplaced := [covariate for covariate in on_target if not _lies_on(covariate, source.frame)]:
        raise InputError(f'The covariate "{misplaced[0].label}" lies on the target\'s grid. ', _ROLE, *_REMEDY)
    is_finer = np.prod(target.layout.grid.shape) > np.prod(field.layout.grid.shape)
    if is_finer and (ambiguous := [covariate for covariate in on_target if isinstance(covariate.given, str)]):
        message = f'The covariate "{ambiguous[0].label}" is taken from the source, and the target\'s is not used. '
        warnings.warn(InputWarning(message, _ROLE, *_REMEDY), stacklevel=2)
        return source
    if not covariates or options.settings.denoise or options.settings.robust or options.degradation.frac < 1:
        return source
    variable = field.variable
    names = ", ".join(f'"{covariate.label}"' for covariate in covariates)
    check = partial(_check_gaps, names, field.label, all(len(sizes) == 1 for sizes in variable.chunks or ()))
    if field.inside is None:
        return replace(source, field=replace(field, variable=watch(variable, check)))
    # Cells outside the mask are no gaps.
    inside, number = field.inside.data, variable.dtype.type
    watched = watch(variable.copy(deep=False, data=np.where(inside, variable.data, number(0))), check)
    variable = variable.copy(deep=False, data=np.where(inside, watched.data, number(np.nan)))
    return replace(source, field=replace(field, variable=variable))
