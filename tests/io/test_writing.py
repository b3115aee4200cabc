import os
import subprocess
import sys

import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.cli import main
from kbr_grid.io.write.geotiff import write_geotiff
from kbr_grid.io.write.writing import write

VALUES = np.random.default_rng(0).normal(size=(3, 20, 30)).astype("float32")
FIELD = xr.Dataset({"t": (("time", "y", "x"), VALUES)}, {"y": np.arange(20.0), "x": np.arange(30.0)})
both = pytest.mark.parametrize("name", ["out.nc", "out.zarr"])


def failing(error):
    def fail(block, block_id=None):
        if block_id == (2, 0, 0):
            raise error
        return block

    return FIELD.copy(data={"t": da.from_array(VALUES + 1, (1, 20, 30)).map_blocks(fail, meta=VALUES[:0])})


@both
@pytest.mark.parametrize("chunks", [None, {"time": 1, "y": 7}, {"y": (3, 10, 7)}])
def test_round_trip(tmp_path, name, chunks):
    write(FIELD.chunk(chunks) if chunks else FIELD, tmp_path / "new folder" / name)
    xr.testing.assert_equal(xr.open_dataset(tmp_path / "new folder" / name), FIELD)
    assert os.listdir(tmp_path / "new folder") == [name]


def test_netcdf_is_compressed_and_its_axes_have_no_fill_value(tmp_path):
    write(FIELD.assign_attrs(nested={"a": None}, yes=True), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["t"].filters()["zlib"]
        assert file["x"].ncattrs() == []
        assert (file.Conventions[:3], file.nested, file.yes) == ("CF-", '{"a": null}', 1)


def test_what_else_is_asked_for_comes_from_the_same_pass(tmp_path):
    calls, steps = [], []
    data = da.from_array(VALUES, (1, 20, 30)).map_blocks(lambda block: calls.append(1) or block, meta=VALUES[:0])
    ds = FIELD.copy(data={"t": data})
    (top,) = write(ds, tmp_path / "out.nc", also=[data.max(axis=(1, 2))], progress=lambda *step: steps.append(step))
    np.testing.assert_array_equal(top, VALUES.max(axis=(1, 2)))
    assert len(calls) == 3
    assert steps[-1] == (VALUES.size + 3, VALUES.size + 3)


@both
def test_an_output_is_kept_unless_overwritten(tmp_path, name):
    write(FIELD, tmp_path / name)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(FIELD + 1, tmp_path / name)
    write(FIELD + 2, tmp_path / name, overwrite=True)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), FIELD + 2)
    assert os.listdir(tmp_path) == [name]


def test_a_folder_of_other_things_is_never_replaced(tmp_path):
    (tmp_path / "thesis.zarr").mkdir()
    with pytest.raises(FileExistsError, match="neither a file nor a Zarr store"):
        write(FIELD, tmp_path / "thesis.zarr", overwrite=True)


@both
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_failure_leaves_the_earlier_output(tmp_path, name, error):
    write(FIELD, tmp_path / name)
    with pytest.raises(error):
        write(failing(error), tmp_path / name, overwrite=True)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), FIELD)
    assert os.listdir(tmp_path) == [name]


SCRIPT = """
import os, resource, signal, sys, numpy as np, xarray as xr
from kbr_grid.io.write.writing import write
ds = xr.Dataset({"t": (("y", "x"), np.random.default_rng(0).random((400, 400)))}).chunk(y=200)
if sys.argv[2] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
kill = lambda *_: sys.argv[2] == "kill" and os.kill(os.getpid(), signal.SIGKILL)
write(ds, sys.argv[1], overwrite=True, progress=kill)
"""


@both
@pytest.mark.parametrize("fate", ["kill", "full"])
def test_a_kill_or_a_full_disk_leaves_the_earlier_output(tmp_path, name, fate):
    write(FIELD, tmp_path / name)
    run = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / name, fate], capture_output=True, text=True)
    assert run.returncode == -9 if fate == "kill" else "make room" in run.stderr
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), FIELD)
    assert [path.name for path in tmp_path.glob("[!.]*")] == [name]
    write(FIELD, tmp_path / name, overwrite=True)
    assert os.listdir(tmp_path) == [name]


@both
@pytest.mark.parametrize(
    "source",
    [
        "ssmis_flags.nc",
        "imerg_groups.nc4",
        "era5_vietnam_new_layout.nc",
        "oisst_global.nc",
        "model_360_day.nc",
        "brightness_projected.nc",
    ],
)
def test_real_files_keep_their_values(shared, tmp_path, name, source):
    with kbr_grid.open_dataset(shared / source, chunks=-1) as ds:
        write(ds, tmp_path / name)
        xr.testing.assert_equal(xr.open_dataset(tmp_path / name, decode_timedelta=False), ds)


def test_zarr_holds_its_chunks_of_zeros(tmp_path):
    write(FIELD.assign(flag=FIELD.t.astype("int8") * 0).chunk(time=1).assign_coords(level=0), tmp_path / "out.zarr")
    chunks = sorted(str(path.relative_to(tmp_path / "out.zarr")) for path in tmp_path.glob("out.zarr/[fl]*/[0-9]*"))
    assert chunks == ["flag/0.0.0", "flag/1.0.0", "flag/2.0.0", "level/0"]


@pytest.mark.parametrize(
    ("named", "written"),
    [
        (None, "CF-1.11"),
        ("CF-1.6, ACDD-1.3", "CF-1.11, ACDD-1.3"),
        ("COARDS", "CF-1.11 COARDS"),
        ("CF-1.12", "CF-1.12"),
        ("CF-1.6 UGRID-1.0", "CF-1.6 UGRID-1.0"),
    ],
)
def test_a_mesh_gets_conventions_that_know_meshes(tmp_path, named, written):
    ds = xr.Dataset({"mesh": ((), 0, {"cf_role": "mesh_topology"})}, attrs={"Conventions": named} if named else {})
    write(ds, tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc").Conventions == written


@pytest.mark.parametrize(
    ("lon", "west", "columns"),
    [
        (np.arange(5.0, 360, 10), -180, 36),
        (np.arange(0.0, 361, 10), -185, 36),
        (np.arange(-175.0, 180, 10), -180, 36),
        (np.r_[345.0, 355, 5, 15], -20, 4),
        (np.arange(295.0, 230, -10), -130, 7),
        (np.arange(165.0, 200, 10), 160, 4),
    ],
)
def test_a_geotiff_starts_between_180_west_and_east(tmp_path, lon, west, columns):
    import rasterio

    ds = xr.Dataset({"t": (("lat", "lon"), np.tile(lon % 360, (3, 1)))}, {"lat": [0.0, 10, 20], "lon": lon})
    write(ds.chunk(lon=3), tmp_path / "out.tif", writer=write_geotiff)
    with rasterio.open(tmp_path / "out.tif") as image:
        assert (image.bounds.left, image.width) == (west, columns)
        np.testing.assert_array_equal(image.read(1)[0], (west + 5 + 10 * np.arange(columns)) % 360)


@pytest.mark.parametrize("name", ["out.tif", "out.nc"])
@pytest.mark.parametrize(("dtype", "top"), [("uint8", 255), ("int32", 2**24 + 1)])
def test_the_classes_of_a_geotiff_without_nodata_keep_their_type(tmp_path, name, dtype, top):
    import rasterio

    classes = np.array([[0, 1], [2, top]], dtype)
    place = rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 4, 4, 1, "EPSG:32633", place, dtype) as image:
        image.write(classes.repeat(2, 0).repeat(2, 1), 1)
    flags = ["--resolution", "20", "--scheme", "majority"]
    assert main(["regrid", str(tmp_path / "in.tif"), "-o", str(tmp_path / name), *flags]) == 0
    written = kbr_grid.open_dataset(tmp_path / name, mask_and_scale=False).band_data[0].sortby("y", ascending=False)
    np.testing.assert_array_equal(written.values, classes, strict=True)
