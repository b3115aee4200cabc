"""One variable of a dataset, with all that stays the same from slice to slice: its map, masks and colour scale."""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.labels.attributes import is_time
from kbr_grid.cf.values.variables import quantities, with_gaps
from kbr_grid.dashboard.data import masks
from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED, Selection
from kbr_grid.dashboard.data.opened import FILE_LOCK, Opened
from kbr_grid.dashboard.data.sources import Source
from kbr_grid.plot import coastlines
from kbr_grid.plot.canvas import canvas_of
from kbr_grid.plot.colours import CYCLIC, field_scale
from kbr_grid.plot.wording import in_degrees, long_name_of, units_of

MAX_CELLS = 4_000_000  # in one slice; the page thins a larger grid
GLANCED_SLICES = 8
READ_UNASKED_CELLS = 200_000_000
"""The mask "observed" reads every slice, so it is chosen for the visitor only up to this size."""
ALONG_UNASKED_CELLS = 5_000_000
"""`along` is on from the start for a series with gaps up to this size, which takes under a minute."""
_FEWEST_STEPS = 3
_MOSTLY = 0.8
_NEARLY_ALL = 0.95
"""Gaps are land, and no clouds, if this share lies inside the coastlines, which miss bays and lakes."""
_ZEROS = 0.01
"""A variable that is never negative, and exactly 0 in this share of its cells, is an amount such as rain."""


class Subject:
    """Building one reads a few slices, so it is done off the page's thread."""

    def __init__(self, source: Source, opened: Opened, name: Hashable | None = None) -> None:
        self.source = source
        self.opened = opened
        ds = opened.ds
        self.variables = list(ds.data_vars) if opened.stations else quantities(ds)
        self.name = self.variables[0] if name is None else name
        field = ds.variables[self.name]
        self.long_name = long_name_of(self.name, field)
        self.units = units_of(field)
        with FILE_LOCK:
            layout = find_layout(ds, self.name)
            self.step = math.ceil(math.sqrt(math.prod(layout.grid.shape) / MAX_CELLS))
            self.thinning = {dim: slice(None, None, self.step) for dim in layout.dims if self.step > 1}
            self.sizes = {dim: field.sizes[dim] for dim in layout.slice_dims(field)}
            if not all(self.sizes.values()):
                raise ValueError(f'"{self.name}" holds no slice: one of its dims is empty.')
            self.layout = find_layout(ds.isel(self.thinning), self.name) if self.thinning else layout
            self.grid = self.layout.grid
            self.canvas = canvas_of(self.grid)
            glance = self._glance()
            self._start = self._position(self._glanced[np.argmax((~np.isnan(glance)).sum(axis=(1, 2)) > 1)])
            first = self.read(self._start)
            self.coast = coastlines.of_layout(first, self.layout, self.canvas)
            self.masks = dict(masks.of_own_flags(opened, self.name, self.layout))
            self.masks |= dict(masks.of_other_variables(ds, first, self.name, self.layout))
            self.scale = field_scale(self.name, field, glance)
            gaps = np.isnan(glance)
            self.gaps_stay = len(gaps) > 1 and gaps.all(axis=0).mean() > _MOSTLY * gaps.mean()
            self.gaps_move = bool((gaps != gaps[0]).any())
            self.unmeasured = self._unmeasured(gaps)
            self.first_choices = self._first_choices(first, glance)

    @property
    def covariates(self) -> list[Hashable]:
        """The other quantities that are known on this one's cells."""
        ds = self.opened.ds
        dims = set(ds[self.name].dims)
        others = [] if self.opened.stations else [name for name in self.variables if name != self.name]
        return [name for name in others if set(self.layout.dims) <= set(ds[name].dims) <= dims]

    @property
    def step_dims(self) -> list[Hashable]:
        """The dims that have several slices, with time first."""
        dims = [dim for dim, size in self.sizes.items() if size > 1]
        return sorted(dims, key=lambda dim: not self._is_time(dim))

    def _is_time(self, dim: Hashable) -> bool:
        return is_time(dim, self.opened.ds.variables.get(dim))

    def with_only(self, covariate: Hashable | None = None) -> xr.Dataset:
        """The dataset without its other fields. Masks, positions, bounds and the like stay."""
        ds = self.opened.ds
        others = [name for name in self.variables if name not in (self.name, covariate)]
        for name, variable in ds.data_vars.items():
            if math.prod(size for dim, size in variable.sizes.items() if dim not in ds[self.name].dims) > 8:
                others.append(name)
        return ds.drop_vars(others)

    def read(self, selection: Selection, covariate: Hashable | None = None) -> xr.Dataset:
        """Some slices on the page's grid, in memory."""
        with FILE_LOCK:
            return self.with_only(covariate).isel({**selection, **self.thinning}).compute()

    def _position(self, flat: int) -> dict[Hashable, int]:
        return dict(zip(self.sizes, map(int, np.unravel_index(flat, tuple(self.sizes.values()))), strict=True))

    @property
    def _glanced(self) -> np.ndarray:
        """The slices that the colours and the first choices go by. The page opens on the first that has samples."""
        return np.unique(np.linspace(0, math.prod(self.sizes.values()) - 1, GLANCED_SLICES).astype(int))

    def _slice(self, flat: int, thinned: bool = True) -> xr.DataArray:
        position = self._position(flat)
        with FILE_LOCK:
            field = self.opened.ds[self.name].isel({**position, **(self.thinning if thinned else {})})
            return with_gaps(field.compute())

    @property
    def _stride(self) -> int:
        return max(1, math.isqrt(math.prod(self.grid.shape) // 60_000))

    def _glance(self) -> np.ndarray:
        """Some tidy cells of some slices, spread over the whole stack."""
        return np.stack(
            [self.layout.tidy(self._slice(flat))[:: self._stride, :: self._stride] for flat in self._glanced]
        )

    @cached_property
    def observed(self) -> xr.DataArray:
        """What `mask="observed"` means for the whole stack, on the full grid, read one slice at a time."""
        first = self._slice(0, thinned=False)
        seen = ~np.isnan(first.values)
        for flat in range(1, math.prod(self.sizes.values())):
            seen |= ~np.isnan(self._slice(flat, thinned=False).values)
        return xr.DataArray(seen, dims=first.dims)

    def mask(self, label: str, selection: Selection) -> xr.DataArray | None:
        """The mask with this label, for a selection of the full dataset."""
        if label in self.masks:
            with FILE_LOCK:
                return self.masks[label].of(selection)
        return self.observed.isel(selection, missing_dims="ignore") if label == OBSERVED else None

    def _unmeasured(self, gaps: np.ndarray) -> tuple[str, float] | None:
        """("land" or "sea", its share of the gaps), if the grid has much of it and next to no sample there."""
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
                if seen < (1 - _MOSTLY) * seen_elsewhere:
                    return word, float(missing[:, cells].sum() / missing.sum())
        return None

    def _first_mask(self, seen: xr.DataArray) -> tuple[str, xr.DataArray | None]:
        """The mask that the samples lie in; or "observed", if the gaps hold land or sea and that keeps it empty."""
        start: Selection = {**self._start, **self.thinning}
        for label, choice in self.masks.items():
            inside = choice.of(start)
            if (seen & inside).sum() > 0.98 * seen.sum() and not inside.all():
                return label, inside
        slices = math.prod(self.sizes.values())
        if self.unmeasured and slices * seen.size <= READ_UNASKED_CELLS:
            is_all_of_it = self.unmeasured[1] > _NEARLY_ALL and not self.gaps_move
            if is_all_of_it or slices >= _FEWEST_STEPS:
                return OBSERVED, self.mask(OBSERVED, start)
        return NO_MASK, None

    def _first_choices(self, first: xr.Dataset, glance: np.ndarray) -> dict[str, Any]:
        """The paper's experiment if there is no real gap; and else what fills the gaps best."""
        seen = with_gaps(first[self.name]).notnull()
        label, inside = self._first_mask(seen)
        self.is_complete = not self.gaps_move and bool((seen if inside is None else seen | ~inside).all())
        times = [dim for dim in self.step_dims if self._is_time(dim) and self.sizes[dim] >= _FEWEST_STEPS]
        is_quick = math.prod(self.sizes.values()) * seen.size <= ALONG_UNASKED_CELLS
        measured = glance[~np.isnan(glance)]
        is_amount = measured.size and measured.min() == 0 and np.mean(measured == 0) > _ZEROS
        return {
            "position": self._start,
            "mask": label,
            "frac": 0.25 if self.is_complete else 1.0,
            "noise": self.source.noise if self.is_complete else 0.0,
            "along": times[0] if times and self.gaps_move and is_quick and not self.opened.stations else None,
            "low": 0.0 if is_amount and self.scale.cmap != CYCLIC else None,
            "high": None,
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
