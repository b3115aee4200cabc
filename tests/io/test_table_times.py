"""The time of each row, by the names of the columns or by their content."""

import cftime
import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error")

TIMES = [pd.Timestamp("2024-02-13 06:30"), pd.Timestamp("2024-03-01 18:00")]


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        ("time", "2024-02-13T07:30:00+01:00", "2024-03-01T18:00Z"),
        ("Date", "13.02.2024 06:30", "01.03.2024 18:00"),
        ("date", "2/13/2024 6:30 AM", "3/1/2024 6:00 PM"),
        ("valid", "2024-02-13 06:30", "2024-03-01 18:00"),
        ("when", "13-Feb-24 06:30", "01-Mar-24 18:00"),
        ("when", '"Feb 13, 2024 06:30"', '"Mar 1, 2024 18:00"'),
        ("sampled", "2024-02-13 06:30:00 UTC", "2024-03-01 18:00:00 UTC"),
        ("MESS_DATUM", "202402130630", "202403011800"),
        ("JULD (days since 2024-02-13 06:30)", "0", "17.479166666666668"),
        ("epoch", "1707805800", "1709316000"),
        ("date,time", "2024-02-13,06:30", "2024-03-01,18:00"),
        ("DATE,TIME", "20240213,0630", "20240301,1800"),
        ("date,time", "2024-02-13,630", "2024-03-01,1800"),
        ("Datum,Uhrzeit", "13.02.2024,06:30:00", "01.03.2024,18:00:00"),
        ("mon/day/yr,hh:mm", "02/13/2024,06:30", "03/01/2024,18:00"),
        ("date,hour", "2024-02-13,6.5", "2024-03-01,18"),
        ("date,hour,minute", "2024-02-13,6,30", "2024-03-01,18,0"),
        ("date,time", "2024-02-13,2024-02-13 06:30", "2024-03-01,2024-03-01 18:00"),
        ("year,month,day,hour,minute", "2024,2,13,6,30", "2024,3,1,18,0"),
        ("YYYY,MM,DD,hh,mm", "2024,02,13,06,30", "2024,03,01,18,00"),
        ("YR,MO,DY,HR", "2024,2,13,6.5", "2024,3,1,18.0"),
        ("YY,MM,DD,hhmm", "24,2,13,630", "24,3,1,1800"),
        ("DD,MM,YYYY,time", "13,2,2024,6:30", "1,3,2024,18:00"),
        ("MM,DD,YYYY,time", "2,13,2024,6:30", "3,1,2024,18:00"),
        ("Year,Month,Day,Time", "2024,Feb,13,6:30", "2024,March,1,18:00"),
        ("Jahr,Monat,Tag,Stunde,Minute", "2024,2,13,6,30", "2024,3,1,18,0"),
        ("year,doy,hour", "2024,44,6.5", "2024,61,18"),
        ("valid,peak_wind_time", "2024-02-13 06:30,2024-02-13 06:12", "2024-03-01 18:00,M"),
        ("opened,valid", "1950-01-01,2024-02-13 06:30", "1950-01-01,2024-03-01 18:00"),
    ],
)
def test_times(load, names, first, second):
    frame = load(f"x,y,v,{names}\n1,2,3,{first}\n1,2,4,{second}\n")
    assert list(frame) == ["y", "x", "v", "time"]
    assert frame["time"].dt.round("s").tolist() == TIMES


@pytest.mark.parametrize(
    "index",
    [
        pd.DatetimeIndex(TIMES),
        pd.DatetimeIndex(TIMES, tz="UTC").tz_convert("Europe/Zurich"),
        pd.PeriodIndex(TIMES, freq="min"),
        pd.Index(map(str, TIMES)),
        pd.MultiIndex.from_arrays([["a", "a"], TIMES]),
    ],
)
def test_an_unnamed_index(load, index):
    assert load(pd.DataFrame({"x": 1, "y": 2, "v": [3, 4]}, index))["time"].tolist() == TIMES


def test_dates_of_another_calendar_stay(load):
    dates = [cftime.Datetime360Day(2000, 2, day) for day in (29, 30)]
    assert load(pd.DataFrame({"x": 1, "y": 2, "v": [3, 4], "step": dates}))["time"].tolist() == dates


def test_short_names_are_values_where_they_are_no_part_of_a_date(load):
    assert list(load("x,y,year,mm\n1,2,2024,35.5\n")) == ["y", "x", "mm", "time"]
    assert list(load("x,y,date,hour,max,min\n1,2,2024-01-01,3,9,5\n")) == ["y", "x", "max", "min", "time"]
    assert list(load("x,y,datum,v\n1,2,WGS84,5\n")) == ["y", "x", "v"]


def test_a_time_of_day_under_another_name_is_not_added(load):
    assert load("x,y,date,tmax,at\n1,2,2024-01-01,5,14:30\n")["time"].item() == pd.Timestamp("2024-01-01")


def test_hour_24_is_the_next_midnight(load):
    assert load("x,y,v,date,hour\n1,2,3,2024-01-31,24\n")["time"].item() == pd.Timestamp("2024-02-01")


def test_a_day_that_does_not_exist_is_left_out_with_a_word(load):
    with pytest.warns(UserWarning, match="1 of 2 rows that have no position or time; the first is line 3"):
        assert len(load("x,y,v,year,month,day\n1,2,3,2023,2,28\n1,2,3,2023,2,29\n")) == 1


@pytest.mark.parametrize(("number", "form"), [(45352, "spreadsheet"), (20240301, "%Y%m%d")])
def test_plain_numbers_stay_until_their_format_is_given(load, number, form):
    content = f"x,y,v,date\n1,2,3,{number}\n"
    with pytest.warns(UserWarning, match=f'date_format="{form}"'):
        assert load(content)["time"].item() == number
    assert load(content, date_format=form)["time"].item() == pd.Timestamp("2024-03-01")


def test_the_days_on_which_stations_opened_are_no_time(read):
    rows = "".join(f"{k},{k},5,19{50 + k}-01-01\n" for k in range(8))
    with pytest.warns(UserWarning, match='"since" holds dates, but most places have only one'):
        assert read("x,y,v,since\n" + rows).time is None


def test_one_date_for_all_rows_labels_the_map(read):
    found = read("x,y,v,valid\n1,2,3,2024-02-13 06:30\n3,4,5,2024-02-13 06:30\n")
    assert found.time is None and found.rest["time"] == np.datetime64(TIMES[0])


def test_two_times_that_differ_are_asked_about(load):
    content = "x,y,v,run,valid\n" + "".join(f"1,2,3,2024-01-0{a},2024-01-0{b}\n" for a in (1, 2) for b in (3, 4))
    with pytest.raises(ValueError, match='"run", "valid" may each be the time'):
        load(content)
    assert load(content, time="valid")["time"].dt.day.tolist() == [3, 4, 3, 4]
    assert "time" not in load(content, time=False)


@pytest.mark.parametrize("text", ["2024", "20240101", "Jan 2024", "January 2024"])
def test_years_and_months_as_text(load, text):
    assert load(pd.DataFrame({"x": [1], "y": 2, "v": 3, "date": text}))["time"].item() == pd.Timestamp("2024-01-01")
