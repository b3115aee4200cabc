"""When the steps of a series lie, and which of them each step is estimated from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

CAUSAL_HISTORY = 48
"""Under `causal`, a step depends on itself and on this many steps before it, and on nothing else."""
NEAR_STEPS = 12
"""Otherwise a step is regressed on this many steps on each side, and on the archive."""
LARGE_GRID = 500_000
"""On a grid of more cells than this it takes two thirds as many, which bounds the memory."""
FILLING_STEPS = 4
"""The gaps of a step that serves as a predictor are filled from this many steps on one side of it."""
NEAR_PERIOD_RATIO = 4
"""The steps one cycle away count as near too, unless they are over this many times as far as the other near ones."""
FEWEST_PHASES = 1.5
"""A cycle counts if it is longer than this many usual intervals,"""
LEAST_SPAN = 0.25
"""and if the steps span this share of it."""


class Clock(NamedTuple):
    """What turns the times of steps into lags."""

    interval: float
    """The usual interval between steps, which is the unit of the lags."""
    periods: tuple[float, ...] = ()
    """The cycles that count, in usual intervals."""
    circle: float = 0.0
    """For a climatology, the length after which time wraps round, in the units of the times. Otherwise 0."""

    @classmethod
    def of(cls, times: np.ndarray, cycles: tuple[float, ...] = (), circle: float = 0.0) -> Clock:
        """Make the clock of some ascending times, which might show cycles of these lengths."""
        apart = min(2, times.size - 1)  # Two intervals at a time, since day and night passes alternate.
        interval = float(np.median(times[apart:] - times[:-apart])) / apart if apart else 1.0
        span = float(times[-1] - times[0])
        periods = tuple(cycle / interval for cycle in cycles if FEWEST_PHASES * interval < cycle <= span / LEAST_SPAN)
        return cls(interval, periods, circle)

    def offsets(self, times: np.ndarray, origin: np.ndarray | float) -> np.ndarray:
        """Return the signed lags from the origin to the times. On a circle they go the short way round."""
        away = times - origin
        if self.circle:
            away = away - self.circle * np.rint(away / self.circle)
        return away / self.interval


class Timeline:
    """The ascending times of a series. Its methods take and give the indices of steps."""

    def __init__(
        self, times: np.ndarray, cycles: tuple[float, ...], circle: float, causal: bool, cells: int = 0
    ) -> None:
        self.times = times
        self.cycles = cycles
        self.causal = causal
        self.reach = NEAR_STEPS if cells <= LARGE_GRID else NEAR_STEPS * 2 // 3
        self.whole_clock = Clock.of(times, cycles, 0.0 if causal else circle)

    @property
    def needs_archive(self) -> bool:
        """Whether some steps are beyond the near steps of others, and may be used."""
        return not self.causal and self.times.size > 2 * self.reach + 1

    def clock(self, step: int, history: int) -> Clock:
        """Return the clock for a step. Under `causal` it is made from that step and `history` steps before it."""
        if not self.causal:
            return self.whole_clock
        return Clock.of(self.times[max(step - history, 0) : step + 1], self.cycles)

    def near_steps(self, step: int) -> list[int]:
        """Return the other steps that a step is regressed on, besides those of the archive."""
        count, clock = self.times.size, self.whole_clock
        if self.causal:
            return list(range(max(step - CAUSAL_HISTORY + FILLING_STEPS, 0), step))
        first = step - self.reach if clock.circle else min(max(step - self.reach, 0), count - 2 * self.reach - 1)
        near = {other % count for other in range(first, first + 2 * self.reach + 1)}
        for period in clock.periods:
            if period <= NEAR_PERIOD_RATIO * self.reach:
                same_phase = self.times[step] + (np.array([-period, period]) - 0.5) * clock.interval
                near |= set(np.searchsorted(self.times, same_phase).tolist()) - {0, count}
        return sorted(near - {step})


def filling_steps(step: int, side: int, count: int) -> list[int]:
    """Return the steps that fill a predictor's gaps: those before it if `side` is -1, and those after it if 1."""
    return [other for other in range(step + side, step + side * (FILLING_STEPS + 1), side) if 0 <= other < count]
