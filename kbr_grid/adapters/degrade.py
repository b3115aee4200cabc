"""The paper's experiment: keep some cells at random, and multiply them by noise."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.adapters.arguments import Degradation
from kbr_grid.cf.values.fields import Field
from kbr_grid.core import draws
from kbr_grid.grids.ordering import is_lazy

# The noise is checked on at most this many rows and columns of the first slice.
_NOISE_CHECK_SIZE = 256


def factors(rows: np.ndarray, columns: np.ndarray, width: int, degradation: Degradation, dtype: np.dtype) -> np.ndarray:
    """Draw the multipliers of these tidy cells in a grid `width` columns wide. A dropped cell gets NaN."""
    index = rows[:, None] * width + columns
    kept = draws.uniform(degradation.seed, draws.Stream.KEEP, index) < degradation.frac
    result = np.where(kept, dtype.type(1), dtype.type(np.nan))
    if degradation.noise:
        result[kept] = 1 + degradation.noise / 3 * draws.normal(degradation.seed, index[kept])
    return result


def _factors_by_step(
    steps: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    shape: tuple[int, int],
    degradation: Degradation,
    dtype: np.dtype,
) -> np.ndarray:
    """Draw `factors` with shape (steps, rows, columns). The steps are treated as one tall grid, stacked by rows."""
    result = np.empty((steps.size, rows.size, columns.size), dtype)
    for position, step in enumerate(steps):
        result[position] = factors(step * shape[0] + rows, columns, shape[1], degradation, dtype)
    return result


def _check_noise(values: np.ndarray, noise: float, label: str) -> np.ndarray:
    """Warn if the noise exceeds the field's variation. Return a 0, through which a lazy graph depends on the check."""
    seen = values[~np.isnan(values)].astype(np.float64)
    if seen.size > 1:
        size, variation = noise / 3 * math.sqrt(np.mean(seen**2)), float(seen.std())
        if size > variation:
            warnings.warn(
                f"noise={noise:g} multiplies the values, so it adds about {size:.3g} to {label}, which itself varies "
                f"by only {variation:.3g}. It suits anomalies: subtract a mean first, or lower the noise.",
                stacklevel=2,
            )
    return np.zeros((1, 1), values.dtype)


def degrade_field(field: Field, degradation: Degradation, along: Hashable | None = None) -> Field:
    """Thin a field out and add noise. Each step of `along` has its own draw, which its other slices share."""
    if not degradation:
        return field
    layout, variable = field.layout, field.variable
    height, width = layout.grid.shape
    values = layout.tidy(variable)
    axis = field.slice_dims.index(along) if along in field.slice_dims else None
    draw = partial(_factors_by_step, shape=(height, width), degradation=degradation, dtype=variable.dtype)
    check_noise = partial(_check_noise, noise=degradation.noise, label=field.label)
    subsample: Any = None
    if degradation.noise and values.size:
        strides = (slice(None, None, math.ceil(size / _NOISE_CHECK_SIZE)) for size in (height, width))
        subsample = values[(*(0,) * (values.ndim - 2), *strides)]

    if is_lazy(values):
        import dask.array as da

        meta = np.empty((0, 0), variable.dtype)
        step_chunks = (1,) if axis is None else values.chunks[axis]
        steps, rows, columns = (da.arange(sum(sizes), chunks=(sizes,)) for sizes in (step_chunks, *values.chunks[-2:]))
        factor = da.blockwise(draw, "tyx", steps, "t", rows, "y", columns, "x", align_arrays=False, meta=meta[None])
        if subsample is not None:
            # Only one chunk waits for the check, so that the others need not be held in memory until then.
            check_result = subsample.rechunk(-1).map_blocks(check_noise, chunks=(1, 1), meta=meta)
            factor[:1, :1, :1] = factor[:1, :1, :1] + check_result
    else:
        factor = draw(np.arange(1 if axis is None else values.shape[axis]), np.arange(height), np.arange(width))
        if subsample is not None:
            check_noise(subsample)

    order = (*field.slice_dims, *layout.dims)
    factor = layout.untidy(factor[0] if axis is None else factor)
    factor = factor[tuple(slice(None) if position == axis else None for position in range(values.ndim - 2))]
    factor = factor.transpose([order.index(dim) for dim in variable.dims])
    if variable.chunks:
        factor = factor.rechunk(
            {position: variable.chunks[position] for position in variable.get_axis_num(layout.dims)}
        )
    with np.errstate(invalid="ignore"):  # R writes its NA as a signalling NaN.
        return replace(field, variable=variable.copy(deep=False, data=variable.data * factor))
