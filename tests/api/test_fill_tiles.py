"""Tiles, chunks, threads and shared weights do not show in the result."""

from itertools import permutations

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scenes import assert_close, globe, holed, waves

from kbr_grid.grids import tiles
from kbr_grid.methods import choice
from kbr_grid.pipeline import slice_fit, summary, tiled

METHODS = pytest.mark.parametrize("arguments", [{"theta": 3.0}, {"method": "paper"}, {}], ids=str)


@pytest.fixture
def small_tiles(monkeypatch):
    """Call it to cut even a small grid into tiles."""

    def use():
        monkeypatch.setattr(tiles, "WHOLE", 0)
        monkeypatch.setattr(tiles, "SIDE", 64)

    return use


def small_windows(monkeypatch, samples):
    """Fit on about this many samples, as on a large field."""
    monkeypatch.setattr(choice, "TRAINING_SAMPLES", {"auto": samples, "paper": samples})
    monkeypatch.setattr(summary, "WINDOW_SAMPLES", 300)
    monkeypatch.setattr(slice_fit, "WINDOW_SAMPLES", 300)


def cloudy():
    """A sparse field with a gap that is wider than a tile and its halo."""
    field = waves(200, 260).assign_coords(y=np.arange(200.0), x=np.arange(260.0))
    field += np.sin(field["y"] / 40) + field["x"] / 100
    sparse = holed(field, 0.7)
    sparse[30:180, 50:220] = np.nan
    return sparse


@METHODS
@pytest.mark.parametrize("chunks", [{"y": 7, "x": 260}, {"y": 90, "x": 33}], ids=str)
def test_chunks_change_nothing(arguments, chunks, small_tiles, no_compute):
    small_tiles()
    with no_compute():
        lazy = cloudy().chunk(chunks).kbr.fill(**arguments)
    assert lazy.chunks == cloudy().chunk(chunks).chunks
    xr.testing.assert_identical(lazy.compute(), cloudy().kbr.fill(**arguments))


def test_tiles_leave_no_seam_at_a_given_theta(small_tiles):
    sparse = cloudy()
    whole = sparse.kbr.fill(theta=3.0)
    small_tiles()
    difference = abs(sparse.kbr.fill(theta=3.0) - whole) / sparse.std()
    assert difference.max() < 0.02
    assert difference[5:25, 5:-5].max() < 1e-3


def test_tiles_leave_no_seam_under_auto(small_tiles, monkeypatch):
    sparse = cloudy()
    whole = sparse.kbr.fill()
    small_tiles()
    small_windows(monkeypatch, 4000)  # a model that holds every sample would need no halo
    difference = (sparse.kbr.fill() - whole) / sparse.std()
    assert np.sqrt((difference[30:180, 50:220] ** 2).mean()) < 0.05
    assert abs(difference[3:24, 3:-3]).max() < 0.01
    edges = [part.start for part in tiles.Tiling.of(tiles.Grid(whole["y"].values, whole["x"].values)).columns[1:]]
    steps = abs(difference.diff("x"))
    assert steps.sel(x=edges).max() < 0.6 * steps.drop_sel(x=edges).max()


@pytest.mark.parametrize("curvilinear", [False, True])
def test_halos_reach_over_the_poles_and_round_the_globe(curvilinear, small_tiles):
    sparse = holed(globe(np.arange(-89.5, 90), np.arange(0, 360, 1.5)), 0.7)
    if curvilinear:
        lat, lon = (axis.variable for axis in xr.broadcast(sparse["lat"], sparse["lon"]))
        coords = {"lat": (("j", "i"), lat.values, lat.attrs), "lon": (("j", "i"), lon.values, lon.attrs)}
        sparse = xr.DataArray(sparse.values, coords, ("j", "i"))
    whole = sparse.kbr.fill(theta=200.0**2)
    small_tiles()
    assert_close(sparse.kbr.fill(theta=200.0**2), whole, 2e-3)


@METHODS
@pytest.mark.parametrize("tiled", [False, True])
def test_threads_change_nothing(arguments, tiled, small_tiles, monkeypatch):
    if tiled:
        small_tiles()
    together = cloudy().kbr.fill(**arguments)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    xr.testing.assert_identical(cloudy().kbr.fill(**arguments), together)


@pytest.mark.parametrize("arguments", [{"theta": 3.0}, {"theta": 60.0}, {"method": "paper"}, {}], ids=str)
def test_a_slice_does_not_depend_on_its_neighbours(arguments):
    field = waves(70, 80)
    slices = [holed(field), holed(field**2 + 100), holed(field, seed=1), holed(np.sign(field)), field]
    filled = xr.concat(slices, "time").kbr.fill(**arguments)
    for together, alone in zip(filled, slices, strict=True):
        assert_close(together, alone.kbr.fill(**arguments), 1e-9)


@pytest.mark.parametrize("dims", list(permutations(["time", "y", "x"])), ids="-".join)
def test_the_layout_in_memory_changes_nothing(dims):
    stack = xr.concat([holed(waves()), holed(waves() ** 2), holed(waves() ** 3)], "time")
    stored = stack.transpose(*dims)
    stored = stored.copy(data=np.ascontiguousarray(stored.values))
    assert_close(stored.kbr.fill(theta=3.0).transpose(*stack.dims), stack.kbr.fill(theta=3.0), 1e-12)


def largest_array(value):
    """The most elements of any array in a task's result, however deep it is kept."""
    if isinstance(value, np.ndarray):
        return max(map(largest_array, value.flat), default=0) if value.dtype == object else value.size
    parts = value if isinstance(value, tuple | list) else getattr(value, "__dict__", {}).values()
    return max(map(largest_array, parts), default=0)


@METHODS
def test_no_task_holds_a_whole_large_field(arguments, small_tiles, monkeypatch):
    from dask.callbacks import Callback

    small_tiles()
    small_windows(monkeypatch, 900)
    monkeypatch.setattr(tiles, "BLOCKS", 1024)
    sparse, sizes = holed(waves(400, 400), 0.3), []
    lazy = sparse.chunk(50).kbr.fill(**arguments)
    with Callback(posttask=lambda key, result, *_: sizes.append(largest_array(result))):
        lazy.sum().compute(optimize_graph=False)
    assert 64 * 48 <= max(sizes) < sparse.size / 4


def test_the_graph_grows_linearly():
    def tasks(side):
        return len(xr.DataArray(da.zeros((side, side), chunks=1000), dims=("y", "x")).kbr.fill().data.dask)

    assert tasks(32_000) < 4.5 * tasks(16_000)


def test_reading_a_field_twice_changes_nothing(small_tiles, monkeypatch):
    small_tiles()
    monkeypatch.setattr(tiled, "READ_TWICE", 0)
    xr.testing.assert_identical(cloudy().chunk(50).kbr.fill(theta=3.0).compute(), cloudy().kbr.fill(theta=3.0))


def dry(monkeypatch, small_tiles):
    """A field of zeros, of which the tuning sees only small windows."""
    small_tiles()
    small_windows(monkeypatch, 900)
    return 0 * waves(190, 190)


def test_scarce_gaps_are_filled_from_their_stencils_as_well_as_from_all(small_tiles):
    truth = globe(np.arange(-89.5, 90), np.arange(0, 360, 1.5))
    sparse = holed(truth, 0.005)
    sparse[90, 0] = sparse[0, 7] = sparse[63, 63] = np.nan  # on the seam, by a pole, and in a tile's corner
    small_tiles()
    assert abs(sparse.kbr.fill() - truth).max() < 1e-3


def test_a_plateau_is_no_floor_if_anything_lies_below_it(small_tiles, monkeypatch):
    field = dry(monkeypatch, small_tiles)
    field[:, 130:] = np.maximum(waves(190, 60).values, 0)
    field[20:28, 20:28] = -50
    field[24, 24] = field[::7, 140::3] = np.nan
    assert field.kbr.fill()[24, 24] == pytest.approx(-50, abs=5)


def test_a_lone_storm_is_tuned_on(small_tiles, monkeypatch):
    field = dry(monkeypatch, small_tiles)
    field += np.maximum(1 - ((field["y"] - 100) ** 2 + (field["x"] - 80) ** 2) / 100, 0) ** 2
    assert abs(holed(field).kbr.fill() - field).max() < 0.03
    assert holed(field).kbr.explain()["held_out_rmse"] > 0


def test_a_few_samples_in_one_block_are_not_a_constant(small_tiles):
    small_tiles()
    field = np.nan * waves(190, 190)
    field[100, 100], field[101, 102], field[102, 101] = 1, 9, 5
    assert 3 < field.kbr.fill()[101, 101] < 7
