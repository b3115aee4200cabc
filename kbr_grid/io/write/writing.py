"""Write compressed CF NetCDF or Zarr, block by block, and whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.grids.ordering import is_lazy
from kbr_grid.io.write.atomic import whole_or_nothing
from kbr_grid.io.write.permissions import shield
from kbr_grid.io.write.stores import write_cf
from kbr_grid.io.write.streaming import FillIn, Pairs, Progress, stream

Writer = Callable[[xr.Dataset, Path, FillIn], None]
"""A function that writes a lazy Dataset to a hidden path, which is renamed once the function returns.

It gets its values by one call of the `FillIn`, or by `in_memory`, so that the summary comes from the same pass.
"""


def in_memory(ds: xr.Dataset, fill_in: FillIn) -> xr.Dataset:
    """Compute `ds`, for a `Writer` that needs all values at once."""
    lazy = {name: variable for name, variable in ds.variables.items() if variable.chunks}
    values = {name: np.empty(variable.shape, variable.dtype) for name, variable in lazy.items()}
    fill_in([(lazy[name].data, values[name]) for name in lazy])
    computed = ds.copy()
    for name, array in values.items():
        computed.variables[name].data = array
    return computed


def write(
    ds: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    also: Sequence[Any] = (),
    progress: Progress | None = None,
    writer: Writer | None = None,
    groups: Mapping[str, xr.Dataset] | None = None,
    last_check: Callable[[], None] | None = None,
) -> list[np.ndarray]:
    """Write Zarr if `path` ends in .zarr, else NetCDF4, unless a `writer` of another format is given.

    The small arrays in `also` are computed in the same pass and returned. `progress` is called with the numbers of
    finished and of all cells. `groups` are undecoded groups to copy, by their paths. If `last_check` raises an error,
    nothing is published.
    """
    path = Path(path).expanduser()
    results = [np.empty(array.shape, array.dtype) for array in also]
    waiting = list(zip(also, results, strict=True))

    def fill_in(pairs: Pairs) -> None:
        shield(hidden, path)
        pairs = [*pairs, *waiting]
        waiting.clear()
        for source, target in pairs:
            if not is_lazy(source):
                target[...] = source
        if lazy := [(source, target) for source, target in pairs if is_lazy(source) and source.size]:
            stream(lazy, progress)

    with whole_or_nothing(path, overwrite, last_check) as hidden:
        (writer or partial(write_cf, path=path, groups=groups or {}))(ds, hidden, fill_in)
        fill_in([])
    return results
