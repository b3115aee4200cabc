"""Overcast and lost steps, motion, archives, seams and the forms of time, on synthetic series."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import kbr_grid  # noqa: F401
from kbr_grid.methods.temporal import regression, steps


def smooth(seed, shape, widths):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths, mode="wrap")
    return noise / noise.std()


def labelled(values, times=None, dim="time"):
    times = pd.date_range("2020-01-01", periods=len(values)) if times is None else times
    return xr.DataArray(values, {dim: times}, (dim, "y", "x"), name="z")


def fill_step(series, step, **arguments):
    """Fill lazily, so that only the one step is kriged."""
    dim = series.dims[0]
    filled = series.chunk({dim: 1}).to_dataset().kbr.fill(along=dim, standard_error=True, **arguments)
    filled = filled.isel({dim: step}).compute(scheduler="sync")
    return filled["z"].values, filled["z_standard_error"].values


def lose(truth, step):
    values = truth.copy()
    values[step] = np.nan
    return values


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


@pytest.fixture(scope="module")
def sea():
    shape = (7, 40, 48)
    truth = 2 * smooth(0, shape[1:], 6) + 0.5 * smooth(1, shape, (1.5, 3, 3)) + 0.05 * smooth(2, shape, 0)
    return truth, np.where(smooth(3, shape, (0, 4, 4)) > -0.5, truth, np.nan)


def test_a_few_clear_cells_are_no_worse_than_none_and_explain_does_not_flatter_them(sea):
    truth, given = sea
    given = lose(given, 3)
    empty = rms(fill_step(labelled(given), 3)[0] - truth[3])
    for side in (1, 3, 8):
        given[3, :side, :side] = truth[3, :side, :side]
        estimate, error = fill_step(labelled(given), 3)
        assert rms(estimate - truth[3]) < 1.15 * empty
        assert np.mean(abs(estimate - truth[3]) <= 1.96 * np.nan_to_num(error)) > 0.88
    report = labelled(given)[2:5].kbr.explain(along="time")
    assert report["held_out_rmse"].isnull().values.tolist() == [False, True, False]
    assert report["gap_depth"][1] > report["held_out_depth"][1]
    assert report["uses_other_steps"].all()


def test_masked_margins_change_nothing(sea):
    margins = ((0, 0), (5, 0), (11, 3))
    padded = labelled(np.pad(sea[1], margins, constant_values=np.nan))
    wide = np.array(fill_step(padded, 3, mask=np.pad(np.ones((40, 48), bool), margins[1:])))
    plain = np.array(fill_step(labelled(sea[1]), 3))
    assert rms((wide[:, 5:, 11:-3] - plain) / plain[1]) < 0.03


def test_a_lost_step_shows_no_seam_between_nodes_or_where_the_grid_wraps(monkeypatch):
    monkeypatch.setattr(regression, "NODE_SPACING", 24)
    shape = (6, 24, 96)
    truth = smooth(0, shape, (1, 5, 5))
    given = np.where(smooth(1, shape, (0, 3, 3)) > -0.3, truth, np.nan)
    given[3, 3:] = np.nan
    for field in fill_step(labelled(given), 3, periodic="x"):
        bends = np.abs(np.roll(field, 1, 1) - 2 * field + np.roll(field, -1, 1))[10:].mean(axis=0)
        assert bends.max() < 4 * np.median(bends)


@pytest.mark.parametrize("causal", [False, True])
def test_moving_rain_is_followed_and_stays_dry_between_showers(causal):
    showers = np.maximum(smooth(0, (64, 96), 4) - 0.8, 0)
    truth = np.array([np.roll(showers, (2 * step, 4 * step), (0, 1)) for step in range(7)])
    estimate, _ = fill_step(labelled(lose(truth, 4)), 4, causal=causal)
    assert rms(estimate - truth[4]) < 0.6 * rms((truth[3] + truth[5]) / 2 - truth[4])
    far_from_rain = gaussian_filter(truth[4], 1, mode="wrap") == 0
    assert np.mean(estimate[far_from_rain] == 0) > 0.9
    assert estimate.min() == 0


def test_packing_the_bands_of_large_grids_changes_next_to_nothing(sea, monkeypatch):
    given = labelled(np.maximum(sea[1], 0))
    plain = np.array(fill_step(given, 3))
    monkeypatch.setattr(steps, "PACKED_FROM", 0)
    packed = np.array(fill_step(given, 3))
    assert 0 < rms(packed - plain) < 0.02 * rms(plain[1])
    assert np.mean((packed[0] == 0) == (plain[0] == 0)) > 0.995


def test_similar_steps_are_found_far_away_in_an_archive():
    patterns = smooth(0, (40, 14, 14), (0, 0.7, 0.7))
    truth = patterns[np.arange(60) % 40] + 0.05 * smooth(1, (60, 14, 14), 0)
    given = truth.copy()
    given[45, :, 7:] = np.nan
    assert rms((fill_step(labelled(given), 45)[0] - truth[45])[:, 7:]) < 0.4


def test_a_lost_peak_follows_its_neighbours_when_the_series_ends_where_it_began():
    level = 8 * np.exp(-(((np.arange(20) - 10) / 3) ** 2))
    truth = level[:, None, None] + smooth(0, (8, 8), 1) + 0.1 * smooth(1, (20, 8, 8), (0, 2, 2))
    assert rms(fill_step(labelled(lose(truth, 10)), 10)[0] - truth[10]) < rms((truth[9] + truth[11]) / 2 - truth[10])


@pytest.mark.parametrize("hours", [11, 13])
def test_a_lost_night_between_day_passes_is_a_night(hours):
    step = np.arange(14)
    truth = (step % 2)[:, None, None] * (15 + 3 * smooth(0, (8, 8), 1)) + smooth(1, (14, 8, 8), (2, 2, 2))
    times = pd.Timestamp("2022-07-01 22:00") + pd.to_timedelta(step // 2 * 24 + step % 2 * hours, "h")
    assert rms(fill_step(labelled(lose(truth, 6), times), 6)[0] - truth[6]) < 1


@pytest.mark.parametrize(
    ("units", "month"), [("months since 1960-01-01", 1), ("days since 1960-1-1", 30.437), ("years", 1 / 12)]
)
def test_numbers_with_units_of_time_show_the_yearly_cycle(units, month):
    truth = 8 * np.cos(np.pi * np.arange(36) / 6)[:, None, None] + 0.2 * smooth(0, (36, 6, 6), (0, 2, 2))
    series = labelled(lose(truth, slice(15, 22)), np.arange(36) * month)
    series["time"].attrs["units"] = units
    assert rms(fill_step(series, 18)[0] - truth[18]) < 0.5


@pytest.mark.parametrize(
    ("dim", "labels"), [("month", range(1, 13)), ("dayofyear", range(1, 366, 5)), ("hour", range(24))]
)
def test_a_climatology_wraps_round(dim, labels):
    truth = smooth(0, (len(labels), 14, 14), (1, 1, 1))
    wrapped, straight = (fill_step(labelled(lose(truth, 0), np.array(labels), name), 0)[0] for name in (dim, "step"))
    assert rms(wrapped - truth[0]) < 0.7 * rms(straight - truth[0])


@pytest.mark.parametrize("shape", [(1, 1), (8, 8)])
def test_a_covariate_that_changes_in_time_carries_a_lost_step(shape):
    covariate = 3 * smooth(0, (10, *shape), (0, 1, 1))
    truth = 2 * covariate + smooth(1, (8, 8), 1) + 0.1 * smooth(2, (10, 8, 8), (0, 2, 2))
    series = labelled(lose(truth, 4))
    estimate, _ = fill_step(series, 4, covariates=series.copy(data=covariate + 0 * truth).rename("model"))
    assert rms(estimate - truth[4]) < 0.4


def test_a_clear_corner_reveals_that_a_whole_step_has_jumped(sea):
    truth, given = sea[0][3] + 8, lose(sea[1], 3)
    given[3, :5, :5] = truth[:5, :5]
    estimate, error = fill_step(labelled(given), 3, causal=True)
    assert np.mean(abs(estimate - truth) <= 1.96 * error) > 0.88
    given[3, :16, :16] = truth[:16, :16]
    assert rms(fill_step(labelled(given), 3, causal=True)[0] - truth) < 1.5


def test_a_cloud_that_stays_is_filled_from_before_and_after_it_with_a_wide_standard_error():
    truth = np.cumsum(smooth(1, (25, 32, 48), (0, 3, 3)), axis=0) + 4 * np.tanh(np.arange(48) / 4 - 6)
    given = truth.copy()
    given[6:19, :, 20:] = np.nan
    estimate, error = (field[:, 24:] for field in fill_step(labelled(given), 12))
    assert rms(estimate - truth[12, :, 24:]) < 3
    assert np.mean(abs(estimate - truth[12, :, 24:]) <= 1.96 * error) > 0.7


def test_the_standard_error_holds_where_no_step_has_a_sample():
    truth = smooth(0, (48, 48), 2) + 0.05 * smooth(1, (5, 48, 48), (0, 2, 2))
    never = smooth(2, (48, 48), 3) > 0.7
    estimate, error = fill_step(labelled(np.where(never, np.nan, truth)), 2)
    assert np.mean((abs(estimate - truth[2]) <= 1.96 * error)[never]) > 0.9
