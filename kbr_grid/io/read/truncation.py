"""Notice files that were cut short. The netCDF library pads a short NetCDF3 file with zeros and says nothing."""

from __future__ import annotations

import math
from pathlib import Path
from typing import BinaryIO

from kbr_grid.io.formats import hdf5_start

_TYPE_BYTES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))


def _padded(count: int) -> int:
    return -(-count // 4) * 4


class _Header:
    """A cursor in the header of a classic, 64-bit offset or 64-bit data file."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size
        version = file.read(4)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def skip(self, length: int) -> None:
        if self.file.tell() + length > self.size:
            raise EOFError
        self.file.seek(length, 1)

    def number(self, length: int | None = None) -> int:
        length = length or self.count_bytes
        if len(raw := self.file.read(length)) < length:
            raise EOFError
        return int.from_bytes(raw, "big")

    def items(self) -> range:
        """Enter a tagged list."""
        self.skip(4)
        return range(self.number())

    def skip_name(self) -> None:
        if not (length := self.number()):
            raise EOFError
        self.skip(_padded(length))

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip_name()
            self.skip(_padded(_TYPE_BYTES[self.number(4)] * self.number()))


def _netcdf3_length(file: BinaryIO, size: int) -> int:
    """Compute from the header where the file's last value ends."""
    header = _Header(file, size)
    records = header.number()
    # The file was written as a stream, so only its length tells the number of records.
    if records == 256**header.count_bytes - 1:
        records = 0
    dims = []
    for _ in header.items():
        header.skip_name()
        dims.append(header.number())
    header.skip_attributes()
    ends, in_records = [0], []
    for _ in header.items():
        header.skip_name()
        if (rank := header.number()) > 1024:
            raise EOFError
        shape = [dims[header.number()] for _ in range(rank)]
        header.skip_attributes()
        length = _TYPE_BYTES[header.number(4)] * math.prod(filter(None, shape))
        header.skip(header.count_bytes)
        begin = header.number(header.offset_bytes)
        if 0 in shape:
            in_records.append((begin, length))
        else:
            ends.append(begin + length)
    if records:
        stride = in_records[0][1] if len(in_records) == 1 else sum(_padded(length) for _, length in in_records)
        ends += [begin + (records - 1) * stride + length for begin, length in in_records]
    return max(ends)


def _hdf5_length(file: BinaryIO, start: int) -> int:
    """Read the end-of-file address from the superblock."""
    file.seek(start)
    block = file.read(128)
    first, width = {0: (24, block[13]), 1: (28, block[13])}.get(block[8], (12, block[9]))
    if len(block) < first + 3 * width:
        raise EOFError
    return int.from_bytes(block[first + 2 * width : first + 3 * width], "little")


def truncation_error(name: str, detail: str) -> ValueError:
    """Make the error for a file that is not whole."""
    return ValueError(f'"{name}" is truncated or damaged: {detail}. Download or copy it again.')


def check_whole(path: Path, kind: str, name: str) -> None:
    """Refuse a NetCDF file that is shorter than its header says."""
    size = path.stat().st_size
    try:
        with path.open("rb") as file:
            needed = _netcdf3_length(file, size) if kind == "NetCDF3" else _hdf5_length(file, hdf5_start(path) or 0)
    except (EOFError, LookupError):
        raise truncation_error(name, "its header is not whole") from None
    if size < needed:
        raise truncation_error(name, f"it has {size:,} bytes of the {needed:,} that its header declares")
