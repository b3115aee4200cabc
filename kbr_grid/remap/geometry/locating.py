"""Finding points on a source grid: their coordinates along its two axes, and the size of its cells there.

On a curvilinear grid with positions P[i, j], the coordinates (v, u) of a point p solve

    Σ_ij w_i(v) w_j(u) P[i, j] = p

by Newton's method from the nearest cell: first with the linear weights of `axis.py`, then with the cubic ones. All
points here are Cartesian, as `Space.embed` gives them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.remap.geometry.axis import Axis, Stencil
from kbr_grid.remap.geometry.cells import latitude_and_longitude
from kbr_grid.remap.geometry.kd_tree import search_tree

# Two steps count as equal if their squared difference is below this fraction of one's squared length, that is, if they
# differ by less than half.
STEP_TOLERANCE = 0.25
# An axis is periodic if this fraction of its last cells lie one step from the first. Land may spoil the others.
MIN_CLOSING_FRACTION = 0.8
# A point is outside the grid if its nearest cell is farther than this many times the sum of that cell's sides.
REACH = 1.25
# The footprint extends this many cells past the outer half cells, so that two edges that meet leave no crack.
EDGE_SLACK = 0.05
NEWTON_STEPS = 12
NEWTON_TOLERANCE = 1e-5  # The tolerance is in cells.


class Located(NamedTuple):
    v: np.ndarray  # This is the coordinate along the source's y axis, and `u` is the one along x.
    u: np.ndarray
    inside: np.ndarray
    regular: np.ndarray  # This is False where the cells around the point are too disordered for a cubic.


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", a, b)


def components(vector: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit `vector` by multiples of a and b in least squares. The result is finite even where a or b vanishes."""
    aa = dot(a, a)
    ab = dot(a, b)
    bb = dot(b, b)
    av = dot(a, vector)
    bv = dot(b, vector)
    ridge = 1e-14 * (aa + bb) + 1e-100
    aa = aa + ridge
    bb = bb + ridge
    determinant = aa * bb - ab * ab
    return (av * bb - bv * ab) / determinant, (bv * aa - av * ab) / determinant


def steps(points: np.ndarray, axis: int) -> np.ndarray:
    """Estimate the vector across each cell of a (rows, columns, D) grid along one axis, or zero without neighbours.

    It is the median by length of the four nearest steps, so that a jump between two scans does not pass for a cell.
    """
    points = np.moveaxis(points, axis, 0)
    size = points.shape[0]
    step = np.pad(np.diff(points, axis=0), ((2, 2), (0, 0), (0, 0)), constant_values=np.nan)
    length = dot(step, step)
    lengths = np.stack([length[k : k + size] for k in range(4)])
    middle = np.maximum(np.isfinite(lengths).sum(axis=0) - 1, 0) // 2
    pick = np.take_along_axis(np.argsort(lengths, axis=0, kind="stable"), middle[None], axis=0)[0]
    median = np.take_along_axis(step, (np.arange(size)[:, None] + pick)[..., None], axis=0)
    central = (step[1 : size + 1] + step[2 : size + 2]) / 2
    agrees = dot(central - median, central - median) < STEP_TOLERANCE * dot(median, median)
    return np.moveaxis(np.nan_to_num(np.where(agrees[..., None], central, median)), 0, axis)


def north_and_east(lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the Cartesian vectors of one degree of latitude and of longitude."""
    lat = np.radians(lat)
    lon = np.radians(lon)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=-1)
    east = np.stack([-np.cos(lat) * np.sin(lon), np.cos(lat) * np.cos(lon), 0 * lat], axis=-1)
    return north * np.radians(EARTH_RADIUS_KM), east * np.radians(EARTH_RADIUS_KM)


def cell_vectors(space: Space, y: np.ndarray, x: np.ndarray, dy: np.ndarray, dx: np.ndarray) -> list[np.ndarray]:
    """Compute the Cartesian vectors across cells at (y, x) that measure dy by dx in their coordinates."""
    along_y, along_x = north_and_east(y, x) if space.sphere else np.eye(2)
    return [along_y * dy[..., None], along_x * dx[..., None]]


@dataclass(frozen=True, eq=False)
class RectilinearLocator:
    """Point location on a source with 1-D coordinates."""

    y: Axis
    x: Axis
    space: Space

    def locate(self, points: np.ndarray, precise: bool = True) -> Located:
        v, u = latitude_and_longitude(points) if self.space.sphere else points.T
        v = self.y.wrap(v)
        u = self.x.wrap(u)
        return Located(v, u, self.y.covers(v) & self.x.covers(u), np.ones(v.size, dtype=bool))

    def cell_vectors(self, v: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        return cell_vectors(self.space, v, u, self.y.spacing(v), self.x.spacing(u))


class CurvilinearLocator:
    """Point location on a source with 2-D positions, whose coordinates are its fractional row and column indices."""

    def __init__(self, y: np.ndarray, x: np.ndarray, space: Space) -> None:
        self.points = space.embed(np.stack([y, x], axis=-1))
        self.points[np.isnan(self.points).any(axis=-1)] = np.nan
        self.steps = [steps(self.points, axis).astype(np.float32) for axis in (0, 1)]
        self.y, self.x = (Axis.of_indices(y.shape[axis], self._closes(axis)) for axis in (0, 1))
        # The many cells of a row on a pole share one place, and so would not say which meridian to start from.
        usable = np.isfinite(self.points[..., 0])
        wide = dot(self.steps[1], self.steps[1]) > 1e-12 * dot(self.steps[0], self.steps[0])
        self.nodes = np.flatnonzero(usable & wide if (usable & wide).any() else usable)
        self.tree = search_tree(self.points.reshape(y.size, -1)[self.nodes])
        # A point farther than this from its nearest cell is outside the grid.
        self.reach = REACH * np.sum([np.sqrt(dot(step, step)) for step in self.steps], axis=0).ravel()
        self.farthest = float(self.reach.max()) * 1.01 + 1e-12

    def _closes(self, axis: int) -> bool:
        """Tell whether an axis is periodic, that is, whether one more step from the last cells leads to the first."""
        if self.points.shape[axis] < 4:
            return False
        step = np.take(self.steps[axis], -1, axis)
        miss = np.take(self.points, 0, axis) - np.take(self.points, -1, axis) - step
        return bool(np.mean(dot(miss, miss) < STEP_TOLERANCE * dot(step, step)) > MIN_CLOSING_FRACTION)

    def cell_vectors(self, v: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        i = self.y.cell(v) % self.y.size
        j = self.x.cell(u) % self.x.size
        return [step[i, j].astype(np.float64) for step in self.steps]

    def locate(self, points: np.ndarray, precise: bool = True) -> Located:
        """Locate points on the grid.

        Without `precise` the cells are taken as bilinear, which suffices for an average.
        """
        distance, tree_index = self.tree.query(points, distance_upper_bound=self.farthest)
        nearest = self.nodes[tree_index % self.nodes.size]
        i, j = np.divmod(nearest, self.x.size)
        a, b = (step[i, j].astype(np.float64) for step in self.steps)
        near = distance <= self.reach[nearest]
        dv, du = components(points - self.points[i, j], a, b)
        v = i + np.clip(dv, -2, 2)
        u = j + np.clip(du, -2, 2)
        # The nearest cell's own frame is the answer where no four cells surround the point, as beside a missing one.
        inside = near & (np.maximum(np.abs(dv), np.abs(du)) <= 1)
        solved = self._solve(points, v, u, np.flatnonzero(near), cubic=False)
        # Where the grid folds back on itself, as between two scans, that frame can be worse than the cell alone.
        rest = np.setdiff1d(np.flatnonzero(inside), solved, assume_unique=True)
        miss = self._bilinear(v[rest], u[rest])[0] - points[rest]
        folded = rest[dot(miss, miss) > distance[rest] ** 2]
        v[folded] = i[folded]
        u[folded] = j[folded]
        inside[solved] = True
        # The cubic must reproduce the point's position, or a linear field on an uneven grid would not be reproduced.
        regular = np.zeros(v.size, dtype=bool)
        regular[self._solve(points, v, u, solved, cubic=True) if precise else solved] = True
        v = self.y.wrap(v)
        u = self.x.wrap(u)
        # Two edges that meet, as along a tripolar grid's fold, must leave no crack between their outer half cells.
        for axis, coordinate in ((self.y, v), (self.x, u)):
            inside &= axis.closed | (np.abs(coordinate - (axis.size - 1) / 2) <= axis.size / 2 + EDGE_SLACK)
        return Located(v, u, inside, regular)

    def _solve(self, points: np.ndarray, v: np.ndarray, u: np.ndarray, todo: np.ndarray, cubic: bool) -> np.ndarray:
        """Refine the coordinates of the points `todo` in place by Newton's method, and return those that converged."""
        solved = [todo[:0]]
        p = v[todo]
        q = u[todo]
        for _ in range(NEWTON_STEPS):
            place, a, b = self._bilinear(p, q)
            if cubic:
                place = self._combine(self.y.cubic(p), self.x.cubic(q))
            dp, dq = components(points[todo] - place, a, b)
            p = p + np.clip(dp, -1, 1)
            q = q + np.clip(dq, -1, 1)
            move = np.maximum(np.abs(dp), np.abs(dq))
            close = np.maximum(np.abs(p - v[todo]), np.abs(q - u[todo])) < (0.5 if cubic else 4)
            done = close & (move < NEWTON_TOLERANCE)
            more = close & (move >= NEWTON_TOLERANCE)
            v[todo[done]] = p[done]
            u[todo[done]] = q[done]
            solved.append(todo[done])
            todo = todo[more]
            p = p[more]
            q = q[more]
            if not todo.size:
                break
        return np.concatenate(solved)

    def _at(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        flat = self.points.reshape(-1, self.points.shape[-1])
        return flat.take(i % self.y.size * self.x.size + j % self.x.size, axis=0)

    def _bilinear(self, v: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Interpolate the position at (v, u) bilinearly, and return it with its two derivatives."""
        i = self.y.below(v)
        j = self.x.below(u)
        s = (v - i)[:, None]
        t = (u - j)[:, None]
        origin = self._at(i, j)
        a = self._at(i + 1, j) - origin
        b = self._at(i, j + 1) - origin
        twist = self._at(i + 1, j + 1) - origin - a - b
        return origin + s * a + t * b + s * t * twist, a + t * twist, b + s * twist

    def _combine(self, rows: Stencil, columns: Stencil) -> np.ndarray:
        corners = self._at(rows[0][:, :, None], columns[0][:, None, :]).reshape(-1, 16, self.points.shape[-1])
        weights = (rows[1][:, :, None] * columns[1][:, None, :]).reshape(-1, 16)
        return np.einsum("nk,nkd->nd", weights, corners)
