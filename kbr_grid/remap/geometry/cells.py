"""The shapes of a grid's cells: boxes between lines of constant coordinate, or polygons.

On the unit sphere a box between the latitudes φ₁ and φ₂ and the longitudes λ₁ and λ₂ has the area

    (sin φ₂ - sin φ₁) (λ₂ - λ₁) = 2 cos((φ₁ + φ₂) / 2) sin((φ₂ - φ₁) / 2) (λ₂ - λ₁).

The second form keeps its digits for a small box. A polygon's sides are great circles on the sphere, and straight on the
plane.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from kbr_grid.core.space import EARTH_RADIUS_KM, Space

FULL_CIRCLE = 360.0
NO_CORNER = -1


def vectors(y: np.ndarray, x: np.ndarray, sphere: bool) -> np.ndarray:
    """Embed positions along a new last axis, as unit vectors on the sphere and as (x, y, 1) on the plane.

    On both, p lies to the left of the side from a to b if (a × b) · p > 0, so that one set of loops serves both.
    """
    if sphere:
        return Space(sphere=True).embed(np.stack([y, x], axis=-1)) / EARTH_RADIUS_KM
    return np.stack([x, y, np.ones(np.shape(x))], axis=-1).astype(np.float64, copy=False)


def latitude_and_longitude(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert Cartesian points on a sphere of any radius to latitude and longitude in degrees."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def onto_surface(points: np.ndarray, sphere: bool) -> np.ndarray:
    """Project sums of `vectors` back onto the sphere or the plane."""
    scale = np.linalg.norm(points, axis=-1, keepdims=True) if sphere else points[..., 2:]
    return np.divide(points, scale, out=np.full(points.shape, np.nan), where=scale > 0)


@dataclass(frozen=True, eq=False)
class Intervals:
    """The cells along one axis, ascending. `turn` is the length after which a coordinate repeats, or 0."""

    low: np.ndarray
    high: np.ndarray
    turn: float = 0.0
    latitude: bool = False

    @classmethod
    def between(cls, edges: np.ndarray, turn: float = 0.0, latitude: bool = False) -> Intervals:
        return cls(edges[:-1], edges[1:], turn, latitude)

    @property
    def size(self) -> int:
        return int(self.low.size)

    def measure(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Measure the intervals' factor in an area: their length, or for latitude the change in its sine."""
        if not self.latitude:
            return high - low
        return 2 * np.cos(np.radians(low + high) / 2) * np.sin(np.radians(high - low) / 2)


@dataclass(frozen=True, eq=False)
class Boxes:
    """The cells of a grid with 1-D coordinates, counted row by row."""

    y: Intervals
    x: Intervals

    @property
    def sphere(self) -> bool:
        return self.y.latitude

    @property
    def count(self) -> int:
        return self.y.size * self.x.size

    @property
    def x_unit(self) -> float:
        """The factor that converts a measure along x to area units, since longitudes are in degrees."""
        return float(np.radians(1)) if self.sphere else 1.0

    def area_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a column and a row whose product is the cells' areas."""
        y, x = (axis.measure(axis.low, axis.high) for axis in (self.y, self.x))
        return y[:, None], x * self.x_unit


@dataclass(frozen=True, eq=False)
class Rings:
    """Rows of boxes that each have their own longitudes, as on a reduced Gaussian grid.

    `owners[r]` are the numbers of the cells in row r, among `count`.
    """

    rows: tuple[Boxes, ...]
    owners: tuple[np.ndarray, ...]
    count: int
    sphere = True

    def renumbered(self, number: np.ndarray, count: int) -> Rings:
        return Rings(self.rows, tuple(number[owner] for owner in self.owners), count)


@dataclass(frozen=True, eq=False)
class Polygons:
    """Cells that are one polygon each, or several. They may be concave, and run either way round.

    `nodes` are `vectors`. A row of `corners` lists the nodes of one polygon, followed by any `NO_CORNER`. `owner` is
    the cell that each polygon belongs to, among `count`. A cell that owns none has no extent.
    """

    nodes: np.ndarray
    corners: np.ndarray
    owner: np.ndarray
    count: int
    sphere: bool

    @classmethod
    def of(cls, nodes: np.ndarray, corners: np.ndarray, sphere: bool) -> Polygons:
        """Build one polygon for each cell. Corners without a position are dropped, as are cells with fewer than 3."""
        known = (corners >= 0) & np.isfinite(nodes).all(axis=1)[corners]
        owner = np.arange(len(corners))
        if not known.all():
            corners = np.take_along_axis(np.where(known, corners, NO_CORNER), np.argsort(~known, 1, "stable"), 1)
            owner = np.flatnonzero(known.sum(axis=1) >= 3)
        return cls(np.ascontiguousarray(nodes), corners[owner].astype(np.int64), owner, len(corners), sphere)

    @classmethod
    def of_vertices(cls, vertices: np.ndarray, sphere: bool) -> Polygons:
        """Build polygons from (cells, vertices, 3) positions, as CF bounds list them."""
        corners = np.arange(vertices.shape[0] * vertices.shape[1]).reshape(vertices.shape[:2])
        return cls.of(vertices.reshape(-1, 3), corners, sphere)

    @classmethod
    def of_lattice(cls, nodes: np.ndarray, sphere: bool) -> Polygons:
        """Build polygons from the (rows + 1, columns + 1, 3) corners that the cells of a structured grid share."""
        index = np.arange(nodes.shape[0] * nodes.shape[1]).reshape(nodes.shape[:2])
        corners = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1)
        whole = cls.of(nodes.reshape(-1, 3), corners.reshape(-1, 4), sphere)
        return whole.only((whole.corners != NO_CORNER).all(axis=1))

    def only(self, wanted: np.ndarray) -> Polygons:
        """Select the polygons for which the boolean array `wanted` is True."""
        return self if wanted.all() else replace(self, corners=self.corners[wanted], owner=self.owner[wanted])

    def renumbered(self, number: np.ndarray, count: int) -> Polygons:
        return replace(self, owner=number[self.owner], count=count)

    def radii(self, centres: np.ndarray) -> np.ndarray:
        """Measure the straight distance from each cell's centre, given as one of `vectors`, to its farthest corner."""
        polygon_centres = centres[self.owner]
        farthest = np.zeros(len(polygon_centres))
        for column in self.corners.T:
            farthest = np.fmax(
                farthest, np.linalg.norm(self.nodes[column] - polygon_centres, axis=1) * (column != NO_CORNER)
            )
        radii = np.zeros(self.count)
        np.maximum.at(radii, self.owner, farthest)
        return radii


Cells: TypeAlias = Boxes | Rings | Polygons


def boxes_as_polygons(boxes: Boxes) -> Polygons:
    """Convert boxes on a plane to polygons."""
    y_edges, y_index = np.unique([boxes.y.low, boxes.y.high], return_inverse=True)
    x_edges, x_index = np.unique([boxes.x.low, boxes.x.high], return_inverse=True)
    y, x = np.meshgrid(y_edges, x_edges, indexing="ij")
    nodes = vectors(y, x, sphere=False)
    south, north = y_index.reshape(2, -1, 1) * x_edges.size
    west, east = x_index.reshape(2, -1)
    corners = np.stack([south + west, south + east, north + east, north + west], axis=-1)
    return Polygons.of(nodes.reshape(-1, 3), corners.reshape(-1, 4), sphere=False)
