"""2-D positions: cleaned, and turned so that they ascend. Lazy positions are not read."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.labels import decoded, degrees_in, text
from kbr_grid.grids.ordering import LazyOrder, Order, is_lazy


def _unmoved(first: np.ndarray, moved: np.ndarray, name: Hashable, over: Hashable) -> np.ndarray:
    if moved.any():
        raise ValueError(
            f'The positions in "{name}" change along "{over}". Take one step at a time, with .isel({over}=0) and so on.'
        )
    return first


def _sheet(name: Hashable, variable: xr.Variable, dims: tuple[Hashable, Hashable], lazy: bool) -> Any:
    others = [dim for dim in variable.dims if dim not in dims]
    data = decoded(variable).transpose(*others, *dims).data
    data = (data if lazy else np.asarray(data)).astype(np.float64)
    first = data[(0,) * len(others)]
    if first.size == data.size:
        return first
    moved = (np.abs(data - first) > 1e-6 * np.abs(first) + 1e-9).any(axis=tuple(range(len(others))))
    check = partial(_unmoved, name=name, over=others[0])
    return first.map_blocks(check, moved, meta=np.empty((0, 0))) if is_lazy(first) else check(first, moved)


def positions(
    sheets: dict[Hashable, xr.Variable], dims: tuple[Hashable, Hashable], sphere: bool, lazy: bool
) -> tuple[Any, Any]:
    """Float64 (y, x) in the order of `dims`, both NaN where a cell has no position."""
    y, x = (_sheet(name, variable, dims, lazy) for name, variable in sheets.items())
    if sphere:
        y_factor, x_factor = (degrees_in(text(variable, "units")) for variable in sheets.values())
        y, x = y * y_factor, x * x_factor
        placed = (np.abs(y) <= 90.001) & (np.abs(x) <= 720)
        y = np.clip(y, -90, 90)
    else:
        placed = np.isfinite(y) & np.isfinite(x)
    if not is_lazy(placed) and not placed.any():
        names = " and ".join(f'"{name}"' for name in sheets)
        raise ValueError(f'{names} give no cell a position. If they are not in degrees pass geometry="plane".')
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
    decisive = np.abs(growth) > 1e-4 * np.nansum(np.abs(steps))
    reverse = np.where(decisive, growth, np.nansum(np.diff(other, axis=axis))) < 0
    return LazyOrder(reverse) if is_lazy(reverse) else Order.straight(size, bool(reverse))
