import os
import pty
import signal
import socket
import subprocess
import sys
import termios
import time
from argparse import Namespace

import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from kbr_grid.cli import cluster, main, publishing
from kbr_grid.io.write.streaming import stream


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Twelve slices with flags for gaps, and what the accessor makes of them."""
    y, x = np.mgrid[:40, :50]
    values = np.stack([np.sin(x / 7 + step) * np.cos(y / 5) for step in range(12)]).astype("float32")
    values[np.random.default_rng(0).random(values.shape) < 0.5] = 250
    ds = xr.Dataset({"u": (("time", "y", "x"), values, {"valid_range": np.float32([-2, 2])})})
    path = tmp_path_factory.mktemp("cluster") / "in.nc"
    ds.to_netcdf(path)
    return path, ds.kbr.fill(theta=3)


@pytest.fixture(scope="module")
def two_workers():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
    ) as running:
        yield running


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_worker_killed_midway_changes_nothing(stack, two_workers, tmp_path, monkeypatch, name):
    path, expected = stack
    monkeypatch.setattr("kbr_grid.cli.inputs.CHUNK_CELLS", 40 * 50)
    with Client(two_workers, set_as_default=False) as client:
        client.wait_for_workers(2)
        victims = list(client.run(os.getpid).values())[:1]
    write = publishing.write

    def kill(done, total):
        if victims and done > total / 5:
            assert done < total / 2
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(publishing, "write", lambda *args, **kwargs: write(*args, **kwargs | {"progress": kill}))
    address = two_workers.scheduler_address
    assert main(["fill", str(path), "-o", str(tmp_path / name), "--theta", "3", "--scheduler", address]) == 0
    assert not victims
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), expected)


def test_a_cluster_does_not_run_ahead_of_a_slow_disk(two_workers, tmp_path):
    def made(block, block_id=None):
        (tmp_path / str(block_id[0])).touch()
        return block

    ahead = []

    class SlowDisk:
        def __setitem__(self, region, block):
            time.sleep(0.05)
            ahead.append(len(os.listdir(tmp_path)) - len(ahead))

    with Client(two_workers):
        stream([(da.ones(60, chunks=1).map_blocks(made, meta=np.empty(0)), SlowDisk())])
    assert len(ahead) == 60
    assert max(ahead) < 15


def test_an_error_on_a_worker_reaches_the_client(two_workers):
    with Client(two_workers), pytest.raises(ZeroDivisionError):
        stream([(da.ones(4, chunks=1).map_blocks(lambda block: 1 / 0, meta=np.empty(0)), np.empty(4))])


def test_a_scheduler_that_does_not_answer(stack, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main(["fill", str(stack[0]), "-o", str(tmp_path / "out.nc"), "--scheduler", address]) == 1
    assert "No dask scheduler answers" in capsys.readouterr().err


def test_local_workers_and_a_bar_on_a_terminal(stack, tmp_path):
    path, expected = stack
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    line = [sys.executable, "-m", "kbr_grid", "fill", path, "-o", tmp_path / "out.nc", "--theta", "3", "--workers", "2"]
    subprocess.run(line, stderr=theirs, check=True)
    shown = os.read(ours, 10_000).decode()
    os.close(ours), os.close(theirs)
    assert "in.nc   0%|" in shown
    assert "Traceback" not in shown
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), expected)


STALLED = """
import signal, sys, time
signal.signal(signal.SIGHUP, signal.SIG_DFL)
from kbr_grid.cli import main
from kbr_grid.io.write import writing
def stall(*_):
    print("writing", flush=True)
    for _ in range(int(sys.argv[1])): time.sleep(0.1)
writing.stream = lambda pairs, progress, stream=writing.stream: stream(pairs, stall)
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize(
    ("flags", "sent"), [([], signal.SIGTERM), ([], signal.SIGHUP), (["--workers", "2"], signal.SIGINT)]
)
def test_ctrl_c_leaves_the_earlier_output_and_no_process(stack, tmp_path, flags, sent):
    (tmp_path / "out.nc").write_text("earlier")
    line = ["10", "fill", stack[0], "-o", tmp_path / "out.nc", "--theta", "3", "--overwrite", *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", STALLED, *line], start_new_session=True, **pipes) as run:
        assert run.stdout.readline() == "writing\n"
        children = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, sent)
        errors = run.communicate()[1]
    assert (run.returncode, len(errors.splitlines())) == (130, 1), errors
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.nc", "earlier")]
    assert [child for child in psutil.wait_procs(children, 10)[1] if child.status() != "zombie"] == []


def test_a_series_of_files_on_a_cluster(stack, two_workers, tmp_path, monkeypatch):
    monkeypatch.setattr("kbr_grid.cli.series._FILES_A_THREAD", 1)
    ds = xr.load_dataset(stack[0]).isel(time=slice(5))
    for step in range(5):
        ds.isel(time=[step]).to_netcdf(tmp_path / f"day{step}.nc")
    line = ["fill", f"{tmp_path}/day*.nc", "-o", f"{tmp_path}/out", "--theta", "3", "--mask", "observed"]
    assert main([*line, "--scheduler", two_workers.scheduler_address]) == 0
    expected = ds.kbr.fill(theta=3, mask="observed")
    for step in range(5):
        xr.testing.assert_allclose(xr.load_dataset(tmp_path / f"out/day{step}.nc"), expected.isel(time=[step]))


def test_local_workers_keep_freed_memory_for_the_next_array(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    with cluster.running(Namespace(scheduler=None, workers=1, threads=1, debug=False)):
        assert list(Client.current().run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values()) == [None]
