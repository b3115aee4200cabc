"""The triangulations that we are compared with, given the same true distances as we have."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.grids.grid import Grid

RIVALS = ("delaunay", "clough-tocher")

# Cosines of angles from a map's centre: how far one map serves, and how far a hemisphere's map takes samples.
_ONE_MAP = np.cos(np.radians(100))
_HEMISPHERE = np.cos(np.radians(120))


def _stereographic(units: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Project stereographically. That keeps circles, so the Delaunay triangles are those of the sphere itself."""
    east = np.cross([0.0, 0.0, 1.0], centre) if abs(centre[2]) < 0.999 else np.cross([0.0, 1.0, 0.0], centre)
    east /= np.linalg.norm(east)
    return units @ np.stack([np.cross(centre, east), east], axis=1) * (2 / (1 + units @ centre))[:, None]


def _sphere_maps(points: np.ndarray, queries: np.ndarray, space: Space) -> Iterator[tuple[np.ndarray, ...]]:
    ours, theirs = space.embed(points) / EARTH_RADIUS_KM, space.embed(queries) / EARTH_RADIUS_KM
    centre = ours.sum(axis=0) + theirs.sum(axis=0)
    centre /= np.linalg.norm(centre) or 1.0
    if centre.any() and min((ours @ centre).min(), (theirs @ centre).min()) > _ONE_MAP:
        yield np.arange(len(ours)), _stereographic(ours, centre), np.arange(len(theirs)), _stereographic(theirs, centre)
        return
    for sign in (1.0, -1.0):
        pole = np.array([0.0, 0.0, sign])
        used, asked = np.flatnonzero(ours @ pole > _HEMISPHERE), np.flatnonzero((theirs[:, 2] >= 0) == (sign > 0))
        yield used, _stereographic(ours[used], pole), asked, _stereographic(theirs[asked], pole)


def _plane_maps(points: np.ndarray, queries: np.ndarray, space: Space) -> Iterator[tuple[np.ndarray, ...]]:
    """Return a single map of a plane. Along a periodic axis, a quarter of the box is repeated beyond each end."""
    used, corner = np.arange(len(points)), np.minimum(points.min(axis=0), queries.min(axis=0))
    points = points - corner
    for axis, period in enumerate(space.period):
        if period:
            step = period * np.eye(2)[axis]
            low, high = points[:, axis] < period / 4, points[:, axis] > 3 * period / 4
            points = np.concatenate([points, points[low] + step, points[high] - step])
            used = np.concatenate([used, used[low], used[high]])
    yield used, points, np.arange(len(queries)), queries - corner


def interpolate(method: str, points: np.ndarray, values: np.ndarray, queries: np.ndarray, space: Space) -> np.ndarray:
    """Evaluate SciPy's linear ("delaunay") or cubic ("clough-tocher") interpolant, which is NaN outside the hull."""
    from scipy.interpolate import CloughTocher2DInterpolator, LinearNDInterpolator
    from scipy.spatial import QhullError

    interpolator = {"delaunay": LinearNDInterpolator, "clough-tocher": CloughTocher2DInterpolator}[method]
    estimate = np.full(len(queries), np.nan)
    if not len(points) or not len(queries):
        return estimate
    for used, mapped, asked, mapped_queries in (_sphere_maps if space.sphere else _plane_maps)(points, queries, space):
        if len(used) < 3 or not len(asked):
            continue
        try:
            estimate[asked] = interpolator(mapped, values[used].astype(np.float64))(mapped_queries)
        except QhullError:  # samples on one line have no triangle
            continue
    return estimate


def fill_by_triangulation(method: str, values: np.ndarray, grid: Grid, wanted: np.ndarray | None = None) -> np.ndarray:
    """Fill the `wanted` gaps of a slice (by default all) by triangulation, wherever they lie inside the samples'
    hull.
    """
    points = grid.points()
    placed, seen = np.isfinite(points).all(axis=-1), ~np.isnan(values)
    gaps = placed & ~seen if wanted is None else placed & ~seen & wanted
    result = values.copy()
    result[gaps] = interpolate(method, points[seen & placed], values[seen & placed], points[gaps], grid.space)
    return result
