"""A problem cut into tiles and batches of slices, with the tasks that read them.

The tiles depend on the grid alone, so the user's chunks cannot change a result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.core.threads import thread_count
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tile_data import TileData
from kbr_grid.grids.tiles import Tiling, Window
from kbr_grid.methods import choice
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.outlier_warning import OutlierWarning
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.setup import Setup
from kbr_grid.pipeline.tasks import Block, Chunks, Index, Reread, Source, Task, block_indices, split_chunks

BATCH_CELLS = 2_000_000
"""Slices are worked together, to share the weights of a common mask, up to this many cells in a task."""
FITTED_BATCH = 16
"""A task takes at most this many slices if each needs a fit of its own."""
HALO_SIGMAS = 16
"""With a given θ, the halo is this many times as wide as the kernel's σ."""
READ_TWICE = 40_000_000
"""A lazy slice of more cells than this is read again for each pass, instead of waiting in memory for its fit."""


def stack_slices(layer: np.ndarray, slices: tuple[int, ...]) -> np.ndarray:
    """Return a block that broadcasts to these slices as (slices, rows, columns), or as one slice for all."""
    shape = layer.shape[-2:]
    if math.prod(layer.shape[:-2]) == 1:
        return layer.reshape(1, *shape)
    return np.broadcast_to(layer, (*slices, *shape)).reshape(-1, *shape)


def _tile_data(
    window: Window, values: np.ndarray, grid: Grid, error: np.ndarray | None, covariates: Sequence[np.ndarray]
) -> TileData:
    values = np.asarray(values)
    stack = partial(stack_slices, slices=values.shape[:-2])
    error = None if error is None else stack(np.asarray(error))
    layers = tuple(stack(np.asarray(layer)) for layer in covariates)
    return TileData(window, values.reshape(-1, *values.shape[-2:]), grid, error, layers)


def _grid(space: Any, y: np.ndarray, x: np.ndarray) -> Grid:
    return Grid(np.asarray(y, np.float64), np.asarray(x, np.float64), space)


def _cut(window: Window, tile: TileData) -> TileData:
    return tile.cut(window)


class TiledCells:
    """The cells of a problem in tiles, and its slices in batches of at most `batch_size`.

    Throughout, `batch` is the index of a block along the slice axes, and `tile` counts the tiles row by row.
    """

    def __init__(self, problem: Problem, tiling: Tiling, batch_size: int) -> None:
        self.problem = problem
        self.tiling = tiling
        self.windows = tiling.tiles
        self.places = list(block_indices(tiling.chunks))
        """The index of each tile along the rows and the columns."""
        given = tuple((size,) for size in problem.slices) if problem.chunks is None else problem.chunks[:-2]
        self.slice_chunks = split_chunks(given, batch_size)
        self.chunks: Chunks = (*self.slice_chunks, *tiling.chunks)
        self.batches = {
            batch: tuple(sizes[i] for sizes, i in zip(self.slice_chunks, batch, strict=True))
            for batch in block_indices(self.slice_chunks)
        }
        """The sizes of each batch along the slice axes."""
        grid = problem.grid
        self._positions = [Source(axis, tiling.chunks) for axis in (grid.y, grid.x)] if grid.curvilinear else []
        self._domain = self.source(problem.domain)

    def source(self, layer: Any) -> Source | None:
        """Return the source of an array that broadcasts to the cells, or None for None."""
        if layer is None:
            return None
        return Source(np.broadcast_to(layer, (*np.shape(layer)[:-2], *self.problem.grid.shape)), self.chunks)

    def block(self, source: Source | None, batch: Index, tile: int) -> Block | None:
        return None if source is None else source.block(*batch, *self.places[tile])

    def domain(self, batch: Index, tile: int) -> Task | None:
        """Return the task for a tile of the domain as (slices, rows, columns), or None if all cells are wanted."""
        if self._domain is None:
            return None
        return Task(None, stack_slices, self.block(self._domain, batch, tile), self.batches[batch])

    def grid(self, tile: int) -> Task:
        """Return the task for the `Grid` of one tile."""
        grid = self.problem.grid
        if self._positions:
            return Task(None, _grid, grid.space, *(axis.block(*self.places[tile]) for axis in self._positions))
        part = grid.window(*self.windows[tile])
        return Task(None, _grid, grid.space, part.y, part.x)

    def identity(self, settings: Settings) -> tuple[Any, ...]:
        """Return what the tasks depend on besides their sources."""
        problem, grid = self.problem, self.problem.grid
        axes = None if self._positions else (grid.y, grid.x)
        optional = (problem.domain is None, problem.sample_error is None, len(problem.covariates))
        return (axes, repr(grid.space), self.chunks, optional, problem.points, repr(settings), problem.label)


def _batch_size(problem: Problem, tiling: Tiling, settings: Settings) -> int:
    cells = math.prod(max(sizes) for sizes in tiling.chunks)
    size = min(BATCH_CELLS // 8 // cells, FITTED_BATCH) if choice.training_set_size(settings) else BATCH_CELLS // cells
    if problem.chunks is None and len(tiling.tiles) == 1:
        size = min(size, -(-math.prod(problem.slices) // thread_count()))  # Every thread gets a batch.
    return max(1, size)


class TiledField(TiledCells):
    """A problem whose samples lie on its grid, and so are read in tiles too."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        tiling = Tiling.of(problem.grid, whole=settings.barrier)
        super().__init__(problem, tiling, _batch_size(problem, tiling, settings))
        tiles = len(self.windows)
        cores = thread_count() if problem.chunks is None else 1  # dask has threads of its own.
        batches = max(len(self.batches), 1)
        self.setup = Setup(
            settings,
            problem.grid.space,
            problem.grid.shape,
            tiles,
            block=tiling.block if tiles > 1 else 1,
            halo=tiling.halo(max(HALO_SIGMAS * math.sqrt(settings.theta or 0.0), settings.max_distance or 0.0)),
            outlier_warning=OutlierWarning.of(settings, problem.label) if problem.warns else None,
            threads=math.ceil(cores / (tiles * batches)),
            fit_threads=max(cores // batches, 1),
        )
        self.values = Source(problem.values, self.chunks)
        self._error = self.source(problem.sample_error)
        self._covariates = [self.source(layer) for layer in problem.covariates]

    def values_after(self, tasks: Sequence[Task]) -> Source:
        """Return the values for a pass that has to wait for these tasks."""
        return Reread(self.values, tasks) if tasks and math.prod(self.setup.shape) > READ_TWICE else self.values

    def data(self, values: Source, batch: Index, tile: int, key: tuple[Any, ...] | None = None) -> Task:
        """Return the task for the `TileData` of one tile."""
        block = partial(self.block, batch=batch, tile=tile)
        layers = (block(self._error), list(map(block, self._covariates)))
        return Task(key, partial(_tile_data, self.windows[tile]), block(values), self.grid(tile), *layers, light=True)

    def data_with_halos(self, values: Source, halo: float) -> dict[Index, list[list[Task]]]:
        """Return, for each batch and tile, the tasks for the tile's own data followed by the parts of its halo."""
        tiles = range(len(self.windows))
        surroundings = [self.tiling.surroundings(tile, halo) for tile in tiles]
        result = {}
        for batch in self.batches:
            data = [self.data(values, batch, tile, ("data", *batch, tile)) for tile in tiles]
            result[batch] = [
                [data[tile]]
                + [
                    Task(("halo", *batch, tile, k), partial(_cut, window), data[other], light=True)
                    for k, (other, window) in enumerate(surroundings[tile])
                ]
                for tile in tiles
            ]
        return result
