"""Some steps of one region, scaled and split into bands."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.methods.temporal.pyramid import Pyramid
from kbr_grid.methods.temporal.timeline import Timeline


class Steps(NamedTuple):
    timeline: Timeline
    pyramid: Pyramid
    offset: float
    scale: float
    values: np.ndarray
    """(steps, rows, columns): (z - offset) / scale, and 0 in the gaps."""
    coverage: np.ndarray
    """(steps, pyramid.size). On the finest level it is each sample's weight, and 0 in the gaps."""

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, timeline: Timeline) -> Steps:
        """From values that count as far as their weights, from 0 to 1, say."""
        seen = weights > 0
        lowest = float(values.min(where=seen, initial=np.inf))
        highest = float(values.max(where=seen, initial=-np.inf))
        offset = lowest / 2 + highest / 2 if seen.any() else 0.0
        scale = highest / 2 - lowest / 2 if highest > lowest else abs(offset) or 1.0
        scaled = np.zeros(values.shape, np.float32)
        for step, field in enumerate(values):
            scaled[step] = np.where(seen[step], (field.astype(np.float64) - offset) / scale, 0)
        pyramid = Pyramid(values.shape[1:])
        return cls(timeline, pyramid, offset, scale, scaled, pyramid.means(weights))

    @property
    def shares(self) -> np.ndarray:
        """How much of the region each step has seen."""
        return self.coverage[:, -1]

    def bands_alone(self) -> np.ndarray:
        """The bands of each step, with its gaps filled from itself."""
        bands = np.zeros(self.coverage.shape, np.float32)
        for step in np.flatnonzero(self.shares):
            bands[step] = self.pyramid.bands(self.pyramid.filled(self.values[step], self.coverage[step])[None])[0]
        return bands
