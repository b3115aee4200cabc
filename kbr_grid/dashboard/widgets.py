"""The building blocks of the panes: style sheets, controls with help text, and escaped HTML."""

from __future__ import annotations

import html
import math
from functools import cache
from pathlib import Path
from typing import Any

import panel as pn
import param
from bokeh.plotting import figure
from panel.custom import JSComponent

FONT = "system-ui, sans-serif"
INK, FAINT, LINE, ACCENT = "#1c2533", "#5d6878", "#e3e7ed", "#1f5fd0"


@cache
def _sheet(name: str) -> str:
    return (Path(__file__).with_name("styles") / f"{name}.css").read_text(encoding="utf-8")


def sheets(*names: str) -> list[str]:
    """Load style sheets by name. Each component carries its own copy, so it should ask only for those it needs."""
    return list(map(_sheet, names))


class Markup(str):
    """HTML made by `markup`, which is safe to nest in more HTML."""


def markup(template: str, *values: object) -> Markup:
    """Format a trusted HTML template. Each value is escaped, unless it is `Markup` or a list of `Markup`."""

    def safe(value: object) -> str:
        if isinstance(value, list):
            return "".join(map(safe, value))
        return value if isinstance(value, Markup) else html.escape(str(value))

    return Markup(template.format(*map(safe, values)))


def number(value: float, digits: int = 3) -> str:
    """Format a number with a fixed count of significant digits."""
    if not math.isfinite(value):
        return "–"
    if value and not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(0, digits - 1 - math.floor(math.log10(abs(rounded)))) if rounded else 0}f}"


class LockedEvents:
    """A mixin that makes Panel handle a component's clicks and messages under the document lock.

    If an event arrives while another control's change waits out its 50 ms debounce, Panel 1.9 runs both callbacks in
    a coroutine without the lock, and the first change to a Bokeh model then raises. Every component that receives
    events needs this mixin.
    """

    @pn.io.with_lock
    async def _event_coroutine(self, *arguments: Any) -> None:
        await super()._event_coroutine(*arguments)  # type: ignore[misc]


class Text(JSComponent):
    """HTML that is updated without a new layout of every plot, which Panel's HTML pane would cause during a drag."""

    content = param.String("")

    _esm = """export function render({model, el}) {
      const show = () => { el.innerHTML = model.content }
      model.on("content", show)
      show()
    }"""

    def __init__(self, content: Markup | None = None, **params: Any) -> None:
        params = {"sizing_mode": "stretch_width", "margin": 0, **params}
        if "height" in params:
            # Containment spares the browser a new layout of the rest of the page.
            params["styles"] = {**params.get("styles", {}), "contain": "strict"}
        super().__init__(content=content or "", stylesheets=sheets("text"), **params)

    def write(self, template: str, *values: object) -> None:
        """Show a trusted template with escaped values, as `markup` formats it."""
        self.content = markup(template, *values)


class _Select(pn.widgets.Select):
    """A list that shows its option for None. Panel's own Select starts blank if its value is None."""

    def _init_params(self) -> dict[str, Any]:
        return {**super()._init_params(), "value": self.value}


@cache
def _with_locked_events(kind: type) -> type:
    """Derive a widget class that handles its events, such as a click or the Enter key, under the document lock."""
    return type(kind.__name__, (LockedEvents, kind), {})


def styled(kind: type, *objects: Any, **params: Any) -> Any:
    """Make a Panel layout in the page's style."""
    return kind(*objects, **{"margin": 0, "stylesheets": sheets("widget" if kind is pn.Tabs else "layout"), **params})


def part(kind: type, *objects: Any, **params: Any) -> Any:
    """Make one of the page's main parts, whose place and size are set in page.css."""
    return styled(kind, *objects, **{"stylesheets": sheets("layout", "page"), "sizing_mode": "stretch_width", **params})


def flexible(least: int) -> dict[str, str]:
    """Return the styles of an item that takes its row's spare width, and wraps if that is under `least` pixels."""
    return {"flex": f"1 1 {least}px", "min-width": f"{least}px"}


def help_tags(name: str, about: str) -> list[str]:
    """Return the tags from which header.js reads a control's accessible name and its line of help."""
    return ["help", name, about]


def control(kind: Any, about: str, parameter: param.Parameter | None = None, name: str = "", **params: Any) -> Any:
    """Make a widget in the page's style, with a line of help. Give a `name` if its label does not identify it."""
    is_button = kind in (pn.widgets.Button, pn.widgets.Toggle)  # A button is named by its label, which may change.
    kind = _with_locked_events(_Select if kind is pn.widgets.Select else kind)
    styles = sheets("widget", *(["slider"] if "Slider" in kind.__name__ else []))
    params = {"margin": 0, "stylesheets": styles, **params}
    widget = kind(**params) if parameter is None else kind.from_param(parameter, **params)
    widget.tags = help_tags(name or ("" if is_button else widget.label), about)
    return widget


def card(*objects: Any, **params: Any) -> pn.Column:
    """Make a white panel with a border."""
    return styled(pn.Column, *objects, **{"css_classes": ["card"], "sizing_mode": "stretch_width", **params})


def row(*objects: Any, **params: Any) -> pn.Row:
    """Make a row that wraps on a narrow page."""
    return styled(pn.Row, *objects, **{"css_classes": ["line"], "sizing_mode": "stretch_width", **params})


def style_axes(plot: Any) -> None:
    """Give a plot thin, grey axes and no toolbar."""
    plot.toolbar_location, plot.outline_line_color = None, LINE
    for axis in plot.axis:
        axis.update(axis_line_color=None, minor_tick_line_color=None, major_tick_line_color="#c5cbd4")
        axis.update(major_tick_in=0, major_tick_out=3, major_label_standoff=2, axis_label_standoff=2)
        axis.update(major_label_text_color=FAINT, major_label_text_font=FONT, major_label_text_font_size="10px")
        axis.update(axis_label_text_color=FAINT, axis_label_text_font=FONT, axis_label_text_font_size="11px")
        axis.axis_label_text_font_style = "normal"
    plot.grid.grid_line_color = "#f0f2f6"
    plot.title.update(text_font=FONT, text_font_size="12px", text_color=INK, standoff=4)


def new_plot(**options: Any) -> Any:
    """Make a Bokeh figure. It is typed as Any because Bokeh's stubs lack many of its glyphs' keywords."""
    plot = figure(**{"sizing_mode": "stretch_both", "tools": "", "min_border": 4, **options})
    style_axes(plot)
    return plot


def plot_pane(plot: figure, **params: Any) -> pn.pane.Bokeh:
    return pn.pane.Bokeh(plot, **{"sizing_mode": "stretch_both", "margin": 0, **params})
