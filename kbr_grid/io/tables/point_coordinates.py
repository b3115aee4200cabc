"""Finding the variables of a Dataset of points that give a variable its position, its time and its level."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import decode_variable, role_of, text
from kbr_grid.cf.labels.units import angle_in, degrees_in, metres_in
from kbr_grid.cf.points.ragged import Ragged
from kbr_grid.cf.vocabulary.positions import is_level_name, plain_axis
from kbr_grid.cf.vocabulary.times import is_time_name
from kbr_grid.core.errors import Argument, InputError, InputWarning, InPython
from kbr_grid.grids.points import may_be_radians
from kbr_grid.io.tables.position.positions import warn_of_unknown_units
from kbr_grid.io.tables.position.units import is_known_angle, says_angle
from kbr_grid.io.tables.request import Request
from kbr_grid.io.tables.sentinels import Codes, without_sentinels
from kbr_grid.io.tables.text.names import listed

_MPAS = re.compile(r"(lat|lon)(Cell|Edge|Vertex)")
"""MPAS writes radians, and no units."""
_UNWRITTEN = 9.9e36
"""This is just under what netCDF leaves in floats that were never written, such as the padding of a short track."""
_AXIS_WORDS = {"y": "latitude", "x": "longitude"}


class Coordinates(NamedTuple):
    """The names of one variable's coordinates."""

    y: Hashable
    x: Hashable
    time: Hashable | None
    level: Hashable | None


def require_variable(ds: xr.Dataset, name: Hashable) -> Hashable:
    if name not in ds.variables:
        raise InputError(f"The dataset has no variable {listed([name])}. Choose from {listed(ds.variables)}.")
    return name


def _direction(name: Hashable, variable: xr.Variable) -> str | None:
    """Return "y" or "x" if a variable is a position, and else None."""
    if variable.dtype.kind not in "fiu":
        return None
    direction = role_of(name, variable).direction
    if direction in _AXIS_WORDS:
        return direction
    axis = {"lat": "y", "lon": "x"}[mpas[1]] if (mpas := _MPAS.fullmatch(str(name))) else plain_axis(name)
    return next((direction for direction, word in _AXIS_WORDS.items() if axis in (direction, word)), None)


def position_names(ds: xr.Dataset) -> list[Hashable]:
    """Return every variable that may be a position."""
    return [name for name, variable in ds.variables.items() if _direction(name, variable)]


def is_in_degrees(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a position is a true latitude or longitude, in whatever unit of angle."""
    kind = role_of(name, variable).kind
    is_named = plain_axis(name) in _AXIS_WORDS.values() or bool(_MPAS.fullmatch(str(name)))
    return kind in ("degrees", "named") or (kind == "plain" and is_named and not metres_in(text(variable, "units")))


def is_declared_position(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable can only be a position. One named "width" or "i" may as well be a value."""
    is_marked = bool(text(variable, "standard_name") or text(variable, "axis"))
    return _direction(name, variable) is not None and (is_marked or is_in_degrees(name, variable))


def _is_marked_time(variable: xr.Variable) -> bool:
    return text(variable, "standard_name") == "time" or text(variable, "axis").upper() == "T"


def holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O":
        return variable.size > 0 and hasattr(variable[(0,) * variable.ndim].values.item(), "calendar")
    return variable.dtype.kind == "M" or " since " in text(variable, "units")


def is_declared_time(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable is marked or named as the time, rather than merely holding dates."""
    return _is_marked_time(variable) or is_time_name(name) or (variable.dims == (name,) and holds_dates(variable))


def is_declared_level(variable: xr.Variable) -> bool:
    """Tell whether CF's attributes make a variable a vertical coordinate."""
    is_marked = text(variable, "axis").upper() == "Z" or "positive" in variable.attrs
    return is_marked or text(variable, "standard_name") in ("depth", "altitude", "height")


def _best(names: Sequence[Hashable], *preferences: Callable[[Hashable], object]) -> list[Hashable]:
    """Narrow the names down by each preference in turn. A preference that no name meets is skipped."""
    for is_preferred in preferences:
        names = [name for name in names if is_preferred(name)] or names
    return list(names)


class Finder:
    """A search for coordinates among the variables on a variable's own dims, or on the dims that these belong to."""

    def __init__(self, ds: xr.Dataset, ragged: Ragged, request: Request) -> None:
        self.ds = ds
        self.ragged = ragged
        self.request = request
        self.positions = position_names(ds)
        for name in (request.y, request.x, request.pooling.level, None if request.time is False else request.time):
            if name is not None:
                require_variable(ds, name)

    def _reaching(self, name: Hashable, candidates: Sequence[Hashable]) -> list[Hashable]:
        variables = self.ds.variables
        return [other for other in candidates if self.ragged.reaches(variables[other], variables[name].dims)]

    def _listed_by(self, name: Hashable) -> Callable[[Hashable], bool]:
        return set(text(self.ds.variables[name], "coordinates").split()).__contains__

    def _axis(self, name: Hashable, direction: str, given: Hashable | None, other: Hashable | None) -> list[Hashable]:
        """Return the best candidates for one axis. `other` is the other axis, if it is settled."""
        variables = self.ds.variables
        if given is not None:
            return self._reaching(name, [given])
        candidates = [key for key in self.positions if _direction(key, variables[key]) == direction and key != other]
        candidates = self._reaching(name, candidates)
        degrees = self.request.prefer_degrees if other is None else is_in_degrees(other, variables[other])
        return _best(
            candidates,
            lambda key: other is None or variables[key].dims == variables[other].dims,
            lambda key: variables[key].size > 1,
            lambda key: variables[key].dims != (key,) or variables[key].dtype.kind == "f" or variables[key].attrs,
            lambda key: is_in_degrees(key, variables[key]) == degrees,
            self._listed_by(name),
            # Beside a precise position at each time, CF gives the nominal one the attribute "axis".
            lambda key: text(variables[key], "axis"),
            lambda key: other is None or str(key).replace("lon", "lat") == str(other).replace("lon", "lat"),
            plain_axis,
        )

    def _only(self, candidates: list[Hashable], direction: str) -> Hashable:
        if len(candidates) > 1:
            raise self.no_position(f"{listed(candidates)} may each be {_AXIS_WORDS[direction]} or {direction}")
        return candidates[0]

    def no_position(self, cause: str) -> InputError:
        choices = tuple(map(str, self.ds.variables))
        return InputError(
            f"{cause}. Name the positions among {listed(self.ds.variables)} with ",
            Argument("x", "NAME", choices),
            " and ",
            Argument("y", "NAME", choices),
            ".",
        )

    def _time(self, name: Hashable) -> Hashable | None:
        variables = self.ds.variables
        given = self.request.time
        if given is not None and given is not False:
            return next(iter(self._reaching(name, [given])), None)
        times = [key for key, variable in variables.items() if variable.ndim and is_declared_time(key, variable)]
        times = times or [key for key, variable in variables.items() if variable.ndim and holds_dates(variable)]
        candidates = self._reaching(name, [key for key in times if key != name])
        most_values = max((variables[key].size for key in candidates), default=0)
        candidates = _best(
            candidates,
            self._listed_by(name),
            lambda key: _is_marked_time(variables[key]),
            lambda key: variables[key].dims == (key,) or variables[key].size == most_values,
            lambda key: variables[key].dims == (key,),
            lambda key: text(variables[key], "axis"),
            lambda key: key in self.ds.coords,
        )
        if len(candidates) > 1 and given is None:
            raise InputError(
                f"{listed(candidates)} may each be the time. Pass ",
                Argument("time", "NAME", choices=tuple(map(str, candidates))),
                ", or ",
                Argument("time", False),
                " to pool all rows.",
            )
        return candidates[0] if candidates else None

    def _level(self, name: Hashable, time: Hashable | None) -> Hashable | None:
        variables = self.ds.variables
        if self.request.pooling.level is not None:
            return next(iter(self._reaching(name, [self.request.pooling.level])), None)
        numeric = [
            key for key, variable in variables.items() if variable.ndim and variable.dtype.kind in "fiu" and key != time
        ]
        levels = [key for key in numeric if is_declared_level(variables[key]) or is_level_name(key)]
        candidates = self._reaching(name, [key for key in levels if key not in self.request.value_names])
        most_values = max((variables[key].size for key in candidates), default=0)
        candidates = _best(
            candidates,
            lambda key: is_declared_level(variables[key]),
            lambda key: variables[key].dims == (key,) or variables[key].size == most_values,
            self._listed_by(name),
        )
        return candidates[0] if candidates else None

    def of(self, name: Hashable) -> Coordinates | None:
        """Return the coordinates of a variable, or None if it has no position."""
        request = self.request
        ys = self._axis(name, "y", request.y, request.x)
        if not ys:
            return None
        y = self._only(ys, "y")
        xs = self._axis(name, "x", request.x, y)
        if not xs:
            return None
        x = self._only(xs, "x")
        if set(self.ds.variables[y].dims) != set(self.ds.variables[x].dims):
            raise InputError(
                f"The positions {listed([y, x])} do not lie along one dim, as those of stations do. For a grid use ",
                InPython("kbr_grid.regrid()", "kbr-grid regrid"),
                ".",
            )
        time = self._time(name)
        return Coordinates(y, x, time, self._level(name, time))


def _position(ds: xr.Dataset, name: Hashable, codes: Codes) -> xr.Variable:
    variable = decode_variable(ds.variables[name].to_base_variable())
    if variable.dtype.kind not in "fiu":
        raise InputError(f'The position "{name}" holds {variable.dtype}, and not numbers. Convert it, or name another.')
    values = np.asarray(variable.values, np.float64)
    values = np.where(np.abs(values) < _UNWRITTEN, values, np.nan)
    return xr.Variable(variable.dims, without_sentinels(values, name, codes))


def read_point_positions(ds: xr.Dataset, names: Sequence[Hashable], codes: Codes) -> tuple[list[xr.Variable], str, str]:
    """Read y and x in degrees north and east or in one length. Also return their units and how they were read."""
    y, x = (_position(ds, name, codes) for name in names)
    units = [text(ds.variables[name], "units") for name in names]
    description = " and ".join(f'"{name}"' for name in names)
    if not any(is_in_degrees(name, ds.variables[name]) for name in names):
        for name, unit in zip(names, units, strict=True):
            if unit not in ("", "1") and not metres_in(unit) and not says_angle(unit):
                warn_of_unknown_units(name, unit, "the coordinates of the grid")
        y_metres, x_metres = map(metres_in, units)
        lengths = [unit for unit in reversed(units) if metres_in(unit)]
        return [y * (y_metres / x_metres) if y_metres and x_metres else y, x], next(iter(lengths), ""), description
    if not any(units) and all(_MPAS.fullmatch(str(name)) for name in names) and may_be_radians(y.values, x.values):
        units = ["radians", "radians"]
    factors = [degrees_in(unit) for unit in units]
    for name, unit in zip(names, units, strict=True):
        if unit != "1" and not is_known_angle(unit) and not angle_in(unit):
            warn_of_unknown_units(name, unit, "degrees")
    if converted := [unit for unit, factor in zip(units, factors, strict=True) if factor != 1]:
        description += f", from {' and '.join(dict.fromkeys(converted))}"
    return [y * factors[0], x * factors[1]], "degrees", description


def warn_of_pooled_levels(name: Hashable, level: xr.Variable) -> None:
    """Warn that samples from many levels go into one map, as those of a glider or an aircraft would."""
    values = np.asarray(level.values, np.float64)
    low, high = np.nanmin(values), np.nanmax(values)
    message = InputWarning(
        f'Samples from "{name}" {low:g} to {high:g} {text(level, "units")} go into one map. For a map of each layer '
        "pass its thickness, as in ",
        Argument("pool", f"{name}=10"),
        ", or pass ",
        Argument("pool", f"{name}=all"),
        " if one map is meant.",
    )
    warnings.warn(message, stacklevel=2)
