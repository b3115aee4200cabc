import math

import pytest
import xarray as xr

from kbr_grid.cf.labels.attributes import grid_mappings
from kbr_grid.cf.labels.units import angle_in, degrees_in, metres_in

SURVEY_FOOT = 1200 / 3937


@pytest.mark.parametrize(
    ("units", "metres"),
    [
        *[(units, 1) for units in ("m", "Meter", "metres", "meters MSL", "m (UTM 33N)")],
        *[(units, 1000) for units in ("km", "KM", "kilometres", "1000 m", "10^3 m", "1e3m", "km from radar")],
        *[(units, SURVEY_FOOT) for units in ("US survey foot", "US_survey_feet", "Foot_US", "us-ft", "ftUS")],
        ("0.30480060960121924 metre", SURVEY_FOOT),
        ("ft", 0.3048),
        ("100km", 1e5),
        ("mm", 1e-3),
        ("Mm", 1e6),
        ("µm", 1e-6),
        ("Miles", 1609.344),
        ("nautical miles", 1852),
        ("yard", 0.9144),
    ],
)
def test_lengths(units, metres):
    assert metres_in(units) == pytest.approx(metres, rel=1e-9)


@pytest.mark.parametrize(
    "units", ["", "1", "px", "points", "degrees", "m s-1", "m2", "m/s", "K", "hPa", "0 m", "9**9**9 m", "m" * 999, "("]
)
def test_what_is_no_length(units):
    assert metres_in(units) is None


@pytest.mark.parametrize(
    ("units", "degrees"),
    [
        ("degrees latitude", 1),
        ("°E", 1),
        ("degrees", 1),
        ("degrees_west", -1),
        ("degrees_S", -1),
        ("radians", math.degrees(1)),
        ("microradian", math.degrees(1e-6)),
        ("arcsec", 1 / 3600),
    ],
)
def test_angles(units, degrees):
    assert degrees_in(units) == pytest.approx(degrees)


@pytest.mark.parametrize("units", ["degC", "degree_Celsius", "m", "1", "percent", "rad s-1"])
def test_what_is_no_angle(units):
    assert angle_in(units) is None


@pytest.mark.parametrize(
    ("attribute", "parsed"),
    [
        ("", {}),
        ("crs", {"crs": ()}),
        ("wgs: lat lon osgb: x y", {"wgs": ("lat", "lon"), "osgb": ("x", "y")}),
        ("osgb:x y  wgs : lat lon", {"osgb": ("x", "y"), "wgs": ("lat", "lon")}),
    ],
)
def test_both_forms_of_grid_mapping(attribute, parsed):
    assert grid_mappings(xr.Variable((), 0, {"grid_mapping": attribute})) == parsed
    assert grid_mappings(xr.Variable((), 0, encoding={"grid_mapping": attribute})) == parsed
