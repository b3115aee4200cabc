"""`compare` and `explain` on stations, and `grid` onto a list of points."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import griddata

import kbr_grid
from kbr_grid.cli import main
from kbr_grid.core.errors import InputError
from kbr_grid.validation import station_folds


def height(y, x):
    return 500 + 400 * np.sin(y * 1.7) * np.cos(x * 2.3)


def network(count=40, seed=0):
    """Synthetic stations whose temperature follows a rough terrain."""
    y, x = np.random.default_rng(seed).uniform(0, 20, (2, count))
    return pd.DataFrame({"x": x, "y": y, "elevation": height(y, x), "t": 15 + x / 5 - 0.0065 * height(y, x)})


def terrain():
    axis = np.arange(0, 20.01, 0.25)
    return xr.Dataset({"elevation": (("y", "x"), height(axis[:, None], axis))}, {"y": axis, "x": axis})


@pytest.fixture(scope="module")
def scores():
    return kbr_grid.compare(network(), "t", covariates="elevation")


def rmse(result, method="auto"):
    return float(result["rmse"].sel(estimator=method))


def test_stations_give_the_usual_dataset_and_only_auto_uses_the_covariate(scores):
    gridded = kbr_grid.compare(terrain()["elevation"][:12, :12], frac=0.5)
    assert list(scores) == list(gridded) and list(scores["method"]) == list(gridded["method"])
    assert scores["estimate"].dims == ("method", "station") and scores.attrs["scored_on"] == "held-out samples"
    assert rmse(scores) < 0.2 * rmse(scores, "paper")
    assert 0 < scores["empty"].sel(estimator="delaunay") == (~scores["scored"]).sum()
    np.testing.assert_allclose(scores["rmse"], np.sqrt((scores["error"] ** 2).mean("station")))


def test_each_station_is_estimated_as_grid_and_scipy_would_without_it(monkeypatch):
    monkeypatch.setattr(station_folds, "FOLDS", 12)
    table = network(12)
    result = kbr_grid.compare(table, "t", covariates="elevation")
    for station in (3, 8):
        held = (table["x"] == float(result["x"][station])).to_numpy()
        rest, site = table[~held], table[held][["x", "y", "elevation"]]
        estimates = result["estimate"].isel(station=station)
        expected = kbr_grid.grid(rest, "t", like=site, covariates="elevation")["t"]
        np.testing.assert_allclose(estimates.sel(estimator="auto"), expected[0])
        linear = griddata(rest[["x", "y"]], rest["t"], site[["x", "y"]])
        np.testing.assert_allclose(estimates.sel(estimator="delaunay"), linear[0])


def test_the_order_of_rows_changes_no_score(scores):
    shuffled = kbr_grid.compare(network().sample(frac=1, random_state=1), values="t", covariates="elevation")
    np.testing.assert_allclose(shuffled["rmse"], scores["rmse"], rtol=1e-6)


def test_explain_reports_the_same_cross_validation(scores):
    report = kbr_grid.explain(network(), "t", covariates="elevation")
    measured = network().set_index("x")["t"][scores["x"].values].to_numpy()
    errors = scores["estimate"].sel(estimator="auto") - measured
    assert float(report["t_held_out_rmse"]) == pytest.approx(float(np.sqrt((errors**2).mean())))
    assert float(report["t_elevation_effect"]) == pytest.approx(-0.0065, rel=0.05)
    assert report["t_samples"] == 40 and '"x"' in report.attrs["position"]


def test_a_covariate_is_read_off_the_target_and_a_series_keeps_its_steps():
    days = pd.date_range("2020-01-01", periods=2)
    table = pd.concat([network(25).drop(columns="elevation").assign(time=day) for day in days])
    report = kbr_grid.explain(table, "t", like=terrain(), covariates="elevation")
    assert (report["time"] == days).all() and (report["t_filled"] == 81**2).all()
    assert (report["t_held_out_rmse"] < 0.4 * table["t"].std()).all()


def test_a_dataset_of_points_is_stations_too(scores):
    points = network().rename_axis("station").to_xarray().set_coords(["x", "y"]).assign_attrs(featureType="point")
    assert rmse(points.kbr.compare("t", covariates="elevation")) == pytest.approx(rmse(scores))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"covariates": "slope"}, '"slope", which is no column'),
        ({"dims": ("y", "x")}, "is for gridded fields"),
        ({"mask": "land"}, "lies on a target grid"),
        ({"values": "t"}, "mean the same"),
    ],
)
def test_arguments_that_cannot_hold_for_stations_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        kbr_grid.compare(network(), "t", **arguments)


def test_the_command_prints_the_scores_of_each_column_and_draws_them(tmp_path, capsys, scores):
    network().to_csv(tmp_path / "stations.csv", index=False)
    picture = tmp_path / "scores.png"
    assert main(["compare", str(tmp_path / "stations.csv"), "--covariates", "elevation", "--plot", str(picture)]) == 0
    printed = capsys.readouterr().out
    assert "t: errors" in printed and f"{rmse(scores):.4g}" in printed and picture.stat().st_size


@pytest.mark.parametrize("form", ["frame", "csv", "dataset", "lazy"])
def test_points_get_the_values_of_the_cells_at_the_same_places(form, tmp_path):
    cells = terrain().isel(y=[70, 3, 40], x=[5, 60])
    sites = cells.to_dataframe().reset_index().assign(name=list("abcdef"), t=0.0)
    like = sites.rename_axis("station").to_xarray().set_coords(["x", "y"]) if form == "dataset" else sites
    if form == "csv":
        sites.to_csv(like := tmp_path / "sites.csv", index=False)
    arguments = {"covariates": "elevation", "standard_error": True}
    result = kbr_grid.grid(network(), "t", like=like, chunks=4 if form == "lazy" else None, **arguments)
    truth = 15 + sites["x"] / 5 - 0.0065 * sites["elevation"]
    mapped = kbr_grid.grid(network(), "t", like=terrain(), **arguments).sel(y=result["y"], x=result["x"])
    np.testing.assert_allclose(result["t"], truth, atol=0.1)
    np.testing.assert_allclose(result["t"], mapped["t"], atol=0.02)
    assert (result["t_standard_error"] > 0).all() and list(result["name"].values) == list("abcdef")
    assert (result["point_t"] == 0).all()


def test_an_outlier_is_flagged_only_at_its_own_point():
    table = network(80).assign(t=lambda rows: rows["x"] / 5 + np.sin(rows["y"] / 4))
    table.loc[7, "t"] = 42
    result = kbr_grid.grid(table, "t", like=table.loc[5:9, ["x", "y"]], robust=True)
    assert result["t_outlier"].values.tolist() == [0, 0, 1, 0, 0]


def test_points_need_the_covariate_as_a_column_of_the_stations():
    with pytest.raises(InputError, match="cannot be read off a list of points"):
        kbr_grid.grid(network().drop(columns="elevation"), "t", like=network(5, 1), covariates="elevation")
