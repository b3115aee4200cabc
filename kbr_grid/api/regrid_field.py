"""One field from its own grid to the target's: fill it where it is, then carry it across."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable
from functools import partial
from operator import call
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.api.options import Options
from kbr_grid.api.rebuilding import rebuild_field
from kbr_grid.cf.axes import quoted
from kbr_grid.cf.fields import Field
from kbr_grid.cf.frames import Frame, Meeting
from kbr_grid.cf.on_grid import chunks_of, template
from kbr_grid.cf.targets import check_fits_in_memory
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.grids.poles import pole_rows
from kbr_grid.remap.operator import resample
from kbr_grid.remap.plans import NearnessPlan, Plan, plan_for
from kbr_grid.remap.tiles import carry

# The default chunk of the result along an axis, where the source's own chunks do not suggest one.
SIDE = 2048
# Chunks along the slice dims are cut so that a chunk of the result holds no more values than this.
MOST_VALUES_A_CHUNK = 2**24


class Crossing:
    """The way from one grid to the target, shared by all the variables on that grid."""

    def __init__(self, meeting: Meeting, target: Frame, max_distance: float | None) -> None:
        self.target, self.same_frame = target, meeting.same_frame
        self.plan = plan_for(meeting)
        self.placed = np.isfinite(meeting.source.y) if meeting.source.curvilinear else np.array(True)
        self.nearness = None if max_distance is None else NearnessPlan(meeting, max_distance * meeting.scale)
        whole = range(self.plan.shape[0]), range(self.plan.shape[1])
        if not any(all(cells.size for cells in self.plan.window(part)) for part in self.plan.parts(whole)):
            warnings.warn(
                "The target lies wholly outside the source, so the result is empty. Check that their coordinates "
                "have the same units and projection.",
                stacklevel=4,
            )

    def template(self, field: Field) -> xr.Variable:
        """The result's dims and chunks: the field's, with the target's horizontal ones in place of its own."""
        variable, target = field.variable, self.target
        if clash := [dim for dim in target.layout.dims if dim in field.slice_dims]:
            raise ValueError(
                f"The target's horizontal dim {quoted(clash)} is not a horizontal one of {field.label}. "
                "Rename one of them first, with .rename()."
            )
        renamed = dict(zip(field.layout.dims, target.layout.dims, strict=True))
        sizes = {
            renamed.get(dim, dim): target.obj.sizes[renamed[dim]] if dim in renamed else size
            for dim, size in variable.sizes.items()
        }
        if not variable.chunks:
            check_fits_in_memory(list(sizes.values()), "Make the input lazy with .chunk(), or choose a coarser target.")
            return template(sizes, None)
        chunks: dict[Hashable, Any] = dict(chunks_of(target) or {})
        for dim, new in renamed.items():
            chunks.setdefault(new, (_side(variable.chunksizes[dim], sizes[new]),))
        room = MOST_VALUES_A_CHUNK // math.prod(max(chunks[dim]) for dim in renamed.values())
        chunks = {dim: along[0] if len(along) == 1 else along for dim, along in chunks.items()}
        for dim in reversed(field.slice_dims):
            own = variable.chunksizes[dim]
            chunks[dim] = own if max(own) <= max(room, 1) else max(room, 1)
            room //= max(max(own), 1)
        return template(sizes, chunks)

    def rebuild(
        self, obj: xr.Dataset | xr.DataArray, field: Field, options: Options, shape: xr.Variable
    ) -> tuple[Any, Any, dict[str, Any]]:
        """The estimate and its standard error (or None) in the order of `shape`, and the engine's report."""
        settings = options.settings
        # `max_distance` is about the target's cells, so it is applied to them and not to the source's.
        rebuilt = rebuild_field(obj, field, options.with_settings(max_distance=None))
        near = None
        if self.nearness is not None:
            near = self._carry(~np.isnan(field.layout.tidy(field.variable)), self.nearness, call, shape)

        def across(tidy: Any, keep_samples: bool, **how: Any) -> Any:
            if pole_rows(field.layout.grid):
                tidy = field.layout.tidy(field.variable.copy(deep=False, data=field.restore(tidy, keep_samples)))
            if not self.placed.all():
                tidy = np.where(self.placed, tidy, tidy.dtype.type(np.nan))
            result = self._carry(
                tidy.astype(rebuilt.estimate.dtype, copy=False), self.plan, partial(resample, **how), shape
            )
            if near is not None:
                result = np.where(near, result, result.dtype.type(np.nan))
            return self.target.layout.restore_data(result.astype(field.variable.dtype, copy=False), shape)

        estimate = across(rebuilt.estimate, not settings.denoise, bounds=settings.bounds)
        error = across(rebuilt.standard_error, False, kind="safe") if settings.standard_error else None
        return estimate, error, rebuilt.report

    def _carry(self, tidy: Any, plan: Plan, apply: Any, shape: xr.Variable) -> Any:
        if not is_lazy(tidy):
            return carry(tidy, plan, apply)
        chunks = self.target.layout.tidy(shape).chunks
        return carry(tidy.rechunk((*chunks[:-2], *tidy.chunks[-2:])), plan, apply, chunks[-2:])


def _side(chunks: tuple[int, ...], size: int) -> int:
    """The result's chunk along one axis: the source's own, but not so small that refining multiplies them."""
    if len(chunks) == 1:
        return min(size, max(chunks[0], SIDE))
    return min(size, max(max(chunks), min(math.ceil(size / len(chunks)), SIDE)))
