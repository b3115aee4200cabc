"""Tell what a file is from its content, since names mislead."""

from __future__ import annotations

import os
import re
from pathlib import Path

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "NetCDF3",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "GeoTIFF",
    (b"\x0e\x03\x13\x01",): "HDF4",
    (b"\x1f\x8b",): "a gzip archive",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook",
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zmetadata")


def existing_path(path: str | os.PathLike[str]) -> Path:
    """Expand `~` in a path. If the file is missing, raise an error that suggests a similar name."""
    expanded = Path(path).expanduser()
    if expanded.exists():
        return expanded
    import difflib

    near = (
        difflib.get_close_matches(expanded.name, os.listdir(expanded.parent), 1, 0.8)
        if expanded.parent.is_dir()
        else []
    )
    remedy = f'Did you mean "{expanded.parent / near[0]}"?' if near else "Check the name and the folder."
    raise FileNotFoundError(f'"{path}" does not exist. {remedy}')


def hdf5_start(path: Path) -> int | None:
    """Find the HDF5 superblock, which is at 0 or after a user block of 512 bytes times a power of two."""
    size, offset = path.stat().st_size, 0
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(8) == HDF5_SIGNATURE:
                return offset
            offset = max(512, 2 * offset)
    return None


def sniff(path: Path, name: str | None = None) -> str | None:
    """Return the name of a file's format for a message, or None if it is unknown. An empty file is an error."""
    if path.is_dir():
        return "Zarr" if any((path / marker).is_file() for marker in _ZARR_MARKERS) else "a folder"
    if not path.is_file():
        raise ValueError(f'"{path}" is a pipe or a device. Save its content to a file first.')
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise ValueError(f'"{name or path}" is empty (0 bytes). Download or write it again.')
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "an Excel workbook" if b"[Content_Types].xml" in head or b"xl/w" in head else "zip"
    for signatures, kind in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if head.startswith(HDF5_SIGNATURE):
        return "NetCDF4"
    # A GRIB message may follow a bulletin's heading; its eighth byte is the edition.
    if re.search(rb"GRIB...[\x01\x02]", head, re.DOTALL):
        return "GRIB"
    if hdf5_start(path) is not None:
        return "NetCDF4"
    is_wide_text = head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")) or head[:8].count(0) == 4
    return "text" if is_wide_text or not re.search(rb"[\0-\x08]", head) else None
