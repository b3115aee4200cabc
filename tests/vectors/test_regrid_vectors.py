"""Vectors between grids, from stations, in `compare`, and through the command."""

import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from flows import EARTH, GRID, LAMBERT, clouds, eddies, grid, misfit, rms, solid_rotation, wind

import kbr_grid
from kbr_grid.cli import main

UV = ("u", "v")
KINDS = ["geographic", "rotated", "stereographic", "curvilinear", "tripolar"]


def assert_close(result, truth, tolerance):
    error = misfit(result, truth)
    assert error.notnull().sum() > 100 and error.max() < tolerance


@pytest.mark.parametrize("target", KINDS)
@pytest.mark.parametrize("source", KINDS)
def test_components_follow_the_axes_of_the_target(source, target):
    given, _ = wind(source, EARTH if source == "geographic" else GRID)
    names = EARTH if target == "geographic" else GRID
    truth, lat = wind(target, names)
    result = given.kbr.regrid(grid(target)[0])
    assert_close(result.where(lat > 72), truth, 0.15)
    assert tuple(result[name].attrs["standard_name"] for name in UV) == names


@pytest.mark.parametrize(("scheme", "tolerance"), [("conservative", 0.25), ("nearest", 0.5)])
def test_every_scheme_rotates(scheme, tolerance):
    result = wind("stereographic")[0].kbr.regrid(grid("rotated")[0], scheme=scheme)
    truth, lat = wind("rotated")
    assert_close(result.where(lat > 72), truth, tolerance)


def test_eastward_components_on_a_projection_are_rotated_within_it():
    given, _ = wind("stereographic", EARTH)
    result = given.kbr.regrid(grid("stereographic")[0].isel(x=slice(1, None)))
    assert_close(result, wind("stereographic")[0].isel(x=slice(1, None)), 0.01)
    assert result["v"].attrs["standard_name"] == "y_wind"


def test_far_from_the_poles_latitude_and_longitude_need_no_rotation():
    given = wind("geographic", EARTH)[0].sel(y=slice(None, 62))
    options = {"resolution": 4, "scheme": "conservative", "record": False}
    xr.testing.assert_identical(given.kbr.regrid(**options), given.kbr.regrid(**options, vectors=False))


def test_staggered_components_meet_on_the_target():
    fine, _ = wind("lambert")
    u = fine["u"].isel(y=slice(0, None, 2), x=slice(1, None, 2)).rename(x="x_u")
    v = fine["v"].isel(y=slice(1, None, 2), x=slice(0, None, 2)).rename(y="y_v")
    like = xr.Dataset(coords={"lat": np.arange(65, 76.0), "lon": np.arange(-10, 31.0, 2)})
    result = xr.Dataset({"u": u, "v": v, "crs": fine["crs"]}).kbr.regrid(like)
    east, north = solid_rotation(result["lat"], result["lon"])
    assert_close(result, xr.Dataset({"u": east, "v": north}), 0.02)


@pytest.mark.parametrize("chunks", [{"time": 1}, {"y": 16}])
def test_gaps_are_filled_as_vectors_first_and_lazily_alike(chunks, no_compute):
    truth, lat = wind("geographic", EARTH)
    given = xr.concat([truth.where(lat < 83), truth], "time")
    regridder = kbr_grid.Regridder(given, grid("stereographic")[0])
    expected = regridder(given)
    assert_close(expected, wind("stereographic")[0], 0.1)
    with no_compute():
        lazy = regridder(given.chunk(chunks))
    xr.testing.assert_allclose(lazy.compute(), expected)


def test_errors_and_members_are_rotated_too():
    given, _ = wind("lambert")
    noisy = given.assign(u=given["u"] + np.random.default_rng(0).normal(0, 0.3, given["u"].shape))
    like = xr.Dataset(coords={"lat": np.arange(66, 75.0), "lon": np.arange(8, 13.0)})
    result = noisy.kbr.regrid(like, standard_error=True, realizations=3, denoise=True)
    assert result["u"].dims == ("realization", "lat", "lon")
    assert abs(result["u"].mean("realization") - solid_rotation(result["lat"], result["lon"])[0]).max() < 0.3
    assert result["u_standard_error"].attrs["standard_name"] == "eastward_wind standard_error"


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"standard_name": "sea_water_{axis}_velocity"}, {"standard_name": "northward_sea_water_velocity"}),
        ({"GRIB_uvRelativeToGrid": 1}, {"component_direction": "northward"}),
        ({"description": "{axis}-wind component"}, {"description": "northward-wind component"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*assumed to point along the grid")
def test_labels_say_how_the_result_points(attrs, expected):
    given, _ = wind("stereographic")
    for name, axis in zip(UV, "xy", strict=True):
        labels = {key: value.format(axis=axis) if isinstance(value, str) else value for key, value in attrs.items()}
        given[name].attrs = labels | {"grid_mapping": "crs"}
    result = given.kbr.regrid(grid("geographic")[0], vectors=UV)
    assert_close(result, wind("geographic", EARTH)[0], 0.1)
    assert expected.items() <= result["v"].attrs.items()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        back = result.kbr.regrid(grid("stereographic")[0], vectors=UV, mask="observed")
    assert float(misfit(back, given).median()) < 0.05


def test_a_component_without_its_partner_gets_a_warning():
    with pytest.warns(UserWarning, match="not rotated"):
        wind("rotated")[0].kbr.regrid(grid("geographic")[0], "u")


def stations(count=150):
    rng = np.random.default_rng(0)
    lat, lon = 90 - 30 * np.sqrt(rng.random(count)), rng.uniform(0, 360, count)
    return pd.DataFrame(dict(zip(["lat", "lon", *UV], [lat, lon, *solid_rotation(lat, lon)], strict=True)))


@pytest.mark.parametrize(("kind", "method"), [("geographic", "paper"), ("stereographic", "auto"), ("tripolar", "auto")])
def test_stations_are_gridded_onto_the_axes_of_the_target(kind, method):
    truth, lat = wind(kind, EARTH if kind == "geographic" else GRID)
    table = stations()
    table.loc[::10, "v"] = np.nan
    result = kbr_grid.grid(table, like=grid(kind)[0], vectors=UV, method=method)
    assert_close(result.where(lat > 75), truth, 0.3)
    assert result["u"].attrs.get("component_direction") == (None if kind == "geographic" else "grid_x")


def test_stations_in_the_coordinates_of_a_projection():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1.6e6, 1.6e6, 200), rng.uniform(-1.1e6, 1.3e6, 200)
    lon, lat = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(LAMBERT), 4326, always_xy=True).transform(x, y)
    table = pd.DataFrame(dict(zip(["x", "y", *UV], [x, y, *solid_rotation(lat, lon)], strict=True)))
    with pytest.warns(UserWarning, match="assumed to point east and north"):
        result = kbr_grid.grid(table, like=grid("lambert")[0], vectors=UV, chunks=16)
    assert rms(result, wind("lambert")[0]) < 0.05


def test_compare_scores_the_pair_beside_its_components():
    truth = eddies((30, 32))
    scores = truth.kbr.compare("u", vectors=UV, frac=0.1)
    assert scores["rmse"].sel(estimator="auto").item() < 0.8 * scores["rmse"].sel(estimator="auto-alone").item()
    filled = truth.kbr.fill(vectors=UV, frac=0.1)
    np.testing.assert_allclose(scores["estimate"].sel(estimator="auto"), filled["u"])


def test_stations_are_cross_validated_as_vectors():
    table = eddies((30, 32)).to_dataframe().reset_index().sample(100, random_state=0)
    together, alone = (kbr_grid.explain(table, vectors=vectors)["v_held_out_rmse"] for vectors in (UV, False))
    assert together < 0.85 * alone


def test_the_command_takes_vectors(tmp_path, capsys):
    truth = eddies()
    given = truth.where(~clouds())
    given.to_netcdf(source := tmp_path / "in.nc")
    assert main(["fill", str(source), "-o", str(tmp_path / "out.nc"), "--vectors", "u,v"]) == 0
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc")["u"], given.kbr.fill(vectors=UV)["u"])
    assert main(["fill", str(source), "-o", str(tmp_path / "bad.nc"), "--vectors", "u,w"]) != 0
    assert '--vectors names "w"' in capsys.readouterr().err


def test_an_unusable_pair_that_was_not_named_is_regridded_as_scalars():
    given, _ = wind("geographic", EARTH)
    given = given.assign(v=given["v"].expand_dims(time=2))
    with pytest.warns(UserWarning, match="treated as scalars.*Select the same steps"):
        result = given.kbr.regrid(resolution=8, record=False)
    xr.testing.assert_identical(result, given.kbr.regrid(resolution=8, record=False, vectors=False))
