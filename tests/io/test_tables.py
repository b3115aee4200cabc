"""Tables however they are saved: delimiters, headers, numbers, missing cells and limits."""

import csv
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from kbr_grid.io.tables.sentinels import likely_sentinel
from kbr_grid.io.tables.targets import placed_table
from kbr_grid.io.tables.text import delimited, rows

PLAIN = "name,lat,lon,rain\nZürich,47.38,8.54,1250.5\nBern,46.95,-7.45,3\nChur,46.85,9.53,0.25\n"
ROWS = [[47.38, 8.54, 1250.5], [46.95, -7.45, 3], [46.85, 9.53, 0.25]]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")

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
    "header again": PLAIN.replace("Chur", "name,lat,lon,rain\nChur"),
    "footnote": PLAIN + "Source: the weather service,,,\n",
    "commas at the end": PLAIN.replace("\n", ",,\n"),
    "R's row numbers": '"lat" "lon" "rain"\n"1" 47.38 8.54 1250.5\n"2" 46.95 -7.45 3\n"3" 46.85 9.53 0.25\n',
    "units in the cells": PLAIN.replace(".5\n", ".5 mm\n").replace(",3\n", ",3mm\n"),
    "Fortran": PLAIN.replace("1250.5", "1.2505D+03"),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_same_rows_however_they_are_saved(load, way):
    np.testing.assert_array_equal(load(SAVED[way]), ROWS)


@pytest.mark.parametrize("blank", ["NA", "", "n/a", "NaN", "#N/A", "-", "inf", "M", "MM", "\\N"])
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
        ("lat,latitude,lon,v\n1,2,3,4\n", 'More than one column may be latitude or y: "lat", "latitude"'),
        (PLAIN.replace("1250.5", "T"), "trace of rain, replace it by 0"),
        (PLAIN.replace("1250.5", "x"), 'pass missing="x"'),
        (PLAIN.replace("1250.5", "12 mm").replace("0.25", "1 cm"), "line 4, is not in mm"),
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
    assert load("a,b,c\n1,2,3\n", x="a", y="B").to_dict("records") == [{"y": 2, "x": 1, "c": 3}]
    assert load("x,y,date,v\n1,2,01/02/2024,5\n", date_format="%d/%m/%Y")["time"].item() == pd.Timestamp("2024-02-01")


def test_a_file_with_no_header_works_with_the_argument_that_the_error_names(shared, load):
    with pytest.raises(ValueError, match=r'no header.*line 2.*columns=\("lat", "lon", "value"\)'):
        load(shared / "pressure_stations.csv")
    frame = load(shared / "pressure_stations.csv", columns=("lat", "lon", "value"))
    np.testing.assert_array_equal(frame, np.loadtxt(shared / "pressure_stations.csv", delimiter=",", skiprows=1))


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


def test_words_and_numbers_may_both_stand_for_no_value(load):
    content = PLAIN.replace("1250.5", "x").replace("0.25", "-9999")
    with pytest.raises(ValueError, match=r'missing=\("x", -9999\)'):
        load(content, missing="x")
    np.testing.assert_array_equal(load(content, missing=["x", -9999])["rain"], [np.nan, 3, np.nan])


def test_a_value_with_its_flag_is_not_silently_a_decimal_comma(load):
    with pytest.warns(UserWarning, match='"TMP" is read with decimal commas'):
        load('lat,lon,TMP\n47.38,8.54,"+0250,1"\n46.95,7.45,"+0231,1"\n')


def test_what_describes_a_quantity_is_not_one(read):
    names = "id,lat,lon,t,t_err,t_sd,t_qc,n_obs,t_count,cloud_type,cycle_number,start_lat,start_lon,SD,sigma_t,height"
    content = names + "\n" + ",".join(["1"] * 16) + "\n"
    found = read(content)
    assert list(found.variables) == ["t", "SD", "sigma_t", "height"]
    assert found.passed_over["t_sd"] == "an error" and found.passed_over["n_obs"] == "a count"
    assert list(read(content, values="t_err").variables) == ["t_err"]
    assert list(read("lat,lon,count\n1,2,3\n").variables) == ["count"]
    classes = pd.DataFrame({"x": [1], "y": [2], "v": [3], "soil": pd.Categorical([4]), "wet": [True]})
    assert list(read(classes).variables) == ["v"]


def test_units_of_values_are_kept(read):
    found = read("lat,lon,t (°C),t (max),wind,rain\n,,,,m s-1,\n1,2,3,4,5,6 mm\n")
    units = {name: variable.attrs.get("units") for name, variable in found.variables.items()}
    assert units == {"t (°C)": "°C", "t (max)": None, "wind": "m s-1", "rain": "mm"}


def test_a_name_may_repeat_among_columns_that_are_not_used(load):
    assert load("lat,lon,t,QF,s,QF\n1,2,3,0,4,0\n").to_numpy().tolist() == [[1, 2, 3, 4]]


def test_a_target_keeps_every_row_and_column(tmp_path):
    (tmp_path / "t.csv").write_text("id,name,lat,Lon (°W),n\n007,b,2N,3,4\n008,lost,,,\n009,a,1°30'S,3,5\n")
    target = placed_table(tmp_path / "t.csv")
    assert target.frame["id"].tolist() == ["007", "008", "009"] and list(target.frame)[3] == "Lon (°W)"
    np.testing.assert_array_equal([target.y, target.x], [[2, np.nan, -1.5], [-3, np.nan, -3]])
    assert target.units == "degrees"


def test_long_tables_are_the_same_in_every_batch(load, monkeypatch):
    monkeypatch.setattr(rows, "_BATCH_CELLS", 30)
    monkeypatch.setattr(rows, "HEAD_ROWS", 30)
    lines = [f"{k};{k},5;{k % 7},25" for k in range(300)]
    lines[200] = "200;200,5;NA"
    lines[250] = "250;250,5;1.250,5"
    expected = np.array([[k + 0.5, k, k % 7 + 0.25] for k in range(300)])
    expected[[200, 250], 2] = np.nan, 1250.5
    np.testing.assert_array_equal(load("\n".join(["x;y;v", *lines, "Total;1;2"])), expected)
    with pytest.raises(ValueError, match="line 302"):
        load("\n".join(["x;y;v", *lines, "1;2;wet"]))


def test_a_long_cell_and_a_long_header_are_read(load):
    limit = csv.field_size_limit()
    outline = '"POLYGON((' + "1.5 2.5," * 20_000 + '))"'
    np.testing.assert_array_equal(load(PLAIN.replace("Bern", outline)), ROWS)
    np.testing.assert_array_equal(load(PLAIN.replace("rain\n", "rain" + "," * 100_000 + "\n")), ROWS)
    assert csv.field_size_limit() == limit


def test_the_limits_are_stated(load, monkeypatch):
    with pytest.raises(ValueError, match="has 20,005 fields, and the limit is 20,000"):
        load(PLAIN.replace("rain\n", "rain" + ",a" * 20_001 + "\n"))
    monkeypatch.setattr(delimited, "LONGEST_LINE", 1000)
    with pytest.raises(ValueError, match=r"Line 3 .* longer than the limit of 1,000 characters"):
        load(PLAIN.replace("Bern", "B" * 1000))


def test_the_cells_of_a_table_are_never_all_objects_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_BATCH_CELLS", 2000)
    monkeypatch.setattr(rows, "HEAD_ROWS", 50)
    monkeypatch.setattr(delimited, "_BLOCK", 10_000)
    table = pd.DataFrame(np.random.default_rng(0).random((30_000, 4)).round(5), columns=["x", "y", "a", "b"])
    table.to_csv(tmp_path / "t.csv", index=False)
    tracemalloc.start()
    placed_table(tmp_path / "t.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A cell takes 8 bytes as a number, and over 60 as a string in a list.
    assert peak < 30 * table.size


def test_ocean_data_view_names_each_station_once(load):
    header = "//ODV\nCruise;Station;Type;Longitude [degrees_east];Latitude [degrees_north];Depth;T\n"
    frame = load(header + "a;1;B;8.5;40.5;0;20\n;;;;;10;19\na;2;B;9.5;41.5;0;18\n;;;;;10;17\n")
    assert frame.to_numpy().tolist() == [
        [40.5, 8.5, 20, 0],
        [40.5, 8.5, 19, 10],
        [41.5, 9.5, 18, 0],
        [41.5, 9.5, 17, 10],
    ]


def test_an_error_cell_does_not_make_a_title_of_the_first_row(load):
    with pytest.warns(UserWarning, match="Left out 1 of 2 rows"):
        load("#N/A,2,3\n4,5,6\n", columns="lat,lon,v")


def test_a_dataframe_may_hold_anything_beside_its_numbers(load):
    frame = pd.DataFrame({"x": 1, "y": 2, "v": [1.125, "M"], "notes": ["1,5", "a"], "tags": [["a"], ["b"]]})
    np.testing.assert_array_equal(load(frame)["v"], [1.125, np.nan])
