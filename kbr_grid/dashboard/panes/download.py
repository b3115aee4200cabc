"""The output: the grid of the result, its line of Python, and its download with progress."""

from __future__ import annotations

import math
import re
from functools import partial
from typing import Any

import panel as pn
from panel.widgets import Button, Select

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.panes.colour_bar import RANGE_REFUSAL
from kbr_grid.dashboard.panes.number_input import NumberInput
from kbr_grid.dashboard.server.saver import Saver
from kbr_grid.dashboard.server.upload import Uploader
from kbr_grid.dashboard.server.workers import Task
from kbr_grid.dashboard.state.controls import RESULT, SETTINGS
from kbr_grid.dashboard.state.export import Request
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import Text, control, markup, styled

_LISTS = {
    "method": ("The method whose map is downloaded. auto also gives its standard error.", 124),
    "all_slices": ("Download every slice of the variable, or only the one on show.", 86),
    "onto_target": ("Put the result on the grid of the file that you added, or keep the grid.", 140),
    "scheme": (
        "The default interpolates or averages. conservative keeps totals. downscale keeps each cell's mean.",
        112,
    ),
    "detail": ("The variable of the finer grid, such as height, that gives the downscaled field its detail.", 132),
}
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
    """The line of Python and the download always give what the maps show."""

    def __init__(self, state: State, saver: Saver, served: bool) -> None:
        super().__init__()
        self.state = state
        self._saver = saver
        self._running: tuple[Request, Task] | None = None
        self.code = Text(sizing_mode=None, css_classes=["code"], styles={"contain": "content"})
        self.progress = Text(height=44, sizing_mode=None, styles=widgets.flexible(150), visible=False)
        self.controls: dict[str, Any] = {
            name: control(Select, about, state.param[name], width=width) for name, (about, width) in _LISTS.items()
        }
        about = "Regrid to this spacing, in degrees or the grid's own units. Leave it empty to keep the grid."
        self.controls["resolution"] = NumberInput(state, state, "resolution", about, width=78).widget
        about = "Add a file with a finer grid. The result is put on it, with its height or other fields as covariates."
        self.uploader = Uploader(
            state.catalog.receive_target,
            partial(setattr, state, "message"),
            tags=widgets.help_tags("Add a terrain or a finer grid", about),
            sizing_mode=None,
            width=112,
            margin=(16, 0, 0, 0),
        )
        about = "Copy the line of Python that gives the same numbers."
        self.copy = control(Button, about, label="Copy Python", width=100)
        self.copy.js_on_click(args={"code": self.code, "button": self.copy}, code=_COPY)
        self.cancel = control(Button, "Stop making this file.", label="Cancel", width=100, visible=False)
        self.cancel.on_click(lambda _: state.cancel("download"))
        self.download = control(Button, "Make the result, and save it as a NetCDF file.", label="Download NetCDF")
        self.download.on_click(self._start)
        buttons = styled(pn.Row, self.copy, self.cancel, self.download, saver, css_classes=["tight", "buttons"])
        names = ("method", "all_slices", "onto_target", "resolution", "scheme", "detail")
        row = widgets.row(*(self.controls[name] for name in names), self.uploader, self.code, self.progress, buttons)
        self._layout = widgets.part(pn.Column, row, css_classes=["card", "download", *(["pinned"] * served)])
        # θ is not watched: the line follows it with each new picture, which spares a message for each move.
        state.param.watch(self._draw, [*SETTINGS, "opened", "estimates", "refusals"])
        state.results.param.watch(self._draw, "runs")
        state.param.watch(self._show_progress, "delivered")
        self._draw()

    def __panel__(self) -> pn.Column:
        return self._layout

    def _draw(self, *_: object) -> None:
        """Show the line of Python and the controls that apply. Refused text disables the download."""
        state, quantity = self.state, self.state.quantity
        request = state.request
        is_refused = bool(state.refusals.keys() - {RANGE_REFUSAL})
        self.download.disabled = request is None or self._running is not None or is_refused
        self.copy.disabled = request is None or is_refused
        calls = re.split(r"(?<=\))(?=\.)", request.python() if request else "")
        self.code.write(
            '<code role="region" aria-label="Python">{}</code>', [markup("{}<wbr>", call) for call in calls]
        )
        if quantity is None:
            return
        stations = quantity.opened.stations
        for name, widget in self.controls.items():
            widget.visible = state.applies(name)
        self.controls["resolution"].placeholder = f"{stations.resolution:g}" if stations else "as it is"
        self.uploader.visible = state.mode == RESULT and quantity.opened.target is None
        self.uploader.prompt = "Add a terrain" if stations else "Add a finer grid"
        is_experiment = state.choices.is_experiment
        slices = math.prod(quantity.sizes.values()) if state.all_slices else 1
        what = "NetCDF" if slices == 1 else f"all {slices:,} slices"
        what = "experiment" if is_experiment else f"{state.member_count} members" if state.member_count else what
        self.download.param.update(label=f"Download {what}", css_classes=["main", *(["experiment"] * is_experiment)])

    def _start(self, *_: object) -> None:
        self._draw()  # The click may have been sent before the browser learnt that a typed value was refused.
        if (request := self.state.request) and not self.download.disabled:
            self.state.message = ""
            done = partial(self._saver.send, request.file_name)
            self._running = request, Task("download", request.netcdf, done, "Making the file", reports=True)
            self.state.submit("download", self._running[1])
            self._show_progress()

    def _show_progress(self, *_: object) -> None:
        """Show a progress bar in place of the line of Python while the file is being made."""
        if self._running is None:
            return
        request, task = self._running
        share = task.progress or 0.0
        if is_running := task in self.state.workers.tasks:
            self.progress.write(
                '<div class="clipped">Making {}: {}</div><progress aria-label="Download" value="{}"></progress>',
                request.file_name,
                f"{share:.0%}",
                f"{share:.2f}",
            )
        else:
            self._running = None
        self.progress.visible = self.cancel.visible = is_running
        self.code.visible = self.copy.visible = not is_running
        self._draw()
