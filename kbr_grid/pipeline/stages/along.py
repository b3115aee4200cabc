"""The stage of `along`: each step of a series is estimated with the help of the other steps."""

from __future__ import annotations

import numpy as np

from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline import temporal
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Executor


def solve_series(problem: Problem, settings: Settings, executor: Executor, inner: Solver) -> Result:
    """Solve a series. A variable that has no other steps is solved alone, and gets the same entries in its report."""
    if problem.steps is None:
        result = inner(problem, settings, executor)
        zeros = np.zeros_like(result.report["samples"])
        entries = dict.fromkeys(temporal.REPORT, zeros + np.nan) if problem.on_grid else {}
        entries |= {"held_out_rmse_alone": result.report["held_out_rmse"], "uses_other_steps": zeros}
        return result.updated(**entries)
    from kbr_grid.pipeline.temporal.gridded import solve_gridded_series
    from kbr_grid.pipeline.temporal.stations import solve_station_series

    return (solve_gridded_series if problem.on_grid else solve_station_series)(problem, settings, executor, inner)
