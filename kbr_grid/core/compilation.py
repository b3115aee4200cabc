"""Tell the user that kernels are being compiled, which would otherwise look like a hang."""

from __future__ import annotations

import contextlib
import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

NOTICE = (
    "kbr-grid is compiling its numerical kernels. This takes some seconds, and happens only once for each kind of job."
)
UNCACHED_NOTICE = (
    "kbr-grid is compiling its numerical kernels. No cache folder is writable, so every run must do this. "
    "Set NUMBA_CACHE_DIR to a writable folder, and it happens only once."
)

_listeners: list[Callable[[str], None]] = []
_printed = threading.Event()


def in_notebook() -> bool:
    """Return whether this process is the kernel of a notebook."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Call `listener` with the notice whenever a kernel starts to compile, in the thread that compiles it.

    While anything listens, the notice is printed only if a listener prints it.
    """
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def print_once(notice: str, stream: Any = None) -> None:
    """Print the notice, unless this process has already done so."""
    if _printed.is_set():
        return
    _printed.set()
    from tqdm import tqdm

    stream = stream or (sys.stdout if in_notebook() else sys.stderr)  # A notebook shows stderr as an error, in red.
    tqdm.write(notice, file=stream)  # Unlike print, this keeps clear of a progress bar.
    stream.flush()


def announce(cached: bool) -> None:
    """Pass the notice to the listeners, or print it once in each process that has a terminal or a notebook."""
    notice = NOTICE if cached else UNCACHED_NOTICE
    if listeners := list(_listeners):
        for listener in listeners:
            listener(notice)
    elif _is_watched():
        print_once(notice)


def _is_watched() -> bool:
    """Return whether someone reads this process's output. The workers of a local cluster share one terminal."""
    is_worker = multiprocessing.parent_process() is not None
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty() and not is_worker)
