"""The sliders that step through the slices and the members."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import panel as pn
from panel.widgets import Button, IntSlider

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import Text, control, styled
from kbr_grid.plot.wording import position_label

_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}
_SMALL: dict[str, Any] = {"css_classes": ["small"]}


class Stepper:
    """A slider over whole numbers, with a label and buttons for the previous and the next value."""

    def __init__(self, name: str, about: str, chosen: Callable[[int], None], *extra: Any) -> None:
        self._name = name
        self._is_showing = False
        # The label is separate, because Bokeh reads a slider's title as HTML if it holds TeX delimiters.
        self.label = Text(height=18)
        self.slider = control(IntSlider, about, name=name, start=0, end=1, show_value=False, tooltips=False, **_WIDE)
        self.slider.param.update(css_classes=["position"], margin=(0, 7))
        self.slider.param.watch(lambda event: None if self._is_showing else chosen(event.new), "value")
        back = control(Button, "Show the previous one.", name=f"Previous {name}", label="‹", **_SMALL)
        forward = control(Button, "Show the next one.", name=f"Next {name}", label="›", **_SMALL)
        back.on_click(lambda _: chosen((self.slider.value - 1) % (self.slider.end + 1)))
        forward.on_click(lambda _: chosen((self.slider.value + 1) % (self.slider.end + 1)))
        row = styled(pn.Row, back, self.slider, forward, *extra, css_classes=["tight"], **_WIDE)
        self.layout = styled(pn.Column, self.label, row, css_classes=["wide", "stepper"], **_WIDE)

    def show(self, value: int, last: int, words: str) -> None:
        """Move the slider and write its label, without calling back."""
        self._is_showing = True
        try:
            self.slider.param.update(end=max(last, 1), value=value)
        finally:
            self._is_showing = False
        self.label.write('<div class="clipped">{}: <b>{}</b></div>', self._name, words)


class SliceStepper(Stepper):
    """Steps through one dim of the open variable, and plays it."""

    def __init__(self, state: State, dim: Hashable) -> None:
        self._state, self._dim, self._quantity = state, dim, state.quantity
        self.play = control(Button, "Show each step in turn, up to the last.", label="Play", width=50, **_SMALL)
        self.play.on_click(lambda _: setattr(state, "playing", None if state.playing == dim else dim))
        super().__init__(str(dim), "Choose the slice that the maps show.", self._go_to, self.play)
        self.follow()

    def _go_to(self, index: int) -> None:
        if self._quantity is self._state.quantity:
            self._state.position = {**self._state.position, self._dim: index}

    def follow(self) -> None:
        """Show the state's position, unless another variable has been opened."""
        state, dim = self._state, self._dim
        if self._quantity is state.quantity:
            index = state.position.get(dim, 0)
            self.show(index, self._quantity.sizes[dim] - 1, position_label(self._quantity.opened.ds, dim, index))
            self.play.label = "Stop" if state.playing == dim else "Play"


class StepBar(pn.viewable.Viewer):
    """The sliders above the maps of the result. It is hidden if there is nothing to step through."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self.steppers: list[SliceStepper] = []
        about = "The best estimate is smooth. Each member is one equally likely field, with realistic texture."
        self.members = Stepper("member", about, partial(setattr, state, "member"))
        self._row = widgets.row(styles={"gap": "4px 24px"})
        self.layout = widgets.card(self._row, visible=False)
        state.param.watch(self._new_quantity, "opened")
        state.param.watch(self._follow, ["position", "playing", "member", "realizations", "box", "mode"])

    def __panel__(self) -> pn.Column:
        return self.layout

    def _new_quantity(self, *_: object) -> None:
        self.steppers = [SliceStepper(self.state, dim) for dim in self.state.quantity.step_dims]
        self._row.objects = [*(stepper.layout for stepper in self.steppers), self.members.layout]
        self._follow()

    def _follow(self, *_: object) -> None:
        state = self.state
        for stepper in self.steppers:
            stepper.follow()
        count = state.member_count or 0
        member = state.member if state.member <= count else 0
        self.members.show(member, count, f"{member} of {count}" if member else "none, the best estimate")
        self.members.layout.visible = count > 0
        self.layout.visible = state.applies("realizations") and bool(self.steppers or count)
