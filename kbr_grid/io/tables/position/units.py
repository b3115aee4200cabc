"""How a column of positions is measured, from the words in its name and in its units."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from kbr_grid.cf.labels.units import metres_in
from kbr_grid.cf.vocabulary import positions as known
from kbr_grid.cf.vocabulary.positions import position_words

_SIGN_WORDS = {"positive", "negative", "pos", "neg", "is", "for", "and", "or", "to", "true"}
_RANGE_ENDS = {"0", "90", "180", "360"}
_PROJECTION = re.compile(r"zone|grid|bng|\d{1,2}[a-z]|(?!10+$)\d{4,5}")
"""Words that name a projection, with the number of its zone or its EPSG code. A power of ten is a scale."""


@dataclass(frozen=True)
class AngleUnits:
    degrees: float = 1.0
    """The size of the unit."""
    is_reversed: bool = False
    """Whether it counts to the south or the west."""
    packed_parts: int = 0
    """How many pairs of digits follow the degrees: 1 for minutes, 2 for minutes and seconds."""


def says_angle(text: str) -> bool:
    """Tell whether units are those of an angle."""
    return bool(set(position_words(text)) & (known.DEGREES - {"d", "dm", "dec", "decimal"} | known.RADIANS))


def _is_reversed(text: str, words: set[str], is_latitude: bool) -> bool:
    """Tell whether an angle counts backwards: true for "°W" and "positive west", false for "negative west"."""
    forward, backward = (known.NORTH, known.SOUTH) if is_latitude else (known.EAST, known.WEST)
    if not words & backward:
        return False
    side = f"(?<![a-z])(?:{'|'.join(sorted(backward))})(?![a-z])"
    text = text.lower()
    if re.search(rf"(?<![a-z°])-{side}|{side}-(?![a-z])|{side}\s*=\s*-", text):
        return False
    if re.search(rf"\+{side}|{side}\+|{side}\s*=\s*\+", text):
        return True
    # The sign stands before each side, as in "positive east, negative west", or after each.
    signs = [word for word in position_words(text) if word in ("positive", "negative", "pos", "neg")]
    sides = [word for word in position_words(text) if word in forward | backward]
    if len(signs) == len(sides):
        return any(sign.startswith("pos") and word in backward for sign, word in zip(signs, sides, strict=True))
    return not words & forward


def angle_units(text: str, is_latitude: bool) -> AngleUnits:
    """Read the units of a latitude or a longitude from some words. Irrelevant words are ignored."""
    words = set(position_words(text))
    packed = next(filter(None, map(known.PACKED.fullmatch, sorted(words))), None)
    return AngleUnits(
        degrees=math.degrees(1) if words & known.RADIANS else 1.0,
        is_reversed=_is_reversed(text, words, is_latitude),
        packed_parts=0 if packed is None else 1 + bool(packed["seconds"]),
    )


def is_known_angle(text: str) -> bool:
    """Tell whether every word of the units of a latitude or a longitude is understood."""
    sides = known.NORTH | known.SOUTH | known.EAST | known.WEST
    understood = known.DEGREES | known.RADIANS | known.FILLERS | known.HEMISPHERE | sides | _SIGN_WORDS | _RANGE_ENDS
    words = position_words(text)
    if any(map(known.PACKED.fullmatch, words)):
        return True
    return all(word in understood or known.DATUM.fullmatch(word) or re.fullmatch("d+|4326", word) for word in words)


def length_units(text: str) -> str | None:
    """Find the unit of length in a text such as "m, UTM 32N". Return "" for none, and None for an unknown one."""
    if metres_in(text):
        return text
    words = [
        word
        for word in position_words(text)
        if not (word in known.FILLERS or known.DATUM.fullmatch(word) or _PROJECTION.fullmatch(word))
    ]
    if not words:
        return ""
    return " ".join(words) if metres_in(" ".join(words)) else None
