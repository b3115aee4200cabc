"""Internal: the command `kbr-grid`."""

from __future__ import annotations

import atexit
import gc
import signal
import threading
from collections.abc import Sequence

from kbr_grid.cli import messages
from kbr_grid.cli.inputs import side_inputs
from kbr_grid.cli.parser import parse
from kbr_grid.io.changes import Stamp

# Python looks for cycles after 700 new objects. Importing dask, SciPy and numba makes a million, and no garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _spare_the_collector() -> None:
    """Keep the garbage collector from walking the libraries again and again, and once more as the process ends."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code: 0, 1 after a failure, or 130 after Ctrl-C."""
    options = parse(argv)
    # Without `argv` the process is the command's own, and not that of a program which calls it.
    if argv is None and options.command != "app":
        _spare_the_collector()
    # A queue's polite kill gets the same tidying up as Ctrl-C.
    can_catch = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler) if can_catch else None
    try:
        with messages.one_run():
            from kbr_grid.cli.commands import COMMANDS

            options.stamps = [Stamp.of(path) for path in side_inputs(options)]
            return COMMANDS[options.command](options)
    except KeyboardInterrupt:
        messages.tell("interrupted. Finished outputs are kept; run the same command again for the rest.")
        return 130
    except Exception as error:
        if options.debug:
            raise
        messages.tell(f"error: {messages.explained(error)}")
        return 1
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)
