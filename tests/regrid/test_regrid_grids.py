"""Curvilinear, projected and rotated grids, on either side."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import kbr_grid
from kbr_grid import regrid

POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 70.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}


def rotated_pole(lat, lon):
    names = ("grid_mapping_name", "grid_north_pole_latitude", "grid_north_pole_longitude")
    return dict(zip(names, ("rotated_latitude_longitude", lat, lon), strict=True))


def mapped(make, mapping, at, sheets):
    """A square grid in a projection (in km) or around a rotated pole, with or without 2-D latitude and longitude."""
    rotated = "grid_north_pole_latitude" in mapping
    x, y = np.meshgrid(at, at)
    to_earth = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), "EPSG:4326", always_xy=True)
    lon, lat = to_earth.transform(*(axis * (1 if rotated else 1000) for axis in (x, y)))
    dims, units = (("rlat", "rlon"), "degrees") if rotated else (("y", "x"), "km")
    coords = {dim: (dim, at, {"units": units}) for dim in dims}
    if sheets:
        coords |= {"lat": (dims, lat, {"units": "degrees_north"}), "lon": (dims, lon, {"units": "degrees_east"})}
    return xr.Dataset({"f": (dims, make.smooth(lat, lon), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, coords)


def test_onto_a_curvilinear_target_across_the_date_line(make):
    target = make.curved(*make.tilted(0.5))
    result = regrid(make.globe(np.arange(90, -91, -2), np.arange(-180, 180, 2)), target)
    assert result.dims == ("j", "i")
    xr.testing.assert_equal(result.lon.variable, target.lon.variable)
    np.testing.assert_allclose(result, target, atol=3e-6)


def test_from_a_curvilinear_source_only_its_footprint_is_covered(make):
    lat, lon = make.tilted(1.0, size=30, angle=0.6)
    target = make.globe(np.arange(10, 85, 0.5), np.arange(140, 220, 0.5))
    result = regrid(make.curved(lat, lon), target)
    error = abs(result - target)
    assert error.max() < 2e-3 and error.median() < 1e-6
    # The map from indices to degrees keeps areas, nearly.
    assert int(result.count()) * 0.25 == pytest.approx(lat.size, rel=0.02)


def test_resolution_makes_a_regular_grid_around_a_curvilinear_one(make):
    result = regrid(make.curved(*make.tilted(0.5)), resolution=0.25)
    assert result.dims == ("lat", "lon") and 160 < result.lon[0] < 180 < result.lon[-1] < 200
    assert abs(result - make.smooth(result.lat, result.lon)).max() < 1e-3


def test_the_same_curvilinear_grid_gives_the_same_values(shared):
    waves = kbr_grid.open_dataset(shared / "waves_curvilinear.nc")
    np.testing.assert_array_equal(regrid(waves, waves, mask="observed")["wvh"], waves["wvh"])


@pytest.mark.parametrize("ratio", [2.0, 3.0, 4.7])
def test_a_checkerboard_comes_out_flat_between_curvilinear_and_regular(make, ratio):
    def checkerboard(y, x):
        return (-1.0) ** np.add(*np.indices(y.shape))

    curved = make.curved(*make.tilted(0.1, size=60, centre=(0, 0)), checkerboard)
    assert abs(regrid(curved, resolution=0.1 * ratio)).max() < 0.01
    regular = make.globe(np.arange(-6, 6, 0.1), np.arange(-6, 6, 0.1), checkerboard)
    assert abs(regrid(regular, make.curved(*make.tilted(0.1 * ratio, size=12, centre=(0, 0))))).max() < 0.01


def test_coarsening_a_curvilinear_source_averages_all_its_cells(make):
    noise = make.curved(
        *make.tilted(0.05, size=200, centre=(0, 0)), lambda y, x: np.random.default_rng(0).normal(size=y.shape)
    )
    result = regrid(noise, make.globe(np.arange(-3, 3, 0.4), np.arange(-3, 3, 0.4)))
    assert 0.08 < float(result.std(skipna=False)) < 1 / 8


@pytest.mark.parametrize("resolution", [0.002, 0.02])
def test_a_constant_lake_stays_constant(shared, resolution):
    waves = kbr_grid.open_dataset(shared / "waves_curvilinear.nc")["wvh"]
    result = regrid(waves * 0 + 1.5, resolution=resolution, mask="observed")
    assert result.min() == result.max() == 1.5
    area = float(result.count()) * (resolution * 111.2) ** 2 * np.cos(np.radians(42.45))
    assert area == pytest.approx(float(waves.count()) * 0.25, rel=0.03)


def test_real_rain_stays_non_negative_and_keeps_its_mean(shared):
    (rain,) = kbr_grid.open_dataset(shared / "rain_curvilinear.nc").isel(time=[5, 15]).data_vars.values()
    for resolution in (0.02, 0.1):
        result = regrid(rain, resolution=resolution)
        assert result.min() == 0
        np.testing.assert_allclose(result.mean(["lat", "lon"]), rain.mean(["y", "x"]), rtol=0.04)


def test_a_swath_with_missing_positions_leaves_a_hole(make):
    lat, lon = make.tilted(0.5, centre=(20, 0), angle=0)
    source = make.curved(lat, lon)
    source["lat"][15:21] = source["lon"][15:21] = np.nan
    target = make.globe(np.arange(12, 28, 0.1), np.arange(-3, 3, 0.1))
    result = regrid(source, target)
    # The half cells beside the hole hold their own value, as at a coast.
    assert abs(result - target).max() < 0.01 and abs(result - target).median() < 1e-8
    assert result.sel(lat=slice(17.35, 20.2)).isnull().all()
    assert result.sel(lat=slice(None, 17.2)).notnull().all() and result.sel(lat=slice(20.35, None)).notnull().all()


def test_overlapping_scans_leave_no_holes(make):
    scan, line = np.divmod(np.arange(60), 10)
    lon = np.broadcast_to(np.linspace(-5, 5, 50), (60, 50))
    lat = scan[:, None] + (line[:, None] - 4.5) * 0.1 * (1 + (lon / 6) ** 2)
    target = make.globe(np.arange(0, 5, 0.05), np.arange(-4.9, 4.9, 0.05))
    np.testing.assert_allclose(regrid(make.curved(lat, lon), target), target, atol=3e-3)


def test_a_global_grid_with_displaced_poles_has_no_seam(make):
    to_earth = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(rotated_pole(60.0, 20.0)), "EPSG:4326", always_xy=True)
    lon, lat = to_earth.transform(*np.meshgrid(np.arange(0, 360, 3.0), np.arange(-90, 91, 3.0)))
    target = make.globe(np.arange(-90, 91, 2), np.arange(0, 360, 2))
    error = abs(regrid(make.curved(lat, lon), target) - target)
    assert error.max(skipna=False) < 0.01 and error.median() < 1e-5


@pytest.mark.parametrize("sheets", [True, False])
@pytest.mark.parametrize(
    "mapping, at", [(POLAR, np.arange(-2000.0, 2001, 100)), (rotated_pole(40.0, -160.0), np.arange(-20.0, 21))]
)
def test_projected_and_rotated_grids_meet_latitude_and_longitude(make, mapping, at, sheets):
    theirs, ours = mapped(make, mapping, at, sheets), make.globe(np.arange(0, 91), np.arange(360)).to_dataset()
    there = regrid(ours, theirs)
    np.testing.assert_allclose(there["f"], theirs["f"], atol=1e-3)
    assert there["f"].attrs["grid_mapping"] == "crs" and there["crs"].attrs == mapping
    back = regrid(theirs, ours)
    assert set(back.variables) == {"f", "f_theta", "lat", "lon"} and "grid_mapping" not in back["f"].attrs
    # A cell on the footprint's edge is the mean of its covered part only.
    error = abs(back["f"] - ours["f"])
    assert error.count() > 1500 and error.quantile(0.9) < 3e-4 and error.max() < 0.01


@pytest.mark.parametrize("sheets", [True, False])
def test_the_same_numbers_in_another_projection_are_other_places(make, sheets):
    at = np.arange(-2000.0, 2001, 100)
    turned = mapped(make, POLAR | {"straight_vertical_longitude_from_pole": 45.0}, at, sheets)
    np.testing.assert_allclose(regrid(mapped(make, POLAR, at, sheets), turned)["f"], turned["f"], atol=1e-5)
    ours, theirs = (mapped(make, rotated_pole(lat, -160.0), at / 100, sheets) for lat in (40.0, 45.0))
    assert abs(regrid(ours, theirs)["f"] - theirs["f"]).max() < 2e-3


def test_resolution_keeps_the_projection_and_drops_the_old_latitudes(make):
    result = regrid(mapped(make, POLAR, np.arange(-500.0, 501, 100), sheets=True), resolution=50)
    assert set(result.variables) == {"f", "f_theta", "crs", "y", "x"}
    assert result["f"].shape == (21, 21) and result["f"].attrs["grid_mapping"] == "crs"


def test_max_distance_stays_in_the_sources_units(make):
    source = mapped(make, POLAR, np.arange(-1000.0, 1001, 100), sheets=True)
    source = source.assign_coords({dim: (dim, source[dim].values * 1000, {"units": "m"}) for dim in "yx"})
    source["f"] = source["f"].where((source.x == 0) & (source.y == 0))
    result = regrid(source, make.globe(np.arange(80, 90), range(0, 360, 10)), max_distance=400_000)
    assert result["f"].dropna("lat").lat.values.tolist() == [87, 88, 89]


def test_metres_meet_kilometres(make):
    source = make.plane(range(0, 9000, 1000), range(0, 9000, 1000), lambda y, x: x + 2 * y, units="m")
    np.testing.assert_allclose(regrid(source, make.plane([1, 1.5], [3, 3.5], units="km")), [[5000, 5500], [6000, 6500]])


def test_grids_that_cannot_meet_are_refused(make):
    globe, metres = make.globe(range(10), range(10)), make.plane(range(10), range(10), units="m")
    for pair in ((globe, metres), (metres, globe)):
        with pytest.raises(ValueError, match="neither 2-D latitude and longitude nor a grid mapping"):
            regrid(*pair)
    with pytest.raises(ValueError, match="have no coordinates"):
        regrid(globe, xr.DataArray(np.zeros((4, 4)), dims=("y", "x")))
    plain = make.plane(range(3), range(3))
    np.testing.assert_allclose(regrid(globe, plain, geometry="sphere"), globe[:3, :3])


def test_a_real_projected_file_agrees_with_its_grid_mapping(shared):
    source = kbr_grid.open_dataset(shared / "brightness_projected.nc")
    source["data"] = source["data"].copy(data=source["lat"].values)
    target = xr.Dataset(coords={"lat": np.arange(40, 60, 0.5), "lon": np.arange(-20, 10, 0.5)})
    for given in (source, source.drop_vars(["lat", "lon"])):
        result = regrid(given, target)["data"]
        np.testing.assert_allclose(result, result.lat.broadcast_like(result), atol=0.01)


def test_a_mask_on_a_target_of_the_sources_shape_is_the_targets(make):
    source, target = (make.curved(*make.tilted(step)).chunk() for step in (1.0, 0.5))
    sea = target["lat"] > 45
    np.testing.assert_array_equal(regrid(source, target, mask=sea).notnull(), sea)


def test_dates_cannot_place_a_grid(make):
    field = make.plane(range(4), range(4)).assign_coords(y=np.arange(4).astype("M8[D]"))
    with pytest.raises(ValueError, match="only numbers"):
        regrid(field, field[1:], dims=("y", "x"))
