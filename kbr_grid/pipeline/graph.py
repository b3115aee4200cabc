"""The dask graph of a fill: a few tasks for each tile of each batch of slices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from operator import add, attrgetter
from typing import Any

import dask.array as da
import numpy as np

from kbr_grid.grids.tiles import Tiling
from kbr_grid.pipeline import gap_count, outliers, report, steps
from kbr_grid.pipeline.rereading import read_again
from kbr_grid.pipeline.setup import Setup
from kbr_grid.pipeline.slice_fit import SliceFit
from kbr_grid.pipeline.tasks import Tasks, chunked
from kbr_grid.pipeline.tile import Filled

READ_TWICE = 40_000_000
"""A slice of more cells than this is read again for each pass, instead of waiting in memory for its survey."""


def _warned_surveys(setup: Setup, label: str, tiles: list[Any], counted: gap_count.GapCount | None) -> list[SliceFit]:
    made = gap_count.surveys(setup, tiles, counted)
    if not all(survey.samples for survey in made):
        report.warn_of_empty(label)
    return made


def _block(name: str, slices: tuple[int, ...], done: Filled) -> np.ndarray:
    array = attrgetter(name)(done)
    return array.reshape(*slices, *(array.shape[1:] or (1, 1)))


def _counted(tasks: Tasks) -> da.Array:
    """The `Census` of each batch of slices."""
    layer: dict[Any, Any] = {}
    for at, slices in tasks.batches.items():
        parts = [tasks.key("count", *at, index) for index in range(len(tasks.tiles))]
        for index, place in enumerate(tasks.places):
            count = partial(gap_count.of_tile, slices)
            layer[parts[index]] = (count, tasks.piece(tasks.tiled, at, index), tasks.allowed(at, place))
        layer[tasks.key("census", *at)] = (gap_count.total, parts)
    return tasks.array("census", layer, [tasks.tiled, *tasks.inputs], tasks.lead, object)


def lazily(
    values: da.Array, domain: Any, known: Sequence[Any], tiling: Tiling, setup: Setup, batch: int, label: str
) -> tuple[Any, Any, Any]:
    """The lazy estimate, standard error and report."""
    tasks = Tasks(values, domain, known, tiling, setup, batch, label)
    tiled, inputs, lead, batches, places = tasks.tiled, tasks.inputs, tasks.lead, tasks.batches, tasks.places
    key, piece, allowed, array = tasks.key, tasks.piece, tasks.allowed, tasks.array
    tiles = tiling.tiles
    names = report.columns(setup.covariates)

    counts = [_counted(tasks)] if gap_count.is_of_use(setup) else []
    is_large = math.prod(setup.shape) > READ_TWICE
    source = read_again(tiled, counts[0]) if counts and is_large else tiled
    layer: dict[Any, Any] = {}
    for at, slices in batches.items():
        counted = key("census", *at) if counts else None
        for index, place in enumerate(places):
            first = partial(gap_count.first_pass, setup, slices)
            layer[key("summary", *at, index)] = (first, piece(source, at, index), allowed(at, place), counted)
        # Gathered row by row, so that dask goes in that order, and can soon drop the chunks that tiles share.
        so_far: Any = []
        for start in range(0, len(tiles), len(tiling.columns)):
            row = [key("summary", *at, start + k) for k in range(len(tiling.columns))]
            layer[key("summaries", *at, start)], so_far = (add, so_far, row), key("summaries", *at, start)
        layer[key("survey", *at)] = (partial(_warned_surveys, setup, label), so_far, counted)
    surveys = array("survey", layer, [source, *counts, *inputs], lead, object)
    layer = {
        key("table", *at, 0): (partial(steps.table, setup, slices), key("survey", *at))
        for at, slices in batches.items()
    }
    table = array("table", layer, [surveys], (*lead, (len(names) - 1,)), float)

    source = read_again(tiled, table) if is_large else tiled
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
        return chunked(output(name, tiled.chunks, values.dtype), values.chunks)

    filled = output("filled", (*lead, *((1,) * count for count in tiled.numblocks[-2:])), int).sum(axis=(-2, -1))
    columns = [*(table[..., k] for k in range(table.shape[-1])), filled.astype(float)]
    entries = {name: column.rechunk(values.chunks[:-2]) for name, column in zip(names, columns, strict=True)}
    return field("estimate"), field("standard_error") if setup.settings.standard_error else None, entries


def outliers_lazily(
    values: da.Array, domain: Any, known: Sequence[Any], tiling: Tiling, setup: Setup, batch: int, label: str
) -> tuple[da.Array, da.Array]:
    """True at the outliers, and the values as they were read for that. Both are in tiles, as the fill wants them."""
    tasks = Tasks(values, domain, known, tiling, setup, batch, label)
    key, source = tasks.key, tasks.tiled
    indices = range(len(tasks.tiles))
    layer: dict[Any, Any] = {}
    for at in tasks.batches:
        others = indices if len(indices) > 1 else ()
        layer |= {key("few", *at, index): (outliers.few_samples, tasks.piece(source, at, index)) for index in others}
        layer[key("sparse", *at)] = (list, [key("few", *at, index) for index in others])
    sparse = tasks.array("sparse", layer, [source, *tasks.inputs], tasks.lead, object)

    if math.prod(setup.shape) > READ_TWICE:
        source = read_again(source, sparse)
    halos = [tiling.surroundings(index, tiling.halo(0.0)) for index in indices]
    layer = {}
    for at, slices in tasks.batches.items():
        for index, place in enumerate(tasks.places):
            layer[key("piece", *at, index)] = tasks.piece(source, at, index)
            halo = [key("halo", *at, index, k) for k in range(len(halos[index]))]
            for name, (other, window) in zip(halo, halos[index], strict=True):
                layer[name] = (partial(steps.cut, window), key("piece", *at, other))
            layer[key("outliers", *at, *place)] = (
                partial(outliers.in_tile, setup, slices),
                key("piece", *at, index),
                halo,
                key("sparse", *at),
                tasks.allowed(at, place),
            )
    flags = tasks.array("outliers", layer, [source, sparse, *tasks.inputs], source.chunks, bool)
    return flags, source
