"""One description of work gives the same arrays on threads and as a dask graph."""

import threading
import weakref
from operator import add

import dask.array as da
import numpy as np
import pytest

from kbr_grid.pipeline import rereading
from kbr_grid.pipeline.executors.graph import DaskExecutor
from kbr_grid.pipeline.executors.threads import ThreadExecutor
from kbr_grid.pipeline.tasks import Output, Reread, Source, Task, block_indices, split_chunks

VALUES = np.arange(24.0).reshape(4, 6)
CHUNKS = ((1, 3), (2, 2, 2))


def anomalies(values):
    """Describe each value less the total of all and plus its column's offset, which needs two passes."""
    source, offsets = Source(values, CHUNKS), Source(np.arange(6), CHUNKS)
    sums = [Task(("sum", *index), np.sum, source.block(*index), cost=1) for index in block_indices(CHUNKS)]
    total = Task(("total",), sum, sums)
    again = Reread(source, [total])
    tasks = {
        index: Task(("less", *index), np.subtract, Task(None, add, again.block(*index), offsets.block(*index)), total)
        for index in block_indices(CHUNKS)
    }
    return {"anomaly": Output(tasks, CHUNKS, np.float32), "values": again}


@pytest.mark.parametrize("executor", [ThreadExecutor(), DaskExecutor()])
def test_both_executors_give_the_described_arrays(executor):
    arrays = executor.run(anomalies(VALUES), "anomalies")
    np.testing.assert_array_equal(arrays["anomaly"], VALUES + np.arange(6) - VALUES.sum())
    np.testing.assert_array_equal(arrays["values"], VALUES)
    assert np.asarray(arrays["anomaly"]).dtype == np.float32


def test_dask_names_depend_on_the_sources_and_the_identity_alone():
    def name(values, identity):
        return DaskExecutor().run(anomalies(values), identity)["anomaly"].name

    assert name(VALUES, 1) == name(VALUES.copy(), 1)
    assert len({name(VALUES, 1), name(VALUES, 2), name(VALUES + 1, 1)}) == 3


@pytest.mark.parametrize("has_private_converter", [True, False])
def test_a_reread_source_is_read_again_only_after_the_first_pass(monkeypatch, has_private_converter):
    reads = []

    def read(row):
        reads.append(row)
        return VALUES[row : row + 1]

    lazy = da.Array({("rows", k, 0): (read, k) for k in range(4)}, "rows", ((1,) * 4, (6,)), float)
    if not has_private_converter:
        monkeypatch.setattr(type(lazy), "__dask_optimize__", staticmethod(lambda graph, keys: graph))
        monkeypatch.delattr("dask._task_spec.convert_legacy_graph")
    again = rereading.read_again(lazy, lazy.sum())
    monkeypatch.undo()
    np.testing.assert_array_equal(again.compute(scheduler="synchronous"), VALUES)
    assert sorted(reads[:4]) == sorted(reads[4:]) == [0, 1, 2, 3]


def test_threads_free_each_intermediate_result_after_its_last_use():
    alive, most = weakref.WeakValueDictionary(), []

    def make(k):
        alive[k] = array = np.full(3, float(k))
        most.append(len(alive))
        return array

    steps = [Task(("make", k), make, k) for k in range(201)]
    pairs = {(k,): Task(("pair", k), lambda a, b: (a + b)[0], steps[k], steps[k + 1]) for k in range(200)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_NUM_THREADS", "1")
        result = ThreadExecutor().run({"sums": Output(pairs, ((1,) * 200,), float)})["sums"]
    assert result.tolist() == list(range(1, 400, 2)) and max(most) <= 3


def test_a_failing_task_stops_the_run_and_its_threads():
    started = []

    def work(k):
        started.append(k)
        if k == 0:
            raise ValueError("the first task failed")
        threading.Event().wait(0.01)
        return k

    before = threading.active_count()
    tasks = {(k,): Task(("work", k), work, k) for k in range(2000)}
    with pytest.raises(ValueError, match="the first task failed"):
        ThreadExecutor().run({"all": Output(tasks, ((1,) * 2000,), float)})
    assert len(started) < 2000 and threading.active_count() == before


def test_progress_runs_through_the_share_of_a_part():
    shares = []
    ThreadExecutor(lambda done, total: shares.append(done / total)).part(0.4, 1).run(anomalies(VALUES))
    assert shares == pytest.approx([0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])


def test_chunks_are_split_evenly_and_the_last_axes_stay_whole():
    assert split_chunks(((10,), (3,)), 12) == ((3, 3, 4), (3,))
    assert split_chunks(((2,), (5, 1)), 3) == ((1, 1), (2, 3, 1))
