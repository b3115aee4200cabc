"""The maps on show as a PNG file, with their titles, ticks and colour bar."""

from __future__ import annotations

from io import BytesIO

import numpy as np
from matplotlib.figure import Figure

from kbr_grid.dashboard.state.case import Case
from kbr_grid.dashboard.state.layers import Layer
from kbr_grid.plot.colours import Scale
from kbr_grid.plot.still import StillMaps
from kbr_grid.plot.wording import position_label

Box = tuple[float, float, float, float]


def png(case: Case, layers: list[Layer], scale: Scale, label: str, view: Box) -> bytes:
    """`view` is the (west, east, south, north) that the visitor has zoomed to."""
    subject, canvas = case.subject, case.subject.canvas
    west, south = max(view[0], canvas.west), max(view[2], canvas.south)
    east, north = min(view[1], canvas.east), min(view[3], canvas.north)
    if west >= east or south >= north:
        west, east, south, north = canvas.box
    columns = next(count for count in (3, 2, 1) if len(layers) % count == 0)
    rows = len(layers) // columns
    width = 7.5 if columns == 1 else 4.2
    height = width / float(np.clip((east - west) / (north - south) / canvas.stretch, 0.6, 3))
    figure = Figure(figsize=(columns * width + 1.4, rows * (height + 0.35) + 0.7), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    maps = StillMaps(canvas, subject.coast, subject.layout.kind == "geographic", case.outside)
    maps.with_bar(figure, panels, {layer.title: layer.draw() for layer in layers}, scale, label)
    for axes in panels.flat:
        axes.set(xlim=(west, east), ylim=(south, north))
    choices = case.choices
    words = [str(subject.name)]
    words += [f"{dim} {position_label(subject.opened.ds, dim, choices.position[dim])}" for dim in subject.step_dims]
    words += [f"experiment with frac {choices.frac:g} and noise {choices.noise:g}"] if case.has_truth else []
    words += [f"θ {theta:g}" for layer in layers if np.isfinite(theta := getattr(layer.source, "theta", np.nan))]
    figure.suptitle(", ".join(words), parse_math=False)
    figure.savefig(file := BytesIO(), format="png", dpi=150)
    return file.getvalue()
