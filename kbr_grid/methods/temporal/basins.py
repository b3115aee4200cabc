"""Under `barrier`, the basins of a region that do not touch get backgrounds of their own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbr_grid.grids.grid import Grid
from kbr_grid.methods.temporal.climatology import Climatology
from kbr_grid.methods.temporal.region import Block, Region, RegionDiagnostics, Request, summary_of
from kbr_grid.methods.temporal.timeline import BINS

MOST_GROUPS = 6
"""Each costs as much as a region. The smallest basins share the last."""


def _groups(mask: np.ndarray | None) -> list[np.ndarray | None]:
    """The cells of each group of basins, from the largest. None is all the cells."""
    if mask is None:
        return [None]
    from scipy.ndimage import label

    labels, count = label(mask)
    if count < 2:
        return [None]
    ranked = 1 + np.argsort(-np.bincount(labels.ravel())[1:], kind="stable")
    return [np.isin(labels, some) for some in np.split(ranked, np.arange(1, min(count, MOST_GROUPS)))]


def _within(block: Block, cells: np.ndarray | None) -> Block:
    return block if cells is None else block._replace(values=np.where(cells, block.values, np.nan))


def summary_by_basin(block: Block, mask: np.ndarray | None, robust: bool) -> Climatology:
    """`summary_of` each group, with its bins numbered on from the last group's. Without a mask there is one group."""
    return {
        group * BINS + number: own
        for group, cells in enumerate(_groups(mask))
        for number, own in summary_of(_within(block, cells), robust).items()
    }


def backgrounds_by_basin(
    blocks: Sequence[Block],
    mask: np.ndarray | None,
    grid: Grid,
    whole: Climatology | None,
    request: Request,
    targets: range,
    domain: np.ndarray,
) -> tuple[np.ndarray, list[RegionDiagnostics]]:
    """`Region.backgrounds` of each group, put together."""
    notes = []
    layers = np.empty(0)
    for group, cells in enumerate(_groups(mask)):
        own = None if whole is None else {key % BINS: whole[key] for key in whole if key // BINS == group}
        region = Region([_within(block, cells) for block in blocks], grid, own, request)
        found, noted = region.backgrounds(targets, domain if cells is None else domain & cells)
        layers = found if cells is None or not group else np.where(cells, found, layers)
        notes.append(noted)
    return layers, notes
