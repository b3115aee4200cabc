"""Run a plan tile by tile: in a loop for NumPy, and as a graph that is linear in the chunks for dask."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from kbr_grid.grids.ordering import is_lazy
from kbr_grid.remap.plans import Plan, Tile, Window, as_slice

Apply = Callable[[Any, np.ndarray], np.ndarray]
Chunks = tuple[tuple[int, ...], ...]

# A tile is halved until its window holds no more than two chunks of the source, but within these numbers of cells.
SMALLEST_WINDOW, LARGEST_WINDOW = 2**15, 2**23


def _size(window: Window) -> int:
    return window[0].size * window[1].size


def _halves(tile: Tile, axis: int) -> list[Tile]:
    middle = len(tile[axis]) // 2
    return [(half, tile[1]) if axis == 0 else (tile[0], half) for half in (tile[axis][:middle], tile[axis][middle:])]


def _split(plan: Plan, tile: Tile, window: Window, budget: int) -> Iterator[tuple[Tile, Window]]:
    """Tiles that are small enough, with their windows. Those that touch no source cell are left out."""
    if not _size(window):
        return
    halves, cells = None, len(tile[0]) * len(tile[1])
    large = _size(window) > budget
    # Around a pole or across a seam, the first few halvings of a tile may not shrink its window, and later ones do.
    if cells > plan.largest_tile or (large and 16 * cells > math.prod(plan.shape) > 16):
        halves = [(half, plan.window(half)) for half in _halves(tile, int(len(tile[1]) > len(tile[0])))]
    elif large and cells > 1:
        ways = [[(half, plan.window(half)) for half in _halves(tile, k)] for k in (0, 1) if len(tile[k]) > 1]
        totals = [sum(_size(part) for _, part in way) for way in ways]
        if min(totals) <= 1.6 * _size(window):
            halves = ways[int(np.argmin(totals))]
    if halves is None:
        yield tile, window
    else:
        for half, part in halves:
            yield from _split(plan, half, part, budget)


def _tiles(plan: Plan, block: Tile, budget: int) -> list[tuple[Tile, Window]]:
    return [found for part in plan.parts(block) for found in _split(plan, part, plan.window(part), budget)]


def _index(cells: np.ndarray) -> slice | np.ndarray:
    return slice(int(cells[0]), int(cells[-1]) + 1) if cells[-1] - cells[0] + 1 == cells.size else cells


def _cut(array: np.ndarray, rows: slice | np.ndarray, columns: slice | np.ndarray) -> np.ndarray:
    if isinstance(rows, slice):
        return array[..., rows, columns]
    return array[..., columns][..., rows, :]


class _Piece:
    """Cuts a block's share out of a window. A small share is copied, so that the block itself can be let go."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        self.rows, self.columns = _index(rows), _index(columns)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        piece = _cut(block, self.rows, self.columns)
        return piece.copy() if 2 * piece.size < block.size else piece


def _on_window(apply: Apply, operator: Any, pieces: list[list[np.ndarray]]) -> np.ndarray:
    return apply(operator, pieces[0][0] if len(pieces) == len(pieces[0]) == 1 else np.block(pieces))


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)


class _Paste:
    """Puts tiles into their block of the result."""

    def __init__(self, block: Tile, tiles: list[Tile], leading: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype = (*leading, len(block[0]), len(block[1])), dtype
        self.places = [
            tuple(
                slice(part.start - whole.start, part.stop - whole.start)
                for part, whole in zip(tile, block, strict=True)
            )
            for tile in tiles
        ]

    def __call__(self, parts: list[np.ndarray]) -> np.ndarray:
        if len(parts) == 1 and parts[0].shape == self.shape:
            return parts[0]
        result = _blank(self.shape, self.dtype)
        for (rows, columns), part in zip(self.places, parts, strict=True):
            result[..., rows, columns] = part
        return result


def _ranges(chunks: Sequence[int]) -> list[range]:
    return [range(*ends) for ends in pairwise(np.cumsum([0, *chunks]).tolist())]


def _by_block(cells: np.ndarray, chunks: Sequence[int]) -> list[tuple[int, np.ndarray]]:
    """Each chunk that holds some of the cells, and their indices in it."""
    starts = np.cumsum([0, *chunks])
    owner = np.searchsorted(starts, cells, side="right") - 1
    return [(int(k), cells[owner == k] - starts[k]) for k in np.unique(owner)]


def carry(array: Any, plan: Plan, apply: Apply, chunks: Chunks | None = None) -> Any:
    """`apply(operator, window)` for every tile, from tidy (..., ny, nx) to the target, with the same dtype.

    A lazy array needs the target's `chunks` along y and x. Cells that no tile reaches are NaN, or false.
    """
    if is_lazy(array) and chunks is not None:
        return _graph(array, plan, apply, chunks)
    result, shared = _blank((*array.shape[:-2], *plan.shape), array.dtype), plan.shared()
    for tile, window in _tiles(plan, (range(plan.shape[0]), range(plan.shape[1])), LARGEST_WINDOW):
        operator = plan.recipe(tile, window)(shared)
        result[..., as_slice(tile[0]), as_slice(tile[1])] = apply(operator, _cut(array, *map(_index, window)))
    return result


def _graph(array: Any, plan: Plan, apply: Apply, chunks: Chunks) -> Any:
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    budget = int(np.clip(2 * array.chunksize[-2] * array.chunksize[-1], SMALLEST_WINDOW, LARGEST_WINDOW))
    # The operators' keys do not depend on the data, so all slices and variables on this grid share them.
    grids = tokenize(type(plan).__name__, plan.identity, chunks, budget)
    token = tokenize(array.name, grids, apply)
    name, shared = f"regrid-{token}", f"regrid_source-{grids}"
    graph: dict[Any, Any] = {shared: (plan.shared,)}
    for (i, rows), (j, columns) in product(*(enumerate(_ranges(along)) for along in chunks)):
        tiles = _tiles(plan, (rows, columns), budget)
        pieces = []
        for k, (tile, window) in enumerate(tiles):
            graph[f"regrid_weights-{grids}", i, j, k] = (plan.recipe(tile, window), shared)
            above, beside = _by_block(window[0], array.chunks[-2]), _by_block(window[1], array.chunks[-1])
            pieces.append([[(p, q, _Piece(down, across)) for q, across in beside] for p, down in above])
        for lead in np.ndindex(array.numblocks[:-2]):
            parts = []
            for k, rows_of_pieces in enumerate(pieces):
                keys = [[(f"regrid_piece-{token}", *lead, i, j, k, p, q) for p, q, _ in row] for row in rows_of_pieces]
                for key, (p, q, piece) in zip(_flat(keys), _flat(rows_of_pieces), strict=True):
                    graph[key] = (piece, (array.name, *lead, p, q))
                parts.append((f"regrid_tile-{token}", *lead, i, j, k))
                graph[parts[-1]] = (partial(_on_window, apply), (f"regrid_weights-{grids}", i, j, k), keys)
            leading = tuple(along[index] for along, index in zip(array.chunks, lead, strict=False))
            graph[name, *lead, i, j] = (
                _Paste((rows, columns), [tile for tile, _ in tiles], leading, array.dtype),
                parts,
            )
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[array])
    return da.Array(layers, name, (*array.chunks[:-2], *chunks), meta=np.empty((0,) * array.ndim, array.dtype))


def _flat(rows: list[list[Any]]) -> list[Any]:
    return [item for row in rows for item in row]
