"""`barrier=True`: kriging whose distances run around the cells outside a mask.

Every choice of samples goes by the paths through the mask: the neighbourhoods of the fit, of the held-out samples and
of the targets, the plateaus, and `max_distance`. A patch that lies across a wall is split. The search is in
`geodesic_search`. All basins share one covariance, which is fitted to differences within basins only.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from kbr_grid.core.errors import Argument, InputWarning
from kbr_grid.core.neighbours import ExclusionZones, Reach, offsets
from kbr_grid.core.samples import Samples
from kbr_grid.core.threads import Map
from kbr_grid.core.tree import Tree, nearest
from kbr_grid.grids.paths import Centroids, Front, Paths, group_means
from kbr_grid.grids.tile_data import HaloSamples
from kbr_grid.methods.kriging.covariance import Units
from kbr_grid.methods.kriging.model import KrigingModel
from kbr_grid.methods.kriging.neighbourhood import geodesic_search, sectors
from kbr_grid.methods.kriging.neighbourhood.patches import RADIUS, STEP, Patches
from kbr_grid.methods.kriging.neighbourhood.search import BLUR, DATA, GRAIN, WIDE, Batch, Search
from kbr_grid.methods.kriging.neighbourhood.systems import Neighbourhoods
from kbr_grid.methods.model import Cells, Prediction, Targets

RESOLUTION = 1 / 3
"""A patch's paths begin on squares whose side is at most this share of its step."""
SLACK = 0.1
"""A detour under this many d_typ is ignored, since the samples cannot tell it from none."""
SIDE_PER_RADIUS = 4.0
"""A square of up to this many times a block mean's radius is searched for such block means."""
ROUNDING = 1e-9
"""A cell at exactly `max_distance` is within it."""


def _cells_of(targets: Targets, paths: Paths, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    where = targets.where
    if isinstance(where, Cells):
        return paths.numbers[where.rows[chosen], where.columns[chosen]].astype(np.int64)
    return paths.nearest_cells(where[chosen])


def _from_cells(paths: Paths, places: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return how far each place is from its cell's centre. That is 0 on a grid, but not for a station."""
    each = np.arange(cells.size + 1)
    return np.linalg.norm(offsets(places, each, paths.graph.centres, cells, paths.grid.space, 2), axis=1)


def _blocks(search: Search, paths: Paths, cells: np.ndarray) -> geodesic_search.Blocks:
    """Return the means of the samples in each node of the graph."""
    samples, graph = search.samples, paths.graph
    centroids = [Centroids(samples.counts, samples.positions, samples.spread)]
    items = [sectors.Items(*(part[: samples.size] for part in search.items))]
    groups = cells
    for level in paths.level_ranges():
        size = level.stop - level.start
        weights, error_variance, table = items[-1]
        total = np.bincount(groups, weights, size)
        squares = np.bincount(groups, weights**2 * error_variance, size)
        means = group_means(groups, size, weights, table)
        items.append(sectors.Items(total, squares / np.where(total > 0, total, 1.0) ** 2, means))
        centroids.append(centroids[-1].pooled(groups, size))
        groups = graph.parents[level] - level.stop
    counts, centres, spread = map(np.concatenate, zip(*centroids, strict=True))
    above = np.concatenate([cells, graph.parents])
    children = np.flatnonzero((counts > 0) & (above >= 0))
    children = children[np.argsort(above[children], kind="stable")]
    starts = np.append(0, np.cumsum(np.bincount(above[children], minlength=graph.parents.size)))
    tree = search.tree._replace(centres=centres, counts=counts, spread=spread)
    return geodesic_search.Blocks(tree, sectors.Items(*map(np.concatenate, zip(*items, strict=True))), starts, children)


class BarrierSearch(Search):
    """A search along the paths through a mask. `cells` has each sample's."""

    def __init__(
        self, samples: Samples, units: Units, octaves: int, tree: Tree | None, paths: Paths, cells: np.ndarray
    ) -> None:
        super().__init__(samples, units, octaves, tree)
        self.paths = paths
        self.cells = cells
        self.blocks = _blocks(self, paths, cells)
        self._of_blocks = copy.copy(self)
        """This search as it reads the items of `blocks`."""
        self._of_blocks.tree = self.blocks.tree
        self._of_blocks.items = self.blocks.items

    def regrouped(self, grain: float, turns: Sequence[float], each: Map = map) -> list[Search]:
        """Return no searches, because only the squares of the path graph keep the two sides of a wall apart."""
        return []

    def _path_lengths(self, chosen: np.ndarray | slice) -> np.ndarray:
        """Return the length of the path from each cell to the nearest of the chosen samples."""
        cells = self.cells[chosen]
        return self.paths.from_nearest(cells, _from_cells(self.paths, self.samples.positions[chosen], cells))

    @cached_property
    def _cell_depths(self) -> np.ndarray:
        return self._path_lengths(slice(None))

    def distances_to(self, chosen: np.ndarray, targets: Targets) -> np.ndarray:
        return self._path_lengths(chosen)[_cells_of(targets, self.paths)]

    def depths(self, places: np.ndarray, along_curve: bool = False) -> np.ndarray:
        """Return the straight distance to the nearest sample, or the length of the path if that needs a detour."""
        straight = super().depths(places, along_curve)
        path = self._cell_depths[self.paths.nearest_cells(places)]
        return np.where(
            np.isfinite(path) & (path > geodesic_search.DIRECT * straight + self.units.d_typ), path, straight
        )

    def cover(self, targets: Targets) -> Patches:
        """Return the usual patches, split into parts that have no wall between their targets."""
        at = super().cover(targets)
        if at.targets.size == at.steps.size:
            return at
        graph = self.paths.graph
        cells = _cells_of(targets, self.paths, at.targets)
        parts = np.full(cells.size, -1)
        geodesic_search.split(graph, Front.on(graph), at, cells, RESOLUTION * at.steps, SLACK * self.units.d_typ, parts)
        order = np.argsort(parts, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(parts)))
        patch = np.searchsorted(at.starts, starts[:-1], side="right") - 1
        return Patches(at.centres[patch], at.steps[patch], starts, at.targets[order], at.weights[order])

    def _gather(self, queries: geodesic_search.Queries, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the items of each patch, then the patches that have sector means instead, and those means."""
        graph, count = self.paths.graph, len(queries.sources)
        items = np.full((count, self.system_size(most)), -1)
        sums = sectors.empty_sums(count * queries.sectors_allowed, self.blocks.items)
        rows = np.empty(count, np.int64)
        work = geodesic_search.Work.of(graph, self.blocks, items.shape[1])
        by_sectors = geodesic_search.gather(graph, self.blocks, queries, work, items, sums, rows)
        return items, rows[:by_sectors], sums[:by_sectors]

    def neighbourhoods(self, at: Patches, targets: Targets, holes: ExclusionZones | None = None) -> Iterator[Batch]:
        d_typ = self.units.d_typ
        greatest = np.maximum.reduceat(at.weights, at.starts[:-1])
        heaviest = np.flatnonzero(at.weights == np.repeat(greatest, np.diff(at.starts)))
        queries = geodesic_search.Queries(
            centres=np.ascontiguousarray(at.centres),
            sources=_cells_of(targets, self.paths, at.targets[heaviest[np.searchsorted(heaviest, at.starts[:-1])]]),
            resolutions=RESOLUTION * at.steps,
            reach=Reach(RADIUS * at.steps, GRAIN * at.steps, BLUR),
            holes=holes or ExclusionZones.none(at.centres),
            wide=(at.steps >= WIDE * STEP * d_typ) & (self.tree.size > DATA),
            slack=SLACK * d_typ,
            sectors_allowed=True,
        )
        items, rows, sums = self._gather(queries, DATA)
        if (chosen := np.flatnonzero(items[:, 0] >= 0)).size:
            yield chosen, self._of_blocks.from_items(at.centres[chosen], items[chosen], at.steps[chosen])
        for some, data in self.from_sectors(sums, at.steps[rows]):
            yield rows[some], data

    def at_resolution(self, centres: np.ndarray, grain: float, most: int) -> Neighbourhoods:
        count, d_typ = len(centres), self.units.d_typ
        queries = geodesic_search.Queries(
            centres=np.ascontiguousarray(centres),
            sources=self.paths.nearest_cells(centres),
            resolutions=np.full(count, SIDE_PER_RADIUS * grain or RESOLUTION * STEP * d_typ),
            reach=Reach(np.zeros(count), np.full(count, grain), 0.0),
            holes=ExclusionZones.none(centres),
            wide=np.zeros(count, bool),
            slack=SLACK * d_typ,
            sectors_allowed=False,
        )
        return self._of_blocks.from_items(centres, self._gather(queries, most)[0])


class BarrierModel(KrigingModel):
    """Kriging fitted to all the samples of a field whose training set has `paths`. Targets are cells of their grid."""

    @property
    def paths(self) -> Paths:
        assert self.training_set.paths is not None
        return self.training_set.paths

    @cached_property
    def cells(self) -> np.ndarray:
        """The number of the grid cell that holds each site."""
        return self.paths.nearest_cells(self.sites.samples.positions)

    def search_among(self, samples: Samples, units: Units, octaves: int, tree: Tree | None) -> Search:
        are_sites = samples.positions is self.sites.samples.positions
        cells = self.cells if are_sites else self.paths.nearest_cells(samples.positions)
        return BarrierSearch(samples, units, octaves, tree, self.paths, cells)

    def _in_sampled_basin(self, cells: np.ndarray) -> np.ndarray:
        return np.isin(self.paths.basins[cells], self.paths.basins[self.cells], kind="table")

    def _within(self, distance: float, targets: Targets) -> np.ndarray:
        """Return whether each target has a sample within this distance, along a path."""
        head_starts = _from_cells(self.paths, self.sites.samples.positions, self.cells)
        detour = self.paths.detours(self.cells, head_starts)[_cells_of(targets, self.paths)]
        straight = nearest(self.sites.tree, targets.positions, self.training_set.space)[:, 0]
        return straight * detour <= distance * (1 + ROUNDING)

    def predict(self, targets: Targets, standard_error: bool = False, around: HaloSamples | None = None) -> Prediction:
        """Estimate the targets. The estimate is NaN in a basin with no sample, and beyond `max_distance`."""
        mean = np.full((targets.size, 1), np.nan)
        spread = np.full(targets.size, np.nan)
        reached = self._in_sampled_basin(_cells_of(targets, self.paths))
        if not reached.all():
            _warn_of_empty_basins()
        if reached.any():
            some = targets.pick(reached)
            found = super().predict(some, standard_error)
            limit = self.settings.max_distance
            near = np.ones(some.size, bool) if limit is None else self._within(limit, some)
            chosen = np.flatnonzero(reached)[near]
            mean[chosen] = found.mean[near]
            if found.standard_error is not None:
                spread[chosen] = found.standard_error[near]
        return Prediction(mean, spread if standard_error else None)


def _warn_of_empty_basins() -> None:
    """Warn in the same words for every slice, so that Python shows it once."""
    warning = InputWarning(
        "A basin of the mask has no sample, and stays empty, because under ",
        Argument("barrier", True),
        " nothing reaches it from another. If a strait should join it to one, open that in ",
        Argument("mask"),
        ".",
    )
    warnings.warn(warning, stacklevel=1)
