"""Run the work on threads, on a local dask cluster, or on a cluster that is running already."""

from __future__ import annotations

import contextlib
import logging
import signal
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING

import dask
import dask.system
import dask.threaded

from kbr_grid.cli.messages import tell
from kbr_grid.io.write.streaming import client_in_use

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
_TRIM_THRESHOLD = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"
"""By default, dask's workers return every freed array to the system, which costs kriging 30% of its time in page
faults. Our own workers do without this setting, unless the user's environment has it."""


@contextlib.contextmanager
def _block_interrupts() -> Iterator[None]:
    """Block Ctrl-C and hang-ups in the processes that this block starts. The command stops them itself, quietly."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Starting it would unblock the signal again.
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGHUP])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _start(stack: contextlib.ExitStack, options: Namespace) -> None:
    from distributed import Client, LocalCluster

    scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="kbr-grid-", ignore_cleanup_errors=True))
    stack.enter_context(dask.config.set({"temporary-directory": scratch, _TRIM_THRESHOLD: None}))
    with _block_interrupts():
        cluster = LocalCluster(
            n_workers=options.workers,
            threads_per_worker=options.threads or 1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.WARNING if options.debug else logging.CRITICAL,
        )
        stack.enter_context(Client(stack.enter_context(cluster)))


def _join(address: str) -> Client:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f'No dask scheduler answers at "{address}". Start one with "dask scheduler" and pass its address, '
            "such as tcp://HOST:8786, or use --workers N."
        ) from error
    if not client.nthreads():
        tell(f'waiting for a worker. Start one with "dask worker {address}".')
    return client


@contextlib.contextmanager
def running(options: Namespace) -> Iterator[None]:
    """Make dask compute where the options say, within this block."""
    with contextlib.ExitStack() as stack:
        if options.scheduler:
            stack.enter_context(_join(options.scheduler))
        elif options.workers:
            _start(stack, options)
        else:
            # For the name "threads", or to choose how to rechunk, dask would first import all of distributed.
            local = {"scheduler": dask.threaded.get, "array.rechunk.method": "tasks"}
            stack.enter_context(dask.config.set(local, num_workers=options.threads))
        yield


def threads_at_work() -> int:
    """Count the tasks that can run at once within `running`."""
    if client := client_in_use():
        return max(sum(client.nthreads().values()), 1)
    return dask.config.get("num_workers", None) or dask.system.CPU_COUNT
