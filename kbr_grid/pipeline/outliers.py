"""The search for outliers among the samples of a problem, tile by tile on a grid and slice by slice at stations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.core.samples import Samples, merge
from kbr_grid.core.space import Space
from kbr_grid.core.tree import build, nearest
from kbr_grid.grids.paths import Paths
from kbr_grid.grids.tile_data import TileData
from kbr_grid.methods import choice
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.problem import Problem
from kbr_grid.pipeline.setup import Setup
from kbr_grid.pipeline.stations import StationSamples, TiledStations
from kbr_grid.pipeline.tasks import Executor, Output, Source, Task
from kbr_grid.pipeline.tiled import TiledField

SPARSE = 1000
"""A tile with fewer samples is judged together with as many more, the nearest in other such tiles."""

SparseSamples = list[Samples | None]
"""This type holds a tile's samples for each slice in which the tile is sparse."""


def _samples_if_sparse(own: TileData) -> SparseSamples:
    masks = enumerate(own.seen())
    return [own.samples(seen, [index])[0] if 0 < np.count_nonzero(seen) < SPARSE else None for index, seen in masks]


def _borrowed(near: Samples, sparse: Sequence[Samples], setup: Setup) -> Samples:
    """Return the samples of sparse tiles that are nearest to these, and not among them."""
    others = merge(sparse)[0]
    others = others.pick(~np.isin(others.keys, near.keys))
    distances = nearest(build(near), others.positions, setup.space)[:, 0]
    return others.pick(np.sort(np.argsort(distances, kind="stable")[:SPARSE]))


def _in_slice(
    setup: Setup, tiles: Sequence[TileData], index: int, sparse: Sequence[Samples], domain: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the outliers of `tiles[0]`, which under `barrier` is the whole grid."""
    own, *halo = tiles
    walls = domain if setup.settings.barrier else None
    seen = own.seen(index) if walls is None else own.seen(index) & walls
    samples, rows, columns = own.samples(seen, [index])
    if not samples.size:
        return rows, columns
    parts = [samples, *(tile.samples(tile.seen(index), [index])[0] for tile in halo)]
    if sparse and samples.size < SPARSE:
        parts.append(_borrowed(merge(parts)[0], sparse, setup))
    samples, order = merge(parts)
    paths = None if walls is None else Paths.through(walls, own.grid)
    found = order[choice.outliers(samples, setup.space, paths=paths)]
    found = found[found < rows.size]
    return rows[found], columns[found]


def _in_tile(
    setup: Setup, tiles: Sequence[TileData], sparse_tiles: Sequence[SparseSamples], domain: np.ndarray | None
) -> np.ndarray:
    """Return the outlier flags of `tiles[0]`, as (slices, rows, columns). The other tiles are its halo."""
    flags = np.zeros(tiles[0].values.shape, bool)
    for index, layer in enumerate(flags):
        sparse = [samples for tile in sparse_tiles if (samples := tile[index]) is not None]
        inside = None if domain is None else domain[index % len(domain)]
        layer[_in_slice(setup, tiles, index, sparse, inside)] = True
    return flags


def _describe_on_grid(field: TiledField) -> dict[str, Output | Source]:
    tiles = range(field.setup.tiles if field.setup.tiles > 1 else 0)
    sparse = {
        batch: Task(
            ("sparse_tiles", *batch),
            list,
            [Task(("sparse", *batch, k), _samples_if_sparse, field.data(field.values, batch, k)) for k in tiles],
        )
        for batch in field.batches
    }
    values = field.values_after(list(sparse.values()))
    flags = {
        (*batch, *field.places[k]): Task(
            ("outliers", *batch, k), _in_tile, field.setup, with_halo, sparse[batch], field.domain(batch, k), cost=1
        )
        for batch, data in field.data_with_halos(values, field.tiling.halo(0.0)).items()
        for k, with_halo in enumerate(data)
    }
    return {"flags": Output(flags, field.chunks, bool), "values": values}


def _among_stations(count: int, space: Space, present: StationSamples | None, paths: Paths | None) -> np.ndarray:
    flags = np.zeros(count, bool)
    if present is not None:
        flags[present.stations[choice.outliers(present.samples, space, paths=paths)]] = True
    return flags


def _describe_at_stations(field: TiledStations) -> dict[str, Output | Source]:
    search = partial(_among_stations, field.problem.values.shape[-1], field.problem.grid.space)
    flags = {
        (*batch, 0): Task(("outliers", *batch), search, field.samples(batch), field.paths(batch), cost=1)
        for batch in field.batches
    }
    return {"flags": Output(flags, field.station_chunks, bool), "values": field.values}


def find_outliers(problem: Problem, settings: Settings, executor: Executor) -> tuple[Any, Any]:
    """Return flags that are true at the outliers, and the values as they were read, in the same chunks."""
    if problem.on_grid:
        field = TiledField(problem, settings)
        arrays = executor.run(_describe_on_grid(field), field.identity(settings))
    else:
        stations = TiledStations(problem, settings)
        arrays = executor.run(_describe_at_stations(stations), stations.identity(settings))
    return arrays["flags"], arrays["values"]
