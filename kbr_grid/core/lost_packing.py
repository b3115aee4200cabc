"""Flags in data that was unpacked, and has since lost the record of its packing.

A file stores counts, and value = count × scale + offset. Its flags and valid range are given as counts. xarray's
`where` and arithmetic keep those attributes and drop the scale, so a flag of 254 lives on as 2.54. The values still lie
on steps of the scale, and flags lie beyond the valid counts, so an extreme value over a flag gives the scale back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

_JUDGED = 20_000
"""Values of a block that are looked at, besides its extremes."""
_OFF_A_COUNT = 0.02
"""Unpacking 16-bit counts in single precision moves a value by less than this share of a step."""
_ROUND = 1e-6
"""A scale that was stored in single precision differs from a round number by less than this share."""
_FEWEST_FOR_STEP = 8
"""Fewer different values than this may be evenly spaced by chance."""
_SMALLEST_STEP = 16
"""The smallest step that shows packing, in units of the last place. All floats lie on steps of one such unit."""
_COMPARABLE = 0.2
"""Values that span this share of the valid range may well be in its units."""


@dataclass(frozen=True)
class Counts:
    """A valid range and flags that are integers, beside data that is not."""

    low: float
    high: float
    flags: tuple[int, ...]

    def valid(self, counts: np.ndarray) -> np.ndarray:
        return (self.low <= counts) & (counts <= self.high) & ~np.isin(counts, self.flags)


def distinct_values(data: np.ndarray, extremes: tuple[float, float]) -> np.ndarray:
    """Return the different values among some of a block's, in order, with its extremes."""
    seen = data[np.isfinite(data)]
    return np.unique(np.concatenate([seen[:: max(seen.size // _JUDGED, 1)], extremes], dtype=np.float64))


def _is_round(scale: float, digits: int) -> bool:
    return math.isclose(scale, float(f"{scale:.{digits}g}"), rel_tol=_ROUND)


def _explains(scale: float, flag: int, values: np.ndarray, counts: Counts) -> bool:
    """Return whether every value is a valid count or a flag times this scale, and not by chance."""
    whole = np.round(values / scale)
    if not _is_round(scale, 3) or np.abs(values / scale - whole).max() > _OFF_A_COUNT:
        return False
    if not (counts.valid(whole) | np.isin(whole, counts.flags)).all():
        return False
    if np.gcd.reduce(whole.astype(np.int64)) == 1:
        return True
    # A coarser scale would do too, as in a block that is all land. Then only a usual scale and an odd flag convince.
    if math.isclose(scale, 10.0 ** round(math.log10(scale)), rel_tol=_ROUND):
        return flag % 10 != 0
    return np.count_nonzero(whole) == 1 and _is_round(scale, 1) and flag % 5 != 0


def lost_scale(values: np.ndarray, counts: Counts) -> float | None:
    """Return the scale under which the lowest or highest of these distinct values is a flag, if there is one."""
    for flag in counts.flags:
        extreme = values[-1] if flag > 0 else values[0]
        scale = float(extreme / flag) if flag else 0.0
        if 0 < scale < 1 and _explains(scale, flag, values, counts):
            return scale
    return None


def _step(values: np.ndarray, dtype: np.dtype) -> float | None:
    """Return the step on which distinct values lie, or None if they vary freely."""
    if values.size < _FEWEST_FOR_STEP:
        return None
    differences = np.diff(values)
    if differences.min() < _SMALLEST_STEP * np.spacing(dtype.type(np.abs(values).max())):
        return None
    step = float(differences[differences < 1.5 * differences.min()].mean())
    multiples = differences / step
    on_steps = np.abs(multiples - np.round(multiples)) < 0.1
    return step if on_steps.mean() > 0.9 else None


def may_hide_flags(values: np.ndarray, dtype: np.dtype, counts: Counts) -> bool:
    """Return whether distinct values were packed, and either take more counts than are valid or have flags and no
    range.
    """
    step = _step(values, dtype)
    if step is None:
        return False
    span = values[-1] - values[0]
    valid_span = counts.high - counts.low
    if math.isinf(valid_span):
        return bool(counts.flags)
    return bool(span / step > 1.005 * valid_span and span < _COMPARABLE * valid_span)
