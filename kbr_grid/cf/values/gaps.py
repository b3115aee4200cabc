"""Every way in which a file marks a gap, turned into NaN."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import decode_variable, label_of, text
from kbr_grid.cf.values.flags import holds_classes
from kbr_grid.cf.values.packing import Packing, numbers_in, read_numbers, stated_limits, valid_range
from kbr_grid.core.errors import InputTypeError, InputWarning
from kbr_grid.core.gap_rules import GapRules, Unsigned, blank_gaps
from kbr_grid.core.lost_packing import Counts
from kbr_grid.grids.ordering import is_lazy

# These attributes describe the stored numbers. They would be wrong for estimates, and readers would mask by them.
_STALE_ATTRS = re.compile(
    r"valid_(?:range|min|max)|actual_(?:range|min|max)|flag_(?:values|masks|meanings)|STATISTICS_\w+"
)
# GDAL, odc-geo, HDF products and others write these in place of CF's _FillValue. xarray does not mask them.
_OTHER_FILL_ATTRS = re.compile(
    r"_?(?:fill_?val(?:ue)?|(?:f|code)?missing_?(?:val(?:ue)?|data)?|no_?data(?:_?values?|vals)?|(?:bad|invalid)_?value"
    r"(?:_scaled)?)",
    re.IGNORECASE,
)
_NO_NUMBER = {"", "nan", "none", "null", "n/a", "na", "undefined"}
_STORED_TYPE = ("dtype", "scale_factor", "add_offset", "_Unsigned", "filters", "serializer", "rasterio_dtype")
_LOSSY = ("least_significant_digit", "significant_digits", "quantize_mode")
UNWRITTEN_FLOAT = 9.969209968386869e36
"""netCDF leaves this value in floats that were never written. No measurement comes near it, so it is always a gap."""
_MIN_COUNT_LIMITS = {"int8": 127, "uint8": 200, "int16": 1000, "uint16": 1000}
"""Limits of these types that reach this far are counts of a packing, not values."""
_MIN_SAFE_FILL_VALUE = 999
"""A fill value of this size or more is one that no estimate is likely to hit."""


def default_fill_value(variable: xr.Variable) -> int | None:
    """Return the count that netCDF leaves in integers that were never written, if it marks a gap in this variable.

    It does unless a `_FillValue` replaces it. Bytes have none, as the NetCDF User's Guide says: they need every value.
    """
    packing = Packing.of(variable)
    encoding = variable.encoding
    if packing.stored.kind not in "iu" or packing.stored.itemsize == 1 or packing.unsigned:
        return None
    from_file = "source" in encoding or "preferred_chunks" in encoding or packing.packed
    # In an image, the highest unsigned integer is the brightest pixel, and no fill value.
    saturates = packing.stored.kind == "u" and "rasterio_dtype" in encoding
    if not from_file or saturates or read_numbers(variable, "_FillValue").size:
        return None
    from netCDF4 import default_fillvals

    return int(default_fillvals[packing.stored.str[1:]])


def _other_fill_values(variable: xr.Variable) -> dict[str, np.ndarray]:
    keys = [key for key in variable.attrs if _OTHER_FILL_ATTRS.fullmatch(str(key))]
    return {key: numbers for key in keys if (numbers := numbers_in(variable.attrs[key])).size}


def _fill_markers(variable: xr.Variable, packing: Packing) -> list[float]:
    """Return the fill values that xarray's decoding leaves in place."""
    markers = [UNWRITTEN_FLOAT]
    if packing.stored.kind == "f" and packing.packed:
        markers.append(UNWRITTEN_FLOAT * packing.scale + packing.offset)
    if (default := default_fill_value(variable)) is not None:
        markers.append(default * packing.scale + packing.offset)
    for key in ("_FillValue", "missing_value"):
        numbers = read_numbers(variable, key)
        is_text = isinstance(variable.encoding.get(key), str | bytes)
        # xarray misses a float64 fill value such as 1e20 in float32 data, and 255 in signed bytes.
        rounded = variable.dtype == np.float32 and not packing.packed and (numbers.astype(np.float32) != numbers).any()
        if is_text or rounded or packing.unsigned:
            markers += packing.unpacked(numbers).tolist()
    for numbers in _other_fill_values(variable).values():
        numbers = numbers[numbers != 0] if packing.stored.kind == "f" else numbers
        markers += (numbers * packing.scale + packing.offset).tolist()
    return [marker for marker in markers if np.isfinite(marker)]


def _with_lost_packing(rules: GapRules, variable: xr.Variable, flags: np.ndarray) -> GapRules:
    """Adapt the gap rules to floats whose valid range or flags are integers, as after a packing was lost."""
    limits = [limit for limit in stated_limits(variable) if limit.size]
    short_limits = any(limit.dtype.name in _MIN_COUNT_LIMITS for limit in limits)
    whole_flags = flags.size > 0 and flags.dtype.kind in "iu"
    if any(limit.dtype.kind == "f" for limit in limits) or not (short_limits or whole_flags):
        return rules
    rules = replace(rules, counts=Counts(rules.low, rules.high, tuple(flags.tolist()) if whole_flags else ()))
    plainly_counts = any(abs(float(limit[0])) >= _MIN_COUNT_LIMITS.get(limit.dtype.name, np.inf) for limit in limits)
    # Arithmetic keeps attributes and drops the encoding. Such limits then say nothing until the data shows its scale.
    return replace(rules, low=-np.inf, high=np.inf) if plainly_counts and "dtype" not in variable.encoding else rules


def gap_rules(variable: xr.Variable) -> GapRules:
    """Collect the rules by which a decoded variable's attributes and encoding mark its gaps."""
    packing = Packing.of(variable)
    flags = np.empty(0) if holds_classes(variable) else numbers_in(variable.attrs.get("flag_values"))
    with np.errstate(over="ignore"):
        markers = (*_fill_markers(variable, packing), *packing.unpacked(flags).tolist())
    slack = abs(packing.scale) / 4 if packing.stored.kind in "iu" else 0.0
    rules = GapRules(*valid_range(packing, *stated_limits(variable)), markers, slack)
    # xarray has read the counts as unsigned only under this very spelling.
    if packing.unsigned and text(variable, "_Unsigned") != "true":
        turn = 2 ** (8 * packing.stored.itemsize) * packing.scale
        rules = replace(rules, unsigned=Unsigned(packing.offset - packing.scale / 2, turn))
    if packing.stored.kind == "f" and not packing.packed:
        zeros = [key for key, numbers in _other_fill_values(variable).items() if (numbers == 0).any()]
        rules = _with_lost_packing(replace(rules, zero_stated_by=zeros[0] if zeros else ""), variable, flags)
    return rules


def _warn_of_unread_attrs(variable: xr.Variable, label: str) -> None:
    attrs = {**variable.encoding, **variable.attrs}
    wanted = {"valid_range": "two numbers", "valid_min": "a number", "valid_max": "a number"}
    wanted |= {"missing_value": "a number", "_FillValue": "a number"}
    for key in (key for key in wanted if key in attrs and str(attrs[key]).strip().lower() not in _NO_NUMBER):
        size = numbers_in(attrs[key]).size
        if size == 0 or (key == "valid_range" and size != 2):
            warning = InputWarning(
                f"{label} has the attribute {key} = {attrs[key]!r}, which is not understood, so it marks no gap. "
                f"Make it {wanted[key]}, or delete it."
            )
            warnings.warn(warning, stacklevel=2)


def _float_encoding(encoding: dict[Any, Any], dtype: np.dtype) -> dict[Any, Any]:
    """Return an encoding without packing, and without a fill value that an estimate could equal."""
    unpacked = np.dtype(encoding.get("dtype", dtype)) == dtype and not {"scale_factor", "add_offset"} & set(encoding)
    dropped = ("_FillValue", "missing_value", *_LOSSY, *(() if unpacked else _STORED_TYPE))
    result = {key: value for key, value in encoding.items() if key not in dropped}
    fill = numbers_in(encoding.get("_FillValue", encoding.get("missing_value")))
    if unpacked and fill.size and _MIN_SAFE_FILL_VALUE <= abs(float(fill[0])) <= float(np.finfo(dtype).max):
        result["_FillValue"] = dtype.type(fill[0])
    return result


def gaps_as_nan(variable: xr.Variable, name: Hashable | None = None) -> xr.Variable:
    """Convert a variable to floats with NaN at every gap, and with attrs and encoding that suit any new values.

    It is lazy if the input is, and may share the input's memory.
    """
    label = label_of(name)
    if variable.dtype.kind not in "fiu":
        remedy = "Rebuild its real and imaginary parts one by one" if variable.dtype.kind == "c" else "Choose another"
        raise InputTypeError(f"{label} holds {variable.dtype}, and only real numbers can be rebuilt. {remedy}.")
    _warn_of_unread_attrs(variable, label)
    variable = decode_variable(variable)
    blank = partial(blank_gaps, rules=gap_rules(variable), label=label)
    dtype = variable.dtype.newbyteorder("=") if variable.dtype.kind == "f" else np.dtype(np.float64)
    data = variable.data
    if is_lazy(data):
        data = data.astype(dtype).map_blocks(blank, meta=np.empty((0,) * data.ndim, dtype))
    else:
        data = blank(np.asarray(data, dtype=dtype))
    stale = {key for key in variable.attrs if _STALE_ATTRS.fullmatch(str(key))} | set(_other_fill_values(variable))
    attrs = {key: value for key, value in variable.attrs.items() if key not in stale}
    return xr.Variable(variable.dims, data, attrs, _float_encoding(variable.encoding, dtype))
