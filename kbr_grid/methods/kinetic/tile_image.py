"""A tile and its halo as one image, for the separable kernel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from kbr_grid.core.simd import LANES
from kbr_grid.core.space import EARTH_RADIUS_KM
from kbr_grid.grids.grid import Grid
from kbr_grid.grids.tiles import KM_PER_DEGREE, cell_size
from kbr_grid.methods.kinetic import separable
from kbr_grid.methods.kinetic.weights import Kernel

MARGIN = 24
"""The image reaches at most this many σ beyond the tile."""
SPARSEST = 60
"""With more cells than this for each sample, the list of samples is faster than their image."""


def suits(tile: Grid, kernel: Kernel, d_typ: float) -> bool:
    """Whether the separable kernel applies, and is the faster."""
    if tile.curvilinear or kernel.warmth > 1 or kernel.curvature > separable.CURVATURE:
        return False
    return 0 < d_typ**2 < SPARSEST * np.prod(cell_size(tile))


def _widened(mask: np.ndarray, cells: int) -> np.ndarray:
    """True within `cells` of a True along the first axis."""
    done = 0
    while done < cells:
        step, before = min(done + 1, cells - done), mask
        mask = before.copy(order="K")
        mask[step:] |= before[:-step]
        mask[:-step] |= before[step:]
        done += step
    return mask


class _Line:
    """One axis of the image: the pieces' coordinates near the tile, with their copies a period away."""

    def __init__(self, tile: np.ndarray, pieces: Sequence[np.ndarray], margin: float, period: float) -> None:
        self.tile, self.low, self.high = tile[[0, -1]], tile[0] - margin, tile[-1] + margin
        self.turns = (0.0, -period, period) if period else (0.0,)
        if period:
            self.low, self.high = max(self.low, tile[0] - period / 2), min(self.high, tile[-1] + period / 2)
        at = np.unique(np.concatenate([piece + turn for piece in pieces for turn in self.turns]))
        self.at = at[(at >= self.low) & (at <= self.high)]

    def places(self, piece: np.ndarray) -> Iterator[tuple[slice, slice]]:
        """For each copy of a piece in the image: the part of the piece, and where that lies."""
        for turn in self.turns:
            start, stop = np.searchsorted(piece + turn, self.low), np.searchsorted(piece + turn, self.high, "right")
            if stop > start:
                first = np.searchsorted(self.at, piece[start] + turn)
                yield slice(start, stop), slice(first, first + stop - start)

    def index(self, piece: np.ndarray) -> np.ndarray:
        """Each coordinate's index in the image, or -1."""
        index = np.full(piece.size, -1, np.int32)
        for source, target in reversed(list(self.places(piece))):
            index[source] = np.arange(target.start, target.stop)
        return index

    def cells(self, length: float) -> int:
        """How many steps are sure to stay within `length`."""
        return min(int(length / np.diff(self.at).max()), self.at.size) if self.at.size > 1 else 0

    def axis(self, scale: float) -> separable.Axis:
        return separable.Axis.of(self.at * scale, np.array([self.low, self.high]) * scale, self.tile * scale)


class TileImage:
    """The samples of some pieces, the first of which is the tile. `seen` has a mask for each."""

    def __init__(
        self, grids: Sequence[Grid], seen: Sequence[np.ndarray], halo: float, kernel: Kernel, d_typ: float
    ) -> None:
        tile = grids[0]
        space = tile.space
        sphere = space.sphere
        unit = KM_PER_DEGREE if sphere else 1.0
        margin = MARGIN * kernel.sigma / unit
        self.kernel, self.grids = kernel, grids
        self.y = _Line(tile.y, [grid.y for grid in grids], margin, space.period[0])
        latitude = np.radians(self.y.at) * sphere
        shrink = np.maximum(np.cos(latitude), 1e-6)
        period = 360.0 if sphere else space.period[1]
        self.x = _Line(tile.x, [grid.x for grid in grids], margin / max(shrink.min(), 0.1), period)
        self._indices = {grid: (self.y.index(grid.y), self.x.index(grid.x)) for grid in grids}
        bend = np.sin(latitude) / shrink * kernel.sigma / EARTH_RADIUS_KM
        mask, side = self.painted([mask[None] for mask in seen])[0], kernel.gap * kernel.sigma / unit / 1.5
        near = _widened(_widened(mask > 0, self.y.cells(side)).T, self.x.cells(side / shrink.max())).T
        self.image = separable.Image(
            self.y.axis(unit / kernel.sigma),
            self.x.axis(unit / kernel.sigma),
            shrink.astype(np.float32),
            bend.astype(np.float32),
            mask,
            np.ascontiguousarray(near & (np.abs(bend) < separable.BEND)[:, None]),
            halo=halo / kernel.sigma,
            run=1 if any(space.period) else separable.RUN,  # a periodic box may be stored from any cell on
            usual=2.5 * (kernel.sigma / d_typ) ** 2,  # half of that among random samples
        )

    def painted(self, stacks: Sequence[np.ndarray]) -> np.ndarray:
        """The image of a (slices, rows, columns) array for each piece."""
        width = (self.x.at.size // LANES + 2 | 1) * LANES  # with an even count, rows would compete for cache lines
        out = np.zeros((len(stacks[0]), self.y.at.size, width), np.float32)
        for grid, stack in zip(self.grids, stacks, strict=True):
            for (rows, down), (columns, across) in product(self.y.places(grid.y), self.x.places(grid.x)):
                out[:, down, across] = stack[:, rows, columns]
        return out

    def smooth(self, values: np.ndarray, grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`separable.smooth` of painted values, at some cells of a piece."""
        down, across = (index.take(cells) for index, cells in zip(self._indices[grid], (rows, columns), strict=True))
        return separable.smooth(self.image, self.kernel, values, down, across)
