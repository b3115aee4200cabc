"""Finding the columns of a table that hold the position, and its minutes, seconds and hemispheres."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from kbr_grid.cf.vocabulary import positions as known
from kbr_grid.cf.vocabulary.positions import Axis, plain_axis, position_name, position_words
from kbr_grid.core.errors import Argument, InputError, InputWarning
from kbr_grid.io.tables.text.names import listed
from kbr_grid.io.tables.text.sexagesimal import SIXTY
from kbr_grid.io.tables.text.table import Table

_PARTS = known.MINUTES | known.SECONDS | known.HEMISPHERE
_NO_POSITION = _PARTS | {"max", "err", "error", "sd", "std", "unc", "uncertainty", "qc", "flag", "bnds", "bounds"}
_SIDES = (known.NORTH | known.SOUTH, known.EAST | known.WEST)


@dataclass(frozen=True)
class Parts:
    """The columns that make up one angle."""

    degrees: Hashable
    sixtieths: tuple[Hashable, ...] = ()
    """The columns of its minutes and its seconds."""
    hemisphere: Hashable | None = None

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return (self.degrees, *self.sixtieths, *(() if self.hemisphere is None else (self.hemisphere,)))


def _all_words(table: Table, name: Hashable) -> set[str]:
    """Return the words of a column's name and units, but for the numbers that tell repeated names apart."""
    text = f"{name} {table.units.get(name, '')}".replace("(')", " min").replace('(")', " sec")
    return {word for word in position_words(text) if not word.isdecimal()}


def _next_to(table: Table, name: Hashable) -> Hashable | None:
    following = table.names.index(name) + 1
    return table.names[following] if following < len(table.names) else None


def _is_whole(table: Table, name: Hashable) -> bool:
    values = table.numbers_or_none(name)
    return values is not None and not (np.abs(values % 1) > 0).any()


def _siblings(table: Table, name: Hashable, words: frozenset[str]) -> list[Hashable]:
    """Return the columns that name the same position with one of these words, as lat_min does for lat_deg."""
    position = position_name(name)
    if position is None:
        return []
    others = ((column, position_name(column)) for column in table.names if column != name)
    return [
        column
        for column, other in others
        if other is not None
        and other.axis == position.axis
        and words & _all_words(table, column)
        and {word for word in other.qualifiers if not word.isdecimal()} - words == set(position.qualifiers)
    ]


def _sixtieth(table: Table, degrees: Hashable, last: Hashable, words: frozenset[str]) -> Hashable | None:
    """Return the column of minutes or seconds: named after the degrees, or next in line and named only as such."""
    if siblings := _siblings(table, degrees, words):
        return siblings[0]
    following = _next_to(table, last)
    if following is None:
        return None
    following_words = _all_words(table, following)
    is_named = bool(following_words & words) and following_words <= words | {"unnamed", "decimal", "dec"}
    # A header that is merged over several columns leaves all but the first unnamed.
    values = table.numbers_or_none(following) if following_words == {"unnamed"} else None
    is_merged = values is not None and np.isfinite(values).any() and not (np.abs(values) > SIXTY).any()
    return following if is_named or is_merged else None


def _sixtieths(table: Table, name: Hashable) -> tuple[Hashable, ...]:
    """Return the minutes and seconds of a column of whole degrees. Beside a lat_max, a lat_min is no minutes."""
    if _siblings(table, name, frozenset({"max"})):
        return ()
    minutes = _sixtieth(table, name, name, known.MINUTES | {"m", "mm"})
    if minutes is None or not _is_whole(table, name):
        return ()
    seconds = _sixtieth(table, name, minutes, known.SECONDS | {"s", "ss"})
    return (minutes,) if seconds is None else (minutes, seconds)


def _holds_sides(table: Table, name: Hashable | None, sides: frozenset[str]) -> bool:
    if name is None or table.frame[name].dtype.kind != "O":
        return False
    cells = {cell.strip().lower() for cell in table.sample(name)}
    return bool(cells) and cells <= sides


def _named_hemisphere(table: Table, name: Hashable, sides: frozenset[str]) -> Hashable | None:
    """Return a column of N and S, or of E and W, whose name says that it is the hemisphere."""
    position = position_name(name)
    for column in table.names:
        words = _all_words(table, column)
        other = position_name(column)
        is_named = (words and words <= sides | known.HEMISPHERE - {"dir", "direction"} | {"or", "indicator"}) or (
            position is not None and other is not None and other.axis == position.axis
        )
        if column != name and is_named and _holds_sides(table, column, sides):
            return column
    return None


def parts_of_angles(table: Table, names: tuple[Hashable, Hashable]) -> tuple[Parts, Parts]:
    """Return all the columns of a latitude and of a longitude."""
    lat, lon = (Parts(name, _sixtieths(table, name)) for name in names)
    if bool(lat.sixtieths) != bool(lon.sixtieths):
        # One "min" after a whole longitude is rather a minimum, unless it is named after the longitude.
        lat, lon = (_if_named_after(parts) for parts in (lat, lon))
    following = [_next_to(table, parts.columns[-1]) for parts in (lat, lon)]
    if all(_holds_sides(table, column, sides) for column, sides in zip(following, _SIDES, strict=True)):
        hemispheres = following
    else:
        hemispheres = [_named_hemisphere(table, name, sides) for name, sides in zip(names, _SIDES, strict=True)]
    for column, taken, sides in zip(following, hemispheres, _SIDES, strict=True):
        if taken is None and _holds_sides(table, column, sides):
            message = f'Column "{column}" is not taken as a hemisphere. If it is one, name it "hemisphere".'
            warnings.warn(InputWarning(message), stacklevel=2)
    return replace(lat, hemisphere=hemispheres[0]), replace(lon, hemisphere=hemispheres[1])


def _if_named_after(parts: Parts) -> Parts:
    return parts if all(map(position_name, parts.sixtieths)) else Parts(parts.degrees)


def _candidates(table: Table, axis: Axis, plain: bool) -> list[Hashable]:
    """Return the columns that are named for an axis: only for that, or else with other words such as "start"."""
    named = ((column, position_name(column)) for column in table.names)
    candidates = [
        column
        for column, name in named
        if name is not None
        and name.axis == axis
        and not (name.qualifiers if plain else _NO_POSITION.intersection(name.qualifiers))
    ]
    if len(candidates) < 2 or axis in ("y", "x") or len(candidates) > SIXTY:
        return candidates
    split = {column: _sixtieths(table, column) for column in candidates}
    parts = {part for sixtieths in split.values() for part in sixtieths}
    candidates = [
        column
        for column in candidates
        if column not in parts and not _holds_sides(table, column, _SIDES[0] | _SIDES[1])
    ]
    # Decimal degrees beside the same position in parts, or as text, are the simplest to read.
    simple = [column for column in candidates if not split[column] and table.frame[column].dtype.kind != "O"]
    return simple if len(simple) == 1 else candidates


def _partner(table: Table, given: Hashable, axes: tuple[Axis, Axis]) -> list[Hashable]:
    """Return the columns of the other axis that are named most like the one that is given."""
    position = position_name(given)
    candidates = [column for axis in axes for column in _candidates(table, axis, plain=False) if column != given]
    if position is None:
        return [column for column in candidates if plain_axis(column)]
    axis = axes[0] if position.axis in ("latitude", "longitude") else axes[1]
    names = ((column, position_name(column)) for column in candidates)
    return [
        column for column, name in names if name and name.axis == axis and name.qualifiers == position.qualifiers
    ] or candidates


def _search(table: Table, prefer_degrees: bool) -> tuple[list[Hashable], list[Hashable]]:
    """Find the candidates for y and x, trying each kind of position until the table has both axes."""
    kinds: list[tuple[Axis, Axis, bool]] = [("latitude", "longitude", True), ("y", "x", True)]
    if not prefer_degrees:
        kinds.reverse()
    kinds += [("latitude", "longitude", False), ("latitude", "x", True), ("y", "longitude", True)]
    for y_axis, x_axis, plain in kinds:
        ys = _candidates(table, y_axis, plain)
        xs = _candidates(table, x_axis, plain)
        if ys and xs:
            return ys, xs
    return _candidates(table, "latitude", True) or _candidates(table, "y", True), []


def _only(table: Table, candidates: list[Hashable], axes: str) -> Hashable:
    if len(candidates) == 1:
        return candidates[0]
    for name in candidates:
        table.check_single(name)
    if candidates:
        cause = f"More than one column may be {axes}: {listed(candidates)}"
    else:
        cause = f"No column is named as {axes}: the table has {listed(table.names)}"
    choices = tuple(map(str, table.names))
    raise InputError(
        f"{cause}. Name the two with ", Argument("x", "NAME", choices), " and ", Argument("y", "NAME", choices), "."
    )


def find_pair(table: Table, y: Hashable | None, x: Hashable | None, prefer_degrees: bool) -> tuple[Hashable, Hashable]:
    """Find the columns of y and x by their names, unless they are given."""
    if y is None and x is None:
        ys, xs = _search(table, prefer_degrees)
    else:
        ys = [table.named(y)] if y is not None else _partner(table, table.named(x), ("latitude", "y"))
        xs = [table.named(x)] if x is not None else _partner(table, table.named(y), ("longitude", "x"))
    pair = _only(table, ys, "latitude or y"), _only(table, xs, "longitude or x")
    if pair[0] == pair[1]:
        raise InputError(f'Column "{pair[0]}" is given as both x and y. Name two different columns.')
    return pair
