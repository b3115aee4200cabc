"""How a variable's numbers were stored, and so what the numbers in its attributes mean (CF, sections 2.5.1 and 8.1)."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import text

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_BYTE_VALUES = 256
_LIMITS = ("valid_range", "valid_min", "valid_max")


def numbers_in(value: object) -> np.ndarray:
    """Parse an attribute's numbers, which are none if it is absent or not numeric. Text may be like "[0.f, 100.f]"."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        words = [word for word in re.split(r"[\s,;\[\]()]+", value) if word and word != "to"]
        parsed = [re.fullmatch(rf"({_NUMBER})[bsfdlBSFDL]?", word) for word in words]
        return np.array([float(number[1]) for number in parsed if number] if all(parsed) else [])
    numbers = np.ravel(np.asarray(value))
    return numbers if numbers.dtype.kind in "fiu" else np.empty(0)


def read_numbers(variable: xr.Variable, key: str) -> np.ndarray:
    """Return the numbers of an attribute, wherever xarray has put it."""
    return numbers_in(variable.attrs.get(key, variable.encoding.get(key)))


def as_unsigned(numbers: np.ndarray) -> np.ndarray:
    """Read the bits of signed integers as unsigned."""
    return numbers.astype(f"u{numbers.dtype.itemsize}")


def wraps_round(limits: np.ndarray) -> bool:
    """Tell whether a valid range is in order only if it is read as unsigned, as the bytes (0, -6) are (0, 250)."""
    return limits.dtype.kind == "i" and limits.size == 2 and bool(limits[1] < 0 <= limits[0])


@dataclass(frozen=True)
class Packing:
    """A packing, in which value = count × `scale` + `offset`. Counts have the type `stored`, and may be `unsigned`."""

    stored: np.dtype
    scale: float
    offset: float
    unsigned: bool

    @classmethod
    def of(cls, variable: xr.Variable) -> Packing:
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype)).newbyteorder("=")
        scale = read_numbers(variable, "scale_factor")
        offset = read_numbers(variable, "add_offset")
        unsigned = stored.kind == "i" and _is_unsigned(variable, stored, packed=bool(scale.size or offset.size))
        return cls(stored, float(scale[0]) if scale.size else 1.0, float(offset[0]) if offset.size else 0.0, unsigned)

    @property
    def packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    @property
    def counts(self) -> np.dtype:
        """The type that the counts are meant to have."""
        return np.dtype(f"u{self.stored.itemsize}") if self.unsigned else self.stored

    def unpacked(self, numbers: np.ndarray) -> np.ndarray:
        """Convert an attribute's numbers to the units of the decoded data.

        CF puts them in packed units, and so in the packed type. Floats beside integer data are taken as unpacked,
        unless the packing could not hold them.
        """
        if self.unsigned and numbers.dtype.kind == "i":
            numbers = np.where(numbers < 0, numbers.astype(self.counts), numbers)
        values = numbers.astype(np.float64)
        if numbers.dtype.kind == "f" and self.counts.kind in "iu" and self.scale:
            fit_as_unpacked = self._holds((values - self.offset) / self.scale)
            fit_as_packed = self._holds(values) and (values == values.round()).all()
            if fit_as_unpacked or not fit_as_packed:
                return values
        return values * self.scale + self.offset

    def _holds(self, counts: np.ndarray) -> bool:
        span = np.iinfo(self.counts)
        return bool(((span.min - 1 <= counts) & (counts <= span.max + 1)).all())


def _is_unsigned(variable: xr.Variable, stored: np.dtype, packed: bool) -> bool:
    """Tell whether counts are unsigned, by `_Unsigned` or by a valid range that needs it (CF, section 2.2)."""
    if said := text(variable, "_Unsigned").lower():
        return said == "true"
    both = numbers_in(variable.attrs.get("valid_range"))
    if both.dtype == stored and wraps_round(both):
        return True
    limits = np.concatenate([numbers_in(variable.attrs[key]) for key in _LIMITS if key in variable.attrs] or [both])
    if stored.itemsize > 1 or not limits.size or (packed and limits.dtype.kind == "f"):
        return False
    return bool(limits.min() >= 0 and _BYTE_VALUES / 2 <= limits.max() < _BYTE_VALUES)


def stated_limits(variable: xr.Variable) -> tuple[np.ndarray, np.ndarray]:
    """Return the stated limits of the valid range. Each is one number of its own type, or an empty array."""
    both, low, high = (numbers_in(variable.attrs.get(key)) for key in _LIMITS)
    if both.size != 2:
        return low[:1], high[:1]
    both = as_unsigned(both) if wraps_round(both) and both.dtype.itemsize <= 2 else np.sort(both)
    return both[:1], both[1:]


def valid_range(packing: Packing, low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    """Convert the stated limits to the units of the decoded data."""
    if low.size and high.size and low.dtype == high.dtype:
        both = packing.unpacked(np.concatenate([low, high]))
        return float(both.min()), float(both.max())
    ends = [packing.unpacked(low), packing.unpacked(high)]
    lower, upper = reversed(ends) if packing.scale < 0 else ends
    return float(lower[0]) if lower.size else -np.inf, float(upper[0]) if upper.size else np.inf
