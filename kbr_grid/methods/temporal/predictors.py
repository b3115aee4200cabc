"""The other steps, with their gaps filled, as predictors of one step.

A step is regressed on the nearest filled steps, and on these made from them and from the climatology of the rest:

- the composite of all, in which each band of a step counts by its coverage²;
- composites that fade with the lag, less the same mean without regard to coverage. They turn to the next step where
  the nearest had a gap;
- the gradients of the step before and the step after, since f(x + d) ≈ f(x) + d · ∇f for features that drift;
- what the prior's weights would miss of the mean cycle.

A step must not predict itself, not even through another's filled gaps. So the steps are filled one after another, each
from those before it in that order, and `leave_one_out` finds orders in which each target comes last.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kbr_grid.core.jit import jit
from kbr_grid.methods.temporal import regression
from kbr_grid.methods.temporal.climatology import GRAIN, Climatology
from kbr_grid.methods.temporal.cycle import Cycle
from kbr_grid.methods.temporal.lags import Lags
from kbr_grid.methods.temporal.regression import COEFFICIENT_FACTOR, PRIOR_VALUES, Fit
from kbr_grid.methods.temporal.steps import Steps


class Effort(NamedTuple):
    steps: int
    """The number of nearest steps among the predictors."""
    values: int
    """The most values of a band that the regression is fitted to."""


FULL = Effort(32, 4000)
QUICK = Effort(14, 600)
"""For filling a step that only serves as a predictor."""
CHAIN = 4
"""`leave_one_out` halves the targets until there are this many. Halving further costs more than it gains."""
FADING = (0.7, 3.0)
"""The lags over which the composites fade, in usual intervals."""
FAINT = 0.02
"""A step of less weight than this is left out of a fading composite."""
UNSEEN_WEIGHT = 1e-3
"""In a composite, a band's weight where the step saw nothing."""
DOUBT = 0.005
"""A mean whose weights sum to this leans halfway to its fallback: a wider mean, or no detail."""

# The prior standard deviations of the coefficients.
SPREAD = 0.08
SPREAD_OF_NEAREST = 0.25
"""More, for a step at a lag of 1. It falls as 1 / lag."""
SPREAD_OF_COMPOSITES = 0.3
SPREAD_OF_DRIFT = 1.0
"""In cells."""
FEWEST_FOR_LAGS = 4
"""With fewer steps that have samples, as in a long outage, the climatology stands in for their variogram."""
PROBES = 100
"""The cells of each band that stand for the whole region."""
_MADE = 1 + len(FADING) + 4 + 1
"""The most predictors that are made for one step."""


class CompositeState(NamedTuple):
    """The filled steps that may be used, and the sums of their composite, with the climatology in."""

    steps: np.ndarray
    sums: np.ndarray
    weights: np.ndarray


class Background(NamedTuple):
    field: np.ndarray
    fit: Fit
    variances: np.ndarray
    """(2, levels but the last): those to be expected in a gap, of the residual's bands and of the step's own."""
    slots: np.ndarray
    """The predictors' places in the library. Those that were made for this step last until the next is predicted."""


@jit(fastmath=True)
def _weighted_sums(bands: np.ndarray, coverage: np.ndarray, steps: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Three rows: Σ factor · weight · band, Σ factor · weight and Σ factor · band."""
    out = np.zeros((3, bands.shape[1]), np.float32)
    for place, step in enumerate(steps):
        factor = np.float32(factors[place])
        for cell in range(bands.shape[1]):
            weight = factor * (coverage[step, cell] * coverage[step, cell] + np.float32(UNSEEN_WEIGHT))
            out[0, cell] += weight * bands[step, cell]
            out[1, cell] += weight
            out[2, cell] += factor * bands[step, cell]
    return out


@jit(fastmath=True)
def _combined(bands: np.ndarray, slots: np.ndarray, coefficients: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Σ_j β_k,j · band_k,j, as a row."""
    out = np.zeros(bands.shape[1], np.float32)
    start = 0
    for level, size in enumerate(sizes):
        total = out[start : start + size]
        for place, slot in enumerate(slots):
            coefficient = np.float32(coefficients[level, place])
            band = bands[slot, start : start + size]
            for cell in range(size):
                total[cell] += coefficient * band[cell]
        start += size
    return out


def _mean(sums: np.ndarray, weights: np.ndarray, fallback: np.ndarray | None = None) -> np.ndarray:
    if fallback is not None:
        return (sums + DOUBT * fallback) / (weights + DOUBT)
    mean = sums / (weights + DOUBT)
    mean[-1] = sums[-1] / weights[-1]
    return mean


class TemporalPredictors:
    """Its slots hold the filled steps, then the predictors made for one step, then that step."""

    def __init__(self, steps: Steps, bands: np.ndarray, distant: Climatology) -> None:
        """`bands` are the steps' `bands_alone`, and `distant` holds none of them."""
        self.steps = steps
        self.lags = Lags(steps, bands)
        self.pyramid = pyramid = steps.pyramid
        self.first_made = len(steps.values)
        self.fields = np.empty((self.first_made + _MADE + 1, *pyramid.shapes[0]), np.float32)
        self.bands = np.empty((self.first_made + _MADE, pyramid.size), np.float32)

        weights = np.array([own.weights for own in distant.values()], np.float32).reshape(-1, pyramid.size)
        sums = np.empty_like(weights)
        for row, own in enumerate(distant.values()):
            sums[row] = own.sums / steps.scale
            sums[row, -1] = (own.sums[-1] - steps.offset * float(own.weights[-1])) / steps.scale
        self.nothing = CompositeState(np.empty(0, np.intp), sums.sum(axis=0), weights.sum(axis=0))
        """With no step but the distant ones."""
        ever = steps.coverage.sum(axis=0) + self.nothing.weights
        self.probes = [part.start + regression.some_cells(ever[part], PROBES) for part in pyramid.parts[:-1]]
        self.distant = float(weights[:, -1].sum() / (steps.shares.max() ** 2 or 1.0))
        self.cycle: Cycle | None = None
        if not distant:
            return
        overall = _mean(self.nothing.sums, self.nothing.weights)
        probes = [*self.probes, np.array([pyramid.size - 1])]
        if np.count_nonzero(steps.shares) < FEWEST_FOR_LAGS:
            self.lags.lean_on_climate(*self._climate_variances(distant, overall, probes))
        if steps.timeline.periods:
            bins = np.array([_mean(*own, overall) - overall for own in zip(sums, weights, strict=True)])
            self.cycle = Cycle(steps, bands - overall, list(distant), bins, weights[:, -1].astype(np.float64), probes)

    def _climate_variances(
        self, distant: Climatology, overall: np.ndarray, probes: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each level: the mean square of the distant steps' mean, and their variance within the bins."""
        scatter = sum(own.squares - own.sums**2 / np.maximum(own.weights, 1 / GRAIN) for own in distant.values())
        scatter = np.maximum(scatter, 0) / self.steps.scale / self.steps.scale
        lasting = [np.mean(overall[cells] ** 2) for cells in probes]
        changing = [scatter[cells].sum() / self.nothing.weights[cells].sum() for cells in probes]
        return np.array(lasting, np.float64), np.nan_to_num(changing)

    def _store(self, slot: int, stack: np.ndarray) -> None:
        self.fields[slot : slot + len(stack)] = stack
        self.bands[slot : slot + len(stack)] = self.pyramid.bands(stack)

    def _fading(self, known: np.ndarray, lags: np.ndarray, composite: np.ndarray) -> Iterator[np.ndarray]:
        for fading in FADING:
            factors = np.exp((lags.min() - lags) / fading)
            near = factors > FAINT
            sums, weights, plain = _weighted_sums(self.bands, self.steps.coverage, known[near], factors[near])
            yield self.pyramid.collapsed(_mean(sums, weights, composite) - plain / float(factors[near].sum()))

    def _gradients(self, known: np.ndarray, target: int) -> Iterator[np.ndarray]:
        for nearest in (*np.sort(known[known < target])[-1:], *np.sort(known[known > target])[:1]):
            field = self.fields[nearest]
            yield from (np.gradient(field, axis=axis) for axis in (0, 1) if field.shape[axis] > 1)

    def _mean_products(self, slots: np.ndarray) -> np.ndarray:
        """For each level but the last, over cells that are ever seen."""
        some = [self.bands[slots[:, None], cells].astype(np.float64) for cells in self.probes]
        return np.array([bands @ bands.T / max(bands.shape[1], 1) for bands in some])

    def background(self, target: int, known: CompositeState, coverage: np.ndarray, effort: Effort = FULL) -> Background:
        """Of a step that is not among the known, fitted to those of its samples that `coverage` counts."""
        pyramid = self.pyramid
        times = self.steps.timeline.times
        lags = np.abs(times[known.steps] - times[target])
        order = np.argsort(lags, kind="stable")[: effort.steps]
        nearest = known.steps[order]
        prior = self.lags.prior(target, nearest, known.steps, self.distant)

        composite = _mean(known.sums, known.weights)
        made = [(pyramid.collapsed(composite), 0.0, SPREAD_OF_COMPOSITES)]
        if nearest.size > 1:
            made += [(field, 0.0, SPREAD_OF_COMPOSITES) for field in self._fading(known.steps, lags, composite)]
        made += [(field, 0.0, SPREAD_OF_DRIFT) for field in self._gradients(known.steps, target)]
        if self.cycle is not None:
            missed = self.cycle.missed(target, nearest, known.steps, prior.weights)
            bands = _combined(self.cycle.bins, np.arange(missed.shape[1]), missed, pyramid.sizes)
            made.append((pyramid.collapsed(bands), 1.0, SPREAD_OF_COMPOSITES))
        fields, means, spreads = zip(*made, strict=True)
        self._store(self.first_made, np.array(fields))

        slots = np.concatenate([nearest, self.first_made + np.arange(len(made))])
        of_steps = np.hypot(SPREAD, SPREAD_OF_NEAREST / np.maximum(lags[order], 1))
        spread = np.concatenate([of_steps, spreads])
        start = np.zeros((len(pyramid.parts), slots.size))
        start[:, nearest.size : nearest.size + len(made)] = means
        start[:, : nearest.size + 1] = prior.weights

        self.fields[-1] = self.steps.values[target]
        chosen = np.append(slots, len(self.fields) - 1)
        sums, counts = regression.products(pyramid, self.fields, chosen, coverage, effort.values)
        whole = self._mean_products(slots)
        fit = regression.fitted(sums, counts, start, spread, prior.variance, whole)
        helped = fit.variance[:-1] + COEFFICIENT_FACTOR * (fit.covariance[:-1] * whole).sum(axis=(1, 2))
        alone = (sums[:, -1, -1] + PRIOR_VALUES * self.lags.variance[:-1]) / (counts + PRIOR_VALUES)
        field = pyramid.collapsed(_combined(self.bands, slots, fit.coefficients, pyramid.sizes))
        return Background(field, fit, np.array([helped, alone]), slots)

    def _joined(self, known: CompositeState, step: int) -> CompositeState:
        sums, weights, _ = _weighted_sums(self.bands, self.steps.coverage, np.array([step]), np.ones(1))
        return CompositeState(np.append(known.steps, step), known.sums + sums, known.weights + weights)

    def _fill(self, step: int, known: CompositeState) -> None:
        field = self.steps.values[step]
        coverage = self.steps.coverage[step]
        if coverage.min() < 1:
            background = self.background(step, known, coverage, QUICK).field if known.weights[-1] else np.float32(0)
            field = background + self.pyramid.filled(field - background, coverage)
        self._store(step, field[None])

    def with_steps(self, known: CompositeState, steps: Iterable[int]) -> CompositeState:
        """Fill these steps in turn, each from the known ones and from those before it. Empty ones are passed over."""
        for step in steps:
            if self.steps.shares[step]:
                self._fill(step, known)
                known = self._joined(known, step)
        return known

    def leave_one_out(self, known: CompositeState, targets: range) -> Iterator[tuple[int, CompositeState]]:
        """Each target, with all the other steps filled without it.

        One half is filled, and serves the targets of the other half, and then the reverse. That takes n log n fills.
        """
        if len(targets) > CHAIN:
            middle = len(targets) // 2
            early, late = targets[:middle], targets[middle:]
            yield from self.leave_one_out(self.with_steps(known, reversed(late)), early)
            yield from self.leave_one_out(self.with_steps(known, early), late)
            return
        # The later targets are filled backwards once, and the earlier ones forwards as their turn passes.
        later = self.with_steps(known, reversed(targets[1:])).steps[known.steps.size :]
        for target in targets:
            others = known
            for step in later[later > target]:
                others = self._joined(others, step)
            yield target, others
            if target != targets[-1]:
                known = self.with_steps(known, [target])
