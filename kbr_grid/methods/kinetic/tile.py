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

TreeFactory = Callable[[], tuple[Tree, np.ndarray, np.ndarray]]
"""A function that returns the search tree and its tables of values for the kernel and for the fallback."""


def from_list(
    tree: Tree, kernel: Kernel, near: np.ndarray, far: np.ndarray, grid: Grid, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Evaluate `surface.smooth` at the given cells. A cell that has no position gets NaN."""
    at = positions(grid, rows, columns)
    if not grid.curvilinear or (has_position := np.isfinite(at).all(axis=1)).all():
        return surface.smooth(tree, kernel, near, far, at)
    out = np.full((len(at), near.shape[1]), np.nan)
    out[has_position] = surface.smooth(tree, kernel, near, far, at[has_position])
    return out


def on_cells(
    evaluate: lattice.Evaluate,
    sigma: float,
    grid: Grid,
    cells: Sequence[np.ndarray],
    scale: np.ndarray,
    min_cells_per_node: int = 4,
) -> np.ndarray:
    """Call `evaluate` at the given cells, or on a coarser lattice if a node stands for enough cells."""
    rows, columns = cells

    def band(chosen: np.ndarray | slice, part: Grid) -> np.ndarray:
        y, x = (np.arange(float(size)) for size in grid.shape) if grid.curvilinear else (grid.y, grid.x)
        dy, dx = cell_size(part)
        return lattice.at_cells(
            evaluate, rows[chosen], columns[chosen], (y, x), (sigma / dy, sigma / dx), scale, min_cells_per_node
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
    """The corrected values ψ = 2φ - Σ P·φ of the `chosen` samples in one window."""

    chosen: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    psi: np.ndarray


class _Smoother:
    """An evaluator of Σ P·values. It uses the image where it can, and else the tree, which is built on demand."""

    def __init__(self, halo_samples: HaloSamples, kernel: Kernel, d_typ: float, workers: int) -> None:
        self.kernel = kernel
        self.scale = np.array([moments.scale for moments in halo_samples.moments])
        self.threads = workers
        self.image, grids = None, [tile_data.grid for tile_data in halo_samples.pieces]
        if tile_image.suits(grids[0], kernel, d_typ):
            self.image = tile_image.TileImage(grids, halo_samples.seen, halo_samples.halo, kernel, d_typ)
            # The image is in float32, so it holds departures from a typical value, in units of their spread.
            self.level = np.array([moments.level for moments in halo_samples.moments])
            spreads = [max(moments.scale, moments.level - moments.lowest) for moments in halo_samples.moments]
            self.unit = np.ldexp(0.5, np.frexp(spreads)[1])
            self.stacks = []
            for tile_data, seen in zip(halo_samples.pieces, halo_samples.seen, strict=True):
                stack = tile_data.values[halo_samples.slices]
                stack -= self.level.astype(stack.dtype)[:, None, None]
                stack /= self.unit.astype(stack.dtype)[:, None, None]
                bits = np.ascontiguousarray(stack, np.float32).view(np.int32)
                bits *= seen  # This sets the gaps to 0, several times faster than `np.where` would.
                self.stacks.append(bits.view(np.float32))
            self.values = self.image.painted(self.stacks)

    def correct(self, corrections: Sequence[_Corrected]) -> None:
        if self.image:
            for stack, (_, rows, columns, psi) in zip(self.stacks, corrections, strict=True):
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
        self, get_tree: TreeFactory, grid: Grid, rows: np.ndarray, columns: np.ndarray, slices: slice
    ) -> np.ndarray:
        tree, *tables = get_tree()
        near, far = (np.ascontiguousarray(table[:, slices]) for table in tables)
        return self._in_parts(partial(from_list, tree, self.kernel, near, far, grid), rows, columns)

    def _evaluate(
        self, get_tree: TreeFactory, grid: Grid, rows: np.ndarray, columns: np.ndarray, slices: slice
    ) -> np.ndarray:
        if not self.image:
            return self._from_list(get_tree, grid, rows, columns, slices)
        smooth = partial(self.image.smooth, self.values[slices], grid)
        out = self._in_parts(smooth, rows, columns) if self.threads > 1 else smooth(rows, columns)
        out *= self.unit[slices]
        out += self.level[slices]
        if (left := np.flatnonzero(np.isnan(out[:, 0]))).size:
            out[left] = self._from_list(get_tree, grid, rows[left], columns[left], slices)
        return out

    def at(self, get_tree: TreeFactory, grid: Grid, cells: Sequence[np.ndarray]) -> np.ndarray:
        evaluate = partial(self._evaluate, get_tree, grid)
        return on_cells(evaluate, self.kernel.sigma, grid, cells, self.scale, 9 if self.image else 4)


def _correct_samples(
    halo_samples: HaloSamples, smoother: _Smoother, get_tree: TreeFactory, reach: float
) -> list[_Corrected]:
    """Compute ψ for the samples of each window that the tile's kernels can reach."""
    corrections: list[_Corrected] = []
    tile = halo_samples.pieces[0].grid
    for tile_data, seen in zip(halo_samples.pieces, halo_samples.seen, strict=True):
        _, rows, columns = hilbert.walk(seen, *tile_data.window.corner)
        chosen = np.arange(rows.size)
        if corrections and not tile.curvilinear:
            limit, gap = reach_limits(tile_data.grid, tile, reach)
            chosen = np.flatnonzero(gap[columns] <= limit[rows])
            rows, columns = rows[chosen], columns[chosen]
        phi = tile_data.at(rows, columns, halo_samples.slices)
        corrections.append(
            _Corrected(chosen, rows, columns, 2 * phi - smoother.at(get_tree, tile_data.grid, (rows, columns)))
        )
    return corrections


def _psi_table(
    halo_samples: HaloSamples, kernel: Kernel, phi: np.ndarray, corrections: list[_Corrected], reach: float
) -> np.ndarray:
    """Tabulate ψ for the tree's items. Block means are corrected too, if the kernel reaches past the halo."""
    tree, tile = halo_samples.tree, halo_samples.pieces[0].grid
    psi, (*items, blocks) = phi[: tree.size].copy(), halo_samples.items
    for window_items, correction in zip(items, corrections, strict=True):
        psi[window_items[correction.chosen]] = correction.psi
    if blocks.size and reach > halo_samples.halo * (min(cell_size(tile)) if tile.curvilinear else 1):
        if not any(tile.space.period):
            outline = positions(tile, *(axis.ravel() for axis in np.indices(tile.shape, np.int32)[:, ::4, ::4]))
            low, high, at = np.nanmin(outline, axis=0), np.nanmax(outline, axis=0), tree.centres[blocks]
            blocks = blocks[np.linalg.norm(at - np.clip(at, low, high), axis=1) <= reach]
        psi[blocks] += phi[blocks] - surface.smooth(tree, kernel, phi, phi, tree.centres[blocks])
    return item_values(tree, psi)


def algorithm_1(
    halo_samples: HaloSamples, cells: Sequence[np.ndarray], theta: float, order: int, d_typ: float, workers: int
) -> np.ndarray:
    """Compute the estimate at the given cells of the tile, with shape (cells, slices)."""
    kernel = surface.kernel_for(halo_samples.moments[0].extent, theta, order, d_typ, halo_samples.pieces[0].grid.space)
    smoother = _Smoother(halo_samples, kernel, d_typ, workers)

    @cache
    def measured() -> tuple[Tree, np.ndarray, np.ndarray]:
        phi = item_values(halo_samples.tree, halo_samples.samples.values)
        return halo_samples.tree, phi, phi

    if kernel.order < 2:
        return smoother.at(measured, halo_samples.pieces[0].grid, cells)
    reach = REACH * kernel.gap * kernel.sigma
    corrections = _correct_samples(halo_samples, smoother, measured, reach)
    smoother.correct(corrections)

    @cache
    def corrected() -> tuple[Tree, np.ndarray, np.ndarray]:
        tree, phi, _ = measured()
        return tree, _psi_table(halo_samples, kernel, phi, corrections, reach), phi

    return smoother.at(corrected, halo_samples.pieces[0].grid, cells)
