"""A row at ±90° is one point, however many cells it has."""

from __future__ import annotations

from typing import Any

import numpy as np

from kbr_grid.geometry.grid import Grid


def pole_rows(grid: Grid) -> list[int]:
    """The rows that lie on a pole."""
    if not grid.space.sphere or grid.curvilinear or grid.x.size < 2:
        return []
    return np.flatnonzero(np.abs(grid.y) == 90).tolist()


def gather_poles(values: Any, domain: Any, grid: Grid) -> tuple[Any, Any]:
    """Tidy values and domain in which a pole is only its row's first cell, holding the mean of the row's samples."""
    rows = pole_rows(grid)
    if not rows:
        return values, domain
    first = np.arange(grid.x.size) == 0
    values = values.copy()
    domain = np.ones_like(values[(0,) * (values.ndim - 2)], dtype=bool) if domain is None else domain.copy()
    for row in rows:
        here = (..., slice(row, row + 1), slice(None))
        count = (~np.isnan(values[here])).sum(axis=-1, keepdims=True)
        mean = np.nansum(values[here], axis=-1, keepdims=True, dtype=np.float64) / np.maximum(count, 1)
        values[here] = np.where(first & (count > 0), mean, np.nan).astype(values.dtype)
        domain[here] = first & domain[here].any(axis=-1, keepdims=True)
    return values, domain


def spread_poles(array: Any, grid: Grid) -> Any:
    """Give each pole's whole row the value of its first cell, in place."""
    for row in pole_rows(grid):
        array[..., row : row + 1, 1:] = array[..., row : row + 1, :1]
    return array
