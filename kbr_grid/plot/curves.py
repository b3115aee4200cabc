"""Curves and bars: the landscape of θ, the sweeps of `compare`, and its scores."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from holoviews.core import Dimensioned

from kbr_grid.plot.colours import METHOD_COLOURS, METHOD_NAMES, ORDER_COLOURS
from kbr_grid.plot.frames import Position, over, plain_title, position_words, side_by_side
from kbr_grid.plot.wording import SCORE_NAMES, units_of

SCORES = {**SCORE_NAMES, "seconds": "time", "empty": "cells left empty"}

_LANDSCAPES = {"validation_rmse": "held out", "truth_rmse": "truth"}
_SWEPT_NAMES = {"frac": "sampled fraction (frac)", "noise": "noise"}
_OTHER_COLOUR = "#5d6878"


def _quantity(name: Hashable, label: str, variable: xr.Variable) -> hv.Dimension:
    return hv.Dimension(str(name), label=label, unit=plain_title(units_of(variable)) or None)


def _overlay(parts: Sequence[hv.Element], title: str, width: int, legend: bool = True, **axes: Any) -> hv.Overlay:
    shared = {"title": plain_title(title), "show_grid": True, "show_legend": legend, "padding": 0.05, **axes}
    overlay = hv.Overlay(list(parts))
    overlay.opts(frame_width=width, frame_height=250, legend_position="right", **shared, backend="bokeh")
    overlay.opts(fontsize={"title": "10pt", "legend": "9pt"}, active_tools=["pan"], backend="bokeh")
    return overlay.opts(aspect=1.4, fig_size=160, fontsize={"title": 10, "legend": 8}, **shared, backend="matplotlib")


def _line(curve: hv.Curve, colour: str, dotted: bool = False) -> hv.Curve:
    curve.opts(color=colour, line_dash="dotted" if dotted else "solid", tools=["hover"], backend="bokeh")
    curve.opts(framewise=True, backend="bokeh")
    return curve.opts(color=colour, framewise=True, linestyle=":" if dotted else "-", backend="matplotlib")


def _dots(points: hv.Scatter, colour: str) -> hv.Scatter:
    points.opts(color=colour, size=7, framewise=True, backend="bokeh")
    return points.opts(color=colour, s=25, framewise=True, backend="matplotlib")


def is_landscape(ds: xr.Dataset) -> bool:
    return "theta" in ds.dims and any(name in ds for name in _LANDSCAPES)


def landscape_curves(ds: xr.Dataset, variable: Hashable | None) -> Dimensioned:
    """Draw the RMSE against θ for each order.

    The validation error is a solid line with a dot at its minimum, and the error against the truth is dotted.
    """
    names = [name for name in _LANDSCAPES if name in ds and variable in (None, name)]
    ds = (ds if "order" in ds.dims else ds.expand_dims("order")).compute()
    x = _quantity("theta", "θ", ds.variables["theta"])
    y = _quantity("rmse", "RMSE", ds.variables[names[0]])
    thetas = ds["theta"].values
    positive = all(not (ds[name] <= 0).any() for name in names)

    def draw(position: Position) -> hv.Overlay:
        parts = []
        for name in names:
            for number, order in enumerate(ds["order"].values.tolist()):
                rmse = ds[name].isel({"order": number, **position}).values
                colour = ORDER_COLOURS.get(order, _OTHER_COLOUR)
                label = f"order {order}, {_LANDSCAPES[name]}"
                parts.append(_line(hv.Curve((thetas, rmse), x, y, label=label), colour, dotted=name == "truth_rmse"))
                if name == "validation_rmse":
                    least = np.argsort(rmse)[:1]
                    parts.append(_dots(hv.Scatter((thetas[least], rmse[least]), x, y), colour))
        title = ", ".join(filter(None, ["The paper's method: error against θ", position_words(ds, position)]))
        return _overlay(parts, title, 420, logx=True, logy=positive)

    return over(ds, [dim for dim in ds[names[0]].dims if dim not in ("order", "theta")], draw, thetas.size)


def _scores(ds: xr.Dataset, variable: Hashable | None) -> xr.Dataset:
    """Load only the scores, so that no estimate is kept in memory."""
    return ds[[name for name in SCORE_NAMES if name in ds] if variable is None else [variable]].compute()


def _title(ds: xr.Dataset, name: Hashable, position: Position) -> str:
    is_scored = name in SCORE_NAMES and "scored_on" in ds.attrs
    words = SCORES[str(name)] + (f" against {ds.attrs['scored_on']}" if is_scored else "")
    return ", ".join(filter(None, [words, position_words(ds, position)]))


def sweep_curves(ds: xr.Dataset, swept: str, variable: Hashable | None) -> Dimensioned:
    """Draw each score against the sampled fraction or the noise, with a curve for each method."""
    ds = _scores(ds, variable).sortby(swept)
    x = hv.Dimension(swept, label=_SWEPT_NAMES[swept])

    def draw(name: Hashable, legend: bool, position: Position) -> hv.Overlay:
        y = _quantity(name, SCORES[str(name)], ds.variables[name])
        parts = []
        for number, method in enumerate(map(str, ds["method"].values)):
            points = (ds[swept].values, ds[name].isel({"method": number, **position}).values)
            colour = METHOD_COLOURS.get(method, _OTHER_COLOUR)
            parts.append(_line(hv.Curve(points, x, y, label=METHOD_NAMES.get(method, method)), colour))
            parts.append(_dots(hv.Scatter(points, x, y), colour))
        return _overlay(parts, _title(ds, name, position), 300, legend)

    panels = []
    for number, name in enumerate(ds.data_vars):
        others = [dim for dim in ds[name].dims if dim not in ("method", swept)]
        has_legend = number == min(1, len(ds.data_vars) - 1)
        panels.append(over(ds, others, partial(draw, name, has_legend), ds.sizes[swept]))
    return side_by_side(panels, 2)


def score_bars(ds: xr.Dataset, variable: Hashable | None) -> Dimensioned:
    """Draw each score as a bar chart of the methods."""
    ds = _scores(ds, variable)
    methods = [str(method) for method in ds["method"].values]
    colours = {METHOD_NAMES.get(method, method): METHOD_COLOURS.get(method, _OTHER_COLOUR) for method in methods}

    def draw(name: Hashable, position: Position) -> hv.Bars:
        y = _quantity(name, SCORES[str(name)], ds.variables[name])
        bars = hv.Bars((list(colours), ds[name].isel(position).values), "method", y)
        shared = {"color": hv.dim("method").categorize(colours), "title": plain_title(_title(ds, name, position))}
        shared |= {"invert_axes": True, "invert_yaxis": True, "xlabel": "", "show_legend": False, "framewise": True}
        bars.opts(frame_width=280, frame_height=130, line_color=None, tools=["hover"], **shared, backend="bokeh")
        return bars.opts(aspect=2, **shared, backend="matplotlib")

    panels = [
        over(ds, [dim for dim in ds[name].dims if dim != "method"], partial(draw, name), len(methods))
        for name in ds.data_vars
    ]
    return side_by_side(panels, 2, shared_axes=False)
