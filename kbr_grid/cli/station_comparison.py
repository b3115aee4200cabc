"""Cross-validate stations for `kbr-grid compare`, and draw the estimates against the measurements."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from kbr_grid.adapters.containers import holds_stations
from kbr_grid.api.compare import compare
from kbr_grid.cli.gridding import table_arguments
from kbr_grid.cli.inputs import given, open_input

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def is_of_stations(options: Namespace) -> bool:
    """Return whether the input is a table, or a file of point data."""
    from kbr_grid.io.tables.text.reading import is_table

    if is_table(options.input) or table_arguments(options) or options.like or options.resolution:
        return True
    with open_input(options.input, options) as ds:
        return holds_stations(ds, given(options, ("variables", "dims", "geometry")))


def station_scores(options: Namespace, arguments: dict[str, Any]) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield the name and the result of `compare` for each variable."""
    from kbr_grid.validation.stations import compare_each_variable

    if options.slice:
        raise ValueError("--slice is for gridded fields. For stations, select the rows of the table instead.")
    arguments = arguments | table_arguments(options) | given(options, ("variables", "like", "resolution", "progress"))
    defaults = compare.__wrapped__.__kwdefaults__  # type: ignore[attr-defined]
    for name, result in compare_each_variable(options.input, {"variables": None, **defaults, **arguments}):
        yield str(name), result


def draw_scatter(name: str, result: xr.Dataset) -> Figure:
    """Draw each method's estimates against the held-out values, for the first case of a sweep."""
    from matplotlib.figure import Figure

    from kbr_grid.plot.colours import METHOD_NAMES

    result = result.isel({dim: 0 for dim in ("frac", "noise") if dim in result.dims})
    methods = result["method"].values
    units = result["estimate"].attrs.get("units", "")
    label = f"{name} ({units})" if units else name
    figure = Figure(figsize=(3.6 * len(methods), 4.2), layout="constrained")
    panels = figure.subplots(1, len(methods), sharex=True, sharey=True)
    for k, (panel, method) in enumerate(zip(panels, methods, strict=True)):
        estimate, error = (result[key].values[k][result["scored"].values] for key in ("estimate", "error"))
        panel.plot(estimate - error, estimate, ".", markersize=4, alpha=0.6, rasterized=True)
        if estimate.size:
            panel.axline((float(np.mean(estimate)),) * 2, slope=1, color="0.4", linewidth=0.8)
        panel.set_title(f"{METHOD_NAMES.get(method, method)}: RMSE {result['rmse'].values[k]:.3g}")
        panel.set_xlabel(f"measured {label}", parse_math=False)
        panel.set_aspect("equal")
    panels[0].set_ylabel("estimated from the other stations")
    figure.suptitle(f"Cross-validation of {name}", parse_math=False)
    return figure
