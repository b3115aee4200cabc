"""What a grid's labels say of its true metric, and the units of a derivative on it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.labels.units import is_bare, metres_in
from kbr_grid.core.errors import InputError
from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.differentiation.plan import Metric
from kbr_grid.grids.grid import Grid

_METRES_PER_SECOND = re.compile(
    r"(?:m|met(?:er|re)s?)\s*(?:[ .*]\s*s(?:ec(?:ond)?)?(?:\^|\*\*)?-1|(?:/|per)\s*s(?:ec(?:ond)?)?)|ms-1"
)
_TEMPERATURE = re.compile(r"(?:deg(?:ree)?s?[ _]?|°)(?:c|celsius)|celsius", re.IGNORECASE)


class Geometry(NamedTuple):
    """A grid's metric, the units of length along y and x, and the words for the directions of y and x."""

    metric: Metric
    units: tuple[str, str]
    directions: tuple[str, str]


def _stated_radii(attrs: Mapping[str, Any]) -> tuple[float, float]:
    """Return the equatorial and polar radius that a CF grid mapping states, or else the mean radius of the Earth."""
    equatorial = float(attrs.get("earth_radius", attrs.get("semi_major_axis", 1000 * EARTH_RADIUS_KM)))
    inverse_flattening = float(attrs.get("inverse_flattening", 0)) or np.inf
    return equatorial, float(attrs.get("semi_minor_axis", equatorial * (1 - 1 / inverse_flattening)))


def _projected(frame: Frame) -> Metric | None:
    """Place a projected grid on the Earth, if its labels allow. A projection is more exact than stored positions."""
    try:
        projection = frame.projected_by()
    except InputError:
        if not frame.geographic_names:
            raise
        projection = None
    if projection is not None and (ellipsoid := projection.crs.ellipsoid) is not None:
        points = frame.layout.grid.points()
        grid = Grid(*projection.to_earth(points[..., 0], points[..., 1]), Space(sphere=True))
        return Metric(grid, (ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre), along_axes=True)
    if frame.geographic_names:
        return Metric(frame.on_earth(frame.label), _stated_radii(frame.projection), along_axes=True)
    return None


def _length_units(frame: Frame) -> tuple[str, str]:
    """Return the units of y and x on a plane. A dim without a coordinate is counted in cells."""
    layout = frame.layout
    if layout.length_units not in ("", "cells"):
        return layout.length_units, layout.length_units
    y, x = ("1" if name is None else text(frame.held[name], "units") for name in layout.positions)
    return y, x


def geometry_of(frame: Frame, as_they_stand: bool) -> Geometry:
    """Find the metric of a frame. With `as_they_stand`, its coordinates are taken for those of a plane."""
    layout = frame.layout
    grid = layout.grid
    along_axes = ("along the grid's y axis", "along the grid's x axis")
    if grid.space.sphere:
        directions = ("northward", "eastward") if layout.kind == "geographic" else along_axes
        radii = _stated_radii(frame.projection)
        # The latitudes of a rotated grid are not those of an ellipsoid.
        return Geometry(Metric(grid, radii if layout.kind == "geographic" else (radii[0],) * 2), ("m", "m"), directions)
    if not as_they_stand and not any(grid.space.period) and (metric := _projected(frame)):
        return Geometry(metric, ("m", "m"), along_axes)
    names = (*(name or dim for name, dim in zip(layout.positions, layout.dims, strict=True)),)
    directions = f"along {names[0]}", f"along {names[1]}"
    x = layout.positions[1]
    is_projected = x is not None and text(frame.held[x], "standard_name") == "projection_x_coordinate"
    if is_projected and not as_they_stand and (metres := metres_in(layout.length_units)):
        space = Space(period=(grid.space.period[0] * metres, grid.space.period[1] * metres))
        return Geometry(Metric(Grid(grid.y * metres, grid.x * metres, space)), ("m", "m"), directions)
    return Geometry(Metric(grid), _length_units(frame), directions)


def units_per_length(units: str, length: str) -> str:
    """Spell the units of a derivative as UDUNITS reads them, or return "" if either part is not known."""
    if not units or not length:
        return ""
    if is_bare(length):
        return units
    if _METRES_PER_SECOND.fullmatch(units.lower()) and length == "m":
        return "s-1"
    if _TEMPERATURE.fullmatch(units):
        units = "K"  # A difference of temperatures has no offset.
    per_length = f"{length}-1" if length.isalpha() else f"({length})-1"
    if is_bare(units):
        return per_length
    return f"({units}) {per_length}" if "/" in units else f"{units} {per_length}"
