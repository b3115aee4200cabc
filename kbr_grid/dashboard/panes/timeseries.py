"""A chart through time of one cell or of an area mean, with an error band."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import panel as pn
import xarray as xr
from bokeh import models
from bokeh.models.annotations.geometry import Span

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.state.trace import BAND, Trace
from kbr_grid.dashboard.widgets import Text, styled
from kbr_grid.plot.colours import METHOD_COLOURS
from kbr_grid.plot.frames import plain_title
from kbr_grid.plot.wording import position_label

_COLUMNS = ("x", "estimate", "low", "high", "sample", "dotted")


def _place_steps(ds: xr.Dataset, trace: Trace) -> np.ndarray:
    """Place the steps along the axis by their coordinate, so that a missing day leaves a space."""
    index = ds.indexes.get(trace.dim)
    steps = np.array(trace.steps, float)
    if index is None:
        return steps
    index = index[trace.steps.start : trace.steps.stop]
    if index.dtype.kind in "fiu":
        return index.to_numpy(float)
    try:
        return np.array([(value - index[0]).total_seconds() for value in index])
    except (TypeError, AttributeError):  # The steps are names, which have no distance.
        return steps


class TimeSeries(pn.viewable.Viewer):
    """`find_trace` gives what to draw, or a sentence to show instead. The owner calls `draw` when that may differ."""

    def __init__(self, state: State, find_trace: Callable[[State], Trace | str], name: str, ticks: int) -> None:
        super().__init__()
        self.state = state
        self._find_trace = find_trace
        self._tick_count = ticks
        self.data = models.ColumnDataSource({key: [] for key in _COLUMNS}, name=name)
        self.plot = plot = widgets.new_plot(min_border_right=30)
        plot.x_range.range_padding = 0.03
        plot.xaxis.major_label_policy = models.NoOverlap(min_distance=8)
        colour = METHOD_COLOURS["auto"]
        plot.varea("x", "low", "high", source=self.data, color=colour, alpha=0.2)
        plot.line("x", "estimate", source=self.data, color=colour, line_width=2)
        plot.line("x", "dotted", source=self.data, color=widgets.FAINT, line_dash=[2, 3])
        plot.scatter("x", "sample", source=self.data, color=widgets.INK, size=5)
        self.now: Any = Span(location=0, dimension="height", line_color=widgets.INK, line_alpha=0.4, visible=False)
        plot.add_layout(self.now)
        self.ticks = plot.xaxis.ticker = plot.xgrid.ticker = models.FixedTicker(ticks=[])
        plot.yaxis.ticker.desired_num_ticks = 4
        self.caption = Text(styles={"flex": "none"})
        self._chart = widgets.plot_pane(plot)
        self.layout = styled(pn.Column, self.caption, self._chart, sizing_mode="stretch_both")

    def __panel__(self) -> pn.Column:
        return self.layout

    def draw(self) -> None:
        """Draw the present trace."""
        state = self.state
        trace = self._find_trace(state) if state.quantity else ""
        self._chart.visible = isinstance(trace, Trace)
        heading, stop, rest = (trace if isinstance(trace, str) else trace.caption).partition(". ")
        self.caption.write(
            '<p class="faint"><b>{}</b>{}</p>' if rest else '<p class="faint">{}</p>', heading + stop, rest
        )
        if isinstance(trace, str):
            if len(self.data.data["x"]):
                self.data.data = {key: [] for key in _COLUMNS}
            return
        low, high = (trace.estimate + sign * BAND * trace.standard_error for sign in (-1, 1))
        if (bounds := state.choices.bounds) != (None, None):
            low, high = (np.clip(edge, *bounds) for edge in (low, high))
        if state.choices.transform:  # A lognormal field is never negative.
            low = np.maximum(low, 0)
        ds = state.quantity.opened.ds
        x = _place_steps(ds, trace)
        order = np.argsort(x)
        columns = zip(_COLUMNS, (x, trace.estimate, low, high, trace.samples, trace.dotted), strict=True)
        self.data.data = {key: x * np.nan if values is None else values[order] for key, values in columns}
        step = state.position[trace.dim]
        self.now.update(visible=step in trace.steps, location=float(x[(step - trace.steps.start) % len(x)]))
        marked = order[:: max(math.ceil((len(x) - 1) / (self._tick_count - 1)), 1)]
        self.ticks.ticks = x[marked].tolist()
        labels = {float(x[at]): plain_title(position_label(ds, trace.dim, trace.steps[at])[:16]) for at in marked}
        self.plot.xaxis.major_label_overrides = labels
