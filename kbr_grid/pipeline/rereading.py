"""Read a lazy array a second time, so that it need not wait in memory for a summary of itself."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.core import flatten, get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync
from dask.task_spec import DataNode, GraphNode, Task, TaskRef


def _first(value: Any = None, *_: Any) -> Any:
    return value


class _TupleTask:
    """Evaluates a task that is written in dask's older form, as a tuple, from the values of its dependencies."""

    def __init__(self, key: Any, task: Any, dependencies: Sequence[Any]) -> None:
        self._key = key
        self._task = task
        self._dependencies = dependencies

    def __call__(self, *values: Any) -> Any:
        given = {key: DataNode(key, value) for key, value in zip(self._dependencies, values, strict=True)}
        return get_sync({**given, self._key: self._task}, self._key, callbacks=[])


def _as_task_objects(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return a graph with every task as an object. dask's own converter is private, so there is a slower stand-in."""
    try:
        from dask._task_spec import convert_legacy_graph
    except ImportError:
        tasks = dict(graph)
        for key, task in graph.items():
            if not isinstance(task, GraphNode):
                dependencies = list(get_dependencies(graph, key))
                tasks[key] = Task(key, _TupleTask(key, task, dependencies), *map(TaskRef, dependencies))
        return tasks
    return convert_legacy_graph(graph)


def copied_tasks(array: da.Array, name: str, after: Sequence[Any]) -> dict[Any, Any]:
    """Return a copy of the tasks of `array`, with its blocks under `name`, that starts when the keys `after` are done.

    dask's own `bind` leaves the tasks of a rechunk or a slice pointing at the original, which then stays in memory.
    """
    token = tokenize(name)
    gate = f"gate-{token}"
    blocks = list(flatten(array.__dask_keys__()))
    tasks = _as_task_objects(dict(array.__dask_optimize__(array.__dask_graph__(), blocks)))
    renamed: dict[Any, Any] = {
        key: (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}" for key in tasks
    }
    renamed |= {key: (name, *key[1:]) for key in blocks}
    layer: dict[Any, Any] = {gate: Task(gate, _first, None, *map(TaskRef, after))}
    for key, task in tasks.items():
        if task.dependencies:
            layer[renamed[key]] = task.substitute({old: renamed[old] for old in task.dependencies}, key=renamed[key])
        else:
            source = task.value if isinstance(task, DataNode) else task
            layer[renamed[key]] = Task(renamed[key], _first, source, TaskRef(gate))
    return layer


def read_again(array: da.Array, after: da.Array) -> da.Array:
    """Return `array`, computed by a copy of its tasks that starts only when `after` is done."""
    name = f"again-{tokenize(array, after)}"
    layer = copied_tasks(array, name, list(flatten(after.__dask_keys__())))
    parents: list[Any] = [after]
    return da.Array(HighLevelGraph.from_collections(name, layer, parents), name, array.chunks, meta=array._meta)
