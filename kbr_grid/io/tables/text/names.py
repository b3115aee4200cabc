"""A column's name as words, and the units that it states."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Iterable

_LONGEST_NAME = 200
"""Only this much of a name is looked at, so that no pattern takes long on it."""
_MOST_LISTED = 30
_BRACKETS = re.compile(r"[(\[{](.*)[)\]}]")
_UNIT = (
    r"(?:[kcdhmnuµμ]?(?:m|g|s|l|pa|bar|mol|w|j)|k|°|°\s?[cfkt]|deg(?:rees?)?[ _]?(?:[cfkt]|celsius|true)?|celsius|"
    r"kelvin|%|percent|psu|pp[mbt]v?|ntu|db|dbz|in|inch(?:es)?|ft|feet|met(?:er|re)s?|kts?|knots?|mph|mb|h|hr|d|days?|"
    r"yr|decibars?|rad)(?:\^?-?[1-4]|[²³])?"
)
_UNITS = re.compile(rf"{_UNIT}(?:\s?[ /.*·]\s?{_UNIT}){{0,4}}", re.IGNORECASE)


def stem_and_brackets(name: Hashable) -> tuple[str, str]:
    """A name without what it has in brackets, and that."""
    text = str(name)[:_LONGEST_NAME]
    brackets = _BRACKETS.search(text)
    if brackets is None:
        return text, ""
    # THREDDS writes latitude[unit="degrees_north"].
    inside = re.sub(r"^units?\s*[=:]", "", brackets[1]).strip(" \"'")
    return f"{text[: brackets.start()]} {text[brackets.end() :]}", inside


def words_of(text: str) -> list[str]:
    """The words of a name, in lower case and without accents: "windDir_2m" has wind, dir and 2m."""
    text = re.sub("[°º˚]", " deg ", text[:_LONGEST_NAME])
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", text)
    if not text.isascii():
        text = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", text.casefold())


def name_words(name: Hashable) -> list[str]:
    """The words of a name outside its brackets."""
    return words_of(stem_and_brackets(name)[0])


def plain_name(name: Hashable) -> str:
    """A name without case, accents, punctuation and bracketed units."""
    return "".join(name_words(name))


def is_units(text: str) -> bool:
    """Whether a text is made of common units, as "m/s" is and "max" is not."""
    return bool(_UNITS.fullmatch(text[:_LONGEST_NAME]))


def units_in_name(name: Hashable) -> str:
    """The units of a value that its name gives in brackets, or ""."""
    brackets = stem_and_brackets(name)[1]
    return brackets if is_units(brackets) else ""


def listed(names: Iterable[Hashable]) -> str:
    """Names in quotes, for a message."""
    shown = [f'"{str(name)[:_LONGEST_NAME]}"' for name in names]
    more = f" and {len(shown) - _MOST_LISTED:,} more" if len(shown) > _MOST_LISTED else ""
    return ", ".join(shown[:_MOST_LISTED]) + more
