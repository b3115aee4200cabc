"""Read a lazy array a second time, so that it need not wait in memory for a summary of itself."""

from __future__ import annotations

from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef


def _first(value: Any = None, *_: Any) -> Any:
    return value


def read_again(array: da.Array, after: da.Array) -> da.Array:
    """`array`, by a copy of its tasks that starts only when `after` is done.

    dask's own `bind` leaves the tasks of a rechunk or a slice pointing at the original, which then stays in memory.
    """
    from dask._task_spec import convert_legacy_graph

    token = tokenize(array, after)
    name, gate = f"again-{token}", f"gate-{token}"
    blocks = list(flatten(array.__dask_keys__()))
    tasks = convert_legacy_graph(dict(array.__dask_optimize__(array.__dask_graph__(), blocks)))
    renamed: dict[Any, Any] = {
        key: (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}" for key in tasks
    }
    renamed |= {key: (name, *key[1:]) for key in blocks}
    layer: dict[Any, Any] = {gate: Task(gate, _first, None, *map(TaskRef, flatten(after.__dask_keys__())))}
    for key, task in tasks.items():
        if task.dependencies:
            layer[renamed[key]] = task.substitute({old: renamed[old] for old in task.dependencies}, key=renamed[key])
        else:
            source = task.value if isinstance(task, DataNode) else task
            layer[renamed[key]] = Task(renamed[key], _first, source, TaskRef(gate))
    parents: list[Any] = [after]
    return da.Array(HighLevelGraph.from_collections(name, layer, parents), name, array.chunks, meta=array._meta)
