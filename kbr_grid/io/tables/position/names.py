"""What the name of a column, and its units, say about a position."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from kbr_grid.io.tables.text.names import stem_and_brackets, words_of

Axis = Literal["latitude", "longitude", "y", "x"]


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_AXES: dict[Axis, frozenset[str]] = {
    "latitude": _set("lat lats latitude latitudes latitud latitudine lattitude breite breitengrad"),
    "longitude": _set("lon lons long longs lng longitude longitudes longitud longitudine lange laenge langengrad"),
    "y": _set("y northing northings hochwert"),
    "x": _set("x easting eastings rechtswert"),
}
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


def _unglued(word: str) -> list[str]:
    """A word such as latdeg, degw, xkm or decimallatitude in its parts. Wx and yyyy stay whole."""
    parts = _GLUED_WORD.findall(word)
    has_stem = bool(_STEMS.intersection(parts)) or bool(_GLUED_XY.fullmatch(word))
    return parts if has_stem and word not in _GLUED and "".join(parts) == word else [word]


def position_words(text: str) -> list[str]:
    """The words of a position's name or units."""
    return [part for word in words_of(text) for part in _unglued(word)]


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
            own = spellings | _AXES["x"] | _AXES["y"] if axis in ("latitude", "longitude") else spellings
            return PositionName(axis, tuple(word for word in words if word not in own), brackets)
    return None


def position_name(name: Hashable) -> PositionName | None:
    """How a name speaks of a position, if it does."""
    return _position_name(str(name))


def plain_axis(name: Hashable) -> Axis | None:
    """The axis of a name that says nothing else, but for units."""
    found = position_name(name)
    return None if found is None or found.qualifiers else found.axis


def names_position(cells: Iterable[str]) -> bool:
    """Whether a row names both axes of a position, and so is a header."""
    axes = {plain_axis(cell) for cell in cells if cell[:1] and not cell[:1].isdigit()}
    return bool(axes & {"latitude", "y"} and axes & {"longitude", "x"})
