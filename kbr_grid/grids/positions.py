"""Cleaning 2-D positions and orienting them so that they ascend, without reading lazy ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.grids.ordering import LazyOrder, Order, is_lazy

MAX_LATITUDE = 90.001
MAX_LONGITUDE = 720.0
"""Values beyond these limits are not positions. They allow for rounding at a pole and for unwrapped longitudes."""
_SHORT_OF_GLOBE = 20.0
"""A global grid may end this many degrees short of a pole, as an ocean model's does, or of its seam."""
_UNMOVED_RELATIVE = 1e-6
_UNMOVED_ABSOLUTE = 1e-9
_DECISIVE = 1e-4
"""The steps along an axis decide its direction if their sum exceeds this fraction of their absolute sum."""


def _after_check(block: np.ndarray, condition: np.ndarray, react: Callable[[], None]) -> np.ndarray:
    if condition.any():
        react()
    return block


def check_positions(positions: Any, condition: Any, react: Callable[[], None]) -> Any:
    """Call `react` if `condition` holds anywhere, and return the positions. For lazy positions the check is lazy."""
    check = partial(_after_check, react=react)
    if is_lazy(positions):
        return positions.map_blocks(check, condition, meta=np.empty((0, 0)))
    return check(positions, condition)


def first_step(positions: Any, if_moved: Callable[[], None]) -> Any:
    """Return the first step of (..., y, x) positions, and call `if_moved` if another step differs from it."""
    leading = tuple(range(positions.ndim - 2))
    first = positions[(0,) * len(leading)]
    if first.size == positions.size:
        return first
    moved = np.abs(positions - first) > _UNMOVED_RELATIVE * np.abs(first) + _UNMOVED_ABSOLUTE
    return check_positions(first, moved.any(axis=leading), if_moved)


def within_degrees(lat: np.ndarray, lon: np.ndarray) -> bool:
    """Tell whether the values lie within the ranges of latitude and longitude in degrees."""
    return not ((np.abs(lat) > MAX_LATITUDE).any() or (np.abs(lon) > MAX_LONGITUDE).any())


def mask_invalid_positions(y: Any, x: Any, sphere: bool) -> tuple[Any, Any]:
    """Set both coordinates to NaN where a cell has no valid position, for example where it holds a fill value."""
    if sphere:
        placed = (np.abs(y) <= MAX_LATITUDE) & (np.abs(x) <= MAX_LONGITUDE)
        y = np.clip(y, -90, 90)
    else:
        placed = np.isfinite(y) & np.isfinite(x)
    return np.where(placed, y, np.nan), np.where(placed, x, np.nan)


def orientation(y: Any, x: Any, axis: int, sphere: bool) -> Order | LazyOrder:
    """Choose the order along an axis (-2 or -1) in which the coordinate of that axis mostly increases."""
    size = y.shape[axis]
    if size < 2:
        return Order.straight(size)
    steps = np.diff(y if axis == -2 else x, axis=axis)
    if sphere:
        steps = steps - 360 * np.round(steps / 360)
    growth = np.nansum(steps)
    # The sum is 0 on a grid that is centred on a pole or whose rows run north. An arbitrary asymmetric function of
    # position then breaks the tie.
    tie_breaker = np.sin(np.radians(x) + 1) + np.sin(np.radians(y)) / 3 if sphere else x + y
    decisive = np.abs(growth) > _DECISIVE * np.nansum(np.abs(steps))
    reverse = np.where(decisive, growth, np.nansum(np.diff(tie_breaker, axis=axis))) < 0
    return LazyOrder(reverse) if is_lazy(reverse) else Order.straight(size, bool(reverse))


def span_globe_in_radians(lat: Any, lon: Any) -> Any:
    """Tell whether positions would cover the globe if read as radians. As degrees they are a patch of sea off Ghana."""
    lat = lat * (180 / np.pi)
    lon = lon * (180 / np.pi)
    beyond = (np.abs(lat) > MAX_LATITUDE).any() | (np.abs(lon) > 360 + _SHORT_OF_GLOBE).any()
    tall = (lat < _SHORT_OF_GLOBE - 90).any() & (lat > 90 - _SHORT_OF_GLOBE).any()
    from_0 = (lon < _SHORT_OF_GLOBE).any() & (lon > 360 - _SHORT_OF_GLOBE).any()
    from_180 = (lon < _SHORT_OF_GLOBE - 180).any() & (lon > 180 - _SHORT_OF_GLOBE).any()
    return ~beyond & tall & (from_0 | from_180)
