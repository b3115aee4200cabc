"""The weights from one grid to the target: how each scheme makes them, and how arrays go through them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import call
from typing import Any, Literal

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.frames import Frame
from kbr_grid.cf.grid.targets import check_fits_in_memory
from kbr_grid.cf.labels.attributes import role_of
from kbr_grid.cf.labels.axes import quoted
from kbr_grid.cf.mesh.frames import MeshFrame
from kbr_grid.cf.output.on_grid import GridMapping, chunks_of, mapping_of, template
from kbr_grid.core.errors import InputError, InputWarning, InPython
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.regridding.grids.cell_bounds import cells_on_earth, own_cells, warn_of_gaps
from kbr_grid.regridding.grids.pairing import pair_grids
from kbr_grid.regridding.schemes import BY_AREA, Scheme
from kbr_grid.remap.apply import tiles
from kbr_grid.remap.geometry.axis import AVERAGING_STARTS
from kbr_grid.remap.geometry.cells import Boxes, Cells
from kbr_grid.remap.geometry.pair import GridPair
from kbr_grid.remap.operator import Weights
from kbr_grid.remap.plans import Plan, SparsePlan, ready
from kbr_grid.remap.schemes import conservative, interpolation, nearest
from kbr_grid.remap.schemes.conservative import Areas
from kbr_grid.remap.schemes.max_distance import NearnessPlan

# This is the result's chunk along an axis, unless the source's chunks suggest another.
SIDE = 2048
# Chunks along the slice dims are cut so that a chunk of the result holds no more values than this.
MAX_VALUES_PER_CHUNK = 2**24
# A target cell that is covered more than this many times lies on source cells that overlap each other.
MAX_COVERAGE = 1.01
# A grid's cell size is estimated from this many cells on each side of its middle.
SAMPLED_CELLS = 16
# A target that is only interpolated covers no more source cells than meet at one corner.
CELLS_AT_A_CORNER = 4


def _cells(frame: Frame, grid: Grid, pair: GridPair) -> Cells:
    return own_cells(frame, grid) if pair.same_frame else cells_on_earth(frame, grid)


def _plan_by_area(source: Frame, target: Frame, pair: GridPair) -> tuple[Plan, Areas]:
    source_cells = _cells(source, pair.source, pair)
    target_cells = _cells(target, pair.target, pair)
    plan: Plan
    if isinstance(source_cells, Boxes) and isinstance(target_cells, Boxes):
        plan, areas = conservative.separable_conservative(source_cells, target_cells)
    else:
        plan, areas = conservative.sparse_conservative(source_cells, target_cells, pair.source.shape, pair.target.shape)
    warn_of_gaps(source, source_cells, pair.source, areas.source)
    warn_of_gaps(target, target_cells, pair.target, areas.target)
    if isinstance(plan, SparsePlan) and (twice := int((areas.covered[0] > MAX_COVERAGE).sum())) > 0:
        message = (
            f"The cells of {source.label} overlap each other under {twice:,} of the target's cells, where they count "
            "more than once. If that is not meant, as it is between the scans of a swath, check their bounds, or "
            "mask those cells."
        )
        warnings.warn(InputWarning(message), stacklevel=2)
    return plan, areas


def _plan_nearest(source: Frame, pair: GridPair) -> Plan:
    if not pair.source.curvilinear:
        return nearest.nearest_on_axes(pair)
    return nearest.nearest_among_cells(pair, _cells(source, pair.source, pair))


def _mesh_weights(source: Frame, target: Frame, pair: GridPair) -> Weights:
    from kbr_grid.remap.schemes import unstructured

    has_cells = not target.is_points if isinstance(target, MeshFrame) else min(pair.target.shape) > 1
    target_cells = _cells(target, pair.target, pair) if has_cells else None
    if isinstance(source, MeshFrame):
        return unstructured.from_mesh(pair.source, _cells(source, pair.source, pair), pair.target, target_cells)
    weights = interpolation.point_weights(pair)
    if target_cells is None or min(pair.source.shape) == 1:
        return weights
    source_cells = _cells(source, pair.source, pair)
    averaging = unstructured.averaging_fractions(weights.cover, source_cells, target_cells, pair.target)
    return unstructured.with_averaging(weights, source_cells, target_cells, averaging)


def _plan_default(source: Frame, target: Frame, pair: GridPair) -> Plan:
    if isinstance(source, MeshFrame) or isinstance(target, MeshFrame):
        return SparsePlan(_mesh_weights(source, target, pair), pair.source.shape, pair.target.shape)
    if pair.source.curvilinear or pair.target.curvilinear:
        return interpolation.SampledPlan(pair)
    return interpolation.separable_plan(pair)


def _typical_cell_area(grid: Grid) -> float:
    """Return the product of the median steps along y and x, near the middle of a grid."""
    middle = (slice(max(size // 2 - SAMPLED_CELLS, 0), size // 2 + SAMPLED_CELLS) for size in grid.shape)
    points = grid.space.embed(grid.window(*middle).points())
    steps = [np.linalg.norm(np.diff(points, axis=axis), axis=-1) for axis in (0, 1)]
    return math.prod(float(np.nanmedian(step)) if np.isfinite(step).any() else 0.0 for step in steps)


def _is_coarser(source: Grid, target: Grid) -> bool:
    if source.curvilinear or target.curvilinear:
        return _typical_cell_area(target) > AVERAGING_STARTS**2 * _typical_cell_area(source)
    steps = ((np.diff(old), np.diff(new)) for old, new in ((source.y, target.y), (source.x, target.x)))
    return any(a.size and b.size and np.median(b) > AVERAGING_STARTS * np.median(a) for a, b in steps)


@dataclass(frozen=True, eq=False)
class Remapping:
    """The weights from `source` to `target`, which all the variables on that grid share.

    `find_areas` comes with the schemes that work by area. `mapping` is the grid mapping of a result, and `chunks` are
    those of a lazy target. With `as_they_stand`, the two grids are known to be in the same coordinates.
    `verbatim` marks another tool's weights that our schemes would alter, and that are applied as they are: "sum" if
    their rows do not add up to 1, and else "mean".
    """

    source: Frame
    target: Frame
    scheme: Scheme
    plan: Plan
    find_areas: Callable[[], Areas] | None = None
    mapping: GridMapping | None = None
    chunks: dict[Hashable, tuple[int, ...]] | None = None
    as_they_stand: bool = False
    verbatim: Literal["sum", "mean"] | None = None

    @classmethod
    def of(cls, source: Frame, target: Frame, scheme: Scheme, as_they_stand: bool, is_own: bool) -> Remapping:
        """Make the weights. `is_own` says that the target was made from this source, by a resolution."""
        is_points = isinstance(target, MeshFrame) and target.is_points
        pair = pair_grids(source, target, as_they_stand or is_own, centres_only=scheme == "nearest" or is_points)
        find_areas = None
        if scheme in BY_AREA:
            plan, areas = _plan_by_area(source, target, pair)
            find_areas = partial(ready, areas)
        else:
            plan = _plan_nearest(source, pair) if scheme == "nearest" else _plan_default(source, target, pair)
        if not tiles.touches(plan):
            message = (
                "The target lies wholly outside the source, so the result is empty. Check that their coordinates "
                "have the same units and projection."
            )
            warnings.warn(InputWarning(message), stacklevel=2)
        # A target that names no projection, and shares the source's coordinates, gets the source's.
        on_earth = source.layout.kind == "geographic" and (source.layout.grid.curvilinear or not is_own)
        inherited = mapping_of(source, own_grid=False) if pair.same_frame and not on_earth else None
        chunks = None if isinstance(target, MeshFrame) else chunks_of(target)
        return cls(
            source, target, scheme, plan, find_areas, mapping_of(target) or inherited, chunks, as_they_stand or is_own
        )

    def with_all_weights(self) -> Remapping:
        """Return this remapping with all its weights computed now, instead of tile by tile."""
        plan = self.plan
        if not isinstance(plan, interpolation.SampledPlan):
            return self
        return replace(self, plan=SparsePlan(tiles.whole_weights(plan), plan.source_shape, plan.shape))

    @cached_property
    def areas(self) -> Areas | None:
        return None if self.find_areas is None else self.find_areas()

    @cached_property
    def pair(self) -> GridPair:
        return pair_grids(self.source, self.target, self.as_they_stand)

    @property
    def averages(self) -> bool:
        """Whether the default scheme takes means over the target's cells."""
        if isinstance(self.target, MeshFrame) and self.target.is_points:
            return False
        if isinstance(self.source, MeshFrame) or isinstance(self.target, MeshFrame):
            return bool((np.diff(tiles.whole_weights(self.plan).cover.indptr) > CELLS_AT_A_CORNER).any())
        return _is_coarser(self.pair.source, self.pair.target)

    def _target_dims(self, frame: Frame, variable: xr.Variable) -> dict[Hashable, Hashable]:
        """Return the target's dim that takes the place of each of a variable's horizontal ones.

        y takes the place of y where the dims' names or coordinates tell which that is. Else the target's order holds.
        """
        source_dims = frame.layout.dims
        target_dims = self.target.layout.dims
        axes_are_known = all(
            not each.layout.grid.curvilinear or [role_of(dim).direction for dim in each.layout.dims] == ["y", "x"]
            for each in (frame, self.target)
        )
        if axes_are_known:
            return dict(zip(source_dims, target_dims, strict=True))
        return dict(zip((dim for dim in variable.dims if dim in source_dims), self.target.stored_dims, strict=True))

    def template(self, frame: Frame, variable: xr.Variable) -> xr.Variable:
        """Make a placeholder with the result's dims and chunks: the variable's, with the target's horizontal dims."""
        target = self.target
        slice_dims = frame.layout.slice_dims(variable)
        if clash := [dim for dim in target.layout.dims if dim in slice_dims]:
            raise InputError(
                f"The target's horizontal dim {quoted(clash)} is not a horizontal one of {frame.label}. "
                "Rename one of them first",
                InPython(", with .rename()"),
                ".",
            )
        renamed = self._target_dims(frame, variable)
        sizes = {
            renamed.get(dim, dim): target.obj.sizes[renamed[dim]] if dim in renamed else size
            for dim, size in variable.sizes.items()
        }
        if not variable.chunks:
            remedy = InPython("Make the input lazy with .chunk(), or choose", "Choose")
            check_fits_in_memory(list(sizes.values()), remedy, " a coarser target.")
            return template(sizes, None)
        chunks: dict[Hashable, Any] = dict(self.chunks or {})
        for dim, new in renamed.items():
            side = _chunk_size(variable.chunksizes[dim], sizes[new])
            chunks.setdefault(new, (min(sizes[new], SIDE**2) if isinstance(target, MeshFrame) else side,))
        budget = MAX_VALUES_PER_CHUNK // math.prod(max(chunks[dim]) for dim in renamed.values())
        chunks = {dim: along[0] if len(along) == 1 else along for dim, along in chunks.items()}
        for dim in reversed(slice_dims):
            source_chunks = variable.chunksizes[dim]
            chunks[dim] = source_chunks if max(source_chunks) <= max(budget, 1) else max(budget, 1)
            budget //= max(max(source_chunks), 1)
        return template(sizes, chunks)

    def apply(self, tidy: Any, function: tiles.Apply, shape: xr.Variable, empty: object = np.nan) -> Any:
        """Regrid a tidy array of the source to a tidy array of the target, with the chunks of the template `shape`."""
        return self._through(self.plan, tidy, function, shape, empty)

    def near_samples(self, seen: Any, max_distance: float, shape: xr.Variable) -> Any:
        """Mark the target's tidy cells that lie within a distance of the source cells that are `seen`."""
        return self._through(NearnessPlan(self.pair, max_distance * self.pair.scale), seen, call, shape, False)

    def _through(self, plan: Plan, tidy: Any, function: tiles.Apply, shape: xr.Variable, empty: object) -> Any:
        if not is_lazy(tidy):
            return tiles.apply_plan(tidy, plan, function, empty)
        chunks = self.target.layout.tidy(shape).chunks
        return tiles.apply_plan(tidy.rechunk((*chunks[:-2], *tidy.chunks[-2:])), plan, function, empty, chunks[-2:])


def _chunk_size(chunks: tuple[int, ...], size: int) -> int:
    """Choose the result's chunk along one axis. It is the source's, unless refining would make too many chunks."""
    if len(chunks) == 1:
        return min(size, max(chunks[0], SIDE))
    return min(size, max(max(chunks), min(math.ceil(size / len(chunks)), SIDE)))
