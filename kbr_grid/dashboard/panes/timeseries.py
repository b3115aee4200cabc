"""The clicked cell through time: its samples, and the estimate of `auto` with its error band."""

from __future__ import annotations

from typing import Any

import numpy as np
import panel as pn
from bokeh import models
from bokeh.models.annotations.geometry import Span

from kbr_grid.dashboard import look
from kbr_grid.dashboard.look import Text, styled
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.state.stack import Series
from kbr_grid.plot.colours import METHOD_COLOURS
from kbr_grid.plot.frames import plain_title
from kbr_grid.plot.wording import in_degrees, position_label

BAND = 2
"""The band reaches this many standard errors to each side, and so should hold 95% of the true values."""
_COLUMNS = ("x", "estimate", "low", "high", "sample", "truth")


def _places(series: Series) -> np.ndarray:
    """Where the steps lie along the axis: at their coordinate, so that a missing day leaves a space."""
    index = series.subject.opened.ds.indexes.get(series.dim)
    steps = np.array(series.steps, float)
    if index is None:
        return steps
    index = index[series.steps.start : series.steps.stop]
    if index.dtype.kind in "fiu":
        return index.to_numpy(float)
    try:
        return np.array([(value - index[0]).total_seconds() for value in index])
    except (TypeError, AttributeError):  # names, which have no distance
        return steps


class TimeSeries(pn.viewable.Viewer):
    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self.data = models.ColumnDataSource({key: [] for key in _COLUMNS}, name="time series")
        self.plot = plot = look.new_plot(min_border_right=30)
        colour = METHOD_COLOURS["auto"]
        plot.varea("x", "low", "high", source=self.data, color=colour, alpha=0.2)
        plot.line("x", "estimate", source=self.data, color=colour, line_width=2)
        plot.line("x", "truth", source=self.data, color=look.FAINT, line_dash=[2, 3])
        plot.scatter("x", "sample", source=self.data, color=look.INK, size=5)
        self.now: Any = Span(location=0, dimension="height", line_color=look.INK, line_alpha=0.4, visible=False)
        plot.add_layout(self.now)
        self.ticks = plot.xaxis.ticker = plot.xgrid.ticker = models.FixedTicker(ticks=[])
        plot.yaxis.ticker.desired_num_ticks = 4
        self.caption = Text(height=30)
        self._layout = styled(pn.Column, look.plot_pane(plot), self.caption, sizing_mode="stretch_both")
        state.param.watch(self._draw, ["series", "cell", "case", "wants_series"])

    def __panel__(self) -> pn.Column:
        return self._layout

    def _draw(self, *_: object) -> None:
        case, series, cell = self.state.case, self.state.series, self.state.cell
        if not self.state.wants_series:
            return
        self.now.visible = bool(case and series)
        if not (case and series) or cell < 0:
            self.data.data = {key: [] for key in _COLUMNS}
            words = "auto is filling the steps." if case and case.series else "This field has one slice."
            self.caption.write('<p class="faint">{}</p>', words if case else "")
            return
        stack, rebuilt = series.load(), series.rebuilt
        row, column = divmod(cell, case.given.shape[1])
        estimate, error, sample, truth = (
            values[:, row, column] for values in (rebuilt.estimate, rebuilt.standard_error, stack.given, stack.truth)
        )
        low, high = (estimate + sign * BAND * error for sign in (-1, 1))
        if case.choices.bounds != (None, None):
            low, high = (np.clip(edge, *case.choices.bounds) for edge in (low, high))
        x = _places(series)
        order = np.argsort(x)
        values = (x, estimate, low, high, sample, truth if case.has_truth else truth * np.nan)
        self.data.data = {key: own[order] for key, own in zip(_COLUMNS, values, strict=True)}
        self.now.location = float(x[case.index])

        ds = case.subject.opened.ds
        marked = order[np.unique(np.linspace(0, len(x) - 1, 3).astype(int))]
        self.ticks.ticks = x[marked].tolist()
        labels = {float(x[at]): plain_title(position_label(ds, series.dim, series.steps[at])[:16]) for at in marked}
        self.plot.xaxis.major_label_overrides = labels
        north, east = case.positions[row, column]
        is_geographic = case.subject.layout.kind == "geographic"
        where = f"{in_degrees(round(north, 2), 'NS')} {in_degrees(round(east, 2), 'EW')}"
        self.caption.write(
            '<p class="faint">At {}{}. Dots: samples. Line and band: auto{}, ± {} standard errors.{}</p>',
            where if is_geographic else f"y {north:.4g}, x {east:.4g}",
            f", in {case.subject.units}" if case.subject.units else "",
            " with along" if case.uses_along else " on each step alone",
            BAND,
            " Dotted: truth." if case.has_truth else "",
        )
