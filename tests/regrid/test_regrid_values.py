"""The numbers that regridding gives between grids with 1-D coordinates."""

import numpy as np
import pytest
import xarray as xr

import kbr_grid
from kbr_grid import regrid


def rmse(a, b):
    return float(np.sqrt(((a - b) ** 2).mean(skipna=False)))


def checkerboard(y, x):
    return (-1.0) ** np.add(*np.indices(y.shape))


@pytest.mark.parametrize("ratio", [2, 2.3, 2.5, 3, 4, 5, 7.7])
@pytest.mark.parametrize("shift", [0, 0.37, 0.5])
def test_a_checkerboard_and_stripes_come_out_flat(make, ratio, shift):
    source = make.plane(np.arange(61), np.arange(64), checkerboard)
    target = make.plane(np.arange(shift, 60, ratio), np.arange(shift, 63, ratio))
    for pattern in (source, source * 0 + source.isel(y=0, drop=True)):
        assert np.abs(regrid(pattern, target).values).max() < 1e-12


def test_an_even_ratio_gives_the_plain_means_of_blocks(make):
    source = make.plane(np.arange(24), np.arange(40), lambda y, x: np.random.default_rng(0).normal(size=y.shape))
    result = regrid(source, resolution=4)
    xr.testing.assert_allclose(result.drop_vars("f_theta"), source.coarsen(y=4, x=4).mean())


def test_one_axis_may_coarsen_while_the_other_refines(make):
    source = make.plane(np.arange(30), np.arange(60), lambda y, x: y**3 + 100 * (-1.0) ** x)
    result = regrid(source, resolution=(0.25, 3)).sel(y=slice(1, 28))
    np.testing.assert_allclose(result, (result.y**3).broadcast_like(result), atol=1e-8)


@pytest.mark.parametrize("step", [0.3, 1.0, 1.4, 2.0, 3.3])
def test_a_slope_comes_back_between_uneven_grids(make, step):
    rng = np.random.default_rng(1)
    y, x = (np.cumsum(rng.uniform(0.5, 1.5, 50)) for _ in "yx")
    source = make.plane(y, x, lambda y, x: 3 * y - 2 * x)
    at = 6 + np.cumsum(rng.uniform(0.7, 1.3, int(30 / step))) * step
    target = make.plane(at[::-1], at, lambda y, x: 3 * y - 2 * x)
    np.testing.assert_allclose(regrid(source, target), target, atol=0.03 * (step > 0.3) + 1e-9)


@pytest.mark.parametrize("resolution", [2, 2.5, 3, 5])
def test_coarsening_global_era5_keeps_its_mean(shared, resolution):
    source = kbr_grid.open_dataset(shared / "era5_global_old_layout.nc")["t2m"]
    result = regrid(source, resolution=resolution)

    def mean(field, step):
        lat = field.latitude.astype(float)
        north, south = (np.sin(np.radians((lat + side * step / 2).clip(-90, 90))) for side in (1, -1))
        return float(field.weighted(north - south).mean())

    assert result.shape == (1, 180 / resolution + 1, 360 / resolution)
    assert mean(result, resolution) == pytest.approx(mean(source, 0.25), abs=1e-3)
    assert float(result.isel(latitude=0).std()) < 1e-9


def test_refining_thinned_era5_beats_bilinear(shared):
    truth = kbr_grid.open_dataset(shared / "era5_europe.nc")["t2m"][0]
    thin = truth[::4, ::4]
    result = regrid(thin, resolution=0.25)
    np.testing.assert_array_equal(result.latitude, truth.latitude)
    np.testing.assert_array_equal(result[::4, ::4], thin)
    assert rmse(result, truth) < 0.99 * rmse(thin.interp_like(truth), truth)


def test_refining_a_smooth_field_is_far_better_than_bilinear(make):
    source, target = (make.globe(np.arange(20, 61, step), np.arange(-30, 31, step)) for step in (4, 1))
    assert rmse(regrid(source, target), target) < 0.1 * rmse(source.interp_like(target), target)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_same_grid_gives_the_same_values(make, dtype):
    source = make.globe(np.linspace(90, -90, 19), np.arange(-180, 180, 7.2), checkerboard).astype(dtype) * 1.1
    for result in (regrid(source, source), regrid(source, resolution=(10, 7.2))):
        assert result.dtype == dtype
        np.testing.assert_array_equal(result, source)
        np.testing.assert_allclose(result.lon, source.lon, atol=1e-9)


@pytest.mark.parametrize("ours", [np.arange(0, 360, 3), np.arange(-180, 181, 3), np.arange(358.5, 0, -3)])
@pytest.mark.parametrize("theirs", [np.arange(-180, 180), np.arange(0, 361), np.r_[170:180, -180:-170], np.r_[350:370]])
def test_conventions_of_longitude_meet_without_a_seam(make, ours, theirs):
    target = make.globe(np.arange(-80, 81, 2), theirs)
    result = regrid(make.globe(np.arange(90, -91, -3), ours), target)
    np.testing.assert_array_equal(result.lon, theirs)
    np.testing.assert_allclose(result, target, atol=2e-5)


def test_a_pole_gets_one_value_from_a_grid_that_stops_short_of_it(make):
    target = make.globe(np.arange(-90, 91), np.arange(0, 360, 2))
    result = regrid(make.globe(np.arange(-88.5, 90, 3), np.arange(0, 360, 3)), target)
    np.testing.assert_allclose(result, target, atol=4e-3)
    assert np.ptp(result.values[[0, -1]], axis=1).max() == 0


def test_a_periodic_box_has_no_edge(make):
    def wave(y, x):
        return np.sin(2 * np.pi * x / 32 + 1) + 0 * y

    source, target = make.plane(range(8), range(32), wave), make.plane(range(8), np.arange(-10, 50, 0.5), wave)
    np.testing.assert_allclose(regrid(source, target, periodic="x"), target, atol=1e-4)
    assert regrid(source, resolution=0.5, periodic="x").sizes["x"] == 64


def test_targets_outside_the_footprint_stay_empty(make):
    source = make.globe(np.arange(40, 51), np.arange(-5, 6))
    result = regrid(source, make.globe(np.arange(30.1, 60, 0.5), np.arange(0.1, 360, 0.5)))
    inside = (abs(result.lat - 45) < 5.5) & (abs((result.lon + 180) % 360 - 180) < 5.5)
    np.testing.assert_array_equal(result.notnull(), inside)
    with pytest.warns(UserWarning, match="wholly outside"):
        assert regrid(source, make.globe([0, 1], [100, 101])).isnull().all()


@pytest.mark.parametrize("resolution", [0.25, 1, 1.5, 3, 4])
@pytest.mark.parametrize("land", [np.nan, 0.0])
def test_a_constant_sea_stays_constant_up_to_the_coast(make, resolution, land):
    def from_coast(y, x):
        return np.hypot(y - 20, x - 22) - 11

    sea = make.plane(range(48), range(48), from_coast) > 0
    source = xr.where(sea, 283.15, land)
    result = regrid(source, resolution=resolution, mask="observed" if np.isnan(land) else sea)
    distance = from_coast(result.y, result.x)
    assert result.where(distance < -0.8).isnull().all()
    assert result.notnull().where(distance > 0.8, True).all()
    np.testing.assert_allclose(result.fillna(283.15), 283.15, rtol=1e-14)


def test_the_coast_is_that_of_the_sources_cells(make):
    sea = make.plane(range(12), range(12), lambda y, x: np.random.default_rng(0).random(y.shape) < 0.6)
    target = make.plane(np.arange(-1, 35) / 3, np.arange(-1, 35) / 3)
    result = regrid(sea * 5.0, target, mask=sea)
    np.testing.assert_array_equal(result.notnull(), sea.values.repeat(3, 0).repeat(3, 1))


def test_gaps_and_noise_go_through_fill(make):
    truth = make.plane(range(48), range(48), lambda y, x: np.sin(y / 7) * np.cos(x / 9))
    holed = truth.where(np.hypot(truth.y - 20, truth.x - 20) > 4)
    arguments = {"frac": 0.5, "noise": 0.2, "seed": 3, "theta": 4.0}
    result = regrid(holed, resolution=0.5, **arguments)
    np.testing.assert_allclose(result, regrid(kbr_grid.fill(holed, **arguments), resolution=0.5))
    assert float(result["f_theta"]) == 4.0
    assert rmse(regrid(holed, resolution=0.5), np.sin(result.y / 7) * np.cos(result.x / 9)) < 0.01


def test_rain_is_never_negative_and_dry_regions_stay_dry(make):
    source = make.plane(range(20), range(20), lambda y, x: 50.0 * ((abs(y - 10) < 3) & (abs(x - 10) < 3)))
    result = regrid(source, resolution=0.25)
    assert result.min() == 0
    assert (result.where((abs(result.y - 10) >= 3) | (abs(result.x - 10) >= 3), 0) == 0).all()
    assert result.max() > 50
    assert regrid(source, resolution=0.25, bounds=(None, 50)).max() == 50
    assert regrid(source - 1, resolution=0.25).min() < -1


@pytest.mark.parametrize("chunks", [None, 7])
def test_max_distance_is_measured_from_the_targets_cells(make, chunks):
    source = make.globe(np.arange(50, 80), np.arange(0, 360, 6))
    source = source.where(np.random.default_rng(0).random(source.shape) < 0.03)
    target = make.globe(np.arange(50, 79, 0.5), np.arange(-180, 180, 2.5))
    result = regrid(source.chunk(chunks) if chunks else source, target, max_distance=300, theta=1e5)
    seen = source.stack(cell=("lat", "lon")).dropna("cell")
    a, b = np.radians(seen.lat.values), np.radians(target.lat.values)[:, None, None]
    apart = np.radians(seen.lon.values - target.lon.values[:, None])
    distance = 6371 * np.arccos(np.clip(np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(apart), -1, 1))
    np.testing.assert_array_equal(result.notnull(), distance.min(axis=-1) <= 300)


def test_a_mask_may_be_on_the_targets_grid(make):
    source, target = make.globe(range(0, 30, 2), range(0, 30, 2)), make.globe(range(25, 2, -1), range(3, 20))
    sea = target.lat + target.lon > 25
    expected = regrid(source, target).where(sea)
    xr.testing.assert_equal(regrid(source, target, mask=sea), expected)
    xr.testing.assert_equal(regrid(source, target.to_dataset().assign(sea=sea), mask="sea"), expected)
    with pytest.raises(ValueError, match="neither grid"):
        regrid(source, target, mask=sea[1:])


def test_each_level_keeps_its_own_coast(make):
    field = make.plane(range(10), range(20), lambda y, x: y + x).expand_dims(time=2, depth=[5, 50])
    sea = field.x > xr.DataArray([3, 9], coords={"depth": field.depth})
    result = regrid(field, resolution=0.25, mask=sea)
    assert result.dims == field.dims
    assert result.notnull().any(["time", "y"]).idxmax("x").values.tolist() == [3.5, 9.5]


def test_an_empty_slice_stays_empty(make):
    field = make.plane(range(10), range(10), lambda y, x: y + x)
    with pytest.warns(UserWarning):
        result = regrid(xr.concat([field * np.nan, field], "time"), resolution=2)
    assert result.notnull().sum(["y", "x"]).values.tolist() == [0, 25]


def test_a_targets_bounds_say_what_is_averaged(make):
    source = make.plane(range(4), np.arange(20) + 0.5, lambda y, x: x)
    target = xr.Dataset({"x_bnds": (("x", "nv"), [[0, 4], [4, 20]])}, {"y": [1.0, 2.0], "x": [1.0, 5.0]})
    target.x.attrs["bounds"] = "x_bnds"
    np.testing.assert_allclose(regrid(source, target), [[2, 12], [2, 12]])


def test_a_target_of_one_row_or_one_cell_is_interpolated(make):
    source = make.globe(range(30), range(30))
    for target in (make.globe([10.5], np.arange(5, 9, 0.5)), make.globe([10.5], [7.25])):
        np.testing.assert_allclose(regrid(source, target), target, atol=1e-6)
