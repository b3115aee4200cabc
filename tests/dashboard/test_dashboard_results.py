"""The download and the line of Python, which must agree with each other and with the maps."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from pages import AFTER, BEFORE, compare, download, image, line, run_line, saved_by, total

import kbr_grid
from kbr_grid.dashboard.data import quantity
from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED
from kbr_grid.dashboard.state.controls import COMPARISON, RESULT, SETTINGS
from kbr_grid.dashboard.state.layers import UNCERTAINTY


@pytest.fixture(scope="module")
def opened(cloudy_file):
    page = kbr_grid.explore(cloudy_file)
    yield page, page.state.param.values()
    page.close()


@pytest.fixture
def page(opened):
    """One page for all, with its choices put back."""
    page, start = opened
    page.state.param.update({name: start[name] for name in SETTINGS})
    page.maps.view = "Values"
    return page


def test_a_cloudy_series_comes_back_whole_by_auto_with_along(page, cloudy):
    page.state.settle()
    name, saved = download(page)
    expected = cloudy.kbr.fill("sst", mask="mask", along="time", standard_error=True)
    assert name == "cloudy_sea_sst_auto.nc" and page.downloads.download.label == "Download all 3 slices"
    for key in ("sst", "sst_standard_error"):
        np.testing.assert_allclose(saved[key], expected[key], rtol=1e-5)
        np.testing.assert_array_equal(run_line(page)[key], expected[key])

    for number, field in enumerate((cloudy["sst"], expected["sst"], expected["sst_standard_error"])):
        np.testing.assert_allclose(image(page, number), field[0].sortby("lat"), rtol=1e-5)

    page.state.mode = COMPARISON
    page.state.settle()
    table = cloudy.kbr.compare("sst", mask="mask", along="time", theta=page.state.theta)
    errors = table["error"].isel(time=0)
    for method, rmse in zip(table["method"].values, np.sqrt((errors**2).mean(["lat", "lon"])), strict=True):
        assert page.state.scoreboard().rows[method]["rmse"] == pytest.approx(float(rmse), rel=1e-3)


@pytest.mark.parametrize(
    "choices",
    [
        {"position": {"time": 2}, "order": 1, "low": 17.0, "max_distance": 50.0},
        {"frac": 0.4, "noise": 0.01, "seed": 7, "position": {"time": 1}, "mask": OBSERVED},
        {"mask": OBSERVED, "position": {"time": 1}, "denoise": True, "along": None},
        {"mask": NO_MASK, "along": None, "covariates": "salinity", "robust": True},
        {"along": None, "barrier": True, "transform": "log"},
        {"causal": True, "mask": OBSERVED, "position": {"time": 1}},
    ],
)
def test_the_page_the_python_line_and_the_download_agree(page, choices):
    page.state.param.update(mode=COMPARISON, all_slices=False, **choices)
    assert not page.state.settle().message
    for method, number in (("paper", 2), ("auto", 5)):
        page.state.method = method
        result = run_line(page)
        np.testing.assert_allclose(image(page, number), result["sst"].sortby("lat"), rtol=1e-6)
        name, saved = download(page)
        np.testing.assert_allclose(saved["sst"], result["sst"], rtol=1e-5)
        assert name.startswith("EXPERIMENT") == ("frac" in choices) == ("experiment" in page.downloads.download.label)
    page.maps.view = UNCERTAINTY
    assert np.nanmax(image(page, 0)) > 0
    np.testing.assert_allclose(image(page, 0), saved["sst_standard_error"].sortby("lat"), rtol=1e-3)

    page.state.mode = RESULT
    assert not page.state.settle().message and "frac" not in line(page)
    np.testing.assert_allclose(image(page, AFTER), run_line(page)["sst"].sortby("lat"), rtol=1e-6)


def test_the_line_follows_an_experiment_that_is_ended_and_started_again(small):
    page = compare(small)
    for frac, noise in ((1.0, 0.0), (0.5, 0.1)):
        page.state.param.update(frac=frac, noise=noise)
        page.state.settle()
        np.testing.assert_array_equal(image(page, 2), run_line(page)["temperature"])
        assert page.sidebar._explained["frac"].visible


def test_a_complete_field_is_an_experiment_on_the_page_and_whole_in_the_download(small, monkeypatch):
    monkeypatch.setattr(quantity, "MAX_CELLS", 600)
    rain = (small["temperature"] - 0.4).clip(0).rename("rain")
    page = kbr_grid.explore(rain)
    assert "no gaps to fill" in page.alerts.notices.content and page.state.low == 0
    name, saved = download(page)
    assert name.endswith("rain_auto.nc")
    np.testing.assert_array_equal(saved["rain"], rain)
    page.state.mode = COMPARISON
    page.state.settle()
    assert "hide 75% of your samples" in page.alerts.notices.content
    name, saved = download(page)
    assert name.startswith("EXPERIMENT_frac0.25_noise0_") and saved["rain"].min() == 0


def test_a_conservative_result_is_previewed_and_has_the_coverage_that_keeps_its_total(page, cloudy):
    page.state.param.update(along=None, resolution=1.5, scheme="conservative")
    assert not page.state.settle().message
    saved = download(page)[1]
    np.testing.assert_allclose(image(page, AFTER), saved["sst"][0].sortby("lat"), rtol=1e-5)
    np.testing.assert_allclose(run_line(page)["sst_coverage"], saved["sst_coverage"], rtol=1e-5)
    filled = cloudy.kbr.fill("sst", mask="mask")["sst"]
    assert total(saved["sst"] * saved["sst_coverage"]) == pytest.approx(total(filled), rel=1e-4)
    assert total(saved["sst"]) > 1.02 * total(filled)
    assert image(page, BEFORE).shape == (32, 48) and saved_by(page, page.maps.save)[0] == "cloudy_sea_sst_result.png"


def test_members_are_stepped_through_and_give_the_area_mean_its_band(page, cloudy):
    state = page.state
    state.param.update(along=None, realizations=4, member=3, position={"time": 1})
    assert not state.settle().message and page.steps.members.layout.visible
    members = cloudy.kbr.fill("sst", mask="mask", realizations=4)["sst"]
    np.testing.assert_allclose(image(page, AFTER), members[2, 1].sortby("lat"), rtol=1e-6)

    page.maps.area.value = True
    page.maps._dragged(SimpleNamespace(final=True, geometry={"x0": 5.1, "x1": -3.1, "y0": 38.1, "y1": 41.6}))
    assert not state.settle().message
    inside = members.sel(lon=slice(-3.1, 5.1), lat=slice(41.6, 38.1))
    means = inside.weighted(np.cos(np.radians(inside["lat"]))).mean(["lat", "lon"])
    chart = page.chart.data.data
    np.testing.assert_allclose(chart["estimate"], means.mean("realization"), rtol=1e-6)
    np.testing.assert_allclose(chart["high"] - chart["estimate"], 2 * means.std("realization", ddof=1), rtol=1e-2)
    for result in (download(page)[1], run_line(page)):
        np.testing.assert_allclose(result["sst_area_mean"], means, rtol=1e-6)
    assert "% 360 <= 8.2)" in line(page)

    page.maps._dragged(SimpleNamespace(final=True, geometry={"x0": -3.9, "x1": -3.0, "y0": 38.0, "y1": 41.0}))
    assert "holds no cell" in state.settle().message
    page.maps.area.value = False
    assert not state.settle().message and "area_mean" not in line(page)


def test_a_clicked_cell_of_the_result_is_shown_through_time(page, cloudy):
    page.state.along = None
    page.maps._tapped(SimpleNamespace(x=3.0, y=40.0))
    page.maps.pressed("ArrowUp", far=False)
    page.state.settle()
    cell = cloudy.kbr.fill("sst", mask="mask", standard_error=True).sel(lat=40.25, lon=3.0)
    chart = page.chart.data.data
    np.testing.assert_allclose(chart["high"], cell["sst"] + 2 * cell["sst_standard_error"], rtol=1e-6)
    assert np.isnan(chart["sample"]).tolist() == [False, True, False]


def test_observed_is_taken_level_by_level(cloudy):
    deep = cloudy["sst"].where(cloudy["lon"] > 2)
    levels = xr.concat([cloudy["sst"], deep], xr.Variable("depth", [0.0, 500.0], {"positive": "down", "units": "m"}))
    page = kbr_grid.explore(levels)
    page.state.param.update(mask=OBSERVED, along=None, position={"time": 1, "depth": 1}, all_slices=False)
    page.state.settle()
    np.testing.assert_array_equal(np.isfinite(image(page, AFTER)), deep.notnull().any("time").sortby("lat"))
    np.testing.assert_allclose(image(page, AFTER), run_line(page)["sst"].sortby("lat"), rtol=1e-6)


def test_a_download_that_is_cancelled_saves_nothing(page):
    page.state.settle()
    saved = []
    page.saver.send = lambda *file: saved.append(file)
    downloads = page.downloads
    downloads.download.clicks += 1
    assert downloads.cancel.visible and downloads.download.disabled and "sst_auto.nc" in downloads.progress.content
    downloads.cancel.clicks += 1
    assert not page.state.settle().busy and not saved and not downloads.download.disabled


def test_along_fills_a_step_with_no_sample(cloudy):
    page = kbr_grid.explore(cloudy.assign(sst=cloudy["sst"].where(cloudy["time"] != cloudy["time"][1])))
    page.state.step("time", 1)
    assert not page.state.settle().message and not page.alerts.notices.visible
    np.testing.assert_array_equal(np.isfinite(image(page, AFTER)), cloudy["mask"] == 1)
    page.state.mode = COMPARISON
    assert not page.state.settle().message and "Only auto with along" in page.alerts.notices.content
    np.testing.assert_array_equal(np.isfinite(image(page, 5)), cloudy["mask"] == 1)


@pytest.mark.parametrize(
    ("written", "start"), [("run", "run.kbr"), ('run["temperature"][::2]', "run['temperature'][::2].to_dataset")]
)
def test_the_line_names_a_notebooks_own_data(small, tmp_path, written, start):
    cell = tmp_path / "cell.py"
    cell.write_text(f"import kbr_grid\npage = kbr_grid.explore({written})\n")
    names = {"run": small.thin(2)}
    exec(compile(cell.read_text(), str(cell), "exec"), names)
    assert line(names["page"]).startswith(f"import kbr_grid; result = {start}")
    assert isinstance(run_line(names["page"], run=names["run"]), xr.Dataset)
