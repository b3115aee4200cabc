"""Codes such as -9999 that stand for a missing value."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999]
_CODES = np.array([*_NINES, 7777, 8888, 32767, 32768, 65535, 2147483647, 2147483648])
_HUGE = 9.9e19


def _matches(values: np.ndarray, code: float) -> np.ndarray:
    """Equal, also after a trip through float32."""
    return np.isclose(values, code, rtol=1e-7, atol=0)


def likely_sentinel(values: np.ndarray) -> float | None:
    """A customary code that does not fit in with the other values, if there is one."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    coded = np.abs(distinct) >= _HUGE
    if coded.all():
        # Every value is huge, as counts of molecules are.
        return None
    for code in _CODES:
        coded |= _matches(np.abs(distinct), code)
    rest = distinct[~coded]
    for value, count in zip(distinct[coded], counts[coded], strict=True):
        if not rest.size:
            stands_out = abs(value) >= 999
        else:
            beyond = max(rest[0] - value, value - rest[-1])
            # 99 is a common reading too, so it has to lie much farther out than 9999.
            stands_out = beyond > (rest[-1] - rest[0]) * (3 if 0 < value < 100 else 0.5) or value < 0 <= rest[0]
        piles_up = value <= -999 and count >= 3 and count > 2 * counts[~coded].max(initial=0)
        if stands_out or piles_up:
            return float(value)
    return None


def without_sentinels(values: np.ndarray, name: Hashable, missing: float | Sequence[float] | None) -> np.ndarray:
    """`values` as float64 with NaN for the codes in `missing`. Any other likely code is an error.

    An empty `missing` says that every value is real.
    """
    values = np.array(values, dtype=np.float64)
    codes = [] if missing is None else [float(code) for code in np.atleast_1d(missing)]
    for code in codes:
        values[_matches(values, code)] = np.nan
    if missing is not None and not codes:
        return values
    if (suspect := likely_sentinel(values)) is not None:
        listed = ", ".join(f"{code:.10g}" for code in [*codes, suspect])
        raise ValueError(
            f'"{name}" holds {suspect:.10g} in {np.sum(values == suspect)} of {values.size} rows, which looks like '
            f"a code for a missing value. Pass missing={f'({listed})' if codes else listed} to leave those out, "
            "or missing=() if they are real."
        )
    return values
