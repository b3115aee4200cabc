import numpy as np
import pandas as pd
import pytest

from kbr_grid.io.tables.sentinels import likely_sentinel
from kbr_grid.io.tables.stations import load_stations

PLAIN = "name,lat,lon,rain\nZürich,47.38,8.54,1250.5\nBern,46.95,-7.45,3\nChur,46.85,9.53,0.25\n"
ROWS = [[47.38, 8.54, 1250.5], [46.95, -7.45, 3], [46.85, 9.53, 0.25]]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_stations(tmp_path / "t.csv", **options)[0]

    return load


SAVED = {
    **{code: PLAIN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]},
    "semicolons": GERMAN,
    "thousands": GERMAN.replace("1250", "1.250"),
    "quoted commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "old Mac": PLAIN.replace("\n", "\r"),
    "capitals": PLAIN.replace("lat,lon", "LATITUDE,Lon (°E)"),
    "y and x": PLAIN.replace("lat,lon", "y,x"),
    "title": "Rain, July 2020\nRows,3,4\n\n" + PLAIN,
    "comments": "# lat and lon in degrees\n# " + PLAIN + "# checked 2020\n",
    "units": PLAIN.replace("rain\n", "rain\n,deg,deg,mm\n"),
    "empty rows": PLAIN.replace("\n", "\n\n,,,\n"),
    "totals": PLAIN + "Total,141.18,10.62,1253.75\n",
    "minus sign": PLAIN.replace("-", "−"),
    "sep line": "sep=;\n" + GERMAN,
}


@pytest.mark.parametrize("way", SAVED)
def test_the_same_rows_however_they_are_saved(load, way):
    np.testing.assert_array_equal(load(SAVED[way]), ROWS)


@pytest.mark.parametrize("blank", ["NA", "", "n/a", "NaN", "#N/A", "-", "inf"])
def test_missing_cells(load, blank):
    np.testing.assert_array_equal(load(PLAIN.replace("1250.5", blank))["rain"], [np.nan, 3, 0.25])
    with pytest.warns(UserWarning, match="1 of 3 rows that have no position; the first is line 2"):
        np.testing.assert_array_equal(load(PLAIN.replace("47.38", blank)), ROWS[1:])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN.replace("1250.5", "about 12"), "'about 12' in column \"rain\", line 2, is not a number"),
        (PLAIN.replace("1250.5", "1250,5"), "Line 2 .* has 5 fields"),
        (PLAIN.replace(",-7.45", ""), "Line 3 .* has 3 fields"),
        (PLAIN.replace("Zürich", '"Zürich'), "quote"),
        ("lat,lon,rain\n", "no rows"),
        ("a,b,c\n1,2,3\n", 'No column is named as latitude or y.*"a", "b", "c".*x="NAME"'),
        ("lat,lon,x,y,v\n1,2,3,4,5\n", "More than one column"),
        ("lat,lon,v,v\n1,2,3,4\n", 'Two columns are named "v"'),
        ("x;y;v\n1;2;1,250\n3;4;7\n", 'decimals or thousands. Pass decimal="."'),
        ("x,y,date,v\n1,2,01/02/2024,5\n", 'day or the month. Pass date_format="%d/%m/%Y" or'),
        ("x,y,date,v\n1,2,2024-01-01,5\n1,3,soon,6\n", "'soon' in column \"date\", line 3"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(load, content, words):
    with pytest.raises(ValueError, match=words):
        load(content)


def test_the_named_arguments_settle_it(load):
    assert load("x;y;v\n1;2;1,250\n", decimal=",")["v"].tolist() == [1.25]
    assert load("x;y;v\n1;2;1,250\n", decimal=".")["v"].tolist() == [1250]
    assert load("a,b,c\n1,2,3\n", x="a", y="B").to_dict("records") == [{"b": 2, "a": 1, "c": 3}]
    assert load("x,y,date,v\n1,2,01/02/2024,5\n", date_format="%d/%m/%Y")["date"].item() == pd.Timestamp("2024-02-01")


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("time", "2024-02-13T07:00:00+01:00"),
        ("Date", "13.02.2024 06:00"),
        ("date", "2/13/2024 6:00"),
        ("date,time", "2024-02-13,06:00"),
        ("date,hour", "2024-02-13,6"),
        ("year,month,day,hour", "2024,2,13,6"),
    ],
)
def test_times(load, names, cells):
    frame = load(f"x,y,v,{names}\n1,2,3,{cells}\n")
    assert frame.to_numpy().tolist() == [[2, 1, 3, pd.Timestamp("2024-02-13 06:00")]]


def test_a_spreadsheets_day_numbers(load):
    content = "x,y,v,date\n1,2,3,45352.25\n"
    with pytest.warns(UserWarning, match='date_format="spreadsheet"'):
        assert load(content)["date"].item() == 45352.25
    assert load(content, date_format="spreadsheet")["date"].item() == pd.Timestamp("2024-03-01 06:00")


def test_a_file_with_no_header_works_with_the_argument_that_the_error_names(shared):
    with pytest.raises(ValueError, match=r'no header.*line 2.*columns=\("lat", "lon", "value"\)'):
        load_stations(shared / "pressure_stations.csv")
    frame, columns = load_stations(shared / "pressure_stations.csv", columns=("lat", "lon", "value"))
    np.testing.assert_array_equal(frame, np.loadtxt(shared / "pressure_stations.csv", delimiter=",", skiprows=1))
    assert columns.degrees


def test_a_sentinel_is_never_taken_silently(load):
    content = PLAIN.replace("0.25", "-9999")
    with pytest.raises(ValueError, match=r'"rain" holds -9999 in 1 of 3 rows.*missing=-9999'):
        load(content)
    np.testing.assert_array_equal(load(content, missing=-9999)["rain"], [1250.5, 3, np.nan])
    np.testing.assert_array_equal(load(content, missing=())["rain"], [1250.5, 3, -9999])
    with pytest.raises(ValueError, match=r"missing=\(-9999, -999\)"):
        load(content.replace(",3\n", ",-999\n"), missing=-9999)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 500, -99], -99),
        ([-5, 30, 999.9], 999.9),
        ([1, 2, 1e20], 1e20),
        ([-10_500, -200, -9999, -9999, -9999], -9999),
        ([992, 1020, 999.9], None),
        ([1003, 1020, 999], None),
        ([40, 80, 99], None),
        ([-4000, 200, -999], None),
        ([2e20, 3e21], None),
    ],
)
def test_real_readings_are_not_taken_for_sentinels(values, expected):
    assert likely_sentinel(np.array(values, dtype=float)) == expected
