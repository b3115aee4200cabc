"""The paper's method on block means, quick enough to follow a drag of θ on a large grid."""

from __future__ import annotations

import numpy as np

from kbr_grid.core import angles
from kbr_grid.dashboard.state.slice_stack import SliceStack
from kbr_grid.grids.grid import Grid


class Preview:
    """The samples are averaged over blocks of `step` cells a side, and put at the blocks' middle cells."""

    def __init__(self, stack: SliceStack, given: np.ndarray, step: int) -> None:
        self._stack = stack
        self._given = given
        self._step = step
        self._starts = [np.arange(0, size, step) for size in given.shape]
        if stack.circle:
            cosine, sine = map(self._mean, angles.components(given, stack.circle.period))
            self._means = stack.circle.direction(cosine, sine)
        else:
            self._means = self._mean(given)
        rows, columns = (
            np.minimum(start + step // 2, size - 1) for start, size in zip(self._starts, given.shape, strict=True)
        )
        grid = stack.field.layout.grid
        if grid.curvilinear:
            self._grid = Grid(grid.y[np.ix_(rows, columns)], grid.x[np.ix_(rows, columns)], grid.space)
        else:
            self._grid = Grid(grid.y[rows], grid.x[columns], grid.space)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        seen = ~np.isnan(values)
        total, count = (
            np.add.reduceat(np.add.reduceat(part, self._starts[0], 0, np.float64), self._starts[1], 1)
            for part in (np.where(seen, values, 0), seen)
        )
        return (total / np.where(count, count, np.nan)).astype(values.dtype)

    def estimate(self, theta: float, order: int) -> np.ndarray:
        """Return an estimate on the full grid, which is constant over the gaps of each block."""
        stack = self._stack
        coarse = stack.paper(self._means, theta, order, self._grid)
        height, width = self._given.shape
        values = coarse.repeat(self._step, 0)[:height].repeat(self._step, 1)[:, :width].copy()
        if not stack.options.settings.denoise:
            np.copyto(values, self._given, where=~np.isnan(self._given))
        if stack.outside is not None:
            values[stack.outside] = np.nan
        return values
