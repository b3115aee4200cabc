"""A horizontal grid in its tidy (canonical) form: the dims are (y, x), and both ascend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kbr_grid.core.space import FLAT, Space


@dataclass(frozen=True, eq=False)
class Grid:
    """The positions of a grid's cells, and the space in which distances between them are measured.

    `y` and `x` are latitude and longitude in degrees on the sphere. Either both are 1-D float64 NumPy arrays,
    strictly ascending (longitude is unwrapped, and no column is repeated), or both are 2-D with the grid's shape.
    2-D positions may be lazy, and are NaN where a cell has none.
    """

    y: Any
    x: Any
    space: Space = FLAT

    @property
    def curvilinear(self) -> bool:
        return bool(self.y.ndim == 2)

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.shape if self.curvilinear else (self.y.size, self.x.size)

    def window(self, rows: slice, columns: slice) -> Grid:
        """Cut a rectangular window out of this grid."""
        if self.curvilinear:
            return Grid(self.y[rows, columns], self.x[rows, columns], self.space)
        return Grid(self.y[rows], self.x[columns], self.space)

    def points(self) -> np.ndarray:
        """Return every cell's (y, x), with shape (rows, columns, 2). This reads lazy positions."""
        y, x = (self.y, self.x) if self.curvilinear else np.meshgrid(self.y, self.x, indexing="ij")
        return np.stack([np.asarray(y, dtype=np.float64), np.asarray(x, dtype=np.float64)], axis=-1)
