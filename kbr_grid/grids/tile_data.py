"""Windows of a field, and the samples that one tile is estimated from."""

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
from kbr_grid.grids.tiles import Window, placed, positions


class TileData(NamedTuple):
    """A window of the field. Its arrays are (slices, rows, columns), where one slice may stand for all."""

    window: Window
    values: np.ndarray
    grid: Grid
    sample_error: np.ndarray | None = None
    covariates: tuple[np.ndarray, ...] = ()

    def seen(self, index: int | slice = slice(None)) -> np.ndarray:
        return placed(self.grid, np.isfinite(self.values[index]))

    def wanted(self, domain: np.ndarray | None, denoise: bool) -> np.ndarray:
        cells = np.ones(self.values.shape, bool) if denoise else ~np.isfinite(self.values)
        return placed(self.grid, cells if domain is None else cells & domain)

    def cut(self, window: Window) -> TileData:
        """A copy of a part, so that the rest can be freed."""
        rows, columns = window.within(self.window)

        def part(layer: np.ndarray) -> np.ndarray:
            return layer[:, rows, columns].copy()

        error = None if self.sample_error is None else part(self.sample_error)
        grid = self.grid.window(rows, columns)
        return TileData(window, part(self.values), grid, error, tuple(map(part, self.covariates)))

    def at(self, rows: np.ndarray, columns: np.ndarray, slices: Sequence[int]) -> np.ndarray:
        """The values of some cells, as (cells, slices)."""
        cells = rows.astype(np.intp) * self.values.shape[2] + columns
        return np.stack([self.values[index].take(cells) for index in slices], axis=1, dtype=np.float64)

    def covariates_at(self, rows: np.ndarray, columns: np.ndarray, index: int) -> np.ndarray:
        """(cells, k) in one slice."""
        table = np.empty((rows.size, len(self.covariates)))
        for k, layer in enumerate(self.covariates):
            table[:, k] = layer[index % len(layer)][rows, columns]
        return table

    def error_at(self, rows: np.ndarray, columns: np.ndarray, index: int) -> np.ndarray | None:
        if self.sample_error is None:
            return None
        return self.sample_error[index % len(self.sample_error)][rows, columns].astype(np.float64)

    def samples(self, seen: np.ndarray, slices: Sequence[int]) -> tuple[Samples, np.ndarray, np.ndarray]:
        """The samples of slices that share the mask `seen`, and their rows and columns in the window."""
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
    """Which blocks hold none of the samples in `near`."""
    outside = np.ones(blocks.size, bool)
    for part in near:
        keys = part.keys & -(block * block)
        outside[np.searchsorted(blocks.keys, keys[hilbert.run_starts(keys)])] = False
    return outside


@dataclass(frozen=True, eq=False)
class HaloSamples:
    """A tile's samples, its halo's, and block means of everything else, in slices that share their mask.

    Lists and trees are made only if they are asked for.
    """

    pieces: Sequence[TileData]
    """The tile, then its halo."""
    slices: Sequence[int]
    moments: Sequence[Moments]
    blocks: Sequence[Samples]
    """Of the whole of each slice. There are none on a grid of one tile."""
    block: int
    halo: float
    """Infinite on a grid of one tile."""
    shape: tuple[int, int]
    """That of the whole grid."""

    @cached_property
    def seen(self) -> list[np.ndarray]:
        return [piece.seen(self.slices[0]) for piece in self.pieces]

    @cached_property
    def _merged(self) -> tuple[Samples, np.ndarray]:
        parts = [piece.samples(seen, self.slices)[0] for piece, seen in zip(self.pieces, self.seen, strict=True)]
        if self.blocks:
            outside = np.flatnonzero(beyond(self.blocks[0], parts, self.block))
            values = np.concatenate([own.values.take(outside, axis=0) for own in self.blocks], axis=1)
            parts.append(self.blocks[0].pick(outside)._replace(values=values))
        return merge(parts)

    @property
    def samples(self) -> Samples:
        return self._merged[0]

    @cached_property
    def items(self) -> list[np.ndarray]:
        """Where each piece's samples are in `samples`, in Hilbert order, and last where the block means are."""
        order = self._merged[1]
        place = np.empty_like(order)
        place[order] = np.arange(order.size)
        return np.split(place, np.cumsum([np.count_nonzero(seen) for seen in self.seen]))

    @cached_property
    def tree(self) -> Tree:
        return build(self.samples)

    def close_to(self, rows: np.ndarray, columns: np.ndarray) -> Samples:
        """Only the samples in the stencils of some cells of the tile."""
        top, left = self.pieces[0].window.corner
        down, across = stencils.cells_around(rows + top, columns + left)
        down %= self.shape[0]  # as if both axes wrapped: true distances weed out the rest
        across %= self.shape[1]
        parts: list[Samples] = []
        for piece, seen in zip(self.pieces, self.seen, strict=True):
            top, left = piece.window.corner
            close = stencils.marked(seen.shape, down - top, across - left)
            if not parts or close.any():
                parts.append(piece.samples(close & seen, self.slices)[0])
        return merge(parts)[0]
