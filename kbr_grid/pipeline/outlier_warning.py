"""Without `robust`: a glance at the samples, and one warning if they are strongly skewed or have gross outliers.

Samples are in the order of a space-filling curve, so a few steps along it are near in space too. Only the extremes and
the largest jumps of a bounded subsample are compared with their true neighbours. The limits are so wide that real
fields pass, and `robust` finds much that this does not.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from kbr_grid.core.errors import Argument, InputWarning
from kbr_grid.core.samples import Samples
from kbr_grid.methods.floors import crowds_towards_zero, is_strongly_skewed
from kbr_grid.methods.kriging.outliers import FEWEST, are_amounts
from kbr_grid.methods.settings import Settings

SUBSAMPLE = 8000
CANDIDATES = 12
LAG = 3
"""A jump is measured over this many steps each way, so that a small clump makes one too."""
WINDOW = 128
NEIGHBOURS = 24
"""A candidate's neighbours are the nearest within `WINDOW` steps each way."""
ISOLATED = 4.0
"""A sample is isolated if it lies this many times the range of its neighbours' middle two thirds from their median."""
SEVERAL = 4
STEPS = 5.0
"""That many isolated samples are gross if each departs by this many usual steps, and by its known error as often."""
RARE = 0.002
"""They must depart twice as far if under this share of the samples jump so far: real images have a few such pixels."""
LONE_RANGES = 3.0
"""One is enough if it also departs by this many times the range of the field, its outer fiftieths aside."""
AMOUNT_RANGES = 30.0
"""Rain and chlorophyll have true peaks. In such a field a high value must depart by this many ranges."""


class _Usual(NamedTuple):
    step: float
    """The upper decile of the steps along the curve that are not 0. Many outliers would set that, so it is at most
    three times the upper quartile."""
    span: float
    amounts: bool


def _usual(values: np.ndarray, stride: int) -> _Usual | None:
    """Return the typical step and range of the samples, or None for a field that is nearly constant."""
    steps = np.abs(values[1::stride] - values[:-1:stride])
    steps = np.sort(steps[steps > 0])
    if steps.size < FEWEST - 1:
        return None
    ranked = np.sort(values[::stride])
    ranked = ranked[ranked != 0] if ranked[0] == 0 else ranked  # the wet part of rain
    if ranked.size < FEWEST // 2:
        return None
    trim = 1 + ranked.size // 50
    step = min(steps[min(int(0.9 * steps.size), steps.size - 3)], 3 * steps[int(0.75 * steps.size)])
    return _Usual(step, ranked[-1 - trim] - ranked[trim], are_amounts(np.minimum(values[::stride], ranked[-1 - trim])))


def _departures(positions: np.ndarray, values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the departures of some samples from the median of their neighbours, or 0 for one that is not isolated."""
    size = min(2 * WINDOW, values.size)
    window = np.clip(chosen - WINDOW, 0, values.size - size)[:, None] + np.arange(size)
    away = positions[window] - positions[chosen, None]
    nearest = np.argsort(np.einsum("pij,pij->pi", away, away), axis=1)[:, 1 : NEIGHBOURS + 1]
    around = np.sort(values[np.take_along_axis(window, nearest, axis=1)], axis=1)
    count = around.shape[1]
    departures = values[chosen] - around[:, count // 2]
    spread = around[:, -1 - count // 6] - around[:, count // 6]
    return np.where(np.abs(departures) > ISOLATED * spread, departures, 0.0)


def has_gross_outliers(samples: Samples, values: np.ndarray) -> bool:
    """Return whether the `values` of one slice hold gross outliers."""
    if values.size < FEWEST:
        return False
    stride = values.size // SUBSAMPLE + 1
    usual = _usual(values, 4 * stride if values.size > SUBSAMPLE else 1)
    if usual is None:
        return False
    own = values[LAG:-LAG:stride]
    jumps = np.minimum(np.abs(own - values[: -2 * LAG : stride]), np.abs(own - values[2 * LAG :: stride]))
    far = np.flatnonzero(jumps > STEPS * usual.step)
    chosen = np.union1d(LAG + stride * far[np.argsort(jumps[far])[-CANDIDATES:]], [values.argmin(), values.argmax()])
    departures = _departures(samples.positions, values, chosen)
    sizes = np.abs(departures)
    gross = sizes > STEPS * np.hypot(usual.step, np.sqrt(samples.error_variance[chosen].sum(axis=1)))
    if usual.amounts:
        gross &= (values[chosen] < 0) | (sizes > AMOUNT_RANGES * usual.span)
    several = gross if far.size > RARE * jumps.size else gross & (sizes > 2 * STEPS * usual.step)
    return bool(np.count_nonzero(several) >= SEVERAL or (gross & (sizes > LONE_RANGES * usual.span)).any())


class OutlierWarning:
    """Looks at the slices and tiles of one call, until it has warned."""

    def __init__(self, label: str, may_take_logarithm: bool = True) -> None:
        self._label = label
        self._may_take_logarithm = may_take_logarithm
        self._state: dict[str, object] = {}

    @classmethod
    def of(cls, settings: Settings, label: str, has_transform: bool = True) -> OutlierWarning | None:
        """Return None where `robust` is on, or is not to be had. Not every caller has a `transform`."""
        return (
            cls(label, has_transform and not settings.signed)
            if settings.method == "auto" and not settings.robust
            else None
        )

    def _diagnose(self, samples: Samples, values: np.ndarray, pooled: np.ndarray) -> InputWarning | None:
        logarithm = Argument("transform", "log")
        if self._may_take_logarithm and is_strongly_skewed(pooled):
            return InputWarning(
                f"{self._label} is positive and strongly skewed, so its few high values dominate the estimate. Pass ",
                logarithm,
                " to model its logarithm, as is usual for chlorophyll and other concentrations.",
            )
        if not has_gross_outliers(samples, values):
            return None
        is_skewed = self._may_take_logarithm and pooled.min() > 0 and crowds_towards_zero(pooled)
        return InputWarning(
            f"{self._label} has gross outliers: samples far from all their neighbours, which spoil the estimate "
            "around them. Pass ",
            Argument("robust", True),
            " to leave them out.",
            *((" If they are true peaks, such as blooms, pass ", logarithm, " instead.") if is_skewed else ()),
        )

    def look_at(self, samples: Samples, values: np.ndarray, pooled: np.ndarray | None = None) -> None:
        """Warn about the samples of one slice, which have these values, unless a warning was already given.

        The skew is judged on the `pooled` values of several slices, if there are any.
        """
        warning = None if self._state else self._diagnose(samples, values, values if pooled is None else pooled)
        turn = object()
        # Claiming the turn is one step, so that of several threads only one warns.
        if warning is not None and self._state.setdefault("warned", turn) is turn:
            warnings.warn(warning, stacklevel=1)
