"""The choice of data, slice, options and experiment. The controls have the names of the arguments of `fill`."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import panel as pn
from panel.widgets import Button, Checkbox, FloatInput, FloatSlider, IntInput, IntSlider, Select, TextInput, Toggle

from kbr_grid.core.errors import Argument
from kbr_grid.dashboard import look
from kbr_grid.dashboard.look import Text, control, markup, styled
from kbr_grid.dashboard.messages import as_typed
from kbr_grid.dashboard.server.upload import Uploader
from kbr_grid.dashboard.state.session import State
from kbr_grid.plot import coastlines
from kbr_grid.plot.wording import position_label

_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}
_OPTIONS = {
    "along": (Select, "The other steps along this dim help auto to fill each one."),
    "covariates": (Select, "Another field, such as height, that helps auto."),
    "robust": (Checkbox, "auto ignores samples that their neighbours contradict."),
    "barrier": (Checkbox, "auto measures distances around what the mask hides."),
    "denoise": (Checkbox, "The estimate replaces the measured cells too."),
    "low": (FloatInput, "No estimate goes below this."),
    "high": (FloatInput, "No estimate goes above this."),
    "max_distance": (FloatInput, "Cells farther than this from any sample stay empty."),
}
_EXPERIMENT = {
    "frac": (FloatSlider, "Keep this share of the samples, and score on the rest."),
    "noise": (FloatSlider, "Multiply the samples by noise of this size."),
    "seed": (IntInput, "Picks the samples that are kept or held out."),
}


class _Stepper:
    """The slider, the step buttons and the play button of one dim."""

    def __init__(self, state: State, dim: Hashable) -> None:
        self.state = state
        self.dim = dim
        self.subject = state.subject
        # The label is ours, because Bokeh reads a slider's title as HTML if it holds TeX delimiters.
        self.label = Text(height=18)
        last = self.subject.sizes[dim] - 1
        self.slider = control(
            IntSlider, "The slice on show.", name=str(dim), start=0, end=last, show_value=False, tooltips=False, **_WIDE
        )
        self.slider.param.update(css_classes=["position"], margin=(0, 7))
        small: dict[str, Any] = {"css_classes": ["small"]}
        back = control(Button, "Show the step before.", name=f"Previous {dim}", label="‹", **small)
        forward = control(Button, "Show the next step.", name=f"Next {dim}", label="›", **small)
        self.play = control(Button, "Show each step in turn, up to the last.", label="Play", width=50, **small)
        back.on_click(lambda _: state.step(dim, -1))
        forward.on_click(lambda _: state.step(dim, 1))
        self.play.on_click(lambda _: setattr(state, "playing", None if state.playing == dim else dim))
        self.follow()
        self.slider.param.watch(self._moved, "value")
        row = styled(pn.Row, back, self.slider, forward, self.play, css_classes=["tight"], **_WIDE)
        self.layout = styled(pn.Column, self.label, row, css_classes=["wide"], **_WIDE)

    def _moved(self, event: Any) -> None:
        if self.subject is self.state.subject and self.state.position[self.dim] != event.new:
            self.state.position = {**self.state.position, self.dim: event.new}

    def follow(self) -> None:
        index = self.slider.value = self.state.position.get(self.dim, 0)
        where = position_label(self.subject.opened.ds, self.dim, index)
        self.label.write('<div class="clipped">{}: <b>{}</b></div>', self.dim, where)
        self.play.label = "Stop" if self.state.playing == self.dim else "Play"


class Question(pn.viewable.Viewer):
    """An input for each argument that a file needs before it can be opened."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.inputs: dict[str, Any] = {}
        self.open = control(
            Button, "Open the file with these answers.", label="Open", css_classes=["main"], align="end"
        )
        self.open.on_click(lambda _: state.library.answer({name: one.value for name, one in self.inputs.items()}))
        self._layout = look.row(visible=False)
        state.library.param.watch(lambda event: self._ask(event.new), "asked")

    def __panel__(self) -> pn.Row:
        return self._layout

    def _ask(self, asked: tuple[Argument, ...]) -> None:
        self.inputs = {}
        for argument in asked:
            # A suggestion is only filled in where it is the file's own word; the others are examples.
            about = f"The argument {argument.name}, which the message above asks for. Commas part a list."
            if argument.choices:
                chosen = (
                    argument.value
                    if argument.value in argument.choices and argument.name in ("member", "group")
                    else ""
                )
                widget = control(Select, about, label=argument.name, options=["", *argument.choices], value=chosen)
            else:
                example = "" if argument.value in (..., "NAME") else as_typed(argument.value)
                widget = control(TextInput, about, label=argument.name, placeholder=example)
            widget.width = 180
            self.inputs[argument.name] = widget
        button = styled(pn.Column, self.open, margin=(16, 0, 0, 0))
        self._layout.param.update(objects=[*self.inputs.values(), button], visible=bool(asked))


class Sidebar(pn.viewable.Viewer):
    """One flat list, so that a narrow page can lay it out in rows."""

    def __init__(self, state: State, whole_page: bool) -> None:
        super().__init__()
        self.state = state
        library = state.library
        self.uploader = Uploader(library.receive, partial(setattr, state, "message"), whole_page=whole_page)
        self.steppers: list[_Stepper] = []
        self.controls: dict[str, Any] = {}
        self._explained: dict[str, pn.Column] = {}
        for name, (kind, about) in (_OPTIONS | _EXPERIMENT).items():
            extra = {"placeholder": "none"} if kind is FloatInput else {}
            self.controls[name] = widget = control(kind, about, state.param[name], **_WIDE, **extra)
            line = Text(markup('<div class="faint">{}</div>', about))
            self._explained[name] = styled(pn.Column, widget, line, css_classes=["option", "late"], **_WIDE)
        self.folds = {
            "options": control(
                Toggle, "Show along, covariates, bounds and the other arguments of fill.", label="Options"
            ),
            "experiment": control(
                Toggle, "Hide samples or add noise, to try the methods on a known field.", label="Experiment"
            ),
        }
        for name, fold in self.folds.items():
            fold.param.watch(partial(self._unfolded, name), "value")
        self.summary = Text(css_classes=["extra"])
        self.notes = Text(css_classes=["extra"])
        self._before = [
            Text(markup("<h2>Data</h2>"), css_classes=["extra"]),
            control(Select, "An example, or a file that you gave.", library.param.title, **_WIDE),
            self.uploader,
            control(Select, "The field to rebuild.", state.param.variable, **_WIDE),
            control(Select, "Where the field exists. Other cells stay empty.", state.param.mask, **_WIDE),
        ]
        self._break = Text(css_classes=["break"])
        self._after = [
            styled(pn.Row, *self.folds.values(), css_classes=["tight", "folds"]),
            self.summary,
            self._break,
            *self._explained.values(),
            self.notes,
        ]
        self._layout = look.part(pn.Column, *self._before, *self._after, css_classes=["card", "side"])
        state.param.watch(self._new_subject, "subject")
        state.param.watch(self._follow, ["position", "playing"])
        state.param.watch(self._show, "case")
        self._show()

    def __panel__(self) -> pn.Column:
        return self._layout

    def _unfolded(self, name: str, event: Any) -> None:
        if event.new:
            for other, fold in self.folds.items():
                fold.value = other == name
        self._show()

    def _new_subject(self, *_: object) -> None:
        subject = self.state.subject
        self.steppers = [_Stepper(self.state, dim) for dim in subject.step_dims]
        self._layout.objects = [*self._before, *(stepper.layout for stepper in self.steppers), *self._after]
        units = subject.length_units
        self.controls["max_distance"].label = f"max_distance ({units})" if units.isalpha() else "max_distance"
        about = [str(subject.opened.ds.attrs.get("title", ""))[:200], subject.extent]
        about.append(coastlines.CREDIT if len(subject.coast) else "")
        self.notes.write("{}", [markup('<p class="faint">{}</p>', line) for line in about if line])
        self._show()

    def _follow(self, *_: object) -> None:
        for stepper in self.steppers:
            if stepper.subject is self.state.subject:
                stepper.follow()

    def _show(self, *_: object) -> None:
        """Only what applies to this field, and only what is unfolded. What is set is always said."""
        state, subject = self.state, self.state.subject
        is_experiment = subject is not None and state.choices.is_experiment
        is_grid = subject is not None and not subject.opened.stations
        applies = {"along": subject and subject.step_dims, "covariates": subject and subject.covariates}
        applies |= {"barrier": is_grid, "denoise": is_grid and not state.noise}
        for name, column in self._explained.items():
            is_unfolded = self.folds["options" if name in _OPTIONS else "experiment"].value
            # Where there is room, an experiment's controls show without being asked for.
            is_offered = name in _EXPERIMENT and is_experiment and not self.folds["options"].value
            column.visible = (is_unfolded or is_offered) and bool(applies.get(name, True))
            column.css_classes = ["option", "late"] if is_unfolded else ["extra"]
        self._break.visible = any(fold.value for fold in self.folds.values())
        chosen = state.choices.arguments("auto") if subject else {}
        options = {name: value for name, value in chosen.items() if name not in _EXPERIMENT}
        words = [name if value is True else f"{name} = {value}" for name, value in options.items()]
        self.summary.write("<p>{}</p>" if words else "", ", ".join(words))
        self.folds["options"].label = f"Options ({len(options)})" if options else "Options"
        self.folds["experiment"].label = "Experiment: on" if is_experiment else "Experiment"
