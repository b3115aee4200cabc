"""Composites of the other steps, in which each band of each step counts by its coverage².

    composite = Σ_s fade_s · coverage_s² · band_s / Σ_s fade_s · coverage_s²

A mean of the values would show the edge of every cloud, because the steps differ by smooth offsets. A mean of the
bands does not. The first composite does not fade. The others fade with the lag, and have the same mean without regard
to coverage taken off, so they turn to the next step where the nearest had a gap.

Bands fail where a large part of the field stays hidden for many steps, since the widest bands of those steps are then
extrapolated, and yet count as seen. There, the wide scales come from block means, less an offset for each step.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbr_grid.core.jit import jit
from kbr_grid.methods.temporal.pyramid import pyramid_of
from kbr_grid.methods.temporal.steps import CODE_MAX, Step, decode
from kbr_grid.methods.temporal.timeline import FILLING_STEPS

FADING = (0.7, 3.0)
"""The lags over which the composites fade, in usual intervals."""
FAINT = 0.02
"""A step of less weight than this is left out of a fading composite."""
UNSEEN_WEIGHT = 1e-3
"""The weight in a composite of a band where the step saw nothing."""
SHRINKAGE_WEIGHT = 0.005
"""A composite whose weights sum to this leans halfway to its fallback, which is a wider composite or no detail."""
MOST_BLOCKS = 100
"""The blocks are the cells of the finest level that has at most this many."""
LASTING = (FILLING_STEPS - 2, FILLING_STEPS + 1)
"""A gap becomes a lasting one as it persists over this range of lags beyond the nearest step's."""
LEAST_COVERAGE = 0.05
"""A block mean counts half if no step saw more than this share of the block."""
NEGLIGIBLE = 0.05
"""This is taken off the share of the block means, so that most steps need none."""


@jit(fastmath=True)
def _add_to_composite(
    weighted: np.ndarray, total: np.ndarray, row: np.ndarray, codes: np.ndarray, factor: float, fade: float
) -> None:
    """Add one step to a composite's Σ fade · weight · band and Σ fade · weight."""
    scale, steep, least = np.float32(factor), np.float32(fade / float(CODE_MAX) ** 4), np.float32(fade * UNSEEN_WEIGHT)
    for cell in range(row.size):
        square = np.float32(np.int32(codes[cell])) * np.float32(np.int32(codes[cell]))
        weight = steep * square * square + least
        weighted[cell] += weight * scale * np.float32(row[cell])
        total[cell] += weight


def _without_offsets(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit (steps, blocks) as a pattern plus an offset for each step by weighted least squares, and take those off."""
    shares = weights / weights.sum(axis=0)
    system = np.diag(weights.sum(axis=1)) - shares @ weights.T + 1  # Adding 1 makes the offsets sum to 0.
    return means - np.linalg.solve(system, (weights * (means - (shares * means).sum(axis=0))).sum(axis=1))[:, None]


def _level_lasting_gaps(
    rows: Sequence[np.ndarray], others: Sequence[Step], factors: np.ndarray, lags: np.ndarray, fades: np.ndarray
) -> None:
    """Turn the composites' wide scales into composites of block means where no near step saw the block, in place."""
    pyramid = others[0].pyramid
    level = min(int(np.argmax(pyramid.sizes <= MOST_BLOCKS)), len(pyramid.shapes) - 2)
    top, part = pyramid_of(pyramid.shapes[level]), pyramid.parts[level]
    coverage = decode(np.array([step.codes[part] for step in others])).astype(np.float64)
    best = coverage.max(axis=0) + UNSEEN_WEIGHT
    nearness = np.interp(lags - lags.min(), LASTING, (1, 0))[:, None]
    lasting = np.prod(1 - nearness * coverage / best, axis=0) * best / (best + LEAST_COVERAGE) - NEGLIGIBLE
    if lasting.max() <= 0:
        return
    weights = coverage**2 + UNSEEN_WEIGHT
    means = np.array([top.collapse(step.bands.row[part.start :]).ravel() for step in others]) * factors[:, None]
    means = _without_offsets(means, weights)
    overall = (weights * means).sum(axis=0) / weights.sum(axis=0)
    fading = (fades @ (weights * means) + SHRINKAGE_WEIGHT * overall) / (fades @ weights + SHRINKAGE_WEIGHT)
    fading -= fades @ means / fades.sum(axis=1, keepdims=True)
    for row, field in zip(rows, [overall, *fading[1:]], strict=True):
        wide = row[part.start :]
        wide += top.bands(np.maximum(lasting, 0) * (field - top.collapse(wide).ravel()))


def make_composites(
    others: Sequence[Step], factors: np.ndarray, lags: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the rows of the composite of all and of the fading ones, and a row that is true where any step saw."""
    pyramid = others[0].pyramid
    rows: list[np.ndarray] = []
    all_fades = np.exp((lags.min() - lags) / np.array([np.inf, *(FADING if len(others) > 1 else ())])[:, None])
    for fades in all_fades:
        chosen = np.flatnonzero(fades >= FAINT).tolist()
        weighted, total = (np.zeros(pyramid.size, np.float32) for _ in range(2))
        for k in chosen:
            _add_to_composite(weighted, total, others[k].bands.row, others[k].codes, factors[k], fades[k])
        if rows:
            weighted += SHRINKAGE_WEIGHT * rows[0]
        else:
            seen = total > 1.01 * UNSEEN_WEIGHT * len(others)
        total += SHRINKAGE_WEIGHT
        weighted /= total
        if rows:
            for k, weight in zip(chosen, (factors * fades)[chosen] / fades[chosen].sum(), strict=True):
                weighted -= np.multiply(others[k].bands.row, np.float32(weight), out=total)
        rows.append(weighted)
    _level_lasting_gaps(rows, others, factors, lags, all_fades)
    return rows, seen
