"""The moving neighbourhood: which samples and block means each patch is solved with."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from kbr_grid.core.nearest_cells import nearest_along_curve
from kbr_grid.core.neighbours import ExclusionZones, Reach, items_within, nearest_items, offsets
from kbr_grid.core.samples import Samples
from kbr_grid.core.threads import Map
from kbr_grid.core.tree import Tree, build, group_starts, item_values, nearest
from kbr_grid.methods.kriging.covariance import NARROWEST, STRUCTURES, Units
from kbr_grid.methods.kriging.neighbourhood import patches, sectors
from kbr_grid.methods.kriging.neighbourhood.patches import RADIUS, STEP, Patches
from kbr_grid.methods.kriging.neighbourhood.sites import LEAF, in_curve_order
from kbr_grid.methods.kriging.neighbourhood.systems import Neighbourhoods
from kbr_grid.methods.kriging.solve.local import INNER
from kbr_grid.methods.model import Targets

DATA = 64
"""A patch among the samples is solved with at most this many samples and block means. It has as few as `INNER` if
it lies at the edge of a gap, where few data are close, or if it serves one isolated target."""
CENTRED_CROWD = 20
"""A patch that is centred on its one target holds this many samples."""
BLUR = 0.2
"""A block mean's radius grows by this share of its distance from the patch's rim."""
GRAIN = 0.1
"""At the patch's rim, a block mean's radius may be this share of the patch's step."""
WIDE = 1.5
"""On a surface, a patch of this many usual steps or more lies in a gap, and takes its data by sectors."""
UNSHIFTED_LEVELS = 1
"""Patches up to this many levels larger than usual still use the narrowest structure."""
FARTHEST = 1.5 * 2.0 ** (STRUCTURES - 1)
"""Data beyond 1.5 widths of a system's widest structure are left out: it cannot tell how unlike the target they are."""
SIZES = (INNER, 48, 56, 64, 76, 92, 116, sectors.SLOTS)
"""Patches with about as many sector means are solved together, in systems of these sizes."""
FEW_PATCHES = 24
"""So few patches are solved in the next larger size, because each size has a fixed cost."""

Batch = tuple[np.ndarray, Neighbourhoods]
"""Some patches, by their indices, and their data."""


def _size_classes(used: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Group patches by their numbers of data. Yield the indices of each group, and the size of its systems.

    A small group joins the next larger one. A patch with no data is in no group.
    """
    classes = np.where(used > 0, np.searchsorted(SIZES, used), -1)
    first, last = 0, classes.max(initial=-1)
    for size_class in range(last + 1):
        chosen = np.flatnonzero((classes >= first) & (classes <= size_class))
        if chosen.size > FEW_PATCHES or size_class == last:
            yield chosen, SIZES[size_class]
            first = size_class + 1


class Search:
    """Samples in a tree, with each node's means, ready to give neighbourhoods."""

    most_data = DATA
    wide_cutoff = patches.WIDE_CUTOFF

    def __init__(self, samples: Samples, units: Units, octaves: int, tree: Tree | None = None) -> None:
        self.samples = samples
        self.units = units
        self.octaves = octaves
        self.tree = tree or build(samples, LEAF)
        table = np.hstack([samples.values / units.value, samples.covariates / units.covariates])
        if samples.error_variance.size:
            weights = samples.precisions()[:, None] / samples.counts[:, None]
            squares = weights**2 * samples.error_variance / units.value**2 * samples.counts[:, None]
            means = item_values(self.tree, np.hstack([weights, squares, weights * table]))
            error_variance = means[:, 1] / means[:, 0] ** 2 / self.tree.counts
            self.items = sectors.Items(means[:, 0] * self.tree.counts, error_variance, means[:, 2:] / means[:, :1])
        else:
            self.items = sectors.Items(self.tree.counts, np.zeros(self.tree.counts.size), item_values(self.tree, table))

    def depths(self, places: np.ndarray, along_curve: bool = False) -> np.ndarray:
        """Return the distance from each place to its nearest sample, or to the rim of a block mean.

        `along_curve` says that the places are cells in Hilbert order, for which there is a faster search.
        """
        if along_curve:
            return self._distances_to_rims(places, nearest_along_curve(self.tree, places, self.units.space))
        return self._straight_depths(places)

    def _straight_depths(self, places: np.ndarray, holes: ExclusionZones | None = None) -> np.ndarray:
        return self._distances_to_rims(places, nearest_items(self.tree, places, self.units.space, 1, holes=holes)[:, 0])

    def _distances_to_rims(self, places: np.ndarray, items: np.ndarray) -> np.ndarray:
        return np.maximum(self._distances(places, items) - np.sqrt(self.tree.spread[items]), 0)

    def distances_to(self, chosen: np.ndarray, targets: Targets) -> np.ndarray:
        """Return the distance from each target to the nearest of some samples."""
        return nearest(build(self.samples.pick(chosen)), targets.positions, self.units.space)[:, 0]

    def cover(self, targets: Targets) -> Patches:
        """Return patches whose weights sum to more than 0 at every target that can be estimated."""
        if self.units.dimensions != 2 or targets.isolated:
            return self.centred(targets.positions)
        return patches.cover(self.tree, targets.positions, self.units.space, STEP * self.units.d_typ, self.wide_cutoff)

    def centred(self, places: np.ndarray, holes: ExclusionZones | None = None) -> Patches:
        """Return one patch on each place, as large as the samples there call for."""
        items = nearest_items(self.tree, places, self.units.space, CENTRED_CROWD, holes=holes)
        farthest = items[np.arange(len(items)), (items >= 0).sum(axis=1) - 1]
        return patches.one_each(places, self._distances(places, farthest) / RADIUS)

    def _distances(self, places: np.ndarray, items: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._offsets(places, items[:, None])[:, 0], axis=1)

    def _offsets(self, centres: np.ndarray, items: np.ndarray) -> np.ndarray:
        count, size = items.shape
        starts = size * np.arange(count + 1)
        away = offsets(centres, starts, self.tree.centres, items.ravel(), self.units.space, self.units.dimensions)
        return away.reshape(count, size, self.units.dimensions)

    def system_size(self, most: int) -> int:
        """Return the number of data in a system, which is a multiple of 4."""
        return min(most, max(self.tree.size + -self.tree.size % 4, 4))

    def neighbourhoods(self, at: Patches, targets: Targets, holes: ExclusionZones | None = None) -> Iterator[Batch]:
        """Yield the data of some patches, in batches whose systems have one size."""
        centres, steps = at.centres, at.steps
        on_surface = holes is None and self.units.dimensions == 2
        holes = holes or ExclusionZones.none(centres)
        size = self.system_size(INNER if targets.isolated else self.most_data)
        units = self.units
        wide = (steps >= WIDE * STEP * units.d_typ) & (units.dimensions == 2) & (self.tree.size > self.most_data)
        if (chosen := np.flatnonzero(~wide)).size:
            reach = Reach(RADIUS * steps[chosen], GRAIN * steps[chosen], BLUR)
            if on_surface:
                items = items_within(self.tree, centres[chosen], units.space, size, reach, min(size, INNER))
                for some, fitting in _size_classes(np.count_nonzero(items >= 0, axis=1)):
                    own = chosen[some]
                    yield own, self.from_items(centres[own], items[some, :fitting], steps[own])
            else:
                items = nearest_items(self.tree, centres[chosen], units.space, size, reach, holes.pick(chosen))
                yield chosen, self.from_items(centres[chosen], items, steps[chosen])
        if (chosen := np.flatnonzero(wide)).size:
            centres, steps, holes = centres[chosen], steps[chosen], holes.pick(chosen)
            depths = self._straight_depths(centres, holes)
            sums = sectors.sum_sectors(self.tree, self.items, centres, RADIUS * steps, depths, holes, units)
            assert sectors.occupied(sums)[holes.radii < 0].any(axis=1).all(), "a patch has lost its nearest samples"
            for some, data in self.from_sectors(sums, steps):
                yield chosen[some], data

    def at_resolution(self, centres: np.ndarray, grain: float, size: int) -> Neighbourhoods:
        """Return neighbourhoods of `size` block means whose root mean square radii are all at most `grain`."""
        reach = Reach(np.zeros(len(centres)), np.full(len(centres), grain), 0.0)
        return self.from_items(centres, nearest_items(self.tree, centres, self.units.space, size, reach))

    def regrouped(self, grain: float, turns: Sequence[float], each: Map = map) -> list[Search]:
        """Return searches among block means up to `grain`, whose trees group them in squares rotated by these
        angles.
        """
        if self.units.dimensions != 2:
            return []
        blocks = self.samples.means(group_starts(self.tree, grain))
        units = self.units
        return list(each(lambda turn: Search(in_curve_order(blocks, units.space, turn), units, self.octaves), turns))

    def _levels(self, steps: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each patch's level, its first octave, and the factor that brings its lengths to that octave's
        units.
        """
        extent = np.maximum(steps, depths / (2 * RADIUS)) / self.units.length
        levels = np.log2(np.maximum(extent * NARROWEST / STEP, 1))
        first = np.clip(np.rint(levels) - UNSHIFTED_LEVELS, self.units.first_octave, self.octaves - STRUCTURES).astype(
            np.intp
        )
        return levels, first, 0.5**first / self.units.length

    def from_items(self, centres: np.ndarray, items: np.ndarray, steps: np.ndarray | None = None) -> Neighbourhoods:
        """Make neighbourhoods from each centre's items, nearest first.

        By default the inner half of them sets the step.
        """
        items = items[:, ::-1]
        present = items >= 0
        items = np.where(present, items, items[:, -1:])
        count, size = items.shape
        away = self._offsets(centres, items)
        squared = np.einsum("pij,pij->pi", away, away)
        depths = np.zeros(count) if steps is None else np.sqrt(squared[:, -1])
        if steps is None:
            steps = np.sqrt(squared[np.arange(count), size - 1 - present.sum(axis=1) // 2]) / RADIUS
        levels, first, scale = self._levels(steps, np.sqrt(squared[:, -1]))
        present &= squared <= np.maximum((FARTHEST / scale) ** 2, 4 * squared[:, -1])[:, None]
        table = self.items.table.take(items, axis=0)
        has_errors = self.samples.error_variance.size > 0
        return Neighbourhoods(
            offsets=away * scale[:, None, None],
            spread=self.tree.spread.take(items) * (scale**2 / self.units.dimensions)[:, None],
            counts=self.tree.counts.take(items) * present,
            values=table[:, :, 0],
            error_variance=self.items.error_variance.take(items) if has_errors else np.zeros((count, 1)),
            covariates=table[:, :, 1:],
            steps=steps * scale,
            levels=levels,
            first_octaves=first,
            depths=depths * scale,
        )

    def from_sectors(self, sums: np.ndarray, steps: np.ndarray) -> Iterator[Batch]:
        """Yield batches of neighbourhoods from the sums of `sectors`. A patch with no data is in no batch."""
        for chosen, size in _size_classes(np.count_nonzero(sectors.occupied(sums), axis=1)):
            means = sectors.nearest_means(sums, chosen, size, self.items.table.shape[1])
            depths = np.linalg.norm(means.offsets[:, -1], axis=1)
            levels, first, scale = self._levels(steps[chosen], depths)
            data = Neighbourhoods(
                offsets=means.offsets * scale[:, None, None],
                spread=means.spread * (scale**2 / 2)[:, None],
                counts=means.counts,
                values=means.table[:, :, 0],
                error_variance=means.error_variance,
                covariates=means.table[:, :, 1:],
                steps=steps[chosen] * scale,
                levels=levels + (levels > 0.5),  # the sectors are as wide as the next level's block means
                first_octaves=first,
                depths=depths * scale,
            )
            yield chosen, data


class EconomicalSearch(Search):
    """A search with smaller systems and less overlap in gaps, for a field with little wide structure."""

    most_data = 48
    wide_cutoff = patches.CUTOFF
