"""Two grids in common coordinates: their own where they share them, else latitude and longitude."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kbr_grid.cf.grid.frames import Frame, unit_factor
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.labels.units import metres_in
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.grids.grid import Grid
from kbr_grid.remap.geometry.pair import GridPair

# The parameters of a projection that was stored once in single precision agree to this.
_SAME_PARAMETER = 1e-7


def _same_value(a: Any, b: Any) -> bool:
    a = np.ravel(a)
    b = np.ravel(b)
    if a.dtype.kind in "fiu" and b.dtype.kind in "fiu" and a.size == b.size:
        return bool(np.allclose(a, b, rtol=_SAME_PARAMETER, atol=0))
    return a.tolist() == b.tolist()


def same_projection(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return first.keys() == second.keys() and all(_same_value(first[key], second[key]) for key in first)


def _share_coordinates(source: Frame, target: Frame) -> bool:
    kinds = source.layout.kind, target.layout.kind
    if kinds == ("cells", "plane") and not (target.layout.length_units or source.geographic_names):
        return True
    if kinds[0] != kinds[1]:
        return False
    both_placed = all(frame.projection or frame.geographic_names for frame in (source, target))
    if kinds[0] == "geographic" or not both_placed:
        return True
    return bool(source.projection) and same_projection(source.projection, target.projection)


def _offsets(frame: Frame, grid: Grid) -> tuple[np.ndarray | None, np.ndarray | None]:
    return (None, None) if grid.curvilinear else (frame.offsets(0), frame.offsets(1))


def pair_grids(source: Frame, target: Frame, as_they_stand: bool = False, centres_only: bool = False) -> GridPair:
    """Express two grids in common coordinates. With `as_they_stand`, they are known to share their coordinates.

    If only the target's centres count, they are brought into a projected source's coordinates, which needs no memory
    for each of its cells.
    """
    source_layout = source.layout
    target_layout = target.layout
    if target_layout.kind == "cells" and not (
        source_layout.kind == "cells" and source_layout.grid.shape == target_layout.grid.shape
    ):
        raise InputError(
            f"The target's dims {quoted(target_layout.dims)} have no coordinates, so its cells have no place. "
            "Assign them, or pass ",
            Argument("resolution"),
            ".",
        )
    if as_they_stand or _share_coordinates(source, target):
        factor = unit_factor(target_layout.length_units, source_layout.length_units)
        y, x = (None if offsets is None else offsets * factor for offsets in _offsets(target, target_layout.grid))
        grid = Grid(target_layout.grid.y * factor, target_layout.grid.x * factor, source_layout.grid.space)
        return GridPair(source_layout.grid, grid, _offsets(source, source_layout.grid), (y, x), same_frame=True)
    target_grid = target.on_earth(source.label)
    if (
        centres_only
        and not (source_layout.grid.curvilinear or source.geographic_names)
        and (projection := source.projected_by())
    ):
        points = target_grid.points()
        grid = Grid(*projection.from_earth(points[..., 0], points[..., 1]), source_layout.grid.space)
        return GridPair(source_layout.grid, grid, _offsets(source, source_layout.grid), (None, None), same_frame=False)
    source_grid = source.on_earth(target.label)
    offsets = _offsets(source, source_grid), _offsets(target, target_grid)
    return GridPair(source_grid, target_grid, *offsets, same_frame=False, scale=_kilometres(source_layout, source_grid))


def _kilometres(layout: Layout, on_earth: Grid) -> float:
    """Return the length in km of a grid's own unit of distance."""
    if metres := metres_in(layout.length_units):
        return metres / 1000
    ends = (grid.space.embed(grid.points()) for grid in (on_earth, layout.grid))
    true, in_grid_units = (np.linalg.norm(np.diff(points, axis=int(points.shape[1] > 1)), axis=-1) for points in ends)
    return (
        float(np.nanmedian(true[in_grid_units > 0] / in_grid_units[in_grid_units > 0]))
        if (in_grid_units > 0).any()
        else 1.0
    )
