"""The default scheme from a structured grid: cubic interpolation where the target is finer, means where it is coarser.

Between two grids with 1-D coordinates it is the product of the weights of `axis.py` along y and x. There a mean over a
target cell is Σ a_k g(x_k) / Σ a_k over its pieces k in the source's cells, where a is the piece's length, times cos φ
along a latitude φ. Otherwise the target's cells are sampled, as `sampling.py` says.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from kbr_grid.core.space import EARTH_RADIUS_KM
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.poles import pole_rows
from kbr_grid.remap.geometry.axis import SLACK, Axis, Spans, Stencil, averaging_fraction
from kbr_grid.remap.geometry.bounding_balls import CELL_RADIUS, SOURCE_BALLS, TILE_BALLS, BoundingBalls
from kbr_grid.remap.geometry.locating import CurvilinearLocator, RectilinearLocator
from kbr_grid.remap.geometry.pair import GridPair
from kbr_grid.remap.geometry.spans import source_axis, target_spans
from kbr_grid.remap.operator import Weights, Window
from kbr_grid.remap.plans import SeparablePlan, Tile, as_slice
from kbr_grid.remap.schemes.sampling import CurvilinearCells, PointCells, RectilinearCells, sampled_operator

# The size of a target cell is judged from this many cells on each side of it.
MARGIN = 2


def axis_weights(axis: Axis, spans: Spans) -> Weights:
    """Interpolate to the targets that are finer than the source, and average over those that are coarser."""
    centre = axis.wrap(spans.centre)
    low = spans.low + (centre - spans.centre)
    high = spans.high + (centre - spans.centre)
    inside = axis.covers(centre)
    targets = np.arange(centre.size)

    def matrix(owner: np.ndarray, stencil: Stencil, scale: np.ndarray) -> csr_array:
        cells, weights = stencil
        rows = np.repeat(owner, cells.shape[1])
        entries = (weights * scale[:, None]).ravel(), (rows, cells.ravel() % axis.size)
        return csr_array(entries, shape=(centre.size, axis.size))

    def total(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(owner, amounts, centre.size)

    owner, cell, middle, length = axis.overlaps(low, high)
    ratio = (high - low) / np.maximum(axis.spacing(centre), 1e-300)
    ratio = np.where(total(length) > 0, ratio, 0)
    averaging = averaging_fraction(ratio) * inside
    area = length * np.cos(np.radians(middle)) if axis.latitude else length
    area = area / total(area)[owner] * averaging[owner]

    # The plain mean of the cells under a target serves where it is centred and cancels a checkerboard, as over an even
    # number of them. Elsewhere the mean is taken of a line that has both properties at every point.
    odd = np.abs(total(length * (1 - 2 * (cell % 2))))
    off_centre = np.abs(total(length * (axis.node(cell) - middle)))
    plain = ((odd <= SLACK * total(length)) & (off_centre <= SLACK * total(length * length)))[owner]
    box = (cell[:, None], np.ones((cell.size, 1)))
    mean = matrix(owner, box, area)
    even_mean = matrix(owner, box, area * plain) + matrix(owner, axis.smooth(middle), area * ~plain)

    rest = (1 - averaging) * inside
    return Weights.of(
        matrix(targets, axis.cubic(centre), rest) + even_mean,
        matrix(targets, axis.linear(centre), rest) + mean,
        matrix(targets, axis.nearest(centre), rest) + mean,
    )


def separable_plan(pair: GridPair) -> SeparablePlan:
    """Build the default scheme's plan between two grids with 1-D coordinates."""
    y, x = (source_axis(pair.source, k, pair.source_offsets[k]) for k in (0, 1))
    along_y = axis_weights(y, target_spans(pair.target, 0, pair.target_offsets[0]))
    along_x = axis_weights(x, target_spans(pair.target, 1, pair.target_offsets[1]))
    if not x.closed:
        return SeparablePlan(along_y, along_x)
    # A target row that only copies the source's own row on the pole is left as the source has it.
    taps = np.diff(along_y.sharp.indptr)
    poles = [row for row in pole_rows(pair.target) if taps[row] > 1]
    circle = Spans(np.array([(x.start + x.stop) / 2]), np.array([x.start]), np.array([x.stop]))
    return SeparablePlan(along_y, along_x, poles, axis_weights(x, circle))


def _locator(pair: GridPair) -> Callable[[], RectilinearLocator | CurvilinearLocator]:
    source = pair.source
    if source.curvilinear:
        return partial(CurvilinearLocator, source.y, source.x, source.space)
    y, x = (source_axis(source, k, pair.source_offsets[k]) for k in (0, 1))
    return partial(RectilinearLocator, y, x, source.space)


def point_weights(pair: GridPair) -> Weights:
    """Compute the weights that interpolate from the whole source to a target that is one row of points."""
    target = pair.target
    points = PointCells(target.y, target.x, (slice(None), slice(None)), target.space)
    rows, columns = map(np.arange, pair.source.shape)
    return sampled_operator(_locator(pair)(), points, rows, columns).weights


def _balls(grid: Grid, tile: Tile, spans: list[Spans] | None) -> BoundingBalls:
    """Build the bounding balls of a tile of the target."""
    if spans is None:
        return BoundingBalls.of(grid.y, grid.x, grid.space, TILE_BALLS, CELL_RADIUS, tile)
    cells = [along[as_slice(part)] for along, part in zip(spans, tile, strict=True)]
    y, x = (np.unique([*along.centre, along.low.min(), along.high.max()]) for along in cells)
    return BoundingBalls.of(y, x, grid.space, TILE_BALLS, CELL_RADIUS)


class SampledPlan:
    """The plan for grids of which at least one is curvilinear. A tile's weights are built when it is computed."""

    largest_tile = 2**17

    def __init__(self, pair: GridPair) -> None:
        source = pair.source
        self.target = pair.target
        self.shape = pair.target.shape
        self.source_shape = source.shape
        self.identity = pair.identity
        self.shared: Callable[[], Any] = _locator(pair)
        self.balls = BoundingBalls.of(source.y, source.x, source.space, SOURCE_BALLS, 2 * CELL_RADIUS)
        if not source.curvilinear:
            # Bounds may put the footprint's edge farther out than a step.
            axes = [source_axis(source, k, pair.source_offsets[k]) for k in (0, 1)]
            beyond = sum(max(axis.nodes[0] - axis.start, axis.stop - axis.nodes[-1]) for axis in axes)
            beyond *= np.radians(EARTH_RADIUS_KM) if source.space.sphere else 1
            self.balls = replace(self.balls, radius=self.balls.radius + beyond)
        self.spans = None
        if not self.target.curvilinear:
            self.spans = [target_spans(self.target, k, pair.target_offsets[k]) for k in (0, 1)]

    def parts(self, tile: Tile) -> list[Tile]:
        return [tile]

    def window(self, tile: Tile) -> Window:
        return self.balls.window(_balls(self.target, tile, self.spans))

    def _cells(self, tile: Tile) -> RectilinearCells | CurvilinearCells:
        if self.spans is not None:
            y, x = (along[as_slice(part)] for along, part in zip(self.spans, tile, strict=True))
            return RectilinearCells(y, x, self.target.space)
        outer = self.target.window(*(slice(max(part.start - MARGIN, 0), part.stop + MARGIN) for part in tile))
        rows, columns = (slice(min(part.start, MARGIN), min(part.start, MARGIN) + len(part)) for part in tile)
        return CurvilinearCells(outer.y, outer.x, (rows, columns), outer.space)

    def recipe(self, tile: Tile, window: Window) -> Callable[[Any], Any]:
        return partial(sampled_operator, cells=self._cells(tile), rows=window[0], columns=window[1])
