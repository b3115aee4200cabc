"""The plane on which a patch's co-kriging system is solved.

On the sphere it is the stereographic projection about the patch's centre, which is conformal, and so keeps rotational
and divergent flow apart (Snyder, Map Projections, 1987, ch. 21). For a position (x, y, z) and a direction (e, n, u) on
the centre's eastward, northward and upward axes:

    t = (x, y) / (R + z)        offset = 2 R t        direction = (e, n) - u t
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core.jit import jit
from kbr_grid.core.space import EARTH_RADIUS_KM, Space


@jit
def _project_sphere(
    centres: np.ndarray, starts: np.ndarray, positions: np.ndarray, directions: np.ndarray, out: np.ndarray
) -> None:
    for patch in range(len(centres)):
        longitude = np.arctan2(centres[patch, 1], centres[patch, 0])
        latitude = np.arctan2(centres[patch, 2], np.hypot(centres[patch, 0], centres[patch, 1]))
        cos_lon, sin_lon, cos_lat, sin_lat = np.cos(longitude), np.sin(longitude), np.cos(latitude), np.sin(latitude)
        for i in range(starts[patch], starts[patch + 1]):
            x, y, z = positions[i, 0], positions[i, 1], positions[i, 2]
            outward = x * cos_lon + y * sin_lon
            factor = 1 / max(EARTH_RADIUS_KM + outward * cos_lat + z * sin_lat, 1e-6)
            t_x, t_y = (y * cos_lon - x * sin_lon) * factor, (z * cos_lat - outward * sin_lat) * factor
            out[0, 0, i], out[0, 1, i] = 2 * EARTH_RADIUS_KM * t_x, 2 * EARTH_RADIUS_KM * t_y
            for k in range(directions.shape[1]):
                x, y, z = directions[i, k, 0], directions[i, k, 1], directions[i, k, 2]
                outward = x * cos_lon + y * sin_lon
                up = outward * cos_lat + z * sin_lat
                out[k + 1, 0, i] = y * cos_lon - x * sin_lon - up * t_x
                out[k + 1, 1, i] = z * cos_lat - outward * sin_lat - up * t_y


def project(
    centres: np.ndarray, starts: np.ndarray, positions: np.ndarray, directions: np.ndarray, space: Space
) -> tuple[np.ndarray, np.ndarray]:
    """Project (n, 3) positions and their (n, k, 3) directions. Return (2, n) offsets and (k, 2, n) directions.

    The points from `starts[p]` up to `starts[p + 1]` belong to the patch with the centre `centres[p]`.
    """
    out = np.empty((1 + directions.shape[1], 2, len(positions)))
    if space.sphere:
        _project_sphere(centres, starts, positions, directions, out)
        return out[0], out[1:]
    for axis, period in enumerate(space.period[::-1]):
        out[0, axis] = positions[:, axis] - centres[:, axis].repeat(np.diff(starts))
        if period:
            out[0, axis] -= period * np.rint(out[0, axis] / period)
    out[1:] = directions[..., :2].transpose(1, 2, 0)
    return out[0], out[1:]
