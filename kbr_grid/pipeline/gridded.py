"""From a stack of tidy slices with gaps to their estimate, on NumPy or on dask.

A field is worked in fixed tiles and in two passes: `summary` and `survey` fit a model to each slice, and `tile`
estimates. Both kinds of array take the same steps, so they give the same numbers.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.tiles import Tiling
from kbr_grid.methods import choice
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.memory import Progress, in_memory
from kbr_grid.pipeline.outlier_warning import OutlierWarning
from kbr_grid.pipeline.outliers import outliers_in_memory
from kbr_grid.pipeline.report import REPORT, warn_of_empty
from kbr_grid.pipeline.setup import Setup

__all__ = ["REPORT", "Rebuilt", "rebuild"]

BATCH_CELLS = 2_000_000
"""Slices are worked together, to share the weights of a common mask, up to this many cells a task."""
FITTED_BATCH = 16
"""And up to this many slices, if each needs a fit of its own."""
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
    outliers: Any = None
    """Under `robust`: True at the samples that were not used."""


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
    cells = math.prod(max(sizes) for sizes in tiling.chunks)
    if choice.training_set_size(settings):
        return min(max(1, BATCH_CELLS // 8 // cells), FITTED_BATCH)
    return max(1, BATCH_CELLS // cells)


def _without(values: Any, flags: Any) -> Any:
    return np.where(flags, values.dtype.type(np.nan), values)


def _with_outliers(result: Rebuilt, values: Any, flags: Any, denoise: bool) -> Rebuilt:
    """From a fill that took the outliers for gaps. One that comes back unchanged has its departure for its error."""
    estimate, error = result.estimate, result.standard_error
    refilled = (flags & np.isfinite(estimate)).sum(axis=(-2, -1))
    counts = {"filled": result.report["filled"] - refilled, "outliers": flags.sum(axis=(-2, -1)).astype(float)}
    if not denoise:
        if error is not None:
            error = np.where(flags, np.hypot(error, values - estimate), error)
        estimate = np.where(flags, values, estimate)
    return Rebuilt(estimate, error, result.report | counts, flags)


def _in_chunks(result: Rebuilt, chunks: Any) -> Rebuilt:
    def field(layer: Any) -> Any:
        return None if layer is None else layer.rechunk(chunks, method="tasks")

    report = {name: column.rechunk(chunks[:-2]) for name, column in result.report.items()}
    return Rebuilt(field(result.estimate), field(result.standard_error), report, field(result.outliers))


def rebuild(
    values: Any,
    domain: Any,
    grid: Grid,
    settings: Settings,
    label: str = "the field",
    *,
    sample_error: Any = None,
    covariates: Sequence[Any] = (),
    progress: Progress | None = None,
) -> Rebuilt:
    """Estimate the cells of `domain` in each slice of `values`, which is (..., rows, columns) with NaN at the gaps.

    `sample_error` and each covariate broadcast to `values`. A lazy `values` gives lazy results with its chunks.
    `label` names the field in warnings.
    """
    lazy = is_lazy(values) and values.size > 0
    if not lazy:
        grid = Grid(np.asarray(grid.y), np.asarray(grid.x), grid.space)
    _warn_of_flat_cells(grid, label)
    tiling = Tiling.of(grid, whole=settings.barrier)
    reach = max(HALO * math.sqrt(settings.theta or 0.0), settings.max_distance or 0.0)
    tiles = len(tiling.tiles)
    setup = Setup(
        settings,
        grid.space,
        grid.shape,
        tiles,
        block=tiling.block if tiles > 1 else 1,
        halo=tiling.halo(reach),
        has_sample_error=sample_error is not None,
        covariates=len(covariates),
        outlier_warning=OutlierWarning.of(settings, label),
    )
    known = [*([] if sample_error is None else [sample_error]), *covariates]
    batch = _batch_size(tiling, settings)
    if lazy:
        from kbr_grid.pipeline.graph import lazily, outliers_lazily

        if not settings.robust:
            return Rebuilt(*lazily(values, domain, known, tiling, setup, batch, label))
        found, tiled = outliers_lazily(values, domain, known, tiling, setup, batch, label)
        result = Rebuilt(*lazily(_without(tiled, found), domain, known, tiling, setup, batch, label))
        return _in_chunks(_with_outliers(result, tiled, found, settings.denoise), values.chunks)
    values = np.asarray(values)
    domain = None if domain is None else np.asarray(domain)
    known = [np.asarray(layer) for layer in known]
    flags = outliers_in_memory(values, domain, known, tiling, setup) if settings.robust else None
    used = values if flags is None else _without(values, flags)
    result = Rebuilt(*in_memory(used, domain, known, tiling, setup, batch, progress))
    if not result.report["samples"].all():
        warn_of_empty(label)
    return result if flags is None else _with_outliers(result, values, flags, settings.denoise)
