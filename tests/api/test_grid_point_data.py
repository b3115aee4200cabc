"""Every layout of CF's discrete sampling geometries gives the maps that the same rows give in a table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from kbr_grid import grid
from kbr_grid.io.tables.observations import read_observations, request_of

pytestmark = pytest.mark.filterwarnings("error::kbr_grid.core.errors.InputWarning")

FAST = {"resolution": 1, "theta": 4e4, "record": False}
DAYS = pd.date_range("2020-01-01", periods=2).to_numpy()
LAT, LON = np.random.default_rng(0).uniform([40, -8], [44, -3], (12, 2)).T
ATTRS = {
    "lat": {"units": "degrees_north"},
    "lon": {"units": "degrees_east"},
    "z": {"units": "m", "positive": "down", "axis": "Z"},
    "t": {"units": "degC"},
}


def rows_of(moving=False, deep=False):
    """12 features on two days, at one or two levels. The first feature lacks its first sample."""
    index = pd.MultiIndex.from_product([range(12), (0, 1), (0, 1) if deep else (0,)], names=["feature", "day", "level"])
    rows = index.to_frame(index=False)[1:]
    rows = rows.assign(lat=LAT[rows.feature] + 0.1 * moving * rows.day, lon=LON[rows.feature], time=DAYS[rows.day])
    return rows.assign(z=50.0 * rows.level, t=rows.lat + rows.lon / 3 + 20 * rows.day - 5 * rows.level)


def described(ds, kind):
    for name in set(ATTRS) & set(ds.variables):
        ds[name].attrs.update(ATTRS[name])
    return ds.assign_attrs(featureType=kind)


def padded(rows, keys, dims, **on):
    """The incomplete multidimensional form. `on` says how many of the dims each variable has."""
    at = tuple(rows[key].to_numpy() for key in keys[:-1])
    at += (rows.groupby(keys[:-1]).cumcount().to_numpy(),)
    variables = {}
    for name, ndim in on.items():
        values = rows[name].to_numpy()
        array = np.full([index.max() + 1 for index in at[:ndim]], "NaT" if name == "time" else np.nan, values.dtype)
        array[at[:ndim]] = values
        variables[name] = (dims[:ndim], array)
    return xr.Dataset(variables)


def ragged(rows, how, of_features):
    rows = rows if how == "contiguous" else rows.sample(frac=1, random_state=0)
    features = rows.groupby("feature")
    ds = xr.Dataset({name: ("obs", rows[name]) for name in {"lat", "lon", "time", "t"} - set(of_features)})
    ds = ds.assign({name: ("feature", features[name].first().to_numpy()) for name in of_features})
    ds["height"] = ("feature", np.arange(12.0), {"units": "m"})
    if how == "contiguous":
        return ds.assign(size=("feature", features.size().to_numpy(), {"sample_dimension": "obs"}))
    return ds.assign(which=("obs", rows.feature, {"instance_dimension": "feature"}))


def ragged_profiles(rows, moving):
    profiles = rows.groupby(["day", "feature"])
    first = profiles.first().reset_index()
    samples = rows.sort_values(["day", "feature"], kind="stable")
    where = ("profile", first) if moving else ("feature", rows.groupby("feature").first())
    return xr.Dataset(
        {name: (where[0], where[1][name].to_numpy()) for name in ("lat", "lon")}
        | {name: ("obs", samples[name].to_numpy()) for name in ("z", "t")}
        | {
            "time": ("profile", first.time.to_numpy()),
            "name": ("feature", list("abcdefghijkl"), {"cf_role": "timeseries_id"}),
            "size": ("profile", profiles.size().to_numpy(), {"sample_dimension": "obs"}),
            "which": ("profile", first.feature.to_numpy(), {"instance_dimension": "feature"}),
        }
    )


def orthogonal(rows, *dims):
    ds = rows.set_index(["feature", *dims])[["t"]].to_xarray().drop_vars("feature")
    return ds.assign_coords(lat=("feature", LAT), lon=("feature", LON))


def as_profiles(rows):
    return rows.assign(feature=2 * rows.feature + rows.day)


def contiguous_profiles(rows):
    profiles = as_profiles(rows).groupby("feature")
    ds = xr.Dataset({name: ("profile", profiles[name].first().to_numpy()) for name in ("lat", "lon", "time")})
    ds["size"] = ("profile", profiles.size().to_numpy(), {"sample_dimension": "obs"})
    return ds.assign(z=("obs", rows.z.to_numpy()), t=("obs", rows.t.to_numpy()))


TWO, THREE = ["feature", "day"], ["feature", "day", "level"]
# For each: the feature type, whether it moves, whether it has levels, and how it is made from the rows.
LAYOUTS = {
    "point": ("point", True, False, lambda r: r[["lat", "lon", "time", "t"]].to_xarray()),
    "along time": ("trajectory", True, False, lambda r: r.set_index("time")[["lat", "lon", "t"]].pipe(along_time)),
    "series, orthogonal": ("timeSeries", False, False, lambda r: orthogonal(r, "time")),
    "series, transposed": ("timeSeries", False, False, lambda r: orthogonal(r, "time").transpose("time", ...)),
    "series, incomplete": ("timeSeries", False, False, lambda r: padded(r, TWO, ("s", "o"), lat=1, lon=1, time=2, t=2)),
    "series, contiguous": ("timeSeries", False, False, lambda r: ragged(r, "contiguous", ["lat", "lon"])),
    "series, indexed": ("timeSeries", False, False, lambda r: ragged(r, "indexed", ["lat", "lon"])),
    "tracks, incomplete": ("trajectory", True, False, lambda r: padded(r, TWO, ("s", "o"), lat=2, lon=2, time=2, t=2)),
    "tracks, one time": (
        "trajectory",
        True,
        False,
        lambda r: r.set_index(["feature", "time"])[["lat", "lon", "t"]].to_xarray(),
    ),
    "tracks, contiguous": ("trajectory", True, False, lambda r: ragged(r, "contiguous", [])),
    "tracks, indexed": ("trajectory", True, False, lambda r: ragged(r, "indexed", [])),
    "profiles, incomplete": (
        *("profile", True, True),
        lambda r: padded(as_profiles(r), ["feature", "level"], ("p", "k"), lat=1, lon=1, time=1, z=2, t=2),
    ),
    "profiles, contiguous": ("profile", True, True, contiguous_profiles),
    "series of profiles, orthogonal": ("timeSeriesProfile", False, True, lambda r: orthogonal(r, "time", "z")),
    "series of profiles, incomplete": (
        *("timeSeriesProfile", False, True),
        lambda r: padded(r, THREE, ("s", "p", "k"), lat=1, lon=1, time=2, z=3, t=3),
    ),
    "series of profiles, ragged": ("timeSeriesProfile", False, True, lambda r: ragged_profiles(r, False)),
    "tracks of profiles, incomplete": (
        *("trajectoryProfile", True, True),
        lambda r: padded(r, THREE, ("s", "p", "k"), lat=2, lon=2, time=2, z=3, t=3),
    ),
    "tracks of profiles, ragged": ("trajectoryProfile", True, True, lambda r: ragged_profiles(r, True)),
}


def along_time(rows):
    return xr.Dataset({name: ("time", rows[name].to_numpy()) for name in rows}, {"time": rows.index.to_numpy()})


def expected_of(rows, **options):
    names = ["lat", "lon", "time", "t", *(["z"] if rows.level.any() else [])]
    return grid(rows[names], **FAST, **options)["t"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_maps_of_its_rows(layout, tmp_path):
    kind, moving, deep, make = LAYOUTS[layout]
    rows = rows_of(moving, deep)
    ds = described(make(rows), kind)
    ds.to_netcdf(tmp_path / "in.nc")
    expected = expected_of(rows)
    assert expected.shape[:-2] == ((2, 2) if deep else (2,))
    for given in (ds, tmp_path / "in.nc"):
        result = grid(given, **FAST)
        assert list(result.data_vars) == ["t"] and set(result.coords) == set(expected.dims)
        xr.testing.assert_allclose(result["t"], expected)
    xr.testing.assert_allclose(grid(ds, time=False, **FAST)["t"], expected_of(rows, time=False))


def test_a_single_station_gives_flat_maps():
    ds = xr.Dataset({"t": ("time", [3.0, 4.0])}, {"time": DAYS, "lat": 40.5, "lon": 3.5})
    for given in (ds, ds.expand_dims(["lat", "lon"])):
        np.testing.assert_allclose(grid(given, **FAST)["t"].mean(["lat", "lon"]), [3, 4])


def test_positions_on_dims_of_their_own():
    rows = rows_of(moving=True).sort_values("time")
    ds = xr.Dataset({"t": ("time", rows.t)}, {name: rows[name].to_numpy() for name in ("time", "lat", "lon")})
    xr.testing.assert_allclose(grid(ds, **FAST)["t"], expected_of(rows))


def test_a_sample_dim_for_each_variable():
    rows = rows_of(moving=True, deep=True)
    ds = described(contiguous_profiles(rows), "Profile")
    kept = rows[rows.feature != 0]
    sizes = ds["size"].where(~ds.lon.isin(LON[0]), 0).values
    ds = ds.assign(t=("t_obs", kept.t.to_numpy()), t_size=("profile", sizes, {"sample_dimension": "t_obs"}))
    xr.testing.assert_allclose(grid(ds, **FAST)["t"], expected_of(kept))


def test_each_variable_has_its_own_positions():
    ds = xr.Dataset({"t": ("face", LAT), "s": ("node", LON[:6])})
    for dim, shift, count in (("face", 0, 12), ("node", 3, 6)):
        ds[f"{dim}_y"] = (dim, LAT[:count] + shift, ATTRS["lat"])
        ds[f"{dim}_x"] = (dim, LON[:count], ATTRS["lon"])
    result = grid(ds, **FAST)
    assert set(result.variables) == {"t", "s", "lat", "lon"} and result.lat.max() == 47
    for name, rows in {
        "t": {"lat": LAT, "lon": LON, "t": LAT},
        "s": {"lat": LAT[:6] + 3, "lon": LON[:6], "s": LON[:6]},
    }.items():
        xr.testing.assert_allclose(result[name], grid(pd.DataFrame(rows), like=result, theta=4e4, record=False)[name])


def test_the_coordinates_attribute_chooses_among_positions_on_one_dim():
    ds = xr.Dataset({"t": ("n", LAT), "a_lat": ("n", LAT - 20, ATTRS["lat"]), "a_lon": ("n", LON, ATTRS["lon"])})
    ds = ds.assign(b_lat=("n", LAT, ATTRS["lat"]), b_lon=("n", LON + 20, ATTRS["lon"]))
    with pytest.raises(ValueError, match='"a_lat", "b_lat" may each be latitude'):
        grid(ds, **FAST)
    ds["t"].attrs["coordinates"] = "b_lon b_lat"
    result = grid(ds, **FAST)
    assert result.b_lat.min() == 40 and result.b_lon.min() > 10


def test_radians():
    lat, lon = np.radians(LAT), np.radians(LON % 360)
    mesh = xr.Dataset({"latCell": ("nCells", lat), "lonCell": ("nCells", lon), "t": ("nCells", LAT)})
    assert grid(mesh, **FAST).latCell.values.tolist() == [40, 41, 42, 43, 44]
    everywhere = pd.DataFrame({"lat": np.linspace(-1.5, 1.5, 9), "lon": np.linspace(0, 6.2, 9), "t": 1})
    with pytest.warns(UserWarning, match="fill the range of radians"):
        grid(everywhere, **FAST)


def test_a_ragged_array_that_was_cut_is_refused():
    ds = ragged(rows_of(), "contiguous", ["lat", "lon"])
    for cut in (ds.isel(obs=slice(5, None)), ds.isel(feature=slice(3, None))):
        with pytest.raises(ValueError, match="ragged array add up to"):
            grid(cut, **FAST)
    with pytest.raises(ValueError, match="CF counts from 0"):
        grid(ragged(rows_of(), "indexed", ["lat", "lon"]).isel(feature=slice(5)), **FAST)


def test_a_glider_is_not_flattened_without_a_word():
    ds = described(rows_of(moving=True)[["lat", "lon", "time", "t"]].to_xarray(), "trajectory")
    ds = ds.assign_coords(z=("index", np.arange(23) % 2 * 200.0, ATTRS["z"]))
    with pytest.warns(UserWarning, match='"z" 0 to 200 m go into one map'):
        grid(ds, **FAST)
    assert grid(ds, time=False, pool="z=100", **FAST).z.values.tolist() == [0, 200]


def test_covariates_and_errors_reach_the_samples_of_a_ragged_array():
    rows = rows_of()
    ds = ragged(rows, "contiguous", ["lat", "lon"]).assign(spread=("obs", rows.t.to_numpy() / 10))
    ds["lat"] = ds["lat"].where(ds["height"] != 5)
    kept = rows[rows.feature != 5]
    for error, key in (("spread", "spread"), (ds["spread"], "sample_error"), (ds["spread"].values, "sample_error")):
        arguments = {
            "covariates": ["height", "slope"],
            "sample_error": error,
            "values": None if key == "spread" else "t",
        }
        with pytest.warns(UserWarning, match="Left out 2 of 23"):
            (found,) = read_observations(ds, *request_of(arguments))
        assert list(found.variables) == ["t"] and list(found.auxiliary) == ["height", key]
        np.testing.assert_allclose(found.auxiliary["height"], kept.feature)
        np.testing.assert_allclose(found.auxiliary[key], kept.t / 10)


def test_moored_buoys(shared):
    ds = xr.load_dataset(shared / "dsg_timeseries_example.nc")
    result = grid(shared / "dsg_timeseries_example.nc", resolution=5, theta=4e5, pool="year", record=False)
    assert list(result.data_vars) == ["T_25"] and result["T_25"].dims == ("time", "latitude", "longitude")
    rows = pd.DataFrame({name: np.repeat(ds[name].values, ds.rowSize) for name in ("latitude", "longitude")})
    rows = rows.assign(time=ds.time.values, T_25=ds["T_25"].values)
    np.testing.assert_allclose(result["T_25"], grid(rows, resolution=5, theta=4e5, pool="year")["T_25"], rtol=1e-5)


def test_the_projection_of_the_points_is_kept():
    mapping = {"grid_mapping_name": "transverse_mercator", "false_easting": 5e5}
    ds = xr.Dataset({"t": ("n", LAT, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)})
    ds = ds.assign_coords(y=("n", LAT, {"units": "km"}), x=("n", LON, {"units": "km"}))
    result = grid(ds, **FAST)
    assert result[result["t"].attrs["grid_mapping"]].attrs == mapping
    result["crs"] = result["crs"].assign_attrs(false_easting=0.0)
    with pytest.warns(UserWarning, match='projection "crs" of the stations'):
        grid(ds, like=result, theta=4.0)


def test_pint_units_survive():
    pytest.importorskip("pint_xarray")
    ds = xr.Dataset({"t": ("n", LAT, {"units": "K"})}, {"lat": ("n", LAT), "lon": ("n", LON)})
    assert grid(ds.pint.quantify(), **FAST)["t"].pint.units == "kelvin"


def test_what_is_not_of_the_points_is_kept():
    ds = xr.Dataset({"width": (("n", "band"), np.ones((12, 2)), {"units": "m"}), "filter": ("k", [1, 2, 3])})
    result = grid(ds.assign_coords(lat=("n", LAT), lon=("n", LON), band=[4, 5]), **FAST)
    assert result["width"].dims == ("band", "lat", "lon") and result["filter"].values.tolist() == [1, 2, 3]
