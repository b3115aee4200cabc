"""Notice an input that changes while it is read.

The libraries do not: netCDF pads a file that was cut short with zeros, and Zarr takes a missing chunk for gaps.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path


class InputChangedError(OSError):
    """An input is no longer what it was when it was opened."""

    @classmethod
    def of(cls, name: str | Path, how: str) -> InputChangedError:
        return cls(
            f'"{name}" {how} while it was being read, so its values cannot be trusted. '
            "Run this again once nothing else writes to it."
        )


def files_in(path: str) -> Iterator[str]:
    """Yield the file itself, or every file of a store."""
    if not os.path.isdir(path):
        yield path
        return
    for folder, _, names in os.walk(path):
        yield from (os.path.join(folder, name) for name in names)


def _state(path: str) -> int | None:
    """Hash the size, time and inode of a file, or of every file in a store. Return None if the path is missing."""
    digest = 0
    try:
        for file in files_in(path):
            status = os.stat(file)
            digest ^= hash((file, status.st_size, status.st_mtime_ns, status.st_ino))
    except OSError:
        return None
    return digest


@dataclass(frozen=True)
class Stamp:
    """The state of an input at one moment. Stamps can be compared only within one process."""

    path: str
    state: int | None

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> Stamp:
        expanded = os.path.expanduser(path)
        return cls(expanded, _state(expanded))


def check_unchanged(stamps: Iterable[Stamp]) -> None:
    """Refuse inputs that have been written to, replaced or removed since they were stamped."""
    for stamp in stamps:
        if stamp.state is not None and _state(stamp.path) != stamp.state:
            raise InputChangedError.of(stamp.path, "changed" if os.path.exists(stamp.path) else "vanished")
