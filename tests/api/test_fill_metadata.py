"""What a result keeps of its input and says of itself: pint units, trees, records and ancillary variables."""

import numpy as np
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from scenes import EAST, NORTH, assert_close, globe, holed, waves

import kbr_grid
from kbr_grid.cf.output import provenance
from kbr_grid.core.errors import InputWarning
from kbr_grid.pipeline.result import OUTLIERS

pytestmark = pytest.mark.filterwarnings("error::kbr_grid.core.errors.InputWarning", "error::pint.UnitStrippedWarning")


def with_units():
    field = holed(waves()).assign_attrs(units="degC")
    return field.assign_coords(y=field["y"].assign_attrs(units="km"), x=(field["x"] * 1000).assign_attrs(units="m"))


@pytest.mark.parametrize("lazy", [False, True])
def test_pint_units_are_used_and_kept(lazy, no_compute):
    plain = with_units().to_dataset()
    given = (plain.chunk(16) if lazy else plain).pint.quantify()
    with no_compute():
        filled = given.kbr.fill(theta=2e6, standard_error=True)
    assert filled["height"].pint.units == given["height"].pint.units
    assert str(filled["height_standard_error"].pint.units) == "delta_degree_Celsius"
    assert filled.xindexes["y"].equals(given.xindexes["y"])
    assert_close(filled["height"].pint.magnitude, plain.kbr.fill(theta=2e6)["height"], 1e-6)


def test_pint_units_in_the_other_functions():
    given = with_units().pint.quantify()
    target = given[::2, ::2]
    regridded = given.kbr.regrid(target, theta=2e6)
    assert regridded.pint.units == given.kbr.sample(frac=0.5).pint.units == given.pint.units
    assert (regridded - target).shape == target.shape
    assert given.kbr.explain(theta=2e6)["held_out_rmse"].attrs["units"] == "degree_Celsius"
    assert float(given.kbr.landscape()["validation_rmse"].min()) < 0.1
    with pytest.raises(TypeError, match="max_distance= takes plain numbers"):
        given.kbr.fill(max_distance=5 * given["x"].pint.units)


def test_results_without_a_record_merge_and_concatenate():
    days = xr.concat([holed(waves(), seed=day) for day in range(3)], xr.DataArray([1, 2, 3], dims="time", name="time"))
    both = xr.Dataset({str(theta): days.kbr.fill(theta=theta, record=False) for theta in (2, 3)})
    assert set(both.coords) == set(days.coords)
    assert both["2"].attrs == days.kbr.sample(frac=0.5, record=False).attrs == days.attrs
    assert xr.concat([days[:1].kbr.fill(theta=2, record=False), days[1:]], "time")[0].notnull().all()


def test_without_a_record_our_earlier_theta_goes_and_the_users_stays():
    field = holed(waves())
    field.encoding["coordinates"] = "level"
    again = field.kbr.fill(theta=2).kbr.fill(theta=3, record=False)
    assert "height_theta" not in again.coords
    assert again.encoding["coordinates"] == "level"
    assert field.rename(None).assign_coords(theta=300).kbr.fill(theta=2, record=False)["theta"] == 300


def test_the_standard_error_has_cfs_modifier():
    ds = holed(waves()).assign_attrs(standard_name="surface_altitude").to_dataset()
    error = ds.kbr.fill(theta=2, standard_error=True)["height_standard_error"]
    assert error.attrs["standard_name"] == "surface_altitude standard_error"


@pytest.mark.parametrize("linked", ["", "height_standard_error"])
def test_the_users_own_standard_error_is_kept(linked):
    own = (holed(waves()) * 0 + 0.2).assign_attrs(long_name="standard error of height")
    ds = xr.Dataset({"height": holed(waves()).assign_attrs(ancillary_variables=linked), "height_standard_error": own})
    for _ in range(2):
        with pytest.warns(InputWarning, match='named "height_kbr_standard_error"'):
            ds = ds.kbr.fill(theta=2, standard_error=True)
        assert list(ds.data_vars) == ["height", "height_standard_error", "height_kbr_standard_error"]
        assert ds["height_standard_error"].variable.identical(own.variable)
        assert ds["height"].attrs["ancillary_variables"] == f"{linked} height_kbr_standard_error".strip()
    with pytest.raises(ValueError, match="Leave it out of variables="):
        ds.kbr.fill(["height", "height_standard_error"], standard_error=True)


def test_a_standard_error_of_the_first_release_is_replaced():
    ds = holed(waves()).to_dataset().kbr.fill(theta=2, standard_error=True)
    del ds["height_standard_error"].attrs["source"]
    assert list(ds.kbr.fill(theta=3, standard_error=True).data_vars) == ["height", "height_standard_error"]


def test_outlier_flags_are_linked_can_be_written_and_replace_nothing(tmp_path):
    ds = xr.Dataset({"height": waves(), "height_outlier": waves() > 0})
    result = waves().variable.copy()
    result.encoding = {"_FillValue": -9999.0, "dtype": "f8", "zlib": True}
    name, flags = provenance.ancillary_of(OUTLIERS, result, "height", holed(1.0 * (waves() > 0.9)).values)
    with pytest.warns(InputWarning, match="height_kbr_outlier"):
        provenance.assemble_result(ds, {"height": result, name: flags}, {}, "fill", {}).to_netcdf(tmp_path / "out.nc")
    reopened = xr.load_dataset(tmp_path / "out.nc")
    assert reopened["height_outlier"].equals(ds["height_outlier"])
    assert reopened["height"].attrs["ancillary_variables"] == "height_kbr_outlier"
    assert reopened["height_kbr_outlier"].dtype == reopened["height_kbr_outlier"].attrs["flag_values"].dtype
    assert reopened["height_kbr_outlier"].sum() == (holed(waves()) > 0.9).sum()


def test_explain_states_how_the_labels_were_read(no_compute):
    days = np.datetime64("2020-01-01") + np.arange(2)
    sst = holed(globe()).expand_dims(time=days, member=3).assign_attrs(valid_max=40.0, nodata=-9999)
    with no_compute():
        report = xr.Dataset({"sst": sst, "nobs": sst}).chunk().kbr.explain(theta=600**2)
    del report.attrs["history"]
    assert report.attrs == {
        "sst_axes": 'latitude is "lat" (36 cells, from -87.5 to 87.5°), longitude is "lon" (72 cells, from 0 to 355°)',
        "sst_geometry": "the sphere; distances in km",
        "sst_time": '"time" (2 steps, 2020-01-01 to 2020-01-02); slices along "member" (3 steps)',
        "sst_values": '"sst" in K; gaps also above 40, at -9999',
        "passed_through": '"nobs" (a count of observations)',
    }
    flat = with_units().kbr.explain(theta=2e6, periodic="x").attrs
    assert (flat["geometry"], flat["time"]) == ('a plane, periodic in "x"; distances in m', "none")


def tree():
    """Coordinates and a mask in the root, fields in groups, and a group with no grid."""
    day, night = (holed(globe(), seed=seed).variable for seed in (0, 1))
    groups = {
        "/": xr.Dataset({"sea_mask": globe() > -0.5}, attrs={"title": "made up"}),
        "day": xr.Dataset({"sst": day}),
        "night/first": xr.Dataset({"sst": night, "wind": night}),
        "notes": xr.Dataset({"gain": ("band", [1.0, np.nan])}),
    }
    return xr.DataTree.from_dict(groups, name="run")


def test_each_group_of_a_tree_is_filled_as_its_dataset_would_be(no_compute):
    given = tree().chunk()
    with no_compute():
        filled = given.kbr.fill(theta=600**2, mask="sea_mask")
    assert (filled.name, filled.groups) == ("run", given.groups)
    alone = holed(globe(), seed=1).kbr.fill(theta=600**2, mask=globe() > -0.5)
    assert_close(filled["night/first/sst"], alone, 1e-6)
    assert set(filled["day"].to_dataset(inherit=False).variables) == {"sst", "sst_theta"}
    for path in ("/", "notes"):
        xr.testing.assert_identical(filled[path].to_dataset(), given[path].to_dataset())


def test_variables_chooses_across_a_tree():
    filled = kbr_grid.fill(tree(), "wind", theta=600**2)
    assert filled["night/first/wind"].notnull().all()
    assert filled["night/first/sst"].isnull().any()
    with pytest.raises(ValueError, match=r'No group has a data variable "rain"\. Choose from "sea_mask", "sst"'):
        tree().kbr.fill("rain")


def test_a_tree_is_regridded_and_explained():
    coarse = tree().kbr.regrid(resolution=10, theta=600**2)
    assert_close(coarse["day/sst"], holed(globe()).kbr.regrid(resolution=10, theta=600**2), 0)
    assert coarse.attrs == {"title": "made up"}
    assert tree().kbr.explain(theta=600**2)["day/sst_samples"] == holed(globe()).count()
    scores = tree().kbr.compare(theta=600**2)["day/rmse"]
    assert_close(scores, holed(globe()).kbr.compare(theta=600**2)["rmse"], 0)
    with pytest.raises(TypeError, match="one group of a DataTree at a time"):
        tree().kbr.landscape()


def test_a_swath_finds_its_positions_in_another_group_and_tables_stay():
    j, i = np.indices((30, 40))
    dims = ("line", "pixel")
    positions = {"latitude": (dims, 50 + 0.1 * j + 0.02 * i, NORTH), "longitude": (dims, 0.1 * i, EAST)}
    field = xr.Dataset({"chl": (dims, holed(waves()).values)})
    table = xr.Dataset({"gains": (("p", "q"), holed(waves()).values)})
    given = xr.DataTree.from_dict({"data": field, "navigation": xr.Dataset(positions), "calibration": table})
    with pytest.warns(InputWarning, match='group "/calibration"'):
        filled = given.kbr.fill(theta=200)
    assert_close(filled["data/chl"], field.assign_coords(positions).kbr.fill(theta=200)["chl"], 0)
    assert filled["calibration"].identical(given["calibration"])


def test_an_error_in_a_tree_names_its_group():
    with pytest.raises(ValueError, match="another grid") as caught:
        tree().kbr.fill(mask=globe()[1:] > 0)
    assert caught.value.__notes__ == ['This is in the group "/day".']
    with pytest.raises(ValueError, match=r'No group of the tree holds a quantity on a grid\. In "/"'):
        xr.DataTree(tree()["notes"].to_dataset()).kbr.fill()
