"""Second-order finite differences on any structured grid, with its true metric.

Cells are points r in Cartesian space: on the Earth's surface in three dimensions, or on a plane. Along each of the
grid's two axes, a cell and two of its neighbours at the signed distances a and b give the derivative of the parabola
through the three:

    D f = w_a (f_a - f) + w_b (f_b - f),    w_a = b / (a (b - a)),    w_b = -a / (b (b - a)).

The neighbours lie on either side where both exist, and else on one side. The same stencil gives the tangent D r, and
the gradient is the horizontal vector with ∇f · D r = D f along both axes. So the axes need not be orthogonal, and no
scale factor is needed (Thompson, Warsi and Mastin, 1985, Numerical Grid Generation, ch. 3 and 4).

A vector V is differenced in Cartesian components, which unlike east and north are smooth at a pole. With the local unit
vectors e and n, the curvature terms of the sphere then come by themselves:

    divergence = e · ∂V/∂e + n · ∂V/∂n,    vorticity = n · ∂V/∂e - e · ∂V/∂n.

A row of cells on a pole has no extent. Its one gradient is fitted by least squares to the derivatives along all the
meridians.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_grid.grids.halo import DEPTH

SMALLEST_SINE = 1e-3
"""Where the sine of the angle between the grid's axes is smaller than this, they give no gradient."""


class Stencil(NamedTuple):
    """For each cell of a tile, its two neighbours along one axis and their weights, both as (2, cells)."""

    neighbours: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Surface:
    """The geometry of a tile and its halo, flattened row by row.

    `places` are Cartesian positions as (components, cells), which are NaN where there is no cell, and `east` and
    `north` are unit vectors in the same form. `periods` gives the length after which each component repeats, or 0.
    With `is_pole`, the tile is one whole row on a pole.
    """

    shape: tuple[int, int]
    places: np.ndarray
    east: np.ndarray
    north: np.ndarray
    periods: tuple[float, ...]
    is_pole: bool

    def offsets(self, cells: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Return the shortest vectors from some cells to others."""
        offsets = self.places.take(cells, axis=1) - self.places.take(origins, axis=1)
        for component, period in zip(offsets, self.periods, strict=False):
            if period:
                component -= period * np.rint(component / period)
        return offsets


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("i...,i...->...", first, second)


def _stencil(surface: Surface, cells: np.ndarray, stride: int, inside: np.ndarray) -> tuple[Stencil, np.ndarray]:
    """Choose the neighbours along one axis among the cells `inside`. Return the stencil and the axis's tangent."""
    has_next, has_previous = inside[cells + stride], inside[cells - stride]
    side = np.where(has_next, 1, -1)
    is_central = has_next & has_previous
    first = cells + side * stride
    second = np.where(is_central, cells - stride, first + side * stride)
    to_first, to_second = surface.offsets(first, cells), surface.offsets(second, cells)
    a = side * np.sqrt(_dot(to_first, to_first))
    b = np.where(is_central, -1, side) * np.sqrt(_dot(to_second, to_second))
    # A channel that is two cells wide leaves one neighbour, and so a difference of the first order.
    has_second = inside[second] & (a != b)
    weights = np.where(has_second, [b / (a * (b - a)), -a / (b * (b - a))], [1 / a, np.zeros_like(a)])
    weights[:, ~(inside[cells] & inside[first])] = np.nan
    tangent = weights[0] * to_first + weights[1] * np.where(has_second, to_second, 0)
    return Stencil(np.stack([first, np.where(has_second, second, first)]), weights), tangent


class Differences:
    """The derivatives on one tile, for one set of cells `inside` the mask. Results are flat over the tile's cells."""

    def __init__(self, surface: Surface, inside: np.ndarray) -> None:
        self.surface = surface
        height, width = surface.shape
        self.cells = np.add.outer(np.arange(DEPTH, height - DEPTH) * width, np.arange(DEPTH, width - DEPTH)).ravel()
        self.east, self.north = surface.east.take(self.cells, axis=1), surface.north.take(self.cells, axis=1)
        self.along_x, self.x_tangent = _stencil(surface, self.cells, 1, inside)
        self.along_y, self.y_tangent = _stencil(surface, self.cells, width, inside)
        xe, xn, ye, yn = (
            _dot(tangent, unit) for tangent in (self.x_tangent, self.y_tangent) for unit in (self.east, self.north)
        )
        determinant = xe * yn - xn * ye
        determinant[np.abs(determinant) < SMALLEST_SINE] = np.nan
        self.inverse = np.array([[yn, -xn], [-ye, xe]]) / determinant

    def _along(self, stencil: Stencil, values: np.ndarray, period: float | None) -> np.ndarray:
        steps = values.take(stencil.neighbours) - values.take(self.cells)
        if period:
            steps -= period * np.rint(steps / period)
        return _dot(stencil.weights, steps)

    def _at_pole(self, along_meridians: np.ndarray) -> np.ndarray:
        """Fit one gradient to the derivatives along the meridians, and return it in each cell's east and north."""
        used = ~np.isnan(self.along_y.weights[0])
        axes = np.stack([self.east[:, 0], self.north[:, 0]])
        directions = (axes @ self.y_tangent[:, used]).T
        if not np.isfinite(along_meridians[used]).all() or used.sum() < 2 or np.linalg.matrix_rank(directions) < 2:
            return np.full((2, used.size), np.nan)
        gradient = np.linalg.lstsq(directions, along_meridians[used])[0] @ axes
        return np.where(used, [gradient @ self.east, gradient @ self.north], np.nan)

    def gradient(self, values: np.ndarray, period: float | None = None) -> np.ndarray:
        """Return the eastward and northward derivatives, as (2, cells). `period` is that of an angle."""
        along_y = self._along(self.along_y, values, period)
        if self.surface.is_pole:
            return self._at_pole(along_y)
        return self.inverse[:, 0] * self._along(self.along_x, values, period) + self.inverse[:, 1] * along_y

    def along_axes(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient into the derivatives along the grid's x and y axes."""
        vector = gradient[0] * self.east + gradient[1] * self.north
        return np.array([_dot(vector, axis) / np.sqrt(_dot(axis, axis)) for axis in (self.x_tangent, self.y_tangent)])

    def vorticity_and_divergence(self, eastward: np.ndarray, northward: np.ndarray) -> np.ndarray:
        """Return the vorticity and the divergence of a vector field, as (2, cells)."""
        vectors = eastward * self.surface.east + northward * self.surface.north
        to_east, to_north = np.stack([self.gradient(component) for component in vectors], axis=1)
        vorticity = _dot(self.north, to_east) - _dot(self.east, to_north)
        return np.array([vorticity, _dot(self.east, to_east) + _dot(self.north, to_north)])
