"""Stacks of slices through a `Downscaler`: in a loop for NumPy, and block by block for dask.

A task holds whole slices of the source and of the target, so that chunks cannot change the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.downscaling.slices import REPORT_ENTRIES, Downscaler, Slice
from kbr_grid.grids.ordering import is_lazy
from kbr_grid.pipeline.members import member_batches

VALUES_A_TASK = 2**22
"""A task takes as many slices as give it about this many of the target's values, and at least one."""


class Stack(NamedTuple):
    """Tidy arrays with the same number of axes, whose leading ones broadcast to those of `values`. See `Slice`."""

    values: Any
    source_mask: Any
    target_mask: Any
    keys: Any
    covariates: Sequence[Any]

    def slice_at(self, index: tuple[int, ...]) -> Slice:
        def pick(array: Any) -> Any:
            return (
                None if array is None else np.broadcast_to(array, (*self.values.shape[:-2], *array.shape[-2:]))[index]
            )

        covariates = [pick(covariate) for covariate in self.covariates]
        return Slice(
            self.values[index], pick(self.source_mask), pick(self.target_mask), covariates, pick(self.keys).item()
        )


def _empty_layers(work: Downscaler, count: int, values: np.ndarray) -> np.ndarray:
    shape = (count, *values.shape[:-2], *work.refinement.overlaps.fine_shape)
    return np.empty(shape, np.result_type(values.dtype, np.float32))


def _estimate_block(work: Downscaler, *arrays: Any) -> tuple[np.ndarray, np.ndarray]:
    stack = Stack(arrays[0], arrays[1], arrays[2], arrays[3], arrays[4:])
    slices = stack.values.shape[:-2]
    layers = _empty_layers(work, 1 + work.settings.standard_error, stack.values)
    report = np.empty((*slices, 1, len(REPORT_ENTRIES) + len(stack.covariates)))
    for index in np.ndindex(slices):
        report[index] = work.write_estimate(stack.slice_at(index), layers[:, *index])
    return layers, report


def _members_block(work: Downscaler, numbers: np.ndarray, *arrays: Any) -> np.ndarray:
    stack = Stack(arrays[0], arrays[1], arrays[2], arrays[3], arrays[4:])
    members = range(numbers.min(), numbers.max() + 1)
    layers = _empty_layers(work, len(members), stack.values)
    for index in np.ndindex(stack.values.shape[:-2]):
        work.write_members(stack.slice_at(index), members, layers[:, *index])
    return layers


def slice_chunks(chunks: Sequence[tuple[int, ...]], cells: int) -> list[tuple[int, ...]]:
    """Cut the chunks along the slice axes into tasks, if each slice gives this many values."""
    leading: list[tuple[int, ...]] = []
    room = max(VALUES_A_TASK // cells, 1)
    for sizes in reversed(chunks):
        parts = tuple(min(room, size - start) for size in sizes for start in range(0, size, room))
        leading.insert(0, parts or (0,))
        room //= max(parts, default=1)
    return leading


def _in_blocks(stack: Stack, cells: int) -> list[Any]:
    """Return the stack's arrays in chunks of whole slices."""
    import dask.array as da

    leading = slice_chunks(stack.values.chunks[:-2], cells)

    def rechunk(array: Any) -> Any:
        chunks = [parts if size == sum(parts) else 1 for parts, size in zip(leading, array.shape, strict=False)]
        return da.asarray(array).rechunk((*chunks, -1, -1), method="tasks")

    return [None if array is None else rechunk(array) for array in (*stack[:4], *stack.covariates)]


def estimate_stack(work: Downscaler, stack: Stack) -> tuple[Any, Any]:
    """Return the estimate and any standard error along a new first axis, and the reports along a new last one."""
    if not is_lazy(stack.values):
        layers, report = _estimate_block(work, *stack[:4], *stack.covariates)
        return layers, report[..., 0, :]
    import dask
    import dask.array as da

    shape = work.refinement.overlaps.fine_shape
    arrays = _in_blocks(stack, math.prod(shape))
    leading, ndim = arrays[0].chunks[:-2], stack.values.ndim
    shared = dask.delayed(work, traverse=False)
    both = da.map_blocks(
        _estimate_block, shared, *arrays, chunks=(*leading, 1, 1), meta=np.empty((0,) * ndim, object), token="downscale"
    )
    meta = np.empty((0,) * (ndim + 1), np.result_type(stack.values.dtype, np.float32))
    chunks = (1 + work.settings.standard_error, *leading, *shape)
    layers = both.map_blocks(itemgetter(0), new_axis=0, chunks=chunks, meta=meta)
    entries = len(REPORT_ENTRIES) + len(stack.covariates)
    report = both.map_blocks(itemgetter(1), chunks=(*leading, 1, entries), meta=np.empty((0,) * ndim))
    return layers, report[..., 0, :]


def draw_stack(work: Downscaler, stack: Stack, count: int) -> Any:
    """Return the members along a new first axis."""
    numbers = np.arange(count).reshape(-1, *(1,) * stack.values.ndim)
    if not is_lazy(stack.values):
        return _members_block(work, numbers, *stack[:4], *stack.covariates)
    import dask
    import dask.array as da

    shape = work.refinement.overlaps.fine_shape
    batches = tuple(map(len, member_batches(count, math.prod(shape))))
    arrays = _in_blocks(stack, math.prod(shape) * batches[0])
    return da.map_blocks(
        _members_block,
        dask.delayed(work, traverse=False),
        da.from_array(numbers, (batches, *numbers.shape[1:])),
        *arrays,
        chunks=(batches, *arrays[0].chunks[:-2], *shape),
        meta=np.empty((0,) * numbers.ndim, np.result_type(stack.values.dtype, np.float32)),
        token="downscale_members",
    )
