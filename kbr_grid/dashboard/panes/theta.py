"""The θ slider, with its readout and the order."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import panel as pn

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.panes.number_input import NumberInput
from kbr_grid.dashboard.state.session import State, rounded
from kbr_grid.dashboard.widgets import Text, control, markup, number, styled

_TITLE = "θ (theta), for the paper's method"


class _UndebouncedSlider(pn.widgets.FloatSlider):
    """A slider without Panel's 50 ms debounce, and without its busy spinner, which this page does not show."""

    _debounce = 0
    _busy__ignore: ClassVar[list[str]] = ["value"]


class ThetaBar(pn.viewable.Viewer):
    """The slider's own value is log10 θ."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self._sliding = self._following = False
        self.slider = control(
            _UndebouncedSlider,
            "The variance of the kernel in the paper's method. auto is kriging, and does not use it.",
            name=_TITLE,
            start=-1,
            end=1,
            step=0.01,
            show_value=False,
            tooltips=False,
            css_classes=["theta"],
            sizing_mode="stretch_width",
        )
        self.slider.param.watch(self._slid, "value")
        self.slider.param.watch(lambda _: state.release(), "value_throttled")
        # The typed value follows the slider with each new picture, which spares a message for each move.
        self.input = NumberInput(state, state, "theta", "Type a value of θ.", self._check, follows=False, width=84)
        self.readout = Text(width=122, height=36, sizing_mode="fixed")
        help_best = "Go to the θ with the least error on held-out samples, and follow it as the samples change."
        self.best = control(pn.widgets.Button, help_best, label="Best θ", css_classes=["small"], disabled=True)
        self.best.on_click(lambda _: state.go_to_best())
        help_order = "The highest moment that the paper's method matches: 1 is exact for slopes, 2 for curvature too."
        order = control(pn.widgets.RadioButtonGroup, help_order, state.param.order, "order", css_classes=["small"])
        ends = Text(markup('<div class="ends"><span>cold: sharp, noisy</span><span>hot: smooth</span></div>'))
        # The title is separate, because Bokeh would write the slider's own title again at every move.
        title = Text(markup("<h2>{}</h2>", _TITLE))
        track = styled(pn.Column, title, self.slider, ends, margin=(0, 8, 0, 0), styles=widgets.flexible(240))
        caption = Text(markup('<span class="faint">order</span>'), width=32, sizing_mode=None)
        self.best.sizing_mode = "stretch_width"
        buttons = styled(
            pn.Column,
            self.best,
            styled(pn.Row, caption, order, css_classes=["tight"]),
            css_classes=["ruled"],
            width=112,
        )
        self.layout = widgets.card(widgets.row(track, self.input.widget, self.readout, buttons))
        state.param.watch(self._follow, ["theta", "comparison"])
        state.param.watch(self._read_out, ["comparison", "estimates", "curves"])

    def __panel__(self) -> pn.Column:
        return self.layout

    def _check(self, theta: float) -> None:
        if (comparison := self.state.comparison) and not 0.99 * comparison.thetas[
            0
        ] <= theta <= 1.01 * comparison.thetas[-1]:
            raise ValueError(
                f"θ must be from {comparison.thetas[0]:.3g} to {comparison.thetas[-1]:.3g} here, and not {theta:g}."
            )

    def _slid(self, event: Any) -> None:
        if not self._following:
            self._sliding = True
            try:
                self.state.theta = rounded(10**event.new)
            finally:
                self._sliding = False

    def _follow(self, *_: object) -> None:
        if self.state.comparison is None or self._sliding:
            return
        start, end = (math.log10(at) for at in self.state.comparison.thetas[[0, -1]])
        self._following = True
        try:
            self.slider.param.update(start=start, end=end, value=min(max(math.log10(self.state.theta), start), end))
        finally:
            self._following = False

    def _read_out(self, *_: object) -> None:
        """Show θ in its box, relative to the spacing of the samples, and as a length."""
        comparison, theta = self.state.comparison, self.state.theta
        self.best.disabled = self.state.best_theta is None
        if comparison is None:
            return
        length = comparison.quantity.length_units
        self.input.show()
        self.input.widget.label = f"θ ({length}²)" if length.isalpha() else "θ"
        self.readout.write(
            '<div class="readout"><span>θ/d<sub>typ</sub>²</span><b>{}</b><span>√θ</span><b>{} {}</b></div>',
            number(theta / comparison.d_typ**2),
            number(math.sqrt(theta)),
            length,
        )
