"""The paper's whole procedure on scattered points: the 80:20 split, the search for θ, and the fit to all samples."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.draws import VALIDATION_SHARE, Stream, uniform
from kbr_grid.core.metrics import error_measures
from kbr_grid.core.samples import place, scattered
from kbr_grid.core.space import FLAT
from kbr_grid.core.tree import build, item_values, spacing, typical_spacing
from kbr_grid.methods.kinetic import surface
from kbr_grid.methods.kinetic.points import Cloud
from kbr_grid.methods.kinetic.search import Strategy, search_theta
from kbr_grid.methods.kriging.model import AutoModel

FEW_SAMPLES = 2000
EVEN_COVER = 0.6  # n d_typ² over the bounding box's area: about 0.9 for even samples, and far less for clusters


class Plane:
    """The vectorised 2-D path, with the methods of `Cloud`. φ goes along with ψ, for the fallback in wide gaps."""

    def __init__(self, points: np.ndarray) -> None:
        samples, self.rows = scattered(points, np.empty((len(points), 0)), FLAT)
        self.tree = build(samples)
        self.d_typ = spacing(self.tree, FLAT) if len(points) > 1 else 0.0

    def corrected(self, values: np.ndarray, theta: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        samples = values[self.rows, None]
        phi = item_values(self.tree, samples)
        if order < 2:
            return phi, phi
        kernel = surface.kernel_for(self.tree.extent, theta, order, self.d_typ, FLAT)
        own = surface.smooth(self.tree, kernel, phi, phi, self.tree.centres[: self.tree.size])
        return item_values(self.tree, 2 * samples - own), phi

    def predict(self, psi: tuple[np.ndarray, np.ndarray], queries: np.ndarray, theta: float, order: int) -> np.ndarray:
        along = np.argsort(hilbert.point_keys(queries))
        kernel = surface.kernel_for(self.tree.extent, theta, order, self.d_typ, FLAT)
        out = np.empty((len(queries), 1))
        out[along] = surface.smooth(self.tree, kernel, *psi, place(queries.take(along, axis=0), FLAT))
        return out


def _path_for(points: np.ndarray, rough: bool = False) -> tuple[Any, float]:
    """The compiled path for these samples, and d_typ.

    The 2-D path is several times faster, but takes one d_typ for the whole field. Between clusters it would see only
    wide gaps, so uneven samples go the general way.
    """
    if points.shape[1] != 2:
        d_typ = typical_spacing(points)
    else:
        plane = Plane(points)
        d_typ, area = plane.d_typ, np.ptp(points[:, 0]) * np.ptp(points[:, 1])
        if len(points) * d_typ**2 > EVEN_COVER * area > 0:
            return plane, d_typ
    return Cloud(points, d_typ, rough), d_typ


def folds(points: np.ndarray, seed: int) -> np.ndarray:
    """Deal the samples at random into five equal parts, whatever their order. Part 0 is the paper's 20%."""
    dealt = np.lexsort(points.T)[np.argsort(uniform(seed, Stream.VALIDATION, np.arange(len(points))))]
    fold = np.empty(len(points), dtype=int)
    fold[dealt] = np.arange(len(points)) % round(1 / VALIDATION_SHARE)
    return fold


class PaperModel:
    """Algorithm 1 fitted to distinct, finite samples. It has the attributes and `predict` of `auto`'s model."""

    def __init__(
        self, points: np.ndarray, values: np.ndarray, theta: float | None, order: int, strategy: Strategy, seed: int
    ) -> None:
        self.points, self.values, self.order, self.seed = points, values, order, seed
        self.path, d_typ = _path_for(points)
        self.held_out_rmse = np.nan
        self.report: dict[str, Any] = {"order": order, "d_typ": d_typ, "tried": []}
        if theta is None and len(points) < 3:
            theta = d_typ**2 or 1.0
        elif theta is None:
            held = folds(points, seed) == 0
            training, _ = _path_for(points[~held], rough=True)

            def validation_error(theta: float) -> float:
                psi = training.corrected(values[~held], theta, order)
                return error_measures(training.predict(psi, points[held], theta, order)[:, 0], values[held])["rmse"]

            found = search_theta(validation_error, points, d_typ, strategy, thorough=len(points) <= FEW_SAMPLES)
            theta, self.held_out_rmse, self.report["tried"] = found.theta, found.error, found.tried
        self.theta = float(theta)
        self.psi = self.path.corrected(values, self.theta, order)

    def predict(self, queries: np.ndarray, standard_error: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
        estimate = self.path.predict(self.psi, queries, self.theta, self.order)[:, 0]
        if not standard_error:
            return estimate, None
        # Algorithm 1 has no model of its error. Under auto's, it is auto's own error and the distance between the two.
        best, spread = self._auto.predict(queries, standard_error=True)
        assert spread is not None
        return estimate, np.hypot(spread, estimate - best)

    @cached_property
    def _auto(self) -> AutoModel:
        return AutoModel(self.points, self.values, self.seed)
