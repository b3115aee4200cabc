"""One lazy Dataset of files that fit together."""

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
from kbr_grid.io.series.inspection import PACKING, Fitting, SeriesFile
from kbr_grid.io.series.reading import Reader, Source
from kbr_grid.io.series.steps import positions_by_time, times_of

# Where files disagree on these, the first file's stand: without them a variable would lose its meaning.
_ESSENTIAL = (
    *("Conventions", "units", "standard_name", "long_name", "axis", "flag_values", "flag_masks", "flag_meanings"),
    *("coordinates", "bounds", "grid_mapping", "crs_wkt", "spatial_ref"),
)


@dataclass(frozen=True, eq=False)
class Series:
    """The files in the order of their first steps, and where each one's steps lie along `dim` of `ds`."""

    ds: xr.Dataset
    dim: Hashable
    files: list[SeriesFile]
    positions: list[np.ndarray]


def _in_order(fitting: Fitting, by_time: bool) -> tuple[list[SeriesFile], list[np.ndarray]]:
    files = fitting.files
    if by_time:
        times = [file.small[fitting.first.dim].values for file in files]
        positions = positions_by_time(times, [file.source.path for file in files])
    else:
        ends = np.cumsum([file.steps for file in files])
        positions = np.split(np.arange(ends[-1]), ends[:-1])
    order = sorted(range(len(files)), key=lambda number: positions[number].min(initial=0))
    return [files[number] for number in order], [positions[number] for number in order]


def _runs(files: list[SeriesFile], positions: list[np.ndarray], most: int) -> Iterator[tuple[Source, slice]]:
    """The series as runs of up to `most` steps that follow each other in one file."""
    order = np.argsort(np.concatenate(positions))
    owners = np.repeat(np.arange(len(files)), [file.steps for file in files])[order]
    steps = np.concatenate([np.arange(file.steps) for file in files])[order]
    breaks = (np.diff(owners) != 0) | (np.diff(steps) != 1) | (steps[1:] % most == 0)
    for start, stop in itertools.pairwise([0, *np.flatnonzero(breaks) + 1, steps.size]):
        yield files[owners[start]].source, slice(int(steps[start]), int(steps[stop - 1]) + 1)


def _lazy(reader: Reader, spans: Mapping[Hashable, list[slice]], dim: Hashable, sources: list[Source]) -> Any:
    """A dask array with one task for each block. Along `dim`, the spans count the steps of each run's own file."""
    import dask.array as da

    name = f"series-{uuid.uuid4().hex}"
    axis = reader.dims.index(dim)
    tasks = {}
    for index in np.ndindex(*(len(spans[own]) for own in reader.dims)):
        region = {own: spans[own][at] for own, at in zip(reader.dims, index, strict=True)}
        tasks[(name, *index)] = (partial(reader.read, sources[index[axis]], region),)
    chunks = [tuple(span.stop - span.start for span in spans[own]) for own in reader.dims]
    return da.Array(tasks, name, chunks, meta=np.empty((0,) * len(chunks), reader.dtype))


def _spans(size: int, most: int) -> list[slice]:
    return [slice(start, min(start + most, size)) for start in range(0, max(size, 1), most)]


def _small(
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
        variable.encoding = _unpacked(variable.encoding) | {"units": units}


def _unpacked(encoding: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in encoding.items() if key not in PACKING}


class Joining:
    """The order of the files, and then their Dataset. With `by_time` they are sorted, and else they stay as listed."""

    def __init__(self, fitting: Fitting, by_time: bool) -> None:
        self.fitting = fitting
        self.by_time = by_time
        self.dim = fitting.first.dim
        self.files, self.positions = _in_order(fitting, by_time)

    def series(self, first: xr.Dataset, chunks: Mapping[Hashable, int]) -> Series:
        """`first` is the first file, which must stay open: all that the files share is read from it."""
        held = dict(first.variables)
        if self.by_time:
            held[self.dim] = times_of(first, self.dim, self.files[0].source.path)
        runs = list(_runs(self.files, self.positions, chunks.get(self.dim, 1)))
        variables = {}
        for name, variable in held.items():
            if name in self.fitting.partial:
                continue
            if name in self.fitting.stepped:
                is_measured = name in first.data_vars and is_quantity(first, name)
                variables[name] = self._stepped(name, variable, is_measured, runs, chunks)
            else:
                variables[name] = variable.chunk({dim: chunks.get(dim, -1) for dim in variable.dims})
        _share_time_units(variables, self.dim)
        coords = {name: variable for name, variable in variables.items() if name in first.coords or name == self.dim}
        data_vars = {name: variable for name, variable in variables.items() if name not in coords}
        ds = xr.Dataset(data_vars, coords, first.attrs)
        ds.encoding = dict(first.encoding)
        return Series(ds, self.dim, self.files, self.positions)

    def _stepped(
        self,
        name: Hashable,
        variable: xr.Variable,
        is_measured: bool,
        runs: list[tuple[Source, slice]],
        chunks: Mapping[Hashable, int],
    ) -> xr.Variable:
        dims = variable.dims if self.dim in variable.dims else (self.dim, *variable.dims)
        sizes = {dim: variable.sizes.get(dim, 1) for dim in dims}
        is_repacked = name in self.fitting.repacked
        if all(name in file.small for file in self.files):
            data = _small(name, sizes, self.dim, self.files, np.argsort(np.concatenate(self.positions)))
        else:
            dtype = self.fitting.dtypes[name]
            if marks_gaps := is_repacked and is_measured:
                variable = gaps_as_nan(variable.chunk(), name)
                dtype = np.result_type(dtype, variable.dtype)
            spans = {dim: _spans(size, chunks.get(dim) or size or 1) for dim, size in sizes.items()}
            spans[self.dim] = [span for _, span in runs]
            data = _lazy(Reader(name, dims, dtype, marks_gaps), spans, self.dim, [source for source, _ in runs])
        encoding = _unpacked(variable.encoding) if is_repacked else variable.encoding
        return xr.Variable(dims, data, variable.attrs, encoding)


def as_one_file(series: Series, fitting: Fitting) -> xr.Dataset:
    """The series without the attributes that hold for its first file only, such as its dates."""

    def shared(attrs: Mapping[Any, Any], name: Hashable | None) -> dict[Any, Any]:
        differing = fitting.differing_attrs.get(name, ())
        return {key: value for key, value in attrs.items() if key in _ESSENTIAL or key not in differing}

    ds = series.ds.copy()
    ds.attrs = shared(ds.attrs, None)
    for name, variable in ds.variables.items():
        variable.attrs = shared(variable.attrs, name)
    return ds
