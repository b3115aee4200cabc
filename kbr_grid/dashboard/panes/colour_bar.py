"""The maps' colour bar, and the controls of their scale."""

from __future__ import annotations

from typing import Any

import numpy as np
import param
from panel.widgets import FloatInput, Select

from kbr_grid.dashboard import look
from kbr_grid.dashboard.look import Markup, Text, control, markup
from kbr_grid.dashboard.state.session import number_or_none
from kbr_grid.plot.colours import MASKED, ColourChoice, Scale

_CMAPS = ("viridis", "cividis", "magma", "inferno", "turbo", "Blues", "YlGnBu", "RdBu_r", "BrBG", "twilight", "gray")


def _ticks(scale: Scale) -> np.ndarray:
    rough = (scale.high - scale.low) / 6
    step = next(size for size in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if size >= rough)
    return np.arange(np.ceil(scale.low / step), np.floor(scale.high / step) + 1) * step + 0.0


class ColourBar(param.Parameterized):
    """A pointed end, with the extreme beside it, says that some values lie beyond the scale."""

    cmap: Any = param.Selector(
        default=None, objects={"automatic": None, **{name: name for name in _CMAPS}}, label="cmap"
    )
    low: Any = param.Number(None, label="clim: low")
    high: Any = param.Number(None, label="clim: high")

    def __init__(self) -> None:
        super().__init__()
        self.text = Text(height=28)
        limit: dict[str, Any] = {"width": 100, "placeholder": "automatic"}
        self.controls = look.row(
            control(Select, "The colour map of this view.", self.param.cmap, width=110),
            control(FloatInput, "The value at the scale's low end.", self.param.low, **limit),
            control(FloatInput, "The value at the scale's high end.", self.param.high, **limit),
            visible=False,
        )

    @property
    def choice(self) -> ColourChoice:
        return ColourChoice(self.cmap, number_or_none(self.low), number_or_none(self.high))

    def draw(self, name: str, scale: Scale, extremes: np.ndarray, is_masked: bool) -> None:
        """`extremes` holds the least and greatest values of the maps."""
        palette = scale.palette
        span = scale.high - scale.low
        tick = '<span style="left: {}%">{}</span>'
        marks = [markup(tick, round(100 * (at - scale.low) / span, 2), f"{at:.7g}") for at in _ticks(scale)]
        words: dict[str, Markup] = {"low": Markup(), "high": Markup()}
        for end, word, colour, value in zip(
            words, ("min", "max"), (palette[0], palette[-1]), scale.beyond(extremes), strict=True
        ):
            if value is not None:
                marks.append(markup('<i class="beyond {}" style="color: {}"></i>', end, colour))
                words[end] = markup('<span title="The colours clip here">{} {}</span>', word, scale.written(value))
        key = '<span><i class="swatch" style="background: {}"></i>{}</span>'
        self.text.write(
            '<div class="scale"><span class="name" title="{0}">{0}</span>{1}'
            '<div class="ramp" style="background: linear-gradient(90deg, {2})">{3}</div>{4}{5}</div>',
            name,
            words["low"],
            ", ".join(palette[at] for at in np.linspace(0, len(palette) - 1, 21).astype(int)),
            marks,
            words["high"],
            [markup(key, scale.empty, "empty"), *([markup(key, MASKED, "masked")] if is_masked else [])],
        )
