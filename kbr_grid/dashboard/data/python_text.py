"""Write values as Python source for the line that the page offers. Text from a file is always quoted."""

from __future__ import annotations

import json
import keyword
from collections.abc import Hashable, Mapping

_ISEL_KEYWORDS = ("self", "indexers", "drop", "missing_dims")


class Code(str):
    """Python source, which `literal` leaves as it is."""


def literal(value: object) -> str:
    """Write a value as a Python literal."""
    if isinstance(value, Code):
        return value
    if isinstance(value, tuple) and len(value) > 1:
        return f"({', '.join(map(literal, value))})"
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) and value.isprintable() else repr(value)


def keywords(arguments: Mapping[str, object]) -> list[str]:
    """Write each argument as `name=value`."""
    return [f"{key}={literal(value)}" for key, value in arguments.items()]


def call(function: str, first: object, arguments: Mapping[str, object]) -> str:
    """Write a call with one positional argument and keywords."""
    return f"{function}({', '.join([literal(first), *keywords(arguments)])})"


def isel(indexers: Mapping[Hashable, int | slice]) -> str:
    """Write the call of `.isel`, or nothing if there is nothing to select."""
    if not indexers:
        return ""
    are_names = all(isinstance(dim, str) and dim.isascii() and dim.isidentifier() for dim in indexers)
    if are_names and not any(keyword.iskeyword(str(dim)) or dim in _ISEL_KEYWORDS for dim in indexers):
        return f".isel({', '.join(keywords({str(dim): index for dim, index in indexers.items()}))})"
    return ".isel({" + ", ".join(f"{literal(dim)}: {index!r}" for dim, index in indexers.items()) + "})"
