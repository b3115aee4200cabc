"""The examples that need no network."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr

from kbr_grid.core.space import Space

_HERE = Path(__file__).parent


def convection() -> xr.Dataset:
    """Load a simulated 240 × 240 snapshot of a solid that melts over convection cells.

    It comes from a lattice Boltzmann simulation, ``data/make_convection.py``. It is the same kind of field as the
    paper's convection snapshot, which is not public.

    Returns
    -------
    xarray.Dataset
        ``temperature(y, x)`` on the unit square: 0 at the cold lid and 1 at the hot floor.

    Examples
    --------
    >>> import kbr_grid
    >>> kbr_grid.examples.convection()["temperature"].shape
    (240, 240)
    """
    from kbr_grid.io.netcdf_lock import NETCDF_LOCK

    installed = _HERE / "convection.nc"  # The wheel carries the file here, and a clone keeps it beside its script.
    path = installed if installed.exists() else _HERE.parents[1] / "data" / "convection.nc"
    with NETCDF_LOCK:
        return xr.load_dataset(path, engine="netcdf4", lock=NETCDF_LOCK)


def temperature_anomaly(seed: int = 0) -> xr.Dataset:
    """Generate a synthetic temperature anomaly on the paper's grid of Europe.

    The values are random waves, with more warming to the north: they describe no real year. For the real
    anomaly see `c3s_anomaly`.

    Parameters
    ----------
    seed : int, default 0
        The same seed gives the same field.

    Returns
    -------
    xarray.Dataset
        ``temperature_anomaly(latitude, longitude)`` in K, from 72°N to 34°N and 25°W to 40°E in steps of 0.25°.

    Examples
    --------
    >>> import kbr_grid
    >>> anomaly = kbr_grid.examples.temperature_anomaly()["temperature_anomaly"]
    >>> anomaly.shape, anomaly.attrs["long_name"]
    ((153, 261), 'synthetic 2 m temperature anomaly')
    """
    latitude, longitude = np.linspace(72, 34, 153), np.linspace(-25, 40, 261)
    points = np.stack(np.meshgrid(latitude, longitude, indexing="ij"), axis=-1)
    waves = _random_waves(Space(sphere=True).embed(points), seed)
    anomaly = 0.5 + 0.02 * (points[..., 0] - 53) + 0.7 * (waves - waves.mean()) / waves.std()
    attrs = {"long_name": "synthetic 2 m temperature anomaly", "standard_name": "air_temperature_anomaly", "units": "K"}
    return xr.Dataset(
        {"temperature_anomaly": (("latitude", "longitude"), anomaly.astype(np.float32), attrs)},
        coords={
            "latitude": _axis("latitude", latitude, "degrees_north", "Y"),
            "longitude": _axis("longitude", longitude, "degrees_east", "X"),
        },
        attrs={
            "Conventions": "CF-1.8",
            "title": "A synthetic temperature anomaly over Europe",
            "source": "synthetic: random waves, not observations or a reanalysis",
            "history": f"made by kbr_grid.examples.temperature_anomaly(seed={seed})",
        },
    )


def _random_waves(positions: np.ndarray, seed: int) -> np.ndarray:
    """Sum plane waves from 120 to 6000 km long, the longer the stronger, at Cartesian positions in km."""
    random = np.random.default_rng(seed)
    total = np.zeros(positions.shape[:-1])
    for length in np.geomspace(120, 6000, 160):
        direction = random.normal(size=3)
        wavevector = 2 * np.pi / length * direction / np.linalg.norm(direction)
        total += length**0.9 * np.cos(positions @ wavevector + random.uniform(0, 2 * np.pi))
    return total


def _axis(name: str, values: np.ndarray, units: str, axis: str) -> xr.Variable:
    attrs = {"standard_name": name, "long_name": name, "units": units, "axis": axis}
    return xr.Variable(name, values, attrs, encoding={"_FillValue": None})
