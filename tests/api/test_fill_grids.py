"""However a grid is stored, the same cells get the same values."""

import numpy as np
import pytest
import xarray as xr
from scenes import EAST, NORTH, assert_close, globe, holed, smooth, waves

import kbr_grid

THETA = 600.0**2
ARGUMENTS = [{"theta": THETA}, {"theta": THETA, "frac": 0.5, "noise": 0.2}, {"method": "paper"}, {}]


def to_180(field):
    return field.assign_coords(lon=("lon", (field["lon"].values + 180) % 360 - 180, EAST)).sortby("lon")


@pytest.mark.parametrize("arguments", ARGUMENTS)
@pytest.mark.parametrize(
    "turn",
    [
        lambda field: field[::-1],
        lambda field: field[:, ::-1].T,
        lambda field: field.roll(lon=17, roll_coords=True),
        to_180,
        lambda field: field.expand_dims("level", axis=1).expand_dims("time"),
    ],
    ids=["north to south", "swapped", "rolled", "-180 to 180", "length-1 dims"],
)
def test_storage_order_changes_nothing_else(turn, arguments):
    field = holed(globe())
    turned = turn(field)
    result = turned.kbr.fill(**arguments)
    assert result.dims == turned.dims
    xr.testing.assert_identical(result["lon"].variable, turned["lon"].variable)
    assert_close(result, turn(field.kbr.fill(**arguments)), 1e-6)


def test_the_globe_has_no_seam():
    truth = globe()
    field = holed(truth)
    field[:, [-1, 0, 1]] = np.nan
    filled = field.kbr.fill(theta=THETA)
    moved = field.roll(lon=30).kbr.fill(theta=THETA).roll(lon=-30)
    assert_close(filled, moved, 1e-3)
    assert_close(filled[4:-4, 0], truth[4:-4, 0], 0.05)


def test_units_change_nothing_else():
    field = holed(waves())
    in_metres = field.assign_coords(y=field["y"] * 1000 + 5e6, x=field["x"] * 1000 - 3e5)
    assert_close(in_metres.kbr.fill(theta=2e6), field.kbr.fill(theta=2), 1e-5)
    assert_close((field * 1.8 + 459).kbr.fill(theta=2), field.kbr.fill(theta=2) * 1.8 + 459, 1e-4)
    assert_close(field.drop_vars(["y", "x"]).kbr.fill(theta=2), field.kbr.fill(theta=2), 1e-12)


@pytest.mark.parametrize("west", [150, 330])
def test_a_region_across_a_seam_is_whole(west):
    region = holed(globe(np.arange(0.0, 40, 2), np.arange(west, west + 60.0, 2)))
    expected = region.kbr.fill(theta=300**2)
    in_360 = region.assign_coords(lon=("lon", region["lon"].values % 360, EAST)).sortby("lon")
    for stored in (in_360, to_180(region)):
        assert_close(to_180(stored.kbr.fill(theta=300**2)), to_180(expected), 1e-5)


@pytest.mark.parametrize("arguments", ARGUMENTS[:2])
def test_a_repeated_end_column_has_no_double_weight(arguments):
    field = holed(globe())
    closed = xr.concat([field, field.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    result = closed.kbr.fill(**arguments)
    assert_close(result[:, :-1], field.kbr.fill(**arguments), 0)
    assert_close(result[:, -1], result[:, 0], 0)


def test_repeats_that_disagree_are_both_kept():
    field = holed(globe(lon=np.arange(0.0, 361, 5)))
    field[10, 0], field[10, -1] = 1.0, 2.0
    assert field.kbr.fill(theta=THETA)[10, [0, -1]].values.tolist() == [1, 2]


@pytest.mark.parametrize("chunks", [None, {"lat": -1}, {"lat": 10, "lon": 25}])
def test_a_pole_has_one_value(chunks):
    truth = globe(np.arange(-90.0, 91, 5), np.arange(-180.0, 181, 5))
    field = holed(truth)
    field[-1] = np.nan
    field = field.chunk(chunks) if chunks else field
    for denoise in (False, True):
        filled = field.kbr.fill(theta=THETA, denoise=denoise).compute()
        assert np.ptp(filled[-1].values) == 0
        assert np.ptp(filled[0].values) < 1e-15
        assert_close(filled[[0, -1]], truth[[0, -1]], 0.03)


def test_a_pole_counts_as_one_sample():
    field = holed(globe(np.arange(-90.0, 91, 5)))
    field[-1] = 5.0
    once = field.copy()
    once[-1, np.arange(72) != 40] = np.nan
    assert_close(field.kbr.fill(theta=THETA), once.kbr.fill(theta=THETA), 0)


def test_float32_jitter_changes_nothing():
    field = holed(globe(40 + 0.1 * np.arange(30), 300 + 0.1 * np.arange(40)))
    rounded = field.assign_coords(lat=field["lat"].astype("f4"), lon=field["lon"].astype("f4"))
    assert_close(rounded.kbr.fill(theta=200), field.kbr.fill(theta=200), 1e-6)


def test_distances_shrink_towards_the_pole():
    field = globe(np.arange(68.0, 73), np.arange(9.0)) * np.nan
    field[2, 4] = 1
    reached = field.kbr.fill(theta=100**2, max_distance=120).notnull()
    assert (int(reached[2].sum()), int(reached[:, 4].sum())) == (7, 3)
    flat = field.kbr.fill(theta=1, max_distance=1.1, geometry="plane").notnull()
    assert (int(flat[2].sum()), int(flat[:, 4].sum())) == (3, 3)


def test_a_periodic_box_has_no_edge():
    field = holed(waves()).rename(y="z")
    filled = field.kbr.fill(theta=2, periodic="x")
    assert_close(field.roll(x=11).kbr.fill(theta=2, periodic="x").roll(x=-11), filled, 1e-4)
    assert abs(field.kbr.fill(theta=2) - filled).max() > 0.05


def test_a_rotated_pole_is_a_sphere_and_keeps_its_mapping():
    field = holed(globe(np.arange(40.0, 70), np.arange(-20.0, 20)))
    rotated = field.rename(lat="rlat", lon="rlon").assign_attrs(grid_mapping="pole").to_dataset()
    rotated["rlat"].attrs = rotated["rlon"].attrs = {"units": "degrees"}
    rotated["pole"] = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude"})
    filled = rotated.kbr.fill(theta=150**2)
    assert_close(filled["sst"], field.kbr.fill(theta=150**2), 0)
    assert filled["sst"].attrs["grid_mapping"] == "pole"
    assert filled["pole"].variable.identical(rotated["pole"].variable)


def swath():
    j, i = np.indices((30, 40))
    lat, lon = 50 + 0.8 * j + 0.3 * i, (160 + 1.5 * i - 0.6 * j + 180) % 360 - 180
    coords = {"nav_lat": (("j", "i"), lat, NORTH), "nav_lon": (("j", "i"), lon, EAST)}
    return xr.DataArray(smooth(lat, lon), coords, ("j", "i"), "sst")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_swath_across_180_with_missing_positions(lazy, no_compute):
    truth = swath()
    field = holed(truth).copy()
    field["nav_lat"].values[12] = field.values[12] = np.nan
    field = field.chunk(j=16, i=25) if lazy else field
    with no_compute():
        filled = field.kbr.fill(theta=120**2)
    assert_close(filled[3:-3, 3:-3], truth.where(field["nav_lat"].notnull())[3:-3, 3:-3], 0.005)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_draw_on_2d_positions_ignores_flips_and_chunks(lazy):
    turned = swath()[::-1, ::-1].T
    sampled = kbr_grid.sample(turned.chunk(i=17, j=11) if lazy else turned, frac=0.3, noise=0.1)
    assert_close(sampled, kbr_grid.sample(swath(), frac=0.3, noise=0.1)[::-1, ::-1].T, 0)


def test_an_ocean_grid_with_a_displaced_pole_and_halo_columns():
    lat, lon = np.radians(np.meshgrid(np.arange(-78.0, 90, 4), np.arange(-4.0, 361, 4), indexing="ij"))
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, z = 0.8 * x + 0.6 * z, 0.8 * z - 0.6 * x
    lat, lon = np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x))
    coords = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon), "x": np.arange(92), "y": np.arange(42)}
    truth = xr.DataArray(smooth(lat, lon), coords, ("y", "x"))
    field = holed(truth)
    field[:, [0, 1, -2, -1]] = np.nan
    filled = field.kbr.fill(theta=500**2)
    assert_close(filled[3:], truth[3:], 0.03)
    assert_close(filled[:, :2], filled[:, -2:], 1e-4)


def test_a_row_with_no_position_stays_empty():
    field = holed(waves())
    field = field.assign_coords(y=np.where(field["y"] == 7, np.nan, field["y"]))
    filled = field.kbr.fill(theta=2)
    assert_close(filled[7], field[7], 0)
    assert filled.drop_isel(y=7).notnull().all()


def test_variables_on_different_grids():
    u = holed(waves())
    v = holed(waves(31, 39), seed=1).rename(y="y_stag", x="x_stag")
    filled = xr.Dataset({"u": u, "v": v, "sst": holed(globe())}).kbr.fill(method="paper")
    for name, alone in {"u": u, "v": v, "sst": holed(globe())}.items():
        assert_close(filled[name], alone.kbr.fill(method="paper"), 0)
    assert filled["sst_theta"].attrs["units"] == "km2"
