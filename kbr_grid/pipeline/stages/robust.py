"""The stage of `robust`: outliers are found first, and the estimate is made as if they were gaps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.outliers import find_outliers
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import OUTLIERS, STANDARD_ERROR, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Executor

SCREENING_SHARE = 0.3
"""Finding the outliers takes about this share of the time, as the progress bar has it."""


def _restore_outliers(result: Result, values: Any, flags: Any) -> Result:
    """Put the outliers back into their cells. The standard error of each includes its departure from the estimate."""
    layers = {layer: np.where(flags, values, array) for layer, array in result.layers.items() if layer.kind == "value"}
    if (error := result.standard_error) is not None:
        layers[STANDARD_ERROR] = np.where(flags, np.hypot(error, values - result.estimate), error)
    return result.updated(layers)


def solve_without_outliers(problem: Problem, settings: Settings, executor: Executor, inner: Solver) -> Result:
    """Solve without the samples that their neighbours contradict, and flag those samples."""
    flags, values = find_outliers(problem, settings, executor.part(0, SCREENING_SHARE))
    trusted = replace(problem, values=np.where(flags, values.dtype.type(np.nan), values))
    result = inner(trusted, settings, executor.part(SCREENING_SHARE, 1))
    within_slice = tuple(range(len(problem.slices), flags.ndim))
    result = result.updated({OUTLIERS: flags}, outliers=flags.sum(axis=within_slice).astype(float))
    if not problem.on_grid:
        return result
    replaced = (flags & np.isfinite(result.estimate)).sum(axis=within_slice)
    result = result.updated(filled=result.report["filled"] - replaced)
    return result if settings.denoise else _restore_outliers(result, values, flags)
