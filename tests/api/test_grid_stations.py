"""Stations to grid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kbr_grid
from kbr_grid import grid

# A fixed kernel keeps the tests of bookkeeping quick.
KERNEL = {"theta": 4e4}


def _smooth(lat, lon):
    """Smooth over the whole sphere, poles too."""
    lat, lon = np.radians(lat), np.radians(lon)
    return 2 + np.sin(2 * np.cos(lat) * np.cos(lon) + 1) + np.cos(lat) * np.sin(lon) * np.sin(lat) + np.sin(lat)


def _target(**lines):
    coords = {name: np.asarray(line, float) for name, line in lines.items()}
    return xr.DataArray(np.zeros([line.size for line in coords.values()]), coords, name="f")


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(40, 55, 300).round(3), rng.uniform(-10, 10, 300).round(3)
    return pd.DataFrame({"lat": lat, "lon": lon, "t": (10 * _smooth(lat, lon)).round(4)})


def test_swiss_rainfall_onto_the_terrain_grid(shared):
    dem, test = kbr_grid.open_dataset(shared / "sic97_dem.nc"), pd.read_csv(shared / "sic97_test.csv")
    result = grid(shared / "sic97_train.csv", like=dem)
    assert list(result.data_vars) == ["rainfall"] and result["rainfall"].dims == ("y", "x")
    xr.testing.assert_identical(result.y.variable, dem.y.variable)
    assert result["rainfall"].min(skipna=False) >= 0
    assert result["rainfall_theta"] > 0 and result["rainfall_theta"].attrs["units"] == "m2"
    assert "kbr_grid.grid(" in result.attrs["history"]
    found = result["rainfall"].interp(x=test["x"].to_xarray(), y=test["y"].to_xarray())
    assert np.sqrt(np.mean((found.values - test["rainfall"]) ** 2)) < 0.65 * test["rainfall"].std()


def test_repeated_pressure_stations_are_averaged(shared):
    path = shared / "pressure_stations.csv"
    rows = pd.read_csv(path, skiprows=1, names=["lat", "lon", "qff"])
    means = rows.groupby(["lat", "lon"], as_index=False).mean()
    assert len(rows) - len(means) == 501
    result = grid(path, resolution=1, columns=["lat", "lon", "qff"], time=False, **KERNEL)
    xr.testing.assert_allclose(result, grid(means, resolution=1, **KERNEL), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="columns="):
        grid(path, resolution=1)


def test_repeats_count_once_whatever_their_longitudes_convention(table):
    twice = pd.concat([table.assign(t=table.t + 1), table.assign(t=table.t - 1, lon=table.lon % 360)])
    expected = grid(table, resolution=1, **KERNEL)
    with pytest.warns(UserWarning, match='different values of "t" are averaged. That happens 300 times.*up to 2 '):
        result = grid(twice.sample(frac=1, random_state=0), resolution=1, **KERNEL)
    xr.testing.assert_allclose(result, expected)


def test_the_grid_is_cf_and_holds_the_stations(table, tmp_path):
    result = grid(table, "t", resolution=0.5)
    assert result.lat.values[[0, -1]].tolist() == [40, 55] and result.lon.values[[0, -1]].tolist() == [-10, 10]
    assert result.lat.attrs["units"] == "degrees_north" and result["t_theta"].attrs["units"] == "km2"
    assert abs(result["t"] - 10 * _smooth(result.lat, result.lon))[4:-4, 4:-4].max() < 0.05
    result.to_netcdf(tmp_path / "out.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), result)


def test_stations_across_the_date_line_make_a_narrow_grid(table):
    result = grid(table.assign(lon=table.lon % 360 - 180), resolution=1, **KERNEL)
    assert result.lon.values[[0, -1]].tolist() == [170, 190]
    np.testing.assert_allclose(result["t"], grid(table, resolution=1, **KERNEL)["t"], atol=1e-3)


def test_stations_all_over_make_a_whole_circle():
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 2000))), rng.uniform(-180, 180, 2000)
    result = grid(pd.DataFrame({"lat": lat, "lon": lon, "f": _smooth(lat, lon)}), resolution=10, theta=2e5)
    assert result["f"].shape == (19, 36) and np.ptp(result["f"].values[0]) < 1e-5
    assert abs(result["f"] - _smooth(result.lat, result.lon)).max() < 0.05


@pytest.mark.parametrize(
    "header, options, before",
    [
        (["Lat", "Lon", "t"], {"sep": ";", "decimal": ",", "encoding": "latin-1"}, "Température à 2 m\n\n"),
        (["LATITUDE", "LONGITUDE", "t"], {"sep": "\t", "encoding": "utf-16"}, ""),
        (["y", "x", "t"], {"encoding": "utf-8-sig"}, ""),
    ],
)
def test_a_csv_gives_the_same_however_it_is_saved(table, tmp_path, header, options, before):
    table.loc[5, "t"] = np.nan
    text = table.to_csv(index=False, header=header, na_rep="NA", **options)
    (tmp_path / "in.csv").write_text(before + text + "\n\n", encoding=options["encoding"])
    like = _target(lat=range(42, 52), lon=range(-5, 5))
    xr.testing.assert_allclose(
        grid(tmp_path / "in.csv", like=like, **KERNEL), grid(table.dropna(), like=like, **KERNEL)
    )


@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: frame.to_xarray()])
def test_a_sentinel_is_never_averaged_in(table, form):
    spoilt = form(table.assign(t=table.t.where(table.index != 7, -9999)))
    with pytest.raises(ValueError, match="missing=-9999"):
        grid(spoilt, resolution=1)
    result = grid(spoilt, resolution=1, missing=-9999, **KERNEL)
    np.testing.assert_allclose(result["t"], grid(table.drop(7), resolution=1, **KERNEL)["t"])


def test_times_and_several_columns(table):
    later = table[50:].assign(date="2020-01-02", t=table.t + 5)
    rows = pd.concat([later, table.assign(date="2020-01-01")]).assign(id=1, wind=3.0)
    result = grid(rows, resolution=1, **KERNEL)
    assert list(result.data_vars) == ["t", "wind"] and result["t"].dims == ("time", "lat", "lon")
    assert result.time.dt.day.values.tolist() == [1, 2] and result["t_theta"].dims == ("time",)
    np.testing.assert_allclose(result["t"][1], grid(later, like=result, **KERNEL)["t"][0])
    np.testing.assert_allclose(result["wind"], 3)
    assert grid(rows, "wind", resolution=1, time=False, **KERNEL)["wind"].dims == ("lat", "lon")


def test_a_dataset_of_station_series_keeps_its_dims_and_attributes(table, tmp_path):
    series = xr.Dataset(
        {"t": (("station", "time"), np.outer(table.t, [1, 2]).astype("f4"), {"units": "degC"})},
        {"latitude": ("station", table.lat), "longitude": ("station", table.lon), "time": [10, 20]},
        {"title": "Synthetic", "featureType": "timeSeries"},
    )
    series.to_netcdf(tmp_path / "in.nc")
    expected = grid(table, resolution=1, **KERNEL)["t"].values
    for given in (series, series.chunk(), series["t"], tmp_path / "in.nc"):
        result = grid(given, resolution=1, **KERNEL)
        assert result["t"].dims == ("time", "latitude", "longitude") and result["t"].dtype == "f4"
        assert result["t"].attrs["units"] == "degC" and "featureType" not in result.attrs
        np.testing.assert_allclose(result["t"], [expected, 2 * expected], rtol=1e-4)


def test_a_dataset_with_a_time_for_each_point(table):
    rows = pd.concat([table.assign(time=pd.Timestamp(day)) for day in ("2020-03-02", "2020-03-01")], ignore_index=True)
    xr.testing.assert_allclose(grid(rows.to_xarray(), resolution=1, **KERNEL), grid(rows, resolution=1, **KERNEL))


def test_degrees_onto_a_projected_target(table, shared):
    like = kbr_grid.open_dataset(shared / "brightness_projected.nc")
    result = grid(table, like=like, max_distance=50, **KERNEL)
    assert result["t"].attrs["grid_mapping"] == "stereographic" and "stereographic" in result
    assert 500 < result["t"].count() < 3000
    assert abs(result["t"] - 10 * _smooth(result.lat, result.lon)).median() < 0.02


def test_mask_bounds_and_chunks(table, no_compute):
    like = _target(lat=np.arange(54, 40, -0.5), lon=np.arange(-8, 8, 0.5)).to_dataset()
    like["land"] = like.lat + like.lon > 45
    arguments = {"like": like, "mask": "land", "bounds": (35, 36), **KERNEL}
    result = grid(table, **arguments)["t"]
    np.testing.assert_array_equal(result.notnull(), like["land"])
    assert (result.min(), result.max()) == (35, 36)
    with no_compute():
        lazy = grid(table, chunks=10, **arguments)["t"]
    assert lazy.chunks == ((10, 10, 8), (10, 10, 10, 2))
    xr.testing.assert_allclose(lazy.compute(), result)
    with no_compute():
        lazy = grid(table, **arguments | {"like": like.chunk(10)})["t"]
    xr.testing.assert_allclose(lazy.compute(), result)


def test_the_standard_error_grows_away_from_the_stations(table):
    result = grid(table, like=_target(lat=[47, 48], lon=[0, 1, 25]), standard_error=True)
    error = result[result["t"].attrs["ancillary_variables"]]
    assert error[0, 2] > 2 * error[0, 0] > 0


def test_one_station_gives_its_value():
    result = grid(pd.DataFrame({"x": [5.5], "y": [2.5], "v": [7.0]}), resolution=1)
    np.testing.assert_allclose(result["v"], np.full((2, 2), 7))


def test_mistakes_name_their_remedy(table, shared):
    metres = table.rename(columns={"lat": "y", "lon": "x"}) * 1e4
    with pytest.raises(ValueError, match="target is in degrees"):
        grid(metres, like=_target(lat=range(5), lon=range(5)))
    with pytest.raises(ValueError, match="neither 2-D latitude and longitude nor a grid mapping"):
        grid(table, like=kbr_grid.open_dataset(shared / "sic97_dem.nc"))
    with pytest.raises(ValueError, match="swapped"):
        grid(table.assign(lat=table.lat + 90), resolution=1)
    with pytest.raises(ValueError, match=r"too large.*limit is 2,000,000,000"):
        grid(table, resolution=1e-5)
    with pytest.raises(ValueError, match=r"kbr_grid\.regrid"):
        grid(_target(lat=range(5), lon=range(5)), resolution=1)
    with pytest.raises(TypeError, match="DataFrame"):
        grid(table.to_numpy(), resolution=1)
    with pytest.warns(UserWarning, match="same units"):
        grid(metres, like=_target(y=range(40, 55), x=range(-10, 10)))


def test_without_a_record_there_is_no_theta_and_no_history(table):
    result = grid(table, resolution=1, record=False, **KERNEL)
    assert set(result.variables) == {"t", "lat", "lon"} and "history" not in result.attrs


def test_a_column_is_never_replaced_by_what_we_add(table):
    own = table.assign(t_standard_error=0.2)
    assert list(grid(own, resolution=1, **KERNEL).data_vars) == ["t"]
    with pytest.raises(ValueError, match='needs the name "t_standard_error"'):
        grid(own, ["t", "t_standard_error"], resolution=1, standard_error=True)


def test_of_two_kinds_of_position_the_targets_is_taken(table):
    both = table.assign(**{"x (km)": 70 * table.lon, "y (km)": 111 * table.lat}, t=table.lon)
    like = _target(y=[5.2e6, 5.3e6], x=[-7e4, 14e4])
    like.x.attrs["units"] = like.y.attrs["units"] = "m"
    np.testing.assert_allclose(grid(both, like=like)["t"], [[-1, 2], [-1, 2]], atol=0.05)
    assert grid(both, resolution=1, **KERNEL)["t"].dims == ("lat", "lon")
