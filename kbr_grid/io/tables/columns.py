"""What the name of a column or a variable says that it holds, and so which of them are measured quantities."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import text
from kbr_grid.io.tables.position.names import plain_axis, position_name
from kbr_grid.io.tables.text.names import name_words, plain_name

_TIME = re.compile(r"(valid|obs|observation)?(time|date|datetime|timestamp|datum|zeit|fecha)(utc)?")
_CALENDAR = re.compile(r"year|month|day|hour|minute|yr|yyyy|doy|dayofyear")
_IDENTIFIER = re.compile(
    r"(station|stations|site|stn|wmo|object|f|u)?(id|no|nr|number|code|name)"
    r"|station|site|stn|wmo|index|level\d|unnamed\d*|"
    r"|usaf|wban|sid|dck|mmsi|fips|zip|zipcode|postcode"
    r"|cruise|cast|bottle|platform|buoy|trajectory|profile|zone|utmzone|epsg"
)
_IDENTIFIER_ENDINGS = {"id", "ids", "code", "nr"}
_NUMBERED = {"cycle", "platform", "mission", "serial", "profile", "cast", "bottle", "sample", "record", "row", "cruise"}
_FLAG_WORDS = {"qc", "qa", "qf", "qv", "qn", "qartod", "flag", "flags", "qflag", "mflag", "sflag", "attributes"}
_CLASS_ENDINGS = {"type", "class", "category", "status", "quality"}
_COUNT = re.compile(
    r"(n|num|no|number)(of)?(obs|observations|samples|records|reports|values)|(obs|sample)count|rowsize"
)
_ERROR_ENDINGS = {"error", "errors", "err", "uncertainty", "unc", "stderr", "precision", "accuracy"}
_SPREAD_WORDS = {"std", "stdev", "stddev", "sd", "se", "sem", "sigma", "var", "variance"}
_COUNT_WORDS = {"n", "count", "counts", "cnt", "num", "nobs"}
_LEVEL = re.compile(r"(sample|ctd|water)?(depth|deph|dep|pres|press|pressure|prs)(m|db|dbar|hpa)?|p?lev(el)?|tiefe|z")
_DIRECTION_CODES = re.compile(r"dir|d|dd|ddd|ddvec|wd\d+m?|[psw]wd|wdf[125gim]|awdr|cog|course|windrichtung")
"""As ICOADS, the European weather services, NASA POWER, NDBC, GHCN and ships write it."""
_COMPASS_UNITS = re.compile(r"(deg(rees?)?|°)[ _]?(t|true)", re.IGNORECASE)
_DEGREE_UNITS = re.compile(r"deg(rees?)?|°", re.IGNORECASE)


def is_time_name(name: Hashable) -> bool:
    return bool(_TIME.fullmatch(plain_name(name)))


def is_level_name(name: Hashable) -> bool:
    """Whether a column may be the depth or the pressure along a profile. It may as well be a value."""
    return bool(_LEVEL.fullmatch(plain_name(name)))


def is_identifier(name: Hashable) -> bool:
    words = name_words(name)
    if _IDENTIFIER.fullmatch("".join(words)):
        return True
    is_numbered = len(words) > 1 and words[-1] in ("number", "no", "num") and words[-2] in _NUMBERED
    return is_numbered or words[-1] in _IDENTIFIER_ENDINGS


def role(name: Hashable) -> str | None:
    """What a name says that it holds: "latitude", "longitude", "y", "x", "time", "calendar", "label", or nothing."""
    if axis := plain_axis(name):
        return axis
    if is_time_name(name):
        return "time"
    if _CALENDAR.fullmatch(plain_name(name)):
        return "calendar"
    return "label" if is_identifier(name) else None


def is_coded_direction(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable has a table's short name or units for a direction, and values that suit one."""
    units = text(variable, "units")
    if units and not _DEGREE_UNITS.fullmatch(units):
        is_named = bool(_COMPASS_UNITS.fullmatch(units))
    else:
        is_named = bool(_DIRECTION_CODES.fullmatch(plain_name(name)))
    if not is_named:
        return False
    # Codes for a calm or a changing wind, such as 361 and 990, lie outside the circle.
    values = variable.values[np.isfinite(variable.values)]
    within = values[(values >= -180) & (values <= 360)]
    # A name of one or two letters says little, so then the values must come near the end of the circle.
    least_reach = 270 if len(plain_name(name)) < 3 and not units else 2 * np.pi
    return 2 * within.size > values.size and bool(np.abs(within).max() > least_reach)


def _is_about_another(words: list[str], markers: set[str], plain_names: Collection[str]) -> bool:
    """Whether a name is another's with one of these words before or after it. Alone, "SD" may be the snow's depth."""
    after = words[-1] in markers and "".join(words[:-1]) in plain_names
    before = words[0] in markers and "".join(words[1:]) in plain_names
    return len(words) > 1 and (after or before)


def _ancillary_kind(name: Hashable, plain_names: Collection[str]) -> str | None:
    words = name_words(name)
    plain = "".join(words)
    if _FLAG_WORDS.intersection(words) or words[0] == "quality":
        return "a flag"
    if words[-1] in _CLASS_ENDINGS:
        return "a class"
    if _COUNT.fullmatch(plain) or str(name) == "n" or plain == "count":
        return "a count"
    if words[-1] in _ERROR_ENDINGS or plain in ("std", "stdev", "stddev") or plain.endswith("standarddeviation"):
        return "an error"
    if _is_about_another(words, _COUNT_WORDS, plain_names):
        return "a count"
    # The density anomaly is called sigma_t or sigma_theta.
    is_density = words[0] == "sigma" and words[-1] in ("t", "theta")
    return (
        "an error"
        if _is_about_another(words, _SPREAD_WORDS | {"err", "error"}, plain_names) and not is_density
        else None
    )


def _other_position(name: Hashable, qualified: Collection[tuple[str, tuple[str, ...]]]) -> bool:
    """Whether a name such as start_lat has its start_lon, which lat_heat_flux has not."""
    own = position_name(name)
    return own is not None and all((axis, own.qualifiers) in qualified for axis in ("latitude", "longitude"))


def passed_over(names: Collection[Hashable], all_names: Collection[Hashable]) -> dict[Hashable, str]:
    """Those of `names` that are not gridded unless they are asked for, each with what it is taken to be.

    Flags, classes, counts and errors describe a quantity. With no quantity beside them, counts and errors are one.
    """
    plain_names = {plain_name(name) for name in all_names}
    qualified = {(own.axis, own.qualifiers) for own in map(position_name, all_names) if own is not None}
    kinds = {"time": "a time", "calendar": "a time", "label": "an identifier"}
    found: dict[Hashable, str] = {}
    for name in names:
        if own := role(name):
            found[name] = kinds.get(own, "a position")
        elif _other_position(name, qualified):
            found[name] = "a position"
        elif kind := _ancillary_kind(name, plain_names):
            found[name] = kind
    if len(found) == len(names):
        return {name: kind for name, kind in found.items() if kind not in ("a count", "an error")}
    return found
