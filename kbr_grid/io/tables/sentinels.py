"""Codes such as -9999 that stand for a missing value."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from kbr_grid.core.errors import Argument, InputError, InputTypeError, InputWarning, Part
from kbr_grid.core.sentinels import CUSTOMARY_CODES, sentinel_in

Missing: TypeAlias = float | str | Sequence[float | str] | None

_HUGE = 9.9e19
"""This is just under 1e20, the smallest of the customary huge codes."""
_FLOAT32_PRECISION = 1e-7
_NO_COMMON_READING = 999
"""A code of this size is suspect on less evidence than 99 is."""
_FAR_OUT = 0.5
"""A code stands out if it lies beyond the other values by this fraction of their range."""
_FAR_OUT_FOR_99 = 3
"""99 is a common reading too, so it has to lie much farther out than 9999."""


@dataclass(frozen=True)
class Codes:
    """The user's codes for a missing value."""

    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()
    all_are_real: bool = False

    @classmethod
    def of(cls, missing: Missing) -> Codes:
        """Parse the argument `missing`. An empty one says that every value is real."""
        if missing is None:
            return cls()
        numbers = []
        words = []
        for code in np.ravel(np.array(missing, dtype=object)):
            try:
                numbers.append(float(code))
            except (TypeError, ValueError):
                if not isinstance(code, str):
                    raise InputTypeError(
                        Argument("missing"), f' takes numbers and words, such as -9999 and "M"; got {missing!r}.'
                    ) from None
                words.append(code.strip())
        return cls(tuple(numbers), tuple(words), not numbers and not words)


def _matches(values: np.ndarray, code: float) -> np.ndarray:
    """Flag the values that equal a code, allowing for rounding to float32."""
    slack = abs(code) * _FLOAT32_PRECISION
    return (values >= code - slack) & (values <= code + slack)


def likely_sentinel(values: np.ndarray) -> float | None:
    """Return a customary code that does not fit in with the other values, if there is one."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    sizes = np.abs(distinct)
    coded = sizes >= _HUGE
    if coded.all():
        # Every value is huge, as counts of molecules are.
        return None
    for code in CUSTOMARY_CODES:
        coded |= _matches(sizes, code)
    rest = distinct[~coded]
    commonest = counts[~coded].max(initial=0)
    for value, count in zip(distinct[coded], counts[coded], strict=True):
        if not rest.size:
            stands_out = abs(value) >= _NO_COMMON_READING
        else:
            beyond = max(rest[0] - value, value - rest[-1])
            far_out = _FAR_OUT_FOR_99 if 0 < value < 100 else _FAR_OUT
            stands_out = beyond > (rest[-1] - rest[0]) * far_out or value < 0 <= rest[0]
        piles_up = value <= -_NO_COMMON_READING and count >= 3 and count > 2 * commonest
        if stands_out or piles_up:
            return float(value)
    return None


def without_codes(values: np.ndarray, codes: Codes) -> np.ndarray:
    """Replace the user's codes for a missing value by NaN."""
    for code in codes.numbers:
        values = np.where(_matches(values, code), np.nan, values)
    return values


def _describe_suspect(suspect: float, values: np.ndarray, name: Hashable, codes: Codes) -> tuple[Part, ...]:
    exact = [float(f"{code:.10g}") for code in (*codes.numbers, suspect)]
    # Whole codes are shown as integers, since a message would round a float such as 2147483647.0.
    wanted = [*codes.words, *(int(code) if code.is_integer() and abs(code) < _HUGE else code for code in exact)]
    return (
        f'"{name}" holds {suspect:.10g} in {np.sum(values == suspect)} of {values.size} rows, which looks like a code '
        "for a missing value. Pass ",
        Argument("missing", tuple(wanted) if len(wanted) > 1 else wanted[0]),
        " to leave those out, or ",
        Argument("missing", ()),
        " if they are real.",
    )


def without_sentinels(values: np.ndarray, name: Hashable, codes: Codes) -> np.ndarray:
    """Return `values` as float64 with NaN for the user's codes.

    A customary code that the user has not named is an error. A rarer one, such as 255, gets a warning, as on a grid.
    """
    values = without_codes(np.asarray(values, dtype=np.float64), codes)
    finite = values[np.isfinite(values)]
    if codes.all_are_real or not finite.size:
        return values
    if (suspect := likely_sentinel(finite)) is not None:
        raise InputError(*_describe_suspect(suspect, values, name, codes))
    if (suspect := sentinel_in(finite, (float(finite.min()), float(finite.max())))) is not None:
        warnings.warn(InputWarning(*_describe_suspect(suspect, values, name, codes)), stacklevel=2)
    return values
