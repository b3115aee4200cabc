"""Arrows for a vector field, as one line with breaks, which Bokeh and Matplotlib can both draw."""

from __future__ import annotations

import numpy as np

from kbr_grid.plot.canvas import Canvas

ARROWS_ACROSS = 24
"""The number of arrows along the map's longer side."""
_FULL_LENGTH_PERCENTILE = 95
_BARB = 0.3 * np.exp(0.85j * np.pi)
"""A barb relative to its arrow, as a complex factor."""


def typical_speed(u: np.ndarray, v: np.ndarray) -> float | None:
    """Choose a round magnitude for the arrow that is as long as the spacing between arrows."""
    speeds = np.hypot(u, v)
    speeds = speeds[speeds > 0]
    return float(f"{np.percentile(speeds, _FULL_LENGTH_PERCENTILE):.1g}") if speeds.size else None


def trace_arrows(canvas: Canvas, u: np.ndarray, v: np.ndarray, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of arrows on a lattice. `u` and `v` are tidy, and point along the map's axes."""
    width, height = canvas.east - canvas.west, (canvas.north - canvas.south) * canvas.stretch
    spacing = max(width, height) / ARROWS_ACROSS
    across, up = ((np.arange(count := max(round(side / spacing), 1)) + 0.5) / count for side in (width, height))
    rows, columns = canvas.cells.shape
    cells = canvas.cells[np.ix_((up * rows).astype(int), (across * columns).astype(int))]
    arrows = np.where(cells < 0, np.nan, u.take(cells) + 1j * v.take(cells)) * spacing / speed
    drawn = np.isfinite(arrows)
    centres, arrows = (across * width + 1j * height * up[:, None])[drawn], arrows[drawn]
    tips = centres + arrows / 2
    barbs = tips + arrows * _BARB, tips + arrows * _BARB.conjugate()
    path = np.stack([tips - arrows, tips, barbs[0], tips, barbs[1], tips * np.nan], axis=1).ravel()
    return canvas.west + path.real, canvas.south + path.imag / canvas.stretch
