"""`robust` on a grid: a pass before the fill finds the outliers of each tile, and the fill takes them for gaps."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.core.samples import Samples, merge
from kbr_grid.core.threads import threads
from kbr_grid.core.tree import build, nearest
from kbr_grid.grids.paths import Paths
from kbr_grid.grids.tile_data import TileData
from kbr_grid.grids.tiles import Tiling, Window
from kbr_grid.methods import choice
from kbr_grid.pipeline import steps
from kbr_grid.pipeline.setup import Setup

SPARSE = 1000
"""A tile with fewer samples is judged together with as many more, the nearest in other such tiles."""

Few = list[Samples | None]
"""For each slice of a tile, its samples if it is sparse."""


def few_samples(own: TileData) -> Few:
    masks = enumerate(own.seen())
    return [own.samples(seen, [index])[0] if 0 < np.count_nonzero(seen) < SPARSE else None for index, seen in masks]


def _borrowed(near: Samples, sparse: Sequence[Samples], setup: Setup) -> Samples:
    """The samples of sparse tiles that are nearest to these, and not among them."""
    others = merge(sparse)[0]
    others = others.pick(~np.isin(others.keys, near.keys))
    distances = nearest(build(near), others.positions, setup.space)[:, 0]
    return others.pick(np.sort(np.argsort(distances, kind="stable")[:SPARSE]))


def _in_slice(
    setup: Setup, pieces: Sequence[TileData], index: int, sparse: Sequence[Samples], domain: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the outliers of the first piece, which under `barrier` is the whole grid."""
    own, *halo = pieces
    walls = domain if setup.settings.barrier else None
    seen = own.seen(index) if walls is None else own.seen(index) & walls
    samples, rows, columns = own.samples(seen, [index])
    if not samples.size:
        return rows, columns
    parts = [samples, *(piece.samples(piece.seen(index), [index])[0] for piece in halo)]
    if sparse and samples.size < SPARSE:
        parts.append(_borrowed(merge(parts)[0], sparse, setup))
    samples, order = merge(parts)
    paths = None if walls is None else Paths.through(walls, own.grid)
    found = order[choice.outliers(samples, setup.space, paths=paths)]
    found = found[found < rows.size]
    return rows[found], columns[found]


def in_tile(
    setup: Setup, slices: tuple[int, ...], own: TileData, halo: Sequence[TileData], few: Sequence[Few], domain: Any
) -> np.ndarray:
    """A tile's outliers, as (*slices, rows, columns)."""
    flags = np.zeros(own.values.shape, bool)
    allowed = None if domain is None else steps.stacked(domain, slices)
    for index, layer in enumerate(flags):
        sparse = [samples for tile in few if (samples := tile[index]) is not None]
        inside = None if allowed is None else allowed[index % len(allowed)]
        layer[_in_slice(setup, [own, *halo], index, sparse, inside)] = True
    return flags.reshape(*slices, *flags.shape[1:])


def outliers_in_memory(
    values: np.ndarray, domain: np.ndarray | None, known: Sequence[np.ndarray], tiling: Tiling, setup: Setup
) -> np.ndarray:
    """True at the outliers of (..., rows, columns) values."""
    flags = np.zeros(values.shape, bool)
    layers = [np.broadcast_to(layer, values.shape) for layer in known]
    allowed = None if domain is None else np.broadcast_to(domain, values.shape)
    tiles, halo = tiling.tiles, tiling.halo(0.0)
    slices = list(np.ndindex(values.shape[:-2]))

    def piece(at: tuple[int, ...], window: Window) -> TileData:
        grid = tiling.grid.window(*window)
        given = [layer[at][window] for layer in layers]
        return steps.piece(setup, window, values[at][window], given, grid.y, grid.x)

    def judge(at: tuple[int, ...], few: Sequence[Few], index: int) -> None:
        tile = tiles[index]
        around = [piece(at, window) for _, window in tiling.surroundings(index, halo)]
        inside = None if allowed is None else allowed[at][tile]
        flags[at][tile] = in_tile(setup, (), piece(at, tile), around, few, inside)

    with threads(len(slices) * len(tiles)) as each:
        if len(tiles) == 1:
            list(each(partial(judge, few=[], index=0), slices))
        else:
            for at in slices:
                few = [few_samples(piece(at, tile)) for tile in tiles]
                list(each(partial(judge, at, few), range(len(tiles))))
    return flags
