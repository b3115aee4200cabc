"""The lock around the netCDF and HDF5 libraries, which crash if two threads use them at once.

xarray holds its lock while it reads or writes values, but not for a file's structure. We hold that same lock for
both, so our threads and xarray's keep clear of each other.
"""

from __future__ import annotations

import threading
from pathlib import Path
from typing import Literal

from xarray.backends import CachingFileManager, NetCDF4DataStore

try:
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
except ImportError:
    # That name is private. Without it our own threads still take turns, but files opened by xarray itself do not.
    NETCDF4_PYTHON_LOCK = threading.Lock()  # type: ignore[assignment]


class _Reentrant:
    """xarray's lock, which the thread that holds it may take again."""

    def __init__(self) -> None:
        self._thread_state = threading.local()

    def acquire(self, blocking: bool = True) -> bool:
        depth = getattr(self._thread_state, "depth", 0)
        if not depth:
            # Older xarray keeps a part of its lock when an attempt that may not wait fails.
            if not blocking and NETCDF4_PYTHON_LOCK.locked():  # type: ignore[attr-defined]
                return False
            if not NETCDF4_PYTHON_LOCK.acquire(blocking):
                return False
        self._thread_state.depth = depth + 1
        return True

    def release(self) -> None:
        self._thread_state.depth -= 1
        if not self._thread_state.depth:
            NETCDF4_PYTHON_LOCK.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()

    def __reduce__(self) -> str:
        """Pickle the lock by name, so that another process uses its own."""
        return "NETCDF_LOCK"


NETCDF_LOCK = _Reentrant()


def netcdf_store(path: Path, mode: Literal["r", "w"]) -> NetCDF4DataStore:
    """Return a store that is opened, reopened and closed under the lock. Hold the lock to use its structure."""
    import netCDF4

    manager = CachingFileManager(netCDF4.Dataset, str(path), mode=mode, lock=NETCDF_LOCK)  # type: ignore[type-var, arg-type]
    with NETCDF_LOCK:
        return NetCDF4DataStore(manager, mode=mode, lock=NETCDF_LOCK)
