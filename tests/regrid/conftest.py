import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr


def _plane(y, x, function=lambda y, x: 0 * y * x, **attrs):
    y, x = np.asarray(y, float), np.asarray(x, float)
    coords = {"y": ("y", y, attrs), "x": ("x", x, attrs)}
    return xr.DataArray(function(*np.meshgrid(y, x, indexing="ij")), coords, ("y", "x"), name="f")


def _smooth(lat, lon):
    """Smooth over the whole sphere, poles too."""
    lat, lon = np.radians(lat), np.radians(lon)
    return 2 + np.sin(2 * np.cos(lat) * np.cos(lon) + 1) + np.cos(lat) * np.sin(lon) * np.sin(lat) + np.sin(lat)


def _globe(lat, lon, function=_smooth):
    lat, lon = np.asarray(lat, float), np.asarray(lon, float)
    coords = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    return xr.DataArray(function(*np.meshgrid(lat, lon, indexing="ij")), coords, ("lat", "lon"), name="f")


def _curved(lat, lon, function=_smooth):
    dims = ("j", "i")
    coords = {"lat": (dims, lat, {"units": "degrees_north"}), "lon": (dims, lon, {"units": "degrees_east"})}
    return xr.DataArray(function(lat, lon), coords, dims, name="f")


def _tilted(step, size=40, centre=(45.0, 180.0), angle=0.5):
    """Latitude and longitude of a turned and bent grid, by default across 180°."""
    j, i = (np.indices((size, size + 5)) - size / 2) * step
    lat = centre[0] + j * np.cos(angle) + i * np.sin(angle) + 0.004 * i**2
    lon = centre[1] + i * np.cos(angle) - j * np.sin(angle)
    return lat, (lon + 180) % 360 - 180


@pytest.fixture(scope="session")
def make():
    """Synthetic fields on each kind of grid."""
    return SimpleNamespace(plane=_plane, globe=_globe, curved=_curved, tilted=_tilted, smooth=_smooth)


@pytest.fixture
def cdo(tmp_path):
    """Runs the real CDO in the test's folder, in double precision, and returns what it prints."""
    if shutil.which("cdo") is None:
        pytest.skip("needs CDO")

    def run(*words):
        command = ["cdo", "-s", "-b", "F64", "-f", "nc", *map(str, words)]
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    return run
