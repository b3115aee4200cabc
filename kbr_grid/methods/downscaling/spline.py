"""Cubic splines from the coarse cells to the fine ones, in the coarse grid's own rows and columns.

The mean of a cubic B-spline over a cell is the quartic B-spline at that cell's centre. So the cubic spline that has
given means takes the coefficients of the quartic one that interpolates them (Unser, 1999, Splines: a perfect fit).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from kbr_grid.methods.downscaling.subdivision import MARGIN, Closed, extend


def _basis(positions: np.ndarray, size: int) -> csr_array:
    return BSpline.design_matrix(positions, np.arange(-2.0, size + 2), 3)


@dataclass(frozen=True, eq=False)
class Spline:
    """`rows` and `columns` place the fine cells on the coarse grid, whose centres are whole numbers.

    Both are 1-D if the two grids' axes are parallel, and else have the fine grid's shape.
    """

    rows: np.ndarray
    columns: np.ndarray
    closed: Closed

    def _evaluate(self, coefficients: np.ndarray, parts: int) -> np.ndarray:
        """Evaluate a spline with `parts` coefficients across each coarse cell, and a margin."""
        rows, columns = ((index + MARGIN + 0.5) * parts - 0.5 for index in (self.rows, self.columns))
        if rows.ndim == 2:
            return ndimage.map_coordinates(coefficients, [rows, columns], order=3, mode="nearest", prefilter=False)
        along_y, along_x = map(_basis, (rows, columns), coefficients.shape)
        return along_y @ (along_x @ coefficients.T).T

    def smooth(self, values: np.ndarray) -> np.ndarray:
        """Return a smooth field that stays within the range of the coarse values."""
        return self._evaluate(extend(values, self.closed, MARGIN), 1)

    def with_means(self, means: np.ndarray) -> np.ndarray:
        """Return the spline that has these means over the coarse cells."""
        return self._evaluate(ndimage.spline_filter(extend(means, self.closed, MARGIN), 4), 1)

    def with_quarters(self, quarters: np.ndarray) -> np.ndarray:
        """Return the spline that has the means which a `Subdivision` gave."""
        return self._evaluate(ndimage.spline_filter(quarters, 4), 2)
