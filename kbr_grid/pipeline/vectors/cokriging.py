"""The tasks of the co-kriging: summarise each tile, fit each slice, and correct each tile's scalar estimates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.grids.tile_data import TileData
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.tasks import Executor, Index, Output, Reread, Source, Task
from kbr_grid.pipeline.tiled import TiledField
from kbr_grid.pipeline.vectors import readings
from kbr_grid.pipeline.vectors.problem import REPORT, Results, VectorProblem
from kbr_grid.pipeline.vectors.readings import Sites, SliceModel, SliceTile, Summary, VectorSetup


class Correction(NamedTuple):
    """What the co-kriging does to one component's scalar estimate."""

    change: Any
    variance_ratio: Any
    """The error variance after the change, over that before it."""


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


def _correct_tile(
    setup: VectorSetup, fits: Sequence[SliceModel], pieces: Sequence[TileData], estimates: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the changes and the variance ratios of one tile, as (2, components, slices, rows, columns)."""
    scalar = np.stack([np.reshape(estimate, pieces[0].values.shape) for estimate in estimates])
    result = np.stack([np.zeros_like(scalar), np.ones_like(scalar)])
    for index, (model, shared) in enumerate(fits):
        if model is None or not model.is_useful:
            continue
        own, *halo = (SliceTile(setup, piece, index) for piece in pieces)
        cells = own.wanted & np.isfinite(scalar[:, index]).any(axis=0)
        if not cells.any():
            continue
        beyond = readings.outside_windows(setup, shared, [piece.window for piece in pieces])
        samples = readings.join([*(tile.sites(tile.measured) for tile in (own, *halo)), beyond])
        search = model.search_among(samples.as_readings(setup.space))
        sites = own.sites(cells)
        neighbours = np.concatenate([sites.points[:0], *(tile.sites(tile.wanted).points for tile in halo)])
        change, ratios = model.correct(search, sites.as_targets(setup.space), scalar[:, index, cells].T, neighbours)
        is_kept = np.isnan(change) | (np.isfinite(sites.values) & (not setup.denoise))
        result[:, :, index, cells] = np.where(is_kept, 0, change).T, np.where(is_kept, 1, ratios).T
    return result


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
    for part, component in np.ndindex(2, 2):
        tasks = {index: Task(None, getitem, task, (part, component)) for index, task in tiles.items()}
        outputs[f"{Correction._fields[part]}_{component}"] = Output(
            tasks, field.chunks, scalar[component].estimate.dtype
        )
    arrays = executor.run(outputs, (field.identity(settings), pair.first.points, pair.station_angle))
    corrections = [Correction(*(arrays[f"{part}_{component}"] for part in Correction._fields)) for component in (0, 1)]
    return corrections, {name: arrays["report"][..., k] for k, name in enumerate(REPORT)}
