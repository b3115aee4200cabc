"""Make an output appear under its name only when it is whole."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from kbr_grid.core.errors import Argument, Worded
from kbr_grid.io.formats import sniff
from kbr_grid.io.write.leftovers import claim_hidden_path, recover, remove
from kbr_grid.io.write.permissions import keep_permissions


class OutputExistsError(Worded, FileExistsError):
    """The output's name is taken."""


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse an existing output unless `overwrite` is set. Only a file or a Zarr store is ever replaced."""
    if path.exists() and not (path.is_file() or (path.is_dir() and sniff(path) == "Zarr")):
        raise OutputExistsError(f'"{path}" exists and is neither a file nor a Zarr store. Choose another name.')
    if path.exists() and not overwrite:
        remedy = Argument("overwrite", True)
        raise OutputExistsError(f'"{path}" exists already. Pass ', remedy, " to replace it, or choose another name.")


def check_writable(folder: Path) -> None:
    """Refuse a folder in which no file can be made. The folder itself need not exist yet, and is not created."""
    folder = folder.expanduser().resolve()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not nearest.is_dir():
        raise NotADirectoryError(f'"{nearest}" is a file, and so cannot hold the output. Choose another folder.')
    try:
        # Only a trial tells: the permission bits say nothing about root, quotas or network disks.
        tempfile.TemporaryFile(dir=nearest, prefix=".").close()
    except OSError as error:
        raise PermissionError(f'The folder "{nearest}" is not writable ({error.strerror}). Choose another.') from None


def _flush(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())


def _publish_new(hidden: Path, path: Path) -> None:
    """Publish by a hard link, which fails if another writer has taken the name meanwhile."""
    try:
        os.link(hidden, path)
    except OSError:
        # Folders cannot be linked, and some disks have no hard links.
        check_free(path, overwrite=False)
        hidden.rename(path)


def _publish_over(hidden: Path, path: Path) -> None:
    if not (path.is_dir() or hidden.is_dir()):
        os.replace(hidden, path)
        return
    # A folder takes two renames. If the process dies between them, `recover` puts the earlier store back.
    earlier = hidden.with_suffix(".earlier")
    try:
        path.rename(earlier)
        hidden.rename(path)
    finally:
        if earlier.exists() and not path.exists():
            earlier.rename(path)
        remove(earlier)


@contextlib.contextmanager
def whole_or_nothing(path: Path, overwrite: bool, last_check: Callable[[], None] | None = None) -> Iterator[Path]:
    """Give a hidden path beside `path` to write to, and rename it if the block and `last_check` end well."""
    path = path.expanduser().resolve()
    recover([path])
    check_free(path, overwrite)
    check_writable(path.parent)
    path.parent.mkdir(parents=True, exist_ok=True)
    with claim_hidden_path(path) as hidden:
        try:
            yield hidden
            _flush(hidden)
            if last_check:
                last_check()
            check_free(path, overwrite)
            keep_permissions(hidden, path)
            (_publish_over if path.exists() and overwrite else _publish_new)(hidden, path)
        finally:
            remove(hidden)
