"""Which variables are found as pairs, and along which axes they are taken to point."""

import numpy as np
import pytest
import xarray as xr
from flows import grid

from kbr_grid.cf.values.vectors import find_pairs
from kbr_grid.grids import axis_angle


def labelled(**standard_names):
    return xr.Dataset({name: ((), 0.0, {"standard_name": words}) for name, words in standard_names.items()})


@pytest.mark.parametrize(
    ("first", "second", "along_grid"),
    [
        ("eastward_wind", "northward_wind", False),
        ("grid_eastward_wind", "grid_northward_wind", True),
        ("sea_ice_x_velocity", "sea_ice_y_velocity", True),
        ("surface_downward_eastward_stress", "surface_downward_northward_stress", False),
        ("eastward_wind", "northward_sea_water_velocity", None),
        ("eastward_wind", "y_wind", None),
        ("eastward_wind standard_error", "northward_wind standard_error", None),
        ("square_of_eastward_wind", "square_of_northward_wind", None),
        ("ocean_mass_x_transport", "ocean_mass_y_transport", None),
    ],
)
def test_standard_names_make_a_pair(first, second, along_grid):
    pairs = find_pairs(labelled(b=second, a=first))
    assert [(*pair.names, pair.along_grid) for pair in pairs] == (
        [] if along_grid is None else [("a", "b", along_grid)]
    )


def test_pairs_with_the_same_standard_names_are_told_apart_by_their_names():
    ds = labelled(u10="eastward_wind", v100="northward_wind", u100="eastward_wind", v10="northward_wind")
    assert [pair.names for pair in find_pairs(ds)] == [("u10", "v10"), ("u100", "v100")]
    with pytest.warns(UserWarning, match="unclear which"):
        assert find_pairs(ds.rename(v10="a", v100="b")) == []


def test_the_grib_key_outweighs_the_standard_name():
    ds = labelled(u="eastward_wind", v="northward_wind")
    for name in ds:
        ds[name].attrs["GRIB_uvRelativeToGrid"] = 1
    assert find_pairs(ds)[0].along_grid


@pytest.mark.parametrize("kind", ["rotated", "stereographic", "lambert"])
def test_the_angle_of_the_axes_agrees_with_proj_in_any_bands(kind, monkeypatch):
    _, lat, lon, expected = grid(kind)
    whole = axis_angle.measure_axis_angle(lat, lon)
    assert abs(np.angle(np.exp(1j * (whole - expected)))).max() < 1e-3
    monkeypatch.setattr(axis_angle, "BAND_CELLS", 1)
    np.testing.assert_array_equal(axis_angle.measure_axis_angle(lat, lon), whole)
