"""Find the inputs that each result depends on under --causal, so that a daily run opens only the latest files."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kbr_grid.cli.inputs import open_input
from kbr_grid.io.series.steps import kind_of, times_of

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


class TimeSpan(NamedTuple):
    """A span describes the steps of one input for JSON. A time is a list of numbers, which sorts as the time does."""

    kind: str
    first: list[float]
    last: list[float]
    steps: int


def _sort_key(time: Any) -> list[float]:
    if isinstance(time, np.datetime64):
        time = pd.Timestamp(time)
    if hasattr(time, "year"):
        return [getattr(time, field) for field in _DATE_FIELDS]
    return [float(time / np.timedelta64(1, "s")) if isinstance(time, np.timedelta64) else time.item()]


def read_time_span(path: Path, options: Namespace) -> TimeSpan | None:
    """Read an input's times. Return None if that fails: the inspection of the whole series then reports the cause."""
    try:
        with open_input(path, options) as ds:
            times = times_of(ds, options.along, path)
    except Exception:
        return None
    return TimeSpan(kind_of(times), _sort_key(times.values.min()), _sort_key(times.values.max()), times.size)


def find_histories(spans: Mapping[Path, TimeSpan]) -> dict[Path, list[Path]]:
    """For each input, list the inputs that hold its own steps and the `CAUSAL_HISTORY` steps before, oldest first.

    The result is empty if the inputs' times cannot be compared.
    """
    from kbr_grid.methods.temporal.timeline import CAUSAL_HISTORY

    if len({span.kind for span in spans.values()}) > 1:
        return {}
    paths = sorted(spans, key=lambda path: spans[path].last)
    times = sorted({tuple(time) for span in spans.values() for time in (span.first, span.last)})
    rank = {time: number for number, time in enumerate(times)}
    first = np.array([rank[tuple(spans[path].first)] for path in paths])
    last = np.array([rank[tuple(spans[path].last)] for path in paths])
    steps_before = np.cumsum([0, *(spans[path].steps for path in paths)])
    histories = {}
    for number, path in enumerate(paths):
        # Files may interleave, so only those that end before this one begins are counted as its past.
        stop = np.searchsorted(last, first[number])
        start = max(np.searchsorted(steps_before, steps_before[stop] - CAUSAL_HISTORY, side="right") - 1, 0)
        earliest = first[start:stop].min(initial=first[number])
        histories[path] = [paths[other] for other in np.flatnonzero((last >= earliest) & (first <= last[number]))]
    return histories
