"""`fill`, `grid` and `KineticRegressor` give one answer from the same samples."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import kbr_grid

Y, X = np.indices((90, 110))
LAYOUTS = {
    "holes": (np.random.default_rng(0).random(Y.shape) < 0.3) & (np.hypot(Y - 40, X - 45) > 20) & (Y + X < 165),
    "sparse": np.random.default_rng(0).random(Y.shape) < 0.25,
    "tracks": (Y + X // 2) % 24 == 0,
}
METHODS = pytest.mark.parametrize("arguments", [{}, {"theta": 4.0}], ids=str)


def field():
    rng = np.random.default_rng(1)
    values = sum(width**1.8 * gaussian_filter(rng.normal(size=Y.shape), width) for width in (2, 5, 12))
    return xr.DataArray(values / values.std(), {"y": 1.0 * Y[:, 0], "x": 1.0 * X[0]}, ("y", "x"), name="value")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@METHODS
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_three_ways_agree(layout, arguments):
    truth, seen = field(), LAYOUTS[layout]
    filled = truth.where(seen).kbr.fill(**arguments).values[~seen]
    table = truth.where(seen).to_dataframe().dropna().reset_index()
    gridded = kbr_grid.grid(table, "value", like=truth, **arguments)["value"].values[~seen]
    model = kbr_grid.KineticRegressor(**arguments).fit(np.argwhere(seen), truth.values[seen])
    assert rms(gridded - filled) < 0.02
    assert rms(model.predict(np.argwhere(~seen)) - filled) < 0.02


@METHODS
def test_one_far_sample_hardly_moves_the_estimate_among_the_others(arguments):
    seen = LAYOUTS["holes"]
    points, values, queries = np.argwhere(seen), field().values[seen], np.argwhere(~seen & (Y + X < 165))
    plain = kbr_grid.KineticRegressor(**arguments).fit(points, values).predict(queries)
    with_it = kbr_grid.KineticRegressor(**arguments).fit([*points, [3000, 2000]], [*values, 0.0]).predict(queries)
    assert rms(with_it - plain) < 0.03


@METHODS
def test_max_distance_leaves_the_same_cells_empty_in_fill_and_grid(arguments):
    sparse = field().where(LAYOUTS["tracks"])
    table = sparse.to_dataframe().dropna().reset_index()
    filled = sparse.kbr.fill(max_distance=5, **arguments)
    gridded = kbr_grid.grid(table, "value", like=sparse, max_distance=5, **arguments)["value"]
    assert 0.3 < filled.isnull().mean() < 0.7
    np.testing.assert_array_equal(gridded.isnull(), filled.isnull())
