"""The tasks of the co-kriging: summarise each tile, fit each slice, and correct each tile's scalar estimates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.grids.tile_data import TileData
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.vector.model import Targets, VectorModel
from kbr_grid.methods.vector.neighbourhoods import Search
from kbr_grid.pipeline.members import draws_of, member_batches
from kbr_grid.pipeline.tasks import Executor, Index, Output, Reread, Source, Task
from kbr_grid.pipeline.tiled import TiledField
from kbr_grid.pipeline.vectors import readings
from kbr_grid.pipeline.vectors.problem import REPORT, Results, VectorProblem
from kbr_grid.pipeline.vectors.readings import Sites, SliceModel, SliceTile, Summary, VectorSetup

_NO_CORRECTION = np.array([0.0, 1.0, 0.0])[:, None, None]


class Correction(NamedTuple):
    """What the co-kriging does to one component's scalar estimate."""

    change: Any
    variance_ratio: Any
    """The error variance after the change, over that before it."""
    weight: Any
    errors: Any = None
    """For `realizations`: each member's random error of the co-kriging, with variance 1."""


class _TiledVectors(TiledField):
    """Both components in tiles. All but the first component's samples travel as its covariates."""

    def __init__(self, pair: VectorProblem, settings: Settings, like: Any) -> None:
        first = pair.first
        self._pair = pair
        errors = [np.float32(0) if one.sample_error is None else one.sample_error for one in pair.components]
        samples = [*pair.values, *errors]
        if not first.on_grid:
            self._at_stations = [np.broadcast_to(one, (*np.shape(one)[:-1], len(first.values.T))) for one in samples]
            empty = np.full_like(like, np.nan, dtype=np.float32)
            samples = [empty, np.float32(np.nan), np.float32(0), np.float32(0)]
        angle = np.float64(0) if pair.angle is None else pair.angle
        domain = np.True_ if first.domain is None else first.domain
        covariates = (samples[1], angle, domain, *samples[2:])
        cells = replace(first, values=samples[0], covariates=covariates, sample_error=None, points=None, domain=None)
        super().__init__(cells, settings)
        if not first.on_grid:
            chunks = (*self.slice_chunks, (first.values.shape[-1],))
            self._station_sources = [Source(layer, chunks) for layer in self._at_stations]

    def stations(self, batch: Index) -> Task | None:
        """Return the task for the stations of each slice of a batch, or None if the samples lie on the grid."""
        points = self._pair.first.points
        if points is None:
            return None
        angles = np.zeros(len(points)) if self._pair.station_angle is None else self._pair.station_angle
        blocks = [source.block(*batch, 0) for source in self._station_sources]
        return Task(None, partial(_list_stations, points, angles, self.batches[batch]), blocks)

    def values_after(self, tasks: Sequence[Task]) -> Source:
        values = super().values_after(tasks)
        if isinstance(values, Reread) and self._covariates[0] is not None:
            self._covariates[0] = Reread(self._covariates[0], tasks)
        return values


def _list_stations(points: np.ndarray, angles: np.ndarray, slices: Index, layers: Sequence[np.ndarray]) -> list[Sites]:
    stacked = [np.broadcast_to(layer, (*slices, len(points))).reshape(-1, len(points)) for layer in layers]
    return [readings.list_stations(points, angles, rows) for rows in zip(*stacked, strict=True)]


def _summarise(setup: VectorSetup, data: TileData, stations: Sequence[Sites] | None) -> list[Summary]:
    return [
        readings.summarise(setup, SliceTile(setup, data, index), stations[index] if stations else None)
        for index in range(len(data.values))
    ]


def _fit(setup: VectorSetup, tiles: Sequence[Sequence[Summary]], stations: Sequence[Sites] | None) -> list[SliceModel]:
    return [
        readings.fit_slice(setup, summaries, stations[index] if stations else None)
        for index, summaries in enumerate(zip(*tiles, strict=True))
    ]


def _report_rows(fits: Sequence[SliceModel]) -> np.ndarray:
    return np.array([(fit.model.rotational_share, fit.model.mean_weight) if fit.model else (np.nan, 0) for fit in fits])


class _SliceWork(NamedTuple):
    """What the model needs for one slice of a tile. `cells` are True at the targets."""

    number: int
    model: VectorModel
    cells: np.ndarray
    is_kept: np.ndarray
    """(targets, 2): True for a measured component, which stays as it is."""
    arguments: tuple[Search, Targets, np.ndarray]


def _prepare_slices(setup: VectorSetup, fits: Sequence[SliceModel], pieces: Sequence[TileData]) -> Iterator[_SliceWork]:
    for index, (model, shared) in enumerate(fits):
        own, *halo = (SliceTile(setup, piece, index) for piece in pieces)
        if model is None or not model.is_useful or not own.wanted.any():
            continue
        beyond = readings.outside_windows(setup, shared, [piece.window for piece in pieces])
        samples = readings.join([*(tile.sites(tile.measured) for tile in (own, *halo)), beyond])
        sites = own.sites(own.wanted)
        neighbours = np.concatenate([sites.points[:0], *(tile.sites(tile.wanted).points for tile in halo)])
        arguments = model.search_among(samples.as_readings(setup.space)), sites.as_targets(setup.space), neighbours
        yield _SliceWork(index, model, own.wanted, np.isfinite(sites.values) & (not setup.denoise), arguments)


def _correct_tile(
    setup: VectorSetup, fits: Sequence[SliceModel], pieces: Sequence[TileData], estimates: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the first three fields of `Correction` for one tile, as (3, components, slices, rows, columns)."""
    scalar = np.stack([np.reshape(estimate, pieces[0].values.shape) for estimate in estimates])
    result = np.empty((3, *scalar.shape), scalar.dtype)
    result[:] = _NO_CORRECTION[..., None, None]
    for index, model, cells, is_kept, arguments in _prepare_slices(setup, fits, pieces):
        parts = model.correct(*arguments, np.stack([part[cells] for part in scalar[:, index]], axis=1))
        result[:, :, index, cells] = np.where(is_kept | np.isnan(parts[0]), _NO_CORRECTION, parts).swapaxes(1, 2)
    return result


def _simulate_tile(
    setup: VectorSetup, members: range, keys: np.ndarray, fits: Sequence[SliceModel], pieces: Sequence[TileData]
) -> np.ndarray:
    """Return some members' errors on one tile, as (members, components, slices, rows, columns)."""
    from kbr_grid.methods.vector.simulation import simulate_errors

    result = np.zeros((len(members), 2, *pieces[0].values.shape), np.float32)
    draws = draws_of(keys)
    for index, model, cells, _, arguments in _prepare_slices(setup, fits, pieces):
        result[:, :, index, cells] = simulate_errors(model, *arguments, draws[index], members, setup.denoise).T
    return result


def _describe_errors(
    setup: VectorSetup, field: _TiledVectors, tiles: Mapping[Index, Task], count: int
) -> dict[str, Output]:
    """Describe each component's errors, with one member in each block. Both come from the same tasks."""
    problem = field.problem
    keys = Source(problem.draws.stream("vector").table(setup.seed, problem.slices)[..., None, None], field.chunks)
    tasks: list[dict[Index, Task]] = [{}, {}]
    for members in member_batches(count, 2 * math.prod(map(max, field.chunks))):
        for index, tile in tiles.items():
            function = partial(_simulate_tile, setup, members)
            batch = Task(("vector errors", *index, members.start), function, keys.block(*index), *tile.arguments[:2])
            for k, component in np.ndindex(len(members), 2):
                tasks[component][(members[k], *index)] = Task(None, _copy_part, batch, (k, component))
    return {f"errors_{k}": Output(tasks[k], ((1,) * count, *field.chunks), np.float32) for k in (0, 1)}


def _copy_part(array: np.ndarray, index: Index) -> np.ndarray:
    """Copy a part of a task's result, since a view would keep all of it in memory."""
    return array[index].copy()


def cokrige(
    pair: VectorProblem, scalar: Results, settings: Settings, executor: Executor
) -> tuple[list[Correction], dict[str, Any]]:
    """Compute the correction of each component's scalar estimate, and the entries of the report."""
    field = _TiledVectors(pair, settings, scalar[0].estimate)
    grid = pair.first.grid
    setup = VectorSetup(grid.space, grid.shape, len(field.windows), settings.denoise, settings.seed)
    fits = {}
    for batch in field.batches:
        stations = field.stations(batch)
        summaries = [
            Task(
                ("vector summary", *batch, k), partial(_summarise, setup), field.data(field.values, batch, k), stations
            )
            for k in range(setup.tiles)
        ]
        fits[batch] = Task(("vector fit", *batch), partial(_fit, setup), summaries, stations)
    rows = {(*batch, 0): Task(("vector report", *batch), _report_rows, fit) for batch, fit in fits.items()}
    estimates = [field.source(result.estimate) for result in scalar]
    tiles = {
        (*batch, *field.places[k]): Task(
            ("vector tile", *batch, *field.places[k]),
            partial(_correct_tile, setup),
            fits[batch],
            with_halo,
            [field.block(source, batch, k) for source in estimates],
            cost=math.prod(field.batches[batch]),
        )
        for batch, data in field.data_with_halos(field.values_after(list(rows.values())), field.setup.halo).items()
        for k, with_halo in enumerate(data)
    }
    outputs = {"report": Output(rows, (*field.slice_chunks, (len(REPORT),)), float)}
    for part, component in np.ndindex(3, 2):
        tasks = {index: Task(None, _copy_part, task, (part, component)) for index, task in tiles.items()}
        outputs[f"{Correction._fields[part]}_{component}"] = Output(
            tasks, field.chunks, scalar[component].estimate.dtype
        )
    if settings.realizations:
        outputs |= _describe_errors(setup, field, tiles, settings.realizations)
    arrays = executor.run(outputs, (field.identity(settings), pair.first.points, pair.station_angle))
    corrections = [
        Correction(*(arrays.get(f"{part}_{component}") for part in Correction._fields)) for component in (0, 1)
    ]
    return corrections, {name: arrays["report"][..., k] for k, name in enumerate(REPORT)}
