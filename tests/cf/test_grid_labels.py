"""A grid's labels are understood, or a warning says what was assumed and how to settle it."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from scenes import EAST, NORTH, assert_close, globe, holed, waves

from kbr_grid.cf.grid import grid_mapping
from kbr_grid.cf.grid.layout import find_layout
from kbr_grid.core.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::kbr_grid.core.errors.InputWarning")

J, I = np.indices((5, 6))  # noqa: E741
LAT = 40 + J + 0.2 * I
LON = 10 + I - 0.3 * J
WRF = ("south_north", "west_east")


def lines(y_attrs=None, x_attrs=None, names=("y", "x"), scale=1.0):
    coords = {
        name: (name, scale * np.arange(size), attrs)
        for name, size, attrs in zip(names, (5, 6), (y_attrs, x_attrs or y_attrs), strict=True)
    }
    return xr.DataArray(LAT, coords, names, "t")


def mapping(code, keys=None):
    attrs = pyproj.CRS(code).to_cf()
    return xr.Variable((), 0, attrs if keys is None else {key: attrs[key] for key in keys})


def test_wps_positions_are_the_true_ones_and_not_the_computational():
    north, east = {"units": "degrees latitude"}, {"units": "degrees longitude"}
    positions = {"CLAT": (WRF, LAT - 40, north), "CLONG": (WRF, LON - 9, east)}
    ds = xr.Dataset({"HGT_M": (WRF, LAT), "XLAT_M": (WRF, LAT, north), "XLONG_M": (WRF, LON, east), **positions})
    assert find_layout(ds, "HGT_M").positions == ("XLAT_M", "XLONG_M")
    assert_close(ds.kbr.sample(frac=0.5)["CLAT"], LAT - 40, 0)


@pytest.mark.parametrize(
    ("y", "y_attrs", "x", "x_attrs"),
    [
        ("phi", {"long_name": "Latitude of pixel centre"}, "lam", {"long_name": "longitude", "units": "degrees"}),
        ("LATIXY", {}, "LONGXY", {}),
        ("nav_lat_grid_T", {}, "nav_lon_grid_T", {}),
        ("Latitude", {"units": "none"}, "Longitude", {"units": "none"}),
    ],
)
def test_other_names_for_2d_positions(y, y_attrs, x, x_attrs):
    ds = xr.Dataset({"t": (("a", "b"), LAT), y: (("a", "b"), LAT, y_attrs), x: (("a", "b"), LON, x_attrs)})
    assert_close(find_layout(ds, "t").grid.x, LON, 0)


@pytest.mark.parametrize(
    "label",
    [
        lambda field: field.assign_coords(spatial_ref=mapping(4326)),
        lambda field: field.assign_coords(spatial_ref=mapping(4269, ["crs_wkt"])),
        lambda field: field.to_dataset().assign(crs=mapping(4326)),
        lambda field: field.assign_attrs(crs="EPSG:4326"),
        lambda field: field.assign_attrs(crs="+init=epsg:4283"),
        lambda field: field.assign_attrs(crs=pyproj.CRS(4326)),
        lambda field: field.to_dataset().assign_attrs(pyproj_srs="+proj=longlat +datum=WGS84"),
    ],
)
def test_a_geographic_raster_is_on_the_sphere_without_the_link_to_its_system(label):
    field = holed(globe())
    raster = xr.DataArray(field.values, {"y": field["lat"].values, "x": field["lon"].values}, name="sst")
    filled = label(raster).kbr.fill(theta=600**2, max_distance=400)
    filled = filled["sst"] if isinstance(filled, xr.Dataset) else filled
    assert_close(filled, field.kbr.fill(theta=600**2, max_distance=400), 0)


def test_a_system_of_other_variables_says_nothing_of_this_one():
    other = lines(names=("lat", "lon")).assign_attrs(grid_mapping="crs")
    assert find_layout(xr.Dataset({"t": lines(), "other": other, "crs": mapping(4326)}), "t").kind == "plane"
    assert find_layout(lines(names=("lat", "lon")).assign_coords(crs=mapping(32633))).kind == "geographic"


@pytest.mark.parametrize(("words", "kind"), [("wgs: lat lon utm: x y", "plane"), ("utm: E N wgs: x y", "geographic")])
def test_the_extended_grid_mapping_is_matched_by_its_coordinates(words, kind):
    field = lines().assign_attrs(grid_mapping=words).assign_coords(wgs=mapping(4326), utm=mapping(32633))
    assert find_layout(field).kind == kind


def test_a_projection_gives_bare_coordinates_its_units():
    layout = find_layout(lines(scale=100.0).assign_coords(spatial_ref=mapping(2227)))
    assert (layout.kind, layout.length_units) == ("plane", "US survey foot")


def test_a_rotated_geographic_raster():
    sheets = {"yc": (("y", "x"), LAT), "xc": (("y", "x"), LON), "crs": mapping(4326)}
    layout = find_layout(lines().assign_coords(sheets).assign_attrs(grid_mapping="crs"))
    assert (layout.kind, layout.positions) == ("geographic", ("yc", "xc"))


def test_units_or_a_system_outweigh_a_careless_standard_name():
    y, x = ({"standard_name": f"projection_{axis}_coordinate"} for axis in "yx")
    assert find_layout(lines(y | NORTH, x | EAST)).kind == "geographic"
    assert find_layout(lines(y, x).assign_coords(crs=mapping(4326))).kind == "geographic"
    assert find_layout(lines(y, x)).kind == "plane"


def scene(units="rad", size=1.0):
    angle = np.linspace(-0.16, 0.16, 33)
    system = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, "sweep_angle_axis": "x"}
    system |= {"longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0}
    coords = {k: (k, angle * size, {"units": units, "standard_name": f"projection_{k}_coordinate"}) for k in "yx"}
    field = xr.DataArray(np.add.outer(angle, angle), coords, name="bt", attrs={"grid_mapping": "crs"})
    return field.assign_coords(crs=((), 0, system))


@pytest.mark.parametrize(
    ("units", "size"), [("rad", 1), ("microradian", 1e6), ("degree", 180 / np.pi), ("m", 35786023)]
)
def test_scan_angles_are_never_latitudes(units, size):
    assert find_layout(scene(units, size)).kind == "plane"
    grid = find_layout(scene(units, size), geometry="sphere").grid
    # On the equator, the law of sines gives the longitude of a scan angle of 0.1.
    east = np.degrees(np.arcsin((1 + 35786023 / 6378137) * np.sin(0.1)) - 0.1)
    assert_close([grid.y[16, 26], grid.x[16, 16], grid.x[16, 26]], [0, -75, -75 + east], 1e-6)
    assert np.isnan(grid.x[0, 0]), "the corners are in space"


def test_the_sphere_unprojects_lengths_and_takes_possible_degrees_at_their_word():
    def on_sphere(field):
        return find_layout(field.assign_coords(crs=mapping(3857)).assign_attrs(grid_mapping="crs"), geometry="sphere")

    assert_close(on_sphere(lines({"units": "km"})).grid.x[0], np.degrees(np.arange(6) / 6378.137), 1e-9)
    assert_close(on_sphere(lines(names=("lat", "lon"))).grid.x, np.arange(6), 0)


def test_scan_angles_that_cannot_be_placed_are_refused():
    with pytest.raises(InputError, match="have scan angles"):
        find_layout(scene().drop_vars("crs"), geometry="sphere")


@pytest.mark.parametrize(
    "definition, kind",
    [
        *((text, "geographic") for text in ("WGS84", "WGS 84", "+init=epsg:4326", "+proj=latlong", "EPSG:4326+5773")),
        ("EPSG:32633", "projected"),
        ("+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +R=6371229", "rotated"),
        ("+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +ellps=WGS84 +towgs84=0,0,0", "rotated"),
        ("my own", "unknown"),
    ],
)
def test_the_kind_of_a_system_in_any_notation(definition, kind):
    assert grid_mapping.system_of({}, None, (), (), {"crs": definition}).kind == kind


def in_radians(attrs=None):
    field = globe()
    return field.assign_coords({name: (name, np.radians(field[name].values), attrs) for name in ("lat", "lon")})


def test_radians_that_say_so():
    assert_close(find_layout(in_radians({"units": "radian"})).grid.x, globe()["lon"], 1e-9)


def bare(**attrs):
    return xr.DataArray(LAT, dims=("a", "b"), name="t", attrs=attrs)


UNCLEAR = {
    "radians with no units": (in_radians(), "as radians they would span the globe"),
    "misspelt degrees": (lines({"units": "degress"}, names=("lat", "lon")), '"degress", are not understood'),
    "misspelt degrees on y and x": (lines({"units": "deg. geogr."}), "are not understood"),
    "colatitude": (lines(names=("lat", "lon"), scale=40.0), "beyond the range of latitude"),
    "metres under a geographic system": (lines(scale=1e3).assign_attrs(crs="EPSG:4326"), "beyond the degrees"),
    "a grid mapping left behind": (lines().assign_attrs(grid_mapping="crs"), '"crs" is missing'),
    "a system that means nothing": (lines().assign_attrs(crs="local"), '"local" is missing or not understood'),
    "two systems": (lines().assign_coords(a=mapping(4326), b=mapping(32633)), '"a" or "b"'),
    "units that differ": (lines({"units": "hPa"}, {"units": "km"}), 'one is in "hPa" and the other in "km"'),
    "positions left behind": (bare(coordinates="lon lat"), '"lon", "lat" are not there'),
    "a WPS field on its own": (bare(stagger="M", MemoryOrder="XY"), "XLAT_M"),
    "a latitude with no longitude": (bare().assign_coords(lat=(("a", "b"), LAT)), 'is found in "lat"'),
    "unknown angles": (
        bare().assign_coords({name: (("a", "b"), LAT, {"units": "degrees"}) for name in ("phi", "lam")}),
        '"phi", "lam"',
    ),
    "levels over an unknown dim": (bare().rename(a="depth"), "vertical section"),
}


@pytest.mark.parametrize("case", UNCLEAR)
def test_a_guess_is_said_aloud_and_can_be_settled(case):
    field, words = UNCLEAR[case]
    with pytest.warns(InputWarning, match=words) as caught:
        guessed = find_layout(field)
    remedy = caught[0].message.arguments[0]
    assert find_layout(field, **{remedy.name: remedy.value}).kind == guessed.kind


def test_lazy_2d_radians_are_pointed_out_when_they_are_read(no_compute):
    lat, lon = xr.broadcast(in_radians()["lat"], in_radians()["lon"])
    field = xr.DataArray(lat.values, {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), lon.values)}, ("j", "i"))
    with no_compute():
        layout = find_layout(field.chunk(20))
    with pytest.warns(InputWarning, match="radians"):
        layout.grid.points()


def test_of_several_pairs_of_positions_the_field_must_name_one():
    pairs = {"TLAT": LAT, "TLONG": LON, "ULAT": LAT + 0.5, "ULONG": LON + 0.5}
    field = bare().assign_coords({name: (("a", "b"), values) for name, values in pairs.items()})
    with pytest.warns(InputWarning, match='"ULAT" would fit too'):
        find_layout(field)
    assert find_layout(field.assign_attrs(coordinates="ULONG ULAT")).positions == ("ULAT", "ULONG")


@pytest.mark.parametrize(
    "field",
    [
        waves(),
        waves().drop_vars(["y", "x"]),
        lines({"units": "pixel"}),
        lines({"units": "wall units"}),
        lines({"units": "mile"}, {"units": "km"}),
        lines(scale=1e3).assign_attrs(grid_mapping="crs"),
    ],
)
def test_a_plain_plane_gets_no_warning(field):
    assert not find_layout(field).grid.space.sphere


@pytest.mark.parametrize(
    "ds",
    [
        xr.Dataset({"t": (("Time", "nCells", "nVertLevels"), np.ones((1, 9, 4)))}),
        xr.Dataset({"t": (("height", "ncells"), np.ones((4, 9))), "small": (("p", "q"), np.ones((2, 2)))}),
        xr.Dataset({"t": ("n", np.ones(9), {"mesh": "M", "location": "face"}), "links": (("n", "k"), np.ones((9, 4)))}),
        xr.Dataset({"t": (("nz1", "nod2"), np.ones((4, 9)))}),
        xr.Dataset({"t": (("k", "n"), np.ones((4, 9)), {"mesh": "Mesh2", "location": "face"})}),
        xr.Dataset({"t": (("level", "n"), np.ones((4, 9)), {"GRIB_gridType": "reduced_gg"})}),
        xr.Dataset({"t": (("depth", "n"), np.ones((4, 9)))}, {"n": ("n", np.arange(9), {"compress": "lat lon"})}),
        xr.Dataset({"t": (("k", "n"), np.ones((4, 9))), "cy": ("n", np.ones(9), NORTH), "cx": ("n", np.ones(9), EAST)}),
    ],
    ids=[
        "MPAS",
        "ICON",
        "with connectivity",
        "FESOM",
        "UGRID",
        "reduced Gaussian",
        "gathered",
        "positions along one dim",
    ],
)
def test_levels_over_a_mesh_are_not_filled_as_an_image(ds):
    with pytest.raises(InputError, match=r"cells of a mesh.*regrid"):
        ds.kbr.fill()


def test_rows_of_cells_are_no_mesh():
    assert find_layout(bare().rename(a="nrow", b="ncol")).dims == ("nrow", "ncol")
