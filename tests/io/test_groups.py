"""What a group uses from others is brought in, and what a file says of its structure is written again."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.io.read.groups import other_groups
from kbr_grid.io.write.writing import write

both = pytest.mark.parametrize("name", ["out.nc", "out.zarr"])


def add(group, name, dims, values, kind="f8", **attrs):
    variable = group.createVariable(name, kind, dims, fill_value=attrs.pop("_FillValue", None))
    variable[...] = values
    variable.setncatts(attrs)


@pytest.fixture
def nested(tmp_path):
    """A field two groups deep, which names what it uses in each of CF's three ways."""
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as root:
        for dim, size in {"time": None, "y": 3, "x": 4, "nv": 2}.items():
            root.createDimension(dim, size)
        add(root, "time", ("time",), [0.5, 1.5], units="days since 2020-01-01", bounds="time_bnds")
        add(root, "time_bnds", ("time", "nv"), [[0, 1], [1, 2]])
        add(root, "x", ("x",), np.arange(4), bounds="x_bnds")
        add(root, "x_bnds", ("x", "nv"), np.arange(4)[:, None] + [-0.5, 0.5])
        add(root, "crs", (), 0, grid_mapping_name="far")
        add(root, "spare", (), 7)
        add(root.createGroup("run"), "crs", (), 0, grid_mapping_name="near")
        extra = root.createGroup("extra")
        add(extra, "height", (), 2)
        add(extra, "area", ("y", "x"), 9)
        add(extra, "packed", ("x",), [1, 2, -1, 4], "i2", scale_factor=0.5, _FillValue=-1)
        add(extra, "word", ("x",), np.array(["a", "bb", "", "d"], object), str)
        extra.createVariable("lists", extra.createVLType("i4", "numbers"), ("x",))[0] = np.arange(3, dtype="i4")
        attrs = {"grid_mapping": "crs", "coordinates": "/extra/height", "cell_measures": "area: ../../extra/area"}
        add(root.createGroup("run/day"), "t", ("time", "y", "x"), np.ones((2, 3, 4)), **attrs)
    return tmp_path / "in.nc"


def test_what_a_group_names_in_others_comes_with_it(nested):
    with kbr_grid.open_dataset(nested, group="run/day") as ds:
        assert set(ds.variables) == {"t", "time", "time_bnds", "x", "x_bnds", "crs", "height", "area"}
        assert ds.crs.grid_mapping_name == "near"
        assert (ds.t.coords["height"], ds.t.cell_measures) == (2, "area: area")
        assert ds.time_bnds[1, 1] == np.datetime64("2020-01-03")
        assert ds.encoding["unlimited_dims"] == {"time"}


def test_the_groups_on_offer_are_a_field_of_the_error(nested):
    with pytest.raises(ValueError, match="several groups") as error:
        kbr_grid.open_dataset(nested)
    assert [(one.name, one.choices) for one in error.value.arguments] == [("group", ("run/day", "extra"))]


@both
def test_other_groups_are_copied_as_they_are_stored(nested, tmp_path, name):
    with kbr_grid.open_dataset(nested, group="run/day") as ds, other_groups(ds, nested) as others:
        write(ds, tmp_path / name, groups=others.copies)
    assert others.left_out == ["/crs", "/spare", "/extra/lists"]
    with xr.open_datatree(tmp_path / name, mask_and_scale=False) as tree:
        assert tree["t"].shape == (2, 3, 4)
        assert tree["extra/packed"].values.tolist() == [1, 2, -1, 4]
        assert tree["extra/packed"].attrs == {"scale_factor": 0.5, "_FillValue": -1}
        assert tree["extra/word"].values.tolist() == ["a", "bb", "", "d"]


@pytest.mark.parametrize("chunks", [None, {"time": 1}])
def test_an_unlimited_dim_stays_unlimited(nested, tmp_path, chunks):
    with kbr_grid.open_dataset(nested, group="run/day", chunks=chunks) as ds:
        write(ds, tmp_path / "out.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), ds)
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert [dim for dim in file.dimensions if file.dimensions[dim].isunlimited()] == ["time"]


@both
@pytest.mark.parametrize(("fill_value", "rows"), [(255, 2), (None, 3), (None, 2), (9, 2)])
def test_an_enum_keeps_its_values_and_their_meanings(tmp_path, name, fill_value, rows):
    members = {"clear": 0, "ice": 5} | ({"missing": 255} if fill_value == 255 else {})
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("y", 3), file.createDimension("x", 2)
        kind = file.createEnumType("u1", "cloud_t", members)
        file.createVariable("cloud", kind, ("y", "x"), fill_value=fill_value)[:rows] = np.uint8([[0, 5]] * rows)
    with kbr_grid.open_dataset(tmp_path / "in.nc", chunks={}) as ds:
        write(ds, tmp_path / name)
        written = xr.load_dataset(tmp_path / name).cloud
        np.testing.assert_array_equal(written, ds.cloud)
    if name == "out.nc" and (fill_value == 255 or rows == 3):
        assert written.encoding["dtype"].metadata["enum"] == members
    else:
        assert dict(zip(written.flag_meanings.split(), written.flag_values, strict=True)) == members
