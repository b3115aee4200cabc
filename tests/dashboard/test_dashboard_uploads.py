"""Dropped files: how they are stored, opened, asked about and refused."""

import io
import tempfile
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pages import compare, download, image, run_line, send

import kbr_grid
from kbr_grid.core.errors import Argument, InputError
from kbr_grid.dashboard.messages import message_of
from kbr_grid.dashboard.server import upload
from kbr_grid.dashboard.state.controls import COMPARISON, RESULT
from kbr_grid.dashboard.state.export import Request


@pytest.fixture
def page(cloudy, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    page = kbr_grid.explore(cloudy.isel(time=0).thin(lat=2, lon=2))
    yield page
    page.close()


def stored(folder):
    return list(folder.glob("kbr-grid-upload-*"))


def test_an_upload_opens_replaces_the_last_and_goes_with_its_visitor(page, cloudy_file, tmp_path):
    for name in ("first.nc", "../second.nc"):
        state = send(page, {name: cloudy_file.read_bytes()})
        assert state.catalog.title == f"{name} (uploaded)" and state.quantity.grid.shape == (32, 48)
        assert [path.name for folder in stored(tmp_path) for path in folder.iterdir()] == ["upload-0"]
    assert "first.nc (uploaded)" not in state.catalog.param.title.objects
    page.close()
    assert not list(tmp_path.iterdir())


def test_bad_files_get_a_message_and_change_nothing(page, cloudy_file, tmp_path):
    page.state.mode = COMPARISON
    whole, before = cloudy_file.read_bytes(), page.state.settle().comparison
    for content, size, words in [
        (b"", None, "is empty"),
        (b"\1\2 some bytes", None, "not NetCDF, GRIB or a table"),
        (b"GRIB\0\0\0\2" + bytes(range(200)), None, "GRIB"),
        (whole[: len(whole) // 2], None, "bad.nc"),
        (b"", upload.MAX_BYTES + 1, "an upload may have 1,000 MB"),
        (whole, 100, "size that it announced"),
    ]:
        page.state.message = ""
        state = send(page, {"bad.nc": content}, size)
        assert words in state.message and str(tmp_path) not in state.message
        assert state.comparison is before and not stored(tmp_path)
    state.theta *= 2
    assert state.settle().estimates["paper"].theta == state.theta


def test_half_an_upload_is_deleted_too(page, tmp_path):
    send(page, {"slow.nc": b"CDF"}, size=1000)
    assert stored(tmp_path)
    page.close()
    assert not stored(tmp_path)


def test_a_zip_of_two_grids_asks_which_member(page, cloudy):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("fine.nc", bytes(cloudy.to_netcdf(engine="scipy")))
        file.writestr("coarse.nc", bytes(cloudy.thin(lat=4).to_netcdf(engine="scipy")))
    state = send(page, {"cds.nc": archive.getvalue()})
    assert page.question.inputs["member"].options == ["", "fine.nc", "coarse.nc"]
    page.question.inputs["member"].value = "coarse.nc"
    page.question.open.clicks += 1
    assert state.settle().quantity.grid.shape == (8, 48) and not page.question.inputs
    assert "member=&quot;coarse.nc&quot;" in page.downloads.code.content


def test_a_title_that_is_not_on_offer_opens_nothing(page, cloudy_file):
    before = page.state.quantity
    page.state.catalog.title = str(cloudy_file)
    assert page.state.settle().quantity is before


def test_two_visitors_share_nothing(page, cloudy, cloudy_file):
    other = compare(cloudy.isel(time=0).thin(lat=2, lon=2))
    before = other.state.estimates["paper"].values.copy()
    send(page, {"private.nc": cloudy_file.read_bytes()}).param.update(variable="salinity", order=0)
    page.state.settle()
    assert not any("private" in title for title in other.state.catalog.param.title.objects)
    assert not type(other.state.catalog).param.title.objects and not type(other.state).param.variable.objects
    assert (other.state.variable, other.state.order) == ("sst", 2)
    np.testing.assert_array_equal(other.state.settle().estimates["paper"].values, before)


def _with_time_in_an_attribute(day):
    return day.drop_vars("time").assign_attrs(time_coverage_start=str(day["time"].values)[:19])


@pytest.mark.parametrize(
    "stored_as", [lambda day: day.expand_dims("time"), lambda day: day, _with_time_in_an_attribute]
)
def test_daily_files_are_one_series_in_order_of_time(page, cloudy, tmp_path, monkeypatch, stored_as):
    monkeypatch.chdir(tmp_path)
    for name, day in zip("abc", (2, 0, 1), strict=True):
        one = stored_as(cloudy[["sst"]].isel(time=day)).assign(mask=cloudy["mask"])
        one.to_netcdf(f"{name}.nc", engine="scipy")
    state = send(page, {path.name: path.read_bytes() for path in sorted(tmp_path.glob("*.nc"))})
    assert state.catalog.title == "a.nc and 2 more (uploaded)" and state.along == "time"
    state.mode = COMPARISON
    state.settle()
    expected = cloudy["sst"].kbr.fill(mask=cloudy["mask"], theta=state.theta)
    for result in (download(page)[1], run_line(page)):
        np.testing.assert_array_equal(result["time"], cloudy["time"])
        np.testing.assert_allclose(result["sst"], expected, rtol=1e-6)


def test_files_that_are_no_series_are_named(page, cloudy):
    def file(ds):
        return bytes(ds.to_netcdf(engine="scipy"))

    first = file(cloudy.isel(time=[0]))
    shifted = cloudy.isel(time=[1]).assign_coords(lon=cloudy["lon"] + 1)
    assert '"b.nc" has a different grid' in send(page, {"a.nc": first, "b.nc": file(shifted)}).message
    last = file(cloudy.isel(time=[2]))
    assert send(page, {"odd.nc": file(shifted), "a.nc": first, "c.nc": last}).message.endswith('Leave out "odd.nc".')
    assert 'is in "a.nc" and "b.nc"' in send(page, {"a.nc": first, "b.nc": first}).message


def test_a_table_is_asked_about_shown_and_gridded_from_its_true_positions(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lat, lon = np.random.default_rng(0).uniform([40, 0], [44, 9], (150, 2)).T
    pd.DataFrame({"lat": lat, "lon": lon, "t": 2 * lat + lon}).to_csv("t.csv", header=False, index=False)
    state = send(page, {"t.csv": (tmp_path / "t.csv").read_bytes()})
    assert state.message.startswith('"t.csv" has no header') and "kbr-grid-upload" not in state.message
    page.question.inputs["columns"].value = "lat, lon, %RH"
    page.question.open.clicks += 1
    state.settle().mode = COMPARISON
    comparison = state.settle().comparison
    np.testing.assert_allclose(comparison.given[comparison.seen], comparison.points @ [2, 1], atol=0.08)
    state.param.update(mode=RESULT, resolution=0.5)
    expected = kbr_grid.grid("t.csv", resolution=0.5, columns=["lat", "lon", "t"])["t"]
    np.testing.assert_allclose(download(page)[1]["RH"], expected, rtol=1e-6)
    np.testing.assert_allclose(run_line(page)["%RH"], expected, rtol=1e-6)


def test_grib_opens(page, tmp_path):
    eccodes = pytest.importorskip("eccodes")
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    values = 280 + np.arange(eccodes.codes_get(message, "numberOfPoints")) % 7.0
    eccodes.codes_set_values(message, values)
    state = send(page, {"t.grib": eccodes.codes_get_message(message)})
    assert not state.message and image(page, 0).sum() == pytest.approx(values.sum())


def test_unclear_dims_are_asked_for_and_reach_the_line(page, cloudy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bare = xr.Dataset({"v": (("a", "b", "c"), cloudy["sst"].values[:2])})
    bare.to_netcdf("bare.nc")
    state = send(page, {"bare.nc": (tmp_path / "bare.nc").read_bytes()})
    assert "dims" in state.message and "use Python" not in state.message
    page.question.inputs["dims"].value = "b, c"
    page.question.open.clicks += 1
    assert not state.settle().message
    expected = bare.kbr.fill(dims=("b", "c"))["v"]
    for result in (download(page)[1], run_line(page)):
        np.testing.assert_allclose(result["v"], expected, rtol=1e-6)


def test_a_message_says_where_to_set_an_argument_that_the_page_lacks():
    error = InputError("Pass ", Argument("periodic"), " or ", Argument("mask"), ".")
    assert message_of(error) == "Pass periodic or mask. To set periodic, use Python or the command kbr-grid."


def test_a_download_outlives_the_drop_of_another_file(page, cloudy, cloudy_file, tmp_path, monkeypatch):
    send(page, {"first.nc": cloudy_file.read_bytes()})
    released, saved, netcdf = threading.Event(), [], Request.netcdf
    monkeypatch.setattr(Request, "netcdf", lambda *arguments: released.wait(120) and netcdf(*arguments))
    page.saver.send = lambda name, content: saved.append((name, xr.load_dataset(content, engine="netcdf4")))
    page.downloads.download.clicks += 1
    settle = page.state.settle
    monkeypatch.setattr(page.state, "settle", lambda: settle(but=("download",)))
    state = send(page, {"second.nc": bytes(cloudy.isel(time=0).to_netcdf(engine="scipy"))})
    assert state.catalog.title.startswith("second.nc") and len(stored(tmp_path)) == 2
    released.set()
    settle()
    assert saved[0][0] == "first_sst_auto.nc" and (saved[0][1]["sst"].notnull() == cloudy["mask"]).all()
    assert len(stored(tmp_path)) == 1


def test_a_refusal_outlasts_play_and_the_next_file_starts_afresh(page, cloudy_file):
    state = send(page, {"series.nc": cloudy_file.read_bytes()})
    state.param.update(along=None, resolution=1.0, scheme="conservative")
    send(page, {"bad.nc": b"\1\2"})
    for mode in (COMPARISON, RESULT):
        state.param.update(mode=mode, position={"time": 0})
        state.settle().playing = "time"
        assert "bad.nc" in state.settle().message and state.position == {"time": 2} and state.playing is None
    send(page, {"next.nc": cloudy_file.read_bytes()})
    assert (state.scheme, state.resolution, state.message) == (None, None, "")
