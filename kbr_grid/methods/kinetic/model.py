"""The paper's whole procedure: the 80:20 split, the search for θ, and Algorithm 1 on all the samples."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property, partial

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.samples import Samples
from kbr_grid.core.space import Space
from kbr_grid.core.tree import build, item_values, spacing
from kbr_grid.grids.tile_data import HaloSamples
from kbr_grid.methods.kinetic import surface, tile
from kbr_grid.methods.kinetic.points import PointTree
from kbr_grid.methods.kinetic.search import Optimum, search_theta
from kbr_grid.methods.kriging.model import KrigingModel
from kbr_grid.methods.model import Cells, Prediction, Targets, TrainingSet
from kbr_grid.methods.settings import Settings

FEW_SAMPLES = 2000
"""Up to this many, the search tries every hotter candidate too."""
TRAINING_SHARE = 0.8


class _OnSurface:
    """Algorithm 1 from samples on a plane or the sphere. φ goes along with ψ, for the weighting in wide gaps."""

    def __init__(self, samples: Samples, space: Space, d_typ: float) -> None:
        self.samples = samples
        self.space = space
        self.d_typ = d_typ
        self.tree = build(samples)
        self.phi = item_values(self.tree, samples.values)

    def corrected(self, theta: float, order: int) -> np.ndarray:
        """ψ. Block means stand for samples that are too far away for their correction to matter."""
        if order < 2:
            return self.phi
        kernel = surface.kernel_for(self.tree.extent, theta, order, self.d_typ, self.space)
        return surface.self_corrected(self.tree, kernel, self.phi, np.flatnonzero(self.samples.counts == 1))

    def predict(self, psi: np.ndarray, where: np.ndarray | Cells, theta: float, order: int) -> np.ndarray:
        kernel = surface.kernel_for(self.tree.extent, theta, order, self.d_typ, self.space)
        if isinstance(where, Cells):
            at = partial(tile.from_list, self.tree, kernel, psi, self.phi, where.grid)
            cells = (where.rows, where.columns)
            return tile.on_cells(lambda i, j, _: at(i, j), kernel.sigma, where.grid, cells, self.samples.values.std(0))
        return surface.smooth(self.tree, kernel, psi, self.phi, where)


class _InSpace:
    """The same in any other number of dimensions."""

    def __init__(self, samples: Samples, dimensions: int, d_typ: float, rough: bool) -> None:
        self.values = samples.values
        self.dimensions = dimensions
        self.tree = PointTree(samples.positions[:, :dimensions], d_typ, rough)

    def corrected(self, theta: float, order: int) -> np.ndarray:
        return self.tree.corrected(self.values, theta, order)

    def predict(self, psi: np.ndarray, where: np.ndarray | Cells, theta: float, order: int) -> np.ndarray:
        assert not isinstance(where, Cells)
        return self.tree.predict(psi, where[:, : self.dimensions], theta, order)


def _path(
    samples: Samples, trial: TrainingSet, settings: Settings, d_typ: float, rough: bool = False
) -> _OnSurface | _InSpace:
    if trial.dimensions == 2 and not settings.general_path:
        return _OnSurface(samples, trial.space, d_typ)
    return _InSpace(samples, trial.dimensions, d_typ, rough)


def _search(trial: TrainingSet, settings: Settings) -> Optimum:
    """The paper's search on its split. With too few samples to split, θ is d_typ²."""
    samples, held = trial.samples, trial.validation
    assert samples is not None and held is not None
    if not held.any() or np.count_nonzero(~held) < 4 or not np.ptp(samples.values):
        return Optimum(trial.d_typ**2 or 1.0, np.nan, [])
    training = samples.pick(~held)
    validation = samples.pick(held)
    with_blocks = (training.counts > 1).any()
    apart = trial.d_typ / np.sqrt(TRAINING_SHARE) if with_blocks else spacing(build(training), trial.space)
    path = _path(training, trial, settings, apart, rough=True)

    def error(theta: float) -> float:
        estimate = path.predict(path.corrected(theta, settings.order), validation.positions, theta, settings.order)
        return float(np.sqrt(np.mean((estimate - validation.values) ** 2)))

    positions = training.positions if trial.space.sphere else training.positions[:, : trial.dimensions]
    return search_theta(error, positions, apart, settings.search, thorough=training.size <= FEW_SAMPLES)


class KineticModel:
    """Kinetic-based regularization at one θ.

    Algorithm 1 has no model of its error. Under that of the kriging, its error is the kriging's own and the distance
    between the two estimates.
    """

    def __init__(self, trial: TrainingSet, settings: Settings) -> None:
        self.trial = trial
        self.settings = settings
        self.optimum = _search(trial, settings) if settings.theta is None else Optimum(settings.theta, np.nan, [])
        self._kriging: KrigingModel | None = KrigingModel(trial, settings) if settings.standard_error else None

    @property
    def kriging(self) -> KrigingModel:
        if self._kriging is None:
            self._kriging = KrigingModel(self.trial, self.settings)
        return self._kriging

    @property
    def sharing(self) -> Hashable | None:
        return None if self.settings.standard_error else self.optimum.theta

    def report(self) -> dict[str, float]:
        return {"theta": self.optimum.theta, "held_out_rmse": self.optimum.error, "d_typ": self.trial.d_typ}

    def noise(self, values: np.ndarray) -> np.ndarray:
        return self.kriging.noise(values)

    @cached_property
    def _corrected(self) -> tuple[_OnSurface | _InSpace, np.ndarray]:
        assert self.trial.samples is not None
        path = _path(self.trial.samples, self.trial, self.settings, self.trial.d_typ)
        return path, path.corrected(self.optimum.theta, self.settings.order)

    def _mean(self, targets: Targets, around: HaloSamples | None) -> np.ndarray:
        theta, order, where = self.optimum.theta, self.settings.order, targets.where
        if around is not None and isinstance(where, Cells):
            return tile.algorithm_1(
                around, (where.rows, where.columns), theta, order, self.trial.d_typ, targets.threads
            )
        path, psi = self._corrected
        if isinstance(where, Cells) or self.trial.dimensions != 2:
            return path.predict(psi, where, theta, order)
        along = np.argsort(hilbert.point_keys(where[:, :2]))
        mean = np.empty((targets.size, 1))
        mean[along] = path.predict(psi, where.take(along, axis=0), theta, order)
        return mean

    def predict(self, targets: Targets, standard_error: bool = False, around: HaloSamples | None = None) -> Prediction:
        mean = self._mean(targets, around)
        if not standard_error:
            return Prediction(mean)
        best, spread = self.kriging.predict(targets, True, around)
        assert spread is not None
        return Prediction(mean, np.hypot(spread, (mean - best)[:, 0]))
