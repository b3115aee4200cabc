"""From a stack of tidy slices with gaps to their estimate, on NumPy or on dask.

A field is worked in fixed tiles and in two passes: `survey` summarises the tiles and tunes each slice, and `tile`
estimates. Both kinds of array take the same steps, so they give the same numbers.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.core.threads import thread_count, threads
from kbr_grid.engine import steps
from kbr_grid.engine.survey import Job, plan
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.tiles import Tiling, Window
from kbr_grid.methods import choice
from kbr_grid.methods.settings import Settings

REPORT = {**choice.REPORT, "samples": "number of samples used", "filled": "number of gaps filled"}
BATCH_CELLS = 2_000_000
"""Slices are worked together, to share the weights of a common mask, up to this many cells a task."""
FLATTEST = 30
"""Cells of a larger aspect ratio get a warning."""
HALO = 16
"""With a given θ, the halo is this many σ."""


@dataclass(frozen=True)
class Rebuilt:
    """The estimate, its standard error if asked for, and the entries of `REPORT` for each slice."""

    estimate: Any
    standard_error: Any
    report: dict[str, Any]


def _warn_of_flat_cells(grid: Grid, label: str) -> None:
    if grid.curvilinear or grid.space.sphere or min(grid.shape) < 2:
        return
    short, long = sorted(float(np.median(np.diff(axis))) for axis in (grid.y, grid.x))
    if long > FLATTEST * short:
        warnings.warn(
            f"The cells of {label} are {long / short:.0f} times as long as they are wide, and distances are true, so "
            "gaps are poorly bridged along their length. For a vertical section, rescale or drop a coordinate first.",
            UserWarning,
            stacklevel=1,
        )


def _batch_size(tiling: Tiling, settings: Settings) -> int:
    cells = BATCH_CELLS // 8 if choice.needs_trial(settings) else BATCH_CELLS
    return max(1, cells // math.prod(max(sizes) for sizes in tiling.chunks))


def _in_memory(values: np.ndarray, domain: np.ndarray | None, tiling: Tiling, job: Job) -> Rebuilt:
    stack = values.reshape(-1, *job.shape)
    if domain is not None:
        one = math.prod(domain.shape[:-2]) == 1
        domain = domain.reshape(domain.shape[-2:]) if one else np.broadcast_to(domain, values.shape)
        domain = np.broadcast_to(domain, job.shape) if one else domain.reshape(stack.shape)
    estimate = np.empty(stack.shape, stack.dtype)
    error = np.empty_like(estimate) if job.settings.standard_error else None
    table = np.zeros((len(stack), len(steps.COLUMNS)))
    tiles = tiling.tiles
    if len(tiles) * len(stack) == 1:
        job = replace(job, threads=thread_count())

    def work(batch: slice, each: Any) -> None:
        slices = (len(stack[batch]),)

        def piece(window: Window) -> Any:
            part = tiling.grid.window(*window)
            return steps.piece(job, window, stack[batch, *window], part.y, part.x)

        def allowed(tile: Window) -> np.ndarray | None:
            return None if domain is None else domain[tile] if domain.ndim == 2 else domain[batch, *tile]

        def finish(index: int, tile: Window) -> np.ndarray:
            halo = [piece(window) for _, window in tiling.surroundings(index, job.halo)]
            done = steps.second_pass(job, slices, made, piece(tile), halo, allowed(tile))
            estimate[batch, *tile] = done.estimate
            if error is not None:
                error[batch, *tile] = done.standard_error
            return done.filled

        summaries = each(lambda tile: steps.first_pass(job, slices, piece(tile), allowed(tile)), tiles)
        made = list(each(partial(plan, job), zip(*summaries, strict=True)))
        table[batch, :-1] = steps.table(job, slices, made)
        table[batch, -1] = sum(each(finish, range(len(tiles)), tiles))

    count = max(
        -(-len(stack) // _batch_size(tiling, job.settings)), min(len(stack), thread_count()) * (len(tiles) == 1)
    )
    batches = [slice(len(stack) * k // count, len(stack) * (k + 1) // count) for k in range(count)]
    with threads(len(batches) * len(tiles)) as each:
        if len(tiles) == 1:
            list(each(partial(work, each=map), batches))
        else:
            for batch in batches:
                work(batch, each)
    report = {name: column.reshape(values.shape[:-2]) for name, column in zip(steps.COLUMNS, table.T, strict=True)}
    return Rebuilt(estimate.reshape(values.shape), None if error is None else error.reshape(values.shape), report)


def rebuild(values: Any, domain: Any, grid: Grid, settings: Settings, label: str = "the field") -> Rebuilt:
    """Estimate the cells of `domain` in each slice of `values`, which is (..., rows, columns) with NaN at the gaps.

    A lazy `values` gives lazy results with its chunks. `label` names the field in the warning about empty slices.
    """
    lazy = is_lazy(values) and values.size > 0
    if not lazy:
        grid = Grid(np.asarray(grid.y), np.asarray(grid.x), grid.space)
    _warn_of_flat_cells(grid, label)
    tiling = Tiling.of(grid)
    reach = max(HALO * math.sqrt(settings.theta or 0.0), settings.max_distance or 0.0)
    tiles = len(tiling.tiles)
    job = Job(settings, grid.space, grid.shape, tiles, tiling.block if tiles > 1 else 1, tiling.halo(reach))
    if lazy:
        from kbr_grid.engine.graph import lazily

        return Rebuilt(*lazily(values, domain, tiling, job, _batch_size(tiling, settings), label))
    result = _in_memory(np.asarray(values), None if domain is None else np.asarray(domain), tiling, job)
    if not result.report["samples"].all():
        steps.warn_of_empty(label)
    return result
