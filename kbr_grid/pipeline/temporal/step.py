"""One step of a gridded series: make its background, krige what that leaves, and join the two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kbr_grid.grids.tiles import with_position
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.background import Background, make_background
from kbr_grid.methods.temporal.frames import Frame, frame_around, wrapping_axes
from kbr_grid.methods.temporal.steps import Samples, Step, prepare_step
from kbr_grid.methods.temporal.timeline import Clock
from kbr_grid.pipeline.executors.threads import ThreadExecutor
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import ESTIMATE, OUTLIERS, STANDARD_ERROR, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.temporal.members import StepEnsemble, with_memory

NOTICEABLE_GAIN = 0.1
"""`uses_other_steps` is 1 if the other steps are expected to remove this share of the error variance in the gaps."""


@dataclass(frozen=True)
class Context:
    """What the rest of the series offers to one step."""

    time: float
    clock: Clock
    frames: Sequence[Frame]
    others: Sequence[Sequence[Step]]
    """For each frame, the other steps, filled without this one."""
    inner: Solver
    """Solves a single slice."""


class Parts(NamedTuple):
    """The fields of the frames' backgrounds on the whole grid. `methods.temporal.background` has the formula."""

    field: np.ndarray
    weight: np.ndarray
    wide_residual: np.ndarray
    added_error: np.ndarray


def wanted_cells(problem: Problem, denoise: bool = False) -> np.ndarray:
    """Return a mask of the cells of a single slice that are to be estimated."""
    cells = np.ones(problem.values.shape, bool) if denoise else ~np.isfinite(problem.values)
    return with_position(problem.grid, cells if problem.domain is None else cells & problem.domain)


def _join_frames(values: np.ndarray, backgrounds: Sequence[tuple[Frame, Background]]) -> Parts:
    """Put the frames together. A cell with no background is kriged from the step's own samples, about their mean."""
    parts = Parts(*np.zeros((4, *values.shape)))
    parts.weight[:] = 1
    parts.field[:] = values[np.isfinite(values)].mean(dtype=np.float64) if np.isfinite(values).any() else 0
    for frame, background in backgrounds:
        for whole, field in zip(parts, background[:4], strict=True):
            if field is not None:
                frame.paste(field, whole)
    return parts


def _residual_problem(problem: Problem, parts: Parts) -> tuple[Problem | None, tuple[slice, slice]]:
    """Return the residual's problem, or None if it has no sample, and the box of the grid that it lies in.

    Its domain is where the residual's weight is positive.
    """
    seen = np.isfinite(problem.values)
    domain = (parts.weight > 0) & (True if problem.domain is None else problem.domain)
    frame = frame_around(domain | seen, wrapping_axes(problem.grid))
    box = frame.rows.part, frame.columns.part
    if not seen.any():
        return None, box
    residual = replace(
        problem,
        values=(problem.values[box] - parts.field[box]).astype(problem.values.dtype),
        grid=problem.grid.window(*box),
        domain=None if domain.all() and problem.domain is None else domain[box],
        sample_error=None if problem.sample_error is None else problem.sample_error[box],
        covariates=tuple(covariate[box] for covariate in problem.covariates),
    )
    return residual, box


def _krige_residual(
    problem: Problem, settings: Settings, residual: Problem | None, box: tuple[slice, slice], inner: Solver
) -> Result:
    """Solve for the residual, and return its layers on the whole grid of the step's `problem`."""
    shape, dtype = problem.values.shape, problem.values.dtype
    if residual is not None:
        kriged = inner(residual, settings, ThreadExecutor())
    else:
        layers = {ESTIMATE: np.array(np.nan, dtype), STANDARD_ERROR: np.array(np.nan, dtype), OUTLIERS: np.array(False)}
        kriged = Result(layers, {"samples": 0.0, "outliers": 0.0})

    def uncropped(array: np.ndarray) -> np.ndarray:
        whole = np.full((*array.shape[:-2], *shape), False if array.dtype == bool else np.nan, array.dtype)
        whole[..., *box] = array
        return whole

    return kriged.map(lambda _, array: uncropped(array))


def apply_limits(estimate: np.ndarray, settings: Settings, backgrounds: Sequence[tuple[Frame, Background]]) -> None:
    """Keep an estimate within the floor, the plateaus and the bounds, in place."""
    for frame, background in backgrounds:
        inside = True if frame.basins is None else frame.basins
        np.clip(estimate, *background.limits, out=estimate, where=inside)
        for level, freedom in background.plateaus:
            factor = np.ones(estimate.shape[-2:])
            frame.paste(freedom, factor)
            np.copyto(estimate, level + factor * (estimate - level), where=factor < 1)
    if settings.bounds != (None, None):
        np.clip(estimate, *settings.bounds, out=estimate)


def _make_backgrounds(problem: Problem, settings: Settings, context: Context) -> list[tuple[Frame, Step, Background]]:
    samples = Samples(context.time, problem.values, problem.sample_error, problem.covariates)
    wanted = wanted_cells(problem, settings.denoise)
    backgrounds = []
    for frame, others in zip(context.frames, context.others, strict=True):
        own = samples.within(frame)
        target = prepare_step(own, settings.robust)
        cells = frame.cut(wanted if frame.basins is None else wanted & frame.basins)
        if background := make_background(target, own.values, cells, others, context.clock, settings):
            backgrounds.append((frame, target, background))
    return backgrounds


def solve_step(problem: Problem, settings: Settings, context: Context) -> Result:
    """Solve the problem of a single slice with the help of the other steps. It draws no members."""
    return solve_step_for_members(problem, replace(settings, realizations=None), context)[0]


def solve_step_for_members(
    problem: Problem, settings: Settings, context: Context
) -> tuple[Result, StepEnsemble | Problem | None]:
    """Solve a step. Under `realizations`, also return what `draw_step_members` needs."""
    has_members = bool(settings.realizations)
    settings = replace(settings, realizations=None, standard_error=settings.standard_error or has_members)
    values = problem.values
    seen, wanted = np.isfinite(values), wanted_cells(problem, settings.denoise)
    is_needed = wanted.any() or settings.standard_error or settings.robust
    made = _make_backgrounds(problem, settings, context) if is_needed else []
    if not made:
        result = context.inner(problem, replace(settings, validate=False), ThreadExecutor())
        return result.updated(uses_other_steps=0.0), problem if has_members else None
    backgrounds = [(frame, background) for frame, _, background in made]
    parts = _join_frames(values, backgrounds)
    residual_problem, box = _residual_problem(problem, parts)
    is_helped = any(background.gain for _, background in backgrounds)
    kriged = _krige_residual(problem, settings.for_residual(is_helped), residual_problem, box, context.inner)

    # Where the step has no sample to krige from, the background stands alone. `max_distance` counts only its own.
    alone = (parts.weight == 0) & (settings.max_distance is None)
    residual = np.where(alone, 0, kriged.estimate)
    estimate = parts.field + parts.weight * residual + (1 - parts.weight) * parts.wide_residual
    apply_limits(estimate, settings, backgrounds)
    estimate = np.where(wanted, estimate, np.where(seen & (not settings.denoise), values, np.nan)).astype(values.dtype)
    layers = {ESTIMATE: estimate}
    if settings.standard_error:
        weighted = parts.weight * kriged.standard_error
        # Kriging tells no error from a single sample, but the background does.
        error = np.hypot(
            np.where(alone | (parts.added_error > 0), np.nan_to_num(weighted), weighted), parts.added_error
        )
        error = np.where(wanted, error, kriged.standard_error)
        layers[STANDARD_ERROR] = np.where(np.isnan(estimate), np.nan, error).astype(values.dtype)
    if settings.robust:
        layers[OUTLIERS] = kriged.outliers

    _, largest, background = made[0]
    result = Result(layers, kriged.report).updated(
        filled=np.count_nonzero(np.isfinite(estimate) & ~seen),
        uses_other_steps=float(background.gain > NOTICEABLE_GAIN),
        **{f"covariate_effect_{k}": slope for k, slope in enumerate(largest.slopes)},
    )
    if not has_members:
        return result, None
    problem = with_memory(problem, background, context.time, context.clock.interval)
    if not is_helped:
        return result, problem
    error, spectrum = layers[STANDARD_ERROR], background.band_variances
    limits = min(one.limits[0] for _, one in backgrounds), max(one.limits[1] for _, one in backgrounds)
    levels = [level for level, _ in background.plateaus]
    plateaus = [limit if limit in levels else np.nan for limit in limits]
    return result, StepEnsemble(
        problem,
        estimate,
        error,
        wanted,
        residual_problem,
        box,
        parts.weight,
        parts.added_error,
        spectrum,
        limits,
        plateaus,
    )
