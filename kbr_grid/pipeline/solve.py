"""`solve`: the one way from a `Problem` to its `Result`.

The stages wrap one another in the order of `STAGES`. A stage that does not apply is skipped. Innermost is the base,
which summarises the samples, fits a model to each slice, and predicts each tile.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline import gridded, stations
from kbr_grid.pipeline.executors.threads import ThreadExecutor
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import Layer, Result
from kbr_grid.pipeline.stages import along, angles, logarithm, robust
from kbr_grid.pipeline.stages.stage import Solver, Stage
from kbr_grid.pipeline.tasks import Executor, Progress

STAGES: tuple[tuple[Callable[[Problem, Settings], bool], Stage], ...] = (
    (lambda problem, settings: settings.transform == "log", logarithm.solve_logarithm),
    (lambda problem, settings: problem.circle is not None, angles.solve_components),
    (lambda problem, settings: settings.along, along.solve_series),
    (lambda problem, settings: settings.robust, robust.solve_without_outliers),
)
"""Each stage with the condition under which it applies, the outermost first."""


def _solve_from(first: int, problem: Problem, settings: Settings, executor: Executor) -> Result:
    """Solve a problem through the stages from number `first` on."""
    for number, (applies, stage) in enumerate(STAGES[first:], first):
        if applies(problem, settings):
            inner: Solver = partial(_solve_from, number + 1)
            return stage(problem, settings, executor, inner)
    return (gridded if problem.on_grid else stations).estimate_cells(problem, settings, executor)


def solve(problem: Problem, settings: Settings, progress: Progress | None = None) -> Result:
    """Estimate the cells of a problem. A problem with chunks gives a lazy result in those chunks.

    `progress` is told how far work in memory has come. It may raise an exception to stop the work.
    """
    chunks = problem.chunks
    settings = replace(settings, signed=problem.signed)
    if chunks is None:
        return _solve_from(0, problem.load(), settings, ThreadExecutor(progress))
    from kbr_grid.pipeline.executors.graph import DaskExecutor

    def rechunk(layer: Layer, array: Any) -> Any:
        if layer.kind == "flag" and not problem.on_grid:
            return array
        return array.rechunk((*array.chunks[: -len(chunks)], *chunks), method="tasks")

    result = _solve_from(0, problem, settings, DaskExecutor()).map(rechunk)
    lazy_entries = {name: column for name, column in result.report.items() if hasattr(column, "rechunk")}
    return result.updated(**{name: column.rechunk(chunks[:-2]) for name, column in lazy_entries.items()})
