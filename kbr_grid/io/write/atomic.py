"""Make an output appear under its name only when it is whole."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from kbr_grid.core.errors import Argument, Worded
from kbr_grid.io.formats import sniff
from kbr_grid.io.write.leftovers import claimed, recover, remove
from kbr_grid.io.write.permissions import keep_permissions


class OutputExistsError(Worded, FileExistsError):
    """An output is in the way."""


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse to replace anything unasked, and anything but a file or a Zarr store at all."""
    if path.exists() and not (path.is_file() or (path.is_dir() and sniff(path) == "Zarr")):
        raise OutputExistsError(f'"{path}" exists and is neither a file nor a Zarr store. Choose another name.')
    if path.exists() and not overwrite:
        remedy = Argument("overwrite", True)
        raise OutputExistsError(f'"{path}" exists already. Pass ', remedy, " to replace it, or choose another name.")


def _flush(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())


def _publish_new(hidden: Path, path: Path) -> None:
    """Never over what another writer has published meanwhile: a link refuses a name that is taken."""
    try:
        os.link(hidden, path)
    except OSError:
        # Folders have no links, nor have files on some disks.
        check_free(path, overwrite=False)
        hidden.rename(path)


def _publish_over(hidden: Path, path: Path) -> None:
    if not (path.is_dir() or hidden.is_dir()):
        os.replace(hidden, path)
        return
    # A folder cannot be replaced in one step. If we die between the two, `recover` puts the earlier one back.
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
    if blocker := next((parent for parent in path.parents if parent.is_file()), None):
        raise NotADirectoryError(f'"{blocker}" is a file, and so cannot hold the output. Choose another folder.')
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f'The folder "{path.parent}" is not writable. Choose another.')
    with claimed(path) as hidden:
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
