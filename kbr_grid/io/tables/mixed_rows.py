"""Warnings of rows that do not belong on one map with the others."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Hashable

import numpy as np

from kbr_grid.cf.points.observations import Observations
from kbr_grid.cf.vocabulary.words import plain_name
from kbr_grid.core.errors import InputWarning
from kbr_grid.io.tables.text.names import listed
from kbr_grid.io.tables.text.numbers import distinct_text, is_missing
from kbr_grid.io.tables.text.table import Table

_KIND_OF_VALUE = re.compile(
    r"(value|result|measure|resultmeasure)?(units?|uom)(ofmeasure(ment)?|code|name)?"
    r"|(parameter|param|variable|element|pollutant|analyte|characteristic|quantity)(name|code)?|datatype"
)
"""Tables with one row for each measurement, as those of GHCN, OpenAQ and the US EPA, name its kind in such a column."""
_MIN_ISOLATION_DEGREES = 10.0
"""A station at 0°N 0°E is suspect if every other lies more degrees than this from it in latitude or in longitude."""


def warn_of_mixed_quantities(table: Table, unused: Collection[Hashable], rows: Observations) -> None:
    """Warn if a column that names the quantity or its units differs between rows, since those do not share a map."""
    for name in unused:
        if table.frame[name].dtype.kind != "O" or not _KIND_OF_VALUE.fullmatch(plain_name(name)):
            continue
        texts, index = distinct_text(table.frame[name])
        used = (texts[number] for number in np.unique(index[rows.is_measured()]))
        kinds = {text.strip().casefold(): text.strip() for text in used if not is_missing(text)}
        if len(kinds) > 1:
            message = (
                f'The rows differ in "{name}", which holds {listed(kinds.values())}, and are taken as one quantity. '
                "Keep the rows of one kind, or give each kind a column of its own. If they are one, drop that column."
            )
            warnings.warn(InputWarning(message), stacklevel=2)
            return


def warn_of_zero_positions(rows: Observations) -> None:
    """Warn of isolated rows at 0°N 0°E, which many programs write for an unknown position."""
    at_zero = (rows.y == 0) & (rows.x == 0)
    if rows.units != "degrees" or not at_zero.any() or at_zero.all():
        return
    away = np.maximum(np.abs(rows.y), np.abs((rows.x + 180) % 360 - 180))[~at_zero]
    # If all stations are far apart, as on a coarse global grid, an isolated one at 0°N 0°E is not suspect.
    extent = max(np.ptp(rows.y[~at_zero]), np.ptp(rows.x[~at_zero]))
    if away.min() > max(_MIN_ISOLATION_DEGREES, extent / 2):
        count = int(at_zero.sum())
        message = (
            f"{count:,} {'row lies' if count == 1 else 'rows lie'} at 0°N 0°E, far from all the others. If that stands "
            "for an unknown position, leave those cells empty."
        )
        warnings.warn(InputWarning(message), stacklevel=2)
