"""The linked maps. Each is built once; an update only replaces its image."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import panel as pn
import param
from bokeh import events, models
from panel.widgets import Button, RadioButtonGroup, Select, Toggle

from kbr_grid.dashboard import look
from kbr_grid.dashboard.look import control, styled
from kbr_grid.dashboard.panes import picture
from kbr_grid.dashboard.panes.colour_bar import ColourBar
from kbr_grid.dashboard.server.saver import Saver
from kbr_grid.dashboard.server.workers import Task
from kbr_grid.dashboard.state.export import safe_stem
from kbr_grid.dashboard.state.layers import ERRORS, UNCERTAINTY, VALUES, Layer, layers
from kbr_grid.dashboard.state.session import State
from kbr_grid.plot.colours import COAST, MASKED, ColourChoice, Scale, error_scale, field_scale
from kbr_grid.plot.wording import DEGREE_TICK, WIDEST_TICK_DEGREES

ALL = "All maps"
_FRAMING = Path(__file__).with_name("framing.js").read_text(encoding="utf-8")
_NUMBER = "return Number.isFinite(value) ? String(Number(value.toPrecision(5))) : 'empty'"
_TICK = f"""if (!geographic.tags[0]) {{
  const [size, letter] = Math.abs(tick) >= 1e6 ? [1e6, "M"] : Math.abs(tick) >= 1e4 ? [1e3, "k"] : [1, ""]
  return Number((tick / size).toPrecision(5)) + letter
}}
{DEGREE_TICK}"""
_TICK_ROOM = 38
"""Pixels left of each map. All have the same, since they share their ranges."""
_MOVES = {"ArrowUp": (1, 0), "ArrowDown": (-1, 0), "ArrowRight": (0, 1), "ArrowLeft": (0, -1)}
_HELP = "Click a cell for its kernel and time series; double-click to enlarge; scroll to zoom. Keys: arrows, + − 0."


def _no_image() -> dict[str, list[Any]]:
    return {"image": [], "x": [], "y": [], "dw": [], "dh": []}


class _Map:
    def __init__(self, maps: Maps, number: int) -> None:
        self.shows: tuple[str, str, object] | None = None
        self.extremes = (np.nan, np.nan)
        self.data = models.ColumnDataSource(_no_image(), name=f"map {number}")
        self.plot = plot = look.new_plot(x_range=maps.x, y_range=maps.y, title=" ", min_border_left=_TICK_ROOM)
        plot.update(name=f"plot {number}", outline_line_color=None, min_border_bottom=16)
        plot.title.update(align="center", text_font_size="11.5px", standoff=2)
        plot.grid.visible = False
        plot.axis.major_label_text_font_size = "9px"
        plot.axis.ticker = maps.ticker
        plot.xaxis.major_label_policy = models.NoOverlap(min_distance=6)
        plot.xaxis.formatter, plot.yaxis.formatter = maps.formatters
        place = {"image": "image", "x": "x", "y": "y", "dw": "dw", "dh": "dh"}
        plot.image(**place, source=maps.ground, color_mapper=maps.ground_colours)
        self.image = plot.image(**place, source=self.data, color_mapper=maps.colours)
        self.halo = plot.line("x", "y", source=maps.coast, line_color="white", line_width=1.8, line_alpha=0.4)
        plot.line("x", "y", source=maps.coast, line_color=COAST, line_width=0.7, line_alpha=0.8)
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
    enlarged: Any = param.Selector(default=ALL, objects=[ALL], check_on_set=False)

    def __init__(self, state: State, saver: Saver) -> None:
        super().__init__()
        self.state = state
        self._saver = saver
        self.x: Any = models.Range1d(start=0, end=1)
        self.y: Any = models.Range1d(start=0, end=1)
        self.colours = models.LinearColorMapper(palette=Scale(0, 1).palette, nan_color="rgba(0, 0, 0, 0)")
        self.ground_colours = models.LinearColorMapper(palette=["white", MASKED], low=0, high=1, nan_color="white")
        self.ground = models.ColumnDataSource(_no_image())
        self.coast, self.marker = (models.ColumnDataSource({"x": [], "y": []}) for _ in range(2))
        self.ticker = models.BasicTicker(desired_num_ticks=3, num_minor_ticks=0, tags=[False])
        self.formatters = [
            models.CustomJSTickFormatter(args={"sides": sides, "geographic": self.ticker}, code=_TICK)
            for sides in ("EW", "NS")
        ]
        self.maps = [_Map(self, number) for number in range(6)]
        self.bar = ColourBar()
        self._fitted: dict[str, Scale] = {}
        self._chosen: dict[str, ColourChoice] = {}
        self._experiment: tuple[object, ...] = ()
        self._painted: Scale | None = None
        self._zoom = 1.0

        for number, one in enumerate(self.maps):
            one.plot.on_event(events.Tap, self._tapped)
            one.plot.on_event(events.DoubleTap, partial(self._double_tapped, number))
            one.plot.js_on_event(events.RangesUpdate, self._framing("zoom"))
        for change, cause in (("inner_width", "size"), ("inner_height", "size"), ("tags", "asked")):
            self.maps[0].plot.js_on_change(change, self._framing(cause))
        panes = (one.pane for one in self.maps)
        self.grid = styled(pn.Column, *panes, css_classes=["maps"], sizing_mode="stretch_both")
        self.grid.tags = look.helping("Maps", _HELP)
        parts = (self._tools(), self.bar.controls, self.grid, self.bar.text)
        self._layout = styled(pn.Column, *parts, css_classes=["ruled"], sizing_mode="stretch_both")
        state.param.watch(self._new_subject, "subject")
        state.param.watch(self._new_case, "case")
        state.param.watch(self._draw, "estimates")
        state.param.watch(self._mark, ["cell", "case"])
        self.bar.param.watch(self._choose_colours, ["cmap", "low", "high"])
        self._new_view()

    def __panel__(self) -> pn.Column:
        return self._layout

    def _tools(self) -> pn.Row:
        small: dict[str, Any] = {"css_classes": ["small"]}
        about = "The estimates, their errors, or the error that auto expects beside its real one."
        views = control(RadioButtonGroup, about, self.param.view, "View", **small)
        about = "Show one map over the whole pane. A double click on a map does so too."
        enlarged = control(Select, about, self.param.enlarged, "Enlarge", label="", width=104)
        colours = control(Toggle, "Choose the colours and their range.", label="Colours", **small)
        colours.param.watch(lambda event: setattr(self.bar.controls, "visible", event.new), "value")
        refit = control(Button, "Fit the range to the slice on show.", label="Fit colours", margin=(16, 0, 0, 0))
        refit.on_click(lambda _: self.fit_colours())
        self.bar.controls.append(refit)
        home = control(Button, "Show the whole field.", label="Reset zoom", **small)
        home.on_click(lambda _: self._frame(1.0))
        self.save = control(Button, "Save the maps on show as a PNG file.", label="Save picture", **small)
        self.save.on_click(self._save)
        return look.row(views, enlarged, colours, home, self.save, styles={"gap": "4px"})

    def _framing(self, cause: str) -> models.CustomJS:
        arguments = {"plot": self.maps[0].plot, "x": self.x, "y": self.y, "cause": cause}
        return models.CustomJS(args=arguments, code=_FRAMING)

    def _frame(self, zoom: float) -> None:
        """Ask the browser for the whole field, or for a part of it around the cell."""
        if self.state.subject is None:
            return
        canvas, plot = self.state.subject.canvas, self.maps[0].plot
        west, east, south, north = canvas.box
        self._zoom = zoom = max(zoom, 1.0)
        if zoom > 1 and self.marker.data["x"]:
            x, y = self.marker.data["x"][0], self.marker.data["y"][0]
            across, up = (east - west) / zoom / 2, (north - south) / zoom / 2
            west, east, south, north = x - across, x + across, y - up, y + up
        count = plot.tags[-1] + 1 if plot.tags else 0  # so that asking for the same box again is a change
        plot.tags = [*map(float, (west, east, south, north, canvas.stretch)), count]

    def _select(self, cell: int | None) -> None:
        if cell is not None and self.state.case.is_inside(cell):
            self.state.cell = cell

    def _tapped(self, event: Any) -> None:
        if self.state.case:
            self._select(self.state.subject.canvas.cell_at(event.x, event.y))

    def _double_tapped(self, number: int, _: object) -> None:
        self.enlarged = self._layers()[number].name if self.enlarged == ALL else ALL

    def pressed(self, key: str, far: bool) -> None:
        """An arrow moves the cell to the next one inside the mask, or with Shift ten times as far; + and - zoom."""
        if not (case := self.state.case):
            return
        if key not in _MOVES:
            self._frame(self._zoom * {"+": 2, "=": 2, "-": 0.5}.get(key, 0))
            return
        shape = case.given.shape
        start = np.array(np.unravel_index(self.state.cell, shape))
        for distance in range(10 if far else 1, max(shape)):
            at = start + distance * np.array(_MOVES[key])
            if not ((at >= 0) & (at < shape)).all():
                return
            if case.is_inside(cell := int(at[0] * shape[1] + at[1])) and np.isfinite(case.positions[*at]).all():
                self._select(cell)
                return

    def _placed(self, pixels: np.ndarray) -> dict[str, list[Any]]:
        canvas = self.state.subject.canvas
        width, height = canvas.east - canvas.west, canvas.north - canvas.south
        return {"image": [pixels], "x": [canvas.west], "y": [canvas.south], "dw": [width], "dh": [height]}

    def _new_subject(self, *_: object) -> None:
        subject = self.state.subject
        self._fitted = {VALUES: subject.scale}
        self._chosen = {}
        self._experiment = ()
        self.bar.param.update(cmap=None, low=None, high=None)
        self.coast.data = dict(zip("xy", np.ascontiguousarray(subject.coast.T, np.float32), strict=True))
        self.ground.data = _no_image()
        is_geographic = subject.layout.kind == "geographic"
        self.ticker.update(tags=[is_geographic], max_interval=WIDEST_TICK_DEGREES if is_geographic else None)
        x_name, y_name = ("longitude", "latitude") if is_geographic else ("x", "y")
        # Bokeh shows a tooltip's label as text, but reads its value as a template: so the units go in the label.
        value = f"value ({subject.units})" if subject.units else "value"
        for one in self.maps:
            one.data.data = _no_image()
            one.shows = None
            one.extremes = (np.nan, np.nan)
            one.hover.tooltips = [(value, "@image{custom}"), (x_name, "$x{custom}"), (y_name, "$y{custom}")]
        self._frame(1.0)
        self._arrange()

    def _new_case(self, *_: object) -> None:
        if case := self.state.case:
            experiment = (case.choices.mask, case.choices.frac, case.choices.noise)
            if experiment != self._experiment:
                self._fitted = {VALUES: self._fitted[VALUES]}
                self._experiment = experiment
            if case.outside is None and not case.grid.curvilinear:
                self.ground.data = self._placed(np.zeros((1, 1), np.float32))
            else:
                outside = np.zeros(case.given.shape) if case.outside is None else case.outside
                self.ground.data = self._placed(case.subject.canvas.image(outside))
        self._draw()

    def _mark(self, *_: object) -> None:
        case, cell = self.state.case, self.state.cell
        is_marked = case and 0 <= cell < case.given.size
        spots = [case.subject.canvas.place(*case.positions.reshape(-1, 2)[cell])] if is_marked else []
        self.marker.data = {"x": [x for x, _ in spots], "y": [y for _, y in spots]}

    @param.depends("view", watch=True)
    def _new_view(self) -> None:
        names = [ALL, *(layer.name for layer in layers(self.view, None, {}))]
        enlarged = self.enlarged if self.enlarged in names else ALL
        self.param.enlarged.objects = names
        self.enlarged = enlarged
        choice = self._chosen.get(self.view, ColourChoice())
        self.bar.param.update(cmap=choice.cmap, low=choice.low, high=choice.high)
        self._arrange()

    @param.depends("enlarged", watch=True)
    def _arrange(self) -> None:
        """As many columns as make the maps largest, in a space that is about 1.5 times as wide as it is high."""
        count = len(self._layers())
        aspect = self.state.subject.canvas.aspect if self.state.subject else 1.0
        choices = [columns for columns in range(1, count + 1) if count % columns == 0 and columns <= 4]
        columns = max(choices, key=lambda n: min((1.5 / n - 0.09) / aspect, n / count - 0.09))
        self.grid.styles = {"grid-template-columns": f"repeat({columns}, minmax(0, 1fr))"}
        self.ticker.desired_num_ticks = 3 if count > 1 else 6
        for number, one in enumerate(self.maps):
            one.pane.visible = one.plot.visible = number < count
        self._draw()

    def _layers(self) -> list[Layer]:
        every = layers(self.view, self.state.case, self.state.estimates)
        return [layer for layer in every if layer.name == self.enlarged] or every

    def _draw(self, *_: object) -> None:
        for one, layer in zip(self.maps, self._layers(), strict=False):
            waiting = layer.source is None
            one.plot.title.text = layer.title + (" …" if waiting else "")
            one.image.glyph.global_alpha = 0.25 if waiting else 1.0  # the last image stays, faded, until the next
            if one.shows == (self.view, layer.name, layer.source):
                continue
            one.extremes = (np.nan, np.nan)
            if not waiting:
                values = layer.draw()
                one.extremes = (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None))
                if self.view not in self._fitted and layer.step == 1 and np.isfinite(one.extremes[0]):
                    self._fitted[self.view] = error_scale(values, signed=self.view == ERRORS)
                one.data.data = self._placed(self.state.subject.canvas.image(values, layer.step))
            elif one.shows and one.shows[:2] != (self.view, layer.name):
                one.data.data = _no_image()
            one.shows = (self.view, layer.name, layer.source)
        self._paint()

    def _choose_colours(self, *_: object) -> None:
        self._chosen[self.view] = self.bar.choice
        self._paint()

    def fit_colours(self) -> None:
        """Fit this view's scale to what is on it now. Nothing else moves it while θ or the slice changes."""
        subject = self.state.subject
        if ready := [layer for layer in self._layers() if layer.source]:
            if self.view == VALUES:
                values = ready[0].draw() if self.enlarged != ALL or self.state.case.has_truth else ready[1].draw()
                self._fitted[VALUES] = field_scale(subject.name, subject.opened.ds.variables[subject.name], values)
            else:
                values = np.stack([layer.draw() for layer in ready])
                self._fitted[self.view] = error_scale(values, signed=self.view == ERRORS)
            self.bar.param.update(low=None, high=None)
            self._paint()

    @property
    def scale(self) -> Scale | None:
        fitted = self._fitted.get(self.view)
        return fitted and self._chosen.get(self.view, ColourChoice()).applied(fitted)

    @property
    def _label(self) -> str:
        subject = self.state.subject
        return (subject.long_name if self.view == VALUES else "error") + (
            f" ({subject.units})" if subject.units else ""
        )

    def _paint(self) -> None:
        scale, case = self.scale, self.state.case
        if scale is None:
            self.bar.text.write("")
            return
        if scale != self._painted:
            self._painted = scale
            self.colours.update(palette=scale.palette, low=scale.low, high=scale.high)
            self.ground_colours.palette = [scale.empty, MASKED]
            for one in self.maps:
                one.halo.visible = not scale.diverging  # dark coasts would be lost on the dark end of the scale
        extremes = np.array([one.extremes for one in self.maps if one.plot.visible])
        self.bar.draw(self._label, scale, extremes, is_masked=bool(case and case.outside is not None))

    def _save(self, *_: object) -> None:
        case, scale = self.state.case, self.scale
        ready = [layer for layer in self._layers() if layer.source]
        if case and scale and ready:
            view = (self.x.start, self.x.end, self.y.start, self.y.end)
            work = partial(picture.png, case, ready, scale, self._label, view)
            name = (
                f"{'EXPERIMENT_' if case.has_truth else ''}{safe_stem(f'{case.subject.name} {self.view.lower()}')}.png"
            )
            self.state.submit("picture", Task("picture", work, partial(self._saver.send, name), "Drawing the picture"))
