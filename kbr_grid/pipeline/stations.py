"""The base of `solve` for samples at stations: fit each slice to all its stations, and predict each tile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.draws import is_validation
from kbr_grid.core.samples import Samples, scattered
from kbr_grid.core.space import Space
from kbr_grid.core.tree import build
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.paths import Paths
from kbr_grid.grids.tiles import Tiling, with_position
from kbr_grid.methods import choice
from kbr_grid.methods.model import Cells, Model, Targets
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.simulation.keys import Draw
from kbr_grid.pipeline import report
from kbr_grid.pipeline.estimate import estimate_at
from kbr_grid.pipeline.members import describe_members, draw_at_cells, draws_of
from kbr_grid.pipeline.outlier_warning import OutlierWarning
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.result import ESTIMATE, MEMBERS, STANDARD_ERROR, Result
from kbr_grid.pipeline.tasks import Executor, Index, Output, Source, Task
from kbr_grid.pipeline.tiled import TiledCells


class StationSamples(NamedTuple):
    """The stations that have a value in one slice."""

    samples: Samples
    stations: np.ndarray
    """The number of each sample's station."""
    ranks: np.ndarray
    """The rank of each sample by position, which does not depend on the order of a table's rows."""


class StationFit(NamedTuple):
    samples: Samples
    model: Model


def _samples(
    points: np.ndarray, space: Space, values: np.ndarray, error: np.ndarray | None, covariates: Sequence[np.ndarray]
) -> StationSamples | None:
    values = np.asarray(values, np.float64).ravel()
    present = np.flatnonzero(np.isfinite(values))
    if not present.size:
        return None
    present = present[np.lexsort(points[present].T)]
    error = None if error is None else np.asarray(error, np.float64).ravel()[present]
    table = np.array(covariates, np.float64).reshape(len(covariates), len(points)).T
    samples, ranks = scattered(points[present], values[present], space, error, table[present])
    return StationSamples(samples, present[ranks], ranks)


def _paths(grid: Grid, domain: np.ndarray) -> Paths | None:
    return Paths.through(domain[0], grid)


class TiledStations(TiledCells):
    """A problem whose samples lie at stations. Each batch is one slice, and its stations are read together."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, Tiling.of(problem.grid, whole=settings.barrier), batch_size=1)
        self._points = np.asarray(problem.points, np.float64)
        self.station_chunks = (*self.slice_chunks, (len(self._points),))
        self.values = Source(problem.values, self.station_chunks)
        self._error = None if problem.sample_error is None else self._at_stations(problem.sample_error)
        self._covariates = [self._at_stations(layer) for layer in problem.covariates]
        self._has_barrier = settings.barrier
        self._paths: dict[Index, Task] = {}

    def _at_stations(self, layer: Any) -> Source:
        return Source(np.broadcast_to(layer, (*np.shape(layer)[:-1], len(self._points))), self.station_chunks)

    def samples(self, batch: Index) -> Task:
        """Return the task for one slice's `StationSamples`, which gives None if the slice has no sample."""
        error = None if self._error is None else self._error.block(*batch, 0)
        covariates = [source.block(*batch, 0) for source in self._covariates]
        function = partial(_samples, self._points, self.problem.grid.space)
        return Task(None, function, self.values.block(*batch, 0), error, covariates)

    def paths(self, batch: Index) -> Task | None:
        """Return the task for the paths through a slice's mask, which slices with the same mask share."""
        block = self.block(self._domain, batch, 0)
        if not self._has_barrier or block is None:
            return None
        task = Task(("paths", *block.position), _paths, self.grid(0), self.domain(batch, 0))
        return self._paths.setdefault(block.position, task)


def _fit(
    settings: Settings,
    space: Space,
    outlier_warning: OutlierWarning | None,
    empty_warning: report.EmptySliceWarning,
    present: StationSamples | None,
    paths: Paths | None,
) -> StationFit | None:
    if present is None:
        empty_warning.give()
    if present is None or (settings.barrier and paths is None):
        return None
    samples = present.samples
    if outlier_warning is not None:
        outlier_warning.look_at(samples, samples.values[:, 0])
    training = choice.whole_training_set(samples, space, is_validation(settings.seed, present.ranks))
    return StationFit(samples, choice.fit(training._replace(paths=paths), settings))


def _targets(grid: Grid, wanted: np.ndarray, covariates: Sequence[np.ndarray]) -> Targets:
    _, rows, columns = hilbert.walk(wanted)
    table = np.array([np.reshape(layer, grid.shape)[rows, columns] for layer in covariates], float)
    return Targets(Cells(grid, rows, columns), table.reshape(len(covariates), rows.size).T)


def _predict(
    settings: Settings, fit: StationFit | None, grid: Grid, domain: np.ndarray | None, covariates: Sequence[np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the layers of one tile of one slice, by name."""
    layers = {layer.name: np.full(grid.shape, np.nan) for layer in (ESTIMATE, STANDARD_ERROR)}
    targets = _targets(
        grid, with_position(grid, np.ones(grid.shape, bool) if domain is None else domain[0]), covariates
    )
    if fit is None or not targets.size:
        return layers
    estimate = estimate_at(fit.model, targets, settings, partial(build, fit.samples), grid.space)
    assert isinstance(estimate.targets.where, Cells)
    _, rows, columns = estimate.targets.where
    layers[ESTIMATE.name][rows, columns] = estimate.mean[:, 0]
    if estimate.standard_error is not None:
        layers[STANDARD_ERROR.name][rows, columns] = estimate.standard_error
    return layers


def _simulate(
    settings: Settings,
    members: range,
    draws: Sequence[Draw],
    fit: StationFit | None,
    grid: Grid,
    covariates: Sequence[np.ndarray],
    layers: dict[str, np.ndarray],
) -> np.ndarray:
    """Return some members of one tile of one slice, whose `layers` are the result of `_predict`."""
    out = np.full((len(members), *grid.shape), np.nan)
    estimate, error = layers[ESTIMATE.name], layers[STANDARD_ERROR.name]
    targets = _targets(grid, np.isfinite(estimate), covariates)
    if fit is not None and targets.size:
        assert isinstance(targets.where, Cells)
        values = draw_at_cells(fit.model, targets, (estimate, error), settings, draws[0], members)
        out[:, targets.where.rows, targets.where.columns] = values
    return out


def _describe_members(field: TiledStations, settings: Settings, tiles: dict[Index, Task]) -> Output:
    problem = field.problem
    keys = Source(problem.draws.table(settings.seed, problem.slices)[..., None, None], field.chunks)

    def describe(index: Index, members: range) -> Task:
        fit, grid, _, covariates = tiles[index].arguments
        draws = Task(None, draws_of, keys.block(*index))
        function = partial(_simulate, settings, members)
        return Task(("members", *index, members.start), function, draws, fit, grid, covariates, tiles[index], cost=1)

    describers = {index: partial(describe, index) for index in tiles}
    return describe_members(describers, settings, field.chunks, float)


def _report_row(settings: Settings, covariates: int, fit: StationFit | None) -> np.ndarray:
    return report.row(fit.model if fit else None, fit.samples.size if fit else 0, settings, covariates)


def estimate_cells(problem: Problem, settings: Settings, executor: Executor) -> Result:
    """Estimate the cells of the domain in each slice, from that slice's stations alone."""
    layers = [ESTIMATE, STANDARD_ERROR] if settings.standard_error else [ESTIMATE]
    if settings.realizations:
        settings = replace(settings, standard_error=True)
    field = TiledStations(problem, settings)
    empty_warning = report.EmptySliceWarning(problem.label, problem.warns)
    outlier_warning = OutlierWarning.of(settings, problem.label) if problem.warns else None
    if not is_lazy(problem.values) and not np.isfinite(problem.values).any(axis=-1).all():
        empty_warning.give()
    fit = partial(_fit, settings, problem.grid.space, outlier_warning, empty_warning)
    fits = {
        batch: Task(("fit", *batch), fit, field.samples(batch), field.paths(batch), cost=1) for batch in field.batches
    }
    at_cells = [field.source(layer) for layer in problem.target_covariates]
    tiles = {
        (*batch, *place): Task(
            ("tile", *batch, *place),
            partial(_predict, settings),
            fits[batch],
            field.grid(k),
            field.domain(batch, k),
            [field.block(source, batch, k) for source in at_cells],
            cost=1,
        )
        for batch in field.batches
        for k, place in enumerate(field.places)
    }
    outputs = {
        name: Output({index: Task(None, getitem, task, name) for index, task in tiles.items()}, field.chunks, float)
        for name in (layer.name for layer in layers)
    }
    if settings.realizations:
        layers.append(MEMBERS)
        outputs[MEMBERS.name] = _describe_members(field, settings, tiles)
    covariates = len(problem.covariates)
    rows = {batch: Task(None, _report_row, settings, covariates, task) for batch, task in fits.items()}
    outputs["report"] = report.describe_table(rows, field.slice_chunks, covariates)
    arrays = executor.run(outputs, field.identity(settings))
    filled = np.isfinite(arrays[ESTIMATE.name]).sum(axis=(-2, -1)).astype(float)
    return Result({layer: arrays[layer.name] for layer in layers}, report.entries(arrays["report"], filled, covariates))
