"""`method="auto"`: moving-neighbourhood ordinary kriging, with a fitted and locally adapted covariance.

`covariance` states the model, `likelihood` fits it, `patches` and `search` choose the neighbourhoods, `local` adapts
the covariance to each, `solver` solves them, `estimates` evaluates them at the targets, and `calibration` checks the
variance on held-out samples.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kbr_grid.core.samples import Samples
from kbr_grid.core.tree import Tree, build
from kbr_grid.grids.tile_data import HaloSamples
from kbr_grid.methods.floors import find_floor
from kbr_grid.methods.kriging import drift
from kbr_grid.methods.kriging.calibration import NORMAL_95, Calibration, calibrate
from kbr_grid.methods.kriging.covariance import NARROWEST, STRUCTURES, Covariance, Units
from kbr_grid.methods.kriging.fit.fitting import QUICK, THOROUGH, fit_covariance
from kbr_grid.methods.kriging.neighbourhood.search import EconomicalSearch, Search
from kbr_grid.methods.kriging.neighbourhood.sites import LEAF, Sites, sites_of
from kbr_grid.methods.kriging.plateaus import Plateaus
from kbr_grid.methods.kriging.solve.predict import krige
from kbr_grid.methods.model import Cells, Prediction, Targets, TrainingSet
from kbr_grid.methods.settings import Settings

FEW_SAMPLES = 100
"""From fewer, the variance itself is uncertain, and Student's distribution widens the standard error."""
NARROW_GAP = 2.5
"""Targets up to this many d_typ from a sample hardly feel the wide structures."""
FIRST_PLACES_STRIDE = 16
"""The search for a wide gap first tries one place in this many, which usually suffices to find one."""
WIDEST = 8.0
"""The widest structure is at least this many times the samples' root mean square radius."""


@dataclass
class FittedCovariance:
    """What is fitted for one choice among the covariates."""

    used: np.ndarray
    units: Units
    covariance: Covariance
    calibration: Calibration | None = None
    """The calibration of the standard error, made on first use."""
    search: Search | None = None
    """The neighbour search over the training samples, built on first use."""


def _student_factor(count: float) -> float:
    """Return Student's factor on the standard error. It is NaN for one sample, from which no error can be estimated."""
    if count >= FEW_SAMPLES:
        return 1.0
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 0.975) / NORMAL_95)


def _has_wide_gaps(search: Search, places: np.ndarray | None) -> bool:
    """Tell whether any of the places lies in a wide gap. Unknown places are taken to do so."""
    if places is None:
        return True
    limit = NARROW_GAP * search.units.d_typ
    return any(search.depths(some).max(initial=0) > limit for some in (places[::FIRST_PLACES_STRIDE], places))


def _with(samples: Samples, used: np.ndarray) -> Samples:
    return samples._replace(covariates=samples.covariates[:, used])


class KrigingModel:
    """Kriging fitted to one field. `stored` is an earlier fit to the same samples."""

    sharing = None

    def __init__(self, training_set: TrainingSet, settings: Settings, stored: FittedCovariance | None = None) -> None:
        assert training_set.samples is not None
        self.training_set = training_set._replace(samples=None, validation=None)
        self.settings = settings
        if training_set.complete:
            self.sites = sites_of(training_set.samples, training_set.space, training_set.dimensions, training_set.paths)
        else:
            self.sites = Sites(training_set.samples, build(training_set.samples, LEAF), training_set.d_typ)
        samples = self.sites.samples
        self.widening = _student_factor(samples.counts.sum())
        single_values = training_set.samples.values[training_set.samples.counts == 1, 0]
        self.plateaus = Plateaus.of(single_values, training_set.moments)
        self.floor = find_floor(
            single_values, training_set.moments.lowest, training_set.moments.highest, settings.signed
        )
        self._variants: dict[bytes, FittedCovariance] = {}
        self.variant = stored
        if stored is not None:
            self._variants[stored.used.tobytes()] = stored
        elif training_set.moments.highest > training_set.moments.lowest and self.sites.d_typ:
            self.variant = self._covariance_for(np.ones(samples.covariates.shape[1], bool))
            if settings.standard_error or settings.validate:
                self.calibration_of(self.variant)

    def search_among(self, samples: Samples, units: Units, octaves: int, tree: Tree | None) -> Search:
        """Build the kind of search that this model uses to choose its neighbourhoods."""
        return (EconomicalSearch if self.settings.economical else Search)(samples, units, octaves, tree)

    def _fit(self, used: np.ndarray) -> FittedCovariance:
        training_set, d_typ = self.training_set, self.sites.d_typ
        samples = _with(self.sites.samples, used)
        tree: Tree | None = self.sites.tree
        complete = np.isfinite(samples.covariates).all(axis=1)
        if not complete.all():
            samples, tree = samples.pick(complete), None
        span = training_set.moments.highest - training_set.moments.lowest
        table = samples.covariates
        units = Units(
            training_set.space, training_set.dimensions, d_typ, span, table.std(axis=0) + 1e-300, table.mean(axis=0)
        )
        octaves = max(STRUCTURES, math.ceil(math.log2(WIDEST * training_set.moments.extent / units.length + 1)))
        search = self.search_among(samples, units, octaves, tree)
        has_plateau, wide_gaps = self.plateaus != Plateaus(), _has_wide_gaps(search, training_set.places)
        effort = QUICK if self.settings.economical else THOROUGH
        covariance = fit_covariance(search, has_plateau, wide_gaps, effort, training_set.threads)
        units = units._replace(first_octave=covariance.lost_octaves(float(np.median((samples.values / span) ** 2))))
        return FittedCovariance(
            used, units, covariance, search=search if complete.all() and not units.first_octave else None
        )

    def _covariance_for(self, offered: np.ndarray) -> FittedCovariance:
        """Return the covariance for targets that have the offered covariates, and fit it on first use."""
        used = drift.usable(self.sites.samples.covariates, offered)
        if used.tobytes() not in self._variants:
            self._variants[used.tobytes()] = self._fit(used)
        return self._variants[used.tobytes()]

    def _search(self, variant: FittedCovariance, samples: Samples | None = None) -> Search:
        """Return the search among some samples, or by default among the training samples."""
        if samples is None and variant.search is not None:
            return variant.search
        given = _with(self.sites.samples if samples is None else samples, variant.used)
        whole = drift.complete_covariates(given, variant.units, variant.covariance)
        search = self.search_among(
            whole, variant.units, variant.covariance.sills.size, self.sites.tree if samples is None else None
        )
        if samples is None:
            variant.search = search
        return search

    def calibration_of(self, variant: FittedCovariance) -> Calibration:
        if variant.calibration is None:
            search = self._search(variant)
            variant.calibration = calibrate(search, variant.covariance, self.training_set.places, self.settings.seed)
        return variant.calibration

    @cached_property
    def theta(self) -> float:
        """The geometric mean of the structures' squared widths, weighted by their curvature between two samples."""
        if self.variant is None:
            return self.sites.d_typ**2 or 1.0
        sills = self.variant.covariance.sills
        widths = NARROWEST**2 * 4.0 ** np.arange(sills.size)
        weights = sills * np.expm1(-0.5 / widths) ** 2
        return float(np.exp(np.average(np.log(widths), weights=weights)) * self.sites.d_typ**2)

    def report(self) -> dict[str, float]:
        entries = {"theta": self.theta, "d_typ": self.sites.d_typ}
        if self.variant is None:
            return entries | {"held_out_rmse": 0.0 if self.sites.samples.size > 1 else np.nan}
        units, covariance, calibration = self.variant.units, self.variant.covariance, self.variant.calibration
        straight, slant = covariance.anisotropy[0]
        entries |= {
            "noise": float(np.sqrt(covariance.nugget) * units.value),
            "relative_noise": float(np.sqrt(covariance.relative_nugget)),
            "elongation": float(np.exp(2 * np.hypot(straight, slant))),
            "bearing": float(np.degrees(np.arctan2(slant, straight)) / 2 + 90),
        }
        if calibration is not None:
            entries["held_out_rmse"] = calibration.held_out_rmse * units.value
            entries["follows_contours"] = calibration.along_contours
        effects = covariance.slopes * units.value / units.covariates
        for k, effect in zip(np.flatnonzero(self.variant.used), effects, strict=True):
            entries[f"covariate_effect_{k}"] = float(effect)
        return entries

    def noise(self, values: np.ndarray) -> np.ndarray:
        if self.variant is None:
            return np.zeros(values.shape) * self.widening
        covariance = self.variant.covariance
        fixed = np.sqrt(covariance.nugget) * self.variant.units.value
        return self.widening * np.hypot(fixed, np.sqrt(covariance.relative_nugget) * values.astype(np.float64))

    def _predict(
        self, variant: FittedCovariance, samples: Samples | None, targets: Targets, standard_error: bool
    ) -> Prediction:
        search = self._search(variant, samples)
        units = variant.units
        targets = replace(targets, covariates=targets.covariates[:, variant.used])
        prediction = krige(search, variant.covariance, targets, standard_error)
        mean = np.maximum(self.plateaus.applied(prediction.mean * units.value, search, targets), self.floor)
        if not standard_error:
            return Prediction(mean[:, None])
        depths = search.depths(targets.positions, along_curve=isinstance(targets.where, Cells))
        factor = self.calibration_of(variant).factor_at(depths / units.d_typ)
        return Prediction(mean[:, None], self.widening * units.value * np.sqrt(factor * prediction.variance))

    def samples_for(self, targets: Targets, around: HaloSamples | None = None) -> Samples:
        """Return the samples that these targets are estimated from: those of the fit, or those around their tile."""
        if around is None or self.training_set.complete:
            return self.sites.samples
        cells = targets.where
        assert isinstance(cells, Cells)
        return around.close_to(cells.rows, cells.columns) if targets.isolated else around.samples

    def predict(self, targets: Targets, standard_error: bool = False, around: HaloSamples | None = None) -> Prediction:
        """Estimate the targets, never below the field's floor. A covariate that a target lacks is left out for it."""
        if self.variant is None or not targets.size:
            mean = np.full((targets.size, 1), self.sites.samples.values[0, 0])
            return Prediction(mean, np.zeros(targets.size) * self.widening if standard_error else None)
        return self.predict_from(self.samples_for(targets, around), targets, standard_error)

    def predict_from(self, given: Samples, targets: Targets, standard_error: bool) -> Prediction:
        """Estimate at least one target from some samples of the field, which must not be constant."""
        assert self.variant is not None
        samples = None if given is self.sites.samples else given
        known = np.isfinite(targets.covariates)
        if known.all():
            return self._predict(self.variant, samples, targets, standard_error)
        mean, spread = np.empty((targets.size, 1)), np.empty(targets.size)
        patterns, kinds = np.unique(known, axis=0, return_inverse=True)
        for kind, pattern in enumerate(patterns):
            chosen = np.flatnonzero(kinds.ravel() == kind)
            part = self._predict(self._covariance_for(pattern), samples, targets.pick(chosen), standard_error)
            mean[chosen] = part.mean
            if part.standard_error is not None:
                spread[chosen] = part.standard_error
        return Prediction(mean, spread if standard_error else None)
