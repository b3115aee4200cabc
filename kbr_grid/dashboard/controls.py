"""The controls: θ above the maps, the data and the experiment beside them, and the way out below them."""

from __future__ import annotations

import asyncio
import math
import re
from collections.abc import Hashable
from functools import partial
from io import BytesIO
from typing import Any, ClassVar

import panel as pn
import param

from kbr_grid.dashboard import export, look
from kbr_grid.dashboard.look import Text, markup, number, styled
from kbr_grid.dashboard.state import State, rounded
from kbr_grid.dashboard.upload import Uploader
from kbr_grid.plot import coastlines

_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": 0, "stylesheets": look.STYLE}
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


class _PromptSlider(pn.widgets.FloatSlider):
    _debounce = 0  # Panel would sit on each move for 50 ms
    _busy__ignore: ClassVar[list[str]] = ["value"]  # and spend a few more on a spinner that this page does not have


class ThetaBar(pn.viewable.Viewer):
    """The slider's own value is log10 θ."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state, self._sliding, self._following = state, False, False
        label = "θ, the kernel's temperature"
        self.slider = _PromptSlider(label=label, start=-1, end=1, step=0.01, show_value=False, tooltips=False, **_WIDE)
        self.slider.css_classes = ["theta"]
        self.slider.param.watch(self._slid, "value")
        self.slider.param.watch(lambda _: state.release(), "value_throttled")
        self.readout = Text(width=150, height=52, sizing_mode="fixed", css_classes=["theta-readout"])
        self.best = styled(pn.widgets.Button, label="Best θ", css_classes=["main"], disabled=True)
        self.best.on_click(lambda _: state.go_to_best())
        order = pn.widgets.RadioButtonGroup.from_param(state.param.order, margin=0, stylesheets=look.STYLE)
        ends = Text(markup('<div class="ends"><span>cold: sharp, noisy</span><span>hot: smooth, blurred</span></div>'))
        track = styled(pn.Column, self.slider, ends, sizing_mode="stretch_width", margin=(0, 8, 0, 0))
        caption = Text(markup('<span class="faint">Order</span>'), width=32, sizing_mode=None)
        self._layout = look.card(look.row(track, self.readout, self.best, caption, order))
        state.param.watch(self._follow, ["theta", "case"])
        state.param.watch(self._read_out, ["case", "estimates", "curves"])  # with the picture, to spare a message

    def __panel__(self) -> pn.Column:
        return self._layout

    def _slid(self, event: Any) -> None:
        if not self._following:
            self._sliding = True
            try:
                self.state.theta = rounded(10**event.new)
            finally:
                self._sliding = False

    def _follow(self, *_: object) -> None:
        if self.state.case is None or self._sliding:
            return
        start, end = (math.log10(at) for at in self.state.case.thetas[[0, -1]])
        self._following = True
        try:
            self.slider.param.update(start=start, end=end, value=min(max(math.log10(self.state.theta), start), end))
        finally:
            self._following = False

    def _read_out(self, *_: object) -> None:
        case, theta = self.state.case, self.state.theta
        self.best.disabled = self.state.best_theta is None
        if case is None:
            return
        length = "" if case.subject.layout.length_units == "1" else case.subject.layout.length_units[:12]
        self.readout.write(
            '<div class="readout"><span>θ</span><b>{} {}</b><span>θ/d<sub>typ</sub>²</span><b>{}</b>'
            "<span>width √θ</span><b>{} {}</b></div>",
            number(theta),
            length and f"{length}²",
            number(theta / case.d_typ**2),
            number(math.sqrt(theta)),
            length,
        )


class Sidebar(pn.viewable.Viewer):
    def __init__(self, state: State, whole_page: bool) -> None:
        super().__init__()
        self.state, library = state, state.library
        self.uploader = Uploader(library.receive, partial(setattr, state, "message"), whole_page=whole_page, **_WIDE)
        self.part = pn.widgets.TextInput(**_WIDE)
        answer = pn.widgets.Button(label="Open", **_WIDE)
        answer.on_click(lambda _: library.answer(self.part.value or ""))
        self.question = pn.Column(self.part, answer, visible=False, css_classes=["stack"], **_WIDE)
        self.dims = pn.Column(visible=False, css_classes=["stack"], **_WIDE)
        self.denoise = pn.widgets.Checkbox.from_param(state.param.denoise, **_WIDE)
        self.notes = Text()
        self._layout = look.card(
            Text(markup("<h2>Data</h2>")),
            pn.widgets.Select.from_param(library.param.title, **_WIDE),
            self.uploader,
            self.question,
            pn.widgets.Select.from_param(state.param.variable, **_WIDE),
            pn.widgets.Select.from_param(state.param.mask, **_WIDE),
            self.dims,
            Text(
                markup('<h2>Experiment</h2><div class="faint">Hide cells and add noise first.</div>'),
                margin=(6, 0, 0, 0),
            ),
            pn.widgets.FloatSlider.from_param(state.param.frac, **_WIDE),
            pn.widgets.FloatSlider.from_param(state.param.noise, **_WIDE),
            pn.widgets.IntInput.from_param(state.param.seed, **_WIDE),
            self.denoise,
            self.notes,
            css_classes=["card", "side"],
            sizing_mode="stretch_height",
            width=222,
        )
        library.param.watch(self._ask, "asked")
        state.param.watch(self._new_subject, "subject")
        state.param.watch(self._new_case, "case")

    def __panel__(self) -> pn.Column:
        return self._layout

    def _ask(self, event: Any) -> None:
        self.question.visible = bool(event.new)
        if event.new:
            self.part.param.update(label=f"Which {event.new[0]}?", value=event.new[1])

    def _new_subject(self, *_: object) -> None:
        self.dims.objects = [self._position(dim, size) for dim, size in self.state.subject.sizes.items() if size > 1]
        self.dims.visible = bool(self.dims.objects)

    def _position(self, dim: Hashable, size: int) -> pn.Column:
        """The label is ours, because Bokeh reads a slider's title as HTML if it holds TeX delimiters."""
        subject, label = self.state.subject, Text()
        slider = pn.widgets.IntSlider(start=0, end=size - 1, show_value=False, css_classes=["position"], **_WIDE)

        def name(index: int) -> None:
            label.write('<div class="clipped">{}: <b>{}</b></div>', dim, subject.position_label(dim, index))

        def moved(event: Any) -> None:
            name(event.new)
            if subject is self.state.subject:
                self.state.position = {**self.state.position, dim: event.new}

        name(0)
        slider.param.watch(moved, "value")
        return pn.Column(label, slider, **_WIDE)

    def _new_case(self, *_: object) -> None:
        if not (case := self.state.case):
            return
        subject = case.subject
        self.denoise.visible = not case.choices.noise
        about = [str(subject.whole.attrs.get("title", ""))[:200], subject.extent]
        about.append(coastlines.CREDIT if len(subject.coast) else "")
        self.notes.write("{}", [markup('<p class="faint">{}</p>', line) for line in about if line])


class TakeAway(pn.viewable.Viewer):
    method: Any = param.Selector(default="paper", objects={"This θ": "paper", "auto": "auto"})

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state, self.code = state, Text(height=44)
        methods = pn.widgets.RadioButtonGroup.from_param(self.param.method, margin=0, stylesheets=look.STYLE)
        copy = styled(pn.widgets.Button, label="Copy Python", width=104)
        copy.js_on_click(args={"code": self.code, "button": copy}, code=_COPY)
        self.download = styled(
            pn.widgets.FileDownload,
            callback=self._file,
            filename="result.nc",
            label="Download NetCDF",
            css_classes=["main"],
            width=136,
            height=30,
        )
        heading = Text(markup("<h2>Take it away</h2>"), width=96, sizing_mode=None)
        self._layout = look.card(look.row(heading, methods, self.code, copy, self.download))
        state.param.watch(self._draw, ["case", "estimates"])
        self.param.watch(self._draw, "method")
        self._draw()

    def __panel__(self) -> pn.Column:
        return self._layout

    @property
    def arguments(self) -> dict[str, Any]:
        return export.method_arguments(self.method, self.state.theta, self.state.order)

    def _draw(self, *_: object) -> None:
        case = self.state.case
        self.download.disabled = case is None
        calls = re.split(r"(?<=\))(?=\.)", export.python_line(case, self.arguments) if case else "")
        self.code.write("<code>{}</code>", [markup("{}<wbr>", call) for call in calls])
        if case:
            self.download.filename = export.file_name(case, self.method)

    async def _file(self) -> BytesIO:
        self.download.loading = True
        try:
            return await asyncio.to_thread(export.netcdf, self.state.case, self.arguments)
        except Exception as error:
            self.state.message = f"The file could not be written ({type(error).__name__}). Use the Python line instead."
            raise
        finally:
            self.download.loading = False
