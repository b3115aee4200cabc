"""An angle is estimated as its cosine and its sine, and its errors are measured around the circle.

For a wrapped normal error of σ radians about the angle a, with q = exp(-σ²) (Mardia and Jupp, Directional Statistics,
2000):

    Var(cos) = (1 - q)(1 - q cos 2a) / 2,    Var(sin) = (1 - q)(1 + q cos 2a) / 2.

That turns a sample's error into those of its components. Their sum, V = 1 - q, turns the components' errors back into
the angle's: σ² = -ln(1 - V), up to that of a direction that is wholly unknown.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.core import angles
from kbr_grid.core.errors import Argument, InputWarning
from kbr_grid.grids.ordering import is_lazy

_UNIFORM_VARIANCE = math.pi**2 / 3
"""The variance of the error of a direction that is drawn at random, in radians²."""
_ROUNDING = 1e-6
"""As a share of the period: by so much may single precision put an angle outside its range."""
_NEARLY_A_TURN = 5.5
"""Numbers that span from this up to 2π, within ±2π, are likely radians."""


def _range_start(lowest: float, highest: float, period: float, label: str) -> np.float64:
    """Return the start of the angles' range: 0 or -period/2 as is usual, or else any start that holds them all."""
    if not lowest <= highest:
        return np.float64(0.0)
    slack = _ROUNDING * period
    if highest - lowest > period + 2 * slack:
        message = InputWarning(
            f"{label} is taken as an angle with a period of {period:g}, but runs from {lowest:g} to {highest:g}. If "
            "there is a code among the values, such as 999 for a variable wind, mark it as missing. If it is no "
            "angle, pass ",
            Argument("circular", False),
            ".",
        )
        warnings.warn(message, stacklevel=2)
        return np.float64(-period / 2 if lowest < 0 else 0.0)
    if period == 360 and highest - lowest > _NEARLY_A_TURN and max(-lowest, highest) <= 2 * math.pi + slack:
        message = InputWarning(
            f"{label} is taken as degrees, but just fills the range of radians. If it is in radians, give it the units "
            '"radians", or pass ',
            Argument("circular", 2 * math.pi),
            ".",
        )
        warnings.warn(message, stacklevel=2)
    half_turns = math.floor((lowest + slack) / (period / 2))
    usual = (0.0, -period / 2, half_turns * period / 2)
    holding = (start for start in usual if start - slack <= lowest and highest <= start + period + slack)
    return np.float64(next(holding, (lowest + highest - period) / 2))


@dataclass(frozen=True, eq=False)
class Circle:
    """The range of an angle, from `start` up to `start + period`. For a lazy field, `start` is lazy."""

    period: float
    start: Any = 0.0

    @classmethod
    def around(cls, values: Any, period: float, label: str) -> Circle:
        """Find the range that these angles lie in. They may be lazy, and may hold NaN."""
        if not values.size:
            return cls(period)
        start = partial(_range_start, period=period, label=label)
        if not is_lazy(values):
            return cls(period, float(start(np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None))))
        import dask.array as da

        gaps = np.isnan(values)
        ends = (np.where(gaps, np.inf, values).min(), np.where(gaps, -np.inf, values).max())
        return cls(period, da.map_blocks(start, *ends, meta=np.empty((), np.float64)))

    def so_far(self, values: Any, slice_axes: int, axis: int, times: np.ndarray, history: int, label: str) -> Circle:
        """Return a range for each slice of a series, from that step and so many before it only.

        Its `start` has the slices' axes, and two more of length 1.
        """
        within_slice = tuple(range(slice_axes, values.ndim))
        gaps = np.isnan(values)
        ends = np.where(gaps, np.inf, values).min(within_slice), np.where(gaps, -np.inf, values).max(within_slice)
        order = np.argsort(times)

        def find_starts(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
            starts = np.empty_like(lowest)
            for place, step in enumerate(order):
                past = order[max(place - history, 0) : place + 1]
                extremes = lowest.take(past, axis).min(), highest.take(past, axis).max()
                np.moveaxis(starts, axis, 0)[step] = _range_start(*extremes, self.period, label)
            return starts

        if not is_lazy(values):
            return Circle(self.period, find_starts(*ends)[..., None, None])
        lowest, highest = (end.rechunk(-1) for end in ends)
        starts = lowest.map_blocks(find_starts, highest, meta=lowest._meta).rechunk(ends[0].chunks)
        return Circle(self.period, starts[..., None, None])

    @property
    def radian(self) -> float:
        """One radian, in the angle's units."""
        return self.period / (2 * math.pi)

    def direction(self, cosine: Any, sine: Any, bounds: tuple[float | None, float | None] = (None, None)) -> Any:
        """Return the angle of a vector.

        `bounds` are the ends of an arc, and an angle outside it goes to the nearer one.
        """
        if bounds == (None, None):
            return angles.direction(cosine, sine, self.period, self.start)
        low = self.start if bounds[0] is None else bounds[0]
        high = self.start + self.period if bounds[1] is None else bounds[1]
        start = np.maximum(low, np.minimum(self.start, high - self.period))
        angle = angles.direction(cosine, sine, self.period, start)
        nearer_end = np.where(angle - high < low + self.period - angle, high, low)
        return np.where(angle > high, nearer_end, angle).astype(angle.dtype)

    def error(self, of_cosine: Any, of_sine: Any) -> Any:
        """Return the angle's standard deviation, from those of its components."""
        variance = np.minimum(of_cosine**2 + of_sine**2, -math.expm1(-_UNIFORM_VARIANCE))
        return np.sqrt(-np.log1p(-variance)) * self.radian

    def component_errors(self, values: Any, error: Any) -> tuple[Any, Any]:
        """Return the standard deviations of the cosine and the sine, from the angle's."""
        lost = -np.expm1(-((error / self.radian) ** 2))
        turned = (1 - lost) * np.cos(2 * values / self.radian)
        return np.sqrt(lost * (1 - turned) / 2), np.sqrt(lost * (1 + turned) / 2)
