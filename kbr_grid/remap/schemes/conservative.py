"""First-order conservative weights (Jones, 1999, Monthly Weather Review 127).

With A_ij the area that target cell i has in common with source cell j, and A_i its own area,

    F_i = Σ_j A_ij f_j / Σ_j A_ij,    and its covered fraction is    c_i = Σ_j A_ij / A_i.

So Σ_i F_i c_i A_i = Σ_j f_j A_j wherever the target covers the source. CDO and ESMF call this "fracarea".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from kbr_grid.remap.geometry.cells import Boxes, Cells
from kbr_grid.remap.geometry.overlaps import cell_areas, cell_overlaps, interval_overlaps
from kbr_grid.remap.operator import Weights, normalise_rows
from kbr_grid.remap.plans import SeparablePlan, Shape, SparsePlan

Factors: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Two arrays whose product has a grid's shape: a column and a row if it is separable, else a full array and 1."""
ONE = np.ones(1)
# A covered fraction within this tolerance of 1 is rounded to 1.
FULL_COVER_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Areas:
    """The areas of the source's and the target's cells, and the fraction of each target cell that the source covers."""

    source: Factors
    target: Factors
    covered: Factors


def _covered_fraction(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    fraction = np.divide(part, whole, out=np.zeros(whole.shape), where=whole > 0)
    return np.where(np.abs(fraction - 1) < FULL_COVER_TOLERANCE, 1.0, fraction)


def separable_conservative(source: Boxes, target: Boxes) -> tuple[SeparablePlan, Areas]:
    """Build the conservative plan between two grids with 1-D coordinates in the same system."""
    along_y = interval_overlaps(source.y, target.y)
    along_x = interval_overlaps(source.x, target.x)
    heights, widths = target.area_factors()
    covered = (
        _covered_fraction(along_y.sum(axis=1)[:, None], heights),
        _covered_fraction(along_x.sum(axis=1) * target.x_unit, widths),
    )
    plan = SeparablePlan(Weights.single(normalise_rows(along_y)), Weights.single(normalise_rows(along_x)))
    return plan, Areas(source.area_factors(), (heights, widths), covered)


def _area_factors(cells: Cells, shape: Shape) -> Factors:
    return cells.area_factors() if isinstance(cells, Boxes) else (cell_areas(cells).reshape(shape), ONE)


def sparse_conservative(source: Cells, target: Cells, source_shape: Shape, shape: Shape) -> tuple[SparsePlan, Areas]:
    """Build the conservative plan between any two grids, whose cells are numbered row by row in the given shapes."""
    overlaps = cell_overlaps(source, target)
    target_areas = _area_factors(target, shape)
    covered = _covered_fraction(overlaps.sum(axis=1).reshape(shape), np.multiply(*target_areas))
    plan = SparsePlan(Weights.single(normalise_rows(overlaps)), source_shape, shape)
    return plan, Areas(_area_factors(source, source_shape), target_areas, (covered, ONE))
