"""Compute lazy variables a few steps at a time, in order, with no task run twice.

Computing each file's steps apart would repeat all that they share: a summary of the whole series, and the steps
nearby. Computing all at once would leave the order to dask, which may finish no file until the end.

So every task belongs to the first batch that needs it. A batch starts by computing those of its tasks whose
results a later one needs too, and holds each result until its last use. The rest of its tasks share nothing with
later ones, and are handed out as ordinary dask arrays.
"""

from __future__ import annotations

import uuid
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from kbr_grid.io.write.streaming import Progress, client_in_use, compute_here

if TYPE_CHECKING:
    from dask.typing import Key


def _compute(graph: dict[Key, Any], keys: list[Key], progress: Progress | None) -> list[Any]:
    """Compute these keys, and return a graph node for each result. On a cluster the results stay on the workers."""
    from dask.callbacks import Callback
    from dask.task_spec import DataNode

    if client := client_in_use():
        from distributed import as_completed

        futures = client.get(graph, keys, sync=False)
        for done, future in enumerate(as_completed(futures, loop=client.loop), start=1):
            if future.status != "finished":
                future.result()
            if progress:
                progress(done, len(futures))
        return futures

    def advance(key: Key, result: object, graph: object, state: dict[str, Any], worker: object) -> None:
        if progress:
            done = len(state["finished"])
            progress(done, done + len(state["running"]) + len(state["ready"]) + len(state["waiting"]))

    with Callback(posttask=advance):
        values = compute_here(graph, keys)
    return [DataNode(key, value) for key, value in zip(keys, values, strict=True)]


class BatchedCompute:
    """Lazy variables that are computed in batches of steps. `steps` lists each batch's positions along `dim`.

    Call `start` for each batch in turn, and then `take` its parts.
    """

    def __init__(self, variables: Mapping[Hashable, xr.Variable], dim: Hashable, steps: Sequence[np.ndarray]) -> None:
        import dask.array as da
        from dask.core import get_dependencies
        from dask.highlevelgraph import HighLevelGraph

        self._variables = variables
        self._dim = dim
        lazy = {name: variable for name, variable in variables.items() if variable.chunks is not None}
        self._starts = {
            name: np.cumsum([0, *variable.chunksizes[dim]]) for name, variable in lazy.items() if dim in variable.dims
        }
        self._wanted = [{key for name in lazy for key in self._blocks(name, positions).values()} for positions in steps]
        merged = HighLevelGraph.merge(*(variable.data.__dask_graph__() for variable in lazy.values()))
        self._tasks: dict[Key, Any] = dict(da.Array.__dask_optimize__(merged, list(set().union(*self._wanted))))
        self._dependencies = {key: tuple(get_dependencies(self._tasks, key)) for key in self._tasks}
        self._held: dict[Key, Any] = {}
        self._owned: list[set[Key]] = []
        self._last_use: dict[Key, int] = {}
        claimed: set[Key] = set()
        for number, wanted in enumerate(self._wanted):
            owned = self._find_required(wanted, claimed)
            claimed |= owned
            self._owned.append(owned)
            self._last_use |= dict.fromkeys(wanted | self._dependencies_of(owned), number)

    def _block_numbers(self, name: Hashable, positions: np.ndarray) -> np.ndarray:
        """Return the number of the block that holds each position along the dim."""
        return np.searchsorted(self._starts[name], positions, side="right") - 1

    def _blocks(self, name: Hashable, positions: np.ndarray) -> dict[tuple[int, ...], Key]:
        """Return the keys of the blocks that hold these steps, indexed from zero along each dim."""
        variable = self._variables[name]
        numbers = [
            np.unique(self._block_numbers(name, positions)).tolist() if dim == self._dim else range(count)
            for dim, count in zip(variable.dims, variable.data.numblocks, strict=True)
        ]
        return {
            index: (variable.data.name, *(along[at] for along, at in zip(numbers, index, strict=True)))
            for index in np.ndindex(*map(len, numbers))
        }

    def _dependencies_of(self, keys: Iterable[Key]) -> set[Key]:
        return {need for key in keys for need in self._dependencies[key]}

    def _find_required(self, keys: Iterable[Key], known: Container[Key]) -> set[Key]:
        """Find the tasks that must run to give these keys, when the `known` keys are available."""
        required: set[Key] = set()
        waiting = list(keys)
        while waiting:
            key = waiting.pop()
            if key not in required and key not in known:
                required.add(key)
                waiting += self._dependencies[key]
        return required

    def _graph(self, keys: set[Key]) -> dict[Key, Any]:
        to_run = self._find_required(keys, self._held)
        held = (keys | self._dependencies_of(to_run)) - to_run
        return {key: self._tasks[key] for key in to_run} | {key: self._held[key] for key in held}

    def start(self, number: int, whole: bool, progress: Progress | None = None) -> None:
        """Compute the tasks that this batch shares with later ones, or with `whole` all its tasks."""
        self._held = {key: value for key, value in self._held.items() if self._last_use[key] >= number}
        owned = self._owned[number]
        wanted = self._wanted[number]
        keys = {key for key in owned if self._last_use[key] > number or (whole and key in wanted)}
        now = self._find_required(keys, self._held)
        # Also keep the intermediate results that the rest of this batch needs again.
        keys |= now & (wanted | self._dependencies_of(owned - now))
        if keys:
            listed = list(keys)
            self._held |= zip(listed, _compute(self._graph(keys), listed, progress), strict=True)

    def take(self, name: Hashable, positions: np.ndarray) -> xr.Variable:
        """Return a variable at some steps of the batch that was started last."""
        import dask.array as da

        variable = self._variables[name]
        if variable.chunks is None:
            return variable.isel({self._dim: positions}, missing_dims="ignore")
        blocks = self._blocks(name, positions)
        part = f"part-{uuid.uuid4().hex}"
        graph = self._graph(set(blocks.values()))
        graph |= {(part, *index): key for index, key in blocks.items()}
        chunks = dict(zip(variable.dims, variable.chunks, strict=True))
        steps: dict[Hashable, slice | np.ndarray] = {}
        if self._dim in variable.dims:
            starts = self._starts[name]
            touched = np.unique(self._block_numbers(name, positions))
            chunks[self._dim] = tuple(int(starts[block + 1] - starts[block]) for block in touched)
            present = np.concatenate([np.arange(starts[block], starts[block + 1]) for block in touched])
            local = np.searchsorted(present, positions)
            steps[self._dim] = slice(int(local[0]), int(local[-1]) + 1) if (np.diff(local) == 1).all() else local
        data = da.Array(graph, part, tuple(chunks.values()), meta=np.empty((0,) * variable.ndim, variable.dtype))
        return xr.Variable(variable.dims, data, variable.attrs, variable.encoding).isel(steps)
