"""Fitting a regressor's `Model` to its samples, and converting both to plain arrays for pickling."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kbr_grid.core.draws import VALIDATION_SHARE, Stream, uniform
from kbr_grid.core.samples import place, scattered
from kbr_grid.core.space import FLAT
from kbr_grid.core.threads import thread_count
from kbr_grid.methods import choice
from kbr_grid.methods.kinetic.model import KineticModel
from kbr_grid.methods.kriging.calibration import Calibration
from kbr_grid.methods.kriging.covariance import Covariance, Units
from kbr_grid.methods.kriging.model import FittedCovariance, KrigingModel
from kbr_grid.methods.model import Model, Targets, TrainingSet
from kbr_grid.methods.settings import Settings
from kbr_grid.pipeline.outlier_warning import OutlierWarning

STORED_SETTINGS = ("method", "theta", "order", "seed", "general_path")


class Training(NamedTuple):
    """The finite training samples of a regressor. A model is fitted only once their points are distinct."""

    points: np.ndarray
    values: np.ndarray
    sample_error: np.ndarray | None
    covariates: np.ndarray
    """The covariates, with shape (n, k), where k may be 0."""

    def pick(self, chosen: np.ndarray) -> Training:
        error = None if self.sample_error is None else self.sample_error[chosen]
        return Training(self.points[chosen], self.values[chosen], error, self.covariates[chosen])

    def outliers(self) -> np.ndarray:
        """Flag the rows that `robust` leaves out. The result does not depend on the order of the rows."""
        ranked = np.lexsort([self.values, *self.points.T])
        points, values, error, covariates = self.pick(ranked)
        samples, rows = scattered(points, values, FLAT, error, covariates)
        flags = np.empty(len(points), bool)
        flags[ranked[rows]] = choice.outliers(samples, FLAT, points.shape[1])
        return flags


def validation_fifth(points: np.ndarray, seed: int) -> np.ndarray:
    """Flag a random fifth of the samples as the paper's validation set, independently of their order."""
    shuffled = np.lexsort(points.T)[np.argsort(uniform(seed, Stream.VALIDATION, np.arange(len(points))))]
    held_out = np.zeros(len(points), bool)
    held_out[shuffled[:: round(1 / VALIDATION_SHARE)]] = True
    return held_out


def _build_training_set(training: Training, settings: Settings) -> TrainingSet:
    points = training.points
    samples, rows = scattered(points, training.values, FLAT, training.sample_error, training.covariates)
    searches = settings.method == "paper" and settings.theta is None
    held_out = validation_fifth(points, settings.seed)[rows] if searches else None
    return choice.whole_training_set(samples, FLAT, held_out, points.shape[1])


@dataclass(frozen=True)
class Fitted:
    """A fitted model, with the samples and the settings that it was fitted from."""

    training: Training
    settings: Settings
    model: Model

    @classmethod
    def of(cls, training: Training, settings: Settings, warning: OutlierWarning | None = None) -> Fitted:
        training_set = _build_training_set(training, settings)
        if warning is not None and training_set.samples is not None:
            warning.look_at(training_set.samples, training_set.samples.values[:, 0])
        return cls(training, settings, choice.fit(training_set, settings))

    def report(self) -> dict[str, Any]:
        entries: dict[str, Any] = self.model.report()
        if isinstance(self.model, KineticModel):
            entries |= {"order": self.settings.order, "tried": self.model.optimum.tried}
        return entries | {"method": self.settings.method, "samples": len(self.training.points)}

    def predict(self, queries: np.ndarray, covariates: np.ndarray, with_error: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate, and the standard error of a new reading, which is NaN unless `with_error`."""
        targets = Targets(place(queries, FLAT), covariates, threads=thread_count())
        mean, error = self.model.predict(targets, with_error)
        estimate = mean[:, 0]
        return estimate, np.full_like(estimate, np.nan) if error is None else np.hypot(
            error, self.model.noise(estimate)
        )

    def simulate(self, queries: np.ndarray, covariates: np.ndarray, seed: int, count: int) -> np.ndarray:
        """Return (count, queries) equally likely sets of new readings."""
        from kbr_grid.methods.simulation.keys import Draw, key_of
        from kbr_grid.methods.simulation.members import simulate_members

        estimate, error = self.predict(queries, covariates, True)
        targets = Targets(place(queries, FLAT), covariates, threads=thread_count())
        return simulate_members(self.model, targets, estimate, error, Draw(key_of(seed)), range(count))

    def stored(self) -> dict[str, Any]:
        """Convert the fit to a dictionary that holds only numbers, strings and arrays."""
        settings = {name: getattr(self.settings, name) for name in STORED_SETTINGS}
        kriging = None
        if isinstance(self.model, KineticModel):
            settings["theta"] = float(self.model.optimum.theta)
        elif isinstance(self.model, KrigingModel) and (fitted_covariance := self.model.variant) is not None:
            kriging = {
                "used": fitted_covariance.used,
                "units": {name: value for name, value in fitted_covariance.units._asdict().items() if name != "space"},
                "covariance": asdict(fitted_covariance.covariance),
                "calibration": self.model.calibration_of(fitted_covariance)._asdict(),
            }
        return {"training": self.training._asdict(), "settings": settings, "kriging": kriging}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Fitted:
        """Rebuild a fit from the result of `stored`. Any parameters that were not stored are fitted again."""
        training = Training(**stored["training"])
        settings = replace(Settings(), **stored["settings"])
        kriging = stored["kriging"]
        if kriging is None:
            return cls.of(training, settings)
        fitted_covariance = FittedCovariance(
            kriging["used"],
            Units(FLAT, **kriging["units"]),
            Covariance(**kriging["covariance"]),
            kriging["calibration"] and Calibration(**kriging["calibration"]),
        )
        return cls(
            training, settings, KrigingModel(_build_training_set(training, settings), settings, fitted_covariance)
        )
