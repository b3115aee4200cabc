"""Nothing is lost when inputs change, writers meet, threads share the library or a disk fills."""

import asyncio
import errno
import fcntl
import os
import shutil
import subprocess
import sys
import zlib
from types import SimpleNamespace

import filelock
import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
import zarr

import kbr_grid
from kbr_grid.io.changes import InputChangedError, Stamp, check_unchanged
from kbr_grid.io.write import stores
from kbr_grid.io.write.atomic import whole_or_nothing
from kbr_grid.io.write.leftovers import recover
from kbr_grid.io.write.writing import write

VALUES = np.random.default_rng(0).normal(280, 1, size=(40, 20, 30)).astype("float32")
FIELD = xr.Dataset({"t": (("time", "y", "x"), VALUES)})
both = pytest.mark.parametrize("name", ["out.nc", "out.zarr"])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_that_is_cut_short_is_not_read_as_zeros(tmp_path, form):
    FIELD.to_netcdf(tmp_path / "in.nc", format=form, engine="netcdf4")
    with kbr_grid.open_dataset(tmp_path / "in.nc") as ds:
        os.truncate(tmp_path / "in.nc", VALUES.nbytes // 2)
        with pytest.raises(OSError, match=r"in\.nc.* was cut short"):
            ds.load()


def test_a_file_that_is_deleted_while_open_is_still_read(tmp_path):
    FIELD.to_netcdf(tmp_path / "in.nc")
    with kbr_grid.open_dataset(tmp_path / "in.nc") as ds:
        (tmp_path / "in.nc").unlink()
        xr.testing.assert_equal(ds, FIELD)


def test_a_store_that_vanishes_is_not_read_as_gaps(tmp_path):
    write(FIELD, tmp_path / "in.zarr")
    ds = kbr_grid.open_dataset(tmp_path / "in.zarr")
    shutil.rmtree(tmp_path / "in.zarr")
    with pytest.raises(OSError, match=r"in\.zarr.* vanished"):
        ds.load()


def test_a_stamp_sees_one_chunk_go(tmp_path):
    write(FIELD.chunk(time=10), tmp_path / "in.zarr")
    stamps = [Stamp.of(tmp_path / "in.zarr")]
    check_unchanged(stamps)
    (tmp_path / "in.zarr/t/2.0.0").unlink()
    with pytest.raises(InputChangedError):
        check_unchanged(stamps)


@both
def test_a_second_writer_that_cannot_see_our_process_spoils_nothing(tmp_path, monkeypatch, name):
    monkeypatch.setattr("psutil.pid_exists", lambda pid: False)
    others = [FIELD + 1]

    def second_writer(*_):
        if others:
            write(others.pop(), tmp_path / name, overwrite=True)

    write(FIELD.chunk(time=10), tmp_path / name, overwrite=True, progress=second_writer)
    assert not others
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), FIELD)
    assert os.listdir(tmp_path) == [name]


def test_what_another_publishes_meanwhile_is_not_replaced_unasked(tmp_path):
    with pytest.raises(FileExistsError), whole_or_nothing(tmp_path / "out.nc", overwrite=False) as hidden:
        hidden.write_text("ours")
        (tmp_path / "out.nc").write_text("theirs")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


@both
def test_a_hidden_copy_that_somebody_deletes_is_not_published(tmp_path, name):
    write(FIELD, tmp_path / name)

    def tidy_up(done, total):
        for hidden in tmp_path.glob(".*.partial") if done < total / 2 else ():
            shutil.rmtree(hidden) if hidden.is_dir() else hidden.unlink()

    with pytest.raises(OSError, match="was deleted"):
        write((FIELD + 1).chunk(time=10), tmp_path / name, overwrite=True, progress=tidy_up)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), FIELD)


@pytest.mark.parametrize(("name", "mode"), [("out.nc", 0o600), ("out.nc", 0o464), ("out.zarr", 0o2770)])
def test_permissions_are_kept_and_hold_while_writing(tmp_path, name, mode):
    write(FIELD, tmp_path / name)
    (tmp_path / name).chmod(mode)
    seen = set()

    def look(*_):
        seen.update(hidden.stat().st_mode & 0o077 for hidden in tmp_path.glob(".*.partial"))

    write(FIELD.chunk(), tmp_path / name, overwrite=True, progress=look)
    assert (tmp_path / name).stat().st_mode & 0o7777 == mode
    assert seen == {mode & 0o077}
    if name == "out.zarr":
        assert (tmp_path / name / "t/.zarray").stat().st_mode & 0o777 == 0o660


FULL = """
import os, resource, sys, numpy as np, psutil, xarray as xr
from kbr_grid.io.write.writing import write
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    values = np.random.default_rng(0).random((int(sys.argv[2]),) * 2)
    write(xr.Dataset({"t": (("y", "x"), values)}).chunk(y=200), sys.argv[1])
except OSError:
    held = [f"/proc/self/fd/{n}" for n in os.listdir("/proc/self/fd")]
    print(sum(os.stat(link).st_blocks for link in held if os.path.exists(link) and ".partial" in os.readlink(link)))
"""


@pytest.mark.parametrize("side", ["400", "800"])
def test_a_write_that_fails_gives_its_room_back(tmp_path, side):
    run = subprocess.run([sys.executable, "-c", FULL, tmp_path / "out.nc", side], capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (0, "0\n"), run.stderr


def test_zarr_writes_nothing_more_after_a_failure(tmp_path, monkeypatch):
    put = zarr.storage.LocalStore.set
    late = []

    async def slow_or_full(store, key, value):
        if key == "t/0.0.0":
            raise OSError(errno.ENOSPC, "No space left on device")
        if key == "t/1.0.0":
            await asyncio.sleep(0.2)
            late.append(key)
        await put(store, key, value)

    monkeypatch.setattr(zarr.storage.LocalStore, "set", slow_or_full)
    monkeypatch.setattr("kbr_grid.io.write.encoding._CHUNK_CELLS", VALUES.size // 2)
    with pytest.raises(OSError, match="make room"):
        write(FIELD, tmp_path / "out.zarr")
    assert (late, os.listdir(tmp_path)) == (["t/1.0.0"], [])


THREADS = """
import sys, concurrent.futures, kbr_grid
from kbr_grid.io.write.writing import write
def one(k):
    with kbr_grid.open_dataset(f"{sys.argv[1]}/{k % 4}.nc") as ds:
        assert ds.t.mean() == k % 4
        if k % 5 == 0:
            write(ds, f"{sys.argv[1]}/out{k}.nc")
sys.setswitchinterval(1e-5)
list(concurrent.futures.ThreadPoolExecutor(6).map(one, range(120)))
"""


def test_threads_open_read_and_write_at_once(tmp_path):
    for k in range(4):
        ds = xr.full_like(FIELD.isel(time=slice(3)), k).assign_coords(time=np.arange(3).astype("M8[s]"))
        ds.to_netcdf(tmp_path / f"{k}.nc")
    run = subprocess.run([sys.executable, "-c", THREADS, tmp_path], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr


def test_a_write_that_does_not_fit_closes_its_file(tmp_path):
    """Swapping the descriptor's file for one that cannot grow imitates a full disk, for that descriptor alone."""
    sealed = os.memfd_create("full disk", os.MFD_ALLOW_SEALING)
    fcntl.fcntl(sealed, fcntl.F_ADD_SEALS, fcntl.F_SEAL_GROW)
    hidden = tmp_path / "out.partial"
    file = netCDF4.Dataset(hidden, "w")
    file.createDimension("x", 100)
    file.createVariable("t", "f4", "x", zlib=True)[:] = 1
    (descriptor,) = (held.fd for held in psutil.Process().open_files() if held.path == str(hidden))
    os.dup2(sealed, descriptor)
    os.close(sealed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(psutil.Process, "open_files", lambda _: [SimpleNamespace(path=str(hidden), fd=descriptor)])
        with pytest.raises(RuntimeError):
            file.close()
        stores._abandon(lambda: file.isopen() and file.close(), hidden)
    assert not file.isopen()


@pytest.mark.parametrize("checksum", [f"{zlib.crc32(b'out.zarr'):08x}", "0123abcd"], ids=["ours", "another host's"])
def test_the_leftovers_of_a_dead_writer_go_whatever_its_host_and_process_id(tmp_path, checksum):
    stem = tmp_path / f".out.zarr.{checksum}.{os.getpid()}.abc123"
    write(FIELD, tmp_path / "out.zarr")
    (tmp_path / "out.zarr").rename(f"{stem}.earlier")
    os.mkdir(f"{stem}.partial")
    with filelock.FileLock(f"{stem}.lock"):
        recover([tmp_path / "out.zarr"])
        assert len(os.listdir(tmp_path)) == 3
    recover([tmp_path / "out.zarr"])
    assert os.listdir(tmp_path) == ["out.zarr"]
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.zarr"), FIELD)


def test_a_disk_that_calls_every_lock_taken_is_written(tmp_path, monkeypatch):
    attempts = iter(range(20))

    def refuse(*_):
        assert next(attempts, None) is not None, "The writer goes on trying."
        raise BlockingIOError(errno.EAGAIN, "Resource temporarily unavailable")

    monkeypatch.setattr(fcntl, "flock", refuse)
    write(FIELD, tmp_path / "out.nc")
    assert os.listdir(tmp_path) == ["out.nc"]


def test_a_disk_without_locks_is_written_and_only_old_leftovers_go(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    leftover = tmp_path / ".out.nc.0123abcd.1.abc123.partial"
    leftover.touch()
    write(FIELD, tmp_path / "out.nc")
    assert leftover.exists()
    monkeypatch.setattr("kbr_grid.io.write.leftovers._ABANDONED_SECONDS", -1)
    recover([tmp_path / "out.nc"])
    assert os.listdir(tmp_path) == ["out.nc"]


WITHOUT_PRIVATE_NAMES = """
import sys, xarray as xr, xarray.backends.netCDF4_, zarr
lock = vars(xarray.backends.netCDF4_).pop("NETCDF4_PYTHON_LOCK")
sys.modules["zarr.core.sync"] = None
from kbr_grid.io.write.writing import write
xarray.backends.netCDF4_.NETCDF4_PYTHON_LOCK = lock
ds = xr.Dataset({"t": ("x", [1.0])})
write(ds, "out.nc"), write(ds, "out.zarr")
write(ds.chunk(), "failed.zarr", progress=lambda *_: 1 / 0)
"""


def test_writing_does_without_the_private_names_of_xarray_and_zarr(tmp_path):
    run = subprocess.run([sys.executable, "-c", WITHOUT_PRIVATE_NAMES], cwd=tmp_path, capture_output=True, text=True)
    assert run.stderr.splitlines()[-1].startswith("ZeroDivisionError"), run.stderr
    assert sorted(os.listdir(tmp_path)) == ["out.nc", "out.zarr"]
