import pickle
import sys
import tempfile
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.io.read import archives


def sample(name="t", start="2020-01-01", rows=4):
    values = np.random.default_rng(0).normal(280, 3, (3, rows, 5)).astype("float32")
    coords = {"time": pd.date_range(start, periods=3), "lat": np.arange(rows) + 40.0, "lon": np.arange(5.0)}
    return xr.Dataset({name: (("time", "lat", "lon"), values, {"units": "K"})}, coords)


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, ds in members.items():
            ds.to_netcdf(path.with_name("member.tmp"), engine="netcdf4")
            archive.write(path.with_name("member.tmp"), f"{name}.nc")
    return path


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary folder, empty."""
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


@pytest.mark.parametrize("name", ["plain.nc", "été [1] #2 ?*.nc", "wrong.zip", "no suffix"])
def test_names_do_not_matter(tmp_path, name):
    sample().to_netcdf(tmp_path / "a.nc")
    (tmp_path / "a.nc").rename(tmp_path / name)
    xr.testing.assert_identical(kbr_grid.open_dataset(tmp_path / name), sample())


def test_a_lazy_result_survives_pickling_closing_and_a_change_of_folder(tmp_path, monkeypatch, no_compute):
    sample().to_netcdf(tmp_path / "a.nc")
    monkeypatch.chdir(tmp_path)
    with no_compute(), kbr_grid.open_dataset("a.nc", chunks={"lat": 3}) as ds:
        assert ds.t.chunks == ((3,), (3, 1), (5,))
    monkeypatch.chdir("/")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(ds)).compute(), sample())


def test_zarr(tmp_path):
    sample().to_zarr(tmp_path / "a.zarr", consolidated=False)
    xr.testing.assert_identical(kbr_grid.open_dataset(tmp_path / "a.zarr"), sample())


def test_the_only_group_is_found(shared):
    ds = kbr_grid.open_dataset(shared / "imerg_groups.nc4")
    xr.testing.assert_equal(ds, xr.open_dataset(shared / "imerg_groups.nc4", group="Grid"))
    assert {"FileHeader", "GridHeader"} <= set(ds.attrs)


def test_several_groups_are_listed_and_inherit_axes(tmp_path):
    xr.DataTree.from_dict({"/": sample().drop_vars("t"), "day": sample(), "night": sample("u")}).to_netcdf(
        tmp_path / "a.nc"
    )
    with pytest.raises(ValueError, match=r'"day" \(t\), "night" \(u\).*group="day"'):
        kbr_grid.open_dataset(tmp_path / "a.nc")
    with pytest.raises(ValueError, match=r'no group "noon".*"day"'):
        kbr_grid.open_dataset(tmp_path / "a.nc", group="noon")
    xr.testing.assert_equal(kbr_grid.open_dataset(tmp_path / "a.nc", group="night"), sample("u"))


def test_a_swath_gets_its_positions_from_the_group_beside_it(tmp_path):
    lat, lon = np.mgrid[40:44, 0:5].astype(float)
    dims = ("line", "pixel")
    groups = {"nav": xr.Dataset({"latitude": (dims, lat), "longitude": (dims, lon)})}
    xr.DataTree.from_dict(groups | {"geo": xr.Dataset({"chl": (dims, lat * lon)})}).to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(kbr_grid.open_dataset(tmp_path / "a.nc").chl.coords["longitude"], lon)


@pytest.mark.parametrize("chunks", [None, {"latitude": 300}])
def test_flags_are_gaps(shared, chunks):
    plain = xr.open_dataset(shared / "ssmis_flags.nc").wind_speed
    ds = pickle.loads(pickle.dumps(kbr_grid.open_dataset(shared / "ssmis_flags.nc", chunks=chunks)))
    np.testing.assert_array_equal(ds.wind_speed, plain.where(plain < 50.1))
    np.testing.assert_array_equal(ds.wind_speed[0, 300, 700], plain.where(plain < 50.1)[0, 300, 700])


def test_a_pure_flag_variable_is_untouched(tmp_path):
    ds = sample()
    ds["quality"] = (
        (ds.t > 280).drop_attrs().astype("int8").assign_attrs(flag_values=np.int8([0, 1]), flag_meanings="good bad")
    )
    ds.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(kbr_grid.open_dataset(tmp_path / "a.nc").quality, ds.quality)


@pytest.mark.parametrize("chunks", [None, {"time": 1}])
def test_the_old_expver_dim_is_joined(tmp_path, chunks):
    whole = sample()
    late = whole.time == whole.time[-1]
    split = xr.concat([whole.where(~late), whole.where(late)], pd.Index([1, 5], name="expver"))
    split.transpose("time", "expver", ...).to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(kbr_grid.open_dataset(tmp_path / "a.nc", chunks=chunks), whole)


def test_only_the_undecodable_time_stays_a_number(tmp_path):
    ds = sample().assign_coords(month=("time", [0.5, 1.5, 2.5], {"units": "months since 1960-01-01"}))
    ds["month"].attrs["bounds"], ds["edges"] = "edges", (("time", "end"), [[0.0, 1], [1, 2], [2, 3]])
    ds["period"] = ds.t.assign_attrs(units="seconds")
    ds.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(kbr_grid.open_dataset(tmp_path / "a.nc"), ds)


def test_grib_leaves_no_index(shared, tmp_path):
    (tmp_path / "era5.nc").write_bytes((shared / "era5_uk.grib").read_bytes()[: 3360 * 5])
    ds = pickle.loads(pickle.dumps(kbr_grid.open_dataset(tmp_path / "era5.nc", chunks={})))
    assert ds.t2m.shape == (5, 33, 49)
    assert 270 < ds.t2m.mean() < 290
    assert [file.name for file in tmp_path.iterdir()] == ["era5.nc"]


def test_no_grib_field_is_skipped(tmp_path):
    import eccodes

    with (tmp_path / "mixed.grib").open("wb") as file:
        for value, name in enumerate(["2t", "10u"]):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            eccodes.codes_set(message, "shortName", name)
            eccodes.codes_set_values(message, np.full(eccodes.codes_get(message, "numberOfPoints"), float(value)))
            eccodes.codes_write(message, file)
    ds = kbr_grid.open_dataset(tmp_path / "mixed.grib")
    assert (ds.t2m.mean(), ds.u10.mean()) == (0, 1)
    assert {float(ds.heightAboveGround), float(ds.heightAboveGround_2)} == {2, 10}


def test_geotiff(tmp_path):
    import rioxarray  # noqa: F401

    field = sample().t[0].drop_vars("time").rename(lat="y", lon="x")
    field = field.where(field < 283, -9999)
    field.rio.write_crs(4326).rio.write_nodata(-9999).rio.to_raster(tmp_path / "a.tif")
    ds = kbr_grid.open_dataset(tmp_path / "a.tif")
    np.testing.assert_array_equal(ds.band_data[0], field.where(field > 0))
    assert ds.y.attrs["units"] == "degrees_north"


@pytest.mark.parametrize(
    ("module", "head", "extra"), [("cfgrib", b"GRIB\0\0\0\2", "grib"), ("rioxarray", b"II*\0", "geotiff")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, head, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "a").write_bytes(head)
    with pytest.raises(ImportError, match=rf"kbr-grid\[{extra}\]"):
        kbr_grid.open_dataset(tmp_path / "a")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_truncated_netcdf(tmp_path, form, unlimited):
    sample().to_netcdf(tmp_path / "a.nc", format=form, engine="netcdf4", unlimited_dims=unlimited)
    xr.testing.assert_equal(kbr_grid.open_dataset(tmp_path / "a.nc"), sample())
    whole = (tmp_path / "a.nc").read_bytes()
    for length in (9, 60, len(whole) // 2, len(whole) - 1):
        (tmp_path / "cut.nc").write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut\.nc.* truncated.*again"):
            kbr_grid.open_dataset(tmp_path / "cut.nc")


@pytest.mark.parametrize("name", ["era5_uk.grib", "cds_zip_named_nc.nc"])
def test_truncated_grib_and_zip(shared, tmp_path, name):
    (tmp_path / name).write_bytes((shared / name).read_bytes()[:50_000])
    with pytest.raises(ValueError, match="truncated"):
        kbr_grid.open_dataset(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "words"), [(b"", "is empty"), (b"<html>", "but text"), (b"\0\1\2" * 9, "not NetCDF")]
)
def test_other_content(tmp_path, content, words):
    (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        kbr_grid.open_dataset(tmp_path / "a.nc")
    with pytest.raises(FileNotFoundError, match=r"Did you mean .*a\.nc"):
        kbr_grid.open_dataset(tmp_path / "aa.nc")


@pytest.mark.parametrize("shape", [(200_000, 200_000), (400_000_000, 1), (2**31, 2**31)])
def test_an_enormous_declared_grid(tmp_path, shape):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, size in zip("yx", shape, strict=True):
            file.createDimension(dim, size)
            file.createVariable(dim, "f8", (dim,), chunksizes=(1,))
        file.createVariable("t", "f4", ("y", "x"), chunksizes=(100, 1))
    with pytest.raises(ValueError, match=r"declares .* limit of .*max_cells="):
        kbr_grid.open_dataset(tmp_path / "a.nc")
    if shape[0] == 200_000:
        assert kbr_grid.open_dataset(tmp_path / "a.nc", max_cells=1e11).t.shape == shape


def test_enormous_declared_text(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 20_000), file.createDimension("x", 20_000)
        file.createVariable("names", str, ("y", "x"), chunksizes=(10, 10))
    with pytest.raises(ValueError, match="axes and text"):
        kbr_grid.open_dataset(tmp_path / "a.nc")


def test_zip_members_on_different_grids_are_listed(shared, scratch):
    with pytest.raises(ValueError, match=r'different grids: "data_0.nc" \(swh.*"data_1.nc" \(sro.*member="data_0.nc"'):
        kbr_grid.open_dataset(shared / "cds_zip_named_nc.nc")
    assert kbr_grid.open_dataset(shared / "cds_zip_named_nc.nc", member="data_1.nc").t2m.shape == (490, 2, 3)
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("in_memory", [10**9, 0])
def test_zip_members_on_one_grid_are_joined(tmp_path, scratch, monkeypatch, in_memory):
    monkeypatch.setattr(archives, "IN_MEMORY_BYTES", in_memory)
    with kbr_grid.open_dataset(zipped(tmp_path / "a.nc", a=sample(), b=sample("u"))) as ds:
        xr.testing.assert_equal(ds, xr.merge([sample(), sample("u")], compat="equals"))
        assert bool(list(scratch.iterdir())) == (in_memory == 0)
    with kbr_grid.open_dataset(zipped(tmp_path / "b.nc", b=sample(start="2021-01-01"), a=sample())) as ds:
        xr.testing.assert_equal(ds, xr.concat([sample(), sample(start="2021-01-01")], "time"))
    assert not list(scratch.iterdir())


def test_zip_members_that_disagree_are_not_joined(tmp_path):
    with pytest.raises(ValueError, match=r"disagree.*member="):
        kbr_grid.open_dataset(zipped(tmp_path / "a.zip", a=sample(), b=sample() + 1))


def test_zip_members_at_other_times_are_joined_unless_that_multiplies_them(tmp_path, monkeypatch):
    members = {f"v{n}": sample(f"v{n}", start=f"202{n}-01-01") for n in range(8)}
    ds = kbr_grid.open_dataset(zipped(tmp_path / "a.zip", **members))
    xr.testing.assert_equal(ds.v3.dropna("time"), members["v3"].v3)
    monkeypatch.setattr(archives, "FREE_BYTES", 0)
    with pytest.raises(ValueError, match="member="):
        kbr_grid.open_dataset(tmp_path / "a.zip")


def test_a_zip_of_grib(shared, tmp_path, scratch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("data.grib", (shared / "era5_uk.grib").read_bytes()[: 3360 * 5])
        archive.writestr("README.txt", "terms of use")
    assert 270 < kbr_grid.open_dataset(tmp_path / "a.zip").t2m.mean() < 290
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("member", ["../out.nc", "/out.nc", "a\\..\\..\\out.nc", "C:/out.nc"])
def test_a_zip_that_leaves_its_folder(tmp_path, member):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(member, "x")
    with pytest.raises(ValueError, match="outside its folder"):
        kbr_grid.open_dataset(tmp_path / "a.zip")


def test_a_zip_that_unpacks_to_a_huge_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.nc", bytes(260_000_000))
    with pytest.raises(ValueError, match=r"unpacks to 260 MB.*limit of 250 MB"):
        kbr_grid.open_dataset(tmp_path / "a.zip")
