"""What the engine knows of a method: a `Model` is fitted to a `TrainingSet`, and gives a `Prediction` at `Targets`."""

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
    """All of them if `complete`. Else windows of a large field among its block means, or None if none are needed."""
    space: Space
    moments: Moments
    d_typ: float
    validation: np.ndarray | None = None
    """The paper's random fifth of the samples."""
    complete: bool = True
    dimensions: int = 2
    places: np.ndarray | None = None
    """The positions of some of the targets, if they are known. Samples are held out in gaps as deep as theirs.
    It is empty if they all lie among samples."""
    paths: Paths | None = None
    """Under `barrier`: the ways through the mask. The trial is then complete."""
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
    """(targets, k), with NaN where one is missing."""
    isolated: bool = False
    """Whether they all lie among samples, and are too far apart to share any work."""
    threads: int = 1
    """How many threads the estimate may use. It does not depend on that."""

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
    """(targets, slices)."""
    standard_error: np.ndarray | None = None
    """(targets,), for the field without its noise. Only if asked for. A variance could underflow."""


class Model(Protocol):
    """A method fitted to one field."""

    @property
    def sharing(self) -> Hashable | None:
        """Equal for models that can predict together if their samples are in the same places. None if it cannot."""

    def report(self) -> dict[str, float]:
        """What was chosen, by the names of `pipeline.report.OF_MODEL`."""

    def predict(self, targets: Targets, standard_error: bool = False, around: HaloSamples | None = None) -> Prediction:
        """The estimate from the samples that it was fitted to, or from those `around` the tile of the targets."""

    def noise(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation of a reading of these values, beyond any error that is known."""
