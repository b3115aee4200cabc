import compileall
import gc
import os
from pathlib import Path

import dask
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

# The workers inherit this. Idle threads of BLAS would spin on the cores that the other workers need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_sessionstart(session):
    """Many tests start a process. Under PYTHONDONTWRITEBYTECODE, each would parse the whole package anew."""
    if not hasattr(session.config, "workerinput"):
        compileall.compile_dir(Path(__file__).parents[1] / "kbr_grid", quiet=2)


def pytest_collection_finish():
    """The imported modules live until the end, so the garbage collector need not visit them again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """The folder of real files beside the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real files in ../shared/data")
    return SHARED / "data"


@pytest.fixture
def no_compute():
    """A context manager in which any dask computation is an error."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed before it was asked for")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """In CI a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report
