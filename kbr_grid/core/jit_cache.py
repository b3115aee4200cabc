"""Guard numba's disk cache of compiled loops. The cache only saves time, so it must never stop the work.

numba loads machine code without checking it, and a damaged entry then crashes every later run. So each entry is stored
with a checksum and with its own key, and an entry that fails either check is compiled again.

numba also ignores a cache that it cannot write to, which is how a container image or a shared installation holds the
result of `kbr-grid compile`. Such a cache is read here whenever the writable one lacks an entry.

The guard wraps a private object of numba. If a version of numba lacks that object, its plain cache is used.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import zlib
from functools import cache
from typing import Any

from kbr_grid._version import __version__

_ENTRY_FORMAT = "kbr-grid entry 1"


class _CheckedEntries:
    """A stand-in for numba's `IndexDataCacheFile` that checks what it loads and survives a full disk."""

    def __init__(self, files: Any) -> None:
        from numba.core.serialize import dumps

        self._dumps = dumps
        self._load = files.load
        self._save = files.save
        # numba stamps only the loop's own file. Another release may differ in the helpers that are compiled into it.
        self._source_stamp = files._source_stamp, __version__
        self.flush = files.flush
        self.installed: _CheckedEntries | None = None
        """The entries of a read-only cache of the same loop."""

    def load(self, key: object) -> object:
        """Return the entry for this key, or None if the loop must be compiled."""
        entry = self._load_checked(key)
        return self.installed.load(key) if entry is None and self.installed else entry

    def _load_checked(self, key: object) -> object:
        try:
            entry = self._load(key)
            if entry is None or len(entry) != 3:  # The entries of earlier releases have no checksum.
                return None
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


@cache
def _read_only_cache_class() -> Any:
    """Return a class like numba's cache, which uses numba's first choice of folder even if that is not writable."""
    from numba.core import caching, config

    first_choice: Any = caching.UserProvidedCacheLocator if config.CACHE_DIR else caching.InTreeCacheLocator  # type: ignore[attr-defined]

    class Locator(first_choice):
        def ensure_cache_path(self) -> None:
            pass

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)  # type: ignore[assignment]

    class ReadOnlyCache(caching.FunctionCache):
        _impl_class = Implementation

    return ReadOnlyCache


def enable_cache(compiled: Any) -> None:
    """Keep a compiled function's machine code on disk if any folder is writable, and use code that is installed."""
    with contextlib.suppress(RuntimeError, OSError):
        compiled.enable_caching()
    with contextlib.suppress(AttributeError, ImportError):
        compiled._cache._cache_file = _CheckedEntries(compiled._cache._cache_file)
    with contextlib.suppress(AttributeError, ImportError, RuntimeError, OSError):
        installed = _read_only_cache_class()(compiled.py_func)
        if installed.cache_path != compiled._cache.cache_path and os.path.isdir(installed.cache_path):
            installed._cache_file = _CheckedEntries(installed._cache_file)
            if compiled._cache.cache_path is None:
                compiled._cache = installed
            else:
                compiled._cache._cache_file.installed = installed._cache_file
