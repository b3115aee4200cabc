"""Latitudes and longitudes written in one cell, such as 42°32'15"N, S 33 52.1 or 8.5W."""

from __future__ import annotations

import re
from typing import NamedTuple

from kbr_grid.io.tables.text.numbers import LONGEST_NUMBER, tidy

_NUMBER = r"\d{1,3}(?:[.,]\d*)?"
_SIDE = r"(?i:north|south|east|west|[nsewo])"
_ANGLE = re.compile(
    rf"""(?P<before>{_SIDE})?\s*(?P<sign>[+-])?\s*
    (?P<degrees>\d+(?:[.,]\d*)?)
    (?:
        (?:\s*(?:°|deg|d|:|-)\s*|\s+)(?P<minutes>{_NUMBER})
        (?:
            (?:\s*(?:'|min|m|:|-)\s*|\s+)(?P<seconds>{_NUMBER})\s*(?:"|''|sec)?
            |\s*(?:'|min|m)?
        )
        |\s*(?:°|degrees|deg)?
    )
    \s*(?P<after>{_SIDE})?""",
    re.VERBOSE,
)
_QUOTES = str.maketrans({"′": "'", "’": "'", "‘": "'", "´": "'", "`": "'", "″": '"', "”": '"', "“": '"'})
# In 42d32m15s the s is for seconds, not for south.
_LETTERED_SECONDS = re.compile(r"(m\s*[\d.,]+\s*)s")
SIXTY = 60


class Angle(NamedTuple):
    degrees: float
    """The angle, which is negative if the cell has a minus sign. The side is not applied."""
    side: str
    """N, S, E, W or O as the cell has it, or ""."""


def read_angle(cell: str) -> Angle | None:
    """Parse the angle in a cell, or return None if it holds none."""
    if len(cell) > LONGEST_NUMBER:
        return None
    match = _ANGLE.fullmatch(_LETTERED_SECONDS.sub(r'\1"', tidy(cell.translate(_QUOTES))))
    if match is None or (match["before"] and match["after"]):
        return None
    parts = [float(part.replace(",", ".")) for part in match.group("degrees", "minutes", "seconds") if part]
    if any(part > SIXTY for part in parts[1:]) or not all(part.is_integer() for part in parts[:-1]):
        return None
    size = sum(part / SIXTY**place for place, part in enumerate(parts))
    side = (match["before"] or match["after"] or "")[:1].upper()
    return Angle(-size if match["sign"] == "-" else size, side)


def is_marked_angle(cell: str) -> bool:
    """Tell whether a cell can only be an angle, as it has a side or a degree sign. 12:30 might be a time."""
    angle = read_angle(cell)
    return angle is not None and bool(angle.side or "°" in tidy(cell))
