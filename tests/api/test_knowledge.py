"""Covariates and known errors, in each of their forms, on a synthetic terrain."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import EAST, NORTH, assert_close, holed, waves
from scipy.ndimage import gaussian_filter

import kbr_grid
from kbr_grid.adapters import progress

LAPSE = -0.0065


def rmse(error):
    return float(np.sqrt(np.nanmean(np.square(error))))


@pytest.fixture(scope="module")
def land():
    """A rough terrain with descending latitudes, and a temperature that falls with its height."""
    rough = gaussian_filter(np.random.default_rng(0).normal(size=(24, 30)), 0.8)
    coords = {"lat": ("lat", np.linspace(42, 39.7, 24), NORTH), "lon": ("lon", np.linspace(250, 252.9, 30), EAST)}
    height = xr.DataArray(2000 + 400 * rough / rough.std(), coords, attrs={"units": "m"})
    truth = (25 + np.sin(height["lat"] + height["lon"]) + LAPSE * height).assign_attrs(units="degC")
    return xr.Dataset({"t": truth.drop_attrs(deep=False).assign_attrs(units="degC"), "height": height})


@pytest.fixture(scope="module")
def cloudy(land):
    return land.assign(t=holed(land["t"], 0.7))


@pytest.fixture(scope="module")
def stations(cloudy):
    table = cloudy.to_dataframe().dropna().reset_index()
    return table.assign(lon=table["lon"] - 360)


def test_a_covariate_gives_the_same_in_every_form(land, cloudy, no_compute):
    named = cloudy.kbr.fill(covariates="height")["t"]
    assert rmse(named - land["t"]) < 0.1 < 1 < rmse(cloudy.kbr.fill("t")["t"] - land["t"])
    height = land["height"]
    for form in (
        height.T.isel(lat=slice(None, None, -1)),
        height.values,
        land[["height"]],
        {"h": height},
    ):
        assert_close(cloudy["t"].kbr.fill(covariates=form), named, 1e-6)
    with pytest.warns(UserWarning, match='"height_2" has no effect'):
        assert_close(cloudy["t"].kbr.fill(covariates=[height, 0 * height]), named, 1e-6)
    with no_compute():
        lazy = cloudy.chunk(lat=10).kbr.fill(covariates="height")
    assert_close(lazy["t"], named, 1e-6)


def test_a_named_covariate_is_not_filled_and_its_gaps_are_done_without(land, cloudy):
    given = cloudy.assign(height=land["height"].where(land["lon"] < 252.5))
    filled = given.kbr.fill(covariates="height")
    assert_close(filled["height"], given["height"], 0)
    assert "height_theta" not in filled.coords
    assert filled["t"].notnull().all()
    assert rmse((filled["t"] - land["t"]).where(given["height"].notnull())) < 0.2


def test_explain_gives_each_covariates_effect_in_each_slice_by_name(land, cloudy):
    inverted = cloudy["t"] - 2 * LAPSE * land["height"]
    series = xr.concat([cloudy["t"], inverted], "month").transpose("lon", "month", "lat")
    effect = cloudy.assign(t=series).kbr.explain(covariates="height")["t_height_effect"]
    np.testing.assert_allclose(effect, [LAPSE, -LAPSE], rtol=0.02)
    assert effect.attrs["units"] == "degC/m"


def test_compare_gives_the_covariates_to_kriging_alone(land):
    arguments = {"frac": 0.3, "theta": 100.0}
    helped = land.chunk().kbr.compare(covariates="height", **arguments)["rmse"].compute()
    plain = land.kbr.compare("t", **arguments)["rmse"]
    assert helped.sel(estimator="auto") < 0.1 * plain.sel(estimator="auto")
    assert_close(helped[1:], plain[1:], 1e-9)


def test_known_errors_weigh_the_samples_in_any_form_and_units():
    truth = waves()
    rng = np.random.default_rng(1)
    size = truth.copy(data=np.where(rng.random(truth.shape) < 0.4, 1.0, 0.01))
    given = holed(truth + size * rng.normal(size=truth.shape), 0.6).assign_attrs(units="m")
    weighed = given.kbr.fill(sample_error=size.values, denoise=True)
    assert rmse(weighed - truth) < 0.3 * rmse(given.kbr.fill(denoise=True) - truth)
    ds = xr.Dataset({"height": given, "sigma": (100 * size).assign_attrs(units="cm")})
    named = ds.chunk(x=15).kbr.fill(sample_error="sigma", denoise=True)
    assert_close(named["height"], weighed, 1e-4)
    assert "sigma_theta" not in named.coords
    as_number = given.kbr.fill(sample_error=0.5, denoise=True)
    assert_close(as_number, given.kbr.fill(sample_error=xr.full_like(given, 0.5), denoise=True), 1e-9)

    table = ds.to_dataframe().dropna().reset_index().rename(columns={"sigma": "sigma (cm)", "height": "h (m)"})
    gridded = kbr_grid.grid(table, like=truth, sample_error="sigma (cm)")
    assert rmse(next(iter(gridded.data_vars.values())) - truth) < 1.5 * rmse(weighed - truth)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"covariates": "slope"}, 'names no variable. Choose from "t", "height"'),
        ({"covariates": xr.DataArray(np.ones((3, 4)), dims=("lat", "lon"))}, r"another grid.*\.kbr\.regrid"),
        ({"sample_error": np.ones((3, 4))}, r"Give it the shape \(24, 30\)"),
        ({"sample_error": -1}, "cannot be negative"),
        ({"sample_error": -np.ones((24, 30))}, "cannot be negative"),
        ({"sample_error": True}, "standard_error=True"),
        ({"barrier": True}, "mask="),
        ({"covariates": "height", "theta": 4.0}, 'method="auto"'),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_remedy(cloudy, arguments, words):
    with pytest.raises(ValueError, match=words):
        cloudy.kbr.fill("t", **arguments)


def test_grid_takes_a_covariate_from_the_table_or_reads_it_off_the_target(land, stations, no_compute):
    terrain = land[["height"]]
    from_table = kbr_grid.grid(stations, like=terrain, covariates="height")
    assert list(from_table.data_vars) == ["t"]
    assert rmse(from_table["t"] - land["t"]) < 0.1
    bare = stations.drop(columns="height")
    assert_close(kbr_grid.grid(bare, like=terrain["height"], covariates="height")["t"], from_table["t"], 1e-3)
    assert_close(kbr_grid.grid(bare, like=terrain, covariates=land["height"].T * 2)["t"], from_table["t"], 1e-3)
    with no_compute():
        lazy = kbr_grid.grid(stations, like=terrain.chunk(lon=12), covariates="height")
    assert_close(lazy["t"], from_table["t"], 1e-6)


def test_the_target_may_be_a_file_or_the_covariate_itself(land, stations, tmp_path):
    land[["height"]].to_netcdf(tmp_path / "terrain.nc")
    height = land["height"]
    for like, covariates in ((tmp_path / "terrain.nc", "height"), (height, height)):
        gridded = kbr_grid.grid(stations, like=like, covariates=covariates)
        assert list(gridded.data_vars) == ["t"]
        assert rmse(gridded["t"] - land["t"]) < 0.1


def test_a_covariate_with_no_value_is_warned_of(cloudy):
    with pytest.warns(UserWarning, match='"height" has no value'):
        cloudy.assign(height=cloudy["height"] * np.nan).kbr.fill(covariates="height")


def test_the_tables_own_column_counts_and_not_the_targets_value_there(land, stations):
    peaks = stations["height"] + np.random.default_rng(1).normal(0, 200, len(stations))
    table = stations.assign(t=stations["t"] + LAPSE * (peaks - stations["height"]), height=peaks)
    assert rmse(kbr_grid.grid(table, like=land[["height"]], covariates="height")["t"] - land["t"]) < 0.1


def test_a_column_in_feet_is_converted_or_warned_of(land, stations):
    feet = stations.assign(height=stations["height"] / 0.3048)
    with pytest.warns(UserWarning, match="in the same units"):
        kbr_grid.grid(feet, like=land[["height"]], covariates="height")
    points = feet.to_xarray().set_coords(["lat", "lon"])
    points["height"].attrs["units"] = "ft"
    assert rmse(kbr_grid.grid(points, like=land[["height"]], covariates="height")["t"] - land["t"]) < 0.1


def test_a_covariate_of_the_target_may_vary_in_time_and_share_the_variables_name(land):
    times = pd.date_range("2020-01-01", periods=2)
    model = xr.concat([land["t"], land["t"].copy(data=land["t"].values[::-1])], pd.Index(times, name="time"))
    table = holed(2 * model + 1, 0.7).to_dataframe("t").dropna().reset_index()
    gridded = kbr_grid.grid(table, "t", like=model.to_dataset().isel(time=[1, 0]), covariates="t")
    assert rmse(gridded["t"] - (2 * model + 1)) < 0.05


def test_grid_needs_the_covariate_at_the_cells_too(stations):
    with pytest.raises(ValueError, match=r"must be known at the cells too\. Pass like="):
        kbr_grid.grid(stations, "t", resolution=0.5, covariates="height")


def test_colorados_maxima_fall_with_height(shared):
    terrain = xr.load_dataset(shared / "terrain_colorado.nc")
    table = pd.read_csv(shared / "stations_colorado.csv").dropna(subset="tmax_mam")
    test = table.iloc[::4]
    places = {key: xr.DataArray(test[key].values, dims="station") for key in ("lat", "lon")}

    def error(**more):
        gridded = kbr_grid.grid(table.drop(test.index), "tmax_mam", like=terrain, **more)
        return rmse(gridded["tmax_mam"].interp(places).values - test["tmax_mam"].values)

    assert error(covariates="elevation") < 0.7 * error()


@pytest.mark.parametrize(("name", "words"), [("land_cover", "for each class"), ("aspect", "its cosine and its sine")])
def test_a_covariate_that_has_no_slope_is_warned_of(cloudy, name, words):
    with pytest.warns(UserWarning, match=words):
        cloudy["t"].kbr.fill(covariates=(cloudy["height"] // 300).drop_attrs(deep=False).rename(name))


def test_progress_is_shown_only_when_asked_for_and_after_a_while(cloudy, capsys, monkeypatch):
    cloudy.kbr.fill("t", theta=100.0)  # This compiles the kernels, which a bar would announce.
    monkeypatch.setattr(progress, "QUIET_SECONDS", 600)
    cloudy.kbr.fill("t", theta=100.0, progress=True)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    cloudy.kbr.fill("t", theta=100.0)
    assert not capsys.readouterr().err
    cloudy.kbr.fill("t", theta=100.0, progress=True)
    assert '"t"   0%' in capsys.readouterr().err
