"""A count of each slice's gaps and samples, which lets slices with nothing to fill skip the summaries and the fit.

A tile cannot tell by itself: its summary is needed if any other tile of its slice has a gap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.grids.tile_data import TileData
from kbr_grid.pipeline.tasks import Index, Task
from kbr_grid.pipeline.tiled import TiledField


class GapCount(NamedTuple):
    """Whether any slice of a batch has a gap, and the number of samples in each slice."""

    has_gaps: bool
    samples: np.ndarray


def _count(tile: TileData, domain: np.ndarray | None) -> GapCount:
    has_gaps = bool(tile.wanted(domain, denoise=False).any())
    return GapCount(has_gaps, np.array([np.count_nonzero(seen) for seen in tile.seen()]))


def _total(tiles: list[GapCount]) -> GapCount:
    return GapCount(any(tile.has_gaps for tile in tiles), np.sum([tile.samples for tile in tiles], axis=0))


def describe_counts(field: TiledField) -> dict[Index, Task]:
    """Return the task for each batch's `GapCount`, or no tasks if a count would save nothing."""
    setup = field.setup
    if setup.tiles == 1 or setup.settings.denoise or setup.settings.standard_error:
        return {}
    return {
        batch: Task(
            ("gap_count", *batch),
            _total,
            [
                Task(("count", *batch, k), _count, field.data(field.values, batch, k), field.domain(batch, k))
                for k in range(setup.tiles)
            ],
        )
        for batch in field.batches
    }
