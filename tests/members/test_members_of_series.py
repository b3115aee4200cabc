"""`realizations` with `along` and `causal`: a member is one plausible history. All series are synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage
from scipy.special import ndtri

import kbr_grid
from kbr_grid.methods.simulation.background import MOST_VARIATION, PlateauLaw

STEPS, SIDE = 10, 24


def history(persistence, seed=0):
    """A lasting pattern, plus weather that has this correlation from one day to the next."""
    rng = np.random.default_rng(seed)
    weather = 5 * ndimage.gaussian_filter(rng.normal(size=(STEPS, SIDE, SIDE)), (0, 1.5, 1.5))
    for step in range(1, STEPS):
        weather[step] = persistence * weather[step - 1] + np.sqrt(1 - persistence**2) * weather[step]
    pattern = 15 * ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1.5)
    coords = {"time": pd.date_range("2021-03-01", periods=STEPS), "y": np.arange(SIDE), "x": np.arange(SIDE)}
    return xr.DataArray(pattern + weather, coords, name="z")


def clouded(truth):
    """One hole lasts from step 3 to step 6, and step 8 is lost."""
    given = truth.copy()
    given[3:7, 4:18, 4:18] = given[8] = np.nan
    return given


def lag_correlation(errors):
    return np.corrcoef(errors[:, :-1].ravel(), errors[:, 1:].ravel())[0, 1]


@pytest.fixture(scope="module")
def given():
    return clouded(history(0.9)).to_dataset()


@pytest.fixture(scope="module")
def members(given):
    return given.kbr.fill(along="time", realizations=30, standard_error=True)


def test_members_keep_the_samples_and_spread_by_the_standard_error(given, members):
    filled = given.kbr.fill(along="time", standard_error=True)
    xr.testing.assert_equal(members["z_standard_error"], filled["z_standard_error"])
    assert ((members["z"] == given["z"]) == given["z"].notnull()).all()
    z = ((members["z"] - filled["z"]) / filled["z_standard_error"]).where(given["z"].isnull())
    np.testing.assert_allclose((z**2).mean(["realization", "y", "x"])[[3, 5, 8]], 1, atol=0.25)


def test_errors_persist_if_the_weather_does(members):
    fleeting = clouded(history(0.0)).kbr.fill(along="time", realizations=12)
    in_hole = [field.values[:, 3:7, 6:16, 6:16] for field in (members["z"], fleeting)]
    lasting, independent = (lag_correlation(field - field.mean(axis=0)) for field in in_hole)
    assert 0.5 < lasting < 0.9
    assert independent < lasting / 2


def test_a_history_depends_on_neither_the_count_nor_the_chunks(given, members, no_compute):
    with no_compute():
        lazy = given.chunk(time=4, x=10).kbr.fill(along="time", realizations=26)["z"]
    assert lazy.chunks[:2] == ((1,) * 26, (4, 4, 2))
    np.testing.assert_array_equal(lazy[[2, 25]], members["z"][[2, 25]])


def test_causal_members_do_not_change_when_days_are_added(given):
    whole = given["z"].copy()
    whole[0, :5] = np.nan
    arguments = {"along": "time", "causal": True, "realizations": 2}
    members = whole.kbr.fill(**arguments)
    for days in (1, 5):
        np.testing.assert_array_equal(whole[:days].kbr.fill(**arguments), members[:, :days])


def test_rain_keeps_exact_zeros_and_the_estimates_mean():
    given = clouded(history(0.9).clip(min=0) ** 1.5)
    gaps = given.isnull().values
    members = given.kbr.fill(along="time", realizations=24).values[:, gaps]
    assert members.min() == 0
    assert np.mean(members > 0) == pytest.approx(np.mean(history(0.9).values[gaps] > 0), abs=0.1)
    assert members.mean() == pytest.approx(given.kbr.fill(along="time").values[gaps].mean(), rel=0.03)


def test_a_series_of_stations():
    truth = history(0.9)
    table = truth[:, 1::3, 1::3].drop_isel(time=8).to_dataframe().reset_index()
    table = pd.concat([table, table[:1].assign(time=truth.time.values[8], z=np.nan)])
    arguments = {"like": truth[0].drop_vars("time"), "along": "time", "standard_error": True}
    filled, members = (kbr_grid.grid(table, "z", realizations=count, **arguments) for count in (None, 24))
    z = (members["z"] - filled["z"]) / filled["z_standard_error"]
    np.testing.assert_allclose((z**2).mean(["realization", "y", "x"])[[2, 8]], 1, atol=0.3)
    assert lag_correlation(z.values[:, :8]) > 0.6


def test_the_law_near_a_plateau_keeps_the_mean_and_the_spread():
    estimate, deviation = np.array([0, 0.2, 1, 5, 50.0, 99, 70]), np.array([1, 0.5, 1, 1, 1e-3, 2, 0])
    errors = ndtri((np.arange(20_000) + 0.5) / 20_000)[:, None] * deviation
    members = PlateauLaw.around(estimate, deviation, [0, 100]).member(errors)
    np.testing.assert_allclose(members.mean(axis=0), estimate, rtol=0.005)
    distance = np.minimum(estimate, 100 - estimate)[1:]
    limited = deviation[1:] / (1 + (deviation[1:] / distance / MOST_VARIATION) ** 4) ** 0.25
    np.testing.assert_allclose(members.std(axis=0)[1:], limited, rtol=0.02, atol=1e-9)
    assert (members[:, 0] == 0).all()
    assert np.mean(members[:, 1] == 0) > 0.2
    assert np.mean(members[:, 5] == 100) > 0.15
