"""From a series of tidy slices with gaps to its estimate: the background, and the kriging of what it leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.tiles import placed
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.timeline import Timeline
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import ESTIMATE, STANDARD_ERROR, Result
from kbr_grid.pipeline.stages.stage import Solver
from kbr_grid.pipeline.tasks import Executor
from kbr_grid.pipeline.temporal.memory import in_memory
from kbr_grid.pipeline.temporal.plan import Plan
from kbr_grid.pipeline.temporal.tasks import COLUMNS, Inputs

BACKGROUND_SHARE = 0.4
"""The backgrounds take about this share of the time, as the progress bar has it."""


def _residual(values: np.ndarray, background: np.ndarray, is_empty: np.ndarray) -> np.ndarray:
    """A step with no sample has a residual of 0 everywhere, which leaves nothing to krige."""
    return np.where(is_empty, values.dtype.type(0), values - background)


def _estimate(
    settings: Settings,
    values: np.ndarray,
    background: np.ndarray,
    dropped: np.ndarray,
    residual: np.ndarray,
    least: np.ndarray,
    is_void: np.ndarray,
) -> np.ndarray:
    estimate = np.maximum(background + (1 - dropped) * residual, least.astype(values.dtype))
    if settings.bounds != (None, None):
        np.clip(estimate, *settings.bounds, out=estimate)
    if not settings.denoise:
        np.copyto(estimate, values, where=np.isfinite(values))
    np.copyto(estimate, np.nan, where=is_void)
    return estimate


def _standard_error(
    settings: Settings,
    values: np.ndarray,
    estimate: np.ndarray,
    kriged: np.ndarray,
    dropped: np.ndarray,
    added: np.ndarray,
) -> np.ndarray:
    kept = (1 - dropped) * kriged
    error = np.hypot(np.where(added > 0, np.nan_to_num(kept), kept), added)  # kriging tells no error from one sample
    if not settings.denoise:
        np.copyto(error, kriged, where=np.isfinite(values))
    np.copyto(error, np.nan, where=np.isnan(estimate))
    return error


def _cellwise(function: Callable[..., np.ndarray], first: Any, *others: Any) -> Any:
    """`function` of arrays that broadcast to the first, in its chunks and with its type."""
    if not is_lazy(first):
        return function(first, *others)
    import dask.array as da

    from kbr_grid.pipeline.temporal.graph import chunked

    others = tuple(chunked(layer, first.chunks) for layer in others)
    return da.map_blocks(function, first, *others, chunks=first.chunks, meta=np.empty((0,) * first.ndim, first.dtype))


def _void(inputs: Inputs, grid: Grid, settings: Settings, is_empty: Any) -> Any:
    """The cells of the empty steps that stay empty."""
    allowed = placed(grid, np.ones((1, 1), bool) if inputs.domain is None else inputs.domain)
    return is_empty if settings.max_distance is not None else is_empty & ~allowed


def _in_order(inputs: Inputs, plan: Plan, label: str, executor: Executor, inner: Solver) -> Result:
    """For ascending steps along the third axis from the end."""
    settings = plan.settings
    layers: Any
    table: Any
    if is_lazy(inputs.values):
        from kbr_grid.pipeline.temporal.graph import lazily

        inputs, layers, table = lazily(inputs, plan)
    else:
        layers, table = in_memory(inputs, plan, getattr(executor.part(0, BACKGROUND_SHARE), "progress", None))
    values = inputs.values
    verdict = {name: table[..., k] for k, name in enumerate(COLUMNS)}
    is_empty = verdict["is_empty"] > 0

    residual = _cellwise(_residual, values, layers[0], is_empty[..., None, None])
    kriged = inner(
        Problem(residual, plan.grid, inputs.domain, inputs.sample_error, tuple(inputs.covariates), label=label),
        replace(settings, bounds=(None, None), validate=False),
        executor.part(BACKGROUND_SHARE, 1),
    )
    void = _void(inputs, plan.grid, settings, is_empty[..., None, None])
    least = verdict["least"][..., None, None]
    estimate = _cellwise(partial(_estimate, settings), values, layers[0], layers[1], kriged.estimate, least, void)
    composed = {ESTIMATE: estimate}
    if settings.standard_error:
        parts = (estimate, kriged.standard_error, layers[1], layers[2])
        composed[STANDARD_ERROR] = _cellwise(partial(_standard_error, settings), values, *parts)

    report = {name: np.where(is_empty, np.nan, column) for name, column in kriged.report.items()}
    for name in report.keys() & {"samples", "outliers"}:
        report[name] = np.where(is_empty, 0.0, report[name])
    report["filled"] = np.where(is_empty, np.isfinite(estimate).sum(axis=(-2, -1)), report["filled"])
    for k in range(len(inputs.covariates)):
        report[f"covariate_effect_{k}"] = report[f"covariate_effect_{k}"] + table[..., len(COLUMNS) + k]
    report |= {name: verdict[name] for name in ("held_out_rmse", "held_out_rmse_alone", "uses_other_steps")}
    return kriged.updated(composed, **report)


def _reordered(array: Any, axis: int, order: np.ndarray) -> Any:
    if array.shape[axis] == 1 or (np.diff(order) == 1).all():
        return array
    return array[*(slice(None),) * axis, slice(None, None, -1) if (np.diff(order) == -1).all() else order]


def solve_gridded_series(problem: Problem, settings: Settings, executor: Executor, inner: Solver) -> Result:
    """Solve a problem on a grid whose slices are the steps of a series."""
    assert problem.steps is not None
    values, grid, (axis, times, cycles) = problem.values, problem.grid, problem.steps
    lazy = is_lazy(values)
    order = np.argsort(times, kind="stable")
    last = values.ndim - 3

    def arranged(layer: Any) -> Any:
        if layer is None:
            return None
        layer = layer if lazy and is_lazy(layer) else np.asarray(layer)
        layer = np.broadcast_to(layer, (1,) * (values.ndim - max(layer.ndim, 2)) + layer.shape[:-2] + grid.shape)
        return np.moveaxis(_reordered(layer, axis, order), axis, last)

    def restored(array: Any) -> Any:
        return _reordered(np.moveaxis(array, last, axis), axis, np.argsort(order))

    layers = map(arranged, (values, problem.domain, problem.sample_error))
    inputs = Inputs(*layers, [arranged(layer) for layer in problem.covariates])  # type: ignore[call-arg]
    result = _in_order(inputs, Plan(Timeline.of(times[order], cycles), grid, settings), problem.label, executor, inner)
    report = {name: restored(column) for name, column in result.report.items()}
    return result.map(lambda _, array: restored(array)).updated(**report)
