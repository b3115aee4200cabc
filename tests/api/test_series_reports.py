"""What `explain`, `compare` and the command say of a series, with and without its other steps."""

import numpy as np
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.cli import main

ARGUMENTS = {"mask": "sea", "theta": 400.0}


@pytest.fixture(scope="module")
def sea():
    return kbr_grid.examples.cloudy_sea().isel(time=slice(6)).thin(latitude=3, longitude=3)


def test_explain_gives_the_held_out_error_with_and_without_the_other_steps(sea):
    report = sea.kbr.explain("sst", along="time", mask="sea")
    alone = report["sst_held_out_rmse_alone"]
    assert report["sst_held_out_rmse"].mean() < 0.7 * alone.mean()
    assert "without the other steps" in alone.attrs["long_name"]
    assert alone.attrs["units"] == sea["sst"].attrs["units"]


def test_compare_adds_auto_alone_and_does_not_let_a_held_out_sample_help(sea, no_compute):
    table = sea.kbr.compare("sst", along="time", **ARGUMENTS)
    assert table["estimator"].values.tolist() == ["auto", "auto-alone", "paper", "delaunay", "clough-tocher"]
    assert table["rmse"].sel(estimator="auto") < 0.7 * table["rmse"].sel(estimator="auto-alone")
    hidden = sea.assign(sst=sea["sst"].where(~table["scored"]))
    honest = (hidden.kbr.fill("sst", along="time", mask="sea")["sst"] - sea["sst"]).where(table["scored"])
    assert float(table["rmse"].sel(estimator="auto")) == pytest.approx(float(np.sqrt((honest**2).mean())), rel=0.2)
    for estimator, along in (("auto", "time"), ("auto-alone", None)):
        filled = sea.kbr.fill("sst", along=along, mask="sea")["sst"]
        np.testing.assert_allclose(table["estimate"].sel(estimator=estimator), filled, atol=1e-4)
    with no_compute():
        lazy = sea.chunk(time=1).kbr.compare("sst", along="time", **ARGUMENTS)
    xr.testing.assert_allclose(lazy["rmse"], table["rmse"], rtol=1e-3)


def test_an_empty_step_of_a_direction_comes_from_the_others(sea):
    truth = (30 * (sea["truth"] - sea["truth"].mean())) % 360
    given = truth.where(sea["sst"].notnull() & (sea["time"] != sea["time"][2]))
    error = (given.kbr.fill(circular=360, mask=sea["sea"], along="time") - truth + 180) % 360 - 180
    assert error[2].count() == sea["sea"].sum()
    assert np.sqrt((error[2] ** 2).mean()) < 15


def test_the_command_points_to_along_until_it_is_given(sea, tmp_path, capsys):
    sea.to_netcdf(tmp_path / "in.nc")
    line = f"fill {tmp_path}/in.nc -o {tmp_path}/out.nc --var sst --mask sea --overwrite".split()
    assert main(line) == 0
    assert "With --along time" in capsys.readouterr().out
    assert main([*line, "--along", "time"]) == 0
    said = capsys.readouterr().out
    assert "--along" not in said
    assert "without the other steps" in said

    sea[["sst"]].thin(latitude=2, longitude=2).to_dataframe().dropna().to_csv(tmp_path / "in.csv")
    assert main(f"grid {tmp_path}/in.csv -o {tmp_path}/grid.nc --resolution 1 --theta 400".split()) == 0
    assert "--along time estimates the missing readings" in capsys.readouterr().out


def test_stations_with_a_dim_of_times_are_a_series_as_their_table_is():
    rng = np.random.default_rng(0)
    coords = {"lat": ("station", rng.uniform(40, 44, 40)), "lon": ("station", rng.uniform(-8, -3, 40))}
    values = np.where(rng.random((6, 40)) < 0.3, np.nan, rng.normal(0, 2, 40) + np.arange(6)[:, None])
    points = xr.Dataset({"t": (("time", "station"), values)}, coords | {"time": np.arange(6)})
    table = points.to_dataframe().dropna().reset_index()
    expected = kbr_grid.grid(table, "t", resolution=1, along="time")["t"]
    assert abs(expected - kbr_grid.grid(table, "t", resolution=1)["t"]).max() > 0.1
    for given in (points, points.drop_vars("time")):
        np.testing.assert_allclose(kbr_grid.grid(given, resolution=1, along="time")["t"], expected, atol=1e-6)
