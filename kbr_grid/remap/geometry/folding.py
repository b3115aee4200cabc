"""The cells of a mesh laid out in rows, so that it can be filled and cut into tiles like a curvilinear grid."""

from __future__ import annotations

import math

import numpy as np

from kbr_grid.remap.geometry.cells import FULL_CIRCLE

PADDING = -1


def shortest_arc(lon: np.ndarray) -> tuple[float, float]:
    """The western end, in their own convention, and the width of the narrowest range that holds these longitudes."""
    around = np.unique(lon % FULL_CIRCLE)
    gaps = np.diff(around, prepend=around[-1] - FULL_CIRCLE)
    west = float(around[gaps.argmax()])
    width = FULL_CIRCLE - float(gaps.max())
    starts_negative = west + width > FULL_CIRCLE or (west >= FULL_CIRCLE / 2 and bool((lon < 0).any()))
    return west - FULL_CIRCLE if starts_negative else west, width


def in_rows(y: np.ndarray, x: np.ndarray, sphere: bool) -> np.ndarray:
    """The cells' numbers in bands of y that hold equally many, each sorted by x, and padded at the end."""
    placed = np.isfinite(y)
    width = float(np.ptp(x[placed]))
    if sphere:
        west, width = shortest_arc(x[placed])
        width *= float(np.cos(np.radians(y[placed])).mean())
        x = (x - west) % FULL_CIRCLE
    height = float(np.ptp(y[placed]))
    # As many columns as make the array's cells about square.
    columns = y.size if not height else int(np.clip(math.sqrt(y.size * width / height), 1, y.size))
    numbers = np.full((math.ceil(y.size / columns), columns), PADDING)
    numbers.flat[: y.size] = np.argsort(y, kind="stable")
    along = np.where(numbers == PADDING, np.nan, x[numbers])
    return np.take_along_axis(numbers, np.argsort(along, axis=1, kind="stable"), axis=1)
