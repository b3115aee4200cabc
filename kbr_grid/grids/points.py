"""Lists of points: finding their distinct locations, and averaging the rows that share a location.

Rows with values v and standard deviations σ are merged by inverse variance:

    mean = Σ(v/σ²) / Σ(1/σ²),    σ of the mean = Σ(1/σ²)^(-1/2).

That is the least-squares estimate for independent errors. Without σ, every row has the same weight. Angles are
averaged as unit vectors.

A `group` numbers each row's group from 0, with no number left out.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core import angles

_LONGITUDE_DECIMALS = 9
"""Longitudes are rounded to this many decimals (0.1 mm), since taking them modulo 360 changes their last bits."""
_SAME_VALUE = 1e-6
"""Values within this relative tolerance are the same reading, of which one copy was stored as float32."""


def _ranks(labels: np.ndarray) -> np.ndarray:
    """Return each label's index among the sorted distinct labels. NaN counts as one label."""
    return np.unique(labels, return_inverse=True)[1]


def groups_of(*labels: np.ndarray) -> np.ndarray:
    """Number the groups of rows that agree in all labels, in sorted order, and return each row's group."""
    group = _ranks(labels[0])
    for label in labels[1:]:
        rank = _ranks(label)
        group *= rank.max(initial=0) + 1
        group += rank
        group = _ranks(group)
    return group


def one_of_each(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Pick the value of one row from each group."""
    chosen = np.empty(group.max(initial=-1) + 1, values.dtype)
    chosen[group] = values
    return chosen


def distinct_places(y: np.ndarray, x: np.ndarray, sphere: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct locations as sorted (y, x), and each row's index among them."""
    if sphere:
        # -10.1° and 349.9° are one meridian, and a pole is one place.
        x = np.where(np.abs(y) == 90, 0.0, np.round(x % 360, _LONGITUDE_DECIMALS) % 360)
    place = groups_of(y, x)
    places = np.stack([one_of_each(y, place), one_of_each(x, place)], axis=1)
    return places + 0.0, place  # Adding zero turns -0.0 into 0.0.


def may_be_radians(y: np.ndarray, x: np.ndarray) -> bool:
    """Tell whether positions fit in the ranges of a latitude and a longitude in radians."""
    half_turn = np.pi * (1 + _SAME_VALUE)
    return not ((np.abs(y) > half_turn / 2).any() or (x < -half_turn).any() or (x > 2 * half_turn).any())


def count_distinct(labels: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Count the distinct labels in each group."""
    return np.bincount(one_of_each(group, groups_of(group, labels)))


def _extreme(which: np.ufunc, values: np.ndarray, group: np.ndarray) -> np.ndarray:
    extreme = np.full(group.max() + 1, np.nan)
    which.at(extreme, group, values)
    return extreme


def spreads(values: np.ndarray, group: np.ndarray, period: float | None = None) -> np.ndarray:
    """Compute the range of each group's values, which is 0 if they are the same reading or are all missing."""
    highest = _extreme(np.fmax, values, group)
    below = highest[group] - values
    if period:
        below = np.abs(angles.difference(below, 0.0, period))
    spread = _extreme(np.fmax, below, group)
    return np.where(spread > _SAME_VALUE * np.abs(highest), spread, 0.0)


def inverse_variance_weights(errors: np.ndarray, known: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute each row's weight, and the standard deviation of each group's mean. Only `known` rows have a value.

    A row whose error is NaN counts as the worst of its group. If no row of a group states one, they weigh the same,
    and the group's error is NaN. Rows with an error of 0 are exact, and the others then count for nothing.
    """
    errors = np.where(known, errors, np.nan)
    errors = np.where(np.isnan(errors), _extreme(np.fmax, errors, group)[group], errors)
    least = _extreme(np.fmin, errors, group)
    # Relative to the best row of the group, the weights neither overflow nor divide by zero.
    ratios = np.divide(least[group], errors, out=np.ones_like(errors), where=errors > 0)
    weights = np.where(known, ratios**2, 0.0)
    total = np.bincount(group, weights)
    return weights, least / np.sqrt(np.where(total > 0, total, np.nan))


def means(values: np.ndarray, group: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Average each group's finite values. A group that has none gets NaN."""
    known = np.isfinite(values)
    weights = known.astype(np.float64) if weights is None else np.where(known, weights, 0.0)
    total = np.bincount(group, weights)
    sums = np.bincount(group, np.where(known, values, 0.0) * weights)
    return sums / np.where(total > 0, total, np.nan)


def mean_angles(
    values: np.ndarray, group: np.ndarray, period: float, start: float, weights: np.ndarray | None = None
) -> np.ndarray:
    """Compute each group's circular mean, between `start` and `start + period`. A lone angle is returned unchanged."""
    cosine, sine = angles.components(values, period)
    mean = angles.direction(means(cosine, group, weights), means(sine, group, weights), period, start)
    is_lone = np.bincount(group, np.isfinite(values)) == 1
    return np.where(is_lone, means(values, group), mean)
