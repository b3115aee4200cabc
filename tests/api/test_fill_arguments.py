"""What `fill`, `sample` and `explain` promise about their arguments and their result."""

import inspect
import warnings

import numpy as np
import pytest
import xarray as xr
from scenes import assert_close, globe, holed, waves

import kbr_grid
from kbr_grid.cf.output.provenance import with_history


def stack(count=3):
    slices = [holed(waves() * (1 + step), seed=step) for step in range(count)]
    return xr.concat(slices, xr.DataArray(np.arange(count), dims="time", name="time"))


def sea():
    return (waves()["x"] + waves()["y"] > 15).transpose("y", "x")


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_the_result_is_like_the_input_which_is_unchanged(dtype):
    field = stack().astype(dtype).transpose("x", "time", "y").assign_attrs(history="made up")
    field.encoding = {"zlib": True, "grid_mapping": "crs", "coordinates": "time"}
    before = field.copy()
    filled = field.kbr.fill(method="paper")
    xr.testing.assert_identical(field, before)
    assert field.encoding == before.encoding
    assert (filled.name, filled.dims, filled.dtype) == (field.name, field.dims, field.dtype)
    assert filled.encoding == {**field.encoding, "coordinates": "time height_theta"}
    history = f"made up\nkbr_grid.fill(method='paper') [kbr-grid {kbr_grid.__version__}]"
    assert filled.attrs == {"units": "m", "history": history}
    assert filled["height_theta"].dims == ("time",)
    assert (filled["height_theta"] > 0).all()
    assert filled.notnull().all()
    assert_close(filled.where(field.notnull()), field, 0)


def test_a_dataset_is_unchanged_too():
    ds = stack().to_dataset()
    before = ds.copy(deep=True)
    assert "kbr_grid.fill(" in ds.kbr.fill(theta=2, standard_error=True).attrs["history"]
    xr.testing.assert_identical(ds, before)


def test_a_result_with_nothing_to_fill_is_still_a_copy():
    field = waves()
    for result in (field.kbr.fill(), field.kbr.sample()):
        assert_close(result, field, 0)
        assert not np.shares_memory(result.values, field.values)


def test_an_unnamed_field_records_theta():
    assert float(holed(waves()).rename(None).kbr.fill(theta=2)["theta"]) == 2


def test_a_result_can_be_filled_again():
    first = stack().to_dataset().kbr.fill(theta=2, standard_error=True)
    second = first.kbr.fill(theta=3, frac=0.5, standard_error=True)
    assert list(second.data_vars) == ["height", "height_standard_error"]
    assert (second["height_theta"] == 3).all()
    assert second["height"].attrs["ancillary_variables"] == "height_standard_error"
    assert second.attrs["history"].count("kbr_grid.fill") == 2


def test_standard_error_is_larger_in_a_gap():
    field = holed(waves())
    field[8:22, 12:28] = np.nan
    error = field[::-1].to_dataset().kbr.fill(standard_error=True, mask=sea())["height_standard_error"][::-1]
    assert error.attrs["units"] == "m"
    assert (error.notnull() == sea()).all()
    assert error[15, 20] > 2 * error[24:].max("x").median()


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("method", ["paper", "auto"])
@pytest.mark.parametrize("mask", [None, sea()])
def test_fill_is_sample_then_fill(noise, method, mask):
    field, shared = waves().astype("f4"), {"seed": 4, "mask": mask}
    sampled = field.kbr.sample(frac=0.4, noise=noise, **shared)
    in_steps = sampled.kbr.fill(denoise=noise > 0, method=method, **shared)
    xr.testing.assert_equal(field.kbr.fill(frac=0.4, noise=noise, method=method, **shared), in_steps)


def test_sample_keeps_the_fraction_and_adds_the_noise():
    field = waves(200, 200)
    ratio = field.kbr.sample(frac=0.25, noise=0.3) / field
    assert float(ratio.notnull().mean()) == pytest.approx(0.25, abs=0.01)
    assert float(ratio.mean()) == pytest.approx(1, abs=0.005)
    assert float(ratio.std()) == pytest.approx(0.1, rel=0.03)
    assert not field.kbr.sample(frac=0.25).equals(field.kbr.sample(frac=0.25, seed=1))


def test_denoise_replaces_the_samples_with_better_ones():
    truth = waves()
    noisy = truth.kbr.sample(noise=0.5)
    assert_close(truth.kbr.fill(noise=0.5, denoise=False), noisy, 0)
    assert (noisy.kbr.fill(denoise=True) - truth).std() < 0.6 * (noisy - truth).std()


def test_noise_on_kelvins_warns_but_not_early(no_compute):
    kelvins = waves() + 290
    with pytest.warns(UserWarning, match="suits anomalies"):
        kelvins.kbr.sample(noise=0.1)
    with warnings.catch_warnings(action="error"), no_compute():
        waves().kbr.sample(noise=0.35)
        lazy = kelvins.chunk(16).kbr.sample(noise=0.1)
    with pytest.warns(UserWarning, match="suits anomalies") as caught:
        lazy.compute()
    assert len(caught) == 1


@pytest.mark.parametrize(
    "form",
    [
        lambda mask: mask,
        lambda mask: mask[::-1].T,
        lambda mask: mask.values,
        lambda mask: mask.astype(float).where(mask).expand_dims(level=[0]),
        lambda mask: mask.chunk(7),
        lambda mask: "wet_cells",
    ],
)
def test_land_as_a_mask_or_as_nan_gives_the_same_coast(form):
    field = stack()
    ds = xr.Dataset({"height": field.where(sea(), 1e6), "wet_cells": sea()})
    filled = ds.kbr.fill(theta=2, mask=form(sea()))["height"]
    assert (filled.notnull() == sea()).all()
    assert_close(filled, field.where(sea()).kbr.fill(theta=2, mask=sea()), 0)


def test_land_is_never_read_as_zero():
    field = holed(xr.full_like(waves(), 15.0)).where(sea(), 0)
    assert_close(field.kbr.fill(mask=sea()), xr.full_like(field, 15).where(sea()), 1e-9)


def test_observed_is_judged_before_thinning():
    field = stack().where(sea())
    filled = field.kbr.fill(theta=4, frac=0.5, mask="observed")
    assert (filled.notnull() == field.notnull().any("time")).all()


def test_observed_reads_a_large_stack_twice_rather_than_hold_it(monkeypatch):
    monkeypatch.setattr("kbr_grid.cf.values.fields._REREAD_ABOVE_CELLS", 0)
    field, reads = stack().where(sea()), []

    def read(block):
        reads.append(1)
        return block

    lazy = field.copy(data=field.chunk(time=1).data.map_blocks(read, meta=np.empty((0, 0, 0))))
    assert_close(lazy.kbr.fill(theta=4, mask="observed"), field.kbr.fill(theta=4, mask="observed"), 1e-6)
    assert len(reads) == 6


def test_a_mask_may_vary_by_depth():
    field = xr.concat([stack(2), stack(2)], "depth").transpose("time", "x", "depth", "y")
    mask = xr.concat([sea(), sea() & (sea()["x"] > 20)], "depth")
    filled = field.kbr.fill(theta=2, mask=mask)
    for depth in range(2):
        alone = field.isel(time=1, depth=depth).kbr.fill(theta=2, mask=mask[depth])
        assert_close(filled.isel(time=1, depth=depth), alone, 1e-6)


def test_a_mask_in_the_other_convention_of_longitude():
    field = holed(globe())
    mask = globe(lon=np.arange(-180.0, 180, 5)) > 0.1
    assert (field.kbr.fill(theta=600**2, mask=mask).notnull() == (globe() > 0.1)).all()


def test_bounds_hold_the_estimate():
    field = holed(waves().clip(-0.5, 0.5))
    assert field.kbr.fill(theta=4).max() > 0.5
    assert float(abs(field.kbr.fill(theta=4, bounds=(-0.5, 0.5))).max()) == 0.5


def test_rain_is_never_negative_and_dry_land_stays_dry():
    rain = xr.where(waves()["x"] > 25, 20 * abs(waves()), 0).transpose("y", "x")
    filled = holed(rain).kbr.fill()
    assert filled.min() >= 0
    assert filled[:, :15].max() < 1e-3


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_poor_slices_do_not_stop_the_stack(method):
    values = np.full((7, 30, 40), np.nan)
    values[2, 3, 3] = 5
    values[3, 3, 3], values[3, 20, 30] = 1, 2
    values[4, 10] = np.linspace(0, 1, 40)
    values[5, ::3, ::2] = 7
    values[6] = waves()
    with pytest.warns(UserWarning, match="empty|no sample") as caught:
        filled = xr.DataArray(values, dims=("time", "y", "x")).kbr.fill(method=method).values
    assert len(caught) == 1
    assert np.isnan(filled[:2]).all()
    assert_close(filled[2], 5, 1e-6)
    assert_close(filled[3], 1.5, 0.51)
    assert_close(filled[4], 0.5, 0.55)
    assert_close(filled[4, 11], values[4, 10], 0.1)
    assert_close(filled[5], 7, 1e-6)
    assert_close(filled[6], values[6], 0)


@pytest.mark.parametrize("arguments", [{"method": "paper"}, {"frac": 0.5, "noise": 0.1, "mask": "observed"}])
def test_lazy_in_lazy_out(arguments, no_compute):
    ds = stack(2).transpose("x", "time", "y").isel(y=slice(None, None, -1)).to_dataset()
    lazy = ds.chunk(x=(7, 30, 3), y=(4, 26), time=1)
    with no_compute():
        filled = lazy.kbr.fill(standard_error=True, **arguments)
    assert filled["height"].chunks == filled["height_standard_error"].chunks == lazy["height"].chunks
    assert filled["height_theta"].chunks is not None
    xr.testing.assert_allclose(filled.compute(), ds.kbr.fill(standard_error=True, **arguments), atol=1e-4)


def test_explain_reports_what_fill_did(no_compute):
    field = stack()
    report = field.kbr.explain(method="paper")
    assert_close(report["theta"], field.kbr.fill(method="paper")["height_theta"], 0)
    assert_close(report["samples"], field.count(["y", "x"]), 0)
    assert_close(report["filled"], field.isnull().sum(["y", "x"]), 0)
    assert report["held_out_rmse"].attrs["units"] == "m"
    assert report["time"].equals(field["time"])
    with no_compute():
        both = xr.Dataset({"a": field, "b": field.isel(time=0, drop=True)}).chunk().kbr.explain(method="paper")
    assert_close(both["a_theta"], report["theta"], 1e-6)
    assert both["b_theta"].dims == ()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": "hieght"}, 'no data variable "hieght". Choose from "height"'),
        ({"frac": 25}, "pass frac=0.25"),
        ({"frac": 0}, "above 0"),
        ({"frac": np.nan}, "above 0"),
        ({"frac": [0.1, 0.2]}, "frac must be one number"),
        ({"noise": -1}, "noise .* 0 or more"),
        ({"theta": -1}, "theta .* above 0"),
        ({"theta": "hot"}, "theta must be one number"),
        ({"order": 3}, "0, 1 or 2"),
        ({"seed": 0.5}, "integer"),
        ({"method": "kriging"}, '"auto" or "paper"'),
        ({"method": "auto", "theta": 1}, 'method="paper"'),
        ({"method": "auto", "order": 0}, 'method="paper"'),
        ({"denoise": "yes"}, "True or False"),
        ({"bounds": (1, 0)}, "low at most high"),
        ({"bounds": 0}, r"\(low, high\)"),
        ({"max_distance": -5}, "max_distance .* above 0"),
        ({"geometry": "torus"}, '"plane", "sphere"'),
        ({"dims": "x"}, "two horizontal dims"),
        ({"dims": ("j", "i")}, 'no dim "j", "i". Pass two of "y", "x"'),
        ({"periodic": "lon"}, 'among "y", "x"'),
        ({"mask": "land"}, 'Choose from "height", "observed"'),
        ({"mask": sea()[1:]}, "another grid"),
        ({"mask": sea().assign_coords(x=sea()["x"] + 0.5)}, "another grid"),
        ({"mask": sea().rename(x="lon")}, "another grid"),
        ({"mask": sea().values.T}, r"shape \(30, 40\)"),
        ({"mask": sea() + 1}, "holds 2"),
        ({"mask": True}, "mask must be"),
        ({"fraction": 0.5}, "no argument fraction. It takes variables, frac"),
    ],
)
def test_bad_arguments_name_the_cause_and_the_remedy(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        waves().to_dataset().kbr.fill(**arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: waves().kbr.fill(standard_error=True), "to_dataset"),
        (lambda: waves().kbr.fill("height"), "for a Dataset"),
        (lambda: kbr_grid.fill(waves().values), "Dataset or DataArray"),
        (lambda: waves().rename(None).assign_coords(theta=300).kbr.fill(), '"theta", and that name is in use'),
        (lambda: xr.Dataset({"u": waves(), "u_theta": waves()}).kbr.fill(), '"u_theta", and that name is in use'),
        (lambda: xr.Dataset().kbr.fill(), "no data variables"),
        (lambda: sea().to_dataset(name="mask").kbr.fill(), "variables="),
        (lambda: waves().sel(y=slice(20, 10)).kbr.fill(), '"y" is empty'),
        (lambda: xr.Dataset({"v": (("a", "b", "c"), np.ones((2, 3, 4)))}).kbr.fill(), "dims="),
    ],
)
def test_bad_objects_name_the_cause_and_the_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("name", ["fill", "explain", "compare", "grid", "regrid", "downscale", "derivatives", "sample"])
def test_history_leaves_out_every_default(name):
    parameters = inspect.signature(getattr(kbr_grid, name)).parameters
    defaults = {key: one.default for key, one in parameters.items() if one.default is not one.empty and key != "record"}
    assert with_history({}, name, defaults)["history"].startswith(f"kbr_grid.{name}() ")
