import zipfile

import h5py
import numpy as np
import pytest
import xarray as xr

from kbr_grid.io.read.untrusted import open_upload

FIELD = xr.Dataset({"t": (("y", "x"), np.arange(12.0).reshape(3, 4))})


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_plain_netcdf_opens(tmp_path, form):
    FIELD.to_netcdf(tmp_path / "a", format=form, engine="netcdf4")
    with open_upload(tmp_path / "a") as ds:
        xr.testing.assert_identical(ds, FIELD)


def external_link(file, other):
    file.create_group("deep")["t"] = h5py.ExternalLink(other, "/t")


def external_storage(file, other):
    file.create_dataset("t", (3, 4), "u1", external=[(other, 0, 12)])


def virtual(file, other):
    layout = h5py.VirtualLayout((3, 4), "f8")
    layout[:] = h5py.VirtualSource(other, "t", (3, 4))
    file.create_virtual_dataset("t", layout)


def cycle(file, other):
    file.create_group("a")["b"] = file["/"]


@pytest.mark.parametrize("build", [external_link, external_storage, virtual, cycle])
@pytest.mark.parametrize("in_zip", [False, True])
def test_hdf5_that_points_elsewhere_is_refused(tmp_path, build, in_zip):
    FIELD.to_netcdf(tmp_path / "other.nc")
    upload = tmp_path / "upload"
    with h5py.File(upload, "w", userblock_size=512 if in_zip else None) as file:
        build(file, str(tmp_path / "other.nc"))
    if in_zip:
        with zipfile.ZipFile(upload := tmp_path / "zipped", "w") as archive:
            archive.write(tmp_path / "upload", "a.nc")
    with pytest.raises(ValueError, match=r"mine\.nc.*which an upload may not") as error:
        open_upload(upload, name="mine.nc")
    assert str(tmp_path) not in str(error.value)


@pytest.mark.parametrize(
    "content",
    [b"<VRTDataset/>", b'{"version": 1, "refs": {}}', b"II*\0\x08\0\0\0", b"", b"\x89HDF\r\n\x1a\n" + bytes(200)],
)
def test_everything_else_is_refused_without_the_server_path(tmp_path, content):
    (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(ValueError, match=r'^"mine\.nc" is (not NetCDF|empty|truncated)') as error:
        open_upload(tmp_path / "a.nc", name="mine.nc")
    assert str(tmp_path) not in str(error.value)


def test_zarr_is_refused(tmp_path):
    FIELD.to_zarr(tmp_path / "a.zarr", consolidated=False)
    with pytest.raises(ValueError, match="not NetCDF but Zarr"):
        open_upload(tmp_path / "a.zarr")
