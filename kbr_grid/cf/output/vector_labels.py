"""The labels of a component that has been rotated: along a grid's axes, or back to east and north."""

from __future__ import annotations

import re

import xarray as xr

from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.values.vectors import DIRECTION, DIRECTION_KEY, GRIB_KEY, parse_component, read_stated_frame

_MEDIUM = r"(sea_water|sea_ice|land_ice)"
"""CF puts "eastward" before these words, and "x" after them."""
_DESCRIBED_DIRECTION = re.compile(
    r"\b(?:grid[ -][xy]|(?:grid[ -])?(?:east|north)ward|zonal|meridional|[xy](?=[ -]))\b", re.IGNORECASE
)
"""The words of a long name that give a direction."""


def _turn_standard_name(name: str, word: str) -> str:
    name = DIRECTION.sub("*", name)
    if word in ("x", "y"):
        return re.sub(rf"\*_{_MEDIUM}", r"\1_*", name).replace("*", word)
    return re.sub(rf"{_MEDIUM}_\*", r"*_\1", name).replace("*", word)


def label_direction(variable: xr.Variable, component: int, along_grid: bool) -> None:
    """Make a variable's attributes say that it is the first (0) or second (1) component in this frame."""
    attrs = variable.attrs
    word = ("xy" if along_grid else ("eastward", "northward"))[component]
    if read_stated_frame(variable) != along_grid:
        for key in ("long_name", "description"):
            if text(variable, key):
                attrs[key] = _DESCRIBED_DIRECTION.sub(f"grid-{word}" if along_grid else word, text(variable, key))
    if GRIB_KEY in attrs:
        attrs[GRIB_KEY] = int(along_grid)
    if (stated := parse_component(variable)) is None:
        attrs[DIRECTION_KEY] = f"grid_{word}" if along_grid else word
    elif stated.along_grid != along_grid:
        attrs["standard_name"] = _turn_standard_name(text(variable, "standard_name").strip(), word)
