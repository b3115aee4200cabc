"""The two ways in: a server, and a notebook."""

from __future__ import annotations

import os
import signal
import socket
import sys
import threading
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr
    from panel.viewable import Viewer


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

    from kbr_grid.dashboard.data.naming import code_for
    from kbr_grid.dashboard.page import Page
    from kbr_grid.plot.backends import prepare_notebook

    prepare_notebook()
    page = Page(data, code_for(data, sys._getframe(1)) if isinstance(data, xr.Dataset | xr.DataArray) else "")
    if page.state.subject is None and page.state.message and not page.state.library.asked:
        page.close()
        raise ValueError(page.state.message)
    return page


def origins(address: str, port: int) -> list[str]:
    """The names under which a browser may reach a server on this address. Pages from elsewhere cannot connect."""
    names = [socket.gethostname(), socket.getfqdn()] if address in ("", "0.0.0.0", "::") else [address]
    return [f"{name}:{port}" for name in dict.fromkeys(["localhost", "127.0.0.1", *names]) if ":" not in name]


def serve(
    path: str | os.PathLike[str] | None = None, port: int = 5006, address: str = "localhost", show: bool = True
) -> None:
    """Serve the dashboard until the process is interrupted. A file that cannot be shown is an error at once."""
    import panel as pn

    from kbr_grid.dashboard.data.sources import given_source
    from kbr_grid.dashboard.messages import questions_in
    from kbr_grid.dashboard.page import TITLE, Page
    from kbr_grid.dashboard.server.warming import warm_up_all
    from kbr_grid.dashboard.state.library import subject_of

    if path is not None:
        try:
            subject_of(given_source(path)).opened.ds.close()
        except ValueError as error:
            if not questions_in(error):  # the page asks those
                raise
    warm_up_all()
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # an orderly exit deletes the uploads
    pn.serve(
        lambda: Page(path),
        port=port,
        address=address,
        websocket_origin=origins(address, port) if port else None,
        show=show,
        title=TITLE,
        unused_session_lifetime_milliseconds=10_000,
        check_unused_sessions_milliseconds=2_000,
    )
