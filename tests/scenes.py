"""Small synthetic fields whose right values are known."""

import numpy as np
import xarray as xr

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def smooth(lat, lon):
    """A function that is smooth over the whole sphere, of size about 1."""
    lat, lon = np.radians(lat), np.radians(lon)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.sin(2 * x + y) + z * y + 0.5 * np.cos(2 * z + x)


def globe(lat=None, lon=None):
    lat = np.arange(-87.5, 90, 5) if lat is None else np.asarray(lat)
    lon = np.arange(0.0, 360, 5) if lon is None else np.asarray(lon)
    coords = {"lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST)}
    return xr.DataArray(smooth(lat[:, None], lon), coords, ("lat", "lon"), "sst", {"units": "K"})


def waves(rows=30, columns=40):
    y, x = np.arange(float(rows)), np.arange(float(columns))
    values = np.sin(y[:, None] / 5) * np.cos(x / 6)
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), "height", {"units": "m"})


def holed(field, share=0.4, seed=0):
    return field.where(np.random.default_rng(seed).random(field.shape) > share).assign_attrs(field.attrs)


def assert_close(actual, expected, atol):
    """Equal within `atol`, cell by cell in the same order, with NaN in the same places."""
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=0, atol=atol)
