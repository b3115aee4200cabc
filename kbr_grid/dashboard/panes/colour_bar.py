"""The maps' colour bar, and the controls of their scale."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import param
from panel.widgets import Select

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.panes.number_input import NumberInput
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import Markup, Text, control, markup
from kbr_grid.plot.colours import ColourChoice, Scale

RANGE_REFUSAL = "clim"
_CMAPS = ("viridis", "cividis", "magma", "inferno", "turbo", "Blues", "YlGnBu", "RdBu_r", "BrBG", "twilight", "gray")


def _choose_ticks(scale: Scale) -> np.ndarray:
    rough = (scale.high - scale.low) / 6
    step = next(size for size in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if size >= rough)
    return np.arange(np.ceil(scale.low / step), np.floor(scale.high / step) + 1) * step + 0.0


class ColourControls(param.Parameterized):
    """The colour map and the range that the visitor chose. None leaves that part to the data."""

    cmap: Any = param.Selector(
        default=None, objects={"automatic": None, **{name: name for name in _CMAPS}}, label="cmap"
    )
    clim_low: Any = param.Number(None, label="clim: low")
    clim_high: Any = param.Number(None, label="clim: high")

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        style: dict[str, Any] = {"width": 100, "placeholder": "automatic"}
        self.inputs = [
            NumberInput(state, self, f"clim_{end}", f"The value at the {end} end of the colour scale.", **style)
            for end in ("low", "high")
        ]
        cmap = control(Select, "The colour map of this view.", self.param.cmap, width=110)
        self.layout = widgets.row(cmap, *(limit.widget for limit in self.inputs), visible=False)
        state.param.watch(self._undo_reversed_range, "refusals")

    def _undo_reversed_range(self, event: Any) -> None:
        """Empty a reversed range when its message is dismissed, so that it is not ignored in silence."""
        if RANGE_REFUSAL in event.old and RANGE_REFUSAL not in event.new and self._is_reversed:
            self.param.update(clim_low=None, clim_high=None)

    @property
    def _is_reversed(self) -> bool:
        return None not in (self.clim_low, self.clim_high) and self.clim_low >= self.clim_high

    @property
    def choice(self) -> ColourChoice:
        return ColourChoice(self.cmap, *(() if self._is_reversed else (self.clim_low, self.clim_high)))

    def choose(self, choice: ColourChoice) -> None:
        self.param.update(cmap=choice.cmap, clim_low=choice.low, clim_high=choice.high)

    @param.depends("clim_low", "clim_high", watch=True)
    def _check_order(self) -> None:
        reason = self._is_reversed and (
            f"The low end of the colours, {self.clim_low:g}, must be below the high end, {self.clim_high:g}. "
            "Until it is, the range is automatic."
        )
        self._state.refuse(RANGE_REFUSAL, reason or None)


class ColourBar(Text):
    """A colour bar. A pointed end, with the extreme beside it, shows that some values lie beyond the scale."""

    def draw(self, name: str, units: str, scale: Scale, extremes: np.ndarray, keys: Mapping[str, str]) -> None:
        """`extremes` holds the least and greatest values of the maps, and `keys` the colours outside the scale."""
        palette = scale.palette
        span = scale.high - scale.low
        tick = '<span style="left: {}%">{}</span>'
        marks = [markup(tick, round(100 * (at - scale.low) / span, 2), f"{at:.7g}") for at in _choose_ticks(scale)]
        words: dict[str, Markup] = {"low": Markup(), "high": Markup()}
        for end, word, colour, value in zip(
            words, ("min", "max"), (palette[0], palette[-1]), scale.beyond(extremes), strict=True
        ):
            if value is not None:
                marks.append(markup('<i class="beyond {}" style="color: {}"></i>', end, colour))
                words[end] = markup('<span title="The colours clip here">{} {}</span>', word, scale.written(value))
        key = '<span><i class="swatch" style="background: {}"></i>{}</span>'
        self.write(
            '<div class="scale"><div class="caption"><span class="name" title="{0}">{0}</span><b>{1}</b>{6}</div>'
            '<div class="bar">{2}<div class="ramp" style="background: linear-gradient(90deg, {3})">{4}</div>{5}'
            "</div></div>",
            name,
            f"({units})" if units else "",
            words["low"],
            ", ".join(palette[at] for at in np.linspace(0, len(palette) - 1, 21).astype(int)),
            marks,
            words["high"],
            [
                markup(key, colour, meaning) if colour else markup("<span>{}</span>", meaning)
                for meaning, colour in keys.items()
            ],
        )
