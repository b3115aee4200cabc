"""A grid as it is drawn: its layout, its pixels and its coastlines."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.layout import Layout
from kbr_grid.plot import coastlines
from kbr_grid.plot.canvas import Canvas, canvas_of_layout
from kbr_grid.plot.wording import in_degrees

Point = tuple[float, float]
"""A place on a map, as (x, y)."""


@dataclass(frozen=True, eq=False)
class MapGrid:
    """A grid with the pixels and the coastlines of its map."""

    layout: Layout
    canvas: Canvas
    coast: np.ndarray

    @classmethod
    def of(cls, ds: xr.Dataset, layout: Layout, beside: MapGrid | None = None) -> MapGrid:
        """Prepare a grid for drawing. Its longitudes are shifted by whole turns to match those of `beside`."""
        canvas = canvas_of_layout(ds, layout)
        if beside and canvas.sphere and beside.canvas.sphere:
            shift = 360 * round((beside.canvas.west + beside.canvas.east - canvas.west - canvas.east) / 720)
            canvas = replace(canvas, west=canvas.west + shift, east=canvas.east + shift)
        return cls(layout, canvas, coastlines.of_layout(ds, layout, canvas))

    @cached_property
    def positions(self) -> np.ndarray:
        """The (y, x) of each cell, by its flat index."""
        return self.layout.grid.points().reshape(-1, 2)

    def point_of(self, cell: int) -> Point:
        """Return the place on the map of a cell's centre."""
        x, y = self.canvas.place(*self.positions[cell])
        return float(x), float(y)

    def describe(self, cell: int) -> str:
        """Write a cell's position in words."""
        north, east = self.positions[cell]
        if self.layout.kind == "geographic":
            return f"{in_degrees(round(north, 2), 'NS')} {in_degrees(round(east, 2), 'EW')}"
        return f"y {north:.4g}, x {east:.4g}"
