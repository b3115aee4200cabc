"""Internal: the command `kbr-grid`."""

from __future__ import annotations

import signal
import threading
from collections.abc import Sequence

from kbr_grid.cli import messages
from kbr_grid.cli.inputs import side_inputs
from kbr_grid.cli.parser import parse
from kbr_grid.io.changes import Stamp


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code: 0, 1 after a failure, or 130 after Ctrl-C."""
    options = parse(argv)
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
