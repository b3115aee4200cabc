"""The hidden files beside an output, and clearing up those of a writer that was killed.

A writer has `NAME.partial`, which becomes the output, and briefly `NAME.earlier`, the store that it replaces. It holds
a lock on `NAME.lock`, which the system releases however the writer ends. A process id cannot tell that, since
containers share a disk but not their ids.
"""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import socket
import stat
import sys
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

_HIDDEN = re.compile(r"(?P<stem>(?P<prefix>\..*)\.(?P<pid>\d+)\.\w+)\.(partial|earlier|lock)", re.DOTALL)


def remove(path: Path) -> None:
    """Delete a file or a store if it is there, even one that is read-only."""
    with contextlib.suppress(OSError):
        if path.is_symlink() or not path.is_dir():
            path.unlink()
            return
        for folder, _, _ in os.walk(path):
            os.chmod(folder, stat.S_IRWXU)
    shutil.rmtree(path, ignore_errors=True)


def _prefix(path: Path) -> str:
    """Hidden, short enough for any name, and particular to this output and this machine."""
    return f".{path.name[:40]}.{zlib.crc32(os.fsencode(path.name + socket.gethostname())):08x}"


def _lock(descriptor: int) -> bool:
    """Take the lock, or return False if another holds it. An OSError means that this disk has no locks."""
    if sys.platform == "win32":
        raise OSError("no locks")
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[Path]:
    """A hidden name beside `path`, which `recover` leaves alone during this block."""
    while True:
        lock = path.with_name(f"{_prefix(path)}.{os.getpid()}.{uuid.uuid4().hex[:6]}.lock")
        try:
            with lock.open("xb") as file:
                try:
                    is_ours = _lock(file.fileno())
                except OSError:
                    is_ours = True
                # Another's `recover` may have come between the making of the file and its locking.
                if is_ours and lock.exists():
                    yield lock.with_suffix(".partial")
                    return
        finally:
            remove(lock)


@contextlib.contextmanager
def _abandoned(lock: Path, pid: int) -> Iterator[bool]:
    """Whether a writer has died. Without a lock, as on some network disks, its process id must tell."""
    with contextlib.ExitStack() as stack:
        try:
            is_dead = _lock(stack.enter_context(lock.open("r+b")).fileno())
        except PermissionError:
            is_dead = False
        except OSError:
            import psutil

            is_dead = not psutil.pid_exists(pid)
        yield is_dead


def _clear(stem: Path, pid: int, path: Path) -> None:
    partial, earlier, lock = (Path(f"{stem}.{suffix}") for suffix in ("partial", "earlier", "lock"))
    with _abandoned(lock, pid) as is_dead:
        if is_dead:
            if earlier.exists() and not path.exists():
                earlier.rename(path)
            for leftover in (partial, earlier, lock):
                remove(leftover)


def recover(paths: Iterable[Path]) -> None:
    """Clear up after writers of these outputs, on this machine, that were killed."""
    folders: dict[Path, dict[str, Path]] = {}
    for path in paths:
        folders.setdefault(path.parent, {})[_prefix(path)] = path
    for folder, outputs in folders.items():
        with contextlib.suppress(OSError):
            matches = (_HIDDEN.fullmatch(name) for name in os.listdir(folder) if name.startswith("."))
            for match in matches:
                if match and match["prefix"] in outputs:
                    _clear(folder / match["stem"], int(match["pid"]), outputs[match["prefix"]])
