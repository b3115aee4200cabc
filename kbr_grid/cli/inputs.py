"""From flags to the library's arguments, and from a path to a Dataset in chunks that suit the engine."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from kbr_grid.api.arguments import checked_degradation, checked_settings
from kbr_grid.cf.layout import find_layout
from kbr_grid.cf.variables import quantities
from kbr_grid.io.read.opening import open_dataset

Grids = dict[Hashable, tuple[Hashable, ...]]
"""The variables to rebuild, each with its horizontal dims."""

_DEGRADATION = ("frac", "noise", "seed")
_WHERE = ("mask", "dims", "periodic", "geometry")
_KNOWLEDGE = ("along", "covariates", "sample_error", "robust", "barrier", "circular", "record")
_NUMERICS = ("method", "theta", "order", "denoise", "max_distance", "bounds", "standard_error")
# A chunk holds about this many cells. A larger slice is cut into squares of about the engine's largest tile.
_CHUNK_CELLS = 2_200_000
_SIDE = 768
# Where the file itself stores many slices together, reading a few at a time unpacks them again and again.
_MOST_CHUNK_CELLS = 16_000_000


def given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _mask_from(path: str, name: str | None) -> xr.DataArray:
    with open_dataset(path) as ds:
        choices = [key for key, field in ds.data_vars.items() if field.ndim >= 2]
        if name not in choices and (name is not None or len(choices) != 1):
            raise ValueError(f'Name the mask in "{path}" with --mask: one of {", ".join(map(str, choices))}.')
        mask = ds[name or choices[0]]
        return mask.load() if mask.size <= _MOST_CHUNK_CELLS else mask.chunk(dict.fromkeys(mask.dims[-2:], _SIDE))


def method_arguments(options: Namespace) -> dict[str, Any]:
    """The arguments that `fill` and its relatives share, checked once before any file of a batch is read."""
    checked_settings(**given(options, _NUMERICS))
    if options.command != "compare":
        checked_degradation(**given(options, _DEGRADATION))
    arguments = given(options, (*_NUMERICS, *_DEGRADATION, *_WHERE, *_KNOWLEDGE))
    arguments |= {key: tuple(arguments[key]) for key in ("dims", "bounds") if key in arguments}
    if options.mask_file:
        arguments["mask"] = _mask_from(options.mask_file, options.mask)
    return arguments


def open_input(path: Path | str, options: Namespace) -> xr.Dataset:
    """Lazy, and not yet in chunks."""
    return open_dataset(path, cache=False, **given(options, ("group", "member", "max_cells")))


def grids_of(ds: xr.Dataset, options: Namespace) -> Grids:
    """The variables to rebuild, each with its horizontal dims."""
    where = given(options, ("dims", "periodic", "geometry"))
    # As one lazy chunk, so that 2-D positions are not read just to learn their dims.
    lazy = ds.chunk()
    names = quantities(lazy, options.variables, dims=options.dims, mask=options.mask)
    return {name: find_layout(lazy, name, **where).dims for name in names}


def in_chunks(ds: xr.Dataset, grids: Grids) -> xr.Dataset:
    """Chunks small enough that memory does not grow with the file, and large enough to keep the graph small."""
    chunks: dict[Hashable, int] = {}
    for name in sorted(ds.data_vars, key=lambda name: (name not in grids, -ds[name].size)):
        field = ds[name]
        horizontal = grids.get(name, field.dims[-2:])
        is_large = len(horizontal) == 2 and math.prod(field.sizes[dim] for dim in horizontal) > _CHUNK_CELLS
        for dim in horizontal:
            size = max(field.sizes[dim], 1)
            chunks.setdefault(dim, math.ceil(size / math.ceil(size / _SIDE)) if is_large else size)
        cells = math.prod(chunks[dim] for dim in horizontal)
        for dim in reversed([dim for dim in field.dims if dim not in horizontal]):
            stored = field.encoding.get("preferred_chunks", {}).get(dim, 1)
            wanted = max(_CHUNK_CELLS // cells // stored * stored, min(stored, _MOST_CHUNK_CELLS // cells), 1)
            cells *= chunks.setdefault(dim, max(min(wanted, field.sizes[dim]), 1))
    return ds.chunk(chunks)
