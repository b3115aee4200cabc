"""Angles, which are estimated and interpolated as unit vectors.

An angle a of period P is the pair (cos 2πa/P, sin 2πa/P). The mean direction of any weighted sum of such pairs is
its atan2 (Mardia and Jupp, Directional Statistics, 2000). Every function here works on NumPy and dask arrays alike.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def components(angles: Any, period: float) -> tuple[Any, Any]:
    """Return the cosine and the sine."""
    radians = angles * (2 * np.pi / period)
    return np.cos(radians), np.sin(radians)


def direction(cosine: Any, sine: Any, period: float, start: Any = 0.0) -> Any:
    """Return the angle of a vector, from `start` up to `start + period`."""
    turned = (np.arctan2(sine, cosine) * (period / (2 * np.pi)) - start) % period
    return (turned % period + start).astype(cosine.dtype)  # a tiny negative angle first rounds up to the period


def difference(first: Any, second: Any, period: float) -> Any:
    """Return `first - second`, measured the shorter way round the circle."""
    return (first - second + period / 2) % period - period / 2


def range_start(angles: Any, period: float) -> Any:
    """Return the start of the input's range, which is -period/2 if any angle is negative, and else 0."""
    return (angles < 0).any() * (-period / 2)
