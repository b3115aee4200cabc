"""Read blocks of many files, of which only a few are open at a time.

Each open NetCDF4 file keeps a cache of unpacked chunks, and xarray would keep 128 files open.
"""

from __future__ import annotations

import contextlib
import threading
import uuid
from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from kbr_grid.cf.values.gaps import gaps_as_nan
from kbr_grid.io.read.opening import open_dataset

# This many idle files stay open, since the next block often comes from the same file or the one before.
_MAX_IDLE_FILES = 2


@dataclass(frozen=True)
class Source:
    """A file and how to open it. It is small, and travels with each task that reads the file."""

    path: Path
    group: str | None = None
    member: str | None = None
    max_cells: float | None = None
    folder: Path = field(default_factory=Path.cwd)
    """The folder that `path` is relative to, since a worker has another working folder."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """A value unique to this run, so that a worker does not reuse a file that an earlier run opened."""

    def open(self) -> xr.Dataset:
        path = self.path if self.folder == Path.cwd() else self.folder / self.path
        return open_dataset(path, group=self.group, member=self.member, max_cells=self.max_cells, cache=False)


class UnreadableError(OSError):
    """The values of one file of a series cannot be read."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f'The values of "{path}" cannot be read ({cause}). Download or copy it again.')
        self.path = path
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[Path, str]]:
        return type(self), (self.path, self.cause)


_lock = threading.Lock()
_open: OrderedDict[Source, xr.Dataset] = OrderedDict()
_readers: Counter[Source] = Counter()


def close_idle(keep: int = 0) -> None:
    """Close the files that no thread reads, except the `keep` that were read last."""
    with _lock:
        idle = [source for source in _open if source not in _readers]
        for source in idle[: max(len(idle) - keep, 0)]:
            _open.pop(source).close()


@contextlib.contextmanager
def _use_file(source: Source) -> Iterator[xr.Dataset]:
    with _lock:
        if source not in _open:
            _open[source] = source.open()
        _open.move_to_end(source)
        _readers[source] += 1
        ds = _open[source]
    try:
        yield ds
    finally:
        with _lock:
            _readers[source] -= 1
            if not _readers[source]:
                del _readers[source]
        close_idle(_MAX_IDLE_FILES)


@dataclass(frozen=True)
class Reader:
    """A reader of one variable from any file of the series."""

    name: Hashable
    dims: tuple[Hashable, ...]
    dtype: np.dtype
    marks_gaps: bool
    """Whether gaps become NaN here, because each file has fill values, flags or a valid range of its own."""

    def read(self, source: Source, region: Mapping[Hashable, slice]) -> np.ndarray:
        """Read a block. A variable that lacks the series' dim is repeated for each of the file's steps."""
        try:
            with _use_file(source) as ds:
                block = ds.variables[self.name].isel(region, missing_dims="ignore").compute()
        except (OSError, RuntimeError) as error:
            raise UnreadableError(source.path, str(error)) from error
        if self.marks_gaps:
            block = gaps_as_nan(block, self.name)
        sizes = {dim: region[dim].stop - region[dim].start for dim in self.dims}
        return np.require(block.set_dims(sizes).values, self.dtype, "W")
