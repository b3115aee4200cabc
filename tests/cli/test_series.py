"""Many files as one series: --along, and --mask observed across a batch."""

import os
from collections import Counter
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.cli import commands
from kbr_grid.io.series import reading

NAMES = "fbdaec"


def cloudy(times=None):
    times = pd.date_range("2020-01-01", periods=6) if times is None else times
    y, x = np.mgrid[:14, :16]
    values = np.stack([np.sin(x / 4 + step / 3) + np.cos(y / 3) for step in range(len(times))]).astype("float32")
    values[np.random.default_rng(0).random(values.shape) < 0.3] = np.nan
    values[:, :3, :3] = np.nan
    coords = {"time": times, "lat": 50 - y[:, 0] / 2, "lon": x[0] / 2}
    return xr.Dataset({"sst": (("time", "lat", "lon"), values, {"units": "K"})}, coords)


def save(ds, steps, change=lambda part, number: part):
    """Files whose names are not in the order of their times."""
    os.makedirs("in", exist_ok=True)
    for number, own in enumerate(steps):
        change(ds.isel(time=own).copy(deep=True), number).to_netcdf(f"in/{NAMES[number]}.nc")


def result(number):
    return xr.load_dataset(f"out/{NAMES[number]}.nc")


@pytest.fixture
def neighbours(monkeypatch):
    """In place of the fill: each step plus ten times the one before and the mean of all. It counts its blocks."""
    computed = Counter()

    def rebuild(ds, options):
        def count(block):
            computed.update(np.nansum(block, axis=(1, 2)).tolist())
            return block

        once = ds.sst.copy(data=ds.sst.data.map_blocks(count, meta=np.empty((0, 0, 0), "float32")))
        return ds.assign(sst=mixed(once)), {}

    monkeypatch.setattr(commands, "fill_with_report", rebuild)
    monkeypatch.setattr("kbr_grid.cli.series._FILES_A_THREAD", 2)
    return computed


def mixed(sst):
    return sst.fillna(0) + 10 * sst.fillna(0).shift(time=1, fill_value=0) + sst.mean("time")


DAYS = [[0], [1], [2], [3], [4], [5]]
SPLITS = {"days": DAYS, "scalar": range(6), "uneven": [[0, 1, 2], [3], [4, 5]], "mingled": [[4, 0, 2], [1, 5], 3]}


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("cells", [10**6, 1])
def test_each_file_gets_its_own_steps_and_none_is_computed_twice(cli, neighbours, monkeypatch, split, cells):
    monkeypatch.setattr("kbr_grid.cli.series._CELLS_A_THREAD", cells)
    save(cloudy(), SPLITS[split])
    code, _, errors = cli("fill in/* -o out --along time --threads 1")
    assert (code, errors) == (0, "")
    for number, own in enumerate(SPLITS[split]):
        xr.testing.assert_allclose(result(number).sst, mixed(cloudy().sst).isel(time=own), atol=1e-5)
    assert list(neighbours.values()) == [1] * 6


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_the_numbers_are_those_of_the_whole_series(cli, calendar):
    ds = cloudy(xr.date_range("2020-02-27", periods=6, calendar=calendar, use_cftime=calendar != "standard"))
    save(ds, range(6))
    expected = kbr_grid.fill(ds, along="time", mask="observed", standard_error=True)
    for output in ("out", "all.nc"):
        code, said, errors = cli(f"fill in/* -o {output} --along time --mask observed --standard-error")
        assert (code, errors) == (0, "")
        assert 'time: "time" (6 steps, 2020-02-27' in said
    xr.testing.assert_allclose(xr.load_dataset("all.nc"), expected, atol=1e-4)
    for number in range(6):
        xr.testing.assert_allclose(result(number), expected.isel(time=number), atol=1e-4)


def test_regrid_takes_a_series_too(cli):
    save(cloudy(), SPLITS["uneven"])
    expected = kbr_grid.regrid(cloudy(), resolution=1.5, along="time")
    assert cli("regrid in/* -o out --along time --resolution 1.5")[0] == 0
    for number, own in enumerate(SPLITS["uneven"]):
        xr.testing.assert_allclose(result(number), expected.isel(time=own), atol=1e-4)


def with_its_own(part, number):
    """Packing, a valid range, units of time, attributes and a flag, as each day of a product has them."""
    scale = 0.001 * (number + 1)
    part["sst"][..., 5, 5] = 30
    part.sst.attrs |= {"valid_max": np.int16(round(5 / scale)), "comment": f"day {number}"}
    part.sst.encoding = {"dtype": "int16", "scale_factor": scale, "add_offset": 0.0, "_FillValue": -32768 + number}
    part["time"] = part.time + np.timedelta64(number, "h")
    part.time.encoding = {"units": f"days since {part.time.values[0]}", "dtype": "int32"}
    part["quality_flag"] = (("lat", "lon"), np.full((14, 16), number, "int8"))
    part["land_mask"] = (("lat", "lon"), np.ones((14, 16), "int8"))
    if number == 2:
        part["extra_flag"] = part.quality_flag
    part.encoding["unlimited_dims"] = {"time"}
    return part.assign_attrs(title="product", id=f"day {number}", history=f"made on day {number}")


def test_each_file_is_decoded_by_its_own_metadata_and_keeps_it(cli):
    save(cloudy(), DAYS, with_its_own)
    line = "fill in/* --along time --mask observed -o"
    assert cli(f"{line} out")[::2] == (0, "")
    code, _, errors = cli(f"{line} all.nc")
    assert (code, "extra_flag" in errors) == (0, True)
    whole = xr.load_dataset("all.nc")
    assert (whole.title, "id" in whole.attrs, "comment" in whole.sst.attrs) == ("product", False, False)
    assert whole.land_mask.dims == ("lat", "lon")
    assert whole.quality_flag[:, 0, 0].values.tolist() == list(range(6))
    assert whole.time.dt.hour.values.tolist() == list(range(6))
    assert whole.sst[:, 5, 5].isnull().all()
    for number in range(6):
        own, given = result(number), kbr_grid.open_dataset(f"in/{NAMES[number]}.nc")
        xr.testing.assert_allclose(own.sst, whole.sst[[number]], atol=1e-4)
        np.testing.assert_allclose(own.sst.where(given.sst.notnull()), given.sst, atol=1e-6)
        assert (own.id, own.sst.comment) == (f"day {number}",) * 2
        assert own.history.startswith(f"made on day {number}\nkbr_grid.fill(")
        assert own.time.encoding["dtype"] == "int32"
        assert own.encoding["unlimited_dims"] == {"time"}
        assert set(own.data_vars) == set(given.data_vars)
        np.testing.assert_array_equal(own.quality_flag, given.quality_flag)


def test_a_gap_marker_that_xarray_misses_is_each_files_own(cli, neighbours):
    """The marker is stated in double precision, and stored in single."""
    save(cloudy(), DAYS, lambda part, number: part.fillna(np.float32(-999.9 - number)))
    for number, name in enumerate(NAMES):
        with netCDF4.Dataset(f"in/{name}.nc", "a") as file:
            file["sst"].setncatts({"missing_value": -999.9 - number})
    assert cli("fill in/* -o all.nc --along time")[0] == 0
    xr.testing.assert_allclose(xr.load_dataset("all.nc").sst, mixed(cloudy().sst), atol=1e-5)


def test_a_time_that_is_only_an_attribute(cli, neighbours):
    def stated(part, number):
        return part.drop_vars("time").assign_attrs(time_coverage_start=f"2020-01-0{number + 1}T00:10:00.000Z")

    save(cloudy(), range(6), stated)
    assert cli("fill in/* -o out --along time")[0] == 0
    xr.testing.assert_allclose(result(3).sst, mixed(cloudy().sst).isel(time=3, drop=True), atol=1e-5)


def test_a_second_run_writes_what_is_missing_from_the_whole_series(cli, neighbours):
    save(cloudy(), DAYS)
    cli("fill in/* -o out --along time")
    earlier = result(3)
    os.remove(f"out/{NAMES[3]}.nc")
    times = {path: path.stat().st_mtime_ns for path in Path("out").iterdir()}
    code, said, _ = cli("fill in/* -o out --along time")
    assert (code, "1 written, 5 skipped" in said) == (0, True)
    xr.testing.assert_identical(result(3), earlier)
    assert {path: path.stat().st_mtime_ns for path in times} == times


def test_results_appear_as_the_work_goes_on_with_few_files_open(cli, monkeypatch):
    seen = []

    def rebuild(ds, options):
        def look(block):
            seen.append((len(list(Path("out").glob("*.nc"))), len(reading._open)))
            return block

        return ds.assign(sst=ds.sst.copy(data=ds.sst.data.map_blocks(look, meta=np.empty((0, 0, 0))))), {}

    monkeypatch.setattr(commands, "fill_with_report", rebuild)
    monkeypatch.setattr("kbr_grid.cli.series._FILES_A_THREAD", 2)
    save(cloudy(), DAYS)
    assert cli("fill in/* -o out --along time --threads 1")[0] == 0
    assert [written for written, _ in seen] == [0, 0, 2, 2, 4, 4]
    assert max(held for _, held in seen) <= 2
    assert not reading._open


def odd_one(change):
    return lambda part, number: change(part) if number == 1 else part


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda part: part.isel(lat=slice(9)), '"in/b.nc" has a different grid: "sst" is 9 lat'),
        (lambda part: part.assign_coords(lon=part.lon + 0.1), '"in/b.nc" has a different grid: "lon"'),
        (lambda part: part.rename(sst="temp"), '"in/b.nc" has other variables'),
        (lambda part: part.assign(sst=part.sst.assign_attrs(units="degC")), '"in/b.nc" has other units'),
        (lambda part: part.convert_calendar("noleap"), '"in/b.nc" has other times'),
        (lambda part: part.drop_vars("time"), '"in/b.nc" has no coordinate "time"'),
        (lambda part: part.assign_coords(time=cloudy().time[:1]), '2020-01-01 is in "in/b.nc" and "in/f.nc"'),
    ],
)
def test_files_that_are_no_series_are_named(cli, change, words):
    save(cloudy(), DAYS[:3], odd_one(change))
    code, _, errors = cli("fill in/* -o out --along time")
    assert code == 1
    assert words in errors
    assert len(errors.splitlines()) == 1
    assert not os.path.exists("out")


def test_positions_in_single_precision_are_the_same_grid(cli, neighbours):
    ds = cloudy().assign_coords(lon=np.arange(16) / 10)
    save(ds, DAYS[:3], odd_one(lambda part: part.assign_coords(lon=part.lon.astype("float32"))))
    assert cli("fill in/* -o out --along time")[::2] == (0, "")
    assert result(1).lon.dtype == "float32"


def test_a_change_to_another_days_file_stops_the_results(cli, monkeypatch):
    def rebuild(ds, options):
        with netCDF4.Dataset("in/c.nc", "a") as file:
            file["sst"][:] = 0
        return ds.assign(sst=mixed(ds.sst)), {}

    monkeypatch.setattr(commands, "fill_with_report", rebuild)
    save(cloudy(), DAYS)
    code, _, errors = cli("fill in/* -o out --along time")
    assert (code, '"in/c.nc" changed' in errors, os.path.exists("out")) == (1, True, False)


@pytest.mark.parametrize("split", ["days", "scalar", "uneven"])
def test_observed_spans_the_files_without_along(cli, split):
    ds = cloudy().drop_vars(["lat", "lon"]).rename(lat="a", lon="b") if split == "scalar" else cloudy()
    save(ds, SPLITS[split])
    code, said, _ = cli("fill in/* -o out --mask observed --theta 2000")
    assert (code, said.count("--along time")) == (0, 1)
    expected = ds.kbr.fill(mask="observed", theta=2000)
    for number, own in enumerate(SPLITS[split]):
        xr.testing.assert_allclose(result(number), expected.isel(time=own), atol=1e-5)


def test_without_along_a_bad_file_stops_no_other(cli):
    def vary(part, number):
        part.sst.encoding = {"zlib": True, "fletcher32": True}
        return part.isel(lat=slice(9)) if number == 1 else part

    save(cloudy(), DAYS, vary)
    Path("in/a.nc").write_text("<html>")
    damaged = Path("in/d.nc").read_bytes()
    start = damaged.rindex(b"\x78\x5e")
    Path("in/d.nc").write_bytes(damaged[: start + 20] + bytes(50) + damaged[start + 70 :])
    code, said, errors = cli("fill in/* -o out --mask observed --theta 2000")
    assert (code, sorted(os.listdir("out"))) == (1, ["c.nc", "e.nc", "f.nc"])
    assert "3 written, 3 failed" in said
    assert 'every gap of "in/b.nc" empty' in errors
    assert 'values of "in/d.nc" cannot be read' in errors
    expected = cloudy().isel(time=[0, 4, 5]).kbr.fill(mask="observed", theta=2000)
    xr.testing.assert_allclose(result(0), expected.isel(time=[0]), atol=1e-5)


def test_the_summary_points_to_along_and_to_the_mask(cli):
    save(cloudy(), DAYS[:3])
    cloudy().to_netcdf("one.nc")
    assert "--along time" in cli("fill one.nc -o a.nc --theta 2000")[1]
    assert cli("fill in/* -o b --theta 2000")[1].count("--along time") == 1
    assert "--along" not in cli("fill in/f.nc -o c.nc --theta 2000")[1]
    assert "leaves every gap empty" in cli("fill in/f.nc -o d.nc --mask observed")[1]
    never = int(cloudy().sst[:3].isnull().all("time").sum())
    for output in ("e", "e.nc"):
        said = cli(f"fill in/* -o {output} --along time")[1]
        assert ("--along" in said, f"{never} cells are empty in every slice" in said) == (False, True)


def test_the_levels_of_one_step_do_not_share_an_observed_mask(cli):
    levels = cloudy().rename(time="depth").assign_coords(depth=("depth", np.arange(6.0), {"positive": "down"}))
    levels.to_netcdf("a.nc")
    levels.isel(lat=slice(9)).to_netcdf("b.nc")
    assert "leaves every gap empty" in cli("fill a.nc -o out.nc --mask observed --theta 2000")[1]
    assert 'every gap of "a.nc" empty' in cli("fill a.nc b.nc -o out --mask observed --theta 2000")[2]
