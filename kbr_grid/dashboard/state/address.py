"""Keep the settings in the query of the page's address, so that a view can be reloaded, bookmarked and shared."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import param

VERSION_KEY, VERSION = "v", "1"
"""Bookmarks are stored by users, so the address carries the version of its format."""
_POSITION_PREFIX = "at."
_NONE = "none"


def parse_number(text: str, parameter: param.Number) -> float | int | None:
    """Read a typed number, and check it against a parameter's bounds. An unambiguous decimal comma is accepted."""
    label, typed = parameter.label, text.strip().replace("−", "-")
    if typed.lower() in ("", _NONE) and parameter.allow_None:
        return None
    whole, comma, decimals = typed.partition(",")
    if comma and len(decimals) == 3 and decimals.isdigit() and whole.strip("+-0"):
        raise ValueError(f'{label}: "{typed}" could mean {whole}{decimals} or {whole}.{decimals}. Type one of those.')
    try:
        value = float(typed.replace(",", "."))
    except ValueError:
        value = math.nan
    is_integer = isinstance(parameter, param.Integer)
    low, high = parameter.bounds or (None, None)
    is_open = not parameter.inclusive_bounds[0]
    is_low = low is not None and (value <= low if is_open else value < low)
    if not math.isfinite(value) or is_low or (high is not None and value > high) or (is_integer and value % 1):
        limits = "" if low is None else f" {'above' if is_open else 'from'} {low:g}"
        limits += "" if high is None else f" to {high:,g}"
        raise ValueError(f'{label} must be a {"whole " if is_integer else ""}number{limits}, and not "{typed[:40]}".')
    return int(value) if is_integer else value


def format_number(value: float | None) -> str:
    return "" if value is None else f"{value:.12g}"


def _encode(value: object) -> str:
    if value is None:
        return _NONE
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, tuple):
        return ",".join(map(_encode, value))
    return format_number(value) if isinstance(value, float) else str(value)


def _decode(text: str, parameter: param.Parameter) -> object:
    if isinstance(parameter, param.Number):
        return parse_number(text, parameter)
    if isinstance(parameter, param.NumericTuple):
        numbers = tuple(map(float, text.split(",")))
        if not all(map(math.isfinite, numbers)):
            raise ValueError(text)
        return numbers
    options = parameter.objects if isinstance(parameter, param.Selector) else (False, True)
    return {_encode(option): option for option in options}[text]


def write_settings(owner: param.Parameterized, defaults: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the entries for those settings that differ from their defaults."""
    for name, default in defaults.items():
        value = getattr(owner, name)
        if name == "position":
            yield from ((f"{_POSITION_PREFIX}{dim}", str(at)) for dim, at in value.items() if at != default[dim])
        elif value != default:
            yield name, _encode(value)


def read_settings(owner: Any, names: Mapping[str, Any], query: Mapping[str, str]) -> list[str]:
    """Set those of the named settings that the query holds. Return the entries that could not be used."""
    unused = []
    for key, text in query.items():
        try:
            if key.startswith(_POSITION_PREFIX) and "position" in names:
                sizes = owner.quantity.sizes
                dim = {str(dim): dim for dim in sizes}[key.removeprefix(_POSITION_PREFIX)]
                owner.position = {**owner.position, dim: range(sizes[dim]).index(int(text))}
            elif key in names and key != "position":
                setattr(owner, key, _decode(text, owner.param[key]))
        except (ValueError, KeyError):
            unused.append(f"{key}={text}"[:60])
    return unused
