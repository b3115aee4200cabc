"""Synthetic flows and grids for the tests of vectors, with true directions from pyproj or from a formula."""

import numpy as np
import pyproj
import xarray as xr
from scipy import ndimage

EARTH = ("eastward_wind", "northward_wind")
GRID = ("x_wind", "y_wind")
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 10.0,
    "grid_north_pole_longitude": -162.0,
}
STEREOGRAPHIC = pyproj.CRS("+proj=stere +lat_0=90 +lon_0=-45 +lat_ts=70 +R=6371000").to_cf()
LAMBERT = pyproj.CRS("+proj=lcc +lat_0=70 +lon_0=10 +lat_1=60 +lat_2=75 +R=6371000").to_cf()


def eddies(shape=(40, 48), kind="rotational", seed=0, width=3.0):
    """A random flow in a periodic box that is rotational, divergent, or has unrelated components."""
    rng = np.random.default_rng(seed)
    first, second = (
        [ndimage.gaussian_filter(noise, width, order, mode="wrap") for order in ((1, 0), (0, 1))]
        for noise in rng.normal(size=(2, *shape))
    )
    u, v = {"rotational": (-first[0], first[1]), "divergent": first[::-1], "unrelated": (first[0], second[1])}[kind]
    coords = {"y": np.arange(float(shape[0])), "x": np.arange(float(shape[1]))}
    return xr.Dataset({"u": (("y", "x"), 50 * u), "v": (("y", "x"), 50 * v)}, coords)


def clouds(shape=(40, 48), seed=1, width=2.5):
    """True at half of the cells, in patches."""
    return xr.DataArray(
        ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width) > 0, dims=("y", "x")
    )


def solid_rotation(lat, lon):
    """The eastward and northward wind of a rotation about a tilted axis, which crosses the poles at 10 m/s."""
    lat, lon = np.radians(lat), np.radians(lon)
    return 10 * np.sin(lat) * np.cos(lon) + 3 * np.cos(lat), -10 * np.sin(lon) + 0 * lat


def _bearing_of_step(lat, lon, next_lat, next_lon):
    """The angle of a short step, anticlockwise from east."""
    return np.radians(90 - pyproj.Geod(a=1, b=1).inv(lon, lat, next_lon, next_lat)[0])


def _projected(mapping, y, x, attrs):
    to_earth = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), 4326, always_xy=True).transform
    columns, rows = np.meshgrid(x, y)
    lon, lat = to_earth(columns, rows)
    angle = _bearing_of_step(lat, lon, *to_earth(columns + 1e-4 * (x[1] - x[0]), rows)[::-1])
    return xr.Dataset({"crs": ((), 0, mapping)}, {"y": ("y", y, attrs[0]), "x": ("x", x, attrs[1])}), lat, lon, angle


def _tripolar_positions(rows, columns):
    """A bipolar cap north of 55°N, whose last row lies beside the fold between its two poles."""
    z = np.tan(np.radians(17.5)) * np.tanh(
        (np.arcsinh(np.tan(np.pi * (columns % 1 - 0.5))) + 1j * rows * np.pi / 2) / 2
    )
    z = np.where(columns % 2 < 1, z, -z)
    return 90 - 2 * np.degrees(np.arctan(np.abs(z))), np.degrees(np.angle(z))


def grid(kind):
    """An empty Dataset on a grid over the Arctic, and its cells' latitude, longitude and angle of the x axis."""
    metres = [{"standard_name": f"projection_{axis}_coordinate", "units": "m"} for axis in "yx"]
    if kind == "geographic":
        y, x = np.arange(50, 90.1, 2.0), np.arange(0, 360, 6.0)
        coords = {"y": ("y", y, {"units": "degrees_north"}), "x": ("x", x, {"units": "degrees_east"})}
        return xr.Dataset(coords=coords), *np.meshgrid(y, x, indexing="ij"), np.zeros((y.size, x.size))
    if kind == "rotated":
        attrs = [{"standard_name": f"grid_{name}", "units": "degrees"} for name in ("latitude", "longitude")]
        return _projected(ROTATED, np.arange(-12.2, 32, 1.5), np.arange(-22.2, 22, 1.5), attrs)
    if kind == "lambert":
        return _projected(LAMBERT, np.linspace(-1e6, 1.2e6, 24), np.linspace(-1.5e6, 1.5e6, 30), metres)
    if kind == "tripolar":
        columns, rows = np.meshgrid((np.arange(64) + 0.5) / 32, (np.arange(16)[::-1] + 0.5) / 16)
        lat, lon = _tripolar_positions(rows, columns)
        angle = _bearing_of_step(lat, lon, *_tripolar_positions(rows, columns + 1e-6))
    else:
        ds, lat, lon, angle = _projected(
            STEREOGRAPHIC, np.linspace(2.4e6, -2.4e6, 30), np.linspace(-2.4e6, 2.4e6, 32), metres
        )
        if kind == "stereographic":
            return ds, lat, lon, angle
    sheets = {"lat": (("y", "x"), lat, {"units": "degrees_north"}), "lon": (("y", "x"), lon, {"units": "degrees_east"})}
    return xr.Dataset(coords=sheets), lat, lon, angle


def wind(kind, names=GRID):
    """`solid_rotation` on one of the grids, with components along its axes or to the east and north."""
    ds, lat, lon, angle = grid(kind)
    east, north = solid_rotation(lat, lon)
    turned = (east + 1j * north) * np.exp(-1j * angle * (names != EARTH))
    for name, standard_name, values in zip("uv", names, (turned.real, turned.imag), strict=True):
        attrs = {"standard_name": standard_name, "units": "m s-1"} | ({"grid_mapping": "crs"} if "crs" in ds else {})
        ds[name] = ("y", "x"), values, attrs
    return ds, xr.DataArray(lat, dims=("y", "x"))


def misfit(result, truth):
    """The length of the vector error in each cell."""
    return np.hypot(result["u"].variable - truth["u"].variable, result["v"].variable - truth["v"].variable)


def rms(result, truth):
    return float(np.sqrt((misfit(result, truth) ** 2).mean()))
