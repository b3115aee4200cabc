"""Compress the chunks of a NetCDF4 variable with ISA-L, and hand them to HDF5 ready for storage.

The bytes are those of HDF5's own shuffle and deflate filters, so every reader accepts them. ISA-L deflates several
times as fast as the zlib inside HDF5, to about the size of zlib's level 1.
"""

from __future__ import annotations

import io
import itertools
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from kbr_grid.io.netcdf_lock import NETCDF_LOCK
from kbr_grid.io.write.streaming import Region

if TYPE_CHECKING:
    import h5py

_LEVEL = 1
# netCDF stores a variable under this prefix if a dim has its name, and it is not that dim's coordinate.
_NOT_A_COORDINATE = "_nc4_non_coord_"


def _deflate(chunk: np.ndarray) -> bytes:
    """Shuffle a chunk (the first bytes of all values, then the second, and so on) and deflate it."""
    shuffled = np.ascontiguousarray(chunk.reshape(-1).view(np.uint8).reshape(-1, chunk.itemsize).T)
    try:
        from isal.isal_zlib import compress
    except ImportError:  # ISA-L does not exist for every processor.
        from zlib import compress  # type: ignore[assignment]
    return compress(shuffled, _LEVEL)  # type: ignore[arg-type]


@cache
def can_store_chunks() -> bool:
    """Tell whether h5py accepts compressed chunks. Some of its wheels clash with netCDF4's copy of HDF5."""
    import h5py

    values = np.arange(4, dtype=np.int32)
    try:
        with NETCDF_LOCK, h5py.File(io.BytesIO(), "w") as file:
            trial = file.create_dataset("trial", values.shape, values.dtype, compression="gzip", shuffle=True)
            trial.id.write_direct_chunk((0,), _deflate(values))
            return np.array_equal(trial[:], values)
    except (OSError, RuntimeError):
        return False


class DeflatedVariable:
    """A variable that the netCDF library has defined, in a file that is now open in h5py."""

    def __init__(self, group: h5py.Group, name: str, shape: tuple[int, ...]) -> None:
        self._stored = stored = group.get(_NOT_A_COORDINATE + name) or group[name]
        if stored.shape != shape:
            stored.resize(shape)  # Unlimited dims start empty.
        self._shape = shape
        self._dtype = stored.dtype
        self._chunk = stored.chunks
        self._fill_value = stored.fillvalue
        is_shuffled = stored.shuffle or stored.dtype.itemsize == 1
        self._has_our_filters = stored.compression == "gzip" and is_shuffled and not stored.fletcher32

    def _covers_whole_chunks(self, region: tuple[slice, ...]) -> bool:
        return all(
            span.start % chunk == 0 and (span.stop % chunk == 0 or span.stop == size)
            for span, chunk, size in zip(region, self._chunk, self._shape, strict=True)
        )

    def __setitem__(self, region: Region, block: np.ndarray) -> None:
        spans = region if isinstance(region, tuple) else tuple(slice(0, size) for size in self._shape)
        if not (self._has_our_filters and self._covers_whole_chunks(spans)):
            with NETCDF_LOCK:
                self._stored[region] = block
            return
        block = np.asarray(block)
        if block.shape != tuple(span.stop - span.start for span in spans):
            raise ValueError(f"A block has the shape {block.shape}, and does not fit its place, {spans}.")
        corners = (range(0, size, chunk) for size, chunk in zip(block.shape, self._chunk, strict=True))
        for corner in itertools.product(*corners):
            part = block[tuple(slice(at, at + size) for at, size in zip(corner, self._chunk, strict=True))]
            if part.shape != self._chunk:
                # A chunk at the edge is stored whole.
                padding = [(0, whole - size) for whole, size in zip(self._chunk, part.shape, strict=True)]
                part = np.pad(part, padding, constant_values=self._fill_value)
            packed = _deflate(np.ascontiguousarray(part, self._dtype))
            offset = tuple(span.start + at for span, at in zip(spans, corner, strict=True))
            with NETCDF_LOCK:
                self._stored.id.write_direct_chunk(offset, packed)
