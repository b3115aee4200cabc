"""The dashboard through its parameters, with no browser."""

import html
import re
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.dashboard import case, export, sources, subject
from kbr_grid.dashboard.layers import ERRORS, UNCERTAINTY
from kbr_grid.dashboard.state import State
from kbr_grid.dashboard.tables import verdict
from kbr_grid.methods.kinetic.surface import estimate


@pytest.fixture(scope="module")
def small():
    return kbr_grid.examples.convection().thin(5)


def image(page, number):
    return page.maps.maps[number].data.data["image"][0]


def run_line(page, **names):
    exec(html.unescape(re.sub("</?code>|<wbr>", "", page.take_away.code.content)), names)
    return names["result"]


def test_it_opens_rebuilt_at_the_minimum_of_the_held_out_curve(small):
    page = kbr_grid.explore(small)
    state = page.state
    expected = small["temperature"].kbr.landscape(frac=0.25)
    for order in range(3):
        np.testing.assert_allclose(state.curves["held-out", order], expected["validation_rmse"][order], rtol=1e-5)
        np.testing.assert_allclose(state.curves["truth", order], expected["truth_rmse"][order], rtol=1e-5)
    assert state.theta == pytest.approx(float(expected["validation_rmse"][2].idxmin()), rel=0.005)
    assert 10**page.theta.slider.value == pytest.approx(state.theta)
    assert page.landscape.minimum.data["x"] == [state.theta]
    np.testing.assert_array_equal(image(page, 0), small["temperature"])
    assert not state.busy and not state.message


@pytest.mark.parametrize("real_gaps", [False, True])
def test_the_scores_are_those_of_compare(small, cloudy, real_gaps):
    page = kbr_grid.explore(cloudy if real_gaps else small)
    if real_gaps:
        table = cloudy["sst"][0].kbr.compare(mask=cloudy["mask"], theta=page.state.theta)
    else:
        table = small.kbr.compare(frac=0.25, theta=page.state.theta)
    rows, cells = page.state.scores()
    assert cells == table["scored"].sum()
    for key in ("l1", "rmse", "linf", "r2"):
        np.testing.assert_allclose([rows[method][key] for method in table["method"].values], table[key], rtol=1e-4)
    assert ("held-out samples" in page.scores.text.content) == real_gaps
    assert (("truth", 2) in page.state.curves) != real_gaps


@pytest.mark.parametrize(
    "choices",
    [
        {"position": {"time": 2}, "order": 1},
        {"frac": 0.4, "noise": 0.01, "seed": 7},
        {"mask": subject.OBSERVED, "position": {"time": 1}, "denoise": True},
        {"mask": subject.NO_MASK},
    ],
)
def test_the_page_the_python_line_and_the_download_agree(cloudy_file, tmp_path, choices):
    page = kbr_grid.explore(cloudy_file)
    page.state.param.update(**choices)
    page.state.settle()
    for method, number in (("paper", 2), ("auto", 5)):
        page.take_away.method = method
        result = run_line(page)
        np.testing.assert_allclose(image(page, number), result["sst"].sortby("lat"), rtol=1e-6)
        (tmp_path / "out.nc").write_bytes(export.netcdf(page.state.case, page.take_away.arguments).read())
        saved = xr.load_dataset(tmp_path / "out.nc")
        np.testing.assert_allclose(saved["sst"], result["sst"], rtol=1e-6)
    page.maps.view = UNCERTAINTY
    assert np.nanmax(image(page, 0)) > 0
    np.testing.assert_allclose(image(page, 0), saved["sst_standard_error"].sortby("lat"), rtol=1e-6)
    assert "held-out" in page.auto.text.content
    page.close()


def test_the_last_theta_wins_and_best_goes_back(small):
    page = kbr_grid.explore(small["temperature"])
    best = page.state.theta
    for position in np.linspace(page.theta.slider.start, -2, 50):
        page.theta.slider.value = position
    page.state.settle()
    assert page.state.theta == 0.01
    np.testing.assert_array_equal(image(page, 2), run_line(page, da=small["temperature"])["temperature"])
    assert "wins" in page.scores.text.content
    page.theta.best.clicks += 1
    assert page.state.settle().estimates["paper"].theta == best
    page.landscape._tapped(SimpleNamespace(x=0.002))
    assert page.state.settle().estimates["paper"].theta == 0.002


def test_the_colour_scale_holds_still_and_diverges_for_errors(cloudy):
    page = kbr_grid.explore(cloudy)
    colours = page.maps.colours
    for view in page.maps.param.view.objects:
        page.maps.view = view
        before = colours.low, colours.high
        page.state.param.update(theta=page.state.theta * 2, position={"time": 2 - page.state.position["time"]})
        page.state.settle()
        assert (colours.low, colours.high) == before
        assert (colours.low == -colours.high) == (view == ERRORS)


def test_an_anomaly_gets_a_diverging_scale_and_coastlines():
    page = kbr_grid.explore(kbr_grid.examples.temperature_anomaly().thin(5))
    assert page.maps.colours.low == -page.maps.colours.high
    assert np.isfinite(page.maps.coast.data["x"]).sum() > 1000


def test_a_large_field_is_previewed_without_scores_and_then_sharpened(small, monkeypatch):
    monkeypatch.setattr(case, "LIVE_CELLS", 1000)
    monkeypatch.setattr(case, "PREVIEW_CELLS", 600)
    monkeypatch.setattr("kbr_grid.dashboard.state.REST_SECONDS", 3600)
    page = kbr_grid.explore(small)
    state = page.state
    state.theta = 0.003
    while state.estimates["paper"].theta != 0.003 and state.lanes.wait():
        state.deliver()
    preview = image(page, 2)
    assert preview.shape == (24, 24) and "paper" not in state.scores()[0]
    page.theta.slider.param.trigger("value_throttled")
    state.settle()
    np.testing.assert_array_equal(image(page, 2), run_line(page, ds=small)["temperature"])
    assert np.abs(preview - image(page, 2).reshape(24, 2, 24, 2).mean(axis=(1, 3))).mean() < 0.02


def test_a_huge_grid_is_thinned_and_says_so(small, monkeypatch):
    monkeypatch.setattr(subject, "MAX_CELLS", 600)
    page = kbr_grid.explore(small)
    assert "one row and column in 2" in page.notices.content
    np.testing.assert_array_equal(image(page, 2), run_line(page, ds=small)["temperature"])


@pytest.mark.parametrize("sphere", [False, True])
def test_the_kernel_is_a_shifted_gaussian_that_balances_on_the_clicked_cell(small, cloudy, sphere):
    page = kbr_grid.explore(cloudy if sphere else small)
    state = page.state
    state.param.update(frac=0.25, order=1)
    state.theta = state.settle().case.d_typ ** 2 / 2
    page.maps._tapped(SimpleNamespace(x=5.0, y=38.0) if sphere else SimpleNamespace(x=0.3, y=0.7))
    kernel, centre = state.settle().kernel, state.case.positions.reshape(-1, 2)[state.cell]
    np.testing.assert_allclose(centre, (38, 5) if sphere else (0.7, 0.3), atol=0.011)
    assert kernel.weights.sum() == pytest.approx(1, abs=0.01)
    assert np.abs(kernel.weights @ kernel.offsets).max() < 0.05 * kernel.sigma
    gaussian = np.exp(-((kernel.offsets - kernel.shift) ** 2).sum(axis=1) / (2 * state.theta))
    np.testing.assert_allclose(kernel.weights, gaussian / gaussian.sum(), atol=0.01)
    value = estimate(
        state.case.points, state.case.given[state.case.seen], centre[None], state.theta, 1, state.case.grid.space
    )
    assert state.case.seen.flat[state.cell] or value == pytest.approx(image(page, 2).flat[state.cell], abs=0.005)


def test_sweeps_run_only_when_their_tab_is_open(small, monkeypatch):
    monkeypatch.setitem(case.SWEEPS, "frac", (0.1, 0.5))
    monkeypatch.setitem(case.SWEEPS, "noise", (0.3,))
    page = kbr_grid.explore(small)
    assert page.state.sweeps == ()
    page.tabs.active = 1
    page.state.settle()
    assert [level for level, _ in page.sweeps.pipes["frac"].data] == [0.1, 0.5]
    np.testing.assert_allclose(page.sweeps.pipes["noise"].data[0][1], small.kbr.compare(frac=0.25, noise=0.3)["rmse"])


def test_land_that_is_not_masked_is_pointed_out(cloudy):
    state = State(cloudy.drop_vars("mask").where(cloudy["lon"] > 3)).settle()
    assert subject.OBSERVED in state.case.notices[0]
    state.mask = subject.OBSERVED
    (notice,) = state.settle().case.notices
    assert "no gap to fill" in notice


def test_an_empty_slice_gets_a_message_and_the_next_one_works(cloudy):
    state = kbr_grid.explore(cloudy.where(cloudy["time"] != cloudy["time"][1]).assign(mask=cloudy["mask"])).state
    state.theta = 500.0
    state.position = {"time": 1}
    assert "fewer than two samples" in state.settle().message and not state.estimates
    state.position = {"time": 2}
    assert not state.settle().message and len(state.estimates) == 4 and state.theta == 500


def test_another_variable_and_another_dataset(cloudy, small, monkeypatch):
    monkeypatch.setattr(sources, "cached_anomalies", lambda: [(2016, (1991, 2020))])
    monkeypatch.setattr(sources, "c3s_anomaly", lambda year, baseline: small)
    page = kbr_grid.explore(cloudy)
    assert page.state.param.variable.objects == ["sst", "salinity"] and page.state.mask == "mask == 1"
    page.state.variable = "salinity"
    assert 35 < np.nanmin(page.state.settle().estimates["paper"].values) < 36
    page.state.library.title = "C3S anomaly 2016 (1991–2020)"
    assert page.state.settle().variable == "temperature" and not page.state.message
    assert "c3s_anomaly(year=2016, baseline=(1991, 2020))" in page.take_away.code.content


def test_odd_names_stay_data_in_the_python_line(cloudy):
    name = 'a"); 1/0 # <b>'
    odd = cloudy.rename(sst=name, time="lambda", mask="it's a mask")
    page = kbr_grid.explore(odd)
    np.testing.assert_array_equal(image(page, 2), run_line(page, ds=odd)[name].sortby("lat"))
    assert re.fullmatch(r"[\w-]+\.nc", page.take_away.download.filename)


def test_the_verdict_names_the_winner():
    rows = {"paper": {"rmse": 2.0}, "delaunay": {"rmse": 4.0}, "clough-tocher": {"rmse": 1.0}}
    assert verdict(rows) == "At this θ, Clough-Tocher wins, with 50% less RMSE."
    assert verdict({**rows, "clough-tocher": {"rmse": 5.0}}) == "At this θ, Kinetic has 50% less RMSE than Delaunay."


def test_explore_refuses_what_it_cannot_show():
    with pytest.raises(TypeError, match="Dataset, a DataArray"):
        kbr_grid.explore(np.zeros((3, 3)))
    with pytest.raises(ValueError, match="no data variables"):
        kbr_grid.explore(xr.Dataset())
