"""For any tile of the target: the window of the source that it needs, and how to make its operator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from kbr_grid.core.space import EARTH_RADIUS_KM
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.poles import pole_rows
from kbr_grid.remap.axis import Spans
from kbr_grid.remap.cells import CurvedCells, StraightCells, scattered_operator
from kbr_grid.remap.meeting import Meeting
from kbr_grid.remap.mesh import Lattice, Mesh
from kbr_grid.remap.operator import AroundPole, Band, Separable, Weights, axis_weights
from kbr_grid.remap.reach import Patches, near_samples
from kbr_grid.remap.spans import source_axis, target_spans

Tile = tuple[range, range]
Window = tuple[np.ndarray, np.ndarray]


class Plan(Protocol):
    shape: tuple[int, int]
    identity: tuple[Any, ...]  # Everything that the operators depend on.
    largest_tile: int
    shared: Callable[[], Any]  # Makes what all the tiles' recipes take.

    def parts(self, tile: Tile) -> list[Tile]:
        """The tile, cut where one operator cannot serve."""

    def window(self, tile: Tile) -> Window:
        """The source's rows and columns that the tile needs, ascending."""

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], Any]:
        """A picklable function from `shared()` to the tile's operator."""


def as_slice(cells: range) -> slice:
    return slice(cells.start, cells.stop)


def _identity(meeting: Meeting) -> tuple[Any, ...]:
    source, target = meeting.source, meeting.target
    return source.y, source.x, repr(source.space), target.y, target.x, meeting.source_offsets, meeting.target_offsets


def _ready(operator: Any, shared: None = None) -> Any:
    return operator


def _patches(grid: Grid, tile: Tile, spans: list[Spans] | None = None) -> Patches:
    """The patches of a tile of the target."""
    if spans is None:
        return Patches.of(grid.y, grid.x, grid.space, most=6, reach=0.55, part=tile)
    y, x = (
        np.unique([*along.centre[as_slice(cells)], along.low[as_slice(cells)].min(), along.high[as_slice(cells)].max()])
        for along, cells in zip(spans, tile, strict=True)
    )
    return Patches.of(y, x, grid.space, most=6, reach=0.55)


class SeparablePlan:
    """Both grids have 1-D coordinates. The weights along each axis are so few that they are made at once."""

    largest_tile = 2**22

    def __init__(self, meeting: Meeting) -> None:
        self.shape, self.identity = meeting.target.shape, _identity(meeting)
        self.shared: Callable[[], Any] = partial(_ready, None)
        y, x = (source_axis(meeting.source, k, meeting.source_offsets[k]) for k in (0, 1))
        self.weights = [
            axis_weights(axis, target_spans(meeting.target, k, meeting.target_offsets[k]))
            for k, axis in enumerate((y, x))
        ]
        self.bands: dict[tuple[int, range], Band] = {}
        self.poles: list[int] = []
        if x.closed:
            # A target row that only copies the source's own row on the pole is left as the source has it.
            taps = np.diff(self.weights[0].sharp.indptr)
            self.poles = [row for row in pole_rows(meeting.target) if taps[row] > 1]
            circle = Spans(np.array([(x.start + x.stop) / 2]), np.array([x.start]), np.array([x.stop]))
            self.circle = Band.of(axis_weights(x, circle))

    def _band(self, axis: int, cells: range) -> Band:
        if (axis, cells) not in self.bands:
            self.bands[axis, cells] = Band.of(Weights(*(matrix[as_slice(cells)] for matrix in self.weights[axis])))
        return self.bands[axis, cells]

    def _operator(self, tile: Tile) -> Separable | AroundPole:
        if tile[0].start in self.poles:
            return AroundPole(self._band(0, tile[0]), self.circle, len(tile[1]))
        return Separable(self._band(0, tile[0]), self._band(1, tile[1]))

    def parts(self, tile: Tile) -> list[Tile]:
        rows, columns = tile
        cuts = {rows.start, rows.stop, *(row + side for row in self.poles if row in rows for side in (0, 1))}
        return [(range(*ends), columns) for ends in pairwise(sorted(cuts))]

    def window(self, tile: Tile) -> Window:
        operator = self._operator(tile)
        return operator.y.cells, operator.x.cells

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], Any]:
        return partial(_ready, self._operator(tile))


class ScatteredPlan:
    """One grid or both are curvilinear. Each tile's weights are made when it is computed."""

    largest_tile = 2**17

    def __init__(self, meeting: Meeting) -> None:
        source, self.target = meeting.source, meeting.target
        self.shape, self.identity = self.target.shape, _identity(meeting)
        self.shared: Callable[[], Any] = partial(Mesh, source.y, source.x, source.space)
        self.patches = Patches.of(source.y, source.x, source.space, most=48, reach=1.1)
        if not source.curvilinear:
            axes = [source_axis(source, k, meeting.source_offsets[k]) for k in (0, 1)]
            self.shared = partial(Lattice, axes[0], axes[1], source.space)
            # Bounds may put the footprint's edge farther out than a step.
            beyond = sum(max(axis.nodes[0] - axis.start, axis.stop - axis.nodes[-1]) for axis in axes)
            beyond *= np.radians(EARTH_RADIUS_KM) if source.space.sphere else 1
            self.patches = replace(self.patches, radius=self.patches.radius + beyond)
        self.spans = None
        if not self.target.curvilinear:
            self.spans = [target_spans(self.target, k, meeting.target_offsets[k]) for k in (0, 1)]

    def parts(self, tile: Tile) -> list[Tile]:
        return [tile]

    def window(self, tile: Tile) -> Window:
        return self.patches.window(_patches(self.target, tile, self.spans))

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], Any]:
        cells: StraightCells | CurvedCells
        if self.spans is not None:
            cells = StraightCells(self.spans[0][as_slice(tile[0])], self.spans[1][as_slice(tile[1])], self.target.space)
        else:
            outer = self.target.window(*(slice(max(along.start - 2, 0), along.stop + 2) for along in tile))
            rows, columns = (slice(min(along.start, 2), min(along.start, 2) + len(along)) for along in tile)
            cells = CurvedCells(outer.y, outer.x, (rows, columns), outer.space)
        return partial(scattered_operator, cells=cells, rows=window[0], columns=window[1])


def plan_for(meeting: Meeting) -> Plan:
    curvilinear = meeting.source.curvilinear or meeting.target.curvilinear
    return ScatteredPlan(meeting) if curvilinear else SeparablePlan(meeting)


def _nearness(source: Grid, window: Window, target: Grid, limit: float) -> Callable[[np.ndarray], np.ndarray]:
    rows, columns = (np.ix_(*window),) * 2 if source.curvilinear else window
    return partial(_near, Grid(source.y[rows], source.x[columns], source.space), target, limit)


def _near(source: Grid, target: Grid, limit: float, seen: np.ndarray) -> np.ndarray:
    return near_samples(seen, source.points(), target.points(), source.space, limit)


class NearnessPlan:
    """Its operators say which targets lie within `limit` of the cells that are true in a window."""

    largest_tile = 2**20

    def __init__(self, meeting: Meeting, limit: float) -> None:
        source, self.target, self.limit = meeting.source, meeting.target, limit
        self.shape, self.identity = self.target.shape, (*_identity(meeting), limit)
        self.patches = Patches.of(source.y, source.x, source.space, most=48, reach=0.55)
        self.shared: Callable[[], Any] = partial(_ready, source)

    def parts(self, tile: Tile) -> list[Tile]:
        return [tile]

    def window(self, tile: Tile) -> Window:
        return self.patches.window(_patches(self.target, tile), self.limit, margin=0)

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], Any]:
        return partial(_nearness, window=window, target=self.target.window(*map(as_slice, tile)), limit=self.limit)
