"""Every way in which a file marks a gap, turned into NaN."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.labels import decoded, text
from kbr_grid.cf.layout import label_of
from kbr_grid.grids.ordering import is_lazy

# These describe the stored numbers. On new numbers they would be wrong, and readers would mask by them.
STALE_ATTRS = ("valid_range", "valid_min", "valid_max", "actual_range", "flag_values", "flag_masks", "flag_meanings")
_STORED_TYPE = ("dtype", "scale_factor", "add_offset", "_Unsigned", "filters", "serializer", "rasterio_dtype")
_LOSSY = ("least_significant_digit", "significant_digits", "quantize_mode")
# What netCDF leaves in cells that were never written.
_UNWRITTEN_FLOAT = 9.969209968386869e36
_UNWRITTEN_INTEGER = {"int16": -32767, "int32": -2147483647}
_NO_UNITS = {"", "1", "-", "~", "none", "n/a", "na", "unitless", "dimensionless", "flag", "flags", "(0 - 1)", "0/1"}
_MOST_FLAGS = 16
_PLAINLY_COUNTS = {"int8": 127, "int16": 1000, "uint16": 1000}


def has_units(variable: xr.Variable) -> bool:
    """Whether the variable states physical units."""
    return text(variable, "units").lower() not in _NO_UNITS


def _numbers(value: Any) -> np.ndarray:
    """An attribute's numbers; none if it is absent or not numeric."""
    if isinstance(value, str):
        try:
            return np.array(value.replace(",", " ").split(), dtype=np.float64)
        except ValueError:
            return np.empty(0)
    numbers = np.ravel(value)
    return numbers if numbers.dtype.kind in "fiu" else np.empty(0)


def _packing(variable: xr.Variable) -> tuple[float, float]:
    scale, offset = (
        _numbers(variable.attrs.get(key, variable.encoding.get(key))) for key in ("scale_factor", "add_offset")
    )
    return float(scale[0]) if scale.size else 1.0, float(offset[0]) if offset.size else 0.0


def _unpacked(variable: xr.Variable, numbers: np.ndarray) -> np.ndarray:
    """An attribute's numbers in the units of the decoded data.

    CF puts them in packed units, and so in the packed type. Floats beside integer data are taken as unpacked, unless
    the packing could not hold them.
    """
    scale, offset = _packing(variable)
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if stored.kind == "i" and text(variable, "_Unsigned") == "true":
        numbers = numbers.astype(f"u{stored.itemsize}") if numbers.dtype == stored else numbers
        stored = np.dtype(f"u{stored.itemsize}")
    values = numbers.astype(np.float64)
    if numbers.dtype.kind == "f" and stored.kind in "iu" and scale:
        counts, span = (values - offset) / scale, np.iinfo(stored)
        as_unpacked, as_packed = (((span.min - 1 <= at) & (at <= span.max + 1)).all() for at in (counts, values))
        if as_unpacked or not (as_packed and (values == values.round()).all()):
            return values
    return values * scale + offset


def _limits(variable: xr.Variable, key: str) -> np.ndarray:
    numbers = _numbers(variable.attrs.get(key))
    # Arithmetic keeps attributes and drops the encoding. Limits that are plainly counts of a lost packing say nothing.
    if variable.dtype.kind == "f" and not variable.encoding and numbers.dtype.name in _PLAINLY_COUNTS:
        plainly_counts = (np.abs(numbers.astype(np.float64)) >= _PLAINLY_COUNTS[numbers.dtype.name]).any()
        numbers = numbers[:0] if plainly_counts else numbers
    return _unpacked(variable, numbers)


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    both, low, high = (_limits(variable, key) for key in ("valid_range", "valid_min", "valid_max"))
    if both.size == 2:
        return float(both.min()), float(both.max())
    if _packing(variable)[0] < 0:
        low, high = high, low
    return float(low[0]) if low.size else -np.inf, float(high[0]) if high.size else np.inf


def is_flag(variable: xr.Variable) -> bool:
    """Whether the variable holds only flags, as against a quantity with some values set aside as flags."""
    if not any(key in variable.attrs for key in ("flag_values", "flag_masks", "flag_meanings")):
        return False
    flags, (low, high) = _numbers(variable.attrs.get("flag_values")), _valid_range(variable)
    if _packing(variable) != (1.0, 0.0) or (flags.size and ((flags < low) | (flags > high)).all()):
        return False
    # Classes are counted up from about 0, whatever their units say. A quantity's flags lie out of its way.
    return not has_units(variable) or not flags.size or bool(flags.size > 1 and 0 <= flags.min() <= 10)


def _markers(variable: xr.Variable) -> list[float]:
    """The values that stand for a gap and that xarray's decoding leaves in place."""
    markers = []
    if "flag_values" in variable.attrs and not is_flag(variable):
        markers += _unpacked(variable, _numbers(variable.attrs["flag_values"])).tolist()
    encoding = variable.encoding
    if variable.dtype == np.float32 and _packing(variable) == (1.0, 0.0):
        # A float64 marker such as 1e20 never equals the float32 that was stored for it.
        for key in ("_FillValue", "missing_value"):
            stated = [float(value) for value in _numbers(encoding.get(key)) if abs(float(value)) < 3e38]
            markers += [value for value in stated if float(np.float32(value)) != value]
    if variable.dtype.name in _UNWRITTEN_INTEGER and "source" in encoding:
        markers.append(_UNWRITTEN_INTEGER[variable.dtype.name])
    return markers


def _signals(data: np.ndarray) -> bool:
    """Whether there may be signalling NaNs, such as R's NA, on which all arithmetic would warn."""
    try:
        with np.errstate(invalid="raise", over="ignore"):
            data.sum()
    except FloatingPointError:
        return True
    return False


def _blank(data: np.ndarray, low: float, high: float, markers: list[float], slack: float, label: str) -> np.ndarray:
    """NaN at every gap. The same array comes back if it has none but NaN."""
    number = data.dtype.type
    with np.errstate(over="ignore", invalid="ignore"):
        gap = (~np.isfinite(data) if _signals(data) else np.isinf(data)) | (data == number(_UNWRITTEN_FLOAT))
        for marker in markers:
            gap |= (data >= number(marker - slack)) & (data <= number(marker + slack))
        if low > -np.inf or high < np.inf:
            outside = (data < number(low - slack)) | (data > number(high + slack))
            _doubt_range(data[outside & ~gap], low, high, label)
            gap |= outside
    return np.where(gap, number(np.nan), data) if gap.any() else data


def _doubt_range(outside: np.ndarray, low: float, high: float, label: str) -> None:
    """Flags take a few values. Many are rather measurements, under a range that arithmetic has left behind."""
    if np.unique(outside[:100_000]).size > _MOST_FLAGS:
        warnings.warn(
            f"{label} has many different values outside its valid range, {low:.6g} to {high:.6g}, and they count as "
            "gaps. If the range no longer applies, as after a change of units, delete valid_range, valid_min and "
            "valid_max from its attrs.",
            stacklevel=2,
        )


def _float_encoding(encoding: dict[Any, Any], dtype: np.dtype) -> dict[Any, Any]:
    """An encoding under which any value is written as it is: no packing, and no fill value that data could hit."""
    unpacked = np.dtype(encoding.get("dtype", dtype)) == dtype and not {"scale_factor", "add_offset"} & set(encoding)
    dropped = ("_FillValue", "missing_value", *_LOSSY, *(() if unpacked else _STORED_TYPE))
    result = {key: value for key, value in encoding.items() if key not in dropped}
    fill = _numbers(encoding.get("_FillValue", encoding.get("missing_value")))
    if unpacked and fill.size and 999 <= abs(float(fill[0])) <= float(np.finfo(dtype).max):
        result["_FillValue"] = dtype.type(fill[0])
    return result


def gaps_as_nan(variable: xr.Variable, name: Hashable | None = None) -> xr.Variable:
    """A float variable with NaN at every gap, and with attrs and encoding that suit any new values.

    It is lazy if the input is, and may share the input's memory.
    """
    if variable.dtype.kind not in "fiu":
        remedy = "Rebuild its real and imaginary parts one by one" if variable.dtype.kind == "c" else "Choose another"
        raise TypeError(f"{label_of(name)} holds {variable.dtype}, and only real numbers can be rebuilt. {remedy}.")
    variable = decoded(variable)
    low, high = _valid_range(variable)
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    slack = abs(_packing(variable)[0]) / 4 if stored.kind in "iu" else 0.0
    blank = partial(_blank, low=low, high=high, markers=_markers(variable), slack=slack, label=label_of(name))
    dtype = variable.dtype.newbyteorder("=") if variable.dtype.kind == "f" else np.dtype(np.float64)
    data = variable.data
    if is_lazy(data):
        data = data.astype(dtype).map_blocks(blank, meta=np.empty((0,) * data.ndim, dtype))
    else:
        data = blank(np.asarray(data, dtype=dtype))
    attrs = {key: value for key, value in variable.attrs.items() if key not in STALE_ATTRS}
    return xr.Variable(variable.dims, data, attrs, _float_encoding(variable.encoding, dtype))
