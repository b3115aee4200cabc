"""The names of horizontal and vertical positions.

Grids and tables share the spellings of each axis. A model adds short affixes to them, as in "geolat_t", and a person
adds words, as in "Start latitude (deg N)".
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from kbr_grid.cf.vocabulary.words import plain_name, stem_and_brackets, words_of

Axis = Literal["latitude", "longitude", "y", "x"]


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_AXES: dict[Axis, frozenset[str]] = {
    "latitude": _set("lat lats latitude latitudes latitud latitudine lattitude breite breitengrad"),
    "longitude": _set("lon lons long longs lng longitude longitudes longitud longitudine lange laenge langengrad"),
    "y": _set("y northing northings hochwert"),
    "x": _set("x easting eastings rechtswert"),
}
_EITHER = {axis: f"(?:{'|'.join(sorted(spellings))})" for axis, spellings in _AXES.items()}

# These match the whole of a lower-case name, as models and satellite products write it.
_PREFIX = r"(?:nav_|geo_?|grid_?|g\d_|pixel_?|[xtuv])?"
_SUFFIX = r"(?:_?\d+d?|_[a-z]|_rho|_psi|_grid_[tuvfw]|_?cent(?:er|re)s?|_deg|i?xy|[tuvc])?"
_STAGGER = r"(?:[cfghqtuv]|_?\d+d?|_[a-z]|_rho|_psi|_stag|_?coord\w*|_?index|_?dim|[tu]_ocean)?"
ROTATED_LATITUDE = re.compile(r"s?rlat[uv]?|grid_latitude")
ROTATED_LONGITUDE = re.compile(r"s?rlon[uv]?|grid_longitude")
GRID_LATITUDE = re.compile(rf"{_PREFIX}{_EITHER['latitude']}{_SUFFIX}|gphi[tuvf]")
GRID_LONGITUDE = re.compile(rf"{_PREFIX}{_EITHER['longitude']}{_SUFFIX}|glam[tuvf]")
GRID_Y = re.compile(rf"n?y{_STAGGER}|{_EITHER['y']}|n?j|nlat|n?rows?|south_north(?:_stag)?|eta_\w+|grid_yt?")
GRID_X = re.compile(rf"n?x{_STAGGER}|{_EITHER['x']}|n?i|nlon|col(?:umn)?s?|width|west_east(?:_stag)?|xi_\w+|grid_xt?")
GRID_Z = re.compile(rf"n?z{_STAGGER}|[zp]?lev(?:el)?|\w+_level|depth\w?|height|alt(?:itude)?|layer|bottom_top\w*")
_MODEL_LEVELS = re.compile(
    r"n?k|[a-z]?(?:lev(?:el)?|layer|depth)s?\d*|nvertlevels|isobaric\w*|s[tw]ocean|srho|sig(?:ma|lay|lev)"
)
_PROFILE_LEVELS = re.compile(
    r"(sample|ctd|water)?(depth|deph|dep|pres|press|pressure|prs)(m|db|dbar|hpa)?|p?lev(el)?|tiefe|z"
)

# The remaining sets hold single words of a column's name.
DEGREES = _set("deg degs degree degrees grad dec decimal dd d dms dm ddm")
RADIANS = _set("rad radian radians")
MINUTES = _set("min mins minute minutes minuten")
SECONDS = _set("sec secs second seconds sekunden")
HEMISPHERE = _set("hem hemi hemisphere dir direction ref ns ew we")
NORTH = _set("n north nord")
SOUTH = _set("s south sud")
EAST = _set("e east ost")
WEST = _set("w west")
LENGTHS = _set("m km cm mm ft feet mi miles meter meters metre metres kilometer kilometers kilometre kilometres")
FILLERS = _set("nav station stn site gps geo geogr point coord coords coordinate coordinates utm in of pos position")
"""Words that change nothing about how a position is read."""
DATUM = re.compile(r"(wgs|nad|etrs|gda|epsg|osgb|lv|ch)\d*|84|83|89")
PACKED = re.compile(r"d{2,3}mm(m*|(?P<seconds>ss+))")
"""Degrees and minutes run together, as a GPS receiver writes them: 4232.5 for 42° 32.5'."""

_UNITS = DEGREES | RADIANS | NORTH | SOUTH | EAST | WEST | LENGTHS
_GLUED = _UNITS | MINUTES | SECONDS | HEMISPHERE | FILLERS | frozenset().union(*_AXES.values())
_STEMS = frozenset().union(*_AXES.values()) - {"x", "y"} | {"deg", "degs", "degree", "degrees"}
_GLUED_XY = re.compile(r"(utm|point|coord)?[xy](coord|coordinate|utm|pos|m|km)?")
# A lone s or d that is run into a word is more likely a plural, or a part of something else.
_GLUED_WORD = re.compile("|".join(sorted(_GLUED - {"s", "d", "in", "of", "mi"}, key=lambda word: (-len(word), word))))


def _split_compound(word: str) -> list[str]:
    """Split a word such as latdeg, degw, xkm or decimallatitude into its parts. Wx and yyyy stay whole."""
    parts = _GLUED_WORD.findall(word)
    has_stem = bool(_STEMS.intersection(parts)) or bool(_GLUED_XY.fullmatch(word))
    return parts if has_stem and word not in _GLUED and "".join(parts) == word else [word]


def position_words(text: str) -> list[str]:
    """List the words of a position's name or units."""
    return [part for word in words_of(text) for part in _split_compound(word)]


@dataclass(frozen=True)
class PositionName:
    axis: Axis
    words: tuple[str, ...]
    """The other words of the name, outside its brackets."""
    brackets: str

    @property
    def qualifiers(self) -> tuple[str, ...]:
        """The words that make it another position than the plain one, or a part of one: start, error, minutes."""
        plain = _UNITS | FILLERS
        return tuple(word for word in self.words if not (word in plain or DATUM.fullmatch(word) or PACKED.match(word)))


@lru_cache(maxsize=2**15)
def _position_name(name: str) -> PositionName | None:
    stem, brackets = stem_and_brackets(name)
    words = position_words(stem)
    for axis, spellings in _AXES.items():
        if spellings.intersection(words):
            # The x of WRF's XLAT, and of a header such as "Longitude X", says nothing more.
            axis_words = spellings | _AXES["x"] | _AXES["y"] if axis in ("latitude", "longitude") else spellings
            return PositionName(axis, tuple(word for word in words if word not in axis_words), brackets)
    # A model's name, such as TLAT or gphit, counts only where the table has no plainer one.
    if GRID_LATITUDE.fullmatch(stem.strip().lower()):
        return PositionName("latitude", ("model",), brackets)
    if GRID_LONGITUDE.fullmatch(stem.strip().lower()):
        return PositionName("longitude", ("model",), brackets)
    return None


def position_name(name: Hashable) -> PositionName | None:
    """Parse a column's name as that of a position, or return None if it is not one."""
    return _position_name(str(name))


def plain_axis(name: Hashable) -> Axis | None:
    """Return the axis of a name that says nothing else, but for units."""
    position = position_name(name)
    return None if position is None or position.qualifiers else position.axis


def is_level_name(name: Hashable) -> bool:
    """Tell whether a column may be the depth or the pressure along a profile. It may as well be a value."""
    return bool(_PROFILE_LEVELS.fullmatch(plain_name(name)))


def is_level_dim_name(name: Hashable) -> bool:
    """Tell whether a dim of this name counts the levels of a profile or of a model."""
    return is_level_name(name) or bool(_MODEL_LEVELS.fullmatch(plain_name(name)))


def names_position(cells: Iterable[str]) -> bool:
    """Tell whether a row names both axes of a position, and so is a header."""
    axes = {plain_axis(cell) for cell in cells if cell[:1] and not cell[:1].isdigit()}
    return bool(axes & {"latitude", "y"} and axes & {"longitude", "x"})
