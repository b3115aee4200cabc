"""Overlapping patches that cover the targets: small among dense samples, and large in gaps.

A patch is a tent function on a lattice. A tent is exactly a sum of the tents of a lattice twice as fine, so a patch
with too many samples hands its weight to those, and the weights at every target still sum to 1. Then the foot of
each tent is cut off, and `predict` divides by what is left. The lattices are fixed in space, so a target's patches do
not depend on what else is asked.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.jit import inner
from kbr_grid.core.neighbours import crowded, nearest_items, offsets
from kbr_grid.core.space import EARTH_RADIUS_KM, Space
from kbr_grid.core.tree import Tree

STEP = 3.2
"""The usual distance between patches, in units of d_typ."""
CROWD = 68
"""A patch that holds more samples than this is split."""
RADIUS = 1.2
"""A patch holds the samples within this many lattice steps of its centre."""
WIDE_CROWD = 36
"""A patch wider than usual is split above this many samples, since it needs room for the data around its gap."""
HANDOVER = 0.25
"""A wide patch hands its weight over gradually: none once that crowd lies this share beyond its rim."""
CUTOFF = 0.12
"""This is taken off every tent, which saves a third of the work. It is under 1/4, so each target keeps a patch."""
WIDE_CUTOFF = 0.02
"""The cutoff is lower in a gap, where neighbouring patches differ more, and averaging them steadies the estimate."""
MINOR_SHARE = 0.5
"""Where patches of two sizes overlap, many hardly count. A patch that keeps the share s of its tent loses (1 - s)
times this share of the target's largest weight, so those patches are never solved."""
WIDE_MINOR_SHARE = 0.1
"""This replaces `MINOR_SHARE` for a patch in a gap."""
FINER = 6
"""The usual step may be halved this many times, in clusters of samples."""
ORIGIN = np.array([2**0.5 - 1, 3**0.5 - 1.5])
"""The origin of the lattices in usual steps. It is irrational, so that no two cells are equally far from a centre."""
MAP_SCALE = 2 * EARTH_RADIUS_KM / 1.12
"""A stereographic map of a sixth of the sphere stretches lengths by 1.12 on average, which this takes out."""
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_REFINEMENT = (1 - np.abs((_CORNERS[:, None, None] + _CORNERS[:, None]) / 2 - _CORNERS)).prod(axis=3)
"""The tent of a cell's corner at a corner of one of its quarters, indexed by [quarter, its corner, cell's corner]."""


class Patches(NamedTuple):
    """Patch p gives weight `weights[i]` to target `targets[i]`, for i from `starts[p]` to `starts[p + 1]`."""

    centres: np.ndarray
    steps: np.ndarray
    starts: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    def pick(self, chosen: np.ndarray) -> Patches:
        sizes = np.diff(self.starts)[chosen]
        pairs = spans(self.starts[chosen], sizes)
        starts = np.concatenate([[0], np.cumsum(sizes)])
        return Patches(self.centres[chosen], self.steps[chosen], starts, self.targets[pairs], self.weights[pairs])


class _Chart(NamedTuple):
    """A flat map of some targets, with their share in it, and the way back to Cartesian positions."""

    targets: np.ndarray
    coordinates: np.ndarray
    share: np.ndarray
    unfold: Callable[[np.ndarray], np.ndarray]


def spans(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the ranges `start` to `start + size`, end to end."""
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def _charts(targets: np.ndarray, space: Space) -> Iterator[_Chart]:
    """Yield the plane itself, or six overlapping stereographic maps of the sphere."""
    if not space.sphere:
        yield _Chart(
            np.arange(len(targets)), targets[:, :2], np.ones(len(targets)), lambda at: np.pad(at, ((0, 0), (0, 1)))
        )
        return
    unit = targets / EARTH_RADIUS_KM
    highest = np.maximum(np.maximum(np.abs(unit[:, 0]), np.abs(unit[:, 1])), np.abs(unit[:, 2]))
    for face in range(6):
        order, sign = (np.arange(3) + face) % 3, 1 - 2 * (face // 3)
        share = (sign * unit[:, order[2]] / highest - 0.96) / 0.04
        chosen = np.flatnonzero(share > 0)

        def unfold(at: np.ndarray, order: np.ndarray = order, sign: int = sign) -> np.ndarray:
            half = at / MAP_SCALE
            square = (half**2).sum(axis=1, keepdims=True)
            return (EARTH_RADIUS_KM * np.hstack([2 * half, sign * (1 - square)]) / (1 + square))[:, np.argsort(order)]

        if chosen.size:
            turned = unit[chosen][:, order]
            yield _Chart(chosen, MAP_SCALE * turned[:, :2] / (1 + sign * turned[:, 2:]), share[chosen], unfold)


@inner
def _weigh(
    runs: np.ndarray,
    shares: np.ndarray,
    at: np.ndarray,
    nodes: np.ndarray,
    scale: float,
    cutoff: float,
    sizes: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
) -> int:
    count = 0
    for run in range(len(runs)):
        node = runs[run, 2]
        before = count
        for target in range(runs[run, 0], runs[run, 1]):
            tent = (1 - abs(at[target, 0] - nodes[node, 0]) * scale) * (1 - abs(at[target, 1] - nodes[node, 1]) * scale)
            pairs[count] = target
            weights[count] = shares[run] * (tent - cutoff)
            count += tent > cutoff
        sizes[node] += count - before
    return count


def _tents(
    runs: np.ndarray, shares: np.ndarray, at: np.ndarray, nodes: np.ndarray, level: int, cutoff: float
) -> tuple[np.ndarray, ...]:
    """Return each node's number of targets, and those targets and their weights, node after node.

    A row of `runs` is a first target, one past the last, and their node. Positions are in the finest steps.
    """
    most = int((runs[:, 1] - runs[:, 0]).sum())
    sizes, pairs, weights = np.zeros(len(nodes), np.int64), np.empty(most, np.int64), np.empty(most)
    count = _weigh(runs, shares, at, nodes, 0.5**level, cutoff, sizes, pairs, weights)
    return sizes, pairs[:count], weights[:count]


def _node_names(indices: np.ndarray) -> np.ndarray:
    """Pack the row and the column of each node of a lattice into one integer."""
    return indices[:, 0] << 31 | indices[:, 1]


def _radii_holding(tree: Tree, centres: np.ndarray, space: Space, most: int) -> np.ndarray:
    """Return the distance from each centre at which the samples number more than `most`.

    A block mean counts in full.
    """
    items = nearest_items(tree, centres, space, min(most + 1, tree.size))
    before = np.count_nonzero(np.cumsum(tree.counts[items], axis=1) <= most, axis=1)
    last = items[np.arange(len(items)), np.minimum(before, (items >= 0).sum(axis=1) - 1)]
    return np.linalg.norm(offsets(centres, np.arange(len(centres) + 1), tree.centres, last, space, 2), axis=1)


def _cover(
    tree: Tree, chart: _Chart, space: Space, step: float, wide_cutoff: float
) -> Iterator[tuple[Patches, np.ndarray]]:
    """Yield the patches of one chart level by level, with the share of the largest weight that each must give up."""
    extent = min(4 * tree.extent, EARTH_RADIUS_KM / 2 if space.sphere else np.inf)
    coarser = int(np.clip(np.log2(max(extent / step, 1)), 0, hilbert.BITS - FINER - 4))
    steps = np.full(2, step)
    for axis, period in enumerate(space.period):
        if period:
            halvings = max(round(np.log2(period / step)), 0)
            steps[axis], coarser = period / 2**halvings, min(coarser, halvings)
    top, finest = coarser + FINER, steps / 2**FINER
    middle = np.zeros(2) if space.sphere else np.floor(tree.centres[tree.size, :2] / (finest * 2**top))
    origin = ORIGIN * steps + (middle * 2**top - 2 ** (hilbert.BITS - 1)) * finest
    at = np.clip((chart.coordinates - origin) / finest, 0, 2**hilbert.BITS - 1)
    keys = hilbert.cell_keys(at[:, 0], at[:, 1])
    order = np.argsort(keys)
    keys, at = keys[order], at.take(order, axis=0)

    starts = hilbert.run_starts(keys >> 2 * top)
    stops, weights = np.append(starts[1:], keys.size), np.ones((starts.size, 4))
    for level in range(top, -1, -1):
        cells = at[starts].astype(np.int64) >> level
        cell, corner = np.nonzero(weights)
        names, node = np.unique(_node_names(cells)[cell] + _node_names(_CORNERS)[corner], return_inverse=True)
        nodes = np.stack([names >> 31, names & 2**31 - 1], axis=1) * 2.0**level
        centres, length = chart.unfold(origin + nodes * finest), float(finest.max() * 2**level)
        room = CROWD if level <= FINER else WIDE_CROWD
        split = crowded(tree, centres, space, RADIUS * length, room) if level else np.zeros(len(nodes), bool)

        keep = 1.0 * ~split
        if level > FINER and keep.any():
            reach = _radii_holding(tree, centres[~split], space, room) / (RADIUS * length)
            keep[~split] = np.clip((reach - 1) / HANDOVER, 1e-3, 1)
        kept = np.flatnonzero(~split[node])
        if kept.size:
            kept = kept[np.argsort(node[kept], kind="stable")]
            runs = np.stack([starts[cell[kept]], stops[cell[kept]], node[kept]], axis=1)
            shares = weights[cell[kept], corner[kept]] * keep[node[kept]]
            sizes, pairs, weight = _tents(runs, shares, at, nodes, level, CUTOFF if level <= FINER else wide_cutoff)
            used = np.flatnonzero(sizes)
            pairs = order[pairs]
            bounds = np.append(0, np.cumsum(sizes[used]))
            weight *= chart.share[pairs]
            losses = np.zeros(len(nodes))
            losses[node[kept]] = (1 - shares) * (MINOR_SHARE if level <= FINER else WIDE_MINOR_SHARE)
            yield (
                Patches(centres[used], np.full(used.size, length), bounds, chart.targets[pairs], weight),
                losses[used],
            )
            weights[cell[kept], corner[kept]] *= 1 - keep[node[kept]]
        parents = np.flatnonzero(weights.any(axis=1))
        if not parents.size:
            return
        quarters = ((keys[starts[parents]] >> 2 * level << 2)[:, None] + np.arange(5)) << 2 * (level - 1)
        edges = np.searchsorted(keys, quarters)
        parent, quarter = np.nonzero(np.diff(edges))
        starts, stops = edges[parent, quarter], edges[parent, quarter + 1]
        half = at[starts].astype(np.int64) >> level - 1 & 1
        weights = np.einsum("cij,cj->ci", _REFINEMENT[2 * half[:, 0] + half[:, 1]], weights[parents[parent]])


def cover(tree: Tree, targets: np.ndarray, space: Space, step: float, wide_cutoff: float) -> Patches:
    """Cover at least one target on a surface with patches, whose lattices have `step` times a power of two."""
    levels = [level for chart in _charts(targets, space) for level in _cover(tree, chart, space, step, wide_cutoff)]
    parts, losses = zip(*levels, strict=True)
    sizes = np.concatenate([np.diff(part.starts) for part in parts])
    centres, steps, _, pairs, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    largest = np.zeros(len(targets))
    np.maximum.at(largest, pairs, weights)
    weights -= np.repeat(np.concatenate(losses), sizes) * largest.take(pairs)
    kept = np.flatnonzero(weights > 0)
    stops = np.searchsorted(kept, np.cumsum(sizes))
    used = np.flatnonzero(np.diff(stops, prepend=0))
    return Patches(centres[used], steps[used], np.append(0, stops[used]), pairs.take(kept), weights.take(kept))


def one_each(targets: np.ndarray, steps: np.ndarray) -> Patches:
    """Give each target a patch of its own, for spaces in which a lattice cell would have too many corners."""
    count = len(targets)
    return Patches(targets, steps, np.arange(count + 1), np.arange(count), np.ones(count))
