"""A table as a target: every row and column as the user has it, and the place of each row."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kbr_grid.io.tables.position.positions import read_positions
from kbr_grid.io.tables.sentinels import Codes
from kbr_grid.io.tables.text.reading import Tabular, read_table


@dataclass(frozen=True, eq=False)
class PlacedTable:
    """A table with its positions. `y` and `x` have one entry for each row of `frame`, or NaN for no position."""

    frame: pd.DataFrame
    y: np.ndarray
    x: np.ndarray
    units: str
    """Either "degrees" (north and east), a unit of length, or "" if the table does not say."""
    names: tuple[Hashable, Hashable]
    """The columns of y and x, or names for them if one column holds both."""


def placed_table(
    table: Tabular, *, x: Hashable | None = None, y: Hashable | None = None, prefer_degrees: bool = True
) -> PlacedTable:
    """Return the positions of a DataFrame or a file's table, with all of its rows and columns kept in their order.

    `prefer_degrees` chooses where the table has both latitude and longitude, and x and y.
    """
    read = read_table(table)
    positions = read_positions(read, y, x, Codes(all_are_real=True), prefer_degrees)
    frame = table if isinstance(table, pd.DataFrame) else read.frame.reset_index(drop=True)
    # A DataFrame's row of units stays, as a row with no position.
    no_place = np.full(len(frame) - len(read.frame), np.nan)
    ys, xs = (np.concatenate([no_place, values]) for values in (positions.y, positions.x))
    return PlacedTable(frame, ys, xs, positions.units, positions.names)
