"""The tasks that solve a series on a grid. Each works on one whole step, so no region or chunk can leave a seam.

    prepare  fill a step from its own samples
    fill     fill it again from a few prepared steps on one side of it; there is one task for each side
    step     regress a step on the filled steps around it and on the archive, and krige what that leaves

A step must not predict itself through the filled gaps of another. So it takes the earlier steps as they were filled
from their past, and the later ones as they were filled from their future. A series with an archive is read twice.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from operator import itemgetter
from typing import Any

import numpy as np

from kbr_grid.core.threads import at_most_threads, thread_count
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tile_data import TileData
from kbr_grid.grids.tiles import Window
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.archive import Archive, Candidate, build_archive, phases_of, select
from kbr_grid.methods.temporal.frames import Frame, find_frames, wrapping_axes
from kbr_grid.methods.temporal.predictors import complete_step
from kbr_grid.methods.temporal.steps import SUBSAMPLE, Samples, Step, prepare_step
from kbr_grid.methods.temporal.timeline import CAUSAL_HISTORY, FILLING_STEPS, Clock, Timeline, filling_steps
from kbr_grid.pipeline import report, temporal
from kbr_grid.pipeline.members import Draws, describe_members
from kbr_grid.pipeline.outlier_warning import OutlierWarning
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import ESTIMATE, MEMBERS, OUTLIERS, STANDARD_ERROR, Layer, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Block, Executor, Index, Output, Reread, Source, Task
from kbr_grid.pipeline.temporal.held_out import held_out_errors
from kbr_grid.pipeline.temporal.members import draw_step_members
from kbr_grid.pipeline.temporal.step import Context, solve_step_for_members

RANK_LADDER = 50
"""The paths through this many tasks, each of which depends on the last two, outnumber those of any step."""
STEP_COST = 10
"""A step weighs this many times as much as each of its other tasks in the progress bar."""
MEMBER_VALUES = 25_000_000
"""A task draws about this many values of a step's members at most. Each such task fits the residual again."""


def _slice(block: Any) -> Any:
    """Return a block of one step as (rows, columns)."""
    return None if block is None else np.asarray(block).reshape(np.shape(block)[-2:])


def _samples(time: float, values: Any, sample_error: Any, covariates: Sequence[Any]) -> Samples:
    return Samples(time, _slice(values), _slice(sample_error), [_slice(block) for block in covariates])


def _frames(shape: tuple[int, int], wraps: tuple[bool, bool], barrier: bool, domain: Any) -> list[Frame]:
    return find_frames(np.ones(shape, bool) if domain is None else _slice(domain), wraps, barrier)


def _candidates(number: int, phase: int, frames: list[Frame], samples: Samples) -> list[Candidate]:
    parts = [samples.within(frame) for frame in frames]
    return [Candidate(number, phase, float(np.isfinite(part.values).mean()), part) for part in parts]


def _select(chosen: list[list[Candidate]] | None, offered: list[Candidate]) -> list[list[Candidate]]:
    """Offer one more step to the archive of each frame."""
    return [select([*earlier, one]) for earlier, one in zip(chosen or [[]] * len(offered), offered, strict=True)]


def _nothing(*_: object) -> None:
    return None


def _ranks() -> Iterator[Task]:
    """Yield tasks that do nothing, but make dask take the steps that depend on them in order.

    dask sorts the results by their number of paths to the roots of the graph, and breaks ties by name, which would jump
    about in time and hold many windows in memory. Each of these tasks has far more such paths than the one before.
    """
    ladder = [Task(("rank", 0), _nothing)]
    while len(ladder) < RANK_LADDER:
        ladder.append(Task(("rank", len(ladder)), _nothing, ladder[-2:]))
    rank = ladder[-1]
    for number in itertools.count(RANK_LADDER):
        yield (rank := Task(("rank", number), _nothing, rank, ladder[-1]))


def _archives(clock: Clock, robust: bool, chosen: list[list[Candidate]]) -> list[Archive]:
    return [build_archive(candidates, clock, robust) for candidates in chosen]


def _prepare(robust: bool, frames: list[Frame], samples: Samples, _after: object) -> list[Step]:
    return [prepare_step(samples.within(frame), robust) for frame in frames]


def _fill(clock: Clock, own: list[Step], others: list[list[Step]]) -> list[Step]:
    return [complete_step(step, [other[k] for other in others], clock) for k, step in enumerate(own)]


def _layers(settings: Settings) -> list[Layer]:
    return [ESTIMATE, *[STANDARD_ERROR] * settings.standard_error, *[OUTLIERS] * settings.robust]


def _entries(problem: Problem, settings: Settings) -> list[str]:
    """Return the names in the report, in order."""
    effects = [f"covariate_effect_{k}" for k in range(len(problem.covariates))]
    return [*report.OF_MODEL, *effects, "samples", "filled", *["outliers"] * settings.robust, *temporal.REPORT]


class _Warnings:
    """The warnings about the samples, given once for the whole series. The residuals' own would mislead."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.outliers = OutlierWarning.of(settings, problem.label) if problem.warns else None
        self.empty = report.EmptySliceWarning(problem.label, problem.warns)

    def look_at(self, problem: Problem, result: Result, others: Sequence[Step]) -> None:
        """Look at one step and at its result. Whether the field is skewed is judged with the other steps."""
        error = None if problem.sample_error is None else problem.sample_error[None]
        window = Window(*(slice(0, size) for size in problem.grid.shape))
        step = TileData(window, problem.values[None], problem.grid, error)
        seen = step.seen(0)
        if not seen.any() and np.isnan(result.estimate).all():
            self.empty.give()
        elif seen.any() and self.outliers is not None and np.isfinite(result.report.get("theta", np.nan)):
            samples, _, _ = step.samples(seen, [0])
            pooled = np.concatenate(
                [samples.values[:, 0][:: samples.size // SUBSAMPLE + 1], *(one.subsample for one in others)]
            )
            self.outliers.look_at(samples, samples.values[:, 0], pooled)


def _step(
    template: Problem,
    settings: Settings,
    inner: Solver,
    warnings: _Warnings,
    steps: int,
    clock: Clock,
    draws: Draws,
    frames: list[Frame],
    archives: list[Archive] | None,
    near: list[list[Step]],
    samples: Samples,
    domain: Any,
    y: np.ndarray,
    x: np.ndarray,
    _rank: None,
) -> dict[str, Any]:
    """Solve one of so many steps. Return by name its layers, its row of the report, and what its members need."""
    others = [[step[k] for step in near] for k in range(len(frames))]
    for own, archive in zip(others, archives or [], strict=False):
        times = {step.time for step in own}
        own += [step for step in archive.predictors_for(samples.time) if step.time not in times]
    context = Context(samples.time, clock, frames, others, inner)
    problem = replace(
        template,
        values=samples.values,
        grid=Grid(np.asarray(y, np.float64), np.asarray(x, np.float64), template.grid.space),
        domain=_slice(domain),
        sample_error=samples.sample_error,
        covariates=tuple(samples.covariates),
        draws=draws,
    )
    with at_most_threads(thread_count() // steps):  # The other cores are busy with the other steps.
        result, ensemble = solve_step_for_members(problem, settings, context)
        warnings.look_at(problem, result, others[0])
        entries = {**result.report, "held_out_rmse": np.nan}
        if settings.validate:
            trusted = problem.values if result.outliers is None else np.where(result.outliers, np.nan, problem.values)
            entries |= held_out_errors(replace(problem, values=trusted), settings, context)
    row = np.array([entries.get(name, np.nan) for name in _entries(problem, settings)], float)
    return {layer.name: array for layer, array in result.layers.items()} | {"report": row, "ensemble": ensemble}


class _Series:
    """Describes the tasks of a problem. `other` is an index along the slice axes besides that of the steps."""

    def __init__(self, problem: Problem, settings: Settings, inner: Solver) -> None:
        assert problem.steps is not None
        self.settings = settings
        self.ranks = itertools.repeat(None) if problem.chunks is None else _ranks()
        self.axis, times, cycles, circle = problem.steps
        grid = problem.grid
        self.order = np.argsort(times, kind="stable").tolist()
        self.timeline = Timeline(times[self.order], cycles, circle, settings.causal, grid.shape[0] * grid.shape[1])
        self.chunks = (*((1,) * size for size in problem.slices), *((size,) for size in grid.shape))
        self.values, self.domain, self.error, *self.covariates = (
            None if layer is None else Source(np.broadcast_to(layer, (*np.shape(layer)[:-2], *grid.shape)), self.chunks)
            for layer in (problem.values, problem.domain, problem.sample_error, *problem.covariates)
        )
        self.axes = [Source(one, self.chunks[-2:]).block(0, 0) if grid.curvilinear else one for one in (grid.y, grid.x)]
        self.find_frames = partial(_frames, grid.shape, wrapping_axes(grid), settings.barrier)
        self.draws = problem.draws.as_series(problem.slices, self.axis)
        no_cells = Grid(np.empty(0), np.empty(0), grid.space)
        template = replace(
            problem, values=None, grid=no_cells, domain=None, sample_error=None, covariates=(), steps=None, warns=False
        )
        template = replace(template, draws=Draws())
        self.solve = partial(
            _step, template, settings, inner, _Warnings(problem, settings), int(np.prod(problem.slices))
        )

    def index(self, other: Index, step: int) -> Index:
        """Return the index of a step's block. Steps are counted in the order of time."""
        return (*other[: self.axis], self.order[step], *other[self.axis :], 0, 0)

    def _draws(self, other: Index, step: int) -> Draws:
        draws, index = self.draws, self.index(other, step)[:-2]
        assert draws.slice_keys is not None
        series_keys = np.broadcast_to(draws.series_keys, draws.slice_keys.shape)
        return Draws(draws.labels, np.array(draws.slice_keys[index]), int(series_keys[index]))

    def _block(self, source: Source | None, other: Index, step: int) -> Block | None:
        return None if source is None else source.block(*self.index(other, step))

    def _samples(self, sources: Sequence[Source | None], other: Index, step: int) -> Task:
        values, error, *covariates = (self._block(source, other, step) for source in sources)
        return Task(None, _samples, float(self.timeline.times[step]), values, error, covariates)

    def _describe_archive(self, other: Index, frames: Task) -> Task:
        timeline, chosen = self.timeline, None
        for step, phase in enumerate(phases_of(timeline.times, timeline.whole_clock).tolist()):
            samples = self._samples([self.values, self.error, *self.covariates], other, step)
            offered = Task(("candidate", *other, step), _candidates, step, phase, frames, samples)
            chosen = Task(("select", *other, step), _select, chosen, offered)
        return Task(("archive", *other), partial(_archives, timeline.whole_clock, self.settings.robust), chosen)

    def describe(self, others: Sequence[Index]) -> dict[Index, Task]:
        """Return the last task of each step of each series, by the index of its block."""
        is_static = self.domain is not None and self.domain.array.shape[self.axis] == 1
        frames = {
            other: Task(("frames", *other), self.find_frames, self._block(self.domain if is_static else None, other, 0))
            for other in others
        }
        sources, archives = [self.values, self.error, *self.covariates], {}
        if self.timeline.needs_archive:
            archives = {other: self._describe_archive(other, frames[other]) for other in others}
            sources = [None if source is None else Reread(source, list(archives.values())) for source in sources]
        return {
            self.index(other, step): task
            for other in others
            for step, task in enumerate(
                self._describe_steps(other, frames[other], archives.get(other), partial(self._samples, sources, other))
            )
        }

    def _describe_steps(
        self, other: Index, frames: Task, archive: Task | None, samples: Callable[[int], Task]
    ) -> list[Task]:
        timeline, count = self.timeline, len(self.order)
        # Waiting for the archive keeps idle threads from preparing the whole series in the meantime.
        prepared = [
            Task(("prepare", *other, step), _prepare, self.settings.robust, frames, samples(step), archive, cost=1)
            for step in range(count)
        ]

        @cache
        def filled(step: int, side: int) -> Task:
            around = [prepared[k] for k in filling_steps(step, side, count)]
            fill = partial(_fill, timeline.clock(step, FILLING_STEPS))
            return Task(("fill", *other, step, side), fill, prepared[step], around, cost=1)

        return [
            Task(
                ("step", *other, step),
                partial(self.solve, timeline.clock(step, CAUSAL_HISTORY), self._draws(other, step)),
                frames,
                archive,
                [filled(near, -1 if near < step else 1) for near in timeline.near_steps(step)],
                samples(step),
                self._block(self.domain, other, step),
                *self.axes,
                next(self.ranks),
                cost=STEP_COST,
            )
            for step in range(count)
        ]


def solve_gridded_series(problem: Problem, settings: Settings, executor: Executor, inner: Solver) -> Result:
    """Solve a problem on a grid whose slices are the steps of one or more series."""
    series = _Series(problem, settings, inner)
    steps = series.describe(list(np.ndindex(*np.delete(problem.slices, series.axis))))

    def output(name: str, dtype: Any) -> Output:
        return Output(
            {index: Task(None, itemgetter(name), task) for index, task in steps.items()}, series.chunks, dtype
        )

    layers, names = _layers(settings), _entries(problem, settings)
    outputs = {one.name: output(one.name, bool if one.kind == "flag" else problem.values.dtype) for one in layers}
    if settings.realizations:

        def describe(index: Index, members: range) -> Task:
            ensemble = Task(None, itemgetter("ensemble"), steps[index])
            draw = partial(draw_step_members, settings, inner, members)
            return Task(("members", *index, members.start), draw, ensemble, cost=STEP_COST)

        layers.append(MEMBERS)
        describers = {index: partial(describe, index) for index in steps}
        dtype = problem.values.dtype
        outputs[MEMBERS.name] = describe_members(describers, settings, series.chunks, dtype, MEMBER_VALUES)
    outputs["report"] = output("report", float)._replace(chunks=(*series.chunks[:-2], (1,), (len(names),)))
    grid = problem.grid
    optional = (problem.domain is None, problem.sample_error is None, len(problem.covariates))
    axes = None if grid.curvilinear else (grid.y, grid.x)
    identity = (
        axes,
        repr(grid.space),
        tuple(problem.steps or ()),
        optional,
        repr(settings),
        problem.label,
        problem.warns,
    )
    arrays = executor.run(outputs, (*identity, tuple(problem.draws)))
    entries = {name: arrays["report"][..., 0, k] for k, name in enumerate(names)}
    return Result({layer: arrays[layer.name] for layer in layers}, entries)
