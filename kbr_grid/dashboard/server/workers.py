"""Run work off the page's thread. Only the newest request of each kind counts."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from kbr_grid.core import compilation
from kbr_grid.dashboard.messages import warnings_into

Progress = Callable[[int, int], None]

PAUSABLE = ("background", "auto", "series")
"""The workers that pause during a drag of θ."""
_REPORT_SECONDS = 0.25


class Cancelled(Exception):
    """This exception ends the work of a task that was dropped."""


@dataclass(eq=False)
class Task:
    """`work` runs on a worker; `done` gets its result on the page's thread, or each result if it is a generator.

    If the task `reports`, `work` takes a function of (done, total). Each call is a chance to pause or to end it.
    """

    kind: str
    work: Callable[..., Any]
    done: Callable[[Any], None]
    label: str = ""
    delay: float = 0.0
    reports: bool = False
    progress: float | None = None
    """The fraction of the work that is done, if the task reports it."""
    compiling: str = ""
    """The notice that kernels are being compiled, if any were while the task ran."""
    warnings: list[str] = field(default_factory=list)
    dropped: threading.Event = field(default_factory=threading.Event)


class Workers:
    """A few named threads, each of which runs its tasks in turn.

    A new task replaces a waiting one of its kind. A running one is left to finish, so that pictures keep coming
    during a drag, unless it is dropped. Results wait in a queue: `wake` asks the page's thread to call `deliver`.
    """

    def __init__(
        self, wake: Callable[[], object], failed: Callable[[Task, Exception], None], warned: Callable[[Task], None]
    ) -> None:
        self.wake = wake
        self._failed = failed
        self._warned = warned
        self._lock = threading.Lock()
        self._waiting: dict[str, dict[str, Task]] = {}
        self._open: list[Task] = []  # These tasks are neither delivered in full nor dropped.
        self._results: queue.SimpleQueue[tuple[Task, str, Any]] = queue.SimpleQueue()
        self._arrived = threading.Event()
        self._paused_until = 0.0

    @property
    def tasks(self) -> tuple[Task, ...]:
        """The tasks that are running or waiting, oldest first."""
        return tuple(self._open)

    def has(self, kind: str) -> bool:
        """Tell whether a task of this kind is running or waiting."""
        return any(task.kind == kind for task in self._open)

    def submit(self, worker: str, task: Task) -> None:
        """Queue a task on the worker of this name, whose thread starts if it is not running."""
        with self._lock:
            if worker not in self._waiting:
                self._waiting[worker] = {}
                threading.Thread(target=self._run, args=(worker,), name=f"kbr-grid {worker}", daemon=True).start()
            if (stale := self._waiting[worker].pop(task.kind, None)) in self._open:
                self._open.remove(stale)
            self._waiting[worker][task.kind] = task
            self._open.append(task)

    def drop(self, *kinds: str, but: tuple[str, ...] = ()) -> None:
        """Cancel the tasks of these kinds, or of all kinds. No further result of theirs is delivered."""
        for task in [task for task in self._open if (task.kind in kinds or not kinds) and task.kind not in but]:
            task.dropped.set()
            self._open.remove(task)

    def pause(self, seconds: float) -> None:
        """Let the `PAUSABLE` workers rest after their present step, to leave the processor to the others."""
        self._paused_until = time.monotonic() + seconds

    def deliver(self) -> None:
        """Hand over the results that have arrived. Call this on the page's thread."""
        self._arrived.clear()
        while not self._results.empty():
            task, outcome, value = self._results.get()
            if task.dropped.is_set() or outcome == "progress":
                continue
            if outcome != "part":
                self._open.remove(task)
            if outcome == "error":
                self._failed(task, value)
            elif outcome != "end":
                try:
                    task.done(value)
                except Exception as error:  # The other results must still get through.
                    self._failed(task, error)
            if task.warnings and outcome != "error":
                self._warned(task)

    def wait(self, but: tuple[str, ...] = (), timeout: float | None = None) -> bool:
        """Block until there is something to deliver. Return False at once if only the kinds in `but` are left."""
        return any(task.kind not in but for task in self._open) and self._arrived.wait(timeout)

    def _run(self, worker: str) -> None:
        while task := self._next(worker):
            if task.dropped.wait(task.delay) or not self._should_continue(worker, task):
                continue
            try:
                with warnings_into(task.warnings), compilation.listening(partial(self._compiling, task)):
                    self._work(worker, task)
            except Exception as error:
                self._send(task, "error", error)

    def _compiling(self, task: Task, notice: str) -> None:
        if not task.compiling:
            task.compiling = notice
            self._send(task, "progress", None)

    def _work(self, worker: str, task: Task) -> None:
        result = task.work(self._progress(worker, task)) if task.reports else task.work()
        if not isinstance(result, Generator):
            self._send(task, "whole", result)
            return
        for part in result:
            self._send(task, "part", part)
            if not self._should_continue(worker, task):
                break
        self._send(task, "end", None)

    def _progress(self, worker: str, task: Task) -> Progress:
        """Make the function through which a task reports its progress, and is paused or cancelled."""
        reported = 0.0

        def progress(done: int, total: int) -> None:
            nonlocal reported
            if not self._should_continue(worker, task):
                raise Cancelled
            task.progress = done / max(total, 1)
            if time.monotonic() - reported > _REPORT_SECONDS:
                reported = time.monotonic()
                self._send(task, "progress", None)

        return progress

    def _should_continue(self, worker: str, task: Task) -> bool:
        while worker in PAUSABLE and (left := self._paused_until - time.monotonic()) > 0:
            time.sleep(left)
        return not task.dropped.is_set()

    def _next(self, worker: str) -> Task | None:
        with self._lock:
            if waiting := self._waiting[worker]:
                return waiting.pop(next(iter(waiting)))
            del self._waiting[worker]  # An idle worker holds no thread.
            return None

    def _send(self, task: Task, outcome: str, value: Any) -> None:
        if not task.dropped.is_set():
            self._results.put((task, outcome, value))
            self._arrived.set()
            self.wake()
