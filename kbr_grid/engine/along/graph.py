"""The dask graph of the backgrounds: a few tasks for each region of each block of steps.

A long series is read twice: once for its climatology, which is a running sum, and again for the backgrounds. So no
more than a few blocks are in memory at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from kbr_grid.engine.along import tasks
from kbr_grid.engine.along.plan import Plan
from kbr_grid.engine.along.tasks import Inputs
from kbr_grid.engine.rereading import read_again
from kbr_grid.grids.tiles import Tiling
from kbr_grid.methods.series.climatology import Climatology, added
from kbr_grid.methods.series.region import Block, layer_count, summary_of

Key = tuple[Any, ...]


def _mapped(inputs: Inputs, change: Callable[[Any], Any]) -> Inputs:
    values, domain, error = (None if layer is None else change(layer) for layer in inputs[:3])
    return Inputs(values, domain, error, [change(layer) for layer in inputs.covariates])


def _arrays(inputs: Inputs) -> list[da.Array]:
    return [layer for layer in (*inputs[:3], *inputs.covariates) if layer is not None]


def chunked(layer: Any, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """In these chunks, but for the axes that it has length 1 on."""
    own = tuple(sizes if size == sum(sizes) else (1,) for sizes, size in zip(chunks, layer.shape, strict=True))
    return layer.rechunk(own, method="tasks") if isinstance(layer, da.Array) else da.from_array(layer, own)


def _array(name: str, layer: dict[Key, Any], parents: list[Any], chunks: Any, dtype: Any) -> da.Array:
    graph = HighLevelGraph.from_collections(name, layer, parents)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


class _Pieces:
    """The inputs with one chunk for each block of each region."""

    def __init__(self, inputs: Inputs, plan: Plan, lead: tuple[tuple[int, ...], ...]) -> None:
        def of_region(rows: Any, columns: Any, layer: Any) -> da.Array:
            return chunked(tasks.cut(layer, rows, columns), (*lead, (rows.cells.size,), (columns.cells.size,)))

        self.plan = plan
        self.regions = [_mapped(inputs, partial(of_region, *spans)) for spans in plan.regions]
        self.arrays = [layer for region in self.regions for layer in _arrays(region)]

    def keys(self, at: tuple[int, ...], block: int, region: int) -> Inputs:
        def key(layer: da.Array) -> Key:
            return (layer.name, *(i if n > 1 else 0 for i, n in zip((*at, block), layer.numblocks, strict=False)), 0, 0)

        return _mapped(self.regions[region], key)

    def block(self, at: tuple[int, ...], block: int, region: int) -> tuple[Any, ...]:
        """The task that makes a `Block`."""
        keys = self.keys(at, block, region)
        make = partial(tasks.block_of, self.plan.timeline.part(self.plan.blocks[block]))
        return (make, keys.values, keys.sample_error, keys.covariates)


def _summed(robust: bool, so_far: Climatology | None, block: Block) -> Climatology:
    return added(so_far or {}, summary_of(block, robust))


def _nothing(*_: Any) -> np.ndarray:
    return np.zeros(1)


def _climatologies(pieces: _Pieces, others: list[tuple[int, ...]], token: str) -> tuple[da.Array, Callable[..., Key]]:
    """An array that is done when they all are, and the key of each by its slice and its region."""
    plan = pieces.plan
    name = f"kbr-climatology-{token}"
    layer: dict[Key, Any] = {}
    done: Any = None
    for at, block in product(others, range(len(plan.blocks))):
        sums = []
        for region in range(len(plan.regions)):
            sums.append((f"kbr-sums-{token}", *at, region, block))
            before = (f"kbr-sums-{token}", *at, region, block - 1) if block else None
            layer[sums[-1]] = (partial(_summed, plan.settings.robust), before, pieces.block(at, block, region))
        # Gathered block by block, so that dask goes in that order, and can soon drop the chunks that regions share.
        layer[f"kbr-summed-{token}", *at, block] = (_nothing, done, sums)
        done = (f"kbr-summed-{token}", *at, block)
    layer[name, 0] = (_nothing, done)

    def key(at: tuple[int, ...], region: int) -> Key:
        return (f"kbr-sums-{token}", *at, region, len(plan.blocks) - 1)

    return _array(name, layer, pieces.arrays, ((1,),), float), key


def _with_axes(count: int, place: int, array: np.ndarray) -> np.ndarray:
    return np.expand_dims(array, tuple(range(place, place + count)))


def lazily(inputs: Inputs, plan: Plan) -> tuple[Inputs, da.Array, da.Array]:
    """The inputs to go on with, the layers of `Region.backgrounds` along a new first axis, and the verdicts."""
    shape = inputs.values.shape
    lead = (*((1,) * size for size in shape[:-3]), tuple(steps.stop - steps.start for steps in plan.blocks))
    others = list(np.ndindex(shape[:-3]))
    grid = plan.grid
    token = tokenize(inputs, plan.timeline, grid.y, grid.x, repr(grid.space), repr(plan.settings))
    pieces = _Pieces(inputs, plan, lead)
    parents: list[Any] = []
    if plan.has_distant_steps:
        summed, climatology = _climatologies(pieces, others, token)
        parents.append(summed)
        inputs = _mapped(inputs, lambda own: read_again(own, summed) if _is_series(own) else own)
        pieces = _Pieces(inputs, plan, lead)
    parents += pieces.arrays

    def key(step: str, *index: int) -> Key:
        return (f"kbr-{step}-{token}", *index)

    axes: list[Any] = [tasks.axes_of(grid, *spans) for spans in plan.regions]
    if grid.curvilinear:
        axes = [[da.asarray(axis).rechunk(-1) for axis in pair] for pair in axes]
        parents += [axis for pair in axes for axis in pair]
        axes = [[(axis.name, 0, 0) for axis in pair] for pair in axes]

    layer: dict[Key, Any] = {}
    for at, block in product(others, range(len(plan.blocks))):
        window = plan.window(block)
        for region in range(len(plan.regions)):
            index = (*at, block, region)
            layer[key("region", *index)] = (
                partial(tasks.backgrounds, plan.request(block, region), grid.space, window.index(block)),
                [pieces.block(at, near, region) for near in window],
                climatology(at, region) if plan.has_distant_steps else None,
                pieces.keys(at, block, region).domain,
                *axes[region],
            )
            layer[key("layers", *index)] = (itemgetter(0), key("region", *index))
            layer[key("notes", *index)] = (itemgetter(1), key("region", *index))
        notes = [key("notes", *at, block, region) for region in range(len(plan.regions))]
        layer[key("verdict", *at, block, 0)] = (partial(_with_axes, len(at), 0), (tasks.verdict, notes))
    columns = len(tasks.COLUMNS) + len(inputs.covariates)
    table = _array(key("verdict")[0], layer, parents, (*lead, (columns,)), float)

    tiling = Tiling.of(grid, whole=plan.settings.barrier)
    layer = {}
    for tile, place in zip(tiling.tiles, np.ndindex(len(tiling.rows), len(tiling.columns)), strict=True):
        meeting = tasks.meeting(plan.regions, tile)
        blend = partial(tasks.blended, tile, [plan.regions[region] for region in meeting])
        for at, block in product(others, range(len(plan.blocks))):
            parts = [key("layers", *at, block, region) for region in meeting]
            blended = (blend, key("verdict", *at, block, 0), parts)
            layer[key("background", 0, *at, block, *place)] = (partial(_with_axes, len(at), 1), blended)
    chunks = ((layer_count(plan.settings),), *lead, *tiling.chunks)
    return inputs, _array(key("background")[0], layer, [table], chunks, inputs.values.dtype), table


def _is_series(layer: Any) -> bool:
    return isinstance(layer, da.Array) and layer.shape[-3] > 1
