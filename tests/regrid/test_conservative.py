"""The conservative scheme against known areas, and against CDO."""

import model_grids as grids
import numpy as np
import pyproj
import pytest
import xarray as xr

import kbr_grid
from kbr_grid import Regridder, regrid


def conservative(source, like=None, **arguments):
    return regrid(source, like, scheme="conservative", **arguments)


def budget(source, target, target_area, mask=None):
    """The integral on the target, and the coverage."""
    regridder = Regridder(source, target, scheme="conservative", mask=mask)
    coverage = regridder.coverage.values
    return np.nansum(regridder(source)["f"].values * coverage * target_area), coverage


def uneven(low, high, size, seed):
    steps = np.random.default_rng(seed).uniform(0.3, 1, size)
    return np.concatenate([[low], (low + (high - low) * np.cumsum(steps) / steps.sum())[:-1], [high]])


BOXES = {
    "regular": lambda: grids.globe(4, bounds=False),
    "from the date line": lambda: grids.globe(7.5, west=-180, bounds=False),
    "uneven": lambda: grids.boxes(uneven(-90, 90, 31, 1), uneven(-33, 327, 47, 2)),
    "descending": lambda: grids.boxes(np.linspace(90, -90, 26), np.linspace(361, 1, 41)),
    "on the poles": lambda: grids.boxes([-90, *np.arange(-87.5, 90, 5), 90], np.arange(-2.5, 360, 5)),
}
POLYGONS = {
    "tripolar": grids.tripolar,
    "icon": lambda: grids.icon(2),
    "mpas": lambda: grids.mpas(2),
    "around the north pole": lambda: grids.turned((90, 0), 3, 15),
    "with a corner on the south pole": lambda: grids.turned((-90, 0), 3, 14),
    "across the date line": lambda: grids.turned((50, 180), 2, 20),
}


@pytest.mark.parametrize("theirs", BOXES)
@pytest.mark.parametrize("ours", BOXES)
def test_between_latitude_and_longitude_the_integral_is_exact(ours, theirs):
    source, area = BOXES[ours]()
    total, coverage = budget(source, *BOXES[theirs]())
    assert total == pytest.approx((source["f"].values * area).sum(), rel=1e-13)
    np.testing.assert_allclose(coverage, 1, rtol=1e-12)


@pytest.mark.parametrize("theirs", ["uneven", "on the poles", "tripolar", "icon", "mpas"])
@pytest.mark.parametrize("ours", POLYGONS)
def test_from_polygons_the_integral_is_kept(ours, theirs):
    source, area = POLYGONS[ours]()
    source["f"] = source["f"].copy(data=grids.rough(source["f"].shape))
    total, coverage = budget(source, *(BOXES | POLYGONS)[theirs]())
    assert total == pytest.approx((source["f"].values * area).sum(), rel=1e-7)
    assert coverage.max() < 1 + 1e-9
    if ours in ("tripolar", "icon", "mpas"):
        np.testing.assert_allclose(coverage, 1, rtol=1e-9)


@pytest.mark.parametrize("theirs", POLYGONS)
def test_onto_polygons_a_zonal_step_is_shared_by_true_area(theirs):
    source, _ = grids.globe(5, values=lambda lat, lon: (lat > 0) + 0.0 * lon)
    target, area = POLYGONS[theirs]()
    total, coverage = budget(source, target, area)
    np.testing.assert_allclose(coverage, 1, rtol=1e-10)
    expected = 0 if "south" in theirs else area.sum() if "the" in theirs else 2 * np.pi
    assert total == pytest.approx(expected, rel=1e-7, abs=1e-12)


def test_a_side_is_a_great_circle_and_a_parallel_is_not():
    """An octant is cut at 30° N, which takes half of its area, and at 30° E."""
    octant = xr.Dataset(
        {"f": ("cell", [1.0])}, {"lat": ("cell", [35.0], grids.NORTH), "lon": ("cell", [45.0], grids.EAST)}
    )
    octant["lat_bnds"] = (("cell", "nv"), [[0.0, 0, 90]])
    octant["lon_bnds"] = (("cell", "nv"), [[0.0, 90, 0]])
    target, area = grids.boxes([-90, 30, 90], [-60, 30, 120, 300])
    np.testing.assert_allclose(
        budget(octant, target, area)[1] * area / (np.pi / 2), [[1 / 6, 1 / 3, 0]] * 2, atol=1e-14
    )


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize("pivot", "FT")
@pytest.mark.parametrize("halo", [True, False])
def test_a_tripolar_fold_leaves_no_gap_and_counts_nothing_twice(halo, pivot, bounds):
    source, _ = grids.tripolar(halo=halo, pivot=pivot, bounds=bounds)
    if halo:
        # NEMO leaves its halo empty, or at zero.
        source["f"][-1] = source["f"][:, 0] = source["f"][:, -1] = 0
    target, _ = grids.globe(3, values=grids.smooth)
    for stored in (source, source.transpose("i", "j", ...).isel(j=slice(None, None, -1))):
        regridder = Regridder(stored, target, scheme="conservative")
        np.testing.assert_allclose(regridder.coverage, 1, atol=1e-7)
        assert abs(regridder(stored)["f"] - target["f"]).max() < 0.1


def test_inferred_corners_are_close_to_the_true_ones():
    (stated, area), (bare, _) = (grids.turned((60, 180), 0.5, 30, bounds=bounds) for bounds in (True, False))
    target, target_area = grids.globe(1)
    assert budget(bare, target, target_area)[0] == pytest.approx((stated["f"].values * area).sum(), rel=2e-4)
    assert abs(conservative(bare, target)["f"] - conservative(stated, target)["f"]).quantile(0.95) < 1e-5


def test_positions_that_are_missing_leave_a_hole_of_their_size():
    source, area = grids.turned((10, 10), 0.5, 20, bounds=False)
    target, target_area = grids.globe(1)
    whole = budget(source, target, target_area)[1]
    source["lat"][5:9, 3:11] = np.nan
    hole = ((whole - budget(source, target, target_area)[1]) * target_area).sum()
    assert hole == pytest.approx(area[5:9, 3:11].sum(), rel=1e-3)


@pytest.mark.parametrize("bounds", [False, True])
@pytest.mark.parametrize("placeholder", [0.0, -1.0])
def test_land_that_nemo_skips_has_no_area(bounds, placeholder):
    whole, _ = grids.tripolar(bounds=bounds)
    sea = xr.ones_like(whole["f"], bool).reset_coords(drop=True)
    sea[10:18, 20:30] = False
    skipped = whole.copy(deep=True)
    for name, variable in skipped.variables.items():
        variable.values[~sea.values] = np.nan if name == "f" else placeholder
    expected = Regridder(whole, "global_5", scheme="conservative", mask=sea)
    regridder = Regridder(skipped, "global_5", scheme="conservative", mask=sea)
    np.testing.assert_allclose(regridder.coverage, expected.coverage, atol=0.02)
    assert abs(regridder(skipped)["f"] - expected(whole)["f"]).where(expected.coverage > 0.1).max() < 0.01


def test_two_dimensional_positions_of_a_regular_grid_are_its_boxes():
    source, area = grids.globe(6, bounds=False)
    lat, lon = xr.broadcast(source["lat"], source["lon"])
    flat = xr.Dataset(
        {"f": (("j", "i"), source["f"].values)}, {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), lon.values)}
    )
    assert budget(flat, *BOXES["uneven"]())[0] == pytest.approx((source["f"].values * area).sum(), rel=1e-13)


def test_vertices_in_any_order_and_xesmfs_corners():
    source, _ = grids.turned((40, 0), 1, 12)
    target, _ = grids.globe(2)
    expected = conservative(source, target)["f"]
    for order in ([3, 2, 1, 0], [0, 1, 3, 2]):
        xr.testing.assert_allclose(conservative(source.isel(vertices=order), target)["f"], expected, rtol=1e-9)
    bigger, _ = grids.turned((40, 0), 1, 12)
    corners = source.drop_vars(["vertices_lat", "vertices_lon"])
    for name in ("lat", "lon"):
        vertices = bigger[f"vertices_{name}"].values
        lattice = np.block([[vertices[..., 0], vertices[:, -1:, 1]], [vertices[-1:, :, 3], vertices[-1:, -1:, 2]]])
        corners[f"{name}_b"] = (("j_b", "i_b"), lattice)
    result = conservative(corners, target)
    xr.testing.assert_allclose(result["f"], expected, rtol=1e-9)
    assert "lat_b" not in result


def test_unsound_bounds_are_not_used_in_silence():
    source, _ = grids.turned((40, 0), 1, 12)
    target, _ = grids.globe(2)
    stale = source.assign(vertices_lat=source["vertices_lat"] + 20)
    with pytest.warns(UserWarning, match="do not lie around their centres"):
        assert conservative(stale, target)["f"].idxmax("lat").max() < 50
    shifted = target.assign(lat_bnds=target["lat_bnds"] + 7)
    with pytest.warns(UserWarning, match="do not hold their coordinates"):
        np.testing.assert_allclose(conservative(shifted, target)["f"], target["f"])
    doubled = source.assign({f"vertices_{k}": 2 * source[f"vertices_{k}"] - source[k] for k in ("lat", "lon")})
    with pytest.warns(UserWarning, match="overlap each other"):
        conservative(doubled, target)
    with pytest.raises(ValueError, match="no bounds, so that cell has no size"):
        conservative(source, xr.Dataset(coords={"lat": [40.0], "lon": [0.0, 1.0]}))


def test_a_regional_source_gives_the_mean_of_the_covered_part():
    source, area = grids.boxes(np.arange(40, 47), np.arange(-3, 5))
    target, target_area = grids.globe(10)
    regridder = Regridder(source, target, scheme="conservative")
    result = regridder(source)["f"]
    assert int(result.count()) == 2 and regridder.coverage.where(result.isnull()).max() == 0
    west = (source["f"].values * area)[:, :3].sum() / area[:, :3].sum()
    assert float(result.sel(lat=45, lon=355)) == pytest.approx(west, rel=1e-13)
    assert float(regridder.coverage.sel(lat=45, lon=355)) == pytest.approx(area[:, :3].sum() / target_area[13, -1])


@pytest.mark.parametrize("ours", ["uneven", "tripolar", "icon"])
@pytest.mark.parametrize("lazy", [False, True])
def test_with_a_mask_the_budget_closes(ours, lazy):
    source, area = (BOXES | POLYGONS)[ours]()
    sea = source["f"].copy(data=np.random.default_rng(3).random(area.shape) < 0.3)
    expected = (source["f"].values * area)[sea.values].sum()
    source["f"] = source["f"].where(sea, 1e9)
    source = source.chunk(dict.fromkeys(sea.dims, 40)) if lazy else source
    target, target_area = grids.globe(6)
    total, coverage = budget(source, target, target_area, mask=sea)
    assert total == pytest.approx(expected, rel=1e-13 if ours == "uneven" else 1e-7)
    np.testing.assert_array_equal(conservative(source, target, mask=sea)["f"].notnull(), coverage > 0)
    assert coverage.min() == 0 and ((coverage > 0) & (coverage < 0.2)).any()


def test_gaps_are_filled_first():
    source, _ = grids.boxes(np.arange(30), np.arange(30), values=grids.smooth)
    holed = source.assign(f=source["f"].where(np.hypot(source.lat - 15, source.lon - 15) > 5))
    result = conservative(holed, resolution=3, standard_error=True)
    np.testing.assert_allclose(result["f"], conservative(holed.kbr.fill(), resolution=3)["f"], rtol=1e-12)
    assert result["f_standard_error"].sel(lat=15, lon=15, method="nearest") > result["f_standard_error"][0, 0]
    assert conservative(holed, resolution=3, max_distance=150)["f"].isnull().any()


@pytest.mark.parametrize("resolution", [0.5, 0.7, 3, 4, 50])
@pytest.mark.parametrize("kind", ["regional", "global", "curvilinear"])
def test_a_resolution_covers_the_whole_source(kind, resolution, tmp_path):
    source, area = {
        "regional": lambda: grids.boxes(np.arange(79.5, 90), np.arange(-0.5, 10), bounds=False),
        "global": lambda: grids.globe(10),
        "curvilinear": lambda: grids.turned((80, 180), 3, 8),
    }[kind]()
    regridder = Regridder(source, resolution=resolution, scheme="conservative")
    regridder.save(tmp_path / "weights.nc")
    target_area = xr.load_dataset(tmp_path / "weights.nc")["area_b"].values.reshape(regridder.coverage.shape)
    total = float((regridder(source)["f"] * regridder.coverage * target_area).sum())
    assert total == pytest.approx((source["f"].values * area).sum(), rel=1e-7 if kind == "curvilinear" else 1e-12)


def test_on_a_plane_with_other_units_a_period_and_turned_cells(make):
    source = make.plane(np.arange(0.5, 12), np.arange(0.5, 20), lambda y, x: grids.rough(y.shape), units="km")
    target = make.plane(np.arange(1500, 12000, 3000), np.arange(0, 20000, 2500), units="m")
    assert float(conservative(source, target, periodic="x").sum()) * 7.5 == pytest.approx(
        float(source.sum()), rel=1e-13
    )
    j, i = (np.indices((24, 24)) - 11.5) * 1.25
    y, x = 6 + 0.8 * j + 0.6 * i, 10 - 0.6 * j + 0.8 * i
    turned = xr.Dataset(coords={"y": (("j", "i"), y, {"units": "km"}), "x": (("j", "i"), x, {"units": "km"})})
    regridder = Regridder(source, turned, scheme="conservative")
    assert float((regridder(source) * regridder.coverage).sum()) * 1.25**2 == pytest.approx(
        float(source.sum()), rel=1e-9
    )


def mapped(mapping, y, x, rotated=False):
    dims, units = (("rlat", "rlon"), "degrees") if rotated else (("y", "x"), "m")
    coords = {dim: (dim, at, {"units": units}) for dim, at in zip(dims, (y, x), strict=True)}
    return xr.Dataset(
        {"f": (dims, grids.rough((y.size, x.size)), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, coords
    )


ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@pytest.mark.parametrize("theirs", ["regular", "icon"])
def test_rotated_and_projected_cells_have_their_true_areas(theirs):
    target = (BOXES | POLYGONS)[theirs]()
    rotated = mapped(ROTATED, np.arange(-9.5, 45), np.arange(-9.5, 10), rotated=True)
    area = np.diff(np.sin(np.radians(np.arange(-10, 46))))[:, None] * np.radians(1)
    assert budget(rotated, *target)[0] == pytest.approx((rotated["f"].values * area).sum(), rel=1e-6)
    equal_area = pyproj.CRS("+proj=laea +lat_0=90 +R=6371000").to_cf()
    polar = mapped(equal_area, np.arange(-2e6, 2e6, 1e5), np.arange(-2e6, 2e6, 1e5))
    assert budget(polar, *target)[0] == pytest.approx(float(polar["f"].sum()) * (1e5 / 6371000) ** 2, rel=1e-6)


def test_cells_of_ten_metres_keep_their_digits():
    source, area = grids.turned((47, 8), 1e-4, 20)
    target, target_area = grids.boxes(47 + 3e-4 * np.arange(-8, 9), 8 + 3e-4 * np.arange(-10, 11))
    for like, like_area in ((target, target_area), grids.turned((47, 8), 3e-4, 12, angle=0.1)):
        assert budget(source, like, like_area)[0] == pytest.approx((source["f"].values * area).sum(), rel=1e-7)


def test_totals_in_cells_are_added_up():
    source, _ = grids.globe(5)
    source["f"].attrs["cell_methods"] = "time: mean area: sum"
    for target in (BOXES["uneven"]()[0], grids.icon(1)[0]):
        result = conservative(source, target, mask=source["f"] > 1)["f"]
        assert float(result.sum()) == pytest.approx(float(source["f"].where(source["f"] > 1).sum()), rel=1e-10)
        assert result.attrs["cell_methods"] == "time: mean area: sum"
    with pytest.warns(UserWarning, match="does not add cells up"):
        assert regrid(source, resolution=20)["f"].attrs["cell_methods"] == "time: mean area: mean"


def test_chunks_change_nothing(no_compute):
    source, _ = grids.tripolar()
    source["f"] = xr.concat([source["f"], -source["f"]], "time").astype("f4")
    target, _ = grids.globe(5)
    with no_compute():
        result = conservative(source.assign(f=source["f"].chunk(time=1, j=11, i=13)), target.chunk(lat=10))["f"]
    assert result.dtype == "f4" and result.chunksizes["lat"] == (10, 10, 10, 6)
    xr.testing.assert_equal(result.compute(), conservative(source, target)["f"])


def error_from_cdo(cdo, tmp_path, source, target, name="f", **arguments):
    """Our difference from remapcon in the field's standard deviations. Both must leave the same cells empty."""
    source.to_netcdf(tmp_path / "in.nc")
    if not isinstance(target, str):
        target.to_netcdf(tmp_path / "like.nc")
    cdo(f"remapcon,{target if isinstance(target, str) else 'like.nc'}", "in.nc", "out.nc")
    ours = conservative(source, target, **arguments)[name].values.squeeze()
    theirs = xr.load_dataset(tmp_path / "out.nc")[name].values.squeeze()
    assert (np.isnan(ours) != np.isnan(theirs)).mean() < 0.002
    return (ours - theirs) / float(source[name].std())


@pytest.mark.parametrize("target", ["r180x91", "global_2.5", "F32", "t42grid"])
def test_real_temperature_agrees_with_cdo(cdo, tmp_path, shared, target):
    source = kbr_grid.open_dataset(shared / "era5_global_old_layout.nc").isel(
        latitude=slice(0, None, 4), longitude=slice(0, None, 4)
    )
    source = source.astype("f8").drop_encoding()
    assert np.abs(error_from_cdo(cdo, tmp_path, source, target, "t2m")).max() < 1e-6


def test_a_real_sea_with_its_land_agrees_with_cdo(cdo, tmp_path, shared):
    source = kbr_grid.open_dataset(shared / "oisst_global.nc")[["sst"]].squeeze(drop=True).drop_encoding()
    assert np.nanmax(np.abs(error_from_cdo(cdo, tmp_path, source, "r100x50", "sst", mask="observed"))) < 1e-5


@pytest.mark.parametrize(
    "ours, theirs",
    [("tripolar", "regular"), ("regular", "tripolar"), ("icon", "on the poles"), ("around the north pole", "icon")],
)
def test_polygons_agree_with_cdo(cdo, tmp_path, ours, theirs):
    source, _ = (BOXES | POLYGONS)[ours]()
    source["f"] = source["f"].copy(data=grids.rough(source["f"].shape))
    error = error_from_cdo(cdo, tmp_path, source, (BOXES | POLYGONS)[theirs]()[0])
    assert np.sqrt(np.nanmean(error**2)) < 1e-6


def test_a_rotated_grid_agrees_with_cdo(cdo, tmp_path):
    source = mapped(ROTATED, np.arange(-10, 10, 0.44), np.arange(-10, 10, 0.44), rotated=True)
    for dim, word in (("rlat", "grid_latitude"), ("rlon", "grid_longitude")):
        source[dim].attrs["standard_name"] = word
    error = error_from_cdo(cdo, tmp_path, source, grids.boxes(np.arange(44, 58), np.arange(8, 28))[0])
    assert np.sqrt(np.nanmean(error**2)) < 1e-3
