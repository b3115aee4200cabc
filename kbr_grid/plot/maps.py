"""Maps of a field, of its standard error, and of the methods that `compare` scored."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from bokeh.models import BasicTicker, CustomJSTickFormatter
from holoviews.core import Dimensioned

from kbr_grid.adapters.members import REALIZATION
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.labels.attributes import text
from kbr_grid.cf.mesh.conventions import meshes_of
from kbr_grid.cf.mesh.meshes import Mesh
from kbr_grid.cf.output.provenance import theta_name
from kbr_grid.cf.values.directions import stated_period
from kbr_grid.cf.values.variables import NoQuantityError, is_quantity, quantities, with_gaps
from kbr_grid.core.angles import components, difference, direction, range_start
from kbr_grid.core.errors import InputError
from kbr_grid.plot import coastlines
from kbr_grid.plot.canvas import Canvas, canvas_around, canvas_of_layout
from kbr_grid.plot.colours import COAST, METHOD_NAMES, ColourChoice, Scale, error_scale, field_scale
from kbr_grid.plot.frames import Position, over, plain_title, position_words, side_by_side
from kbr_grid.plot.wording import (
    DEGREE_TICK,
    WIDEST_TICK_DEGREES,
    degree_formatter,
    degree_ticks,
    long_name_of,
    units_of,
)

SAMPLED_SLICES = 8
"""The colour scale is set from this many slices, spread over the field."""
_WIDTHS = {1: 460, 2: 270}
"""The width of a map in pixels, by the number of maps in a row."""
_NARROWEST = 190


def _geographic_ticks(plot: Any, _: object) -> None:
    plot.state.xaxis.formatter = CustomJSTickFormatter(args={"sides": "EW"}, code=DEGREE_TICK)
    plot.state.yaxis.formatter = CustomJSTickFormatter(args={"sides": "NS"}, code=DEGREE_TICK)
    plot.state.axis.ticker = BasicTicker(desired_num_ticks=4, max_interval=WIDEST_TICK_DEGREES)


class _MapGeometry:
    """The positions of a variable's values: a grid, which is drawn as an image, or points or a mesh's centres."""

    def __init__(self, ds: xr.Dataset, name: Hashable, dims: Sequence[Hashable] | None, geometry: str | None) -> None:
        meshes = {} if dims else meshes_of(ds, geometry)
        self.mesh: Mesh | None = next((mesh for dim, mesh in meshes.items() if dim in ds[name].dims), None)
        self.dims: tuple[Hashable, ...]
        self.canvas: Canvas
        if self.mesh:
            self.dims = (self.mesh.dim,)
            self.canvas = canvas_around(*self.mesh.centres, self.mesh.sphere)
            self.geographic, units = self.mesh.sphere, self.mesh.units
            self.coast = coastlines.in_box(*self.canvas.box) if self.geographic else np.empty((0, 2))
            names = ["y", "x"]
        else:
            self.layout = layout = find_layout(ds, name, dims=dims, geometry=geometry)
            self.dims = layout.dims
            self.canvas = canvas_of_layout(ds, layout)
            self.geographic, units = layout.kind == "geographic", "" if self.canvas.sphere else layout.length_units
            self.coast = coastlines.of_layout(ds, layout, self.canvas)
            names = [str(position or dim) for position, dim in zip(layout.positions, layout.dims, strict=True)]
        names = ["latitude", "longitude"] if self.geographic else names
        units = "" if units == "1" else units
        self.axes = [hv.Dimension(axis, unit=units or None) for axis in names[::-1]]
        self.size = math.prod(ds.sizes[dim] for dim in self.dims)
        self._coast = hv.Path([self.coast.astype(np.float32)], self.axes, group="Coast")
        self._coast.opts(color=COAST, line_width=0.7, apply_ranges=False, backend="bokeh")
        self._coast.opts(color=COAST, linewidth=0.5, apply_ranges=False, backend="matplotlib")
        self._halo = hv.Path(self._coast.data, self.axes, group="Halo")
        self._halo.opts(color="white", alpha=0.4, line_width=1.8, apply_ranges=False, backend="bokeh")
        self._halo.opts(color="white", alpha=0.4, linewidth=1.3, apply_ranges=False, backend="matplotlib")

    def values(self, field: xr.DataArray) -> np.ndarray:
        """Load one slice as floats with NaN at its gaps, either as a tidy grid or as a list of points."""
        field = field.compute()
        field = field.astype(np.float32) if field.dtype.kind == "b" else with_gaps(field)
        return field.values if self.mesh else self.layout.tidy(field)

    def _element(self, values: np.ndarray, quantity: hv.Dimension) -> hv.Element:
        canvas = self.canvas
        if not self.mesh:
            bounds = (canvas.west, canvas.south, canvas.east, canvas.north)
            return hv.Image(canvas.image(values)[::-1], self.axes, [quantity], bounds=bounds)
        y, x = self.mesh.centres
        points = hv.Points((*canvas.place(y, x), values), self.axes, [quantity])
        size = float(np.clip(400 / math.sqrt(values.size), 2, 9))
        points.opts(color=hv.dim(quantity), size=size, line_color=COAST if size > 5 else None, backend="bokeh")
        return points.opts(
            color=hv.dim(quantity), s=size**2 / 2, edgecolors=COAST if size > 5 else "none", backend="matplotlib"
        )

    def drawn(
        self, values: np.ndarray, quantity: hv.Dimension, scale: Scale, title: str, columns: int, bar: bool = True
    ) -> Dimensioned:
        """Draw one map, sized to be one of `columns` in a row."""
        least, greatest = scale.beyond(values)
        beyond = [f"{word} {scale.written(at)}" for word, at in (("min", least), ("max", greatest)) if at is not None]
        title = plain_title(title + (f"\nclipped: {', '.join(beyond)}" if beyond else "\n "))
        aspect = float(np.clip(self.canvas.aspect, 0.25, 6))
        width = _WIDTHS.get(columns, _NARROWEST) * min(aspect, 1)
        west, east, south, north = self.canvas.box
        colours = {"cmap": scale.palette, "clim": (scale.low, scale.high), "colorbar": bar}
        colours |= {"clabel": plain_title(quantity.unit or "")}
        frame: dict[str, Any] = {"title": title, "xlim": (west, east), "ylim": (south, north)}
        frame |= {"bgcolor": "white" if self.mesh else scale.empty}
        screen: dict[str, Any] = {"frame_width": round(width), "frame_height": round(width / aspect), **frame}
        screen |= {"fontsize": {"title": "9pt"}, "active_tools": ["pan"]}
        paper: dict[str, Any] = {"aspect": aspect, "fontsize": {"title": 9, "ticks": 8}, "fig_size": 160, **frame}
        if self.geographic:
            screen |= {"xlabel": "", "ylabel": "", "hooks": [_geographic_ticks]}
            paper |= {
                "xlabel": "",
                "ylabel": "",
                "xticks": degree_ticks(west, east),
                "yticks": degree_ticks(south, north),
            }
            paper |= {"xformatter": degree_formatter("EW"), "yformatter": degree_formatter("NS")}
        element = self._element(values, quantity)
        element.opts(tools=["hover"], colorbar_opts={"width": 12}, **colours, **screen, backend="bokeh")
        element.opts(**colours, **paper, backend="matplotlib")
        if not len(self.coast):
            return element
        # A dark coast needs a white outline on a sequential scale. A diverging scale is dark only at its extremes.
        lines = [self._coast] if scale.diverging else [self._halo, self._coast]
        return hv.Overlay([element, *lines]).opts(**screen, backend="bokeh").opts(**paper, backend="matplotlib")


def _sample_values(map_geometry: _MapGeometry, field: xr.DataArray) -> np.ndarray:
    sizes = {dim: size for dim, size in field.sizes.items() if dim not in map_geometry.dims}
    if not field.size:
        raise InputError(f'"{field.name}" has no slice to draw: its dims are {dict(field.sizes)}. Select some.')
    chosen = np.unique(np.linspace(0, math.prod(sizes.values()) - 1, SAMPLED_SLICES).astype(int))
    positions = [dict(zip(sizes, np.unravel_index(flat, tuple(sizes.values())), strict=True)) for flat in chosen]
    stride = max(1, map_geometry.size // 250_000) | 1
    return np.concatenate([map_geometry.values(field.isel(position)).ravel()[::stride] for position in positions])


def _panel(
    ds: xr.Dataset,
    field: xr.DataArray,
    map_geometry: _MapGeometry,
    scale: Scale,
    title: Callable[[Position], str],
    columns: int,
    bar: bool = True,
) -> Dimensioned:
    quantity = hv.Dimension(str(field.name), unit=units_of(field.variable) or None)

    def draw(position: Position) -> Dimensioned:
        return map_geometry.drawn(
            map_geometry.values(field.isel(position)), quantity, scale, title(position), columns, bar
        )

    return over(ds, [dim for dim in field.dims if dim not in map_geometry.dims], draw, map_geometry.size)


def _main_variable(ds: xr.Dataset, dims: Sequence[Hashable] | None, geometry: str | None) -> Hashable:
    """Choose the first variable that was rebuilt, else the first quantity, else the largest numeric variable."""
    if rebuilt := [name for name in ds.data_vars if theta_name(name) in ds.variables]:
        return rebuilt[0]
    for mesh in ({} if dims else meshes_of(ds, geometry)).values():
        names = [name for name in ds.data_vars if mesh.dim in ds[name].dims and name not in mesh.describing]
        if names := [name for name in names if is_quantity(ds, name)]:
            return names[0]
    try:
        return quantities(ds, dims=dims)[0]
    except NoQuantityError:
        numbers = [name for name, field in ds.data_vars.items() if field.ndim and field.dtype.kind in "bfiu"]
        if not numbers:
            raise
        return max(numbers, key=lambda name: ds[name].size)


def _standard_error_of(ds: xr.Dataset, name: Hashable) -> Hashable | None:
    """Find a variable's standard error. Ours is the last one linked, and is renamed if the usual name was taken."""
    linked = [f"{name}_standard_error", *text(ds.variables[name], "ancillary_variables").split()]
    candidates = [other for other in linked if other.endswith("_standard_error") and other in ds.data_vars]
    return candidates[-1] if candidates and ds[candidates[-1]].dims == ds[name].dims else None


def _mean_and_spread(members: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the members' mean and standard deviation. Those of an angle are taken around the circle."""
    period = stated_period(members.variable)
    members = with_gaps(members)
    if period is None:
        mean = members.mean(REALIZATION, skipna=False)
        departures = members - mean
    else:
        cosine, sine = (part.mean(axis=0) for part in components(members.transpose(REALIZATION, ...).data, period))
        first = members.isel({REALIZATION: 0}, drop=True)
        mean = first.copy(data=direction(cosine, sine, period, range_start(first.data, period)))
        departures = difference(members, mean, period)
    spread = ((departures**2).sum(REALIZATION, skipna=False) / (members.sizes[REALIZATION] - 1)) ** 0.5
    return mean.assign_attrs(members.attrs), spread.assign_attrs(units=units_of(members.variable))


def field_maps(
    ds: xr.Dataset, name: Hashable | None, choice: ColourChoice, dims: Sequence[Hashable] | None, geometry: str | None
) -> Dimensioned:
    """Draw a variable beside its standard error, or one of its members beside their mean and spread."""
    name = _main_variable(ds, dims, geometry) if name is None else name
    if ds[name].dtype.kind not in "bfiu":
        raise InputError(f'"{name}" holds {ds[name].dtype}, which has no colours. Draw a variable of numbers.')
    map_geometry = _MapGeometry(ds, name, dims, geometry)
    error = _standard_error_of(ds, name)
    has_members = ds[name].sizes.get(REALIZATION, 1) > 1
    columns = 3 if has_members else 1 if error is None else 2

    def title(words: str, position: Position) -> str:
        return ", ".join(filter(None, [words, position_words(ds, position)]))

    scale = choice.applied(field_scale(name, ds.variables[name], _sample_values(map_geometry, ds[name])))
    words = long_name_of(name, ds.variables[name])
    panels = [
        _panel(ds, ds[name], map_geometry, scale, partial(title, words if len(words) <= 40 else str(name)), columns)
    ]
    if has_members:
        mean, spread = _mean_and_spread(ds[name])
        panels.append(
            _panel(ds, mean, map_geometry, scale, partial(title, f"mean of {ds.sizes[REALIZATION]}"), columns)
        )
        scale = error_scale(_sample_values(map_geometry, spread), signed=False)
        panels.append(_panel(ds, spread, map_geometry, scale, partial(title, "standard deviation"), columns))
    elif error is not None:
        scale = error_scale(_sample_values(map_geometry, ds[error]), signed=False)
        panels.append(_panel(ds, ds[error], map_geometry, scale, partial(title, "standard error"), columns))
    return side_by_side(panels, columns)


def comparison_maps(
    ds: xr.Dataset, choice: ColourChoice, dims: Sequence[Hashable] | None, geometry: str | None
) -> Dimensioned:
    """Draw a row of each method's estimate, with its RMSE, and a row of its errors on the scored cells."""
    map_geometry = _MapGeometry(ds, "estimate", dims, geometry)
    methods = [str(method) for method in ds["method"].values]
    count = len(methods)

    def estimate_title(number: int, position: Position) -> str:
        name = METHOD_NAMES.get(methods[number], methods[number])
        if "rmse" not in ds:
            return name
        rmse = ds["rmse"].isel({"method": number, **position}, missing_dims="ignore")
        pooled = " in all" if set(position) - set(ds["rmse"].dims) else ""
        return f"{name}: RMSE {float(rmse):.3g}{pooled}"

    def error_title(number: int, position: Position) -> str:
        return f"{methods[number]} − {ds.attrs.get('scored_on', 'truth')}"

    # The first method is auto, which does not overshoot as a cubic triangulation can.
    estimates = _sample_values(map_geometry, ds["estimate"].isel(method=0))
    rows = {"estimate": (choice.applied(field_scale("", ds.variables["estimate"], estimates)), estimate_title)}
    if "error" in ds:
        rows["error"] = (error_scale(_sample_values(map_geometry, ds["error"])), error_title)
    panels = [
        _panel(
            ds, ds[key].isel(method=number), map_geometry, scale, partial(title, number), count, bar=number == count - 1
        )
        for key, (scale, title) in rows.items()
        for number in range(count)
    ]
    return side_by_side(panels, count)
