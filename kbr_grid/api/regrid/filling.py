"""The fill of the source, before it is regridded. Slices that have no gaps do not pay for it.

Whether a lazy slice has gaps is known only when it is read. So where a chunk holds whole slices, its own task looks,
and calls the engine only if there are some. The numbers are the same either way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.api.circle import Circle, rebuild_angles, tidy_of
from kbr_grid.api.options import Options
from kbr_grid.api.rebuilding import rebuild_field
from kbr_grid.api.regrid.sources import Labelled
from kbr_grid.cf.fields import Field
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.poles import pole_rows
from kbr_grid.methods.settings import Settings

ENTRIES = ("theta", "held_out_rmse", "samples", "filled")
"""The part of the engine's report that every fill here has."""
# Each slice with gaps gets a fit of its own, so a task takes no more than this many, and all workers have some.
SLICES_A_TASK = 16


class Filled(NamedTuple):
    """The tidy estimate and its standard error, the report for each slice, and under `robust` the outliers."""

    estimate: Any
    standard_error: Any
    report: dict[str, Any]
    outliers: Any = None


def _only_fills_gaps(options: Options) -> bool:
    """Whether a slice with no gaps would come back as it is, with nothing else to estimate or to check."""
    settings = options.settings
    is_informed = any(given is not None for given in (options.along, options.covariates, options.sample_error))
    return not (is_informed or settings.denoise or settings.standard_error or settings.robust)


def _report_without_gaps(values: np.ndarray, domain: np.ndarray | None, settings: Settings) -> dict[str, Any] | None:
    """The report on tidy slices that leave nothing to fill; None if one of them has a gap, or has no sample."""
    missing = np.isnan(values)
    samples = np.empty(values.shape[:-2])
    for index in np.ndindex(samples.shape):
        samples[index] = missing[index].size - np.count_nonzero(missing[index])
    if not samples.all() or (missing if domain is None else missing & domain).any():
        return None
    return {
        "theta": np.full(samples.shape, np.nan if settings.theta is None else settings.theta),
        "held_out_rmse": np.full(samples.shape, np.nan),
        "samples": samples,
        "filled": np.zeros(samples.shape),
    }


@dataclass(frozen=True)
class _ChunkFill:
    """Gives the estimate for a chunk of whole tidy slices, and its `ENTRIES` along a last axis."""

    grid: Grid
    settings: Settings
    label: str
    period: float | None

    def __call__(self, values: np.ndarray, domain: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        report = _report_without_gaps(values, domain, self.settings)
        if report is None:
            from kbr_grid.engine.gridded import Rebuilt, rebuild

            def of_numbers(numbers: np.ndarray, settings: Settings) -> Rebuilt:
                return rebuild(numbers, domain, self.grid, settings, self.label)

            circle = None if self.period is None else Circle(self.period)
            rebuilt = rebuild_angles(of_numbers, values, self.settings, {}, circle)
            values = rebuilt.estimate
            report = rebuilt.report
        return values, np.stack([report[entry] for entry in ENTRIES], axis=-1)[..., None, :]


def _slices_of_a_task(chunks: tuple[tuple[int, ...], ...]) -> list[tuple[int, ...]]:
    """Chunks along the slice axes, cut so that none holds more than `SLICES_A_TASK`."""
    cut: list[tuple[int, ...]] = []
    room = SLICES_A_TASK
    for sizes in reversed(chunks):
        cut.insert(0, tuple(min(room, size - start) for size in sizes for start in range(0, size, room)))
        room //= max(cut[0])
    return cut


def _chunk_by_chunk(values: Any, domain: Any, fill: _ChunkFill) -> Filled:
    import dask.array as da

    given_chunks = values.chunks
    # With a given θ nothing is fitted, and slices that are filled together share their weights.
    lead = given_chunks[:-2] if fill.settings.theta is not None else _slices_of_a_task(given_chunks[:-2])
    arrays = [values.rechunk((*lead, -1, -1), method="tasks")]
    if domain is not None:
        own = arrays[0].chunks[-domain.ndim :]
        chunks = tuple(along if size > 1 else 1 for along, size in zip(own, domain.shape, strict=True))
        arrays.append(da.asarray(domain).rechunk(chunks, method="tasks"))
    both = da.map_blocks(fill, *arrays, meta=np.empty((0,) * values.ndim, object), token="fill_gaps")
    estimate = both.map_blocks(itemgetter(0), meta=values._meta).rechunk(given_chunks, method="tasks")
    table = both.map_blocks(itemgetter(1), chunks=(*lead, 1, len(ENTRIES)), meta=np.empty((0,) * values.ndim))
    return Filled(estimate, None, {name: table[..., 0, k].rechunk(given_chunks[:-2]) for k, name in enumerate(ENTRIES)})


def _gaps_only(field: Field, settings: Settings, circle: Circle | None) -> Filled | None:
    """The fill, if it can be had without the engine's passes over slices that have no gaps."""
    values, domain = tidy_of(field, circle)
    if not is_lazy(values):
        report = _report_without_gaps(values, domain, settings)
        return None if report is None else Filled(values, None, report)
    is_arc = circle is not None and settings.bounds != (None, None)  # which needs the range of all the slices
    if math.prod(values.numblocks[-2:]) > 1 or not values.size or is_arc:
        return None
    period = None if circle is None else circle.period
    return _chunk_by_chunk(values, domain, _ChunkFill(field.layout.grid, settings, field.label, period))


def _with_own_poles(tidy: Any, field: Field, keep_samples: bool) -> Any:
    """The engine's answer, which has one value for a pole, with the field's own cells along that row again."""
    rows = pole_rows(field.layout.grid)
    if not rows:
        return tidy
    samples = field.layout.tidy(field.variable)
    inside = None if field.inside is None else field.layout.tidy(field.inside)
    nan = tidy.dtype.type(np.nan)

    def pole(row: int) -> Any:
        own = samples[..., row : row + 1, :].astype(tidy.dtype)
        is_kept = ~np.isnan(own) if keep_samples else np.zeros_like(own, dtype=bool)
        values = np.where(is_kept, own, tidy[..., row : row + 1, :1])
        return values if inside is None else np.where(inside[..., row : row + 1, :], values, nan)

    last = tidy.shape[-2] - 1
    south = [pole(0)] if 0 in rows else []
    north = [pole(last)] if last in rows and last else []
    return np.concatenate([*south, tidy[..., len(south) : last + 1 - len(north), :], *north], axis=-2)


def _on_own_cells(tidy: Any, field: Field, keep_samples: bool) -> Any:
    """The engine's answer on every tidy cell that has a position."""
    tidy = _with_own_poles(tidy, field, keep_samples)
    grid = field.layout.grid
    if not grid.curvilinear or np.isfinite(grid.y).all():
        return tidy
    return np.where(np.isfinite(grid.y), tidy, tidy.dtype.type(np.nan))


def _by_engine(obj: Labelled, field: Field, options: Options, circle: Circle | None) -> tuple[Filled, Field]:
    """The fill, and the field of the samples that it kept."""
    rebuilt = rebuild_field(obj, field, options, circle)
    outliers = rebuilt.outliers
    if not options.settings.robust or options.settings.denoise:
        return Filled(rebuilt.estimate, rebuilt.standard_error, rebuilt.report, outliers), field
    # `fill` gives outliers back unchanged. Here they would spread into the target's cells, so they become gaps.
    variable = field.variable
    kept = np.where(field.restore_flags(outliers), variable.dtype.type(np.nan), variable.data)
    field = replace(field, variable=variable.copy(deep=False, data=kept))
    again = rebuild_field(obj, field, options, circle)
    return Filled(again.estimate, again.standard_error, rebuilt.report, outliers), field


def filled_source(obj: Labelled, field: Field, options: Options, circle: Circle | None) -> Filled:
    """A field of `obj` that is already degraded, with a value in each of its tidy cells inside the mask."""
    settings = options.settings
    filled = _gaps_only(field, settings, circle) if _only_fills_gaps(options) else None
    if filled is None:
        filled, field = _by_engine(obj, field, options, circle)
    return filled._replace(
        estimate=_on_own_cells(filled.estimate, field, keep_samples=not settings.denoise),
        standard_error=_on_own_cells(filled.standard_error, field, False) if settings.standard_error else None,
    )
