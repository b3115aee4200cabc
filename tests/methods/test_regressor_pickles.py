"""Pickles of `KineticRegressor`: today's, and those of release 0.1.0."""

import io
import json
import pickle
from types import SimpleNamespace

import numpy as np
import pytest

from kbr_grid import KineticRegressor

RNG = np.random.default_rng(0)
POINTS, QUERIES = RNG.random((2, 300, 2))
HEIGHT = RNG.normal(size=300)
VALUES = np.sin(5 * POINTS[:, 0]) + POINTS[:, 1] + 0.02 * RNG.normal(size=300)


def classes_in(stored):
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Listing(io.BytesIO(stored)).load()
    return {name for name in named if not name[0].startswith("numpy")}


@pytest.mark.parametrize("arguments", [{}, {"method": "paper"}, {"theta": 0.01, "order": 1}], ids=str)
def test_a_pickle_names_the_public_class_alone_and_predicts_the_same(arguments):
    model = KineticRegressor(**arguments).fit(POINTS, VALUES)
    expected = model.predict(QUERIES, return_std=True)
    stored = pickle.dumps(model)
    assert classes_in(stored) == {("kbr_grid", "KineticRegressor")}
    loaded = pickle.loads(stored)
    np.testing.assert_array_equal(loaded.predict(QUERIES, return_std=True), expected)
    assert (loaded.theta_, loaded.report_, loaded.get_params()) == (model.theta_, model.report_, model.get_params())


def test_covariates_and_known_errors_are_stored():
    model = KineticRegressor().fit(POINTS, VALUES + HEIGHT, covariates=HEIGHT, sample_error=0.02)
    asked = np.where(np.arange(300) % 7, HEIGHT, np.nan)
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(*(one.predict(QUERIES, True, covariates=asked) for one in (loaded, model)))


def test_a_later_format_is_refused():
    state = KineticRegressor().__getstate__() | {"format_version": 99}
    with pytest.raises(ValueError, match="Upgrade kbr-grid"):
        KineticRegressor().__setstate__(state)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_pickle_of_the_first_release_predicts_and_is_stored_anew(method, shared):
    released = shared.parent / "released"
    model = pickle.loads((released / f"regressor_{method}.pickle").read_bytes())
    queries = np.random.default_rng(1).uniform(0.1, 0.9, (50, 2))
    estimate, spread = model.predict(queries, return_std=True)
    np.testing.assert_allclose(estimate, json.loads((released / "predictions.json").read_text())[method], atol=0.01)
    assert (spread > 0).all()
    assert model.report_["method"] == method
    assert classes_in(pickle.dumps(model)) == {("kbr_grid", "KineticRegressor")}
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(queries), estimate)


def test_a_model_of_tracks_from_the_first_release_still_bridges_them_linearly():
    points = np.c_[np.tile(np.linspace(0, 1, 200), 2), np.repeat([0.0, 1.0], 200)]
    old = SimpleNamespace(
        points=points, values=points[:, 1], theta=1e-4, order=1, seed=0, path=SimpleNamespace(cutoff=18)
    )
    model = KineticRegressor()
    model.__setstate__({"_model": old, "report_": {"method": "paper"}, "n_features_in_": 2})
    for one in model, pickle.loads(pickle.dumps(model)):
        np.testing.assert_allclose(one.predict([[0.5, 0.2], [0.4, 0.7]]), [0.2, 0.7], atol=1e-4)
