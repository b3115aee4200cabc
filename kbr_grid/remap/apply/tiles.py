"""Run a plan tile by tile: in a loop for NumPy, and as a graph that is linear in the chunks for dask."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from kbr_grid.grids.ordering import is_lazy
from kbr_grid.remap.operator import KINDS, Kind, Weights, Window, compact
from kbr_grid.remap.plans import Plan, SeparablePlan, SparsePlan, Tile, as_slice, whole_tile

Apply = Callable[[Any, np.ndarray], np.ndarray]
Chunks = tuple[tuple[int, ...], ...]

# A tile is halved until its window holds at most two chunks of the source. That budget is clipped to this range of
# cells.
SMALLEST_WINDOW = 2**15
LARGEST_WINDOW = 2**23
# A tile is not halved if the windows of its halves add up to more than this many times its own window.
MAX_WINDOW_OVERLAP = 1.6


def _size(window: Window) -> int:
    return window[0].size * window[1].size


def _halves(tile: Tile, axis: int) -> list[Tile]:
    middle = len(tile[axis]) // 2
    return [(half, tile[1]) if axis == 0 else (tile[0], half) for half in (tile[axis][:middle], tile[axis][middle:])]


def _split(plan: Plan, tile: Tile, window: Window, budget: int) -> Iterator[tuple[Tile, Window]]:
    """Halve a tile until its parts fit the budget, and yield each with its window. Empty windows are skipped."""
    if not _size(window):
        return
    halves = None
    cells = len(tile[0]) * len(tile[1])
    large = _size(window) > budget
    # Around a pole or across a seam, the first few halvings of a tile may not shrink its window, and later ones do.
    if cells > plan.largest_tile or (large and 16 * cells > math.prod(plan.shape) > 16):
        halves = [(half, plan.window(half)) for half in _halves(tile, int(len(tile[1]) > len(tile[0])))]
    elif large and cells > 1:
        ways = [[(half, plan.window(half)) for half in _halves(tile, k)] for k in (0, 1) if len(tile[k]) > 1]
        totals = [sum(_size(part) for _, part in way) for way in ways]
        if min(totals) <= MAX_WINDOW_OVERLAP * _size(window):
            halves = ways[int(np.argmin(totals))]
    if halves is None:
        yield tile, window
    else:
        for half, part in halves:
            yield from _split(plan, half, part, budget)


def _tiles(plan: Plan, block: Tile, budget: int) -> list[tuple[Tile, Window]]:
    return [
        tile_and_window
        for part in plan.parts(block)
        for tile_and_window in _split(plan, part, plan.window(part), budget)
    ]


def _index(cells: np.ndarray) -> slice | np.ndarray:
    return slice(int(cells[0]), int(cells[-1]) + 1) if cells[-1] - cells[0] + 1 == cells.size else cells


def _cut(array: np.ndarray, rows: slice | np.ndarray, columns: slice | np.ndarray) -> np.ndarray:
    if isinstance(rows, slice):
        return array[..., rows, columns]
    return array[..., columns][..., rows, :]


class _CutWindow:
    """A task that cuts a window's part out of a block. A small part is copied, so that the block can be freed."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        self.rows = _index(rows)
        self.columns = _index(columns)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        part = _cut(block, self.rows, self.columns)
        return part.copy() if 2 * part.size < block.size else part


def _on_window(apply: Apply, operator: Any, parts: list[list[np.ndarray]]) -> np.ndarray:
    return apply(operator, parts[0][0] if len(parts) == len(parts[0]) == 1 else np.block(parts))


class _PasteTiles:
    """A task that pastes tiles into their block of the result."""

    def __init__(self, block: Tile, tiles: list[Tile], leading: tuple[int, ...], empty: np.ndarray) -> None:
        self.shape = (*leading, len(block[0]), len(block[1]))
        self.empty = empty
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
        result = np.full(self.shape, self.empty)
        for (rows, columns), part in zip(self.places, parts, strict=True):
            result[..., rows, columns] = part
        return result


def _ranges(chunks: Sequence[int]) -> list[range]:
    return [range(*ends) for ends in pairwise(np.cumsum([0, *chunks]).tolist())]


def _by_block(cells: np.ndarray, chunks: Sequence[int]) -> list[tuple[int, np.ndarray]]:
    """List each chunk that holds some of the cells, with the indices of these cells within the chunk."""
    starts = np.cumsum([0, *chunks])
    owner = np.searchsorted(starts, cells, side="right") - 1
    return [(int(k), cells[owner == k] - starts[k]) for k in np.unique(owner)]


def apply_plan(array: Any, plan: Plan, apply: Apply, empty: object, chunks: Chunks | None = None) -> Any:
    """Regrid a tidy (..., ny, nx) array by calling `apply(operator, window)` for every tile. The dtype is kept.

    A lazy array needs the target's `chunks` along y and x. Cells that no tile reaches are `empty`.
    """
    blank = np.array(empty, array.dtype)
    if is_lazy(array) and chunks is not None:
        return _build_graph(array, plan, apply, blank, chunks)
    result = np.full((*array.shape[:-2], *plan.shape), blank)
    shared = plan.shared()
    for tile, window in _tiles(plan, whole_tile(plan), LARGEST_WINDOW):
        operator = plan.recipe(tile, window)(shared)
        result[..., as_slice(tile[0]), as_slice(tile[1])] = apply(operator, _cut(array, *map(_index, window)))
    return result


def touches(plan: Plan) -> bool:
    """Tell whether any part of the target may overlap the source."""
    return any(_size(plan.window(part)) for part in plan.parts(whole_tile(plan)))


def reaches_all(plan: Plan) -> bool:
    """Tell whether every target cell has weights. The answer is False for a plan that builds its weights lazily."""
    if isinstance(plan, SeparablePlan):
        return all(np.diff(along.cover.indptr).all() for along in plan.weights)
    return isinstance(plan, SparsePlan) and bool(np.diff(plan.weights.cover.indptr).all())


def whole_weights(plan: Plan, kinds: Sequence[Kind] = KINDS) -> Weights:
    """Assemble a plan's weights between the two whole, flattened grids. A single requested kind is used for all."""
    if isinstance(plan, SparsePlan):
        return plan.weights if len(kinds) > 1 else Weights.single(getattr(plan.weights, kinds[0]))
    if isinstance(plan, SeparablePlan) and all(along.is_single for along in plan.weights):
        kinds = kinds[:1]
    source_cells = math.prod(plan.source_shape)
    shared = plan.shared()
    # The first row is empty, and stands for every cell that no tile reaches.
    blocks = {kind: [csr_array((1, source_cells))] for kind in kinds}
    row_of_cell = np.zeros(plan.shape, np.int64)
    row_count = 1
    for tile, window in _tiles(plan, whole_tile(plan), LARGEST_WINDOW):
        operator = plan.recipe(tile, window)(shared)
        cells = np.add.outer(window[0].astype(np.int64) * plan.source_shape[1], window[1]).ravel()
        for kind in kinds:
            tile_matrix = operator.matrix(kind)
            blocks[kind].append(
                csr_array(
                    (tile_matrix.data, cells[tile_matrix.indices], tile_matrix.indptr),
                    (tile_matrix.shape[0], source_cells),
                )
            )
        place = row_of_cell[as_slice(tile[0]), as_slice(tile[1])]
        place[...] = row_count + np.arange(place.size).reshape(place.shape)
        row_count += place.size
    matrices = [compact(vstack(blocks.pop(kind), format="csr")[row_of_cell.ravel()]) for kind in kinds]
    return Weights(*matrices) if len(kinds) > 1 else Weights.single(matrices[0])


def _build_graph(array: Any, plan: Plan, apply: Apply, empty: np.ndarray, chunks: Chunks) -> Any:
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    budget = int(np.clip(2 * array.chunksize[-2] * array.chunksize[-1], SMALLEST_WINDOW, LARGEST_WINDOW))
    # The operators' keys do not depend on the data, so all slices and variables on this grid share them.
    grids = tokenize(type(plan).__name__, plan.identity, chunks, budget)
    token = tokenize(array.name, grids, apply, empty)
    name = f"regrid-{token}"
    shared = f"regrid_source-{grids}"
    # Precomputed weights enter the graph as data. If they were tasks, dask would run them last and keep the whole
    # source in memory until then.
    is_precomputed = isinstance(plan, SeparablePlan | SparsePlan)
    graph: dict[Any, Any] = {} if is_precomputed else {shared: (plan.shared,)}
    for (i, rows), (j, columns) in product(*(enumerate(_ranges(along)) for along in chunks)):
        tiles = _tiles(plan, (rows, columns), budget)
        cutters = []
        for k, (tile, window) in enumerate(tiles):
            recipe = plan.recipe(tile, window)
            graph[f"regrid_weights-{grids}", i, j, k] = recipe(None) if is_precomputed else (recipe, shared)
            above = _by_block(window[0], array.chunks[-2])
            beside = _by_block(window[1], array.chunks[-1])
            cutters.append([[(p, q, _CutWindow(down, across)) for q, across in beside] for p, down in above])
        for lead in np.ndindex(array.numblocks[:-2]):
            parts = []
            for k, cutter_rows in enumerate(cutters):
                keys = [[(f"regrid_piece-{token}", *lead, i, j, k, p, q) for p, q, _ in row] for row in cutter_rows]
                for key, (p, q, cutter) in zip(_flatten(keys), _flatten(cutter_rows), strict=True):
                    graph[key] = (cutter, (array.name, *lead, p, q))
                parts.append((f"regrid_tile-{token}", *lead, i, j, k))
                graph[parts[-1]] = (partial(_on_window, apply), (f"regrid_weights-{grids}", i, j, k), keys)
            leading = tuple(along[index] for along, index in zip(array.chunks, lead, strict=False))
            graph[name, *lead, i, j] = (
                _PasteTiles((rows, columns), [tile for tile, _ in tiles], leading, empty),
                parts,
            )
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[array])
    return da.Array(layers, name, (*array.chunks[:-2], *chunks), meta=np.empty((0,) * array.ndim, array.dtype))


def _flatten(rows: list[list[Any]]) -> list[Any]:
    return [item for row in rows for item in row]
