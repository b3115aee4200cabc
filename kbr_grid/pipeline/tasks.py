"""A lazy field in tiles and batches of slices, and the dask tasks that read them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from kbr_grid.grids.tiles import Tiling
from kbr_grid.pipeline import steps
from kbr_grid.pipeline.setup import Setup

Index = tuple[int, ...]
Task = tuple[Any, ...]


def _batches(chunks: tuple[tuple[int, ...], ...], most: int) -> list[tuple[int, ...]]:
    """The user's chunks along the slice axes, split so that no block has more than `most` slices."""
    result: list[tuple[int, ...]] = []
    for sizes in reversed(chunks):
        counts = [-(-size // most) for size in sizes]
        split = tuple((size + k) // count for size, count in zip(sizes, counts, strict=True) for k in range(count))
        result.insert(0, split)
        most = max(1, most // max(split))
    return result


def chunked(array: Any, chunks: Any) -> da.Array:
    return array.rechunk(chunks, method="tasks") if isinstance(array, da.Array) else da.from_array(array, chunks)


def _block(layer: da.Array, at: Index, place: Index) -> Task:
    return (layer.name, *(i if n > 1 else 0 for i, n in zip(at, layer.shape, strict=False)), *place)


class Tasks:
    """`at` is a batch's index along the slice axes, and `place` a tile's along the rows and columns."""

    def __init__(
        self, values: da.Array, domain: Any, known: Sequence[Any], tiling: Tiling, setup: Setup, batch: int, label: str
    ) -> None:
        self.setup = setup
        self.grid = grid = tiling.grid
        self.tiles = tiling.tiles
        self.lead = _batches(values.chunks[:-2], batch)
        self.tiled = chunked(values, (*self.lead, *tiling.chunks))
        self.places = list(np.ndindex(*self.tiled.numblocks[-2:]))
        self.batches = {
            at: tuple(sizes[i] for sizes, i in zip(self.lead, at, strict=True))
            for at in np.ndindex(*self.tiled.numblocks[:-2])
        }
        self._axes = [chunked(axis, tiling.chunks) for axis in (grid.y, grid.x)] if grid.curvilinear else []
        self._domain = None if domain is None else self._spread(domain)
        self._known = [self._spread(layer) for layer in known]
        self.inputs = [*self._axes, *([] if self._domain is None else [self._domain]), *self._known]
        """All the arrays that the tasks read beside the values."""
        self._token = tokenize(self.tiled, self.inputs, None if self._axes else (grid.y, grid.x), repr(setup), label)

    def _spread(self, layer: Any) -> da.Array:
        """In the blocks of `tiled`, but for the slice axes that it does not have."""
        shape = (1,) * (self.tiled.ndim - max(np.ndim(layer), 2)) + np.shape(layer)[:-2] + self.setup.shape
        whole = (da if isinstance(layer, da.Array) else np).broadcast_to(layer, shape)
        return chunked(whole, tuple(c if n > 1 else (1,) for c, n in zip(self.tiled.chunks, shape, strict=True)))

    def key(self, step: str, *index: Any) -> Task:
        return (f"kbr-{step}-{self._token}", *index)

    def allowed(self, at: Index, place: Index) -> Task | None:
        """A tile of the domain."""
        return None if self._domain is None else _block(self._domain, at, place)

    def piece(self, source: da.Array, at: Index, index: int) -> Task:
        """The `Piece` of one tile, with the values of `source`."""
        place = self.places[index]
        make = partial(steps.piece, self.setup, self.tiles[index])
        blocks = (_block(source, at, place), [_block(layer, at, place) for layer in self._known])
        if self._axes:
            return (make, *blocks, *((axis.name, *place) for axis in self._axes))
        part = self.grid.window(*self.tiles[index])
        return (partial(make, y=part.y, x=part.x), *blocks)

    def array(self, step: str, layer: dict[Any, Any], parents: list[Any], chunks: Any, dtype: Any) -> da.Array:
        """The array whose blocks are a layer's tasks of this step."""
        name = self.key(step)[0]
        graph = HighLevelGraph.from_collections(name, layer, parents)
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
