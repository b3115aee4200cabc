"""Grids and tables understand the same names and codes, and a column's name never hides another column."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.cf.labels.attributes import is_time
from kbr_grid.cf.values.directions import is_direction
from kbr_grid.cf.values.variables import quantities
from kbr_grid.cli import main

RNG = np.random.default_rng(0)
LAT, LON, VALUES = RNG.uniform(30, 31, (3, 12))


def gridded(columns, **arguments):
    return kbr_grid.grid(pd.DataFrame(columns), **{"resolution": 0.5, "theta": 1e3, "record": False} | arguments)


@pytest.mark.parametrize("y, x", [("latitud", "longitud"), ("Breite", "Laenge"), ("TLAT", "TLONG"), ("gphit", "glamt")])
def test_positions(y, x):
    assert find_layout(xr.DataArray(np.ones((2, 2)), {y: [30.0, 31], x: [5.0, 6]})).kind == "geographic"
    result = gridded({y: LAT, x: LON, "t": VALUES})
    assert list(result) == ["t"]
    assert find_layout(result).kind == "geographic"


def test_times():
    assert all(map(is_time, ["Zeit", "fecha", "jahr", "doy", "ocean_time"]))
    assert not any(map(is_time, ["dy", "hr", "depth"]))
    assert list(gridded({"lat": LAT, "lon": LON, "t": VALUES, "jday": 7, "hr": VALUES}, time=False)) == ["t", "hr"]


@pytest.mark.parametrize("name", ["land_mask", "landcover", "t_qartod", "status", "num_pixels", "t_accuracy", "t_nobs"])
def test_flags_classes_counts_and_errors(name):
    assert quantities(xr.Dataset({key: (("y", "x"), np.ones((2, 2))) for key in ("t", name)})) == ["t"]
    assert list(gridded({"lat": LAT, "lon": LON, "t": VALUES, name: np.arange(12) % 2})) == ["t"]


def test_a_column_of_fractions_is_no_mask_whatever_its_name():
    assert list(gridded({"lat": LAT, "lon": LON, "dry": VALUES, "wet": VALUES})) == ["dry", "wet"]


@pytest.mark.parametrize("name", ["WDF2", "Windrichtung", "wind_dir"])
def test_directions(name):
    assert is_direction(xr.Variable("x", [350.0]), name)
    with pytest.warns(UserWarning, match="looks like a direction"):
        gridded({"lat": LAT, "lon": LON, name: np.arange(12) * 30.0})


@pytest.mark.parametrize("code", [255, -128, 65534])
def test_missing_values(code):
    values = np.where(np.arange(12) < 2, code, VALUES)
    with pytest.warns(UserWarning, match=f"holds {code}"):
        kbr_grid.fill(xr.DataArray(values.reshape(3, 4), dims=("y", "x")), theta=1.0)
    with pytest.warns(UserWarning, match=f"holds {code} in 2 of 12 rows"):
        gridded({"lat": LAT, "lon": LON, "t": values})
    assert gridded({"lat": LAT, "lon": LON, "t": values}, missing=code)["t"].max() < 32


def test_a_spreadsheets_day_numbers_under_the_name_time_get_a_warning():
    columns = {"lat": np.tile(LAT, 2), "lon": np.tile(LON, 2), "time": np.repeat([45376.25, 45376.75], 12), "t": 1.5}
    with pytest.warns(UserWarning, match="day numbers of a spreadsheet"):
        gridded(columns)
    assert str(gridded(columns, date_format="spreadsheet")["time"].values[0])[:13] == "2024-03-25T06"


@pytest.mark.parametrize("resolution", [25, 1000])
def test_a_resolution_that_was_meant_as_a_length(resolution):
    with pytest.warns(UserWarning, match="is in degrees"):
        gridded({"lat": LAT, "lon": LON, "t": VALUES}, resolution=resolution)


def test_columns_that_netcdf_refuses_are_written_under_names_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"lat": LAT, "lon": LON, "%RH": 1.5, "var_%RH": 2.5})
    table.to_csv("in.csv", index=False)
    field = xr.DataArray(np.ones((2, 2)), {"lat": [30.0, 31], "lon": [30.0, 31]}, name="f")
    field.to_netcdf("in.nc")
    for command in ("grid in.csv --resolution 0.5 --theta 1000", "regrid in.nc --like in.csv"):
        assert main([*command.split(), "-o", "out.nc", "--overwrite"]) == 0
        written = xr.load_dataset("out.nc")
        np.testing.assert_allclose([written["var_%RH_2"].mean(), written["var_%RH"].mean()], [1.5, 2.5])
    with pytest.raises(ValueError, match="would have the same name"):
        kbr_grid.regrid(field, table.assign(**{"a/b": 1, "a_b": 2}))
    result = kbr_grid.regrid(field.to_dataset(), table.assign(f=3, point_f=4))
    assert [int(result[name][0]) for name in ("point_point_f", "point_f")] == [3, 4]
