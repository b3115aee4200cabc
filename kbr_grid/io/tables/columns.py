"""Which columns of a table hold the position, the time and the values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from kbr_grid.io.tables.numbers import MISSING, is_number

_NAMES = {
    "latitude": r"(nav|station|site|decimal|x)?(lat|latitude|latitud|latitudine|breite|breitengrad)(dd|deg|degrees)?n?",
    "longitude": r"(nav|station|site|decimal|x)?(lon|long|lng|longitude|longitud|longitudine|lange|laenge|langengrad)"
    r"(dd|deg|degrees)?e?",
    "y": r"(utm|point|coord)?(y|northing|hochwert)(coord|coordinate|utm|m|km)?",
    "x": r"(utm|point|coord)?(x|easting|rechtswert)(coord|coordinate|utm|m|km)?",
    "time": r"(valid|obs|observation)?(time|date|datetime|timestamp|datum|zeit|fecha)(utc)?",
    "calendar": r"year|month|day|hour",
    "label": r"(station|site|stn|wmo|object|f)?(id|no|nr|number|code|name)|station|site|stn|wmo|index|unnamed\d*|",
}


@dataclass(frozen=True)
class Columns:
    """The labels of the columns in use. `degrees` says that `y` and `x` are named as latitude and longitude."""

    y: Any
    x: Any
    time: Any
    values: tuple[Any, ...]
    degrees: bool


def plain_name(name: Hashable) -> str:
    """A column's name without case, accents, punctuation and bracketed units."""
    text = re.sub(r"[(\[].*[)\]]", "", str(name))
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text).casefold())


def role(name: Hashable) -> str | None:
    """What a column's name says that it holds."""
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, plain_name(name))), None)


def _listed(names: Any) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _named(frame: pd.DataFrame, name: Hashable) -> Hashable:
    if name in frame.columns:
        return name
    close = [column for column in frame.columns if plain_name(column) == plain_name(name)]
    if len(close) != 1:
        raise ValueError(f'The table has no column "{name}". Choose from {_listed(frame.columns)}.')
    return close[0]


def _position(frame: pd.DataFrame, given: Hashable | None, roles: tuple[str, str]) -> Hashable:
    if given is not None:
        return _named(frame, given)
    found = [column for column in frame.columns if role(column) in roles]
    if len(found) == 1:
        return found[0]
    cause = f"More than one column may be {roles[1]}" if found else f"No column is named as {' or '.join(roles)}"
    raise ValueError(f'{cause}: the table has {_listed(frame.columns)}. Name the two with x="NAME" and y="NAME".')


def _time(frame: pd.DataFrame, given: Hashable | None, taken: list[Hashable]) -> Hashable | None:
    if given is not None:
        return None if given is False else _named(frame, given)
    free = [column for column in frame.columns if column not in taken]
    found = [c for c in free if role(c) == "time" or pd.api.types.is_datetime64_any_dtype(frame[c])]
    found = found or [column for column in free if role(column) == "calendar"]
    if len(found) > 1:
        raise ValueError(f'{_listed(found)} may each be the time. Pass time="NAME", or time=False to pool all rows.')
    return found[0] if found else None


def _holds_numbers(cells: pd.Series) -> bool:
    """True also where a few cells are spoilt, so that those are reported and the column is not passed over."""
    if pd.api.types.is_numeric_dtype(cells):
        return not pd.api.types.is_bool_dtype(cells) and bool(cells.notna().any())
    filled = [cell for cell in map(str, cells.dropna().iloc[:1000]) if not MISSING.fullmatch(cell.strip())]
    return 2 * sum(map(is_number, filled)) > len(filled)


def find_columns(
    frame: pd.DataFrame,
    *,
    values: Hashable | Sequence[Hashable] | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    time: Hashable | None = None,
) -> Columns:
    """Find the columns that were not named. The values default to every other column of numbers but identifiers."""
    if frame.columns.has_duplicates:
        raise ValueError(f"Two columns are named {_listed(frame.columns[frame.columns.duplicated()])}. Rename one.")
    y, x = _position(frame, y, ("latitude", "y")), _position(frame, x, ("longitude", "x"))
    if x == y:
        raise ValueError(f'Column "{x}" is given as both x and y. Name two different columns.')
    wanted = [] if values is None else list(values) if isinstance(values, list | tuple) else [values]
    chosen = [_named(frame, name) for name in wanted]
    time = _time(frame, time, [y, x, *chosen])
    if clash := [name for name in chosen if name in (y, x, time)]:
        raise ValueError(f"{_listed(clash)} holds the position or the time. Name another column as the values.")
    chosen = chosen or [c for c in frame.columns if c not in (y, x, time) and not role(c) and _holds_numbers(frame[c])]
    if not chosen:
        raise ValueError(
            f"No column of {_listed(frame.columns)} holds numbers to put on the grid. "
            'Add one, or name it with values="NAME".'
        )
    return Columns(y, x, time, tuple(dict.fromkeys(chosen)), role(y) == "latitude" or role(x) == "longitude")
