"""Convert the text after a flag into its value."""

from __future__ import annotations

import argparse
import re
from typing import Any


def number(text: str) -> float:
    return float(text)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number, 1 or more, not {text.strip()!r}")
    return int(text)


def numbers(text: str) -> float | list[float]:
    values = [float(part) for part in text.split(",")]
    return values if len(values) > 1 else values[0]


def step(text: str) -> float | tuple[float, ...]:
    values = numbers(text)
    return tuple(values) if isinstance(values, list) else values


def limit(text: str) -> float | None:
    return None if text.strip().lower() in ("none", "") else float(text)


def period(text: str) -> float:
    return False if text.strip().lower() == "none" else float(text)


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def position(text: str) -> tuple[str, int]:
    if not (match := re.fullmatch(r"(.+)=(-?\d+)", text)):
        raise argparse.ArgumentTypeError(f"give a dim and an index, such as time=0, not {text!r}")
    return match[1], int(match[2])


def many(metavar: str = "NAME", kind: Any = names) -> dict[str, Any]:
    """Return the argparse settings of a flag that takes a list, with commas or by being repeated."""
    return {"action": "extend", "type": kind, "metavar": metavar}


def component_pair(text: str) -> list[str]:
    pair = names(text)
    if len(pair) != 2 and pair != ["none"]:
        raise argparse.ArgumentTypeError(f'give two components, such as u10,v10, or "none", not {text.strip()!r}')
    return pair


VECTORS: dict[str, Any] = {
    "action": "append",
    "type": component_pair,
    "metavar": "U,V",
    "help": 'the two components of a wind or a current, or "none"; may be repeated (default: by CF standard names)',
}
"""The argparse settings of --vectors."""
