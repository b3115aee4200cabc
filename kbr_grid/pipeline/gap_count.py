"""A count of each slice's gaps and samples, which spares the first pass to slices that have nothing to fill.

A tile cannot tell by itself: its summary is needed if any other tile of its slice has a gap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.grids.tile_data import TileData
from kbr_grid.pipeline import steps
from kbr_grid.pipeline.setup import Setup
from kbr_grid.pipeline.slice_fit import SliceFit
from kbr_grid.pipeline.summary import TileSummary


class GapCount(NamedTuple):
    """Whether any slice of a batch has a gap, and the number of samples in each."""

    has_gaps: bool
    samples: np.ndarray


def is_of_use(setup: Setup) -> bool:
    """Whether a slice without gaps needs no model."""
    return setup.tiles > 1 and not (setup.settings.denoise or setup.settings.standard_error)


def of_tile(slices: tuple[int, ...], own: TileData, domain: np.ndarray | None) -> GapCount:
    wanted = own.wanted(None if domain is None else steps.stacked(domain, slices), denoise=False)
    return GapCount(bool(wanted.any()), np.array([np.count_nonzero(seen) for seen in own.seen()]))


def total(tiles: list[GapCount]) -> GapCount:
    return GapCount(any(tile.has_gaps for tile in tiles), np.sum([tile.samples for tile in tiles], axis=0))


def first_pass(
    setup: Setup, slices: tuple[int, ...], own: TileData, domain: np.ndarray | None, census: GapCount | None
) -> list[TileSummary]:
    return steps.first_pass(setup, slices, own, domain) if census is None or census.has_gaps else []


def surveys(setup: Setup, tiles: list[list[TileSummary]], census: GapCount | None) -> list[SliceFit]:
    if census is None or census.has_gaps:
        return steps.surveys(setup, tiles)
    return [SliceFit(b"", int(count)) for count in census.samples]
