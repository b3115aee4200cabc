"""Split the name of a variable or a column into words."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable

LONGEST_NAME = 200
"""Only this many characters of a name are matched against patterns, which bounds the time that takes."""
_LONGEST_DESCRIPTION = 300
_BRACKETS = re.compile(r"[(\[{](.*)[)\]}]")


def stem_and_brackets(name: Hashable) -> tuple[str, str]:
    """Split a name into the text outside its brackets and the text inside them."""
    text = str(name)[:LONGEST_NAME]
    brackets = _BRACKETS.search(text)
    if brackets is None:
        return text, ""
    # THREDDS writes latitude[unit="degrees_north"].
    inside = re.sub(r"^units?\s*[=:]", "", brackets[1]).strip(" \"'")
    return f"{text[: brackets.start()]} {text[brackets.end() :]}", inside


def words_of(text: str) -> list[str]:
    """List the words of a name, in lower case and without accents: "windDir_2m" has wind, dir and 2m."""
    text = re.sub("[°º˚]", " deg ", text[:LONGEST_NAME])
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", text)
    if not text.isascii():
        text = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", text.casefold())


def name_words(name: Hashable) -> list[str]:
    """List the words of a name outside its brackets."""
    return words_of(stem_and_brackets(name)[0])


def plain_name(name: Hashable) -> str:
    """Strip a name of case, accents, punctuation and bracketed units."""
    return "".join(name_words(name))


def as_phrase(label: str) -> str:
    """Write a name or a description as lower-case words without digits: "SSTError_2m" becomes "sst error m"."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", label[:_LONGEST_DESCRIPTION])).lower()
