"""The picture of `kbr-grid compare --plot`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from kbr_grid.cf.layout import find_layout
from kbr_grid.plot import coastlines
from kbr_grid.plot.canvas import canvas_of
from kbr_grid.plot.colours import COAST, METHOD_NAMES, Scale, error_scale, field_scale
from kbr_grid.plot.wording import degree_formatter, units_of

_ARROWS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
"""The ends of a colour bar that are pointed, by whether values lie below and above it."""


class _Maps:
    """Draws slices of one variable north up, in true proportions and with coasts."""

    def __init__(self, ds: xr.Dataset, name: Hashable, arguments: dict[str, Any]) -> None:
        self.layout = find_layout(ds, name, **{key: arguments[key] for key in ("dims", "geometry") if key in arguments})
        self.canvas = canvas_of(self.layout.grid)
        self.coast = coastlines.of_layout(ds, self.layout, self.canvas)

    def one(self, axes: Axes, values: np.ndarray, title: str, scale: Scale) -> AxesImage:
        pixels = self.canvas.image(np.asarray(self.layout.tidy(xr.Variable(self.layout.dims, values))))
        colours = colormaps[scale.cmap].with_extremes(bad=scale.empty)
        image = axes.imshow(pixels, colours, vmin=scale.low, vmax=scale.high, origin="lower", extent=self.canvas.box)
        axes.plot(*self.coast.T, color=COAST, linewidth=0.5, scalex=False, scaley=False)
        axes.set_aspect(self.canvas.stretch)
        axes.set_title(title, fontsize=11)
        axes.tick_params(labelsize=8)
        for axis, sides in ((axes.xaxis, "EW"), (axes.yaxis, "NS")):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            if self.layout.kind == "geographic":
                axis.set_major_formatter(degree_formatter(sides))
        axes.label_outer()
        return image

    def row(self, figure: Figure, panels: np.ndarray, maps: dict[str, np.ndarray], scale: Scale) -> None:
        """The maps by their titles, with one colour bar."""
        for axes, (title, values) in zip(panels, maps.items(), strict=True):
            image = self.one(axes, values, title, scale)
        least, greatest = scale.beyond(np.stack(list(maps.values())))
        figure.colorbar(image, ax=panels, pad=0.01, extend=_ARROWS[least is not None, greatest is not None])


def drawn(done: xr.Dataset, ds: xr.Dataset, name: Hashable, arguments: dict[str, Any], scored_on: str) -> Figure:
    """Above, the input and each estimate. Below, the samples and each error, if the truth is known."""
    maps = _Maps(ds, name, arguments)
    done = done.isel({dim: 0 for dim in ("frac", "noise") if dim in done.dims})
    truth, estimates, methods = done["input"].values, done["estimate"].values, done["method"].values
    has_truth = scored_on.startswith("truth")
    rows, columns = 1 + has_truth, 1 + len(methods)
    row_inches = 14.5 / columns / float(np.clip(maps.canvas.aspect, 0.7, 2.2)) + 0.45
    figure = Figure(figsize=(16, rows * row_inches + 0.7), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)

    scale = field_scale(name, ds.variables[name], truth)
    above = {"truth" if has_truth else "input": truth}
    for method, estimate, rmse in zip(methods, estimates, done["rmse"].values, strict=True):
        above[f"{METHOD_NAMES.get(method, method)}: RMSE {rmse:.3g}"] = estimate
    maps.row(figure, panels[0], above, scale)
    if has_truth:
        maps.one(panels[1, 0], done["samples"].values, "samples", scale)
        errors = estimates - truth
        below = {f"{method} minus truth": error for method, error in zip(methods, errors, strict=True)}
        maps.row(figure, panels[1, 1:], below, error_scale(errors))
    units = f" ({units})" if (units := units_of(ds.variables[name])) else ""
    which = ". The maps show the first slice, and the scores cover all" if ds[name].size > truth.size else ""
    figure.suptitle(f"{name}{units}, scored against {scored_on}{which}. Grey cells are empty.", parse_math=False)
    return figure
