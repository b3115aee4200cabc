"""Compute dask arrays in one pass and store their blocks from this process.

Workers never touch the output. So they need no access to its disk, and one that dies holds no lock and leaves no
half-written block: the scheduler computes its blocks again.
"""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    from dask.typing import Key
    from distributed import Client

Region = tuple[slice, ...] | EllipsisType


class Target(Protocol):
    """An object that accepts an array block by block."""

    def __setitem__(self, region: Region, block: np.ndarray, /) -> None: ...


Pairs = Sequence[tuple[Any, Target]]
"""Arrays, NumPy's or dask's, each with its target."""
FillIn = Callable[[Pairs], None]
"""A function that computes the arrays in one pass, and assigns their blocks to the targets from this process."""
Progress = Callable[[int, int], None]
"""A function that is told how many cells are finished, and how many there are in all."""
Store = Callable[[np.ndarray], None]

# A worker waits this long for its block to be taken. The limit only matters if the client has vanished.
_TIMEOUT_SECONDS = 120


def _wait_until_taken(event: str, block: np.ndarray) -> None:
    """Occupy a worker's thread, so that a fast cluster cannot run ahead of the disk."""
    from distributed import Event

    Event(event).wait(_TIMEOUT_SECONDS)


def _on_cluster(client: Client, graph: dict[Key, Any], stores: dict[Key, Store]) -> None:
    from distributed import Event, as_completed

    token = uuid.uuid4().hex
    events = {key: f"taken-{token}-{number}" for number, key in enumerate(stores)}
    waits = {("wait-" + token, n): (partial(_wait_until_taken, events[key]), key) for n, key in enumerate(stores)}
    futures = client.get(graph | waits, [*stores, *waits], sync=False)
    blocks = dict(zip(stores, futures[: len(stores)], strict=True))
    waiting = dict(zip(stores, futures[len(stores) :], strict=True))
    try:
        # Results are fetched as they finish and come in that order, so a lost block never holds up the others.
        for future, block in as_completed(blocks.values(), with_results=True, loop=client.loop):
            if future.cancelled():
                raise ConnectionError("The scheduler cancelled the work or went away. Check it, and run this again.")
            Event(events[future.key], client).set()
            stores[future.key](block)
            # Both futures are released, or blocks that are already written would be recomputed when a worker dies.
            waiting.pop(future.key).release()
            blocks.pop(future.key).release()
    finally:
        if client.status == "running":
            for future in futures:
                future.release()
            for key in blocks:
                Event(events[key], client).set()


def client_in_use() -> Client | None:
    """Return the dask.distributed client in use, if there is one."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def compute_here(graph: dict[Key, Any], keys: list[Key]) -> tuple[Any, ...]:
    """Compute these keys on threads of this process."""
    import dask.threaded
    from dask.base import get_scheduler

    get = dask.get if get_scheduler() is dask.get else dask.threaded.get
    return get(graph, keys)


def stream(pairs: Pairs, progress: Progress | None = None) -> None:
    """Assign the blocks of each dask array to its target. Work that the arrays share is done once."""
    import dask.array as da
    from dask.array.core import slices_from_chunks
    from dask.core import flatten
    from dask.highlevelgraph import HighLevelGraph

    places: dict[Key, list[tuple[Target, Region]]] = {}
    for array, target in pairs:
        for key, region in zip(flatten(array.__dask_keys__()), slices_from_chunks(array.chunks), strict=True):
            places.setdefault(key, []).append((target, region or ...))
    merged = HighLevelGraph.merge(*(array.__dask_graph__() for array, _ in pairs))
    graph = dict(da.Array.__dask_optimize__(merged, list(places)))
    total = sum(array.size for array, _ in pairs)
    lock = threading.Lock()
    done = 0
    is_open = True

    def store(key: Key, block: np.ndarray) -> None:
        nonlocal done
        with lock:
            for target, region in places[key] if is_open else []:
                target[region] = block
                done += np.size(block)
                if progress:
                    progress(done, total)

    stores: dict[Key, Store] = {key: partial(store, key) for key in places}
    try:
        if client := client_in_use():
            _on_cluster(client, graph, stores)
        else:
            sinks: dict[Key, Any] = {("store", number): (stores[key], key) for number, key in enumerate(stores)}
            compute_here(graph | sinks, list(sinks))
    finally:
        # After an error or Ctrl-C, threads that are still at work must not write to a file that is being closed.
        with lock:
            is_open = False
