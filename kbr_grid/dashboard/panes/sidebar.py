"""The choice of data, slice, options and experiment. The controls are named as the arguments of `fill`."""

from __future__ import annotations

from functools import partial
from typing import Any

import panel as pn
from panel.widgets import Checkbox, FloatSlider, Select, Toggle

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.panes.number_input import NumberInput
from kbr_grid.dashboard.panes.steppers import SliceStepper
from kbr_grid.dashboard.server.upload import Uploader
from kbr_grid.dashboard.state.controls import COMPARISON, EXPERIMENT, OPTIONS, OUTPUT
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import Text, control, markup, styled
from kbr_grid.plot import coastlines

_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}
_OPTIONS = {
    "along": (Select, "The other steps along this dim help auto to fill each one."),
    "covariates": (Select, "Another field, such as height, that helps auto."),
    "vectors": (Select, "Fill two components as one vector field, and draw arrows."),
    "transform": (Select, "auto models the logarithm, as suits chlorophyll."),
    "realizations": (NumberInput, "Draw this many equally likely fields, the members."),
    "low": (NumberInput, "No estimate goes below this."),
    "high": (NumberInput, "No estimate goes above this."),
    "max_distance": (NumberInput, "Cells farther than this from any sample stay empty."),
    "causal": (Checkbox, "Each step uses only itself and earlier steps, as in near-real time."),
    "robust": (Checkbox, "auto ignores outliers: samples that their neighbours contradict."),
    "barrier": (Checkbox, "auto measures distances around masked cells, such as land."),
    "denoise": (Checkbox, "The estimate replaces the measured cells too."),
}
_EXPERIMENT = {
    "frac": (FloatSlider, "Keep this share of the samples, and score on the rest."),
    "noise": (FloatSlider, "Multiply each sample by 1 + e, where e has a standard deviation of noise / 3."),
    "seed": (NumberInput, "Picks the random draws: samples, noise and members."),
}
_GLOSSARY = markup(
    '<div class="terms faint"><p><b>paper</b> is kinetic-based regularization, exactly as in <a target="_blank" '
    'rel="noopener" href="https://arxiv.org/abs/2503.04857">the paper</a>. </p><p><b>θ</b> is the variance of its '
    "Gaussian kernel, and the <b>landscape</b> is its error at each θ. </p><p><b>auto</b>, the default, is local "
    "kriging that tunes itself and has no θ.</p></div>"
)


class Sidebar(pn.viewable.Viewer):
    """The controls stand in a column beside the comparison, and otherwise in rows above the maps."""

    def __init__(self, state: State, whole_page: bool) -> None:
        super().__init__()
        self.state = state
        about = "NetCDF, GRIB, a zip or a table of stations. Drop a series together, or your data with a terrain."
        self.uploader = Uploader(
            state.receive,
            partial(setattr, state, "message"),
            whole_page=whole_page,
            tags=widgets.help_tags("Open files", about),
        )
        self.steppers: list[SliceStepper] = []
        self.controls: dict[str, Any] = {}
        self._explained = {name: self._make_control(name, *entry) for name, entry in (_OPTIONS | _EXPERIMENT).items()}
        self.folds = {
            "options": control(Toggle, "Show along, members, bounds and the other arguments of fill.", label="Options"),
            "experiment": control(Toggle, "Hide samples or add noise, to test the methods.", label="Experiment"),
        }
        for name, fold in self.folds.items():
            fold.param.watch(partial(self._unfolded, name), "value")
        self.summary = Text(css_classes=["extra"])
        self.notes = Text(css_classes=["extra"])
        self._mask = control(Select, "Where the field exists. Other cells stay empty.", state.param.mask, **_WIDE)
        self._before = [
            control(Select, "An example, or a file that you gave.", state.catalog.param.title, **_WIDE),
            self.uploader,
            control(Select, "The field to fill.", state.param.variable, **_WIDE),
            self._mask,
        ]
        self._glossary = Text(_GLOSSARY, css_classes=["glossary"])
        boxes = [name for name, (kind, _) in _OPTIONS.items() if kind is Checkbox]
        self._groups = [
            styled(pn.Column, *(self._explained[name] for name in names), **_WIDE)
            for names in ([name for name in self._explained if name not in boxes], boxes)
        ]
        self._after = [
            styled(pn.Row, *self.folds.values(), css_classes=["tight", "folds"]),
            self.summary,
            *self._groups,
            self._glossary,
            self.notes,
        ]
        self._layout = widgets.part(pn.Column, *self._before, *self._after, css_classes=["card", "side"])
        state.param.watch(self._new_quantity, "opened")
        state.param.watch(self._follow, ["position", "playing"])
        state.param.watch(self._show, ["mode", "box", *EXPERIMENT, *OPTIONS, *OUTPUT])
        self._show()

    def __panel__(self) -> pn.Column:
        return self._layout

    def _make_control(self, name: str, kind: Any, about: str) -> pn.Column:
        """Make the control for one setting, with its help below it. A slider also gets a box to type in."""
        state = self.state
        if kind is FloatSlider:
            self.controls[name] = NumberInput(state, state, name, about, width=58).widget
            style: dict[str, Any] = {"label": "", "show_value": False, "tooltips": False, "margin": (18, 8, 0, 8)}
            slider = control(kind, about, state.param[name], f"{name} slider", **style, **_WIDE)
            widget = styled(pn.Row, self.controls[name], slider, css_classes=["tight"], **_WIDE)
        elif kind is NumberInput:
            widget = self.controls[name] = NumberInput(state, state, name, about, placeholder="none", **_WIDE).widget
        else:
            widget = self.controls[name] = control(kind, about, state.param[name], **_WIDE)
        line = Text(markup('<div class="faint">{}</div>', about))
        return styled(pn.Column, widget, line, css_classes=["option"], **_WIDE)

    def _unfolded(self, name: str, event: Any) -> None:
        if event.new:
            for other, fold in self.folds.items():
                fold.value = other == name
        self._show()

    def _new_quantity(self, *_: object) -> None:
        quantity = self.state.quantity
        self.steppers = [SliceStepper(self.state, dim) for dim in quantity.step_dims]
        self._layout.objects = [*self._before, *(stepper.layout for stepper in self.steppers), *self._after]
        units = quantity.length_units
        self.controls["max_distance"].label = f"max_distance ({units})" if units.isalpha() else "max_distance"
        about = [
            str(quantity.opened.ds.attrs.get("title", ""))[:200],
            "" if quantity.opened.stations else quantity.extent,
        ]
        about.append(coastlines.CREDIT if len(quantity.map.coast) else "")
        self.notes.write("{}", [markup('<p class="faint">{}</p>', line) for line in about if line])
        self._show()

    def _follow(self, *_: object) -> None:
        for stepper in self.steppers:
            stepper.follow()

    def _show(self, *_: object) -> None:
        """Show the unfolded controls that apply. The options that are set are always listed."""
        state, quantity = self.state, self.state.quantity
        compares = state.mode == COMPARISON
        is_experiment = quantity is not None and state.choices.is_experiment
        shows_options, shows_experiment = self.folds["options"].value, self.folds["experiment"].value and compares
        for name, column in self._explained.items():
            is_unfolded = shows_options if name in _OPTIONS or not compares else shows_experiment
            # Where there is room, frac and noise are always shown, so that they do not vanish as an experiment ends.
            is_offered = name in ("frac", "noise") and not shows_options
            column.visible = (is_unfolded or is_offered) and state.applies(name)
        for group in self._groups:
            group.visible = any(column.visible for column in group)
            css_classes = ["options", "unfolded" if shows_options or shows_experiment else "extra"]
            group.css_classes = css_classes if group.visible else []  # The grid's style would override `visible`.
        (rows,) = widgets.sheets("sidebar_rows")
        rows = f"@container (max-width: 1249px) {{ {rows} }}" if compares else rows
        self._layout.stylesheets = [*widgets.sheets("layout", "page"), rows]
        self._glossary.visible = compares
        self._mask.visible = quantity is None or state.applies("mask")
        for stepper in self.steppers:  # The result has its own, wider sliders.
            stepper.layout.visible = compares
        chosen = state.choices.arguments("auto") if quantity else {}
        if quantity:
            pair = state.output.vectors
            chosen |= {"vectors": pair and ", ".join(map(str, pair)), "realizations": state.member_count}
        options = {name: value for name, value in chosen.items() if name not in _EXPERIMENT and value is not None}
        words = [name if value is True else f"{name} = {value}" for name, value in options.items()]
        self.summary.write("<p>{}</p>" if words else "", "; ".join(words))
        self.folds["options"].label = f"Options ({len(options)})" if options else "Options"
        self.folds["experiment"].param.update(
            label="Experiment: on" if is_experiment else "Experiment", visible=compares
        )
