import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from kbr_grid.cf.grid.layout import find_layout

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def field(dims, shape=None, **coords):
    shape = shape or (3, 4, 5, 6)[-len(dims) :]
    return xr.DataArray(np.random.default_rng(0).random(shape), dims=dims, coords=coords, name="sst")


def on_globe(lat, lon):
    return field(("lat", "lon"), (len(lat), len(lon)), lat=("lat", lat, NORTH), lon=("lon", lon, EAST))


def sheets(shape=(5, 6)):
    j, i = np.indices(shape)
    return 40 + j + 0.2 * i, 10 + i - 0.3 * j


@pytest.mark.parametrize(
    ("y", "y_attrs", "x", "x_attrs", "kind", "units"),
    [
        ("b", {"units": "degrees North"}, "a", {"units": "degrees East"}, "geographic", "km"),
        ("b", {"units": "degree_N"}, "a", {"units": "degreesE"}, "geographic", "km"),
        ("b", {"standard_name": "latitude"}, "a", {"standard_name": "longitude"}, "geographic", "km"),
        ("b", {"axis": "Y", "units": "degrees"}, "a", {"axis": "X", "units": "degrees"}, "geographic", "km"),
        ("b", {"axis": "Y"}, "a", {"axis": "X"}, "plane", ""),
        ("Latitude", {}, "LON", {}, "geographic", "km"),
        ("nav_lat", {}, "nav_lon", {}, "geographic", "km"),
        ("XLAT", {}, "XLONG", {}, "geographic", "km"),
        ("rlat", {"units": "degrees"}, "rlon", {"units": "degrees"}, "rotated", "km"),
        ("y", NORTH, "x", EAST, "geographic", "km"),
        ("y", {"units": "metres"}, "x", {"units": "metres"}, "plane", "m"),
        ("lat", {"units": "km"}, "lon", {"units": "km"}, "plane", "km"),
        ("z", {}, "x", {}, "plane", ""),
    ],
)
def test_axes_are_found_in_any_order(y, y_attrs, x, x_attrs, kind, units):
    data = field((x, "member", y), **{y: (y, np.arange(6.0), y_attrs), x: (x, np.arange(4.0), x_attrs)})
    layout = find_layout(data)
    assert (layout.dims, layout.kind, layout.length_units) == ((y, x), kind, units)
    assert layout.grid.space.sphere == (units == "km" and kind != "plane")


@pytest.mark.parametrize(
    ("dims", "found"),
    [
        (("dim_0", "dim_1"), ("dim_0", "dim_1")),
        (("dim_1", "dim_0"), ("dim_0", "dim_1")),
        (("time", "i", "j"), ("j", "i")),
        (("run", "z", "x"), ("z", "x")),
        (("time", "depth", "a", "b"), ("a", "b")),
        (("z", "y", "x"), ("y", "x")),
    ],
)
def test_bare_dims_count_in_cells(dims, found):
    layout = find_layout(field(dims))
    assert (layout.dims, layout.length_units, layout.theta_units) == (found, "cells", "1")


@pytest.mark.parametrize(
    "data",
    [
        field(("a", "b", "c")),
        field(("time", "lon")),
        field(("level", "lat"), lat=np.arange(6.0)),
        field(("time", "station"), lat=("station", np.arange(6.0)), lon=("station", np.arange(6.0))),
    ],
)
def test_an_ambiguous_field_is_told_about_dims(data):
    with pytest.raises(ValueError, match=r'"sst" has dims .*dims='):
        find_layout(data)


def test_dims_settles_it():
    assert find_layout(field(("a", "b", "c")), dims=("c", "a")).dims == ("c", "a")
    assert find_layout(on_globe([0, 1], [0, 1]), dims=("lon", "lat")).dims == ("lat", "lon")


def test_a_name_alone_does_not_make_a_latitude():
    with pytest.warns(UserWarning, match="beyond the range"):
        assert find_layout(field(("lat", "lon"), lat=np.arange(5) * 100.0, lon=np.arange(6) * 100.0)).kind == "plane"
    with pytest.raises(ValueError, match='geometry="plane"'):
        find_layout(on_globe([0, 100], [0, 1]))


def test_a_grid_mapping_says_what_bare_x_and_y_are():
    data = field(("y", "x"), y=np.arange(5.0), x=np.arange(6.0))
    crs = xr.Variable((), 0, {"grid_mapping_name": "latitude_longitude"})
    assert find_layout(data).kind == "plane"
    assert find_layout(data.assign_coords(crs=crs).assign_attrs(grid_mapping="crs")).kind == "geographic"


def test_axes_in_different_lengths_are_brought_to_one():
    data = field(("y", "x"), y=("y", np.arange(5.0), {"units": "km"}), x=("x", np.arange(6.0), {"units": "m"}))
    layout = find_layout(data)
    assert (layout.grid.y[1], layout.grid.x[1], layout.theta_units) == (1000, 1, "m2")


@pytest.mark.parametrize(
    ("lon", "tidy"),
    [
        ([170, 175, -180, -175], [170, 175, 180, 185]),
        ([-180, -175, 170, 175], [170, 175, 180, 185]),
        ([0, 5, 350, 355], [-10, -5, 0, 5]),
        ([5, 0, -5, -10], [-10, -5, 0, 5]),
        ([225, 270, 315], [225, 270, 315]),
        ([-180, -90, 0, 90], [0, 90, 180, 270]),
        ([-180, -90, 0, 90, 180], [0, 90, 180, 270]),
        ([0, 90, 180, 270, 360], [0, 90, 180, 270]),
        ([380, 20 + 90, 200, 290], [20, 110, 200, 290]),
        ([7], [7]),
    ],
)
def test_longitudes_are_unwrapped(lon, tidy):
    data = on_globe([0, 1], lon).copy(data=np.tile(np.mod(lon, 360.0), (2, 1)))
    layout = find_layout(data)
    np.testing.assert_allclose(layout.grid.x, tidy)
    np.testing.assert_array_equal(layout.tidy(data)[0], np.mod(tidy, 360))
    xr.testing.assert_identical(layout.restore(layout.tidy(data), data), data)


@pytest.mark.parametrize("chunks", [None, 2])
def test_a_repeated_column_is_merged(chunks):
    data = on_globe([0, 1, 2], [0, 120, 240, 360])
    data[:, 0], data[:, -1] = [1, np.nan, 3], [2, 5, np.nan]
    before = data.copy()
    tidy = find_layout(data).tidy(data.chunk(chunks) if chunks else data)
    np.testing.assert_array_equal(tidy[:, 0], [1.5, 5, 3])
    xr.testing.assert_identical(data, before)


def test_float32_jitter_is_snapped_and_real_unevenness_is_not():
    lat = np.linspace(-90, 90, 1801).astype("f4")
    lat[-1] = np.nextafter(lat[-1], np.float32(0))
    grid = find_layout(on_globe(lat, (np.arange(3600) * 0.1 - 179.95).astype("f4"))).grid
    np.testing.assert_allclose(np.diff(grid.x), 0.1, rtol=1e-9)
    assert (grid.y[0], grid.y[-1]) == (-90, 90)
    uneven = [0, 1, 2.05, 3]
    np.testing.assert_array_equal(find_layout(on_globe(uneven, uneven)).grid.x, uneven)


def test_a_repeated_row_is_an_error():
    with pytest.raises(ValueError, match="drop_duplicates"):
        find_layout(on_globe([0, 1, 1], [0, 1]))


def test_a_periodic_box_is_one_step_longer_than_its_span():
    data = field(("z", "x"), z=np.arange(5.0), x=np.arange(6) * 0.5)
    assert find_layout(data, periodic="x").grid.space.period == (0, 3)
    assert find_layout(data, periodic=["x", "z"]).grid.space.period == (5, 3)
    with pytest.raises(ValueError, match="full circle"):
        find_layout(on_globe([0, 1], [0, 1, 2]), periodic="lon")


@given(rows=st.permutations(range(5)), columns=st.permutations(range(6)), dims=st.permutations(["time", "y", "x"]))
def test_any_order_has_the_same_tidy_form(rows, columns, dims):
    data = field(("time", "y", "x"), y=np.arange(5.0) ** 2, x=np.arange(6.0))
    mixed = data.isel(y=rows, x=columns).transpose(*dims).chunk(2)
    layout = find_layout(mixed)
    np.testing.assert_array_equal(layout.tidy(mixed), data)
    back = layout.restore(layout.tidy(mixed), mixed)
    assert back.chunks == mixed.chunks
    xr.testing.assert_identical(back, mixed)


def test_which_positions_win():
    lat, lon = sheets()
    both = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}

    def with_lines(y_attrs, x_attrs):
        return field(("y", "x"), y=("y", np.arange(5.0), y_attrs), x=("x", np.arange(6.0), x_attrs), **both)

    projected = with_lines({"units": "m"}, {"units": "m"})
    assert find_layout(projected).kind == "plane"
    assert find_layout(projected, geometry="sphere").positions == ("lat", "lon")
    assert find_layout(with_lines({}, {})).positions == ("lat", "lon")
    assert find_layout(with_lines(NORTH, EAST)).positions == ("lat", "lon"), "a tripolar grid's 1-D axes are nominal"
    rotated = with_lines({"standard_name": "grid_latitude"}, {"standard_name": "grid_longitude"})
    assert find_layout(rotated).kind == "rotated"
    assert find_layout(rotated, unrotated=True).positions == ("lat", "lon")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("centred_on_pole", [False, True])
def test_2d_positions_have_one_tidy_order(lazy, centred_on_pole, no_compute):
    lat, lon = sheets()
    if centred_on_pole:
        j, i = np.indices((5, 6)) - np.array([2, 2.5])[:, None, None]
        lat, lon = 90 - np.hypot(j, i), np.degrees(np.arctan2(j, i))
    data = field(("a", "b"), nav_lat=(("a", "b"), lat), nav_lon=(("a", "b"), lon))
    expected = find_layout(data).tidy(data)
    for turned in (data[::-1], data[:, ::-1], data[::-1, ::-1].T):
        turned = turned.chunk(4) if lazy else turned
        with no_compute():
            layout = find_layout(turned)
            tidy = layout.tidy(turned)
            back = layout.restore(tidy, turned)
        np.testing.assert_array_equal(tidy, expected)
        np.testing.assert_array_equal(layout.grid.y, find_layout(data).grid.y)
        xr.testing.assert_identical(back, turned)


@pytest.mark.parametrize("lazy", [False, True])
def test_wrf_positions_are_data_variables_with_a_time(lazy):
    dims = ("Time", "south_north", "west_east")
    lat, lon = (np.stack([sheet, sheet]) for sheet in sheets())
    ds = xr.Dataset({"T2": (dims, lat * 0), "XLAT": (dims, lat), "XLONG": (dims, lon)})
    np.testing.assert_array_equal(find_layout(ds.chunk(3) if lazy else ds, "T2").grid.y, lat[0])
    ds["XLAT"][1] += 1
    with pytest.raises(ValueError, match='change along "Time"'):
        find_layout(ds.chunk(3) if lazy else ds, "T2").grid.points()


def test_fill_values_among_positions_are_no_positions():
    lat, lon = sheets()
    lat[0, 0], lon[1, 1] = -999, np.nan
    grid = find_layout(field(("j", "i"), lat=(("j", "i"), lat), lon=(("j", "i"), lon))).grid
    assert np.argwhere(np.isnan(grid.x)).tolist() == np.argwhere(np.isnan(grid.y)).tolist() == [[0, 0], [1, 1]]


def test_coordinates_alone_make_a_grid():
    assert find_layout(xr.Dataset(coords={"lon": [3.0, 4.0], "lat": [5.0]})).grid.shape == (1, 2)
