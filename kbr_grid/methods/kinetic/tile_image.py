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
MAX_CELLS_PER_SAMPLE = 60
"""With more cells than this for each sample, the list of samples is faster than their image."""


def suits(tile: Grid, kernel: Kernel, d_typ: float) -> bool:
    """Tell whether the separable kernel applies to a tile and is faster than the tree."""
    if tile.curvilinear or kernel.warmth > 1 or kernel.curvature > separable.CURVATURE:
        return False
    return 0 < d_typ**2 < MAX_CELLS_PER_SAMPLE * np.prod(cell_size(tile))


def _dilate(mask: np.ndarray, cells: int) -> np.ndarray:
    """Dilate a mask by `cells` along the first axis."""
    done = 0
    while done < cells:
        step, before = min(done + 1, cells - done), mask
        mask = before.copy(order="K")
        mask[step:] |= before[:-step]
        mask[:-step] |= before[step:]
        done += step
    return mask


class _ImageAxis:
    """One axis of the image: the windows' coordinates near the tile, with their periodic copies."""

    def __init__(self, tile: np.ndarray, windows: Sequence[np.ndarray], margin: float, period: float) -> None:
        self.tile, self.low, self.high = tile[[0, -1]], tile[0] - margin, tile[-1] + margin
        self.turns = (0.0, -period, period) if period else (0.0,)
        if period:
            self.low, self.high = max(self.low, tile[0] - period / 2), min(self.high, tile[-1] + period / 2)
        at = np.unique(np.concatenate([window + turn for window in windows for turn in self.turns]))
        self.at = at[(at >= self.low) & (at <= self.high)]

    def places(self, window: np.ndarray) -> Iterator[tuple[slice, slice]]:
        """Yield each periodic copy of a window in the image, as a slice of the window and a slice of the image."""
        for turn in self.turns:
            start, stop = np.searchsorted(window + turn, self.low), np.searchsorted(window + turn, self.high, "right")
            if stop > start:
                first = np.searchsorted(self.at, window[start] + turn)
                yield slice(start, stop), slice(first, first + stop - start)

    def index(self, window: np.ndarray) -> np.ndarray:
        """Return each coordinate's index in the image, or -1 if it lies outside."""
        index = np.full(window.size, -1, np.int32)
        for source, target in reversed(list(self.places(window))):
            index[source] = np.arange(target.start, target.stop)
        return index

    def cells(self, length: float) -> int:
        """Count the steps that are sure to stay within `length`."""
        return min(int(length / np.diff(self.at).max()), self.at.size) if self.at.size > 1 else 0

    def axis(self, scale: float) -> separable.Axis:
        return separable.Axis.of(self.at * scale, np.array([self.low, self.high]) * scale, self.tile * scale)


class TileImage:
    """The samples of several windows as one image. The first window is the tile, and `seen` has a mask for each."""

    def __init__(
        self, grids: Sequence[Grid], seen: Sequence[np.ndarray], halo: float, kernel: Kernel, d_typ: float
    ) -> None:
        tile = grids[0]
        space = tile.space
        sphere = space.sphere
        unit = KM_PER_DEGREE if sphere else 1.0
        margin = MARGIN * kernel.sigma / unit
        self.kernel, self.grids = kernel, grids
        self.y = _ImageAxis(tile.y, [grid.y for grid in grids], margin, space.period[0])
        latitude = np.radians(self.y.at) * sphere
        shrink = np.maximum(np.cos(latitude), 1e-6)
        period = 360.0 if sphere else space.period[1]
        self.x = _ImageAxis(tile.x, [grid.x for grid in grids], margin / max(shrink.min(), 0.1), period)
        self._indices = {grid: (self.y.index(grid.y), self.x.index(grid.x)) for grid in grids}
        bend = np.sin(latitude) / shrink * kernel.sigma / EARTH_RADIUS_KM
        mask, side = self.painted([mask[None] for mask in seen])[0], kernel.gap * kernel.sigma / unit / 1.5
        near = _dilate(_dilate(mask > 0, self.y.cells(side)).T, self.x.cells(side / shrink.max())).T
        self.image = separable.Image(
            self.y.axis(unit / kernel.sigma),
            self.x.axis(unit / kernel.sigma),
            shrink.astype(np.float32),
            bend.astype(np.float32),
            mask,
            np.ascontiguousarray(near & (np.abs(bend) < separable.BEND)[:, None]),
            halo=halo / kernel.sigma,
            # Warm starts would make the result depend on the cell at which a periodic box starts.
            run=1 if any(space.period) else separable.RUN,
            usual=2.5 * (kernel.sigma / d_typ) ** 2,  # This is half of the sum among randomly placed samples.
        )

    def painted(self, stacks: Sequence[np.ndarray]) -> np.ndarray:
        """Assemble an image from one (slices, rows, columns) array for each window."""
        # The number of vectors in a row is odd, so that rows do not compete for cache lines.
        width = (self.x.at.size // LANES + 2 | 1) * LANES
        out = np.zeros((len(stacks[0]), self.y.at.size, width), np.float32)
        for grid, stack in zip(self.grids, stacks, strict=True):
            for (rows, down), (columns, across) in product(self.y.places(grid.y), self.x.places(grid.x)):
                out[:, down, across] = stack[:, rows, columns]
        return out

    def smooth(self, values: np.ndarray, grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Apply `separable.smooth` to an image from `painted`, at the given cells of a window."""
        down, across = (index.take(cells) for index, cells in zip(self._indices[grid], (rows, columns), strict=True))
        return separable.smooth(self.image, self.kernel, values, down, across)
