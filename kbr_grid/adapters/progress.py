"""The progress bar for work in memory."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

from kbr_grid.core import compilation

Progress = Callable[[int, int], None]

QUIET_SECONDS = 2.0
"""Work that ends sooner shows no bar."""
_STEPS = 1000
_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


def _is_interactive() -> bool:
    """Tell whether this is the main thread of a program on a terminal or in a notebook."""
    if threading.current_thread() is not threading.main_thread() or sys.stderr is None:
        return False
    return sys.stderr.isatty() or compilation.in_notebook()


@contextlib.contextmanager
def progress_bar(label: str, wanted: bool | None) -> Iterator[Progress | None]:
    """Yield a function of (done, total) that moves a bar from any thread, or None if no bar is wanted."""
    if not (_is_interactive() if wanted is None else wanted):
        yield None
        return
    # The plain-text bar also works in a notebook, and needs no ipywidgets.
    from tqdm import tqdm

    lock = threading.Lock()
    shown = "".join(char if char.isprintable() else " " for char in label)
    # On stderr, a notebook would keep a red block where the bar was.
    stream = sys.stdout if compilation.in_notebook() else sys.stderr
    bar = tqdm(desc=shown, total=_STEPS, file=stream, bar_format=_FORMAT, delay=QUIET_SECONDS, leave=False, miniters=0)
    # The bar stands still while kernels compile, so whoever sees it is told why, even in a log.
    with bar, compilation.listening(compilation.print_once):

        def advance(done: int, total: int) -> None:
            with lock:
                bar.update(_STEPS * done // max(total, 1) - bar.n)

        yield advance
