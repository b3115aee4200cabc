"""Hemispheres, minutes and units, in a header, a row of units or a cell."""

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error")

# Each table has two stations: 42°32'15"N 8°30'W, and 0°30'S 70°15'W.
LAT, LON = [42.5375, -0.5], [-8.5, -70.25]
SPELT = {
    "west in brackets": "Latitude (°N),Longitude (°W),v\n42.5375,8.5,1\n-0.5,70.25,2",
    "west as a word": "lat,Longitude West,v\n42.5375,8.5,1\n-0.5,70.25,2",
    "west run in": "latN,lon_degW,v\n42.5375,8.5,1\n-0.5,70.25,2",
    "positive west": "lat,lon (deg; positive west),v\n42.5375,8.5,1\n-0.5,70.25,2",
    "negative west": "lat (N+/S-),lon (negative west),v\n42.5375,-8.5,1\n-0.5,-70.25,2",
    "both sides": "lat (N/S),lon (E/W),v\n42.5375,-8.5,1\n-0.5,-70.25,2",
    "south": "lat [degrees_south],lon,v\n-42.5375,-8.5,1\n0.5,-70.25,2",
    "plurals": "lats,lons,v\n42.5375,-8.5,1\n-0.5,-70.25,2",
    "s for start": "lat_s,lon_s,v\n42.5375,-8.5,1\n-0.5,-70.25,2",
    "a datum": "LAT_WGS84,Longitude (WGS 84),v\n42.5375,-8.5,1\n-0.5,-70.25,2",
    "another word": "obs_lat,obs_lon,v\n42.5375,-8.5,1\n-0.5,-70.25,2",
    "THREDDS": 'latitude[unit="degrees_north"],longitude[unit="degrees_west"],v\n42.5375,8.5,1\n-0.5,70.25,2',
    "units row": "lat,lon,v\ndegrees_north,degrees_west,1e-3\n42.5375,8.5,1\n-0.5,70.25,2",
    "x and y in degrees": "y (°N),x (°W),v\n42.5375,8.5,1\n-0.5,70.25,2",
    "radians": "lat (rad),lon (rad),v\n0.74241939,-0.14835299,1\n-0.00872665,-1.22609380,2",
    "hundredths": "lat (0.01 deg),lon (0.01 degrees_west),v\n4253.75,850,1\n-50,7025,2",
    "cells": "lat,lon,v\n42°32'15\"N,8°30'W,1\n0°30'S,70°15'00\"W,2",
    "typeset cells": "lat,lon,v\n42º 32′ 15″ N,8˚30’ W,1\n0° 30′ S,70°15'00''W,2",
    "side first": "lat,lon,v\nN42 32.25,W 008 30,1\nS 0 30.0,W070 15,2",
    "colons": "lat,lon,v\n42:32:15,-8:30:00,1\n-0:30:00,-70:15,2",
    "dashes": "lat,lon,v\n42-32-15N,008-30W,1\n00-30S,070-15W,2",
    "letters": "lat,lon,v\n42d32m15s,8d30m00sW,1\n-0d30m00s,70d15mW,2",
    "decimal cells": "lat;lon;v\n42,5375° N;8,5 W;1\n0,5S;70,25w;2",
    "cells under x and y": "y,x,v\n42.5375N,8.5W,1\n0.5S,70.25W,2",
    "cell over header": "lat,lon (°W),v\n42.5375,8.5W,1\n-0.5,70.25,2",
    "minutes": "lat_deg,lat_min,lon_deg,lon_min,v\n42,32.25,-8,30,1\n-0,30,-70,15,2",
    "seconds": "lat_d,lat_m,lat_s,lon_d,lon_m,lon_s,v\n42,32,15,-8,30,0,1\n0,-30,0,-70,15,,2",
    "in brackets": "Lat (deg),Lat (min),Lon (deg W),Lon (min),v\n42,32.25,8,30,1\n-0,30,70,15,2",
    "bare minutes": "lat,min,NS,lon,min,EW,v\n42,32.25,N,8,30,W,1\n0,30,S,70,15,W,2",
    "merged header": "Latitude,,Longitude,,v\ndeg,min,deg,min,K\n42,32.25,-8,30,1\n-0,30,-70,15,2",
    "hemispheres": "lat_hem,lon_hem,lat,lon,v\nN,W,42.5375,8.5,1\nS,W,0.5,70.25,2",
    "both forms": "lat_deg,lat_min,lon_deg,lon_min,lat,lon,v\n42,32,8,30,42.5375,-8.5,1\n0,30,70,15,-0.5,-70.25,2",
    "GPS": "lat (ddmm.mm),a,lon (dddmm.mm),b,v\n4232.25,N,00830.00,W,1\n0030.00,S,07015.00,W,2",
    "packed seconds": "lat_ddmmss,lon_ddmmss,v\n423215,-83000,1\n-3000,-701500,2",
    "points": "geometry,v\nSRID=4326;POINT (-8.5 42.5375),1\nSRID=4326;POINT(-70.25 -0.5),2",
    "beside x and y": "x,y,lat,lon,v\n5,6,42.5375,-8.5,1\n7,8,-0.5,-70.25,2",
}


@pytest.mark.parametrize("way", SPELT)
def test_the_same_places_however_they_are_spelt(read, way):
    found = read(SPELT[way])
    np.testing.assert_allclose([found.y, found.x], [LAT, LON], atol=1e-6)
    assert found.units == "degrees" and list(found.variables) == ["v"]


@pytest.mark.parametrize("header", [0, [0, 1]])
def test_a_row_of_units_in_a_dataframe(read, tmp_path, header):
    (tmp_path / "in.csv").write_text(SPELT["units row"])
    found = read(pd.read_csv(tmp_path / "in.csv", header=header))
    np.testing.assert_allclose([found.y, found.x], [LAT, LON])
    assert found.variables["v"].attrs["units"] in ("1e-3", "0.001")


@pytest.mark.parametrize(
    ("content", "units", "y"),
    [
        ("x (km),y (km),v\n1.5,2.5,1", "km", 2.5),
        ("x_km,y_km,v\n1.5,2.5,1", "km", 2.5),
        ("x/km,y/km,v\n1.5,2.5,1", "km", 2.5),
        ("x,y,v\nkm,km,K\n1.5,2.5,1", "km", 2.5),
        ("x,y,v\n1.5 km,2500 m,1", "km", 2.5),
        ("Easting [km],Northing [m],v\n1.5,2500,1", "km", 2.5),
        ("easting (m; UTM 32N),northing (m; UTM 32N),v\n1.5,2.5,1", "m", 2.5),
        ("lon (m),lat (m),v\n1.5,2500,1", "m", 2500),
        ("x,y,v\n1.5,2.5,1", "", 2.5),
    ],
)
def test_lengths(read, content, units, y):
    found = read(content)
    assert (found.units, found.x.item(), found.y.item()) == (units, 1.5, y)


def test_what_only_looks_like_a_part_of_the_position_is_left_alone(load):
    assert load("lat,lon,min,max\n42,8,3,9\n").to_numpy().tolist() == [[42, 8, 3, 9]]
    assert load("lat,lat_min,lat_max,lon,v\n42,41,43,8,1\n", values="v").to_numpy().tolist() == [[42, 8, 1]]
    assert load("lat,lon,v,wind\n42,8,1,W\n").to_numpy().tolist() == [[42, 8, 1]]


def test_one_named_axis_finds_its_partner(load):
    content = "start_lat,start_lon,end_lat,end_lon,v\n1,2,3,4,5\n"
    assert load(content, x="end_lon").to_numpy().tolist() == [[3, 4, 5]]


@pytest.mark.parametrize(
    ("content", "words", "x"),
    [
        ("lat,lon (°W),v\n1,-8.5,1", "negative as well. They are taken to lie in the west", -8.5),
        ("lat,lon (GK),v\n1,8.5,1", 'units "GK" of "lon \\(GK\\)" are not understood', 8.5),
        ("lat,lon,v\n1,8.5,1\nNA,7.5W,NA", "'8.5' in column \"lon\", line 2, has no hemisphere", 8.5),
        ("y,x (blocks),v\n1,8.5,1", 'units "blocks"', 8.5),
        ("lat,lon,side,v\n1,8.5,W,1", '"side" is not taken as a hemisphere', 8.5),
    ],
)
def test_a_guess_is_said(read, content, words, x):
    with pytest.warns(UserWarning, match=words):
        assert read(content).x.item() == x


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("lat,lon,v\n8°30'W,42°N,1", "is not a latitude. If the columns are swapped"),
        ("lat,lon,v\n42°N,8°30'O,1", "Ost.*Ouest"),
        ("lat,lon,v\n42°75'N,8°W,1", "line 2, is not a number or an angle"),
        ("lat_deg,lat_min,lon_deg,lon_min,v\n42,75,8,30,1", "over 60 minutes"),
        ("easting,northing,zone,v\n5,6,32N,1\n7,8,33N,2", "several UTM zones"),
    ],
)
def test_a_position_that_cannot_be_right_is_refused(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)
