"""Turn a description of work into dask arrays that share one graph."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask import task_spec
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from kbr_grid.pipeline.rereading import copied_tasks
from kbr_grid.pipeline.tasks import Block, Chunks, Output, Reread, Source, Task


def as_dask_array(array: Any, chunks: Chunks) -> da.Array:
    """Return a NumPy or dask array as a dask array in these chunks."""
    return array.rechunk(chunks, method="tasks") if isinstance(array, da.Array) else da.from_array(array, chunks)


def _collect(roots: Iterable[Any]) -> tuple[list[Task], list[Source]]:
    """Return the named tasks and the sources that the roots need, in an order that the description alone decides."""
    seen: dict[Task | Source, None] = {}
    stack = list(roots)
    while stack:
        item = stack.pop()
        item = item.source if isinstance(item, Block) else item
        if isinstance(item, list):
            stack += item
        elif isinstance(item, Task | Source) and item not in seen:
            seen[item] = None
            if isinstance(item, Task):
                stack += item.arguments
            elif isinstance(item, Reread):
                stack += [item.source, *item.after]
    tasks = [item for item in seen if isinstance(item, Task) and item.key is not None]
    return tasks, [item for item in seen if isinstance(item, Source)]


def _shaped(shape: tuple[int, ...], dtype: np.dtype, block: Any) -> np.ndarray:
    return np.asarray(block, dtype).reshape(shape)


class _Graph:
    """The layer that holds all tasks of one description, on top of the graphs of its sources."""

    def __init__(self, outputs: Mapping[str, Output | Source], identity: object) -> None:
        roots = [[*output.tasks.values()] if isinstance(output, Output) else output for output in outputs.values()]
        tasks, sources = _collect(roots)
        arrays = {
            source: as_dask_array(source.array, source.chunks) for source in sources if not isinstance(source, Reread)
        }
        self.token = tokenize(list(arrays.values()), list(outputs), identity)
        self.names = {source: array.name for source, array in arrays.items()}
        layer: dict[Any, Any] = {}
        for number, source in enumerate(sources):
            if isinstance(source, Reread):
                self.names[source] = name = f"kbr-reread-{tokenize(self.token, number)}"
                layer |= copied_tasks(arrays[source.source], name, [self._key(task) for task in source.after])
        layer |= {self._key(task): self._node(task, self._key(task)) for task in tasks}
        self._work = f"kbr-work-{self.token}"
        parents: list[Any] = list(arrays.values())
        self._graph = HighLevelGraph.from_collections(self._work, layer, parents)

    def _key(self, task: Task) -> tuple[Any, ...]:
        assert task.key is not None
        return (f"kbr-{task.key[0]}-{self.token}", *task.key[1:])

    def _node(self, task: Task, key: Any) -> task_spec.Task:
        return task_spec.Task(key, task.function, *map(self._argument, task.arguments))

    def _argument(self, argument: Any) -> Any:
        if isinstance(argument, Task):
            return self._node(argument, None) if argument.key is None else task_spec.TaskRef(self._key(argument))
        if isinstance(argument, Block):
            return task_spec.TaskRef((self.names[argument.source], *argument.position))
        if isinstance(argument, list):
            return task_spec.Task(None, _as_list, *map(self._argument, argument))
        return argument

    def array(self, label: str, output: Output | Source) -> da.Array:
        """Return one output as a dask array."""
        blocks: Mapping[Any, Any]
        if isinstance(output, Source):
            blocks = {index: output.block(*index) for index in np.ndindex(*map(len, output.chunks))}
            dtype = output.array.dtype
        else:
            blocks, dtype = output.tasks, np.dtype(output.dtype)
        name = f"kbr-{label}-output-{self.token}"
        layer: dict[Any, Any] = {}
        for index, block in blocks.items():
            shape = tuple(sizes[i] for sizes, i in zip(output.chunks, index, strict=True))
            layer[name, *index] = task_spec.Task((name, *index), _shaped, shape, dtype, self._argument(block))
        graph = HighLevelGraph(
            {**self._graph.layers, name: MaterializedLayer(layer)},
            {**self._graph.dependencies, name: {self._work, *self._graph.dependencies[self._work]}},
        )
        return da.Array(graph, name, output.chunks, meta=np.empty((0,) * len(output.chunks), dtype))


def _as_list(*items: Any) -> list[Any]:
    return list(items)


class DaskExecutor:
    """Computes nothing, and returns dask arrays."""

    def run(self, outputs: Mapping[str, Output | Source], identity: object) -> dict[str, Any]:
        graph = _Graph(outputs, identity)
        return {label: graph.array(label, output) for label, output in outputs.items()}

    def part(self, start: float, stop: float) -> DaskExecutor:
        return self
