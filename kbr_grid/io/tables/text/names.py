"""The units that a column's name states, and how columns are named in results and in messages."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence

from kbr_grid.cf.vocabulary.words import LONGEST_NAME, stem_and_brackets
from kbr_grid.core.errors import InputError

_MAX_LISTED = 30
_UNIT = (
    r"(?:[kcdhmnuµμ]?(?:m|g|s|l|pa|bar|mol|w|j)|k|°|°\s?[cfkt]|deg(?:rees?)?[ _]?(?:[cfkt]|celsius|true)?|celsius|"
    r"kelvin|%|percent|psu|pp[mbt]v?|ntu|db|dbz|in|inch(?:es)?|ft|feet|met(?:er|re)s?|kts?|knots?|mph|mb|h|hr|d|days?|"
    r"yr|decibars?|rad)(?:\^?-?[1-4]|[²³])?"
)
_UNITS = re.compile(rf"{_UNIT}(?:\s?[ /.*·]\s?{_UNIT}){{0,4}}", re.IGNORECASE)


def is_units(text: str) -> bool:
    """Tell whether a text is made of common units, as "m/s" is and "max" is not."""
    return bool(_UNITS.fullmatch(text[:LONGEST_NAME]))


def units_in_name(name: Hashable) -> str:
    """Return the units of a value that its name gives in brackets, or ""."""
    brackets = stem_and_brackets(name)[1]
    return brackets if is_units(brackets) else ""


def listed(names: Iterable[Hashable]) -> str:
    """Join names in quotes, for a message."""
    shown = [f'"{str(name)[:LONGEST_NAME]}"' for name in names]
    more = f" and {len(shown) - _MAX_LISTED:,} more" if len(shown) > _MAX_LISTED else ""
    return ", ".join(shown[:_MAX_LISTED]) + more


def variable_names(columns: Sequence[Hashable]) -> list[Hashable]:
    """Name a variable for each column. A slash is replaced, since NetCDF and Zarr would read it as a group."""
    names: list[Hashable] = [str(column).replace("/", "_") for column in columns]
    if len(set(names)) < len(names):
        clashing = [column for column, name in zip(columns, names, strict=True) if names.count(name) > 1]
        raise InputError(f"The columns {listed(clashing)} would have the same name in the result. Rename one.")
    return names
