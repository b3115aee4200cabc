"""One variable of a dataset, with all that stays the same from slice to slice: its map, masks and colour scale."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.axes import Labels
from kbr_grid.cf.labels import text
from kbr_grid.cf.layout import find_layout
from kbr_grid.cf.variables import quantities, with_gaps
from kbr_grid.dashboard.sources import FILE_LOCK, Source
from kbr_grid.plot import coastlines
from kbr_grid.plot.canvas import canvas_of

MAX_CELLS = 4_000_000  # in one slice; a larger grid is thinned
GLANCED_SLICES = 8
MAX_MASK_VALUES = 4

NO_MASK, OBSERVED = "None: fill everywhere", "Observed in any slice"


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    diverging: bool = False


def scale_of(values: np.ndarray, anomaly: bool = False) -> Scale:
    """Limits that ignore outliers, around 0 if the values are anomalies or lie well on both sides of it."""
    values = values[np.isfinite(values)]
    if not values.size:
        return Scale(0.0, 1.0)
    low, high = map(float, np.percentile(values, [0.2, 99.8]))
    if anomaly or min(-low, high) > 0.15 * max(-low, high):
        reach = max(-low, high) or 1.0
        return Scale(-reach, reach, diverging=True)
    return Scale(low, high if high > low else max(float(values.max()), low + 1.0))


class Subject:
    """Building one reads a few slices, so it is done off the page's thread."""

    def __init__(self, source: Source, ds: xr.Dataset, name: Hashable | None = None) -> None:
        self.source, self.whole = source, ds
        self.variables = quantities(ds)
        self.name = self.variables[0] if name is None else name
        field = ds.variables[self.name]
        self.long_name = (text(field, "long_name") or str(self.name))[:80]
        self.units = "" if text(field, "units") == "1" else text(field, "units")[:30]
        with FILE_LOCK:
            layout = find_layout(ds, self.name)
            self.step = math.ceil(math.sqrt(math.prod(layout.grid.shape) / MAX_CELLS))
            self.thinning = {dim: slice(None, None, self.step) for dim in layout.dims if self.step > 1}
            self.sizes = {dim: field.sizes[dim] for dim in layout.slice_dims(field)}
            if not all(self.sizes.values()):
                raise ValueError(f'"{self.name}" holds no slice: one of its dims is empty.')
            self.ds = self._without_other_fields(ds, layout.dims).isel(self.thinning)
            self.layout = find_layout(self.ds, self.name)
            self.grid = self.layout.grid
            self.canvas = canvas_of(self.grid)
            self.coast = self._coast()
            self.first = self.slice(dict.fromkeys(self.sizes, 0))
            self.masks = dict(self._masks())
            self.first_choices = self._first_choices()
            glance = self._glance()
            self.scale = scale_of(glance, anomaly=self._is_anomaly())
            gaps = np.isnan(glance)
            self.gaps_stay = len(gaps) > 1 and gaps.all(axis=0).mean() > 0.8 * gaps.mean()

    def _without_other_fields(self, ds: xr.Dataset, grid_dims: tuple[Hashable, Hashable]) -> xr.Dataset:
        """Masks, positions, bounds and the like stay."""
        others = [name for name in self.variables if name != self.name]
        for name, variable in ds.data_vars.items():
            foreign = math.prod(size for dim, size in variable.sizes.items() if dim not in (*grid_dims, *self.sizes))
            if foreign > 8:
                others.append(name)
        return ds.drop_vars(others)

    def _is_anomaly(self) -> bool:
        words = f"{self.name} {self.long_name} {text(self.ds.variables[self.name], 'standard_name')}"
        return "anom" in words.lower()

    def slice(self, position: dict[Hashable, int]) -> xr.Dataset:
        with FILE_LOCK:
            return self.ds.isel(position).compute()

    def _values(self, flat: int) -> np.ndarray:
        position = dict(zip(self.sizes, np.unravel_index(flat, tuple(self.sizes.values())), strict=True))
        with FILE_LOCK:
            return with_gaps(self.ds[self.name].isel(position).compute()).values

    def _glance(self) -> np.ndarray:
        """Some cells of some slices, spread over the whole stack."""
        chosen = np.unique(np.linspace(0, math.prod(self.sizes.values()) - 1, GLANCED_SLICES).astype(int))
        stride = max(1, math.isqrt(math.prod(self.grid.shape) // 60_000))
        return np.stack([self._values(flat)[::stride, ::stride] for flat in chosen])

    @cached_property
    def observed(self) -> xr.DataArray:
        """What `mask="observed"` means for the whole stack, read one slice at a time."""
        seen = np.zeros(self.first[self.name].shape, bool)
        for flat in range(math.prod(self.sizes.values())):
            seen |= ~np.isnan(self._values(flat))
        return xr.DataArray(seen, dims=self.first[self.name].dims)

    def _masks(self) -> Iterator[tuple[str, tuple[Hashable, Any]]]:
        """Each value of each variable that may be a mask, by its label."""
        for name, candidate in self.first.variables.items():
            if name == self.name or set(candidate.dims) != set(self.layout.dims) or candidate.dtype.kind not in "bfiu":
                continue
            values = np.unique(candidate.values[np.isfinite(candidate.values)])
            if values.size <= MAX_MASK_VALUES and name not in self.layout.positions:
                for value in values[::-1].tolist():
                    plain = int(value) if value == int(value) and not isinstance(value, bool) else value
                    yield f"{name} == {plain}", (name, plain)

    def mask(self, label: str, piece: xr.Dataset) -> xr.DataArray | None:
        """The mask with this label, for one slice."""
        if label in self.masks:
            name, value = self.masks[label]
            return piece[name] == value
        return self.observed if label == OBSERVED else None

    def _first_choices(self) -> dict[str, Any]:
        """The mask that the samples lie in, if there is one; and the paper's experiment, if there is no real gap."""
        seen = with_gaps(self.first[self.name]).notnull()
        label, inside = NO_MASK, xr.ones_like(seen)
        for candidate, (name, value) in self.masks.items():
            mask = self.first[name] == value
            if (seen & mask).sum() > 0.98 * seen.sum() and not mask.all():
                label, inside = candidate, mask
                break
        complete = bool((seen | ~inside).all())
        return {"mask": label, "frac": 0.25 if complete else 1.0, "noise": self.source.noise if complete else 0.0}

    @property
    def extent(self) -> str:
        """The grid's size, and on the sphere its edges, in words."""
        cells, box = "{} × {} cells".format(*self.grid.shape), self.canvas
        if self.layout.kind != "geographic":
            return cells
        south, north = (f"{min(abs(at), 90):.0f}°{'NS'[at < 0]}" for at in (box.south, box.north))
        turned = ((round(at) + 180) % 360 - 180 for at in (box.west, box.east))
        west, east = (f"{abs(at)}°{'EW'[at < 0]}" for at in turned)
        return f"{cells}, {south} to {north}, " + ("all round" if box.east - box.west > 359 else f"{west} to {east}")

    def position_label(self, dim: Hashable, index: int) -> str:
        if dim not in self.ds.indexes:
            return str(index)
        value = self.ds.indexes[dim][index]
        return f"{value:g}" if isinstance(value, float | np.floating) else str(value).removesuffix(" 00:00:00")[:40]

    def _coast(self) -> np.ndarray:
        if self.layout.kind == "geographic":
            return coastlines.in_box(self.canvas.west, self.canvas.east, self.canvas.south, self.canvas.north)
        names = Labels(self.ds).sheets(self.layout.dims, [], True)
        if not names or any(self.ds[name].ndim != 2 for name in names):
            return np.empty((0, 2))
        geographic = np.stack([self.layout.tidy(self.ds[name].compute()) for name in names], axis=-1)
        return coastlines.on_projection(self.grid.points(), geographic)
