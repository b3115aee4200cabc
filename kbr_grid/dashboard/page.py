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
from kbr_grid.dashboard.data.sources import Data, given_source
from kbr_grid.dashboard.look import Text, control, markup, styled
from kbr_grid.dashboard.messages import repeat_warnings
from kbr_grid.dashboard.panes.download import DownloadPane
from kbr_grid.dashboard.panes.header import Header
from kbr_grid.dashboard.panes.kernel import Kernel
from kbr_grid.dashboard.panes.landscape import Landscape
from kbr_grid.dashboard.panes.maps import Maps
from kbr_grid.dashboard.panes.sidebar import Question, Sidebar
from kbr_grid.dashboard.panes.sweeps import Sweeps
from kbr_grid.dashboard.panes.tables import AutoReport, Scores
from kbr_grid.dashboard.panes.theta import ThetaBar
from kbr_grid.dashboard.panes.timeseries import TimeSeries
from kbr_grid.dashboard.server.saver import Saver
from kbr_grid.dashboard.state.notices import notices
from kbr_grid.dashboard.state.session import SERIES_TASKS, State

TITLE = "kbr-grid"
_KERNEL_TAB, _SERIES_TAB, _AUTO_TAB = range(3)
_HEAD_START_SECONDS = 1.5
"""The most that the server waits for a visitor's first samples. It serves nobody else meanwhile."""
_FILL: dict[str, Any] = {"sizing_mode": "stretch_both"}


class Page(pn.viewable.Viewer):
    """One visitor's dashboard. `state` holds all that it knows. `code` is Python for `data`, if that is in memory."""

    def __init__(self, data: Data = None, code: str = "data") -> None:
        super().__init__()
        document = pn.state.curdoc
        served = bool(document and document.session_context)
        self._given = (data, code)
        self._on_first_word: Any = None
        self.state = state = State(None if data is None else given_source(data, code))
        self.saver = Saver()
        self.maps = Maps(state, self.saver)
        self.landscape = Landscape(state)
        self.sweeps = Sweeps(state)
        self.theta = ThetaBar(state)
        self.sidebar = Sidebar(state, served)
        self.question = Question(state)
        self.take_away = DownloadPane(state, self.saver, served)
        self.scores = Scores(state)
        self.kernel = Kernel(state)
        self.time_series = TimeSeries(state)
        self.auto = AutoReport(state)
        self.header = Header(served, self._heard, self.maps.pressed)
        self.message = Text(sizing_mode=None, styles=look.flexible(200))
        self.notices = Text(visible=False, styles={"flex": "none"})
        dismiss = control(pn.widgets.Button, "Hide this message.", label="Dismiss")
        dismiss.on_click(lambda _: setattr(state, "message", ""))
        self._alert = look.row(self.message, dismiss, visible=False)
        self._layout = self._arranged(served)
        state.param.watch(self._report, ["busy", "message"])
        state.param.watch(self._notify, ["case", "warnings"])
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
        return pn.serve(lambda: Page(*self._given), title=title, port=port, address=address or "localhost", **options)

    def _arranged(self, served: bool) -> pn.Column:
        state = self.state
        self.tabs = styled(pn.Tabs, ("Maps", self.maps), ("Sweeps", self.sweeps), **_FILL)
        self.tabs.tags = look.helping("Main view", "Maps of this slice, or each method's error as frac and noise vary.")
        self.tabs.param.watch(lambda event: setattr(state, "wants_sweeps", event.new == 1), "active")
        tabs = ("Kernel", self.kernel), ("Time series", self.time_series), ("What auto chose", self.auto)
        self.details = styled(pn.Tabs, *tabs, **_FILL)
        about = "The paper's kernel and the time series at the clicked cell, and what auto fitted to this slice."
        self.details.tags = look.helping("Details", about)
        self.details.param.watch(lambda event: setattr(state, "wants_series", event.new == _SERIES_TAB), "active")
        state.param.watch(self._new_cell, "cell")
        state.param.watch(self._new_subject, "subject")

        maps = look.card(self.tabs, **_FILL)
        centre = look.part(pn.Column, self._alert, self.question, self.theta, self.notices, maps, **_FILL)
        centre.css_classes = ["stack", "centre"]
        details = look.card(self.details, height=194)
        right = look.part(pn.Column, self.landscape, self.scores, details, css_classes=["stack", "right"], **_FILL)
        body = look.part(pn.Column, self.sidebar, centre, right, self.take_away, css_classes=["body"], **_FILL)
        body.styles = {"--body-height": "calc(100vh - 38px)" if served else "700px"}
        header = look.part(pn.Row, self.header, css_classes=["header"])
        return look.part(pn.Column, header, body, css_classes=["page", "served" if served else "inline"], **_FILL)

    def _new_cell(self, *_: object) -> None:
        if self.details.active == _AUTO_TAB:
            self.details.active = _KERNEL_TAB

    def _new_subject(self, *_: object) -> None:
        if self.state.along is not None:  # the series is filled anyway
            self.details.active = _SERIES_TAB
        elif not self.state.subject.step_dims:
            self.details.active = _KERNEL_TAB

    def _report(self, *_: object) -> None:
        message = self.state.message
        self.header.busy = self.state.busy
        self.message.write('<p role="alert" class="notice error">{}</p>' if message else "", message)
        self._alert.visible = bool(message)

    def _notify(self, *_: object) -> None:
        case = self.state.case
        words = " ".join([*(notices(case) if case else ()), *self.state.warnings])
        self.notices.param.update(content=markup('<p role="note" class="notice">{}</p>', words), visible=bool(words))

    def _heard(self) -> None:
        if start := self._on_first_word:
            self._on_first_word = None
            start()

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
            self.state.workers.wake = wake
            wake()

        repeat_warnings()
        self.state.begin(_HEAD_START_SECONDS)
        pn.state.onload(start)
        pn.state.on_session_destroyed(lambda _: self.close())

    def _attach_to_notebook(self) -> None:
        """The first picture is made before it is shown, so that a saved notebook holds it. A series follows later."""
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:  # a plain script, which calls `state.settle()` itself after each change
            self.state.settle()
            return
        self.state.settle(but=SERIES_TASKS)

        def deliver() -> None:
            self.state.deliver()
            pn.io.push_notebook(self._layout)

        def start() -> None:
            """Not before the browser has drawn the page, or it would miss the changes."""
            self.state.workers.wake = partial(loop.call_soon_threadsafe, deliver)
            self.state.workers.wake()

        self._on_first_word = start
