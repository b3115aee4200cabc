"""The threads of a fill in memory."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Map = Callable[..., Iterable[Any]]
"""The built-in `map`, or one that shares the calls among threads."""

_LIMIT: ContextVar[int | None] = ContextVar("limit", default=None)


def thread_count() -> int:
    """Return the cores that this process may use, or fewer if NUMBA_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, int(os.environ.get("NUMBA_NUM_THREADS", cores)), _LIMIT.get() or cores))


@contextmanager
def at_most_threads(count: int) -> Iterator[None]:
    """Limit `thread_count` in the calling thread, for work that runs inside one of many parallel tasks."""
    token = _LIMIT.set(max(count, 1))
    try:
        yield
    finally:
        _LIMIT.reset(token)


@contextmanager
def threads(jobs: int) -> Iterator[Any]:
    """Provide a `map` that uses the free cores."""
    workers = min(thread_count(), jobs)
    if workers < 2:
        yield map
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
