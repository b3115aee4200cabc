"""A synthetic series of sea surface temperature under clouds."""

from __future__ import annotations

import numpy as np
import xarray as xr

from kbr_grid.examples.offline import _axis

_DAYS, _ROWS, _COLUMNS = 24, 64, 96
_CELL_DEGREES = 0.05
_EDDIES = 14
_SENSOR_NOISE_K = 0.04
_WIND_CELLS_A_DAY = (5, 17)


def _smooth_noise(random: np.random.Generator, shape: tuple[int, ...], widths: tuple[float, ...]) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    noise = gaussian_filter(random.normal(size=shape), widths, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def _offshore(row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Approximate the distance in cells west of a coast that has a cape. The distance is negative on land."""
    cape = 13 * np.exp(-(((row - 40) / 6) ** 2))
    return 84 + 4 * np.sin(row / 7) - cape - column


def _eddies(random: np.random.Generator, day: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Generate warm and cold eddies with spiral arms, which turn slowly and drift west."""
    total = np.zeros((_DAYS, _ROWS, _COLUMNS))
    for index in range(_EDDIES):
        sign = (-1) ** index
        north = row - random.uniform(0, _ROWS) - random.normal(0, 0.06) * day
        east = column - random.uniform(0, 0.85 * _COLUMNS) + random.uniform(0.05, 0.2) * day
        radius = np.hypot(north, east) / random.uniform(3.5, 8)
        phase = 2 * np.arctan2(north, east) + sign * (3 * radius - 0.08 * day) + random.uniform(0, 2 * np.pi)
        total += sign * random.uniform(0.7, 1.5) * np.exp(-(radius**2) / 2) * (1 + 0.4 * radius * np.cos(phase))
    return total


def _clouds(random: np.random.Generator) -> np.ndarray:
    """Generate a mask of clouds that blow across the grid and change as they go. They cover 20 to 70% of a day."""
    thickness = _smooth_noise(random, (_DAYS, 2 * _ROWS, 2 * _COLUMNS), (0.8, 6, 8))
    thickness += 0.25 * _smooth_noise(random, thickness.shape, (0.3, 1.5, 1.5))
    cloudy = np.empty((_DAYS, _ROWS, _COLUMNS), bool)
    for day in range(_DAYS):
        seen = np.roll(thickness[day], np.multiply(day, _WIND_CELLS_A_DAY), (0, 1))[:_ROWS, :_COLUMNS]
        cloudy[day] = seen < np.quantile(seen, random.uniform(0.2, 0.7))
    return cloudy


def cloudy_sea(seed: int = 0) -> xr.Dataset:
    """Generate a synthetic series of sea surface temperature, with a coast, lasting eddies and moving clouds.

    It describes no real sea. It is small enough to try ``fill(along="time")`` on in seconds.

    Parameters
    ----------
    seed : int, default 0
        The same seed gives the same series.

    Returns
    -------
    xarray.Dataset
        24 days of 64 × 96 cells: ``sst`` in °C as a satellite would see it, with 0.04 K of noise and NaN under clouds
        and on land; ``truth``, without clouds or noise; and the boolean ``sea``.

    Examples
    --------
    >>> import kbr_grid
    >>> ds = kbr_grid.examples.cloudy_sea()
    >>> ds["sst"].shape, ds["sea"].dtype
    ((24, 64, 96), dtype('bool'))
    """
    random = np.random.default_rng(seed)
    day, row, column = np.ogrid[:_DAYS, :_ROWS, :_COLUMNS]
    shape = (_DAYS, _ROWS, _COLUMNS)
    offshore = _offshore(row, column)
    sea = offshore[0] > 0

    upwelling = (2 + 0.6 * np.sin(day / 3)) * np.exp(-np.maximum(offshore, 0) / 7)
    weather = 0.2 * _smooth_noise(random, shape, (1, 14, 14))
    filaments = 0.12 * _smooth_noise(random, shape, (3, 1.5, 1.5))
    truth = 20 - 0.035 * row + 0.03 * day - upwelling + _eddies(random, day, row, column) + weather + filaments
    truth = np.where(sea, truth, np.nan)
    sst = np.where(_clouds(random), np.nan, truth + random.normal(0, _SENSOR_NOISE_K, shape))

    dims = ("time", "latitude", "longitude")
    attrs = {"standard_name": "sea_surface_temperature", "units": "degree_Celsius"}
    days = (np.datetime64("2020-06-01") + np.arange(_DAYS)).astype("datetime64[ns]")
    return xr.Dataset(
        {
            "sst": (dims, sst.astype(np.float32), {"long_name": "synthetic sea surface temperature", **attrs}),
            "truth": (dims, truth.astype(np.float32), {"long_name": "synthetic temperature without clouds", **attrs}),
            "sea": (dims[1:], sea, {"long_name": "synthetic sea mask"}),
        },
        coords={
            "time": xr.Variable("time", days, {"standard_name": "time", "axis": "T"}, {"dtype": "int32"}),
            "latitude": _axis("latitude", 30 + _CELL_DEGREES * np.arange(_ROWS), "degrees_north", "Y"),
            "longitude": _axis("longitude", -45 + _CELL_DEGREES * np.arange(_COLUMNS), "degrees_east", "X"),
        },
        attrs={
            "Conventions": "CF-1.8",
            "title": "A synthetic sea under clouds",
            "source": "synthetic: drawn eddies, coast and clouds, not observations or a simulation",
            "history": f"made by kbr_grid.examples.cloudy_sea(seed={seed})",
        },
    )
