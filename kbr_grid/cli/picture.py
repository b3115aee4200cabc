"""Draw the maps of `kbr-grid compare --plot`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.plot import coastlines
from kbr_grid.plot.canvas import canvas_of_layout
from kbr_grid.plot.colours import METHOD_NAMES, error_scale, field_scale
from kbr_grid.plot.still import StillMaps
from kbr_grid.plot.wording import units_of


def draw_maps(done: xr.Dataset, ds: xr.Dataset, name: Hashable, arguments: dict[str, Any], scored_on: str) -> Figure:
    """Draw the input and each estimate. If the truth is known, add a row with the samples and each error."""
    layout = find_layout(ds, name, **{key: arguments[key] for key in ("dims", "geometry") if key in arguments})
    canvas = canvas_of_layout(ds, layout)
    maps = StillMaps(canvas, coastlines.of_layout(ds, layout, canvas), layout.kind == "geographic")
    done = done.isel({dim: 0 for dim in ("frac", "noise") if dim in done.dims})
    truth, samples, estimates, errors = (
        np.asarray(layout.tidy(done[key].variable.transpose(..., *layout.dims)))
        for key in ("input", "samples", "estimate", "difference")
    )
    methods = done["method"].values
    has_truth = scored_on.startswith("truth")
    rows, columns = 1 + has_truth, 1 + len(methods)
    row_inches = 14.5 / columns / float(np.clip(canvas.aspect, 0.7, 2.2)) + 0.45
    figure = Figure(figsize=(16, rows * row_inches + 0.7), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)

    scale = field_scale(name, ds.variables[name], truth)
    above = {"truth" if has_truth else "input": truth}
    for method, estimate, rmse in zip(methods, estimates, done["rmse"].values, strict=True):
        above[f"{METHOD_NAMES.get(method, method)}: RMSE {rmse:.3g}"] = estimate
    maps.with_bar(figure, panels[0], above, scale)
    if has_truth:
        maps.one(panels[1, 0], samples, "samples", scale)
        below = {f"{method} minus truth": error for method, error in zip(methods, errors, strict=True)}
        maps.with_bar(figure, panels[1, 1:], below, error_scale(errors))
    units = f" ({units})" if (units := units_of(ds.variables[name])) else ""
    which = ". The maps show the first slice, and the scores cover all" if ds[name].size > truth.size else ""
    figure.suptitle(f"{name}{units}, scored against {scored_on}{which}. Grey cells are empty.", parse_math=False)
    return figure
