"""From the tiles of a vector field to what its model is fitted to, and to what each tile is estimated from.

The model is fitted to the readings around some *probes*, which are cells to estimate, and to a sparse lattice of
readings from the whole slice. A tile is estimated from its own readings, its halo's, and that lattice beyond.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kbr_grid.core.draws import Stream, uniform
from kbr_grid.core.space import Space
from kbr_grid.grids.tile_data import TileData
from kbr_grid.grids.tiles import Window
from kbr_grid.methods.vector.model import PROBES, Targets, VectorModel, measure_spacing
from kbr_grid.methods.vector.neighbourhoods import Readings, build_tree, embed

LATTICE_READINGS = 20_000
"""The sparse lattice has at most about this many readings of each component."""
AROUND_PROBE = 256
"""The fit is offered this many of the nearest readings of each component around each probe."""
CANDIDATES = 8
"""The probes are chosen among this many times as many cells, so that rare depths in gaps are among them."""


class VectorSetup(NamedTuple):
    """What all the tasks of one call share."""

    space: Space
    shape: tuple[int, int]
    tiles: int
    denoise: bool
    seed: int


class Sites(NamedTuple):
    """Cells or stations of one slice. A cell's number is `row · columns + column`, and a station's is -1."""

    numbers: np.ndarray
    points: np.ndarray
    angles: np.ndarray
    values: np.ndarray
    """(sites, 2), with NaN for a component that is not measured."""
    errors: np.ndarray

    def pick(self, chosen: np.ndarray | slice) -> Sites:
        return Sites(*(column[chosen] for column in self))

    def as_targets(self, space: Space) -> Targets:
        positions, axes = embed(self.points, space)
        if not self.angles.any():
            return Targets(positions, np.ascontiguousarray(axes))
        cos, sin = np.cos(self.angles)[:, None], np.sin(self.angles)[:, None]
        turned = [cos * axes[:, 0] + sin * axes[:, 1], cos * axes[:, 1] - sin * axes[:, 0]]
        return Targets(positions, np.stack(turned, axis=1))

    def as_readings(self, space: Space) -> tuple[Readings, Readings]:
        """Split the sites by component. A reading whose error is missing gets the median of the others'."""
        positions, directions = self.as_targets(space)
        known = np.isfinite(self.errors)
        errors = (
            self.errors
            if known.all()
            else np.where(known, self.errors, np.median(self.errors[known]) if known.any() else 0.0)
        )
        first, second = (
            Readings(positions, directions[:, k], self.values[:, k], errors[:, k] ** 2).pick(np.flatnonzero(measured))
            for k, measured in enumerate(np.isfinite(self.values).T)
        )
        return first, second


def join(parts: Sequence[Sites]) -> Sites:
    return Sites(*map(np.concatenate, zip(*parts, strict=True)))


class SliceTile:
    """One slice of a `TileData` whose values are the first component, and whose covariates hold the rest."""

    def __init__(self, setup: VectorSetup, data: TileData, index: int) -> None:
        self._setup = setup
        self._data = data
        second, self._angle, domain, *self._errors = (layer[index % len(layer)] for layer in data.covariates)
        self._values = data.values[index], second
        seen = [np.isfinite(part) for part in self._values]
        placed = np.isfinite(data.grid.y) & np.isfinite(data.grid.x) if data.grid.curvilinear else True
        self.measured = (seen[0] | seen[1]) & placed
        self.wanted = (~(seen[0] & seen[1]) | setup.denoise) & domain & placed

    def sites(self, cells: np.ndarray) -> Sites:
        """List the True cells."""
        rows, columns = np.nonzero(cells)
        grid = self._data.grid
        top, left = self._data.window.corner
        points = (grid.y[cells], grid.x[cells]) if grid.curvilinear else (grid.y[rows], grid.x[columns])
        values, errors = (
            np.stack([part[cells] for part in parts], 1, dtype=float) for parts in (self._values, self._errors)
        )
        numbers = (rows + top) * self._setup.shape[1] + columns + left
        return Sites(numbers, np.stack(points, axis=1), self._angle[cells], values, errors)


def list_stations(points: np.ndarray, angles: np.ndarray, layers: Sequence[np.ndarray]) -> Sites:
    """List the stations of one slice in the order of their positions. `layers` are two components and their errors."""
    table = np.stack([np.ravel(layer) for layer in layers], axis=1, dtype=float)
    sites = Sites(np.full(len(points), -1), points, angles, table[:, :2], table[:, 2:])
    present = np.flatnonzero(np.isfinite(sites.values).any(axis=1))
    return sites.pick(present[np.lexsort(points[present].T)])


class Summary(NamedTuple):
    """What one tile of one slice gives to the fit."""

    lattice: Sites
    near_probes: Sites
    probes: Sites
    wanted: int
    spacing: float


def _choose_lattice(setup: VectorSetup, sites: Sites) -> np.ndarray:
    """Choose the first reading of each component in each block of cells."""
    block = math.ceil(math.sqrt(math.prod(setup.shape) / LATTICE_READINGS))
    rows, columns = np.divmod(sites.numbers, setup.shape[1])
    blocks = rows // block * setup.shape[1] + columns // block
    measured = (np.flatnonzero(np.isfinite(column)) for column in sites.values.T)
    return np.union1d(*(index[np.unique(blocks[index], return_index=True)[1]] for index in measured))


def _pick_lowest(keys: np.ndarray, count: int) -> np.ndarray:
    return np.arange(keys.size) if keys.size <= count else np.sort(np.argpartition(keys, count)[:count])


def summarise(setup: VectorSetup, tile: SliceTile, stations: Sites | None) -> Summary:
    """Choose a tile's probes at random, favouring rare depths, and collect the readings that the fit needs."""
    own = tile.sites(tile.measured)
    lattice = own.pick(_choose_lattice(setup, own))
    targets = tile.sites(tile.wanted)
    count = min(PROBES, 2 * PROBES // setup.tiles + 2)
    draws = uniform(setup.seed, Stream.TUNING, targets.numbers)
    candidates = _pick_lowest(draws, CANDIDATES * count)
    probes = targets.pick(candidates)
    components = (own if stations is None else stations).as_readings(setup.space) if candidates.size else ()
    if not (components and all(len(readings.values) for readings in components)):
        return Summary(lattice, own.pick(slice(0)), probes.pick(slice(count)), len(targets.numbers), 0.0)

    first, second = (readings.positions for readings in components)
    trees = [build_tree(first, setup.space)]
    trees.append(trees[0] if np.array_equal(first, second) else build_tree(second, setup.space))
    spacing = max(map(measure_spacing, trees))
    positions = probes.as_targets(setup.space).positions
    depths = np.max([tree.query(positions)[0] for tree in trees], axis=0)
    octaves = np.log2(1 + depths / (spacing or 1.0)).astype(np.intp)
    chosen = _pick_lowest(draws[candidates] * np.sqrt(np.bincount(octaves))[octaves], count)
    if len(lattice.numbers) < len(own.numbers):
        nearest = (tree.query(positions[chosen], min(AROUND_PROBE, tree.n))[1] for tree in trees)
        near = (np.flatnonzero(np.isfinite(column))[index] for column, index in zip(own.values.T, nearest, strict=True))
        own = own.pick(np.union1d(*near))
    return Summary(lattice, own, probes.pick(chosen), len(targets.numbers), spacing)


class SliceModel(NamedTuple):
    """The model of one slice, or None if there is none, and the readings that every tile may use."""

    model: VectorModel | None
    shared: Sites


def fit_slice(setup: VectorSetup, summaries: Sequence[Summary], stations: Sites | None) -> SliceModel:
    """Fit one slice from the summaries of its tiles."""
    shared = join([summary.lattice for summary in summaries]) if stations is None else stations
    spacings = [summary.spacing for summary in summaries if summary.spacing]
    probes = join([summary.probes for summary in summaries])
    if not len(probes.numbers):
        return SliceModel(None, shared)
    sites = shared
    if stations is None:
        sites = join([shared, *(summary.near_probes for summary in summaries)])
        sites = sites.pick(np.unique(sites.numbers, return_index=True)[1])
    # A tile's probes count by its share of the cells to estimate.
    ranks = np.concatenate([(np.arange(len(one.probes.numbers)) + 0.5) / max(one.wanted, 1) for one in summaries])
    probes = probes.pick(_pick_lowest(ranks, PROBES))
    spacing = float(np.median(spacings)) if spacings else None
    model = VectorModel.fit(
        sites.as_readings(setup.space), probes.as_targets(setup.space), setup.space, spacing, setup.denoise
    )
    return SliceModel(model, shared)


def outside_windows(setup: VectorSetup, sites: Sites, windows: Sequence[Window]) -> Sites:
    """Keep the stations, and the cells that lie in none of the windows."""
    rows, columns = np.divmod(sites.numbers, setup.shape[1])
    outside = np.ones(rows.size, bool)
    for down, across in windows:
        outside &= (rows < down.start) | (rows >= down.stop) | (columns < across.start) | (columns >= across.stop)
    return sites.pick(outside)
