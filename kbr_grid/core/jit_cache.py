"""Guard numba's disk cache of compiled loops. The cache only saves time, so it must never stop the work.

numba loads machine code without checking it, and a damaged entry then crashes every later run. So each entry is stored
with a checksum and with its own key, and an entry that fails either check is compiled again.

The guard wraps a private object of numba. If a version of numba lacks that object, its plain cache is used.
"""

from __future__ import annotations

import contextlib
import pickle
import zlib
from typing import Any

_ENTRY_FORMAT = "kbr-grid entry 1"


class _CheckedEntries:
    """A stand-in for numba's `IndexDataCacheFile` that checks what it loads and survives a full disk."""

    def __init__(self, files: Any) -> None:
        from numba.core.serialize import dumps

        self._dumps = dumps
        self._load = files.load
        self._save = files.save
        self._source_stamp = files._source_stamp
        self.flush = files.flush

    def load(self, key: object) -> object:
        """Return the entry for this key, or None if the loop must be compiled."""
        try:
            entry = self._load(key)
            # The entries of earlier releases have no checksum.
            if entry is None or len(entry) != 3:
                return entry
            entry_format, checksum, payload = entry
            if (entry_format, checksum) != (_ENTRY_FORMAT, zlib.crc32(payload)):
                return None
            # numba writes its index before the code, so the index may point at the code of another key or source.
            stored_key, source_stamp, code = pickle.loads(payload)
            return code if (stored_key, source_stamp) == (key, self._source_stamp) else None
        except Exception:  # A damaged pickle can raise any error.
            self._empty_index()
            return None

    def save(self, key: object, code: object) -> None:
        """Store an entry if the disk allows it."""
        payload = self._dumps((key, self._source_stamp, code))
        try:
            self._save(key, (_ENTRY_FORMAT, zlib.crc32(payload), payload))
        except Exception:  # Saving reads the index first, which may be damaged.
            self._empty_index()

    def _empty_index(self) -> None:
        with contextlib.suppress(OSError):
            self.flush()


def enable_cache(compiled: Any) -> None:
    """Keep a compiled function's machine code on disk, if any cache folder is writable."""
    with contextlib.suppress(RuntimeError, OSError):
        compiled.enable_caching()
    with contextlib.suppress(AttributeError, ImportError):
        compiled._cache._cache_file = _CheckedEntries(compiled._cache._cache_file)
