"""Write compressed CF NetCDF or Zarr, block by block, and whole or not at all."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kbr_grid.grids.ordering import is_lazy
from kbr_grid.io.limits import size_in_words
from kbr_grid.io.write.atomic import whole_or_nothing
from kbr_grid.io.write.encoding import prepared
from kbr_grid.io.write.streaming import Progress, stream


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


def write(
    ds: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    also: Sequence[Any] = (),
    progress: Progress | None = None,
) -> list[np.ndarray]:
    """Write Zarr if `path` ends in .zarr, else NetCDF4.

    The small arrays in `also` are computed in the same pass and returned. `progress` gets the cells done and in all.
    """
    path = Path(path).expanduser()
    zarr = path.suffix.lower() == ".zarr"
    results = [np.empty(array.shape, array.dtype) for array in also]
    with whole_or_nothing(path, overwrite) as partial:
        ready, collector = prepared(ds, zarr), _Collector()
        with _disk_errors(path):
            store = _open_store(partial, zarr)
        try:
            with _disk_errors(path):
                ready.dump_to_store(store, writer=collector)
            pairs = [(source, _Target(target, path)) for source, target in collector.pairs]
            pairs += zip(also, results, strict=True)  # type: ignore[arg-type]
            for source, target in pairs:
                if not is_lazy(source):
                    target[...] = source
            if lazy := [(source, target) for source, target in pairs if is_lazy(source) and source.size]:
                stream(lazy, progress)
        except BaseException:
            with contextlib.suppress(OSError, RuntimeError):
                store.close()
            raise
        with _disk_errors(path):
            store.close()
    return results
