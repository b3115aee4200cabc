"""Every kind of gap is found, and what we return survives `to_netcdf`."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scenes import assert_close, holed, waves

import kbr_grid
from kbr_grid.cf.values.variables import quantities, with_gaps
from kbr_grid.core.errors import InputWarning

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
    "packed and never written": ("i2", -32767, PACKING),
    "packed wide and never written": ("i4", -2147483647, PACKING),
    "unsigned and never written": ("u2", 65535, {}),
    "unsigned, packed and never written": ("u4", 4294967295, PACKING),
    "scaled floats never written": ("f4", 9.969209968386869e36, PACKING),
    "nodata": ("i2", 0, {"nodata": 0}),
    "FillValue": ("f4", -9999.9, {"FillValue": "-9999.9"}),
    "range as text": ("f4", 999, {"valid_range": "[0.f, 210.f]"}),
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


@pytest.mark.filterwarnings("ignore:.*missing_value", "error::kbr_grid.core.errors.InputWarning")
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


@pytest.mark.filterwarnings("error::kbr_grid.core.errors.InputWarning")
@pytest.mark.parametrize("packing", [{}, PACKING], ids=["counts", "packed"])
@pytest.mark.parametrize(
    "attrs",
    [
        {"_Unsigned": "true", "valid_range": np.uint8([0, 250]).view("i1")},
        {"_Unsigned": "True", "_FillValue": np.int8(-1)},
        {"valid_range": np.int16([0, 250])},
        {"valid_range": np.int16([0, 255]), "_FillValue": np.int8(-1)},
        {"valid_range": np.uint8([0, 250]).view("i1")},
        {"valid_min": np.int32(0), "valid_max": np.int32(255), "flag_values": np.int8([-1]), "flag_meanings": "land"},
    ],
    ids=str,
)
def test_unsigned_bytes(attrs, packing, tmp_path):
    path = stored(tmp_path / "in.nc", np.where(GAP, 255, COUNTS).astype("u1").view("i1"), **attrs, **packing)
    right = np.where(GAP, np.nan, COUNTS * 0.2 - 5 if packing else COUNTS)
    with kbr_grid.open_dataset(path) as opened:
        for ds in (opened, xr.load_dataset(path), xr.load_dataset(path, decode_cf=False)):
            assert_close(with_gaps(ds["v"]), right, 1e-5)


def test_a_declared_fill_value_frees_the_default_one(tmp_path):
    path = stored(
        tmp_path / "in.nc", (COUNTS.astype("i4") - 32777).astype("i2"), _FillValue=np.int16(-32768), **PACKING
    )
    assert with_gaps(xr.load_dataarray(path)).notnull().all()


def test_open_dataset_blanks_unwritten_cells_before_where_can_hide_them(tmp_path):
    path = stored(tmp_path / "in.nc", np.where(GAP, -32767, COUNTS).astype("i2"), **PACKING)
    with kbr_grid.open_dataset(path) as ds:
        assert (ds["v"].where(ds["v"] < 100).isnull() == GAP).all()
        ds.to_netcdf(tmp_path / "out.nc")
    assert (xr.load_dataarray(tmp_path / "out.nc").isnull() == GAP).all()


def sea_ice(path, scale, offset=0.0, **attrs):
    """Counts of 5 to 105, and flags for a coast and for land that fills the first chunks."""
    counts = np.where(GAP, 253, COUNTS // 2).astype("u1")
    counts[:10] = 254
    packing = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset)}
    field = xr.load_dataarray(stored(path, counts, units="1", **packing, **attrs))
    return field.where(field["x"] > 0), (counts > 250) | (np.arange(40) == 0)


FLAGS = {"flag_values": np.uint8([251, 253, 254]), "flag_meanings": "pole coast land"}


@pytest.mark.parametrize("chunks", [None, 10])
@pytest.mark.parametrize("scale", [0.01, 0.004])
@pytest.mark.parametrize(
    "limits", [{}, {"valid_range": np.uint8([0, 110])}, {"valid_range": np.uint8([0, 250])}], ids=str
)
def test_flags_stay_gaps_after_where(scale, limits, chunks, tmp_path):
    field, gap = sea_ice(tmp_path / "in.nc", scale, **FLAGS, **limits)
    ds = (field.chunk(chunks) if chunks else field).to_dataset()
    with pytest.warns(InputWarning, match=f"scale_factor of {scale}"):
        assert (ds.kbr.sample()["v"].isnull().values == gap).all()


@pytest.mark.parametrize("attrs", [FLAGS, {"valid_range": np.uint8([0, 110])}], ids=str)
def test_flags_that_cannot_be_found_after_where_are_pointed_out(attrs, tmp_path):
    field, _ = sea_ice(tmp_path / "in.nc", 0.01, offset=0.123, **attrs)
    with pytest.warns(InputWarning, match="count as samples.*open_dataset"):
        with_gaps(field)


@pytest.mark.filterwarnings("error::kbr_grid.core.errors.InputWarning")
def test_no_sample_is_taken_for_a_flag_after_where():
    """Whatever the highest value is, it is some flag times some scale."""
    attrs = {"units": "1", "valid_range": np.uint8([0, 249]), "flag_values": np.uint8([250, 251, 254, 255])}
    for highest in range(3, 250):
        values = np.arange(highest + 1, dtype="f4") * np.float32(0.01)
        assert with_gaps(xr.DataArray(values, attrs=attrs)).notnull().all(), highest


def test_the_range_of_unscaled_counts_holds_after_where():
    counts = xr.DataArray(np.where(GAP, 32700.0, COUNTS), attrs={"valid_range": np.int16([0, 10000])})
    assert (with_gaps(counts).isnull() == GAP).all()


@pytest.mark.parametrize("code", [-9999, -999.9, -99, 99999, -32767, -327.67, 655.35, 255])
def test_an_undeclared_code_is_pointed_out_and_can_be_declared(code):
    field = (waves() + 20).where(~GAP, code).astype("f4")
    with pytest.warns(InputWarning, match=f"missing_value = {code}"):
        assert with_gaps(field).notnull().all()
    assert (with_gaps(field.assign_attrs(missing_value=code)).isnull() == GAP).all()


@pytest.mark.filterwarnings("error::kbr_grid.core.errors.InputWarning")
def test_a_value_among_its_like_is_no_code():
    for values in (np.arange(256), np.arange(-999, 1000), [0, 0, 255, 255], [0, 0.1, 0.2, 9.9]):
        assert with_gaps(xr.DataArray(np.array(values, "f4"))).notnull().all()


@pytest.mark.parametrize("attrs", [{"valid_range": "see the manual"}, {"valid_range": [0]}, {"nodata": 0}], ids=str)
def test_an_attribute_that_is_not_applied_is_pointed_out(attrs):
    with pytest.warns(InputWarning, match=next(iter(attrs))):
        assert with_gaps(waves().assign_attrs(attrs)).notnull().all()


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
