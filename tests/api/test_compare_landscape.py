import numpy as np
import pytest
import xarray as xr
from scenes import assert_close, globe, holed, waves
from scipy.interpolate import griddata

from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.core.scoring import held_out_cells, validation_cells
from kbr_grid.methods.triangulation import fill_by_triangulation

EXPERIMENT = {"frac": 0.3, "noise": 0.3}


def stack():
    return xr.concat([waves(), 3 * waves() + 1], "time").transpose("x", "time", "y")[::-1]


def test_compare_scores_every_method_on_the_same_unsampled_cells():
    truth = stack()
    table = truth.kbr.compare(**EXPERIMENT)
    assert table["method"].values.tolist() == ["auto", "paper", "delaunay", "clough-tocher"]
    assert table.attrs["scored_on"] == "truth"
    for method in ("auto", "paper"):
        assert_close(table["estimate"].sel({"method": method}), truth.kbr.fill(method=method, **EXPERIMENT), 1e-5)
    cells = truth.kbr.sample(**EXPERIMENT).isnull() & table["estimate"].notnull().all("method")
    assert (table["scored"] == cells).all()
    miss = abs(table["estimate"] - truth).where(cells)
    assert_close(table["l1"], miss.mean(truth.dims), 1e-12)
    assert_close(table["rmse"], np.sqrt((miss**2).mean(truth.dims)), 1e-12)
    assert_close(table["linf"], miss.max(truth.dims), 1e-12)
    assert_close(table["r2"], 1 - table["rmse"] ** 2 / truth.where(cells).var(), 1e-12)
    assert_close(table["empty"], table["estimate"].isnull().sum(truth.dims), 0)
    assert (table["empty"] > 0).values.tolist() == [False, False, True, True]
    assert table["rmse"].attrs["units"] == "m"


def test_real_gaps_are_scored_on_held_out_samples():
    field = holed(waves())
    table = field.kbr.compare()
    assert table.attrs["scored_on"] == "held-out samples"
    assert table["scored"].sum() > 30
    assert field.where(table["scored"]).count() == table["scored"].sum()
    assert ((table["rmse"] > 0) & (table["rmse"] < 0.1)).all()
    assert_close(table["estimate"].sel({"method": "auto"}), field.kbr.fill(), 0)


def test_noise_alone_is_scored_everywhere():
    table = waves().kbr.compare(noise=0.5)
    assert table["scored"].all()
    assert table["rmse"].sel({"method": "auto"}) < table["rmse"].sel({"method": "delaunay"})


def test_lists_give_sweeps_and_variables_a_dim():
    ds = xr.Dataset({"a": waves(), "b": -waves()})
    table = ds.kbr.compare(frac=[0.1, 0.5], noise=[0.2], theta=4)
    assert table["rmse"].dims == ("method", "variable", "frac", "noise")
    alone = ds["b"].kbr.compare(frac=0.5, noise=0.2, theta=4)
    assert_close(table["rmse"].sel(variable="b", frac=0.5, noise=0.2), alone["rmse"], 1e-12)


def test_rivals_on_a_plane_are_scipys():
    uneven = np.random.default_rng(0).random((2, 40)).cumsum(axis=1)
    field = holed(waves()).assign_coords(y=uneven[0, :30] - uneven[0, 0], x=uneven[1] - uneven[1, 0])
    grid, seen = find_layout(field).grid, field.notnull().values
    for ours, theirs in (("delaunay", "linear"), ("clough-tocher", "cubic")):
        expected = griddata(grid.points()[seen], field.values[seen], grid.points()[~seen], theirs)
        assert_close(fill_by_triangulation(ours, field.values, grid)[~seen], expected, 1e-12)


@pytest.mark.parametrize("lat", [np.arange(-87.5, 90, 5), np.arange(30.0, 90, 3)], ids=["globe", "cap"])
def test_rivals_have_no_seam_and_no_hole_at_a_pole(lat):
    truth = globe(lat)
    field = holed(truth)
    field[:, [0, -1]] = field[-1] = np.nan
    estimate = fill_by_triangulation("clough-tocher", field.values, find_layout(field).grid)
    assert_close(estimate[3:], truth[3:], 0.06)


def test_rivals_wrap_in_a_periodic_box():
    truth = xr.ones_like(waves()) * np.sin(2 * np.pi * waves()["x"] / 40)
    field = truth.where(truth["x"] > 0)
    assert_close(fill_by_triangulation("delaunay", field.values, find_layout(field, periodic="x").grid), truth, 1e-9)


def test_rivals_leave_samples_on_a_line_alone():
    field = waves().where(waves()["y"] == 3)
    assert_close(fill_by_triangulation("delaunay", field.values, find_layout(field).grid), field, 0)


def test_the_landscape_has_a_valley_and_agrees_with_fill():
    truth = waves(50, 60)
    errors = truth.kbr.landscape(**EXPERIMENT)
    assert errors["validation_rmse"].dims == errors["truth_rmse"].dims == ("order", "theta")
    assert errors["order"].values.tolist() == [0, 1, 2]
    assert_close(errors["relative_theta"], errors["theta"] / errors["d_typ"] ** 2, 1e-12)
    curve = errors["truth_rmse"].sel(order=2)
    assert curve.min() < 0.8 * min(curve[0], curve[-1])
    assert errors["validation_rmse"].min() > curve.min(), "held-out samples carry their noise"
    best = curve.idxmin()
    miss = (truth.kbr.fill(theta=best, **EXPERIMENT) - truth).where(truth.kbr.sample(**EXPERIMENT).isnull())
    assert float(np.sqrt((miss**2).mean())) == pytest.approx(float(curve.min()), rel=0.01)


def test_a_landscape_of_real_gaps_has_no_truth():
    errors = holed(waves()).kbr.landscape(theta=[1, 2], order=1)
    assert list(errors.data_vars) == ["validation_rmse"]
    assert errors["validation_rmse"].shape == (1, 2)
    assert 0 < errors["validation_rmse"].sel(order=1, theta=2) < 0.1


def test_a_landscape_needs_samples():
    with pytest.raises(ValueError, match="at least two samples"):
        (waves() * np.nan).kbr.landscape()


def test_both_are_lazy_and_ignore_chunks_and_flips(no_compute):
    lazy = stack()[::-1].chunk(x=17, y=20, time=1)
    with no_compute():
        errors, table = lazy.kbr.landscape(frac=[0.2, 0.4], order=1), lazy.kbr.compare(**EXPERIMENT)
    xr.testing.assert_allclose(errors.compute(), stack().kbr.landscape(frac=[0.2, 0.4], order=1))
    expected = stack().kbr.compare(**EXPERIMENT).drop_vars("seconds").sortby("x")
    xr.testing.assert_allclose(table.drop_vars("seconds").compute(), expected)


def test_scoring_leaves_the_methods_their_own_validation_samples():
    values = holed(waves()).values
    left = ~np.isnan(values) & ~held_out_cells(values, None, seed=0)
    assert validation_cells(left, seed=0).sum() / left.sum() == pytest.approx(0.2, abs=0.05)


def test_a_method_is_picked_by_estimator_and_its_errors_are_mapped(tmp_path):
    truth = waves()
    table = truth.kbr.compare(frac=0.4, theta=2.0)
    paper = table.sel(estimator="paper")
    xr.testing.assert_equal(paper, table.sel({"method": "paper"}))
    assert_close(paper["error"], (paper["estimate"] - truth).where(paper["scored"]), 1e-12)
    assert float(paper["rmse"]) == pytest.approx(float(np.sqrt((paper["error"] ** 2).mean())))
    assert (table["rmse"] / table["rmse"].sel(estimator="paper")).sel(estimator="paper") == 1
    table.to_netcdf(tmp_path / "table.nc")
