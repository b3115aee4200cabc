"""The target grid for stations, and their positions in its coordinates."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame, unit_factor
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.grid.targets import around_points, check_size
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.points.observations import Observations
from kbr_grid.core.errors import Argument, InputError, InputWarning, Part, parts_of
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.points import distinct_places
from kbr_grid.grids.positions import span_globe_in_radians

if TYPE_CHECKING:
    from kbr_grid.remap.operator import Weights

_SAMPLED_CELLS_PER_SIDE = 64
"""A grid's extent is estimated from up to this many cells along each side."""
_POSITION_TOLERANCE = 1e-9
"""Two positions are the same if they differ by less than this fraction of the coordinates' size."""
_DEFAULT_CELLS = 8
"""A grid that only has to settle the stations' geometry has about this many cells along its longer side."""
_MIN_SPAN_FRACTION = 1 / 200
"""Stations that span less than this fraction of a plane grid are probably in km where the grid is in m."""


@dataclass(frozen=True, eq=False)
class StationTarget:
    """The grid or the list of points that stations are interpolated to."""

    frame: Frame
    layout: Layout
    """The frame's layout, on the sphere if the stations are."""
    in_degrees: bool

    def places(self, rows: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' distinct places in the coordinates of `layout`, and each row's index among them."""
        needs_no_conversion = self.in_degrees or rows.units == "degrees"
        factor = 1.0 if needs_no_conversion else unit_factor(rows.units, self.layout.length_units)
        points, place = distinct_places(rows.y * factor, rows.x * factor, self.in_degrees)
        _warn_if_elsewhere(points, self.layout.grid)
        return points, place

    def weights_at(self, points: np.ndarray) -> Weights:
        """Compute the weights from the tidy cells to points. `safe` is linear, and `cover` picks each point's cell."""
        from kbr_grid.remap.geometry.pair import GridPair
        from kbr_grid.remap.schemes.interpolation import point_weights

        grid = self.layout.grid
        places = Grid(points[None, :, 0], points[None, :, 1], grid.space)
        return point_weights(GridPair(grid, places, (None, None), (None, None), same_frame=True))

    def cells_of(self, points: np.ndarray) -> np.ndarray:
        """Return the row and the column of the tidy cell that holds each place, as (2, places), or -1 if none does.

        In a list of points, a place is held only by a point at exactly its position.
        """
        grid = self.layout.grid
        cells = np.full((2, len(points)), -1)
        if isinstance(self.frame, MeshFrame):
            from scipy.spatial import KDTree

            targets = grid.space.embed(grid.points().reshape(-1, 2))
            placed = np.flatnonzero(np.isfinite(targets).all(axis=1))
            distances, nearest = KDTree(targets[placed]).query(grid.space.embed(points))
            coincides = distances <= _POSITION_TOLERANCE * np.abs(targets[placed]).max()
            cells[:, coincides] = np.divmod(placed[nearest[coincides]], grid.shape[1])
        else:
            cover = self.weights_at(points).cover.tocoo()
            cells[:, cover.row] = np.divmod(cover.col, grid.shape[1])
        return cells


def frame_of(like: xr.Dataset | xr.DataArray, geometry: str | None) -> Frame:
    """Find the grid of `like`, and check that it can serve as a target."""
    try:
        frame = Frame.of(like, "the target", geometry=geometry if geometry == "plane" else None)
    except ValueError as error:
        raise InputError("The target's grid cannot be used. ", *parts_of(error)) from None
    check_size(*frame.layout.grid.shape)
    if geometry == "sphere" and not is_on_earth(frame):
        return Frame.of(like, "the target", geometry=geometry)
    return frame


def is_on_earth(frame: Frame) -> bool:
    """Tell whether a grid can be matched with latitudes and longitudes."""
    return bool(frame.layout.grid.space.sphere or frame.geographic_names or frame.projection)


def _check_degrees(rows: Observations, follows_target: bool) -> None:
    if np.abs(rows.y).max() <= 90 and np.abs(rows.x).max() <= 720:
        return
    remedy: tuple[Part, ...]
    if follows_target:
        remedy = ("The target is in degrees, so convert them, or grid them with ", Argument("resolution"), " first.")
    else:
        remedy = (
            "If they are swapped, name them with ",
            Argument("x", "NAME"),
            " and ",
            Argument("y", "NAME"),
            "; if projected, pass ",
            Argument("geometry", "plane"),
            '; if the minutes are run into the degrees, as in 4232.5, add "(ddmm)" to the names of the columns.',
        )
    raise InputError(
        f"The stations' positions are not latitude and longitude: y runs from {rows.y.min():g} to {rows.y.max():g}, "
        f"and x from {rows.x.min():g} to {rows.x.max():g}. ",
        *remedy,
    )


def _warn_if_radians(rows: Observations) -> None:
    if span_globe_in_radians(rows.y, rows.x):
        message = (
            "The positions are taken as degrees, but they just fill the range of radians. If they are radians, "
            'give them the units "radians", in their attributes or in brackets after their names.'
        )
        warnings.warn(InputWarning(message), stacklevel=2)


def _in_degrees(rows: Observations, like: Frame | None, geometry: str | None) -> bool:
    """Tell whether the positions are latitude and longitude. Plain x and y are taken in the target's coordinates."""
    if geometry is None and like is not None and like.layout.kind == "rotated" and not rows.units:
        raise InputError(
            "The target has a rotated pole, and the stations' positions are not named as latitude and longitude. Pass ",
            Argument("geometry", "sphere", choices=("sphere", "plane")),
            " if that is what they are, or ",
            Argument("geometry", "plane"),
            " if they are rotated too.",
        )
    follows_target = not rows.units and like is not None and like.layout.kind == "geographic"
    in_degrees = geometry == "sphere" or (geometry is None and (rows.units == "degrees" or follows_target))
    if in_degrees:
        _check_degrees(rows, follows_target)
        _warn_if_radians(rows)
    return in_degrees


def _bounding_frame(groups: Sequence[Observations], steps: tuple[float, float] | None, in_degrees: bool) -> Frame:
    """Build the regular grid that holds all the stations, in the units of the first group."""
    units = "" if groups[0].units == "degrees" else groups[0].units
    factors = [1.0 if in_degrees or not units else unit_factor(rows.units, units) for rows in groups]
    y = np.concatenate([rows.y * factor for rows, factor in zip(groups, factors, strict=True)])
    x = np.concatenate([rows.x * factor for rows, factor in zip(groups, factors, strict=True)])
    steps = steps or (max(np.ptp(y), np.ptp(x)) / _DEFAULT_CELLS or 1.0,) * 2
    names = groups[0].names
    if names is None or any(rows.names != names for rows in groups):
        names = ("lat", "lon") if in_degrees else ("y", "x")
    attrs = [{"axis": axis} | ({"units": units} if units else {}) for axis in "YX"]
    like = around_points(y, x, steps, in_degrees, names, attrs)
    if groups[0].grid_mapping is not None and not in_degrees:
        like = like.assign(dict([groups[0].grid_mapping]))
    return Frame.of(like, "the target", dims=names, geometry="sphere" if in_degrees else "plane")


def _warn_if_elsewhere(points: np.ndarray, grid: Grid) -> None:
    """Warn if the stations lie far from the target, since other units would give a smooth but meaningless field."""
    subgrid = grid.window(*(slice(None, None, math.ceil(size / _SAMPLED_CELLS_PER_SIDE)) for size in grid.shape))
    cells = grid.space.embed(subgrid.points().reshape(-1, 2))
    cells = cells[np.isfinite(cells).all(axis=1)]
    stations = grid.space.embed(points)
    if len(cells) < 2 or len(stations) < 2:
        return
    grid_span = float(np.linalg.norm(np.ptp(cells, axis=0)))
    station_span = float(np.linalg.norm(np.ptp(stations, axis=0)))
    separation = np.maximum(stations.min(axis=0) - cells.max(axis=0), cells.min(axis=0) - stations.max(axis=0))
    is_tiny = station_span < grid_span * _MIN_SPAN_FRACTION and not grid.space.sphere
    if separation.max() > min(grid_span, station_span) or is_tiny:
        message = (
            "The stations lie far from most of the target's cells. Check that both have the same units and "
            "projection, and that x and y are not swapped."
        )
        warnings.warn(InputWarning(message), stacklevel=2)


def _warn_of_another_projection(rows: Observations, like: Frame) -> None:
    if rows.grid_mapping is None or not like.projection:
        return
    name, mapping = rows.grid_mapping
    shared = like.projection.keys() & mapping.attrs.keys()
    if not shared or not all(np.array_equal(mapping.attrs[key], like.projection[key]) for key in shared):
        message = (
            f'The projection "{name}" of the stations is not described as the target\'s is, and their x and y are '
            "taken as they stand. If the two differ, give the stations their latitude and longitude."
        )
        warnings.warn(InputWarning(message), stacklevel=2)


def station_target(
    groups: Sequence[Observations], like: Frame | None, steps: tuple[float, float] | None, geometry: str | None
) -> StationTarget:
    """Build the target from the grid of `like`, or else around the observations, with these `steps` if given."""
    if geometry not in (None, "plane", "sphere"):
        raise InputError(Argument("geometry"), f' must be "plane", "sphere" or left out; got {geometry!r}.')
    kinds = {_in_degrees(rows, like, geometry) for rows in groups}
    if len(kinds) > 1:
        raise InputError(
            "Some variables have positions in degrees, and others on a plane. Name those of one kind with ",
            Argument("values"),
            ".",
        )
    in_degrees = kinds.pop()
    if like is None:
        like = _bounding_frame(groups, steps, in_degrees)
    layout = like.layout
    if in_degrees:
        layout = replace(layout, grid=like.on_earth("the stations, which are in degrees"), length_units="km")
    elif layout.grid.space.sphere:
        raise InputError(
            f"The stations' positions are in {groups[0].units}, and the target is in degrees. Convert them to "
            "latitude and longitude, or grid them with ",
            Argument("resolution"),
            " first.",
        )
    else:
        _warn_of_another_projection(groups[0], like)
    return StationTarget(like, layout, in_degrees)
