"""`auto` fitted to scattered points in any dimension, for the regressor."""

from __future__ import annotations

import numpy as np

from kbr_grid.method import auto
from kbr_grid.method.samples import place, scattered
from kbr_grid.method.space import FLAT
from kbr_grid.method.tree import build, spacing
from kbr_grid.method.tuning import Asked, tune


class AutoModel:
    """The tuned model of distinct, finite samples."""

    def __init__(self, points: np.ndarray, values: np.ndarray, seed: int) -> None:
        self._samples, _ = scattered(points, values, FLAT)
        d_typ = spacing(build(self._samples), FLAT)
        asked = Asked.anywhere(len(points))
        self._tuning, self.held_out_rmse = tune(self._samples, asked, FLAT, points.shape[1], d_typ, seed)
        self.theta = self._tuning.theta
        self.report = {"d_typ": d_typ, **self._tuning.report()}

    def predict(self, queries: np.ndarray, standard_error: bool = False) -> tuple[np.ndarray, np.ndarray | None]:
        """The estimate, and if asked the standard error of a new reading."""
        estimate, doubt = auto.predict(self._tuning, self._samples, place(queries, FLAT), standard_error)
        return np.maximum(estimate, 0) if self._samples.values.min() >= 0 else estimate, doubt
