"""Colour scales, and each method's name and colour: one set for `.kbr.plot()`, the dashboard and `--plot`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex

from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.values.directions import stated_period
from kbr_grid.core.errors import Argument, InputError

METHOD_NAMES = {
    "paper": "paper (kinetic)",
    "auto": "auto (kriging)",
    "auto-alone": "auto, each step alone",
    "delaunay": "Delaunay",
    "clough-tocher": "Clough-Tocher",
}
METHOD_COLOURS = {
    "paper": "#1f5fd0",
    "auto": "#0b8a62",
    "auto-alone": "#7fbfa6",
    "delaunay": "#c97a00",
    "clough-tocher": "#c2368a",
}
ORDER_COLOURS = {0: "#8a94a3", 1: "#62a8ea", 2: "#173f8f"}
COAST, MASKED = "#11161f", "#e2d5b8"

SEQUENTIAL, DIVERGING, SIZES, CYCLIC = "viridis", "RdBu_r", "magma_r", "twilight"

_COLOURS = 255
_TAIL_PERCENT = 0.2
"""This percentage of the values at each end may lie beyond the scale, so that outliers do not flatten the rest."""
_OUTLIER_MARGIN = 0.15
"""The scale is extended to an extreme value that lies within this fraction of its span."""
_MIN_SYMMETRY = 0.15
"""A scale is diverging if the values reach this fraction as far on one side of 0 as on the other."""
_ERROR_PERCENTILE = 99.5
"""A scale of errors ends at this percentile, because their long tails would leave most of the map blank."""


@dataclass(frozen=True)
class Scale:
    """A Matplotlib colour map, by name, and the values at its ends."""

    low: float
    high: float
    cmap: str = SEQUENTIAL

    @property
    def diverging(self) -> bool:
        return self.cmap == DIVERGING

    @property
    def palette(self) -> list[str]:
        return list(_palette(self.cmap))

    @property
    def empty(self) -> str:
        """A grey for empty cells that the map's own colours do not come near."""
        return "#dde1e7" if self.cmap == SEQUENTIAL else "#a3abb6"

    def written(self, value: float) -> str:
        """Format a value near the scale, with enough digits to distinguish it from the scale's end."""
        extra = np.log10(max(abs(value) / (self.high - self.low), 1))
        return f"{value:.{3 + int(min(extra, 6))}g}"

    def beyond(self, values: np.ndarray) -> tuple[float | None, float | None]:
        """Return the least value if it is below the scale and the greatest if it is above, or None for each."""
        least, greatest = (float(end.reduce(values, axis=None, initial=np.nan)) for end in (np.fmin, np.fmax))
        rounding = (self.high - self.low) / _COLOURS  # A value within one colour step of the scale is drawn correctly.
        return least if least < self.low - rounding else None, greatest if greatest > self.high + rounding else None


@dataclass(frozen=True)
class ColourChoice:
    """The user's choices for a colour scale. A part that is None is derived from the data."""

    cmap: str | None = None
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if self.cmap is not None and not (isinstance(self.cmap, str) and self.cmap in colormaps):
            raise InputError(
                Argument("cmap", self.cmap), ' is no colour map of Matplotlib. Try "viridis", "cividis" or "RdBu_r".'
            )

    def applied(self, scale: Scale) -> Scale:
        low = scale.low if self.low is None else self.low
        high = scale.high if self.high is None else self.high
        if low >= high:  # One end was chosen, and it lies beyond the data's other end.
            span = scale.high - scale.low
            low, high = (high - span, high) if self.low is None else (low, low + span)
        return replace(scale, low=low, high=high, cmap=self.cmap or scale.cmap)


@cache
def _palette(cmap: str) -> tuple[str, ...]:
    return tuple(to_hex(colour) for colour in colormaps[cmap](np.linspace(0, 1, _COLOURS)))


def scale_of(values: np.ndarray, anomaly: bool = False) -> Scale:
    """Choose a scale that ignores outliers. It is centred on 0 for anomalies and values on both sides of 0."""
    values = values[np.isfinite(values)].astype(np.float64)
    if not values.size:
        return Scale(0.0, 1.0)
    least, low, high, greatest = map(float, np.percentile(values, [0, _TAIL_PERCENT, 100 - _TAIL_PERCENT, 100]))
    near = _OUTLIER_MARGIN * (high - low) or np.inf
    low = least if low - least <= near else low
    high = greatest if greatest - high <= near else high
    if anomaly or min(-low, high) > _MIN_SYMMETRY * max(-low, high):
        reach = max(-low, high) or 1.0
        return Scale(-reach, reach, DIVERGING)
    return Scale(low, high if high > low else low + max(abs(low) / 100, 1.0))


def field_scale(name: Hashable, variable: xr.Variable, values: np.ndarray) -> Scale:
    """Choose the scale for values of a variable, whose labels may say that it is a direction or an anomaly."""
    if period := stated_period(variable):
        low = -period / 2 if (values < 0).any() else 0.0
        return Scale(low, low + period, CYCLIC)
    words = f"{name} {text(variable, 'long_name')} {text(variable, 'standard_name')}"
    return scale_of(values, anomaly="anom" in words.lower())


def error_scale(errors: np.ndarray, signed: bool = True) -> Scale:
    """Choose a scale centred on 0 for signed errors, or one from 0 for absolute errors and standard errors."""
    sizes = np.abs(errors[np.isfinite(errors)])
    reach = float(np.percentile(sizes, _ERROR_PERCENTILE)) if sizes.size else 0.0
    reach = reach or float(sizes.max(initial=0)) or 1.0
    return Scale(-reach, reach, DIVERGING) if signed else Scale(0.0, 1.25 * reach, SIZES)
