"""The labelled side of `realizations`: the new dim, its checks, and the labels that select the random numbers."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.cf.grid.targets import MAX_VALUES_IN_MEMORY
from kbr_grid.cf.output.on_grid import template
from kbr_grid.core.errors import Argument, InputError, InPython, Part
from kbr_grid.methods.simulation.keys import key_of
from kbr_grid.pipeline.members import Draws

REALIZATION = "realization"
MAX_MEMORY_FRACTION = 0.5
"""Members may take this fraction of the machine's memory, since labelling them makes a copy."""
MAX_CHUNKS = 5_000_000
"""A lazy result has at most this many chunks. The graph of more would itself fill the memory."""
CHUNK_THE_INPUT = InPython("Make the input lazy with .chunk()", "Split the input")
_PER_AXIS_ENCODING = ("chunksizes", "chunks", "shards")


def check_name_is_free(obj: xr.Dataset | xr.DataArray, count: int | None) -> None:
    """Refuse an object that already uses the name of the members' dim."""
    names = obj.variables if isinstance(obj, xr.Dataset) else obj.coords
    if count and (REALIZATION in obj.dims or REALIZATION in names):
        raise InputError(
            Argument("realizations"),
            f' adds a dim named "{REALIZATION}", and the data already have a '
            f"{'dim' if REALIZATION in obj.dims else 'variable'} of that name. Rename it first",
            InPython(f', as with .rename({REALIZATION}="member")'),
            ".",
        )


def _max_values_in_memory(dtype: np.dtype) -> int:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return MAX_VALUES_IN_MEMORY
    return int(MAX_MEMORY_FRACTION * memory) // max(dtype.itemsize, 4)


def check_members_fit(variable: xr.Variable, count: int | None, dtype: Any, remedy: Part = CHUNK_THE_INPUT) -> None:
    """Refuse members of the size of `variable` that could not be held, before any work is done."""
    if count and variable.chunks and count * math.prod(map(len, variable.chunks)) > MAX_CHUNKS:
        raise InputError(
            Argument("realizations", count),
            f" would make more than {MAX_CHUNKS:,} chunks. Ask for fewer members, or use larger chunks.",
        )
    if count and not variable.chunks and count * variable.size > _max_values_in_memory(np.dtype(dtype)):
        raise InputError(
            Argument("realizations", count),
            f" would take {count * variable.size * np.dtype(dtype).itemsize / 1e9:,.1f} GB, which is too large to "
            "hold in memory. ",
            remedy,
            ", so that the members are computed a few at a time, or ask for fewer.",
        )


def _labels(values: np.ndarray) -> list[str]:
    """Return a text for each value of a coordinate, whatever the type or the resolution that it is stored in."""
    if values.dtype.kind in "mM":
        values = values.astype(f"{values.dtype.kind}8[ms]").astype(np.int64)
    elif values.dtype.kind in "iuf":
        values = values.astype(np.float64)
    return [str(value) for value in values.ravel().tolist()]


def _is_date(coordinate: xr.Variable) -> bool:
    return coordinate.dtype.kind == "M" or (
        coordinate.dtype == object and hasattr(coordinate.values.item(), "calendar")
    )


def draws_for(name: Hashable | None, slices: Mapping[Hashable, int], coords: Mapping[Any, xr.Variable]) -> Draws:
    """Select a variable's random numbers by its name and by each slice's coordinates.

    So a day has the same members whether it is filled by itself or as part of any series. A dim with no coordinate
    counts its slices. Of scalar coordinates only the time counts.
    """
    keys = np.zeros(tuple(slices.values()), np.int64)
    for axis, (dim, size) in enumerate(slices.items()):
        has_coordinate = dim in coords and coords[dim].dims == (dim,)
        repeats: Counter[str] = Counter()
        along_axis = np.empty(size, np.int64)
        for index, label in enumerate(_labels(coords[dim].values if has_coordinate else np.arange(size))):
            along_axis[index] = key_of(dim, label, repeats[label])
            repeats[label] += 1
        keys ^= along_axis.reshape(-1, *(1,) * (keys.ndim - axis - 1))
    for key, coordinate in coords.items():
        if not coordinate.ndim and not coordinate.chunks and _is_date(coordinate):
            keys ^= key_of(key, *_labels(coordinate.values), 0)
    return Draws((str(name),), keys)


def members_template(shape: xr.Variable, count: int) -> xr.Variable:
    """Return the template of a result with a leading dim of members. If it is lazy, each is a chunk."""
    chunks = {REALIZATION: 1, **shape.chunksizes} if shape.chunks else None
    return template({REALIZATION: count, **shape.sizes}, chunks)


def repeat_for_members(variable: xr.Variable, count: int) -> xr.Variable:
    """Return a view of a variable with a leading dim of members. If it is lazy, each is a chunk."""
    shape = (count, *variable.shape)
    if not variable.chunks:
        return xr.Variable((REALIZATION, *variable.dims), np.broadcast_to(variable.data, shape))
    import dask.array as da

    chunks = ((1,) * count, *variable.chunks)
    return xr.Variable((REALIZATION, *variable.dims), da.broadcast_to(variable.data, shape, chunks))


def as_members(estimate: xr.Variable, members: Any) -> xr.Variable:
    """Return the members as a variable with the labels of their estimate."""
    encoding = {key: value for key, value in estimate.encoding.items() if key != "original_shape"}
    encoding |= {key: (1, *encoding[key]) for key in _PER_AXIS_ENCODING if encoding.get(key) is not None}
    return xr.Variable((REALIZATION, *estimate.dims), members, estimate.attrs, encoding)


def member_coords(count: int | None) -> dict[str, xr.Variable]:
    """Return CF's coordinate for the members, or nothing if there are none."""
    attrs = {"standard_name": REALIZATION, "long_name": "number of the equally likely field"}
    return {REALIZATION: xr.Variable(REALIZATION, np.arange(count, dtype=np.int32), attrs)} if count else {}
