"""The archive: a bounded number of steps from anywhere in a long series, which all its steps are regressed on.

The clearest steps are kept, spread over the phases of the yearly or daily cycle. The regression then finds those that
look like each step, and kriging in time finds the mean cycle in them, which bridges long outages.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.methods.temporal.predictors import complete_step
from kbr_grid.methods.temporal.steps import Samples, Step, prepare_step
from kbr_grid.methods.temporal.timeline import Clock, filling_steps

ARCHIVE_CELLS = 8_000_000
"""The archive holds about this many cells in all,"""
ARCHIVE_STEPS = (12, 96)
"""but no fewer and no more steps than this."""
LEAST_SHARE = 0.15
"""A step must have seen this share of what the clearest saw. The others would be mostly estimates."""
PHASES = 12
"""The cycle is divided into this many phases. Without a cycle, the series is."""
GOLDEN_RATIO = (1 + 5**0.5) / 2
"""The fractions of its multiples spread evenly, so they break ties among equally clear steps."""


class Candidate(NamedTuple):
    """A step that may enter the archive."""

    number: int
    phase: int
    share: float
    samples: Samples


class Archive(NamedTuple):
    """Each step twice, since a step must not predict itself through the filled gaps of another."""

    from_earlier: list[Step]
    """Filled from the earlier steps of the archive, to serve later steps."""
    from_later: list[Step]
    """Filled from the later steps of the archive, to serve earlier steps."""

    def predictors_for(self, time: float) -> list[Step]:
        """Return the steps of the archive in the versions that owe nothing to the step at this time."""
        return [step for step in self.from_earlier if step.time < time] + [
            step for step in self.from_later if step.time > time
        ]


def phases_of(times: np.ndarray, clock: Clock) -> np.ndarray:
    """Return the number of each step's phase, from 0 to `PHASES` - 1."""
    if not clock.periods:
        return np.arange(times.size) * PHASES // times.size
    return np.floor((times - times[0]) / (clock.interval * clock.periods[0]) * PHASES + 0.5).astype(int) % PHASES


def select(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Keep the clearest candidates that fit. Each counts for less, the more of its own phase are clearer."""
    ranked = sorted(
        (one for one in candidates if one.share), key=lambda one: (-round(one.share, 2), one.number * GOLDEN_RATIO % 1)
    )
    if not ranked:
        return []
    taken = np.zeros(PHASES)
    scores = []
    for one in ranked:
        taken[one.phase] += 1
        scores.append(-one.share / np.sqrt(taken[one.phase]))
    count = int(np.clip(ARCHIVE_CELLS // ranked[0].samples.values.size, *ARCHIVE_STEPS))
    return [ranked[k] for k in np.argsort(scores, kind="stable")[:count]]


def build_archive(chosen: Sequence[Candidate], clock: Clock, robust: bool) -> Archive:
    """Fill the chosen steps one after another, forwards and then backwards."""
    least = LEAST_SHARE * max((one.share for one in chosen), default=0.0)
    steps = [
        prepare_step(one.samples, robust) for one in sorted(chosen, key=lambda one: one.number) if one.share > least
    ]
    versions = []
    for side in (-1, 1):
        filled = list(steps)
        for k in range(len(steps))[::-side]:
            filled[k] = complete_step(steps[k], [filled[j] for j in filling_steps(k, side, len(steps))], clock)
        versions.append(filled)
    return Archive(*versions)
