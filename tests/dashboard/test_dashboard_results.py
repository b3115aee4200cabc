"""What is taken away: the download and the line of Python, which must agree with each other and with the maps."""

import numpy as np
import pytest
import xarray as xr
from pages import download, image, line, run_line

import kbr_grid
from kbr_grid.dashboard.data import subject
from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED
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
    names = "mask position frac noise seed denoise low high max_distance along covariates robust barrier order"
    page.state.param.update({name: start[name] for name in names.split()})
    page.take_away.param.update(result="auto", all_slices=True, resolution=None, scheme=None)
    page.maps.view = "Values"
    return page


def test_a_cloudy_series_comes_back_whole_by_auto_with_along(page, cloudy):
    page.state.settle()
    name, saved = download(page)
    expected = cloudy.kbr.fill("sst", mask="mask", along="time", standard_error=True)
    assert name == "sst_auto.nc" and page.take_away.download.label == "Download all 3 slices"
    for key in ("sst", "sst_standard_error"):
        np.testing.assert_allclose(saved[key], expected[key], rtol=1e-5)
        np.testing.assert_array_equal(run_line(page)[key], expected[key])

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
        {"along": None, "barrier": True},
    ],
)
def test_the_page_the_python_line_and_the_download_agree(page, choices):
    page.state.param.update(**choices)
    assert not page.state.settle().message
    for method, number in (("paper", 2), ("auto", 5)):
        page.take_away.param.update(result=f"experiment {method}" if "frac" in choices else method, all_slices=False)
        result = run_line(page)
        np.testing.assert_allclose(image(page, number), result["sst"].sortby("lat"), rtol=1e-6)
        name, saved = download(page)
        np.testing.assert_allclose(saved["sst"], result["sst"], rtol=1e-5)
        assert name.startswith("EXPERIMENT") == ("frac" in choices) == ("experiment" in page.take_away.download.label)
    page.maps.view = UNCERTAINTY
    assert np.nanmax(image(page, 0)) > 0
    np.testing.assert_allclose(image(page, 0), saved["sst_standard_error"].sortby("lat"), rtol=1e-3)


def test_a_complete_field_is_an_experiment_on_the_page_and_whole_in_the_download(small, monkeypatch):
    monkeypatch.setattr(subject, "MAX_CELLS", 600)
    rain = (small["temperature"] - 0.4).clip(0).rename("rain")
    page = kbr_grid.explore(rain)
    assert "hide 75% of your samples" in page.notices.content and page.state.low == 0
    name, saved = download(page)
    assert name == "rain_auto.nc"
    np.testing.assert_array_equal(saved["rain"], rain)
    page.take_away.result = "experiment paper"
    name, saved = download(page)
    assert name == "EXPERIMENT_frac0.25_noise0_rain_paper.nc" and saved["rain"].min() == 0


def test_the_result_is_regridded_and_a_wrong_resolution_is_named(page, cloudy):
    page.state.along = None
    page.state.settle()
    page.take_away.param.update(resolution=1.0, scheme="conservative")
    expected = cloudy.kbr.regrid(variables="sst", resolution=1.0, scheme="conservative", mask="mask")["sst"]
    np.testing.assert_allclose(download(page)[1]["sst"], expected, rtol=1e-5)
    np.testing.assert_allclose(run_line(page)["sst"], expected, rtol=1e-6)
    page.take_away.resolution = -1.0
    page.take_away.download.clicks += 1
    assert "resolution" in page.state.settle().message and not page.take_away.download.disabled


def test_a_download_that_is_cancelled_saves_nothing(page):
    page.state.settle()
    saved = []
    page.saver.send = lambda *file: saved.append(file)
    take_away = page.take_away
    take_away.download.clicks += 1
    assert take_away.cancel.visible and take_away.download.disabled and "sst_auto.nc" in take_away.progress.content
    take_away.cancel.clicks += 1
    assert not page.state.settle().busy and not saved and not take_away.download.disabled


def test_along_fills_a_step_with_no_sample(cloudy):
    page = kbr_grid.explore(cloudy.assign(sst=cloudy["sst"].where(cloudy["time"] != cloudy["time"][1])))
    page.state.step("time", 1)
    assert not page.state.settle().message and "Only auto with along" in page.notices.content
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
