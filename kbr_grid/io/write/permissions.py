"""Give an output the permissions of the one that it replaces."""

from __future__ import annotations

import contextlib
import os
import stat
from pathlib import Path

_READ = stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH
_EXECUTE = stat.S_IXUSR | stat.S_IXGRP | stat.S_IXOTH
_ACCESS_LIST = "system.posix_acl_access"


def _mode(earlier: os.stat_result, is_folder: bool) -> int:
    """Adapt the earlier output's mode to a file or a folder. Whoever may read a folder may also enter it."""
    mode = stat.S_IMODE(earlier.st_mode)
    if stat.S_ISDIR(earlier.st_mode) == is_folder:
        return mode
    return mode | (mode & _READ) >> 2 if is_folder else mode & 0o777 & ~_EXECUTE


def shield(hidden: Path, earlier: Path) -> None:
    """Close the new output to those who cannot read the earlier one, before any value is written."""
    with contextlib.suppress(OSError):
        owner_bits = stat.S_IRWXU if hidden.is_dir() else stat.S_IRUSR | stat.S_IWUSR
        hidden.chmod(_mode(earlier.stat(), hidden.is_dir()) | owner_bits)


def keep_permissions(hidden: Path, earlier: Path) -> None:
    """Copy the mode, owner, group and access list, as far as this user and this disk allow."""
    if not earlier.exists():
        return
    status = earlier.stat()
    for path in [*hidden.rglob("*"), hidden] if hidden.is_dir() else [hidden]:
        # The group and the owner are set in two calls, since only root may set the owner.
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
        with contextlib.suppress(OSError):
            path.chmod(_mode(status, path.is_dir()))
    if hasattr(os, "getxattr") and hidden.is_dir() == earlier.is_dir():
        with contextlib.suppress(OSError):
            os.setxattr(hidden, _ACCESS_LIST, os.getxattr(earlier, _ACCESS_LIST))
