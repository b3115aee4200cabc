"""CDO's grid descriptions in all their spellings, and the grids that are refused by name."""

import numpy as np
import pytest
import xarray as xr

from kbr_grid import regrid

PLAIN = "gridtype = lonlat\nxsize = 3\nysize = 2\nxfirst = 1\nxinc = 1\nyfirst = 32\nyinc = 1\n"
PROJECTED = """gridtype = projection
xsize = 3 ysize = 2 xunits = "m" yunits = "m"
xfirst = 300000 xinc = 150000 yfirst = 0 yinc = 150000
grid_mapping = crs
{}
earth_radius = 6371229.
longitudeOfFirstGridPointInDegrees = 237.28
latitudeOfFirstGridPointInDegrees = 21.138
"""
LAMBERT = """grid_mapping_name = lambert_conformal_conic
standard_parallel = 33., 45.
longitude_of_central_meridian = 262.5
latitude_of_projection_origin = 38.5"""
STEREOGRAPHIC = """grid_mapping_name = polar_stereographic
standard_parallel = 60.
straight_vertical_longitude_from_pole = 255.
latitude_of_projection_origin = 90."""


def positions_on(tmp_path, description):
    """Regrid latitude and longitude themselves, which shows where the described cells lie."""
    (tmp_path / "grid.txt").write_text(description)
    source = xr.Dataset(coords={"lat": np.arange(10.0, 60), "lon": np.arange(-130.0, 30)})
    source["a"], source["b"] = xr.broadcast(source["lat"], source["lon"])
    result = regrid(source.map(lambda field: field.drop_attrs()), tmp_path / "grid.txt")
    return result["a"].values, result["b"].values


@pytest.mark.parametrize(
    "description",
    [
        PLAIN.replace("\n", " ").replace("yfirst", "\nyfirst"),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace("lonlat", "latlon"),
        PLAIN.replace("xinc = 1", "xlast = 3"),
        PLAIN.replace("lonlat", "'lonlat' ! xsize = 7").replace("xsize = 3", 'nlon=3 xlongname = "a = b, # c"'),
        PROJECTED.format(LAMBERT),
        PROJECTED.format(LAMBERT + "\nfalse_easting = 0.\nfalse_northing = 0."),
        PROJECTED.format(STEREOGRAPHIC),
    ],
    ids=["one line", "commas", "latlon", "xlast", "quotes", "lambert", "false origin", "stereographic"],
)
def test_a_description_lies_where_cdo_puts_it(cdo, tmp_path, description):
    lat, lon = positions_on(tmp_path, description)
    cdo("setgridtype,curvilinear", "-const,1,grid.txt", "grid.nc")
    expected = xr.load_dataset(tmp_path / "grid.nc")
    np.testing.assert_allclose(lat, expected["lat"], atol=1e-3)
    np.testing.assert_allclose((lon - expected["lon"].values + 180) % 360, 180, atol=1e-3)


def test_the_old_keys_of_a_rotated_pole(tmp_path):
    rotated = "gridtype = lonlat\nxsize = 3\nysize = 3\nxvals = -1 0 1\nyvals = -1 0 1\nxnpole = -162\nynpole = 39.25\n"
    lat, lon = positions_on(tmp_path, rotated)
    np.testing.assert_allclose([lat[1, 1], lon[1, 1]], [50.75, 18], atol=1e-3)
    for description, words in ((rotated + "angle = 10", "an angle"), (PLAIN + "xspole = 10", "has xspole")):
        with pytest.raises(ValueError, match=words):
            positions_on(tmp_path, description)


def test_healpix_is_refused_by_name_and_regridded_once_it_has_positions(tmp_path):
    crs = ((), 0, {"grid_mapping_name": "healpix", "healpix_nside": 1, "healpix_order": "ring"})
    healpix = xr.Dataset({"tas": ("pix", np.full(12, 280.0), {"grid_mapping": "crs"})}, {"crs": crs})
    regular = xr.DataArray(np.ones((2, 2)), {"lat": [0.0, 1.0], "lon": [0.0, 1.0]})
    (tmp_path / "grid.txt").write_text("gridtype = projection\ngridsize = 12\ngrid_mapping_name = healpix\n")
    for source, like in ((healpix, "r4x2"), (regular, healpix), (regular, "hp32"), (regular, tmp_path / "grid.txt")):
        with pytest.raises(ValueError, match="HEALPix"):
            regrid(source, like)
    lon = np.arange(4) * 90.0
    placed = healpix.assign_coords(
        lat=("pix", np.repeat([41.81, 0, -41.81], 4)), lon=("pix", np.concatenate([lon + 45, lon, lon + 45]))
    )
    np.testing.assert_allclose(regrid(placed, "r4x2", scheme="conservative")["tas"], 280)
