"""The predictors of one step, and the step's regression on them.

- The other steps, with their gaps filled. Their prior weights are those of kriging in time.
- Their composites, in which each step counts where it saw the field.
- The gradients of the step before and the step after, since f(x + d) ≈ f(x) + d · ∇f for features that drift a little.
- The nearest steps, moved along their optical flow.
- The covariates, and what the prior's weights miss of their change in time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.methods.temporal import regression
from kbr_grid.methods.temporal.composites import make_composites
from kbr_grid.methods.temporal.motion import Motion, follow_motion
from kbr_grid.methods.temporal.regression import INDEPENDENCE, Fit, Predictor
from kbr_grid.methods.temporal.steps import Bands, Step, decode, spread_cells
from kbr_grid.methods.temporal.timeline import Clock
from kbr_grid.methods.temporal.variogram import Prior, krige_in_time


class Effort(NamedTuple):
    """How much work goes into a regression."""

    probes: int
    """The number of cells of each band on which the variogram is measured."""
    values: int
    """The most values of each band that a node's coefficients are fitted to."""
    thorough: bool
    """Whether motion is followed and the variogram's nuggets are checked."""


FULL = Effort(400, 4000, True)
QUICK = Effort(250, 600, False)
"""This suffices to fill a step that only serves as a predictor."""
LEAST_SHARE = 0.02
"""A step that saw less than this share of what the clearest saw would get next to no weight, and is left out."""
FADING_PRIOR = 1.0
"""The prior mean of the coefficient of the composite that fades fastest."""

# The prior standard deviations of the coefficients.
STEP_DEVIATION = 0.08
MANY_STEPS = 24
"""More steps than this share the prior variance that this many would have."""
NEAR_DEVIATION = 0.25
"""This is added in quadrature for a step at a lag of 1. It falls as 1 / lag."""
SHARE_POWER = 0.25
"""A step's deviation is multiplied by this power of the share of the cells that it saw."""
COMPOSITE_DEVIATION = 0.2
DRIFT_DEVIATION = 1.0
"""This one is in cells."""
COVARIATE_DEVIATION = 0.3
_TINY = 1e-30


class Regression(NamedTuple):
    """A step as the others predict it: mean + unit · collapse(row). All variances are in unit²."""

    row: np.ndarray
    mean: float
    unit: float
    fit: Fit
    prior: Prior
    motion: Motion | None


def _gradients(others: Sequence[Step], factors: np.ndarray, offsets: np.ndarray) -> Iterator[Predictor]:
    for side in (offsets < 0, offsets > 0):
        if side.any():
            nearest = np.flatnonzero(side)[np.abs(offsets[side]).argmin()]
            pyramid = others[nearest].pyramid
            field = pyramid.collapse(others[nearest].bands.row)
            for axis in np.flatnonzero(np.array(field.shape) > 1).tolist():
                yield Predictor(pyramid.bands(np.gradient(field, axis=axis)), factors[nearest], 0.0, DRIFT_DEVIATION)


def _probe(fields: Sequence[Bands], cells: np.ndarray, reference: float, unit: float) -> np.ndarray:
    """Return (fields, cells + 1): the bands at some cells of the row, and last the departure of the mean."""
    table = np.empty((len(fields), cells.size + 1))
    for line, field in zip(table, fields, strict=True):
        line[:-1] = field.row[cells] * (field.scale / unit)
        line[-1] = (field.mean - reference) / unit
    return table


def _unit(fields: Sequence[Bands]) -> float:
    """Return a size by which all these fields can be divided, so that they are of order 1 or less."""
    return max(field.size for field in fields) or float(np.ptp([field.mean for field in fields])) or 1.0


def _slope_in_time(values: np.ndarray, covariate: np.ndarray, weights: np.ndarray) -> float:
    """Regress the changes of one band from step to step on a covariate's, and shrink the slope by its uncertainty."""
    change, cause, weight = np.diff(values, axis=0), np.diff(covariate, axis=0), weights[1:] * weights[:-1]
    squares = float((weight * cause**2).sum())
    if squares < 1e-12:
        return 0.0
    slope = float((weight * cause * change).sum()) / squares
    freedom = weight.sum() / weight.max() * (INDEPENDENCE if values.shape[1] > 1 else 1) - 1
    variance = float((weight * (change - slope * cause) ** 2).sum()) / squares / freedom if freedom > 0.5 else np.inf
    return slope * max(1 - variance / (slope**2 + _TINY), 0)


def useful_steps(steps: Sequence[Step]) -> list[Step]:
    """Return the steps that saw enough to be worth a coefficient, in the order of time."""
    least = LEAST_SHARE * max((step.share for step in steps), default=0.0)
    return sorted((step for step in steps if step.share > least), key=lambda step: step.time)


def regress_step(
    target: Step, others: Sequence[Step], clock: Clock, effort: Effort = FULL, standard_error: bool = False
) -> Regression:
    """Regress a step on some others, which are in the order of time and all have samples."""
    pyramid = target.pyramid
    offsets = clock.offsets(np.array([step.time for step in others]), target.time)
    fields = [step.bands for step in others]
    shares = np.array([step.share for step in others])
    shares /= shares.max()
    unit = _unit([*fields, target.bands] if target.share else fields)
    factors = np.array([field.scale for field in fields]) / unit
    reference = float(np.average([field.mean for field in fields], weights=shares**2))

    composites, seen = make_composites(others, factors, np.abs(offsets))
    probes = [part.start + spread_cells(seen[part] | ~seen[part].any(), effort.probes) for part in pyramid.parts[:-1]]
    cells, cuts = np.concatenate(probes), np.cumsum([level.size for level in probes])
    bands = np.split(_probe(fields, cells, reference, unit), cuts, axis=1)
    coverage = np.column_stack([decode(np.array([step.codes[cells] for step in others])), shares])
    weights = np.split(coverage**2, cuts, axis=1)

    effects = []  # The covariates' change in time is taken off before the variogram is measured.
    for covariate in zip(*(step.covariates for step in (*others, target)), strict=True):
        if np.isfinite([field.mean for field in covariate]).all():
            size = _unit(covariate)
            tables = np.split(_probe(covariate, cells, covariate[-1].mean, size)[:-1], cuts, axis=1)
            slopes = np.array([_slope_in_time(*level) for level in zip(bands, tables, weights, strict=True)])
            bands = [band - slope * table for band, slope, table in zip(bands, slopes, tables, strict=True)]
            effects.append((covariate, size, slopes))
    prior = krige_in_time(offsets, shares, bands, weights, clock, effort.thorough)
    mean = reference + unit * float(prior.weights[-1] @ bands[-1][:, 0])

    motion = follow_motion(others, offsets, factors, prior, probes) if effort.thorough else None
    unmoved = np.ones(len(bands)) if motion is None else 1 - motion.share
    common = STEP_DEVIATION * np.sqrt(min(MANY_STEPS / len(others), 1))
    deviations = np.hypot(common, NEAR_DEVIATION / np.maximum(np.abs(offsets), 1)) * shares**SHARE_POWER
    columns = zip(fields, factors, prior.weights.T * unmoved, deviations, strict=True)
    predictors = [Predictor(field.row, factor, mean, spread, is_step=True) for field, factor, mean, spread in columns]
    predictors += [
        Predictor(row, 1.0, FADING_PRIOR * unmoved * (k == 1), COMPOSITE_DEVIATION) for k, row in enumerate(composites)
    ]
    if target.share:
        predictors += _gradients(others, factors, offsets)
    for covariate, size, slopes in effects:
        predictors.append(Predictor(covariate[-1].row, covariate[-1].scale / size, 0.0, COVARIATE_DEVIATION))
        if slopes[:-1].any():
            terms = [Predictor(field.row, field.scale / size, 0.0, 0.0) for field in covariate]
            signed = np.column_stack([-prior.weights * unmoved[:, None], unmoved])
            missed = regression.combine(pyramid, terms, signed[:, None, None])
            predictors.append(Predictor(missed, 1.0, slopes, COVARIATE_DEVIATION))
    variance = prior.error_variance
    if motion is not None:
        predictors += motion.predictors
        variance = unmoved * variance + motion.share * motion.error_variance

    own = Predictor(target.bands.row, target.bands.scale / unit, 0.0, 0.0)
    fit = regression.regress(
        pyramid,
        own,
        target.coverage(),
        predictors,
        variance,
        prior.band_variance,
        probes,
        effort.values,
        standard_error,
    )
    row = regression.combine(pyramid, predictors, fit.coefficients)
    mean += unit * float(row[-1])
    row[-1] = 0
    return Regression(row, mean, unit, fit, prior, motion)


def complete_step(step: Step, others: Sequence[Step], clock: Clock) -> Step:
    """Fill a step's gaps anew with the help of some other steps, so that it is a better predictor."""
    others = useful_steps(others)
    if not others or not LEAST_SHARE * max(other.share for other in others) < step.share < 1:
        return step  # It has no gap, or it saw so little that it will hardly serve as a predictor.
    pyramid = step.pyramid
    fitted = regress_step(step, others, clock, QUICK)
    background = pyramid.collapse(fitted.row)
    residual = pyramid.collapse(step.bands.row) * (step.bands.scale / fitted.unit) - background
    field = background + pyramid.fill(residual, step.coverage())
    return step._replace(bands=Bands.of(pyramid, field, step.bands.mean, fitted.unit).pack())
