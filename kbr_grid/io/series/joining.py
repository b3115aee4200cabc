"""Join files that fit together into one lazy Dataset."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.cf.values.variables import is_quantity
from kbr_grid.io.series.inspection import PACKING, FileGroup, SeriesFile
from kbr_grid.io.series.reading import Reader, Source
from kbr_grid.io.series.steps import positions_by_time, times_of

# Where files disagree on these attributes, the first file's are kept: a variable has no meaning without them.
_ESSENTIAL = (
    *("Conventions", "units", "standard_name", "long_name", "axis", "flag_values", "flag_masks", "flag_meanings"),
    *("coordinates", "bounds", "grid_mapping", "crs_wkt", "spatial_ref"),
)


@dataclass(frozen=True, eq=False)
class Series:
    """The joined Dataset, its files in the order of their first steps, and the positions of each file's steps."""

    ds: xr.Dataset
    dim: Hashable
    files: list[SeriesFile]
    positions: list[np.ndarray]


def _sort_files(group: FileGroup, by_time: bool) -> tuple[list[SeriesFile], list[np.ndarray]]:
    files = group.files
    if by_time:
        times = [file.small[group.first.dim].values for file in files]
        positions = positions_by_time(times, [file.source.path for file in files])
    else:
        ends = np.cumsum([file.steps for file in files])
        positions = np.split(np.arange(ends[-1]), ends[:-1])
    order = sorted(range(len(files)), key=lambda number: positions[number].min(initial=0))
    return [files[number] for number in order], [positions[number] for number in order]


def _runs(files: list[SeriesFile], positions: list[np.ndarray], max_length: int) -> Iterator[tuple[Source, slice]]:
    """Split the series into runs of up to `max_length` steps that follow each other in one file."""
    order = np.argsort(np.concatenate(positions))
    owners = np.repeat(np.arange(len(files)), [file.steps for file in files])[order]
    steps = np.concatenate([np.arange(file.steps) for file in files])[order]
    breaks = (np.diff(owners) != 0) | (np.diff(steps) != 1) | (steps[1:] % max_length == 0)
    for start, stop in itertools.pairwise([0, *np.flatnonzero(breaks) + 1, steps.size]):
        yield files[owners[start]].source, slice(int(steps[start]), int(steps[stop - 1]) + 1)


def _make_lazy_array(
    reader: Reader, spans: Mapping[Hashable, list[slice]], dim: Hashable, sources: list[Source]
) -> Any:
    """Make a dask array with one task for each block. Along `dim`, the spans count the steps of each run's file."""
    import dask.array as da

    name = f"series-{uuid.uuid4().hex}"
    axis = reader.dims.index(dim)
    tasks = {}
    for index in np.ndindex(*(len(spans[dim_name]) for dim_name in reader.dims)):
        region = {dim_name: spans[dim_name][at] for dim_name, at in zip(reader.dims, index, strict=True)}
        tasks[(name, *index)] = (partial(reader.read, sources[index[axis]], region),)
    chunks = [tuple(span.stop - span.start for span in spans[dim_name]) for dim_name in reader.dims]
    return da.Array(tasks, name, chunks, meta=np.empty((0,) * len(chunks), reader.dtype))


def _spans(size: int, max_length: int) -> list[slice]:
    return [slice(start, min(start + max_length, size)) for start in range(0, max(size, 1), max_length)]


def _concatenate_small(
    name: Hashable, sizes: Mapping[Hashable, int], dim: Hashable, files: list[SeriesFile], order: np.ndarray
) -> np.ndarray:
    parts = [file.small[name].set_dims({**sizes, dim: file.steps}).values for file in files]
    axis = list(sizes).index(dim)
    return np.concatenate(parts, axis).take(order, axis)


def _share_time_units(variables: Mapping[Hashable, xr.Variable], dim: Hashable) -> None:
    """Give time and its bounds one unit that holds them all exactly. The first file's may be too coarse."""
    if dim not in variables or variables[dim].dtype.kind not in "MO":
        return
    bounds = text(variables[dim], "bounds") or text(variables[dim], "climatology")
    times = [variables[name] for name in (dim, bounds) if name in variables]
    times = [variable for variable in times if variable.dtype.kind == times[0].dtype.kind]
    if all("units" in variable.encoding for variable in times):
        return
    together = xr.Variable("all", np.concatenate([variable.values.ravel() for variable in times]))
    units = xr.coders.CFDatetimeCoder().encode(together).attrs["units"]
    for variable in times:
        variable.encoding = _without_packing(variable.encoding) | {"units": units}


def _without_packing(encoding: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in encoding.items() if key not in PACKING}


class Joining:
    """The order of a group's files, from which their Dataset is made.

    With `by_time` the files are sorted by time, and else they stay in the order given.
    """

    def __init__(self, group: FileGroup, by_time: bool) -> None:
        self.group = group
        self.by_time = by_time
        self.dim = group.first.dim
        self.files, self.positions = _sort_files(group, by_time)

    def series(self, first: xr.Dataset, chunks: Mapping[Hashable, int]) -> Series:
        """Make the series. All that the files share is read from the first file, `first`, which must stay open."""
        first_variables = dict(first.variables)
        if self.by_time:
            first_variables[self.dim] = times_of(first, self.dim, self.files[0].source.path)
        runs = list(_runs(self.files, self.positions, chunks.get(self.dim, 1)))
        variables = {}
        for name, variable in first_variables.items():
            if name in self.group.partial:
                continue
            if name in self.group.stepped:
                is_measured = name in first.data_vars and is_quantity(first, name)
                variables[name] = self._join_variable(name, variable, is_measured, runs, chunks)
            else:
                variables[name] = variable.chunk({dim: chunks.get(dim, -1) for dim in variable.dims})
        _share_time_units(variables, self.dim)
        coords = {name: variable for name, variable in variables.items() if name in first.coords or name == self.dim}
        data_vars = {name: variable for name, variable in variables.items() if name not in coords}
        ds = xr.Dataset(data_vars, coords, first.attrs)
        ds.encoding = dict(first.encoding)
        return Series(ds, self.dim, self.files, self.positions)

    def _join_variable(
        self,
        name: Hashable,
        variable: xr.Variable,
        is_measured: bool,
        runs: list[tuple[Source, slice]],
        chunks: Mapping[Hashable, int],
    ) -> xr.Variable:
        dims = variable.dims if self.dim in variable.dims else (self.dim, *variable.dims)
        sizes = {dim: variable.sizes.get(dim, 1) for dim in dims}
        is_repacked = name in self.group.repacked
        if all(name in file.small for file in self.files):
            data = _concatenate_small(name, sizes, self.dim, self.files, np.argsort(np.concatenate(self.positions)))
        else:
            dtype = self.group.dtypes[name]
            if marks_gaps := is_repacked and is_measured:
                variable = gaps_as_nan(variable.chunk(), name)
                dtype = np.result_type(dtype, variable.dtype)
            spans = {dim: _spans(size, chunks.get(dim) or size or 1) for dim, size in sizes.items()}
            spans[self.dim] = [span for _, span in runs]
            data = _make_lazy_array(
                Reader(name, dims, dtype, marks_gaps), spans, self.dim, [source for source, _ in runs]
            )
        encoding = _without_packing(variable.encoding) if is_repacked else variable.encoding
        return xr.Variable(dims, data, variable.attrs, encoding)


def as_one_file(series: Series, group: FileGroup) -> xr.Dataset:
    """Return the series without the attributes that hold only for its first file, such as its dates."""

    def shared(attrs: Mapping[Any, Any], name: Hashable | None) -> dict[Any, Any]:
        differing = group.differing_attrs.get(name, ())
        return {key: value for key, value in attrs.items() if key in _ESSENTIAL or key not in differing}

    ds = series.ds.copy()
    ds.attrs = shared(ds.attrs, None)
    for name, variable in ds.variables.items():
        variable.attrs = shared(variable.attrs, name)
    return ds
