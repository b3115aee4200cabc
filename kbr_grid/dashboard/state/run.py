"""Some slices of a result in memory, with the input that they were made from."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

import kbr_grid
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.grid.vector_frames import component_angle
from kbr_grid.cf.values.variables import with_gaps
from kbr_grid.cf.values.vectors import find_pairs
from kbr_grid.core.errors import InputError
from kbr_grid.core.vectors import rotate
from kbr_grid.dashboard.data.map_grid import MapGrid
from kbr_grid.dashboard.data.open_dataset import FILE_LOCK
from kbr_grid.dashboard.messages import warnings_into
from kbr_grid.dashboard.server.workers import Progress
from kbr_grid.dashboard.state.export import Request, compute

MAX_VALUES = 120_000_000
"""The page holds a result of up to this many values, counting every step and member."""
MEMBER_DIM = "realization"

Index = dict[Hashable, int]


class TooLargeError(InputError):
    """A result is too large to be shown, though it may still be downloaded."""


@dataclass(frozen=True, eq=False)
class Fields:
    """Variables on one grid. `angle` turns a vector's components into the map's axes."""

    ds: xr.Dataset
    grid: MapGrid
    angle: np.ndarray | None = None

    @classmethod
    def of(cls, ds: xr.Dataset, grid: MapGrid, request: Request) -> Fields:
        pairs = find_pairs(ds, request.output.vectors or False)
        return cls(ds, grid, component_angle(ds, grid.layout, pairs[0]) if pairs else None)

    def tidy(self, name: Hashable, index: Index) -> np.ndarray:
        """Return a variable at an index of the other dims. The entries for dims that it lacks are ignored."""
        return self.grid.layout.tidy(self.ds.variables[name].isel(index, missing_dims="ignore"))

    def vector(self, pair: tuple[Hashable, Hashable], index: Index) -> tuple[np.ndarray, np.ndarray]:
        """Return a vector's components along the map's x and y axes."""
        return rotate(self.tidy(pair[0], index), self.tidy(pair[1], index), self.angle)

    def standard_error_name(self, name: Hashable) -> str:
        """Name a variable's standard error, which has another suffix if the input already used the usual one."""
        other = f"{name}_kbr_standard_error"
        return other if other in self.ds else f"{name}_standard_error"


@dataclass(eq=False)
class Run:
    """The slices that a request selects: `before` is the input, and `after` the result, if it was computed."""

    request: Request
    before: Fields
    inside: xr.DataArray | None
    """The mask on the grid of `before`."""
    after: Fields | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def steps(self) -> tuple[Hashable, range] | None:
        """The dim along which the run has several steps, and their range in the dataset."""
        sizes, slices = self.request.quantity.sizes, self.request.slices
        for dim, size in sizes.items():
            if isinstance(index := slices.get(dim, slice(None)), slice):
                return dim, range(size)[index]
        return None

    def index(self, position: Index) -> Index:
        """Convert a position in the dataset to an index into the run."""
        return {self.steps[0]: position[self.steps[0]] - self.steps[1].start} if self.steps else {}

    def outside(self, index: Index) -> np.ndarray | None:
        """Return the tidy cells of `before` that the mask hides."""
        if self.inside is None:
            return None
        return self.before.grid.layout.tidy(self.inside.isel(index, missing_dims="ignore").astype(np.float32)) == 0


def read_input(request: Request, grids: dict[object, MapGrid]) -> Run:
    """Read the input of a request. A field that is bound for a target is shown on the target's grid, as blocks."""
    quantity, opened = request.quantity, request.quantity.opened
    ds = quantity.read(request.slices, *request.variables)
    inside = quantity.mask(request.choices.mask, {**request.slices, **quantity.thinning})
    for name in request.variables:
        ds[name] = with_gaps(ds[name]) if inside is None else with_gaps(ds[name]).where(inside.variable)
    if not (request.output.onto_target and opened.target) or opened.stations:
        return Run(request, Fields.of(ds, quantity.map, request), inside)
    with FILE_LOCK:
        _check_size(math.prod(opened.target.ds.sizes[dim] for dim in opened.target.dims) * _count_slices(request))
        arguments = {
            **opened.layout_arguments,
            **({"vectors": request.output.vectors} if request.output.vectors else {}),
        }
        ds = kbr_grid.regrid(ds, opened.target.ds, request.variables, scheme="nearest", **arguments).compute()
    return Run(request, Fields.of(ds, _find_grid(ds, request, grids), request), None)


def compute_run(request: Request, grids: dict[object, MapGrid], progress: Progress) -> Run:
    """Compute a request. `grids` keeps the map of each grid that has been drawn, to spare making it again."""
    warnings: list[str] = []
    with warnings_into(warnings):
        result = request.lazy()
        _check_size(result[request.quantity.name].size * len(request.variables))
        run = read_input(request, grids)
        result = compute(result, progress)
        run.after = Fields.of(result, _find_grid(result, request, grids), request)
    run.warnings = warnings
    return run


def grid_key(request: Request) -> object:
    """Identify the grid of a request's result."""
    return request.output.onto_target, request.output.resolution


def _find_grid(result: xr.Dataset, request: Request, grids: dict[object, MapGrid]) -> MapGrid:
    quantity, key = request.quantity, grid_key(request)
    if not request.output.changes_grid:
        return quantity.map
    if key not in grids:
        same_dims = set(quantity.layout.dims) <= set(result[quantity.name].dims) and not request.output.onto_target
        layout = find_layout(result, quantity.name, **(quantity.opened.layout_arguments if same_dims else {}))
        grids[key] = MapGrid.of(result, layout, beside=quantity.map)
    return grids[key]


def _count_slices(request: Request) -> int:
    indices = {dim: request.slices.get(dim, slice(None)) for dim in request.quantity.sizes}
    return math.prod(
        len(range(request.quantity.sizes[dim])[at]) for dim, at in indices.items() if isinstance(at, slice)
    )


def _check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise TooLargeError(
            f"This result has {values / 1e6:,.0f} million values, and the page shows up to {MAX_VALUES / 1e6:,.0f} "
            "million. Take fewer members or a coarser grid, or use the download or the line of Python."
        )
