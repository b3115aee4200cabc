"""Covariates that have no effect, or that hold a fill value, are not passed over in silence."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import kbr_grid

LOWEST = np.finfo(np.float32).min


@pytest.fixture
def ds():
    rng = np.random.default_rng(0)
    height = (900 + 2000 * gaussian_filter(rng.normal(size=(24, 24)), 2)).astype(np.float32)
    t = 288 - 0.0065 * height + gaussian_filter(rng.normal(size=(24, 24)), 4)
    coords = {"y": np.arange(24.0), "x": np.arange(24.0)}
    return xr.Dataset({"height": (("y", "x"), height), "t": (("y", "x"), t)}, coords)


def table_of(ds, count):
    return ds.to_dataframe().reset_index().sample(count, random_state=0)


def only(ds, count):
    return ds.assign(t=table_of(ds, count).set_index(["y", "x"])["t"].to_xarray())


ROUTES = {
    "fill": lambda ds, count: only(ds, count).kbr.fill(covariates="height")["t"],
    "lazy": lambda ds, count: only(ds, count).chunk(x=12).kbr.fill(covariates="height")["t"].compute(),
    "grid": lambda ds, count: kbr_grid.grid(table_of(ds[["t"]], count), "t", like=ds[["height"]], covariates="height")[
        "t"
    ],
    "regressor": lambda ds, count: (
        kbr_grid.KineticRegressor()
        .fit((table := table_of(ds, count))[["y", "x"]], table["t"], covariates=table[["height"]])
        .predict((cells := table_of(ds, 576))[["y", "x"]], covariates=cells[["height"]])
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_too_few_samples_or_a_constant_covariate(ds, route):
    with pytest.warns(UserWarning, match='"height" has no effect.*at least 8'):
        ROUTES[route](ds, 7)
    with pytest.warns(UserWarning, match='"height" has no effect'):
        ROUTES[route](ds.assign(height=0 * ds["height"]), 30)
    with warnings.catch_warnings(action="error"):
        ROUTES[route](ds, 8)


@pytest.mark.parametrize("code", [LOWEST, 1e20])
@pytest.mark.parametrize("route", ROUTES)
def test_a_huge_fill_value_in_a_covariate_is_a_gap(ds, route, code):
    land = ds["x"] > 2
    with pytest.warns(UserWarning, match="looks like a fill value"):
        result = ROUTES[route](ds.assign(height=ds["height"].where(land, np.float32(code))), 40)
    np.testing.assert_array_equal(result, ROUTES[route](ds.assign(height=ds["height"].where(land)), 40))


def test_a_covariate_that_is_truly_huge_is_used(ds):
    with warnings.catch_warnings(action="error"):
        column_density = ROUTES["fill"](ds.assign(height=1e13 * ds["height"]), 40)
    np.testing.assert_allclose(column_density, ROUTES["fill"](ds, 40), atol=0.01)


def test_regrid_points_to_downscale(ds):
    coarse, terrain = ds.coarsen(y=3, x=3).mean(), ds[["height"]]
    for covariates in ("height", terrain, ds["height"], ds["height"].values):
        with pytest.raises(ValueError, match=r"lies on the target's grid.*downscale"):
            coarse[["t"]].kbr.regrid(terrain, covariates=covariates)
    with pytest.warns(UserWarning, match=r"the target's is not used.*downscale"):
        coarse.kbr.regrid(terrain, covariates="height")
    for source, mask in ((coarse, None), (coarse.chunk(), coarse["x"] > 3)):
        with pytest.warns(UserWarning, match=r"no effect.*no gaps.*downscale"):
            source.kbr.regrid(resolution=1, covariates="height", mask=mask).compute()
    with warnings.catch_warnings(action="error"):
        coarse.assign(t=coarse["t"].where(coarse["x"] != 4)).kbr.regrid(resolution=1, covariates="height")
