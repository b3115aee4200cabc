"""Write a Dataset, and any groups beside it, into one NetCDF file or Zarr store."""

from __future__ import annotations

import asyncio
import contextlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore, ZarrStore

from kbr_grid.grids.ordering import is_lazy
from kbr_grid.io.limits import size_in_words
from kbr_grid.io.netcdf_lock import NETCDF_LOCK, netcdf_store
from kbr_grid.io.write.deflating import DeflatedVariable, can_store_chunks
from kbr_grid.io.write.encoding import prepare_dataset, prepare_group
from kbr_grid.io.write.streaming import FillIn, Pairs, Region, Target

# A second attempt to close a file succeeds once there is room, and a third is to spare.
_CLOSING_ATTEMPTS = 3
# After a failure, the chunks that Zarr is still writing are waited for this long at most.
_DRAINING_SECONDS = 10
# Below this size, loading h5py takes longer than the faster compression saves.
_MIN_DEFLATED_BYTES = 4_000_000


@contextlib.contextmanager
def _disk_errors(path: Path) -> Iterator[None]:
    """Reword a failure to write, since the netCDF library reports a full disk only as "HDF error"."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # h5py adds a line of addresses and offsets in brackets.
        cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise OSError(
            f'Could not write "{path}" ({cause}); its disk has '
            f"{size_in_words(shutil.disk_usage(path.resolve().parent).free)} free. If the disk or your quota is full, "
            "make room and run this again."
        ) from error


class _StoredVariable:
    """A variable in the output, whose failures to write are reworded."""

    def __init__(self, array: Target, path: Path) -> None:
        self.array = array
        self.path = path

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        with _disk_errors(self.path):
            self.array[region] = block


class _Defined(NamedTuple):
    """A variable that is defined in the output, with the values that are still to be written to it."""

    group: str
    values: Any
    target: Any


class _Collector:
    """A replacement for xarray's array writer, which would have every worker open the output."""

    def __init__(self, group: str) -> None:
        self.group = group
        self.defined: list[_Defined] = []

    def add(self, source: Any, target: Target, region: Region | None = None) -> None:
        self.defined.append(_Defined(self.group, source, target))


def _define(ds: xr.Dataset, store: NetCDF4DataStore | ZarrStore, group: str) -> list[_Defined]:
    collector = _Collector(group)
    unlimited = ds.encoding["unlimited_dims"] if isinstance(store, NetCDF4DataStore) else None
    ds.dump_to_store(store, writer=collector, unlimited_dims=unlimited)
    return collector.defined


def _pairs(defined: list[_Defined], path: Path) -> Pairs:
    return [(variable.values, _StoredVariable(variable.target, path)) for variable in defined]


def _divert_descriptors(hidden: Path) -> None:
    """Point this process's open descriptors of a file at a scratch file, which is in memory where possible."""
    import psutil

    descriptors = [file.fd for file in psutil.Process().open_files() if file.path == str(hidden) and file.fd >= 0]
    with open(os.memfd_create("abandoned")) if hasattr(os, "memfd_create") else tempfile.TemporaryFile() as scratch:
        for descriptor in descriptors:
            os.dup2(scratch.fileno(), descriptor, inheritable=False)


def _abandon(close: Callable[[], object], hidden: Path) -> None:
    """Close a file whose writing failed, and free its room on the disk.

    HDF5 refuses to close a file until it has written its buffers, which it cannot do on a full disk. So the buffers
    are diverted to a scratch file.
    """
    with NETCDF_LOCK:
        with contextlib.suppress(OSError):
            _divert_descriptors(hidden)
        for _ in range(_CLOSING_ATTEMPTS):
            with contextlib.suppress(OSError):
                os.truncate(hidden, 0)
            with contextlib.suppress(OSError, RuntimeError):
                close()


def _for_deflating(defined: list[_Defined]) -> list[_Defined]:
    """Choose the variables to compress with ISA-L. Lazy variables share one pass, so all of them or none are chosen."""
    chosen = [
        variable for variable in defined if is_lazy(variable.values) or variable.values.nbytes >= _MIN_DEFLATED_BYTES
    ]
    chosen = [
        variable
        for variable in chosen
        if variable.values.size and (is_lazy(variable.values) or variable.values.dtype.kind in "fiu")
    ]
    # netCDF respells names that are not ASCII.
    is_plain = all(
        variable.values.dtype.kind in "fiu" and f"{variable.group}{variable.target.variable_name}".isascii()
        for variable in chosen
    )
    is_large = sum(variable.values.nbytes for variable in chosen) >= _MIN_DEFLATED_BYTES
    return chosen if is_plain and is_large and can_store_chunks() else []


def _fill_deflated(defined: list[_Defined], hidden: Path, fill_in: FillIn, path: Path) -> None:
    import h5py

    with _disk_errors(path), NETCDF_LOCK:
        file = h5py.File(hidden, "r+")
    try:
        with _disk_errors(path), NETCDF_LOCK:
            targets = [
                DeflatedVariable(file[variable.group], variable.target.variable_name, variable.values.shape)
                for variable in defined
            ]
        fill_in(
            [
                (variable.values, _StoredVariable(target, path))
                for variable, target in zip(defined, targets, strict=True)
            ]
        )
        with _disk_errors(path), NETCDF_LOCK:
            file.flush()
            file.close()
    except BaseException:
        _abandon(file.close, hidden)
        raise


def _write_netcdf(groups: Mapping[str, xr.Dataset], hidden: Path, fill_in: FillIn, path: Path) -> None:
    with _disk_errors(path):
        root = netcdf_store(hidden, "w")
    file = root.ds
    inode = hidden.stat().st_ino
    defined: list[_Defined] = []
    try:
        with _disk_errors(path), NETCDF_LOCK:
            for key, ds in groups.items():
                defined += _define(ds, root if key == "/" else root.get_child_store(key), key)
        if deflated := _for_deflating(defined):
            for values, target in _pairs(
                [variable for variable in defined if not any(variable is other for other in deflated)], path
            ):
                target[...] = np.asarray(values)
        else:
            fill_in(_pairs(defined, path))
        with _disk_errors(path):
            root.close()
    except BaseException:
        with contextlib.suppress(OSError, RuntimeError):
            root.close()
        _abandon(lambda: file.isopen() and file.close(), hidden)
        raise
    if deflated:
        _fill_deflated(deflated, hidden, fill_in, path)
    if not hidden.exists() or hidden.stat().st_ino != inode:
        raise _deleted_error(path)


async def _other_tasks_ended() -> None:
    deadline = time.monotonic() + _DRAINING_SECONDS
    while (others := asyncio.all_tasks() - {asyncio.current_task()}) and time.monotonic() < deadline:
        await asyncio.wait(others, timeout=_DRAINING_SECONDS)


def _wait_for_zarr() -> None:
    """Wait for the chunks that Zarr still writes in the background after a failure: they would make the store anew.

    This needs a private name of zarr. Without it, a few chunks may stay behind until the next run removes them.
    """
    try:
        from zarr.core.sync import sync
    except ImportError:
        return
    sync(_other_tasks_ended())


def _write_zarr(groups: Mapping[str, xr.Dataset], hidden: Path, fill_in: FillIn, path: Path) -> None:
    import zarr

    defined: list[_Defined] = []
    try:
        with _disk_errors(path):
            for key, ds in groups.items():
                # netCDF, GDAL and older Python environments read format 2 too. In that format a missing chunk is
                # undefined if the array has no fill value, so chunks of zeros must be written.
                store = ZarrStore.open_group(hidden, "a", group=key.strip("/") or None, zarr_format=2, write_empty=True)
                defined += _define(ds, store, key)
        # Zarr would go on writing chunks into a store that somebody has deleted.
        structure = list(hidden.rglob(".z*"))
        fill_in(_pairs(defined, path))
    except BaseException:
        _wait_for_zarr()
        raise
    if not all(file.exists() for file in structure):
        raise _deleted_error(path)
    with _disk_errors(path):
        zarr.consolidate_metadata(hidden, zarr_format=2)


def _deleted_error(path: Path) -> OSError:
    return OSError(f'The hidden copy of "{path}" was deleted while it was being written. Run this again.')


def write_cf(ds: xr.Dataset, hidden: Path, fill_in: FillIn, *, path: Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Write Zarr if `path` ends in .zarr, and else NetCDF4. The undecoded `groups` are copied beside `ds`."""
    zarr = path.suffix.lower() == ".zarr"
    ready = {"/": prepare_dataset(ds, zarr)} | {key: prepare_group(group, zarr) for key, group in groups.items()}
    (_write_zarr if zarr else _write_netcdf)(ready, hidden, fill_in, path)
