"""The linked maps, with their tools: views, colours, zoom, the chosen cell and the box of the area mean."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import panel as pn
import param
from bokeh import events, models
from panel.widgets import Button, RadioButtonGroup, Select, Toggle

from kbr_grid.dashboard import widgets
from kbr_grid.dashboard.data.map_grid import MapGrid
from kbr_grid.dashboard.panes.arrows import typical_speed
from kbr_grid.dashboard.panes.colour_bar import ColourBar, ColourControls
from kbr_grid.dashboard.panes.map_layout import BAR_HEIGHT, layout_sheet
from kbr_grid.dashboard.panes.map_plot import MapPlot, SharedModels, set_points
from kbr_grid.dashboard.panes.picture import draw_png
from kbr_grid.dashboard.server.saver import Saver
from kbr_grid.dashboard.server.workers import Task
from kbr_grid.dashboard.state.controls import RESULT
from kbr_grid.dashboard.state.export import safe_stem
from kbr_grid.dashboard.state.layers import AFTER, ERRORS, UNCERTAINTY, VALUES, Layer, comparison_layers, result_layers
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.widgets import control, styled
from kbr_grid.plot.colours import MASKED, SEQUENTIAL, ColourChoice, Scale, error_scale, field_scale
from kbr_grid.plot.wording import position_label

ALL = "All maps"
_FRAMING = Path(__file__).with_name("framing.js").read_text(encoding="utf-8")
_MOVES = {"ArrowUp": (1, 0), "ArrowDown": (-1, 0), "ArrowRight": (0, 1), "ArrowLeft": (0, -1)}
_HELP = "Click a cell to inspect it, double-click to enlarge a map, and scroll to zoom. Keys: the arrows, +, − and 0."
_MIN_ERROR_FRACTION = 1e-3
"""The standard error's scale spans at least this share of the field's range, so that rounding errors look small."""
_FILL: dict[str, Any] = {"sizing_mode": "stretch_both"}


def _round_box(x: list[float], y: list[float]) -> tuple[float, ...]:
    """Round the edges of a box to about a thousandth of its size, which keeps the line of Python readable."""
    digits = [int(3 - np.floor(np.log10(max(ends) - min(ends)))) - 1 for ends in (x, y)]
    return tuple(round(float(end), count) for ends, count in zip((x, y), digits, strict=True) for end in sorted(ends))


class Maps(pn.viewable.Viewer):
    """Up to six maps that share their zoom: three for the result, and two to six for the comparison."""

    view: Any = param.Selector(default=VALUES, objects=[VALUES, ERRORS, UNCERTAINTY])
    enlarged: Any = param.Selector(default=ALL, objects=[ALL], check_on_set=False)

    def __init__(self, state: State, saver: Saver) -> None:
        super().__init__()
        self.state = state
        self._saver = saver
        self.shared = SharedModels()
        self.maps = [MapPlot(self.shared, number) for number in range(6)]
        self.colour_controls = ColourControls(state)
        self.bars = [ColourBar(height=BAR_HEIGHT, css_classes=[f"bar-{number}"]) for number in range(2)]
        self._fitted: dict[str, Scale] = {}
        self._fitted_for: tuple[object, ...] = ()
        self._chosen: dict[str, ColourChoice] = {}
        self._arrow_speed: float | None = None
        self._grid: MapGrid | None = None  # The grid that the maps are framed on.
        self._arrangement: tuple[tuple[int, ...], float] | None = None
        self._zoom = 1.0

        for number, one in enumerate(self.maps):
            one.plot.on_event(events.Tap, state.guard(self._tapped))
            one.plot.on_event(events.DoubleTap, state.guard(partial(self._double_tapped, number)))
            one.plot.on_event(events.SelectionGeometry, state.guard(self._dragged))
            one.plot.js_on_event(events.RangesUpdate, self._framing("zoom"))
            one.plot.css_classes = one.pane.css_classes = [f"map-{number}"]
        for change, cause in (("inner_width", "size"), ("inner_height", "size"), ("tags", "asked")):
            self.maps[0].plot.js_on_change(change, self._framing(cause))
        self.grid = styled(pn.Column, *(one.pane for one in self.maps), *self.bars, css_classes=["maps"], **_FILL)
        self.grid.tags = widgets.help_tags("Maps", _HELP)
        room = styled(pn.Column, self.grid, css_classes=["map-room"], **_FILL)
        parts = (self._make_tools(), self.colour_controls.layout, room)
        self._layout = styled(pn.Column, *parts, css_classes=["ruled"], **_FILL)
        state.param.watch(self._new_quantity, "opened")
        state.param.watch(self._new_view, "mode")
        state.param.watch(self._draw, ["comparison", "estimates", "member", "position"])
        state.param.watch(self._mark, ["cell", "point", "box", "comparison"])
        state.results.param.watch(self._draw, "runs")
        self.colour_controls.param.watch(self._choose_colours, ["cmap", "clim_low", "clim_high"])
        self._new_view()

    def __panel__(self) -> pn.Column:
        return self._layout

    def _make_tools(self) -> pn.Row:
        small: dict[str, Any] = {"css_classes": ["small"]}
        about = "The estimates, their errors, or the error that auto expects beside its real one."
        self._views = control(RadioButtonGroup, about, self.param.view, "View", **small)
        about = "Show one map over the whole pane. A double click on a map does so too."
        enlarged = control(Select, about, self.param.enlarged, "Enlarge", label="", width=104, **small)
        about = "Show the mean of the field with an error band from members. Then drag a box on a map to narrow it."
        self.area = control(Toggle, about, label="Area mean", **small)
        self.area.param.watch(self._toggle_area, "value")
        colours = control(Toggle, "Choose the colours and their range.", label="Colours", **small)
        colours.param.watch(lambda event: setattr(self.colour_controls.layout, "visible", event.new), "value")
        refit = control(Button, "Fit the range to the slice on show.", label="Fit colours", margin=(16, 0, 0, 0))
        refit.on_click(lambda _: self.fit_colours())
        self.colour_controls.layout.append(refit)
        home = control(Button, "Show the whole field.", label="Reset zoom", **small)
        home.on_click(lambda _: self._frame(1.0))
        self.save = control(Button, "Save the maps on show as a PNG file.", label="Save picture", **small)
        self.save.on_click(self._save)
        return widgets.row(self._views, enlarged, self.area, colours, home, self.save, styles={"gap": "4px"})

    @property
    def _shows_result(self) -> bool:
        return self.state.mode == RESULT and self.state.quantity is not None

    @property
    def _main_scale(self) -> str:
        """The scale that the colour controls act on."""
        return (UNCERTAINTY if self.enlarged == UNCERTAINTY else VALUES) if self._shows_result else self.view

    def _all_layers(self) -> list[Layer]:
        state = self.state
        return (
            result_layers(state)
            if self._shows_result
            else comparison_layers(self.view, state.comparison, state.estimates)
        )

    def _layers(self) -> list[Layer]:
        every = self._all_layers()
        return [layer for layer in every if layer.name == self.enlarged] or every

    def _framing(self, cause: str) -> models.CustomJS:
        arguments = {"plot": self.maps[0].plot, "x": self.shared.x, "y": self.shared.y, "cause": cause}
        return models.CustomJS(args=arguments, code=_FRAMING)

    def _frame(self, zoom: float) -> None:
        """Ask the browser to show the whole field, or a part of it around the chosen cell."""
        if self._grid is None:
            return
        canvas, plot, marker = self._grid.canvas, self.maps[0].plot, self.shared.marker.data
        west, east, south, north = canvas.box
        self._zoom = zoom = max(zoom, 1.0)
        x, y = (
            (marker["x"][0], marker["y"][0])
            if zoom > 1 and len(marker["x"])
            else ((west + east) / 2, (south + north) / 2)
        )
        across, up = (east - west) / zoom / 2, (north - south) / zoom / 2
        count = plot.tags[-1] + 1 if plot.tags else 0  # The count makes a request for the same box a change.
        plot.tags = [*map(float, (x - across, x + across, y - up, y + up, canvas.stretch)), count]

    @property
    def _cell(self) -> int | None:
        """The flat index of the chosen cell in the grid that the maps are framed on."""
        state = self.state
        if self._shows_result:
            return self._grid.canvas.cell_at(*state.point) if self._grid and state.point else None
        return state.cell if state.comparison and 0 <= state.cell < state.comparison.given.size else None

    def _is_selectable(self, cell: int, outside: np.ndarray | None) -> bool:
        is_placed = self._grid is not None and np.isfinite(self._grid.positions[cell]).all()
        return bool(is_placed and (outside is None or not outside.flat[cell]))

    def _tapped(self, event: Any) -> None:
        cell = self._grid.canvas.cell_at(event.x, event.y) if self._grid else None
        if self._grid and cell is not None and self._is_selectable(cell, self._all_layers()[-1].outside):
            self.state.point = self._grid.point_of(cell)

    def _double_tapped(self, number: int, _: object) -> None:
        self.enlarged = self._layers()[number].name if self.enlarged == ALL else ALL

    def _toggle_area(self, event: Any) -> None:
        if not event.new:
            self.state.box = None
        elif self.state.box is None and self._grid:
            west, east, south, north = self._grid.canvas.box
            margin = 1e-3 * min(east - west, north - south)  # Rounding must not cut off a cell at the edge.
            self.state.box = _round_box([west - margin, east + margin], [south - margin, north + margin])

    def _dragged(self, event: Any) -> None:
        x, y = ([event.geometry.get(f"{axis}{end}", 0) for end in "01"] for axis in "xy")
        if event.final and self.state.box and x[0] != x[1] and y[0] != y[1]:
            self.state.box = _round_box(x, y)

    def pressed(self, key: str, far: bool) -> None:
        """Handle a key. An arrow moves to the next cell inside the mask, or with Shift by ten cells. + and - zoom."""
        if (grid := self._grid) is None:
            return
        if key not in _MOVES:
            self._frame(self._zoom * {"+": 2, "=": 2, "-": 0.5}.get(key, 0))
            return
        shape, old = grid.layout.grid.shape, self._cell
        start = np.array(shape) // 2 if old is None else np.array(np.unravel_index(old, shape))
        outside = self._all_layers()[-1].outside
        for distance in range(10 if far else 1, max(shape)):
            at = start + distance * np.array(_MOVES[key])
            if not ((at >= 0) & (at < shape)).all():
                return
            cell = int(at[0] * shape[1] + at[1])
            if self._is_selectable(cell, outside):
                point = grid.point_of(cell)
                if grid.canvas.cell_at(*point) != old:  # A large grid has several cells in one pixel.
                    self.state.point = point
                    return

    def _mark(self, *_: object) -> None:
        """Draw the ring around the chosen cell, or the box of the area mean."""
        box = self.state.box if self._shows_result else None
        cell = None if box else self._cell
        set_points(
            self.shared.marker, *np.transpose([self._grid.point_of(cell)] if self._grid and cell is not None else [])
        )
        set_points(self.shared.box, *(np.array(box)[[[0, 1, 1, 0, 0], [2, 2, 3, 3, 2]]] if box else ()))
        for one in self.maps[:3]:
            one.drag_draws_box(bool(box))
        self.area.value = self.state.box is not None

    def _new_quantity(self, *_: object) -> None:
        self._fitted, self._fitted_for, self._chosen, self._grid, self._arrow_speed = {}, (), {}, None, None
        for one in self.maps:
            one.clear()
        self._new_view()

    @param.depends("view", watch=True)
    def _new_view(self, *_: object) -> None:
        names = [ALL, *(layer.name for layer in self._all_layers())]
        enlarged = self.enlarged if self.enlarged in names else ALL
        self.param.enlarged.objects = names
        self.enlarged = enlarged
        self._views.visible = not self._shows_result
        self._new_arrangement()

    @param.depends("enlarged", watch=True)
    def _new_arrangement(self) -> None:
        self.colour_controls.choose(self._chosen.get(self._main_scale, ColourChoice()))
        self._draw()
        self._mark()

    def _arrange(self, layers: list[Layer]) -> None:
        """Frame the maps on the grid of the result or of the comparison, and lay out one for each layer."""
        quantity = self.state.quantity
        grid = (self.state.results.grid or self._grid) if self._shows_result else None
        grid = grid or (quantity.map if quantity else None)
        if grid and grid is not self._grid:
            self._grid = grid
            self.shared.show_grid(grid)
            for one in self.maps:
                one.label_values(quantity.units, grid.layout.kind == "geographic")
            self._frame(1.0)
            self._mark()
        count = len(layers)
        arrangement = (tuple(Counter(layer.scale for layer in layers).values()), grid.canvas.aspect if grid else 1.0)
        if arrangement != self._arrangement and (grid or not self._arrangement):
            self._arrangement = arrangement
            self.grid.stylesheets = [*widgets.sheets("layout"), layout_sheet(*arrangement)]
            self.shared.ticker.desired_num_ticks = {1: 6, 2: 4, 3: 4}.get(count, 3)
            for number, one in enumerate(self.maps):
                one.pane.visible = one.plot.visible = number < count

    def _draw(self, *_: object) -> None:
        """Show the present layers. Only the images that have changed are sent."""
        layers = self._layers()
        self._arrange(layers)
        self._fit_missing_scales()
        for one, layer in zip(self.maps, layers, strict=False):
            if layer.vector and self._arrow_speed is None:
                self._arrow_speed = typical_speed(*layer.vector())
            one.show(layer, self._arrow_speed)
        if not self._shows_result or self.state.results.estimate:
            self.area.visible = self._shows_result and (self.state.results.can_average or bool(self.state.box))
        self._paint(layers)

    def _fit_missing_scales(self) -> None:
        """Fit each scale once for the present settings, so that it holds still while θ or the slice changes."""
        state, quantity = self.state, self.state.quantity
        if quantity is None or not (self._shows_result or state.comparison):
            return
        choices = state.choices if self._shows_result else state.comparison.choices
        settings: tuple[object, ...] = (state.mode, choices.mask, choices.frac, choices.noise)
        settings += (choices.covariates, choices.transform)
        if self._shows_result:
            settings += (replace(state.output, realizations=None), state.results.is_provisional)
        if settings != self._fitted_for:
            keeps_values = VALUES in self._fitted and quantity.opened.target is None
            self._fitted, self._fitted_for = {VALUES: self._fitted[VALUES]} if keeps_values else {}, settings
        for layer in self._all_layers():
            if layer.source is None or layer.scale in self._fitted:
                continue
            if layer.scale_values and np.isfinite(values := layer.scale_values()).any():
                scale = error_scale(values, signed=layer.scale == ERRORS)
                least = _MIN_ERROR_FRACTION * (quantity.scale.high - quantity.scale.low)
                self._fitted[layer.scale] = replace(scale, high=max(scale.high, least)) if self._shows_result else scale
            elif layer.name == AFTER and state.output.onto_target:
                self._fitted[VALUES] = self._fit_to_target(layer.draw())

    def _fit_to_target(self, values: np.ndarray) -> Scale:
        """Fit the scale to a result on a target grid, which may reach greater heights or cover less than the input."""
        quantity = self.state.quantity
        if quantity.scale.cmap != SEQUENTIAL or np.isnan(values).all():
            return quantity.scale
        low, high = map(float, np.nanpercentile(values, [0.2, 99.8]))
        if quantity.step_dims:
            low, high = min(low, quantity.scale.low), max(high, quantity.scale.high)
        return Scale(low, high) if low < high else quantity.scale

    def _scale_of_values(self, values: np.ndarray) -> Scale:
        quantity = self.state.quantity
        return field_scale(quantity.name, quantity.opened.ds.variables[quantity.name], values)

    def _choose_colours(self, *_: object) -> None:
        self._chosen[self._main_scale] = self.colour_controls.choice
        self._paint(self._layers())

    def fit_colours(self) -> None:
        """Fit the scales to the maps on show now."""
        ready = [layer for layer in self._layers() if layer.source]
        for key in {layer.scale for layer in ready}:
            layers = [layer for layer in ready if layer.scale == key]
            values = np.concatenate([layer.draw().ravel() for layer in (layers[:2] if key == VALUES else layers)])
            self._fitted[key] = self._scale_of_values(values) if key == VALUES else error_scale(values, key == ERRORS)
        self.colour_controls.param.update(clim_low=None, clim_high=None)
        self._paint(self._layers())

    def _list_scales(self, layers: list[Layer]) -> dict[str, tuple[Scale, str]]:
        """Find the scale and the name of each kind of value on show."""
        quantity, scales = self.state.quantity, {}
        for key in dict.fromkeys(layer.scale for layer in layers if quantity):
            # Until the map that sets an error scale is done, the scale is a guess from the field's own range.
            guess = np.array([(quantity.scale.high - quantity.scale.low) / 10])
            fitted = self._fitted.get(key) or (quantity.scale if key == VALUES else error_scale(guess, key == ERRORS))
            name = quantity.long_name if key == VALUES else "standard error" if self._shows_result else "error"
            scales[key] = self._chosen.get(key, ColourChoice()).applied(fitted), name
        return scales

    def _paint(self, layers: list[Layer]) -> None:
        """Give each map its colour scale, and draw the colour bars."""
        scales = self._list_scales(layers)
        self.bars[1].visible = len(scales) > 1
        empty = next((scale.empty for scale, _ in scales.values()), "")  # All maps show empty cells in one colour.
        for bar, (key, (scale, name)) in zip(self.bars, scales.items(), strict=False):
            maps = [one for one, layer in zip(self.maps, layers, strict=False) if layer.scale == key]
            for one in maps:
                one.paint(scale, empty)
            units = self.state.quantity.units
            keys = {"empty": empty} if bar is self.bars[0] else {}
            if keys and any(layer.outside is not None for layer in layers):
                keys["masked"] = MASKED
            if self._arrow_speed and any(layer.vector for layer in layers if layer.scale == key):
                keys[f"→ arrows touch at {self._arrow_speed:g} {units}"] = ""
            bar.draw(name, units, scale, np.array([one.extremes for one in maps]), keys)

    def _save(self, *_: object) -> None:
        """Start to draw the maps as a PNG file, which is sent to the browser when it is done."""
        state, quantity = self.state, self.state.quantity
        if not (ready := [layer for layer in self._layers() if layer.source]):
            return
        choices, units = state.choices, f" ({quantity.units})" if quantity.units else ""
        words = [str(quantity.name)]
        words += [
            f"{dim} {position_label(quantity.opened.ds, dim, choices.position[dim])}" for dim in quantity.step_dims
        ]
        words += [f"experiment with frac {choices.frac:g} and noise {choices.noise:g}"] if choices.is_experiment else []
        words += [f"θ {theta:g}" for layer in ready if np.isfinite(theta := getattr(layer.source, "theta", np.nan))]
        scales = {key: (scale, name + units) for key, (scale, name) in self._list_scales(ready).items()}
        view = (self.shared.x.start, self.shared.x.end, self.shared.y.start, self.shared.y.end)
        work = partial(draw_png, ready, scales, view, ", ".join(words), self._arrow_speed)
        parts = (quantity.source.stem, quantity.name, "result" if self._shows_result else self.view.lower())
        name = f"{'EXPERIMENT_' * choices.is_experiment}{'_'.join(safe_stem(part) for part in parts if part != '')}.png"
        state.submit("picture", Task("picture", work, partial(self._saver.send, name), "Drawing the picture"))
