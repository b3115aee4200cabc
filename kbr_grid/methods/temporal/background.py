"""The background of one step, and how it joins the kriged residual.

    estimate = b + w · K + (1 - w) · S
    standard error² = (w · standard error of K)² + added²

b is the regression on the other steps. K is the residual z - b, kriged by `auto`. S is the same residual at wide scales
only, which falls back on 0 far from the samples. The weight w is 1 at the samples, falls as the samples explain less of
the residual's variance, and is 0 in a step with no sample. Nothing here is a yes-or-no choice.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.plateaus import find_limits, plateau_freedom
from kbr_grid.methods.temporal.predictors import FULL, Regression, complete_step, regress_step, useful_steps
from kbr_grid.methods.temporal.roughness import background_factor
from kbr_grid.methods.temporal.steps import Step, decode
from kbr_grid.methods.temporal.timeline import Clock
from kbr_grid.methods.temporal.uncertainty import added_variance
from kbr_grid.methods.temporal.wide_residual import krige_wide_residual

REFILLED = 2
"""This many nearest steps are filled once more, from both sides, before a step is regressed on them."""
REFILLING_STEPS = 12
"""Each is filled from this many of the others."""
CHANCE_GAINS = (1.0, 5.0)
"""The factor on the background grows from 0 to 1 as its expected gain goes through this range, in units of
1 / √(samples in the clearest step). Unrelated steps show such gains by chance."""
DEPTHS = 1000
"""The expected gain is averaged over this many wanted cells."""
RIM_DEPTH = 6.0
"""w stays near 1 up to about this depth in a gap, in cells, so that the estimate joins the samples smoothly."""
MEAN_BANDS = 3
"""The variance of a step's mean rests on few pairs, so it is at least that of this many widest bands, on average."""
_TINY = 1e-30


class Background(NamedTuple):
    """Fields on the cells of one frame, in the variable's own units, and what holds for the whole step."""

    field: np.ndarray
    """b."""
    weight: np.ndarray
    """w."""
    wide_residual: np.ndarray
    """S."""
    added_error: np.ndarray | None
    """The standard error that is added to the kriged residual's, if one was asked for."""
    limits: tuple[float, float]
    """The lowest and the highest estimate that the samples allow."""
    plateaus: list[tuple[float, np.ndarray]]
    """The level of each plateau, and the factor from 0 to 1 on the estimate's departure from it."""
    gain: float
    """The share of the error variance in the gaps that the other steps are expected to remove."""
    band_variances: np.ndarray
    """The variance of b's error in the bands of 1, 2, 4, ... cells and last in the mean, as shares of their sum."""
    persistence: np.ndarray
    """For each of those bands, the correlation from one step to the next of its departure from the series' mean."""


def _refill_nearest(others: list[Step], time: float, clock: Clock) -> list[Step]:
    """Fill the steps nearest to a time anew. So far each has only been filled from the side away from that time."""
    times = np.array([step.time for step in others])
    for k in np.argsort(np.abs(clock.offsets(times, time)), kind="stable")[:REFILLED][::-1]:
        around = np.argsort(np.abs(clock.offsets(times, times[k])), kind="stable")[1 : REFILLING_STEPS + 1]
        others[k] = complete_step(others[k], [others[j] for j in around], clock)
    return others


def _expected_gain(fitted: Regression, depths: np.ndarray) -> float:
    """Return the share of the variance that the background removes, in the bands that gaps of these depths hide.

    The step's own samples tell that, and so does the variogram in time if they are few. The greater share counts, and
    the widest bands, which have the fewest values, count only if they raise it.
    """
    fit, prior = fitted.fit, fitted.prior
    some = depths[:: depths.size // DEPTHS + 1]
    hidden = np.minimum(some / 2.0 ** np.arange(len(fit.variance) - 1)[:, None], 1).mean(axis=1)
    of_samples = fit.gap_variance.mean(axis=(1, 2)), fit.target_variance.mean(axis=(1, 2))
    pairs = (of_samples, (prior.error_variance, prior.band_variance))
    sums = [[np.cumsum(hidden * variance[:-1]) for variance in pair] for pair in pairs]
    return max(float(np.max((alone - helped) / (alone + _TINY), initial=0)) for helped, alone in sums)


def make_background(
    target: Step, values: np.ndarray, wanted: np.ndarray, others: Sequence[Step], clock: Clock, settings: Settings
) -> Background | None:
    """Return the background of a step whose samples are `values`, or None if no other step has a sample.

    The other steps must have been filled without the target, or it would predict itself through their gaps.
    """
    from scipy.ndimage import distance_transform_edt

    others = useful_steps(others)
    if not others:
        return None
    pyramid = target.pyramid
    offsets = clock.offsets(np.array([step.time for step in others]), target.time)
    others = _refill_nearest(others, target.time, clock)
    fitted = regress_step(target, others, clock, FULL, settings.standard_error)
    field = pyramid.collapse(fitted.row)
    variances = fitted.fit.variance.mean(axis=(1, 2))
    variances[-1] = max(variances[-1], variances[:-1][-MEAN_BANDS:].mean())
    sample_weights = decode(pyramid.level(target.codes, 0))
    seen = sample_weights > 0
    weight, wide, depth = np.zeros((3, *pyramid.shape), np.float32)
    if target.share:
        depth[:] = distance_transform_edt(~seen)
    added = None
    if settings.standard_error:
        added = added_variance(target, others, offsets, fitted, depth, settings.denoise)
    gain = 1.0

    if target.share:
        depths = depth[wanted] if wanted.any() else np.ones(1)
        scaled = np.where(seen, (values.astype(np.float64) - fitted.mean) / fitted.unit, 0)
        gain = _expected_gain(fitted, depths)
        samples = max(step.share for step in (*others, target)) * seen.size
        factor = float(np.interp(gain * np.sqrt(samples), CHANCE_GAINS, (0, 1)))
        factor *= background_factor(scaled, field, seen, depths)
        field *= factor
        wide, wide_variance, unexplained, fine_variance = krige_wide_residual(
            pyramid, scaled - field, sample_weights, variances
        )
        weight = 1 - factor * unexplained * depth**2 / (depth**2 + RIM_DEPTH**2)
        gain *= factor
        if added is not None:
            added = factor**2 * added + (1 - weight**2) * (wide_variance + fine_variance * unexplained)

    if added is not None and sum(step.subsample.size for step in (*others, target)) < 2:
        added[:] = np.nan  # A single sample tells no error.

    floor, plateaus = find_limits([*others, target] if target.share else others, settings.signed)
    levels = [] if target.covariates else [level for level in plateaus if np.isfinite(level)]
    return Background(
        field.astype(np.float64) * fitted.unit + fitted.mean,
        weight,
        wide.astype(np.float64) * fitted.unit,
        None if added is None else np.sqrt(added, dtype=np.float64) * fitted.unit,
        (floor, plateaus.ceiling),
        [(level, plateau_freedom(level, target, others, offsets, fitted.motion, depth)) for level in levels],
        gain,
        variances / (variances.sum() or 1.0),
        fitted.prior.persistence,
    )
