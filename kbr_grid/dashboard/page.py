"""The page: the panes in their places, and the way that results get from the workers to the browser."""

from __future__ import annotations

import asyncio
import contextlib
from functools import partial
from typing import Any

import panel as pn
from bokeh.document import Document
from panel.io.state import set_curdoc

from kbr_grid.dashboard import look
from kbr_grid.dashboard.controls import Sidebar, TakeAway, ThetaBar
from kbr_grid.dashboard.kernel import Kernel
from kbr_grid.dashboard.landscape import Landscape
from kbr_grid.dashboard.look import Text, markup, styled
from kbr_grid.dashboard.maps import Maps
from kbr_grid.dashboard.sources import Data
from kbr_grid.dashboard.state import State
from kbr_grid.dashboard.sweeps import Sweeps
from kbr_grid.dashboard.tables import AutoReport, Scores

TITLE = "kbr-grid"
_BRAND = '<div class="brand"><b>kbr-grid</b>Rebuild a sparse, noisy or cloudy field. Drag θ and watch.</div>'


class Page(pn.viewable.Viewer):
    """One visitor's dashboard. `state` holds all that it knows."""

    def __init__(self, data: Data = None) -> None:
        super().__init__()
        document = pn.state.curdoc
        served = bool(document and document.session_context)
        self._data = data
        self.state = state = State(data)
        self.maps, self.landscape, self.sweeps = Maps(state), Landscape(state), Sweeps(state)
        self.theta, self.sidebar, self.take_away = ThetaBar(state), Sidebar(state, served), TakeAway(state)
        self.scores, self.kernel, self.auto = Scores(state), Kernel(state), AutoReport(state)
        self.status = Text(width=380, height=18, sizing_mode=None, css_classes=["progress"])
        self.message, self.notices = Text(), Text(visible=False)
        dismiss = styled(pn.widgets.Button, label="Dismiss")
        dismiss.on_click(lambda _: setattr(state, "message", ""))
        self._alert = look.row(self.message, dismiss, visible=False)
        self._layout = self._arranged({"sizing_mode": "stretch_both"} if served else {"height": 740})
        state.param.watch(self._report, ["busy", "message", "case"])
        self._report()
        if document and served:
            self._attach_to_session(document)
        else:
            self._attach_to_notebook()

    def __panel__(self) -> pn.Column:
        return self._layout

    def show(
        self, title: str | None = TITLE, port: int = 0, address: str | None = None, *_: Any, **options: Any
    ) -> Any:
        """Open the dashboard in a browser. Each visitor gets a page of their own, which is tied to their session."""
        options["show"] = options.pop("open", True)
        return pn.serve(lambda: Page(self._data), title=title, port=port, address=address or "localhost", **options)

    def _arranged(self, size: dict[str, Any]) -> pn.Column:
        fill: dict[str, Any] = {"sizing_mode": "stretch_both"}
        self.tabs = styled(pn.Tabs, ("Maps", self.maps), ("Sweeps", self.sweeps), **fill)
        self.tabs.param.watch(lambda event: setattr(self.state, "wants_sweeps", event.new == 1), "active")
        details = styled(pn.Tabs, ("Kernel", self.kernel), ("What auto chose", self.auto), **fill)
        self.state.param.watch(lambda _: setattr(details, "active", 0), "cell")
        centre = styled(
            pn.Column,
            self._alert,
            self.theta,
            self.notices,
            look.card(self.tabs, **fill),
            css_classes=["stack"],
            **fill,
        )
        right = styled(
            pn.Column,
            self.landscape,
            self.scores,
            look.card(details, height=194),
            css_classes=["stack"],
            styles={"flex": "0 0 max(400px, 27%)", "min-width": "0", "overflow": "hidden auto"},
            **fill,
        )
        panes = styled(pn.Row, self.sidebar, centre, right, css_classes=["stack"], **fill)
        least = {"min_width": 1150, "min_height": 600}
        body = styled(pn.Column, panes, self.take_away, css_classes=["body"], **fill, **least)
        header = look.row(Text(markup(_BRAND)), self.status, css_classes=["header"], height=38)
        return styled(pn.Column, header, body, css_classes=["page"], **{"sizing_mode": "stretch_width", **size})

    def _report(self, *_: object) -> None:
        busy, message = self.state.busy, self.state.message
        self.status.write('<div role="status" class="status {}">{}</div>', busy and "busy", busy or "Ready")
        self.message.write('<p role="alert" class="notice error">{}</p>' if message else "", message)
        self._alert.visible = bool(message)
        notices = self.state.case.notices if self.state.case else []
        self.notices.write('<p class="notice">{}</p>', " ".join(notices))
        self.notices.visible = bool(notices)

    def close(self) -> None:
        """Stop the work, and delete the uploads."""
        self.sidebar.uploader.abandon()
        self.state.close()

    def _attach_to_session(self, document: Document) -> None:
        def deliver() -> None:
            with set_curdoc(document), pn.io.unlocked():  # one message for all changes, and so one frame
                self.state.deliver()

        def wake() -> None:
            with contextlib.suppress(RuntimeError, AttributeError):  # the session has just ended
                document.add_next_tick_callback(deliver)

        def start() -> None:
            self.state.lanes.wake = wake
            wake()

        pn.state.onload(start)
        pn.state.on_session_destroyed(lambda _: self.close())

    def _attach_to_notebook(self) -> None:
        """The first picture is made before it is shown, so that a saved notebook holds it."""
        self.state.settle()
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:  # a plain script, which calls `state.settle()` itself
            return

        def deliver() -> None:
            self.state.deliver()
            pn.io.push_notebook(self._layout)

        self.state.lanes.wake = partial(loop.call_soon_threadsafe, deliver)
