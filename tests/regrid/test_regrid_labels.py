"""Angles and barriers, and the labels of a regridded result."""

import model_grids as grids
import netCDF4
import numpy as np
import pytest
import xarray as xr

import kbr_grid
from kbr_grid import Regridder, regrid

DIRECTION = {"standard_name": "wind_from_direction", "units": "degree"}


def around_the_circle(a, b, period=360):
    return abs((a - b + period / 2) % period - period / 2)


@pytest.mark.parametrize("start", [0, -180])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("scheme, resolution", [(None, 0.4), (None, 4), ("conservative", 4), ("nearest", 0.4)])
def test_angles_go_round_and_stay_in_their_range(make, scheme, resolution, lazy, start):
    def angle(y, x):
        return (2 * (x - 9.5) + 0 * y) % 360 + start

    source = make.plane(range(20), range(20), angle).assign_attrs(DIRECTION)
    result = regrid(source.chunk(7) if lazy else source, resolution=resolution, scheme=scheme)
    assert start <= result.min() and result.max() < start + 360
    assert around_the_circle(result, angle(result.y, result.x)).max(skipna=False) < (
        1.01 if scheme == "nearest" else 0.01
    )


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_any_period_on_a_mesh_and_at_points_and_none_if_asked(make, method):
    source, _ = grids.icon(3)
    source["f"] = ("ncells", (np.degrees(source["clat"].values) / 45) % 24)
    result = regrid(source, resolution=4, circular=24, method=method)["f"]
    assert around_the_circle(result, result["lat"] / 45, 24).max() < 0.1
    wind = make.plane(range(4), range(4), lambda y, x: np.where(x < 2, 359.0, 1.0)).assign_attrs(DIRECTION)
    point = xr.Dataset(coords={"y": ("point", [1.0]), "x": ("point", [1.5])})
    assert around_the_circle(regrid(wind, point, method=method).item(), 0) < 1e-9
    assert regrid(wind, point, circular=False).item() == pytest.approx(180)


@pytest.mark.parametrize("resolution", [0.3, 1.5, 3])
@pytest.mark.parametrize("wall", [lambda y, x: x - 10, lambda y, x: x - y, lambda y, x: x + y - 20])
def test_with_a_barrier_nothing_is_mixed_across_a_wall(make, wall, resolution):
    side = make.plane(range(21), range(21), wall)
    source = xr.where(side > 0, 36.0, 30.0)
    result = regrid(source, resolution=resolution, mask=side != 0, barrier=True)
    assert set(np.round(result.values[result.notnull().values], 9)) == {30, 36}
    mixed = regrid(source, resolution=resolution, mask=side != 0)
    np.testing.assert_array_equal(result.notnull(), mixed.notnull())
    lazy = regrid(source.chunk(6), resolution=resolution, mask=side != 0, barrier=True)
    xr.testing.assert_allclose(lazy.compute(), result)


def test_a_barrier_needs_the_sources_mask_and_a_grid(make):
    source, target = make.plane(range(9), range(9)), make.plane(range(4), range(4))
    with pytest.raises(ValueError, match="mask"):
        regrid(source, target, mask=target == 0, barrier=True)
    with pytest.raises(ValueError, match="barrier= needs the rows and columns of a grid"):
        regrid(grids.icon(1)[0], resolution=10, mask="observed", barrier=True)


def test_without_a_record_results_merge(make):
    source = make.globe(range(12), range(12)).to_dataset()
    result = regrid(source.kbr.fill(frac=0.5), resolution=3, record=False)
    assert set(result.variables) == {"f", "lat", "lon"} and "regrid" not in result.attrs["history"]
    with pytest.raises(ValueError, match="record=False"):
        regrid(source.assign(f_theta=((), 3.0, {"long_name": "potential temperature"})), resolution=3)


@pytest.mark.parametrize(
    "given, scheme, resolution, expected",
    [
        ("area: point", None, 3, "area: mean"),
        ("area: point", None, 0.5, "area: point"),
        ("time: sum lat: lon: point (interval: 1 degree)", "conservative", 0.5, "time: sum area: mean"),
        (
            "area: mean where sea time: mean (interval: 1 h)",
            "conservative",
            3,
            "area: mean where sea time: mean (interval: 1 h)",
        ),
        ("area: time: point", "majority", 3, "time: point area: mode"),
        ("lat: maximum lon: maximum", None, 3, "area: maximum area: mean"),
        ("area: point", "nearest", 3, "area: point"),
        ("time: mean", None, 3, "time: mean"),
    ],
)
def test_cell_methods_say_what_the_values_now_are(make, given, scheme, resolution, expected):
    source = make.globe(range(12), range(12)).assign_attrs(cell_methods=given)
    assert regrid(source, resolution=resolution, scheme=scheme).attrs["cell_methods"] == expected


def test_heights_formulas_and_an_unlimited_dim_survive_a_file(make, tmp_path):
    field = make.globe(range(12), range(12)).expand_dims(time=[0.0])
    source = xr.Dataset(
        {"t": field, "u": field, "q": field.expand_dims(lev=[0.9]), "ps": field, "h2": 2.0, "h10": 10.0, "top": 1.0}
    )
    source["t"].attrs["coordinates"] = "h2"
    source["u"].attrs["coordinates"] = "h10"
    source["lev"].attrs["formula_terms"] = "sigma: lev ps: ps ptop: top"
    source.to_netcdf(tmp_path / "in.nc", unlimited_dims=["time"])
    for decode_coords in (True, "all"):
        given = xr.load_dataset(tmp_path / "in.nc", decode_coords=decode_coords)
        regrid(given, resolution=3).to_netcdf(tmp_path / "out.nc")
        with netCDF4.Dataset(tmp_path / "out.nc") as file:
            assert (file["t"].coordinates, file["u"].coordinates) == ("h2 t_theta", "h10 u_theta")
            assert "ps: ps" in file["lev"].formula_terms and file["ps"].shape == (1, 4, 4)
            assert file.dimensions["time"].isunlimited()
        level = regrid(given["q"], resolution=3)["lev"]
        assert "formula_terms" not in level.attrs | level.encoding
    assert "formula_terms" in source["lev"].attrs


def test_pint_units_and_trees(make):
    import pint_xarray  # noqa: F401

    source = make.globe(range(12), range(12)).drop_attrs().assign_attrs(units="K").to_dataset()
    regridder = Regridder(source, resolution=3)
    for result in (regrid(source.pint.quantify(), resolution=3), regridder(source.pint.quantify())):
        assert str(result["f"].pint.units) == "kelvin"
    xr.testing.assert_equal(regridder(xr.DataTree.from_dict({"run": source}))["run/f"], regridder(source)["f"])


def test_dims_that_do_not_tell_y_from_x_come_in_the_targets_order(make):
    swath = make.curved(*make.tilted(1.0, size=12)).rename(j="NUMROWS", i="NUMCELLS")
    assert regrid(swath, resolution=2).dims == regrid(swath.T, resolution=2).dims == ("lat", "lon")
    result = regrid(make.globe(range(20, 70), range(150, 210)), swath)
    assert result.dims == ("NUMROWS", "NUMCELLS")
    np.testing.assert_allclose(result, swath, atol=1e-3)


@pytest.mark.parametrize("scheme", [None, "conservative", "nearest"])
def test_scan_angles_are_put_on_the_earth(scheme):
    angle = np.linspace(-0.16, 0.16, 41)
    mapping = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786000.0, "sweep_angle_axis": "x"}
    mapping |= {"longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0}
    coords = {k: (k, angle, {"units": "rad", "standard_name": f"projection_{k}_coordinate"}) for k in "yx"}
    scene = xr.Dataset(
        {"f": (("y", "x"), np.tile(angle, (41, 1)), {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, coords
    )
    result = regrid(scene, resolution=5, geometry="sphere", scheme=scheme)
    assert result["f"].dims == ("lat", "lon") and "crs" not in result
    # 30° east of the satellite, on the equator.
    expected = np.arctan2(6378 * 0.5, 42164 - 6378 * 0.866)
    assert float(result["f"].sel(lat=0, lon=-45)) == pytest.approx(expected, abs=0.004)


@pytest.mark.parametrize("scheme", [None, "conservative"])
@pytest.mark.parametrize("transform", [(100, 0, 6e6, 0, -100, 2.1e6), (94, 34, 6e6, 34, -94, 2.1e6)])
def test_a_geotiff_in_survey_feet_keeps_its_projection_and_its_place(tmp_path, transform, scheme):
    import pyproj
    import rasterio

    transform = rasterio.Affine(*transform)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 20, 20, 1, "EPSG:2227", transform, "float32") as file:
        file.write(np.add.outer(np.arange(20.0), np.arange(20.0)).astype("f4"), 1)
    source = kbr_grid.open_dataset(tmp_path / "a.tif")
    assert regrid(source, resolution=200, scheme=scheme)["band_data"].rio.crs == "EPSG:2227"
    lon, lat = pyproj.Transformer.from_crs(2227, 4326, always_xy=True).transform(
        *rasterio.transform.xy(transform, 10, 10)
    )
    like = xr.Dataset(coords={"lat": lat + np.array([-1e-4, 0, 1e-4]), "lon": lon + np.array([-1e-4, 0, 1e-4])})
    assert float(regrid(source, like, scheme=scheme)["band_data"][0, 1, 1]) == pytest.approx(20, abs=0.01)


def test_the_extended_grid_mapping_names_the_projection_of_x_and_y(make):
    def with_easting(easting):
        projection = {
            "grid_mapping_name": "transverse_mercator",
            "longitude_of_central_meridian": -2.0,
            "false_easting": easting,
        }
        field = make.plane(np.arange(9) * 5e3, np.arange(9) * 5e3 + easting, lambda y, x: x - easting, units="m")
        field.attrs["grid_mapping"] = "wgs: lat lon osgb: x y"
        return xr.Dataset(
            {"f": field, "wgs": ((), 0, {"grid_mapping_name": "latitude_longitude"}), "osgb": ((), 0, projection)}
        )

    result = regrid(with_easting(4e5), with_easting(4.3e5))
    np.testing.assert_allclose(result["f"], with_easting(4.3e5)["f"], atol=1)
    assert result["f"].attrs["grid_mapping"] == "osgb" and "wgs" not in result
