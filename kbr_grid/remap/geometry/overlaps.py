"""The areas that the cells of two grids have in common, as a sparse matrix with a row for each target cell.

| Cells | Method |
|---|---|
| Boxes and boxes | The product of the overlaps along each axis |
| Polygons and boxes on the sphere | Line integrals (`line_integrals.py`) |
| Any others | Clipping (`clipping.py`) |

Areas are on the unit sphere, or in the coordinates' units squared.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, kron

from kbr_grid.core.threads import threads
from kbr_grid.remap.geometry.cells import (
    FULL_CIRCLE,
    Boxes,
    Cells,
    Intervals,
    Polygons,
    Rings,
    boxes_as_polygons,
    vectors,
)
from kbr_grid.remap.operator import compact

# An overlap below this fraction of the shorter interval is rounding error, as where 0.1 × 3 meets 0.3.
NEGLIGIBLE = 1e-10
# A point that is up to this fraction of a cell outside an axis still lies on its edge.
ON_EDGE = 1e-5
POLYGONS_PER_TASK = 2**17
OVERLAPS_AT_ONCE = 2**18


class Entries(NamedTuple):
    """Overlaps, each between a cell of the first grid and one of the second. A pair may occur more than once."""

    first: np.ndarray
    second: np.ndarray
    area: np.ndarray

    def swapped(self) -> Entries:
        return Entries(self.second, self.first, self.area)


def _turns(periodic: Intervals, low: float, high: float) -> list[float]:
    """List the shifts by whole periods that bring some of an axis's cells between `low` and `high`."""
    if not periodic.turn:
        return [0.0]
    first = np.ceil((low - periodic.high.max()) / periodic.turn)
    last = np.floor((high - periodic.low.min()) / periodic.turn)
    return (np.arange(first, max(last, first) + 1) * periodic.turn).tolist()


def interval_overlaps(source: Intervals, target: Intervals) -> csr_array:
    """Compute the matrix of overlaps along one axis, in the axis's measure."""
    entries = []
    for shift in _turns(source, target.low.min(), target.high.max()):
        low = target.low - shift
        high = target.high - shift
        first = np.searchsorted(np.maximum.accumulate(source.high), low, side="right")
        count = np.maximum(np.searchsorted(source.low, high) - first, 0)
        row = np.repeat(np.arange(target.size), count)
        cell = np.arange(row.size) + (first - (np.cumsum(count) - count))[row]
        left = np.maximum(low[row], source.low[cell])
        right = np.minimum(high[row], source.high[cell])
        real = right - left > NEGLIGIBLE * np.minimum((high - low)[row], (source.high - source.low)[cell])
        entries.append(Entries(row[real], cell[real], source.measure(left[real], right[real])))
    return _matrix(entries, (target.size, source.size))


def _matrix(entries: list[Entries], shape: tuple[int, int]) -> csr_array:
    index_type = np.int32 if max(shape) < 2**31 else np.int64
    rows = np.concatenate([np.zeros(0, index_type), *(part.first for part in entries)], dtype=index_type)
    cells = np.concatenate([np.zeros(0, index_type), *(part.second for part in entries)], dtype=index_type)
    areas = np.concatenate([np.zeros(0), *(part.area for part in entries)])
    entries.clear()
    return compact(csr_array((areas, (rows, cells)), shape=shape))


def _run(loop: Callable[..., tuple[int, int]], count: int, label: Callable[[Entries], Entries]) -> list[Entries]:
    """Run a compiled loop over `count` polygons in threads, and give it new output buffers whenever it fills them."""

    def task(ends: tuple[int, int]) -> list[Entries]:
        start, stop = ends
        capacity = OVERLAPS_AT_ONCE
        entries = []
        while start < stop:
            out = (np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity))
            reached, filled = loop(start, stop, out)
            entries.append(label(Entries(*(array[:filled].copy() for array in out))))
            capacity *= 2 if reached == start else 1
            start = reached
        return entries

    tasks = list(pairwise([*range(0, count, POLYGONS_PER_TASK), count]))
    with threads(len(tasks)) as each:
        return [part for entries in each(task, tasks) for part in entries]


def _partition(axis: Intervals, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
    """Partition `start` to `stop` at the cells' edges, and return the edges and each interval's cell, or -1."""
    edges = np.unique(np.clip(np.concatenate([[start, stop], axis.low, axis.high]), start, stop))
    middle = (edges[:-1] + edges[1:]) / 2
    cell = np.searchsorted(axis.low, middle) - 1
    return edges, np.where((cell >= 0) & (middle < axis.high[cell]), cell, -1)


def _polygons_on_boxes(polygons: Polygons, boxes: Boxes) -> list[Entries]:
    from kbr_grid.remap.geometry import line_integrals

    parallels, row_of = _partition(boxes.y, -90.0, 90.0)
    meridians, column_of = _partition(boxes.x, boxes.x.low[0], boxes.x.low[0] + FULL_CIRCLE)
    from_poles = np.radians([90 - parallels[::-1], 90 + parallels])
    depths = 2 * np.sin(from_poles / 2) ** 2

    def label(entries: Entries) -> Entries:
        row, column = np.divmod(entries.second, column_of.size)
        real = (row_of[row] >= 0) & (column_of[column] >= 0)
        box = row_of[row] * boxes.x.size + column_of[column]
        return Entries(polygons.owner[entries.first[real]], box[real], entries.area[real])

    loop = partial(line_integrals.overlaps, polygons.nodes, polygons.corners, depths, np.radians(meridians))
    return _run(loop, len(polygons.corners), label)


def _polygons_on_polygons(first: Polygons, second: Polygons) -> list[Entries]:
    from kbr_grid.remap.geometry import clipping
    from kbr_grid.remap.geometry.polygon_index import PolygonIndex

    cutters = PolygonIndex(second)
    loop = partial(clipping.overlaps, PolygonIndex(first).arrays, cutters.arrays, *cutters.tree, first.sphere)

    def label(entries: Entries) -> Entries:
        return Entries(first.owner[entries.first], second.owner[entries.second], entries.area)

    return _run(loop, len(first.corners), label)


def _on_plane(polygons: Polygons, boxes: Boxes) -> Iterator[Entries]:
    """Yield the overlaps of polygons and boxes on a plane. Periodic boxes are repeated as far as the polygons reach."""
    rectangles = boxes_as_polygons(boxes)
    x, y, _ = polygons.nodes.T
    for y_shift in _turns(boxes.y, np.nanmin(y), np.nanmax(y)):
        for x_shift in _turns(boxes.x, np.nanmin(x), np.nanmax(x)):
            shifted = replace(rectangles, nodes=rectangles.nodes + np.array([x_shift, y_shift, 0]))
            yield from _polygons_on_polygons(polygons, shifted)


def _near_latitudes(cells: Cells) -> Callable[[float, float], Cells]:
    """Return a function that drops most cells outside a band of latitudes. The other cells keep their numbers."""
    if isinstance(cells, Boxes):
        return lambda south, north: cells
    if isinstance(cells, Rings):
        low, high = np.array([(row.y.low[0], row.y.high[0]) for row in cells.rows]).T

        def rings(south: float, north: float) -> Cells:
            near = np.flatnonzero((high > south) & (low < north))
            return Rings(tuple(cells.rows[k] for k in near), tuple(cells.owners[k] for k in near), cells.count)

        return rings
    from kbr_grid.remap.geometry.polygon_index import PolygonIndex

    lowest, highest = PolygonIndex(cells).boxes[:, [2, 5]].T.copy()
    return lambda south, north: cells.only((highest > np.sin(np.radians(south))) & (lowest < np.sin(np.radians(north))))


def _entries(first: Cells, second: Cells) -> Iterator[Entries]:
    if isinstance(first, Rings):
        near = _near_latitudes(second)
        for row, owner in zip(first.rows, first.owners, strict=True):
            for part in _entries(row, near(row.y.low[0], row.y.high[0])):
                yield Entries(owner[part.first], part.second, part.area)
    elif isinstance(first, Boxes) and isinstance(second, Boxes):
        along_x = interval_overlaps(second.x, first.x) * first.x_unit
        product = coo_array(kron(interval_overlaps(second.y, first.y), along_x, format="coo"))
        yield Entries(product.row, product.col, product.data)
    elif isinstance(first, Boxes) or isinstance(second, Rings):
        yield from (part.swapped() for part in _entries(second, first))
    elif isinstance(second, Polygons):
        yield from _polygons_on_polygons(first, second)
    else:
        yield from (_polygons_on_boxes if first.sphere else _on_plane)(first, second)


def cell_overlaps(source: Cells, target: Cells) -> csr_array:
    """Compute the area that each target cell has in common with each source cell."""
    return _matrix(list(_entries(target, source)), (target.count, source.count))


def cell_areas(cells: Cells) -> np.ndarray:
    """Compute the area of each cell, which is 0 for a cell that has no extent."""
    if isinstance(cells, Boxes):
        return np.multiply(*cells.area_factors()).ravel()
    if isinstance(cells, Rings):
        areas = np.concatenate([cell_areas(row) for row in cells.rows])
        return np.bincount(np.concatenate(cells.owners), areas, cells.count)
    from kbr_grid.remap.geometry.polygon_index import PolygonIndex

    return PolygonIndex(cells).cell_areas


def _containing_intervals(axis: Intervals, values: np.ndarray) -> np.ndarray:
    """Find the interval that holds each value, or -1 if there is none.

    Both ends of the axis are included, and a shared edge goes to the upper cell.
    """
    slack = ON_EDGE * (axis.high - axis.low)
    if axis.turn:
        values = axis.low[0] - slack[0] + (values - axis.low[0] + slack[0]) % axis.turn
    cell = np.searchsorted(axis.low - slack, values, side="right") - 1
    return np.where((cell >= 0) & (values <= (axis.high + slack)[cell]), cell, -1)


def containing_cells(cells: Cells, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Find the cell that contains each point, or -1 if there is none."""
    if isinstance(cells, Boxes):
        row = _containing_intervals(cells.y, y)
        column = _containing_intervals(cells.x, x)
        return np.where((row >= 0) & (column >= 0), row * cells.x.size + column, -1)
    if isinstance(cells, Rings):
        low, high = np.array([(row.y.low[0], row.y.high[0]) for row in cells.rows]).T
        ring = _containing_intervals(Intervals(low, high), y)
        order = np.argsort(ring, kind="stable")
        containing = np.full(y.size, -1)
        for k, (start, stop) in enumerate(pairwise(np.searchsorted(ring[order], np.arange(low.size + 1)))):
            points = order[start:stop]
            containing[points] = np.append(cells.owners[k], -1)[_containing_intervals(cells.rows[k].x, x[points])]
        return containing
    from kbr_grid.remap.geometry.polygon_index import PolygonIndex

    return PolygonIndex(cells).holders(vectors(y, x, cells.sphere))
