"""Which targets lie within a given distance of a sample."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.remap.geometry.bounding_balls import CELL_RADIUS, SOURCE_BALLS, TILE_BALLS, BoundingBalls, near_samples
from kbr_grid.remap.geometry.pair import GridPair
from kbr_grid.remap.operator import Window
from kbr_grid.remap.plans import Tile, as_slice, ready


def _nearness(source: Grid, window: Window, target: Grid, limit: float) -> Callable[[np.ndarray], np.ndarray]:
    if source.curvilinear:
        part = Grid(source.y[np.ix_(*window)], source.x[np.ix_(*window)], source.space)
    else:
        part = Grid(source.y[window[0]], source.x[window[1]], source.space)
    return partial(_near, part, target, limit)


def _near(source: Grid, target: Grid, limit: float, seen: np.ndarray) -> np.ndarray:
    return near_samples(seen, source.points(), target.points(), source.space, limit)


class NearnessPlan:
    """A plan whose operators flag the targets within `limit` of any cell that is True in a window."""

    largest_tile = 2**20

    def __init__(self, pair: GridPair, limit: float) -> None:
        source = pair.source
        self.target = pair.target
        self.limit = limit
        self.shape = pair.target.shape
        self.source_shape = source.shape
        self.identity = (*pair.identity, limit)
        self.balls = BoundingBalls.of(source.y, source.x, source.space, SOURCE_BALLS, CELL_RADIUS)
        self.shared: Callable[[], Any] = partial(ready, source)

    def parts(self, tile: Tile) -> list[Tile]:
        return [tile]

    def window(self, tile: Tile) -> Window:
        target = self.target
        balls = BoundingBalls.of(target.y, target.x, target.space, TILE_BALLS, CELL_RADIUS, tile)
        return self.balls.window(balls, self.limit, margin=0)

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], Any]:
        return partial(_nearness, window=window, target=self.target.window(*map(as_slice, tile)), limit=self.limit)
