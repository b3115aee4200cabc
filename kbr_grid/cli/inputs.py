"""Turn flags into the library's arguments, and a path into a Dataset in suitable chunks."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid.adapters.arguments import checked_degradation, checked_settings
from kbr_grid.cf.grid.layout import Layout, find_layout
from kbr_grid.cf.labels.axes import Labels, quoted
from kbr_grid.cf.values.variables import is_quantity, quantities
from kbr_grid.io.formats import sniff
from kbr_grid.io.read.opening import open_dataset
from kbr_grid.io.read.rasters import holds_plain_integers
from kbr_grid.io.series.inspection import Grids as Grids

_DEGRADATION = ("frac", "noise", "seed")
_WHERE = ("mask", "dims", "periodic", "geometry")
_KNOWLEDGE = ("along", "covariates", "sample_error", "robust", "barrier", "circular", "realizations", "transform")
_SERIES = ("causal",)
_OUTPUT = ("record", "progress")
_NUMERICS = ("method", "theta", "order", "denoise", "max_distance", "bounds", "standard_error")
# A chunk holds about this many cells. A larger slice is cut into squares of about the size of the largest tile.
CHUNK_CELLS = 2_200_000
_SIDE = 768
# Where the file itself stores many slices together, reading a few at a time unpacks them again and again.
_MOST_CHUNK_CELLS = 16_000_000


def given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named options that the user gave."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def side_inputs(options: Namespace) -> list[str]:
    """List the files that are read beside the inputs."""
    return list(given(options, ("like", "mesh", "mask_file", "covariates_file")).values())


def uses_paper(options: Namespace) -> bool:
    """Tell whether the method is the paper's, as --theta and --order imply."""
    return checked_settings(**given(options, _NUMERICS)).method == "paper"


def named_variables(options: Namespace) -> list[str]:
    """List the variables that the flags name as a mask, covariates or errors. None of them is rebuilt."""
    names = [None if options.mask_file else options.mask, *(options.covariates or ()), options.sample_error]
    return [name for name in names if isinstance(name, str)]


def _detached(field: xr.DataArray) -> xr.DataArray:
    """Make a field usable after its file is closed: load a small one, and chunk a large one."""
    return field.load() if field.size <= _MOST_CHUNK_CELLS else field.chunk(dict.fromkeys(field.dims[-2:], _SIDE))


def _fields_of(ds: xr.Dataset) -> list[Hashable]:
    """List a file's fields. If none has two dims, the file is taken to hold a mesh, whose fields have one."""
    return [key for key, field in ds.data_vars.items() if field.ndim >= 2] or [
        key for key, field in ds.data_vars.items() if field.ndim
    ]


def _mask_from(path: str, name: str | None) -> xr.DataArray:
    with open_dataset(path) as ds:
        choices = _fields_of(ds)
        if name not in ds.data_vars and (name is not None or len(choices) != 1):
            raise ValueError(f'Name the mask in "{path}" with --mask: one of {", ".join(map(str, choices))}.')
        return _detached(ds[name or choices[0]])


def _covariates_from(path: str, names: list[str] | None) -> list[str | xr.DataArray]:
    """Read the covariates that this file holds, and leave the others as names of the input's variables."""
    with open_dataset(path) as ds:
        choices = [name for name in _fields_of(ds) if is_quantity(ds, name)] or _fields_of(ds)
        if names is None and len(choices) == 1:
            return [_detached(ds[choices[0]])]
        if not any(name in ds.variables for name in names or ()):
            raise ValueError(f'Name the covariates in "{path}" with --covariates: some of {quoted(choices)}.')
        return [_detached(ds[name]) if name in ds.variables else name for name in names or ()]


def method_arguments(options: Namespace) -> dict[str, Any]:
    """Return the arguments that `fill` and its relatives share, checked once before any file of a batch is read."""
    checked_settings(**given(options, _NUMERICS))
    arguments = given(options, (*_NUMERICS, *_DEGRADATION, *_WHERE, *_KNOWLEDGE, *_SERIES))
    if options.command != "compare":
        checked_degradation(**given(options, _DEGRADATION))
        arguments |= given(options, _OUTPUT)
    arguments |= {key: tuple(arguments[key]) for key in ("dims", "bounds") if key in arguments}
    if pairs := getattr(options, "vectors", None):
        arguments["vectors"] = False if pairs == [["none"]] else [tuple(pair) for pair in pairs]
    if options.mask_file:
        arguments["mask"] = _mask_from(options.mask_file, options.mask)
    if options.covariates_file:
        arguments["covariates"] = _covariates_from(options.covariates_file, options.covariates)
    return arguments


def open_input(path: Path | str, options: Namespace) -> xr.Dataset:
    """Open an input lazily, without dask. A GeoTIFF of whole numbers keeps its type, so that classes stay integers."""
    arguments = given(options, ("group", "member", "max_cells"))
    file = Path(path).expanduser()
    if not (file.is_file() and sniff(file, str(path)) == "GeoTIFF" and holds_plain_integers(file)):
        return open_dataset(path, cache=False, **arguments)
    ds = open_dataset(path, cache=False, mask_and_scale=False, **arguments)
    for key in ("scale_factor", "add_offset"):
        ds.variables["band_data"].attrs.pop(key, None)
    return ds


def layout_of(lazy: xr.Dataset, name: Hashable, options: Namespace, labels: Labels | None = None) -> Layout:
    return find_layout(lazy, name, labels=labels, **given(options, ("dims", "periodic", "geometry")))


def grids_of(ds: xr.Dataset, options: Namespace) -> Grids:
    """Return the variables to rebuild, each with its horizontal dims."""
    # Chunking keeps 2-D positions from being read just to learn their dims.
    lazy = ds.chunk()
    names = quantities(lazy, options.variables, dims=options.dims, besides=named_variables(options))
    labels = Labels(lazy)
    return {name: layout_of(lazy, name, options, labels).dims for name in names}


def chunk_sizes(ds: xr.Dataset, grids: Grids, members: int | None = None) -> dict[Hashable, int]:
    """Choose chunks small enough that memory does not grow with the file, and large enough to keep the graph small.

    All the `members` of a chunk may be in memory at once, so an ensemble's chunks hold fewer slices.
    """
    most_cells = _MOST_CHUNK_CELLS // (members or 1)
    chunks: dict[Hashable, int] = {}
    for name in sorted(ds.data_vars, key=lambda name: (name not in grids, -ds[name].size)):
        field = ds[name]
        horizontal = grids.get(name, field.dims[-2:])
        is_large = len(horizontal) == 2 and math.prod(field.sizes[dim] for dim in horizontal) > CHUNK_CELLS
        for dim in horizontal:
            size = max(field.sizes[dim], 1)
            chunks.setdefault(dim, math.ceil(size / math.ceil(size / _SIDE)) if is_large else size)
        cells = math.prod(chunks[dim] for dim in horizontal)
        for dim in reversed([dim for dim in field.dims if dim not in horizontal]):
            stored = field.encoding.get("preferred_chunks", {}).get(dim, 1)
            wanted = max(min(CHUNK_CELLS, most_cells) // cells // stored * stored, min(stored, most_cells // cells), 1)
            cells *= chunks.setdefault(dim, max(min(wanted, field.sizes[dim]), 1))
    return chunks


def in_chunks(ds: xr.Dataset, grids: Grids, members: int | None = None) -> xr.Dataset:
    return ds.chunk(chunk_sizes(ds, grids, members))
