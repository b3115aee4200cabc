"""A style sheet that arranges the maps as large as they fit, with each frame in the proportions of the field."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbr_grid.dashboard.panes.map_plot import BOTTOM, LEFT, RIGHT, TOP

BAR_HEIGHT = 44
_MIN_BAR_WIDTH = 320
"""A colour bar that has a row to itself is at least this many pixels wide, even below narrow maps."""
_TYPICAL_HEIGHT = 520
"""The height in pixels for which the number of columns is chosen at each aspect of the pane."""
_PANE_ASPECTS = np.arange(0.5, 4, 0.05)

Rows = list[list[str]]
"""The name of the map or the colour bar in each cell of the grid."""


def _place(groups: Sequence[int], columns: int) -> Rows:
    """Place the maps in rows, with each group's colour bar directly below that group's maps."""
    names = (f"map-{number}" for number in range(sum(groups)))
    if columns == sum(groups):
        return [list(names), [f"bar-{group}" for group, count in enumerate(groups) for _ in range(count)]]
    rows = []
    for group, count in enumerate(groups):
        across = min(count, columns)
        for _ in range(count // across):
            rows.append([name for _ in range(across) for name in [next(names)] * (columns // across)])
        rows.append([f"bar-{group}"] * columns)
    return rows


def _measure(rows: Rows) -> tuple[int, int, int]:
    """Return the number of columns, the number of rows of maps, and the pixels of height that are not in a frame."""
    map_rows = sum(row[0].startswith("map") for row in rows)
    return len(rows[0]), map_rows, map_rows * (TOP + BOTTOM) + (len(rows) - map_rows) * BAR_HEIGHT


def _choose_rows(groups: Sequence[int], aspect: float, pane_aspect: float) -> Rows:
    """Choose the arrangement that gives the largest maps."""

    def frame_width(rows: Rows) -> float:
        columns, map_rows, margins = _measure(rows)
        across = pane_aspect * _TYPICAL_HEIGHT / columns - LEFT - RIGHT
        return min(across, (_TYPICAL_HEIGHT - margins) / map_rows * aspect)

    counts = [n for n in range(1, 5) if groups[0] % n == 0 or n == sum(groups)]
    return max((_place(groups, columns) for columns in counts), key=frame_width)


def _write_rules(rows: Rows, aspect: float) -> str:
    """Write the CSS for one arrangement. Each map and bar is centred in its area of the grid."""
    columns, map_rows, margins = _measure(rows)
    width = f"calc(var(--frame) + {LEFT + RIGHT}px)"
    heights = {"map": f"calc(var(--frame) / {aspect:.4f} + {TOP + BOTTOM}px)", "bar": f"{BAR_HEIGHT}px"}
    template = " ".join(f'"{" ".join(row)}" {heights[row[0][:3]]}' for row in rows)
    rules = f""":host {{
      --frame: max(60px, min(100cqw / {columns} - {LEFT + RIGHT}px,
        (100cqh - {margins}px) / {map_rows} * {aspect:.4f}));
      grid-template: {template} / {f"{width} " * columns};
    }}"""
    for above, row in zip([rows[0], *rows], rows, strict=False):
        for name in dict.fromkeys(row):
            size = width
            if name.startswith("bar"):
                maps = len({one for one, below in zip(above, row, strict=True) if below == name})
                least = _MIN_BAR_WIDTH if len(set(row)) == 1 else 0
                size = f"max({maps} * {width}, min({least}px, 100cqw))"
            rules += f".{name} {{ grid-area: {name}; justify-self: center; width: {size} !important; }}"
    return rules


def layout_sheet(groups: Sequence[int], aspect: float) -> str:
    """Write the CSS for a grid of maps in a size container. `groups` counts the maps that share each colour bar."""
    aspect = float(np.clip(aspect, 0.3, 6))
    rules = [f".bar-0, .bar-1 {{ padding: 0 {RIGHT}px 0 {LEFT}px; max-width: none !important; }}"]
    previous = None
    for pane_aspect in _PANE_ASPECTS:
        rows = _choose_rows(groups, aspect, pane_aspect)
        if rows != previous:
            rule = _write_rules(rows, aspect)
            rules.append(f"@container (min-aspect-ratio: {pane_aspect:.2f}) {{ {rule} }}" if previous else rule)
            previous = rows
    return "\n".join(rules)
