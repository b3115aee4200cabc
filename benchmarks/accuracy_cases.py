"""Further cases of the scoreboard's kinds, from the other real files. They show whether a gain is general."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import kbr_grid

SHARED = Path(__file__).resolve().parents[2] / "shared"
if not (SHARED / "scoreboard").is_dir():
    sys.exit("This needs the scoreboard and the real files, in ../shared beside the project.")
sys.path.append(str(SHARED / "scoreboard"))
board = import_module("cases")


def field(file: str, name: str, **where: Any) -> xr.DataArray:
    """One slice, without other coordinates than those of its two dims."""
    with kbr_grid.open_dataset(SHARED / "data" / file) as ds:
        one = ds[name].isel(where).squeeze(drop=True).reset_coords(drop=True).load()
    return one.drop_attrs().astype(float)


def era5(rows: slice, columns: slice) -> xr.DataArray:
    temperature = field("era5_global_old_layout.nc", "t2m", latitude=rows, longitude=columns)
    return temperature - temperature.mean("longitude")


def ssmis(name: str) -> xr.DataArray:
    """Part of two orbits over the South Pacific."""
    return field("ssmis_flags.nc", name, time=0, latitude=slice(160, 320), longitude=slice(760, 1000))


def plain(data: xr.DataArray) -> xr.DataArray:
    rows, columns = data.shape
    return xr.DataArray(data.values, {"y": np.arange(float(rows)), "x": np.arange(float(columns))}, ("y", "x"))


def clouded(truth: xr.DataArray, top: int, left: int) -> Any:
    """Under a window of the clouds of heaton_simulated.nc."""
    clouds = np.roll(field("heaton_simulated.nc", "observed").isnull().values, (-top, -left), axis=(0, 1))
    return board.hide(truth, clouds[: truth.shape[0], : truth.shape[1]], domain=truth.notnull())


def sparse(truth: xr.DataArray, frac: float, noise: float = 0.0) -> Any:
    case = board.sample(truth, frac, noise, seed=1)
    return type(case)(**vars(case) | {"domain": truth.notnull()})


def rolls(episode: int) -> xr.DataArray:
    return field("rayleigh_benard.nc", "temperature", episode=episode).rename(z="y") - 1.5


def heights() -> xr.DataArray:
    return field("sic97_dem.nc", "elevation", y=slice(40, 220), x=slice(60, 300))


def brightness() -> xr.DataArray:
    return field("brightness_projected.nc", "data")


def stations_in(truth: xr.DataArray, count: int) -> Any:
    """Clustered stations that read a field, and as many others to test on."""
    rng = np.random.default_rng(1)
    table = truth.rename("value").to_dataframe().dropna().reset_index()
    crowding = np.exp(1.5 * np.sin(9 * table["x"] / np.ptp(table["x"])) * np.cos(7 * table["y"] / np.ptp(table["y"])))
    chosen = table.sample(2 * count, weights=crowding, random_state=rng).sample(frac=1, random_state=rng)
    return board.stations(chosen[:count], chosen[count:], "value")


def swiss_reversed() -> Any:
    test, train = (pd.read_csv(SHARED / "data" / f"sic97_{part}.csv") for part in ("train", "test"))
    return board.stations(train, test, "rainfall")


RAIN = "Total_precipitation_surface_1_Hour_Accumulation"
FURTHER: dict[str, Callable[[], Any]] = {
    "asia-noisy": lambda: sparse(era5(slice(140, 290), slice(280, 520)), 0.1, 0.35),
    "america-sparse": lambda: sparse(era5(slice(120, 280), slice(940, 1180)), 0.04),
    "africa-denoise": lambda: board.all_noisy(era5(slice(300, 440), slice(20, 200)), 0.2, seed=1),
    "rolls-noisy": lambda: sparse(rolls(3), 0.3, 0.2),
    "rolls-clean": lambda: sparse(rolls(7), 0.25),
    "heights-sparse": lambda: sparse(heights(), 0.1),
    "brightness-sparse": lambda: sparse(brightness(), 0.2),
    "iberia-wind": lambda: sparse(field("era5land_iberia.nc", "u10", time=5), 0.15),
    "vapour-sparse": lambda: sparse(ssmis("atmosphere_water_vapor_content"), 0.1),
    "rain-other-hour": lambda: sparse(plain(field("rain_curvilinear.nc", RAIN, time=19)), 0.12),
    "satellite-rain": lambda: sparse(plain(field("imerg_groups.nc4", "precipitationCal")), 0.25),
    "pacific-clouds": lambda: clouded(era5(slice(330, 480), slice(640, 880)), 0, 100),
    "america-clouds": lambda: clouded(era5(slice(120, 280), slice(940, 1180)), 20, 220),
    "heights-clouds": lambda: clouded(heights(), 10, 150),
    "brightness-clouds": lambda: clouded(brightness(), 40, 60),
    "wind-clouds": lambda: clouded(ssmis("wind_speed"), 0, 200),
    "alboran-day-1": lambda: board.alboran(1, 5),
    "alboran-day-3": lambda: board.alboran(3, 9),
    "swiss-rain-reversed": swiss_reversed,
    "height-stations": lambda: stations_in(heights(), 800),
    "brightness-stations": lambda: stations_in(brightness(), 1500),
    "franke-few": lambda: board.franke_case(200, 0.05),
}
