"""Treating a row at ±90° as a single point, however many cells it has."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.ordering import is_lazy


def pole_rows(grid: Grid) -> list[int]:
    """List the rows that lie on a pole."""
    if not grid.space.sphere or grid.curvilinear or grid.x.size < 2:
        return []
    return np.flatnonzero(np.abs(grid.y) == 90).tolist()


def _with_rows(array: Any, rows: list[int], new_row: Callable[[Any], Any]) -> Any:
    """Return a copy of the array in which each of `rows` is replaced by `new_row` applied to that row."""
    if not is_lazy(array):
        array = array.copy()
        for row in rows:
            array[..., row : row + 1, :] = new_row(array[..., row : row + 1, :])
        return array
    if array.numblocks[-2:] == (1, 1):
        return array.map_blocks(
            partial(_with_rows, rows=rows, new_row=new_row), meta=np.empty((0,) * array.ndim, array.dtype)
        )
    # Item assignment is avoided, because dask takes a time quadratic in the number of chunks for it.
    result = array
    for row in rows:
        result = np.where(np.arange(array.shape[-2])[:, None] == row, new_row(array[..., row : row + 1, :]), result)
    return result


def _mean_in_first(row: Any) -> Any:
    count = (~np.isnan(row)).sum(axis=-1, keepdims=True)
    mean = np.nansum(row, axis=-1, keepdims=True, dtype=np.float64) / np.maximum(count, 1)
    return np.where((np.arange(row.shape[-1]) == 0) & (count > 0), mean, np.nan).astype(row.dtype)


def _any_in_first(row: Any) -> Any:
    return row.any(axis=-1, keepdims=True) & (np.arange(row.shape[-1]) == 0)


def _first(row: Any) -> Any:
    return row[..., :1]


def gather_poles(values: Any, domain: Any, grid: Grid) -> tuple[Any, Any]:
    """Collapse each pole row of the values and domain into its first cell, which gets the mean of the samples."""
    rows = pole_rows(grid)
    if not rows or not values.size:
        return values, domain
    if domain is None:
        domain = np.ones_like(values[(0,) * (values.ndim - 2)], dtype=bool)
    return _with_rows(values, rows, _mean_in_first), _with_rows(domain, rows, _any_in_first)


def spread_poles(array: Any, grid: Grid) -> Any:
    """Copy the value of each pole's first cell to the whole pole row of a tidy array."""
    rows = pole_rows(grid)
    return _with_rows(array, rows, _first) if rows else array


def with_pole_samples(array: Any, given: Any, grid: Grid) -> Any:
    """Put the samples of the pole rows of `given` back into a tidy array.

    Only those rows are read, so the rest of a lazy series need not stay in memory until its result is known.
    """
    for row in pole_rows(grid):
        samples = given[..., row : row + 1, :]
        array = np.where((np.arange(array.shape[-2])[:, None] == row) & ~np.isnan(samples), samples, array)
    return array
