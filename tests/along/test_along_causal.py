"""`causal=True`: a step depends on itself and on a bounded number of earlier steps, bit for bit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import kbr_grid
from kbr_grid.core.errors import InputError
from kbr_grid.methods.temporal.timeline import CAUSAL_HISTORY

CAUSAL = {"along": "time", "causal": True, "standard_error": True}
OPTIONS = [
    {},
    {"mask": "observed", "robust": True},
    {"covariates": "height", "sample_error": "error", "denoise": True},
    {"circular": 360},
]


def random_series(random, steps, shape):
    """A drifting pattern under clouds at uneven times, with one empty step."""
    pattern = gaussian_filter(random.normal(size=shape), 1.5, mode="wrap")
    values = np.array([np.roll(pattern, step, 1) / pattern.std() for step in range(steps)])
    values = np.maximum(values + 0.2 * random.normal(size=values.shape), -0.5) + 0.5
    values[gaussian_filter(random.normal(size=values.shape), (0, 2, 2)) < 0] = np.nan
    values[2] = np.nan
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.cumsum(random.integers(6, 30, steps)), "h")
    dims = ("time", "y", "x")
    known = {"height": random.normal(size=values.shape), "error": random.uniform(0.1, 1, values.shape)}
    return xr.Dataset({name: (dims, data) for name, data in {"z": values, **known}.items()}, {"time": times})


def assert_same_bits(first, second, steps):
    for name in set(first.variables) - {"time"}:
        if "time" in first[name].dims:
            np.testing.assert_array_equal(first[name].isel(time=steps), second[name].isel(time=steps), err_msg=name)


@pytest.mark.parametrize("seed", range(len(OPTIONS)))
def test_changing_or_removing_later_steps_changes_no_bit(seed):
    random = np.random.default_rng(seed)
    series = random_series(random, 7, random.integers(16, 20, 2))
    kept = int(random.integers(4, 6))
    changed = series.copy(deep=True).assign_coords(
        time=series["time"] + (np.arange(7) >= kept) * np.timedelta64(400, "D")
    )
    changed["z"][kept:] = 30 * random.normal(size=changed["z"][kept:].shape)
    whole, *others = (
        one.kbr.fill("z", **CAUSAL, **OPTIONS[seed])
        for one in (series, changed.chunk(time=2, x=9), series.head(time=kept), series.head(time=1))
    )
    for other in others:
        assert_same_bits(whole, other.compute(), slice(min(kept, other.sizes["time"])))
    assert whole["z"][2].notnull().any()


def test_a_step_depends_on_its_history_only_and_needs_only_that_read():
    series = random_series(np.random.default_rng(0), CAUSAL_HISTORY + 4, (5, 6))[["z"]]
    series["z"][:, 0, :2] = np.nan
    series["z"][2, 0, 0] = series["z"][3, 0, 1] = 1.0
    read = []

    def reading(block, block_id):
        read.append(block_id[0])
        return block

    lazy = series["z"].chunk(time=1)
    lazy = lazy.copy(data=lazy.data.map_blocks(reading, meta=lazy.data._meta)).to_dataset()
    whole, cut = (
        one.kbr.fill(**CAUSAL, mask="observed").tail(time=1).compute()
        for one in (lazy, series.tail(time=CAUSAL_HISTORY + 1).chunk(time=1))
    )
    assert_same_bits(whole, cut, 0)
    assert min(read) == 3
    assert whole["z"][0, 0, :2].notnull().values.tolist() == [False, True]


def test_explain_compare_and_regrid_are_causal_too():
    series = random_series(np.random.default_rng(0), 4, (10, 12))["z"][[0, 1, 3]]
    series = series.assign_coords(y=np.arange(10.0), x=np.arange(12.0))
    how = {"along": "time", "causal": True}
    calls = [
        lambda one: one.kbr.explain(**how),
        lambda one: one.kbr.regrid(resolution=2, **how).to_dataset(),
        lambda one: one.kbr.compare(**how)[["estimate"]],
    ]
    for call in calls:
        assert_same_bits(call(series), call(series[:2]), slice(2))


def test_later_readings_and_new_stations_change_no_bit():
    random = np.random.default_rng(0)
    y, x = random.uniform(0, 6, (2, 14))
    day = np.arange(7)[:, None]
    values = np.sin(x / 3 + day / 3) + 3 * random.normal(size=14) + 0.1 * random.normal(size=(7, 14))
    values[random.random(values.shape) < 0.25] = values[3] = values[:5, :3] = np.nan
    columns = {"time": np.repeat(pd.date_range("2020-01-01", periods=7), 14), "y": np.tile(y, 7), "x": np.tile(x, 7)}
    table = pd.DataFrame(columns | {"t": values.ravel()})
    like = xr.Dataset(coords={"y": np.arange(6.0), "x": np.arange(6.0)})
    earlier = table[: 5 * 14][np.tile(np.arange(14) >= 3, 5)]
    whole, cut, first = (kbr_grid.grid(one, "t", like=like, **CAUSAL) for one in (table, earlier, earlier[:11]))
    assert_same_bits(whole, cut, slice(5))
    assert_same_bits(whole, first, slice(1))
    assert whole["t"][3].notnull().all()
    assert not whole["t"][:5].equals(kbr_grid.grid(table, "t", like=like, along="time")["t"][:5])


def test_causal_needs_along():
    with pytest.raises(InputError, match=r"causal.* needs along"):
        random_series(np.random.default_rng(0), 3, (4, 4)).kbr.fill("z", causal=True)
