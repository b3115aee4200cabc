"""Units of length and angle, as files spell them.

The usual spellings, and those that no library knows, are read here. The rest go to pint, which takes half a second to
start and is therefore asked last.
"""

from __future__ import annotations

import math
import re
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import pint

Compass = Literal["north", "south", "east", "west"]

_SURVEY_FOOT = 1200 / 3937  # The length in metres is that of the Mendenhall Order of 1893.
_LENGTHS = (
    (r"m|met(?:er|re)s?", 1.0),
    (r"kms?|kilomet(?:er|re)s?", 1e3),
    (r"cm|centimet(?:er|re)s?", 1e-2),
    (r"millimet(?:er|re)s?", 1e-3),
    (r"(?:int(?:ernationa)?l)?(?:ft|f(?:oo|ee)t)(?:int(?:ernationa)?l)?", 0.3048),
    (r"(?:us|survey|ussurvey)(?:ft|f(?:oo|ee)t)|(?:ft|f(?:oo|ee)t)(?:us|survey|ussurvey)", _SURVEY_FOOT),
)
_CASED_LENGTHS = {"mm": 1e-3, "MM": 1e-3, "Mm": 1e6, "NM": 1852.0}
_DEGREES = r"(?:decimal|arc|angular)?(?:deg(?:ree)?s?|°|º)(?:decimal)?"
_SIDES: dict[Compass, str] = {
    "north": r"n|north(?:ward)?|lat(?:itude)?(?:n|north)?|north(?:lat(?:itude)?)",
    "south": r"(?<=[s°])s|south(?:ward)?",
    "east": r"e|east(?:ward)?|lon(?:g|gitude)?(?:e|east)?|east(?:lon(?:g|gitude)?)",
    "west": r"w|west(?:ward)?",
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
# This matches one number and one name. pint evaluates arithmetic, so a file's text reaches it only in this form.
_SCALED = re.compile(rf"(?:(?P<power>10(?:\^|\*\*)[+-]?\d{{1,2}})|(?P<factor>{_NUMBER}))?[\s*]*(?P<name>[^\d*^/]+)")
_DATUM = re.compile(r"\s+(?:\(.*\)|(?:from|above|below|east|north|[am]?[gs]l|amsl)\b.*)", re.IGNORECASE)
_BARE = re.compile(r"|1|none|unknown|na|n/a|unitless|dimensionless|nondim(?:ensional)?")
_COUNTING = re.compile(
    r"counts?|ind(?:ex|ices)|px|pixels?|(?:grid)?(?:cells?|points?|units?)|rows?|columns?|lines?|samples?"
)
_HINT_OF_ANGLE = re.compile(r"deg|°|\brad(?:ians?)?\b|\bgrad|latitude|longitude|\bdd\b|wgs")
_TEMPERATURE = re.compile(rf"{_DEGREES}(?P<scale>[ckf]|celsius|kelvin|fahrenheit|centigrade)")
_POWER = re.compile(r"(?P<over>/)?(?P<name>[^\W\d]+)(?:\^|\*\*)?(?P<power>[+-]?\d)?")
_MAX_UNITS_LENGTH = 80  # A text of more characters than this is a sentence, and no unit.


def _squeeze(units: str) -> str:
    return re.sub(r"[\s_.()-]", "", units.lower())


@cache
def _registry() -> pint.UnitRegistry:
    import pint

    return pint.UnitRegistry()


def _factor_and_name(units: str) -> tuple[float, str] | None:
    """Split "100 km" or "0.3048 metre" into a factor and a name. A datum, as in "km from the radar", is dropped."""
    parts = _SCALED.fullmatch(_DATUM.sub("", units.strip())) if len(units) <= _MAX_UNITS_LENGTH else None
    if parts is None:
        return None
    factor = float(re.sub(r"10(?:\^|\*\*)", "1e", parts["power"]) if parts["power"] else parts["factor"] or 1)
    return (factor, parts["name"].strip()) if 0 < factor < math.inf else None


def _by_pint(name: str, base: str) -> float | None:
    """Return the size of a named unit in `base`, which is "meter" or "radian", or None if it is of another kind."""
    import pint

    name = re.sub(r"[\s-]+", "_", name)
    if not name.isidentifier():
        return None
    for spelling in dict.fromkeys([name, name.lower()]):
        try:
            size, root = _registry().get_root_units(_registry().get_name(spelling))
        except (pint.PintError, ValueError):
            continue
        return float(str(size)) if str(root) == base else None
    return None


def is_bare(units: str) -> bool:
    """Tell whether these units are absent, or say only that there are none."""
    return bool(_BARE.fullmatch(_squeeze(units)))


def is_count(units: str) -> bool:
    """Tell whether these units say only that the numbers are bare, or count cells."""
    return is_bare(units) or bool(_COUNTING.fullmatch(_squeeze(units)))


def may_be_angle(units: str) -> bool:
    """Tell whether these units speak of degrees or radians, even in a way that is not understood."""
    return bool(_HINT_OF_ANGLE.search(units.lower())) and not _TEMPERATURE.fullmatch(_squeeze(units))


def compass_of(units: str) -> Compass | None:
    """Return the compass direction that units state, as in "degrees_north", "degreesW" or "degrees latitude"."""
    squeezed = _squeeze(units)
    return next((side for side, word in _SIDES.items() if re.fullmatch(f"{_DEGREES}(?:{word})", squeezed)), None)


def _known_length(name: str) -> float | None:
    if name in _CASED_LENGTHS:
        return _CASED_LENGTHS[name]
    return next((metres for pattern, metres in _LENGTHS if re.fullmatch(pattern, _squeeze(name))), None)


def _known_angle(name: str) -> float | None:
    squeezed = _squeeze(name)
    if compass_of(name) or re.fullmatch(_DEGREES, squeezed):
        return 1.0
    return math.degrees(1) if re.fullmatch(r"rad(?:ians?)?(?:n|north|e|east)?", squeezed) else None


@lru_cache(maxsize=1024)
def metres_in(units: str) -> float | None:
    """Return the length of a unit in metres, or None if it is no length that we know."""
    parts = _factor_and_name(units)
    if parts is None or is_count(units) or _known_angle(parts[1]):
        return None
    factor, name = parts
    metres = _known_length(name) or _by_pint(name, "meter")
    return None if metres is None else factor * metres


@lru_cache(maxsize=1024)
def angle_in(units: str) -> float | None:
    """Return the size of a unit in degrees, or None if it is no angle that we know."""
    if compass_of(units):
        return 1.0
    parts = _factor_and_name(units)
    if parts is None or is_count(units) or _known_length(parts[1]):
        return None
    factor, name = parts
    if degrees := _known_angle(name):
        return factor * degrees
    radians = _by_pint(name, "radian")
    return None if radians is None else factor * math.degrees(radians)


def _difference_unit(units: str) -> pint.Unit | None:
    """Return the unit of a difference of two values, for a name or a product of powers such as "kg m-2 s-1"."""
    import pint

    if len(units) > _MAX_UNITS_LENGTH:
        return None
    if temperature := _TEMPERATURE.fullmatch(_squeeze(units)):
        return _registry().Unit("delta_degF" if temperature["scale"].startswith("f") else "kelvin")
    terms = [_POWER.fullmatch(term) for term in units.replace("/", " /").replace("/ ", "/").split()]
    unit = _registry().Unit("")
    for term in terms:
        if term is None:
            return None
        try:
            name = _registry().get_name(term["name"])
        except (pint.PintError, ValueError):
            return None
        unit *= _registry().Unit(name) ** (int(term["power"] or 1) * (-1 if term["over"] else 1))
    return unit


def ratio_of_differences(units: str, wanted: str) -> float | None:
    """Return the factor that converts a difference, such as an error, from `units` to `wanted`, or None."""
    if units == wanted:
        return 1.0
    import pint

    given = _difference_unit(units)
    needed = _difference_unit(wanted)
    if given is None or needed is None or given.dimensionless or needed.dimensionless:
        return None
    try:
        return float(_registry().convert(1.0, given, needed) - _registry().convert(0.0, given, needed))
    except pint.PintError:
        return None


def degrees_in(units: str) -> float:
    """Return the factor that turns a latitude or longitude in these units into degrees north or east."""
    if compass_of(units) in ("south", "west"):
        return -1.0
    return angle_in(units) or 1.0
