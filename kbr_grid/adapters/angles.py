"""Fields that hold angles: their range, and their tidy values."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from kbr_grid.cf.values.directions import period_of
from kbr_grid.cf.values.fields import Field, read_after
from kbr_grid.core import angles
from kbr_grid.grids.poles import pole_rows
from kbr_grid.pipeline.circle import Circle


def on_circle(field: Field, circular: float | None) -> tuple[Field, Circle | None]:
    """Return the field, and its range if it is an angle."""
    period = period_of(field.variable, circular, field.name)
    if period is None:
        return field, None
    circle = Circle.around(field.variable.data, period, field.label)
    return replace(field, variable=read_after(field.variable, circle.start)), circle


def tidy_of(field: Field, circle: Circle | None) -> tuple[Any, Any]:
    """Return the tidy values and domain. Cells of an angle that lie on one another are averaged as unit vectors."""
    values, domain = field.tidy()
    if circle is None or (field.layout.lossless and not pole_rows(field.layout.grid)):
        return values, domain
    parts = angles.components(field.variable.data, circle.period)
    cosine, sine = (replace(field, variable=field.variable.copy(deep=False, data=part)).tidy()[0] for part in parts)
    return circle.direction(cosine, sine), domain
