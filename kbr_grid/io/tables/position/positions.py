"""The position of each row of a table, in degrees north and east or in one unit of length."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from kbr_grid.cf.labels.units import angle_in, metres_in
from kbr_grid.cf.vocabulary import positions as known
from kbr_grid.cf.vocabulary.positions import position_name
from kbr_grid.cf.vocabulary.words import plain_name, stem_and_brackets
from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.io.tables.position.columns import Parts, find_pair, parts_of_angles
from kbr_grid.io.tables.position.units import AngleUnits, angle_units, is_known_angle, length_units, says_angle
from kbr_grid.io.tables.sentinels import Codes, without_sentinels
from kbr_grid.io.tables.text.names import listed
from kbr_grid.io.tables.text.numbers import cell_at, distinct_text, is_missing, is_number, numbers_and_suffixes
from kbr_grid.io.tables.text.sexagesimal import SIXTY, is_marked_angle, read_angle
from kbr_grid.io.tables.text.table import Table

_POINT = re.compile(r"\s*(?:SRID=(\d+);)?POINT\s?Z?M?\s*\(\s*([\d.eE+-]+)\s+([\d.eE+-]+)[^)]*\)\s*", re.IGNORECASE)
_LONGEST_POINT = 200
_WGS84 = "4326"


@dataclass(frozen=True, eq=False)
class Positions:
    """`y` and `x` have one entry for each row, which is NaN where the row has no position."""

    y: np.ndarray
    x: np.ndarray
    units: str
    """Either "degrees" (north and east), a unit of length, or "" if the table does not say."""
    names: tuple[Hashable, Hashable]
    """The columns of y and x, or names for them if one column holds both."""
    columns: tuple[Hashable, ...]
    """The columns of y and x, and those of their minutes, seconds and hemispheres."""
    description: str


def warn_of_unknown_units(name: Hashable, units: str, taken_as: str) -> None:
    message = f'The units "{units}" of "{name}" are not understood, and it is taken as {taken_as}. If it is not, '
    warnings.warn(InputWarning(message + "convert it first."), stacklevel=2)


def _stated_units(table: Table, name: Hashable) -> list[str]:
    """Return the units that a column has in brackets and in a row of units."""
    return [text for text in (stem_and_brackets(name)[1], table.units.get(name, "")) if text]


def _name_words(name: Hashable, partner: Hashable) -> str:
    """Return the words of a name that may be units. The s of lat_s is no hemisphere if the partner is lon_s."""
    position = position_name(name)
    other = position_name(partner)
    sides = known.NORTH | known.SOUTH | known.EAST | known.WEST
    shared = sides.intersection(other.words) if other else frozenset()
    return " ".join(word for word in (position.words if position else ()) if word not in shared)


def _is_angle(table: Table, name: Hashable) -> bool:
    stated = _stated_units(table, name)
    named = position_name(name)
    if any(map(says_angle, stated)) or (named and says_angle(" ".join(named.words))):
        return True
    if named and named.axis in ("latitude", "longitude"):
        return all(is_known_angle(text) or not length_units(text) for text in stated)
    return table.frame[name].dtype.kind == "O" and any(map(is_marked_angle, table.sample(name)))


def _written_angles(table: Table, name: Hashable, is_latitude: bool, codes: Codes) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's signed angles, and the side that each cell states, or ""."""
    cells = table.frame[name]
    texts, index = distinct_text(cells) if cells.dtype.kind == "O" else ([], np.empty(0, int))
    if all(is_number(text) or is_missing(text, codes.words) for text in texts):
        return table.numbers(name, codes.words), np.full(len(cells), "")
    values = np.full(len(texts), np.nan)
    sides = np.full(len(texts), "")
    allowed = "NS" if is_latitude else "EW"
    for position, text in enumerate(texts):
        if is_missing(text, codes.words):
            continue
        angle = read_angle(text)
        if angle is None:
            raise InputError(
                f"{cell_at(cells, index == position)}, is not a number or an angle such as 42°32'15\"N. Correct it, "
                "or leave the cell empty."
            )
        if angle.side == "O":
            raise InputError(f"{cell_at(cells, index == position)}, may be east (Ost) or west (Ouest). Write E or W.")
        if angle.side not in allowed:
            raise InputError(
                f"{cell_at(cells, index == position)}, is not a {'latitude' if is_latitude else 'longitude'}. "
                "If the columns are swapped, name them with ",
                Argument("x", "NAME"),
                " and ",
                Argument("y", "NAME"),
                ".",
            )
        values[position], sides[position] = angle
    return values[index], sides[index]


def _check_sixtieths(values: np.ndarray, cells: pd.Series) -> None:
    if (np.abs(values) > SIXTY).any():
        raise InputError(f"{cell_at(cells, np.abs(values) > SIXTY)}, has over 60 minutes or seconds. Correct it.")


def _unpack_degrees(values: np.ndarray, parts: int, cells: pd.Series) -> np.ndarray:
    """Convert numbers of the form DDMM.m or DDMMSS.s to degrees."""
    rest = np.abs(values)
    fraction = np.zeros_like(rest)
    for _ in range(parts):
        rest, sixtieths = np.divmod(rest, 100)
        _check_sixtieths(sixtieths, cells)
        fraction = (fraction + sixtieths) / SIXTY
    return np.copysign(rest + fraction, values)


def _with_sixtieths(table: Table, degrees: np.ndarray, parts: Parts, codes: Codes) -> np.ndarray:
    """Add minutes and seconds to whole degrees. A minus sign on any of the parts applies to the whole angle."""
    size = np.abs(degrees)
    is_negative = np.signbit(degrees)
    for place, name in enumerate(parts.sixtieths, 1):
        values = without_sentinels(table.numbers(name, codes.words), name, codes)
        _check_sixtieths(values, table.frame[name])
        # Decimal minutes leave the seconds empty, but a row with no minutes has no position.
        size = size + np.abs(values if place == 1 else np.nan_to_num(values)) / SIXTY**place
        is_negative |= values < 0
    return np.where(is_negative, -size, size)


def _reverse_sign(values: np.ndarray, name: Hashable, side: str) -> np.ndarray:
    """Convert degrees south or west to degrees north or east."""
    if (values > 0).any() or not (values < 0).any():
        return -values
    message = InputWarning(
        f'"{name}" is in degrees {side}, and its values are negative as well. They are taken to lie in the {side}. '
        "If they lie on the other side, take the minus signs off, and the hemisphere out of the header."
    )
    warnings.warn(message, stacklevel=2)
    return values


def _warn_of_no_side(cells: pd.Series, has_none: np.ndarray) -> None:
    if has_none.any():
        message = f"{cell_at(cells, has_none)}, has no hemisphere as others have, and is taken as north or east."
        warnings.warn(InputWarning(message), stacklevel=2)


def _angle_units(table: Table, name: Hashable, partner: Hashable, is_latitude: bool) -> AngleUnits:
    stated = _stated_units(table, name)
    units = angle_units(" ".join([_name_words(name, partner), *stated]), is_latitude)
    for text in stated:
        if is_known_angle(text):
            continue
        if degrees := angle_in(text):
            return replace(units, degrees=degrees)
        warn_of_unknown_units(name, text, "degrees")
    return units


def _degrees(table: Table, parts: Parts, partner: Hashable, is_latitude: bool, codes: Codes) -> tuple[np.ndarray, str]:
    """Return a latitude in degrees north or a longitude in degrees east, and how it was read."""
    name = parts.degrees
    units = _angle_units(table, name, partner, is_latitude)
    values, sides = _written_angles(table, name, is_latitude, codes)
    values = without_sentinels(values, name, codes)
    notes = []
    if units.packed_parts:
        values = _unpack_degrees(values, units.packed_parts, table.frame[name])
        notes.append("with the minutes run into the degrees")
    if units.degrees != 1:
        values = values * units.degrees
        notes.append(f"times {units.degrees:.6g}")
    if parts.sixtieths:
        values = _with_sixtieths(table, values, parts, codes)
        notes.append(f"with {listed(parts.sixtieths)}")
    if parts.hemisphere is not None:
        texts, index = distinct_text(table.frame[parts.hemisphere])
        letters = (text.strip()[:1].upper() if not is_missing(text) else "" for text in texts)
        sides = np.array([letter if letter in "NSEW" else "" for letter in letters])[index]
        notes.append(f'in the hemisphere of "{parts.hemisphere}"')
    if units.is_reversed:
        side = "south" if is_latitude else "west"
        values = np.where(sides == "", _reverse_sign(np.where(sides == "", values, np.nan), name, side), values)
        notes.append(f"counted to the {side}")
    is_behind = (sides == "S") | (sides == "W")
    if is_behind.any():
        _warn_of_no_side(table.frame[name], (sides == "") & (values > 0))
        values = np.where(is_behind, -np.abs(values), values)
    return values, " ".join([f'"{name}"', *notes])


def _lengths(table: Table, name: Hashable, partner: Hashable, codes: Codes) -> tuple[np.ndarray, str]:
    """Return a column of x or y, and its unit of length if it states one."""
    values, suffixes = numbers_and_suffixes(table.frame[name], table.marks.get(name), codes.words)
    values = without_sentinels(values, name, codes)
    named_units = [word for word in _name_words(name, partner).split() if word in known.LENGTHS]
    for text in _stated_units(table, name):
        units = length_units(text)
        if units is None:
            warn_of_unknown_units(name, text, "the coordinates of the grid")
        named_units.append(units or "")
    units = next(filter(None, [*reversed(named_units), *suffixes]), "")
    for suffix, rows in suffixes.items():
        suffix_metres = metres_in(suffix)
        wanted = metres_in(units)
        if not suffix_metres or not wanted:
            raise InputError(f"{cell_at(table.frame[name], rows)}, is not a length. Correct it.")
        values = np.where(rows, values * (suffix_metres / wanted), values)
    return values, units


def _check_one_zone(table: Table) -> None:
    for name in table.names:
        if plain_name(name) in ("utmzone", "zoneutm") or (plain_name(name) == "zone" and _says_utm(table)):
            zones = {"".join(filter(str.isdecimal, zone)) for zone in table.sample(name)}
            if len(zones) > 1:
                raise InputError(
                    f'The rows lie in several UTM zones (column "{name}"), so their x and y are not on one plane. '
                    "Convert them to latitude and longitude."
                )


def _says_utm(table: Table) -> bool:
    return any(re.search("utm|easting", str(name), re.IGNORECASE) for name in table.names)


def _on_plane(table: Table, names: tuple[Hashable, Hashable], codes: Codes) -> Positions:
    y_name, x_name = names
    _check_one_zone(table)
    y, y_units = _lengths(table, y_name, x_name, codes)
    x, x_units = _lengths(table, x_name, y_name, codes)
    if y_units and x_units:
        y = y * ((metres_in(y_units) or 1.0) / (metres_in(x_units) or 1.0))
    return Positions(y, x, x_units or y_units, names, names, f'"{y_name}" and "{x_name}"')


def _from_points(table: Table, name: Hashable) -> Positions:
    """Parse a column of WKT points, POINT (x y), which is also how GeoPandas prints them."""
    cells = table.frame[name].astype(object)
    points = np.full((len(cells), 2), np.nan)
    systems = set()
    for row, cell in enumerate(cells):
        text = str(cell)
        match = _POINT.fullmatch(text[:_LONGEST_POINT])
        if match and is_number(match[2]) and is_number(match[3]):
            systems.add(match[1])
            points[row] = float(match[3]), float(match[2])
        elif not is_missing(text) and text != "POINT EMPTY":
            raise InputError(f"{cell_at(cells, np.arange(len(cells)) == row)}, is not a point. Correct it.")
    crs = getattr(table.frame[name].array, "crs", None)
    units = "degrees" if systems == {_WGS84} else ""
    if crs is not None:
        units = "degrees" if crs.is_geographic else length_units(crs.axis_info[0].unit_name) or ""
    return Positions(points[:, 0], points[:, 1], units, (f"{name}_y", f"{name}_x"), (name,), f'the points in "{name}"')


def _columns_of_points(table: Table) -> Sequence[Hashable]:
    texts = (name for name in table.names if table.frame[name].dtype.kind == "O")
    return [name for name in texts if any(_POINT.fullmatch(cell[:_LONGEST_POINT]) for cell in table.sample(name)[:1])]


def read_positions(
    table: Table, y: Hashable | None, x: Hashable | None, codes: Codes, prefer_degrees: bool = True
) -> Positions:
    """Read the positions from the columns `y` and `x`. If those are None, they are found by name.

    `prefer_degrees` chooses where a table has both latitude and longitude, and x and y.
    """
    try:
        names = find_pair(table, y, x, prefer_degrees)
    except InputError:
        points = _columns_of_points(table) if y is None and x is None else []
        if len(points) != 1:
            raise
        return _from_points(table, points[0])
    if not any(_is_angle(table, name) for name in names):
        return _on_plane(table, names, codes)
    y_parts, x_parts = parts_of_angles(table, names)
    lat, lat_text = _degrees(table, y_parts, names[1], True, codes)
    lon, lon_text = _degrees(table, x_parts, names[0], False, codes)
    return Positions(lat, lon, "degrees", names, (*y_parts.columns, *x_parts.columns), f"{lat_text} and {lon_text}")
