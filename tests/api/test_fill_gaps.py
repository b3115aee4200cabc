"""Every kind of gap is found, and what we return survives `to_netcdf`."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scenes import assert_close, holed, waves

import kbr_grid
from kbr_grid.cf.variables import quantities, with_gaps

GAP = holed(waves()).isnull().values
COUNTS = np.round(100 * waves().values + 110).astype("i2")
PACKING = {"scale_factor": np.float32(0.2), "add_offset": np.float32(-5)}


def stored(path, data, **attrs):
    """Write these numbers and attributes as they are."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("y", 30)
        file.createDimension("x", 40)
        variable = file.createVariable("v", data.dtype, ("y", "x"), fill_value=attrs.pop("_FillValue", False))
        variable.set_auto_maskandscale(False)
        variable[:] = data
        variable.setncatts({"units": "m/s", **attrs})
    return path


KINDS = {
    "_FillValue": ("f4", -999, {"_FillValue": np.float32(-999)}),
    "missing_value": ("f4", -999, {"missing_value": np.float32(-999)}),
    "missing_value as a double": ("f4", 1e20, {"missing_value": 1e20}),
    "never written": ("f4", 9.969209968386869e36, {}),
    "integers never written": ("i2", -32767, {}),
    "inf": ("f4", np.inf, {}),
    "-inf": ("f8", -np.inf, {}),
    "packed": ("i2", -32767, {"_FillValue": np.int16(-32767), **PACKING}),
    "range": ("f4", 999, {"valid_range": np.float32([10, 210])}),
    "range of integers": ("i2", -1, {"valid_min": np.int16(0)}),
    "range in packed units": ("i2", 211, {"valid_range": np.int16([10, 210]), **PACKING}),
    "maximum in packed units": ("i2", 211, {"valid_max": np.int16(210), **PACKING}),
    "range in unpacked units": ("i2", 211, {"valid_range": np.float32([-3, 37]), **PACKING}),
    "packed range as floats": ("i2", 32001, {"valid_range": np.float32([0, 32000]), **PACKING}),
    "flags alone": ("i2", 251, {"flag_values": np.int16([251, 252]), "flag_meanings": "ice land", **PACKING}),
}


@pytest.mark.filterwarnings("ignore:.*missing_value")
@pytest.mark.parametrize("opening", [{}, {"decode_cf": False}, {"mask_and_scale": False, "chunks": 16}], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_gap(kind, opening, tmp_path):
    dtype, marker, attrs = KINDS[kind]
    path = stored(tmp_path / "in.nc", np.where(GAP, np.array(marker, dtype), COUNTS.astype(dtype)), **attrs)
    right = np.where(GAP, np.nan, COUNTS * 0.2 - 5 if "scale_factor" in attrs else COUNTS)
    with xr.open_dataset(path, **opening) as ds:
        assert_close(with_gaps(ds["v"]), right, 1e-5)
        filled = ds.kbr.fill(theta=2).compute()
    assert_close(filled["v"], xr.DataArray(right, dims=("y", "x")).kbr.fill(theta=2), 0.02)

    filled.to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert_close(file["v"][:].filled(np.nan), filled["v"], 0)
    assert_close(xr.load_dataset(tmp_path / "out.nc").kbr.fill()["v"], filled["v"], 0)


def test_unsigned_bytes(tmp_path):
    data = np.where(GAP, 255, COUNTS).astype("u1").view("i1")
    path = stored(tmp_path / "in.nc", data, _Unsigned="true", valid_range=np.uint8([0, 250]).view("i1"))
    for decode in (True, False):
        assert_close(with_gaps(xr.load_dataarray(path, decode_cf=decode)), np.where(GAP, np.nan, COUNTS), 0)


def test_an_estimate_beyond_the_packed_range_does_not_wrap(tmp_path):
    y, x = np.indices((30, 40))
    peak = np.round(33500 - 150 * ((y - 15) ** 2 + (x - 20) ** 2)).clip(-32000)
    data = np.where(peak > 32767, -32768, peak).astype("i2")
    limits = {"valid_range": np.int16([-32767, 32767]), "actual_range": [-32.0, 32.767]}
    path = stored(tmp_path / "in.nc", data, _FillValue=np.int16(-32768), scale_factor=0.001, **limits)
    filled = xr.load_dataset(path).kbr.fill(theta=4)
    assert filled["v"][15, 20] > 32.768
    filled.to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert_close(file["v"][:].filled(np.nan), filled["v"], 0)
        assert "actual_range" not in file["v"].ncattrs()


def test_a_dry_cell_does_not_become_a_fill_value_of_zero(tmp_path):
    field = xr.load_dataarray(stored(tmp_path / "in.nc", np.where(GAP, 0, -1).astype("f4"), _FillValue=np.float32(0)))
    field.kbr.fill(theta=2, bounds=(0, None)).to_netcdf(tmp_path / "out.nc")
    assert_close(xr.load_dataarray(tmp_path / "out.nc"), np.where(GAP, 0, -1), 0)


def test_a_range_left_over_from_before_arithmetic_is_pointed_out():
    anomaly = waves().assign_attrs(valid_min=0.0)
    with pytest.warns(UserWarning, match="delete valid_range"):
        anomaly.kbr.fill(theta=2)


def test_a_packed_range_whose_packing_was_lost_hides_nothing():
    kelvins = (waves() + 290).assign_attrs(valid_range=np.uint16([7500, 65535]))
    assert with_gaps(kelvins).notnull().all()
    flagged = (waves() + 10).where(~GAP, 251).assign_attrs(valid_range=np.int16([0, 50]))
    assert (with_gaps(flagged).isnull() == GAP).all()


def crowded():
    field = holed(waves())
    grid, whole = field.dims, (waves().values > 0).astype("i1")
    return xr.Dataset(
        {
            "height": field.assign_attrs(cell_measures="area: cell_size"),
            "count": (grid, COUNTS, {"_FillValue": 110}),
            "masked_height": field,
            "mask": (grid, whole.astype("f4")),
            "land_sea_mask": (grid, whole),
            "lsm": (grid, whole, {"units": "(0 - 1)"}),
            "is_day": (grid, whole > 0),
            "quality_level": (grid, whole),
            "surface": (grid, whole, {"flag_values": [0, 1], "flag_meanings": "sea land"}),
            "cover": (grid, whole, {"flag_values": [0, 1], "units": "class"}),
            "cell_size": (grid, whole + 1.0, {"units": "m2"}),
            "scan": (grid, np.full(GAP.shape, np.datetime64("2020-01-01", "ns"))),
            "seen": (grid, COUNTS, {"units": "hours since the launch"}),
            "label": (grid, np.full(GAP.shape, "a")),
            "x_bnds": (("x", "nv"), np.zeros((40, 2))),
            "profile": (("y",), field[:, 0].values),
            "matrix": (("p", "q"), [[1.0, np.nan], [np.nan, 1.0]]),
            "crs": ((), 0),
        }
    )


def test_only_quantities_are_rebuilt():
    ds = crowded()
    assert quantities(ds) == ["height", "count", "masked_height"]
    filled = kbr_grid.fill(ds, theta=2, frac=0.9)
    assert list(filled.data_vars) == list(ds.data_vars)
    assert filled["count"].dtype.kind == "f"
    assert filled["count"].notnull().all()
    for name in set(ds.data_vars) - set(quantities(ds)):
        assert filled[name].variable.identical(ds[name].variable)
        assert filled[name].dtype == ds[name].dtype


def test_variables_chooses():
    filled = crowded().kbr.fill("height", theta=2)
    assert filled["height"].notnull().all()
    assert filled["masked_height"].isnull().any()
    with pytest.raises(TypeError, match='"label" holds'):
        crowded().kbr.fill(["label"])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("dtype", "bits"), [("f4", 0x7F8007A2), ("f8", 0x7FF00000000007A2)])
def test_the_na_of_r_is_a_gap_like_any_other(dtype, bits):
    plain = holed(waves()).astype(dtype)
    from_r = plain.copy()
    from_r.values.view(f"u{dtype[1]}")[GAP] = bits
    filled = from_r.kbr.fill(theta=2, max_distance=1)
    xr.testing.assert_identical(filled + 1, plain.kbr.fill(theta=2, max_distance=1) + 1)
