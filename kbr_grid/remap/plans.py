"""Regridding plans, which give the source window and build the operator for any tile of the target."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.sparse import csr_array

from kbr_grid.remap.operator import AroundPole, Band, Separable, Sparse, Weights, Window, compact

Tile = tuple[range, range]
Shape = tuple[int, int]
Made = TypeVar("Made")


class Plan(Protocol):
    shape: Shape
    source_shape: Shape
    largest_tile: int
    shared: Callable[[], Any]  # This builds the object that the recipes of all tiles take as their argument.

    @property
    def identity(self) -> tuple[object, ...]:
        """Everything that the operators depend on."""

    def parts(self, tile: Tile) -> list[Tile]:
        """Split the tile into parts that can each be served by one operator."""

    def window(self, tile: Tile) -> Window:
        """Return the rows and columns of the source that the tile needs."""

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], Any]:
        """Return a picklable function that builds the tile's operator from `shared()`."""


def as_slice(cells: range) -> slice:
    return slice(cells.start, cells.stop)


def whole_tile(plan: Plan) -> Tile:
    return range(plan.shape[0]), range(plan.shape[1])


def ready(built: Made, shared: None = None) -> Made:
    """Return an object that is already built. With `partial`, this serves as that object's recipe."""
    return built


def _digest(all_weights: Iterable[Weights]) -> str:
    digest = hashlib.sha1(usedforsecurity=False)
    for weights in all_weights:
        for matrix in weights[:1] if weights.is_single else weights:
            for array in (np.array(matrix.shape), matrix.indptr, matrix.indices, matrix.data):
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class SeparablePlan:
    """The plan for two grids with 1-D coordinates. The weights along each axis are so few that they are built eagerly.

    The target's rows `poles` take the weights `circle` along x.
    """

    largest_tile = 2**22

    def __init__(self, y: Weights, x: Weights, poles: Iterable[int] = (), circle: Weights | None = None) -> None:
        self.weights = (y, x)
        self.poles = list(poles)
        self.circle = circle
        self.shape: Shape = (y.cover.shape[0], x.cover.shape[0])
        self.source_shape: Shape = (y.cover.shape[1], x.cover.shape[1])
        self.shared: Callable[[], Any] = partial(ready, None)
        self._bands: dict[tuple[int, range], Band] = {}

    @cached_property
    def identity(self) -> tuple[object, ...]:
        return _digest(self.weights), self.poles

    def _band(self, axis: int, cells: range) -> Band:
        if (axis, cells) not in self._bands:
            self._bands[axis, cells] = Band.of(self.weights[axis].each(lambda matrix: matrix[as_slice(cells)]))
        return self._bands[axis, cells]

    def _operator(self, tile: Tile) -> Separable | AroundPole:
        if self.circle is not None and tile[0].start in self.poles:
            return AroundPole(Separable(self._band(0, tile[0]), Band.of(self.circle)), len(tile[1]))
        return Separable(self._band(0, tile[0]), self._band(1, tile[1]))

    def parts(self, tile: Tile) -> list[Tile]:
        rows, columns = tile
        cuts = {rows.start, rows.stop, *(row + side for row in self.poles if row in rows for side in (0, 1))}
        return [(range(*ends), columns) for ends in pairwise(sorted(cuts))]

    def window(self, tile: Tile) -> Window:
        return self._operator(tile).window

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], Any]:
        return partial(ready, self._operator(tile))


class SparsePlan:
    """The plan for precomputed weights between two whole, flattened grids."""

    largest_tile = 2**22

    def __init__(self, weights: Weights, source_shape: Shape, shape: Shape) -> None:
        self.weights = weights
        self.source_shape = source_shape
        self.shape = shape
        self.shared: Callable[[], Any] = partial(ready, None)
        self._windows: dict[Tile, Window] = {}
        self._operators: dict[Tile, Sparse] = {}

    @cached_property
    def identity(self) -> tuple[object, ...]:
        return _digest([self.weights]), self.source_shape, self.shape

    def _rows(self, tile: Tile) -> Weights:
        if tile == whole_tile(self):
            return self.weights
        cells = np.add.outer(np.asarray(tile[0]) * self.shape[1], np.asarray(tile[1])).ravel()
        return self.weights.each(lambda matrix: matrix[cells])

    def parts(self, tile: Tile) -> list[Tile]:
        return [tile]

    def window(self, tile: Tile) -> Window:
        if tile not in self._windows:
            used = np.zeros(self.source_shape, bool)
            weights = self._rows(tile)
            for matrix in weights[:1] if weights.is_single else weights:
                used.ravel()[matrix.indices] = True
            self._windows[tile] = (np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0)))
        return self._windows[tile]

    def _on_window(self, matrix: csr_array, window: Window) -> csr_array:
        size = window[0].size * window[1].size
        if size == matrix.shape[1]:
            return matrix
        row, column = np.divmod(matrix.indices, self.source_shape[1])
        cells = np.searchsorted(window[0], row) * window[1].size + np.searchsorted(window[1], column)
        return compact(csr_array((matrix.data, cells, matrix.indptr), shape=(matrix.shape[0], size)))

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], Any]:
        operators = self._operators
        if tile not in operators:
            # The operators of one tiling of the target are cached for the next variable or file.
            if sum(len(rows) * len(columns) for rows, columns in list(operators)) >= self.shape[0] * self.shape[1]:
                self._operators = operators = {}
            weights = self._rows(tile).each(partial(self._on_window, window=window))
            operators[tile] = Sparse((len(tile[0]), len(tile[1])), window, weights)
        return partial(ready, operators[tile])
