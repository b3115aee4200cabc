"""Values that look like a code for "missing" where none is declared. Grids and tables share these codes."""

from __future__ import annotations

import re
import warnings

import numpy as np

from kbr_grid.core.errors import InputWarning

# The digits of -999, 99.99, -8888, and of the ends of the integer types, with the decimal point anywhere.
_USUAL_DIGITS = re.compile(r"9{2,}8?0*|8{3,}|7{4,}|3276[678]|6553[45]|25[45]|12[78]|214748[34]\d*|429496[78]\d*")
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999]
CUSTOMARY_CODES = np.array([*_NINES, 7777, 8888, 32767, 32768, 65535, 2147483647, 2147483648])
"""These missing-value codes, with either sign, are so common that a table that holds one is refused."""
_ALWAYS_SUSPECT = 300
"""From this size up, a single such value is suspect, also beside a constant field. Smaller ones must be repeated."""
_SMALLEST = 2.5
"""A byte's 255 in hundredths is the smallest code that is met."""
_LARGEST = 1e15
"""The pipeline has its own warning for values from this size up."""
_HUGE_CODES = (1e15, 1e20, 9.99e20, 9.999e20)
"""The fill values of NASA's, CMIP's and NCEP's files, of either sign. Column densities of gases are as large."""
_BEYOND_MEASUREMENT = 1e30
"""From this size up every value is a code, such as the lowest float32 in a terrain model."""
_SINGLE_ROUNDING = 1e-7


def _is_usual(value: float) -> bool:
    digits = f"{abs(value):.7g}".split("e")[0].replace(".", "")
    return _SMALLEST <= abs(value) < _LARGEST and bool(_USUAL_DIGITS.fullmatch(digits))


def sentinel_in(data: np.ndarray, extremes: tuple[float, float]) -> float | None:
    """Return the lowest or highest value, if it is a usual code and lies farther from the others than they span."""
    for extreme in filter(_is_usual, extremes):
        is_it = data == extreme
        others = data[~is_it & ~np.isnan(data)]
        if not others.size:
            continue
        span = float(others.max()) - float(others.min())
        distance = float(np.abs(others - extreme).min())
        large = abs(extreme) >= _ALWAYS_SUSPECT and distance > abs(extreme) / 2
        if distance > span and (large or (span > 0 and np.count_nonzero(is_it) > 1)):
            return extreme
    return None


def blank_huge_codes(data: np.ndarray, label: str) -> np.ndarray:
    """Return a covariate with NaN in place of huge undeclared fill values, and warn if it has any.

    Each value is judged by itself, so that chunks make no difference.
    """
    if data.dtype.kind != "f" or not data.size:
        return data
    if not max(float(np.fmax.reduce(data, axis=None)), -float(np.fmin.reduce(data, axis=None))) > min(_HUGE_CODES) / 2:
        return data
    sizes = np.abs(data, dtype=np.float64)
    is_code = sizes >= _BEYOND_MEASUREMENT * (1 - _SINGLE_ROUNDING)
    for code in _HUGE_CODES:
        is_code |= np.abs(sizes - code) <= _SINGLE_ROUNDING * code
    if not is_code.any():
        return data
    code = data[is_code][0]
    message = (
        f"{label} holds {code:.7g}, which looks like a fill value that no attribute declares, so it is taken as "
        f"missing. To say so yourself, make it NaN or give the variable the attribute missing_value = {code:.7g}."
    )
    warnings.warn(InputWarning(message), stacklevel=2)
    return np.where(is_code, data.dtype.type(np.nan), data)
