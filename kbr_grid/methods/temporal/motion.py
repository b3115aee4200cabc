"""Predictors that follow features as they move: the nearest steps, moved along their optical flow.

    moved_s(x) = z_s(x + v(x) · lag_s)

The velocity v is fitted to the two nearest steps, from coarse to fine, by weighted least squares in Gaussian windows
(Lucas and Kanade, 1981). The step that is being estimated has no part in it. The flow is then tested on the pairs of
steps next to those two. In each band, the moved steps get a share of the prior that grows with the gain in that test,
and is 0 where there is none.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import jit
from kbr_grid.methods.temporal.pyramid import Pyramid
from kbr_grid.methods.temporal.regression import Predictor
from kbr_grid.methods.temporal.steps import Step, decode
from kbr_grid.methods.temporal.variogram import Prior

SMALLEST_SIDE = 8
"""The flow starts on the coarsest level that has this many cells on each side."""
FINEST_LEVEL = 1
"""It ends on this level, and is interpolated from there."""
ITERATIONS = 2
"""The number of Gauss-Newton steps on each level. One suffices on the last, where the flow is nearly known."""
PASSED_BANDS = 3
"""Each level is matched on this many bands. Wider ones change by warming and cooling more than by motion."""
WINDOW = 4.0
"""The standard deviation of the Gaussian window, in cells of the level."""
WIDE_WEIGHT = 0.3
"""The weight of a window three times as wide, which carries the flow to where there is no texture."""
OVERALL_WEIGHT = 0.06
"""The weight of the whole field. It grows as the inverse square of the share of the cells that both steps saw."""
GAP_WEIGHT = 0.05
"""A filled cell counts this much beside a sample."""
CONTRAST = 0.3
"""Cells are weighted by 1 / (their squared gradient + CONTRAST · its mean), so that a few peaks do not decide alone."""
HALF_GAIN = 0.1
"""If moving lowers the error variance of the test by this share, the moved steps get half of the prior."""
DEVIATION = 0.2
"""The prior standard deviation of the moved steps' coefficients."""
_TINY = 1e-30


class Motion(NamedTuple):
    """The moved steps, and what they are worth in each band."""

    velocity: np.ndarray
    """(2, rows, columns), in cells for each usual interval."""
    predictors: list[Predictor]
    share: np.ndarray
    """The share of the prior that the moved steps take from the unmoved ones."""
    error_variance: np.ndarray


@jit(fastmath=True)
def _warp(field: np.ndarray, velocity: np.ndarray, lag: float) -> np.ndarray:
    height, width = field.shape
    out = np.empty((height, width), np.float32)
    for i in range(height):
        for j in range(width):
            y = min(max(i + lag * velocity[0, i, j], 0.0), height - 1.0)
            x = min(max(j + lag * velocity[1, i, j], 0.0), width - 1.0)
            top, left = int(y), int(x)
            bottom, right = min(top + 1, height - 1), min(left + 1, width - 1)
            upper = field[top, left] + (x - left) * (field[top, right] - field[top, left])
            lower = field[bottom, left] + (x - left) * (field[bottom, right] - field[bottom, left])
            out[i, j] = upper + (y - top) * (lower - upper)
    return out


def warp(field: np.ndarray, velocity: np.ndarray, lag: float) -> np.ndarray:
    """Return field(x + velocity · lag), interpolated linearly, with the edges repeated."""
    return _warp(np.ascontiguousarray(field, np.float32), np.ascontiguousarray(velocity, np.float32), float(lag))


def _window(size: int, width: float) -> np.ndarray:
    """Return the matrix that takes Gaussian means of an axis at every second cell."""
    weights = np.exp(
        -0.5 * np.minimum((np.arange(size) - np.arange(0.5, size + 0.5, 2)[:, None]) / width, 8).clip(-8) ** 2
    )
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _refine(
    pyramid: Pyramid,
    level: int,
    images: Sequence[np.ndarray],
    coverages: Sequence[np.ndarray],
    lags: Sequence[float],
    velocity: np.ndarray,
) -> np.ndarray:
    """Improve the velocity on one level."""
    windows = [[_window(size, width) for size in pyramid.shapes[level]] for width in (WINDOW, 3 * WINDOW)]
    for _ in range(ITERATIONS if level > FINEST_LEVEL or not velocity.any() else 1):
        first, second = (warp(image, velocity, lag) for image, lag in zip(images, lags, strict=True))
        seen = [warp(coverage, velocity, lag) ** 2 + GAP_WEIGHT for coverage, lag in zip(coverages, lags, strict=True)]
        by_y, by_x = np.gradient((first + second) * ((lags[1] - lags[0]) / 2))
        mismatch = second - first
        contrast = by_y * by_y + by_x * by_x + mismatch * mismatch
        usual = float(contrast.mean())
        if usual < _TINY:
            break
        joint = seen[0] * seen[1]
        side = by_y * velocity[0] + by_x * velocity[1] - mismatch
        terms = np.array([by_y * by_y, by_y * by_x, by_x * by_x, by_y * side, by_x * side])
        terms *= joint / (contrast + CONTRAST * usual)
        overall = terms.mean(axis=(1, 2), keepdims=True)
        near, wide = (down @ terms @ across.T for down, across in windows)
        completeness = float(joint.mean() / joint.max())
        yy, xy, xx, towards_y, towards_x = (
            near + WIDE_WEIGHT * wide + OVERALL_WEIGHT / completeness**2 * overall
        ).astype(float)
        ridge = 1e-3 * (yy + xx) + _TINY
        yy, xx = yy + ridge, xx + ridge
        solved = np.array([xx * towards_y - xy * towards_x, yy * towards_x - xy * towards_y]) / (yy * xx - xy * xy)
        velocity = np.array([pyramid.expand(component, level + 1, level) for component in solved])
    return velocity


def optical_flow(
    pyramid: Pyramid, rows: Sequence[np.ndarray], coverages: Sequence[np.ndarray], lags: Sequence[float]
) -> np.ndarray:
    """Return the velocity at lag 0 that best matches two steps, given as rows of bands at these ascending lags."""
    top = max(level for level, shape in enumerate(pyramid.shapes) if min(shape) >= SMALLEST_SIDE)
    means = [pyramid.accumulate(row) for row in rows]
    velocity = np.zeros((2, *pyramid.shapes[top]), np.float32)
    for level in range(top, FINEST_LEVEL - 1, -1):
        wide = min(level + PASSED_BANDS, len(pyramid.shapes) - 1)
        images = [pyramid.level(row, level) - pyramid.expand(pyramid.level(row, wide), wide, level) for row in means]
        velocity = _refine(pyramid, level, images, [pyramid.level(row, level) for row in coverages], lags, velocity)
        velocity = np.array([2 * pyramid.expand(component, level, level - 1) for component in velocity])
    return velocity


class _Mover:
    """Moves the other steps along one velocity."""

    def __init__(self, others: Sequence[Step], factors: np.ndarray, pair: Sequence[int], lags: Sequence[float]) -> None:
        self.others = others
        self.factors = factors
        self.pyramid = others[0].pyramid
        coverages = [decode(others[k].codes) for k in pair]
        self.velocity = optical_flow(self.pyramid, [self.row(k) for k in pair], coverages, lags)

    def row(self, step: int) -> np.ndarray:
        return self.others[step].bands.row * np.float32(self.factors[step])

    def move(self, step: int, lag: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the bands and the coverage of a moved step. What comes in over the edge counts as unseen."""
        pyramid = self.pyramid
        seen = decode(pyramid.level(self.others[step].codes, 0))
        seen[[0, -1]] = seen[:, [0, -1]] = 0
        field = pyramid.collapse(self.row(step))
        return pyramid.bands(warp(field, self.velocity, lag)), pyramid.means(warp(seen, self.velocity, lag))

    def correlations(self, near: int, far: int, lag: float, probes: Sequence[np.ndarray]) -> np.ndarray:
        """Return each band's correlation at lag 1 between two steps: unmoved in the first row, moved in the second."""
        own, own_coverage = self.row(near), decode(self.others[near].codes)
        versions = (self.row(far), decode(self.others[far].codes)), self.move(far, lag)
        table = np.zeros((2, len(probes) + 1))
        for version, (other, coverage) in enumerate(versions):
            for level, cells in enumerate(probes):
                weights, a, b = own_coverage[cells] * coverage[cells].astype(float), own[cells], other[cells]
                table[version, level] = 2 * weights @ (a * b) / (weights @ (a * a + b * b) + _TINY)
        return np.clip(table, 1e-3, 0.9999) ** (1 / max(abs(lag), 0.5))


def follow_motion(
    others: Sequence[Step], offsets: np.ndarray, factors: np.ndarray, prior: Prior, probes: Sequence[np.ndarray]
) -> Motion | None:
    """Return the moved predictors of a step, or None if the steps are too few or too small to show any motion."""
    if len(others) < 3 or min(others[0].shape) < 2 * SMALLEST_SIDE:
        return None
    order = np.argsort(np.abs(offsets), kind="stable")
    before, after = order[offsets[order] < 0], order[offsets[order] > 0]
    if before.size and after.size:
        pair, tests = [before[0], after[0]], [side[:2] for side in (before, after) if side.size > 1]
    else:
        pair, tests = sorted(order[:2], key=offsets.__getitem__), [order[1:3]]
    lags = offsets[pair].tolist()
    mover = _Mover(others, factors, pair, lags)
    correlation = np.mean([mover.correlations(a, b, offsets[b] - offsets[a], probes) for a, b in tests], axis=0)

    # Simple kriging from the pair, with a correlation that decays exponentially with the lag.
    to_first, to_second, between = (correlation ** abs(lag) for lag in (*lags, lags[1] - lags[0]))
    weights = np.array([to_first - between * to_second, to_second - between * to_first]) / (1 - between**2)
    unmoved, moved = 1 - weights[0] * to_first - weights[1] * to_second
    gain = np.maximum(1 - moved / (unmoved + _TINY), 0)
    error_variance = moved * prior.band_variance
    share = gain**2 / (gain**2 + HALF_GAIN**2) * np.minimum(prior.error_variance / (error_variance + _TINY), 1) ** 2
    share[-1] = 0

    (first, first_seen), (second, second_seen) = (mover.move(k, lag) for k, lag in zip(pair, lags, strict=True))
    first_seen, second_seen = first_seen**2 + np.float32(0.01), second_seen**2 + np.float32(0.01)
    towards_seen = (second_seen - first_seen) / (first_seen + second_seen) * (second - first)
    means = share * weights[0, 1], share * weights[1, 1], share * weights[:, 1].mean(axis=0)
    rows = first, second, towards_seen
    predictors = [Predictor(row, 1.0, mean, DEVIATION) for row, mean in zip(rows, means, strict=True)]
    return Motion(mover.velocity, predictors, share, error_variance)
