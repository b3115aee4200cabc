"""How outliers and barriers are labelled. Their numerics are tested with the method."""

import numpy as np
import pytest
import xarray as xr
from scenes import assert_close, holed, waves

import kbr_grid
from kbr_grid.cli import main

SPIKES = ([5, 14, 22], [30, 8, 21])


@pytest.fixture(scope="module")
def spiked():
    """Stored as (x, y) with y descending, so that a flag in the engine's order would land elsewhere."""
    field = holed(waves() + np.random.default_rng(1).normal(0, 0.01, (30, 40)), 0.5).rename("height")
    field.values[SPIKES] = waves().values[SPIKES] - 5
    return field.isel(y=slice(None, None, -1)).T.to_dataset()


def flagged(flags):
    return tuple(index.tolist() for index in np.nonzero(flags.sortby("y").transpose("y", "x").values))


@pytest.mark.parametrize("chunks", [None, {"x": 17}])
def test_fill_flags_the_outliers_and_returns_them_unchanged(spiked, chunks, no_compute):
    with no_compute():
        filled = (spiked.chunk(chunks) if chunks else spiked).kbr.fill(robust=True)
    flags = filled["height_outlier"].compute()
    assert flagged(flags) == SPIKES
    assert (flags.dtype, flags.attrs["flag_meanings"]) == (np.int8, "not_outlier outlier")
    assert filled["height"].attrs["ancillary_variables"] == "height_outlier"
    assert_close(filled["height"].where(spiked["height"].notnull()), spiked["height"], 0)
    assert abs(filled["height"] - waves()).where(spiked["height"].isnull()).max() < 0.1


def test_explain_and_the_command_count_them(spiked, tmp_path, capsys):
    assert spiked.kbr.explain(robust=True)["height_outliers"] == 3
    spiked.to_netcdf(tmp_path / "in.nc")
    assert main(f"fill {tmp_path}/in.nc -o {tmp_path}/out.nc --robust".split()) == 0
    assert "; 3 outliers" in capsys.readouterr().out
    assert flagged(xr.load_dataset(tmp_path / "out.nc")["height_outlier"]) == SPIKES


@pytest.mark.parametrize("chunks", [None, 16])
def test_grid_flags_the_cells_that_hold_them(spiked, chunks):
    table = spiked.to_dataframe().dropna().reset_index().sample(frac=1, random_state=0)
    gridded = kbr_grid.grid(table, like=spiked, robust=True, chunks=chunks)
    assert flagged(gridded["height_outlier"]) == SPIKES
    assert abs(gridded["height"] - waves()).max() < 0.1


def test_an_angles_outliers_are_flagged(spiked):
    angle = (20 * spiked % 360).kbr.fill(robust=True, circular=360)
    assert flagged(angle["height_outlier"]) == SPIKES


def test_a_barrier_holds_in_fill_and_in_grid_under_a_lazy_mask():
    sea = (waves() * 0 + waves()["x"] != 20).rename("sea")
    truth = (0.1 * waves() + 5 * (sea["x"] > 20)).where(sea).rename("salt")
    given = holed(truth, 0.8)
    table = given.to_dataframe().dropna().reset_index()
    assert abs(given.kbr.fill(mask=sea) - truth).max() > 0.5
    assert abs(given.kbr.fill(mask=sea, barrier=True) - truth).max() < 0.1
    gridded = kbr_grid.grid(table, like=sea.to_dataset().chunk(), mask="sea", barrier=True)
    assert abs(gridded["salt"] - truth).max() < 0.1
