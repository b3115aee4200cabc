"""How a variable, a position along a dim and a degree of latitude are written on a picture."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.ticker import FuncFormatter, MaxNLocator

from kbr_grid.cf.labels.attributes import text

SCORE_NAMES = {"l1": "L1", "rmse": "RMSE", "linf": "L∞", "r2": "R²"}

WIDEST_TICK_DEGREES = 90
"""Ticks are at most this far apart, because a round 100° or 200° would put a tick at 160°W."""
_WIDE_TICK_STEPS = (10, 20, 30, 60)
DEGREE_TICK = """const at = sides === "EW" ? ((((tick + 180) % 360) + 360) % 360) - 180 : tick
const size = Number(Math.abs(at).toFixed(4))
if (sides === "NS" && size > 90) return ""
return `${size}°${size === 0 || size === 180 ? "" : sides[Number(at < 0)]}`"""
"""The body of a Bokeh tick formatter. Its argument `sides` is "NS" or "EW"."""


def in_degrees(degrees: float, sides: str) -> str:
    """Format a latitude or a longitude in the same way as `DEGREE_TICK`."""
    at = (degrees + 180) % 360 - 180 if sides == "EW" else degrees
    size = round(abs(at), 4)
    return f"{size:g}°{'' if size in (0, 180) else sides[int(at < 0)]}"


def degree_formatter(sides: str) -> FuncFormatter:
    """Build the formatter of degrees for a Matplotlib axis."""
    return FuncFormatter(lambda degrees, _: in_degrees(degrees, sides))


def degree_ticks(low: float, high: float) -> list[float]:
    """Choose a few round latitudes or longitudes in a range. Their step divides 180, so they are round either side."""
    if high - low > 4 * _WIDE_TICK_STEPS[0]:
        step = next((step for step in _WIDE_TICK_STEPS if high - low <= 5 * step), WIDEST_TICK_DEGREES)
        ticks = step * np.arange(np.ceil(low / step), high / step + 1)
    else:
        ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
    return [float(tick) for tick in ticks if low <= tick <= high]


def long_name_of(name: Hashable, variable: xr.Variable) -> str:
    return (text(variable, "long_name") or str(name))[:80]


def units_of(variable: xr.Variable) -> str:
    """Return a variable's units, or "" if it is dimensionless."""
    units = text(variable, "units")
    return "" if units == "1" else units[:30]


def position_label(ds: xr.Dataset, dim: Hashable, index: int) -> str:
    """Format the coordinate at one index of a dim, or the index if there is no coordinate."""
    if dim not in ds.indexes:
        return str(index)
    value = ds.indexes[dim][index]
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value).removesuffix(" 00:00:00")[:40]
