"""2-D positions: cleaned, and turned so that they ascend. Lazy positions are not read."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.grids.ordering import LazyOrder, Order, is_lazy

MOST_LATITUDE = 90.001
MOST_LONGITUDE = 720.0
"""Degrees beyond these are no positions. A pole may be missed by rounding, and a model's longitudes may run on."""
_SHORT_OF_GLOBE = 20.0
"""A global grid may end this many degrees short of a pole, as an ocean model's does, or of its seam."""
_UNMOVED_RELATIVE = 1e-6
_UNMOVED_ABSOLUTE = 1e-9
_DECISIVE = 1e-4
"""Steps along an axis tell its direction if their sum is this share of the sum of their sizes."""


def _after_check(block: np.ndarray, condition: np.ndarray, react: Callable[[], None]) -> np.ndarray:
    if condition.any():
        react()
    return block


def checked(positions: Any, condition: Any, react: Callable[[], None]) -> Any:
    """The positions, after `react` has been called if `condition` holds anywhere. If they are lazy, so is the check."""
    check = partial(_after_check, react=react)
    if is_lazy(positions):
        return positions.map_blocks(check, condition, meta=np.empty((0, 0)))
    return check(positions, condition)


def first_step(positions: Any, if_moved: Callable[[], None]) -> Any:
    """The first of (..., y, x) positions, which should be the same at every step."""
    leading = tuple(range(positions.ndim - 2))
    first = positions[(0,) * len(leading)]
    if first.size == positions.size:
        return first
    moved = np.abs(positions - first) > _UNMOVED_RELATIVE * np.abs(first) + _UNMOVED_ABSOLUTE
    return checked(first, moved.any(axis=leading), if_moved)


def within_degrees(lat: np.ndarray, lon: np.ndarray) -> bool:
    """Whether these numbers could be latitudes and longitudes."""
    return not ((np.abs(lat) > MOST_LATITUDE).any() or (np.abs(lon) > MOST_LONGITUDE).any())


def cleaned(y: Any, x: Any, sphere: bool) -> tuple[Any, Any]:
    """The positions, both NaN where a cell has none, as where it holds a fill value."""
    if sphere:
        placed = (np.abs(y) <= MOST_LATITUDE) & (np.abs(x) <= MOST_LONGITUDE)
        y = np.clip(y, -90, 90)
    else:
        placed = np.isfinite(y) & np.isfinite(x)
    return np.where(placed, y, np.nan), np.where(placed, x, np.nan)


def orientation(y: Any, x: Any, axis: int, sphere: bool) -> Order | LazyOrder:
    """The order along an axis (-2 or -1) in which its own position mostly grows."""
    size = y.shape[axis]
    if size < 2:
        return Order.straight(size)
    steps = np.diff(y if axis == -2 else x, axis=axis)
    if sphere:
        steps = steps - 360 * np.round(steps / 360)
    growth = np.nansum(steps)
    # On a grid centred on a pole, or one whose rows run north, that sum is 0. Any lopsided measure then decides.
    other = np.sin(np.radians(x) + 1) + np.sin(np.radians(y)) / 3 if sphere else x + y
    decisive = np.abs(growth) > _DECISIVE * np.nansum(np.abs(steps))
    reverse = np.where(decisive, growth, np.nansum(np.diff(other, axis=axis))) < 0
    return LazyOrder(reverse) if is_lazy(reverse) else Order.straight(size, bool(reverse))


def span_globe_in_radians(lat: Any, lon: Any) -> Any:
    """Whether positions would cover the globe if they were radians. As degrees they are a patch of sea off Ghana."""
    lat = lat * (180 / np.pi)
    lon = lon * (180 / np.pi)
    beyond = (np.abs(lat) > MOST_LATITUDE).any() | (np.abs(lon) > 360 + _SHORT_OF_GLOBE).any()
    tall = (lat < _SHORT_OF_GLOBE - 90).any() & (lat > 90 - _SHORT_OF_GLOBE).any()
    from_0 = (lon < _SHORT_OF_GLOBE).any() & (lon > 360 - _SHORT_OF_GLOBE).any()
    from_180 = (lon < _SHORT_OF_GLOBE - 180).any() & (lon > 180 - _SHORT_OF_GLOBE).any()
    return ~beyond & tall & (from_0 | from_180)
