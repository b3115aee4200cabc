"""Weights that are made once, kept in files, and shared with CDO and xESMF."""

import pickle

import model_grids as grids
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse import coo_array

from kbr_grid import Regridder, regrid
from kbr_grid.remap.schemes import interpolation

GRIDS = {
    "regular": lambda: grids.boxes(np.arange(90, -91, -6), np.arange(-180, 181, 6))[0].transpose("lon", ...),
    "poles": lambda: xr.Dataset(coords={"lat": np.arange(-90.0, 91, 15), "lon": np.arange(0.0, 361, 15)}),
    "curvilinear": lambda: grids.turned((40, 170), 4, 14)[0].isel(j=slice(None, None, -1)),
    "mesh": lambda: grids.mpas(2)[0].squeeze(),
    "points": lambda: pd.DataFrame({"id": ["a", "b"], "lat": [41.0, 33.0], "lon": [175.0, -177.0]}),
}
PAIRS = [
    ("regular", "poles"),
    ("regular", "curvilinear"),
    ("curvilinear", "regular"),
    ("mesh", "poles"),
    ("regular", "mesh"),
]


def as_xesmf_applies(path, field, target_size):
    """xESMF reads these three variables, and flattens a field in the order (y, x)."""
    file = xr.load_dataset(path)
    matrix = coo_array((file["S"].values, (file["row"].values - 1, file["col"].values - 1)), (target_size, field.size))
    return matrix @ field.transpose(*sorted(field.dims, key=lambda dim: dim in ("lon", "i"))).values.ravel()


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "ours, theirs, scheme",
    [(*pair, scheme) for pair in PAIRS for scheme in (None, "conservative")]
    + [("regular", "poles", "majority"), ("curvilinear", "mesh", "nearest"), ("regular", "points", None)],
)
def test_every_way_gives_the_same_numbers(ours, theirs, scheme, masked, tmp_path):
    source, target = GRIDS[ours](), GRIDS[theirs]()
    source["f"] = source["f"] + 50
    mask = source["f"].copy(data=grids.rough(source["f"].shape, 1) > 0.2) if masked else None
    expected = regrid(source, target, scheme=scheme, mask=mask, record=False)
    regridder = Regridder(source, target, scheme=scheme, mask=mask)
    made = regridder(source, record=False)
    xr.testing.assert_allclose(made, expected, rtol=1e-13)
    regridder.save(tmp_path / "weights.nc")
    for again in (Regridder.load(tmp_path / "weights.nc"), pickle.loads(pickle.dumps(regridder))):
        xr.testing.assert_identical(again(source, record=False), made)
        xr.testing.assert_identical(again.coverage, regridder.coverage)
        assert again.scheme == scheme
    if scheme != "majority":
        result = made["f"].transpose(*regridder.coverage.dims).fillna(0).values.ravel()
        np.testing.assert_allclose(
            as_xesmf_applies(tmp_path / "weights.nc", source["f"], result.size), result, rtol=1e-12
        )


def test_the_file_has_esmfs_layout_and_closes_a_budget(tmp_path):
    source, area = grids.tripolar()
    Regridder(source, resolution=5, scheme="conservative", mask=source["f"] > 3).save(tmp_path / "weights.nc")
    with netCDF4.Dataset(tmp_path / "weights.nc") as file:
        assert file.kbr_grid_weights_format == 1 and file.normalization == "fracarea"
        assert file["S"].dimensions == ("n_s",) and file["row"].dtype == np.int32 and file["col"][:].min() >= 1
        assert file["src_grid_dims"][:].tolist() == [72, 45] and file["dst_grid_dims"][:].tolist() == [72, 37]
        np.testing.assert_allclose(file["area_a"][:], area.ravel(), rtol=1e-5)
        np.testing.assert_allclose(file["frac_a"][:], file["mask_a"][:], atol=1e-9)
        assert file["area_b"][:] @ file["frac_b"][:] == pytest.approx(area[source["f"].values > 3].sum())


def test_weights_are_made_once_and_used_lazily(monkeypatch, no_compute):
    source = GRIDS["curvilinear"]()
    source["f"] = source["f"].expand_dims(time=4).chunk(time=1, j=5)
    with no_compute():
        regridder = Regridder(source, resolution=3, mask="observed")
    expected = regrid(source, resolution=3).compute()
    monkeypatch.setattr(interpolation, "sampled_operator", None)
    with no_compute():
        result = regridder(source)
    xr.testing.assert_allclose(result.compute(), expected)


def test_on_a_cluster():
    from distributed import Client

    source, _ = grids.icon(2)
    source["f"] = source["f"].expand_dims(time=3)
    regridder = Regridder(source, resolution=10, scheme="conservative")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with Client(processes=False, protocol="tcp://", n_workers=1, **local) as client:
        xr.testing.assert_equal(regridder(source.chunk(time=1)).compute(), regridder(source))
        xr.testing.assert_equal(client.submit(regridder, source).result(), regridder(source))


def test_a_field_on_another_grid_is_refused_however_near():
    source = GRIDS["regular"]()
    regridder = Regridder(source, resolution=10, scheme="conservative")
    narrower = source.assign(lat_bnds=0.9 * source["lat_bnds"] + 0.1 * source["lat"])
    curvilinear = GRIDS["curvilinear"]()
    for other in (
        source["f"].assign_coords(lon=source["lon"] + 0.1),
        source.isel(lat=slice(1, None)),
        narrower,
        curvilinear,
    ):
        with pytest.raises(ValueError, match="on another grid than the weights"):
            regridder(other)
    with pytest.raises(ValueError, match="another grid"):
        Regridder(curvilinear, resolution=5)(curvilinear.assign_coords(lat=curvilinear["lat"] + 0.1))


def test_the_same_cells_in_another_order_or_precision_are_the_same_grid():
    source = GRIDS["regular"]()["f"]
    regridder = Regridder(source, resolution=10, mask=source > 0.5)
    other = source.assign_coords(lon=(source["lon"] % 360).astype("f4")).sortby(["lat", "lon"]).T.rename(lat="latitude")
    np.testing.assert_allclose(regridder(other), regridder(source).T)


def test_another_projection_is_another_grid(make):
    field = make.plane(np.arange(5.0) * 1e5, np.arange(5.0) * 1e5, units="m")

    def around(lon):
        mapping = {"grid_mapping_name": "lambert_azimuthal_equal_area", "longitude_of_projection_origin": lon}
        return field.assign_coords(crs=((), 0, mapping | {"latitude_of_projection_origin": 50.0}))

    regridder = Regridder(around(10.0), resolution=2e5)
    assert "crs" in regridder(field).coords
    with pytest.raises(ValueError, match="another grid"):
        regridder(around(11.0))


def test_masks_by_name_by_level_by_variable_and_on_the_target(tmp_path):
    source, _ = grids.globe(10)
    depth = xr.DataArray([-30, 0], coords={"depth": [5, 50]})
    source = source.assign(
        f=source["f"].expand_dims(depth=[5, 50]), wet_part=1.0 * (source["lat"] + 0 * source["lon"] > depth)
    )
    target, _ = grids.globe(20)
    cases = [
        (source, "wet_part", ("depth",)),
        (
            source[["f"]].isel(depth=0, drop=True).assign(g=lambda ds: ds["f"].where(ds["lat"] > 0)),
            "observed",
            ("variable",),
        ),
        (source[["f"]], target["f"] > 1, ()),
    ]
    for given, mask, dims in cases:
        Regridder(given, target, scheme="conservative", mask=mask).save(tmp_path / "weights.nc")
        regridder = Regridder.load(tmp_path / "weights.nc")
        result = regridder(given)
        xr.testing.assert_equal(result, regrid(given, target, scheme="conservative", mask=mask))
        assert regridder.coverage.dims == (*dims, "lat", "lon")
        coverage = regridder.coverage.sel(variable="g") if "g" in given else regridder.coverage
        assert (result.get("g", result["f"]).notnull() == (coverage > 0)).all() and (coverage == 0).any()


@pytest.mark.parametrize("ours", ["regular", "curvilinear", "icon"])
def test_weights_from_cdo(cdo, tmp_path, ours):
    source = grids.icon(2)[0] if ours == "icon" else GRIDS[ours]().transpose("lat" if ours == "regular" else "j", ...)
    source["f"] = source["f"].where(grids.rough(source["f"].shape, 2) > 0.3)
    source.to_netcdf(tmp_path / "in.nc", encoding={"f": {"_FillValue": -9e33}})
    cdo("gencon,global_10", "in.nc", "weights.nc")
    cdo("remap,global_10,weights.nc", "in.nc", "out.nc")
    expected = xr.load_dataset(tmp_path / "out.nc")["f"]
    regridder = Regridder.load(tmp_path / "weights.nc")
    assert regridder.scheme == "conservative"
    xr.testing.assert_allclose(regridder(source, record=False)["f"], expected, rtol=1e-12)
    own = Regridder(source, "global_10", scheme="conservative", mask="observed")
    np.testing.assert_allclose(regridder.coverage, own.coverage, atol=1e-6)
    with pytest.raises(ValueError, match="another grid"):
        regridder(source.isel({source["f"].dims[0]: slice(1, None)}))


def test_other_weights_from_cdo_and_onto_a_curvilinear_grid(cdo, tmp_path):
    source = GRIDS["regular"]().transpose("lat", ...)
    source.to_netcdf(tmp_path / "in.nc")
    GRIDS["curvilinear"]().to_netcdf(tmp_path / "like.nc")
    for operator, scheme in (("gencon", "conservative"), ("gennn", "nearest"), ("genbil", None)):
        cdo(f"{operator},like.nc", "in.nc", "weights.nc")
        cdo("remap,like.nc,weights.nc", "in.nc", "out.nc")
        regridder = Regridder.load(tmp_path / "weights.nc")
        assert regridder.scheme == scheme
        np.testing.assert_allclose(regridder(source)["f"], xr.load_dataset(tmp_path / "out.nc")["f"], rtol=1e-12)
    cdo("genbic,like.nc", "in.nc", "weights.nc")
    with pytest.raises(ValueError, match="first-order ones"):
        Regridder.load(tmp_path / "weights.nc")


def test_files_that_are_edited_damaged_newer_or_no_weights(tmp_path):
    source = GRIDS["regular"]()
    regridder = Regridder(source, resolution=12, scheme="conservative")
    path = tmp_path / "weights.nc"

    def changed(change):
        regridder.save(path)
        with netCDF4.Dataset(path, "a") as file:
            change(file)
        return Regridder.load(path)

    def scaled(name, factor):
        return lambda file: file[name].__setitem__(..., file[name][:] * factor)

    with pytest.warns(UserWarning, match="S in .* fails its checksum"):
        np.testing.assert_allclose(changed(scaled("S", 2))(source)["f"], 2 * regridder(source)["f"])
    with pytest.raises(ValueError, match="damaged: col names cells"):
        changed(scaled("col", 2))
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        changed(lambda file: file.setncattr("kbr_grid_weights_format", 2))
    with pytest.raises(ValueError, match="not their two grids"):
        changed(lambda file: file.renameVariable("xc_a", "other"))
    with pytest.raises(FileExistsError):
        regridder.save(path, overwrite=False)
    source.to_netcdf(path)
    with pytest.raises(ValueError, match="holds no weights"):
        Regridder.load(path)
