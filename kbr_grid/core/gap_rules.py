"""The rules by which a value is a gap, applied to one block of data."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from kbr_grid.core.errors import InputWarning, InPython, Part
from kbr_grid.core.lost_packing import Counts, distinct_values, lost_scale, may_hide_flags
from kbr_grid.core.sentinels import sentinel_in

_MOST_FLAGS = 16
"""Flags take a few values. More than this outside a valid range are rather measurements."""
_JUDGED = 100_000
"""At most this many values outside a valid range are examined."""
_ROUNDING = 2
"""Unpacking moves a value by up to this many units of the last place."""


@dataclass(frozen=True)
class Unsigned:
    """Unsigned counts that were unpacked as signed: those beyond `zero` are one `turn` of the counts off."""

    zero: float
    turn: float

    def corrected(self, data: np.ndarray) -> np.ndarray:
        wrapped = data < self.zero if self.turn > 0 else data > self.zero
        return np.where(wrapped, data + data.dtype.type(self.turn), data)


@dataclass(frozen=True)
class GapRules:
    """What marks a gap besides NaN and ±inf, in the units of the data.

    Values count as equal within `slack`, which is a part of a packing's step. `counts` are a range and flags that may
    be those of a lost packing. `zero_stated_by` names an attribute that says 0 is a gap, and may be out of date.
    """

    low: float = -math.inf
    high: float = math.inf
    markers: tuple[float, ...] = ()
    slack: float = 0.0
    unsigned: Unsigned | None = None
    counts: Counts | None = None
    zero_stated_by: str = ""


def _warn(*parts: Part) -> None:
    warnings.warn(InputWarning(*parts), stacklevel=2)


def _signals(data: np.ndarray) -> bool:
    """Return whether there may be signalling NaNs, such as R's NA, on which all arithmetic would warn."""
    try:
        with np.errstate(invalid="raise", over="ignore"):
            data.sum()
    except FloatingPointError:
        return True
    return False


def _extremes(data: np.ndarray) -> tuple[float, float]:
    """Return the lowest and the highest value, or NaN if there is none."""
    return float(np.fmin.reduce(data, axis=None)), float(np.fmax.reduce(data, axis=None))


def _without(data: np.ndarray, gap: np.ndarray) -> np.ndarray:
    return np.where(gap, data.dtype.type(np.nan), data) if gap.any() else data


def _in_units_of_data(
    rules: GapRules, counts: Counts, data: np.ndarray, extremes: tuple[float, float], label: str
) -> GapRules:
    """Return the rules with `counts` among them, as far as the data shows how they apply."""
    values = distinct_values(data, extremes)
    if (values == np.round(values)).all():
        never_scaled = counts.valid(values).any() or np.isin(values, counts.flags).all()
        return replace(rules, low=counts.low, high=counts.high) if never_scaled else rules
    lost = f"{label} has lost the packing that its flags and valid range refer to, as after .where() or arithmetic. "
    remedy = InPython(
        "Open the file with kbr_grid.open_dataset(), which turns flags into NaN first.", "Use the original file."
    )
    if scale := lost_scale(values, counts):
        _warn(lost, f"Its values show a scale_factor of {scale:.3g}, and by that its flags count as gaps. ", remedy)
        markers = (*rules.markers, *(flag * scale for flag in counts.flags))
        return replace(rules, low=-math.inf, high=math.inf, markers=markers, slack=scale / 4)
    if may_hide_flags(values, data.dtype, counts):
        _warn(lost, "Flags among its values cannot be told, and count as samples. ", remedy)
    return rules


def _without_markers(data: np.ndarray, rules: GapRules, extremes: tuple[float, float]) -> np.ndarray:
    number = data.dtype.type
    for marker in rules.markers:
        slack = max(rules.slack, _ROUNDING * abs(float(np.spacing(number(marker)))))
        if extremes[0] - slack <= marker <= extremes[1] + slack:
            data = _without(data, (data >= number(marker - slack)) & (data <= number(marker + slack)))
    return data


def _within_range(data: np.ndarray, rules: GapRules, extremes: tuple[float, float], label: str) -> np.ndarray:
    if rules.low <= extremes[0] and extremes[1] <= rules.high:
        return data
    number = data.dtype.type
    outside = (data < number(rules.low - rules.slack)) | (data > number(rules.high + rules.slack))
    if np.unique(data[outside][:_JUDGED]).size > _MOST_FLAGS:
        _warn(
            f"{label} has many different values outside its valid range, {rules.low:.6g} to {rules.high:.6g}, and they "
            "count as gaps. If the range no longer applies, as after a change of units, delete valid_range, valid_min "
            "and valid_max from its attributes."
        )
    return _without(data, outside)


def _warn_of_undeclared(data: np.ndarray, rules: GapRules, extremes: tuple[float, float], label: str) -> None:
    code = sentinel_in(data, extremes)
    if code is not None:
        cause = f"{label} holds {code:.7g}, far from its other values, and no attribute says that this marks a gap"
    elif rules.zero_stated_by and (data == 0).any():
        code = 0.0
        cause = f"{label} has the attribute {rules.zero_stated_by} = 0, which is not CF's and may be out of date"
    else:
        return
    _warn(
        f"{cause}, so {code:.7g} counts as a sample. If it means missing, give the variable the attribute "
        f"missing_value = {code:.7g}."
    )


def blank_gaps(data: np.ndarray, rules: GapRules, label: str) -> np.ndarray:
    """Return floats with NaN at every gap. An array whose gaps are all NaN already is returned as it is."""
    if not data.size:
        return data
    with np.errstate(over="ignore", invalid="ignore"):
        if _signals(data):
            data = _without(data, np.isnan(data))
        if rules.unsigned:
            data = rules.unsigned.corrected(data)
        extremes = _extremes(data)
        if np.isinf(extremes).any():
            data = _without(data, np.isinf(data))
            extremes = _extremes(data)
        if math.isnan(extremes[0]):
            return data
        if rules.counts:
            rules = _in_units_of_data(rules, rules.counts, data, extremes, label)
        result = _within_range(_without_markers(data, rules, extremes), rules, extremes, label)
        _warn_of_undeclared(result, rules, extremes if result is data else _extremes(result), label)
    return result
