"""Name the hidden files beside an output, and remove those of a writer that was killed.

A writer has `NAME.partial`, which becomes the output, and briefly `NAME.earlier`, the store that it replaces. It holds
a lock on `NAME.lock`, which the system releases however the writer ends. Only that lock shows whether a writer is
alive: containers share a disk, but neither their process ids nor their host names.
"""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import stat
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

_HIDDEN = re.compile(r"(?P<stem>\.(?P<name>.*)\.(?P<checksum>[0-9a-f]{8})\.\d+\.\w+)\.(partial|earlier|lock)", re.S)
# A hidden name repeats this many characters of the output's name, so that it fits within the limit of any disk.
_NAME_LENGTH = 40
# On a disk without locks, a writer counts as dead when its files have not changed for this long.
_ABANDONED_SECONDS = 7 * 24 * 3600
# A disk that calls this many new locks taken has no working locks, and is written without one.
_LOCK_ATTEMPTS = 5


def remove(path: Path) -> None:
    """Delete a file or a store if it is there, even one that is read-only."""
    with contextlib.suppress(OSError):
        if path.is_symlink() or not path.is_dir():
            path.unlink()
            return
        for folder, _, _ in os.walk(path):
            os.chmod(folder, stat.S_IRWXU)
    shutil.rmtree(path, ignore_errors=True)


def _hidden_label(path: Path) -> tuple[str, str]:
    """Return the start of an output's name, and a checksum that tells long names apart."""
    return path.name[:_NAME_LENGTH], f"{zlib.crc32(os.fsencode(path.name)):08x}"


@contextlib.contextmanager
def _try_lock(path: Path) -> Iterator[Literal["acquired", "taken", "unsupported"]]:
    """Hold the lock on this file during the block, if it is free and the disk has locks."""
    import filelock

    with contextlib.ExitStack() as stack:
        state: Literal["acquired", "taken", "unsupported"] = "acquired"
        try:
            stack.enter_context(filelock.FileLock(path, timeout=0))
        except filelock.Timeout:
            state = "taken"
        except (OSError, NotImplementedError):
            state = "unsupported"
        yield state


@contextlib.contextmanager
def claim_hidden_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, which `recover` leaves alone during the block."""
    name, checksum = _hidden_label(path)
    for attempts_left in reversed(range(_LOCK_ATTEMPTS)):
        lock = path.with_name(f".{name}.{checksum}.{os.getpid()}.{uuid.uuid4().hex[:6]}.lock")
        try:
            with _try_lock(lock) as state:
                # Another process may have run `recover` between the creation of the file and its locking.
                if state == "unsupported" or (state == "acquired" and lock.exists()) or not attempts_left:
                    yield lock.with_suffix(".partial")
                    return
        finally:
            remove(lock)


def _is_old(paths: Iterable[Path]) -> bool:
    return all(time.time() - path.stat().st_ctime > _ABANDONED_SECONDS for path in paths if path.exists())


def _clear_if_abandoned(stem: Path, output: Path) -> None:
    partial, earlier, lock = (Path(f"{stem}.{suffix}") for suffix in ("partial", "earlier", "lock"))
    with _try_lock(lock) as state:
        if state == "acquired" or (state == "unsupported" and _is_old([partial, earlier, lock])):
            if earlier.exists() and not output.exists():
                earlier.rename(output)
            for leftover in (partial, earlier, lock):
                remove(leftover)


def recover(paths: Iterable[Path]) -> None:
    """Remove what killed writers of these outputs left behind, and put back a store that one was replacing."""
    folders: dict[Path, dict[tuple[str, str], Path]] = {}
    for path in paths:
        folders.setdefault(path.parent, {})[_hidden_label(path)] = path
    for folder, outputs in folders.items():
        # Release 0.1.0 mixed the host's name into the checksum. A name that was not cut needs no checksum.
        by_whole_name = {path.name: path for path in outputs.values() if len(path.name) < _NAME_LENGTH}
        with contextlib.suppress(OSError):
            for match in filter(None, map(_HIDDEN.fullmatch, os.listdir(folder))):
                if output := outputs.get((match["name"], match["checksum"]), by_whole_name.get(match["name"])):
                    _clear_if_abandoned(folder / match["stem"], output)
