"""Unstructured sources and targets, and points as the target."""

import model_grids as grids
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import kbr_grid
from kbr_grid import Regridder, regrid


def error_on_globe(result):
    return abs(result - grids.smooth(result["lat"].values[:, None], result["lon"].values))


@pytest.mark.parametrize("step, limit", [(2, 0.02), (30, 0.12)])
@pytest.mark.parametrize("model", [grids.icon, grids.mpas])
def test_a_global_mesh_onto_a_grid(model, step, limit):
    source, _ = model()
    result = regrid(source, resolution=step)
    assert set(result.data_vars) == {"f"} and result["f"].dims[-2:] == ("lat", "lon")
    assert result["f"].shape[-2:] == (180 // step + 1, 360 // step)
    assert error_on_globe(result["f"]).max(skipna=False) < limit
    assert not {"uuidOfHGrid", "on_a_sphere", "CDI_grid_type"} & {*result.attrs, *result["f"].attrs}


def test_coarsening_a_mesh_averages_it():
    source, _ = grids.icon(4)
    source["f"][:] = np.random.default_rng(0).normal(size=source["f"].size)
    assert regrid(source, grids.boxes(np.arange(-45, 46, 15), np.arange(0, 361, 15))[0])["f"].std() < 0.25


@pytest.mark.parametrize("count", [200, 3000])
def test_centres_alone_in_bare_radians_cover_the_globe(count):
    rng = np.random.default_rng(0)
    lat, lon = np.arcsin(rng.uniform(-1, 1, count)), rng.uniform(0, 2 * np.pi, count)
    source = xr.Dataset(
        {"latCell": ("nCells", lat), "lonCell": ("nCells", lon), "f": ("nCells", grids.smooth(*np.degrees([lat, lon])))}
    )
    target, _ = grids.globe(10)
    assert error_on_globe(regrid(source, target)["f"]).max(skipna=False) < 100 / count
    np.testing.assert_allclose(Regridder(source, target, scheme="conservative").coverage, 1, rtol=1e-9)


def test_centres_alone_end_at_the_coast():
    source = grids.icon(4)[0].drop_vars(["clat_bnds", "clon_bnds"])
    source = source.isel(ncells=(abs(source["clat"]) > np.radians(25)) & (source["clat"] > -1))
    result = regrid(source, grids.globe(5)[0])["f"]
    assert result.sel(lat=slice(-20, 20)).isnull().all() and result.sel(lat=slice(None, -60)).isnull().all()
    assert error_on_globe(result.sel(lat=slice(30, 90))).max(skipna=False) < 0.01


@pytest.mark.parametrize("lazy", [False, True])
def test_gaps_on_a_mesh_are_filled_and_its_land_is_not(lazy, no_compute):
    source, _ = grids.icon(4)
    sea = source["clat"] > np.radians(-50)
    source["f"] = source["f"].where(np.random.default_rng(0).random(sea.size) < 0.5).where(sea, 1e6)
    source = source.assign(f=source["f"].chunk(1000)) if lazy else source
    with no_compute():
        result = regrid(source, resolution=3, mask=sea.values)["f"]
    assert bool(result.chunks) == lazy
    assert result.sel(lat=slice(None, -54)).isnull().all()
    assert error_on_globe(result.sel(lat=slice(-45, 90))).max(skipna=False) < 0.02


def test_ugrid_faces_and_nodes(tmp_path):
    written, area = grids.ugrid()
    written.to_netcdf(tmp_path / "map.nc")
    source = kbr_grid.open_dataset(tmp_path / "map.nc")
    centres = {"units": "m"}
    target = xr.Dataset(coords={dim: (dim, np.arange(150.0, 1200, 300), centres) for dim in "yx"})
    result = regrid(source, target, scheme="conservative")
    assert set(result.data_vars) == {"depth", "bed"} and "mesh" not in result["depth"].attrs
    assert float(result["depth"].sum()) * 300**2 == pytest.approx((written["depth"].values * area).sum(), rel=1e-12)
    fine = regrid(source, resolution=30)["bed"].sel(y=slice(0, 1200), x=slice(0, 1200))
    np.testing.assert_allclose(fine, (0.01 * fine.x - 0.02 * fine.y).T, atol=1e-9)
    back = regrid(
        result["depth"].to_dataset(),
        source[["mesh2d", "mesh2d_node_x", "mesh2d_node_y", "mesh2d_face_nodes"]],
        scheme="conservative",
    )
    assert back["depth"].attrs["location"] == "face" and back["depth"].attrs["mesh"] in back
    assert (back["depth"].values * area).sum() == pytest.approx((written["depth"].values * area).sum(), rel=1e-12)
    with pytest.raises(ValueError, match="lists node"):
        regrid(source.isel(mesh2d_nNodes=slice(50)), target)


def test_fesom_with_its_mesh_in_another_file():
    output, mesh, area = grids.fesom()
    target, target_area = grids.boxes(np.arange(-11, 11.1, 0.25), np.arange(169, 191.1, 0.25))
    with pytest.raises(ValueError, match="file of its own"):
        regrid(output, target)
    merged = regrid(xr.merge([output, mesh]), target, record=False)
    assert set(merged.data_vars) == {"sst", "u", "lat_bnds", "lon_bnds"}
    assert error_on_globe(merged["sst"][0]).max() < 1e-3
    assert merged["sst"].sel(lon=slice(179.7, 180.3), lat=slice(-9, 4)).isnull().all()
    xr.testing.assert_equal(Regridder(mesh, target)(output["sst"], record=False), merged["sst"])
    on_triangles = Regridder(mesh, target, scheme="conservative", dims="elem")
    total = (on_triangles(output[["u"]])["u"] * on_triangles.coverage * target_area).sum(["lat", "lon"])
    np.testing.assert_allclose(total, output["u"].values @ area, rtol=1e-7)
    on_nodes = Regridder(mesh, target, scheme="conservative")
    assert float((on_nodes.coverage * target_area).sum()) == pytest.approx(area.sum(), rel=1e-7)
    with pytest.raises(ValueError, match="another grid"):
        on_nodes(output["sst"][:, 1:])


def test_no_triangle_mixes_the_two_sides_of_an_isthmus():
    _, mesh, _ = grids.fesom()
    source = mesh.assign(salt=xr.where(mesh["lon"] > 0, 36.0, 30.0).assign_attrs(units="psu"))
    result = regrid(source, resolution=0.1)["salt"].sel(lat=slice(-9, 3))
    np.testing.assert_allclose(result.sel(lon=slice(171, 179.55)), 36)
    np.testing.assert_allclose(result.sel(lon=slice(180.45, 189)), 30)


def test_icons_output_must_come_from_the_same_grid():
    grid, _ = grids.icon(2)
    output = xr.Dataset({"f": grid["f"].drop_vars(["clat", "clon"])}, attrs=grid.attrs)
    regridder = Regridder(grid.drop_vars("f").rename(ncells="cell"), resolution=10)
    xr.testing.assert_equal(regridder(output), regrid(grid, resolution=10))
    with pytest.raises(ValueError, match="uuidOfHGrid"):
        regridder(output.assign_attrs(uuidOfHGrid="another"))


def test_reduced_gaussian_grib(tmp_path):
    lat, counts = grids.write_reduced_gaussian(tmp_path / "n32.grib")
    source = kbr_grid.open_dataset(tmp_path / "n32.grib").astype("f8")
    (name,) = source.data_vars
    assert error_on_globe(regrid(source, resolution=2)[name]).max(skipna=False) < 5e-3
    edges = np.radians([90, *(lat[1:] + lat[:-1]) / 2, -90])
    area = np.repeat(-np.diff(np.sin(edges)) * 2 * np.pi / counts, counts)
    for (target, target_area), limit in ((grids.globe(5, west=-180), 1e-13), (grids.icon(2), 1e-9)):
        there = regrid(source, target, scheme="conservative")
        assert (there[name].values * target_area).sum() == pytest.approx(source[name].values @ area, rel=limit)
        back = regrid(there, source, scheme="conservative")[name]
        assert back.dims == ("values",) and back.values @ area == pytest.approx(source[name].values @ area, rel=limit)


def test_onto_a_mesh_that_is_written_and_read_again(tmp_path):
    source, _ = grids.globe(2, values=grids.smooth)
    for model in (grids.icon, grids.mpas):
        target, _ = model()
        regrid(source, target).to_netcdf(tmp_path / "out.nc")
        result = xr.load_dataset(tmp_path / "out.nc")
        np.testing.assert_allclose(result["f"], target["f"].squeeze(), atol=0.03)  # a mean over the cell
        assert error_on_globe(regrid(result, resolution=5)["f"]).max(skipna=False) < 0.03


def test_stations_are_no_mesh():
    stations = xr.Dataset(
        {"t": ("station", [1.0, 2, 3])}, {"lat": ("station", [1.0, 2, 4]), "lon": ("station", [3.0, 1, 2])}
    )
    with pytest.raises(ValueError, match=r"kbr_grid\.grid"):
        regrid(stations, resolution=1)


TABLE = pd.DataFrame(
    {
        "name": ["Oslo", "=1+1", "nowhere", "Oslo again", None],
        "Latitude": [59.9, -33.3, np.nan, 59.9, 89.99],
        "Longitude": [10.7, -179.9, 0, 10.7, 45],
        "f": [1.0, 2, 3, 4, 5],
        "time": pd.date_range("2020", periods=5, tz="UTC"),
    }
)


def series(make):
    field = make.globe(np.arange(90, -91, -2), np.arange(0, 360, 2))
    return xr.concat([field, -field], pd.Index(pd.date_range("2020", periods=2), name="time"))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_table_keeps_its_rows_and_columns(make, lazy, tmp_path):
    source = series(make).to_dataset()
    result = regrid(source.chunk(30) if lazy else source, TABLE)
    assert result["f"].dims == ("time", "point") and bool(result["f"].chunks) == lazy
    np.testing.assert_allclose(result["f"][0], make.smooth(TABLE["Latitude"], TABLE["Longitude"]), atol=1e-4)
    assert result["name"].values.tolist() == ["Oslo", "=1+1", "nowhere", "Oslo again", ""]
    assert result["point_f"].values.tolist() == [1, 2, 3, 4, 5] and result["point_time"].dtype.kind == "M"
    result.to_netcdf(tmp_path / "out.nc")


def test_points_from_a_dataset_a_file_an_index_and_a_single_place(make, tmp_path):
    source = series(make)
    table = TABLE.iloc[:2, :3]
    expected = regrid(source, table).values
    table.to_csv(tmp_path / "stations.csv", index=False)
    np.testing.assert_array_equal(regrid(source, tmp_path / "stations.csv"), expected)
    assert regrid(source, table.set_index("name")).sel(name="Oslo").values.tolist() == expected[:, 0].tolist()
    track = xr.Dataset(
        coords={"lat": ("time", table["Latitude"]), "lon": ("time", table["Longitude"]), "time": source["time"]}
    )
    along = regrid(source, track)
    assert (
        along.dims == ("time", "point")
        and along.sel(time=along["point_time"]).values.tolist() == np.diag(expected).tolist()
    )
    np.testing.assert_array_equal(regrid(source, track.isel(time=0)), expected[:, :1])
    np.testing.assert_array_equal(regrid(source, table.set_axis(["name", "y", "x"], axis=1)), expected)


@pytest.mark.parametrize("scheme", [None, "nearest"])
def test_points_on_every_kind_of_source(scheme, shared):
    table = pd.DataFrame({"lat": [52.1, 48.3, -60.0], "lon": [-3.3, 2.2, 0.0]})
    projected = kbr_grid.open_dataset(shared / "brightness_projected.nc")
    projected = projected.assign(
        f=projected["data"].copy(data=grids.smooth(projected["lat"].values, projected["lon"].values))
    )
    sources = [projected, projected.drop_vars(["lat", "lon"]), grids.turned((50, 0), 0.3, 40)[0], grids.icon(5)[0]]
    for source in sources:
        result = regrid(source, table, "f", scheme=scheme)["f"].values
        np.testing.assert_allclose(
            result[:2], grids.smooth(table["lat"], table["lon"])[:2], atol=0.02 if scheme else 1e-3
        )
        assert np.isnan(result[2]) == ("ncells" not in source.dims)
    x, y = pyproj.Proj(pyproj.CRS.from_cf(projected["stereographic"].attrs))(table["lon"], table["lat"])
    in_metres = regrid(projected, pd.DataFrame({"x": x, "y": y}), "f", scheme=scheme)["f"]
    np.testing.assert_allclose(in_metres, regrid(sources[1], table, "f", scheme=scheme)["f"])


def test_points_have_no_area(make):
    with pytest.raises(ValueError, match=r'points, which have no area. Use scheme="nearest"'):
        regrid(series(make), TABLE, scheme="conservative")


def test_a_list_of_places_under_any_name_is_not_taken_for_cells(make):
    places = xr.Dataset(coords={"lat": ("n", [1.0, 2, 30]), "lon": ("n", [3.0, 4, 9])})
    with pytest.raises(ValueError, match="no area"):
        regrid(series(make), places, scheme="conservative")


def test_icons_grid_file_stands_for_its_cells():
    output, area = grids.icon(2)
    grid = output.drop_vars("f").rename(ncells="cell", clat_bnds="clat_vertices", clon_bnds="clon_vertices")
    edges = grids.icon(1)[0]
    for axis, word in (("lat", "grid_latitude"), ("lon", "grid_longitude")):
        grid[f"c{axis}"].attrs = {"units": "radian", "standard_name": word, "bounds": f"c{axis}_vertices"}
        grid.coords[f"e{axis}"] = ("edge", edges[f"c{axis}"].values, {"units": "radian", "standard_name": word})
    grid["edge_length"] = ("edge", edges["f"].values, {"units": "m"})
    target, target_area = grids.globe(10)
    result = Regridder(grid, target, scheme="conservative")(output["f"].reset_coords(drop=True))
    assert (result.values * target_area).sum() == pytest.approx(output["f"].values @ area, rel=1e-9)


def test_fesoms_ugrid_topology_with_lists_that_count_from_one_unsaid():
    output, mesh, _ = grids.fesom()
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat", "face_node_connectivity": "face_nodes"}
    expected = regrid(xr.merge([output, mesh]), resolution=1)
    xr.testing.assert_equal(
        regrid(xr.merge([output, mesh.assign(fesom_mesh=((), 0, topology))]), resolution=1), expected
    )
