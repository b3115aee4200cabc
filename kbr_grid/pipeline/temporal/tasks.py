"""The steps towards a block's backgrounds, as functions of plain arrays, which threads and dask call alike."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.tiles import Window
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal import model_selection
from kbr_grid.methods.temporal.basins import backgrounds_by_basin, summary_by_basin
from kbr_grid.methods.temporal.climatology import Climatology
from kbr_grid.methods.temporal.region import Block, RegionDiagnostics, Request
from kbr_grid.methods.temporal.timeline import Timeline
from kbr_grid.pipeline.temporal.plan import Span

COLUMNS = ("uses_other_steps", "is_empty", "least", "level", "held_out_rmse", "held_out_rmse_alone")
"""Of the verdict on each step. The covariates' slopes follow.

`is_empty` marks a step that has a background but no sample, `least` is the lowest estimate that is allowed, and `level`
is the background of a region of which nothing is known.
"""


class Inputs(NamedTuple):
    """Arrays of (other slices..., steps, rows, columns). All but `values` may have length 1 on the first axes."""

    values: Any
    domain: Any
    sample_error: Any
    covariates: Sequence[Any]

    def barrier(self, settings: Settings) -> Any:
        """The mask whose basins are kept apart, if any. It must be the same for all the steps."""
        return self.domain if settings.barrier and self.domain.shape[-3] == 1 else None


def _along_span(array: Any, span: Span, axis: int) -> Any:
    parts = [array[..., run, *(slice(None),) * (-1 - axis)] for run in span.runs()]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def cut(array: Any, rows: Span, columns: Span) -> Any:
    """A region of the last two axes."""
    if is_lazy(array):
        return _along_span(_along_span(array, rows, -2), columns, -1)
    return array[..., rows.cells[:, None], columns.cells]


def gathered(region: tuple[Span, Span], tiles: Sequence[Window], parts: Sequence[np.ndarray]) -> np.ndarray:
    """A region of the last two axes, from the tiles that it meets."""
    rows, columns = region
    out = np.empty((*parts[0].shape[:-2], rows.cells.size, columns.cells.size), parts[0].dtype)
    for tile, part in zip(tiles, parts, strict=True):
        for (i, tile_rows), (j, tile_columns) in product(rows.overlaps(tile.rows), columns.overlaps(tile.columns)):
            out[..., i, j] = part[..., tile_rows, tile_columns]
    return out


def axes_of(grid: Grid, rows: Span, columns: Span) -> tuple[Any, Any]:
    """A region's y and x."""
    if grid.curvilinear:
        return cut(grid.y, rows, columns), cut(grid.x, rows, columns)
    return grid.y[rows.cells], grid.x[columns.cells]


def block_of(timeline: Timeline, values: Any, sample_error: Any, covariates: Sequence[Any]) -> Block:
    """From arrays that may have further axes of length 1 in front."""
    error = None if sample_error is None else _stack(sample_error)
    return Block(timeline, _stack(values), error, [_stack(layer) for layer in covariates])


def _stack(array: Any) -> np.ndarray:
    return np.asarray(array).reshape(np.shape(array)[-3:])


def _walls(mask: Any) -> np.ndarray | None:
    return None if mask is None else _stack(mask)[0]


def summary(robust: bool, block: Block, barrier: Any) -> Climatology:
    """A block's part of a region's climatology."""
    return summary_by_basin(block, _walls(barrier), robust)


def backgrounds(
    request: Request,
    space: Space,
    place: int,
    blocks: Sequence[Block],
    whole: Climatology | None,
    domain: Any,
    barrier: Any,
    y: Any,
    x: Any,
) -> tuple[np.ndarray, list[RegionDiagnostics]]:
    """Of the block at `place` among `blocks`, in one region."""
    first = sum(len(block.values) for block in blocks[:place])
    targets = range(first, first + len(blocks[place].values))
    grid = Grid(np.asarray(y, np.float64), np.asarray(x, np.float64), space)
    allowed = np.array(True) if domain is None else _stack(domain)
    return backgrounds_by_basin(blocks, _walls(barrier), grid, whole, request, targets, allowed)


def _held_out(trials: Sequence[model_selection.ValidationResult], is_used: bool) -> tuple[float, float]:
    if not trials:
        return np.nan, np.nan
    counts = np.array([trial.held_out for trial in trials])
    alone = model_selection.root_mean_square(np.array([trial.error_alone for trial in trials]), counts)
    return model_selection.root_mean_square(
        np.array([trial.error for trial in trials]), counts
    ) if is_used else alone, alone


def verdict(regions: Sequence[Sequence[RegionDiagnostics]]) -> np.ndarray:
    """(steps, `COLUMNS` and slopes), from the notes of all the regions."""
    notes = [own for basins in regions for own in basins]
    samples = np.array([own.samples for own in notes])
    levels = np.array([own.levels for own in notes])
    is_known = np.isfinite(levels).any(axis=0)
    is_empty = is_known & ~samples.any(axis=0)
    # A region that is never seen, such as unmasked land, says nothing of the depth of a step's gaps.
    wanted = np.array([own.wanted for own in notes]) * np.isfinite(levels) + 1e-9
    depths = np.average([own.depths for own in notes], axis=0, weights=wanted)
    expected = np.average([own.expected for own in notes], axis=0, weights=wanted)
    trials = [trial for own in notes for trial in own.trials]
    is_used = is_empty | is_known & model_selection.are_trusted(depths, expected, trials)
    least = np.full(depths.size, 0.0 if 0 <= min(own.lowest for own in notes) < np.inf else -np.inf)
    level = np.nansum(levels, axis=0) / np.maximum(np.isfinite(levels).sum(axis=0), 1)
    reported = [trial for own in notes for trial in own.reported]
    errors = [_held_out([one for one in reported if one.step == step], used) for step, used in enumerate(is_used)]
    slopes = (samples / np.maximum(samples.sum(axis=0), 1)).T @ np.array([own.slopes for own in notes])
    return np.column_stack([is_used, is_empty, least, level, errors, slopes * is_used[:, None]])


def blended(
    barrier: bool, tile: Window, regions: Sequence[tuple[Span, Span]], table: np.ndarray, parts: Sequence[np.ndarray]
) -> np.ndarray:
    """(layers, steps, rows, columns) on a tile, from the regions that meet it. They are 0 where they are not used."""
    shape = (*parts[0].shape[:2], tile.rows.stop - tile.rows.start, tile.columns.stop - tile.columns.start)
    out = np.zeros(shape, parts[0].dtype)
    table = table.reshape(shape[1], -1)
    for step in np.flatnonzero(table[:, COLUMNS.index("uses_other_steps")]):
        total = np.zeros((shape[0], *shape[2:]))
        unknown = np.zeros((shape[0], 1, 1), out.dtype)
        # Nothing would correct the level of an empty step, and it comes from other basins.
        unknown[0] = (
            np.nan if barrier and table[step, COLUMNS.index("is_empty")] else table[step, COLUMNS.index("level")]
        )
        for (rows, columns), part in zip(regions, parts, strict=True):
            own = np.where(np.isnan(part[0, step]), unknown, part[:, step])
            for i, tile_rows in rows.overlaps(tile.rows):
                for j, tile_columns in columns.overlaps(tile.columns):
                    total[:, tile_rows, tile_columns] += own[:, i, j] * np.outer(rows.weights[i], columns.weights[j])
        out[:, step] = total
    return out
