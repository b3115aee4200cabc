"""Open each file once, to find whether it fits the others and what differs from file to file.

Little is kept of a file, so that ten thousand of them cost a few megabytes.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.labels.attributes import grid_mappings, text
from kbr_grid.cf.labels.axes import Labels, quoted
from kbr_grid.core.errors import InputError
from kbr_grid.io.changes import Stamp
from kbr_grid.io.series.reading import Source
from kbr_grid.io.series.steps import kind_of

Grids = dict[Hashable, tuple[Hashable, ...]]
"""The variables to rebuild, each with its horizontal dims."""

PACKING = ("dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "units")
"""The part of an encoding that says how numbers, or times, are stored."""
_GAP_ATTRIBUTES = ("valid_range", "valid_min", "valid_max", "flag_values")
# Grids are compared at this many of their cells, evenly spread.
_COMPARED_CELLS = 4096
# Positions that were stored once in single and once in double precision are the same.
_SAME_RELATIVE = 1e-6
# Variables up to this size for each step, such as the bounds of time, are held in memory.
_SMALL_CELLS = 64


def same(one: object, other: object) -> bool:
    """Tell whether two attributes are equal, be they text, numbers, NaN or arrays."""
    if one is other:
        return True
    ours = np.asarray(one, dtype=None if isinstance(one, np.ndarray | np.generic | float) else object)
    theirs = np.asarray(other, dtype=None if isinstance(other, np.ndarray | np.generic | float) else object)
    return np.array_equal(ours, theirs, equal_nan=ours.dtype.kind == theirs.dtype.kind == "f")


def _differing(one: Mapping[Any, Any], other: Mapping[Any, Any]) -> set[Hashable]:
    return {key for key in {*one, *other} if not same(one.get(key), other.get(key))}


def _digest(variable: xr.Variable) -> bytes:
    digest = hashlib.sha256()
    for part in variable if variable.ndim > 2 else [variable]:
        values = np.ascontiguousarray(part.values)
        digest.update(repr(values.tolist()).encode() if values.dtype.kind in "OT" else values.tobytes())
    return digest.digest()


def _sample_cells(variable: xr.Variable, dim: Hashable) -> np.ndarray:
    first = variable.isel({dim: 0}, missing_dims="ignore")
    values = first.transpose(*sorted(first.dims, key=str)).values.ravel()
    return values[np.linspace(0, values.size - 1, min(values.size, _COMPARED_CELLS)).astype(int)]


def _same_cells(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if ours.shape != theirs.shape or ours.dtype.kind not in "fiu" or theirs.dtype.kind not in "fiu":
        return np.array_equal(ours, theirs)
    slack = _SAME_RELATIVE * np.abs(ours[np.isfinite(ours)]).max(initial=0)
    return np.allclose(ours, theirs, rtol=0, atol=slack, equal_nan=True)


def _projection(mapping: xr.Variable) -> dict[Any, Any]:
    """Return the attributes that define a projection, without descriptions that may differ between product versions."""
    numbers = {key: value for key, value in mapping.attrs.items() if not isinstance(value, str)}
    return numbers | {"name": text(mapping, "grid_mapping_name") or text(mapping, "crs_wkt")}


@dataclass(frozen=True)
class _Header:
    """The description of a variable, without its values."""

    sizes: dict[Hashable, int]
    """The sizes of all dims except that of the series."""
    is_stepped: bool
    dtype: np.dtype
    attrs: dict[Any, Any]
    packing: dict[str, Any]
    digest: bytes | None
    """A hash of the values, for a variable that may be the same in every file."""


@dataclass(frozen=True)
class SeriesFile:
    """The facts that are kept about one file."""

    source: Source
    stamp: Stamp
    steps: int
    small: dict[Hashable, xr.Variable]
    """Its small variables, with their values. If the series is in order of time, its times are among them."""


class Contents:
    """The facts by which an open file is compared with others. `needed` are the variables that the options name."""

    def __init__(
        self, ds: xr.Dataset, grids: Grids, dim: Hashable, needed: Collection[Hashable], times: xr.Variable | None
    ) -> None:
        self.grids = grids
        self.dim = dim
        self.attrs = ds.attrs
        self.steps = ds.sizes.get(dim, 1)
        if not self.steps:
            raise InputError(f'The file has no steps: its dim "{dim}" is empty. Download it again, or leave it out.')
        variables = dict(ds.variables) | ({} if times is None else {dim: times})
        self.time_kind = kind_of(variables[dim]) if dim in variables else "absent"
        self.required = [*grids, *(name for name in needed if name in variables)]
        dims = {dim_name for name in grids for dim_name in ds[name].dims}
        placing = [name for name in (*(dims - {dim}), *Labels(ds).positions) if name in variables]
        placing = [name for name in placing if dims.issuperset(variables[name].dims)]
        self.places = {name: _sample_cells(variables[name], dim) for name in placing}
        mappings = [mapping for name in grids for mapping in grid_mappings(ds[name]) if mapping in variables]
        self.projections = [_projection(variables[mapping]) for mapping in dict.fromkeys(mappings)]
        # Files that fit together share these variables, even if the last digits differ.
        of_the_grid = {*placing, *mappings, *(text(variables[name], "bounds") for name in placing)}
        self.lacks_dim = not any(dim in ds[name].dims for name in grids)
        """Whether the fields are one step each, as beside a scalar time."""
        unread = of_the_grid | (set(grids) if self.lacks_dim else set())
        self.headers = {name: self._header(variable, name not in unread) for name, variable in variables.items()}
        horizontal = {dim_name for pair in grids.values() for dim_name in pair}
        self.small = {
            name: variable.to_base_variable().compute()
            for name, variable in variables.items()
            if name not in of_the_grid and horizontal.isdisjoint(variable.dims)
            if variable.size <= _SMALL_CELLS * self.steps or variable.dtype.kind in "OUST"
        }

    def _header(self, variable: xr.Variable, is_compared: bool) -> _Header:
        is_stepped = self.dim in variable.dims
        packing = {key: variable.encoding.get(key) for key in PACKING}
        packing |= {key: variable.attrs.get(key) for key in _GAP_ATTRIBUTES}
        return _Header(
            sizes={dim: size for dim, size in variable.sizes.items() if dim != self.dim},
            is_stepped=is_stepped,
            dtype=variable.dtype,
            attrs=variable.attrs,
            packing=packing,
            digest=_digest(variable) if is_compared and not is_stepped else None,
        )

    def misfit(self, other: Contents) -> str | None:
        """Say what the other file has that keeps it out of a series with this one, or return None if it fits."""
        if set(other.required) != set(self.required):
            return f"other variables: {quoted(other.required)}, and not {quoted(self.required)}"
        for name in self.required:
            ours, theirs = self.headers[name], other.headers[name]
            if ours.sizes != theirs.sizes:
                return f'a different grid: "{name}" is {_shape(theirs)}, and not {_shape(ours)}'
            if not same(ours.attrs.get("units"), theirs.attrs.get("units")):
                return f'other units: "{name}" is in {theirs.attrs.get("units")}, and not in {ours.attrs.get("units")}'
        for name in {**self.places, **other.places}:
            if not _same_cells(self.places.get(name, np.empty(0)), other.places.get(name, np.empty(0))):
                return f'a different grid: "{name}" has other values, or another order'
        pairs = zip(self.projections, other.projections, strict=False)
        if len(self.projections) != len(other.projections) or any(_differing(*pair) for pair in pairs):
            return "a different grid: another projection"
        if (other.dim, other.time_kind) != (self.dim, self.time_kind):
            return f'other times: "{other.dim}" holds {other.time_kind}, and not {self.time_kind}'
        return None


def _shape(header: _Header) -> str:
    return " x ".join(f"{size:,} {dim}" for dim, size in header.sizes.items())


class FileGroup:
    """A group of files that fit into one series, and the differences between them."""

    def __init__(self, first: Contents) -> None:
        self.first = first
        self.files: list[SeriesFile] = []
        self.stepped: set[Hashable] = set()
        """The variables that have the series' dim, or get it because each file has its own values."""
        self.repacked: set[Hashable] = set()
        """The variables whose packing, fill value or valid range differs."""
        self.partial: set[Hashable] = set()
        """The variables that some files lack, or hold in another shape, type or unit."""
        self.dtypes = {name: header.dtype for name, header in first.headers.items()}
        self.differing_attrs: dict[Hashable | None, set[Hashable]] = {}
        """The attributes that differ, for each variable. The global attributes are under the key None."""

    def add(self, contents: Contents, source: Source, stamp: Stamp) -> None:
        """Add a file for which `first.misfit` is None."""
        bare = {name: xr.Variable(variable.dims, variable.data) for name, variable in contents.small.items()}
        self.files.append(SeriesFile(source, stamp, contents.steps, bare))
        self.differing_attrs.setdefault(None, set()).update(_differing(self.first.attrs, contents.attrs))
        self.partial |= set(self.first.headers) ^ set(contents.headers)
        self.stepped |= set(contents.grids) if contents.lacks_dim else set()
        for name in set(self.first.headers) & set(contents.headers):
            self._compare(name, self.first.headers[name], contents.headers[name])

    def _compare(self, name: Hashable, ours: _Header, theirs: _Header) -> None:
        differing = _differing(ours.attrs, theirs.attrs)
        kinds = {ours.dtype.kind, theirs.dtype.kind}
        is_alike = len(kinds) == 1 or kinds <= set("bfiu") or kinds <= set("OU")
        is_stepped = theirs.is_stepped or ours.digest != theirs.digest
        if ours.sizes != theirs.sizes or not is_alike or (is_stepped and "units" in differing):
            self.partial.add(name)
            return
        self.differing_attrs.setdefault(name, set()).update(differing)
        self.dtypes[name] = np.result_type(self.dtypes[name], theirs.dtype)
        if is_stepped:
            self.stepped.add(name)
        if _differing(ours.packing, theirs.packing):
            self.repacked.add(name)
