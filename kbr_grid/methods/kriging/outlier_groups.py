"""Suspects that are right together: the shapes that tell a feature of the field from a clump of bad samples.

A filament is too long to be a clump, and a peak falls away from its top. A region of its own, such as a bay behind a
peninsula or a group of islands, holds samples that agree with each other, and is not enclosed by samples that
contradict them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbr_grid.core.samples import Samples
from kbr_grid.core.space import Space
from kbr_grid.core.tree import Tree, build, nearest, nearest_samples
from kbr_grid.grids.paths import Paths
from kbr_grid.methods.kriging.outlier_screen import neighbours

ADJACENT = 8
STEEPEST = 4.0
"""A suspect is joined to those of its 8 nearest samples whose departures are within this factor of its own."""
LARGEST_CLUMP = 20
"""A larger group of adjacent suspects is a feature of the field, such as a filament."""
SMALLEST_PEAK = 5
TAPER = 1.4
FALLING = 0.7
"""Fewer are a peak if the largest departure is `TAPER` times the median, and they fall away with this correlation."""
AGREEING = 1.5
"""Suspects agree if their departures from the nearest trusted samples are within this factor of each other."""
SMALLEST_REGION = 4
TOGETHER = 1.25
"""Suspects that agree lie together if the nearest trusted sample is typically this many of their spacings away."""
REGION_SHARE = 0.15
"""They are then a region of their own if they are this share of all samples,"""
ISOLATION = 3.0
"""or if the nearest trusted sample is this many spacings away, by their own spacing or that of the trusted samples,"""
DETOUR = 1.25
"""or if the path to it is this many times as long as the straight line."""


def _groups(
    tree: Tree, space: Space, chosen: np.ndarray, departures: np.ndarray, factor: float, smallest: int
) -> Iterator[np.ndarray]:
    """Yield the indices into `chosen` of each group of adjacent samples whose departures are within a factor."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    index = np.full(tree.counts.size, -1)
    index[chosen] = np.arange(chosen.size)
    adjacent = index[neighbours(tree, tree.centres[chosen], space, ADJACENT + 1)]
    ratios = departures[adjacent] / np.where(departures == 0, np.inf, departures)[:, None]
    linked = (adjacent >= 0) & (ratios > 1 / factor) & (ratios < factor)
    links = coo_array((linked[linked], (np.nonzero(linked)[0], adjacent[linked])), shape=(chosen.size,) * 2)
    labels = connected_components(links, directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels) >= smallest):
        yield np.flatnonzero(labels == label)


def _is_peak(places: np.ndarray, sizes: np.ndarray) -> bool:
    distances = np.linalg.norm(places - places[sizes.argmax()], axis=1)
    if sizes.max() < TAPER * np.median(sizes) or not distances.any():
        return False
    return bool(np.corrcoef(distances, sizes)[0, 1] < -FALLING)


def find_features(tree: Tree, space: Space, chosen: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """Mark those of the `chosen` samples that form a filament or a peak with others of them."""
    in_feature = np.zeros(chosen.size, bool)
    for members in _groups(tree, space, chosen, departures, STEEPEST, SMALLEST_PEAK):
        places = tree.centres[chosen[members]]
        in_feature[members] = members.size > LARGEST_CLUMP or _is_peak(places, np.abs(departures[members]))
    return in_feature


def _regions(
    samples: Samples, tree: Tree, space: Space, doubted: np.ndarray, paths: Paths | None
) -> Iterator[np.ndarray]:
    """Yield the samples of each region that holds only suspects."""
    values = samples.values[:, 0]
    chosen, trusted = np.flatnonzero(doubted), np.flatnonzero(~doubted)
    if not (chosen.size and trusted.size):
        return
    positions = samples.positions[chosen]
    trusted_tree, suspect_tree = build(samples.pick(~doubted)), build(samples.pick(doubted))
    distances, closest = nearest_samples(trusted_tree, positions, space, min(ADJACENT, trusted.size))
    to_trusted = distances[:, 0]
    if paths is not None:
        cells = paths.nearest_cells(samples.positions)
        basins = paths.basins[cells]
        yield from (np.flatnonzero(basins == basin) for basin in np.setdiff1d(basins[chosen], basins[trusted]))
        to_trusted = paths.from_nearest(cells[trusted], np.zeros(trusted.size))[cells[chosen]]
    if chosen.size < SMALLEST_REGION or trusted.size < 2:
        return
    departures = values[chosen] - np.median(values[trusted[closest]], axis=1)
    to_suspect = nearest(suspect_tree, positions, space, 2)[:, -1]
    among_trusted = nearest(trusted_tree, samples.positions[trusted[closest[:, 0]]], space, 2)[:, -1]
    for members in _groups(suspect_tree, space, np.arange(chosen.size), departures, AGREEING, SMALLEST_REGION):
        path, line, spacing, outer_spacing = (
            np.median(lengths[members]) for lengths in (to_trusted, distances[:, 0], to_suspect, among_trusted)
        )
        # Neither readings at one site nor copies of a code for "missing" confirm each other.
        if not (path > TOGETHER * spacing > 0 and np.ptp(values[chosen[members]])):
            continue
        is_isolated = path > ISOLATION * min(spacing, outer_spacing or spacing)
        if is_isolated or path > DETOUR * line or members.size >= REGION_SHARE * samples.size:
            yield chosen[members]


def find_region_cores(
    samples: Samples, tree: Tree, space: Space, doubted: np.ndarray, paths: Paths | None
) -> np.ndarray:
    """Mark the middle half, by value, of the suspects in each region of their own. The rest are judged by those."""
    in_core = np.zeros(samples.size, bool)
    for members in _regions(samples, tree, space, doubted, paths):
        quarter = (members.size + 1) // 4
        in_core[members[np.argsort(samples.values[members, 0])[quarter : members.size - quarter]]] = True
    return in_core
