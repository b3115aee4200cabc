"""A source grid and a target grid in common coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbr_grid.grids.grid import Grid


@dataclass(frozen=True, eq=False)
class GridPair:
    """A source and a target in the same coordinates, each with its cells' `Frame.offsets` along y and x.

    `scale` turns a distance in the source's own units into those of these grids.
    """

    source: Grid
    target: Grid
    source_offsets: tuple[np.ndarray | None, np.ndarray | None]
    target_offsets: tuple[np.ndarray | None, np.ndarray | None]
    same_frame: bool
    scale: float = 1.0

    @property
    def identity(self) -> tuple[object, ...]:
        """Everything that weights between the two depend on."""
        positions = (self.source.y, self.source.x, self.target.y, self.target.x)
        return *positions, repr(self.source.space), self.source_offsets, self.target_offsets
