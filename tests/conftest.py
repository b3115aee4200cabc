import os
from pathlib import Path

import dask
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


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
