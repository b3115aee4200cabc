"""The compiled derivatives of the vector likelihood, against differences of its formula."""

from dataclasses import replace

import numpy as np
import pytest

from kbr_grid.methods.vector import fit
from kbr_grid.methods.vector.neighbourhoods import Neighbourhoods


def objective(data, parameters):
    covariance = fit._unpack(parameters)
    matrices = fit.add_noise(covariance.among(data.offsets, data.directions), covariance, data.error_variance)
    energies = np.einsum("pi,pij,pj->p", data.values, np.linalg.inv(matrices), data.values)
    freedom = fit.DEGREES_OF_FREEDOM
    terms = np.linalg.slogdet(matrices)[1] + (data.values.shape[1] + freedom) * np.log1p(energies / freedom)
    return terms.sum() / 2


@pytest.mark.parametrize("components", [1, 2])
def test_the_gradient_and_the_products_match_differences(components):
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, (3, components, 12))
    values = rng.normal(size=(3, 12 * components))
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=2)
    data = Neighbourhoods(rng.uniform(-3, 3, (3, 2, 12)), directions, values, 0 * values, None, 0, None)
    parameters = rng.normal(0, 0.4, 2 * 4 + 3)
    steps = 1e-4 * np.eye(parameters.size)
    slopes = [(objective(data, parameters + step) - objective(data, parameters - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(fit._score(data, parameters)[0], slopes, atol=2e-3)

    # The matrix is linear in the sills, so the products sum to the matrix without its constant part, times the values.
    covariance = fit._unpack(parameters)
    constant = replace(covariance, sills=0 * covariance.sills).among(data.offsets, directions)
    matrices = covariance.among(data.offsets, directions) - constant
    products = fit._differentiate_sills(data, covariance, matrices, values)[1]
    np.testing.assert_allclose(products.sum(axis=(0, 3)), np.einsum("pij,pj->pi", matrices, values), atol=1e-4)
