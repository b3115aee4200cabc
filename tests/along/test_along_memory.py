"""What a long lazy series keeps between its two passes."""

import dask.array as da
import numpy as np
import xarray as xr
from dask.callbacks import Callback

from kbr_grid.methods.temporal import timeline

SHAPE = (7, 12)


def test_a_series_with_poles_does_not_wait_whole_in_memory_for_its_samples_to_be_put_back(monkeypatch):
    monkeypatch.setattr(timeline, "NEAR_STEPS", 1)
    random = da.random.default_rng(0).random((60, *SHAPE), chunks=(1, *SHAPE))
    coords = {"lat": np.linspace(90, -90, SHAPE[0]), "lon": np.arange(SHAPE[1]) * 30.0}
    given = xr.DataArray(da.where(random > 0.3, random, np.nan), coords, ("time", *coords))
    held = []

    def count_steps(key, result, graph, state, worker):
        held.append(sum(getattr(value, "shape", None) == (1, *SHAPE) for value in state["cache"].values()))

    with Callback(posttask=count_steps):
        poles = given.kbr.fill(along="time").isel(lat=[0, -1]).compute(scheduler="synchronous")
    assert max(held) < 30
    measured = given.isel(lat=[0, -1]).compute()
    xr.testing.assert_equal(poles.where(measured.notnull()).reset_coords(drop=True), measured)
