"""The way out: which result, its line of Python, and its download with progress."""

from __future__ import annotations

import math
import re
from functools import partial
from typing import Any

import panel as pn
import param
from panel.widgets import Button, FloatInput, Select

from kbr_grid.dashboard import look
from kbr_grid.dashboard.data.subject import Subject
from kbr_grid.dashboard.look import Text, control, markup, styled
from kbr_grid.dashboard.server.saver import Saver
from kbr_grid.dashboard.server.workers import Task
from kbr_grid.dashboard.state.export import Request
from kbr_grid.dashboard.state.session import State, number_or_none

_REAL = {"auto (kriging), all samples": "auto", "paper at this θ, all samples": "paper"}
_EXPERIMENTS = {"Experiment: auto (kriging)": "experiment auto", "Experiment: paper at this θ": "experiment paper"}
# Off localhost and without HTTPS, a page has no navigator.clipboard.
_COPY = """const text = new DOMParser().parseFromString(code.data.content, "text/html").body.textContent
if (navigator.clipboard) {
  navigator.clipboard.writeText(text)
} else {
  const area = document.body.appendChild(document.createElement("textarea"))
  area.value = text
  area.select()
  document.execCommand("copy")
  area.remove()
}
button.label = "Copied"
setTimeout(() => { button.label = "Copy Python" }, 1500)"""


class DownloadPane(pn.viewable.Viewer):
    """For a visitor's own data the result starts as the best real one: all samples and all slices, by `auto`."""

    result: Any = param.Selector(default="auto", objects=_REAL, check_on_set=False, label="Result")
    all_slices: Any = param.Selector(default=True, objects={"All": True, "This one": False}, label="Slices")
    resolution: Any = param.Number(None, label="resolution")
    scheme: Any = param.Selector(
        default=None, objects={"default": None, "conservative": "conservative"}, label="scheme"
    )

    def __init__(self, state: State, saver: Saver, served: bool) -> None:
        super().__init__()
        self.state = state
        self._saver = saver
        self._subject: Subject | None = None
        self._request: Request | None = None
        self._task: Task | None = None
        self.code = Text(height=44, sizing_mode=None, styles=look.flexible(150))
        self.progress = Text(height=44, sizing_mode=None, styles=look.flexible(150), visible=False)
        about = "What to download. auto also gives its standard error. An experiment hides samples or adds noise first."
        result = control(Select, about, self.param.result, width=206)
        self._slices = control(
            Select, "Every slice of the variable, or the one on show.", self.param.all_slices, width=86
        )
        about = "Regrid to this spacing, in degrees or the grid's own units. Leave it empty to keep the grid."
        self._resolution = control(FloatInput, about, self.param.resolution, width=92, step=0.05)
        about = "How to regrid. The default interpolates or averages; conservative keeps totals, as of rain."
        self._scheme = control(Select, about, self.param.scheme, width=112)
        self.copy = control(
            Button, "Copy the line of Python that gives the same numbers.", label="Copy Python", width=100
        )
        self.copy.js_on_click(args={"code": self.code, "button": self.copy}, code=_COPY)
        self.cancel = control(Button, "Stop making this file.", label="Cancel", width=100, visible=False)
        self.cancel.on_click(lambda _: state.cancel("download"))
        self.download = control(Button, "Make the result, and save it as a NetCDF file.", label="Download NetCDF")
        self.download.on_click(self._start)
        buttons = styled(pn.Row, self.copy, self.cancel, self.download, saver, css_classes=["tight"])
        row = look.row(result, self._slices, self._resolution, self._scheme, self.code, self.progress, buttons)
        self._layout = look.part(pn.Column, row, css_classes=["card", "away", *(["served-away"] if served else [])])
        state.param.watch(self._offer, ["subject", "case"])
        state.param.watch(self._draw, "estimates")
        state.param.watch(self._show_progress, "delivered")
        self.param.watch(self._draw, ["result", "all_slices", "resolution", "scheme"])
        self._draw()

    def __panel__(self) -> pn.Column:
        return self._layout

    @property
    def request(self) -> Request | None:
        """It needs no case: a series can be filled though the slice on show is empty."""
        state = self.state
        if state.subject is None or ("paper" in self.result and state.case is None):
            return None
        paper = (state.theta, state.order) if "paper" in self.result else None
        resolution = number_or_none(self.resolution)
        all_slices = self.all_slices or not state.subject.step_dims
        request = Request(state.subject, state.choices, paper, all_slices, resolution, self.scheme)
        return request if self.result in _EXPERIMENTS.values() else request.without_experiment()

    def _offer(self, *_: object) -> None:
        subject = self.state.subject
        if subject is None:
            return
        is_experiment = self.state.choices.is_experiment
        offered = _REAL | (_EXPERIMENTS if is_experiment else {})
        chosen = {"result": self.result if self.result in offered.values() else self.result.split()[-1]}
        if self._subject is None or self._subject.opened is not subject.opened:
            teaches = subject.source.is_example and is_experiment
            chosen = {"result": "experiment paper" if teaches else "auto", "resolution": None, "all_slices": True}
        self._subject = subject
        if list(offered.values()) != list(self.param.result.objects):
            self.param.result.objects = offered
        self.param.update(**chosen)
        stations = subject.opened.stations
        self._resolution.placeholder = f"{stations.resolution:g}" if stations else "as it is"
        self._slices.visible = bool(subject.step_dims)
        self._draw()

    def _draw(self, *_: object) -> None:
        request = self.request
        self.download.disabled = request is None or self._task is not None
        calls = re.split(r"(?<=\))(?=\.)", request.python() if request else "")
        self.code.write("<code>{}</code>", [markup("{}<wbr>", call) for call in calls])
        self._scheme.visible = bool(request and request.resolution and not request.subject.opened.stations)
        is_experiment = bool(request and request.choices.is_experiment)
        slices = math.prod(request.subject.sizes.values()) if request and request.all_slices else 1
        what = "experiment" if is_experiment else "NetCDF" if slices == 1 else f"all {slices:,} slices"
        self.download.param.update(label=f"Download {what}", css_classes=["main", *(["experiment"] * is_experiment)])

    def _start(self, *_: object) -> None:
        if (request := self.request) and self._task is None:
            self.state.message = ""
            done = partial(self._saver.send, request.file_name)
            self._request = request
            self._task = Task("download", request.netcdf, done, "Making the file", reports=True)
            self.state.submit("download", self._task)
            self._show_progress()

    def _show_progress(self, *_: object) -> None:
        if self._task is None or self._request is None:
            return
        share = self._task.share or 0.0
        if is_running := self._task in self.state.workers.tasks:
            self.progress.write(
                '<div class="clipped">Making {}: {}</div><progress aria-label="Download" value="{}"></progress>',
                self._request.file_name,
                f"{share:.0%}",
                f"{share:.2f}",
            )
        else:
            self._task = self._request = None
        self.progress.visible = self.cancel.visible = is_running
        self.code.visible = self.copy.visible = not is_running
        self._draw()
