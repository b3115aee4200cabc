"""Our own compression gives the same file contents as that of HDF5."""

import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

from kbr_grid.io.write import deflating, encoding, stores
from kbr_grid.io.write.writing import write


def assorted():
    values = np.random.default_rng(0).normal(0, 30, (5, 21, 30))
    values[1, 2] = np.nan
    dims = ("time", "y", "x")
    ds = xr.Dataset(
        {
            "double": (dims, values),
            "packed": (dims, values.round(1)),
            "turned": (dims[::-1], values.astype(">f4").T),
            "flag": (dims, values > 0),
            "total": ((), 3.5),
            "word": ("time", list("abcde")),
            "y": (dims[1:], values[0]),
        },
        {"time": np.arange(5).astype("M8[D]"), "theta": ("time", np.arange(5.0))},
    )
    ds.packed.encoding = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -32768}
    ds.encoding["unlimited_dims"] = {"time"}
    return ds


@pytest.mark.parametrize("chunks", [None, {"time": 2, "y": 8}, {"x": (3, 20, 7)}])
@pytest.mark.parametrize("has_isal", [True, False])
def test_our_chunks_read_as_those_of_hdf5(tmp_path, monkeypatch, chunks, has_isal):
    ds = assorted().chunk(chunks) if chunks else assorted()
    groups = {"/more": xr.Dataset({"big": (("a", "b"), np.arange(3000).reshape(50, 60))})}
    monkeypatch.setattr(encoding, "_CHUNK_CELLS", 500)
    write(ds, tmp_path / "theirs.nc", groups=groups)
    deflated = []
    monkeypatch.setattr(deflating, "_deflate", lambda chunk, own=deflating._deflate: deflated.append(1) or own(chunk))
    monkeypatch.setattr(stores, "_MIN_DEFLATED_BYTES", 1000)
    if not has_isal:
        monkeypatch.setitem(sys.modules, "isal.isal_zlib", None)
    write(ds, tmp_path / "ours.nc", groups=groups)
    assert len(deflated) > 20
    for group in ("/", "more"):
        ours, theirs = (xr.load_dataset(tmp_path / name, group=group) for name in ("ours.nc", "theirs.nc"))
        xr.testing.assert_identical(ours, theirs)
    with netCDF4.Dataset(tmp_path / "ours.nc", "a") as file:
        file["packed"][5, 0, 0] = 1
        assert file["packed"][5].count() == 1
