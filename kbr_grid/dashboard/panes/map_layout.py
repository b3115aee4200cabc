"""A style sheet that arranges the maps as large as they fit, with each frame in the proportions of the field."""

from __future__ import annotations

import math

import numpy as np

from kbr_grid.dashboard.panes.map_plot import BOTTOM, LEFT, RIGHT, TOP

BAR_HEIGHT = 44
_TYPICAL_HEIGHT = 480
"""The height in pixels for which the number of columns is chosen at each aspect of the pane."""
_PANE_ASPECTS = np.arange(0.5, 4, 0.05)


def _choose_columns(count: int, aspect: float, pane_aspect: float) -> int:
    def frame_width(columns: int) -> float:
        height = (_TYPICAL_HEIGHT - BAR_HEIGHT) / math.ceil(count / columns) - TOP - BOTTOM
        return min(pane_aspect * _TYPICAL_HEIGHT / columns - LEFT - RIGHT, height * aspect)

    return max((n for n in range(1, min(count, 4) + 1) if count % n == 0 or count == 3), key=frame_width)


def layout_sheet(count: int, aspect: float) -> str:
    """Write the CSS for a grid of `count` maps, followed by their colour bars, whose parent is a size container."""
    aspect = float(np.clip(aspect, 0.3, 6))
    rules = [
        f""":host {{
          --frame: max(60px, min(100cqw / var(--columns) - {LEFT + RIGHT}px,
            ((100cqh - {BAR_HEIGHT}px) / var(--rows) - {TOP + BOTTOM}px) * {aspect:.4f}));
          grid-template-columns: 1fr repeat(var(--columns), calc(var(--frame) + {LEFT + RIGHT}px)) 1fr;
          grid-template-rows: repeat(var(--rows), calc(var(--frame) / {aspect:.4f} + {TOP + BOTTOM}px)) {BAR_HEIGHT}px;
        }}"""
    ]
    previous = None
    for pane_aspect in _PANE_ASPECTS:
        columns = _choose_columns(count, aspect, pane_aspect)
        if columns != previous:
            rule = f":host {{ --columns: {columns}; --rows: {math.ceil(count / columns)}; }}"
            rule += "".join(f".map-{n} {{ grid-area: {n // columns + 1} / {n % columns + 2}; }}" for n in range(count))
            rules.append(f"@container (min-aspect-ratio: {pane_aspect:.2f}) {{ {rule} }}" if previous else rule)
            previous = columns
    return "\n".join(rules)
