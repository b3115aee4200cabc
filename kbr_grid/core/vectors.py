"""The components of horizontal vectors in different frames. Every function takes NumPy or dask arrays.

At latitude φ and longitude λ, the unit vectors of the local frame in Earth-centred coordinates are

    east = (-sin λ, cos λ, 0),    north = (-sin φ cos λ, -sin φ sin λ, cos φ).

On a pole they are the limits along the meridian λ, which is the convention of gridded winds.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def rotate(u: Any, v: Any, angle: Any) -> tuple[Any, Any]:
    """Turn vectors anticlockwise by `angle` radians, keeping their type. An angle of None leaves them unchanged.

    If (u, v) are components along axes that lie at `angle` to a frame, the result is the components in that frame.
    """
    if angle is None:
        return u, v
    dtype = np.result_type(u.dtype, v.dtype, np.float32)
    cos, sin = np.cos(angle).astype(dtype), np.sin(angle).astype(dtype)
    return u * cos - v * sin, u * sin + v * cos


def tangent_basis(lat: Any, lon: Any) -> tuple[Any, Any]:
    """Compute the eastward and northward unit vectors at positions in degrees, each with shape (..., 3)."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=-1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=-1)
    return east, north


def rotate_errors(u: Any, v: Any, angle: Any) -> tuple[Any, Any]:
    """Compute the standard errors of rotated components from those of u and v, taken as independent."""
    if angle is None:
        return u, v
    dtype = np.result_type(u.dtype, v.dtype, np.float32)
    cos, sin = np.cos(angle).astype(dtype), np.sin(angle).astype(dtype)
    return np.hypot(u * cos, v * sin), np.hypot(u * sin, v * cos)
