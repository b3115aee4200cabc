"""KineticRegressor as a scikit-learn estimator, and on bad input."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_regressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import check_estimator

from kbr_grid import KineticRegressor

RNG = np.random.default_rng(0)
X, QUERIES = RNG.random((400, 2)), 0.1 + 0.8 * RNG.random((300, 2))
METHODS = ["auto", "paper"]


def wave(x):
    return np.sin(5 * x[:, 0]) * np.cos(3 * x[:, -1])


Y = wave(X) + 0.05 * RNG.normal(size=len(X))


@pytest.mark.filterwarnings("ignore:.*does not inherit from", "ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("method", METHODS)
def test_passes_scikit_learns_own_checks(method):
    results = check_estimator(KineticRegressor(method), on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert len(results) > 40


def test_works_in_pipelines_and_searches():
    assert is_regressor(KineticRegressor())
    assert repr(clone(KineticRegressor(theta=0.1, seed=3))) == "KineticRegressor(theta=0.1, seed=3)"
    pipeline = make_pipeline(MinMaxScaler(), KineticRegressor())
    assert cross_val_score(pipeline, X * [1e4, 1e-2], Y, cv=3).min() > 0.95
    assert GridSearchCV(KineticRegressor(), {"theta": [3e-3, 1.0]}, cv=3).fit(X, Y).best_params_ == {"theta": 3e-3}


def test_needs_no_scikit_learn():
    code = """
import sys
sys.modules["sklearn"] = None
import kbr_grid
model = kbr_grid.KineticRegressor(theta=1.0)
try:
    model.predict([[0.0]])
except ValueError as error:
    print(error)
print(model.fit([[0.0], [1.0]], [0.0, 2.0]).predict([[0.25]]).round(3))
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "not fitted" in printed and "[0.5]" in printed


@pytest.mark.parametrize("method", METHODS)
def test_reports_what_it_chose_and_survives_pickling(method):
    model = KineticRegressor(method).fit(X, Y)
    assert model.theta_ > 0 and model.report_["method"] == method and model.report_["samples"] == len(X)
    assert 0.04 < model.held_out_rmse_ < 0.09  # the noise is 0.05
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(QUERIES), model.predict(QUERIES))
    weights = QUERIES[:, 0]
    expected = r2_score(wave(QUERIES), model.predict(QUERIES), sample_weight=weights)
    assert model.score(QUERIES, wave(QUERIES), weights) == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dims", [1, 2, 3])
def test_standard_errors_cover_new_readings_and_grow_away_from_the_samples(method, dims):
    rng = np.random.default_rng(dims)
    points = rng.random((1100, dims))
    readings = wave(points) + 0.05 * rng.normal(size=len(points))
    model = KineticRegressor(method).fit(points[:600], readings[:600])
    estimate, std = model.predict(points[600:], return_std=True)
    np.testing.assert_allclose(estimate, model.predict(points[600:]), atol=1e-6)
    assert 0.9 <= np.mean(np.abs(estimate - readings[600:]) < 1.96 * std) <= 0.99
    assert model.predict(np.full((1, dims), 2.0), return_std=True)[1] > 2 * np.median(std)


def test_the_final_estimate_uses_all_samples_at_the_theta_found():
    found = KineticRegressor("paper").fit(X, Y)
    given = KineticRegressor(theta=found.theta_).fit(X, Y)
    np.testing.assert_array_equal(found.predict(QUERIES), given.predict(QUERIES))
    assert np.isnan(given.held_out_rmse_)


@pytest.mark.parametrize("search", ["entropy", "gradient"])
def test_the_search_does_not_depend_on_units_or_the_order_of_rows(search):
    plain = KineticRegressor(search=search).fit(X, Y)
    other = KineticRegressor(search=search).fit(1e3 * X[::-1], 273 + 10 * Y[::-1])
    assert other.theta_ == pytest.approx(1e6 * plain.theta_, rel=0.02)
    assert other.held_out_rmse_ == pytest.approx(10 * plain.held_out_rmse_, rel=1e-3)


def test_the_seed_decides_the_split():
    errors = [KineticRegressor("paper", seed=seed).fit(X, Y).held_out_rmse_ for seed in (0, 0, 1)]
    assert errors[0] == errors[1] != errors[2]


def test_samples_at_one_place_are_averaged():
    twice = KineticRegressor("paper").fit(np.r_[X, X[:150]], np.r_[Y[:150] + 1, Y[150:], Y[:150] - 1])
    once = KineticRegressor("paper").fit(X, Y)
    assert twice.report_["samples"] == len(X)
    np.testing.assert_allclose(twice.predict(QUERIES), once.predict(QUERIES), atol=1e-6)
    assert KineticRegressor("paper").fit([[0.0], [-0.0]], [1, 3]).report_["samples"] == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_a_few_samples_give_a_sensible_answer(method, dims, count):
    points = np.random.default_rng(1).random((count, dims))
    model = KineticRegressor(method).fit(points, np.full(count, 7.0))
    np.testing.assert_allclose(model.predict(np.r_[points, points + 0.1, points - 50]), 7.0)
    assert model.predict(np.empty((0, dims))).shape == (0,)


@pytest.mark.parametrize("method", METHODS)
def test_later_changes_to_the_input_do_not_reach_the_model(method):
    points, values = X.copy(), Y.copy()
    model = KineticRegressor(method).fit(points, values)
    before = model.predict(QUERIES)
    points[:], values[:] = 0, 0
    np.testing.assert_array_equal(model.predict(QUERIES), before)


def test_a_tables_columns_must_keep_their_order():
    table = pd.DataFrame(X, columns=["x", "y"])
    model = KineticRegressor(theta=0.01).fit(table, Y)
    with pytest.raises(ValueError, match=r"columns \['y', 'x'\], not \['x', 'y'\]"):
        model.predict(table[["y", "x"]])
    assert not hasattr(model.fit(X, Y), "feature_names_in_")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "kriging"}, '"auto" or "paper"'),
        ({"method": "auto", "theta": 1.0}, "Drop theta"),
        ({"method": "auto", "order": 1}, "Drop order"),
        ({"theta": 0}, "positive number"),
        ({"theta": np.nan}, "positive number"),
        ({"theta": "1"}, "positive number"),
        ({"order": 3}, "0, 1 or 2"),
        ({"order": True}, "0, 1 or 2"),
        ({"search": "mle"}, '"entropy" or "gradient"'),
        ({"seed": 0.5}, "integer"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        KineticRegressor(**arguments).fit(X, Y)


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (X[:, 0], Y, r"X.reshape\(-1, 1\)"),
        (X, Y[1:], "400 rows and y has 399"),
        (X, np.c_[Y, Y], "one regressor for each"),
        (X, np.where(np.arange(400) == 7, np.nan, Y), "y holds NaN.*first in row 7"),
        (X, np.ma.masked_array(Y, np.arange(400) == 7), "masked entry in 1 of 400"),
        (np.where(X > 0.99, np.inf, X), Y, "X holds NaN, inf"),
        ([["a", "b"]], [1], "only numbers"),
        (np.array([["2020-01-01"]], dtype="M8[D]"), [1], "dates"),
        (X[:0], Y[:0], "no rows"),
    ],
)
def test_bad_samples_are_named(points, values, message):
    with pytest.raises(ValueError, match=message):
        KineticRegressor().fit(points, values)


def hills(count=400):
    rng = np.random.default_rng(7)
    points, height = rng.random((count, 2)), rng.normal(size=count)
    return points, height, np.sin(4 * points[:, 0]) - 0.65 * height


def test_a_covariate_is_used_and_a_missing_one_is_done_without():
    points, height, values = hills()
    known = np.where(np.arange(300) % 10, height[:300], np.nan)
    model = KineticRegressor().fit(points[:300], values[:300], covariates=known)
    assert np.abs(model.predict(points[300:], covariates=height[300:]) - values[300:]).max() < 0.05
    without = KineticRegressor().fit(points[:300], values[:300]).predict(points[300:])
    np.testing.assert_allclose(model.predict(points[300:], covariates=np.full(100, np.nan)), without)


def test_readings_at_one_place_are_weighted_by_their_errors():
    points, _, _ = hills()
    truth = np.sin(4 * points[:, 0])
    errors = np.repeat([0.01, 10.0], 400)
    model = KineticRegressor().fit([*points, *points], [*truth, *(truth + 5)], sample_error=errors)
    assert np.abs(model.predict(points) - truth).max() < 0.02


@pytest.mark.parametrize(
    ("arguments", "known", "asked", "message"),
    [
        ({}, {"covariates": np.ones(3)}, {}, r"must have shape \(400, k\)"),
        ({}, {"covariates": np.arange(400)}, {}, "fit was given 1 covariate"),
        ({}, {}, {"covariates": np.arange(400)}, "fit was given 0 covariate"),
        ({}, {"sample_error": -1}, {}, "pass 0 or more"),
        ({"theta": 0.1}, {"sample_error": 1}, {}, "terms of the kriging system"),
    ],
)
def test_covariates_and_errors_that_do_not_fit_are_refused(arguments, known, asked, message):
    points, _, values = hills()
    with pytest.raises(ValueError, match=message):
        KineticRegressor(**arguments).fit(points, values, **known).predict(points, **asked)
