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

TRAINING_SAMPLES = {"auto": 60_000, "paper": 30_000}
"""A field of several tiles is fitted on about this many samples."""


def training_set_size(settings: Settings) -> int:
    """Return the number of samples that the fit needs, which is 0 if nothing is left to choose."""
    return TRAINING_SAMPLES[settings.method] if settings.theta is None or settings.standard_error else 0


def whole_training_set(
    samples: Samples, space: Space, validation: np.ndarray | None = None, dimensions: int = 2
) -> TrainingSet:
    """Make the training set of scattered samples, which are all in memory."""
    return TrainingSet(
        samples, space, Moments.of(samples), spacing(build(samples), space), validation, True, dimensions
    )


def outliers(samples: Samples, space: Space, dimensions: int = 2, paths: Paths | None = None) -> np.ndarray:
    """Return True at the samples that `robust` leaves out. Only `auto` can find outliers."""
    return find_outliers(samples, space, dimensions, paths)


def fit(training_set: TrainingSet, settings: Settings) -> Model:
    """Settle whatever `settings` leaves open."""
    if settings.barrier:
        assert training_set.paths is not None, "a barrier needs the paths through a mask"
        return BarrierModel(training_set, settings)
    return KrigingModel(training_set, settings) if settings.method == "auto" else KineticModel(training_set, settings)
