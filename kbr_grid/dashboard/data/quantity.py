"""One variable of a dataset, with everything that is the same for all its slices: its map, masks and colours."""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.labels.attributes import is_time
from kbr_grid.cf.values.masks import pooled_dims
from kbr_grid.cf.values.variables import with_gaps
from kbr_grid.cf.values.vectors import are_named_alike, find_pairs
from kbr_grid.dashboard.data import masks
from kbr_grid.dashboard.data.map_grid import MapGrid, Point
from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED, Selection
from kbr_grid.dashboard.data.open_dataset import FILE_LOCK, OpenDataset
from kbr_grid.dashboard.data.sources import Source
from kbr_grid.plot import coastlines
from kbr_grid.plot.colours import CYCLIC, field_scale
from kbr_grid.plot.wording import in_degrees, long_name_of, units_of

MAX_CELLS = 4_000_000
"""The page thins a grid that has more cells than this in one slice."""
SAMPLED_SLICES = 8
"""The colours and the first settings are chosen from this many slices."""
MAX_DEFAULT_OBSERVED_CELLS = 200_000_000
"""The mask "observed" reads every slice, so it is chosen for the visitor only up to this size."""
MAX_DEFAULT_ALONG_CELLS = 5_000_000
"""`along` is on from the start for a series with gaps up to this size, which takes under a minute."""
_MIN_STEPS = 3
_MAJORITY = 0.8
"""The fraction of the gaps, or of the samples, that counts as most of them."""
_MIN_LAND_FRACTION = 0.95
"""Gaps count as land rather than clouds if this fraction lies inside the coastlines, which miss bays and lakes."""
_MIN_ZERO_FRACTION = 0.01
"""A variable that is never negative, and exactly 0 in this share of its cells, is an amount such as rain."""


class Quantity:
    """The variable on show. Making a Quantity reads a few slices, so it is done on a worker thread."""

    def __init__(self, source: Source, opened: OpenDataset, name: Hashable | None = None) -> None:
        self.source = source
        self.opened = opened
        ds = opened.ds
        self.variables = opened.find_variables()
        self.name = self.variables[0] if name is None else name
        field = ds.variables[self.name]
        self.long_name = long_name_of(self.name, field)
        self.units = units_of(field)
        with FILE_LOCK:
            layout = opened.find_layout(self.name)
            self.step = math.ceil(math.sqrt(math.prod(layout.grid.shape) / MAX_CELLS))
            self.thinning = {dim: slice(None, None, self.step) for dim in layout.dims if self.step > 1}
            self.sizes = {dim: field.sizes[dim] for dim in layout.slice_dims(field)}
            if not all(self.sizes.values()):
                raise ValueError(f'"{self.name}" holds no slice: one of its dims is empty.')
            self.pooled_dims = pooled_dims(ds, field, layout)
            if self.thinning:
                layout = find_layout(ds.isel(self.thinning), self.name, **opened.layout_arguments)
            self.layout = layout
            self.grid = self.layout.grid
            sample = self._read_sample()
            self._start = self._position(self._sampled_slices[np.argmax((~np.isnan(sample)).sum(axis=(1, 2)) > 1)])
            first = self.read(self._start)
            self.map = MapGrid.of(first, self.layout)
            self.canvas = self.map.canvas
            self.masks = dict(masks.find_flag_masks(opened, self.name, self.layout))
            self.masks |= dict(masks.find_variable_masks(ds, first, self.name, self.layout))
            self.scale = field_scale(self.name, field, sample)
            gaps = np.isnan(sample)
            self.is_positive = bool((sample[~gaps] > 0).all()) and self.scale.cmap != CYCLIC
            self.has_fixed_gaps = len(gaps) > 1 and gaps.all(axis=0).mean() > _MAJORITY * gaps.mean()
            self.has_moving_gaps = bool((gaps != gaps[0]).any())
            self.unmeasured = self._find_unmeasured(gaps)
            self.default_settings = self._default_settings(first, sample)

    @property
    def covariates(self) -> list[Hashable]:
        """The other quantities that are known on this variable's cells. For stations, those of the terrain."""
        ds = self.opened.ds
        dims = set(ds[self.name].dims)
        if self.opened.stations:
            return self.opened.target.covariates if self.opened.target else []
        others = [name for name in self.variables if name != self.name]
        return [name for name in others if set(self.layout.dims) <= set(ds[name].dims) <= dims]

    @cached_property
    def _stated_pairs(self) -> list[tuple[Hashable, Hashable]]:
        return [pair.names for pair in find_pairs(self.opened.ds, among=self.variables) if self.name in pair.names]

    @cached_property
    def pairs(self) -> list[tuple[Hashable, Hashable]]:
        """The vectors that this variable may be a component of, by standard names or by names such as u10 and v10."""
        ds = self.opened.ds
        others = [name for name in self.variables if ds[name].dims == ds[self.name].dims]
        both_orders = [pair for name in others for pair in ((self.name, name), (name, self.name))]
        pairs = [*self._stated_pairs, *(pair for pair in both_orders if are_named_alike(*pair))]
        return [pair for pair in dict.fromkeys(pairs) if set(pair) <= set(others)]

    @property
    def step_dims(self) -> list[Hashable]:
        """The dims that have several slices, with time first."""
        dims = [dim for dim, size in self.sizes.items() if size > 1]
        return sorted(dims, key=lambda dim: not self._is_time(dim))

    def _is_time(self, dim: Hashable) -> bool:
        return is_time(dim, self.opened.ds.variables.get(dim))

    def with_only(self, *kept: Hashable | None) -> xr.Dataset:
        """Drop the dataset's other fields, except those `kept`. Masks, positions, bounds and the like stay."""
        ds = self.opened.ds
        others = [name for name in self.variables if name not in (self.name, *kept)]
        for name, variable in ds.data_vars.items():
            if math.prod(size for dim, size in variable.sizes.items() if dim not in ds[self.name].dims) > 8:
                others.append(name)
        return ds.drop_vars(others)

    def read(self, selection: Selection, *kept: Hashable | None) -> xr.Dataset:
        """Read some slices of this variable, and of those `kept`, on the page's grid."""
        with FILE_LOCK:
            return self.with_only(*kept).isel({**selection, **self.thinning}).compute()

    def _position(self, flat: int) -> dict[Hashable, int]:
        return dict(zip(self.sizes, map(int, np.unravel_index(flat, tuple(self.sizes.values()))), strict=True))

    @property
    def _sampled_slices(self) -> np.ndarray:
        """The flat indices of the sampled slices. The page opens on the first of them that has data."""
        return np.unique(np.linspace(0, math.prod(self.sizes.values()) - 1, SAMPLED_SLICES).astype(int))

    def _slice(self, flat: int, thinned: bool = True) -> xr.DataArray:
        position = self._position(flat)
        with FILE_LOCK:
            field = self.opened.ds[self.name].isel({**position, **(self.thinning if thinned else {})})
            return with_gaps(field.compute())

    @property
    def _stride(self) -> int:
        return max(1, math.isqrt(math.prod(self.grid.shape) // 60_000))

    def _read_sample(self) -> np.ndarray:
        """Read a subset of the tidy cells of a few slices, spread over the whole variable."""
        return np.stack(
            [self.layout.tidy(self._slice(flat))[:: self._stride, :: self._stride] for flat in self._sampled_slices]
        )

    @cached_property
    def observed(self) -> xr.DataArray:
        """The cells that have a sample in any slice of their level, on the full grid. It reads one slice at a time."""
        first = self._slice(0, thinned=False)
        levels = {dim: size for dim, size in self.sizes.items() if dim not in self.pooled_dims}
        seen = np.zeros((*levels.values(), *first.shape), bool)
        for flat in range(math.prod(self.sizes.values())):
            level = tuple(self._position(flat)[dim] for dim in levels)
            seen[level] |= ~np.isnan(self._slice(flat, thinned=False).values)
        return xr.DataArray(seen, dims=(*levels, *first.dims))

    def mask(self, label: str, selection: Selection) -> xr.DataArray | None:
        """Read the mask with this label, for a selection of the full dataset."""
        with FILE_LOCK:  # Taking this before the lock of `cached_property` keeps two workers from a deadlock.
            if label in self.masks:
                return self.masks[label].of(selection)
            return self.observed.isel(selection, missing_dims="ignore") if label == OBSERVED else None

    def _find_unmeasured(self, gaps: np.ndarray) -> tuple[str, float] | None:
        """Return "land" or "sea" with its share of the gaps, if the grid has much of it and almost no sample there."""
        if self.layout.kind != "geographic" or self.opened.stations or not gaps.any():
            return None
        points = self.grid.points()[:: self._stride, :: self._stride].reshape(-1, 2)
        some = np.flatnonzero(np.isfinite(points).all(axis=1))
        some = np.random.default_rng(0).permutation(some)[:1500]
        land = coastlines.is_land(points[some], self.canvas.box)
        missing = gaps.reshape(len(gaps), -1)[:, some]
        for word, cells, others in (("land", land, ~land), ("sea", ~land, land)):
            if min(cells.mean(), others.mean()) > 0.02:
                seen, seen_elsewhere = (1 - missing[:, part].mean() for part in (cells, others))
                if seen < (1 - _MAJORITY) * seen_elsewhere:
                    return word, float(missing[:, cells].sum() / missing.sum())
        return None

    def _first_mask(self, seen: xr.DataArray) -> tuple[str, xr.DataArray | None]:
        """Choose the mask that the samples lie in, or "observed" if that keeps unmeasured land or sea empty."""
        start: Selection = {**self._start, **self.thinning}
        for label, choice in self.masks.items():
            inside = choice.of(start)
            if (seen & inside).sum() > 0.98 * seen.sum() and not inside.all():
                return label, inside
        slices = math.prod(self.sizes.values())
        if self.unmeasured and slices * seen.size <= MAX_DEFAULT_OBSERVED_CELLS:
            explains_all_gaps = self.unmeasured[1] > _MIN_LAND_FRACTION and not self.has_moving_gaps
            if explains_all_gaps or slices >= _MIN_STEPS:
                return OBSERVED, self.mask(OBSERVED, start)
        return NO_MASK, None

    def _find_moving_gap(self, sample: np.ndarray) -> Point:
        """Choose the first cell to show through time: one near the middle that has both samples and gaps."""
        gaps = np.isnan(sample)
        cells = np.argwhere(gaps.any(axis=0) & ~gaps.all(axis=0)) * self._stride
        row, column = cells[np.argmin(np.linalg.norm(cells - np.median(cells, axis=0), axis=1))]
        return self.map.point_of(int(row * self.grid.shape[1] + column))

    def _default_settings(self, first: xr.Dataset, sample: np.ndarray) -> dict[str, Any]:
        """Choose the settings that fill the gaps best. A field without gaps is compared in the paper's experiment."""
        seen = with_gaps(first[self.name]).notnull()
        label, inside = self._first_mask(seen)
        self.is_complete = not self.has_moving_gaps and bool((seen if inside is None else seen | ~inside).all())
        times = [dim for dim in self.step_dims if self._is_time(dim) and self.sizes[dim] >= _MIN_STEPS]
        is_quick = math.prod(self.sizes.values()) * seen.size <= MAX_DEFAULT_ALONG_CELLS
        measured = sample[~np.isnan(sample)]
        is_amount = measured.size and measured.min() == 0 and np.mean(measured == 0) > _MIN_ZERO_FRACTION
        along = times[0] if times and self.has_moving_gaps and is_quick and not self.opened.stations else None
        return {
            "position": self._start,
            "mask": label,
            "frac": 0.25 if self.is_complete else 1.0,
            "noise": self.source.noise if self.is_complete else 0.0,
            "along": along,
            "point": None if along is None else self._find_moving_gap(sample),
            "low": 0.0 if is_amount and self.scale.cmap != CYCLIC else None,
            "high": None,
            "vectors": next((pair for pair in self._stated_pairs if pair in self.pairs), None),
        }

    @property
    def length_units(self) -> str:
        units = self.layout.length_units
        return "" if units == "1" else units[:12]

    @property
    def extent(self) -> str:
        """The grid's size, and on the sphere its edges, in words."""
        cells = "{} × {} cells".format(*self.grid.shape)
        if self.layout.kind != "geographic":
            return cells
        west, east, south, north = self.canvas.box
        across = " to ".join(in_degrees(round(at), "EW") for at in (west, east))
        down = " to ".join(in_degrees(round(np.clip(at, -90, 90)), "NS") for at in (south, north))
        return f"{cells}, {down}, {'all round' if east - west > 359 else across}"
