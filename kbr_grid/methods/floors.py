"""Whether a field has a floor at zero, below which no estimate or member may go.

Samples that are all positive do not show one: a summit may freeze although every station is above 0 °C. A floor needs
either a quantity that cannot be negative, or samples that touch zero or crowd towards it.
"""

from __future__ import annotations

import numpy as np

SKEW_RATIO = 2.0
"""Samples crowd towards zero if the upper decile is this many times as far from the median as the lower decile is,"""
NEAR_ZERO = 0.6
"""and the lower decile is under this share of the median. A lognormal field passes from a σ of 0.54 on."""
STRONG_SKEW_RATIO = 3.0
"""Above this ratio, a field is better modelled by its logarithm. It corresponds to a σ of 0.86."""
FEWEST_FOR_SKEW = 50
"""Fewer samples cannot show a strong skew."""
POSITIVE_FLOOR = (0.5, 0.01)
"""A field with no zeros gets none: its floor is the lesser of these shares of its lowest value and its range."""
SUBSAMPLE = 20_000


def crowds_towards_zero(values: np.ndarray, skew_ratio: float = SKEW_RATIO) -> bool:
    """Tell whether these finite, non-negative values are skewed as concentrations and amounts are."""
    if not values.size:
        return False
    lower, median, upper = np.quantile(values[:: values.size // SUBSAMPLE + 1], (0.1, 0.5, 0.9))
    return bool(upper - median > skew_ratio * (median - lower) and lower <= NEAR_ZERO * median)


def is_strongly_skewed(values: np.ndarray) -> bool:
    """Tell whether these finite values are positive and so skewed that their logarithm should be modelled."""
    return bool(values.size >= FEWEST_FOR_SKEW and values.min() > 0 and crowds_towards_zero(values, STRONG_SKEW_RATIO))


def find_floor(values: np.ndarray, lowest: float, highest: float, signed: bool | None = None) -> float:
    """Return the lowest estimate that is allowed, or -inf.

    `values` are some of a field's finite samples, and `lowest` and `highest` the extremes of all. `signed` says whether
    the quantity can be negative, and is None if that is not known.
    """
    if signed or not 0 <= lowest <= highest:
        return -np.inf
    if signed is None and lowest > 0 and not crowds_towards_zero(values):
        return -np.inf
    return float(min(POSITIVE_FLOOR[0] * lowest, POSITIVE_FLOOR[1] * (highest - lowest)))
