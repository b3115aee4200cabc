"""The fill of a vector field before it is regridded. As for a scalar, slices with no gaps do not pay for it."""

from __future__ import annotations

from dataclasses import dataclass
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.options import Options
from kbr_grid.adapters.vectors import VectorField, solve_vectors_with_bar
from kbr_grid.cf.grid.layout import Layout
from kbr_grid.cf.values.fields import Field
from kbr_grid.cf.values.vectors import VectorPair
from kbr_grid.pipeline.result import ESTIMATE, OUTLIERS, Result
from kbr_grid.pipeline.vectors.problem import Results
from kbr_grid.regridding.filling import ENTRIES, in_task_chunks, only_fills_gaps, only_placed, without_gaps


def _solve(obj: xr.Dataset, vector: VectorField, options: Options, angle: Any) -> Results:
    problem = vector.problem(obj, options, angle)
    label = vector.pair.label
    if options.settings.robust and not options.settings.denoise:
        # `fill` gives outliers back unchanged. Here they would spread into the target's cells, so they become gaps.
        screening = options.with_settings(standard_error=False, validate=False, realizations=None)
        screened = solve_vectors_with_bar(problem, screening, label)
        x, y = (np.where(r.outliers, v.dtype.type(np.nan), v) for v, r in zip(problem.values, screened, strict=True))
        solved = solve_vectors_with_bar(problem.with_values(x, y), options.with_settings(robust=False), label)
        results = [
            result.updated({OUTLIERS: flags.outliers}, outliers=flags.report["outliers"])
            for result, flags in zip(solved, screened, strict=True)
        ]
    else:
        results = list(solve_vectors_with_bar(problem, options, label))
    first, second = (
        result.map(lambda layer, tidy: tidy if layer.kind == "flag" else only_placed(tidy, problem.first.grid))
        for result in results
    )
    return first, second


def _fill_in_memory(vector: VectorField, options: Options, angle: Any) -> Results:
    first, second = (without_gaps(field, options.settings.theta) for field in vector.fields)
    return (first, second) if first and second else _solve(xr.Dataset(), vector, options, angle)


@dataclass(frozen=True, eq=False)
class _ChunkFill:
    """Gives both tidy estimates for a chunk of whole slices, and then each one's `ENTRIES` along a last axis."""

    pair: VectorPair
    dims: tuple[Any, ...]
    layout: Layout
    options: Options
    angle: Any

    def __call__(self, x: np.ndarray, y: np.ndarray, inside: np.ndarray | None) -> list[np.ndarray]:
        mask = None if inside is None else xr.Variable(self.dims, inside)
        first, second = (
            Field(name, xr.Variable(self.dims, values), self.layout, mask, merges_poles=False)
            for name, values in zip(self.pair.names, (x, y), strict=True)
        )
        results = _fill_in_memory(VectorField(self.pair, (first, second), (self.dims,) * 2), self.options, self.angle)
        tables = [np.stack([result.report[entry] for entry in ENTRIES], axis=-1)[..., None, :] for result in results]
        dtype = np.result_type(x, y, np.float32)
        return [*(result.estimate.astype(dtype, copy=False) for result in results), *tables]


def _fill_chunk_by_chunk(vector: VectorField, options: Options, angle: Any) -> Results:
    import dask.array as da

    field = vector.fields[0]
    (x, inside), (y, _) = (in_task_chunks(one, options) for one in vector.fields)
    given = tuple(field.variable.chunksizes[dim] for dim in field.slice_dims)
    # Tasks carry only the settings, and none of the objects that the call named.
    plain = Options({}, options.settings, options.degradation, progress=False)
    fill = _ChunkFill(vector.pair, (*field.slice_dims, *field.layout.dims), field.layout, plain, angle)
    empty = np.empty((0,) * x.ndim)
    parts = da.map_blocks(fill, x, y, inside, meta=empty.astype(object), token="fill_vector_gaps")
    lead, shape, dtype = x.chunks[:-2], field.layout.grid.shape, np.result_type(x.dtype, y.dtype, np.float32)

    def take(component: int) -> Result:
        estimate = parts.map_blocks(getitem, component, chunks=(*lead, *shape), meta=empty.astype(dtype))
        table = parts.map_blocks(getitem, 2 + component, chunks=(*lead, 1, len(ENTRIES)), meta=empty)
        entries = {entry: table[..., 0, k].rechunk(given) for k, entry in enumerate(ENTRIES)}
        return Result({ESTIMATE: estimate.rechunk((*given, *shape), method="tasks")}, entries)

    return take(0), take(1)


def fill_components(obj: xr.Dataset, vector: VectorField, options: Options, angle: Any) -> Results:
    """Give each tidy cell inside the mask both components. The fields are already degraded."""
    # `max_distance` is about the target's cells, so it is applied to them and not to the source's.
    options = options.with_settings(max_distance=None)
    field = vector.fields[0]
    if only_fills_gaps(options) and field.variable.size:
        if not field.variable.chunks:
            return _fill_in_memory(vector, options, angle)
        if all(len(field.variable.chunksizes[dim]) == 1 for dim in field.layout.dims):
            return _fill_chunk_by_chunk(vector, options, angle)
    return _solve(obj, vector, options, angle)
