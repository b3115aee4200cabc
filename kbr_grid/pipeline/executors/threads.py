"""Run a description of work in memory, on all free cores.

Tasks are ranked depth first from the output blocks, and a free thread takes the first one that is ready. So the slices
are finished in order, and only the intermediate results of a few are in memory at a time.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from threading import Condition
from typing import Any

import numpy as np

from kbr_grid.core.threads import thread_count, threads
from kbr_grid.pipeline.tasks import Block, Chunks, Index, Output, Progress, Source, Task

PROGRESS_TICKS = 1000
"""A part of the work reports its progress as a number out of this many."""


def _is_inline(task: Task) -> bool:
    return task.key is None or task.light


def _dependencies(arguments: Iterable[Any]) -> Iterator[Task]:
    """Yield the separately scheduled tasks that these arguments need."""
    for argument in arguments:
        if isinstance(argument, list):
            yield from _dependencies(argument)
        elif isinstance(argument, Task):
            yield from _dependencies(argument.arguments) if _is_inline(argument) else (argument,)


def _depth_first(roots: Iterable[Task]) -> dict[Task, list[Task]]:
    """Return every task with its dependencies, in an order in which each task follows its dependencies."""
    ordered: dict[Task, list[Task]] = {}
    for root in roots:
        stack = [root]
        while stack:
            task = stack[-1]
            needed = list(dict.fromkeys(_dependencies(task.arguments))) if task not in ordered else []
            missing = [other for other in needed if other not in ordered]
            if missing:
                stack += reversed(missing)
            else:
                ordered.setdefault(stack.pop(), needed)
    return ordered


def _block_slices(chunks: Chunks) -> list[list[slice]]:
    return [[slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))] for sizes in chunks]


def _view(array: np.ndarray, slices: list[list[slice]], index: Index) -> np.ndarray:
    return array[tuple(along[i] for along, i in zip(slices, index, strict=True))]


def _store(target: np.ndarray, block: Any) -> None:
    target[...] = np.reshape(block, target.shape)


class _Schedule:
    """The state of one run, which its threads share."""

    def __init__(self, roots: Iterable[Task], progress: Progress | None) -> None:
        self._needs = _depth_first(roots)
        self._tasks = list(self._needs)
        self._users: dict[Task, list[int]] = {task: [] for task in self._tasks}
        for rank, task in enumerate(self._tasks):
            for other in self._needs[task]:
                self._users[other].append(rank)
        self._unfinished_users = {task: len(users) for task, users in self._users.items()}
        self._unfinished_needs = [len(needed) for needed in self._needs.values()]
        self._ready = [rank for rank, count in enumerate(self._unfinished_needs) if not count]
        self._unstarted = len(self._tasks)
        self._results: dict[Task, Any] = {}
        self._slices: dict[Source, list[list[slice]]] = {}
        self._changed = Condition()
        self._progress = progress
        self._cost_done = 0
        self._cost = sum(task.cost for task in self._tasks)

    def run(self) -> None:
        if self._progress is not None:
            self._progress(0, self._cost)
        widest_step = max(Counter(task.key[0] for task in self._tasks if task.key).values(), default=1)
        workers = min(thread_count(), widest_step)
        with threads(workers) as each:
            try:
                list(each(self._work, range(workers)))
            finally:
                self._stop()

    def _stop(self) -> None:
        with self._changed:
            self._unstarted = 0
            self._changed.notify_all()

    def _value(self, argument: Any) -> Any:
        if isinstance(argument, Task):
            return self._call(argument) if _is_inline(argument) else self._results[argument]
        if isinstance(argument, Block):
            source = argument.source
            if source not in self._slices:
                self._slices[source] = _block_slices(source.chunks)
            return _view(source.array, self._slices[source], argument.position)
        return list(map(self._value, argument)) if isinstance(argument, list) else argument

    def _call(self, task: Task) -> Any:
        return task.function(*map(self._value, task.arguments))

    def _next(self) -> Task | None:
        with self._changed:
            self._changed.wait_for(lambda: self._ready or not self._unstarted)
            if not self._unstarted:
                return None
            self._unstarted -= 1
            return self._tasks[heapq.heappop(self._ready)]

    def _finish(self, task: Task, result: Any) -> None:
        with self._changed:
            self._results[task] = result
            for other in self._needs[task]:
                self._unfinished_users[other] -= 1
                if not self._unfinished_users[other]:
                    del self._results[other]
            for rank in self._users[task]:
                self._unfinished_needs[rank] -= 1
                if not self._unfinished_needs[rank]:
                    heapq.heappush(self._ready, rank)
            self._changed.notify_all()
            if task.cost and self._progress is not None:
                self._cost_done += task.cost
                self._progress(self._cost_done, self._cost)

    def _work(self, _: int) -> None:
        try:
            while (task := self._next()) is not None:
                self._finish(task, self._call(task))
        except BaseException:
            self._stop()
            raise


@dataclass(frozen=True)
class ThreadExecutor:
    """Computes at once, and returns NumPy arrays."""

    progress: Progress | None = None

    def run(self, outputs: Mapping[str, Output | Source], identity: object = None) -> dict[str, Any]:
        arrays = {}
        stores: list[tuple[Index, Task]] = []
        for name, output in outputs.items():
            if isinstance(output, Source):
                arrays[name] = output.array
                continue
            arrays[name] = array = np.empty(tuple(map(sum, output.chunks)), output.dtype)
            slices = _block_slices(output.chunks)
            for index, task in output.tasks.items():
                stores.append((index, Task(None, partial(_store, _view(array, slices, index)), task)))
        _Schedule((task for _, task in sorted(stores, key=lambda store: store[0])), self.progress).run()
        return arrays

    def part(self, start: float, stop: float) -> ThreadExecutor:
        progress = self.progress
        if progress is None:
            return self

        def report(done: int, total: int) -> object:
            return progress(round(PROGRESS_TICKS * (start + (stop - start) * done / max(total, 1))), PROGRESS_TICKS)

        return ThreadExecutor(report)
