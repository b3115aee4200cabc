"""Tables in Excel workbooks."""

import datetime
import sys

import openpyxl
import pandas as pd
import pytest

from kbr_grid.io.tables.text import workbook

ROWS = [
    ["Rain, summer 2024"],
    [],
    ["Station", "Latitude", "Longitude", "Date", "Time", "Rain"],
    [None, "°N", "°W", None, None, "mm"],
    ["007", 42.125, "8°30'", datetime.date(2024, 7, 1), datetime.time(6, 30), 1.125],
    ["008", 43, 7.5, datetime.date(2024, 7, 1), datetime.time(6, 30)],
    ["009", 44, 6, datetime.date(2024, 7, 2), datetime.time(18), "#N/A"],
    ["Total", None, None, None, None, 1.125],
]


@pytest.fixture
def save(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.dat")
        return tmp_path / "book.dat"

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decimal", [None, ","])
def test_the_sheet_with_the_stations_is_read(load, save, decimal):
    frame = load(save(Notes=[["Made in", 2024, 7]], Data=ROWS), decimal=decimal)
    assert frame.iloc[0].tolist() == [42.125, -8.5, 1.125, pd.Timestamp("2024-07-01 06:30")]
    assert frame["x"].tolist() == [-8.5, -7.5, -6] and frame["Rain"].count() == 1


def test_further_sheets_are_named(load, save):
    with pytest.warns(UserWarning, match='Only sheet "July" .* not "August"'):
        load(save(July=ROWS, August=ROWS))


def test_text_with_a_decimal_comma_does_not_make_thousands_of_the_numbers(load, save):
    with pytest.raises(ValueError, match=r"mixed, as in '2,5' in column \"v\", row 3"):
        load(save(Data=[["x", "y", "v"], [1, 2, 1.125], [3, 4, "2,5"]]))


def test_what_cannot_be_read_says_why(load, save, monkeypatch):
    path = save(Data=ROWS)
    with pytest.raises(ValueError, match=r"old \.xls"):
        load(b"\xd0\xcf\x11\xe0" + bytes(600))
    with pytest.raises(ValueError, match="cannot be read as a workbook"):
        load(path.read_bytes()[:-200])
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="the limit is 1 kB"):
        load(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match='"xlsx" extra'):
        load(path)
