"""The landscape's curves. Each keeps its error at every cell, so that it can be shown on the cells of the scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbr_grid.core import angles, draws
from kbr_grid.dashboard.state.comparison import Comparison
from kbr_grid.methods.kinetic.surface import estimate
from kbr_grid.validation.landscape import MOST_CELLS

HELD_OUT, TRUTH = "held-out", "truth"


@dataclass(frozen=True, eq=False)
class Curve:
    """The paper's squared errors, as (θ, cells), for the first `done` values of θ. `cells` are flat indices."""

    cells: np.ndarray
    squared: np.ndarray
    done: int

    @property
    def is_whole(self) -> bool:
        return self.done == len(self.squared)

    @cached_property
    def rmse(self) -> np.ndarray:
        """The RMSE on all the curve's cells at each θ, or NaN where that θ is not done."""
        return self.rmse_within(None)

    def rmse_within(self, within: np.ndarray | None) -> np.ndarray:
        """Compute the RMSE at each θ on those of the curve's cells where a tidy array is true."""
        counted = np.ones(self.cells.size, bool) if within is None else within.take(self.cells)
        rmse = np.full(len(self.squared), np.nan)
        if counted.any():
            rmse[: self.done] = np.sqrt(self.squared[: self.done].mean(axis=1, where=counted))
        return rmse


def trace_curve(comparison: Comparison, against: str, order: int) -> Iterator[Curve]:
    """Yield a curve with one more θ each time. Its cells are drawn in the same way as in `landscape`."""
    used = comparison.seen if against == TRUTH else comparison.seen & ~comparison.held
    placed = np.isfinite(comparison.positions).all(axis=-1)
    cells = np.flatnonzero((comparison.scored if against == TRUTH else comparison.held) & placed & used.any())
    if cells.size > MOST_CELLS:
        priority = draws.uniform(comparison.choices.seed, draws.Stream.TUNING, cells)
        cells = np.sort(cells[np.argpartition(priority, MOST_CELLS)[:MOST_CELLS]])
    expected = (comparison.truth if against == TRUTH else comparison.given).take(cells).astype(np.float64)
    points, queries = comparison.positions[used], comparison.positions.reshape(-1, 2)[cells]
    values = comparison.given[used].astype(np.float64)
    circle, bounds = comparison.stack.circle, comparison.choices.bounds
    if circle:
        values = np.stack(angles.components(values, circle.period), axis=1)
    squared = np.zeros((len(comparison.thetas), cells.size))
    for at, theta in enumerate(comparison.thetas):
        if cells.size:
            estimates = estimate(points, values, queries, float(theta), order, comparison.grid.space)
            if circle:
                errors = angles.difference(
                    circle.direction(estimates[:, 0], estimates[:, 1], bounds), expected, circle.period
                )
            else:
                errors = (estimates if bounds == (None, None) else np.clip(estimates, *bounds)) - expected
            squared[at] = errors**2
        yield Curve(cells, squared, at + 1)
