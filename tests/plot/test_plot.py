"""`.kbr.plot()`: what each kind of result is drawn as, and that it composes and saves."""

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.plot import frames
from kbr_grid.plot.colours import CYCLIC, ColourChoice, Scale, field_scale, scale_of


@pytest.fixture(scope="module")
def sea():
    return kbr_grid.examples.cloudy_sea().isel(time=slice(3)).thin(latitude=2, longitude=2)


@pytest.fixture(scope="module")
def europe():
    return kbr_grid.examples.temperature_anomaly().thin(6)


def elements(picture, kind):
    return picture.traverse(lambda element: element, [kind])


def values_of(image):
    return image.dimension_values(2, flat=False)


def option(element, name):
    return element.opts.get(backend="bokeh").kwargs[name]


def test_a_filled_series_has_its_map_and_standard_error_for_each_step(sea, tmp_path):
    result = sea[["truth", "sst", "sea"]].kbr.fill("sst", mask="sea", standard_error=True)
    picture = result.kbr.plot()
    for panel, name in zip(picture, ("sst", "sst_standard_error"), strict=True):
        (image,) = elements(panel[result["time"].values[2]], hv.Image)
        np.testing.assert_array_equal(values_of(image), result[name][2])
        assert image.vdims[0].unit == "degree_Celsius" and "2020-06-03" in option(image, "title")
    assert len({option(image, "clim") for image in elements(picture, hv.Image)}) == 2
    hv.save(picture, tmp_path / "series.html")
    assert "2020-06-03" in (tmp_path / "series.html").read_text()


def test_north_is_up_with_coasts_however_the_field_is_stored(europe, tmp_path):
    field = europe["temperature_anomaly"]
    picture = field.sortby("latitude", ascending=False).transpose().kbr.plot()
    (image,), (coast,) = elements(picture, hv.Image), elements(picture, hv.Path)
    np.testing.assert_array_equal(values_of(image), field.sortby("latitude"))
    assert np.nanmin(np.hypot(coast.dimension_values(0) + 9.4, coast.dimension_values(1) - 38.7)) < 0.3  # Lisbon
    low, high = option(image, "clim")
    assert low == -high
    hv.save(picture * hv.Points([(0, 50)]) + picture, tmp_path / "map.png", backend="matplotlib")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG") and hv.Store.current_backend == "bokeh"


@pytest.mark.parametrize(
    ("start", "ticks"),
    [(-175.0, ["180°", "90°W", "0°", "90°E", "180°"]), (5.0, ["0°", "90°E", "180°", "90°W", "0°"])],
)
def test_a_global_map_starts_where_its_longitudes_do_and_has_round_ticks(start, ticks):
    lat, lon = np.arange(-85.0, 90, 10), start + np.arange(0, 360, 10)
    field = xr.DataArray(lat[:, None] / 100 + lon, {"lat": lat, "lon": lon}, name="t")
    picture = field.kbr.plot()
    (image,) = elements(picture, hv.Image)
    np.testing.assert_allclose(image.dimension_values(0, expanded=False), lon)
    np.testing.assert_allclose(values_of(image), field, rtol=1e-6)
    axes = hv.render(picture, backend="matplotlib").axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ticks


def test_a_rotated_grid_gets_its_coasts_from_its_grid_mapping():
    pytest.importorskip("pyproj")
    pole = {"grid_north_pole_latitude": 51.3, "grid_north_pole_longitude": 170.6}  # which puts Lisbon at (0, 0)
    axes = {"rlat": "grid_latitude", "rlon": "grid_longitude"}
    coords = {key: (key, np.arange(-3.0, 4), {"standard_name": name, "units": "degrees"}) for key, name in axes.items()}
    coords["crs"] = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole})
    field = xr.DataArray(np.eye(7), coords, list(axes), attrs={"grid_mapping": "crs"})
    coast = elements(field.kbr.plot(), hv.Path)[-1]
    assert np.nanmin(np.hypot(coast.dimension_values(0), coast.dimension_values(1))) < 0.1


def test_a_lazy_or_long_series_is_drawn_when_its_slider_asks(sea, monkeypatch):
    assert isinstance(sea["sst"].chunk(time=1).kbr.plot(), hv.DynamicMap)
    monkeypatch.setattr(frames, "MAX_EMBEDDED_FRAMES", 2)
    picture = sea["sst"].isel(time=[2, 0, 1]).kbr.plot()
    assert isinstance(picture, hv.DynamicMap)
    np.testing.assert_array_equal(values_of(elements(picture[sea["time"].values[1]], hv.Image)[0]), sea["sst"][1])


def test_values_beyond_the_colours_are_named(sea):
    day = sea["truth"][0]
    (image,) = elements(day.kbr.plot(clim=(None, 18), cmap="cividis"), hv.Image)
    assert option(image, "clim")[1] == 18 and f"max {float(day.max()):.3g}" in option(image, "title")
    assert "clipped" not in option(elements(day.kbr.plot(clim=(0, 30)), hv.Image)[0], "title")


def test_points_are_drawn_where_they_are(sea):
    stations = pd.DataFrame({"lat": [31.0, 32.0], "lon": [-44.0, -43.0]})
    result = sea[["truth"]].isel(time=0).kbr.regrid(stations, theta=20.0)
    (points,) = elements(result.kbr.plot(), hv.Points)
    np.testing.assert_allclose(points.array(), np.c_[stations["lon"], stations["lat"], result["truth"]])


def test_compare_gives_each_methods_map_and_its_sweeps_give_curves(europe):
    table = europe.kbr.compare(frac=[0.5, 0.25], theta=2e4)
    one = table.sel(frac=0.25)
    images = elements(one.kbr.plot(), hv.Image)
    for image, estimate, rmse in zip(images, one["estimate"], one["rmse"].values, strict=False):
        np.testing.assert_array_equal(values_of(image), estimate.sortby("latitude"))
        assert f"RMSE {rmse:.3g}" in option(image, "title")
    assert "kriging" in option(images[0], "title")
    curves = elements(table.kbr.plot("rmse"), hv.Curve)
    np.testing.assert_array_equal([curve.dimension_values(1) for curve in curves], table["rmse"][:, ::-1])
    (bars,) = elements(one["l1"].kbr.plot(), hv.Bars)
    np.testing.assert_array_equal(bars.dimension_values(1), one["l1"])
    np.testing.assert_array_equal(values_of(images[-1]), one["error"][-1].sortby("latitude"))
    for picture in (table.kbr.plot("rmse"), one.isel(method=[0]).kbr.plot(), bars):
        for backend in ("bokeh", "matplotlib"):
            hv.render(picture, backend)


def test_a_landscape_gives_a_curve_for_each_order_and_reference(europe):
    errors = europe.kbr.landscape(frac=0.5, theta=[1e3, 1e4, 1e5])
    curves = {curve.label: curve for curve in elements(errors.kbr.plot(), hv.Curve)}
    assert len(curves) == 6 and curves["order 1, truth"].kdims[0].unit == "km2"
    np.testing.assert_array_equal(curves["order 1, truth"].dimension_values(1), errors["truth_rmse"].sel(order=1))
    hv.render(errors.sel(order=2).kbr.plot())


def test_a_files_words_stay_text(sea):
    words = "<img src=x>{a}$$x$$"
    field = sea["truth"].assign_coords(time=[words, "b", "c"]).assign_attrs(long_name=words, units=words)
    picture = field.kbr.plot()
    assert "<" not in picture.kdims[0].pprint_value(0)
    assert "$" not in hv.render(picture).title.text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"variable": "wind"}, "It has sst, truth, sea"),
        ({"cmap": "sunset"}, "no colour map"),
        ({"clim": (3, 1)}, "low below high"),
        ({"clim": 3}, "low below high"),
    ],
)
def test_a_wrong_argument_is_named(sea, arguments, words):
    with pytest.raises(ValueError, match=words):
        sea.kbr.plot(**arguments)


def test_a_scale_leaves_out_only_far_outliers():
    values = np.linspace(10, 20, 5000)
    assert scale_of(values) == Scale(10, 20)
    wild = np.append(values, 500)
    assert scale_of(wild).high < 21 and scale_of(wild).beyond(wild) == (None, 500)
    assert ColourChoice(low=30).applied(Scale(10, 20)) == Scale(30, 40)
    direction = xr.Variable("x", values, {"standard_name": "wind_from_direction", "units": "degree"})
    assert field_scale("dd", direction, values) == Scale(0, 360, CYCLIC)
