"""The linked maps. Each is built once; an update only replaces its image."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import panel as pn
import param
from bokeh import events, models
from bokeh.models.widgets.buttons import Button
from bokeh.palettes import Magma256, RdBu11, Viridis256, interp_palette

from kbr_grid.dashboard import look
from kbr_grid.dashboard.layers import ERRORS, UNCERTAINTY, VALUES, Layer, error_scale, layers
from kbr_grid.dashboard.look import Text, markup, styled
from kbr_grid.dashboard.state import State
from kbr_grid.dashboard.subject import Scale, scale_of

_FRAMING = Path(__file__).with_name("framing.js").read_text(encoding="utf-8")
_DIVERGING = interp_palette(RdBu11, 255)
_NUMBER = "return Number.isFinite(value) ? String(Number(value.toPrecision(5))) : 'empty'"


def _no_image() -> dict[str, list[Any]]:
    return {"image": [], "x": [], "y": [], "dw": [], "dh": []}


def _ticks(scale: Scale) -> np.ndarray:
    rough = (scale.high - scale.low) / 8
    step = next(size for size in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if size >= rough)
    return np.arange(np.ceil(scale.low / step), np.floor(scale.high / step) + 1) * step + 0.0


class _Map:
    def __init__(self, maps: Maps, number: int) -> None:
        self.shows: tuple[str, object] | None = None
        self.data = models.ColumnDataSource(_no_image(), name=f"map {number}")
        self.plot = plot = look.new_plot(x_range=maps.x, y_range=maps.y, title=" ", x_axis_type=None, y_axis_type=None)
        plot.name = f"plot {number}"
        plot.outline_line_color, plot.title.align = None, "center"
        place = {"image": "image", "x": "x", "y": "y", "dw": "dw", "dh": "dh"}
        plot.image(**place, source=maps.ground, color_mapper=maps.ground_colours)
        self.image = plot.image(**place, source=self.data, color_mapper=maps.colours)
        self.halo = plot.line("x", "y", source=maps.coast, line_color="white", line_width=1.8, line_alpha=0.4)
        plot.line("x", "y", source=maps.coast, line_color="#11161f", line_width=0.7, line_alpha=0.8)
        for colour, width in (("white", 3.5), (look.INK, 1.5)):
            plot.scatter("x", "y", source=maps.marker, size=11, fill_color=None, line_color=colour, line_width=width)
        number_format: Any = {key: models.CustomJSHover(code=_NUMBER) for key in ("@image", "$x", "$y")}
        self.hover = models.HoverTool(renderers=[self.image], formatters=number_format, tooltips=None)
        zoom = models.WheelZoomTool(zoom_on_axis=False)
        plot.add_tools(models.PanTool(), zoom, self.hover)
        plot.toolbar.active_scroll = zoom
        self.pane = look.plot_pane(plot)


class Maps(pn.viewable.Viewer):
    view: Any = param.Selector(default=VALUES, objects=[VALUES, ERRORS, UNCERTAINTY])

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self.x, self.y = models.Range1d(start=0, end=1), models.Range1d(start=0, end=1)
        self.colours = models.LinearColorMapper(palette=Viridis256, nan_color="rgba(0, 0, 0, 0)")
        self.ground_colours = models.LinearColorMapper(
            palette=[look.EMPTY, look.MASKED], low=0, high=1, nan_color="white"
        )
        self.ground = models.ColumnDataSource(_no_image())
        self.coast, self.marker = (models.ColumnDataSource({"x": [], "y": []}) for _ in range(2))
        self.maps = [_Map(self, number) for number in range(6)]
        self._scales: dict[str, Scale] = {}
        self._experiment: tuple[object, ...] = ()
        self._painted: tuple[object, ...] = ()

        for one in self.maps:
            one.plot.on_event(events.Tap, self._tapped)
            one.plot.js_on_event(events.RangesUpdate, self._framing("zoom"))
        for change, cause in (("inner_width", "size"), ("inner_height", "size"), ("tags", "home")):
            self.maps[0].plot.js_on_change(change, self._framing(cause))
        home = Button(label="Reset zoom", stylesheets=[*look.STYLE], margin=0)
        home.js_on_click(self._framing("home"))
        refit = styled(pn.widgets.Button, label="Fit colours")
        refit.on_click(lambda _: self.fit_colours())

        views = pn.widgets.RadioButtonGroup.from_param(self.param.view, margin=0, stylesheets=look.STYLE)
        hint = Text(markup('<div class="faint clipped">Scroll to zoom; click for the kernel</div>'))
        self.legend = Text(height=28)
        self.grid = styled(
            pn.Column, *(one.pane for one in self.maps), css_classes=["maps"], sizing_mode="stretch_both"
        )
        bar = look.row(views, hint, refit, pn.pane.Bokeh(home, margin=0))
        self._layout = styled(pn.Column, bar, self.grid, self.legend, css_classes=["stack"], sizing_mode="stretch_both")
        state.param.watch(self._new_subject, "subject")
        state.param.watch(self._new_case, "case")
        state.param.watch(self._draw, "estimates")
        state.param.watch(self._mark, ["cell", "case"])
        self._arrange()

    def __panel__(self) -> pn.Column:
        return self._layout

    def _framing(self, cause: str) -> models.CustomJS:
        return models.CustomJS(
            args={"plot": self.maps[0].plot, "x": self.x, "y": self.y, "cause": cause}, code=_FRAMING
        )

    def _tapped(self, event: Any) -> None:
        case = self.state.case
        if case and (cell := case.subject.canvas.cell_at(event.x, event.y)) is not None and case.is_inside(cell):
            self.state.cell = cell

    def _placed(self, pixels: np.ndarray) -> dict[str, list[Any]]:
        canvas = self.state.subject.canvas
        width, height = canvas.east - canvas.west, canvas.north - canvas.south
        return {"image": [pixels], "x": [canvas.west], "y": [canvas.south], "dw": [width], "dh": [height]}

    def _new_subject(self, *_: object) -> None:
        subject = self.state.subject
        canvas = subject.canvas
        self._scales, self._experiment = {VALUES: subject.scale}, ()
        self.coast.data = dict(zip("xy", np.ascontiguousarray(subject.coast.T, np.float32), strict=True))
        self.ground.data = _no_image()
        x_name, y_name = ("longitude", "latitude") if subject.layout.kind == "geographic" else ("x", "y")
        # Bokeh shows a tooltip's label as text, but reads its value as a template: so the units go in the label.
        value = f"value ({subject.units})" if subject.units else "value"
        for one in self.maps:
            one.data.data, one.shows = _no_image(), None
            one.hover.tooltips = [(value, "@image{custom}"), (x_name, "$x{custom}"), (y_name, "$y{custom}")]
        box = [canvas.west, canvas.east, canvas.south, canvas.north]
        self.maps[0].plot.tags = [*box, float(canvas.stretch)]
        self._arrange()

    def _new_case(self, *_: object) -> None:
        if case := self.state.case:
            experiment = (case.choices.mask, case.choices.frac, case.choices.noise)
            if experiment != self._experiment:
                self._scales, self._experiment = {VALUES: self._scales[VALUES]}, experiment
            canvas = case.subject.canvas
            if case.outside is None and not case.grid.curvilinear:
                self.ground.data = self._placed(np.zeros((1, 1), np.float32))
            else:
                outside = np.zeros(case.given.shape) if case.outside is None else case.outside
                self.ground.data = self._placed(canvas.image(outside))
        self._draw()

    def _mark(self, *_: object) -> None:
        case = self.state.case
        spots = [case.subject.canvas.place(*case.positions.reshape(-1, 2)[self.state.cell])] if case else []
        self.marker.data = {"x": [x for x, _ in spots], "y": [y for _, y in spots]}

    @param.depends("view", watch=True)
    def _arrange(self) -> None:
        """As many columns as make the maps largest, in a space that is about 1.5 times as wide as it is high."""
        count = len(layers(self.view, None, {}))
        aspect = self.state.subject.canvas.aspect if self.state.subject else 1.0
        choices = [columns for columns in range(1, count + 1) if count % columns == 0 and columns <= 4]
        columns = max(choices, key=lambda n: min((1.5 / n - 0.07) / aspect, n / count - 0.08))
        self.grid.styles = {"grid-template-columns": f"repeat({columns}, minmax(0, 1fr))"}
        for number, one in enumerate(self.maps):
            one.pane.visible = one.plot.visible = number < count
        self._draw()

    def _layers(self) -> list[Layer]:
        return layers(self.view, self.state.case, self.state.estimates)

    def _draw(self, *_: object) -> None:
        for one, layer in zip(self.maps, self._layers(), strict=False):
            waiting = layer.source is None
            one.plot.title.text = layer.title + (" …" if waiting else "")
            one.image.glyph.global_alpha = 0.25 if waiting else 1.0  # the last image stays, faded, until the next
            if one.shows == (self.view, layer.source):
                continue
            if not waiting:
                values = layer.draw()
                if self.view not in self._scales and layer.step == 1:
                    self._scales[self.view] = error_scale(self.view, values)
                one.data.data = self._placed(self.state.subject.canvas.image(values, layer.step))
            elif one.shows and one.shows[0] != self.view:
                one.data.data = _no_image()
            one.shows = (self.view, layer.source)
        if self._painted != (self.state.case, self.view, self._scales.get(self.view)):
            self._paint()

    def fit_colours(self) -> None:
        """Fit this view's scale to what is on it now. Nothing else moves it while θ or the slice changes."""
        if ready := [layer.draw().ravel() for layer in self._layers() if layer.source]:
            values = np.concatenate(ready[:1] if self.view == VALUES else ready)
            anomaly = self.state.subject.scale.diverging
            self._scales[self.view] = (
                scale_of(values, anomaly) if self.view == VALUES else error_scale(self.view, values)
            )
            self._paint()

    def _paint(self) -> None:
        subject, scale = self.state.subject, self._scales.get(self.view)
        self._painted = (self.state.case, self.view, scale)
        if scale is None:
            self.legend.write("")
            return
        palette = _DIVERGING if scale.diverging else Viridis256 if self.view == VALUES else Magma256[::-1]
        self.colours.update(palette=list(palette), low=scale.low, high=scale.high)
        empty = look.PALE_EMPTY if palette is Viridis256 else look.EMPTY  # a grey that the scale does not come near
        self.ground_colours.palette = [empty, look.MASKED]
        for one in self.maps:
            one.halo.visible = not scale.diverging  # dark coasts would be lost on the dark end of the scale
        tick = '<span style="left: {}%">{}</span>'
        span = scale.high - scale.low
        ticks = [markup(tick, round(100 * (at - scale.low) / span, 2), f"{at:.7g}") for at in _ticks(scale)]
        key = '<span><i class="swatch" style="background: {}"></i>{}</span>'
        keys = [markup(key, empty, "empty")]
        if self.state.case and self.state.case.outside is not None:
            keys.append(markup(key, look.MASKED, "masked"))
        name = subject.long_name if self.view == VALUES else "error"
        name += f" ({subject.units})" if subject.units else ""
        self.legend.write(
            '<div class="scale"><span class="name" title="{0}">{0}</span>'
            '<div class="ramp" style="background: linear-gradient(90deg, {1})">{2}</div>{3}</div>',
            name,
            ", ".join(palette[at] for at in np.linspace(0, len(palette) - 1, 21).astype(int)),
            ticks,
            keys,
        )
