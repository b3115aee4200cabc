"""Rasterising a grid of any kind to an image with north up and evenly spaced pixels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from kbr_grid.cf.grid.layout import Layout
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.links import closed_axes

MAX_PIXELS = 1500  # An image has at most this many pixels along one side.
CURVILINEAR_PIXELS = 600

Positions = TypeVar("Positions", float, np.ndarray)


@dataclass(frozen=True, eq=False)
class Canvas:
    """The pixels and the extent of a map.

    `cells` holds the flat index of the cell that each pixel shows, or -1. Its first row is the southernmost.
    """

    cells: np.ndarray
    west: float
    east: float
    south: float
    north: float
    sphere: bool

    @property
    def box(self) -> tuple[float, float, float, float]:
        return self.west, self.east, self.south, self.north

    @property
    def stretch(self) -> float:
        """The true length of a unit of y divided by that of a unit of x, in the middle of the map."""
        return 1 / max(np.cos(np.radians((self.south + self.north) / 2)), 0.2) if self.sphere else 1.0

    @property
    def aspect(self) -> float:
        """The map's width over its height."""
        return (self.east - self.west) / (self.north - self.south) / self.stretch

    def image(self, values: np.ndarray, step: int = 1) -> np.ndarray:
        """Convert a tidy 2-D array to float32 pixels, keeping every `step`-th pixel along each side."""
        cells = self.cells[step // 2 :: step, step // 2 :: step] if step < min(self.cells.shape) else self.cells
        pixels = values.take(cells).astype(np.float32, copy=False)
        pixels[cells < 0] = np.nan
        return pixels

    def cell_at(self, x: float, y: float) -> int | None:
        """Return the flat index of the cell under a point, or None if there is none."""
        if not (self.west <= x < self.east and self.south <= y < self.north):
            return None
        row = int((y - self.south) / (self.north - self.south) * self.cells.shape[0])
        cell = int(self.cells[row, int((x - self.west) / (self.east - self.west) * self.cells.shape[1])])
        return cell if cell >= 0 else None

    def place(self, y: Positions, x: Positions) -> tuple[Positions, Positions]:
        """Convert a position on the grid to the map's (x, y)."""
        return (self.west + (x - self.west) % 360 if self.sphere else x), y


def canvas_of(grid: Grid) -> Canvas:
    """Rasterise a grid in its tidy order."""
    if grid.curvilinear:
        return _nearest_cells(grid)
    (rows, south, north), (columns, west, east) = _even_pixels(grid.y), _even_pixels(grid.x)
    return Canvas(rows[:, None] * grid.x.size + columns, west, east, south, north, grid.space.sphere)


def canvas_of_layout(ds: xr.Dataset, layout: Layout) -> Canvas:
    """Rasterise a variable's grid. A global one is drawn from 180°W if its stored longitudes start in the west."""
    grid = layout.grid
    is_global = grid.space.sphere and not grid.curvilinear and closed_axes(grid)[1]
    # Longitudes from 0 may start just below it. The ratio tells the two conventions apart in any unit of angle.
    if not is_global or (stored := ds[layout.positions[1]]).min() > -stored.max() / 2:
        return canvas_of(grid)
    longitudes = (grid.x + 180) % 360 - 180
    order = np.argsort(longitudes)
    canvas = canvas_of(Grid(grid.y, longitudes[order], grid.space))
    rows, columns = np.divmod(canvas.cells, order.size)
    return replace(canvas, cells=rows * order.size + order[columns])


def _unwrap_longitudes(longitudes: np.ndarray) -> np.ndarray:
    """Wrap longitudes to start from -180 or from 0, whichever gives the smaller range."""
    return min((longitudes + 180) % 360 - 180, longitudes % 360, key=lambda wrapped: round(float(np.ptp(wrapped))))


def canvas_around(y: np.ndarray, x: np.ndarray, sphere: bool) -> Canvas:
    """Build an empty canvas whose edges leave a margin around the given points."""
    placed = np.isfinite(y) & np.isfinite(x)
    y, x = (y[placed], x[placed]) if placed.any() else (np.zeros(1), np.zeros(1))
    x = _unwrap_longitudes(x) if sphere else x
    margin = 0.05 * max(np.ptp(x), np.ptp(y)) or 0.5
    east_west = min(margin, (360 - np.ptp(x)) / 2) if sphere else margin
    edges = x.min() - east_west, x.max() + east_west, y.min() - margin, y.max() + margin
    west, east, south, north = map(float, edges)
    return Canvas(np.full((1, 1), -1), west, east, south, north, sphere)


def _centres(low: float, high: float, count: int) -> np.ndarray:
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _even_pixels(centres: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the cell under each pixel of one axis, and the axis's two ends."""
    steps = np.diff(centres) if centres.size > 1 else np.ones(1)
    low, high = float(centres[0] - steps[0] / 2), float(centres[-1] + steps[-1] / 2)
    count = centres.size if np.ptp(steps) < 0.01 * steps.mean() else int(2 * (high - low) / steps.min())
    return np.searchsorted((centres[1:] + centres[:-1]) / 2, _centres(low, high, min(count, MAX_PIXELS))), low, high


def _nearest_cells(grid: Grid) -> Canvas:
    """Rasterise a curvilinear grid, by giving each pixel its nearest cell if that is close enough."""
    points, sphere = grid.points(), grid.space.sphere
    placed = np.flatnonzero(np.isfinite(points).all(axis=-1))
    y, x = points.reshape(-1, 2)[placed].T
    if sphere:
        x = _unwrap_longitudes(x)
    margin = max(np.ptp(x), np.ptp(y)) / max(grid.shape) / 2 or 0.5
    west, east, south, north = x.min() - margin, x.max() + margin, y.min() - margin, y.max() + margin
    count = int(np.clip(2 * max(grid.shape), CURVILINEAR_PIXELS // 2, CURVILINEAR_PIXELS))
    pixels = np.stack(np.meshgrid(_centres(south, north, count), _centres(west, east, count), indexing="ij"), axis=-1)

    embedded = grid.space.embed(points)
    sides = []
    # The shorter of a cell's two steps is used, so that a jump between two swaths is not painted over.
    for axis in (0, 1):
        ahead, behind = np.diff(embedded, axis=axis, append=np.nan), np.diff(embedded, axis=axis, prepend=np.nan)
        sides.append(np.nan_to_num(np.fmin(np.linalg.norm(ahead, axis=-1), np.linalg.norm(behind, axis=-1))))
    reach = 0.6 * np.hypot(*sides).ravel()[placed]
    tree = KDTree(embedded.reshape(-1, embedded.shape[-1])[placed])
    distance, nearest = tree.query(grid.space.embed(pixels), distance_upper_bound=reach.max())
    nearest = np.minimum(nearest, placed.size - 1)
    cells = np.where(distance <= reach[nearest], placed[nearest], -1)
    return Canvas(cells, float(west), float(east), float(south), float(north), sphere)
