"""Make an output appear under its name only when it is whole."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import socket
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

from kbr_grid.io.formats import sniff


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


def _prefix(path: Path) -> str:
    """Hidden, short enough for any name, and particular to this output and this machine."""
    return f".{path.name[:40]}.{zlib.crc32(os.fsencode(path.name + socket.gethostname())):08x}"


def recover(path: Path) -> None:
    """Clear up after a writer of `path` on this machine that was killed."""
    import psutil

    pattern = re.compile(re.escape(_prefix(path)) + r"\.(\d+)\.\w+\.(partial|earlier)")
    for name in os.listdir(path.parent) if path.parent.is_dir() else []:
        if (match := pattern.fullmatch(name)) and not psutil.pid_exists(int(match[1])):
            if match[2] == "earlier" and not path.exists():
                (path.parent / name).rename(path)
            else:
                _remove(path.parent / name)


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse to replace anything unasked, and anything but a file or a Zarr store at all."""
    if path.exists() and not (path.is_file() or (path.is_dir() and sniff(path) == "Zarr")):
        raise FileExistsError(f'"{path}" exists and is neither a file nor a Zarr store. Choose another name.')
    if path.exists() and not overwrite:
        raise FileExistsError(f'"{path}" exists already. Pass overwrite=True to replace it, or choose another name.')


def _flush(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())


def _publish(partial: Path, path: Path) -> None:
    if not path.exists() or not (path.is_dir() or partial.is_dir()):
        os.replace(partial, path)
        return
    # A folder cannot be replaced in one step. If we die between the two, `recover` puts the earlier one back.
    earlier = partial.with_suffix(".earlier")
    try:
        path.rename(earlier)
        partial.rename(path)
    finally:
        if earlier.exists() and not path.exists():
            earlier.rename(path)
        _remove(earlier)


@contextlib.contextmanager
def whole_or_nothing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Give a hidden path beside `path` to write to, and rename it if the block ends well."""
    path = path.expanduser().resolve()
    recover(path)
    check_free(path, overwrite)
    if blocker := next((parent for parent in path.parents if parent.is_file()), None):
        raise NotADirectoryError(f'"{blocker}" is a file, and so cannot hold the output. Choose another folder.')
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f'The folder "{path.parent}" is not writable. Choose another.')
    partial = path.with_name(f"{_prefix(path)}.{os.getpid()}.{uuid.uuid4().hex[:6]}.partial")
    try:
        yield partial
        _flush(partial)
        check_free(path, overwrite)
        _publish(partial, path)
    finally:
        _remove(partial)
