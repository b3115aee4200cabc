"""What `cell_methods` says of the horizontal (CF, section 7.3), and what it must say on another grid."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

import xarray as xr

from kbr_grid.cf.labels.attributes import text

_ENTRY = re.compile(r"((?:[^\s:()]+:\s*)+)([^\s:()]+)((?:\s+(?:where|over|within)\s+[^\s:()]+)*)\s*")
_INTERVAL = re.compile(r"interval:\s*[-+.\d]\S*(?:\s+(?!interval:|comment:)[^\s()]+)*\s*")
_HORIZONTAL = {"area", "lat", "lon", "latitude", "longitude", "grid_latitude", "grid_longitude"}
_HORIZONTAL |= {"projection_x_coordinate", "projection_y_coordinate"}
_FLUX_NAMES = re.compile(r"flux|_amount|precipitation|rainfall|snowfall|runoff|emission")
_FLUX_UNITS = re.compile(
    r"(?:[kmgµu]?[wj]|watts?|joules?)(?:m-2|/m2)"  # These are units of energy through an area.
    r"|(?:[kmµu]?g|[mµun]?mol|molec\w*)\w*?(?:c?m-2|/c?m2).*"  # These are units of matter on an area, or through it.
    r"|mm|mm(?:/|per).+|mm\w+-1|mofwaterequivalent.*"  # These are depths of water, and their rates.
)
# These may be a height or a speed too, so the long name must tell. ERA5 has its rain in "m".
_DEPTH_UNITS = re.compile(r"(?:c?m|in|inch(?:es)?)(?:(?:/|per)\w+|\w+-1)?")
_GRID_CELL = r"(?:grid[ _-]?(?:cell|box|point|square)?|pixel)"
_PER_GRID_CELL = re.compile(rf"(?:/ ?|\bper[ _]){_GRID_CELL}(?![a-z])|\b{_GRID_CELL}(?:\^|\*\*)?-1")
# A plain "cell" may be a living one, as in "pg/cell".
_PER_CELL = re.compile(rf"(?:/ ?|\bper[ _])(?:{_GRID_CELL}|cell|box)(?![a-z])|\b(?:cell|box)(?:\^|\*\*)?-1")
_TIME_UNIT = r"(?:s|sec|second|h|hr|hour|d|day|mon|month|a|y|yr|year)"
_EXTENSIVE_UNITS = re.compile(
    r"(?:(?:[kmgtp]?g|[kmg]?t|tonnes?|tons?|[km]?mol(?:es?)?)(?: ?\(?(?:c|n|s|co2|ch4|no2|nox|so2|nh3|dm)\)?)?"
    rf"|km[23]|ha|hectares?|people|persons?|inhabitants)(?: ?(?:/|per) ?{_TIME_UNIT}|[ .]{_TIME_UNIT}-1)?|m[23]"
)
"""A mass, an area, a volume or a head count that is not divided by an area or a volume."""


class _Entry(NamedTuple):
    names: list[str]
    method: str
    qualifiers: str
    """The qualifiers of the method, such as " where sea"."""
    comment: str

    def __str__(self) -> str:
        return f"{''.join(f'{name}: ' for name in self.names)}{self.method}{self.qualifiers} {self.comment}".strip()


def _end_of_comment(methods: str, start: int) -> int:
    """Find the end of the comment that opens at `start`, if one does. It is free text, and may hold brackets."""
    if not methods.startswith("(", start):
        return start
    depth = 0
    for position in range(start, len(methods)):
        depth += {"(": 1, ")": -1}.get(methods[position], 0)
        if not depth:
            return position + 1
    return len(methods)


def _entries(variable: xr.Variable) -> list[_Entry]:
    methods = text(variable, "cell_methods")
    entries = []
    end = 0
    while match := _ENTRY.search(methods, end):
        end = _end_of_comment(methods, match.end())
        entries.append(_Entry(match[1].replace(":", " ").split(), match[2], match[3], methods[match.end() : end]))
    return entries


def _without_intervals(comment: str) -> str:
    """Drop the spacing of the old grid from a comment in brackets, and keep its free text (CF, section 7.3.2)."""
    rest = comment[1:-1].lstrip()
    while match := _INTERVAL.match(rest):
        rest = rest[match.end() :]
    if rest == comment[1:-1].lstrip():
        return comment
    return f"({rest})" if rest else ""


def _horizontal_names(axes: Collection[Hashable | None]) -> set[str]:
    return _HORIZONTAL | {str(name) for name in axes}


def _last_horizontal_entry(variable: xr.Variable, horizontal: Collection[Hashable | None]) -> _Entry | None:
    names = _horizontal_names(horizontal)
    return next((entry for entry in reversed(_entries(variable)) if names & set(entry.names)), None)


def is_sum_over_area(variable: xr.Variable, horizontal: Collection[Hashable | None]) -> bool:
    """Tell whether each value is the total in its cell, as a count of people is. `horizontal` names the grid's axes.

    Where `cell_methods` say nothing of the horizontal, units such as "kg/gridcell/yr" decide.
    """
    entry = _last_horizontal_entry(variable, horizontal)
    return entry.method == "sum" if entry else bool(_PER_GRID_CELL.search(text(variable, "units").lower()))


def may_be_sum_over_area(variable: xr.Variable, horizontal: Collection[Hashable | None]) -> bool:
    """Tell whether labels suggest a total in each cell without stating it, as "kg/yr", "km2" or "per cell" do."""
    if _last_horizontal_entry(variable, horizontal):
        return False
    units = text(variable, "units").lower()
    long_name = text(variable, "long_name").lower()
    is_extensive = _EXTENSIVE_UNITS.fullmatch(re.sub(r"[\^*]", "", units).replace("²", "2").replace("³", "3"))
    return bool(is_extensive or _PER_CELL.search(units) or _PER_CELL.search(long_name))


def averaged_area_type(variable: xr.Variable, horizontal: Collection[Hashable | None]) -> tuple[str, str] | None:
    """Return the area type that a mean is taken over, as "land" in "area: mean where land" (CF, section 7.3.3).

    The second item is the variable with that type's area fraction if a comment names it, as CMIP's do, or else "".
    """
    entry = _last_horizontal_entry(variable, horizontal)
    if entry is None or entry.method != "mean" or "where" not in entry.qualifiers:
        return None
    words = entry.qualifiers.split()
    qualifiers = dict(zip(words[::2], words[1::2], strict=True))
    if qualifiers.get("over", "days") not in ("days", "years"):
        return None if qualifiers["over"] == "all_area_types" else (qualifiers["over"], "")
    named = re.search(r"mask\s*=\s*(\w+)", entry.comment)
    return (
        None
        if qualifiers.get("where") in (None, "all_area_types")
        else (qualifiers["where"], named[1] if named else "")
    )


def is_flux_or_sum(variable: xr.Variable) -> bool:
    """Tell whether a variable's labels say that its integral matters."""
    units = re.sub(r"[\s.*^()]", "", text(variable, "units").lower().replace("²", "2").replace("⁻", "-"))
    is_sum = any(entry.method == "sum" for entry in _entries(variable)) or is_sum_over_area(variable, ())
    is_accumulated = text(variable, "GRIB_stepType") == "accum"
    is_water = _DEPTH_UNITS.fullmatch(units) and _FLUX_NAMES.search(text(variable, "long_name").lower())
    return (
        is_sum
        or is_accumulated
        or bool(is_water or _FLUX_UNITS.fullmatch(units) or _FLUX_NAMES.search(text(variable, "standard_name")))
    )


def states_horizontal_method(variable: xr.Variable, horizontal: Collection[Hashable | None]) -> bool:
    return _last_horizontal_entry(variable, horizontal) is not None


def rewrite_for_new_grid(variable: xr.Variable, horizontal: Collection[Hashable | None], method: str | None) -> str:
    """Rewrite `cell_methods` for a new grid. `method` was taken over each new cell, or is None if values only moved.

    Horizontal axes are renamed "area", since their own names may be gone.
    """
    names = _horizontal_names(horizontal)
    entries: list[_Entry] = []
    last = None
    for entry in _entries(variable):
        others = [name for name in entry.names if name not in names]
        if len(others) < len(entry.names):
            comment = entry.comment if others else _without_intervals(entry.comment)
            entry = entry._replace(names=["area", *others], comment=comment)
            if (method and entry.method == "point") or (method != "sum" and entry.method == "sum"):
                entry = entry._replace(names=others)
            else:
                last = entry.method
        if entry.names and entry not in entries[-1:]:
            entries.append(entry)
    if method and last != method:
        entries.append(_Entry(["area"], method, "", ""))
    return " ".join(map(str, entries))
