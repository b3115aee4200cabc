"""This internal package holds the command `kbr-grid`."""

from __future__ import annotations

import atexit
import contextlib
import gc
import signal
import threading
from collections.abc import Iterator, Sequence

from kbr_grid.cli import messages
from kbr_grid.cli.inputs import side_inputs
from kbr_grid.cli.parser import parse
from kbr_grid.io.changes import Stamp

# Python looks for cycles after 700 new objects. Importing dask, SciPy and numba makes a million, and no garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _reduce_garbage_collection() -> None:
    """Keep the garbage collector from walking the libraries again and again, and once more as the process ends."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


@contextlib.contextmanager
def _interrupt_on_signals() -> Iterator[None]:
    """Treat a queue's request to stop, and a terminal that closes, as Ctrl-C, so that hidden files are removed."""
    names = ("SIGTERM", "SIGHUP", "SIGXCPU") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # A signal that is ignored stays so, as nohup asks.
    earlier = {number: handler for number in numbers if (handler := signal.getsignal(number)) != signal.SIG_IGN}

    def interrupt(*_: object) -> None:
        # A shell may send the signal again, which must not cut the tidying up short.
        for number in earlier:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in earlier:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler or signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code: 0, 1 after a failure, or 130 after an interruption."""
    options = parse(argv)
    # Without `argv` the process is the command's own, and not that of a program which calls it.
    if argv is None and options.command != "app":
        _reduce_garbage_collection()
    try:
        with _interrupt_on_signals(), messages.one_run():
            from kbr_grid.cli.commands import COMMANDS

            options.stamps = [Stamp.of(path) for path in side_inputs(options)]
            return COMMANDS[options.command](options)
    except KeyboardInterrupt:
        messages.tell("interrupted. Finished outputs are kept; run the same command again for the rest.")
        return 130
    except Exception as error:
        if options.debug:
            raise
        messages.tell(f"error: {messages.explain_error(error)}")
        return 1
