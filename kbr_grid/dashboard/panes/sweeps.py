"""The paper's sweeps: each method's error against the sampled fraction, and against the noise."""

from __future__ import annotations

from functools import partial
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import panel as pn
import param

from kbr_grid.api.compare import METHODS
from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.state.comparison import SWEEPS
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import Text, markup, styled
from kbr_grid.plot.colours import METHOD_COLOURS, METHOD_NAMES
from kbr_grid.plot.wording import SCORE_NAMES

_AXES = {"frac": "Sampled fraction (frac)", "noise": "Noise"}


def _style_axes(plot: Any, _: object) -> None:
    widgets.style_axes(plot.state)


class Sweeps(pn.viewable.Viewer):
    """Two plots of each method's score, against `frac` and against `noise`."""

    measure: Any = param.Selector(default="rmse", objects={name: key for key, name in SCORE_NAMES.items()})

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state, self.caption = state, Text()
        self.pipes = {varied: hv.streams.Pipe(data=[]) for varied in SWEEPS}
        self.plots = styled(pn.Row, css_classes=["stack"], sizing_mode="stretch_both")
        key = '<span><i style="color: {}"></i>{}</span>'
        keys = [markup(key, METHOD_COLOURS[method], METHOD_NAMES[method]) for method in METHODS]
        measures = widgets.control(pn.widgets.RadioButtonGroup, "The score to draw.", self.param.measure, "Score")
        self._layout = styled(
            pn.Column,
            widgets.row(
                measures,
                Text(markup('<div class="legend">{}</div>', keys), sizing_mode=None, styles=widgets.flexible(200)),
            ),
            self.plots,
            self.caption,
            css_classes=["stack"],
            sizing_mode="stretch_both",
        )
        state.param.watch(self._draw, "sweeps")
        self.param.watch(self._draw, "measure")

    def __panel__(self) -> pn.Column:
        return self._layout

    def _curves(self, varied: str, data: list[tuple[float, Any]]) -> hv.Overlay:
        elements = []
        for number, method in enumerate(METHODS):
            points = [(level, errors[number]) for level, errors in data]
            style = {"color": METHOD_COLOURS[method], "framewise": True, "backend": "bokeh"}
            elements.append(hv.Curve(points, varied, "error").opts(line_width=2, **style))
            elements.append(hv.Scatter(points, varied, "error").opts(size=6, tools=["hover"], **style))
        return hv.Overlay(elements).opts(
            backend="bokeh",
            title=f"{SCORE_NAMES[self.measure]} against {varied}",
            xlabel=_AXES[varied],
            ylabel="",
            xlim=(-0.02, SWEEPS[varied][-1] + 0.03),
            ylim=(None if self.measure == "r2" else 0, None),
            responsive=True,
            show_grid=True,
            show_legend=False,
            default_tools=[],
            hooks=[_style_axes],
        )

    def _plot(self, varied: str) -> pn.pane.HoloViews:
        curves = hv.DynamicMap(partial(self._curves, varied), streams=[self.pipes[varied]])
        return pn.pane.HoloViews(curves, backend="bokeh", sizing_mode="stretch_both", linked_axes=False, margin=0)

    def _draw(self, *_: object) -> None:
        for varied, pipe in self.pipes.items():
            data = [(level, row[self.measure].tolist()) for kind, level, row in self.state.sweeps if kind == varied]
            if data != pipe.data:
                pipe.send(data)
        if self.state.sweeps and not self.plots.objects:  # The plots are built only once the tab is opened.
            self.plots.objects = [self._plot(varied) for varied in SWEEPS]
        if comparison := self.state.comparison:
            self.caption.write(
                '<p class="faint">Left: at noise {}. Right: at a fraction of {}. Errors are against the field, '
                "on the cells not sampled. At each point, paper picks its θ on held-out samples, "
                "and auto has this slice alone. "
                "The noise multiplies the values, so it suits anomalies.</p>",
                f"{comparison.swept_from['noise']:g}",
                f"{comparison.swept_from['frac']:g}",
            )
