"""The dask graph of a fill: a few tasks for each tile of each batch of slices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from operator import add, attrgetter
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from kbr_grid.engine import report, steps
from kbr_grid.engine.rereading import read_again
from kbr_grid.engine.setup import Setup
from kbr_grid.engine.survey import Survey
from kbr_grid.engine.tile import Filled
from kbr_grid.grids.tiles import Tiling

READ_TWICE = 40_000_000
"""A slice of more cells than this is read again for the second pass, instead of waiting in memory for its survey."""


def _batches(chunks: tuple[tuple[int, ...], ...], most: int) -> list[tuple[int, ...]]:
    """The user's chunks along the slice axes, split so that no block has more than `most` slices."""
    result: list[tuple[int, ...]] = []
    for sizes in reversed(chunks):
        counts = [-(-size // most) for size in sizes]
        split = tuple((size + k) // count for size, count in zip(sizes, counts, strict=True) for k in range(count))
        result.insert(0, split)
        most = max(1, most // max(split))
    return result


def _chunked(array: Any, chunks: Any) -> da.Array:
    return array.rechunk(chunks, method="tasks") if isinstance(array, da.Array) else da.from_array(array, chunks)


def _warned_surveys(setup: Setup, label: str, tiles: list[Any]) -> list[Survey]:
    made = steps.surveys(setup, tiles)
    if not all(survey.samples for survey in made):
        report.warn_of_empty(label)
    return made


def _block(name: str, slices: tuple[int, ...], done: Filled) -> np.ndarray:
    array = attrgetter(name)(done)
    return array.reshape(*slices, *(array.shape[1:] or (1, 1)))


def lazily(
    values: da.Array, domain: Any, known: Sequence[Any], tiling: Tiling, setup: Setup, batch: int, label: str
) -> tuple[Any, Any, Any]:
    """The lazy estimate, standard error and report."""
    lead = _batches(values.chunks[:-2], batch)
    tiled = _chunked(values, (*lead, *tiling.chunks))
    grid, tiles = tiling.grid, tiling.tiles
    places = list(np.ndindex(*tiled.numblocks[-2:]))
    batches = {
        at: tuple(sizes[i] for sizes, i in zip(lead, at, strict=True)) for at in np.ndindex(*tiled.numblocks[:-2])
    }

    inputs = [_chunked(axis, tiling.chunks) for axis in (grid.y, grid.x)] if grid.curvilinear else []
    axes = list(inputs)
    names = report.columns(setup.covariates)

    def spread(layer: Any) -> da.Array:
        """In the blocks of `tiled`, but for the slice axes that it does not have."""
        shape = (1,) * (values.ndim - max(np.ndim(layer), 2)) + np.shape(layer)[:-2] + setup.shape
        whole = (da if isinstance(layer, da.Array) else np).broadcast_to(layer, shape)
        inputs.append(_chunked(whole, tuple(c if n > 1 else (1,) for c, n in zip(tiled.chunks, shape, strict=True))))
        return inputs[-1]

    domain = None if domain is None else spread(domain)
    known = [spread(layer) for layer in known]
    token = tokenize(tiled, inputs, None if axes else (grid.y, grid.x), repr(setup), label)

    def key(step: str, *index: Any) -> tuple[Any, ...]:
        return (f"kbr-{step}-{token}", *index)

    def block(layer: da.Array, at: tuple[int, ...], place: tuple[int, ...]) -> tuple[Any, ...]:
        return (layer.name, *(i if n > 1 else 0 for i, n in zip(at, layer.shape, strict=False)), *place)

    def allowed(at: tuple[int, ...], place: tuple[int, ...]) -> Any:
        return None if domain is None else block(domain, at, place)

    def piece(source: da.Array, at: tuple[int, ...], index: int) -> tuple[Any, ...]:
        make = partial(steps.piece, setup, tiles[index])
        blocks = (block(source, at, places[index]), [block(layer, at, places[index]) for layer in known])
        if axes:
            return (make, *blocks, *((axis.name, *places[index]) for axis in axes))
        part = grid.window(*tiles[index])
        return (partial(make, y=part.y, x=part.x), *blocks)

    def array(step: str, layer: dict[Any, Any], parents: list[Any], chunks: Any, dtype: Any) -> da.Array:
        graph = HighLevelGraph.from_collections(key(step)[0], layer, parents)
        return da.Array(graph, key(step)[0], chunks, meta=np.empty((0,) * len(chunks), dtype))

    layer: dict[Any, Any] = {}
    for at, slices in batches.items():
        for index, place in enumerate(places):
            first = partial(steps.first_pass, setup, slices)
            layer[key("summary", *at, index)] = (first, piece(tiled, at, index), allowed(at, place))
        # Gathered row by row, so that dask goes in that order, and can soon drop the chunks that tiles share.
        so_far: Any = []
        for start in range(0, len(tiles), len(tiling.columns)):
            row = [key("summary", *at, start + k) for k in range(len(tiling.columns))]
            layer[key("summaries", *at, start)], so_far = (add, so_far, row), key("summaries", *at, start)
        layer[key("survey", *at)] = (partial(_warned_surveys, setup, label), so_far)
    surveys = array("survey", layer, [tiled, *inputs], lead, object)
    layer = {
        key("table", *at, 0): (partial(steps.table, setup, slices), key("survey", *at))
        for at, slices in batches.items()
    }
    table = array("table", layer, [surveys], (*lead, (len(names) - 1,)), float)

    source = read_again(tiled, table) if math.prod(setup.shape) > READ_TWICE else tiled
    halos = [tiling.surroundings(index, setup.halo) for index in range(len(tiles))]
    layer = {}
    for at, slices in batches.items():
        for index, place in enumerate(places):
            layer[key("piece", *at, index)] = piece(source, at, index)
            halo = [key("halo", *at, index, k) for k in range(len(halos[index]))]
            for name, (other, window) in zip(halo, halos[index], strict=True):
                layer[name] = (partial(steps.cut, window), key("piece", *at, other))
            second = partial(steps.second_pass, setup, slices)
            layer[key("tile", *at, *place)] = (
                second,
                key("survey", *at),
                key("piece", *at, index),
                halo,
                allowed(at, place),
            )
    done = array("tile", layer, [source, surveys, *inputs], tiled.chunks, object)

    def output(name: str, chunks: Any, dtype: Any) -> da.Array:
        layer = {
            key(name, *at, *place): (partial(_block, name, slices), key("tile", *at, *place))
            for at, slices in batches.items()
            for place in places
        }
        return array(name, layer, [done], chunks, dtype)

    def field(name: str) -> da.Array:
        return _chunked(output(name, tiled.chunks, values.dtype), values.chunks)

    filled = output("filled", (*lead, *((1,) * count for count in tiled.numblocks[-2:])), int).sum(axis=(-2, -1))
    columns = [*(table[..., k] for k in range(table.shape[-1])), filled.astype(float)]
    entries = {name: column.rechunk(values.chunks[:-2]) for name, column in zip(names, columns, strict=True)}
    return field("estimate"), field("standard_error") if setup.settings.standard_error else None, entries
