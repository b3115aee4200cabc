"""Write compressed CF NetCDF or Zarr, block by block, and whole or not at all."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.grids.ordering import is_lazy
from kbr_grid.io.limits import size_in_words
from kbr_grid.io.write.atomic import whole_or_nothing
from kbr_grid.io.write.encoding import prepared
from kbr_grid.io.write.streaming import Progress, stream

Pairs = Sequence[tuple[Any, Any]]
"""Arrays, lazy or not, each with a target that takes its blocks as `target[region] = block`."""
FillIn = Callable[[Pairs], None]
"""Computes the arrays in one pass, and assigns them to their targets from this process, one block at a time."""
Writer = Callable[[xr.Dataset, Path, FillIn], None]
"""Writes a lazy Dataset to a hidden path, which ends in .partial and is renamed once the writer returns.

It gets its values by one call of the `FillIn`, or by `in_memory`, so that the summary comes from the same pass.
"""


@contextlib.contextmanager
def _disk_errors(path: Path) -> Iterator[None]:
    """The netCDF library reports a full disk as "HDF error"."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise OSError(
            f'Could not write "{path}" ({getattr(error, "strerror", None) or error}); its disk has '
            f"{size_in_words(shutil.disk_usage(path.resolve().parent).free)} free. If the disk or your quota is full, "
            "make room and run this again."
        ) from error


class _Target:
    """A variable in the file."""

    def __init__(self, array: Any, path: Path) -> None:
        self.array, self.path = array, path

    def __setitem__(self, region: Any, block: np.ndarray) -> None:
        with _disk_errors(self.path):
            self.array[region] = block


class _Collector:
    """Takes the place of xarray's writer, which would have every worker open the file."""

    def __init__(self) -> None:
        self.pairs: list[tuple[Any, Any]] = []

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        self.pairs.append((source, target))


def _open_store(path: Path, zarr: bool) -> Any:
    if zarr:
        # Format 2 is the one that netCDF, GDAL and older Python environments read too.
        return xr.backends.ZarrStore.open_group(path, mode="w-", zarr_format=2, consolidate_on_close=True)
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    # Only this process's lock: by default xarray would add one that is held on the scheduler.
    return xr.backends.NetCDF4DataStore.open(path, mode="w", lock=NETCDF4_PYTHON_LOCK)


def _write_cf(ds: xr.Dataset, hidden: Path, fill_in: FillIn, *, path: Path) -> None:
    zarr = path.suffix.lower() == ".zarr"
    ready, collector = prepared(ds, zarr), _Collector()
    with _disk_errors(path):
        store = _open_store(hidden, zarr)
    try:
        with _disk_errors(path):
            ready.dump_to_store(store, writer=collector)
        fill_in([(source, _Target(target, path)) for source, target in collector.pairs])
    except BaseException:
        with contextlib.suppress(OSError, RuntimeError):
            store.close()
        raise
    with _disk_errors(path):
        store.close()


def in_memory(ds: xr.Dataset, fill_in: FillIn) -> xr.Dataset:
    """`ds` computed, for a `Writer` that needs all values at once."""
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
) -> list[np.ndarray]:
    """Write Zarr if `path` ends in .zarr, else NetCDF4, unless a `writer` of another format is given.

    The small arrays in `also` are computed in the same pass and returned. `progress` gets the cells done and in all.
    """
    path = Path(path).expanduser()
    results = [np.empty(array.shape, array.dtype) for array in also]
    waiting = list(zip(also, results, strict=True))

    def fill_in(pairs: Pairs) -> None:
        pairs = [*pairs, *waiting]
        waiting.clear()
        for source, target in pairs:
            if not is_lazy(source):
                target[...] = source
        if lazy := [(source, target) for source, target in pairs if is_lazy(source) and source.size]:
            stream(lazy, progress)

    with whole_or_nothing(path, overwrite) as hidden:
        (writer or partial(_write_cf, path=path))(ds, hidden, fill_in)
        fill_in([])
    return results
