"""The base of `solve` for samples on a grid: summarise each tile, fit each slice, and predict each tile."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import add, attrgetter

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tile_data import TileData
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline import gap_count, report
from kbr_grid.pipeline.gap_count import GapCount
from kbr_grid.pipeline.members import describe_members, draws_of
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import ESTIMATE, MEMBERS, STANDARD_ERROR, Result
from kbr_grid.pipeline.setup import Setup
from kbr_grid.pipeline.slice_fit import SliceFit, fit_slice
from kbr_grid.pipeline.summary import TileSummary, summarise
from kbr_grid.pipeline.tasks import Executor, Index, Output, Source, Task
from kbr_grid.pipeline.tile import fill_tile, simulate_tile
from kbr_grid.pipeline.tiled import TiledField

MAX_ASPECT_RATIO = 30
"""Cells that are more elongated than this get a warning."""


def _warn_of_flat_cells(grid: Grid, label: str) -> None:
    if grid.curvilinear or grid.space.sphere or min(grid.shape) < 2:
        return
    short, long = sorted(float(np.median(np.diff(axis))) for axis in (grid.y, grid.x))
    if long > MAX_ASPECT_RATIO * short:
        warnings.warn(
            f"The cells of {label} are {long / short:.0f} times as long as they are wide, and distances are true, so "
            "gaps are poorly bridged along their length. For a vertical section, rescale or drop a coordinate first.",
            UserWarning,
            stacklevel=1,
        )


def _summarise(setup: Setup, tile: TileData, domain: np.ndarray | None, count: GapCount | None) -> list[TileSummary]:
    return summarise(setup, tile, domain) if count is None or count.has_gaps else []


def _fit(
    setup: Setup, warning: report.EmptySliceWarning, tiles: Sequence[Sequence[TileSummary]], count: GapCount | None
) -> list[SliceFit]:
    if count is None or count.has_gaps:
        fits = [fit_slice(setup, summaries) for summaries in zip(*tiles, strict=True)]
    else:
        fits = [SliceFit(b"", int(samples)) for samples in count.samples]
    if not all(fit.samples for fit in fits):
        warning.give()
    return fits


def _report_rows(settings: Settings, covariates: int, fits: Sequence[SliceFit]) -> np.ndarray:
    return np.array([report.row(fit.model, fit.samples, settings, covariates) for fit in fits])


def _describe_fits(field: TiledField) -> dict[Index, Task]:
    """Describe the first pass. Each batch has one task that gives the `SliceFit` of each of its slices."""
    setup = field.setup
    counts = gap_count.describe_counts(field)
    values = field.values_after(list(counts.values()))
    warning = report.EmptySliceWarning(field.problem.label, field.problem.warns)
    columns = len(field.tiling.columns)
    fits = {}
    for batch in field.batches:
        count = counts.get(batch)
        summaries = [
            Task(("summary", *batch, k), _summarise, setup, field.data(values, batch, k), field.domain(batch, k), count)
            for k in range(setup.tiles)
        ]
        # Gathering row by row makes dask work in that order, so that it can soon drop the chunks that tiles share.
        gathered: Task | list[Task] = []
        for start in range(0, setup.tiles, columns):
            gathered = Task(("summaries", *batch, start), add, gathered, summaries[start : start + columns])
        fits[batch] = Task(("fit", *batch), _fit, setup, warning, gathered, count)
    return fits


def _describe_members(field: TiledField, tiles: dict[Index, Task]) -> Output:
    """Describe the members of each tile, which need all that its estimate needed, and that estimate."""
    problem, setup = field.problem, field.setup
    keys = Source(problem.draws.table(setup.settings.seed, problem.slices)[..., None, None], field.chunks)

    def describe(index: Index, members: range) -> Task:
        tile = tiles[index]
        draws = Task(None, draws_of, keys.block(*index))
        function = partial(simulate_tile, setup, members)
        return Task(("members", *index, members.start), function, draws, *tile.arguments, tile, cost=tile.cost)

    describers = {index: partial(describe, index) for index in tiles}
    return describe_members(describers, setup.settings, field.chunks, problem.values.dtype)


def estimate_cells(problem: Problem, settings: Settings, executor: Executor) -> Result:
    """Estimate the cells of the domain in each slice, from that slice's samples alone."""
    _warn_of_flat_cells(problem.grid, problem.label)
    field = TiledField(problem, replace(settings, standard_error=True) if settings.realizations else settings)
    setup = field.setup
    fits = _describe_fits(field)
    covariates = len(problem.covariates)
    rows = {batch: Task(("report", *batch), _report_rows, settings, covariates, fit) for batch, fit in fits.items()}
    tiles = {
        (*batch, *field.places[k]): Task(
            ("tile", *batch, *field.places[k]),
            partial(fill_tile, setup),
            fits[batch],
            with_halo,
            field.domain(batch, k),
            cost=math.prod(field.batches[batch]),
        )
        for batch, data in field.data_with_halos(field.values_after(list(rows.values())), setup.halo).items()
        for k, with_halo in enumerate(data)
    }

    def part_of_tiles(name: str) -> dict[Index, Task]:
        return {index: Task(None, attrgetter(name), task) for index, task in tiles.items()}

    layers = [ESTIMATE, STANDARD_ERROR] if settings.standard_error else [ESTIMATE]
    outputs = {layer.name: Output(part_of_tiles(layer.name), field.chunks, problem.values.dtype) for layer in layers}
    if settings.realizations:
        layers.append(MEMBERS)
        outputs[MEMBERS.name] = _describe_members(field, tiles)
    one_per_tile = tuple((1,) * len(sizes) for sizes in field.tiling.chunks)
    outputs["filled"] = Output(part_of_tiles("filled"), (*field.slice_chunks, *one_per_tile), float)
    outputs["report"] = report.describe_table(rows, field.slice_chunks, covariates)
    arrays = executor.run(outputs, field.identity(settings))
    entries = report.entries(arrays["report"], arrays["filled"].sum(axis=(-2, -1)), covariates)
    return Result({layer: arrays[layer.name] for layer in layers}, entries)
