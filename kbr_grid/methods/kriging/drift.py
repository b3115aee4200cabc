"""Which covariates can serve as drift terms, and what becomes of the samples that lack one.

Such a sample is left out of the fit. In the estimate it takes the covariate's mean over the nearest samples that have
it, and its error variance grows by (β² + Var b) · v, where v is the variance of that stand-in. See `covariance`.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core.neighbours import nearest_items
from kbr_grid.core.samples import Samples
from kbr_grid.core.tree import build, item_values, nearest
from kbr_grid.methods.kriging.covariance import Covariance, Units

FEWEST = 8
"""A slope is not fitted to fewer samples."""
DONORS = 8
"""The number of samples that a stand-in is the mean of."""


def usable(covariates: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """Select the offered covariates, in their order, that vary among enough of the samples that have them all."""
    chosen = np.zeros_like(offered)
    complete = np.ones(len(covariates), bool)
    for k in np.flatnonzero(offered):
        also = complete & np.isfinite(covariates[:, k])
        if np.count_nonzero(also) >= FEWEST and np.ptp(covariates[also, k]):
            chosen[k] = True
            complete = also
    return chosen


def complete_covariates(samples: Samples, units: Units, covariance: Covariance) -> Samples:
    """Return the samples with stand-ins for their missing covariates."""
    missing = ~np.isfinite(samples.covariates)
    if not missing.any():
        return samples
    table = samples.covariates.copy()
    variance = np.zeros(samples.size)
    for k in np.flatnonzero(missing.any(axis=0)):
        lacking = missing[:, k]
        table[lacking, k] = units.covariate_means[k]
        uncertainty = np.ones(np.count_nonzero(lacking))
        if not lacking.all():
            donors = samples.pick(~lacking)
            tree = build(donors)
            places = samples.positions[lacking]
            items = nearest_items(tree, places, units.space, min(DONORS, donors.size))
            near = item_values(tree, donors.covariates[:, [k]])[items, 0]
            table[lacking, k] = near.mean(axis=1)
            remoteness = 1 + nearest(tree, places, units.space)[:, 0] / units.d_typ
            uncertainty = np.minimum((near / units.covariates[k]).var(axis=1) * remoteness, 1)
        variance[lacking] += (covariance.slopes[k] ** 2 + covariance.slope_variances[k]) * uncertainty
    known = samples.error_variance if samples.error_variance.size else 0.0
    return samples._replace(covariates=table, error_variance=known + variance[:, None] * units.value**2)
