"""Which rows go into one map, how they are merged, and what the user is told."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from kbr_grid import grid
from kbr_grid.cli import main
from kbr_grid.stations import gridding

pytestmark = pytest.mark.filterwarnings("error::kbr_grid.core.errors.InputWarning")

FAST = {"resolution": 1, "theta": 4e4}


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"lat": rng.uniform(40, 44, 24), "lon": rng.uniform(-8, -3, 24)})


@pytest.fixture
def merged(monkeypatch):
    """The stations that `grid` hands to the engine."""
    handed = []
    rebuilt = gridding.station_problem

    def noting(variable, *rest):
        handed.append(variable.stations)
        return rebuilt(variable, *rest)

    monkeypatch.setattr(gridding, "station_problem", noting)

    def merged(source, *values, **options):
        grid(source, *values, **(options if "like" in options else {"resolution": 1, **options}))
        return handed[-1]

    return merged


def levels_of(field):
    """The value of each map, all of which are flat."""
    assert (field.max(["lat", "lon"]) - field.min(["lat", "lon"])).max() < 1e-4
    return field.mean(["lat", "lon"]).round(3).values.tolist()


def test_a_ships_track_asks_what_to_pool(table):
    track = table.assign(time=pd.date_range("2020-01-31 00:30", periods=24, freq="2h"), t=np.repeat([1.0, 5], 12))
    with pytest.raises(ValueError, match=r'24 different times.*time=False.*pool="hour"'):
        grid(track, **FAST)
    assert grid(track, time=False, **FAST)["t"].dims == ("lat", "lon")
    for period, days in (("day", [31, 1]), ("1D", [31, 1]), ("24h", [31, 1]), ("month", [1, 1])):
        result = grid(track, pool=period, **FAST)
        assert levels_of(result["t"]) == [1, 5]
        assert result.time.dt.day.values.tolist() == days and not result.time.dt.hour.any()
    with pytest.warns(UserWarning, match="Say what to pool"):
        assert grid(track, time="time", **FAST).sizes["time"] == 24


def test_stations_that_report_minutes_apart_are_told_to_pool(table):
    minutes = pd.to_timedelta(np.arange(24) % 4 * 5 + 40, unit="min")
    rows = pd.concat([table.assign(valid=pd.Timestamp(2020, 1, 1, hour) + minutes, t=hour) for hour in (3, 4)])
    with pytest.warns(UserWarning, match='typically rest on 6 of the 24 places.*pool="hour"'):
        grid(rows, **FAST)
    assert levels_of(grid(rows, pool="hour", **FAST)["t"]) == [3, 4]


def test_other_calendars_and_plain_numbers_are_pooled_too(table):
    dates = [cftime.Datetime360Day(2000, 2 + k // 12, 30, k) for k in range(24)]
    rows = table.assign(t=np.repeat([1.0, 5], 12))
    for period, day in (("day", 30), ("month", 1)):
        result = grid(rows.assign(time=dates), pool=period, **FAST)
        assert levels_of(result["t"]) == [1, 5] and result.time[0] == cftime.Datetime360Day(2000, 2, day)
    assert levels_of(grid(rows.assign(time=range(24)), pool="12", **FAST)["t"]) == [1, 5]


@pytest.mark.parametrize(
    ("pool", "words"),
    [("1m", "takes a period"), ("depth=-1", "takes a period"), ("day", "needs a time"), ("z=5", 'no column "z"')],
)
def test_a_pool_that_cannot_be_made_says_why(table, pool, words):
    with pytest.raises(ValueError, match=words):
        grid(table.assign(t=1), pool=pool, **FAST)


def test_profiles_give_a_map_for_each_level(table):
    rows = pd.concat([table.assign(**{"Depth (m)": depth}, t=20 - depth / 10) for depth in (0, 50)])
    result = grid(rows, **FAST)
    assert levels_of(result["t"]) == [20, 15] and list(result.data_vars) == ["t"]
    assert result["Depth"].values.tolist() == [0, 50] and result["Depth"].attrs["units"] == "m"
    assert levels_of(grid(rows, pool="depth=all", **FAST)["t"]) == 17.5
    rows["Depth (m)"] += np.linspace(0, 4, 48)
    with pytest.raises(ValueError, match=r'24 profiles have 48 different levels.*pool="Depth=3"'):
        grid(rows, **FAST)
    assert levels_of(grid(rows, pool="Depth=50", **FAST)["t"]) == [20, 15]


def test_a_depth_or_a_pressure_without_profiles_is_a_value(table):
    assert list(grid(table.assign(depth=range(24), t=1), **FAST).data_vars) == ["depth", "t"]
    series = pd.concat([table.assign(date=f"2020-01-0{day}", pres=1000 + day, t=1) for day in (1, 2)])
    assert levels_of(grid(series, time=False, **FAST)["pres"]) == 1001.5


def test_rows_that_differ_are_never_averaged_without_a_word(table):
    rows = pd.concat([table.assign(element="TMIN", value=1), table.assign(element="TMAX", value=9)])
    with pytest.warns(UserWarning, match='averaged.*differ by up to 8.*also differ in "element"'):
        grid(rows, **FAST)
    with pytest.warns(UserWarning, match="repeat a place and a time"):
        grid(rows.assign(date="2020-01-01"), **FAST)
    assert levels_of(grid(rows, time=False, **FAST)["value"]) == 5
    assert levels_of(grid(rows.assign(value=3), **FAST)["value"]) == 3


def test_angles_are_merged_around_the_circle(table, merged):
    rows = pd.concat([table.assign(wdir=350.0), table.assign(wdir=30.0)[1:]])
    values = merged(rows, time=False, circular=360).values
    np.testing.assert_allclose(np.sort(values), [10] * 23 + [350])
    points = xr.Dataset.from_dataframe(rows.reset_index(drop=True))
    points["wdir"].attrs["standard_name"] = "wind_from_direction"
    np.testing.assert_allclose(merged(points, time=False).values, values)
    assert merged(pd.concat([table.assign(a=0.0), table.assign(a=360.0)]), circular=360).period == 360


@pytest.mark.parametrize("name", ["drct", "WDIR", "Direction (deg)", "wave_dir", "WDIR (degT)", "D", "WDF2"])
def test_a_direction_points_to_circular(table, name):
    rows = table.assign(**{name: np.linspace(0, 350, 24)})
    with pytest.warns(UserWarning, match="circular=360") as said:
        grid(rows, **FAST)
    assert len(said) == 1
    grid(rows, circular=False, **FAST)


@pytest.mark.parametrize("name", ["parameter", "Units of Measure", "ELEMENT"])
def test_rows_of_several_quantities_or_units_are_warned_of(table, name):
    rows = table.assign(value=1.0, **{name: ["first", "second"] * 12})
    with pytest.warns(UserWarning, match=f'differ in "{name}", which holds "first", "second"'):
        grid(rows, **FAST)
    grid(rows.assign(value=[1.0, np.nan] * 12), **FAST)


def test_a_lone_station_at_zero_is_warned_of(table):
    zero = pd.DataFrame({"lat": [0.0], "lon": [0.0]})
    with pytest.warns(UserWarning, match="1 row lies at 0°N 0°E"):
        grid(pd.concat([table, zero]).assign(t=1.0), **FAST)
    grid(pd.concat([table.assign(lat=table.lat - 40), zero]).assign(t=1.0), **FAST)


@pytest.mark.parametrize(("name", "times"), [("Jahr", [2019, 2020]), ("decimal_year", [2020.04, 2020.12])])
def test_a_lone_year_sorts_the_rows(table, name, times):
    rows = pd.concat([table.assign(t=level, **{name: time}) for level, time in zip((3.0, 5.0), times, strict=True)])
    np.testing.assert_allclose(grid(rows, **FAST)["t"].mean(["lat", "lon"]).sel(time=times), [3, 5])


def test_rows_are_merged_by_inverse_variance(merged):
    rows = pd.DataFrame(
        {
            "x": [0, 0, np.nan, 1, 1, 2, 2, 3, 3, 4],
            "y": 0,
            "v": [10, 20, 7, 10, 20, 10, 20, 10, np.nan, 10],
            "e": [1, 2, 9, 0, 2, np.nan, 2, 3, 1, np.nan],
        },
        index=list("abcdefghij"),
    )
    errors = [np.sqrt(0.8), 0, np.sqrt(2), 3, np.nan]
    for given in ("e", rows["e"].to_numpy(), rows["e"][::-1]):
        with pytest.warns(UserWarning, match="Left out 1"):
            found = merged(rows, None if isinstance(given, str) else "v", time=False, sample_error=given)
        np.testing.assert_allclose(found.values, [12, 10, 15, 10, 10])
        np.testing.assert_allclose(found.sample_error, errors)
    np.testing.assert_allclose(merged(rows[:2], "v", time=False, sample_error=2).sample_error, [np.sqrt(2)])
    for given, words in ((-1, "negative"), ([1, 2], "one entry for each of the table's 10 rows"), ("f", "no column")):
        with pytest.raises(ValueError, match=words):
            merged(rows.fillna({"x": 5}), "v", time=False, sample_error=given)


def test_covariates_follow_the_rows_and_are_not_gridded(table, merged):
    rows = pd.concat([table.assign(date=f"2020-01-0{day}", t=day, Height=100 * table.lat) for day in (1, 2)])
    like = xr.Dataset(coords={"lat": np.arange(40.0, 45), "lon": np.arange(-8.0, -2)})
    like = like.assign(height=100 * like.lat + 0 * like.lon, only_in_the_target=like.lat * like.lon)
    found = merged(rows, like=like, covariates=["height", "only_in_the_target"])
    assert found.values.attrs["long_name"] == "t" and list(found.covariates) == ["height"]
    np.testing.assert_allclose(found.covariates["height"], [100 * found.points[:, 0]] * 2)


def test_the_command_says_how_it_read_the_table(table, tmp_path, capsys):
    rows = table.assign(lon=-table.lon, t_qc=1).rename(columns={"lon": "Longitude (°W)"})
    rows = pd.concat([rows.assign(valid=f"2020-01-0{day} 06:53", **{"t (K)": 280.0}) for day in (1, 2)])
    rows.astype({"t (K)": object}).replace({280.0: "x"})[:1].pipe(lambda one: pd.concat([rows, one])).to_csv(
        tmp_path / "in.csv", index=False
    )
    line = f"grid {tmp_path}/in.csv -o {tmp_path}/out.nc --resolution 1 --theta 4e4 --pool day --missing x"
    assert main(line.split()) == 0
    said = capsys.readouterr().out
    assert 'position: "lat" and "Longitude (°W)" counted to the west, as latitude and longitude in degrees' in said
    assert "geometry: the sphere" in said and 'values: "t (K)" in K' in said and '"t_qc" (a flag)' in said
    assert 'time: "valid", pooled by day (2 steps, 2020-01-01 to 2020-01-02)' in said


def test_the_command_stores_a_column_whose_name_netcdf_refuses(table, tmp_path, capsys):
    table.assign(**{"%RH": 50, "air temp": 3}).to_csv(tmp_path / "in.csv", index=False)
    assert main(f"grid {tmp_path}/in.csv -o {tmp_path}/out.nc --resolution 1 --theta 4e4".split()) == 0
    assert levels_of(xr.load_dataset(tmp_path / "out.nc")["var_%RH"]) == 50 and not capsys.readouterr().err
