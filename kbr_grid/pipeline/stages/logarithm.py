"""The stage of `transform="log"`: the logarithm is modelled, and the results return to the variable's units.

For a logarithm with the estimate m and the standard error σ, the value is lognormal (Aitchison and Brown, 1957):

    estimate = median = exp(m)        standard error = standard deviation = exp(m + σ²/2) · √(exp(σ²) - 1)

A sample z with the known error e has σ² = ln(1 + e²/z²). The report stays that of the logarithm.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.core.errors import Argument, InputError
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import Layer, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Executor

LARGEST_DEVIATION = 4.0
"""σ counts as at most this in the standard error, which is then millions of times the estimate."""


def _logarithm(values: np.ndarray, label: str, where: str = "") -> np.ndarray:
    zeros, negatives = np.count_nonzero(values == 0), np.count_nonzero(values < 0)
    if count := zeros + negatives:
        raise InputError(
            Argument("transform", "log"),
            f" needs positive samples, and {label} has {count:,} at or below zero{where}, of which {zeros:,} "
            f"{'is' if zeros == 1 else 'are'} exactly zero. If they mark gaps or failed readings, make them NaN. If "
            "the zeros are real, as in rain, leave out ",
            Argument("transform"),
            ": zeros are kept without it.",
        )
    return np.log(values)


def _exponential(logarithm: Any) -> Any:
    """Exponentiate without overflow, and without an underflow to zero."""
    limits = np.finfo(logarithm.dtype)
    lowest, highest = (logarithm.dtype.type(0.999 * np.log(limit)) for limit in (limits.tiny, limits.max))
    return np.exp(np.clip(logarithm, lowest, highest))


def solve_logarithm(problem: Problem, settings: Settings, executor: Executor, inner: Solver) -> Result:
    """Solve for the logarithm of positive values."""
    values = problem.values
    if problem.circle is not None:
        raise InputError(
            f"{problem.label} is an angle, which has no logarithm to model. Leave out ",
            Argument("transform"),
            ", or leave this variable out.",
        )
    label = problem.label if problem.on_grid else "the table"
    if is_lazy(values):
        where = " in one chunk" if values.npartitions > 1 else ""
        logarithm = values.map_blocks(partial(_logarithm, label=label, where=where), meta=values._meta)
    else:
        logarithm = _logarithm(values, label)
    error = None if problem.sample_error is None else np.sqrt(np.log1p((problem.sample_error / values) ** 2))
    unbounded = replace(settings, bounds=(None, None), signed=True)
    result = inner(replace(problem, values=logarithm, sample_error=error), unbounded, executor)

    def invert(layer: Layer, array: Any) -> Any:
        if layer.kind == "flag":
            return array
        if layer.kind == "error":
            variance = np.minimum(array, array.dtype.type(LARGEST_DEVIATION)) ** 2
            return _exponential(result.estimate + variance / 2) * np.sqrt(np.expm1(variance))
        array = _exponential(array)
        if settings.bounds != (None, None):
            array = array.clip(*settings.bounds)
        return np.where(np.isnan(values), array, values) if problem.on_grid and not settings.denoise else array

    return result.map(invert)
