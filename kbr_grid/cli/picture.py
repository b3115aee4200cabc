"""The picture of `kbr-grid compare --plot`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from kbr_grid.cf.layout import Layout, find_layout

_EMPTY = "0.82"
_MOST_PIXELS = 1200


def _scale(values: np.ndarray, centred: bool) -> dict[str, Any]:
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0.0, 1.0)
    if centred := centred or min(-low, high) > 0.15 * (high - low):
        low, high = -max(-low, high), max(-low, high)
    return {
        "norm": Normalize(low, high),
        "cmap": colormaps["RdBu_r" if centred else "viridis"].with_extremes(bad=_EMPTY),
    }


def _draw(axes: Any, values: np.ndarray, layout: Layout, title: str, scale: dict[str, Any]) -> Any:
    """North up and in true proportions; a grid with 2-D positions is drawn by its rows and columns."""
    grid = layout.grid
    every = slice(None, None, -(-max(grid.shape) // _MOST_PIXELS))
    y, x = map(np.arange, grid.shape) if grid.curvilinear else (grid.y, grid.x)
    tidy = np.asarray(layout.tidy(xr.Variable(layout.dims, values)))
    mesh = axes.pcolormesh(x[every], y[every], tidy[every, every], shading="nearest", rasterized=True, **scale)
    axes.set_aspect(1 / np.cos(np.radians(y.mean())) if grid.space.sphere and not grid.curvilinear else 1)
    axes.set_title(title, fontsize=11)
    axes.set(xticks=[], yticks=[])
    return mesh


def drawn(done: xr.Dataset, ds: xr.Dataset, name: Hashable, arguments: dict[str, Any], scored_on: str) -> Figure:
    """Above, the input and each estimate. Below, the samples and each error, if the truth is known."""
    layout = find_layout(ds, name, **{key: arguments[key] for key in ("dims", "geometry") if key in arguments})
    done = done.isel({dim: 0 for dim in ("frac", "noise") if dim in done.dims})
    truth, estimates, methods = done["input"].values, done["estimate"].values, done["method"].values
    has_truth = scored_on.startswith("truth")
    rows, tall = 1 + has_truth, float(np.clip(truth.shape[0] / truth.shape[1], 0.45, 1.4))
    figure = Figure(figsize=(16, rows * (2.9 * tall + 0.45) + 0.5), layout="constrained")
    panels = figure.subplots(rows, 1 + len(methods), squeeze=False)
    units = "" if ds[name].attrs.get("units", "1") == "1" else f" ({ds[name].attrs['units']})"
    scale = _scale(truth, centred=False)
    mesh = _draw(panels[0, 0], truth, layout, "truth" if has_truth else "input", scale)
    for axes, method, estimate, rmse in zip(panels[0, 1:], methods, estimates, done["rmse"].values, strict=True):
        _draw(axes, estimate, layout, f"{method}: RMSE {rmse:.3g}", scale)
    figure.colorbar(mesh, ax=panels[0], pad=0.01, extend="both")
    if has_truth:
        _draw(panels[1, 0], done["samples"].values, layout, "samples", scale)
        errors = estimates - truth
        scale = _scale(errors, centred=True)
        for axes, method, error in zip(panels[1, 1:], methods, errors, strict=True):
            mesh = _draw(axes, error, layout, f"{method} minus truth", scale)
        figure.colorbar(mesh, ax=panels[1], pad=0.01, extend="both")
    which = ". The maps show the first slice, and the scores cover all" if ds[name].size > truth.size else ""
    figure.suptitle(f"{name}{units}, scored against {scored_on}{which}. Grey cells are empty.", parse_math=False)
    return figure
