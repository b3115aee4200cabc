"""A series on a cluster of two processes."""

import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import kbr_grid
from kbr_grid.cli import main
from kbr_grid.methods.temporal import timeline


def test_two_workers_give_the_numbers_of_one_process(tmp_path, monkeypatch):
    monkeypatch.setattr(timeline, "NEAR_STEPS", 2)  # Then there is an archive.
    sea = kbr_grid.examples.cloudy_sea()[["sst"]].isel(time=slice(8)).thin(latitude=4, longitude=4)
    expected = sea.kbr.fill(along="time", mask="observed")["sst"]
    (tmp_path / "daily").mkdir()
    for day in range(8):
        sea.isel(time=[day]).to_netcdf(tmp_path / f"daily/{7 - day}.nc")

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, silence_logs=50) as cluster:
        with Client(cluster):
            lazy = sea.chunk(time=1, longitude=10).kbr.fill(along="time", mask="observed")["sst"].compute()
        flags = ["--along", "time", "--mask", "observed", "--scheduler", cluster.scheduler_address]
        assert main(["fill", str(tmp_path / "daily/*.nc"), "-o", f"{tmp_path}/filled/", *flags]) == 0

    written = xr.concat([xr.load_dataset(tmp_path / f"filled/{7 - day}.nc")["sst"] for day in range(8)], "time")
    assert expected.count() > sea["sst"].count()
    for result in (lazy, written):
        np.testing.assert_allclose(result, expected, atol=1e-4 * float(expected.std()))
