"""The kernel at the clicked cell: each sample's weight, and the shift that the first moment asks for."""

from __future__ import annotations

import numpy as np
import panel as pn
from bokeh import models

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import Text, markup, number

SHIFT = "#d9480f"
_SIDE = 144


class Kernel(pn.viewable.Viewer):
    """Lengths are drawn in units of the neighbourhood's reach, so the axes never change."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        box = {"x_range": (-1, 1), "y_range": (-1, 1), "width": _SIDE, "height": _SIDE, "min_border": 1}
        plot = widgets.new_plot(sizing_mode="fixed", background_fill_color="#fafbfd", **box)
        plot.axis.visible = plot.grid.visible = False
        self.samples = models.ColumnDataSource({"x": [], "y": [], "weight": [], "size": []}, name="kernel")
        self.shift = models.ColumnDataSource({"x": [], "y": [], "sigma": [], "angle": []})
        plot.circle("x", "y", radius="sigma", source=self.shift, color=SHIFT, fill_alpha=0.08, line_dash=[3, 3])
        dots = plot.scatter(
            "x", "y", size="size", source=self.samples, color=widgets.ACCENT, alpha=0.6, line_color=None
        )
        plot.scatter([0], [0], marker="cross", size=13, color=widgets.INK, line_width=1.5)
        plot.segment(0, 0, "x", "y", source=self.shift, color=SHIFT, line_width=2)
        plot.scatter("x", "y", marker="triangle", angle="angle", size=7, source=self.shift, color=SHIFT)
        plot.add_tools(models.HoverTool(renderers=[dots], tooltips=[("weight", "@weight{0.0000}")]))
        self.text = Text(height=_SIDE)
        pane = widgets.plot_pane(plot, sizing_mode="fixed", width=_SIDE, height=_SIDE)
        self._layout = widgets.styled(pn.Row, pane, self.text, css_classes=["stack"], sizing_mode="stretch_width")
        state.param.watch(self._draw, "kernel")

    def __panel__(self) -> pn.Row:
        return self._layout

    def _draw(self, *_: object) -> None:
        kernel = self.state.kernel
        if kernel is None:
            for source in (self.samples, self.shift):
                source.data = {key: [] for key in source.data}
            self.text.write("")
            return
        north, east = (kernel.offsets / kernel.reach).T
        largest = min(20, 0.7 * _SIDE / np.sqrt(max(len(north), 1)))
        sizes = np.maximum(
            largest * np.sqrt(kernel.weights / (kernel.weights.max(initial=0) or 1)), min(2, largest / 2)
        )
        self.samples.data = {"x": east, "y": north, "weight": kernel.weights, "size": sizes}
        dy, dx = kernel.shift / kernel.reach
        arrow = {"x": dx, "y": dy, "sigma": kernel.sigma / kernel.reach, "angle": np.arctan2(-dx, dy)}
        self.shift.data = {key: [value] if kernel.main_sample_count else [] for key, value in arrow.items()}
        if not kernel.main_sample_count:
            self.text.write(
                "<p>No sample is within the kernel's reach here, so the estimate comes from farther samples.</p>"
            )
            return
        if self.state.order == 0:
            shift = markup("Order 0 has no shift, so the weights lean to the side with more samples.")
        else:
            widths = float(np.hypot(*kernel.shift)) / kernel.sigma
            shift = markup(
                'The Gaussian (circle) is <b style="color: {}">shifted by {}&nbsp;√θ</b>, '
                "so that the weights balance on the cell (+).",
                SHIFT,
                number(widths, 2) if widths >= 0.01 else "under 0.01",
            )
        self.text.write(
            '<p>Each <b style="color: {}">dot</b> is a sample, and its area is its weight in paper. '
            "{} 95% of the weight.</p><p>{}</p>",
            widgets.ACCENT,
            "One holds over" if kernel.main_sample_count == 1 else f"{kernel.main_sample_count:,} hold",
            shift,
        )
