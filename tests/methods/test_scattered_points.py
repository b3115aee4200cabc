"""Algorithm 1 on scattered points, through the regressor, against the oracle and its own invariants."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paper_functions import franke
from scipy.interpolate import griddata

from kbr_grid import KineticRegressor
from kbr_grid.core.tree import typical_spacing
from kbr_grid.methods.kinetic import points as general

seeds = st.integers(0, 2**31)
orders = st.integers(0, 2)


def problem(dims, seed=0, count=500):
    """Samples of a noisy wave, queries away from the walls, and d_typ²."""
    rng = np.random.default_rng(seed)
    points = rng.random((count, dims))
    values = np.sin(4 * points).sum(axis=1) + 0.1 * rng.normal(size=count)
    return points, values, 0.3 + 0.4 * rng.random((60, dims)), typical_spacing(points) ** 2


def regress(points, values, queries, theta, order=2):
    return KineticRegressor(theta=theta, order=order).fit(points, values).predict(queries)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("ratio", [0.3, 1.5])
@pytest.mark.parametrize("dims", [1, 2, 3, 4])
def test_matches_the_oracle(dims, ratio, order):
    points, values, queries, scale = problem(dims)
    theta = ratio * scale
    fair = oracle.surrounded(points, queries, theta, min(order, 1))
    assert fair.mean() > 0.8
    expected = oracle.algorithm_1(points, values, queries, theta, order)[fair]
    np.testing.assert_allclose(general.estimate(points, values, queries, theta, order)[fair], expected, atol=1e-6)
    tolerance = 2e-4 if dims == 2 else 1e-6  # the 2-D path has float32 weights
    np.testing.assert_allclose(regress(points, values, queries, theta, order)[fair], expected, atol=tolerance)


def test_matches_the_oracle_in_six_dimensions():
    points, values, queries, scale = problem(6, count=1500)
    fair = oracle.surrounded(points, queries, scale / 4, 1, shift=2)
    assert fair.mean() > 0.8
    expected = oracle.algorithm_1(points, values, queries, scale / 4, 1)
    np.testing.assert_allclose(regress(points, values, queries, scale / 4, 1)[fair], expected[fair], atol=1e-4)


@given(seeds, st.integers(1, 6), orders, st.floats(-8, 3))
def test_weights_are_positive_and_sum_to_one_everywhere(seed, dims, order, log_ratio):
    points, _, queries, scale = problem(dims, seed, count=60)
    weights = general.estimate(points, np.eye(60), 10 * queries - 4.5, 10**log_ratio * scale, order)
    np.testing.assert_allclose(weights.sum(axis=1), 1, atol=1e-12)
    assert order == 2 or weights.min() >= 0


@given(seeds, st.integers(1, 4), st.integers(1, 2), st.floats(-0.5, 0.5))
def test_planes_come_back(seed, dims, order, log_ratio):
    points, _, queries, scale = problem(dims, seed)
    slope = np.arange(1.0, dims + 1)
    estimate = regress(points, 280 + points @ slope, queries, 10**log_ratio * scale, order)
    near = np.linalg.norm(points[None] - queries[:, None], axis=-1).min(axis=1) < 2 * scale**0.5
    np.testing.assert_allclose(estimate[near], 280 + queries[near] @ slope, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("theta", [1e-4, 3e-3])
def test_the_shift_converges_at_walls_and_corners(dims, theta):
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, 12)] * dims), axis=-1).reshape(-1, dims)
    queries = np.random.default_rng(0).choice([1e-3, 0.02, 0.5, 0.98, 1 - 1e-3], (80, dims))
    np.testing.assert_allclose(general.estimate(lattice, lattice, queries, theta, 1), queries, atol=1e-8)


@pytest.mark.parametrize("dims", [1, 2, 3, 4])
def test_order_one_tends_to_delaunay(dims):
    points, values, queries, scale = problem(dims)
    delaunay = griddata(points, values, queries).ravel()
    misses = [
        np.abs(general.estimate(points, values, queries, ratio * scale, 1) - delaunay).mean()
        for ratio in (1e-1, 1e-2, 1e-3, 1e-7)
    ]
    assert misses[0] > misses[1] > misses[2]
    assert misses[3] < 1e-7
    assert np.abs(regress(points, values, queries, 1e-30, 1) - delaunay).mean() < 2e-4


@given(seeds, st.integers(1, 4), orders)
def test_flips_swaps_units_and_the_order_of_rows_change_nothing(seed, dims, order):
    points, values, queries, theta = problem(dims, seed, count=200)
    queries = 3 * queries - 1  # outside the hull too
    plain = regress(points, values, queries, theta, order)
    moved = regress(
        5e5 - 1e3 * points[::-1, ::-1], 2 * values[::-1] + 273, 5e5 - 1e3 * queries[:, ::-1], 1e6 * theta, order
    )
    np.testing.assert_allclose((moved - 273) / 2, plain, atol=5e-3 if dims == 2 else 1e-6)


@pytest.mark.parametrize("dims", [1, 2, 3, 6])
@pytest.mark.parametrize("theta", [1e-300, 1e-6, 0.01, 1e6, 1e300])
def test_far_outside_and_at_any_theta_the_estimate_is_bounded(dims, theta):
    points, values, queries, _ = problem(dims, count=200)
    queries = np.concatenate([(queries[:10] - 0.5) * far + 0.5 for far in (1, 5, 1e3, 1e9, 1e200)])
    estimate = regress(points, values, queries, theta, 1)
    assert values.min() - 1e-9 <= estimate.min() and estimate.max() <= values.max() + 1e-9


def test_on_a_line_gaps_are_linear_and_the_ends_are_held():
    x = np.r_[np.linspace(0, 1, 50), np.linspace(9, 10, 50)][:, None]
    estimate = regress(x, 3 * x[:, 0], [[-2.0], [3.0], [5.0], [7.5], [14.0]], 4e-4)
    np.testing.assert_allclose(estimate, [0, 9, 15, 22.5, 30], atol=1e-6)


@pytest.mark.parametrize("dims", [2, 3])
def test_samples_between_dense_clusters_still_count(dims):
    rng = np.random.default_rng(0)
    points = np.concatenate([0.1 + 0.01 * rng.random((3000, dims)), rng.random((200, dims))])
    queries, slope = 0.35 + 0.3 * rng.random((200, dims)), np.arange(1.0, dims + 1)
    np.testing.assert_allclose(regress(points, points @ slope, queries, 1e-6), queries @ slope, atol=1e-5)


@pytest.mark.parametrize("dims", [2, 3])
def test_samples_on_one_line_are_interpolated_along_it(dims):
    along = np.linspace(0, 1, 40)[:, None] * np.ones(dims)
    queries = np.array([[0.31], [0.5], [0.77]]) * np.ones(dims)
    np.testing.assert_allclose(regress(along, along[:, 0], queries, 1e-3), queries[:, 0], atol=1e-5)


@pytest.mark.parametrize(("count", "printed"), [(500, 9.06e-3), (2000, 2.69e-3), (8000, 1.00e-3)])
def test_franke_reaches_the_papers_error(count, printed):
    points = np.random.default_rng(0).random((count, 2))
    queries = np.stack(np.meshgrid(*[np.linspace(0, 1, 100)] * 2), axis=-1).reshape(-1, 2)
    truth = franke(queries)

    def rmse(**arguments):
        estimate = KineticRegressor(**arguments).fit(points, franke(points)).predict(queries)
        return np.sqrt(np.mean((estimate - truth) ** 2)) / np.abs(truth).max()

    assert rmse(method="paper") < 1.15 * printed
    assert rmse(search="gradient") < 1.15 * printed
    assert rmse(method="paper") < rmse(order=0) / 2
