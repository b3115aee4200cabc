"""The members of a series, on a grid or from stations. On a grid, with the symbols of `methods.temporal.background`:

    member = estimate + w · (a member of K - K) + added · U

U is an unconditional field of unit variance, with the spectrum of the background's error. The white noise behind both
terms is correlated from step to step, as `methods.simulation.noise` describes, so a member is one plausible history.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.samples import place
from kbr_grid.methods.floors import find_floor
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.simulation.background import PlateauLaw, draw_from_bands
from kbr_grid.methods.simulation.keys import PER_HASH
from kbr_grid.methods.simulation.noise import white_noise
from kbr_grid.methods.simulation.persistence import fit_persistence
from kbr_grid.methods.temporal.background import Background
from kbr_grid.methods.temporal.frames import wrapping_axes
from kbr_grid.methods.temporal.timeline import CAUSAL_HISTORY, Timeline
from kbr_grid.pipeline.executors.threads import ThreadExecutor
from kbr_grid.pipeline.members import Draws, draws_of
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import MEMBERS, Result
from kbr_grid.pipeline.stages.stage import Solver

TIMESCALE = 5.0
"""The correlation of the errors' persistent part falls to 1/e in this many of the series' usual intervals."""
SHARED_BACKGROUND = 0.15
"""This share of the error persists even if the field's changes do not, since steps share their predictors.
Both figures were set from the lagged correlations of the errors on five real series."""
LASTING_SHARE = 0.1
"""This part of it does not fade, since the pattern that the predictors miss in a place is missed in every step."""


def persistent_share(background: Background) -> float:
    """Return the share of a step's error variance that is correlated with that of the steps around it."""
    persistence = float(np.clip(background.band_variances @ background.persistence, 0, 1))
    return SHARED_BACKGROUND + (1 - SHARED_BACKGROUND) * persistence


class StepEnsemble(NamedTuple):
    """All that is needed to draw the members of a step that is solved."""

    problem: Problem
    """The step's own problem."""
    estimate: np.ndarray
    standard_error: np.ndarray
    wanted: np.ndarray
    residual: Problem | None
    """The problem of K, within `box`. It is None in a step with no sample."""
    box: tuple[slice, slice]
    weight: np.ndarray
    added_error: np.ndarray
    band_variances: np.ndarray
    limits: tuple[float, float]
    plateaus: list[float]


def solve_members(problem: Problem, settings: Settings, inner: Solver, members: range) -> Result:
    """Solve a single slice for some of its members."""
    some = replace(settings, realizations=len(members), first_member=members.start, validate=False)
    return inner(problem, some, ThreadExecutor())


def _draw_errors(step: StepEnsemble, settings: Settings, inner: Solver, members: range) -> np.ndarray:
    errors = np.zeros((len(members), *step.estimate.shape), step.estimate.dtype)
    if step.residual is not None:
        residual = replace(step.residual, draws=step.problem.draws)
        kriged = solve_members(residual, settings.for_residual(), inner, members)
        for error, member in zip(errors, kriged.layers[MEMBERS], strict=True):
            error[step.box] = step.weight[step.box] * np.nan_to_num(member - kriged.estimate)
    (draw,) = draws_of(step.problem.draws.stream("background").table(settings.seed, ()))
    cells, wraps = step.wanted & (step.added_error > 0), wrapping_axes(step.problem.grid)
    for rows, columns, fields in draw_from_bands(step.band_variances, cells, wraps, draw, members):
        errors[:, rows, columns] += fields * step.added_error[rows, columns]
    return errors


def draw_step_members(settings: Settings, inner: Solver, members: range, step: StepEnsemble | Problem) -> np.ndarray:
    """Return some members of a step as (members, rows, columns). A step that no other informs is its own problem."""
    if isinstance(step, Problem):
        return solve_members(step, settings, inner, members).layers[MEMBERS]
    fields = _draw_errors(step, settings, inner, members)
    levels = [level for level in step.plateaus if np.isfinite(level)]
    law = PlateauLaw.around(step.estimate, step.standard_error, levels) if levels else None
    for field in fields:
        values = np.clip(step.estimate + field if law is None else law.member(field), *step.limits)
        if settings.bounds != (None, None):
            values = np.clip(values, *settings.bounds)
        field[:] = np.where(step.wanted, values, step.estimate)
    return fields


def with_station_memory(problem: Problem, timeline: Timeline, order: np.ndarray) -> Problem:
    """Return a series of stations with random numbers that last as its errors do. `order` sorts its steps in time."""
    assert problem.steps is not None and problem.points is not None
    axis, positions = problem.steps.axis, place(problem.points, problem.grid.space)
    history = CAUSAL_HISTORY if timeline.causal else None
    intervals = [timeline.clock(step, CAUSAL_HISTORY).interval for step in range(order.size)]
    table = np.empty((*problem.slices, 3))
    values, columns = (np.moveaxis(array, axis, -2) for array in (problem.values, table))
    for other in np.ndindex(values.shape[:-2]):
        shares, steps = fit_persistence(positions, values[other][order], history).T
        columns[other][order] = np.column_stack([timeline.times, shares, steps * intervals])
    time, share, timescale = np.moveaxis(table, -1, 0)
    draws = problem.draws.as_series(problem.slices, axis)
    return replace(problem, draws=draws._replace(time=time, persistent_share=share, timescale=timescale))


def add_common_errors(members: Any, deviations: np.ndarray, problem: Problem, settings: Settings) -> Any:
    """Add to each member of each slice one error for the whole map, with that slice's standard deviation."""
    if not deviations.any():
        return members
    count = settings.realizations or 0
    table = problem.draws.stream("common").table(settings.seed, problem.slices)
    shifts, floors = np.zeros((count, *problem.slices)), np.full(problem.slices, -np.inf)
    for index in map(tuple, np.argwhere(deviations > 0)):
        numbers = white_noise(draws_of(table[index])[0], range(count + -count % PER_HASH), np.zeros((1, 1)))
        shifts[:, *index] = deviations[index] * numbers[0, :count]
        values = problem.values[index][np.isfinite(problem.values[index])]
        floors[index] = find_floor(values, values.min(), values.max(), settings.signed)
    shifted = np.maximum(members + shifts[..., None, None], floors[..., None, None])
    return shifted if settings.bounds == (None, None) else shifted.clip(*settings.bounds)


def with_memory(problem: Problem, background: Background, time: float, interval: float) -> Problem:
    """Return a step's problem with random numbers that are correlated with those of the other steps."""
    draws: Draws = problem.draws._replace(
        time=time,
        persistent_share=persistent_share(background),
        timescale=TIMESCALE * interval,
        lasting_share=LASTING_SHARE,
    )
    return replace(problem, draws=draws)
