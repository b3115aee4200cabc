"""`fill(along=...)` on synthetic series whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import kbr_grid  # noqa: F401
from kbr_grid.core.errors import InputError
from kbr_grid.methods.temporal import regression, timeline

SHAPE = (20, 24)


def smooth(seed, steps, widths, shape=SHAPE):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(steps, *shape)), widths, mode="wrap")
    return noise / noise.std()


def labelled(values, times=None):
    times = pd.date_range("2020-01-01", periods=len(values)) if times is None else times
    return xr.DataArray(values, {"time": times}, ("time", "y", "x"), name="z")


def lasting(steps=8, shape=SHAPE):
    """A fine pattern that stays, under smooth weather that changes, and noise."""
    weather = 0.5 * smooth(1, steps, (1, 6, 6), shape)
    return labelled(smooth(0, 1, (0, 1, 1), shape) + weather + 0.05 * smooth(2, steps, 0, shape))


def clouded(truth, share=0.35, seed=3):
    clouds = smooth(seed, len(truth), (0, 2.5, 2.5), truth.shape[1:])
    return truth.where(clouds > np.quantile(clouds, share, axis=(1, 2), keepdims=True))


def rmse(estimate, truth, where):
    return float(np.sqrt(((estimate - truth) ** 2).where(where).mean()))


@pytest.fixture(scope="module")
def plain():
    truth = lasting()
    given = clouded(truth)
    return truth, given, given.kbr.fill(along="time", record=False)


def test_other_steps_fill_the_clouds_and_samples_come_back_unchanged(plain):
    truth, given, filled = plain
    assert rmse(filled, truth, given.isnull()) < 0.35 * rmse(given.kbr.fill(), truth, given.isnull())
    xr.testing.assert_equal(filled.where(given.notnull()), given)


def test_two_steps_help_each_other():
    truth = lasting(2)
    given = clouded(truth, 0.25)
    only_there = given.isnull() & given.notnull().any("time")
    assert rmse(given.kbr.fill(along="time"), truth, only_there) < 0.5 * rmse(given.kbr.fill(), truth, only_there)


def test_unrelated_steps_do_no_harm():
    truth = labelled(smooth(5, 10, (0, 2, 2)) + 0.02 * smooth(6, 10, 0))
    given = clouded(truth)
    errors = [rmse(given.kbr.fill(along=along), truth, given.isnull()) for along in ("time", None)]
    assert errors[0] <= 1.02 * errors[1]


def test_a_field_that_kriging_gets_almost_exactly_is_left_to_it():
    step, y, x = np.ogrid[:6, :20, :24]
    truth = labelled(np.sin(x / 4 + step) * np.cos(y / 5 - step / 2))
    given = truth.where(smooth(7, 6, 0) > -0.5)
    helped, alone = (rmse(given.kbr.fill(along=along), truth, given.isnull()) for along in ("time", None))
    assert helped < 1.1 * alone < 1e-2
    assert not given.kbr.explain(along="time")["uses_other_steps"].any()


def test_standard_errors_are_honest_and_wider_where_no_step_saw():
    truth = lasting(12, (32, 32))
    given = clouded(truth)
    given[:, 12:18, 12:18] = np.nan
    given[5] = np.nan
    result = given.to_dataset().kbr.fill(along="time", standard_error=True)
    error = result["z_standard_error"].where(given.isnull())
    covered = (abs(result["z"] - truth) < 1.96 * error).where(given.isnull())
    assert 0.9 < covered.mean() < 0.99
    assert covered[5].mean() > 0.85
    assert error[:, 13:17, 13:17].mean() > 2 * error.where(given.notnull().any("time")).mean()


def test_an_empty_step_goes_by_the_lags():
    ends = smooth(8, 2, (0, 2, 2))
    times = np.array([0, 1, 2, 2.5, 6, 7, 8])
    truth = labelled(ends[0] + ends[1] * times[:, None, None] / 4, times)
    given = truth.where(truth["time"] != 2.5)
    assert rmse(given.kbr.fill(along="time"), truth, given.isnull()) < 0.05  # the plain mean of its neighbours has 0.37
    report = given.kbr.explain(along="time").sel(time=2.5)
    assert (report["samples"], report["filled"]) == (0, truth[0].size)
    assert given.kbr.fill(along="time", max_distance=3)[3].isnull().all()


def test_a_few_samples_in_a_corner_do_not_shift_the_whole_step():
    truth = labelled(smooth(0, 1, (0, 2, 2)) + 0.2 * smooth(2, 8, 0))
    given = truth.where(truth["time"] != truth["time"][4])
    given[4, 0, :2] = truth[4, 0, :2] + 0.6
    assert rmse(given.kbr.fill(along="time"), truth, given.isnull()) < 0.3


def test_a_seasonal_cycle_reaches_through_a_long_outage():
    times = xr.date_range("2000-01-01", periods=128, freq="MS", calendar="360_day", use_cftime=True)
    season = np.cos(2 * np.pi * np.arange(128) / 12)[:, None, None]
    truth = labelled(
        smooth(4, 1, 0, (8, 8)) + season * (3 + smooth(0, 1, (0, 1, 1), (8, 8))) + 0.1 * smooth(1, 128, 0, (8, 8)),
        times,
    )
    given = truth.copy()
    given[30:98] = np.nan  # so long that some steps have none near them
    result = given.to_dataset().kbr.fill(along="time", standard_error=True)
    assert rmse(result["z"], truth, given.isnull()) < 0.5
    assert result["z_standard_error"][30:98].min() > 0.05


def test_the_order_of_steps_and_dims_and_the_kind_of_times_change_nothing(plain):
    _, given, filled = plain
    order = np.random.default_rng(0).permutation(len(given))
    shuffled = given[order].assign_coords(time=3.0 * order).transpose("x", "time", "y")
    again = shuffled.kbr.fill(along="time").sortby("time").transpose(*given.dims)
    np.testing.assert_allclose(again, filled, atol=1e-6)


def test_other_slice_dims_stay_independent_and_units_do_not_matter(plain):
    _, given, filled = plain
    both = xr.concat([given, 1e9 + 1e3 * given], "depth").transpose("time", "depth", ...).kbr.fill(along="time")
    np.testing.assert_allclose(both[:, 0], filled, atol=1e-6)
    np.testing.assert_allclose((both[:, 1] - 1e9) / 1e3, filled, atol=0.02)


def test_chunks_change_nothing_with_many_nodes_and_an_archive(monkeypatch, no_compute):
    monkeypatch.setattr(regression, "NODE_SPACING", 24)
    monkeypatch.setattr(timeline, "NEAR_STEPS", 2)
    truth = lasting(7, (8, 48))
    given = clouded(truth)[::-1].astype(np.float32)
    given[3] = np.nan
    arguments = {"along": "time", "mask": "observed", "standard_error": True, "periodic": "x"}
    with no_compute():
        lazy = given.chunk(time=1, y=6, x=17).to_dataset().kbr.fill(**arguments)
    assert (lazy["z"].chunks, lazy["z"].dtype) == (given.chunk(time=1, y=6, x=17).chunks, np.float32)
    filled = given.to_dataset().kbr.fill(**arguments)
    xr.testing.assert_allclose(lazy, filled, atol=1e-5)
    gaps = given.isnull() & given.notnull().any(["y", "x"])
    assert rmse(filled["z"], truth, gaps) < 0.5 * rmse(given.dropna("time", how="all").kbr.fill(), truth, gaps)


def test_the_graph_is_linear_in_the_steps():
    def tasks(steps):
        series = labelled(np.zeros((steps, 4, 4), np.float32)).chunk(time=1)
        return len(series.kbr.fill(along="time").data.dask)

    assert tasks(640) == pytest.approx(4 * tasks(160), rel=0.02)


def test_amounts_stay_positive_and_bounds_hold():
    given = clouded(np.maximum(lasting(5), 0))
    filled = given.kbr.fill(along="time", bounds=(None, 1.0)).where(given.isnull())
    assert (filled.min(), filled.max()) == (0, 1)


def test_a_covariate_fills_cells_that_are_never_seen():
    height = xr.DataArray(smooth(9, 1, 0)[0], dims=("y", "x"), name="height")
    truth = lasting(5) + 2 * height
    given = clouded(truth)
    given[:, 5:10, 5:10] = np.nan
    assert rmse(given.kbr.fill(along="time", covariates=height), truth, given.isnull().all("time")) < 1.0
    assert given.kbr.explain(along="time", covariates=height)["height_effect"].mean() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("knowledge", ["robust", "sample_error"])
def test_bad_samples_of_other_steps_do_not_print_through(plain, knowledge):
    truth, given, filled = plain
    bad = given.notnull() & (smooth(10, len(given), 0) > 2.2)
    arguments = {"robust": True} if knowledge == "robust" else {"sample_error": 0.05 + 15 * bad}
    again = (given - 15 * bad).kbr.fill(along="time", **arguments)
    assert rmse(again, truth, given.isnull()) < 1.4 * rmse(filled, truth, given.isnull())


def test_regrid_fills_from_the_other_steps_first(plain):
    _, given, filled = plain
    grid = {"y": np.arange(SHAPE[0]) * 1.0, "x": np.arange(SHAPE[1]) * 1.0}
    coarse = given.assign_coords(grid).kbr.regrid(resolution=2, along="time")
    np.testing.assert_allclose(coarse, filled.assign_coords(grid).kbr.regrid(resolution=2), atol=1e-3)


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-02"]), "2020-01-02 is repeated"),
        ([0.0, np.nan, 2.0], "missing value"),
        (["a", "b", "c"], "neither dates nor numbers"),
    ],
)
def test_times_that_give_no_lags_are_refused(times, words):
    with pytest.raises(InputError, match=words):
        lasting(3).assign_coords(time=times).kbr.fill(along="time")


def test_series_with_nothing_to_learn_from():
    given = clouded(lasting(3))
    xr.testing.assert_equal(given[:1].kbr.fill(along="time"), given[:1].kbr.fill())
    assert (0 * given + 7).kbr.fill(along="time").values == pytest.approx(7, abs=1e-6)
    single = np.nan * given
    single[1, 2, 3] = 1
    assert single.to_dataset().kbr.fill(along="time", standard_error=True)["z_standard_error"].isnull().all()
    with pytest.warns(UserWarning, match="no sample"):
        assert (np.nan * given).kbr.fill(along="time").isnull().all()


def test_under_a_barrier_each_basin_has_its_own_background():
    column = xr.DataArray(np.arange(SHAPE[1]), dims="x")
    truth = lasting(5)
    sea = xr.ones_like(truth[0], bool).drop_vars("time") & (column != 11) & (column != 21)
    given = clouded(truth).where(sea & (column < 21))
    given[2] = np.nan
    jumps = labelled(10 * smooth(4, 5, 0, (1, 1)))[:, 0, 0] * (column > 11)
    with pytest.warns(UserWarning, match="basin of the mask has no sample"):
        calm, stormy = (one.kbr.fill(along="time", mask=sea, barrier=True) for one in (given, given + jumps))
    np.testing.assert_allclose(stormy[..., :11], calm[..., :11], atol=0.1)
    assert calm[..., :11].notnull().all()
    assert calm[..., 22:].isnull().all()


def test_a_covariate_that_varies_only_in_time_is_not_called_idle(recwarn):
    given = clouded(lasting())
    given.kbr.fill(along="time", covariates=given.mean(("y", "x")).rename("index").broadcast_like(given))
    assert not [warning for warning in recwarn if "has no effect" in str(warning.message)]
