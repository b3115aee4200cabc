"""The members of one step of a series. `methods.temporal.background` defines the symbols.

    member = estimate + w · (a member of K - K) + added · U

U is an unconditional field of unit variance, with the spectrum of the background's error. The white noise behind both
terms is correlated from step to step, as `methods.simulation.noise` describes, so a member is one plausible history.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kbr_grid.methods.settings import Settings
from kbr_grid.methods.simulation.background import censor, draw_from_bands
from kbr_grid.methods.temporal.background import Background
from kbr_grid.methods.temporal.frames import wrapping_axes
from kbr_grid.pipeline.executors.threads import ThreadExecutor
from kbr_grid.pipeline.members import Draws, draws_of
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import MEMBERS, Result
from kbr_grid.pipeline.stages.stage import Solver

TIMESCALE = 3.0
"""The correlation of the errors' persistent part falls to 1/e in this many of the series' usual intervals."""


def persistent_share(background: Background) -> float:
    """Return the share of a step's error variance that is correlated with that of the steps around it."""
    return float(np.clip(background.band_variances @ background.persistence, 0, 1))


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
        kriged = solve_members(residual, replace(settings, bounds=(None, None), signed=True), inner, members)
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
    centre = censor(step.estimate, step.standard_error, step.plateaus)
    for field in fields:
        values = np.clip(centre + field, *step.limits)
        if settings.bounds != (None, None):
            values = np.clip(values, *settings.bounds)
        field[:] = np.where(step.wanted, values, step.estimate)
    return fields


def with_memory(problem: Problem, background: Background, time: float, interval: float) -> Problem:
    """Return a step's problem with random numbers that are correlated with those of the other steps."""
    draws: Draws = problem.draws._replace(
        time=time, persistent_share=persistent_share(background), timescale=TIMESCALE * interval
    )
    return replace(problem, draws=draws)
