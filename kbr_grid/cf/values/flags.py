"""Deciding whether a variable with flag attributes holds classes, or a quantity with some values reserved as flags."""

from __future__ import annotations

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.values.packing import Packing, numbers_in, stated_limits, valid_range

_NO_UNITS = {"", "1", "-", "~", "none", "n/a", "na", "unitless", "dimensionless", "flag", "flags", "(0 - 1)", "0/1"}
_HIGHEST_FIRST_CLASS = 10
"""Classes are counted up from about 0, or in tens."""
_TOP_OF_TYPE = 16
"""A quantity's flags are usually among the last values of an integer type, as 251 to 255 are."""
_TYPE_ENDS = np.array([255, 32767, 65535])
_HIGHEST_NEGATIVE_CODE = -90
"""A quantity's flags may also be far below zero, as -99 and -9999 are."""


def has_units(variable: xr.Variable) -> bool:
    """Tell whether the variable states physical units."""
    return text(variable, "units").lower() not in _NO_UNITS


def _is_enum(variable: xr.Variable) -> bool:
    """Tell whether a variable has NetCDF-4's enumerated type, whose members xarray keeps in the type's metadata."""
    types = (variable.dtype, variable.encoding.get("dtype"))
    return any("enum" in (getattr(dtype, "metadata", None) or {}) for dtype in types)


def _are_sentinels(flags: np.ndarray) -> bool:
    below_an_end = _TYPE_ENDS - flags.astype(np.float64)[:, None]
    at_an_end = ((below_an_end >= 0) & (below_an_end < _TOP_OF_TYPE)).any(axis=1)
    return bool((at_an_end | (flags <= _HIGHEST_NEGATIVE_CODE)).all())


def holds_classes(variable: xr.Variable) -> bool:
    """Tell whether the variable's type or flag attributes say that all its values are classes or flags."""
    if _is_enum(variable):
        return True
    if not any(key in variable.attrs for key in ("flag_values", "flag_masks", "flag_meanings")):
        return False
    packing = Packing.of(variable)
    if packing.packed:
        return False
    flags = packing.unpacked(numbers_in(variable.attrs.get("flag_values")))
    if not flags.size:
        return True
    low, high = valid_range(packing, *stated_limits(variable))
    if ((flags < low) | (flags > high)).all() or _are_sentinels(flags):
        return False
    return not has_units(variable) or bool(flags.size > 1 and 0 <= flags.min() <= _HIGHEST_FIRST_CLASS)
