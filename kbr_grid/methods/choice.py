"""The one place that knows the methods by name."""

from __future__ import annotations

import numpy as np

from kbr_grid.core.samples import Moments, Samples
from kbr_grid.core.space import Space
from kbr_grid.core.tree import build, spacing
from kbr_grid.grids.paths import Paths
from kbr_grid.methods.kinetic.model import KineticModel
from kbr_grid.methods.kriging.barriers import BarrierModel
from kbr_grid.methods.kriging.model import KrigingModel
from kbr_grid.methods.kriging.outliers import find_outliers
from kbr_grid.methods.model import Model, TrainingSet
from kbr_grid.methods.settings import Settings

TRIAL_SAMPLES = {"auto": 60_000, "paper": 30_000}
"""A field of several tiles is fitted on about this many samples."""


def training_set_size(settings: Settings) -> int:
    """How many samples the fit asks for: none if nothing is left to choose."""
    return TRIAL_SAMPLES[settings.method] if settings.theta is None or settings.standard_error else 0


def whole_training_set(
    samples: Samples, space: Space, validation: np.ndarray | None = None, dimensions: int = 2
) -> TrainingSet:
    """The trial of scattered samples, which are all at hand."""
    return TrainingSet(
        samples, space, Moments.of(samples), spacing(build(samples), space), validation, True, dimensions
    )


def outliers(samples: Samples, space: Space, dimensions: int = 2, paths: Paths | None = None) -> np.ndarray:
    """True at the samples that `robust` leaves out. Only `auto` has it."""
    return find_outliers(samples, space, dimensions, paths)


def fit(trial: TrainingSet, settings: Settings) -> Model:
    """Settle whatever `settings` leaves open."""
    if settings.barrier:
        assert trial.paths is not None, "a barrier needs the paths through a mask"
        return BarrierModel(trial, settings)
    return KrigingModel(trial, settings) if settings.method == "auto" else KineticModel(trial, settings)
