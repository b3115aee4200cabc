"""`realizations` in `fill`, `grid`, `regrid`, the command and the plot."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import holed, waves

import kbr_grid
from kbr_grid.cli import main


@pytest.fixture(scope="module")
def days():
    """Three days with the same values and the same gaps, so that only the random numbers tell them apart."""
    field = waves(20, 24) + 0.05 * np.random.default_rng(0).normal(size=(20, 24))
    field = holed(field.rename("height")).expand_dims(time=pd.date_range("2020-01-01", periods=3))
    return field.astype(np.float32).assign_attrs(units="m").to_dataset()


@pytest.fixture(scope="module")
def members(days):
    return days.kbr.fill(realizations=6, standard_error=True)


def test_members_keep_the_samples_and_differ_in_every_gap(days, members):
    height, seen = members["height"], days["height"].notnull()
    assert height.dims == ("realization", "time", "y", "x")
    assert (height.dtype, height.attrs["units"]) == (np.float32, "m")
    assert members["realization"].attrs["standard_name"] == "realization"
    assert members.indexes["realization"].tolist() == list(range(6))
    assert ((height == days["height"]) == seen).all()
    assert ((height.std("realization") > 1e-4) != seen).all()
    xr.testing.assert_equal(members["height_standard_error"].drop_vars("height_theta"), plain_error(days))


def plain_error(days):
    return days.kbr.fill(standard_error=True, record=False)["height_standard_error"]


def test_a_member_depends_on_the_seed_but_not_on_the_count_or_the_other_days(days, members):
    height = members["height"]
    np.testing.assert_array_equal(days["height"].kbr.fill(realizations=1).sel(realization=0), height[0])
    np.testing.assert_array_equal(days["height"].isel(time=1).kbr.fill(realizations=29)[:6], height[:, 1])
    np.testing.assert_array_equal(
        days["height"].transpose("x", "time", "y").kbr.fill(realizations=2).transpose(*height.dims), height[:2]
    )
    assert not np.array_equal(days["height"].kbr.fill(realizations=1, seed=1)[0], height[0])


def test_slices_and_variables_get_independent_errors(days):
    both = days.assign(copy=days["height"])
    errors = (both.kbr.fill(realizations=8, record=False) - both.kbr.fill(record=False)).transpose("time", ...)
    table = [errors["height"][0], errors["height"][1], errors["copy"][0]]
    assert np.abs(np.corrcoef(np.reshape(table, (3, -1)))[0, 1:]).max() < 0.15


def test_lazy_members_are_the_same_and_are_chunked_one_by_one(days, members, no_compute):
    with no_compute():
        lazy = days.chunk(time=2, y=7).kbr.fill(realizations=6, standard_error=True)
    assert lazy["height"].chunks == ((1,) * 6, (2, 1), (7, 7, 6), (24,))
    xr.testing.assert_identical(lazy.compute(), members)


def test_members_respect_the_mask_the_bounds_and_the_greatest_distance(days):
    day = days["height"][0].where(days.x < 15)
    arguments = {"mask": (days.y > 3) & (days.x >= 0), "max_distance": 3, "bounds": (-0.3, 0.3)}
    members = day.kbr.fill(realizations=4, **arguments)
    assert (members.isnull() == day.kbr.fill(**arguments).isnull()).all()
    assert float(abs(members.where(day.isnull())).max()) == np.float32(0.3)


def test_denoised_members_vary_at_the_samples_too(days):
    spread = days["height"][0].kbr.fill(realizations=8, denoise=True).std("realization")
    assert 0.002 < float(spread.where(days["height"][0].notnull()).median()) < 0.05


@pytest.mark.parametrize("argument", ["covariates", "sample_error", "barrier", "robust", "curvilinear", "periodic"])
def test_members_spread_by_the_standard_error_with(argument, days):
    day = days.isel(time=0).copy(deep=True)
    day["height"][5, 5] = 30 if argument == "robust" else 0.6
    arguments = {
        "covariates": {"covariates": waves(20, 24).rename("guess")},
        "sample_error": {"sample_error": 0.05, "denoise": True},
        "barrier": {"barrier": True, "mask": (day.x != 11) | (day.y > 16)},
        "robust": {"robust": True},
        "periodic": {"periodic": "x"},
    }.get(argument, {})
    if argument == "curvilinear":
        day = day.assign_coords(lat=(40 + day.y + 0.2 * day.x), lon=(day.x - 0.3 * day.y)).drop_vars(["y", "x"])
    members = day.kbr.fill(realizations=24, standard_error=True, **arguments)
    z = (members["height"] - day.kbr.fill(**arguments)["height"]) / members["height_standard_error"]
    assert float((z**2).where(day["height"].isnull()).mean()) == pytest.approx(1, abs=0.2)
    assert "denoise" in arguments or (members["height"][:, 5, 5] == day["height"][5, 5]).all()


def test_members_of_an_angle_stay_near_north(days):
    heading = ((20 * days["height"][0]) % 360).assign_attrs(standard_name="wind_from_direction", units="degree")
    members = heading.kbr.fill(realizations=6)
    assert ((members >= 0) & (members < 360) & ((members < 40) | (members > 320))).all()
    assert float(((members[0] - members[1] + 180) % 360 - 180).std()) > 0.3


def test_members_of_an_angle_scatter_by_its_standard_error(days):
    """Around 45°, independent errors of the cosine and the sine would give 0.71 of it."""
    heading = (45 + 10 * days["height"][0]).assign_attrs(standard_name="wind_from_direction", units="degree")
    filled = heading.to_dataset().kbr.fill(realizations=48, standard_error=True)
    ratios = filled["height"].std("realization") / filled["height_standard_error"]
    assert float(ratios.where(heading.isnull()).median()) == pytest.approx(1, abs=0.1)
    assert "height_standard_error" not in heading.to_dataset().kbr.fill(realizations=1)


def test_slices_with_nothing_to_simulate(days):
    stack = days["height"].copy(deep=True)
    stack[0], stack[1], stack[2] = np.nan, 0 * stack[1] + 4, waves(20, 24)
    with pytest.warns(UserWarning, match="no (valid )?sample"):
        members = stack.kbr.fill(realizations=2)
    assert members[:, 0].isnull().all()
    assert (members[:, 1] == 4).all()
    assert (members[:, 2] == stack[2]).all()


def test_stations(days):
    table = days["height"][0, ::2, ::2].drop_vars("time").to_dataframe().dropna().reset_index()
    arguments = {"like": waves(20, 24), "standard_error": True}
    members = kbr_grid.grid(table, "height", realizations=40, **arguments)
    assert members["height"].dims == ("realization", "y", "x")
    z = (members["height"] - kbr_grid.grid(table, "height", **arguments)["height"]) / members["height_standard_error"]
    assert float((z**2).mean()) == pytest.approx(1, abs=0.2)
    lazy = kbr_grid.grid(table[::-1], "height", realizations=3, chunks=10, **arguments)["height"]
    assert lazy.chunks[0] == (1, 1, 1)
    np.testing.assert_array_equal(lazy, members["height"][:3])


@pytest.mark.parametrize("scheme", [None, "conservative"])
def test_regridded_members_are_the_members_regridded(scheme, days, members):
    arguments = {"resolution": 3, "scheme": scheme}
    expected = members["height"].kbr.regrid(**arguments)
    coarse = days.kbr.regrid(realizations=6, standard_error=True, **arguments)
    assert coarse["height"].dims == expected.dims
    assert coarse["height_standard_error"].dims == expected.dims[1:]
    np.testing.assert_allclose(coarse["height"], expected, atol=1e-6)
    lazy = days["height"].chunk(time=1).kbr.regrid(realizations=2, **arguments)
    assert lazy.chunks[0] == (1, 1)
    np.testing.assert_allclose(lazy, expected[:2], atol=1e-6)


def test_regridding_a_field_without_gaps_warns_that_members_are_alike():
    with pytest.warns(UserWarning, match="no gaps.*downscale"):
        waves().kbr.regrid(resolution=0.5, realizations=2)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_the_command_writes_the_same_members(suffix, days, members, tmp_path):
    days.to_netcdf(tmp_path / "in.nc", encoding={"height": {"zlib": True, "chunksizes": (1, 10, 12)}})
    output = tmp_path / f"out.{suffix}"
    assert not main(["fill", str(tmp_path / "in.nc"), "-o", str(output), "--realizations", "3", "--standard-error"])
    with kbr_grid.open_dataset(output) as written:
        np.testing.assert_array_equal(written["height"], members["height"][:3])


def test_the_plot_has_a_member_their_mean_and_their_spread(members):
    member, mean, spread = members.kbr.plot()
    assert [dim.name for dim in member.kdims] == ["realization", "time"]
    for panel, expected in ((mean, members.mean("realization")), (spread, members.std("realization", ddof=1))):
        assert [dim.name for dim in panel.kdims] == ["time"]
        assert np.nanmax(panel.last.data) == pytest.approx(float(expected["height"][-1].max()), rel=1e-4)


@pytest.mark.parametrize("count", [0, -3, 2.5, True, "20", [2]])
def test_a_count_must_be_a_positive_whole_number(count, days):
    with pytest.raises(ValueError, match=r"positive whole number.*realizations=20"):
        days.kbr.fill(realizations=count)


def test_other_refusals_name_the_remedy(days, members):
    with pytest.raises(ValueError, match='method="auto"'):
        days.kbr.fill(realizations=2, theta=1.0)
    for function in (kbr_grid.fill, lambda obj, **arguments: kbr_grid.regrid(obj, resolution=2, **arguments)):
        with pytest.raises(ValueError, match="Rename it"):
            function(members, realizations=2)
        with pytest.raises(ValueError, match=r"too large to hold in memory.*\.chunk\(\)"):
            function(days, realizations=10**9)
    with pytest.raises(ValueError, match="fills none"):
        days.kbr.regrid(resolution=2, scheme="nearest", realizations=2)
