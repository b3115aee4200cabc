"""Many fields kriged with one factorisation for each patch, against one dense solve."""

import numpy as np

from kbr_grid.core.samples import scattered
from kbr_grid.core.space import FLAT
from kbr_grid.methods.kriging.covariance import STRUCTURES, Covariance, Units
from kbr_grid.methods.kriging.neighbourhood.search import Search
from kbr_grid.methods.kriging.solve.fields import krige_fields
from kbr_grid.methods.model import Targets


def test_fields_get_the_weights_and_the_variance_of_ordinary_kriging():
    rng = np.random.default_rng(0)
    points = np.indices((4, 4)).reshape(2, -1).T + rng.uniform(0.4, 0.6, (16, 2))
    samples, _ = scattered(points, np.zeros(16), FLAT, covariates=rng.normal(size=(16, 8)))
    places = np.pad(rng.uniform(1, 3, (30, 2)), ((0, 0), (0, 1)))
    units = Units(FLAT, 2, 1.0, 1.0, np.ones(8), np.zeros(8))
    covariance = Covariance(1.5 ** np.arange(STRUCTURES), 0.1, 0.0, np.zeros((1, 2)), np.empty(0), np.empty(0))

    kriged = krige_fields(Search(samples, units, STRUCTURES), covariance, Targets(places, np.empty((30, 0))))

    def between(a, b):
        squares = ((a[:, None] - b) ** 2).sum(axis=2) / units.length**2
        return np.exp(-squares[:, :, None] / (2 * 4.0 ** np.arange(STRUCTURES))) @ covariance.sills

    matrix = np.pad(between(samples.positions, samples.positions) + 0.1 * np.eye(16), (0, 1), constant_values=1)
    matrix[-1, -1] = 0
    right = np.pad(between(samples.positions, places), ((0, 1), (0, 0)), constant_values=1)
    weights = np.linalg.solve(matrix, right)
    np.testing.assert_allclose(kriged.estimates, weights[:-1].T @ samples.covariates, atol=0.01)
    np.testing.assert_allclose(kriged.variance, covariance.sills.sum() - (weights * right).sum(axis=0), rtol=0.005)
