"""From stations to the cells of a grid."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.draws import is_validation
from kbr_grid.core.samples import Samples, scattered
from kbr_grid.core.space import Space
from kbr_grid.core.threads import threads
from kbr_grid.core.tree import build, item_values, nearest, spacing
from kbr_grid.engine import steps
from kbr_grid.engine.gridded import Rebuilt
from kbr_grid.engine.tile import limited, tuned
from kbr_grid.engine.tile_paper import from_list, on_cells
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tiles import Tiling, placed, positions
from kbr_grid.methods.choice import Choice, Trial, choose
from kbr_grid.methods.kinetic import surface
from kbr_grid.methods.kriging.model import Nested
from kbr_grid.methods.kriging.tuning import Asked
from kbr_grid.methods.settings import Settings


class _Fit(NamedTuple):
    samples: Samples
    choice: Choice
    psi: np.ndarray
    auto: Nested | None


def _fit(points: np.ndarray, settings: Settings, space: Space, values: np.ndarray) -> _Fit | None:
    """Tune one slice. The stations are sorted first, so that the order of a table's rows changes nothing."""
    known = np.flatnonzero(np.isfinite(values))
    if not known.size:
        return None
    known = known[np.lexsort(points[known].T)]
    samples, order = scattered(points[known], values[known], space)
    tree = build(samples)
    held = is_validation(settings.seed, order)
    auto = Nested(samples, space, 2, settings.seed) if settings.method == "auto" or settings.standard_error else None
    if auto and settings.method == "auto":
        choice = Choice(auto.tuning.theta, auto.held_out_rmse, auto.tuning.frame.d_typ, auto.tuning)
    else:
        trial = Trial(samples, held, Asked.anywhere(held.size))
        choice = choose(trial, spacing(tree, space), replace(settings, standard_error=False), space)
    psi = samples.values
    if settings.method == "paper" and settings.order == 2:
        kernel, phi = surface.kernel_for(tree.extent, choice.theta, 2, choice.d_typ, space), item_values(tree, psi)
        psi = 2 * psi - surface.smooth(tree, kernel, phi, phi, samples.positions)
    return _Fit(samples, choice, psi, auto)


def _tile(settings: Settings, space: Space, fit: _Fit | None, y: Any, x: Any, domain: Any) -> np.ndarray:
    """The estimate and the standard error on one tile, as (2, rows, columns)."""
    grid = Grid(np.asarray(y, np.float64), np.asarray(x, np.float64), space)
    out = np.full((2, *grid.shape), np.nan)
    _, rows, columns = hilbert.walk(placed(grid, np.broadcast_to(domain, grid.shape)))
    if fit is None or not rows.size:
        return out
    samples, choice, psi, auto = fit
    tree = build(samples)
    if settings.max_distance is not None:
        within = nearest(tree, positions(grid, rows, columns), space)[:, 0] <= settings.max_distance * (1 + 1e-9)
        rows, columns = rows[within], columns[within]
    found = None
    if settings.method == "paper":
        kernel = surface.kernel_for(tree.extent, choice.theta, settings.order, choice.d_typ, space)
        at = partial(from_list, tree, kernel, item_values(tree, psi), item_values(tree, samples.values), grid)
        scale = samples.values.std(axis=0)
        found = on_cells(lambda i, j, _: at(i, j), kernel.sigma, grid, (rows, columns), scale)
    if auto:
        found, out[1, rows, columns] = tuned(auto.predict, positions(grid, rows, columns), settings, found)
    assert found is not None
    out[0, rows, columns] = limited(found[:, 0], settings, samples.values.min())
    return out


def _row(fit: _Fit | None) -> np.ndarray:
    entries = {**fit.choice.report(), "samples": fit.samples.keys.size} if fit else {"samples": 0}
    return np.array([entries.get(name, np.nan) for name in steps.COLUMNS[:-1]])


def rebuild_from_points(
    points: np.ndarray, values: np.ndarray, domain: Any, grid: Grid, settings: Settings, chunks: Any = None
) -> Rebuilt:
    """Estimate (slices, rows, columns) from (n, 2) stations with (slices, n) values. Given chunks, it is lazy."""
    points, values = np.asarray(points, np.float64), np.asarray(values, np.float64)
    if not np.isfinite(values).any(axis=1).all():
        steps.warn_of_empty("The table")
    tiling = Tiling.of(grid)
    allowed = np.broadcast_to(True if domain is None else np.asarray(domain), (len(values), *grid.shape))
    fit, tile = partial(_fit, points, settings, grid.space), partial(_tile, settings, grid.space)

    def arguments(index: int, window: Any) -> tuple[Any, ...]:
        part = grid.window(*window)
        return part.y, part.x, True if domain is None else allowed[index, *window]

    if chunks is None:
        both: Any = np.empty((2, *allowed.shape))

        def finish(job: tuple[int, Any]) -> None:
            both[:, job[0], *job[1]] = tile(fits[job[0]], *arguments(*job))

        with threads(len(values) * len(tiling.tiles)) as each:
            fits = list(each(fit, values))
            list(each(finish, [(index, window) for index in range(len(values)) for window in tiling.tiles]))
        table: Any = np.array([_row(one) for one in fits]).reshape(len(values), -1)
    else:
        import dask
        import dask.array as da

        def block(index: int, rows: slice, columns: slice) -> Any:
            task = dask.delayed(tile)(fits[index], *arguments(index, (rows, columns)))
            return da.from_delayed(task, (2, rows.stop - rows.start, columns.stop - columns.start), float)

        fits = [dask.delayed(fit)(row) for row in values]
        slices = [da.block([[block(k, i, j) for j in tiling.columns] for i in tiling.rows]) for k in range(len(fits))]
        both = da.stack(slices, axis=1).rechunk((1, 1, *chunks), method="tasks")
        width = (len(steps.COLUMNS) - 1,)
        table = da.stack([da.from_delayed(dask.delayed(_row)(one), width, float) for one in fits])
    columns = [*table.T, np.isfinite(both[0]).sum(axis=(1, 2)).astype(float)]
    return Rebuilt(
        both[0], both[1] if settings.standard_error else None, dict(zip(steps.COLUMNS, columns, strict=True))
    )
