"""What a regridded result carries, and what is refused."""

import numpy as np
import pytest
import xarray as xr

import kbr_grid
from kbr_grid import regrid
from kbr_grid.adapters.options import Options
from kbr_grid.api.regrid import regrid_with_report


@pytest.fixture
def model(shared):
    return kbr_grid.open_dataset(shared / "model_360_day.nc").isel(time=slice(3))


def reopened(result, path):
    result.to_netcdf(path / "out.nc")
    return xr.load_dataset(path / "out.nc")


def test_the_result_has_the_targets_coordinates_and_bounds(shared, make, tmp_path):
    target = kbr_grid.open_dataset(shared / "imerg_groups.nc4")
    source = make.globe(np.arange(-90, 91, 2), np.arange(0, 360, 2)).rename(lat="latitude", lon="longitude")
    source = source.to_dataset().assign(land=source > 3, flux_bnds=(("step", "latv"), np.zeros((2, 3))))
    before = source.copy(deep=True)
    result = regrid(source, target)
    xr.testing.assert_identical(source, before)
    assert set(result.variables) == {"f", "f_theta", "lat", "lon", "lat_bnds", "lon_bnds", "flux_bnds"}
    for name in ("lat", "lon", "lat_bnds", "lon_bnds"):
        np.testing.assert_array_equal(reopened(result, tmp_path)[name], target[name])
    assert result.lat.attrs["bounds"] == "lat_bnds" and "kbr_grid.regrid(like=" in result.attrs["history"]
    assert "bounds" not in regrid(source["f"], target).lat.attrs
    assert target.lat.attrs["bounds"] == "lat_bnds"


def test_resolution_makes_new_bounds_and_keeps_the_order_of_dims(shared):
    source = kbr_grid.open_dataset(shared / "imerg_groups.nc4")
    result = regrid(source, resolution=0.5)
    assert result["precipitationCal"].dims == ("time", "lon", "lat") and result.sizes["lat"] == 30
    np.testing.assert_allclose(result.lat_bnds, result.lat.values[:, None] + [-0.25, 0.25])
    np.testing.assert_allclose(result.lat_bnds[0, 0], source.lat_bnds[0, 0], atol=1e-4)
    xr.testing.assert_identical(result.time_bnds.variable, source.time_bnds.variable)


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_the_grid_mapping_is_the_targets(shared, model, tmp_path, decode_coords):
    target = xr.open_dataset(shared / "brightness_projected.nc", decode_coords=decode_coords)
    result = reopened(regrid(model, target), tmp_path)
    assert result["air_temperature"].attrs["grid_mapping"] == "stereographic"
    assert result["air_temperature"].attrs["units"] == "K"
    assert result["stereographic"].attrs["grid_mapping_name"] == "stereographic"
    assert {"latitude_longitude", "latitude", "longitude"}.isdisjoint(result.variables)
    assert {"lat", "lon", "height", "forecast_period"} <= set(result.coords)
    np.testing.assert_array_equal(result.time, model.time)
    array = reopened(regrid(model["air_temperature"], target), tmp_path)
    assert array["air_temperature"].attrs["grid_mapping"] in array.variables


@pytest.mark.parametrize(
    "name", ["era5land_iberia.nc", "oisst_global.nc", "rain_curvilinear.nc", "era5_vietnam_new_layout.nc"]
)
def test_real_files_survive_being_written(shared, tmp_path, name):
    source = xr.open_dataset(shared / name)
    source = source.isel({dim: slice(2) for dim in ("time", "valid_time") if dim in source.dims})
    result = regrid(source, resolution=0.7, mask="observed")
    xr.testing.assert_equal(reopened(result, tmp_path), result)
    assert not any(
        key.startswith(("geospatial_lat", "GRIB_Nx")) for held in (result, *result.values()) for key in held.attrs
    )


@pytest.mark.parametrize(
    "lat, lon, resolution, new_lat, new_lon",
    [
        (np.arange(90, -91, -1), np.arange(360), 10, (90, -90), (0, 350)),
        (np.arange(-89.5, 90), np.arange(-179.5, 180), 10, (-85, 85), (-175, 175)),
        (np.arange(-89, 90, 2), np.arange(1, 360, 2), 1, (-89.5, 89.5), (0.5, 359.5)),
        (np.arange(34, 73), np.arange(-25, 41), 4, (36, 72), (-24, 40)),
        (np.arange(10), np.r_[170:180, -180:-169], 0.5, (0, 9), (170, 190)),
        (np.arange(10), np.arange(10), 100, (4.5, 4.5), (4.5, 4.5)),
    ],
)
def test_where_resolution_puts_the_cells(make, lat, lon, resolution, new_lat, new_lon):
    result = regrid(make.globe(lat, lon), resolution=resolution)
    assert tuple(result.lat.values[[0, -1]]) == new_lat and tuple(result.lon.values[[0, -1]]) == new_lon
    assert result.notnull().all()


def test_staggered_variables_land_on_one_grid(make):
    u = make.globe(range(20), np.arange(20) + 0.5).rename(lon="lon_u")
    result = regrid(xr.Dataset({"t": make.globe(range(20), range(20)), "u": u}), make.globe(range(3, 9), range(3, 9)))
    np.testing.assert_allclose(result["u"], result["t"], atol=1e-6)


def test_unnamed_integer_arrays_without_coordinates(make):
    result = regrid(xr.DataArray(np.arange(16).reshape(4, 4), dims=("y", "x")), resolution=2)
    assert result.name is None and "theta" in result.coords
    np.testing.assert_array_equal(result, [[2.5, 4.5], [10.5, 12.5]])


def test_the_standard_error_and_the_report(make):
    field = make.plane(range(40), range(40), lambda y, x: np.sin(y / 3) * np.cos(x / 4))
    source = field.where(np.hypot(field.y - 20, field.x - 20) > 6).to_dataset()
    result, reports = regrid_with_report(source, Options.of({"standard_error": True}), resolution=0.5)
    error = result[result["f"].attrs["ancillary_variables"]]
    assert error.sel(y=20, x=20) > 3 * error.sel(y=5, x=5) >= 0
    assert reports["f"]["filled"] == source["f"].isnull().sum()


@pytest.mark.parametrize(
    "arguments, error, words",
    [
        ({}, ValueError, "resolution=STEP, or like=OTHER"),
        ({"resolution": 1, "like": xr.Dataset()}, ValueError, "in one way"),
        ({"like": 0.5}, TypeError, "resolution=0.5"),
        ({"like": xr.Dataset(coords={"time": [1]})}, ValueError, "target's grid"),
        *(({"resolution": bad}, ValueError, "above 0") for bad in (0, -1, np.nan, "1", (1, 2, 3), True)),
        ({"resolution": 0.00001}, ValueError, r"18,000,000 × 36,000,000 .* limit is 2,000,000,000 .* in degrees"),
        ({"resolution": 1e-300}, ValueError, "too large"),
        ({"resolution": 0.007}, ValueError, r"hold in memory.*\.chunk\(\)"),
        ({"resolution": 1, "frac": 25}, ValueError, "frac=0.25"),
        ({"resolution": 1, "standard_error": True}, ValueError, "needs a Dataset"),
    ],
)
def test_mistakes_name_their_remedy(make, arguments, error, words):
    with pytest.raises(error, match=words):
        regrid(make.globe(range(-90, 91, 10), range(0, 360, 10)), **arguments)


def test_a_huge_target_is_refused_for_any_source(make):
    huge = xr.Dataset(coords={"lat": np.linspace(-90, 90, 50_000), "lon": np.linspace(0, 359, 100_000)})
    source = make.curved(*make.tilted(1.0)).chunk()
    for arguments in ({"like": huge}, {"resolution": 1e-5}):
        with pytest.raises(ValueError, match="too large"):
            regrid(source, **arguments)
