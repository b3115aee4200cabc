import gc

import numpy as np
import pytest
import xarray as xr

import kbr_grid


@pytest.fixture(scope="module", autouse=True)
def frozen_heap():
    """Hide older objects from the garbage collector. A page has so many that it causes several full collections."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(scope="session")
def cloudy():
    """Three days of synthetic sea temperature, stored north to south, with land to the west and a moving cloud."""
    lat, lon = np.linspace(44, 36.25, 32), np.linspace(-4, 7.75, 48)
    days = np.arange(3)[:, None, None]
    sst = (
        15
        + days
        + np.sin(lon / 1.5)
        + 0.4 * (44 - lat[:, None])
        + np.random.default_rng(0).normal(0, 0.05, (3, 32, 48))
    )
    sea = np.broadcast_to(lon > -2, (32, 48))
    sst[np.broadcast_to(np.hypot(lat[:, None] - 40, lon - 2 * days - 1) < 1.2, sst.shape) | ~sea] = np.nan
    dims = ("time", "lat", "lon")
    return xr.Dataset(
        {
            "sst": (dims, sst.astype("f4"), {"units": "degC"}),
            "salinity": (dims, 35 + sst / 100, {"units": "1e-3"}),
            "mask": (dims[1:], sea.astype("i1")),
        },
        coords={
            "time": xr.date_range("2020-01-01", periods=3),
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        },
    )


@pytest.fixture(scope="session")
def cloudy_file(cloudy, tmp_path_factory):
    path = tmp_path_factory.mktemp("cloudy") / "cloudy sea.nc"
    cloudy.to_netcdf(path)
    return path


@pytest.fixture(scope="session")
def small():
    return kbr_grid.examples.convection().thin(5)


@pytest.fixture(scope="session")
def mountains(tmp_path_factory):
    """Synthetic stations and their terrain, as two files in one folder, with the true temperature on the terrain."""
    folder, rng = tmp_path_factory.mktemp("mountains"), np.random.default_rng(0)
    lat, lon = np.linspace(37, 39.95, 60), np.linspace(-109, -105.05, 80)
    coords = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon, {"units": "degrees_east"})}
    height = 2000 + 800 * np.sin(11 * lat[:, None]) * np.cos(9 * lon)
    terrain = xr.Dataset({"elevation": (("lat", "lon"), height, {"units": "m"})}, coords)
    truth = (30 - 0.0065 * terrain["elevation"] - (terrain["lat"] - 37)).drop_attrs(deep=False).rename("tmax")
    table = terrain.assign(tmax=truth).to_dataframe().reset_index().sample(80, random_state=0)
    table["tmax"] += rng.normal(0, 0.1, len(table))
    table.to_csv(folder / "stations.csv", index=False)
    terrain.to_netcdf(folder / "terrain.nc")
    return folder, truth
