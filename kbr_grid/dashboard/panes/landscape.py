"""The energy landscape: RMSE against θ, with the other methods' levels on the same cells. A click on it sets θ."""

from __future__ import annotations

from typing import Any

import numpy as np
import panel as pn
import param
from bokeh import events, models
from bokeh.models.annotations.geometry import Span
from bokeh.models.annotations.labels import Label

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.panes.tables import describe_basis
from kbr_grid.dashboard.state.curves import HELD_OUT, TRUTH
from kbr_grid.dashboard.state.session import State, rounded
from kbr_grid.dashboard.widgets import Text, markup
from kbr_grid.plot.colours import METHOD_COLOURS, ORDER_COLOURS
from kbr_grid.plot.frames import plain_title
from kbr_grid.validation.landscape import MOST_CELLS

AS_SCORED, ALL_HELD_OUT = "As scored", "Held out"
_LEVELS = {"auto": "auto", "delaunay": "Delaunay", "clough-tocher": "Clough-Tocher"}
_LEFT, _RIGHT, _BOTTOM = 46, 10, 36
"""The pixels around the frame, which leave room for the longest tick label and for the axis label."""
_TICK = """if (tick >= 1e-3 && tick < 1e5) return String(Number(tick.toPrecision(3)))
return tick.toExponential(1).replace(".0", "").replace("+", "")"""


def _log_ticks(low: float, high: float) -> list[float]:
    """Choose three to six round numbers as the ticks of a logarithmic axis."""
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in ([1], [1, 3], [1, 2, 5], [1, 1.5, 2, 3, 5, 7], np.arange(1, 10, 0.5), np.arange(1, 10, 0.1)):
        ticks = [float(tick) for tick in np.outer(decades, steps).ravel() if low <= tick <= high]
        if len(ticks) >= 3:
            break
    return ticks[:: 1 + len(ticks) // 7]


class Landscape(pn.viewable.Viewer):
    """A plot of the RMSE of the paper's method against θ, with one curve for each order."""

    against: Any = param.Selector(default=AS_SCORED, objects=[AS_SCORED, ALL_HELD_OUT])

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self.x: Any = models.Range1d(start=0.1, end=10)
        self.y: Any = models.Range1d(start=0.1, end=10)
        self.plot = plot = widgets.new_plot(x_axis_type="log", y_axis_type="log", x_range=self.x, y_range=self.y)
        plot.update(name="landscape", min_border_left=_LEFT, min_border_right=_RIGHT, styles={"cursor": "pointer"})
        plot.min_border_bottom = _BOTTOM
        plot.axis.formatter = models.CustomJSTickFormatter(code=_TICK)
        self.ticks = models.FixedTicker(ticks=[]), models.FixedTicker(ticks=[])
        plot.xaxis.ticker, plot.yaxis.ticker = plot.xgrid.ticker, plot.ygrid.ticker = self.ticks

        self.lines = {
            order: plot.line([], [], color=colour, line_cap="round") for order, colour in ORDER_COLOURS.items()
        }
        font: dict[str, Any] = {"text_font": widgets.FONT, "text_font_size": "10.5px"}
        backing: dict[str, Any] = {"background_fill_color": "white", "background_fill_alpha": 0.85, "padding": (2, 0)}
        self.levels = {}
        for name, text in _LEVELS.items():
            colour = METHOD_COLOURS[name]
            line = Span(location=1, dimension="width", line_color=colour, line_width=1.2, level="underlay")
            label = Label(
                x=1, y=1, text=text, text_color=colour, text_align="right", text_baseline="middle", **font, **backing
            )
            self.levels[name] = line, label
            plot.add_layout(line)
            plot.add_layout(label)
        self.minimum = models.ColumnDataSource({"x": [], "y": []})
        plot.scatter("x", "y", source=self.minimum, size=9, fill_color="white", line_color=widgets.INK, line_width=2)
        # The cursor is HTML over the plot, because Bokeh takes as long to move a line as to draw a whole map.
        over = {"position": "absolute", "top": "4px", "left": f"{_LEFT}px", "pointer-events": "none"}
        size = {"width": f"calc(100% - {_LEFT + _RIGHT}px)", "height": f"calc(100% - {_BOTTOM + 4}px)"}
        self.cursor = Text(styles={**over, **size, "contain": "strict"}, sizing_mode=None)
        top: dict[str, Any] = {"x": 1, "y": 1, "y_offset": -15, **font}
        self.ends = [
            Label(text="cold: copies samples", text_color="#2a6fc9", text_align="left", x_offset=5, **top),
            Label(text="hot: blurs", text_color="#c2501f", text_align="right", x_offset=-5, **top),
        ]
        for annotation in self.ends:
            plot.add_layout(annotation)
        plot.on_event(events.Tap, state.guard(self._tapped))

        about = "On the cells of the scores, beside the other methods; or on all held-out samples, which choose θ."
        switch = widgets.control(pn.widgets.RadioButtonGroup, about, self.param.against, "Cells", css_classes=["small"])
        title = Text(markup("<h2>Energy landscape</h2>"), height=18)
        heading = widgets.styled(pn.Row, title, switch, css_classes=["tight"], sizing_mode="stretch_width")
        self.legend = Text(height=32)
        fill: dict[str, Any] = {"sizing_mode": "stretch_both"}
        chart = widgets.styled(pn.Column, widgets.plot_pane(plot), self.cursor, styles={"position": "relative"}, **fill)
        chart.tags = widgets.help_tags("Energy landscape", "The RMSE of the paper's method against θ. A click sets θ.")
        self._layout = widgets.card(heading, chart, self.legend, styles={"min-height": "220px", "gap": "2px"}, **fill)
        state.param.watch(self._draw, ["comparison", "curves", "order"])
        state.param.watch(self._new_estimates, "estimates")
        self._drawn: tuple[int, dict[str, float]] = (0, {})
        self._draw()

    def __panel__(self) -> pn.Column:
        return self._layout

    def _tapped(self, event: Any) -> None:
        if self.state.comparison and event.x:
            self.state.theta = rounded(np.clip(event.x, self.x.start, self.x.end))

    def _move_cursor(self) -> None:
        share = np.log(self.state.theta / self.x.start) / np.log(self.x.end / self.x.start)
        self.cursor.write('<div class="cursor" style="left: {}%"></div>', f"{100 * share:.1f}")

    def _new_estimates(self, *_: object) -> None:
        self._move_cursor()
        if self._scored() != self._drawn:
            self._draw()

    def _scored(self) -> tuple[int, dict[str, float]]:
        """Return the number of scored cells, and the other methods' RMSE on them."""
        board = self.state.scoreboard()
        rows = board.rows if board else {}
        return board.count if board else 0, {name: rows[name]["rmse"] for name in _LEVELS if name in rows}

    @param.depends("against", watch=True)
    def _draw(self, *_: object) -> None:
        """Draw the curves. The other methods' levels are on the scored cells, so they are shown only in that view."""
        state, comparison, board = self.state, self.state.comparison, self.state.scoreboard()
        self._drawn = self._scored()
        as_scored = self.against == AS_SCORED
        against = TRUTH if comparison and comparison.has_truth and as_scored else HELD_OUT
        within = board.cells if board and as_scored else None
        curves = {
            order: curve.rmse_within(within) for order in self.lines if (curve := state.curves.get((against, order)))
        }
        levels = {name: rmse for name, rmse in self._drawn[1].items() if as_scored and rmse > 0}
        words = ""
        if comparison and board:
            words = (
                describe_basis(comparison, board) if as_scored else f"on all {comparison.held.sum():,} held-out samples"
            )
            is_drawn_from = (board.offered if as_scored else comparison.held.sum()) > MOST_CELLS
            words += f" (curves: a draw of {MOST_CELLS:,})" if is_drawn_from else ""
        key = '<span><i style="color: {}"></i>order {}</span>'
        self.legend.write(
            '<div class="legend">{}<span>○ best θ on held-out</span></div><div class="faint clipped">RMSE {}</div>',
            [markup(key, colour, order) for order, colour in ORDER_COLOURS.items()],
            words,
        )

        for order, line in self.lines.items():
            rmse = curves.get(order, np.empty(0))
            line.data_source.data = {"x": comparison.thetas if rmse.size else [], "y": np.where(rmse > 0, rmse, np.nan)}
            line.glyph.line_width = 2.5 if order == state.order else 1.3
        best = state.best_theta
        there = curves[state.order][np.abs(comparison.thetas - best).argmin()] if best and state.order in curves else 0
        self.minimum.data = {"x": [best], "y": [there]} if there > 0 else {"x": [], "y": []}
        heights = np.concatenate([list(levels.values()), *curves.values()])
        heights = heights[heights > 0]
        if comparison and heights.size:
            span = max(heights.max() / heights.min(), 1.3)
            self.y.update(start=heights.min() / span**0.08, end=heights.min() * span**1.14)
            self.ticks[1].ticks = _log_ticks(self.y.start, self.y.end)
        if comparison:
            units = comparison.quantity.length_units
            self.plot.xaxis.axis_label = plain_title(f"θ ({units}²)") if units else "θ"
            self.x.update(start=comparison.thetas[0], end=comparison.thetas[-1])
            self.ticks[0].ticks = _log_ticks(self.x.start, self.x.end)
        for label, x in zip(self.ends, (self.x.start, self.x.end), strict=True):
            label.update(x=x, y=self.y.end)
        self._draw_levels(levels)
        self._move_cursor()

    def _draw_levels(self, levels: dict[str, float]) -> None:
        for name, (line, label) in self.levels.items():
            line.visible = label.visible = name in levels
        height = 0.0
        for name in sorted(levels, key=levels.__getitem__):  # Each label is moved clear of the one below it.
            height = max(levels[name], height * (self.y.end / self.y.start) ** 0.075)
            line, label = self.levels[name]
            line.location = levels[name]
            label.update(x=self.x.end, y=height)
