"""One Bokeh map, and the models that all the maps share. A map is built once, and an update only replaces its data."""

from __future__ import annotations

from typing import Any

import numpy as np
from bokeh import models

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.data.map_grid import MapGrid
from kbr_grid.dashboard.panes.arrows import trace_arrows
from kbr_grid.dashboard.state.layers import Layer
from kbr_grid.plot.canvas import Canvas
from kbr_grid.plot.colours import COAST, MASKED, Scale
from kbr_grid.plot.wording import DEGREE_TICK, WIDEST_TICK_DEGREES

LEFT, RIGHT, TOP, BOTTOM = 38, 6, 21, 18
"""The pixels around each map's frame. They are the same for all maps, because the maps share their ranges."""
_NUMBER = "return Number.isFinite(value) ? String(Number(value.toPrecision(5))) : 'empty'"
_TICK = f"""if (!geographic.tags[0]) {{
  const [size, letter] = Math.abs(tick) >= 1e6 ? [1e6, "M"] : Math.abs(tick) >= 1e4 ? [1e3, "k"] : [1, ""]
  return Number((tick / size).toPrecision(5)) + letter
}}
{DEGREE_TICK}"""


def _no_image() -> dict[str, list[Any]]:
    return {"image": [], "x": [], "y": [], "dw": [], "dh": []}


def _place(canvas: Canvas, pixels: np.ndarray) -> dict[str, list[Any]]:
    width, height = canvas.east - canvas.west, canvas.north - canvas.south
    return {"image": [pixels], "x": [canvas.west], "y": [canvas.south], "dw": [width], "dh": [height]}


def set_points(source: models.ColumnDataSource, x: Any = (), y: Any = ()) -> None:
    """Replace a source's points. Nothing is sent if they are the same, since a change repaints the maps."""
    if not (
        np.array_equal(source.data["x"], x, equal_nan=True) and np.array_equal(source.data["y"], y, equal_nan=True)
    ):
        source.data = {"x": np.ascontiguousarray(x), "y": np.ascontiguousarray(y)}


class SharedModels:
    """The ranges, ticks and overlays of the linked maps."""

    def __init__(self) -> None:
        self.x: Any = models.Range1d(start=0, end=1)
        self.y: Any = models.Range1d(start=0, end=1)
        self.coast, self.marker, self.box = (models.ColumnDataSource({"x": [], "y": []}) for _ in range(3))
        self.ticker = models.BasicTicker(desired_num_ticks=3, num_minor_ticks=0, tags=[False])
        self.formatters = [
            models.CustomJSTickFormatter(args={"sides": sides, "geographic": self.ticker}, code=_TICK)
            for sides in ("EW", "NS")
        ]

    def show_grid(self, grid: MapGrid) -> None:
        """Set the coastlines and the ticks for a grid."""
        set_points(self.coast, *grid.coast.T.astype(np.float32))
        is_geographic = grid.layout.kind == "geographic"
        self.ticker.update(tags=[is_geographic], max_interval=WIDEST_TICK_DEGREES if is_geographic else None)


class MapPlot:
    """Shows one `Layer` at a time. `extremes` are the least and greatest values on show."""

    def __init__(self, shared: SharedModels, number: int) -> None:
        self.extremes = (np.nan, np.nan)
        self._layer: Layer | None = None
        self._scale: Scale | None = None
        self._ground_pixels: tuple[MapGrid, np.ndarray] | None = None
        self.data = models.ColumnDataSource(_no_image(), name=f"map {number}")
        self.arrows = models.ColumnDataSource({"x": [], "y": []}, name=f"arrows {number}")
        self._ground = models.ColumnDataSource(_no_image())
        self.colours = models.LinearColorMapper(palette=["white"], nan_color="rgba(0, 0, 0, 0)")
        self._ground_colours = models.LinearColorMapper(palette=["white", MASKED], low=0, high=1, nan_color="white")

        self.plot = plot = widgets.new_plot(x_range=shared.x, y_range=shared.y, title=" ", name=f"plot {number}")
        plot.update(min_border_left=LEFT, min_border_right=RIGHT, min_border_top=TOP, min_border_bottom=BOTTOM)
        plot.outline_line_color = None
        plot.title.update(align="center", text_font_size="11.5px", standoff=2)
        plot.center = []  # Even a hidden grid costs time whenever the map is painted.
        plot.axis.major_label_text_font_size = "9px"
        plot.axis.ticker = shared.ticker
        plot.xaxis.major_label_policy = models.NoOverlap(min_distance=6)
        plot.xaxis.formatter, plot.yaxis.formatter = shared.formatters
        place: Any = {"image": "image", "x": "x", "y": "y", "dw": "dw", "dh": "dh"}
        # Unlike the figure's own methods, `add_glyph` makes no spare glyphs for selection, which would slow the load.
        plot.add_glyph(self._ground, models.Image(**place, color_mapper=self._ground_colours))
        self._image = plot.add_glyph(self.data, models.Image(**place, color_mapper=self.colours))

        def add_line(source: models.ColumnDataSource, colour: str, width: float, alpha: float = 1.0) -> Any:
            style: Any = {"line_color": colour, "line_width": width, "line_alpha": alpha}
            return plot.add_glyph(source, models.Line(x="x", y="y", **style))

        self._halo = add_line(shared.coast, "white", 1.8, 0.4)
        add_line(shared.coast, COAST, 0.7, 0.8)
        for colour, width in (("white", 3.5), (widgets.INK, 1.5)):
            ring: Any = {"size": 11, "fill_color": None, "line_color": colour, "line_width": width}
            plot.add_glyph(shared.marker, models.Scatter(x="x", y="y", **ring))
            if number < 3:  # Only the three maps of the result have a box.
                add_line(shared.box, colour, width)
        if number < 2:
            add_line(self.arrows, "white", 2.2, 0.5)
            add_line(self.arrows, widgets.INK, 0.9)
        number_format: Any = {key: models.CustomJSHover(code=_NUMBER) for key in ("@image", "$x", "$y")}
        self._hover = models.HoverTool(renderers=[self._image], formatters=number_format, tooltips=None)
        self._pan, self._select = models.PanTool(), models.BoxSelectTool(renderers=[])
        zoom = models.WheelZoomTool(zoom_on_axis=False)
        plot.add_tools(self._pan, self._select, zoom, self._hover)
        plot.toolbar.update(active_scroll=zoom, active_drag=self._pan)
        self.pane = widgets.plot_pane(plot)

    def clear(self) -> None:
        if self._layer:
            self.data.data = _no_image()
            self._ground.data = _no_image()
            set_points(self.arrows)
        self._layer = self._ground_pixels = None
        self.extremes = (np.nan, np.nan)

    def drag_draws_box(self, draws_box: bool) -> None:
        """Choose whether a drag draws the box of the area mean or pans the map."""
        self.plot.toolbar.active_drag = self._select if draws_box else self._pan

    def label_values(self, units: str, is_geographic: bool) -> None:
        """Write the labels of the tooltip."""
        # Bokeh shows a tooltip's label as text but reads its value as a template, so the units go in the label.
        x_name, y_name = ("longitude", "latitude") if is_geographic else ("x", "y")
        value = f"value ({units})" if units else "value"
        self._hover.tooltips = [(value, "@image{custom}"), (x_name, "$x{custom}"), (y_name, "$y{custom}")]

    def show(self, layer: Layer, arrow_speed: float | None) -> None:
        """Show a layer. While it is not ready, the previous image of the same layer stays, faded."""
        old, is_waiting = self._layer, layer.source is None
        self.plot.title.text = layer.title + (" …" if is_waiting else "")
        self._image.glyph.global_alpha = 0.25 if is_waiting else 1.0
        if old and (old.scale, old.name) != (layer.scale, layer.name):
            if is_waiting:
                self.clear()
        elif old and old.source == layer.source:
            return
        self._layer = layer
        self.extremes = (np.nan, np.nan)
        if is_waiting or layer.grid is None:
            set_points(self.arrows)
            return
        values, canvas = layer.draw(), layer.grid.canvas
        self.extremes = (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None))
        self.data.data = _place(canvas, canvas.image(values, layer.step))
        if not (old and old.source and old.grid is layer.grid and old.outside is layer.outside):
            self._show_ground(layer.grid, layer.outside)
        arrows = trace_arrows(canvas, *layer.vector(), arrow_speed) if layer.vector and arrow_speed else ()
        set_points(self.arrows, *arrows)

    def _show_ground(self, grid: MapGrid, outside: np.ndarray | None) -> None:
        """Draw what shows through the gaps: one colour for empty cells, and another for masked ones."""
        if outside is None and not grid.layout.grid.curvilinear:
            pixels = np.zeros((1, 1), np.float32)
        else:
            pixels = grid.canvas.image(np.zeros(grid.layout.grid.shape) if outside is None else outside)
        old = self._ground_pixels
        if not (old and old[0] is grid and np.array_equal(old[1], pixels, equal_nan=True)):
            self._ground_pixels = grid, pixels
            self._ground.data = _place(grid.canvas, pixels)

    def paint(self, scale: Scale, empty: str) -> None:
        """Set the colour scale, and the colour of empty cells."""
        self._ground_colours.palette = (empty, MASKED)
        if scale != self._scale:
            self._scale = scale
            self.colours.update(palette=scale.palette, low=scale.low, high=scale.high)
            self._halo.visible = not scale.diverging  # Dark coasts would be lost on the dark end of the scale.
