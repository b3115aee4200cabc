"""Choosing a field's θ, or all of `auto`'s settings, on held-out samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_grid.core.samples import Samples
from kbr_grid.core.space import Space
from kbr_grid.core.tree import build, spacing
from kbr_grid.methods.kinetic import surface
from kbr_grid.methods.kinetic.search import search_theta
from kbr_grid.methods.kriging.predict import Tuning
from kbr_grid.methods.kriging.tuning import Asked, tune
from kbr_grid.methods.settings import Settings

REPORT = {
    "theta": "temperature of the kernel",
    "held_out_rmse": "root mean square error on held-out samples",
    "d_typ": "mean distance from a sample to its five nearest",
    "noise": "standard deviation of the part of the noise that has one size",
    "relative_noise": "standard deviation of the part of the noise that grows with the value, as a share of it",
    "elongation": "length of the kernel over its width",
    "bearing": "direction of the kernel's length, in degrees from the y axis (north) towards the x axis (east)",
    "follows_contours": "share of the field where the kernel is drawn out along the local contours",
}


class Trial(NamedTuple):
    """The samples that a choice is made on, and which of them are held out."""

    samples: Samples
    validation: np.ndarray
    """The paper's random fifth."""
    asked: Asked
    """What `auto` holds out."""


@dataclass(frozen=True)
class Choice:
    """What was settled for one slice."""

    theta: float = np.nan
    held_out_rmse: float = np.nan
    d_typ: float = np.nan
    tuning: Tuning | None = None
    """`auto`'s model, which also gives the paper's method its standard error."""

    def report(self) -> dict[str, float]:
        own = self.tuning.report() if self.tuning and self.tuning.theta == self.theta else {}
        return {"theta": self.theta, "held_out_rmse": self.held_out_rmse, "d_typ": self.d_typ, **own}


def needs_trial(settings: Settings) -> bool:
    return settings.theta is None or settings.standard_error


def _search(samples: Samples, held: np.ndarray, order: int, d_typ: float, space: Space) -> tuple[float, float]:
    """The paper's search on an 80:20 split. With too few samples to split, θ is d_typ²."""
    if not held.any() or np.count_nonzero(~held) < 4 or not np.ptp(samples.values):
        return d_typ**2 or 1.0, np.nan
    training, validation = samples.pick(~held), samples.pick(held)
    tree = build(training)
    apart = d_typ / np.sqrt(0.8) if (training.mass > 1).any() else spacing(tree, space)

    def error(theta: float) -> float:
        kernel = surface.kernel_for(tree.extent, theta, order, apart, space)
        estimate = surface.algorithm_1(tree, kernel, training.values, validation.positions, training.mass == 1)
        return float(np.sqrt(np.mean((estimate - validation.values) ** 2)))

    found = search_theta(error, training.positions, apart, thorough=tree.size <= 2000)
    return found.theta, found.error


def choose(trial: Trial | None, d_typ: float, settings: Settings, space: Space) -> Choice:
    """Settle whatever `settings` leaves open."""
    theta, error, tuning = settings.theta, np.nan, None
    if trial is not None and (settings.method == "auto" or settings.standard_error):
        tuning, held_out = tune(trial.samples, trial.asked, space, 2, d_typ, settings.seed)
        if settings.method == "auto":
            theta, error = tuning.theta, held_out
    if theta is None:
        assert trial is not None
        theta, error = _search(trial.samples, trial.validation, settings.order, d_typ, space)
    return Choice(theta, error, d_typ, tuning)
