import numpy as np
import pytest

from kbr_grid.core.metrics import error_measures
from kbr_grid.methods.kinetic.search import candidates, search_theta

POINTS = np.random.default_rng(0).random((20_000, 2))
D_TYP = 0.007


def bowl(best):
    """Steeper on the hot side, as real landscapes are."""
    return lambda theta: (theta / best) ** 0.5 + 2 * (theta / best) ** -0.25


def test_candidates_start_at_the_variance_and_follow_the_iteration():
    thetas = candidates(POINTS, D_TYP)
    radii = ((POINTS - POINTS.mean(0)) ** 2).sum(1)
    weights = np.exp(-radii / (2 * thetas[3]))
    assert thetas[0] == pytest.approx(POINTS.var(0).sum())
    assert thetas[4] == pytest.approx(0.5 * np.mean(radii * weights / weights.sum()) + 0.5 * thetas[3], rel=1e-9)


def test_candidates_get_cold_on_a_ring():
    angle = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    assert candidates(np.c_[np.cos(angle), np.sin(angle)], 0.02)[-1] < 1e-3 * 0.02**2


@pytest.mark.parametrize("ratio", [0.02, 0.25, 0.7, 1.0, 3.0, 40.0])
def test_entropy_search_finds_the_minimum_in_few_evaluations(ratio):
    error = bowl(ratio * D_TYP**2)
    found = search_theta(error, POINTS, D_TYP)
    assert found.theta == pytest.approx(ratio * D_TYP**2, rel=0.12)
    assert found.error == error(found.theta)
    assert len(found.tried) <= 10


@pytest.mark.parametrize("ratio", [0.25, 3.0, 40.0])
def test_gradient_search_finds_the_same_minimum(ratio):
    found = search_theta(bowl(ratio * D_TYP**2), POINTS, D_TYP, "gradient")
    assert found.theta == pytest.approx(ratio * D_TYP**2, rel=0.1)


@pytest.mark.parametrize("strategy", ["entropy", "gradient"])
def test_units_change_nothing(strategy):
    error = bowl(2.3 * D_TYP**2)
    plain = search_theta(error, POINTS, D_TYP, strategy)
    scaled = search_theta(lambda theta: 1e-7 * error(theta / 1e6), 1e3 * POINTS + 5e4, 1e3 * D_TYP, strategy)
    assert scaled.theta == pytest.approx(1e6 * plain.theta, rel=1e-6)


def test_a_thorough_search_looks_past_a_dip():
    def error(theta):
        return min(bowl(D_TYP**2)(theta), 0.9 * bowl(300 * D_TYP**2)(theta))

    assert search_theta(error, POINTS, D_TYP, thorough=True).theta == pytest.approx(300 * D_TYP**2, rel=0.12)


def test_rounding_noise_does_not_move_theta():
    error, rng = bowl(2.3 * D_TYP**2), np.random.default_rng(1)
    noisy = search_theta(lambda theta: error(theta) * (1 + 1e-5 * rng.normal()), POINTS, D_TYP)
    assert noisy.theta == search_theta(error, POINTS, D_TYP).theta


@pytest.mark.parametrize("strategy", ["entropy", "gradient"])
@pytest.mark.parametrize("value", [0.0, 1.0, np.nan])
@pytest.mark.parametrize(("points", "d_typ"), [(POINTS, D_TYP), (POINTS[:1], np.nan), (np.ones((4, 2)), 0.0)])
def test_flat_landscapes_and_lone_points_give_a_usable_theta(strategy, value, points, d_typ):
    found = search_theta(lambda theta: value, points, d_typ, strategy)
    assert 0 < found.theta < np.inf
    assert len(found.tried) <= 3


def test_error_measures_skip_gaps():
    scores = error_measures([1, 2, 6, np.nan, 0], [1, 3, 3, 9, np.nan])
    assert scores == pytest.approx({"l1": 4 / 3, "rmse": (10 / 3) ** 0.5, "linf": 3, "r2": 1 - (10 / 3) / (8 / 9)})
    assert np.isnan(error_measures([1, 2, 3], [0.1, 0.1, 0.1])["r2"])
    assert np.isnan(error_measures([np.nan], [1])["rmse"])
