"""The dashboard through its parameters, with no browser."""

import re
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from pages import compare, download, image, run_line, saved_by

import kbr_grid
from kbr_grid.dashboard.data import quantity, sources
from kbr_grid.dashboard.data.masks import NO_MASK, OBSERVED
from kbr_grid.dashboard.state import comparison
from kbr_grid.dashboard.state.layers import ERRORS
from kbr_grid.dashboard.state.scoreboard import verdict
from kbr_grid.dashboard.state.session import State
from kbr_grid.dashboard.state.slice_stack import Choices
from kbr_grid.methods.kinetic.surface import estimate
from kbr_grid.plot import coastlines


def test_it_opens_filled_at_the_minimum_of_the_held_out_curve(small):
    page = compare(small)
    state = page.state
    expected = small["temperature"].kbr.landscape(frac=0.25)
    for order in range(3):
        np.testing.assert_allclose(state.curves["held-out", order].rmse, expected["validation_rmse"][order], rtol=1e-5)
        np.testing.assert_allclose(state.curves["truth", order].rmse, expected["truth_rmse"][order], rtol=1e-5)
    assert state.theta == pytest.approx(float(expected["validation_rmse"][2].idxmin()), rel=0.005)
    assert 10**page.theta.slider.value == pytest.approx(state.theta)
    assert page.landscape.minimum.data["x"] == [state.theta]
    np.testing.assert_array_equal(image(page, 0), small["temperature"])
    assert not state.busy and not state.message


@pytest.mark.parametrize("real_gaps", [False, True])
def test_the_scores_are_those_of_compare_and_the_landscape_passes_through_them(small, cloudy, real_gaps):
    page = compare(cloudy.isel(time=0) if real_gaps else small)
    state = page.state
    arguments = {"max_distance": 60.0, "bounds": (None, 17.0)} if real_gaps else {}
    state.param.update(max_distance=arguments.get("max_distance"), high=17.0 if real_gaps else None)
    state.settle()
    if real_gaps:
        table = cloudy["sst"][0].kbr.compare(mask=cloudy["mask"], theta=state.theta, **arguments)
    else:
        table = small.kbr.compare(frac=0.25, theta=state.theta)
    board = state.scoreboard()
    assert board.count == table["scored"].sum() < board.offered
    assert f"{board.count:,} of {board.offered:,}" in page.scores.text.content
    for key in ("l1", "rmse", "linf", "r2"):
        np.testing.assert_allclose([board.rows[name][key] for name in table["method"].values], table[key], rtol=1e-4)
    assert ("held-out samples" in page.scores.text.content) == real_gaps
    assert (("truth", 2) in state.curves) != real_gaps
    assert "held-out" not in page.auto.text.content and "kriging" in page.auto.text.content

    landscape = page.landscape
    assert landscape.minimum.data["y"][0] == pytest.approx(board.rows["paper"]["rmse"], rel=0.01)
    assert landscape.levels["delaunay"][0].location == board.rows["delaunay"]["rmse"]
    landscape.against = "Held out"
    assert not any(line.visible for line, _ in landscape.levels.values())


def test_where_the_triangulations_leave_much_empty_our_error_on_all_is_given(cloudy):
    corner = cloudy["sst"][0].where((cloudy["lat"] < 40) | (cloudy["lon"] < 0)).sel(lon=slice(-1.9, None))
    state = compare(corner).state
    board, current = state.scoreboard(), state.comparison
    assert board.count < 0.9 * board.offered and set(board.rmse_on_all) == {"auto", "paper"}
    errors = (state.estimates["auto"].validation - current.given)[current.held]
    assert board.rmse_on_all["auto"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-5)


def test_auto_does_not_wait_for_the_triangulations(small, monkeypatch):
    monkeypatch.setattr(comparison.Comparison, "triangulate", lambda *_: released.wait(60))
    released = threading.Event()
    state = State(replace(sources.given_source(small), is_example=True))
    while "auto" not in state.estimates and state.workers.wait():
        state.deliver()
    assert "delaunay" not in state.estimates and not state.message
    state.close()
    released.set()


def test_the_last_theta_wins_and_best_goes_back(small):
    page = compare(small["temperature"])
    best = page.state.theta
    for position in np.linspace(page.theta.slider.start, -2, 50):
        page.theta.slider.value = position
    page.state.settle()
    assert page.state.theta == 0.01
    np.testing.assert_array_equal(image(page, 2), run_line(page)["temperature"])
    assert "% more." in page.scores.text.content
    page.theta.best.clicks += 1
    assert page.state.settle().estimates["paper"].theta == best
    page.landscape._tapped(SimpleNamespace(x=0.002))
    assert page.state.settle().estimates["paper"].theta == 0.002


def test_the_colour_scale_holds_still_and_diverges_for_errors(cloudy):
    page = compare(cloudy.isel(time=[0, 2]))
    colours = page.maps.maps[0].colours
    for view in page.maps.param.view.objects:
        page.maps.view = view
        before = colours.low, colours.high
        page.state.param.update(theta=page.state.theta * 2, position={"time": 1 - page.state.position["time"]})
        page.state.settle()
        assert (colours.low, colours.high) == before
        assert (colours.low == -colours.high) == (view == ERRORS)


def test_an_anomaly_gets_a_diverging_scale_and_coastlines():
    page = compare(kbr_grid.examples.temperature_anomaly().thin(5))
    assert page.maps.maps[0].colours.low == -page.maps.maps[0].colours.high
    assert np.isfinite(page.maps.shared.coast.data["x"]).sum() > 1000


def test_a_large_field_is_previewed_without_scores_and_then_sharpened(small, monkeypatch):
    monkeypatch.setattr(comparison, "LIVE_CELLS", 1000)
    monkeypatch.setattr(comparison, "PREVIEW_CELLS", 600)
    monkeypatch.setattr("kbr_grid.dashboard.state.session.REST_SECONDS", 3600)
    page = compare(small)
    state = page.state
    state.theta = 0.003
    while state.estimates["paper"].theta != 0.003 and state.workers.wait():
        state.deliver()
    preview = image(page, 2)
    assert preview.shape == (24, 24) and "paper" not in state.scoreboard().rows
    page.theta.slider.param.trigger("value_throttled")
    state.settle()
    np.testing.assert_array_equal(image(page, 2), run_line(page)["temperature"])
    assert np.abs(preview - image(page, 2).reshape(24, 2, 24, 2).mean(axis=(1, 3))).mean() < 0.02


def test_a_huge_grid_is_thinned_and_says_so(small, monkeypatch):
    monkeypatch.setattr(quantity, "MAX_CELLS", 600)
    page = compare(small)
    assert "one row and column in 2" in page.alerts.notices.content
    np.testing.assert_array_equal(image(page, 2), run_line(page)["temperature"])


@pytest.mark.parametrize("sphere", [False, True])
def test_the_kernel_is_a_shifted_gaussian_that_balances_on_the_clicked_cell(small, cloudy, sphere):
    page = compare(cloudy.isel(time=0) if sphere else small)
    state = page.state
    state.param.update(frac=0.25, order=1)
    state.theta = state.settle().comparison.d_typ ** 2 / 2
    page.maps._tapped(SimpleNamespace(x=5.0, y=38.0) if sphere else SimpleNamespace(x=0.3, y=0.7))
    kernel, centre = state.settle().kernel, state.comparison.positions.reshape(-1, 2)[state.cell]
    np.testing.assert_allclose(centre, (38, 5) if sphere else (0.7, 0.3), atol=0.011)
    assert kernel.weights.sum() == pytest.approx(1, abs=0.01)
    assert np.abs(kernel.weights @ kernel.offsets).max() < 0.05 * kernel.sigma
    gaussian = np.exp(-((kernel.offsets - kernel.shift) ** 2).sum(axis=1) / (2 * state.theta))
    np.testing.assert_allclose(kernel.weights, gaussian / gaussian.sum(), atol=0.01)
    value = estimate(
        state.comparison.points,
        state.comparison.given[state.comparison.seen],
        centre[None],
        state.theta,
        1,
        state.comparison.grid.space,
    )
    assert state.comparison.seen.flat[state.cell] or value == pytest.approx(image(page, 2).flat[state.cell], abs=0.005)


def test_sweeps_run_only_when_their_tab_is_open(small, monkeypatch):
    monkeypatch.setitem(comparison.SWEEPS, "frac", (0.1, 0.5))
    monkeypatch.setitem(comparison.SWEEPS, "noise", (0.3,))
    page = compare(small)
    assert page.state.sweeps == ()
    page.tabs.active = 1
    page.state.settle()
    assert [level for level, _ in page.sweeps.pipes["frac"].data] == [0.1, 0.5]
    np.testing.assert_allclose(page.sweeps.pipes["noise"].data[0][1], small.kbr.compare(frac=0.25, noise=0.3)["rmse"])


def test_land_is_left_empty_or_pointed_out(cloudy):
    lat, lon = np.arange(-57.0, 60, 6), np.arange(0.0, 360, 6)
    coords = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    points = np.stack(np.meshgrid(lat, lon, indexing="ij"), axis=-1)
    land = coastlines.is_land(points.reshape(-1, 2), (0, 360, -90, 90)).reshape(lat.size, lon.size)
    page = compare(xr.DataArray(np.where(land, np.nan, 28 - points[..., 0] ** 2 / 150), coords, name="sst"))
    assert page.state.mask == OBSERVED and "The land has almost no samples" in page.alerts.notices.content
    np.testing.assert_array_equal(run_line(page)["sst"].isnull(), land)
    page.state.mask = NO_MASK
    page.state.settle()
    assert "is being filled too" in page.alerts.notices.content


@pytest.mark.parametrize("opener", [str, xr.load_dataset])
def test_a_variables_own_flag_for_land_is_its_mask(cloudy, tmp_path, opener):
    counts = (cloudy["sst"][:2] / 0.2).fillna(254).where(cloudy["mask"] == 1, 255).astype("i2")
    counts.attrs = {"units": "degC", "scale_factor": np.float32(0.2), "valid_range": np.array([0, 250], "i2")}
    counts.attrs |= {"flag_values": np.array([254, 255], "i2"), "flag_meanings": "no_observations land_mass"}
    counts.to_dataset(name="sst").to_netcdf(tmp_path / "flags.nc")
    page = compare(opener(tmp_path / "flags.nc"))
    assert not page.state.message and page.state.mask == "not land_mass (flag 255)"
    for result in (run_line(page), download(page)[1]):
        np.testing.assert_array_equal(result["sst"][1].notnull(), cloudy["mask"] == 1)


def test_an_empty_slice_gets_a_message_and_the_next_one_works(cloudy):
    state = compare(cloudy.where(cloudy["time"] != cloudy["time"][1]).assign(mask=cloudy["mask"])).state
    state.param.update(along=None, theta=500.0)
    state.position = {"time": 1}
    assert "fewer than two samples" in state.settle().message and not state.estimates
    state.position = {"time": 2}
    assert not state.settle().message and len(state.estimates) == 4 and state.theta == 500


def test_another_variable_and_another_dataset(cloudy, small, monkeypatch):
    monkeypatch.setattr(sources, "cached_anomalies", lambda: [(2016, (1991, 2020))])
    monkeypatch.setattr(sources, "c3s_anomaly", lambda year, baseline: small)
    page = compare(cloudy)
    assert page.state.param.variable.objects == ["sst", "salinity"] and page.state.mask == "mask == 1"
    page.state.param.update(mask=OBSERVED, position={"time": 2}, along=None, low=0.0)
    page.state.settle().variable = "salinity"
    assert 35 < np.nanmin(page.state.settle().estimates["paper"].values) < 36
    assert (
        page.state.comparison.choices == Choices(OBSERVED, {"time": 2}) and page.sidebar.steppers[0].slider.value == 2
    )
    page.state.catalog.title = "C3S anomaly 2016 (1991–2020)"
    assert page.state.settle().variable == "temperature" and not page.state.message
    assert "c3s_anomaly(year=2016, baseline=(1991, 2020))" in page.downloads.code.content


def test_odd_names_stay_data_in_the_python_line(cloudy):
    name = 'a"); 1/0 # <b>'
    odd = cloudy.rename(sst=name, time="lambda", mask="it's a mask")
    page = compare(odd)
    page.state.all_slices = False
    np.testing.assert_array_equal(image(page, 2), run_line(page)[name].sortby("lat"))
    assert re.fullmatch(r"[\w-]+\.nc", page.state.request.file_name)


def test_the_verdict_names_the_best_of_all():
    rmse = {"paper": 2.0, "auto": 0.5, "delaunay": 4.0, "clough-tocher": 1.0}
    assert verdict({name: {"rmse": value} for name, value in rmse.items()}) == (
        "Least RMSE: auto. Against Clough-Tocher, auto has 50% less, and paper at this θ 100% more."
    )
    assert verdict({name: {"rmse": value} for name, value in (rmse | {"auto": 3}).items()}).startswith("Least RMSE: Cl")


def test_one_map_is_enlarged_recoloured_and_saved(small):
    page = compare(small)
    maps = page.maps
    maps.enlarged = "auto (kriging)"
    assert [one.plot.visible for one in maps.maps] == [True] + 5 * [False]
    np.testing.assert_array_equal(image(page, 0), page.state.estimates["auto"].values)
    maps.colour_controls.param.update(cmap="gray", clim_low=-1, clim_high=0.5)
    assert (maps.maps[0].colours.low, maps.maps[0].colours.high, maps.maps[0].colours.palette[0]) == (
        -1,
        0.5,
        "#000000",
    )
    assert f"max {image(page, 0).max():.2f}"[:7] in maps.bars[0].content and "min " not in maps.bars[0].content
    name, content = saved_by(page, maps.save)
    assert name == "EXPERIMENT_convection_temperature_values.png" and content.startswith(b"\x89PNG")


def test_a_series_is_played_to_its_end_and_shown_at_the_cell(cloudy):
    page = compare(cloudy)
    state, shown = page.state, []
    state.along = None
    state.settle().param.watch(lambda _: shown.append((state.position["time"], len(state.estimates))), "comparison")
    page.sidebar.steppers[0].play.clicks += 1
    state.settle()
    assert shown[:2] == [(1, 4), (2, 4)] and state.playing is None and page.sidebar.steppers[0].slider.value == 2

    page.details.active = 1
    page.maps._tapped(SimpleNamespace(x=3.0, y=40.0))
    page.maps.pressed("ArrowUp", far=False)
    state.settle()
    cell = cloudy.kbr.fill("sst", mask="mask", standard_error=True).sel(lat=40.25, lon=3.0)
    series = page.time_series.data.data
    np.testing.assert_allclose(series["estimate"], cell["sst"], rtol=1e-6)
    np.testing.assert_allclose(series["high"], cell["sst"] + 2 * cell["sst_standard_error"], rtol=1e-6)
    assert np.isnan(series["sample"]).tolist() == [False, True, False]


def test_a_warning_about_the_input_is_on_the_page(small):
    angles = (360 * small["temperature"]).rename("wind_direction").assign_attrs(units="degrees").thin(2)
    assert "looks like a direction" in kbr_grid.explore(angles).alerts.notices.content


def test_a_direction_is_scored_around_the_circle(small):
    angles = ((40 * small["temperature"] - 20) % 360).thin(2)
    angles.attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    page = compare(angles)
    rmse = page.state.scoreboard().rows["paper"]["rmse"]
    assert rmse == pytest.approx(float(angles.kbr.compare(frac=0.25, theta=page.state.theta)["rmse"][1]), rel=1e-4)
    assert rmse < 5 and page.landscape.minimum.data["y"][0] == pytest.approx(rmse, rel=0.02)


def test_explore_refuses_what_it_cannot_show():
    with pytest.raises(TypeError, match="Dataset, a DataArray"):
        kbr_grid.explore(np.zeros((3, 3)))
    with pytest.raises(ValueError, match="no data variables"):
        kbr_grid.explore(xr.Dataset())
