"""The fill before the regridding: it takes what `fill` takes, and costs nothing where there is no gap."""

import model_grids as grids
import numpy as np
import pytest
import xarray as xr

from kbr_grid import Regridder, fill, regrid
from kbr_grid.adapters.options import Options
from kbr_grid.api.regrid import regrid_with_report
from kbr_grid.pipeline import gridded
from kbr_grid.regridding import filling

DIRECTION = {"standard_name": "wind_from_direction", "units": "degree"}


@pytest.fixture
def engine_calls(monkeypatch):
    """The shape of the values in each call of the engine."""
    calls, estimate = [], gridded.estimate_cells
    monkeypatch.setattr(
        gridded, "estimate_cells", lambda problem, *a: calls.append(problem.shape) or estimate(problem, *a)
    )
    return calls


@pytest.fixture
def hills(make):
    """A temperature that follows a rough height, with gaps."""
    rng = np.random.default_rng(0)
    height = make.plane(range(24), range(26), lambda y, x: rng.uniform(0, 1000, y.shape))
    truth = make.plane(range(24), range(26), lambda y, x: 15 + np.sin(y / 5) + x / 9) - 0.0065 * height
    error = xr.full_like(truth, 0.05).where(truth.x < 13, 0.5)
    return xr.Dataset({"t": truth.where(rng.random(truth.shape) > 0.3), "height": height, "sigma": error}), truth


@pytest.mark.parametrize("scheme", [None, "conservative"])
@pytest.mark.parametrize("chunks", [None, {"time": 2}])
@pytest.mark.parametrize("attrs", [{}, DIRECTION])
def test_a_field_without_gaps_never_meets_the_engine(make, engine_calls, scheme, chunks, attrs):
    source = make.globe(np.arange(-90, 91, 10), np.arange(0, 360, 10)).expand_dims(time=3).assign_attrs(attrs)
    sea = source[0] < 3
    given = source.where(sea).chunk(chunks) if chunks else source.where(sea)
    result, reports = regrid_with_report(given, Options.of({"mask": sea}), resolution=30, scheme=scheme)
    report = reports["f"].compute()
    assert 1 < result.mean() < 3 and not engine_calls
    assert (report["filled"] == 0).all() and report["theta"].isnull().all()
    np.testing.assert_array_equal(report["samples"], source.kbr.explain(mask=sea)["samples"])


def test_nor_does_a_mesh_whose_last_row_is_padded(engine_calls):
    source, _ = grids.icon(3)
    assert regrid(source.isel(ncells=slice(1201)), resolution=10)["f"].count() and not engine_calls


def test_a_field_without_gaps_is_reported_in_the_words_of_one_with_gaps(hills):
    given, truth = hills
    with_gaps, without = (
        regrid_with_report(field.rename("t"), Options.of({}), resolution=4)[1]["t"] for field in (given["t"], truth)
    )
    assert {name: with_gaps[name].attrs for name in filling.ENTRIES} == {name: without[name].attrs for name in without}


def test_only_the_chunks_with_gaps_are_filled_and_as_in_memory(make, engine_calls, no_compute):
    source = xr.concat([make.globe(np.arange(-90, 91, 10), np.arange(0, 360, 10)) * k for k in range(1, 41)], "time")
    source[20, 3:6, 4:9] = source[21, -1, :5] = np.nan
    sea = (source[:, 8] < 3 * (source["time"] + 1)) | (source["lat"] != 0)
    with no_compute():
        lazy = regrid(source.chunk(time=35), resolution=7, mask=sea)
    assert lazy.chunksizes["time"] == (35, 5)
    lazy = lazy.compute()
    assert engine_calls == [(16, 19, 36)]
    xr.testing.assert_allclose(lazy, regrid(source, resolution=7, mask=sea))
    assert np.flatnonzero(lazy["f_theta"].notnull()).tolist() == [20]


@pytest.mark.parametrize("lazy", [False, True])
def test_covariates_and_errors_act_as_in_fill(hills, lazy):
    ds, truth = hills
    known = {"covariates": "height", "sample_error": "sigma"}
    result = regrid(ds.chunk() if lazy else ds, resolution=2, **known)
    assert list(result.data_vars) == ["t"]
    np.testing.assert_allclose(result["t"], regrid(fill(ds, **known)["t"], resolution=2), atol=1e-6)
    np.testing.assert_allclose(result["t"], Regridder(ds, resolution=2)(ds, **known)["t"], atol=1e-6)
    wanted = regrid(truth, resolution=2)
    assert abs(result["t"] - wanted).mean() < 0.2 * abs(regrid(ds["t"], resolution=2) - wanted).mean()


def test_a_covariate_on_a_mesh():
    source, _ = grids.icon(3)
    rng = np.random.default_rng(1)
    source["height"] = ("ncells", rng.uniform(0, 1, source.sizes["ncells"]))
    truth = source["f"] + source["height"]
    source["f"] = truth.where(rng.random(truth.size) > 0.3)
    wanted = regrid(source.assign(f=truth), variables="f", resolution=6)["f"]
    result = regrid(source, resolution=6, covariates=source["height"])
    assert list(result.data_vars) == ["f"]
    assert abs(result["f"] - wanted).mean() < 0.2 * abs(regrid(source, resolution=6)["f"] - wanted).mean()


def test_a_covariate_on_the_targets_grid_is_refused(hills):
    ds, _ = hills
    with pytest.raises(ValueError, match=r"lies on the target's grid.*downscale"):
        regrid(ds["t"], ds["height"][::2, ::2], covariates=ds["height"][::2, ::2])


def test_along_must_be_a_slice_dim(hills):
    with pytest.raises(ValueError, match="horizontal dim"):
        regrid(hills[0], resolution=2, along="x")


@pytest.mark.parametrize("chunks", [None, -1, 9])
def test_gaps_in_a_direction_are_filled_around_the_circle_and_a_speed_is_no_angle(make, chunks):
    def angle(y, x):
        return (3 * (x - 9.5) + 0 * y) % 360

    ds = (
        make.plane(range(20), range(20), angle)
        .where(lambda a: abs(a.x - 9.5) + abs(a.y - 9.5) > 3)
        .to_dataset(name="wd")
    )
    ds["wd"].attrs["units"] = "degree"
    ds["speed"] = xr.full_like(ds["wd"], 400).assign_attrs(units="cm s-1")
    regridder = Regridder(ds, resolution=2, scheme="conservative")
    result = regridder(ds.chunk(chunks) if chunks else ds, circular=360).compute()
    assert abs((result["wd"] - angle(result.y, result.x) + 180) % 360 - 180).max(skipna=False) < 0.2
    np.testing.assert_allclose(result["speed"], 400)


def test_a_kept_mask_serves_as_the_barrier(make):
    side = make.plane(range(21), range(21), lambda y, x: x - 10)
    result = Regridder(side, resolution=3, mask=side != 0)(xr.where(side > 0, 36.0, 30.0), barrier=True)
    assert set(np.round(result.values[result.notnull().values], 9)) == {30, 36}


@pytest.mark.parametrize("scheme", [None, "conservative"])
@pytest.mark.parametrize("lazy", [False, True])
def test_under_robust_outliers_do_not_reach_the_target_and_are_flagged_there(make, scheme, lazy):
    clean = make.plane(range(40), range(40), lambda y, x: 290 + np.sin(y / 6) + np.cos(x / 7))
    clean += np.random.default_rng(0).normal(0, 0.02, clean.shape)
    ds = clean.to_dataset().copy(deep=True)
    ds["f"][9, 14] -= 15
    ds["f"][30, 21] -= 15
    result = regrid(ds.chunk() if lazy else ds, resolution=4, scheme=scheme, robust=True, standard_error=True)
    np.testing.assert_allclose(result["f"], regrid(clean, resolution=4, scheme=scheme), atol=0.01)
    assert np.argwhere(result["f_outlier"].values).tolist() == [[2, 3], [7, 5]]
    assert result["f"].attrs["ancillary_variables"] == "f_standard_error f_outlier"


def test_a_slice_in_many_chunks_is_summarised_only_if_it_has_gaps(make, monkeypatch):
    tiles, summarise = [], gridded.summarise
    monkeypatch.setattr(gridded, "summarise", lambda *arguments: tiles.append(1) or summarise(*arguments))
    source = make.plane(range(1100), range(1100), lambda y, x: y + x)
    result, reports = regrid_with_report(source.chunk(400), Options.of({"theta": 1.0}), resolution=100)
    np.testing.assert_allclose(result, result["y"] + result["x"])
    assert reports["f"]["samples"] == source.size and not tiles
    source[1000, 1000] = np.nan
    np.testing.assert_allclose(regrid(source.chunk(400), resolution=100, theta=1.0), result)
    assert len(tiles) > 1
