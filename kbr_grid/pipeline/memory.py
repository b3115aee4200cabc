"""The two passes of a fill on NumPy arrays, in threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from threading import Lock
from typing import Any

import numpy as np

from kbr_grid.core.threads import thread_count, threads
from kbr_grid.grids.tile_data import TileData
from kbr_grid.grids.tiles import Tiling, Window
from kbr_grid.pipeline import report, steps
from kbr_grid.pipeline.setup import Setup
from kbr_grid.pipeline.slice_fit import fit_slice

Progress = Callable[[int, int], object]
"""Takes the parts that are done, and the number of all."""


class Tally:
    """Counts the work of several threads for a `Progress`."""

    def __init__(self, total: int, progress: Progress | None) -> None:
        self._done = 0
        self._total = total
        self._progress = progress
        self._lock = Lock()
        self.add(0)

    def add(self, count: int) -> None:
        if self._progress is not None:
            with self._lock:
                self._done += count
                self._progress(self._done, self._total)


def in_memory(
    values: np.ndarray,
    domain: np.ndarray | None,
    known: Sequence[np.ndarray],
    tiling: Tiling,
    setup: Setup,
    batch_size: int,
    progress: Progress | None,
) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray]]:
    """The estimate, the standard error and the report."""
    lead = values.shape[:-2]
    stack = values.reshape(-1, *setup.shape)

    def spread(layer: np.ndarray) -> np.ndarray:
        return steps.stacked(np.broadcast_to(layer, (*layer.shape[:-2], *setup.shape)), lead)

    layers = [spread(layer) for layer in known]
    allowed = None if domain is None else spread(domain)
    estimate = np.empty(stack.shape, stack.dtype)
    error = np.empty_like(estimate) if setup.settings.standard_error else None
    names = report.columns(setup.covariates)
    table = np.zeros((len(stack), len(names)))
    tiles = tiling.tiles
    tally = Tally(len(stack) * len(tiles), progress)
    if len(tiles) * len(stack) == 1:
        setup = replace(setup, threads=thread_count())

    def work(batch: slice, each: Any) -> None:
        slices = (len(stack[batch]),)

        def part(layer: np.ndarray, window: Window) -> np.ndarray:
            return layer[batch if len(layer) > 1 else slice(None), *window]

        def piece(window: Window) -> TileData:
            grid = tiling.grid.window(*window)
            given = [part(layer, window) for layer in layers]
            return steps.piece(setup, window, stack[batch, *window], given, grid.y, grid.x)

        def inside(tile: Window) -> np.ndarray | None:
            return None if allowed is None else part(allowed, tile)

        def finish(index: int, tile: Window) -> np.ndarray:
            halo = [piece(window) for _, window in tiling.surroundings(index, setup.halo)]
            done = steps.second_pass(setup, slices, made, piece(tile), halo, inside(tile))
            estimate[batch, *tile] = done.estimate
            if error is not None:
                error[batch, *tile] = done.standard_error
            tally.add(slices[0])
            return done.filled

        summaries = each(lambda tile: steps.first_pass(setup, slices, piece(tile), inside(tile)), tiles)
        made = list(each(partial(fit_slice, setup), zip(*summaries, strict=True)))
        table[batch, :-1] = steps.table(setup, slices, made)
        table[batch, -1] = sum(each(finish, range(len(tiles)), tiles))

    count = max(-(-len(stack) // batch_size), min(len(stack), thread_count()) * (len(tiles) == 1))
    batches = [slice(len(stack) * k // count, len(stack) * (k + 1) // count) for k in range(count)]
    with threads(len(batches) * len(tiles)) as each:
        if len(tiles) == 1:
            list(each(partial(work, each=map), batches))
        else:
            for batch in batches:
                work(batch, each)
    entries = {name: column.reshape(lead) for name, column in zip(names, table.T, strict=True)}
    return estimate.reshape(values.shape), None if error is None else error.reshape(values.shape), entries
