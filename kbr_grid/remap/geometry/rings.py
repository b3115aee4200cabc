"""The cells of a reduced grid, which lists rows of evenly spaced longitudes one after the other."""

from __future__ import annotations

import numpy as np

from kbr_grid.remap.geometry.cells import FULL_CIRCLE, Boxes, Intervals, Rings
from kbr_grid.remap.geometry.spans import POLE_REACH

# Points whose rows have fewer cells than this on average share their latitudes only by chance.
MIN_CELLS_PER_ROW = 4
# A longitude may deviate from even spacing by this many steps. GRIB 1 rounds to a thousandth of a degree.
SPACING_TOLERANCE = 0.05


def _row(lon: np.ndarray) -> tuple[Intervals, bool] | None:
    """Return the cells of two or more longitudes and whether they circle the globe, or None if they are uneven."""
    along = lon[0] + np.concatenate([[0], np.cumsum(np.diff(lon) % FULL_CIRCLE)])
    step = (along[-1] - along[0]) / (lon.size - 1)
    closed = abs(step * lon.size - FULL_CIRCLE) < SPACING_TOLERANCE * step
    step = FULL_CIRCLE / lon.size if closed else step
    edges = lon[0] + step * (np.arange(lon.size + 1) - 0.5)
    is_even = np.abs(along - edges[:-1] - step / 2).max() < SPACING_TOLERANCE * step
    fits = closed or step * lon.size < FULL_CIRCLE
    return (Intervals.between(edges, FULL_CIRCLE), closed) if is_even and fits else None


def rings_of(lat: np.ndarray, lon: np.ndarray) -> Rings | None:
    """Build the boxes of a reduced grid, or return None for other points. Rows meet halfway between their latitudes."""
    starts = np.flatnonzero(np.diff(lat, prepend=np.inf))
    steps = np.diff(lat[starts])
    is_ordered = (steps > 0).all() or (steps < 0).all()
    if starts.size < 2 or lat.size < MIN_CELLS_PER_ROW * starts.size or not is_ordered:
        return None
    owners = np.split(np.arange(lat.size), starts[1:])
    owners = owners if steps[0] > 0 else owners[::-1]
    rows = [_row(lon[owner]) if owner.size > 1 else None for owner in owners]
    even_rows = [row for row in rows if row is not None]
    if len(even_rows) < len(rows):
        return None
    centres = np.sort(lat[starts])
    steps = np.diff(centres)
    edges = np.concatenate([centres[:1] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1:] + steps[-1] / 2])
    if all(closed for _, closed in even_rows):
        edges[0] = -90 if centres[0] - POLE_REACH * steps[0] <= -90 else edges[0]
        edges[-1] = 90 if centres[-1] + POLE_REACH * steps[-1] >= 90 else edges[-1]
    edges = np.clip(edges, -90, 90)
    boxes = (Boxes(Intervals.between(edges[k : k + 2], latitude=True), x) for k, (x, _) in enumerate(even_rows))
    return Rings(tuple(boxes), tuple(owners), lat.size)
