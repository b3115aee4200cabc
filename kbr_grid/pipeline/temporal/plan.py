"""The blocks of steps and the regions of the grid that backgrounds are made in.

They depend on the series alone, never on the user's chunks, so neither does the result. Neighbouring regions overlap,
and their backgrounds are blended with weights that sum to 1, because a seam would be kriged as a front.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tiles import Tiling, Window
from kbr_grid.methods.settings import Settings
from kbr_grid.methods.temporal.region import Request
from kbr_grid.methods.temporal.timeline import Timeline

BLOCK = 16
"""The most steps in a block."""
WINDOW = 3
"""A block's backgrounds are made from this many blocks around it, and from the climatology of the rest."""
SIDE = 200
"""The longest side of a region's own cells. Each region has its own coefficients."""
MARGIN = 12
"""A region reaches this many cells into the next."""
TRIALS = 6
"""The trials of one block, which its regions share."""
TRYING_REGIONS = 16
"""Of more regions than that, each makes one trial, up to this many. Some may have no sample."""
REPORTING_REGIONS = 3
"""The held-out errors of a step are taken in this many regions."""


class Span(NamedTuple):
    """A region along one axis."""

    cells: np.ndarray
    """Their indices, which go round the end of an axis that wraps."""
    own: slice
    """Among `cells`."""
    weights: np.ndarray

    def runs(self) -> list[slice]:
        """The cells as slices of the axis."""
        parts = np.split(self.cells, np.flatnonzero(np.diff(self.cells) != 1) + 1)
        return [slice(int(part[0]), int(part[-1]) + 1) for part in parts]

    def overlaps(self, part: slice) -> list[tuple[slice, slice]]:
        """Where it meets a part of the axis: among its own cells, and among those of the part."""
        found = []
        passed = 0
        for run in self.runs():
            start, stop = max(run.start, part.start), min(run.stop, part.stop)
            if start < stop:
                here = slice(passed + start - run.start, passed + stop - run.start)
                found.append((here, slice(start - part.start, stop - part.start)))
            passed += run.stop - run.start
        return found


def _even_parts(size: int, most: int) -> list[slice]:
    count = -(-size // most)
    return [slice(*pair) for pair in pairwise(size * k // count for k in range(count + 1))]


def _spans(size: int, wraps: bool) -> list[Span]:
    margin = min(MARGIN, size // 2)
    rising = np.sin(np.pi / 2 * (np.arange(2 * margin) + 0.5) / max(2 * margin, 1)) ** 2
    spans = []
    for part in _even_parts(size, SIDE):
        before = margin if wraps or part.start else 0
        after = margin if wraps or part.stop < size else 0
        cells = np.arange(part.start - before, part.stop + after) % size
        weights = np.ones(cells.size)
        if before:
            weights[: rising.size] = rising
        if after:
            weights[-rising.size :] = rising[::-1]
        spans.append(Span(cells, slice(before, cells.size - after), weights))
    return spans


def _wraps(grid: Grid) -> tuple[bool, bool]:
    if not grid.space.sphere:
        return bool(grid.space.period[0]), bool(grid.space.period[1])
    if grid.curvilinear or grid.x.size < 2:
        return False, False
    return False, bool(grid.x[-1] - grid.x[0] + 1.5 * np.diff(grid.x).max() >= 360)


@dataclass(frozen=True, eq=False)
class Plan:
    timeline: Timeline
    grid: Grid
    settings: Settings

    @cached_property
    def blocks(self) -> list[slice]:
        """Those of a long series are all alike but the last. dask then takes them more or less in order."""
        size = self.timeline.times.size
        if size <= WINDOW * BLOCK:
            return _even_parts(size, BLOCK)
        return [slice(start, min(start + BLOCK, size)) for start in range(0, size, BLOCK)]

    @cached_property
    def regions(self) -> list[tuple[Span, Span]]:
        rows, columns = (_spans(size, wraps) for size, wraps in zip(self.grid.shape, _wraps(self.grid), strict=True))
        return list(product(rows, columns))

    @cached_property
    def tiling(self) -> Tiling:
        """The tiles in which the residual is kriged."""
        return Tiling.of(self.grid, whole=self.settings.barrier)

    @cached_property
    def tiles_met(self) -> list[dict[tuple[int, int], Window]]:
        """For each region, by their row and column."""
        tiling = self.tiling
        found = []
        for rows, columns in self.regions:
            down = [i for i, part in enumerate(tiling.rows) if rows.overlaps(part)]
            across = [j for j, part in enumerate(tiling.columns) if columns.overlaps(part)]
            found.append({(i, j): Window(tiling.rows[i], tiling.columns[j]) for i, j in product(down, across)})
        return found

    @property
    def has_distant_steps(self) -> bool:
        return len(self.blocks) > WINDOW

    def window(self, block: int) -> range:
        """The blocks around one."""
        first = max(min(block - WINDOW // 2, len(self.blocks) - WINDOW), 0)
        return range(first, min(first + WINDOW, len(self.blocks)))

    def request(self, block: int, region: int) -> Request:
        count = len(self.regions)
        steps = np.arange(self.blocks[block].start, self.blocks[block].stop)
        reported = (steps + region) % max(count // REPORTING_REGIONS, 1) == 0
        rows, columns = self.regions[region]
        trials = -(-TRIALS // count) if (block + region) % -(-count // TRYING_REGIONS) == 0 else 0
        return Request(
            self.settings, (rows.own, columns.own), trials, block + region, reported & self.settings.validate
        )
