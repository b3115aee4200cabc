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
"""With up to this many samples, the search also tries every higher candidate for θ."""
# This fraction of the samples forms the training set of the search, and the rest is the validation set.
TRAINING_FRACTION = 0.8


class _OnSurface:
    """Algorithm 1 for samples on a plane or the sphere. φ is kept beside ψ, for the weighting in wide gaps."""

    def __init__(self, samples: Samples, space: Space, d_typ: float) -> None:
        self.samples = samples
        self.space = space
        self.d_typ = d_typ
        self.tree = build(samples)
        self.phi = item_values(self.tree, samples.values)

    def corrected(self, theta: float, order: int) -> np.ndarray:
        """Compute the corrected values ψ. Block means are left as they are, being too far away for it to matter."""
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
    """Algorithm 1 for samples in any other number of dimensions."""

    def __init__(self, samples: Samples, dimensions: int, d_typ: float, rough: bool) -> None:
        self.values = samples.values
        self.dimensions = dimensions
        self.tree = PointTree(samples.positions[:, :dimensions], d_typ, rough)

    def corrected(self, theta: float, order: int) -> np.ndarray:
        return self.tree.corrected(self.values, theta, order)

    def predict(self, psi: np.ndarray, where: np.ndarray | Cells, theta: float, order: int) -> np.ndarray:
        assert not isinstance(where, Cells)
        return self.tree.predict(psi, where[:, : self.dimensions], theta, order)


def _choose_implementation(
    samples: Samples, training_set: TrainingSet, settings: Settings, d_typ: float, rough: bool = False
) -> _OnSurface | _InSpace:
    if training_set.dimensions == 2 and not settings.general_path:
        return _OnSurface(samples, training_set.space, d_typ)
    return _InSpace(samples, training_set.dimensions, d_typ, rough)


def _search(training_set: TrainingSet, settings: Settings) -> Optimum:
    """Search for the θ with the least validation error on the paper's split. With too few samples, θ is d_typ²."""
    samples, held_out = training_set.samples, training_set.validation
    assert samples is not None and held_out is not None
    if not held_out.any() or np.count_nonzero(~held_out) < 4 or not np.ptp(samples.values):
        return Optimum(training_set.d_typ**2 or 1.0, np.nan, [])
    training = samples.pick(~held_out)
    validation = samples.pick(held_out)
    with_blocks = (training.counts > 1).any()
    training_spacing = (
        training_set.d_typ / np.sqrt(TRAINING_FRACTION) if with_blocks else spacing(build(training), training_set.space)
    )
    path = _choose_implementation(training, training_set, settings, training_spacing, rough=True)

    def error(theta: float) -> float:
        estimate = path.predict(path.corrected(theta, settings.order), validation.positions, theta, settings.order)
        return float(np.sqrt(np.mean((estimate - validation.values) ** 2)))

    positions = training.positions if training_set.space.sphere else training.positions[:, : training_set.dimensions]
    return search_theta(error, positions, training_spacing, settings.search, thorough=training.size <= FEW_SAMPLES)


class KineticModel:
    """Kinetic-based regularization at one θ.

    Algorithm 1 has no error model. Its standard error is computed under the kriging model, from the kriging variance
    and the squared difference between the two estimates.
    """

    def __init__(self, training_set: TrainingSet, settings: Settings) -> None:
        self.training_set = training_set
        self.settings = settings
        self.optimum = (
            _search(training_set, settings) if settings.theta is None else Optimum(settings.theta, np.nan, [])
        )
        self._kriging: KrigingModel | None = KrigingModel(training_set, settings) if settings.standard_error else None

    @property
    def kriging(self) -> KrigingModel:
        if self._kriging is None:
            self._kriging = KrigingModel(self.training_set, self.settings)
        return self._kriging

    @property
    def sharing(self) -> Hashable | None:
        return None if self.settings.standard_error else self.optimum.theta

    def report(self) -> dict[str, float]:
        return {"theta": self.optimum.theta, "held_out_rmse": self.optimum.error, "d_typ": self.training_set.d_typ}

    def noise(self, values: np.ndarray) -> np.ndarray:
        return self.kriging.noise(values)

    @cached_property
    def _corrected(self) -> tuple[_OnSurface | _InSpace, np.ndarray]:
        assert self.training_set.samples is not None
        path = _choose_implementation(
            self.training_set.samples, self.training_set, self.settings, self.training_set.d_typ
        )
        return path, path.corrected(self.optimum.theta, self.settings.order)

    def _mean(self, targets: Targets, halo: HaloSamples | None) -> np.ndarray:
        theta, order, where = self.optimum.theta, self.settings.order, targets.where
        if halo is not None and isinstance(where, Cells):
            return tile.algorithm_1(
                halo, (where.rows, where.columns), theta, order, self.training_set.d_typ, targets.threads
            )
        path, psi = self._corrected
        if isinstance(where, Cells) or self.training_set.dimensions != 2:
            return path.predict(psi, where, theta, order)
        along = np.argsort(hilbert.point_keys(where[:, :2]))
        mean = np.empty((targets.size, 1))
        mean[along] = path.predict(psi, where.take(along, axis=0), theta, order)
        return mean

    def predict(self, targets: Targets, standard_error: bool = False, halo: HaloSamples | None = None) -> Prediction:
        mean = self._mean(targets, halo)
        if not standard_error:
            return Prediction(mean)
        kriging_mean, kriging_error = self.kriging.predict(targets, True, halo)
        assert kriging_error is not None
        return Prediction(mean, np.hypot(kriging_error, (mean - kriging_mean)[:, 0]))
