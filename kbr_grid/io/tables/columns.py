"""What the name of a column or a variable says that it holds, and so which of them are measured quantities."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.vocabulary.ancillary import is_plainly_categorical, kind_of_column
from kbr_grid.cf.vocabulary.directions import BEARING_UNITS, DEGREE_UNITS, DIRECTION_CODES, SHORT_DIRECTION_CODES
from kbr_grid.cf.vocabulary.positions import plain_axis, position_name
from kbr_grid.cf.vocabulary.times import is_calendar_name, is_time_name
from kbr_grid.cf.vocabulary.words import name_words, plain_name
from kbr_grid.io.tables.text.names import units_in_name

_IDENTIFIER = re.compile(
    r"(station|stations|site|stn|wmo|object|f|u)?(id|no|nr|number|code|name)"
    r"|station|site|stn|wmo|index|level\d|unnamed\d*|"
    r"|usaf|wban|sid|dck|mmsi|fips|zip|zipcode|postcode"
    r"|cruise|cast|bottle|platform|buoy|trajectory|profile|zone|utmzone|epsg"
)
_IDENTIFIER_ENDINGS = {"id", "ids", "code", "nr"}
_NUMBERED = {"cycle", "platform", "mission", "serial", "profile", "cast", "bottle", "sample", "record", "row", "cruise"}


def is_identifier(name: Hashable) -> bool:
    words = name_words(name) or [""]
    if _IDENTIFIER.fullmatch("".join(words)):
        return True
    is_numbered = len(words) > 1 and words[-1] in ("number", "no", "num") and words[-2] in _NUMBERED
    return is_numbered or words[-1] in _IDENTIFIER_ENDINGS


def role(name: Hashable) -> str | None:
    """Return what a name says it holds: "latitude", "longitude", "y", "x", "time", "calendar", "label", or nothing."""
    if axis := plain_axis(name):
        return axis
    if is_time_name(name):
        return "time"
    if is_calendar_name(name):
        return "calendar"
    return "label" if is_identifier(name) else None


def is_coded_direction(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable has a table's short name or units for a direction, and values that suit one."""
    units = text(variable, "units")
    if units and not DEGREE_UNITS.fullmatch(units.lower()):
        is_named = bool(BEARING_UNITS.fullmatch(units.lower()))
    else:
        is_named = any(codes.fullmatch(plain_name(name)) for codes in (DIRECTION_CODES, SHORT_DIRECTION_CODES))
    if not is_named:
        return False
    # Codes for a calm or a changing wind, such as 361 and 990, lie outside the circle.
    values = variable.values[np.isfinite(variable.values)]
    within = values[(values >= -180) & (values <= 360)]
    # A name of one or two letters says little, so then the values must come near the end of the circle.
    least_reach = 270 if len(plain_name(name)) < 3 and not units else 2 * np.pi
    return 2 * within.size > values.size and bool(np.abs(within).max() > least_reach)


def _other_position(name: Hashable, qualified: Collection[tuple[str, tuple[str, ...]]]) -> bool:
    """Tell whether a name such as start_lat has its start_lon, which lat_heat_flux has not."""
    position = position_name(name)
    return position is not None and all((axis, position.qualifiers) in qualified for axis in ("latitude", "longitude"))


def passed_over(
    names: Collection[Hashable], all_names: Collection[Hashable], measured: Collection[Hashable] = ()
) -> dict[Hashable, str]:
    """Map those of `names` that are not gridded unless they are asked for to what each is taken to be.

    Flags, classes, counts and errors describe a quantity. With no quantity beside them, they are gridded themselves,
    unless they are plainly flags or classes. The names in `measured` have units or fractional values.
    """
    plain_names = {plain_name(name) for name in all_names}
    qualified = {(position.axis, position.qualifiers) for position in map(position_name, all_names) if position}
    kinds = {"time": "a time", "calendar": "a time", "label": "an identifier"}
    skipped: dict[Hashable, str] = {}
    fallbacks = set()
    for name in names:
        if column_role := role(name):
            skipped[name] = kinds.get(column_role, "a position")
        elif _other_position(name, qualified):
            skipped[name] = "a position"
        elif kind := kind_of_column(name, plain_names, name in measured or bool(units_in_name(name))):
            skipped[name] = kind
            if not is_plainly_categorical(name):
                fallbacks.add(name)
    if len(skipped) == len(names):
        return {name: kind for name, kind in skipped.items() if name not in fallbacks}
    return skipped
