"""Draw the maps on show as a PNG file, with their titles, ticks and colour bars."""

from __future__ import annotations

from collections.abc import Mapping
from io import BytesIO

import numpy as np
from matplotlib.figure import Figure

from kbr_grid.dashboard.panes.arrows import trace_arrows
from kbr_grid.dashboard.state.area_mean import Box
from kbr_grid.dashboard.state.layers import Layer
from kbr_grid.plot.colours import Scale
from kbr_grid.plot.still import StillMaps

_POINTED_ENDS = ("neither", "min", "max", "both")


def draw_png(
    layers: list[Layer], scales: Mapping[str, tuple[Scale, str]], view: Box, title: str, arrow_speed: float | None
) -> bytes:
    """Draw layers with a colour bar for each of the labelled `scales`. `view` is the box that the page is zoomed to."""
    assert layers[-1].grid
    canvas = layers[-1].grid.canvas
    west, south = max(view[0], canvas.west), max(view[2], canvas.south)
    east, north = min(view[1], canvas.east), min(view[3], canvas.north)
    if west >= east or south >= north:
        west, east, south, north = canvas.box
    columns = next(count for count in (3, 2, 1) if len(layers) % count == 0)
    rows = len(layers) // columns
    width = 7.5 if columns == 1 else 4.2
    height = width / float(np.clip((east - west) / (north - south) / canvas.stretch, 0.6, 3))
    figure = Figure(figsize=(columns * width + 1.4 * len(scales), rows * (height + 0.35) + 0.7), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    for key, (scale, label) in scales.items():
        members = [(axes, layer) for axes, layer in zip(panels.flat, layers, strict=True) if layer.scale == key]
        below = above = False
        for axes, layer in members:
            assert layer.grid
            maps = StillMaps(layer.grid.canvas, layer.grid.coast, layer.grid.layout.kind == "geographic", layer.outside)
            image = maps.one(axes, values := layer.draw(), layer.title, scale)
            if layer.vector and arrow_speed:
                axes.plot(*trace_arrows(layer.grid.canvas, *layer.vector(), arrow_speed), color="black", linewidth=0.6)
            axes.set(xlim=(west, east), ylim=(south, north))
            least, greatest = scale.beyond(values)
            below, above = below or least is not None, above or greatest is not None
        bar = figure.colorbar(
            image, ax=[axes for axes, _ in members], pad=0.01, extend=_POINTED_ENDS[below + 2 * above]
        )
        bar.set_label(label, parse_math=False)
    figure.suptitle(title, parse_math=False)
    figure.savefig(file := BytesIO(), format="png", dpi=150)
    return file.getvalue()
