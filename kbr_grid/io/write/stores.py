"""Write a Dataset, and any groups beside it, into one NetCDF file or Zarr store."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore, ZarrStore

from kbr_grid.io.limits import size_in_words
from kbr_grid.io.netcdf_lock import NETCDF_LOCK, netcdf_store
from kbr_grid.io.write.encoding import prepared, prepared_copy
from kbr_grid.io.write.streaming import FillIn, Region, Target

# A second attempt to close a file succeeds once there is room, and a third is to spare.
_CLOSING_ATTEMPTS = 3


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


class _StoredVariable:
    """A variable in the file."""

    def __init__(self, array: Target, path: Path) -> None:
        self.array = array
        self.path = path

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        with _disk_errors(self.path):
            self.array[region] = block


class _Collector:
    """Takes the place of xarray's writer, which would have every worker open the file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.pairs: list[tuple[Any, Target]] = []

    def add(self, source: Any, target: Target, region: Region | None = None) -> None:
        self.pairs.append((source, _StoredVariable(target, self.path)))


def _dump(ds: xr.Dataset, store: NetCDF4DataStore | ZarrStore, collector: _Collector) -> None:
    unlimited = ds.encoding["unlimited_dims"] if isinstance(store, NetCDF4DataStore) else None
    ds.dump_to_store(store, writer=collector, unlimited_dims=unlimited)


def _abandon(file: Any, hidden: Path) -> None:
    """Close a netCDF4 file that failed, and give its room back.

    On a full disk HDF5 cannot write what it holds, and so keeps the file open, where deleting it frees nothing.
    """
    for _ in range(_CLOSING_ATTEMPTS):
        with contextlib.suppress(OSError):
            os.truncate(hidden, 0)
        with NETCDF_LOCK, contextlib.suppress(OSError, RuntimeError):
            if file.isopen():
                file.close()
    with contextlib.suppress(OSError):
        os.truncate(hidden, 0)


def _write_netcdf(groups: Mapping[str, xr.Dataset], hidden: Path, fill_in: FillIn, path: Path) -> None:
    collector = _Collector(path)
    with _disk_errors(path):
        root = netcdf_store(hidden, "w")
    file = root.ds
    inode = hidden.stat().st_ino
    try:
        with _disk_errors(path), NETCDF_LOCK:
            for key, ds in groups.items():
                _dump(ds, root if key == "/" else root.get_child_store(key), collector)
        fill_in(collector.pairs)
        with _disk_errors(path):
            root.close()
    except BaseException:
        with contextlib.suppress(OSError, RuntimeError):
            root.close()
        _abandon(file, hidden)
        raise
    if not hidden.exists() or hidden.stat().st_ino != inode:
        raise _removed(path)


def _write_zarr(groups: Mapping[str, xr.Dataset], hidden: Path, fill_in: FillIn, path: Path) -> None:
    import zarr

    collector = _Collector(path)
    with _disk_errors(path):
        for key, ds in groups.items():
            # Format 2 is the one that netCDF, GDAL and older Python environments read too.
            store = ZarrStore.open_group(hidden, "a", group=key.strip("/") or None, zarr_format=2)
            _dump(ds, store, collector)
    # Zarr would go on writing chunks into a store that somebody has deleted.
    structure = list(hidden.rglob(".z*"))
    fill_in(collector.pairs)
    if not all(file.exists() for file in structure):
        raise _removed(path)
    with _disk_errors(path):
        zarr.consolidate_metadata(hidden, zarr_format=2)


def _removed(path: Path) -> OSError:
    return OSError(f'The hidden copy of "{path}" was deleted while it was being written. Run this again.')


def write_cf(ds: xr.Dataset, hidden: Path, fill_in: FillIn, *, path: Path, groups: Mapping[str, xr.Dataset]) -> None:
    """The `Writer` of Zarr if `path` ends in .zarr, and else of NetCDF4. `groups` are undecoded, and are copied."""
    zarr = path.suffix.lower() == ".zarr"
    ready = {"/": prepared(ds, zarr)} | {key: prepared_copy(group, zarr) for key, group in groups.items()}
    (_write_zarr if zarr else _write_netcdf)(ready, hidden, fill_in, path)
