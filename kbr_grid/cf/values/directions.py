"""Finding the variables that are circular, such as directions, in which 359° and 1° are close."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.labels.units import angle_in, is_count
from kbr_grid.cf.vocabulary import directions as names
from kbr_grid.cf.vocabulary.words import as_phrase, plain_name
from kbr_grid.core.errors import Argument, InputWarning

_FULL_CIRCLE = 360.0
_SPREAD_METHODS = re.compile(r"standard_deviation|variance|\brange\b")


def _period_in(units: str) -> float | None:
    """Return a full circle in these units, or None if they are not those of an angle."""
    if names.DEGREES_OF_ARC.match(units.lower()):
        return _FULL_CIRCLE
    degrees = angle_in(units)
    return None if degrees is None else _FULL_CIRCLE / degrees


def _descriptions(variable: xr.Variable, name: Hashable | None) -> list[str]:
    labels = [text(variable, key) for key in ("standard_name", "long_name", "description", "GRIB_name")]
    return [as_phrase(label) for label in ("" if name is None else str(name), *labels) if label]


def stated_period(variable: xr.Variable) -> float | None:
    """Return the period of a variable whose attributes say that it is a direction, or None."""
    units = text(variable, "units")
    if _SPREAD_METHODS.search(text(variable, "cell_methods")):
        return None
    stated = names.STANDARD_NAMES.fullmatch(text(variable, "standard_name"))
    if not stated and not any(names.NO_DIRECTION.search(words) for words in _descriptions(variable, None)):
        stated = names.GRIB_SHORT_NAMES.fullmatch(text(variable, "GRIB_shortName")) or names.BEARING_UNITS.fullmatch(
            units.lower()
        )
    if not stated:
        return None
    return _FULL_CIRCLE if is_count(units) else _period_in(units)


def _looks_like_direction(variable: xr.Variable, name: Hashable | None) -> bool:
    descriptions = _descriptions(variable, name)
    if any(map(names.NO_DIRECTION.search, descriptions)) or _SPREAD_METHODS.search(text(variable, "cell_methods")):
        return False
    if names.STANDARD_NAMES.fullmatch(text(variable, "standard_name")):
        return True  # The units are not understood, as with "tens of degrees".
    units = text(variable, "units")
    if any(map(names.DIRECTION_WORDS.search, descriptions)) or names.DIRECTION_CODES.fullmatch(plain_name(name)):
        return is_count(units) or _period_in(units) is not None
    return any(map(names.WORDS_WITH_ANGULAR_UNITS.search, descriptions)) and _period_in(units) is not None


def is_direction(variable: xr.Variable, name: Hashable | None) -> bool:
    """Tell whether a variable is stated to be a direction, or looks like one. A longitude is none."""
    if text(variable, "standard_name").endswith("longitude"):
        return False
    return bool(stated_period(variable)) or _looks_like_direction(variable, name)


def period_of(variable: xr.Variable, circular: float | None, name: Hashable | None = None) -> float | None:
    """Return the period of a variable that is an angle, or None.

    `circular` is the user's argument, where False says that the variable is no angle.

    A variable that only looks like a direction, by its `name` or its description, gets a warning.
    """
    if circular is not None:
        return circular or None
    period = stated_period(variable)
    if period is None and _looks_like_direction(variable, name):
        label = text(variable, "long_name") if name is None else name
        warning = InputWarning(
            f'"{label}"' if label else "The field",
            " looks like a direction, but is treated as a plain number, so that 359° and 1° give 180°. "
            "If it is one, pass its full circle, such as ",
            Argument("circular", _period_in(text(variable, "units")) or _FULL_CIRCLE),
            ", or give it a standard_name such as wind_from_direction. If it is not, pass ",
            Argument("circular", False),
            ".",
        )
        warnings.warn(warning, stacklevel=2)
    return period


def circular_of_each(variables: Mapping[Any, xr.Variable], circular: float | None) -> dict[Any, float | None]:
    """Decide which variables `circular` applies to. Beside an angle, it is not meant for a speed or a pressure."""
    if not circular:
        return dict.fromkeys(variables, circular)
    angles = [
        name
        for name, variable in variables.items()
        if is_direction(variable, name) or _period_in(text(variable, "units"))
    ]
    unclear = [name for name, variable in variables.items() if name not in angles and is_count(text(variable, "units"))]
    if angles and unclear:
        warning = InputWarning(
            Argument("circular", circular),
            f" is taken for {quoted(angles)}, and not for {quoted(unclear)}. Give any other angle its units, or "
            "rebuild it alone.",
        )
        warnings.warn(warning, stacklevel=2)
    return {name: circular if name in angles or not angles else False for name in variables}
