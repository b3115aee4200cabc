"""A count of each slice's gaps and samples, which spares the first pass to slices that have nothing to fill.

A tile cannot tell by itself: its summary is needed if any other tile of its slice has a gap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbr_grid.engine import steps
from kbr_grid.engine.setup import Setup
from kbr_grid.engine.summary import Summary
from kbr_grid.engine.survey import Survey
from kbr_grid.grids.pieces import Piece


class Census(NamedTuple):
    """Whether any slice of a batch has a gap, and the number of samples in each."""

    has_gaps: bool
    samples: np.ndarray


def is_of_use(setup: Setup) -> bool:
    """Whether a slice without gaps needs no model."""
    return setup.tiles > 1 and not (setup.settings.denoise or setup.settings.standard_error)


def of_tile(slices: tuple[int, ...], own: Piece, domain: np.ndarray | None) -> Census:
    wanted = own.wanted(None if domain is None else steps.stacked(domain, slices), denoise=False)
    return Census(bool(wanted.any()), np.array([np.count_nonzero(seen) for seen in own.seen()]))


def total(tiles: list[Census]) -> Census:
    return Census(any(tile.has_gaps for tile in tiles), np.sum([tile.samples for tile in tiles], axis=0))


def first_pass(
    setup: Setup, slices: tuple[int, ...], own: Piece, domain: np.ndarray | None, census: Census | None
) -> list[Summary]:
    return steps.first_pass(setup, slices, own, domain) if census is None or census.has_gaps else []


def surveys(setup: Setup, tiles: list[list[Summary]], census: Census | None) -> list[Survey]:
    if census is None or census.has_gaps:
        return steps.surveys(setup, tiles)
    return [Survey(b"", int(count)) for count in census.samples]
