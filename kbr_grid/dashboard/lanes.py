"""Work off the page's thread, where only the newest request of each kind counts."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any

BACKGROUND = "background"


@dataclass(eq=False)
class Job:
    """`work` runs on a lane; `done` gets its result on the page's thread, or each result if it is a generator."""

    kind: str
    work: Callable[[], Any]
    done: Callable[[Any], None]
    label: str = ""
    delay: float = 0.0
    dropped: threading.Event = field(default_factory=threading.Event)


class Lanes:
    """A few threads, each of which runs its jobs in turn.

    A new job replaces a waiting one of its kind. A running one is left to finish, so that pictures keep coming
    during a drag, unless it is dropped. Results wait in a queue: `wake` asks the page's thread to call `deliver`.
    """

    def __init__(self, wake: Callable[[], object], failed: Callable[[Job, Exception], None]) -> None:
        self.wake, self._failed = wake, failed
        self._lock = threading.Lock()
        self._waiting: dict[str, dict[str, Job]] = {}
        self._open: list[Job] = []  # submitted, and neither delivered in full nor dropped
        self._results: queue.SimpleQueue[tuple[Job, str, Any]] = queue.SimpleQueue()
        self._arrived = threading.Event()
        self._held_until = 0.0

    @property
    def labels(self) -> list[str]:
        """What is being worked on or waited for, oldest first."""
        return list(dict.fromkeys(job.label for job in self._open if job.label))

    def submit(self, lane: str, job: Job) -> None:
        with self._lock:
            if lane not in self._waiting:
                self._waiting[lane] = {}
                threading.Thread(target=self._run, args=(lane,), name=f"kbr-grid {lane}", daemon=True).start()
            if (stale := self._waiting[lane].pop(job.kind, None)) in self._open:
                self._open.remove(stale)
            self._waiting[lane][job.kind] = job
            self._open.append(job)

    def drop(self, *kinds: str, but: tuple[str, ...] = ()) -> None:
        """Forget the jobs of these kinds, or of all kinds: nothing more of theirs is delivered."""
        for job in [job for job in self._open if (job.kind in kinds or not kinds) and job.kind not in but]:
            job.dropped.set()
            self._open.remove(job)

    def hold_background(self, seconds: float) -> None:
        """Let the background lane pause after its present step, to leave the processor to the others."""
        self._held_until = time.monotonic() + seconds

    def deliver(self) -> None:
        """Hand over the results that have arrived. Call this on the page's thread."""
        self._arrived.clear()
        while not self._results.empty():
            job, outcome, value = self._results.get()
            if job.dropped.is_set():
                continue
            if outcome != "part":
                self._open.remove(job)
            if outcome == "error":
                self._failed(job, value)
            elif outcome != "end":
                try:
                    job.done(value)
                except Exception as error:  # the other results must still get through
                    self._failed(job, error)

    def wait(self) -> bool:
        """Block until there is something to deliver. False at once if no job is left."""
        return bool(self._open) and self._arrived.wait()

    def _run(self, lane: str) -> None:
        while job := self._next(lane):
            if job.dropped.wait(job.delay) or not self._may_go_on(lane, job):
                continue
            try:
                result = job.work()
                if not isinstance(result, Generator):
                    self._send(job, "whole", result)
                    continue
                for part in result:
                    self._send(job, "part", part)
                    if not self._may_go_on(lane, job):
                        break
                self._send(job, "end", None)
            except Exception as error:
                self._send(job, "error", error)

    def _may_go_on(self, lane: str, job: Job) -> bool:
        while lane == BACKGROUND and (left := self._held_until - time.monotonic()) > 0:
            time.sleep(left)
        return not job.dropped.is_set()

    def _next(self, lane: str) -> Job | None:
        with self._lock:
            if waiting := self._waiting[lane]:
                return waiting.pop(next(iter(waiting)))
            del self._waiting[lane]  # an idle lane holds no thread
            return None

    def _send(self, job: Job, outcome: str, value: Any) -> None:
        if not job.dropped.is_set():
            self._results.put((job, outcome, value))
            self._arrived.set()
            self.wake()
