"""`grid(along=...)`: a station that is missing on one day is helped by its other days."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kbr_grid
from kbr_grid.core.errors import InputError

DAYS, STATIONS, SIDE = 12, 30, 12
LIKE = xr.Dataset(coords={"y": np.arange(SIDE, dtype=float), "x": np.arange(SIDE, dtype=float)})


def network(lasting=3.0, empty=()):
    """Each station has an offset of its own, and misses a day in four."""
    random = np.random.default_rng(1)
    y, x = np.divmod(random.choice(SIDE**2, STATIONS, replace=False), SIDE)
    day = np.arange(DAYS)[:, None]
    truth = 3 * np.sin(day / 4) + np.sin(x / 5 + day / 3) + lasting * random.normal(size=STATIONS)
    truth += random.normal(0, 0.1 if lasting else 1, truth.shape)
    missing = (random.random(truth.shape) < 0.25) | np.isin(day, empty)
    columns = {"time": np.repeat(pd.date_range("2020-01-01", periods=DAYS), STATIONS), "truth": truth.ravel()}
    table = pd.DataFrame(columns | {"y": np.tile(y, DAYS) * 1.0, "x": np.tile(x, DAYS) * 1.0})
    return table.assign(t=table["truth"].mask(missing.ravel()))


def at_rows(field, rows):
    return field.sel({dim: xr.DataArray(rows[dim].values) for dim in ("time", "y", "x")}).values


def test_a_missing_station_keeps_its_own_climate_and_an_empty_day_is_filled():
    table = network(empty=[5])
    gaps = table[table["t"].isna() & (table["time"].dt.day != 6)]
    helped = kbr_grid.grid(table, "t", like=LIKE, along="time", standard_error=True)
    with pytest.warns(UserWarning, match="no sample"):
        alone = kbr_grid.grid(table, "t", like=LIKE)
    whole = kbr_grid.grid(table, "truth", like=LIKE)["truth"]
    errors = [np.abs(at_rows(one["t"] - whole, gaps)).mean() for one in (helped, alone)]
    assert errors[0] < 0.4 * errors[1]
    assert np.abs(helped["t"][5] - whole[5]).mean() < 0.5
    assert (helped["t_standard_error"] > 0).all()


def test_unrelated_days_do_no_harm():
    table = network(lasting=0)
    gaps = table[table["t"].isna()]
    maps = (kbr_grid.grid(table, "t", like=LIKE, along=along)["t"] for along in ("time", None))
    helped, alone = (np.sqrt(np.mean((at_rows(one, gaps) - gaps["truth"]) ** 2)) for one in maps)
    assert helped <= 1.02 * alone


def test_the_order_of_the_rows_and_the_chunks_change_nothing():
    table = network()[: 5 * STATIONS]
    lazy = kbr_grid.grid(table.sample(frac=1, random_state=0), "t", like=LIKE, along="time", chunks=5)["t"]
    assert lazy.chunks
    xr.testing.assert_allclose(lazy, kbr_grid.grid(table, "t", like=LIKE, along="time")["t"])


def test_places_that_never_repeat_get_a_warning_and_a_wrong_dim_an_error():
    table = network()[: 2 * STATIONS]
    with pytest.warns(UserWarning, match="no place has a value in more than one step"):
        kbr_grid.grid(table.assign(x=table["x"] + table["time"].dt.day / 10), "t", like=LIKE, along="time")
    with pytest.raises(InputError, match='Name the dim of the steps: "time"'):
        kbr_grid.grid(table, "t", like=LIKE, along="day")
