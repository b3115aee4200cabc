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
from kbr_grid.pipeline.vectors.problem import Results, VectorProblem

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


def _rechunk(problem: Problem, result: Result) -> Result:
    """Give a lazy result the chunks of its problem."""
    chunks = problem.chunks
    assert chunks is not None

    def rechunk(layer: Layer, array: Any) -> Any:
        if layer.kind == "flag" and not problem.on_grid:
            return array
        return array.rechunk((*array.chunks[: -len(chunks)], *chunks), method="tasks")

    lazy_entries = {name: column for name, column in result.report.items() if hasattr(column, "rechunk")}
    return result.map(rechunk).updated(**{name: column.rechunk(chunks[:-2]) for name, column in lazy_entries.items()})


def solve(problem: Problem, settings: Settings, progress: Progress | None = None) -> Result:
    """Estimate the cells of a problem. A problem with chunks gives a lazy result in those chunks.

    `progress` is told how far work in memory has come. It may raise an exception to stop the work.
    """
    settings = replace(settings, signed=problem.signed)
    if problem.chunks is None:
        return _solve_from(0, problem.load(), settings, ThreadExecutor(progress))
    from kbr_grid.pipeline.executors.graph import DaskExecutor

    return _rechunk(problem, _solve_from(0, problem, settings, DaskExecutor()))


def solve_vectors(pair: VectorProblem, settings: Settings, progress: Progress | None = None) -> Results:
    """Estimate both components of a vector field, as `solve` does a scalar. Their stage lies outside all the others."""
    from kbr_grid.pipeline.vectors.stage import solve_components

    if pair.first.chunks is None:
        return solve_components(pair.load(), settings, ThreadExecutor(progress), partial(_solve_from, 0))
    from kbr_grid.pipeline.executors.graph import DaskExecutor

    first, second = solve_components(pair, settings, DaskExecutor(), partial(_solve_from, 0))
    return _rechunk(pair.first, first), _rechunk(pair.first, second)
