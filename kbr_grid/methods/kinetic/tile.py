"""Algorithm 1 on the cells of one tile, by the fastest of the paths that suit each cell."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.threads import threads
from kbr_grid.core.tree import Tree, item_values
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tile_data import HaloSamples
from kbr_grid.grids.tiles import cell_size, positions, reach_limits
from kbr_grid.methods.kinetic import lattice, separable, surface, tile_image
from kbr_grid.methods.kinetic.weights import Kernel

REACH = 2.7
"""Samples up to this many times the fallback's gap from a tile get their self-correction. That is 8 σ or more."""

PART = 200 * separable.RUN
"""Cells in one thread's call. It is fixed and in whole runs, so the number of threads does not change the result."""

Listed = Callable[[], tuple[Tree, np.ndarray, np.ndarray]]
"""Gives the tree, and its tables of values for the kernel and for the fallback."""


def from_list(
    tree: Tree, kernel: Kernel, near: np.ndarray, far: np.ndarray, grid: Grid, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """`surface.smooth` at some cells, and NaN where a cell has no position."""
    at = positions(grid, rows, columns)
    if not grid.curvilinear or (known := np.isfinite(at).all(axis=1)).all():
        return surface.smooth(tree, kernel, near, far, at)
    out = np.full((len(at), near.shape[1]), np.nan)
    out[known] = surface.smooth(tree, kernel, near, far, at[known])
    return out


def on_cells(
    evaluate: lattice.Evaluate,
    sigma: float,
    grid: Grid,
    cells: Sequence[np.ndarray],
    scale: np.ndarray,
    fewest: int = 4,
) -> np.ndarray:
    """What `evaluate` gives at some cells, through the lattice where a node can stand for `fewest` cells or more."""
    rows, columns = cells

    def band(chosen: np.ndarray | slice, part: Grid) -> np.ndarray:
        y, x = (np.arange(float(size)) for size in grid.shape) if grid.curvilinear else (grid.y, grid.x)
        dy, dx = cell_size(part)
        return lattice.at_cells(
            evaluate, rows[chosen], columns[chosen], (y, x), (sigma / dy, sigma / dx), scale, fewest
        )

    if grid.curvilinear or not grid.space.sphere or np.abs(grid.y).max() < 75:
        return band(slice(None), grid)
    # Towards a pole the kernel spans ever more columns, so each band of latitude has its own lattice.
    zones = np.sign(grid.y) * np.digitize(np.abs(grid.y), [70, 80, 85, 87.5, 89])
    out = np.empty((rows.size, scale.size))
    for zone in np.unique(zones):
        chosen = np.flatnonzero((zones == zone)[rows])
        out[chosen] = band(chosen, Grid(grid.y[zones == zone], grid.x, grid.space))
    return out


class _Corrected(NamedTuple):
    """ψ = 2φ - Σ P·φ for some samples of a piece."""

    chosen: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    psi: np.ndarray


class _Smoother:
    """Σ P·values from the image where that suits, and else from the list, which is made only then."""

    def __init__(self, around: HaloSamples, kernel: Kernel, d_typ: float, workers: int) -> None:
        self.kernel = kernel
        self.scale = np.array([moments.scale for moments in around.moments])
        self.threads = workers
        self.image, grids = None, [piece.grid for piece in around.pieces]
        if tile_image.suits(grids[0], kernel, d_typ):
            self.image = tile_image.TileImage(grids, around.seen, around.halo, kernel, d_typ)
            # The image is in float32, so it holds departures from a usual value, in units of their spread.
            self.level = np.array([moments.level for moments in around.moments])
            spreads = [max(moments.scale, moments.level - moments.lowest) for moments in around.moments]
            self.unit = np.ldexp(0.5, np.frexp(spreads)[1])
            self.stacks = []
            for piece, seen in zip(around.pieces, around.seen, strict=True):
                stack = piece.values[around.slices]
                stack -= self.level.astype(stack.dtype)[:, None, None]
                stack /= self.unit.astype(stack.dtype)[:, None, None]
                bits = np.ascontiguousarray(stack, np.float32).view(np.int32)
                bits *= seen  # 0 at the gaps, several times faster than by `np.where`
                self.stacks.append(bits.view(np.float32))
            self.values = self.image.painted(self.stacks)

    def correct(self, pieces: Sequence[_Corrected]) -> None:
        if self.image:
            for stack, (_, rows, columns, psi) in zip(self.stacks, pieces, strict=True):
                cells = rows.astype(np.intp) * stack.shape[2] + columns
                for image, corrected in zip(stack, ((psi - self.level) / self.unit).T, strict=True):
                    image.reshape(-1)[cells] = corrected.astype(np.float32)
            self.values = self.image.painted(self.stacks)

    def _in_parts(self, evaluate: Callable[..., np.ndarray], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        starts = range(0, rows.size, PART)
        with threads(min(self.threads, len(starts))) as each:
            return np.concatenate(
                list(each(lambda at: evaluate(rows[at : at + PART], columns[at : at + PART]), starts))
            )

    def _from_list(
        self, listed: Listed, grid: Grid, rows: np.ndarray, columns: np.ndarray, slices: slice
    ) -> np.ndarray:
        tree, *tables = listed()
        near, far = (np.ascontiguousarray(table[:, slices]) for table in tables)
        return self._in_parts(partial(from_list, tree, self.kernel, near, far, grid), rows, columns)

    def _evaluate(self, listed: Listed, grid: Grid, rows: np.ndarray, columns: np.ndarray, slices: slice) -> np.ndarray:
        if not self.image:
            return self._from_list(listed, grid, rows, columns, slices)
        smooth = partial(self.image.smooth, self.values[slices], grid)
        out = self._in_parts(smooth, rows, columns) if self.threads > 1 else smooth(rows, columns)
        out *= self.unit[slices]
        out += self.level[slices]
        if (left := np.flatnonzero(np.isnan(out[:, 0]))).size:
            out[left] = self._from_list(listed, grid, rows[left], columns[left], slices)
        return out

    def at(self, listed: Listed, grid: Grid, cells: Sequence[np.ndarray]) -> np.ndarray:
        evaluate = partial(self._evaluate, listed, grid)
        return on_cells(evaluate, self.kernel.sigma, grid, cells, self.scale, 9 if self.image else 4)


def _self_corrected(around: HaloSamples, smoother: _Smoother, listed: Listed, reach: float) -> list[_Corrected]:
    """ψ for each piece's samples that the tile's kernels can reach."""
    found: list[_Corrected] = []
    tile = around.pieces[0].grid
    for piece, seen in zip(around.pieces, around.seen, strict=True):
        _, rows, columns = hilbert.walk(seen, *piece.window.corner)
        chosen = np.arange(rows.size)
        if found and not tile.curvilinear:
            limit, gap = reach_limits(piece.grid, tile, reach)
            chosen = np.flatnonzero(gap[columns] <= limit[rows])
            rows, columns = rows[chosen], columns[chosen]
        phi = piece.at(rows, columns, around.slices)
        found.append(_Corrected(chosen, rows, columns, 2 * phi - smoother.at(listed, piece.grid, (rows, columns))))
    return found


def _psi_table(
    around: HaloSamples, kernel: Kernel, phi: np.ndarray, pieces: list[_Corrected], reach: float
) -> np.ndarray:
    """ψ for the tree's items. Block means are corrected too, if the kernel reaches past the halo."""
    tree, tile = around.tree, around.pieces[0].grid
    psi, (*items, blocks) = phi[: tree.size].copy(), around.items
    for own, piece in zip(items, pieces, strict=True):
        psi[own[piece.chosen]] = piece.psi
    if blocks.size and reach > around.halo * (min(cell_size(tile)) if tile.curvilinear else 1):
        if not any(tile.space.period):
            outline = positions(tile, *(axis.ravel() for axis in np.indices(tile.shape, np.int32)[:, ::4, ::4]))
            low, high, at = np.nanmin(outline, axis=0), np.nanmax(outline, axis=0), tree.centres[blocks]
            blocks = blocks[np.linalg.norm(at - np.clip(at, low, high), axis=1) <= reach]
        psi[blocks] += phi[blocks] - surface.smooth(tree, kernel, phi, phi, tree.centres[blocks])
    return item_values(tree, psi)


def algorithm_1(
    around: HaloSamples, cells: Sequence[np.ndarray], theta: float, order: int, d_typ: float, workers: int
) -> np.ndarray:
    """The estimate at some cells of the tile, as (cells, slices)."""
    kernel = surface.kernel_for(around.moments[0].extent, theta, order, d_typ, around.pieces[0].grid.space)
    smoother = _Smoother(around, kernel, d_typ, workers)

    @cache
    def measured() -> tuple[Tree, np.ndarray, np.ndarray]:
        phi = item_values(around.tree, around.samples.values)
        return around.tree, phi, phi

    if kernel.order < 2:
        return smoother.at(measured, around.pieces[0].grid, cells)
    reach = REACH * kernel.gap * kernel.sigma
    pieces = _self_corrected(around, smoother, measured, reach)
    smoother.correct(pieces)

    @cache
    def corrected() -> tuple[Tree, np.ndarray, np.ndarray]:
        tree, phi, _ = measured()
        return tree, _psi_table(around, kernel, phi, pieces, reach), phi

    return smoother.at(corrected, around.pieces[0].grid, cells)
