"""`transform="log"`, rain's members, the warning about skewness, and the floor at zero. All fields are synthetic."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import kbr_grid
from kbr_grid.cf.values.signs import is_signed


def gaussian(seed, side=64, width=2.5):
    rng = np.random.default_rng(seed)
    field = sum(w * ndimage.gaussian_filter(rng.normal(size=(side, side)), w) for w in (width / 2, width))
    return xr.DataArray((field - field.mean()) / field.std(), dims=("y", "x"))


HIDDEN = gaussian(9, width=2) > 0
BLOOMS = np.exp(1.3 * gaussian(1)).rename("chl").assign_attrs(units="mg m-3")


def test_the_logarithm_is_modelled_and_the_samples_come_back_exactly():
    given = BLOOMS.where(~HIDDEN).astype(np.float32).to_dataset()
    filled = given.kbr.fill(transform="log", standard_error=True)
    by_hand = np.log(given).rename(chl="ln").kbr.fill(standard_error=True)
    np.testing.assert_array_equal(filled["chl"].where(~HIDDEN), given["chl"])
    np.testing.assert_allclose(filled["chl"], np.exp(by_hand["ln"]), rtol=1e-5)
    variance = by_hand["ln_standard_error"] ** 2
    lognormal = np.sqrt(np.expm1(variance) * np.exp(2 * by_hand["ln"] + variance))
    np.testing.assert_allclose(filled["chl_standard_error"], lognormal, rtol=1e-4)
    assert (filled["chl"].dtype, filled["chl_standard_error"].attrs["units"]) == (np.float32, "mg m-3")
    xr.testing.assert_identical(given.chunk(y=30).kbr.fill(transform="log", standard_error=True).compute(), filled)
    assert given.kbr.explain(transform="log")["chl_held_out_rmse"].attrs["units"] == "1"


def test_bounds_and_known_errors_are_in_the_variables_units():
    given = BLOOMS.where(~HIDDEN).to_dataset()
    filled = given.kbr.fill(transform="log", bounds=(0.5, 3), sample_error=0.2 * BLOOMS, standard_error=True)
    gaps = filled["chl"].where(HIDDEN)
    assert (float(gaps.min()), float(gaps.max())) == (0.5, 3)
    relative = (filled["chl_standard_error"] / BLOOMS).where(~HIDDEN)
    assert float(relative.median()) == pytest.approx(0.2, abs=0.02)


def test_the_members_mean_is_unbiased_where_the_median_is_too_low():
    fields = xr.concat([np.exp(1.3 * gaussian(seed)) for seed in range(8)], "case")
    given = fields.where(np.random.default_rng(0).random(fields.shape) < 0.08)
    truth = float(fields.mean())
    assert float(given.kbr.fill(transform="log").mean()) < 0.88 * truth
    members = given.kbr.fill(transform="log", realizations=4)
    assert float(members.mean()) == pytest.approx(truth, rel=0.1)
    assert float(members.min()) > 0


def test_the_members_mean_does_not_explode_in_a_wide_gap():
    given = np.exp(1.3 * gaussian(5, width=4)).where(BLOOMS.x < 24)
    members = np.log(given.kbr.fill(transform="log", realizations=24))
    assert float(members[..., -10:].var("realization").mean()) < 1.15 * float(np.log(given).var())


def test_samples_without_a_logarithm_are_counted():
    given = BLOOMS.copy()
    given[0, :3], given[1, :2], given[5, 5] = 0, -1, np.nan
    for field in (given, given.chunk()):
        with pytest.raises(ValueError, match="has 5 at or below zero, of which 3 are exactly zero"):
            field.kbr.fill(transform="log").compute()
    assert float(given.kbr.fill(transform="log", mask=given.y + 0 * given.x > 1).min()) > 0
    with pytest.raises(ValueError, match='must be "log"'):
        given.kbr.fill(transform="sqrt")
    with pytest.raises(ValueError, match="is an angle"):
        BLOOMS.kbr.fill(transform="log", circular=360)


def test_stations_and_regridding_take_the_logarithm_too():
    given = BLOOMS.assign_coords(y=np.arange(64.0), x=np.arange(64.0)).where(~HIDDEN)
    table = given[::3, ::3].to_dataframe().dropna().reset_index()
    by_hand = kbr_grid.grid(table.assign(ln=np.log(table["chl"])), "ln", resolution=4)["ln"]
    np.testing.assert_allclose(kbr_grid.grid(table, resolution=4, transform="log")["chl"], np.exp(by_hand))
    expected = given.kbr.fill(transform="log").kbr.regrid(resolution=4)
    np.testing.assert_allclose(given.kbr.regrid(resolution=4, transform="log"), expected)


def test_a_skewed_field_is_pointed_to_the_logarithm_and_gets_no_zeros():
    given = (BLOOMS**1.5).where(~HIDDEN).rename("z").drop_attrs()
    with pytest.warns(UserWarning, match='strongly skewed.*transform="log"') as caught:
        filled = given.kbr.fill()
    assert not any("robust" in str(warning.message) for warning in caught)
    assert float(filled.min()) == float(given.min()) / 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        given.kbr.fill(transform="log")
        (10 + gaussian(1)).where(~HIDDEN).kbr.fill()


def test_rain_has_exact_zeros_and_its_own_distribution():
    rain = 4 * np.maximum(gaussian(2, width=4) - 0.2, 0) ** 2
    members = rain.where(~HIDDEN).kbr.fill(realizations=20).values[:, HIDDEN]
    truth = rain.values[HIDDEN]
    assert members.min() == 0
    assert np.mean(members > 0) == pytest.approx(np.mean(truth > 0), abs=0.04)
    assert members.mean() == pytest.approx(truth.mean(), rel=0.12)
    assert np.quantile(members, 0.99) == pytest.approx(np.quantile(truth, 0.99), rel=0.2)


def test_a_fraction_keeps_both_its_plateaus():
    ice = (0.5 + gaussian(4, width=4)).clip(0, 1)
    members = ice.where(~HIDDEN).kbr.fill(realizations=12).values[:, HIDDEN]
    assert (members.min(), members.max()) == (0, 1)
    for level in (0, 1):
        assert np.mean(members == level) == pytest.approx(np.mean(ice.values[HIDDEN] == level), abs=0.06)


def on_a_mountain(name, offset=0.0):
    """Grid a quantity that falls with height, from stations that are all positive, and return it at the summit."""
    rng = np.random.default_rng(0)
    height = xr.DataArray(np.linspace(0, 3000, 30) + np.zeros((20, 1)), {"y": np.arange(20.0), "x": np.arange(30.0)})
    y, x = rng.uniform(0, 19, 50), rng.uniform(0, 12, 50)
    table = pd.DataFrame({"y": y, "x": x, name: offset + 10 - 0.0065 * 3000 * x / 29 + 0.05 * rng.normal(size=50)})
    table["height"] = 3000 * x / 29
    like = height.to_dataset(name="height")
    return float(kbr_grid.grid(table, like=like, covariates="height")[name][10, -1]) - offset


def test_a_summit_freezes_in_any_units_but_rain_does_not_go_negative():
    in_kelvin = on_a_mountain("t (K)", 273.15)
    assert in_kelvin < -7
    assert on_a_mountain("t (degC)") == pytest.approx(in_kelvin, abs=1e-3)
    assert on_a_mountain("t") == pytest.approx(in_kelvin, abs=1e-3)
    assert 0 < on_a_mountain("rainfall") < 0.1


@pytest.mark.parametrize(
    ("name", "attrs", "signed"),
    [
        ("t", {"units": "degrees_Celsius"}, True),
        ("precip_anomaly", {"units": "mm"}, True),
        ("tp", {"long_name": "Total precipitation"}, False),
        ("ws", {"standard_name": "wind_speed"}, False),
        ("no2", {"units": "ug/m3"}, False),
        ("terrain", {"units": "m"}, None),
    ],
)
def test_labels_tell_whether_a_quantity_can_be_negative(name, attrs, signed):
    assert is_signed(xr.Variable((), 0.0, attrs), name) is signed
