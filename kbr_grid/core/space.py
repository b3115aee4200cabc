"""The surface that points lie on, and so the distances between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Space:
    """A plane, periodic or not, or the sphere.

    Points are rows of (y, x). On the sphere they are (latitude, longitude) in degrees, and distances are in km.
    `period` is the length after which y and x repeat on a plane, or 0 for an axis that does not. The default
    also stands for flat space in any number of dimensions.
    """

    sphere: bool = False
    period: tuple[float, float] = (0.0, 0.0)

    def embed(self, points: np.ndarray) -> np.ndarray:
        """Return Cartesian positions: (n, 3) in km on the sphere, and else the points themselves."""
        points = np.asarray(points, dtype=np.float64)
        if not self.sphere:
            return points
        lat, lon = np.radians(points[..., 0]), np.radians(points[..., 1])
        ring = np.where(np.abs(points[..., 0]) >= 90, 0.0, np.cos(lat))
        return EARTH_RADIUS_KM * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], axis=-1)

    def chord(self, distance: float) -> float:
        """Return the straight line between embedded points that lie `distance` apart."""
        if not self.sphere:
            return distance
        return float(2 * EARTH_RADIUS_KM * np.sin(min(distance / (2 * EARTH_RADIUS_KM), np.pi / 2)))

    def arc(self, chord: np.ndarray) -> np.ndarray:
        """Return the distance along the surface between points that lie `chord` apart in a straight line."""
        if not self.sphere:
            return chord
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1.0))


FLAT = Space()
