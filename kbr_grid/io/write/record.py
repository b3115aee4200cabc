"""The record in each result of the command, which says what the result was made from and with which options.

It is JSON in one global attribute. docs/files.md describes its fields.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from kbr_grid.io.changes import files_in
from kbr_grid.io.formats import sniff
from kbr_grid.io.netcdf_lock import NETCDF_LOCK

RECORD_ATTRIBUTE = "kbr_grid_record"
RECORD_FORMAT = 1
Record = dict[str, Any]

# Reading all of a larger input could take longer than the work, so its size and modification time stand for its bytes.
_MAX_HASHED_BYTES = 500_000_000
_DIGEST_LENGTH = 16
_HISTORY_DIGEST_LENGTH = 8


def _digest(parts: Iterable[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:_DIGEST_LENGTH]


class Fingerprint:
    """Two digests of a file or a store, each computed on first use.

    `status` needs no reading, and changes with any write. `content` also survives a copy, a move or a `touch`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path

    @cached_property
    def _files(self) -> list[tuple[str, os.stat_result]]:
        return [(file, os.stat(file)) for file in sorted(files_in(str(self.path))) if os.path.isfile(file)]

    @cached_property
    def status(self) -> str:
        # Unlike the modification time, the time of the last status change cannot be set back.
        return _digest((status.st_size, status.st_mtime_ns, status.st_ctime_ns) for _, status in self._files)

    @cached_property
    def content(self) -> str:
        is_small = sum(status.st_size for _, status in self._files) <= _MAX_HASHED_BYTES
        return _digest(
            (os.path.relpath(file, self.path), status.st_size, _hash_file(file) if is_small else int(status.st_mtime))
            for file, status in self._files
        )

    def as_entry(self) -> dict[str, str]:
        """Return the form in which a record holds this fingerprint."""
        return {"status": self.status, "content": self.content}

    def matches(self, entry: Mapping[str, Any] | None) -> bool:
        """Tell whether a record's entry describes the same bytes. The file is read only if its status differs."""
        return entry is not None and (entry["status"] == self.status or entry["content"] == self.content)


class JointFingerprint(Fingerprint):
    """The fingerprint of several inputs together, whatever their names and order."""

    def __init__(self, parts: Sequence[Fingerprint]) -> None:
        self.parts = parts

    @cached_property
    def status(self) -> str:
        return _digest(sorted(part.status for part in self.parts))

    @cached_property
    def content(self) -> str:
        return _digest(sorted(part.content for part in self.parts))


class HistoryFingerprint(JointFingerprint):
    """The fingerprint of the inputs that inform a causal result, in the order of their times.

    It still matches when the oldest inputs are gone, so that a rolling archive does not make its results stale.
    """

    @cached_property
    def status(self) -> str:
        return " ".join(part.status[:_HISTORY_DIGEST_LENGTH] for part in self.parts)

    @cached_property
    def content(self) -> str:
        return " ".join(part.content[:_HISTORY_DIGEST_LENGTH] for part in self.parts)

    def matches(self, entry: Mapping[str, Any] | None) -> bool:
        return entry is not None and (entry["status"].endswith(self.status) or entry["content"].endswith(self.content))


def _hash_file(path: str) -> str | None:
    """Hash a file, or return None if it cannot be read. The error is reported when that input's turn comes."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def encode_record(record: Record) -> str:
    """Return the text of the attribute."""
    return json.dumps({"format": RECORD_FORMAT, **record})


def _read_attribute(path: Path) -> object:
    kind = sniff(path)
    if kind == "NetCDF4":
        # h5py reads one attribute several times as fast as netCDF4, which first loads the file's whole structure.
        import h5py

        with NETCDF_LOCK, h5py.File(path, "r") as file:
            return file.attrs.get(RECORD_ATTRIBUTE)
    if kind == "Zarr":
        attributes = path / ".zattrs"
        return json.loads(attributes.read_bytes()).get(RECORD_ATTRIBUTE) if attributes.exists() else None
    if kind == "GeoTIFF":
        import rasterio

        with rasterio.open(path, driver="GTiff") as image:
            return image.tags().get(RECORD_ATTRIBUTE)
    return None


def read_record(path: Path) -> Record | None:
    """Return a result's record, or None if it has none in a format that this release knows.

    A damaged file raises an OSError or a ValueError.
    """
    text = _read_attribute(path)
    record = json.loads(text) if isinstance(text, str | bytes) else None
    return record if isinstance(record, dict) and record.get("format") == RECORD_FORMAT else None
