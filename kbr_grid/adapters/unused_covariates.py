"""Warn when a covariate has no part in an estimate, because no slope could be fitted to it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.auxiliary import listed_covariates
from kbr_grid.core.errors import InputWarning
from kbr_grid.grids.ordering import is_lazy

if TYPE_CHECKING:
    from kbr_grid.pipeline.problem import Problem
    from kbr_grid.pipeline.result import Result


def _unused(report: Mapping[str, Any], k: int) -> Any:
    """Tell for each slice whether a covariance was fitted, but without covariate `k`."""
    return np.isfinite(report.get("noise", np.nan)) & np.isnan(report.get(f"covariate_effect_{k}", np.nan))


def _warn(array: np.ndarray, unused: np.ndarray, covariate: str, label: str) -> np.ndarray:
    if np.any(unused):
        from kbr_grid.methods.kriging.drift import FEWEST

        message = (
            f'The covariate "{covariate}" has no effect on {label}. Its slope needs at least {FEWEST} samples at which '
            "it has a value, as the covariates before it have, and it must vary among them. Add samples, or subtract a "
            "known slope, such as a lapse rate, beforehand and add it back afterwards."
        )
        warnings.warn(InputWarning(message), stacklevel=2)
    return array


def warn_of_unused(report: Mapping[str, Any], covariates: Sequence[str], label: str) -> None:
    """Warn of each of the named covariates that the report of one fit lacks."""
    for k, covariate in enumerate(covariates):
        _warn(np.empty(0), _unused(report, k), covariate, label)


def watch_covariates(result: Result, problem: Problem, covariates: object) -> Result:
    """Warn of each covariate that a slice did without: at once, or for a lazy result when that is computed.

    `covariates` is the user's argument, which gives their names.
    """
    if problem.on_grid and problem.steps is not None:
        return result  # Under `along`, a covariate is a predictor of each step even where it has no slope in space.
    label = problem.label
    names = [covariate.label for covariate in listed_covariates(covariates, xr.Dataset())]
    if len(names) > len(problem.covariates):
        names = [name for name in names if f'"{name}"' != label]  # A field is not its own covariate.
    for k, (covariate, at_samples) in enumerate(zip(names, problem.covariates, strict=False)):
        # A covariate that has no value at all got its own warning when it was read.
        if f"covariate_effect_{k}" not in result.report or (not is_lazy(at_samples) and np.isnan(at_samples).all()):
            continue
        unused = _unused(result.report, k)
        check = partial(_warn, covariate=covariate, label=f"some slices of {label}" if unused.size > 1 else label)
        if not is_lazy(unused):
            check(np.empty(0), unused)
            continue
        values = {layer: array for layer, array in result.layers.items() if layer.kind == "value"}
        result = result.updated(
            {
                layer: array.map_blocks(check, unused[..., None, None], meta=array._meta)
                for layer, array in values.items()
            }
        )
    return result
