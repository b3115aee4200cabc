"""The mean of a result over a box on the map, both as a number and as Python."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.layout import Layout
from kbr_grid.dashboard.data.python_text import literal

Box = tuple[float, float, float, float]
"""The west, east, south and north edges, in the map's coordinates."""


def has_plain_positions(ds: xr.Dataset, layout: Layout) -> bool:
    """Tell whether the map's coordinates are the dataset's own numbers, so that a box can be written in them."""
    for name, dim, drawn in zip(layout.positions, layout.dims, (layout.grid.y, layout.grid.x), strict=True):
        stored = ds[dim if name is None else name].values
        if stored.dtype.kind not in "fiu":
            return False
        misfit = np.nanmin(np.abs((stored - np.nanmax(drawn) + 180) % 360 - 180))
        is_whole = np.isclose(np.nanmax(stored) - np.nanmin(stored), np.nanmax(drawn) - np.nanmin(drawn), rtol=1e-3)
        if misfit > 1e-3 or not (is_whole or layout.grid.space.sphere):
            return False
    return True


@dataclass(frozen=True)
class Area:
    """The cells whose centres lie in a box. Rows of latitude are weighted by its cosine, and other cells equally."""

    box: Box
    y: Hashable
    x: Hashable
    dims: tuple[Hashable, Hashable]
    sphere: bool
    by_latitude: bool

    @classmethod
    def of(cls, box: Box, layout: Layout) -> Area:
        y, x = (dim if name is None else name for name, dim in zip(layout.positions, layout.dims, strict=True))
        sphere = layout.grid.space.sphere
        return cls(box, y, x, layout.dims, sphere, sphere and not layout.grid.curvilinear)

    @property
    def _width(self) -> float:
        """The box's width, without the rounding error of the subtraction, which would show in the line of Python."""
        return float(f"{self.box[1] - self.box[0]:.12g}")

    def average(self, field: xr.DataArray, positions: xr.Dataset) -> xr.DataArray:
        """Average a field over the box. `python` must give the same numbers."""
        west, east, south, north = self.box
        y, x = positions[self.y], positions[self.x]
        across = (x - west) % 360 <= self._width if self.sphere else (x >= west) & (x <= east)
        weights: Any = (y >= south) & (y <= north) & across
        if self.by_latitude:
            weights = np.cos(np.deg2rad(y)) * weights
        return field.weighted(weights).mean(list(self.dims))

    def python(self, name: Hashable) -> str:
        """Write the statements that add the mean of one variable to `result`."""
        west, east, south, north = self.box
        across = f"((x - {west!r}) % 360 <= {self._width!r})" if self.sphere else f"(x >= {west!r}) & (x <= {east!r})"
        weights = f"(y >= {south!r}) & (y <= {north!r}) & {across}".replace("- -", "+ ")
        weights = f"np.cos(np.deg2rad(y)) * ({weights})" if self.by_latitude else weights
        mean = f"result[{literal(name)}].weighted({weights}).mean({literal(list(self.dims))})"
        return (
            f"y, x = result[{literal(self.y)}], result[{literal(self.x)}]; result[{literal(mean_name(name))}] = {mean}"
        )

    def add_to(self, result: xr.Dataset, name: Hashable) -> xr.Dataset:
        """Add the mean of one variable to a result, labelled for a file."""
        west, east, south, north = self.box
        field = result[name]
        where = f"{self.y} {south:g} to {north:g}, {self.x} {west:g} to {east:g}"
        mean = self.average(field, result).drop_attrs(deep=False).assign_attrs(long_name=f"mean of {name} over {where}")
        return result.assign(
            {mean_name(name): mean.assign_attrs({"units": field.units} if "units" in field.attrs else {})}
        )


def mean_name(name: Hashable) -> str:
    """Name the variable that holds an area mean in the download."""
    return f"{name}_area_mean"
