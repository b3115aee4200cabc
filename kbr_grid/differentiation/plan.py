"""Derivatives tile by tile, as a plan that `remap.apply.tiles` runs in a loop or as a dask graph.

Arrays go in and come out as (..., layers, y, x). NaN marks a cell outside the mask, which the stencils avoid. Infinity
marks a gap, which spoils every derivative that would use it.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from kbr_grid.core.vectors import tangent_basis
from kbr_grid.differentiation.stencils import Differences, Surface
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.halo import NO_CELL, Halo
from kbr_grid.grids.poles import pole_rows
from kbr_grid.remap.operator import Window
from kbr_grid.remap.plans import Tile, as_slice, ready


@dataclass(frozen=True, eq=False)
class Metric:
    """Where a grid's cells truly are.

    On the Earth, `grid` holds latitude and longitude, and `radii` are the equatorial and the polar radius in metres.
    On a plane, `radii` is None. With `along_axes`, the x and y derivatives follow the grid's rows and columns, and not
    east and north.
    """

    grid: Grid
    radii: tuple[float, float] | None = None
    along_axes: bool = False


@dataclass(frozen=True, eq=False)
class TileOperator:
    """One tile: the `metric` of its window, and which of the window's cells are the tile and its halo.

    On a pole, `cells` span the whole row, and `columns` are those that the tile holds.
    """

    metric: Metric
    cells: np.ndarray
    shape: tuple[int, int]
    columns: slice | None

    def _surface(self) -> Surface:
        points = self.metric.grid.points().reshape(-1, 2)[self.cells.ravel()]
        points[self.cells.ravel() == NO_CELL] = np.nan
        y, x = points.T
        if self.metric.radii is None:
            east, north = (np.broadcast_to(unit[:, None], (2, y.size)) for unit in np.eye(2))
            periods = self.metric.grid.space.period[::-1]
            return Surface(self.cells.shape, np.stack([x, y]), east, north, periods, False)
        east, north = (np.ascontiguousarray(unit.T) for unit in tangent_basis(y, x))
        up = np.cross(east, north, axis=0)
        stretched = np.square(self.metric.radii)[[0, 0, 1], None] * up
        places = stretched / np.sqrt((stretched * up).sum(axis=0))
        return Surface(self.cells.shape, places, east, north, (), self.columns is not None)

    def slices(self, windows: np.ndarray) -> Iterator[tuple[tuple[int, ...], Differences, np.ndarray]]:
        """Yield each slice's index, its stencils, and its layers as (layers, cells). Like masks share stencils."""
        surface = self._surface()
        placed = np.isfinite(surface.places[0])
        known = None
        for index in np.ndindex(windows.shape[:-3]):
            layers = windows[index].reshape(windows.shape[-3], -1).take(self.cells.ravel(), axis=1).astype(np.float64)
            inside = placed & ~np.isnan(layers).any(axis=0)
            if known is None or not np.array_equal(inside, known):
                known = inside
                differences = Differences(surface, inside)
            yield index, differences, layers

    def shaped(self, layers: np.ndarray) -> np.ndarray:
        """Return flat results in the tile's shape, with NaN wherever any of them is not finite."""
        layers = np.where(np.isfinite(layers).all(axis=0), layers, np.nan)
        return layers[:, self.columns or slice(None)].reshape(-1, *self.shape)


class DifferencePlan:
    """A plan, in the sense of `remap.plans.Plan`, from a grid to itself."""

    largest_tile = 2**16

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.shape = self.source_shape = metric.grid.shape
        self.shared: Callable[[], Any] = partial(ready, None)
        self._halo = Halo.of(metric.grid)
        self._poles = pole_rows(metric.grid)

    @cached_property
    def identity(self) -> tuple[object, ...]:
        grid = self.metric.grid
        return grid.y, grid.x, grid.space.period, self.metric.radii, self.metric.along_axes

    def parts(self, tile: Tile) -> list[Tile]:
        rows, columns = tile
        cuts = {rows.start, rows.stop, *(row + side for row in self._poles if row in rows for side in (0, 1))}
        return [(range(*ends), columns) for ends in pairwise(sorted(cuts))]

    def _with_halo(self, tile: Tile) -> Tile:
        return tile[0], range(self.shape[1]) if tile[0].start in self._poles else tile[1]

    def window(self, tile: Tile) -> Window:
        rows, columns = self._with_halo(tile)
        rims = [(rows[:1], columns), (rows[-1:], columns), (rows, columns[:1]), (rows, columns[-1:])]
        cells = np.concatenate([self._halo.cells_around(*rim).ravel() for rim in rims])
        row, column = np.divmod(cells[cells != NO_CELL], self.shape[1])
        return np.unique(row), np.unique(column)

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], TileOperator]:
        grid = self.metric.grid
        y, x = (
            (grid.y[np.ix_(*window)], grid.x[np.ix_(*window)])
            if grid.curvilinear
            else (grid.y[window[0]], grid.x[window[1]])
        )
        metric = replace(self.metric, grid=Grid(y, x, grid.space))
        columns = as_slice(tile[1]) if tile[0].start in self._poles else None
        return partial(
            _operator, metric, self._halo, self._with_halo(tile), window, columns, (len(tile[0]), len(tile[1]))
        )


def _operator(
    metric: Metric, halo: Halo, tile: Tile, window: Window, columns: slice | None, shape: tuple[int, int], shared: None
) -> TileOperator:
    cells = halo.cells_around(*tile)
    row, column = np.divmod(cells, halo.shape[1])
    in_window = np.searchsorted(window[0], row) * window[1].size + np.searchsorted(window[1], column)
    return TileOperator(metric, np.where(cells == NO_CELL, NO_CELL, in_window), shape, columns)


class GapWarning:
    """Warns at the first gap that any tile of one call meets. For a lazy field, that is when it is computed."""

    def __init__(self, warning: Warning) -> None:
        self._pending = [warning]

    def __dask_tokenize__(self) -> str:
        return "gap warning"

    def check(self, windows: np.ndarray) -> None:
        if self._pending and np.isinf(windows).any():
            pending, self._pending = self._pending, []
            for warning in pending:
                warnings.warn(warning, stacklevel=2)


def scalar_layers(operator: TileOperator, windows: np.ndarray, period: float | None, gaps: GapWarning) -> np.ndarray:
    """Turn three layers, of which the first is a scalar, into its x and y derivatives and its gradient's magnitude."""
    windows = windows[..., :1, :, :]
    gaps.check(windows)
    result = np.empty((*windows.shape[:-3], 3, *operator.shape), windows.dtype)
    with np.errstate(invalid="ignore", divide="ignore"):
        for index, differences, layers in operator.slices(windows):
            gradient = differences.gradient(layers[0], period)
            components = differences.along_axes(gradient) if operator.metric.along_axes else gradient
            result[index] = operator.shaped(np.vstack([components, np.hypot(*gradient)]))
    return result


def vector_layers(operator: TileOperator, windows: np.ndarray, gaps: GapWarning) -> np.ndarray:
    """Turn two layers, the eastward and the northward component, into the vorticity and the divergence."""
    gaps.check(windows)
    result = np.empty((*windows.shape[:-2], *operator.shape), windows.dtype)
    with np.errstate(invalid="ignore", divide="ignore"):
        for index, differences, layers in operator.slices(windows):
            result[index] = operator.shaped(differences.vorticity_and_divergence(*layers))
    return result
