"""From stations to the cells of a grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.draws import is_validation
from kbr_grid.core.samples import Samples, scattered
from kbr_grid.core.space import Space
from kbr_grid.core.threads import threads
from kbr_grid.core.tree import build
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.paths import Paths
from kbr_grid.grids.tiles import Tiling, Window, placed
from kbr_grid.methods import choice
from kbr_grid.methods.model import Cells, Model, Targets
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline import report
from kbr_grid.pipeline.estimate import estimate_at
from kbr_grid.pipeline.gridded import Rebuilt
from kbr_grid.pipeline.memory import Progress, Tally
from kbr_grid.pipeline.outlier_warning import OutlierWarning


class _Fitted(NamedTuple):
    samples: Samples
    model: Model
    outliers: np.ndarray
    """The numbers of the stations that were left out."""


def _fit(
    points: np.ndarray,
    settings: Settings,
    space: Space,
    warning: OutlierWarning | None,
    values: np.ndarray,
    sample_error: np.ndarray | None,
    covariates: np.ndarray,
    paths: Paths | None,
) -> _Fitted | None:
    """Fit one slice. The stations are sorted first, so that the order of a table's rows changes nothing."""
    known = np.flatnonzero(np.isfinite(values))
    if not known.size or (settings.barrier and paths is None):
        return None
    known = known[np.lexsort(points[known].T)]
    error = None if sample_error is None else sample_error[known]
    samples, order = scattered(points[known], values[known], space, error, covariates[known])
    if warning is not None:
        warning.look_at(samples, samples.values[:, 0])
    flags = choice.outliers(samples, space, paths=paths) if settings.robust else np.zeros(samples.size, bool)
    outliers = known[order[flags]]
    if outliers.size:
        samples, order = samples.pick(~flags), order[~flags]
    trial = choice.whole_training_set(samples, space, is_validation(settings.seed, order))
    return _Fitted(samples, choice.fit(trial._replace(paths=paths), settings), outliers)


def _paths(space: Space, y: Any, x: Any, domain: Any) -> Paths | None:
    return Paths.through(domain, Grid(np.asarray(y, np.float64), np.asarray(x, np.float64), space))


def _tile(
    settings: Settings, space: Space, fitted: _Fitted | None, y: Any, x: Any, domain: Any, covariates: Sequence[Any]
) -> np.ndarray:
    """The estimate and the standard error on one tile, as (2, rows, columns)."""
    grid = Grid(np.asarray(y, np.float64), np.asarray(x, np.float64), space)
    out = np.full((2, *grid.shape), np.nan)
    _, rows, columns = hilbert.walk(placed(grid, np.broadcast_to(domain, grid.shape)))
    if fitted is None or not rows.size:
        return out
    table = np.array([np.asarray(layer)[rows, columns] for layer in covariates], float).reshape(-1, rows.size).T
    targets = Targets(Cells(grid, rows, columns), table)
    found = estimate_at(fitted.model, targets, settings, partial(build, fitted.samples), space)
    assert isinstance(found.targets.where, Cells)
    _, rows, columns = found.targets.where
    out[0, rows, columns] = found.mean[:, 0]
    if found.standard_error is not None:
        out[1, rows, columns] = found.standard_error
    return out


def _row(settings: Settings, covariates: int, fitted: _Fitted | None) -> np.ndarray:
    return report.row(fitted.model if fitted else None, fitted.samples.size if fitted else 0, settings, covariates)


def _flags(stations: int, fitted: _Fitted | None) -> np.ndarray:
    return np.isin(np.arange(stations), fitted.outliers if fitted else [])


def rebuild_from_points(
    points: np.ndarray,
    values: np.ndarray,
    domain: Any,
    grid: Grid,
    settings: Settings,
    chunks: Any = None,
    *,
    sample_error: Any = None,
    covariates: Sequence[Any] = (),
    target_covariates: Sequence[Any] = (),
    progress: Progress | None = None,
) -> Rebuilt:
    """Estimate (slices, rows, columns) from (n, 2) stations with (slices, n) values. Given chunks, it is lazy.

    `sample_error` and each covariate broadcast to `values`, and each of `target_covariates` to the result.
    """
    points = np.asarray(points, np.float64)
    values = np.asarray(values, np.float64)
    if not np.isfinite(values).any(axis=1).all():
        report.warn_of_empty("The table")
    tiling = Tiling.of(grid, whole=settings.barrier)
    shape = (len(values), *grid.shape)
    domain = domain if domain is None or (chunks is not None and is_lazy(domain)) else np.asarray(domain)
    allowed = np.broadcast_to(True if domain is None else domain, shape)
    at_stations = [np.broadcast_to(np.asarray(layer, np.float64), values.shape) for layer in covariates]
    at_cells = [np.broadcast_to(np.asarray(layer) if chunks is None else layer, shape) for layer in target_covariates]
    errors = None if sample_error is None else np.broadcast_to(np.asarray(sample_error, np.float64), values.shape)
    names = report.columns(len(covariates))
    fit = partial(_fit, points, settings, grid.space, OutlierWarning.of(settings, "The table"))
    tile = partial(_tile, settings, grid.space)
    row = partial(_row, settings, len(covariates))
    flagged = partial(_flags, len(points))

    @lru_cache(maxsize=1)
    def paths(index: int) -> Any:
        if chunks is None:
            return _paths(grid.space, grid.y, grid.x, allowed[index])
        return dask.delayed(_paths)(grid.space, grid.y, grid.x, allowed[index])

    def of_slice(index: int) -> tuple[Any, ...]:
        table = np.array([layer[index] for layer in at_stations]).reshape(len(at_stations), len(points)).T
        ways = paths(index if np.ndim(domain) > 2 else 0) if settings.barrier else None
        return values[index], None if errors is None else errors[index], table, ways

    def of_tile(index: int, window: Window) -> tuple[Any, ...]:
        part = grid.window(*window)
        inside = True if domain is None else allowed[index, *window]
        return part.y, part.x, inside, [layer[index, *window] for layer in at_cells]

    if chunks is None:
        both: Any = np.empty((2, *shape))
        parts = [(index, window) for index in range(len(values)) for window in tiling.tiles]
        tally = Tally(len(values) + len(parts), progress)

        def fitted(index: int) -> _Fitted | None:
            made = fit(*of_slice(index))
            tally.add(1)
            return made

        def finish(part: tuple[int, Window]) -> None:
            index, window = part
            both[:, index, *window] = tile(fits[index], *of_tile(index, window))
            tally.add(1)

        with threads(len(parts)) as each:
            fits = list(each(fitted, range(len(values))))
            list(each(finish, parts))
        table: Any = np.array([row(one) for one in fits]).reshape(len(values), -1)
        flags: Any = [flagged(one) for one in fits if settings.robust]
    else:
        import dask
        import dask.array as da

        def block(index: int, rows: slice, columns: slice) -> Any:
            task = dask.delayed(tile)(fits[index], *of_tile(index, Window(rows, columns)))
            return da.from_delayed(task, (2, rows.stop - rows.start, columns.stop - columns.start), float)

        fits = [dask.delayed(fit)(*of_slice(index)) for index in range(len(values))]
        slices = [da.block([[block(k, i, j) for j in tiling.columns] for i in tiling.rows]) for k in range(len(fits))]
        both = da.stack(slices, axis=1).rechunk((1, 1, *chunks), method="tasks")
        table = da.stack([da.from_delayed(dask.delayed(row)(one), (len(names) - 1,), float) for one in fits])
        flags = [da.from_delayed(dask.delayed(flagged)(one), (len(points),), bool) for one in fits if settings.robust]
    columns = [*table.T, np.isfinite(both[0]).sum(axis=(1, 2)).astype(float)]
    entries = dict(zip(names, columns, strict=True))
    outliers = np.stack(flags) if flags else None
    if outliers is not None:
        entries["outliers"] = outliers.sum(axis=1).astype(float)
    return Rebuilt(both[0], both[1] if settings.standard_error else None, entries, outliers)
