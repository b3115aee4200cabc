"""The page: the panes in their places, its address, and the delivery of results to the browser."""

from __future__ import annotations

import asyncio
import contextlib
import re
import secrets
from functools import cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import jinja2
import panel as pn
from bokeh.document import Document
from panel.io.resources import BASE_TEMPLATE
from panel.io.state import set_curdoc

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.data.sources import Data, given_source
from kbr_grid.dashboard.messages import repeat_warnings
from kbr_grid.dashboard.panes.alerts import Alerts
from kbr_grid.dashboard.panes.download import DownloadPane
from kbr_grid.dashboard.panes.header import Header
from kbr_grid.dashboard.panes.kernel import Kernel
from kbr_grid.dashboard.panes.landscape import Landscape
from kbr_grid.dashboard.panes.maps import Maps
from kbr_grid.dashboard.panes.question import Question
from kbr_grid.dashboard.panes.sidebar import Sidebar
from kbr_grid.dashboard.panes.steppers import StepBar
from kbr_grid.dashboard.panes.sweeps import Sweeps
from kbr_grid.dashboard.panes.tables import AutoReport, Scores
from kbr_grid.dashboard.panes.theta import ThetaBar
from kbr_grid.dashboard.panes.timeseries import TimeSeries
from kbr_grid.dashboard.server.saver import Saver
from kbr_grid.dashboard.state import address
from kbr_grid.dashboard.state.controls import COMPARISON, RESULT, SETTINGS
from kbr_grid.dashboard.state.results import STEPS
from kbr_grid.dashboard.state.session import SERIES_TASKS, State
from kbr_grid.dashboard.state.trace import trace_comparison, trace_result
from kbr_grid.dashboard.widgets import Text, control, markup, styled

TITLE = "kbr-grid"
_COOKIE = "kbr_grid_visitor"
_KERNEL_TAB, _SERIES_TAB, _AUTO_TAB = range(3)
_CHART_HEIGHT, _CAPTION_HEIGHT, _HINT_HEIGHT = 176, 52, 36
_BUILD_DELAY_MS = 30
"""The wait before a served page is built, in which the server sends the banner."""
_FILL: dict[str, Any] = {"sizing_mode": "stretch_both"}


@cache
def _load_template() -> jinja2.Template:
    return BASE_TEMPLATE.environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))


def _read_request() -> tuple[dict[str, str], str]:
    """Return the query of the visitor's address, and the random name by which their browser is known."""
    query = {key: values[-1].decode(errors="replace") for key, values in pn.state.session_args.items()}
    visitor = pn.state.cookies.get(_COOKIE, "")
    return query, visitor if re.fullmatch(r"[0-9a-f]{32}", visitor) else secrets.token_hex(16)


class Page(pn.viewable.Viewer):
    """One visitor's dashboard, whose settings and results are in `state`. `code` is Python for `data` in memory."""

    def __init__(
        self, data: Data = None, code: str = "data", query: dict[str, str] | None = None, visitor: str = ""
    ) -> None:
        super().__init__()
        document = pn.state.curdoc
        served = bool(document and document.session_context)
        if served:
            query, visitor = _read_request()
        self._given = (data, code)
        self._on_first_message: Any = None
        self.state = state = State(None if data is None else given_source(data, code), query, visitor)
        self.saver = Saver()
        self.maps = Maps(state, self.saver)
        self.landscape = Landscape(state)
        self.sweeps = Sweeps(state)
        self.theta = ThetaBar(state)
        self.steps = StepBar(state)
        self.sidebar = Sidebar(state, served)
        self.alerts = Alerts(state)
        self.question = Question(state)
        self.downloads = DownloadPane(state, self.saver, served)
        self.scores = Scores(state)
        self.kernel = Kernel(state)
        self.time_series = TimeSeries(state, trace_comparison, "time series", ticks=3)
        self.chart = TimeSeries(state, trace_result, "chart", ticks=6)
        self.auto = AutoReport(state)
        self.header = Header(served, self._message_received, self.maps.pressed)
        self.header.cookie = f"{_COOKIE}={visitor}" if served else ""
        self._layout = self._arrange(served)
        self._pane_settings = {
            self.maps: {name: self.maps.param[name].default for name in ("view", "enlarged")},
            self.maps.colour_controls: dict.fromkeys(("cmap", "clim_low", "clim_high")),
        }
        self._watch()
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
        return pn.serve(
            lambda: load_page(*self._given), title=title, port=port, address=address or "localhost", **options
        )

    def close(self) -> None:
        """Stop the work, and release the uploads."""
        self.sidebar.uploader.abandon()
        self.downloads.uploader.abandon()
        self.state.close()

    def _arrange(self, served: bool) -> pn.Column:
        """Put the panes in their places. `styles/page.css` sets their sizes."""
        self.tabs = styled(pn.Tabs, ("Maps", self.maps), ("Sweeps", self.sweeps), **_FILL)
        about = "Maps of this slice, or each method's error as frac and noise vary."
        self.tabs.tags = widgets.help_tags("Main view", about)
        tabs = ("Kernel", self.kernel), ("Time series", self.time_series), ("What auto chose", self.auto)
        self.details = styled(pn.Tabs, *tabs, **_FILL)
        about = "The paper's kernel and the time series at the clicked cell, and what auto fitted to this slice."
        self.details.tags = widgets.help_tags("Details", about)

        self._chart_card = widgets.card(self.chart, css_classes=["card", "chart"], **_FILL)
        above = self.alerts.errors, self.question, self.theta, self.steps, self.alerts.notices
        parts = *above, widgets.card(self.tabs, **_FILL), self._chart_card
        centre = widgets.part(pn.Column, *parts, css_classes=["stack", "centre"], **_FILL)
        column = self.landscape, self.scores, widgets.card(self.details, height=194)
        self._right = widgets.part(pn.Column, *column, css_classes=["stack", "right"], **_FILL)
        self._body = widgets.part(pn.Column, self.sidebar, centre, self._right, self.downloads, **_FILL)
        self._body.styles = {"--body-height": "calc(100vh - 38px)" if served else "700px"}

        about = "Your data before and after, with its standard error; or the methods side by side, with θ and scores."
        modes = control(
            pn.widgets.RadioButtonGroup, about, self.state.param.mode, "Mode", css_classes=["small", "mode"]
        )
        brand = Text(markup('<b class="brand">{}</b>', TITLE), sizing_mode=None)
        header = widgets.part(pn.Row, brand, modes, self.header, css_classes=["header"])
        css_classes = ["page", "served" if served else "inline"]
        return widgets.part(pn.Column, header, self._body, css_classes=css_classes, **_FILL)

    def _watch(self) -> None:
        """Connect the page's own parts and its address to the state."""
        state = self.state
        self.tabs.param.watch(lambda event: setattr(state, "wants_sweeps", event.new == 1), "active")
        self.details.param.watch(lambda event: setattr(state, "wants_series", event.new == _SERIES_TAB), "active")
        state.param.watch(self._new_cell, "point")
        state.param.watch(self._new_quantity, "opened")
        state.param.watch(self._show_mode, "mode")
        state.param.watch(self._show_status, "busy")
        state.param.watch(self._draw_time_series, ["series", "cell", "comparison", "wants_series"])
        state.param.watch(self._draw_chart, ["point", "box", "member", "position"])
        state.results.param.watch(self._draw_chart, ["runs", "area_mean"])
        state.param.watch(self._write_address, [*SETTINGS, "estimates"])
        for owner, defaults in self._pane_settings.items():
            owner.param.watch(self._write_address, list(defaults))
        for uploader in (self.sidebar.uploader, self.downloads.uploader):
            uploader.param.watch(self._write_address, "receiving")
        self._show_mode()
        self._show_status()
        self._write_address()

    def _new_cell(self, *_: object) -> None:
        if self.details.active == _AUTO_TAB:
            self.details.active = _KERNEL_TAB

    def _new_quantity(self, *_: object) -> None:
        """Choose the tab that suits a new variable, and restore the panes' settings from the address."""
        state = self.state
        if state.along is not None:  # The series is filled anyway, so showing it costs nothing.
            self.details.active = _SERIES_TAB
        elif not state.quantity.step_dims:
            self.details.active = _KERNEL_TAB
        for owner, defaults in self._pane_settings.items():
            for name in defaults:  # The order matters: the view decides which maps can be enlarged.
                state.report_unused(address.read_settings(owner, {name: None}, state.restoring))
        self._show_mode()
        self._write_address()

    def _show_mode(self, *_: object) -> None:
        compares = self.state.mode == COMPARISON
        self._right.visible = self.theta.layout.visible = compares
        self.tabs.param.update(css_classes=[] if compares else ["headless"], active=self.tabs.active if compares else 0)
        self._draw_chart()

    def _show_status(self, *_: object) -> None:
        self.header.busy = self.state.busy

    def _draw_time_series(self, *_: object) -> None:
        if self.state.wants_series:
            self.time_series.draw()

    def _draw_chart(self, *_: object) -> None:
        state = self.state
        has_steps = bool(state.quantity and state.quantity.step_dims)
        self._chart_card.visible = state.mode == RESULT and (has_steps or bool(state.box))
        has_chart = has_steps and bool(state.point or state.box)
        self._body.css_classes = ["body", state.mode, *(["charted"] * has_chart)]
        if self._chart_card.visible:
            self.chart.draw()
            height = _CHART_HEIGHT if has_chart else _CAPTION_HEIGHT if state.box else _HINT_HEIGHT
            self._chart_card.styles = {"--chart-height": f"{height}px"}

    def _write_address(self, *_: object) -> None:
        query = self.state.query
        if self.state.quantity:
            for owner, defaults in self._pane_settings.items():
                query = query | dict(address.write_settings(owner, defaults))
        if name := self.sidebar.uploader.receiving or self.downloads.uploader.receiving:
            query = query | {"uploading": name}
        self.header.query = urlencode({address.VERSION_KEY: address.VERSION, **query}, safe=",") if query else ""

    def _message_received(self) -> None:
        if start := self._on_first_message:
            self._on_first_message = None
            start()

    def _attach_to_session(self, document: Document) -> None:
        """Deliver results on the server's loop. Nothing is waited for here, so that the page is sent at once."""
        is_loaded = False

        def deliver(_: object = None) -> None:
            # Until the browser connects, results go into the document that it will fetch. While it draws that
            # document for the first time, they wait.
            if is_loaded or not document.session_context.session.connection_count:  # type: ignore[union-attr]
                with set_curdoc(document), pn.io.unlocked():  # All changes go in one message, and so in one frame.
                    self.state.deliver()

        def wake() -> None:
            with contextlib.suppress(RuntimeError, AttributeError):  # The session has just ended.
                document.add_next_tick_callback(partial(self.state.guard(deliver), None))

        def loaded() -> None:
            nonlocal is_loaded
            is_loaded = True
            wake()

        repeat_warnings()
        pn.config.exception_handler = self.state.report_failure  # Panel keeps this setting for each session.
        self.state.workers.wake = wake
        wake()
        pn.state.onload(loaded)
        pn.state.on_session_destroyed(lambda _: self.close())

    def _attach_to_notebook(self) -> None:
        """Make the first maps before the page is shown, so that a saved notebook holds them. A series follows later."""
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:  # This is a plain script, which calls `state.settle()` itself after each change.
            self.state.settle()
            return
        self.state.settle(but=(*SERIES_TASKS, STEPS))

        def deliver() -> None:
            self.state.guard(lambda _: self.state.deliver())(None)
            pn.io.push_notebook(self._layout)

        def start() -> None:
            self.state.workers.wake = partial(loop.call_soon_threadsafe, deliver)
            self.state.workers.wake()

        self._on_first_message = start  # The browser would miss changes that are sent before it has drawn the page.


def load_page(data: Data = None, code: str = "data") -> pn.Column:
    """Answer a visitor's request with a banner at once, and build their page while the browser loads its scripts."""
    root, document = widgets.part(pn.Column, css_classes=["root"], **_FILL), pn.state.curdoc
    assert document is not None

    def build() -> None:
        with set_curdoc(document):
            root.objects = [Page(data, code)]

    document.template = _load_template()
    document.add_timeout_callback(build, _BUILD_DELAY_MS)
    return root
