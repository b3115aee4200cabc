"""`auto` where samples lie on one side only, and on fields that rest on a floor or a ceiling."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from kbr_grid import KineticRegressor

Y, X = np.indices((100, 130))
CORNER = Y / 100 + X / 260 > 1.12


def field(seed):
    rng = np.random.default_rng(seed)
    values = sum(width**1.6 * gaussian_filter(rng.normal(size=Y.shape), width) for width in (1, 3, 9, 27))
    return xr.DataArray(values / values.std(), dims=("y", "x"), name="value")


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


@pytest.mark.parametrize("seed", range(3))
def test_neither_the_seed_nor_a_distant_row_moves_the_error_in_a_corner(seed):
    truth = field(seed)
    given = truth.where(~CORNER)
    filled = given.kbr.fill()
    np.testing.assert_array_equal(given.kbr.fill(seed=1), filled)
    shorter = rmse((given[1:].kbr.fill() - truth[1:]).values[CORNER[1:]])
    assert shorter == pytest.approx(rmse((filled - truth).values[CORNER]), rel=0.05)


def test_the_standard_error_covers_the_truth_in_corners():
    truth = xr.concat([field(seed) for seed in range(8)], "time")
    filled = truth.where(~CORNER).to_dataset().kbr.fill(standard_error=True)
    within = abs(filled["value"] - truth) < 1.96 * filled["value_standard_error"]
    assert 0.9 <= within.values[:, CORNER].mean() < 0.999


@pytest.mark.parametrize("sign", [1, -1], ids=["ceiling", "floor"])
def test_a_plateau_is_kept_exactly_and_never_passed(sign):
    ice = np.minimum(110 + 30 * (field(0) - field(0).mean()), 100)
    seen = np.random.default_rng(1).random(Y.shape) < 0.2
    filled = sign * (sign * ice).where(seen).kbr.fill().values
    deep = gaussian_filter(1.0 * (ice.values < 100), 1.5) == 0
    assert deep.mean() > 0.1
    assert filled.max() == 100
    assert np.mean(filled[deep] == 100) > 0.98


def test_a_covariate_overrules_a_plateau():
    lakes = field(2).copy(data=gaussian_filter(np.random.default_rng(2).normal(size=Y.shape), 1) > 0.2).rename("lake")
    truth = 10 + 5.0 * lakes.rename("value")
    seen = np.random.default_rng(1).random(Y.shape) < 0.1
    assert abs(truth.where(seen).kbr.fill(covariates=1.0 * lakes) - truth).max() < 0.05


@pytest.mark.parametrize("count", [20, 150])
def test_a_small_clear_patch_far_from_most_samples_is_not_overlooked(count):
    rng = np.random.default_rng(0)
    island, mainland = rng.uniform(0, 12, (count, 2)), rng.uniform(0, 100, (10_000, 2)) + np.array([0, 3000])
    model = KineticRegressor().fit(np.vstack([island, mainland]), np.r_[5 + island[:, 0] / 100, mainland[:, 0] / 100])
    np.testing.assert_allclose(model.predict(rng.uniform(-15, 27, (200, 2))), 5, atol=0.5)
