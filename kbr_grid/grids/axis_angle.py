"""The angle between a grid's x axis and east, from the latitudes and longitudes of its cells.

Each axis's direction is the mean of the unit chords to the two neighbours along it, projected on the cell's east and
north. That is second-order accurate, and has no singularity at a pole or a seam. Where the axes do not meet at right
angles, as on an equal-area projection, the result is the rotation that fits both best.
"""

from __future__ import annotations

import numpy as np

from kbr_grid.core.space import Space
from kbr_grid.core.vectors import tangent_basis

HALO = 3
"""The direction at an edge is extrapolated from this many cells beside it."""
BAND_CELLS = 100_000
"""A large grid is measured in bands of about this many cells, which bounds the memory."""
_EXTRAPOLATION = ((1,), (2, -1), (3, -3, 1))
"""The weights that continue a sequence from its last one, two or three terms."""


def _normalise(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors along the last axis to length 1. Those that are missing or of no length become 0."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.divide(vectors, length, out=np.zeros_like(vectors), where=length > 0)


def _trace_axis(positions: np.ndarray, axis: int) -> np.ndarray:
    """Estimate the direction in which an index grows at each of the (rows, columns, 3) positions."""
    chords = _normalise(np.diff(np.moveaxis(positions, axis, 0), axis=0))
    if not len(chords):
        return np.zeros_like(positions)
    # A parabola gives the edge the same error as its neighbours, so that derivatives of the angle stay second-order.
    weights = _EXTRAPOLATION[min(len(chords), HALO) - 1]
    before, after = (np.tensordot([weights], ends[: len(weights)], 1) for ends in (chords, chords[::-1]))
    chords = np.concatenate([before, chords, after])
    return np.moveaxis(chords[:-1] + chords[1:], 0, axis)


def _measure_band(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    positions = Space(sphere=True).embed(np.stack([lat, lon], axis=-1))
    basis = np.stack(tangent_basis(lat, lon), axis=-2)
    along_x, along_y = (_normalise(np.einsum("...ij,...j", basis, _trace_axis(positions, axis))) for axis in (1, 0))
    # Rows may be stored in either order, so y is taken to point to the left of x.
    left = np.where(along_x[..., 0] * along_y[..., 1] < along_x[..., 1] * along_y[..., 0], -1.0, 1.0)
    return np.arctan2(along_x[..., 1] - left * along_y[..., 0], along_x[..., 0] + left * along_y[..., 1])


def measure_axis_angle(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Measure the angle, in radians anticlockwise from east, of the direction in which the column index grows.

    The positions are 2-D and in degrees. The angle is 0 where a cell has no position.
    """
    angle = np.empty(lat.shape)
    rows = max(BAND_CELLS // lat.shape[1], 8 * HALO)
    for start in range(0, len(lat), rows):
        first = max(start - HALO, 0)
        band = _measure_band(lat[first : start + rows + HALO], lon[first : start + rows + HALO])
        angle[start : start + rows] = band[start - first :][:rows]
    return angle
