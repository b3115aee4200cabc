"""Filling the source's gaps before it is regridded. Slices that have no gaps skip the fill.

Whether a lazy slice has gaps is known only when it is read. So where a chunk holds whole slices, its task checks for
gaps, and calls `solve` only if there are some. The numbers are the same either way.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.gridded import field_problem, solve_with_bar
from kbr_grid.adapters.options import Options
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.values.fields import Field
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.poles import pole_rows
from kbr_grid.pipeline.circle import Circle
from kbr_grid.pipeline.result import ESTIMATE, OUTLIERS, Layer, Result
from kbr_grid.regridding.selection import Labelled

ENTRIES = ("theta", "held_out_rmse", "samples", "filled")
"""The entries of the report that every fill here has, even one that has nothing to fill."""
# Each slice with gaps is fitted separately, so a task takes at most this many, which keeps all workers busy.
SLICES_PER_TASK = 16


def _restore_pole_rows(tidy: Any, field: Field, keep_samples: bool) -> Any:
    """Restore the field's separate cells in a pole's row, for which `solve` gives a single value."""
    rows = pole_rows(field.layout.grid)
    if not rows:
        return tidy
    samples = field.layout.tidy(field.variable)
    inside = None if field.inside is None else field.layout.tidy(field.inside)
    nan = tidy.dtype.type(np.nan)

    def pole(row: int) -> Any:
        pole_samples = samples[..., row : row + 1, :].astype(tidy.dtype)
        is_kept = ~np.isnan(pole_samples) if keep_samples else np.zeros_like(pole_samples, dtype=bool)
        values = np.where(is_kept, pole_samples, tidy[..., row : row + 1, :1])
        return values if inside is None else np.where(inside[..., row : row + 1, :], values, nan)

    last = tidy.shape[-2] - 1
    south = [pole(0)] if 0 in rows else []
    north = [pole(last)] if last in rows and last else []
    return np.concatenate([*south, tidy[..., len(south) : last + 1 - len(north), :], *north], axis=-2)


def _has_position(grid: Grid) -> np.ndarray | None:
    """Flag the cells that have a position, or return None if all have one."""
    return np.isfinite(grid.y) if grid.curvilinear and not np.isfinite(grid.y).all() else None


def only_placed(tidy: Any, grid: Grid) -> Any:
    """Empty the cells that have no position."""
    placed = _has_position(grid)
    return tidy if placed is None else np.where(placed, tidy, tidy.dtype.type(np.nan))


def _solve(obj: Labelled, field: Field, options: Options, circle: Circle | None) -> Result:
    settings = options.settings
    if settings.robust and not settings.denoise:
        # `fill` gives outliers back unchanged. Here they would spread into the target's cells, so they become gaps.
        screening = options.with_settings(standard_error=False, validate=False, realizations=None)
        screened = solve_with_bar(field_problem(obj, field, screening, circle), screening)
        variable = field.variable
        kept = np.where(field.restore_flags(screened.outliers), variable.dtype.type(np.nan), variable.data)
        field = replace(field, variable=variable.copy(deep=False, data=kept))
        result = _solve(obj, field, options.with_settings(robust=False), circle)
        return result.updated({OUTLIERS: screened.outliers}, outliers=screened.report["outliers"])

    def on_source_cells(layer: Layer, tidy: Any) -> Any:
        if layer.kind == "flag":
            return tidy
        keep_samples = layer.kind == "value" and not settings.denoise
        return only_placed(_restore_pole_rows(tidy, field, keep_samples), field.layout.grid)

    return solve_with_bar(field_problem(obj, field, options, circle), options).map(on_source_cells)


def _estimate_type(field: Field) -> np.dtype:
    return np.result_type(field.variable.dtype, np.float32)


def _count_samples(seen: np.ndarray, grid: Grid) -> np.ndarray:
    """Count the samples of each tidy slice. A pole counts once, however many cells it has."""
    counts = np.array([np.count_nonzero(seen[index]) for index in np.ndindex(seen.shape[:-2])], float)
    counts = counts.reshape(seen.shape[:-2])
    for row in pole_rows(grid):
        counts -= np.maximum(seen[..., row, :].sum(axis=-1) - 1, 0)
    return counts


def without_gaps(field: Field, theta: float | None) -> Result | None:
    """Return a field in memory as its own result if every slice has samples and no gap, and otherwise None."""
    layout = field.layout
    values = only_placed(layout.tidy(field.variable), layout.grid)
    missing = np.isnan(values)
    gaps = missing
    for wanted in (_has_position(layout.grid), None if field.inside is None else layout.tidy(field.inside)):
        gaps = gaps if wanted is None else gaps & wanted
    if gaps.any():
        return None
    samples = _count_samples(~missing, layout.grid)
    if not samples.all():
        return None
    entries = {
        "theta": np.full(samples.shape, np.nan if theta is None else theta),
        "held_out_rmse": np.full(samples.shape, np.nan),
        "samples": samples,
        "filled": np.zeros(samples.shape),
    }
    return Result({ESTIMATE: values.astype(_estimate_type(field), copy=False)}, entries)


def _fill_in_memory(field: Field, options: Options, circle: Circle | None) -> Result:
    merges_angles = circle is not None and not field.layout.lossless  # For example, a column may repeat the first one.
    filled = None if merges_angles else without_gaps(field, options.settings.theta)
    return filled or _solve(xr.Dataset(), field, options, circle)


@dataclass(frozen=True)
class _ChunkFill:
    """A task that fills a chunk of whole slices. It returns the tidy estimate, and `ENTRIES` along a last axis."""

    name: Hashable | None
    dims: tuple[Hashable, ...]
    layout: Layout
    options: Options
    period: float | None
    attrs: dict[Any, Any]

    def __call__(self, values: np.ndarray, inside: np.ndarray | None, start: float) -> tuple[np.ndarray, np.ndarray]:
        mask = None if inside is None else xr.Variable(self.dims, inside)
        field = Field(self.name, xr.Variable(self.dims, values, self.attrs), self.layout, mask)
        filled = _fill_in_memory(field, self.options, None if self.period is None else Circle(self.period, start))
        table = np.stack([filled.report[entry] for entry in ENTRIES], axis=-1)
        return filled.estimate, table[..., None, :]


def _limit_slice_chunks(chunks: tuple[tuple[int, ...], ...]) -> list[tuple[int, ...]]:
    """Split the chunks along the slice axes, so that none holds more than `SLICES_PER_TASK` slices."""
    cut: list[tuple[int, ...]] = []
    budget = SLICES_PER_TASK
    for sizes in reversed(chunks):
        cut.insert(0, tuple(min(budget, size - start) for size in sizes for start in range(0, size, budget)))
        budget //= max(cut[0])
    return cut


def in_task_chunks(field: Field, options: Options) -> tuple[Any, Any]:
    """Return the lazy values and mask as (*slices, y, x), with one chunk for each task."""
    import dask.array as da

    dims = (*field.slice_dims, *field.layout.dims)
    values: Any = field.variable.transpose(*dims).data
    # With a given θ nothing is fitted, and slices that are filled together share their weights.
    lead = values.chunks[:-2] if options.settings.theta is not None else _limit_slice_chunks(values.chunks[:-2])
    values = values.rechunk((*lead, -1, -1), method="tasks")
    if field.inside is None:
        return values, None
    inside = da.asarray(field.inside.transpose(*dims).data)
    chunks = tuple(along if size > 1 else 1 for along, size in zip(values.chunks, inside.shape, strict=True))
    return values, inside.rechunk(chunks, method="tasks")


def _fill_by_chunk(field: Field, options: Options, circle: Circle | None) -> Result:
    import dask.array as da

    dims = (*field.slice_dims, *field.layout.dims)
    given = tuple(field.variable.chunksizes[dim] for dim in field.slice_dims)
    values, inside = in_task_chunks(field, options)
    lead = values.chunks[:-2]
    # Tasks carry only the settings, and none of the objects that the call named.
    plain = Options({}, options.settings, options.degradation, progress=False)
    fill = _ChunkFill(
        field.name, dims, field.layout, plain, None if circle is None else circle.period, field.variable.attrs
    )
    start = 0.0 if circle is None else circle.start
    empty = np.empty((0,) * len(dims))
    both = da.map_blocks(fill, values, inside, start, meta=empty.astype(object), token="fill_gaps")
    shape = field.layout.grid.shape
    estimate = both.map_blocks(itemgetter(0), chunks=(*lead, *shape), meta=empty.astype(_estimate_type(field)))
    table = both.map_blocks(itemgetter(1), chunks=(*lead, 1, len(ENTRIES)), meta=empty)
    entries = {entry: table[..., 0, k].rechunk(given) for k, entry in enumerate(ENTRIES)}
    return Result({ESTIMATE: estimate.rechunk((*given, *shape), method="tasks")}, entries)


def only_fills_gaps(options: Options) -> bool:
    """Tell whether a slice with no gaps would be returned unchanged, with nothing else to estimate or to check."""
    settings = options.settings
    is_informed = any(given is not None for given in (options.along, options.covariates, options.sample_error))
    adds_layers = settings.standard_error or settings.robust or settings.realizations
    return not (is_informed or adds_layers or settings.denoise or settings.transform)


def filled_source(obj: Labelled, field: Field, options: Options, circle: Circle | None) -> Result:
    """Fill every tidy cell inside the mask, for a field of `obj` that is already degraded."""
    variable = field.variable
    if only_fills_gaps(options) and variable.size:
        if not variable.chunks:
            return _fill_in_memory(field, options, circle)
        if all(len(variable.chunksizes[dim]) == 1 for dim in field.layout.dims):
            return _fill_by_chunk(field, options, circle)
    return _solve(obj, field, options, circle)
