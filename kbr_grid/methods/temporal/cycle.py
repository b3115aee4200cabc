"""The mean yearly or daily cycle of the distant steps, as far as the near ones do not already tell it.

The prior's weights, applied to the mean cycle, miss it by Σ_b m_b · bin_b. That is large across a long outage, and mere
noise where the near steps follow the cycle well. So each band of it is shrunk by Wiener's factor

    1 - (Σ_b m_b² · anomaly variance / steps in bin b) / (its mean square).
"""

from __future__ import annotations

import numpy as np

from kbr_grid.methods.temporal.steps import Steps

_TINY = 1e-20


class Cycle:
    def __init__(
        self,
        steps: Steps,
        anomalies: np.ndarray,
        numbers: list[int],
        bins: np.ndarray,
        sizes: np.ndarray,
        probes: list[np.ndarray],
    ) -> None:
        """`bins` and `anomalies` are the bands of the bins with these `numbers` and of the steps, less their mean.

        `sizes` are the bins' weights, and `probes` the cells that stand for each level.
        """
        self.steps = steps
        self.bins = bins
        self.sizes = sizes
        self.in_bins = steps.timeline.shares()[:, numbers]
        self.products = np.array([bins[:, cells] @ bins[:, cells].T / max(cells.size, 1) for cells in probes])
        variances = []
        for cells in probes:
            weights = steps.coverage[:, cells] ** 2
            squares = (anomalies[:, cells] - self.in_bins @ bins[:, cells]) ** 2
            variances.append((weights * squares).sum() / (weights.sum() + _TINY))
        self.noise = np.outer(variances, (steps.shares.max() ** 2) / sizes)

    def missed(self, target: int, nearest: np.ndarray, known: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(levels, bins): the shrunk m, for the prior's weights on the nearest steps and on the composite."""
        sizes = self.steps.shares[known] ** 2
        in_composite = (self.sizes + sizes @ self.in_bins[known]) / (self.sizes.sum() + sizes.sum())
        missed = self.in_bins[target] - weights @ np.vstack([self.in_bins[nearest], in_composite])
        squares = np.einsum("la,lab,lb->l", missed, self.products, missed)
        gains = np.maximum(1 - (missed**2 * self.noise).sum(axis=1) / (squares + _TINY), 0)
        return missed * gains[:, None]
