"""When the steps of a series lie, and where in its yearly or daily cycle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

BINS = 12
"""The number of means that stand for the distant steps: months of the year, or pairs of hours."""
FEWEST_CYCLES = 1.5
"""A cycle counts if the series spans this many."""
FEWEST_PHASES = 1.9
"""And if it has more than this many steps in each."""


class Timeline(NamedTuple):
    times: np.ndarray
    """Ascending, in units of the usual interval."""
    places: np.ndarray
    """Among the bins, from 0 up to `BINS`: the phase in the cycle. Without a cycle, all share one bin."""
    periods: tuple[float, ...]
    """The cycles that count, in the same units as the times. The first is that of the bins."""

    @classmethod
    def of(cls, times: np.ndarray, cycles: tuple[float, ...] = ()) -> Timeline:
        """From ascending times, and the periods that they might show, the weightiest first."""
        interval = float(np.median(np.diff(times))) if times.size > 1 else 1.0
        times = (times - times[0]) / interval
        periods = tuple(
            cycle / interval for cycle in cycles if FEWEST_PHASES < cycle / interval <= times[-1] / FEWEST_CYCLES
        )
        places = times / periods[0] % 1 * BINS if periods else np.zeros(times.size)
        return cls(times, places, periods)

    def part(self, steps: slice) -> Timeline:
        return Timeline(self.times[steps], self.places[steps], self.periods)

    def shares(self) -> np.ndarray:
        """(steps, BINS): each step's share in the two bins on either side of it."""
        away = np.abs(self.places[:, None] - np.arange(BINS))
        return np.maximum(1 - np.minimum(away, BINS - away), 0)
