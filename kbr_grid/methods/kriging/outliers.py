"""`robust`: the samples that their neighbours contradict, found by cross-validation of the kriging itself.

The covariance is fitted without the `suspects`, and each of them is kriged from the trusted samples. It is cleared
unless it lies well outside the range of its nearest trusted samples, and

    |value - estimate| > 6 · √(scale² + its known error²)

where the scale is the largest of the kriging's standard error there, the field's root mean square leave-one-out error,
and for amounts such as rain the usual such error at a like value. Rain cores are cleared by their size, and
filaments, peaks and bays by their shape (`outlier_groups`). Cleared samples are trusted in the next round, so a feature
comes back from its flanks inwards. This is a forward search (Atkinson and Riani, Robust Diagnostic Regression Analysis,
2000) with leave-one-out residuals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.core.neighbours import ExclusionZones
from kbr_grid.core.samples import Moments, Samples
from kbr_grid.core.space import Space
from kbr_grid.core.tree import build
from kbr_grid.grids.paths import Paths
from kbr_grid.methods.kriging import drift
from kbr_grid.methods.kriging.barriers import BarrierModel
from kbr_grid.methods.kriging.fit.fitting import evenly
from kbr_grid.methods.kriging.model import KrigingModel
from kbr_grid.methods.kriging.neighbourhood.sites import SAME_SITE
from kbr_grid.methods.kriging.outlier_groups import find_features, find_region_cores
from kbr_grid.methods.kriging.outlier_screen import ROUNDING, suspects
from kbr_grid.methods.kriging.solve.predict import krige
from kbr_grid.methods.model import Targets, TrainingSet
from kbr_grid.methods.settings import Settings

FEWEST = 10
"""A field with fewer samples than this has no outliers."""
ROUNDS = 6
CERTAIN = 6.0
"""An error of this many scales is surely an outlier. Real fields have far longer tails than the normal distribution."""
LIKELY = 3.0
"""Enough in a field where outliers are common, for a sample that departs about as far as they do."""
COMMON = 0.003
"""Outliers are common if they are this share of the samples, and more than two."""
RANGE_OF = 16
BEYOND_RANGE = 0.4
"""An outlier passes the range of that many trusted samples by this share of its departure. A front's samples do not."""
PROBES = 600
"""The number of trusted samples that are left out in turn, to measure the usual error."""
ALIKE = 21
"""The usual error at a value is that of this many samples, the nearest in value."""
SKEWED = 0.5
SOME = 0.05
"""Values are amounts if their standard deviation is that share of their mean, and under this share are negative."""
ROUGH = 0.2
"""Amounts are wholly rough if their usual error is this share of their mean. In smoother ones the next two shrink."""
CORE = 4.0
SHOWER = 1.5
"""An amount may pass its highest neighbour by CORE times that, and on dry ground by SHOWER times the upper decile."""
SHOWERY = 0.25
HEAVY_SHOWER = 4.0
"""If that share of the wet samples are suspects, the field is one of showers, up to this many times the decile."""
LARGEST_ERROR = 5.0
"""No error counts for more than this many times the root mean square of all, lest missed outliers hide the others."""


class _Checked(NamedTuple):
    """Some samples against the trusted ones, in the units of the values."""

    departure: np.ndarray
    standard_error: np.ndarray
    beyond: np.ndarray
    """How far each sample lies outside the range of its neighbours, once the covariates' effects are taken off."""


class _Judge:
    """The kriging that was fitted to the samples first trusted."""

    def __init__(
        self, samples: Samples, trusted: np.ndarray, space: Space, dimensions: int, paths: Paths | None
    ) -> None:
        fitted = samples.pick(trusted)
        training_set = TrainingSet(fitted, space, Moments.of(fitted), np.nan, dimensions=dimensions, paths=paths)
        self.model = (KrigingModel if paths is None else BarrierModel)(training_set, Settings(validate=False))
        self.samples = samples
        if (variant := self.model.variant) is not None:
            used = samples._replace(covariates=samples.covariates[:, variant.used])
            self.samples = drift.complete_covariates(used, variant.units, variant.covariance)

    def check(self, chosen: np.ndarray, trusted: np.ndarray) -> _Checked:
        """Krige the chosen samples from the trusted ones, but never from themselves or from others at their site."""
        own, others = self.samples.pick(chosen), self.samples.pick(trusted)
        values = own.values[:, 0]
        if (variant := self.model.variant) is None:
            departure = values - np.median(others.values)
            return _Checked(departure, np.zeros(own.size), np.abs(departure))
        units, covariance = variant.units, variant.covariance
        search = self.model.search_among(others, units, covariance.sills.size, None)
        holes = ExclusionZones(own.positions, np.full(own.size, SAME_SITE * units.d_typ))
        targets = Targets(own.positions, own.covariates)
        found = krige(search, covariance, targets, True, holes)
        estimate = found.mean * units.value
        error = np.hypot(self.model.widening * np.sqrt(found.variance) * units.value, self.model.noise(estimate))

        unexplained = values / units.value - own.covariates / units.covariates @ covariance.slopes
        beyond = np.zeros(own.size)
        for some, data in search.neighbourhoods(search.centred(own.positions, holes), targets, holes):
            around = data.residuals(covariance)[:, -RANGE_OF:]
            beyond[some] = np.maximum(unexplained[some] - around.max(axis=1), around.min(axis=1) - unexplained[some])
        return _Checked(np.nan_to_num(values - estimate), error, beyond * units.value)


def _heavy_rain(values: np.ndarray) -> float:
    """Return the upper decile of the wet samples, or 0 in a field that does not lie on 0 in places as rain does."""
    wet = values > 0
    if np.mean(values == 0) < SOME or np.mean(values < 0) > SOME or not wet.any():
        return 0.0
    return float(np.quantile(values[wet], 0.9, method="lower"))


def are_amounts(values: np.ndarray) -> bool:
    """Return whether the field is like rain or a concentration, with errors and peaks that grow with the value."""
    return bool(np.mean(values < 0) < SOME and values.std() > SKEWED * values.mean() > 0)


def _root_mean_square(errors: np.ndarray, weights: np.ndarray) -> float:
    """Return the root mean square error, with the largest errors clipped to `LARGEST_ERROR` times the result."""
    result = np.inf
    for _ in range(4):
        result = np.sqrt(np.average(np.minimum(errors, LARGEST_ERROR * result) ** 2, weights=weights))
    return float(result)


def _resolution(values: np.ndarray) -> float:
    """Return the standard deviation of rounding to the smallest step between these values."""
    steps = np.diff(np.unique(values))
    step = steps.min() if steps.size else float(values[0].is_integer())
    return max(step / np.sqrt(12), ROUNDING * np.abs(values).max())


def _probes(values: np.ndarray, trusted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose trusted samples that are spread evenly over the field, and those with the most extreme values."""
    among = np.flatnonzero(trusted)
    ranked = among[np.argsort(values[among], kind="stable")]
    ranks = np.geomspace(1, ranked.size / 2, PROBES // 6).astype(np.intp)
    return among[evenly(min(PROBES, among.size), among.size)], np.union1d(ranked[ranks - 1], ranked[-ranks])


def _usual_at(wanted: np.ndarray, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the median error at values like the wanted ones. Rain's grows with its amount."""
    order = np.argsort(values, kind="stable")
    size = min(ALIKE, order.size)
    first = np.clip(np.searchsorted(values[order], wanted) - size // 2, 0, order.size - size)
    return np.median(errors[order][first[:, None] + np.arange(size)], axis=1)


def _are_cores(values: np.ndarray, checked: _Checked, relative_error: float, heavy: float) -> np.ndarray:
    """Return True at the high amounts that a field of this roughness may really have."""
    highest_neighbour = values - checked.beyond
    allowed = min(relative_error / ROUGH, 1) * np.maximum(CORE * highest_neighbour, SHOWER * heavy)
    return (checked.departure > 0) & (checked.beyond <= allowed)


def _contradicted(checked: _Checked, scale: np.ndarray, samples: int) -> np.ndarray:
    size = np.abs(checked.departure)
    certain = (size > CERTAIN * scale) & (checked.beyond > BEYOND_RANGE * size)
    if np.count_nonzero(certain) <= max(COMMON * samples, 2):
        return certain
    as_far = size > np.quantile(size[certain], 0.25) / 2
    return certain | (as_far & (size > LIKELY * scale) & (checked.beyond > 0))


def find_outliers(samples: Samples, space: Space, dimensions: int = 2, paths: Paths | None = None) -> np.ndarray:
    """Return True at the outliers among the single samples of one field."""
    values = samples.values[:, 0]
    if samples.size < FEWEST:
        return np.zeros(samples.size, bool)
    tree = build(samples)
    doubted = suspects(samples, tree, space, dimensions)
    heavy = _heavy_rain(values)
    if heavy and doubted[values > 0].mean() > SHOWERY:
        doubted &= (values < 0) | (values > HEAVY_SHOWER * heavy)
    doubted &= ~find_region_cores(samples, tree, space, doubted, paths)
    if not doubted.any() or np.count_nonzero(~doubted) < FEWEST // 2:
        return np.zeros(samples.size, bool)
    judge = _Judge(samples, ~doubted, space, dimensions, paths)
    known = judge.samples.error_variance.sum(axis=1)
    amounts = are_amounts(values[~doubted])
    resolution = _resolution(values[~doubted])

    # The leave-one-out errors of trusted samples, less what is known, and how many samples each stands for.
    errors = np.full(samples.size, np.nan)
    weights = np.zeros(samples.size)

    def record(chosen: np.ndarray, departures: np.ndarray) -> None:
        errors[chosen] = np.sqrt(np.maximum(departures**2 - LIKELY**2 * known[chosen], 0))

    even, extreme = _probes(values, ~doubted)
    probes = np.union1d(even, extreme)
    record(probes, judge.check(probes, ~doubted).departure)
    weights[even] = np.count_nonzero(~doubted) / even.size

    for _ in range(ROUNDS):
        chosen = np.flatnonzero(doubted)
        checked = judge.check(chosen, ~doubted)
        measured = np.isfinite(errors)
        overall = _root_mean_square(errors[measured], weights[measured])
        scale = np.fmax(checked.standard_error, max(overall, resolution))
        if amounts:
            midway = values[chosen] - checked.departure / 2
            scale = np.maximum(scale, _usual_at(midway, values[measured], errors[measured]))
        scale = np.hypot(scale, np.sqrt(known[chosen]))
        if amounts:
            relative_error = overall / values[~doubted & (values > 0)].mean()
            scale[_are_cores(values[chosen], checked, relative_error, heavy)] = np.inf
        kept = _contradicted(checked, scale, samples.size)
        if kept.any():
            far = np.flatnonzero(np.abs(checked.departure) > LIKELY * scale)
            kept[far] &= ~find_features(tree, space, chosen[far], checked.departure[far])
        record(chosen[~kept], checked.departure[~kept])
        weights[chosen[~kept]] = 1
        doubted[chosen[~kept]] = False
        if kept.all() or not kept.any():
            break
    return doubted
