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

# The noise is judged on at most this many rows and columns of the first slice.
_JUDGED = 256


def factors(rows: np.ndarray, columns: np.ndarray, width: int, how: Degradation, dtype: np.dtype) -> np.ndarray:
    """What these tidy cells of a grid `width` columns wide are multiplied by: NaN where they are dropped."""
    index = rows[:, None] * width + columns
    kept = draws.uniform(how.seed, draws.Stream.KEEP, index) < how.frac
    result = np.where(kept, dtype.type(1), dtype.type(np.nan))
    if how.noise:
        result[kept] = 1 + how.noise / 3 * draws.normal(how.seed, index[kept])
    return result


def _factors_by_step(
    steps: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], how: Degradation, dtype: np.dtype
) -> np.ndarray:
    """`factors` as (steps, rows, columns). The steps are drawn as one tall grid, each below the one before."""
    result = np.empty((steps.size, rows.size, columns.size), dtype)
    for place, step in enumerate(steps):
        result[place] = factors(step * shape[0] + rows, columns, shape[1], how, dtype)
    return result


def _judge_noise(values: np.ndarray, noise: float, label: str) -> np.ndarray:
    """Warn if the noise drowns the field. The result is a 0, by which a lazy graph can depend on this."""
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


def degraded(field: Field, how: Degradation, along: Hashable | None = None) -> Field:
    """The field thinned out and with noise. Each step of `along` has its own draw, and other slices share theirs."""
    if not how:
        return field
    layout, variable = field.layout, field.variable
    height, width = layout.grid.shape
    values = layout.tidy(variable)
    axis = field.slice_dims.index(along) if along in field.slice_dims else None
    draw = partial(_factors_by_step, shape=(height, width), how=how, dtype=variable.dtype)
    judge = partial(_judge_noise, noise=how.noise, label=field.label)
    glance: Any = None
    if how.noise and values.size:
        strides = (slice(None, None, math.ceil(size / _JUDGED)) for size in (height, width))
        glance = values[(*(0,) * (values.ndim - 2), *strides)]

    if is_lazy(values):
        import dask.array as da

        meta = np.empty((0, 0), variable.dtype)
        step_chunks = (1,) if axis is None else values.chunks[axis]
        steps, rows, columns = (da.arange(sum(sizes), chunks=(sizes,)) for sizes in (step_chunks, *values.chunks[-2:]))
        factor = da.blockwise(draw, "tyx", steps, "t", rows, "y", columns, "x", align_arrays=False, meta=meta[None])
        if glance is not None:
            # Only one chunk waits for the verdict, so that the others need not be held in memory until then.
            verdict = glance.rechunk(-1).map_blocks(judge, chunks=(1, 1), meta=meta)
            factor[:1, :1, :1] = factor[:1, :1, :1] + verdict
    else:
        factor = draw(np.arange(1 if axis is None else values.shape[axis]), np.arange(height), np.arange(width))
        if glance is not None:
            judge(glance)

    order = (*field.slice_dims, *layout.dims)
    factor = layout.untidy(factor[0] if axis is None else factor)
    factor = factor[tuple(slice(None) if place == axis else None for place in range(values.ndim - 2))]
    factor = factor.transpose([order.index(dim) for dim in variable.dims])
    if variable.chunks:
        factor = factor.rechunk({place: variable.chunks[place] for place in variable.get_axis_num(layout.dims)})
    with np.errstate(invalid="ignore"):  # R writes its NA as a signalling NaN
        return replace(field, variable=variable.copy(deep=False, data=variable.data * factor))
