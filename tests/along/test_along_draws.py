import numpy as np
import pytest
import xarray as xr

import kbr_grid


def stack():
    return xr.DataArray(np.random.default_rng(0).normal(size=(20, 2, 4, 30)), dims=("y", "level", "time", "x"))


def test_each_step_has_its_own_draw_and_other_slices_share_it():
    kept = kbr_grid.sample(stack(), frac=0.5, along="time", dims=("y", "x")).notnull()
    assert kept.isel(level=0).equals(kept.isel(level=1))
    assert 0.4 < (kept.isel(time=0) == kept.isel(time=3)).mean() < 0.6


def test_the_draw_does_not_depend_on_chunks():
    how = {"frac": 0.5, "noise": 0.1, "along": "time", "dims": ("y", "x")}
    lazy = kbr_grid.sample(stack().chunk(time=3, y=7, level=1), **how)
    assert lazy.chunksizes["time"] == (3, 1)
    xr.testing.assert_equal(lazy.compute(), kbr_grid.sample(stack(), **how))


@pytest.mark.parametrize(("along", "words"), [("day", "is no dim"), ("x", "is a horizontal dim")])
def test_along_must_be_a_slice_dim(along, words):
    with pytest.raises(ValueError, match=f'{words}.*"time"'):
        kbr_grid.sample(stack(), frac=0.5, along=along, dims=("y", "x"))


def test_the_cloudy_sea_is_its_truth_under_clouds():
    ds = kbr_grid.examples.cloudy_sea()
    assert ds.identical(kbr_grid.examples.cloudy_sea())
    assert (ds["truth"].notnull() == ds["sea"]).all()
    assert 0.3 < ds["sst"].count() / ds["truth"].count() < 0.7
    assert (ds["sst"] - ds["truth"]).std() == pytest.approx(0.04, rel=0.05)
