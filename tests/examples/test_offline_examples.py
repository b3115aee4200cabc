import runpy
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import xarray as xr

import kbr_grid

SCRIPT = Path(__file__).parents[2] / "data" / "make_convection.py"


def test_examples_are_reachable_after_a_plain_import():
    subprocess.run([sys.executable, "-c", "import kbr_grid; kbr_grid.examples.convection()"], check=True)


def test_threads_may_load_convection_at_once():
    """The dashboard's warm-up and its first visitor do. In a process of its own, since a fault is a crash."""
    code = (
        "import kbr_grid; from concurrent.futures import ThreadPoolExecutor\n"
        "first, *others = ThreadPoolExecutor(3).map(lambda _: kbr_grid.examples.convection(), range(200))\n"
        "assert all(first.identical(other) for other in others)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_convection_is_a_melt_with_plumes_under_a_smooth_solid():
    t = kbr_grid.examples.convection()["temperature"]
    assert t.sizes == {"y": 240, "x": 240}
    assert t.notnull().all() and 0 <= t.min() < 0.01 and 0.95 < t.max() <= 1
    assert t.sel(y=0.2, method="nearest").std() > 10 * t.sel(y=0.98, method="nearest").std()


def test_the_stored_snapshot_has_the_metadata_of_its_script():
    stored = kbr_grid.examples.convection()
    xr.testing.assert_identical(runpy.run_path(str(SCRIPT))["describe"](stored["temperature"].values), stored)


def test_the_simulation_starts_between_its_wall_temperatures():
    t = next(islice(runpy.run_path(str(SCRIPT))["simulate"](), 50, None))
    assert t.min() > 0 and t.max() < 1.05
    assert t[0].mean() > 0.95 and t[-1].mean() < 0.01


def test_anomaly_is_on_the_papers_grid_and_has_both_signs():
    ds = kbr_grid.examples.temperature_anomaly()
    np.testing.assert_array_equal(ds["latitude"], np.arange(72, 33.9, -0.25))
    np.testing.assert_array_equal(ds["longitude"], np.arange(-25, 40.1, 0.25))
    assert -4 < ds["temperature_anomaly"].min() < -0.5 and 1 < ds["temperature_anomaly"].max() < 5


def test_anomaly_is_seeded():
    make = kbr_grid.examples.temperature_anomaly
    assert make().identical(make())
    assert not make().equals(make(seed=1))


def test_anomaly_is_called_synthetic_also_after_saving(tmp_path):
    kbr_grid.examples.temperature_anomaly().to_netcdf(tmp_path / "a.nc")
    ds = xr.load_dataset(tmp_path / "a.nc")
    assert "synthetic" in ds.attrs["title"] and "synthetic" in ds["temperature_anomaly"].attrs["long_name"]
