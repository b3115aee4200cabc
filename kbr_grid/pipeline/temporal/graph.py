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

from kbr_grid.grids.ordering import is_lazy
from kbr_grid.methods.temporal.climatology import added
from kbr_grid.methods.temporal.region import layer_count
from kbr_grid.pipeline.rereading import read_again
from kbr_grid.pipeline.temporal import tasks
from kbr_grid.pipeline.temporal.plan import Plan
from kbr_grid.pipeline.temporal.tasks import Inputs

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


def _array(name: str, layer: dict[Any, Any], parents: list[Any], chunks: Any, dtype: Any) -> da.Array:
    graph = HighLevelGraph.from_collections(name, layer, parents)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


class _Pieces:
    """The inputs with one chunk for each block of each tile, and the tasks that gather a region from them."""

    def __init__(self, inputs: Inputs, plan: Plan, lead: tuple[tuple[int, ...], ...]) -> None:
        self.plan = plan
        self.inputs = _mapped(inputs, partial(chunked, chunks=(*lead, *plan.tiling.chunks)))
        self.arrays = _arrays(self.inputs)

    def of(self, layer: da.Array | None, at: tuple[int, ...], block: int, region: int) -> Any:
        if layer is None:
            return None
        index = [i if count > 1 else 0 for i, count in zip((*at, block), layer.numblocks, strict=False)]
        places, tiles = zip(*self.plan.tiles_met[region].items(), strict=True)
        gather = partial(tasks.gathered, self.plan.regions[region], tiles)
        return (gather, [(layer.name, *index, *place) for place in places])

    def block(self, at: tuple[int, ...], block: int, region: int) -> tuple[Any, ...]:
        """The task that makes a `Block`."""
        own = _mapped(self.inputs, partial(self.of, at=at, block=block, region=region))
        make = partial(tasks.block_of, self.plan.timeline.part(self.plan.blocks[block]))
        return (make, own.values, own.sample_error, own.covariates)


def _nothing(*_: Any) -> np.ndarray:
    return np.zeros(1)


def _climatologies(
    inputs: Inputs, plan: Plan, lead: tuple[tuple[int, ...], ...], token: str
) -> tuple[da.Array, Callable[..., Key]]:
    """An array whose graph holds them all, and the key of each by its slice and its region.

    They are summed from a copy of the inputs' tasks. The originals would stay in memory until the backgrounds.
    """
    start = da.zeros(1, name=f"kbr-start-{token}")
    needed = Inputs(inputs.values, inputs.barrier(plan.settings), inputs.sample_error, ())
    pieces = _Pieces(_mapped(needed, lambda own: read_again(own, start) if is_lazy(own) else own), plan, lead)
    blocks, regions = range(len(plan.blocks)), range(len(plan.regions))

    def key(step: str, *index: int) -> Key:
        return (f"kbr-{step}-{token}", *index)

    layer: dict[Key, Any] = {}
    for at in np.ndindex(inputs.values.shape[:-3]):
        for block, region in product(blocks, regions):
            walls = pieces.of(pieces.inputs.domain, at, block, region)
            own = key("block_sums", *at, block, region)
            layer[own] = (partial(tasks.summary, plan.settings.robust), pieces.block(at, block, region), walls)
            layer[key("sums", *at, block, region)] = (added, key("sums", *at, block - 1, region) if block else {}, own)
        # Gathered block by block, so that dask goes in that order, and can soon drop the chunks that regions share.
        for block in blocks:
            sums = [key("sums", *at, block, region) for region in regions]
            layer[key("summed", *at, block)] = (_nothing, key("summed", *at, block - 1) if block else None, sums)
        for region in regions:
            whole = [key("sums", *at, blocks[-1], region), key("summed", *at, blocks[-1])]
            layer[key("climatology", *at, region)] = (itemgetter(0), whole)
    layer[key("climatologies", 0)] = (_nothing,)
    return _array(key("climatologies")[0], layer, pieces.arrays, ((1,),), float), partial(key, "climatology")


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
    parents: list[Any] = list(pieces.arrays)
    if plan.has_distant_steps:
        summed, climatology = _climatologies(inputs, plan, lead, token)
        parents.append(summed)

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
                climatology(*at, region) if plan.has_distant_steps else None,
                pieces.of(pieces.inputs.domain, at, block, region),
                pieces.of(pieces.inputs.barrier(plan.settings), at, block, region),
                *axes[region],
            )
            layer[key("layers", *index)] = (itemgetter(0), key("region", *index))
            layer[key("notes", *index)] = (itemgetter(1), key("region", *index))
        notes = [key("notes", *at, block, region) for region in range(len(plan.regions))]
        layer[key("verdict", *at, block, 0)] = (partial(_with_axes, len(at), 0), (tasks.verdict, notes))
    columns = len(tasks.COLUMNS) + len(inputs.covariates)
    table = _array(key("verdict")[0], layer, parents, (*lead, (columns,)), float)

    tiling = plan.tiling
    layer = {}
    for tile, place in zip(tiling.tiles, np.ndindex(len(tiling.rows), len(tiling.columns)), strict=True):
        meeting = [region for region, met in enumerate(plan.tiles_met) if place in met]
        blend = partial(tasks.blended, plan.settings.barrier, tile, [plan.regions[region] for region in meeting])
        for at, block in product(others, range(len(plan.blocks))):
            parts = [key("layers", *at, block, region) for region in meeting]
            blended = (blend, key("verdict", *at, block, 0), parts)
            layer[key("background", 0, *at, block, *place)] = (partial(_with_axes, len(at), 1), blended)
    chunks = ((layer_count(plan.settings),), *lead, *tiling.chunks)
    return pieces.inputs, _array(key("background")[0], layer, [table], chunks, inputs.values.dtype), table
