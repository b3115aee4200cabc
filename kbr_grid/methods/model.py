"""The interface of a method: a `Model` is fitted to a `TrainingSet`, and gives a `Prediction` at `Targets`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from kbr_grid.core.samples import Moments, Samples
from kbr_grid.core.space import Space
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.paths import Paths
from kbr_grid.grids.tile_data import HaloSamples
from kbr_grid.grids.tiles import positions


class TrainingSet(NamedTuple):
    """What a model is fitted to."""

    samples: Samples | None
    """All the samples if `complete`, or else windows of a large field and block means. None if none are needed."""
    space: Space
    moments: Moments
    d_typ: float
    """This may be NaN in a complete training set for kriging, which measures it after merging coincident samples."""
    validation: np.ndarray | None = None
    """The paper's random fifth of the samples."""
    complete: bool = True
    dimensions: int = 2
    places: np.ndarray | None = None
    """The positions of some of the targets, if they are known. Samples are held out in gaps as deep as theirs.
    It is empty if they all lie among samples."""
    paths: Paths | None = None
    """The paths through the mask, under `barrier`. The training set is then complete."""
    threads: int = 1
    """The number of threads that the fit may use. The result does not depend on it."""


class Cells(NamedTuple):
    grid: Grid
    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class Targets:
    """The places where an estimate is wanted."""

    where: np.ndarray | Cells
    """Cartesian positions, as in `Samples`, or cells of a grid in Hilbert order, which allow faster paths."""
    covariates: np.ndarray
    """The covariates, with the shape (targets, k), and NaN where one is missing."""
    isolated: bool = False
    """Whether the targets all lie among samples, and are too far apart to share any work."""
    threads: int = 1
    """The number of threads that the estimate may use. The result does not depend on it."""

    @cached_property
    def positions(self) -> np.ndarray:
        return positions(*self.where) if isinstance(self.where, Cells) else self.where

    @property
    def size(self) -> int:
        return len(self.covariates)

    def pick(self, chosen: np.ndarray) -> Targets:
        where = self.where
        some = (
            Cells(where.grid, where.rows[chosen], where.columns[chosen]) if isinstance(where, Cells) else where[chosen]
        )
        return replace(self, where=some, covariates=self.covariates[chosen])


class Prediction(NamedTuple):
    mean: np.ndarray
    """The estimates, with the shape (targets, slices)."""
    standard_error: np.ndarray | None = None
    """The standard error of the field without its noise, if it was asked for. A variance could underflow."""


class Model(Protocol):
    """A method fitted to one field."""

    @property
    def sharing(self) -> Hashable | None:
        """A key that is equal for models that can share their weights at equal sample positions, or None if none
        can.
        """

    def report(self) -> dict[str, float]:
        """Return the fitted quantities, by the names of `pipeline.report.OF_MODEL`."""

    def predict(self, targets: Targets, standard_error: bool = False, around: HaloSamples | None = None) -> Prediction:
        """Estimate the targets from the training samples, or from the samples `around` the tile of the targets."""

    def noise(self, values: np.ndarray) -> np.ndarray:
        """Return the standard deviation of a reading of these values, beyond any error that is known."""
