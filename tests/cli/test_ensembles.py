"""The command writes the members of an ensemble as they are drawn, and does not hold them."""

import weakref

import numpy as np
import pytest
import xarray as xr

from kbr_grid.pipeline import gridded

STEPS, MEMBERS, SIDE = 8, 8, 12


@pytest.mark.parametrize("steps_a_file", [STEPS, STEPS // 2, 1])
def test_only_the_members_of_a_few_steps_are_held(cli, monkeypatch, steps_a_file):
    steps, y, x = np.indices((STEPS, SIDE, SIDE))
    values = np.where((x + y + steps) % 5, np.sin(x / 3 + steps) + y / 7, np.nan)
    ds = xr.Dataset({"t": (("time", "y", "x"), values)}, {"time": np.arange(STEPS).astype("M8[D]").astype("M8[ns]")})
    for start in range(0, STEPS, steps_a_file):
        ds.isel(time=slice(start, start + steps_a_file)).to_netcdf(f"in{start}.nc")
    expected = ds.kbr.fill(realizations=MEMBERS, mask="observed")
    drawn, held = [], []

    def watch(*arguments, simulate=gridded.simulate_tile):
        members = simulate(*arguments)
        drawn.append(weakref.ref(members))
        held.append(sum(block.size for reference in drawn if (block := reference()) is not None))
        return members

    monkeypatch.setattr(gridded, "simulate_tile", watch)
    monkeypatch.setattr("kbr_grid.cli.inputs._MOST_CHUNK_CELLS", MEMBERS * SIDE**2)
    monkeypatch.setattr("kbr_grid.cli.series._CELLS_A_THREAD", MEMBERS * SIDE**2)
    assert cli(f"fill in*.nc -o out/ --realizations {MEMBERS} --mask observed --threads 1")[0] == 0
    assert max(held) <= 2 * MEMBERS * SIDE**2
    written = [xr.load_dataset(f"out/in{start}.nc").t for start in range(0, STEPS, steps_a_file)]
    np.testing.assert_allclose(np.concatenate(written, axis=1), expected.t, atol=1e-6)
