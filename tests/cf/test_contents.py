"""Which variables are quantities, and which of those are directions."""

import math
import xml.etree.ElementTree as ET
from importlib.resources import files

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scenes import holed, waves

import kbr_grid
from kbr_grid.cf.values.directions import period_of
from kbr_grid.cf.values.variables import quantities
from kbr_grid.core.errors import InputWarning

pytestmark = pytest.mark.filterwarnings("error::kbr_grid.core.errors.InputWarning")


def beside_sst(name, attrs, **sst_attrs):
    field = holed(waves()).drop_attrs()
    return xr.Dataset({"sst": field.assign_attrs(units="K", **sst_attrs), name: field.assign_attrs(attrs)})


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("a", {"standard_name": "number_of_observations", "units": "1"}),
        ("a", {"standard_name": "sea_surface_temperature number_of_observations"}),
        ("a", {"standard_name": "sea_surface_temperature standard_error", "units": "K"}),
        ("a", {"long_name": "Number of valid daytime observations"}),
        ("a", {"long_name": "Estimated error standard deviation of analysed_sst", "units": "K"}),
        ("a", {"standard_name": "land_cover_lccs"}),
        ("a", {"units": "(Code table 4.201)"}),
        *[(name, {}) for name in ("nobs", "sst_count", "or_number_of_pixels", "numObs", "LU_INDEX", "cloud_type")],
        *[(name, {"units": "K"}) for name in ("analysis_error", "sses_bias", "randomError", "sst_uncertainty")],
    ],
)
def test_counts_errors_and_classes_pass_through(name, attrs):
    assert quantities(beside_sst(name, attrs)) == ["sst"]
    assert quantities(beside_sst(name, attrs), name) == [name]


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("terrain", {}),
        ("sst_std", {"units": "K"}),
        ("no2", {"long_name": "NO2 at the station"}),
        ("sst_error_corrected", {"long_name": "SST corrected for measurement error"}),
        ("frost", {"standard_name": "number_of_days_with_air_temperature_below_threshold", "units": "1"}),
        ("cdnc", {"long_name": "cloud droplet number concentration"}),
        ("a", {"long_name": "mean weighted by the number of observations"}),
        ("lat_h", {"long_name": "latent heat flux", "units": "W m-2"}),
        ("jet", {"long_name": "latitude of the strongest wind", "units": "degree"}),
        ("wind", {"standard_name": "wind_from_direction", "units": "degrees_north"}),
        ("ice", {"units": "1", "flag_values": np.uint8([251, 254]), "flag_meanings": "pole land"}),
    ],
)
def test_what_only_resembles_them_is_rebuilt(name, attrs):
    assert quantities(beside_sst(name, attrs)) == ["sst", name]


def test_an_ancillary_variable_passes_through_unless_it_is_a_quantity_of_its_own():
    ds = beside_sst("a", {"units": "K"}, ancillary_variables="a")
    xr.testing.assert_identical(ds.kbr.fill(theta=2)["a"].variable, ds["a"].variable)
    assert quantities(beside_sst("a", {"standard_name": "wind_speed"}, ancillary_variables="a")) == ["sst", "a"]


def test_an_error_that_describes_nothing_is_the_field():
    assert quantities(holed(waves()).to_dataset(name="forecast_error")) == ["forecast_error"]


def test_besides_leaves_out_what_is_not_asked_for():
    ds = beside_sst("depth_of_sea", {})
    assert quantities(ds, besides=["depth_of_sea"]) == ["sst"]
    assert quantities(ds, "depth_of_sea", besides=["depth_of_sea"]) == ["depth_of_sea"]


@pytest.mark.parametrize("opener", [kbr_grid.open_dataset, xr.open_dataset])
def test_an_enum_passes_through_and_is_filled_only_with_a_warning(opener, tmp_path):
    holed(waves()).to_netcdf(tmp_path / "in.nc")
    with netCDF4.Dataset(tmp_path / "in.nc", "a") as file:
        kind = file.createEnumType("u1", "sky_t", {"clear": 0, "ice": 5, "missing": 255})
        file.createVariable("sky", kind, ("y", "x"), fill_value=255)[:] = (
            holed((waves() > 0) * 5).fillna(255).astype("u1")
        )
    with opener(tmp_path / "in.nc") as ds:
        assert ds.kbr.fill(theta=2)["sky"].variable.identical(ds["sky"].variable)
        with pytest.warns(InputWarning, match="classes or flags"):
            ds.kbr.fill("sky", theta=2)


def variable(**attrs):
    return xr.Variable((), 0.0, attrs)


def test_every_direction_of_cfs_table_and_nothing_else():
    table = ET.parse(files("compliance_checker") / "data" / "cf-standard-name-table.xml").getroot()
    units = {entry.get("id"): entry.findtext("canonical_units") or "" for entry in table.iter("entry")}
    units |= {alias.get("id"): units.get(alias.findtext("entry_id"), "") for alias in table.iter("alias")}
    found = {name for name, own in units.items() if period_of(variable(standard_name=name, units=own), None)}
    bearings = {name for name, own in units.items() if own in ("degree", "degrees") and "direction" in name.split("_")}
    assert len(bearings) > 30
    assert bearings | {"solar_azimuth_angle", "platform_course", "platform_orientation"} <= found
    assert {units[name] for name in found} <= {"degree", "degrees", "degree_east"}
    assert not [name for name in found if any(word in name for word in ("spread", "zenith", "pitch", "latitude"))]


@pytest.mark.parametrize(
    ("attrs", "period"),
    [
        ({"standard_name": "wind_from_direction"}, 360),
        ({"standard_name": "wind_from_direction", "units": "degrees clockwise"}, 360),
        ({"standard_name": "sea_water_velocity_to_direction", "units": "radians"}, 2 * math.pi),
        ({"GRIB_shortName": "mwd", "standard_name": "unknown", "units": "Degree true"}, 360),
        ({"units": "degrees_true"}, 360),
        ({"units": "degrees_true", "long_name": "Directional spread"}, None),
        ({"standard_name": "wind_from_direction standard_error", "units": "degree"}, None),
        ({"standard_name": "wind_from_direction", "cell_methods": "time: standard_deviation"}, None),
        ({"long_name": "velocity in x direction"}, None),
        ({"long_name": "Temperature along the wind direction", "units": "degrees C"}, None),
        ({"long_name": "direct radiation", "units": "W m-2"}, None),
    ],
)
def test_the_period_that_attributes_state(attrs, period):
    assert period_of(variable(**attrs), None) == (period and pytest.approx(period))


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("wind_dir", {}),
        ("WDIR10", {}),
        ("aspect", {}),
        ("VMDR", {"long_name": "Mean wave direction from (Mdir)", "units": "degree"}),
        ("M2", {"long_name": "Greenwich phase lag", "units": "degrees"}),
        ("a", {"standard_name": "wind_from_direction", "units": "tens of degrees"}),
    ],
)
def test_what_only_looks_like_a_direction_gets_a_warning_unless_the_user_has_said(name, attrs):
    with pytest.warns(InputWarning, match=f'"{name}" looks like a direction.*circular=360.*circular=False'):
        assert period_of(variable(**attrs), None, name) is None
    assert period_of(variable(**attrs), False, name) is None
    assert period_of(variable(**attrs), 180, name) == 180
