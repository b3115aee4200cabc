"""`derivatives` against analytic fields, on every kind of grid."""

import warnings

import numpy as np
import pyproj
import pytest
import xarray as xr

from kbr_grid.cli import main

RADIUS = 6371e3
WIND = ({"standard_name": "eastward_wind", "units": "m/s"}, {"standard_name": "northward_wind", "units": "m s**-1"})
GRID_WIND = ({"standard_name": "x_wind", "units": "m s-1"}, {"standard_name": "y_wind", "units": "m s-1"})


def exact(lat, lon):
    """A scalar f that is smooth at the poles, and the wind R (∇f + 2 k x ∇f), with their derivatives."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon])
    north = np.cross(up, east, axis=0)
    x, y, z = up
    slope = np.stack([1 + y * z, x * z + z, x * y + y])
    dx, dy = (slope * east).sum(0), (slope * north).sum(0)
    laplacian = -(2 * x + 6 * y * z + 12 * x * y * z) / RADIUS  # of harmonics of the degrees 1, 2 and 3
    return {
        "f": x + y * z + x * y * z,
        "u": dx - 2 * dy,
        "v": dy + 2 * dx,
        "f_dx": dx / RADIUS,
        "f_dy": dy / RADIUS,
        "f_gradient": np.hypot(dx, dy) / RADIUS,
        "divergence": laplacian,
        "vorticity": 2 * laplacian,
    }


def dataset(truth, dims, coords, wind=WIND):
    fields = {
        "f": (dims, truth["f"], {"units": "degC"}),
        "u": (dims, truth["u"], wind[0]),
        "v": (dims, truth["v"], wind[1]),
    }
    return xr.Dataset(fields, coords)


def on_globe(lat, lon):
    truth = exact(lat[:, None], lon)
    return dataset(truth, ("lat", "lon"), {"lat": lat, "lon": lon}), truth


def worst(result, truth, names=("f_dx", "f_dy", "f_gradient", "vorticity", "divergence")):
    """The largest relative error. It is NaN if a value is missing."""
    return np.max([abs(result[name].values - truth[name]).max() / abs(truth[name]).max() for name in names])


def uneven(n):
    return np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, n)) * 60 / n


GLOBES = {
    "with poles": lambda n: (np.linspace(90, -90, n + 1), np.arange(2 * n) * 180 / n),
    "centres": lambda n: ((np.arange(n) + 0.5) * 180 / n - 90, np.arange(2 * n) * 180 / n - 180),
    "odd, with poles": lambda n: (np.linspace(-90, 90, n + 1), np.arange(2 * n + 1) * 360 / (2 * n + 1)),
    "repeated seam": lambda n: (np.linspace(-80, 80, n), np.linspace(0, 360, 2 * n + 1)),
    "wedge to the pole": lambda n: (np.linspace(30, 90, n), np.linspace(150, 220, n)),
    "uneven": lambda n: (uneven(n), uneven(n + 1)),
}


@pytest.mark.parametrize("name", GLOBES)
def test_second_order_in_every_cell_of_the_sphere(name):
    errors = [worst(ds.kbr.derivatives(), truth) for ds, truth in (on_globe(*GLOBES[name](n)) for n in (30, 120))]
    assert errors[1] < 0.004
    assert errors[1] < errors[0] / 10


def test_differences_are_centred_across_the_seam_and_the_pole():
    ds, _ = on_globe(*GLOBES["centres"](18))
    spike = xr.zeros_like(ds["f"])
    spike[-1, 0] = 1
    result = spike.kbr.derivatives()
    assert result["f_dx"][-1, -1] == pytest.approx(-result["f_dx"][-1, 1].item()) != 0
    assert result["f_dy"][-1, 18] == pytest.approx(1 / (2 * RADIUS * np.radians(10)), rel=0.01)


def test_a_curvilinear_globe_is_centred_across_its_seam_too():
    ds, _ = on_globe(*GLOBES["centres"](18))
    ds["f"] += np.random.default_rng(0).normal(size=ds["f"].shape)
    lat, lon = xr.broadcast(ds["lat"], ds["lon"])
    sheets = {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), lon.values)}
    curvilinear = xr.DataArray(ds["f"].values, sheets, ("j", "i"), "f").kbr.derivatives()
    np.testing.assert_allclose(curvilinear["f_gradient"], ds.kbr.derivatives()["f_gradient"], rtol=1e-9)


def test_skewed_curvilinear_axes():
    j, i = np.mgrid[0:1:60j, 0:1:70j]
    lat, lon = 60 - 25 * j + 8 * i**2, 170 + 30 * i + 15 * j
    truth = exact(lat, lon)
    ds = dataset(truth, ("j", "i"), {"lat": (("j", "i"), lat), "lon": (("j", "i"), (lon + 180) % 360 - 180)})
    assert worst(ds.kbr.derivatives(), truth) < 1e-3


MAPPINGS = {
    "polar": {
        "grid_mapping_name": "polar_stereographic",
        "latitude_of_projection_origin": 90.0,
        "straight_vertical_longitude_from_pole": -45.0,
        "standard_parallel": 70.0,
    },
    "lambert": {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": [30.0, 60.0],
        "longitude_of_central_meridian": 10.0,
        "latitude_of_projection_origin": 45.0,
    },
    "rotated": {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    },
}


@pytest.mark.parametrize("along_grid", [False, True])
@pytest.mark.parametrize("name", MAPPINGS)
def test_projections_use_their_true_scale_and_axes(name, along_grid):
    mapping = MAPPINGS[name] | {"earth_radius": RADIUS}
    is_rotated = name == "rotated"
    line = np.linspace(-1, 1, 61) * (25 if is_rotated else 3e6)
    to_earth = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), 4326, always_xy=True).transform
    x, y = np.meshgrid(line, line[::-1])
    lon, lat = to_earth(x, y)
    bearing = pyproj.Geod(a=RADIUS, b=RADIUS).inv(lon, lat, *to_earth(x + 1e-6 * line[-1], y))[0]
    turn = np.exp(-1j * np.radians(90 - bearing))
    truth = exact(lat, lon)
    for first, second in [("f_dx", "f_dy"), ("u", "v")][: 1 + along_grid]:
        turned = (truth[first] + 1j * truth[second]) * turn
        truth |= {first: turned.real, second: turned.imag}
    roles = (
        ("grid_latitude", "grid_longitude") if is_rotated else ("projection_y_coordinate", "projection_x_coordinate")
    )
    units, scale = ("degrees", 1) if is_rotated else ("km", 1e-3)
    coords = {
        dim: (dim, values * scale, {"standard_name": role, "units": units})
        for dim, values, role in zip("yx", (line[::-1], line), roles, strict=True)
    }
    ds = dataset(truth, ("y", "x"), coords, GRID_WIND if along_grid else WIND)
    for field in ds.values():
        field.attrs["grid_mapping"] = "crs"
    result = ds.assign(crs=((), 0, mapping)).kbr.derivatives()
    assert worst(result, truth) < 2e-3
    assert result["vorticity"].attrs["grid_mapping"] in result


def test_a_periodic_plane_is_per_unit_of_its_coordinates():
    x = xr.DataArray(np.arange(40) * np.pi / 20, dims="x", attrs={"units": "mm"})
    y = xr.DataArray(np.arange(5.0), dims="y", attrs={"units": "mm"})
    field = (np.sin(x) + y**2).assign_coords(x=x, y=y).drop_attrs(deep=False).assign_attrs(units="K")
    result = field.rename(None).kbr.derivatives(periodic="x")
    np.testing.assert_allclose(result["dx"], np.sinc(1 / 20) * np.cos(x) + 0 * y, atol=1e-12)
    np.testing.assert_allclose(result["dy"], 0 * x + 2 * y, atol=1e-12)
    assert result["dx"].attrs["units"] == "K mm-1"


def test_a_direction_is_differenced_across_north():
    angle = xr.DataArray(np.tile((350 + 4.0 * np.arange(6)) % 360, (3, 1)), dims=("y", "x"), name="a")
    angle.attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    np.testing.assert_allclose(angle.kbr.derivatives()["a_dx"], 4)


@pytest.fixture
def coast():
    ds, truth = on_globe(np.arange(20, 50.0), np.arange(40.0))
    sea = ~((ds["lat"] > 30) & (ds["lat"] < 36) & (ds["lon"] > 10) & (ds["lon"] < 20))
    return ds.where(sea), sea, truth


@pytest.mark.parametrize("known_by", ["argument", "observed", "fill", "series"])
def test_one_sided_beside_land(coast, known_by):
    ds, sea, truth = coast
    ds = {"fill": lambda: ds.kbr.fill(mask=sea), "series": lambda: ds.expand_dims(time=3)}.get(known_by, lambda: ds)()
    with warnings.catch_warnings(action="error"):
        result = ds.kbr.derivatives(mask={"argument": sea, "observed": "observed"}.get(known_by))
    assert (result["vorticity"].notnull() == sea).all()
    at_sea = {name: field.fillna(xr.DataArray(truth[name], dims=("lat", "lon"))) for name, field in result.items()}
    assert worst(at_sea, truth) < 2e-3


@pytest.mark.parametrize("lazy", [False, True])
def test_gaps_spoil_their_neighbours_with_one_warning(coast, lazy):
    ds, sea, _ = coast
    series = ds.expand_dims(time=2).copy(deep=True)
    series["f"][0, 5, 5] = series["u"][0, 5, 5] = np.nan
    with pytest.warns(UserWarning, match=r"gaps.*\.kbr\.fill") as caught:
        result = (series.chunk(time=1, lon=10) if lazy else series).kbr.derivatives().compute(scheduler="synchronous")
    assert len(caught) == 1
    for field in result.values():
        lost = np.argwhere((field.isnull() & sea).values).tolist()
        assert lost == [[0, 4, 5], [0, 5, 4], [0, 5, 5], [0, 5, 6], [0, 6, 5]]


def test_lazy_and_in_any_chunks_or_order(no_compute):
    ds, _ = on_globe(*GLOBES["with poles"](12))
    members = (ds * xr.DataArray([1.0, 2.0], dims="realization")).astype(np.float32)
    expected = members.kbr.derivatives(vectors=("u", "v"))
    with no_compute():
        lazy = members.transpose("lon", ...).chunk(lat=4, lon=7, realization=1).kbr.derivatives(vectors=("u", "v"))
    assert lazy["vorticity"].chunksizes["lon"] == (7, 7, 7, 3)
    assert lazy["f_dx"].dtype == np.float32
    xr.testing.assert_equal(lazy.compute().transpose(*expected["f_dx"].dims), expected)


def test_names_and_units():
    ds, _ = on_globe(np.arange(5.0), np.arange(6.0))
    result = ds.kbr.derivatives()
    assert list(result) == ["f_dx", "f_dy", "f_gradient", "vorticity", "divergence"]
    assert [field.attrs["units"] for field in result.values()] == ["K m-1"] * 3 + ["s-1"] * 2
    assert result["divergence"].attrs["standard_name"] == "divergence_of_wind"
    assert list(ds.kbr.derivatives("u")) == ["u_dx", "u_dy", "u_gradient"]
    assert "v_dy" in ds.kbr.derivatives(vectors=False)
    two = ds.assign(a=ds["u"], b=ds["v"]).kbr.derivatives(vectors=[("u", "v"), ("a", "b")])
    assert {"u_v_vorticity", "a_b_divergence"} < set(two)


def test_errors_name_the_remedy():
    ds, _ = on_globe(np.arange(5.0), np.arange(6.0))
    with pytest.raises(ValueError, match="Choose from"):
        ds.kbr.derivatives(vectors=("u", "w"))
    with pytest.raises(ValueError, match="different units"):
        ds.assign(v=ds["v"].assign_attrs(units="knots")).kbr.derivatives(vectors=("u", "v"))
    with pytest.raises(ValueError, match="staggered"):
        ds.assign(v=ds["v"].rename(lat="lat_v")).kbr.derivatives(vectors=("u", "v"))
    with pytest.raises(ValueError, match='one cell along "lat"'):
        ds.isel(lat=[0]).kbr.derivatives()


def test_the_command(tmp_path, capsys):
    ds, _ = on_globe(np.arange(5.0), np.arange(6.0))
    ds.to_netcdf(tmp_path / "in.nc")
    assert main(["derivatives", str(tmp_path / "in.nc"), "-o", str(tmp_path / "out.nc"), "--vectors", "u,v"]) == 0
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), ds.kbr.derivatives())
    assert "vorticity: relative vorticity of (u, v), in s-1" in capsys.readouterr().out


def test_a_stated_ellipsoid_is_used():
    lat, lon = np.arange(20, 80.0, 0.5), np.arange(3.0)
    arc = pyproj.Geod(ellps="WGS84").inv(0 * lat, 0 * lat, 0 * lat, lat)[2]
    crs = {"grid_mapping_name": "latitude_longitude", "semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
    field = xr.DataArray(arc[:, None] + 0 * lon, {"lat": lat, "lon": lon}, name="arc").assign_coords(crs=((), 0, crs))
    np.testing.assert_allclose(field.kbr.derivatives()["arc_dy"], 1, rtol=3e-5)  # h² / 3 at the edges
