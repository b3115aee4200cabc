"""From a series of tidy slices with gaps to its estimate: the background, and the kriging of what it leaves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.tiles import placed
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.timeline import Timeline
from kbr_grid.pipeline.gridded import Rebuilt, rebuild
from kbr_grid.pipeline.memory import Progress
from kbr_grid.pipeline.temporal.memory import in_memory
from kbr_grid.pipeline.temporal.plan import Plan
from kbr_grid.pipeline.temporal.tasks import COLUMNS, Inputs

BACKGROUND_SHARE = 0.4
"""The backgrounds take about this share of the time, as the progress bar has it."""
_TICKS = 1000


def part_of(progress: Progress | None, start: float, stop: float) -> Progress | None:
    """The progress of one stage, which spans these shares of the whole."""
    if progress is None:
        return None
    return lambda done, total: progress(round(_TICKS * (start + (stop - start) * done / max(total, 1))), _TICKS)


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


def _in_order(inputs: Inputs, plan: Plan, label: str, progress: Progress | None) -> Rebuilt:
    """For ascending steps along the third axis from the end."""
    settings = plan.settings
    layers: Any
    table: Any
    if is_lazy(inputs.values):
        from kbr_grid.pipeline.temporal.graph import lazily

        inputs, layers, table = lazily(inputs, plan)
    else:
        layers, table = in_memory(inputs, plan, part_of(progress, 0, BACKGROUND_SHARE))
    values = inputs.values
    verdict = {name: table[..., k] for k, name in enumerate(COLUMNS)}
    is_empty = verdict["is_empty"] > 0

    kriged = rebuild(
        _cellwise(_residual, values, layers[0], is_empty[..., None, None]),
        inputs.domain,
        plan.grid,
        replace(settings, bounds=(None, None), validate=False),
        label,
        sample_error=inputs.sample_error,
        covariates=inputs.covariates,
        progress=part_of(progress, BACKGROUND_SHARE, 1),
    )
    void = _void(inputs, plan.grid, settings, is_empty[..., None, None])
    least = verdict["least"][..., None, None]
    estimate = _cellwise(partial(_estimate, settings), values, layers[0], layers[1], kriged.estimate, least, void)
    error = None
    if settings.standard_error:
        parts = (estimate, kriged.standard_error, layers[1], layers[2])
        error = _cellwise(partial(_standard_error, settings), values, *parts)

    report = {name: np.where(is_empty, np.nan, column) for name, column in kriged.report.items()}
    for name in report.keys() & {"samples", "outliers"}:
        report[name] = np.where(is_empty, 0.0, report[name])
    report["filled"] = np.where(is_empty, np.isfinite(estimate).sum(axis=(-2, -1)), report["filled"])
    for k in range(len(inputs.covariates)):
        report[f"covariate_effect_{k}"] = report[f"covariate_effect_{k}"] + table[..., len(COLUMNS) + k]
    report |= {name: verdict[name] for name in ("held_out_rmse", "held_out_rmse_alone", "uses_other_steps")}
    return Rebuilt(estimate, error, report, kriged.outliers)


def _reordered(array: Any, axis: int, order: np.ndarray) -> Any:
    if array.shape[axis] == 1 or (np.diff(order) == 1).all():
        return array
    return array[*(slice(None),) * axis, slice(None, None, -1) if (np.diff(order) == -1).all() else order]


def rebuild_series(
    values: Any,
    domain: Any,
    grid: Grid,
    settings: Settings,
    label: str,
    axis: int,
    times: np.ndarray,
    cycles: tuple[float, ...] = (),
    *,
    sample_error: Any = None,
    covariates: Sequence[Any] = (),
    progress: Progress | None = None,
) -> Rebuilt:
    """As `engine.gridded.rebuild`, where the slices along `axis` are steps at these distinct times, in any order.

    `cycles` are periods that the series might show, in the units of the times.
    """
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
        if array is None:
            return None
        array = _reordered(np.moveaxis(array, last, axis), axis, np.argsort(order))
        return array.rechunk(values.chunks[: array.ndim], method="tasks") if lazy else array

    if not lazy:
        grid = Grid(np.asarray(grid.y), np.asarray(grid.x), grid.space)
    inputs = Inputs(arranged(values), arranged(domain), arranged(sample_error), [arranged(one) for one in covariates])
    done = _in_order(inputs, Plan(Timeline.of(times[order], cycles), grid, settings), label, progress)
    report = {name: restored(column) for name, column in done.report.items()}
    return Rebuilt(restored(done.estimate), restored(done.standard_error), report, restored(done.outliers))
