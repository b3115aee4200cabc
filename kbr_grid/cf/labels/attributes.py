"""What a variable's name and CF attributes say about the direction that it measures."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import xarray as xr

from kbr_grid.cf.labels.units import angle_in, compass_of, is_bare, is_count, may_be_angle, metres_in
from kbr_grid.cf.labels.units import degrees_in as degrees_in
from kbr_grid.cf.vocabulary import positions
from kbr_grid.cf.vocabulary.times import is_time_dim_name
from kbr_grid.cf.vocabulary.words import as_phrase

Direction = Literal["y", "x", "z", "slice", "points", "unknown"]
Kind = Literal["degrees", "named", "rotated", "projected", "plain"]


class Role(NamedTuple):
    """The direction and the kind of a coordinate.

    `kind` is "named" where only the name suggests degrees, so that the values must agree.
    """

    direction: Direction = "unknown"
    kind: Kind = "plain"


PACKING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")

_STANDARD_NAMES = {
    "latitude": Role("y", "degrees"),
    "longitude": Role("x", "degrees"),
    "grid_latitude": Role("y", "rotated"),
    "grid_longitude": Role("x", "rotated"),
    "projection_y_coordinate": Role("y", "projected"),
    "projection_x_coordinate": Role("x", "projected"),
    "projection_y_angular_coordinate": Role("y", "projected"),
    "projection_x_angular_coordinate": Role("x", "projected"),
    "time": Role("slice"),
    "realization": Role("slice"),
}
_AXES: dict[str, Direction] = {"y": "y", "lat": "y", "geoy": "y", "x": "x", "lon": "x", "geox": "x", "z": "z"}
_LONG_NAMES = re.compile(
    r"(?:(?:geodetic|geographic|true|rotated|pixel|cell|grid|cent(?:er|re)) )*(?P<what>latitude|longitude)s?"
    r"(?: coordinates?| values?| (?:on|in) .*| (?:of|at|for) .*\b(?:pixel|cell|point|grid|cent(?:er|re)|footprint)s?)?"
)
_VERTICAL_STANDARD_NAMES = re.compile(
    r"(?:depth|height|altitude)(?:_\w+)?|(?:air|sea_water)_pressure|model_level_number|(?:atmosphere|ocean)_\w+_coordinate\w*"
)
_PRESSURE_UNITS = re.compile(r"[hk]?pa|(?:hecto)?pascals?|[md]b|(?:m|milli|d|deci)?bars?")
_NAMES = [
    (positions.ROTATED_LATITUDE, Role("y", "rotated")),
    (positions.ROTATED_LONGITUDE, Role("x", "rotated")),
    (positions.GRID_LATITUDE, Role("y", "named")),
    (positions.GRID_LONGITUDE, Role("x", "named")),
    (positions.GRID_Y, Role("y")),
    (positions.GRID_X, Role("x")),
    (positions.GRID_Z, Role("z")),
    (re.compile(r"frame|number|member|ens(?:emble)?|realization|expver|band|channel"), Role("slice")),
    (re.compile(r"n?bnds|bounds|nv|vertices"), Role("slice")),
]


def text(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """Return a text attribute, wherever xarray has put it, or ""."""
    value = variable.attrs.get(key, variable.encoding.get(key, ""))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip() if isinstance(value, str) else ""


def label_of(name: Hashable | None) -> str:
    """Return the words by which a message that starts with a variable refers to it."""
    return "The field" if name is None else f'"{name}"'


def grid_mappings(variable: xr.Variable | xr.DataArray) -> dict[str, tuple[str, ...]]:
    """Return the grid mappings that a variable names, each with the coordinates that it applies to (CF, section 5.6).

    The short form, "crs", names no coordinates. The extended form is "crsOSGB: x y crsWGS84: lat lon".
    """
    words = text(variable, "grid_mapping")
    if ":" not in words:
        return {words: ()} if words else {}
    return keyed_lists(words)


def keyed_lists(words: str) -> dict[str, tuple[str, ...]]:
    """Parse CF's "key: word word key: word", the form of `grid_mapping`, `cell_measures` and `formula_terms`."""
    lists: dict[str, tuple[str, ...]] = {}
    key = None
    for word in ": ".join(part.strip() for part in words.replace(",", " ").split(":")).split():
        if word.endswith(":"):
            key = word[:-1]
            lists.setdefault(key, ())
        elif key is not None:
            lists[key] += (word,)
    return lists


def is_time(name: Hashable, variable: xr.Variable | None = None) -> bool:
    """Tell whether a variable, or a dim that has none, holds dates or durations."""
    if is_time_dim_name(name):
        return True
    if variable is None:
        return False
    marks = (text(variable, "axis").lower(), text(variable, "standard_name"))
    dated = " since " in text(variable, "units") or "calendar" in variable.encoding
    return variable.dtype.kind in "mM" or dated or "t" in marks or "time" in marks


def is_vertical(name: Hashable, variable: xr.Variable | None = None) -> bool:
    """Tell whether a variable, or a dim that has none, counts depths, heights, pressures or a model's levels."""
    if is_time(name, variable):
        return False
    if role_of(name, variable).direction == "z" or role_of(name).direction == "z" or positions.is_level_dim_name(name):
        return True
    if variable is None:
        return False
    return bool(
        _VERTICAL_STANDARD_NAMES.fullmatch(text(variable, "standard_name"))
        or _PRESSURE_UNITS.fullmatch(text(variable, "units").lower())
        or "formula_terms" in variable.attrs
    )


def role_of(name: Hashable, variable: xr.Variable | None = None) -> Role:
    """Return the role of a variable, or of a dim that has none."""
    if variable is None:
        return _role_by_name(str(name))
    if variable.dtype.kind not in "fiu":
        return Role("slice")
    axis = text(variable, "axis") or text(variable, "cartesian_axis") or text(variable, "_CoordinateAxisType")
    axis = axis or ("z" if "positive" in variable.attrs else "")
    long_name = text(variable, "long_name") or text(variable, "description")
    labels = (text(variable, "units"), text(variable, "standard_name"), long_name, axis.lower())
    return _role(str(name), *labels, is_dim=variable.dims == (name,))


@lru_cache(maxsize=4096)
def _role_by_name(name: str) -> Role:
    role = next((role for pattern, role in _NAMES if pattern.fullmatch(name.lower())), Role())
    return Role("slice") if role == Role() and is_time_dim_name(name) else role


def _role_by_long_name(long_name: str) -> Role:
    said = _LONG_NAMES.fullmatch(as_phrase(long_name))
    if said is None:
        return Role()
    return Role("y" if said["what"] == "latitude" else "x", "rotated" if "rotated" in said[0] else "named")


@lru_cache(maxsize=4096)
def _role(name: str, units: str, standard_name: str, long_name: str, axis: str, is_dim: bool) -> Role:
    stated = _STANDARD_NAMES.get(standard_name.lower())
    compass = compass_of(units)
    # Units outweigh a standard name that they contradict, as GDAL's "projection_x_coordinate" in "degrees_east".
    if stated and not (metres_in(units) if stated.kind == "degrees" else stated.kind == "projected" and compass):
        return stated
    if axis in ("t", "time") or " since " in units:
        return Role("slice")
    if "direction" in standard_name:
        return Role()

    named = _role_by_name(name)
    described = _role_by_long_name(long_name)
    if described.kind == "rotated" or (named.kind == "plain" and described.kind != "plain"):
        named = described
    angular: Kind = "rotated" if named.kind == "rotated" else "degrees"
    if compass:
        return Role("y" if compass in ("north", "south") else "x", angular)
    direction = _AXES.get(axis, named.direction)
    if direction not in ("y", "x"):
        return Role(direction, "projected" if is_dim and direction == "unknown" and metres_in(units) else "plain")
    if metres_in(units):
        return Role(direction, "projected")
    if axis in ("lat", "lon") or angle_in(units) == 1 or (angle_in(units) and named.kind != "plain"):
        return Role(direction, angular)
    # With units that are not understood, the name still counts, and `find_layout` warns.
    name_counts = is_bare(units) or may_be_angle(units) or (is_dim and not is_count(units))
    return Role(direction, named.kind if name_counts and direction == named.direction else "plain")


def decode_variable(variable: xr.Variable) -> xr.Variable:
    """Decode a variable as xarray does with `mask_and_scale=True`. Lazy data stays lazy."""
    if not any(key in variable.attrs for key in PACKING):
        return variable
    packing: dict[str, Any] = {key: variable.attrs[key] for key in PACKING if key in variable.attrs}
    for key in ("_FillValue", "missing_value", "scale_factor", "add_offset"):
        if isinstance(packing.get(key), str | bytes):
            try:
                packing[key] = float(packing[key])
            except ValueError:
                del packing[key]
    with warnings.catch_warnings():
        # Several fill values all become gaps, which is what we want.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        bare = xr.Dataset({"": (variable.dims, variable.data, packing)})
        result = xr.decode_cf(bare, decode_times=False, decode_timedelta=False).variables[""]
    attrs = {key: value for key, value in variable.attrs.items() if key not in PACKING}
    return xr.Variable(variable.dims, result.data, attrs, {**variable.encoding, **result.encoding})
