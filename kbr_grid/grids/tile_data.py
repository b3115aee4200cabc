"""The data of a tile, and the samples from the tile and its halo that it is estimated from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbr_grid.core import hilbert
from kbr_grid.core.samples import Moments, Samples, merge
from kbr_grid.core.tree import Tree, build
from kbr_grid.grids import stencils
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tiles import Window, positions, with_position


class TileData(NamedTuple):
    """A window of the field. Its arrays are (slices, rows, columns), and a single slice is broadcast to all."""

    window: Window
    values: np.ndarray
    grid: Grid
    sample_error: np.ndarray | None = None
    covariates: tuple[np.ndarray, ...] = ()

    def seen(self, index: int | slice = slice(None)) -> np.ndarray:
        return with_position(self.grid, np.isfinite(self.values[index]))

    def wanted(self, domain: np.ndarray | None, denoise: bool) -> np.ndarray:
        cells = np.ones(self.values.shape, bool) if denoise else ~np.isfinite(self.values)
        return with_position(self.grid, cells if domain is None else cells & domain)

    def cut(self, window: Window) -> TileData:
        """Copy a smaller window, so that the rest of the data can be freed."""
        rows, columns = window.within(self.window)

        def part(layer: np.ndarray) -> np.ndarray:
            return layer[:, rows, columns].copy()

        error = None if self.sample_error is None else part(self.sample_error)
        grid = self.grid.window(rows, columns)
        return TileData(window, part(self.values), grid, error, tuple(map(part, self.covariates)))

    def at(self, rows: np.ndarray, columns: np.ndarray, slices: Sequence[int]) -> np.ndarray:
        """Return the values of the given cells, with shape (cells, slices)."""
        cells = rows.astype(np.intp) * self.values.shape[2] + columns
        return np.stack([self.values[index].take(cells) for index in slices], axis=1, dtype=np.float64)

    def covariates_at(self, rows: np.ndarray, columns: np.ndarray, index: int) -> np.ndarray:
        """Return the covariates of the given cells in one slice, with shape (cells, covariates)."""
        table = np.empty((rows.size, len(self.covariates)))
        for k, layer in enumerate(self.covariates):
            table[:, k] = layer[index % len(layer)][rows, columns]
        return table

    def error_at(self, rows: np.ndarray, columns: np.ndarray, index: int) -> np.ndarray | None:
        if self.sample_error is None:
            return None
        return self.sample_error[index % len(self.sample_error)][rows, columns].astype(np.float64)

    def samples(self, seen: np.ndarray, slices: Sequence[int]) -> tuple[Samples, np.ndarray, np.ndarray]:
        """Collect the samples of slices that share the mask `seen`, with their rows and columns in the window."""
        keys, rows, columns = hilbert.walk(seen, *self.window.corner)
        samples = Samples.single(
            keys,
            positions(self.grid, rows, columns),
            self.at(rows, columns, slices),
            self.error_at(rows, columns, slices[0]),
            self.covariates_at(rows, columns, slices[0]),
        )
        return samples, rows, columns


def beyond(blocks: Samples, near: Sequence[Samples], block: int) -> np.ndarray:
    """Flag the blocks that hold none of the samples in `near`."""
    outside = np.ones(blocks.size, bool)
    for part in near:
        keys = part.keys & -(block * block)
        outside[np.searchsorted(blocks.keys, keys[hilbert.run_starts(keys)])] = False
    return outside


@dataclass(frozen=True, eq=False)
class HaloSamples:
    """The samples of a tile and its halo, with block means of the far field, for slices that share one mask.

    The sample lists and the search tree are built on first use.
    """

    pieces: Sequence[TileData]
    """The tile's data, followed by the windows of its halo."""
    slices: Sequence[int]
    moments: Sequence[Moments]
    blocks: Sequence[Samples]
    """The block means of each whole slice. A grid of one tile has none."""
    block: int
    halo: float
    """The width of the halo, which is infinite on a grid of one tile."""
    shape: tuple[int, int]
    """The shape of the whole grid."""

    @cached_property
    def seen(self) -> list[np.ndarray]:
        return [tile.seen(self.slices[0]) for tile in self.pieces]

    @cached_property
    def _merged(self) -> tuple[Samples, np.ndarray]:
        parts = [tile.samples(seen, self.slices)[0] for tile, seen in zip(self.pieces, self.seen, strict=True)]
        if self.blocks:
            outside = np.flatnonzero(beyond(self.blocks[0], parts, self.block))
            values = np.concatenate([slice_blocks.values.take(outside, axis=0) for slice_blocks in self.blocks], axis=1)
            parts.append(self.blocks[0].pick(outside)._replace(values=values))
        return merge(parts)

    @property
    def samples(self) -> Samples:
        return self._merged[0]

    @cached_property
    def items(self) -> list[np.ndarray]:
        """The indices in `samples` of each window's samples, in Hilbert order, followed by those of the block means."""
        order = self._merged[1]
        place = np.empty_like(order)
        place[order] = np.arange(order.size)
        return np.split(place, np.cumsum([np.count_nonzero(seen) for seen in self.seen]))

    @cached_property
    def tree(self) -> Tree:
        return build(self.samples)

    def close_to(self, rows: np.ndarray, columns: np.ndarray) -> Samples:
        """Collect only the samples that lie in the stencils of the given cells of the tile."""
        top, left = self.pieces[0].window.corner
        down, across = stencils.cells_around(rows + top, columns + left)
        down %= self.shape[0]  # Both axes are treated as periodic. True distances later reject false neighbours.
        across %= self.shape[1]
        parts: list[Samples] = []
        for tile, seen in zip(self.pieces, self.seen, strict=True):
            top, left = tile.window.corner
            close = stencils.mark_cells(seen.shape, down - top, across - left)
            if not parts or close.any():
                parts.append(tile.samples(close & seen, self.slices)[0])
        return merge(parts)[0]
