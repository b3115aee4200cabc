"""What `cell_methods` says of the horizontal (CF, section 7.3), and what it must say on another grid."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

import xarray as xr

from kbr_grid.cf.labels.attributes import text

_ENTRY = re.compile(r"((?:[^\s:()]+:\s*)+)([^\s:()]+)((?:\s+(?:where|over|within)\s+[^\s:()]+)*)\s*(\([^()]*\))?")
_HORIZONTAL = {"area", "lat", "lon", "latitude", "longitude", "grid_latitude", "grid_longitude"}
_HORIZONTAL |= {"projection_x_coordinate", "projection_y_coordinate"}
_FLUX_NAMES = re.compile(r"flux|_amount|precipitation|rainfall|snowfall|runoff|emission")
_FLUX_UNITS = re.compile(
    r"(?:[kmgµu]?[wj]|watts?|joules?)(?:m-2|/m2)"  # energy through an area
    r"|(?:[kmµu]?g|[mµun]?mol|molec\w*)\w*?(?:c?m-2|/c?m2).*"  # matter on an area, or through it
    r"|mm|mm(?:/|per).+|mm\w+-1|mofwaterequivalent.*"  # depths of water, and their rates
)
# These may be a height or a speed too, so the long name must tell. ERA5 has its rain in "m".
_DEPTH_UNITS = re.compile(r"(?:c?m|in|inch(?:es)?)(?:(?:/|per)\w+|\w+-1)?")


class _Entry(NamedTuple):
    names: list[str]
    method: str
    qualifiers: str
    """Such as " where sea"."""
    comment: str

    def __str__(self) -> str:
        return f"{''.join(f'{name}: ' for name in self.names)}{self.method}{self.qualifiers} {self.comment}".strip()


def _entries(variable: xr.Variable) -> list[_Entry]:
    found = _ENTRY.findall(text(variable, "cell_methods"))
    return [_Entry(names.replace(":", " ").split(), *rest) for names, *rest in found]


def _horizontal_names(own: Collection[Hashable | None]) -> set[str]:
    return _HORIZONTAL | {str(name) for name in own}


def is_sum_over_area(variable: xr.Variable, horizontal: Collection[Hashable | None]) -> bool:
    """Whether each value is the total in its cell, as a count of people is. `horizontal` names the grid's axes."""
    methods = [entry.method for entry in _entries(variable) if _horizontal_names(horizontal) & set(entry.names)]
    return methods[-1:] == ["sum"]


def is_flux_or_sum(variable: xr.Variable) -> bool:
    """Whether a variable's labels say that its integral matters."""
    units = re.sub(r"[\s.*^()]", "", text(variable, "units").lower().replace("²", "2").replace("⁻", "-"))
    is_sum = any(entry.method == "sum" for entry in _entries(variable))
    is_accumulated = text(variable, "GRIB_stepType") == "accum"
    is_water = _DEPTH_UNITS.fullmatch(units) and _FLUX_NAMES.search(text(variable, "long_name").lower())
    return (
        is_sum
        or is_accumulated
        or bool(is_water or _FLUX_UNITS.fullmatch(units) or _FLUX_NAMES.search(text(variable, "standard_name")))
    )


def states_horizontal_method(variable: xr.Variable, horizontal: Collection[Hashable | None]) -> bool:
    return any(_horizontal_names(horizontal) & set(entry.names) for entry in _entries(variable))


def regridded_methods(variable: xr.Variable, horizontal: Collection[Hashable | None], method: str | None) -> str:
    """A variable's `cell_methods` after `method` was taken over each new cell; None if values were only moved.

    Horizontal axes are renamed "area", since their own names may be gone.
    """
    names = _horizontal_names(horizontal)
    entries: list[_Entry] = []
    last = None
    for entry in _entries(variable):
        others = [name for name in entry.names if name not in names]
        if len(others) < len(entry.names):
            # The comment gives the old grid's interval, if it is on the horizontal alone.
            entry = entry._replace(names=["area", *others], comment=entry.comment if others else "")
            if (method and entry.method == "point") or (method != "sum" and entry.method == "sum"):
                entry = entry._replace(names=others)
            else:
                last = entry.method
        if entry.names and entry not in entries[-1:]:
            entries.append(entry)
    if method and last != method:
        entries.append(_Entry(["area"], method, "", ""))
    return " ".join(map(str, entries))
