"""Start the dashboard, as a server or in a notebook."""

from __future__ import annotations

import gc
import logging
import os
import signal
import socket
import sys
import threading
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr
    from panel.viewable import Viewer

SWITCH_SECONDS = 0.001
"""How long a thread may wait for the interpreter lock. Each frame of a drag takes that lock dozens of times, so with
Python's default of 5 ms any background work halves the frame rate."""
UNUSED_SESSION_SECONDS = 25
"""How long a session and its upload are kept with no browser connected. A reload must connect within this time."""


def explore(data: xr.Dataset | xr.DataArray | str | os.PathLike[str] | None = None) -> Viewer:
    """The dashboard, to show in a notebook.

    Parameters
    ----------
    data : Dataset, DataArray or path, optional
        The field, or the table of stations, to open with. By default, the convection example.

    Returns
    -------
    panel.viewable.Viewer
        Shown when it is a cell's last line, or inside a Panel layout. Its controls need a running kernel.
        In a script, its ``show()`` opens it in a browser.

    Examples
    --------
    >>> import kbr_grid, panel
    >>> page = kbr_grid.explore(kbr_grid.examples.convection().thin(4))
    >>> isinstance(page, panel.viewable.Viewer)
    True
    """
    import xarray as xr

    from kbr_grid.dashboard.data.caller_code import code_for
    from kbr_grid.dashboard.page import Page
    from kbr_grid.plot.backends import prepare_notebook

    prepare_notebook()
    page = Page(data, code_for(data, sys._getframe(1)) if isinstance(data, xr.Dataset | xr.DataArray) else "")
    if page.state.quantity is None and page.state.message and not page.state.catalog.asked:
        page.close()
        raise ValueError(page.state.message)
    return page


def origins(address: str, port: int) -> list[str]:
    """List the origins from which a browser may connect to a server on this address."""
    names = [socket.gethostname(), socket.getfqdn()] if address in ("", "0.0.0.0", "::") else [address]
    return [f"{name}:{port}" for name in dict.fromkeys(["localhost", "127.0.0.1", *names]) if ":" not in name]


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Reject the traceback of a message that was under way when its browser left, which is no fault."""
    from tornado.websocket import WebSocketClosedError

    return not (record.exc_info and isinstance(record.exc_info[1], WebSocketClosedError))


def prepare_server() -> None:
    """Do the slow work of a first visit before the server starts to listen."""
    import kbr_grid.dashboard.page  # noqa: F401
    from kbr_grid.dashboard.server.warm_up import warm_up_all

    sys.setswitchinterval(SWITCH_SECONDS)
    logging.getLogger("asyncio").addFilter(_is_worth_logging)
    gc.freeze()  # Otherwise each full garbage collection would walk the imported libraries, and stall a drag.
    warm_up_all()


def serve(
    path: str | os.PathLike[str] | None = None, port: int = 5006, address: str = "localhost", show: bool = True
) -> None:
    """Serve the dashboard until the process is interrupted. A file that cannot be shown is an error at once."""
    import panel as pn

    from kbr_grid.dashboard.data.sources import given_source
    from kbr_grid.dashboard.messages import questions_in
    from kbr_grid.dashboard.page import TITLE, load_page
    from kbr_grid.dashboard.state.catalog import open_quantity

    if path is not None:
        try:
            open_quantity(given_source(path)).opened.ds.close()
        except ValueError as error:
            if not questions_in(error):  # The page asks the visitor for the arguments that such an error names.
                raise
    prepare_server()
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # An orderly exit deletes the uploads.
    pn.serve(
        lambda: load_page(path),
        port=port,
        address=address,
        websocket_origin=origins(address, port) if port else None,
        show=show,
        title=TITLE,
        unused_session_lifetime_milliseconds=1000 * UNUSED_SESSION_SECONDS,
        check_unused_sessions_milliseconds=2_000,
    )
