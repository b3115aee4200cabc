"""Maps for a picture file, by Matplotlib: those of `compare --plot`, and those that the dashboard saves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from kbr_grid.plot.canvas import Canvas
from kbr_grid.plot.colours import COAST, MASKED, Scale
from kbr_grid.plot.wording import degree_formatter, degree_ticks

_ARROWS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
"""The pointed ends of a colour bar, keyed by whether values lie below it and above it."""


@dataclass(frozen=True, eq=False)
class StillMaps:
    """A painter of one grid's tidy slices, with north up, true proportions and coasts. `outside` flags masked cells."""

    canvas: Canvas
    coast: np.ndarray
    geographic: bool
    outside: np.ndarray | None = None

    def one(self, axes: Axes, values: np.ndarray, title: str, scale: Scale) -> AxesImage:
        colours = colormaps[scale.cmap].with_extremes(bad=scale.empty)
        box = self.canvas.box
        pixels = self.canvas.image(values)
        image = axes.imshow(pixels, colours, vmin=scale.low, vmax=scale.high, origin="lower", extent=box)
        if self.outside is not None:
            masked = self.canvas.image(np.where(self.outside, 1, np.nan))
            axes.imshow(masked, ListedColormap([MASKED]), origin="lower", extent=box)
        axes.plot(*self.coast.T, color=COAST, linewidth=0.5, scalex=False, scaley=False)
        axes.set_aspect(self.canvas.stretch)
        axes.set_title(title, fontsize=11, parse_math=False)
        axes.tick_params(labelsize=8)
        for axis, sides, ends in ((axes.xaxis, "EW", box[:2]), (axes.yaxis, "NS", box[2:])):
            if self.geographic:
                axis.set_ticks(degree_ticks(*ends))
                axis.set_major_formatter(degree_formatter(sides))
            else:
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.label_outer()
        return image

    def with_bar(
        self, figure: Figure, panels: np.ndarray, maps: Mapping[str, np.ndarray], scale: Scale, label: str = ""
    ) -> None:
        """Draw the maps, which are keyed by their titles, with one shared colour bar."""
        for axes, (title, values) in zip(panels.flat, maps.items(), strict=True):
            image = self.one(axes, values, title, scale)
        least, greatest = scale.beyond(np.stack(list(maps.values())))
        bar = figure.colorbar(image, ax=panels, pad=0.01, extend=_ARROWS[least is not None, greatest is not None])
        bar.set_label(label, parse_math=False)
