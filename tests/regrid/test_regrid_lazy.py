"""Regridding on dask."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

from kbr_grid import regrid
from kbr_grid.regridding import quantities
from kbr_grid.remap.schemes import interpolation


def grids(make):
    return {
        "fine": make.globe(np.arange(90, -91, -2.0), np.arange(-180, 180, 2.0)),
        "coarse": make.globe(np.arange(-90, 91, 7.5), np.arange(0, 361, 7.5)),
        "curved": make.curved(*make.tilted(1.0)),
    }


@pytest.mark.parametrize(
    "ours, theirs",
    [("fine", "coarse"), ("coarse", "fine"), ("fine", "curved"), ("curved", "fine"), ("curved", "curved")],
)
def test_chunks_on_both_sides_change_nothing(make, no_compute, ours, theirs):
    source, target = grids(make)[ours], grids(make)[theirs]
    source = xr.concat([source, -source, source**2], "time")
    sea = source[0] < 3.3
    expected = regrid(source, target, mask=sea)
    chunked = target.chunk(dict(zip(target.dims, (23, 31), strict=True)))
    with no_compute():
        result = regrid(source.chunk(dict(zip(source.dims, (2, 17, 29), strict=True))), chunked, mask=sea)
    assert result.chunks == ((2, 1), *chunked.chunks)
    assert result["f_theta"].chunks
    assert 0 < expected.count() < expected.size
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(result)).compute(), expected, rtol=1e-9)


def test_gaps_are_filled_lazily_and_tiny_chunks_work(make, no_compute):
    source = make.plane(range(14), range(15), lambda y, x: np.sin(y / 3) + x / 5)
    source = source.where(np.random.default_rng(0).random(source.shape) < 0.7).T
    with no_compute():
        result = regrid(source.chunk(2), resolution=0.4)
    assert result.dims == ("x", "y")
    xr.testing.assert_allclose(result.compute(), regrid(source, resolution=0.4), atol=1e-5)


def test_a_lazy_target_makes_a_lazy_result(make):
    source, target = grids(make)["coarse"], grids(make)["fine"].chunk(50)
    result = regrid(source, target, mask=source < 3)
    assert result.chunks == target.chunks
    xr.testing.assert_allclose(result.compute(), regrid(source, target.compute(), mask=source < 3))


def large(side, chunk):
    coords = {"y": np.arange(float(side)), "x": np.arange(float(side))}
    return xr.DataArray(da.ones((side, side), chunks=chunk, dtype="f4"), coords, ("y", "x"))


@pytest.mark.parametrize("curved", [False, True])
def test_no_task_gathers_the_field_even_for_a_tiny_target(monkeypatch, curved):
    windows, resample = [], quantities.resample
    monkeypatch.setattr(
        quantities, "resample", lambda op, window, **how: windows.append(window.size) or resample(op, window, **how)
    )
    source = large(600, 75)
    target = xr.Dataset(coords={"y": np.arange(15.0, 600, 30), "x": np.arange(15.0, 600, 30)})
    if curved:
        y, x = np.meshgrid(target.y, target.x, indexing="ij")
        target = xr.Dataset(coords={"y": (("j", "i"), y), "x": (("j", "i"), x)})
    np.testing.assert_allclose(regrid(source, target).compute(scheduler="synchronous"), np.ones((20, 20)))
    assert max(windows) < source.size / 6


@pytest.mark.parametrize("resolution", [0.5, 8])
def test_the_graph_is_linear_in_the_chunks(resolution):
    def edges(side):
        graph = dict(regrid(large(side, 500), resolution=resolution).data.dask)
        return sum(1 + len(dask.core.get_dependencies(graph, key)) for key in graph if key[0].startswith("regrid"))

    # Four times the chunks, and fewer of them on an edge. A graph of all pairs would grow sixteenfold.
    assert edges(8000) < 5.5 * edges(4000)


@pytest.mark.parametrize("lazy", [False, True])
def test_weights_are_made_once_for_all_slices(make, monkeypatch, lazy):
    made, operator = [], interpolation.sampled_operator
    monkeypatch.setattr(interpolation, "sampled_operator", lambda *args, **kw: made.append(1) or operator(*args, **kw))
    field = grids(make)["curved"].expand_dims(time=12)
    source = xr.Dataset({"a": field, "b": 2 * field}).chunk(time=1) if lazy else field
    regrid(source, resolution=2).compute(scheduler="synchronous")
    assert len(made) == 1


def test_a_stack_of_no_slices(make):
    source = grids(make)["coarse"].expand_dims(time=1)[:0]
    assert regrid(source.chunk(), resolution=15).compute().shape == (0, 13, 24)


def test_the_source_does_not_wait_in_memory_for_the_weights(monkeypatch):
    monkeypatch.setattr("kbr_grid.pipeline.tiled.READ_TWICE", 0)
    held = []

    def count_pieces(key, result, graph, state, worker):
        held.append(sum(piece.size for key, piece in state["cache"].items() if key[0].startswith("regrid_piece")))

    source = large(2400, 300)
    with Callback(posttask=count_pieces):
        regrid(source, resolution=20, theta=1.0).compute(scheduler="synchronous")
    assert 0 < max(held) < source.size / 2
