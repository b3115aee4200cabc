"""The paper's temperature anomaly over Europe, from ERA5 in the Copernicus Climate Data Store."""

from __future__ import annotations

import datetime
import numbers
import os
import re
import tempfile
from http import HTTPStatus
from pathlib import Path

import numpy as np
import xarray as xr

from kbr_grid.core.errors import Argument, InputError

_DATASET = "reanalysis-era5-single-levels-monthly-means"
_FIRST_YEAR = 1940
# By itself cdsapi tries each request 500 times, two minutes apart. With these, the two requests that start a download
# give up after about a minute if the store refuses them, and after five if it stays silent.
_RETRY_SETTINGS = {"retry_max": 4, "sleep_max": 10, "timeout": 30}
_KEY_HELP = (
    "The Climate Data Store needs your own key, which is free. Register at https://cds.climate.copernicus.eu, accept "
    f"the licence of {_DATASET}, copy the token from https://cds.climate.copernicus.eu/profile, and write these two "
    "lines to ~/.cdsapirc:\n    url: https://cds.climate.copernicus.eu/api\n    key: YOUR-TOKEN"
)


def _cache_folder() -> Path:
    if chosen := os.environ.get("KBR_GRID_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kbr-grid"


def cached_anomalies() -> list[tuple[int, tuple[int, int]]]:
    """List the (year, baseline) of each anomaly that `c3s_anomaly` can give without the network."""
    names = (file.name for file in _cache_folder().glob("c3s_anomaly_*.nc"))
    matches = (re.fullmatch(r"c3s_anomaly_(\d{4})_(\d{4})-(\d{4})\.nc", name) for name in names)
    return sorted((int(match[1]), (int(match[2]), int(match[3]))) for match in matches if match)


def _check_years(year: object, baseline: object) -> None:
    last = datetime.date.today().year - 1
    if not (isinstance(baseline, tuple | list) and len(baseline) == 2):
        raise InputError(
            "The baseline must be a first and a last year, as in ",
            Argument("baseline", (1991, 2020)),
            f"; got {baseline!r}.",
        )
    for label, value in (("year", year), ("baseline", baseline[0]), ("baseline", baseline[1])):
        if not isinstance(value, numbers.Integral) or not _FIRST_YEAR <= int(value) <= last:
            raise ValueError(
                f"The {label} would be incomplete: ERA5 has the whole years {_FIRST_YEAR} to {last}, and not "
                f"{value!r}. Choose among those."
            )
    if baseline[0] > baseline[1]:
        raise InputError("The baseline ends before it starts. Pass ", Argument("baseline", tuple(baseline[::-1])), ".")


def _is_outage(error: BaseException | None) -> bool:
    """Tell whether the store was unreachable or failed by itself, in which case a key is not the remedy."""
    import requests

    # For a key of the old kind, cdsapi reports an outage only by this message.
    if str(error) == "Could not connect":
        return True
    while error is not None:
        if isinstance(error, requests.HTTPError) and error.response is not None:
            status = error.response.status_code
            return status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.TOO_MANY_REQUESTS
        if isinstance(error, requests.ConnectionError | requests.Timeout | requests.exceptions.ChunkedEncodingError):
            return True
        error = error.__cause__ or error.__context__
    return False


def _download(years: list[int], target: Path) -> None:
    try:
        import cdsapi
    except ImportError as error:
        raise ImportError(
            'c3s_anomaly needs the extra "cds". Install it: pip install "kbr-grid[cds]", or pip install ".[cds]" in '
            f"a clone. {_KEY_HELP}"
        ) from error
    request = {
        "product_type": ["monthly_averaged_reanalysis"],
        "variable": ["2m_temperature"],
        "year": [str(year) for year in years],
        "month": [f"{month:02}" for month in range(1, 13)],
        "time": ["00:00"],
        "area": [72, -25, 34, 40],  # The order is north, west, south, east.
        "data_format": "netcdf",
        "download_format": "unarchived",
    }
    # cdsapi raises a bare Exception, both for a missing key and for a refusal.
    try:
        client = cdsapi.Client(**_RETRY_SETTINGS)
    except Exception as error:
        raise RuntimeError(f"cdsapi could not start ({error}). {_KEY_HELP}") from error
    try:
        client.retrieve(_DATASET, request, str(target))
    except Exception as error:
        if _is_outage(error):
            raise RuntimeError(
                f"The Climate Data Store is down or cannot be reached ({error}). Check your connection and the notices "
                "at https://cds.climate.copernicus.eu, and try again later."
            ) from error
        raise RuntimeError(f"The download failed ({error}). {_KEY_HELP}") from error


def _mean(monthly: xr.DataArray, first: int, last: int, label: str) -> xr.DataArray:
    """Average over whole years, weighting each month by its days."""
    years = monthly["time"].dt.year
    part = monthly.isel(time=((years >= first) & (years <= last)).values).dropna("time", how="all")
    present = part["time"].dt.strftime("%Y-%m").values.tolist() if part.sizes["time"] else []
    wanted = [f"{year}-{month:02}" for year in range(first, last + 1) for month in range(1, 13)]
    if sorted(present) != wanted:
        absent = sorted(set(wanted) - set(present))
        fault = f"{len(absent)} months are missing, from {absent[0]} to {absent[-1]}" if absent else "months repeat"
        raise ValueError(f"The {label} is incomplete: {fault}. Choose years that ERA5 covers whole.")
    return part.astype(np.float64).weighted(part["time"].dt.days_in_month).mean("time", skipna=False)


def anomaly_of(era5: xr.Dataset, year: int, baseline: tuple[int, int]) -> xr.Dataset:
    """Compute a year's 2 m temperature anomaly from monthly means, in any of the store's layouts."""
    monthly = era5["t2m"].reset_coords(drop=True)
    time = next(dim for dim in monthly.dims if dim in ("valid_time", "time", "date"))
    monthly = monthly.rename({time: "time"}) if time != "time" else monthly
    if monthly["time"].dtype.kind == "i":
        days = [datetime.datetime.strptime(str(day), "%Y%m%d") for day in monthly["time"].values]
        monthly = monthly.assign_coords(time=days)
    first, last = baseline
    normal = _mean(monthly, first, last, f"baseline {first} to {last}")
    anomaly = (_mean(monthly, year, year, f"year {year}") - normal).astype(np.float32)
    anomaly.attrs = {"long_name": f"2 m temperature anomaly of {year} against {first}-{last}", "units": "K"}
    attrs = {
        "title": f"ERA5 2 m temperature anomaly, {year}",
        "source": f"ERA5 monthly means ({_DATASET}), Copernicus Climate Change Service (C3S) at ECMWF",
        "license": "Contains modified Copernicus Climate Change Service information",
    }
    return xr.Dataset({"temperature_anomaly": anomaly}, attrs=attrs)


def c3s_anomaly(year: int = 2016, baseline: tuple[int, int] = (1991, 2020)) -> xr.Dataset:
    """Load the ERA5 2 m temperature anomaly of one year over Europe, on the paper's grid of 153 × 261 cells.

    The first call downloads monthly means with your Climate Data Store key, and needs the extra ``cds``. The result
    is kept in ``$KBR_GRID_CACHE``, by default ``~/.cache/kbr-grid``.

    Parameters
    ----------
    year : int
        A whole year from 1940 on.
    baseline : (int, int)
        The first and the last year of the period whose mean is subtracted.

    Returns
    -------
    xarray.Dataset
        ``temperature_anomaly`` in K. Months are weighted by their days.

    Raises
    ------
    ValueError
        If a month of the year or of the baseline is missing.
    RuntimeError
        If there is no key, or the service refuses or is down. An outage is given up on within minutes.

    Examples
    --------
    >>> import kbr_grid
    >>> ds = kbr_grid.examples.c3s_anomaly(2016)  # doctest: +SKIP
    >>> kbr_grid.examples.c3s_anomaly(2016, baseline=(2020, 1991))
    Traceback (most recent call last):
    kbr_grid.core.errors.InputError: The baseline ends before it starts. Pass baseline=(1991, 2020).
    """
    from kbr_grid.io.read.opening import open_dataset
    from kbr_grid.io.write.writing import write

    _check_years(year, baseline)
    path = _cache_folder() / f"c3s_anomaly_{year}_{baseline[0]}-{baseline[1]}.nc"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="kbr-grid-") as folder:
            download = Path(folder) / "era5.nc"
            _download(sorted({year, *range(baseline[0], baseline[1] + 1)}), download)
            with open_dataset(download) as era5:
                write(anomaly_of(era5, year, baseline), path, overwrite=True)
    with open_dataset(path) as ds:
        return ds.load()
