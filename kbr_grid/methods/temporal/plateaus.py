"""The limits of a step's estimate: a floor at zero, and plateaus such as the zeros of rain and the 100% of sea ice.

A sum of a background and a kriged residual hardly ever equals a plateau's value exactly. So a cell is put on the
plateau where both the step's own nearest samples and those of the nearest steps lie on it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbr_grid.methods.floors import find_floor
from kbr_grid.methods.kriging.plateaus import FEWEST, SHARE, Plateaus
from kbr_grid.methods.temporal.motion import Motion, warp
from kbr_grid.methods.temporal.steps import Step, decode

OWN_REACH = 3.0
"""At this depth in a gap, in cells, the step's own samples count as much as the nearest steps."""
ON_PLATEAU = (0.05, 0.3)
"""A cell is on the plateau if the chance that it is off it is under the first figure, and free above the second."""


def find_limits(steps: Sequence[Step], signed: bool | None) -> tuple[float, Plateaus]:
    """Return the lowest estimate that is allowed, and the plateaus, of some steps that have samples."""
    values = np.concatenate([step.subsample for step in steps])
    lowest, highest = min(step.extremes[0] for step in steps), max(step.extremes[1] for step in steps)
    enough = max(SHARE * values.size, FEWEST) if highest > lowest else np.inf
    plateaus = Plateaus(
        lowest if np.count_nonzero(values == lowest) > enough else -np.inf,
        highest if np.count_nonzero(values == highest) > enough else np.inf,
    )
    return max(find_floor(values, lowest, highest, signed), plateaus.floor), plateaus


def _off_plateau(step: Step, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of a step's samples that are off the plateau, and the weights of all."""
    pyramid, bands = step.pyramid, step.bands
    weights = decode(pyramid.level(step.codes, 0))
    departures = pyramid.collapse(bands.row).astype(np.float64) * bands.scale + (bands.mean - level)
    return weights * (np.abs(departures) > bands.rounding), weights


def plateau_freedom(
    level: float, target: Step, others: Sequence[Step], offsets: np.ndarray, motion: Motion | None, depth: np.ndarray
) -> np.ndarray:
    """Return a field that is 0 where the estimate is put on the plateau at this level, and 1 where it is left free."""
    pyramid = target.pyramid
    sums = np.zeros((2, *pyramid.shape), np.float32)
    moved = 0.0 if motion is None else float(motion.share.max())
    for k in np.argsort(np.abs(offsets), kind="stable")[:2]:
        for total, field in zip(sums, _off_plateau(others[k], level), strict=True):
            total += (1 - moved) * field
            if motion is not None:
                total += moved * warp(field, motion.velocity, offsets[k])
    chance = pyramid.fill(sums[0] / (sums[1] + 1e-6), pyramid.means(np.minimum(sums[1], 1)))
    if target.share:
        off, weights = _off_plateau(target, level)
        own_share = 1 / (1 + (depth / OWN_REACH) ** 2)
        chance = np.maximum(
            np.sqrt(own_share) * pyramid.fill(off / (weights + 1e-6), target.coverage()), (1 - own_share) * chance
        )
    return np.clip((chance - ON_PLATEAU[0]) / (ON_PLATEAU[1] - ON_PLATEAU[0]), 0, 1)
