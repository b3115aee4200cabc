"""The cells of a mesh laid out in rows, so that it can be filled and cut into tiles like a curvilinear grid."""

from __future__ import annotations

import math

import numpy as np

from kbr_grid.remap.geometry.cells import FULL_CIRCLE

PADDING = -1


def shortest_arc(lon: np.ndarray) -> tuple[float, float]:
    """Find the western end, in the input's convention, and the width of the narrowest arc that holds the longitudes."""
    ascending = np.unique(lon % FULL_CIRCLE)
    gaps = np.diff(ascending, prepend=ascending[-1] - FULL_CIRCLE)
    west = float(ascending[gaps.argmax()])
    width = FULL_CIRCLE - float(gaps.max())
    starts_negative = west + width > FULL_CIRCLE or (west >= FULL_CIRCLE / 2 and bool((lon < 0).any()))
    return west - FULL_CIRCLE if starts_negative else west, width


def in_rows(y: np.ndarray, x: np.ndarray, sphere: bool) -> np.ndarray:
    """Arrange the cells' numbers in equally long rows by y, each sorted by x, with `PADDING` at the end."""
    placed = np.isfinite(y)
    width = float(np.ptp(x[placed]))
    if sphere:
        west, width = shortest_arc(x[placed])
        width *= float(np.cos(np.radians(y[placed])).mean())
        x = (x - west) % FULL_CIRCLE
    height = float(np.ptp(y[placed]))
    # The number of columns is chosen so that the array's cells are about square.
    columns = y.size if not height else int(np.clip(math.sqrt(y.size * width / height), 1, y.size))
    numbers = np.full((math.ceil(y.size / columns), columns), PADDING)
    numbers.flat[: y.size] = np.argsort(y, kind="stable")
    along = np.where(numbers == PADDING, np.nan, x[numbers])
    return np.take_along_axis(numbers, np.argsort(along, axis=1, kind="stable"), axis=1)
