"""A table as a target: every row and column as the user has it, and the place of each row."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kbr_grid.io.tables.columns import _position, role
from kbr_grid.io.tables.delimited import read_table
from kbr_grid.io.tables.numbers import to_numbers


@dataclass(frozen=True, eq=False)
class PlacedTable:
    """`y` and `x` have one entry for each row of `frame`, which is NaN where the row has no position."""

    frame: pd.DataFrame
    y: np.ndarray
    x: np.ndarray
    units: str
    """Either "degrees" (north and east), a unit of length, or "" if the table does not say."""
    names: tuple[Hashable, Hashable]
    """The columns of y and x."""


def placed_table(
    table: pd.DataFrame | str | os.PathLike[str], *, x: Hashable | None = None, y: Hashable | None = None
) -> PlacedTable:
    """The positions of a DataFrame or a file's table, with all of its rows and columns kept in their order."""
    frame = table if isinstance(table, pd.DataFrame) else read_table(table).reset_index(drop=True)
    y = _position(frame, y, ("latitude", "y"))
    x = _position(frame, x, ("longitude", "x"))
    units = "degrees" if role(y) == "latitude" or role(x) == "longitude" else ""
    return PlacedTable(frame, to_numbers(frame[y]).to_numpy(), to_numbers(frame[x]).to_numpy(), units, (y, x))
