"""The nearest and the majority scheme."""

import model_grids as grids
import numpy as np
import pytest
import xarray as xr
from scipy.spatial import cKDTree

import kbr_grid
from kbr_grid import regrid

FLAGS = {"flag_values": np.array([10, 20, 50, 255], "u1"), "flag_meanings": "tree shrub town snow"}


def cover(make, rows=12, columns=15):
    classes = np.random.default_rng(0).choice(FLAGS["flag_values"], (rows, columns), p=[0.5, 0.2, 0.2, 0.1])
    return make.plane(range(rows), range(columns)).copy(data=classes).assign_attrs(FLAGS)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_class_that_covers_most_wins_and_a_tie_goes_to_the_lowest(make, lazy, no_compute):
    source = cover(make)
    with no_compute():
        result = regrid(source.chunk(5) if lazy else source, resolution=3, scheme="majority", record=False)
    blocks = source.values.reshape(4, 3, 5, 3).swapaxes(1, 2).reshape(20, 9)
    np.testing.assert_array_equal(result.values.ravel(), [np.bincount(block).argmax() for block in blocks])
    assert result.dtype == "u1" and result.attrs.keys() == FLAGS.keys()


def test_a_majority_is_one_of_area_and_not_of_cells():
    source, _ = grids.boxes([0, 40, 65, 90], [0, 10], values=lambda lat, lon: np.where(lat + 0 * lon < 40, 7, 3))
    assert regrid(source, grids.boxes([0, 90], [0, 10])[0], scheme="majority")["f"].item() == 7


@pytest.mark.parametrize("ours", [grids.tripolar, lambda: grids.icon(2), lambda: grids.mpas(2)])
def test_on_polygons_nearest_is_a_trees_and_majority_is_cdos(cdo, tmp_path, ours):
    source, _ = ours()
    lat, lon = (
        source[k] if k in source else np.degrees(source.get(f"c{k}", source.get(f"{k}Cell"))) for k in ("lat", "lon")
    )
    source["f"] = source["f"].copy(data=np.arange(lat.size).reshape(source["f"].shape))
    target, _ = grids.globe(7.5, west=0.123)
    result = regrid(source, target, "f", scheme="nearest")["f"].squeeze()
    points = grids.unit(target["lat"].values[:, None], target["lon"].values)
    tree = cKDTree(grids.unit(lat.values, lon.values).reshape(-1, 3))
    np.testing.assert_allclose(
        np.linalg.norm(tree.data[result.values] - points, axis=-1), tree.query(points)[0], atol=1e-12
    )
    if "latCell" not in source:
        source["f"] = source["f"].copy(data=np.floor(3 * grids.smooth(lat.values, lon.values)))
        source.to_netcdf(tmp_path / "in.nc")
        target.to_netcdf(tmp_path / "like.nc")
        cdo("remaplaf,like.nc", "in.nc", "out.nc")
        same = regrid(source, target, scheme="majority")["f"].values == xr.load_dataset(tmp_path / "out.nc")["f"].values
        assert same.mean() > 0.995


def test_nearest_is_xarrays_between_regular_grids(make):
    source = make.globe(np.arange(88, -90, -4), np.arange(0, 360, 4), lambda y, x: grids.rough(y.shape))
    target = make.globe(np.arange(-80.3, 80, 1.7), np.arange(-179.9, 170, 2.3))
    expected = source.sel(lat=target.lat, lon=(target.lon + 2) % 360 - 2, method="nearest")
    np.testing.assert_array_equal(regrid(source, target, scheme="nearest"), expected)


@pytest.mark.parametrize("scheme", ["nearest", "majority"])
def test_flags_masks_text_and_times_come_along_and_keep_their_type(make, scheme, tmp_path):
    classes = cover(make)
    source = xr.Dataset(
        {
            "cover": classes,
            "land": classes > 10,
            "height": (classes * 1.5)
            .astype("f4")
            .where(classes != 50)
            .drop_attrs()
            .assign_attrs(ancillary_variables="cover"),
            "name": classes.astype(str).drop_attrs(),
            "seen": classes.copy(data=np.datetime64("2020", "ns") + classes.values.astype("m8[D]")).drop_attrs(),
        }
    )
    result = regrid(source, make.plane(np.arange(-3, 14, 0.7), np.arange(0.2, 14, 0.7)), scheme=scheme)
    assert {name: held.dtype for name, held in result.items()} == {name: held.dtype for name, held in source.items()}
    assert result["cover"].attrs["_FillValue"] == 254 and result["height"].attrs["ancillary_variables"] == "cover"
    outside = result.isel(y=0)
    assert (outside["cover"] == 254).all() and outside["seen"].isnull().all() and not outside["land"].any()
    inside = result.sel(y=slice(0, 11))
    for name in ("cover", "name", "seen"):
        assert set(inside[name].values.ravel()) == set(source[name].values.ravel())
    assert inside["height"].isnull().any() and set(np.unique(inside["height"].fillna(15))) == {15, 30, 382.5}
    result.to_netcdf(tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc")["cover"].isel(y=0).isnull().all()


def test_gaps_and_masked_cells_have_no_vote(make):
    source = make.plane(range(2), range(6)).copy(data=np.array([[-9, -9, -9, -9, 1, 1], [-9, 4, -9, -9, 1, 2]], "i2"))
    source.attrs["_FillValue"] = np.int16(-9)
    assert regrid(source, resolution=2, scheme="majority").values.tolist() == [[4, -9, 1]]
    assert regrid(source, resolution=2, scheme="majority", mask=source.values != 1).values.tolist() == [[4, -9, 2]]
    assert regrid(source, source, scheme="nearest", mask=source.values != 1).values.tolist()[1] == [
        -9,
        4,
        -9,
        -9,
        -9,
        2,
    ]
    far = regrid(source, make.plane([0, 1], [1.2, 4.4]), scheme="nearest", max_distance=0.3)
    assert far.values.tolist() == [[-9, -9], [4, -9]]


def test_a_lazy_value_is_never_taken_for_the_fill_value(make):
    source = cover(make).drop_attrs().chunk()
    with pytest.raises(ValueError, match="Give the variable a _FillValue"):
        regrid(source, make.plane([-5, 3], [2, 3]), scheme="nearest").compute()


def test_real_flags_are_written_back_as_they_were_stored(shared, tmp_path):
    source = kbr_grid.open_dataset(shared / "series_ndvi_gabon.nc").isel(time=[0, 1])
    regrid(source, resolution=4000, scheme="majority").to_netcdf(tmp_path / "out.nc")
    result = xr.load_dataset(tmp_path / "out.nc")
    for name in ("reliability", "mask"):
        assert result[name].encoding["dtype"] == source[name].encoding["dtype"]
        assert set(np.unique(result[name].fillna(0))) <= set(np.unique(source[name].fillna(0)))


@pytest.mark.parametrize(
    "argument", [{"denoise": True}, {"theta": 2.0}, {"bounds": (0, 1)}, {"robust": True}, {"frac": 0.5}]
)
def test_the_arguments_of_the_fill_are_refused(make, argument):
    with pytest.raises(ValueError, match=f"{next(iter(argument))}= acts on the fill.*run fill first"):
        regrid(cover(make), resolution=2, scheme="nearest", **argument)


def test_an_unknown_scheme_lists_the_others(make):
    with pytest.raises(ValueError, match=r'"conservative", "nearest" or "majority"; got .bilinear'):
        regrid(cover(make), resolution=2, scheme="bilinear")
